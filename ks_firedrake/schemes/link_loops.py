"""What moves along a graph's links, and its derivatives, as compiled loops."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..pointwise.kernel import AT_FIRST, AT_SECOND, UNIFORM, Kernel, array_name
from ..pointwise.symbols import Expr, derivative, finite_or_zero, names_in, substitute, symbol
from .balance import Block, Layer
from .graph import GraphMatrix
from .lagged_reactions import DT
from .links import ENDS, Links

WEIGHT = symbol("@weight" + UNIFORM)


@dataclass(frozen=True)
class LinkFlux:
    """From a link's first end to its second: a `formula`, some of whose symbols stand for `coefficients`.

    Kept apart, a coefficient without a finite slope spoils no other part of a derivative.
    """

    formula: Expr
    coefficients: Mapping[str, Expr] = field(default_factory=dict)

    @cached_property
    def expression(self) -> Expr:
        return substitute(self.formula, dict(self.coefficients))

    def slope(self, name: str) -> Expr:
        """The derivative by an input at one end."""
        total = derivative(self.formula, name)
        if name.startswith("@u["):  # the only one that a mobility sees
            total = finite_or_zero(total)
        for key, coefficient in self.coefficients.items():
            if name in names_in(coefficient):
                total += finite_or_zero(derivative(self.formula, key) * derivative(coefficient, name))
        return substitute(total, dict(self.coefficients))


class LinkLoops:
    """They add to `@residual` and `@entries`. `@slope` holds dμ/du, so that a link needs no logarithm."""

    def __init__(self, links: Links, flux: LinkFlux) -> None:
        self._comm, self.flux = links.graph.comm, flux
        #: The arrays that the flux reads.
        self.inputs = sorted({array_name(name) for name in names_in(flux.expression)})
        moved = DT * WEIGHT * flux.expression
        stores = [("residual[first[i]] += {}", moved), ("residual[second[i]] -= {}", moved)]
        self.residual = Kernel(self._comm, stores, targets=["residual"], indices=["first", "second"])
        self.by_own = self._jacobian(
            [flux.slope("@u" + end) + flux.slope("@mu" + end) * symbol("@slope" + end) for end in ENDS]
        )
        self._by_input: dict[str, Kernel] = {}

    @cached_property
    def by_drift(self) -> Kernel:
        """`@pull` holds the derivative of the drift by a signal. The drift is also a part of μ."""
        slope = self.flux.slope
        return self._jacobian(
            [(slope("@drift" + end) + slope("@mu" + end)) * symbol("@pull" + end) for end in ENDS]
        )

    def by_input(self, name: str) -> Kernel:
        if name not in self._by_input:
            self._by_input[name] = self._jacobian([self.flux.slope(name + end) for end in ENDS])
        return self._by_input[name]

    @cached_property
    def dissipation(self) -> Kernel:
        drop = symbol("@mu" + AT_FIRST) - symbol("@mu" + AT_SECOND)
        return Kernel(self._comm, sums=[self.flux.expression * drop], indices=["first", "second"])

    def _jacobian(self, slopes: list[Expr]) -> Kernel:
        by_first, by_second = (DT * WEIGHT * slope for slope in slopes)
        stores = [
            ("entries[diagonal[first[i]]] += {}", by_first),
            ("entries[forward[i]] = {}", by_second),
            ("entries[backward[i]] = -{}", by_first),
            ("entries[diagonal[second[i]]] -= {}", by_second),
        ]
        indices = ["first", "second", "diagonal", "forward", "backward"]
        return Kernel(self._comm, stores, targets=["entries"], indices=indices)


def link_arrays(links: Links, jacobian: GraphMatrix) -> dict[str, np.ndarray]:
    """What every such loop reads of the graph and of the matrix."""
    graph = links.graph
    return {
        "@T": graph.transmissibility,
        "@first": graph.first,
        "@second": graph.second,
        "@entries": jacobian.values,
        "@diagonal": jacobian.diagonal,
        "@forward": jacobian.forward,
        "@backward": jacobian.backward,
    }


class CrossBlocks:
    """The derivatives of a field's link terms by the other fields, and by gradients and integrals."""

    def __init__(self, links: Links, jacobian: GraphMatrix, inputs: list[str]) -> None:
        self._links, self._jacobian, self._inputs = links, jacobian, inputs
        self._entries: dict[str, np.ndarray] = {}

    def blocks(self, unknowns: Collection[str]) -> list[Block]:
        graph, blocks = self._links.graph, []
        for name in self._links.depending_on(self._inputs, unknowns):
            entries = self._entries.setdefault(name, np.zeros_like(self._jacobian.values))
            layers = Layer(self._links.name, graph), Layer(name, graph)
            blocks.append(Block(*layers, *self._jacobian.pattern, entries))
        return blocks

    def assemble(self, loops: LinkLoops, data: dict[str, Any], unknowns: Collection[str]) -> None:
        for name in self._links.depending_on(self._inputs, unknowns):
            self._entries[name][:] = 0
            if name in loops.inputs:
                loops.by_input(name)(self._links.graph.links, data | {"@entries": self._entries[name]})
