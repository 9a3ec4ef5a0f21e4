"""The discrete energy, and the signals' terms in its law."""

import numpy as np

from ..model.gradient_flow import GradientFlow
from ..pointwise.kernel import AT_FIRST, AT_SECOND, Kernel
from ..pointwise.symbols import symbol
from .density_system import DensitySystem
from .signal_solver import SignalSolver
from .state import Inputs, State

#: With these rates, (E_new − E_old)/dt + Σ terms ≤ 0 at every step: the paper's discrete energy law.
DISSIPATION_TERMS = ("dissipation_flux", "dissipation_signal", "dissipation_gradient", "dissipation_decay")


class Energy:
    """All results are this rank's share."""

    def __init__(
        self, flow: GradientFlow, systems: dict[str, DensitySystem], signals: dict[str, SignalSolver]
    ) -> None:
        self.weights = flow.weights
        volume = symbol("@volume")
        self._species = []
        for name, system in systems.items():
            u, transport = symbol(name), system.transport
            density = transport.energy(u) + u * transport.species.drift
            self._species.append((name, system.graph, Kernel(system.graph.comm, sums=[volume * density])))

        self._signals = []
        jump, old_jump = (symbol(name + AT_FIRST) - symbol(name + AT_SECOND) for name in ("@v", "@old"))
        half_conductance = symbol("@conductance") / 2
        for name, supply in flow.supply.items():
            solver, v = signals[name], symbol("@v")
            signal, change = solver.signal, v - symbol("@old")
            at_nodes = [
                signal.decay * v**2 / 2 - supply * v,
                signal.tau * change**2,
                signal.decay * change**2 / 2,
            ]
            on_links = [half_conductance * jump**2, half_conductance * (jump - old_jump) ** 2]
            comm = solver.graph.comm
            kernels = (
                Kernel(comm, sums=[volume * term for term in at_nodes]),
                Kernel(comm, sums=on_links, indices=["first", "second"]),
            )
            self._signals.append((name, solver, *kernels))

    def __call__(self, state: State, old: State, dt: float) -> np.ndarray:
        """The energy of `state`, then the three signal terms of the step from `old`."""
        terms = np.zeros(4)
        for name, graph, kernel in self._species:
            terms[0] += (
                self.weights[name] * kernel(graph.owned, Inputs(graph, state, {"@volume": graph.volumes}))[0]
            )
        for name, solver, at_nodes, on_links in self._signals:
            graph = solver.graph
            data = {
                "@v": graph.with_ghosts(state[name].values),
                "@old": graph.with_ghosts(old[name].values),
                "@volume": graph.volumes,
                "@conductance": solver.conductances,
                "@first": graph.first,
                "@second": graph.second,
            }
            stored, inertia, decay = at_nodes(graph.owned, Inputs(graph, state, data))
            gradient, gradient_change = on_links(graph.owned_links, data)
            terms += self.weights[name] * np.array(
                [stored + gradient, inertia / dt**2, gradient_change / dt, decay / dt]
            )
        return terms
