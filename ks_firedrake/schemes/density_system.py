"""The equations of one implicit step of one species, as compiled loops over volumes and links."""

from functools import cached_property

import numpy as np

from ..errors import SolverError
from ..parallel import global_sum, total
from ..pointwise.kernel import AT_FIRST, AT_SECOND, UNIFORM, Kernel
from ..pointwise.program import tabulate
from ..pointwise.symbols import Expr, derivative, symbol
from .graph import Graph, GraphMatrix
from .reactions import DT, bound_preserving
from .state import Inputs, State
from .transport import FIRST, SECOND, Transport, total_derivative

_U, _OLD, _VOLUME, _DRIFT = (symbol(name) for name in ("@u", "@old", "@volume", "@drift"))
# Residuals are masses over the mean volume: densities, on a uniform mesh.
_WEIGHT = symbol("@weight" + UNIFORM)


class _LinkLoops:
    def __init__(self, graph: Graph, flux: Expr) -> None:
        moved = DT * _WEIGHT * flux
        self.residual = Kernel(
            graph.comm,
            [("residual[first[i]] += {}", moved), ("residual[second[i]] -= {}", moved)],
            targets=["residual"],
            indices=["first", "second"],
        )
        by_first, by_second = (total_derivative(moved, end) for end in (AT_FIRST, AT_SECOND))
        self.jacobian = Kernel(
            graph.comm,
            [
                ("entries[diagonal[first[i]]] += {}", by_first),
                ("entries[forward[i]] = {}", by_second),
                ("entries[backward[i]] = -{}", by_first),
                ("entries[diagonal[second[i]]] -= {}", by_second),
            ],
            targets=["entries"],
            indices=["first", "second", "diagonal", "forward", "backward"],
        )


