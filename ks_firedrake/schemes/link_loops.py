"""What moves along a graph's links, and its derivatives, as compiled loops."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..pointwise.kernel import Kernel
from ..pointwise.slot import AT_FIRST, AT_SECOND, ENDS, array_name
from ..pointwise.symbols import Expr, derivative, finite_or_zero, names_in, substitute
from . import slots
from .balance import Block, Layer
from .graph import GraphMatrix
from .links import Links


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
        if array_name(name) == slots.U:  # the only one that a mobility sees
            total = finite_or_zero(total)
        for key, coefficient in self.coefficients.items():
            if name in names_in(coefficient):
                total += finite_or_zero(derivative(self.formula, key) * derivative(coefficient, name))
        return substitute(total, dict(self.coefficients))


class LinkLoops:
    """They add to the residual and the Jacobian. dμ/du is given by volume, so a link needs no logarithm."""

    def __init__(self, links: Links, flux: LinkFlux) -> None:
        self._comm, self.flux = links.graph.comm, flux
        #: The arrays that the flux reads.
        self.inputs = sorted({array_name(name) for name in names_in(flux.expression)})
        moved = slots.DT.here * slots.WEIGHT.here * flux.expression
        stores = [("residual[first[i]] += {}", moved), ("residual[second[i]] -= {}", moved)]
        self.residual = Kernel(
            self._comm, stores, targets=[slots.RESIDUAL], indices=[slots.FIRST, slots.SECOND]
        )
        self.by_own = self._jacobian(
            [flux.slope(slots.U + end) + flux.slope(slots.MU + end) * slots.SLOPE.at(end) for end in ENDS]
        )
        self._by_input: dict[str, Kernel] = {}

    @cached_property
    def by_drift(self) -> Kernel:
        """The derivative by a signal that steers. Its drift is also a part of μ."""
        slope = self.flux.slope
        return self._jacobian(
            [(slope(slots.DRIFT + end) + slope(slots.MU + end)) * slots.PULL.at(end) for end in ENDS]
        )

    def by_input(self, name: str) -> Kernel:
        if name not in self._by_input:
            self._by_input[name] = self._jacobian([self.flux.slope(name + end) for end in ENDS])
        return self._by_input[name]

    @cached_property
    def dissipation(self) -> Kernel:
        drop = slots.MU.at(AT_FIRST) - slots.MU.at(AT_SECOND)
        return Kernel(self._comm, sums=[self.flux.expression * drop], indices=[slots.FIRST, slots.SECOND])

    def _jacobian(self, slopes: list[Expr]) -> Kernel:
        by_first, by_second = (slots.DT.here * slots.WEIGHT.here * slope for slope in slopes)
        stores = [
            ("entries[diagonal[first[i]]] += {}", by_first),
            ("entries[forward[i]] = {}", by_second),
            ("entries[backward[i]] = -{}", by_first),
            ("entries[diagonal[second[i]]] -= {}", by_second),
        ]
        indices = [slots.FIRST, slots.SECOND, slots.DIAGONAL, slots.FORWARD, slots.BACKWARD]
        return Kernel(self._comm, stores, targets=[slots.ENTRIES], indices=indices)


def link_arrays(links: Links, jacobian: GraphMatrix) -> dict[str, np.ndarray]:
    """What every such loop reads of the graph and of the matrix."""
    graph = links.graph
    return {
        slots.TRANSMISSIBILITY: graph.transmissibility,
        slots.FIRST: graph.first,
        slots.SECOND: graph.second,
        slots.ENTRIES: jacobian.values,
        slots.DIAGONAL: jacobian.diagonal,
        slots.FORWARD: jacobian.forward,
        slots.BACKWARD: jacobian.backward,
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
                loops.by_input(name)(self._links.graph.links, data | {slots.ENTRIES: self._entries[name]})
