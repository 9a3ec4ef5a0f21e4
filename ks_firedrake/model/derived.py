"""Quantities that terms use and a scheme must supply. Each has a symbol, so that terms stay pointwise."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import ufl

from ..expressions import Expr, Slot, names_in, substitute, symbol
from .sensing_kernel import SensingKernel


@dataclass(frozen=True)
class Gradient:
    """One component of a field's gradient."""

    field: str
    axis: int


@dataclass(frozen=True)
class Laplacian:
    """A field's Laplacian; with the power 2, the Laplacian of that."""

    field: str
    power: int = 1


@dataclass(frozen=True)
class Extreme:
    """The highest or lowest value of a field among a node and its neighbours."""

    field: str
    is_highest: bool


@dataclass(frozen=True, eq=False)
class DomainIntegral:
    """∫ integrand over the domain, or that over the domain's volume.

    With a `marker` it is the integral over that boundary, and with a `point` the value at that point.
    """

    integrand: Expr
    is_mean: bool = False
    marker: int | None = None
    point: tuple[Expr, ...] = ()

    @property
    def operator(self) -> str:
        """The name of the function by which a user writes it."""
        if self.point or self.marker is not None:
            return "at" if self.point else "boundary_integral"
        return "mean" if self.is_mean else "integral"


@dataclass(frozen=True, eq=False)
class Convolution:
    """∫ kernel(|x − y|) integrand(y) dy."""

    integrand: Expr
    kernel: SensingKernel


@dataclass(frozen=True)
class Coefficient:
    """A user's Firedrake Function, or a component of it or of its gradient."""

    expression: Expr
    function: Expr


@dataclass(frozen=True)
class Mean:
    """A formula in the place and the time: its value at a node, or if it is rough its mean over the region.

    The region is a volume, a link, or a node's share of the boundary `marker`. It may have a `weight`, and be
    cut down to `where` a condition holds.
    """

    formula: Expr
    weight: Expr | None = None
    where: Expr | None = None
    marker: int | None = None

    @property
    def is_weighted(self) -> bool:
        return self.weight is not None or self.where is not None

    @property
    def judged(self) -> list[Expr]:
        """It is rough if one of these is."""
        return [self.formula] if self.where is None else [self._cut(self.formula), self._cut(1)]

    @property
    def weighted(self) -> list[Expr]:
        """The mean is the ratio of their integrals."""
        weight = ufl.as_ufl(1) if self.weight is None else self.weight
        return [self._cut(weight * self.formula), self._cut(weight)]

    def _cut(self, expr: Expr) -> Expr:
        return expr if self.where is None else ufl.conditional(self.where, expr, 0)


@dataclass(frozen=True)
class BoundaryArea:
    """A node's area on a boundary, over its volume. It turns a flux into a source."""

    marker: int


@dataclass(frozen=True)
class Outflow:
    """The share of a node's volume that a field's given velocity takes out through a boundary, per time."""

    field: str
    marker: int


@dataclass(frozen=True)
class BoundaryNormal:
    """One component of a boundary's outward normal, times a node's area there, over its volume."""

    marker: int
    axis: int


@dataclass(frozen=True)
class FluidVelocity:
    """One component of the fluid's velocity."""

    axis: int


@dataclass(frozen=True)
class FluidOutflow:
    """The share of a node's volume that the fluid takes out through a boundary, per time."""

    marker: int


@dataclass(frozen=True)
class RampEnd:
    """One end of the ramp that replaces the comparison of an input with 0; see `switches.py`."""

    compared: str
    is_upper: bool


Quantity: TypeAlias = (
    Gradient
    | Laplacian
    | Extreme
    | DomainIntegral
    | Convolution
    | Coefficient
    | Mean
    | BoundaryArea
    | BoundaryNormal
    | Outflow
    | FluidVelocity
    | FluidOutflow
    | RampEnd
)


class Derived(dict[str, Quantity]):
    """The quantities by the names of their symbols."""

    def symbol(self, quantity: Quantity) -> Expr:
        """The symbol of a quantity, which is added if it is new."""
        for name, known in self.items():
            if known == quantity:
                return symbol(name)
        name = str(Slot.array(f"{type(quantity).__name__} {len(self)}"))
        self[name] = quantity
        return symbol(name)

    def behind(self, names: Iterable[str]) -> set[str]:
        """These names, and all that their quantities are computed from."""
        found = set(names)
        for name in found.intersection(self):
            quantity = self[name]
            if isinstance(quantity, Gradient | Laplacian | Extreme):
                found.add(quantity.field)
            elif isinstance(quantity, DomainIntegral | Convolution):
                found |= self.names_in(quantity.integrand)
        return found

    def names_in(self, expr: Expr) -> set[str]:
        """The names that `expr` depends on, directly or through a quantity."""
        return self.behind(names_in(expr))

    def holds(self, expr: Expr, kind: type | tuple[type, ...]) -> bool:
        """Whether `expr` depends on a quantity of this kind."""
        return any(isinstance(self.get(name), kind) for name in self.names_in(expr))

    def laplacians_in(self, *terms: Expr) -> dict[str, Laplacian]:
        """The Laplacians that the terms depend on, by the names of their symbols."""
        names = set().union(*map(self.names_in, terms))
        return {name: found for name, found in self.items() if isinstance(found, Laplacian) and name in names}

    def without_laplacians(self, term: Expr) -> Expr:
        """A term for uniform fields, whose Laplacians are 0."""
        return substitute(term, dict.fromkeys(self.laplacians_in(term), 0.0))

    def integrals(self) -> dict[str, DomainIntegral]:
        """The integrals, means and point values. One that stands in another's integrand comes before it."""
        return {name: quantity for name, quantity in self.items() if isinstance(quantity, DomainIntegral)}

    def integrands(self) -> dict[str, Expr]:
        return {
            name: ufl.as_ufl(quantity.integrand)
            for name, quantity in self.items()
            if isinstance(quantity, DomainIntegral | Convolution)
        }
