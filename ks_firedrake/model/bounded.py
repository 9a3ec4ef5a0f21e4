"""The part of a species' equation that decides its bounds: the mobility, and any bounds that are given."""

import itertools
from collections.abc import Sequence

import numpy as np
import ufl

from ..errors import InputError, about
from ..expressions import (
    Expr,
    Interval,
    Scalar,
    as_constant,
    evaluate,
    function_of,
    names_in,
    probes,
    split_product,
    substitute,
    symbol,
    tabulate,
    value_range,
)
from ..tolerances import ALMOST_ZERO
from .mobility import FunctionMobility, LinearMobility, Mobility, check_mobility, landmark, with_a_gentle_end
from .phase_field import BoundedMobility, Bounds, check_between, read_bounds
from .terms import Equation, Term, TermReader, called


class BoundedEquation(Equation):
    """An equation whose mobility is `mobility(u)` times a `mobility_factor` that depends on anything else."""

    def __init__(
        self, name: str, mobility: Mobility | Term, bounds: Sequence[Scalar] | None, reader: TermReader
    ) -> None:
        super().__init__(name)
        #: The bounds at which the mobility vanishes. Any other is infinite here; see `obstacles`.
        self.lower_bound: float
        self.upper_bound: float
        #: The expressions from whose values a bound, an integral or the form of the equation follows.
        self.shaping: list[Expr] = []
        self.has_given_bounds = bounds is not None
        if bounds is not None:
            with about("bounds"):
                self.terms["bounds.lower"], self.terms["bounds.upper"] = read_bounds(bounds, reader)
            self._bounds = self._present_bounds()
            ends = (self.terms["bounds.lower"], self.terms["bounds.upper"])
            self.shaping += itertools.compress(ends, np.isfinite(self._bounds))
        with about("mobility"):
            self._read_mobility(mobility, reader)

    def _present_bounds(self) -> Bounds:
        return float(evaluate(self.terms["bounds.lower"])), float(evaluate(self.terms["bounds.upper"]))

    @property
    def bounds(self) -> Bounds:
        """The lowest and the highest value that the density can take."""
        return self._bounds if self.has_given_bounds else (0.0, self.upper_bound)

    @property
    def upper_bound_in_words(self) -> str:
        return ("the bound" if self.has_given_bounds else "the mobility's zero at") + f" {self.bounds[1]:.6g}"

    @property
    def obstacles(self) -> Bounds:
        """The bounds at which the mobility does not vanish, and a Lagrange multiplier acts instead."""
        lower, upper = self.bounds
        return -np.inf if lower == self.lower_bound else lower, np.inf if upper == self.upper_bound else upper

    def obstacle_near(self, low: float, high: float, margin: float) -> float | None:
        """The obstacle that all values from `low` to `high` lie on, up to a margin; or None."""
        return next((end for end in self.obstacles if max(high - end, end - low) <= margin), None)

    def _read_mobility(self, given: Mobility | Term, reader: TermReader) -> None:
        name = self.name
        term = called(given, symbol(name)) if isinstance(given, Mobility) else given
        whole = self.terms["mobility"] = reader.number(reader.of_field(name, term))
        own, self.mobility_factor = split_product(whole, [name])
        self.given_mobility: Mobility = FunctionMobility(function_of(own, name))
        if self.has_given_bounds:
            self.given_mobility = BoundedMobility(function_of(own, name), self._bounds)
        elif not names_in(self.mobility_factor):
            self.given_mobility = given if isinstance(given, Mobility) else self.given_mobility
        elif tabulate(self.given_mobility, 0.0) != 0:
            _check_vanishes(whole, name)
            self._factor_out_the_density()
        self._own_mobility: Mobility = self.given_mobility
        self._check_mobility()
        self.lower_bound, self.upper_bound = self.given_mobility.lower_bound, self.given_mobility.upper_bound
        self.shaping.append(split_product(own, [])[1])

    def _check_mobility(self) -> None:
        if not self.has_given_bounds:
            return check_mobility(self._own_mobility)
        check_between(self._own_mobility(symbol(self.name)), self.name, self.bounds, "is negative")

    def _finish_mobility(self, reader: TermReader, is_compressed: bool) -> None:
        """:param is_compressed: whether a velocity may carry the density beyond the mobility's zero."""
        #: The zero of the mobility, even if a velocity may carry the density beyond it.
        self.packing: float = np.inf if self.has_given_bounds else self.upper_bound
        if is_compressed and np.isfinite(self.packing):
            self._factor_out_the_density()
        #: What fluxes use.
        self.mobility = (
            self.given_mobility if self.has_given_bounds else with_a_gentle_end(self.given_mobility)
        )
        #: The upper bound as a Constant.
        self.bound = landmark(self.mobility, "upper_bound")
        #: The lower and the upper bound as expressions, or None where the mobility does not vanish at one.
        self.floor = (
            None if np.isinf(self.lower_bound) else self.lower_bound and as_constant(self.lower_bound)
        )
        self.ceiling = None if np.isinf(self.upper_bound) else self.bound
        #: Whether the mobility turns negative where there are too many cells, with no bound to prevent it.
        self.can_overfill = _can_turn_negative(self.mobility_factor, reader)
        self._kind = self._kind_of_mobility()

    def _factor_out_the_density(self) -> None:
        u = symbol(self.name)
        nudged = ufl.conditional(u > ALMOST_ZERO, u, ALMOST_ZERO)
        self.mobility_factor = substitute(self.terms["mobility"] / u, {self.name: nudged})
        self.given_mobility, self.upper_bound = LinearMobility(), np.inf

    def _update_bounds(self) -> bool:
        """Take up changed parameters. Returns False if the equation changes its form."""
        if self.has_given_bounds and self._present_bounds() != self._bounds:
            return False
        with about("mobility"):
            self._check_mobility()
        if self._kind_of_mobility() != self._kind:
            return False
        if not self.has_given_bounds:
            self.packing, self.upper_bound = self._own_mobility.upper_bound, self.mobility.upper_bound
        for mobility, name in itertools.product([self._own_mobility, self.mobility], ["upper_bound", "peak"]):
            landmark(mobility, name)
        return True

    def _kind_of_mobility(self) -> list[object]:
        own = self._own_mobility
        end = None if self.has_given_bounds else type(with_a_gentle_end(own))
        return [own.lower_bound, np.isinf(own.upper_bound), own.peak is None, end]


def _check_vanishes(mobility: Expr, name: str) -> None:
    if np.any(np.abs(evaluate(mobility, probes(names_in(mobility)) | {name: 0.0})) > 0):
        raise InputError("must be 0 where the density is 0, or that turns negative.")


def _can_turn_negative(factor: Expr, reader: TermReader) -> bool:
    positive = dict.fromkeys(names_in(factor), Interval(ALMOST_ZERO, np.inf))
    return not (positive.keys().isdisjoint(reader.species) or value_range(factor, positive).lower >= 0)
