"""The discrete energy, and the terms of its law."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..model.gradient_flow import GradientFlow
from ..parallel import total
from ..pointwise.kernel import Kernel
from ..pointwise.program import Program
from ..pointwise.slot import AT_FIRST, AT_SECOND, Slot
from . import slots
from .signal_balance import SignalBalance
from .species_balance import SpeciesBalance
from .state import Inputs, State

_NEW = Slot.array("v")
_OLD = Slot.array("old")
#: With these rates, (E_new − E_old)/dt + Σ terms ≤ 0 at every step: the paper's discrete energy law.
DISSIPATION_TERMS = ("dissipation_flux", "dissipation_signal", "dissipation_gradient", "dissipation_decay")
# Of the energy's terms, from their sums and from the mass that a solve may lose.
_ROUND_OFF = 2e-14


@dataclass(frozen=True)
class Budget:
    """The energy after a step, how well that is known, and the rates of DISSIPATION_TERMS."""

    energy: float
    round_off: float
    dissipation: tuple[float, ...]

    def shared_out(self, before: float, dt: float) -> "Budget":
        """For a step that is not the paper's: the energy lost, in proportion to the two physical rates."""
        physical = np.maximum(self.dissipation[:2], 0)
        shares = physical / physical.sum() if physical.any() else physical
        flux, signal = (shares * max(before - self.energy, 0) / dt).tolist()
        return replace(self, dissipation=(flux, signal, 0.0, 0.0))


class Energy:
    def __init__(
        self, flow: GradientFlow, species: Mapping[str, SpeciesBalance], signals: Mapping[str, SignalBalance]
    ) -> None:
        #: Its weights may be replaced, as they follow the model's Constants.
        self.flow, self._species = flow, species
        self._comm = next(iter(species.values())).graph.comm
        self._signals = []
        volume = slots.VOLUME.here
        jump, old_jump = (slot.at(AT_FIRST) - slot.at(AT_SECOND) for slot in (_NEW, _OLD))
        half_conductance = slots.CONDUCTANCE.here / 2
        #: The signals with a kernel, and what they are made from.
        self._convolved = []
        for name, supply in flow.supply.items():
            signal, v = signals[name].signal, _NEW.here
            if signal.kernel:
                parts = Program([signal.terms["production"], supply, signal.production])
                self._convolved.append((signals[name], parts))
                continue
            change = v - _OLD.here
            at_nodes = [
                signal.decay * v**2 / 2,
                supply * v,
                signal.tau * change**2,
                signal.decay * change**2 / 2,
            ]
            on_links = [half_conductance * jump**2, half_conductance * (jump - old_jump) ** 2]
            kernels = (
                Kernel(self._comm, sums=[volume * term for term in at_nodes]),
                Kernel(self._comm, sums=on_links, indices=[slots.FIRST, slots.SECOND]),
            )
            self._signals.append((signals[name], *kernels))

    def budget(self, state: State, old: State, dt: float) -> Budget:
        """The energy of `state`, and the rates in the paper's law for a step to it from `old`."""
        # The energy, the size of its terms, and the four rates.
        terms = np.zeros(6)
        for name, species in self._species.items():
            terms[:2] += self.flow.weights[name] * species.energy(state)
            terms[2] += self.flow.weights[name] * species.dissipation()
        for signal, at_nodes, on_links in self._signals:
            name, graph = signal.name, signal.graph
            data = {
                "t": 0.0,  # nothing here depends on it
                _NEW: graph.with_ghosts(state[name].values),
                _OLD: graph.with_ghosts(old[name].values),
                slots.VOLUME: graph.volumes,
                slots.CONDUCTANCE: signal.steady_conductances(state),
                slots.FIRST: graph.first,
                slots.SECOND: graph.second,
            }
            stored, supplied, inertia, decay = at_nodes(graph.owned, Inputs(graph, state, data))
            gradient, gradient_change = on_links(graph.owned_links, data)
            energy, size = stored - supplied + gradient, abs(stored) + abs(supplied) + abs(gradient)
            rates = [0, inertia / dt / dt, gradient_change / dt, decay / dt]
            terms += self.flow.weights[name] * np.array([energy, size, *rates])
        for signal, program in self._convolved:
            # The species have counted a pull towards a signal that may lag. This makes it −½ ∫∫ p·kernel·p.
            production, supply, convolved = program.run(Inputs(signal.graph, state, {"t": 0.0}))
            parts = (production - supply) * state[signal.name].values, -production * convolved / 2
            sums = [signal.graph.volumes @ values for values in (sum(parts), sum(map(np.abs, parts)))]
            terms[:2] += self.flow.weights[signal.name] * np.array(sums)
        energy, size, *rates = total(self._comm, terms).tolist()
        return Budget(energy, _ROUND_OFF * size, tuple(rates))
