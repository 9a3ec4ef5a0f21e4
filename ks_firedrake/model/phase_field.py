"""What a phase field adds to a species: bounds of its own, and a potential that need not be convex."""

from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
import ufl
from ufl.classes import Abs, Conditional, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..expressions import (
    Expr,
    Program,
    as_constant,
    constant_value,
    derivative,
    evaluate,
    function_of,
    names_in,
    slope,
    summands,
    symbol,
    tabulate,
)
from ..tolerances import NEARLY_SAME, SAME
from .mobility import MAGNITUDES, FunctionMobility
from .terms import Term, TermReader

Bounds = tuple[float, float]

# Samples come this many decades close to a bound, as a fraction of the distance between the two.
_DECADES = 14
# Each zoom narrows the search for a minimum by a factor of 16.
_ZOOMS = 5
_KINKED = Abs | Conditional | MaxValue | MinValue


def read_bounds(given: Sequence[Term], reader: TermReader) -> list[Expr]:
    """The lower and the upper bound as constant expressions, which may be infinite."""
    if not (isinstance(given, list | tuple | np.ndarray) and len(given) == 2):
        raise InputError("expected [lower, upper], as in [-1, 1] or [0, inf].")
    numbers = [as_constant(end) if isinstance(end, Real) else end for end in given]
    is_infinite = [
        isinstance(end, ufl.classes.Expr) and np.isinf(constant_value(end) or 0) for end in numbers
    ]
    ends = [end if infinite else reader.number(end, ()) for end, infinite in zip(numbers, is_infinite)]
    lower, upper = map(evaluate, ends)
    if not lower < upper:
        raise InputError(f"the lower one must be below the upper one; they are {lower:g} and {upper:g}.")
    return ends


def values_between(lower: float, upper: float, reach: float = 1.0) -> np.ndarray:
    """Ascending values on all scales, strictly between two bounds.

    :param reach: the fraction of the usual number of decades that they span.
    """
    if np.isfinite(upper - lower):
        gaps = (upper - lower) * np.append(np.logspace(-_DECADES * reach, -3, 400), np.linspace(0, 0.5, 501))
        values = np.append(lower + gaps, upper - gaps)
    else:
        origin = next((end for end in (lower, upper) if np.isfinite(end)), 0.0)
        values = origin + np.concatenate([-(MAGNITUDES**reach), [0], MAGNITUDES**reach])
    return np.unique(values[(lower < values) & (values < upper)])


