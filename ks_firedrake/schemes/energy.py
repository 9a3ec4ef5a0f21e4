"""The discrete energy, and the terms of its law."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..model.gradient_flow import GradientFlow
from ..parallel import total
from ..pointwise.kernel import AT_FIRST, AT_SECOND, Kernel
from ..pointwise.symbols import symbol
from .signal_balance import SignalBalance
from .species_balance import SpeciesBalance
from .state import Inputs, State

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
        self._weights, self._species = flow.weights, species
        self._comm = next(iter(species.values())).graph.comm
        self._signals = []
        volume = symbol("@volume")
        jump, old_jump = (symbol(name + AT_FIRST) - symbol(name + AT_SECOND) for name in ("@v", "@old"))
        half_conductance = symbol("@conductance") / 2
        for name, supply in flow.supply.items():
            signal, v = signals[name].signal, symbol("@v")
            change = v - symbol("@old")
            at_nodes = [
                signal.decay * v**2 / 2,
                supply * v,
                signal.tau * change**2,
                signal.decay * change**2 / 2,
            ]
            on_links = [half_conductance * jump**2, half_conductance * (jump - old_jump) ** 2]
            kernels = (
                Kernel(self._comm, sums=[volume * term for term in at_nodes]),
                Kernel(self._comm, sums=on_links, indices=["first", "second"]),
            )
            self._signals.append((signals[name], *kernels))

    def budget(self, state: State, old: State, dt: float) -> Budget:
        """The energy of `state`, and the rates in the paper's law for a step to it from `old`."""
        # The energy, the size of its terms, and the four rates.
        terms = np.zeros(6)
        for name, species in self._species.items():
            terms[:2] += self._weights[name] * species.energy(state)
            terms[2] += self._weights[name] * species.dissipation()
        for signal, at_nodes, on_links in self._signals:
            name, graph = signal.name, signal.graph
            data = {
                "@v": graph.with_ghosts(state[name].values),
                "@old": graph.with_ghosts(old[name].values),
                "@volume": graph.volumes,
                "@conductance": signal.conductances,
                "@first": graph.first,
                "@second": graph.second,
            }
            stored, supplied, inertia, decay = at_nodes(graph.owned, Inputs(graph, state, data))
            gradient, gradient_change = on_links(graph.owned_links, data)
            energy, size = stored - supplied + gradient, abs(stored) + abs(supplied) + abs(gradient)
            rates = [0, inertia / dt / dt, gradient_change / dt, decay / dt]
            terms += self._weights[name] * np.array([energy, size, *rates])
        energy, size, *rates = total(self._comm, terms).tolist()
        return Budget(energy, _ROUND_OFF * size, tuple(rates))