class DensitySystem:
    """volume·(u − old − dt·(gain − loss·u)) + dt·Σ flux = 0, for the array `u`."""

    def __init__(self, transport: Transport, graph: Graph) -> None:
        self.transport, self.graph = transport, graph
        self.jacobian = GraphMatrix(graph)
        self.u, self.residual = np.zeros((2, graph.with_ghosts_size))
        self._data: dict = {
            "@u": self.u,
            "@residual": self.residual,
            "@volume": graph.volumes,
            "@T": graph.transmissibility,
            "@weight" + UNIFORM: graph.size / graph.total_volume,
            "@first": graph.first,
            "@second": graph.second,
            "@entries": self.jacobian.values,
            **{"@" + name: getattr(self.jacobian, name) for name in ("diagonal", "forward", "backward")},
        }
        species = transport.species
        for name in ("mu", "slope", "drift", *(["gain", "loss"] if species.grows else [])):
            self._data["@" + name] = np.zeros(graph.with_ghosts_size)
        self._compile()

    def _compile(self) -> None:
        transport, comm = self.transport, self.graph.comm
        species = transport.species
        stores, gain, loss = [("drift[i] = {}", species.drift)], 0, 0
        supply = symbol(species.name)
        if species.grows:
            gain, loss = bound_preserving(
                species.growth, species.name, transport.bound if transport.bounded else None
            )
            stores += [("gain[i] = {}", gain), ("loss[i] = {}", loss)]
            supply += DT * gain
            gain, loss = symbol("@gain"), symbol("@loss")
        targets = ["drift", "gain", "loss"][: len(stores)]
        self._prepare = Kernel(comm, stores, [_VOLUME * supply, abs(species.drift)], targets)

        self._source = _VOLUME * (gain - loss * _U)
        accumulated = _VOLUME * (_U - _OLD) - DT * self._source
        mu = transport.potential(_U) + _DRIFT
        self._volume_residual = Kernel(
            comm,
            [("residual[i] = {}", _WEIGHT * accumulated), ("mu[i] = {}", mu)],
            [accumulated],
            ["residual", "mu"],
        )
        self._volume_jacobian = Kernel(
            comm,
            [
                ("entries[diagonal[i]] = {}", _WEIGHT * derivative(accumulated, "@u")),
                ("slope[i] = {}", derivative(mu, "@u")),
            ],
            targets=["entries", "slope"],
            indices=["diagonal"],
        )
        self._flux = transport.link_flux(self.graph.negative_links > 0)
        self._links = self._true_links = _LinkLoops(self.graph, self._flux)

    def prepare(self, state: State, t: float, dt: float) -> None:
        """Set up the step that ends at `t`. `state` has the old species and the new signals."""
        name = self.transport.species.name
        self._data |= {"@old": state[name].values, "@dt" + UNIFORM: dt, "t": t}
        sums = total(self.graph.comm, self._prepare(self.graph.owned, Inputs(self.graph, state, self._data)))
        for value, term in zip(sums, ("growth", "sensitivity or external potential")):
            if not np.isfinite(value):
                raise SolverError(f"the {term} of {name} is not finite for the present fields")
        #: The mass that the step starts with or gains: the scale for all tolerances.
        self.mass = float(sums[0])
        self.graph.update_ghosts(self._data["@drift"])

    def assemble_residual(self) -> None:
        self._local_mass_defect = self._volume_residual(self.graph.owned, self._data)[0]
        self.graph.update_ghosts(self.u)
        self.graph.update_ghosts(self._data["@mu"])
        self._links.residual(self.graph.links, self._data)

    def assemble_jacobian(self) -> None:
        """At the `u` of the last residual."""
        self._volume_jacobian(self.graph.owned, self._data)
        self.graph.update_ghosts(self._data["@slope"])
        self._links.jacobian(self.graph.links, self._data)
        self.jacobian.changed()

    def errors(self) -> tuple[float, float]:
        """Relative to the mass: the last residual's 1-norm, and the mass that it fails to conserve."""
        graph = self.graph
        misplaced = np.abs(self.residual[: graph.owned]).sum() * graph.total_volume / graph.size
        misplaced, lost = total(graph.comm, np.array([misplaced, self._local_mass_defect]))
        scale = self.mass or 1.0
        return misplaced / scale, abs(lost) / scale

    def stiffness(self) -> float:
        """The mass-weighted mean of the last Jacobian's diagonal: how much it amplifies round-off."""
        graph = self.graph
        diagonal = np.abs(self.jacobian.values[self.jacobian.diagonal[: graph.owned]])
        amplified = graph.comm.allreduce(diagonal @ self.u[: graph.owned]) * graph.total_volume / graph.size
        return max(1.0, amplified / (self.mass or 1.0))

    def diffusion_number(self) -> float:
        """dt·diffusion/h² at the mean density: how hard the step is for a local preconditioner."""
        return self._data["@dt" + UNIFORM] * self._diffusion_rate

    @cached_property
    def _diffusion_rate(self) -> float:
        graph, species = self.graph, self.transport.species
        diffusion = tabulate(species.diffusion, min(self.mass / graph.total_volume, species.upper_bound / 2))
        return (
            float(diffusion)
            * 2
            * global_sum(graph.comm, graph.transmissibility[: graph.owned_links])
            / graph.total_volume
        )

    def source(self) -> float:
        """The rate at which reactions add mass, at the present `u`."""
        if not self.transport.species.grows:
            return 0.0
        return float(total(self.graph.comm, self._source_sum(self.graph.owned, self._data))[0])

    def dissipation(self) -> float:
        """This rank's share of Σ flux·(μ_K − μ_L), at the last residual."""
        return float(self._dissipation_sum(self.graph.owned_links, self._data)[0])

    def use_smooth_flux(self, smooth: bool) -> None:
        """Swap in a flux with no logarithm, whose solution is a first guess for hard steps."""
        self._links = self._smooth_links if smooth else self._true_links

    @cached_property
    def _source_sum(self) -> Kernel:
        return Kernel(self.graph.comm, sums=[self._source])

    @cached_property
    def _dissipation_sum(self) -> Kernel:
        summand = self._flux * (FIRST.mu - SECOND.mu)
        return Kernel(self.graph.comm, sums=[summand], indices=["first", "second"])

    @cached_property
    def _smooth_links(self) -> _LinkLoops:
        return _LinkLoops(self.graph, self.transport.smooth_link_flux(self.graph.negative_links > 0))
