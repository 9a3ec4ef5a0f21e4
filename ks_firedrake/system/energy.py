"""The discrete energy, and the terms of its law."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..expressions import AT_FIRST, AT_SECOND, Kernel, Slot, substitute
from ..model.gradient_flow import GradientFlow
from ..model.parameters import until_changed
from ..runtime.log import event
from ..runtime.parallel import total
from ..schemes import slots
from ..tolerances import NEARLY_SAME
from .balance import Balance
from .quantities import Inputs, Quantities
from .state import Field, State
from .terms import Rows
from .transport import transport_rates

_NEW = Slot.array("v")
_OLD = slots.OLD
#: With these rates, (E_new − E_old)/dt + Σ terms ≤ 0 at every step: the paper's discrete energy law.
DISSIPATION_TERMS = ("dissipation_flux", "dissipation_signal", "dissipation_gradient", "dissipation_decay")
# Of the energy's terms, from their sums and from the mass that a solve may lose.
_ENERGY_NOISE = 2e-14


@dataclass(frozen=True)
class Budget:
    """The energy after a step, how well that is known, and the rates of DISSIPATION_TERMS."""

    energy: float
    round_off: float
    dissipation: tuple[float, ...]

    def over_the_step(self, before: "Budget") -> "Budget":
        """The budget with the means of the two physical rates, for a step that is not the paper's.

        That of the flux is taken to change exponentially between its values at the two ends.
        """
        first, last = before.dissipation[0], self.dissipation[0]
        flux = (first + last) / 2
        if min(first, last) > 0 and not math.isclose(first, last, rel_tol=NEARLY_SAME):
            flux = (first - last) / math.log(first / last)
        return replace(self, dissipation=(flux, self.dissipation[1], 0.0, 0.0))


class Energy:
    """The energy and its dissipation. The last two budgets are cached, since several callers need them."""

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities) -> None:
        self._balances, self._quantities, self._scheme = balances, quantities, quantities.scheme
        self.parameters = quantities.parameters
        self._species = {
            name: transport_rates(each, Rows(each.graph), ())
            for name, each in balances.items()
            if each.is_species
        }
        self._should_fall = not any("energy" in self._scheme.faults(name) for name in self._species)
        # Also of those that steer nothing now, so that another sensitivity compiles nothing.
        steering = [name for each in self._scheme.model.species.values() for name in each.sensitivity]
        self._loops = {name: self._compile(name) for name in steering if self._flow()}

    def of(self, state: State, t: float) -> float | None:
        """None for a model without an energy law."""
        budget = self.at(state, t)
        return budget.energy if budget else None

    def at(self, state: State, t: float) -> Budget | None:
        """The budget of the step that led to a state, or else of a step that stays there."""
        budget = next((found for step, found in self._latest() if step[0] == list(state.values())), None)
        return budget or self.budget(state, state, t, 1.0)

    def budget(self, new: State, old: State, t: float, dt: float, is_split: bool = False) -> Budget | None:
        """The energy of `new`, and the rates in the paper's law for a step to it from `old`.

        :param is_split: whether that step has taken the concave parts of the potentials from `old`.
        """
        if not (flow := self._flow()):
            return None
        is_split = is_split and any(each.concave_part for each in self._scheme.model.species.values())
        latest, step = self._latest(), (list(new.values()), list(old.values()), dt, is_split)
        if step not in [known for known, _ in latest]:
            latest.appendleft((step, self._compute(flow, new, old, t, dt, is_split)))
        return next((found for known, found in latest if known == step))

    def rise(self, new: State, old: State, t: float, dt: float) -> float:
        """How much it rises beyond its round-off; 0 too if the scheme does not promise that it falls."""
        before, budget = self.of(old, t - dt), self.budget(new, old, t, dt)
        if before is None or budget is None or not self._should_fall:
            return 0.0
        return max(0.0, budget.energy - before - budget.round_off)

    @until_changed
    def _latest(self) -> deque[tuple[tuple[list[Field], list[Field], float, bool], Budget]]:
        return deque(maxlen=2)

    def _flow(self) -> GradientFlow | None:
        found = self._scheme.gradient_flow()
        return found if isinstance(found, GradientFlow) else None

    @event("KSEnergy")
    def _compute(
        self, flow: GradientFlow, new: State, old: State, t: float, dt: float, is_split: bool
    ) -> Budget:
        # The energy, the size of its terms, and the four rates.
        terms = np.zeros(6)
        for name, transport in self._species.items():
            terms[:3] += flow.weights[name] * np.array(transport.energy(new, t, old if is_split else None))
        for name in flow.signals:
            terms += flow.weights[name] * np.array(self._of_signal(name, new, old, dt))
        energy, size, *rates = total(self._scheme.comm, terms).tolist()
        return Budget(energy, _ENERGY_NOISE * size, tuple(rates))

    def _of_signal(self, name: str, new: State, old: State, dt: float) -> list[float]:
        graph, signal = self._balances[name].graph, self._scheme.model.signals[name]
        if name not in self._loops:
            self._loops[name] = self._compile(name)
        data = {
            "t": 0.0,  # nothing here depends on it
            _NEW: graph.with_ghosts(new[name].values),
            _OLD: graph.with_ghosts(old[name].values),
            slots.VOLUME: graph.volumes,
            slots.CONDUCTANCE: self._balances[name].conductances(new, 0.0),
            slots.FIRST: graph.first,
            slots.SECOND: graph.second,
        }
        at_nodes, on_links = self._loops[name]
        stored, supplied, inertia, decay = at_nodes(graph.owned, Inputs(self._quantities, graph, new, data))
        gradient, gradient_change = on_links(graph.owned_links, data) if signal.diffuses else (0.0, 0.0)
        energy, size = stored - supplied + gradient, abs(stored) + abs(supplied) + abs(gradient)
        return [energy, size, 0, inertia / dt / dt, gradient_change / dt, decay / dt]

    def _compile(self, name: str) -> tuple[Kernel, Kernel]:
        model, v, change = self._scheme.model, _NEW.here, _NEW.here - _OLD.here
        signal = model.signals[name]
        production, decay = map(self._scheme.averaged, (signal.terms["production"], signal.decay))
        supply = substitute(production, dict.fromkeys(model.field_names, 0.0))
        at_nodes = [decay * v**2 / 2, supply * v, signal.tau * change**2, decay * change**2 / 2]
        if (
            signal.kernel
        ):  # the species have counted a pull towards a signal that may lag. This makes it −½ ∫∫ p·kernel·p
            at_nodes = [(production - supply) * v, production * signal.production / 2, 0, 0]
        jump, old_jump = (slot.at(AT_FIRST) - slot.at(AT_SECOND) for slot in (_NEW, _OLD))
        on_links = [slots.CONDUCTANCE.here / 2 * part**2 for part in (jump, jump - old_jump)]
        return (
            Kernel(self._scheme.comm, sums=[slots.VOLUME.here * term for term in at_nodes]),
            Kernel(self._scheme.comm, sums=on_links, indices=[slots.FIRST, slots.SECOND]),
        )