def _sampled(term: Expr, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the values at which a term neither overflows nor underflows, and the term there."""
    program = Program([term])
    values = values[~(program.leaves_floats({name: values}) | np.zeros(len(values), dtype=bool))]
    return values, program.run({name: values})[0] + np.zeros(len(values))


def _least(term: Expr, name: str, values: np.ndarray) -> float:
    """A term's minimum over a range, but at most 0. It may lie in a narrow dip between two of the values."""
    values, found = _sampled(term, name, values)
    before, middle, after = found[:-2], found[1:-1], found[2:]
    rims = np.abs(before) + np.abs(after)
    dips = np.flatnonzero((middle <= np.minimum(before, after)) & (before - middle > NEARLY_SAME * rims))
    left, right, lowest = values[dips], values[dips + 2], middle[dips]
    for _ in range(_ZOOMS if len(dips) else 0):
        points = np.linspace(left, right, 33)
        table = evaluate(term, {name: points.ravel()}, points.size).reshape(points.shape)
        best = np.nan_to_num(table, nan=np.inf).argmin(axis=0).clip(1, 31)
        left, right = (points[best + side, np.arange(len(dips))] for side in (-1, 1))
        lowest = np.fmin(lowest, np.fmin.reduce(table))
    # A dip that only touches 0 may pass it by round-off.
    return float(np.append(found, lowest[lowest < -NEARLY_SAME * rims[dips]]).min(initial=0))


def check_between(term: Expr, name: str, bounds: Bounds, if_negative: str | None = None) -> None:
    """Refuse a term that is undefined between the bounds; or negative, if there are words for that."""
    values, found = _sampled(term, name, values_between(*bounds))
    # Next to a bound, the round-off of a term that vanishes there may have either sign.
    is_negative = found < -SAME * np.median(np.abs(found)) * np.isfinite(bounds[1] - bounds[0])
    for is_wrong, cause in ((np.isnan(found), "is not defined"), (is_negative, if_negative)):
        if cause and is_wrong.any():
            wrong = values[is_wrong]
            place = wrong[np.abs(np.log(np.abs(wrong) + SAME)).argmin()]
            raise InputError(
                f"{cause} at {name} = {place:.3g}, which lies between the bounds {bounds[0]:g} and "
                f"{bounds[1]:g}."
            )


def check_no_concave_kink(potential: Expr, name: str, bounds: Bounds) -> None:
    """Refuse a potential whose derivative jumps down. No sample of F″ would show that instability."""
    if not any(isinstance(node, _KINKED) for node in unique_pre_traversal(potential)):
        return
    first = derivative(potential, name)
    values, slopes = _sampled(first, name, values_between(*bounds))
    curvatures = evaluate(derivative(first, name), {name: values}, len(values))
    with np.errstate(all="ignore"):
        smooth = np.diff(values) * (np.abs(curvatures[1:]) + np.abs(curvatures[:-1]))
        drops = np.flatnonzero(-np.diff(slopes) > 2 * smooth + NEARLY_SAME * np.abs(slopes[1:]))
    if len(drops):
        raise InputError(
            f"has a concave kink near {name} = {round(values[drops[0] + 1], 30):.3g}, where F″ is −∞. "
            f"Round it off, as with sqrt({name}^2 + 0.01) for abs({name})."
        )


class BoundedMobility(FunctionMobility):
    """The mobility of a species with given bounds, at which it may or may not vanish.

    Its `lower_bound` and `upper_bound` are those at which it does. The others are infinite.
    """

    def __init__(self, function: Callable[[Expr], Expr], bounds: Bounds) -> None:
        super().__init__(function)
        self._bounds = bounds

    def _vanishes_at(self, end: int) -> bool:
        bound, width = self._bounds[end], self._bounds[1] - self._bounds[0]
        if np.isinf(bound):
            return False
        inside = bound + (1 - 2 * end) * (width / 2 if np.isfinite(width) else abs(bound) or 1.0)
        at_bound, nearby = tabulate(self, np.array([bound, inside]))
        return bool(abs(at_bound) <= SAME * nearby)

    @property
    def lower_bound(self) -> float:
        return self._bounds[0] if self._vanishes_at(0) else -np.inf

    @property
    def upper_bound(self) -> float:
        return self._bounds[1] if self._vanishes_at(1) else np.inf

    @property
    def peak(self) -> float | None:
        if not (self._vanishes_at(0) and self._vanishes_at(1)):
            return None
        values = values_between(*self._bounds)
        return float(values[tabulate(self, values).argmax()])

    def between(self, donor: Expr, receiver: Expr) -> Expr:
        if self._vanishes_at(0):
            return super().between(donor, receiver)
        return self(receiver if self._vanishes_at(1) else (donor + receiver) / 2)


class ConcavePart:
    """A concave function that leaves a convex one when it is subtracted from a potential.

    Eyre's convex splitting takes it from the old values. By default it is −s u²/2, with the least s that
    serves. If F″ has no lower limit, the summands of F that are concave by themselves come first.

    :param given: the user's own, which is checked.
    """

    def __init__(self, potential: Expr, name: str, bounds: Bounds, given: Expr | None) -> None:
        self._potential, self._name, self._bounds, self._given = potential, name, bounds, given
        self._summands = self._concave_summands()
        self._shift = as_constant(0.0)
        #: Whether the rest of the potential is convex. If not, no splitting was found.
        self.is_found = self._fit_shift()

    def derivative(self, u: Expr) -> Expr:
        return slope(function_of(ufl.as_ufl(sum(self._summands)), self._name), u) - self._shift * u

    def update(self, bounds: Bounds) -> bool:
        """Take up changed parameters and bounds. Returns False if they call for another form."""
        self._bounds = bounds
        return self._concave_summands() == self._summands and self._fit_shift() == self.is_found

    def _least_curvature(self, term: Expr) -> float:
        """The least second derivative, but at most 0. It is −∞ if it keeps falling towards a bound."""
        second = derivative(derivative(term, self._name), self._name)
        least, further_in = (
            _least(second, self._name, values_between(*self._bounds, reach)) for reach in (1.0, 0.5)
        )
        return float(least) if least >= 2 * further_in else -np.inf

    def _concave_summands(self) -> list[Expr]:
        if self._given is not None:
            self._check_given(self._given)
            return [self._given]
        if np.isfinite(self._least_curvature(self._potential)):
            return []
        varying = filter(names_in, summands(self._potential))
        return [term for term in varying if self._least_curvature(-term) == 0]

    def _fit_shift(self) -> bool:
        least = (
            0.0 if self._given is not None else self._least_curvature(self._potential - sum(self._summands))
        )
        self._shift.assign(-least if np.isfinite(least) else 0.0)
        return bool(np.isfinite(least))

    def _check_given(self, given: Expr) -> None:
        name = self._name
        whole, part = (derivative(derivative(term, name), name) for term in (self._potential, given))
        margin = NEARLY_SAME * (abs(whole) + abs(part))
        for term, fault in ((-part, "is not concave"), (whole - part, "leaves a rest that is not convex")):
            try:
                check_between(term + margin, name, self._bounds, fault)
            except InputError as error:
                raise InputError(f"concave_part: {error}") from None


def typical_sizes(potential: Expr, name: str, bounds: Bounds) -> tuple[float, float]:
    """The sizes of u and of F′(u) near the finite bounds. Either is 1 where nothing tells."""
    width = min(bounds[1] - bounds[0], max(abs(end) for end in bounds if np.isfinite(end)) or 1.0)
    start = bounds[0] if np.isfinite(bounds[0]) else bounds[1] - width
    first = evaluate(derivative(ufl.as_ufl(potential), name), {name: start + width * np.arange(1, 8) / 8})
    return width, float(np.abs(first).mean()) or 1.0


def obstacle_condition(name: str, multiplier: str, obstacles: Sequence[float], ratio: float) -> Expr:
    """An expression that vanishes where a species and the Lagrange multiplier λ of its bounds agree.

    Either λ = 0, or u lies on the lower bound with λ < 0, or on the upper one with λ > 0.

    :param ratio: a size of u over one of λ. The solutions do not depend on it.
    """
    u, condition = symbol(name), -as_constant(ratio) * symbol(multiplier)
    for bound, combine in zip(obstacles, (ufl.min_value, ufl.max_value)):
        if np.isfinite(bound):
            condition = combine(u - as_constant(bound), condition)
    return condition
