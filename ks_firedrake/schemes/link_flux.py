"""What passes along a link, and the compiled loops that sum it and its derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import ufl
from mpi4py import MPI

from ..expressions import (
    AT_FIRST,
    AT_SECOND,
    ENDS,
    Expr,
    Kernel,
    array_name,
    derivative,
    finite_or_zero,
    names_in,
    substitute,
)
from . import slots

_ENDS = [slots.FIRST, slots.SECOND]


@dataclass(frozen=True, eq=False)
class LinkFlux:
    """From a link's first end to its second: a `formula`, some of whose symbols stand for `coefficients`.

    Kept apart, a coefficient without a finite derivative spoils no other part of a derivative.
    """

    comm: MPI.Comm
    formula: Expr
    coefficients: Mapping[str, Expr]
    #: Whether its Jacobian leaves out that a volume may draw the more, the more it holds. Newton's method
    #: then converges only linearly, but does not head for a root beyond a bound.
    is_monotone: bool = False
    _derivatives: dict[str, Kernel] = field(default_factory=dict, init=False)

    @cached_property
    def expression(self) -> Expr:
        return substitute(self.formula, dict(self.coefficients))

    @cached_property
    def inputs(self) -> list[str]:
        """The arrays that it reads."""
        return sorted({array_name(name) for name in names_in(self.expression)})

    @cached_property
    def rates(self) -> Kernel:
        """The loop that takes it from the rate of one end, and adds it to that of the other."""
        stores = [("rate[first[i]] -= {}", self.expression), ("rate[second[i]] += {}", self.expression)]
        return Kernel(self.comm, stores, targets=[slots.RATE], indices=_ENDS)

    def derivatives(self, name: str) -> Kernel:
        """The loop that adds the derivatives of those rates by an input to a matrix.

        Those by u and by the drift include their way through μ. It takes dμ/du, and the derivative of the
        drift by a signal, from the volumes. So a link needs no logarithm.
        """
        if name not in self._derivatives:
            by_first, by_second = (self._total_derivative(name, end) for end in ENDS)
            stores = [
                ("entries[diagonal[first[i]]] -= {}", by_first),
                ("entries[forward[i]] = -{}", by_second),
                ("entries[backward[i]] = {}", by_first),
                ("entries[diagonal[second[i]]] += {}", by_second),
            ]
            indices = [*_ENDS, slots.DIAGONAL, slots.FORWARD, slots.BACKWARD]
            self._derivatives[name] = Kernel(self.comm, stores, targets=[slots.ENTRIES], indices=indices)
        return self._derivatives[name]

    @cached_property
    def by_flow(self) -> Kernel:
        """The loop that stores its derivative by the fluid's flow along the link."""
        stores = [("entries[i] = {}", self._derivative(slots.KNOWN_FLOW))]
        return Kernel(self.comm, stores, targets=[slots.ENTRIES], indices=_ENDS)

    @cached_property
    def dissipation(self) -> Kernel:
        """The loop that sums it times the drop in μ."""
        drop = slots.MU.at(AT_FIRST) - slots.MU.at(AT_SECOND)
        return Kernel(self.comm, sums=[self.expression * drop], indices=_ENDS)

    def _total_derivative(self, name: str, end: str) -> Expr:
        if name == slots.U:
            direct = self._derivative(name + end)
            if self.is_monotone:
                direct = (ufl.max_value if end == AT_FIRST else ufl.min_value)(direct, 0)
            return direct + self._derivative(slots.MU + end) * slots.SLOPE.at(end)
        if name == slots.DRIFT:
            return (self._derivative(name + end) + self._derivative(slots.MU + end)) * slots.PULL.at(end)
        return self._derivative(name + end)

    def _derivative(self, name: str) -> Expr:
        total = derivative(self.formula, name)
        if array_name(name) == slots.U:  # the only one that a mobility sees
            total = finite_or_zero(total)
        for key, coefficient in self.coefficients.items():
            if name in names_in(coefficient):
                total += finite_or_zero(derivative(self.formula, key) * derivative(coefficient, name))
        return substitute(total, dict(self.coefficients))
