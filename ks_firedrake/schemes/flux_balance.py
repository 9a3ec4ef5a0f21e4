"""A species that moves by a flux along the links of a graph, as compiled loops."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from ..model.quadrature import Table
from ..pointwise.kernel import AT_FIRST, AT_SECOND, Kernel
from ..pointwise.symbols import Expr, derivative, symbol
from .balance import Block, Layer
from .graph import Graph, GraphMatrix
from .lagged_reactions import DT
from .species_balance import WEIGHT, SpeciesBalance
from .transport import FIRST, SECOND, Transport, total_derivative


class _LinkLoops:
    """The loops for one flux."""

    def __init__(self, graph: Graph, flux: Expr) -> None:
        self._comm, self._flux, self._moved = graph.comm, flux, DT * WEIGHT * flux
        stores = [("residual[first[i]] += {}", self._moved), ("residual[second[i]] -= {}", self._moved)]
        self.residual = Kernel(self._comm, stores, targets=["residual"], indices=["first", "second"])
        self.by_density = self._jacobian(
            *(total_derivative(self._moved, end) for end in (AT_FIRST, AT_SECOND))
        )

    @cached_property
    def by_signal(self) -> Kernel:
        """`@pull` holds the derivative of the drift by the signal. The drift is also a part of μ."""

        def by_end(end: str) -> Expr:
            by_drift = derivative(self._moved, "@drift" + end) + derivative(self._moved, "@mu" + end)
            return by_drift * symbol("@pull" + end)

        return self._jacobian(by_end(AT_FIRST), by_end(AT_SECOND))

    @cached_property
    def dissipation(self) -> Kernel:
        return Kernel(self._comm, sums=[self._flux * (FIRST.mu - SECOND.mu)], indices=["first", "second"])

    def _jacobian(self, by_first: Expr, by_second: Expr) -> Kernel:
        stores = [
            ("entries[diagonal[first[i]]] += {}", by_first),
            ("entries[forward[i]] = {}", by_second),
            ("entries[backward[i]] = -{}", by_first),
            ("entries[diagonal[second[i]]] -= {}", by_second),
        ]
        indices = ["first", "second", "diagonal", "forward", "backward"]
        return Kernel(self._comm, stores, targets=["entries"], indices=indices)


class FluxBalance(SpeciesBalance):
    """What flows out of a volume is Σ transmissibility·flux over its links."""

    def __init__(self, transport: Transport, graph: Graph, typical_density: float) -> None:
        super().__init__(transport, graph)
        self._typical_density = typical_density
        #: The derivative by this species.
        self.jacobian = GraphMatrix(graph)
        self.data |= {
            "@T": graph.transmissibility,
            "@first": graph.first,
            "@second": graph.second,
            "@entries": self.jacobian.values,
            "@diagonal": self.jacobian.diagonal,
            "@forward": self.jacobian.forward,
            "@backward": self.jacobian.backward,
        }
        self._by_signal: dict[str, np.ndarray] = {}
        self._links = self._true_links = _LinkLoops(graph, transport.link_flux(graph.negative_links > 0))

    def assemble_residual(self) -> None:
        self.assemble_local_residual()
        self._links.residual(self.graph.links, self.data)

    def blocks(self, unknowns: Collection[str]) -> list[Block]:
        entries = {self.name: self.jacobian.values}
        for signal in self.steering(unknowns):
            entries[signal] = self._by_signal.setdefault(signal, np.zeros_like(self.jacobian.values))
        return [
            Block(Layer(self.name, self.graph), Layer(name, self.graph), *self.jacobian.pattern, values)
            for name, values in entries.items()
        ]

    def assemble_jacobian(self, unknowns: Collection[str]) -> None:
        self.assemble_local_jacobian(self.jacobian.values, self.jacobian.diagonal)
        self._links.by_density(self.graph.links, self.data)
        for signal in self.steering(unknowns):
            entries = self._by_signal[signal]
            entries[:] = 0
            arrays = {"@entries": entries, "@pull": self.drift_slope(signal)}
            self._links.by_signal(self.graph.links, self.data | arrays)

    def dissipation(self) -> float:
        for values in (self.values, self.mu, self.drift):
            self.graph.update_ghosts(values)
        return float(self._true_links.dissipation(self.graph.owned_links, self.data)[0])

    def use_smooth_flux(self, smooth: bool) -> None:
        """Swap in a flux with no logarithm, whose solution is a first guess for hard stages."""
        self._links = self._smooth_links if smooth else self._true_links

    @cached_property
    def _smooth_links(self) -> _LinkLoops:
        density = self._typical_density
        table = None if density == 1 else Table(density, anchor=min(density, self.upper_bound) / 1e6)
        return _LinkLoops(self.graph, self.transport.smooth_link_flux(self.graph.negative_links > 0, table))
