"""One branch, followed by its arclength."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, SolverError
from ..runtime.parallel import global_sum
from .problem import ContinuationProblem, Corrected, WrongKind
from .stability import Spectrum

#: Of arclength, in which a field's own size and the parameter's unit count as 1.
LONGEST_STEP, FIRST_STEP = 0.08, 5e-3
# A step so short may go round a corner, as where a node meets its bound. Below the second, the branch ends.
_CORNER, _SHORTEST_STEP = 2e-4, 1e-6
# The step round a corner is this many times as long as the way to it can be.
_BEYOND_A_CORNER = 4
# A step aims at turning by the first angle, and is made again if it turns by the second.
_AIMED_AT, _TOO_SHARP = 0.15, 0.35
# The trapezoidal rule must give each field's change in a step to this fraction.
_MOST_MISMATCH = 0.1
# A field that begins to grow from 0 is measured against what it would gain over this arclength.
_FIRST_SIZE = 0.2
# A field that has shrunk is measured against at most so many times its size. A long step can then still take
# it through 0. That measure falls by at most the second factor in a step.
_MOST_OVERSIZE, _FASTEST_FALL = 25, 5
# A field dies out if a straight step would leave only this fraction of it. Steps go this fraction of the way.
_LEFT_OVER, _OF_THE_WAY = 0.05, 0.8


@dataclass(frozen=True)
class Metric:
    """Measures changes of a point, whatever the units."""

    problem: ContinuationProblem
    #: For each field, its largest root mean square of late. One that has always been 0 does not count yet.
    sizes: np.ndarray
    #: The parameter's value, on which its unit depends.
    value: float

    def normal(self, change: np.ndarray) -> np.ndarray:
        """What other changes are multiplied with, for their product with this one."""
        problem = self.problem
        sizes = problem.spread(np.where(self.sizes > 0, self.sizes, np.inf))
        of_value = change[-1] / problem.parameter.unit(self.value) ** 2 / problem.comm.size
        return np.append(change[:-1] / sizes * problem.shares / sizes, of_value)

    def product(self, first: np.ndarray, second: np.ndarray) -> float:
        return global_sum(self.problem.comm, self.normal(first) * second)

    def length(self, change: np.ndarray) -> float:
        return math.sqrt(self.product(change, change))

    def cosine(self, first: np.ndarray, second: np.ndarray) -> float:
        return self.product(first, second) / (self.length(first) * self.length(second) or math.inf)

    def at(self, sample: "Sample", least: np.ndarray | None = None) -> "Metric":
        """The metric for the steps that follow this sample.

        :param least: let the size of a field without negative values follow that field down, as far as this.
        """
        problem, slope = self.problem, sample.tangent / self.length(sample.tangent)
        sizes, gains = (
            np.sqrt(problem.sums(problem.shares * each[:-1] ** 2)) for each in (sample.point, slope)
        )
        kept = self.sizes
        if least is not None:
            is_positive = problem.sums(1.0 * (sample.point[:-1] < 0)) == 0
            lowered = np.clip(_MOST_OVERSIZE * sizes, np.maximum(kept / _FASTEST_FALL, least), None)
            kept = np.where(is_positive, np.minimum(kept, lowered), kept)
        sizes = np.maximum(sizes, np.where(kept > 0, kept, _FIRST_SIZE * gains))
        counts = ~sample.is_zero & [name not in problem.multipliers for name in problem.parts]
        return Metric(problem, np.where(counts, sizes, self.sizes), sample.point[-1])


@dataclass(frozen=True)
class Sample:
    """A solution on a branch, with its stability."""

    point: np.ndarray
    #: The way on, of any length.
    tangent: np.ndarray
    spectrum: Spectrum
    #: By field: its scale, and whether it is 0.
    scales: np.ndarray
    is_zero: np.ndarray
    #: Whether it is a pattern that can slide or turn.
    is_mobile: bool
    #: The field and the place, if the mesh is too coarse for it.
    unresolved: str | None

    @classmethod
    def of(cls, problem: ContinuationProblem, found: Corrected, expected: int = 0) -> "Sample":
        """:param expected: about how many eigenvalues are unstable."""
        spectrum, unresolved = found.spectrum(expected), problem.unresolved(found.point, found.scales)
        return cls(
            found.point, found.tangent, spectrum, found.scales, found.is_zero, found.is_mobile, unresolved
        )

    @property
    def value(self) -> float:
        return float(self.point[-1])


def at_value(problem: ContinuationProblem, guess: np.ndarray, direction: float) -> Corrected:
    """The solution at the guess's own value of the parameter, with a tangent in this direction of it."""
    solution = problem.corrected(guess, np.append(0 * guess[:-1], np.sign(direction)))
    solution.point[-1] = guess[-1]  # it is so up to round-off
    return solution


def between(metric: Metric, first: Sample, second: Sample, share: float) -> np.ndarray:
    """The point on the cubic that joins two samples."""
    chord = second.point - first.point
    leaving, arriving = (
        each.tangent * (metric.length(chord) / metric.length(each.tangent)) - chord
        for each in (first, second)
    )
    bulge = share * (1 - share) * ((1 - share) * leaving - share * arriving)
    return metric.problem.moved(first.point + share * chord, bulge)


def way_to_extinction(metric: Metric, sample: Sample) -> tuple[float, str]:
    """The arclength after which a whole field would turn negative, and that field; or infinity."""
    problem, y = metric.problem, sample.point[:-1]
    slope, is_bounded = (
        sample.tangent[:-1] / metric.length(sample.tangent),
        problem.bounds(sample.point)[0] == 0,
    )
    squares, products, of_slopes = (
        problem.sums(problem.shares * is_bounded * each) for each in (y * y, y * slope, slope * slope)
    )
    dies = ~sample.is_zero & (products < 0) & (products**2 > (1 - _LEFT_OVER**2) * squares * of_slopes)
    ways = [(-products[k] / of_slopes[k], name) for k, name in enumerate(problem.parts) if dies[k]]
    return min(ways, default=(math.inf, ""))


def step_from(metric: Metric, last: Sample, length: float) -> tuple[Sample, float]:
    """The next sample, at most so far on and within the range; and the length for the step after it.

    Raises SolverError if there is none.
    """
    if (way := way_to_extinction(metric, last)[0]) > _SHORTEST_STEP:
        length = min(length, _OF_THE_WAY * way)
    while True:
        try:
            solution = _stepped(metric, last, length)
        except SolverError as error:
            if beyond := _round_a_corner(metric, last, length):
                return beyond, FIRST_STEP
            if length < _SHORTEST_STEP or (isinstance(error, WrongKind) and length < FIRST_STEP):
                raise
            length /= 3
            continue
        chord, tangent = solution.point - last.point, solution.tangent
        turn = max(_angle(metric, last.tangent, tangent), 2 * _angle(metric, last.tangent, chord))
        if turn < _TOO_SHARP and _has_sidestepped(metric, last, tangent, chord):
            turn = _TOO_SHARP
        is_near = metric.length(chord) < 2 * max(length, 5 * _CORNER)
        is_near &= not _has_lost_a_field(metric.problem, last, solution.point)
        if is_near and (turn < _TOO_SHARP or length < _CORNER):
            growth = np.clip(_AIMED_AT / (turn or _AIMED_AT / 2), 1 / 2, 2) if turn < _TOO_SHARP else 4
            # Round-off may bend the tangents of a stiff model, and no shorter step would cure that.
            growth = max(growth, min(2, FIRST_STEP / length))
            return Sample.of(metric.problem, solution, last.spectrum.unstable), min(
                length * growth, LONGEST_STEP
            )
        if beyond := _round_a_corner(metric, last, length):
            return beyond, FIRST_STEP
        if length < _SHORTEST_STEP:
            raise SolverError("the state jumps there")
        length /= 2


def _round_a_corner(metric: Metric, last: Sample, length: float) -> Sample | None:
    """A sample beyond a corner, as min or max makes one, if one stops a very short step of this length.

    Where the branch turns by a right angle or more, no plane across the old direction meets it. The
    Jacobian just beyond the corner gives the new direction, but not its sign.
    """
    if length > _CORNER / 10:
        return None
    problem, old = metric.problem, last.tangent / metric.length(last.tangent)
    try:
        new = problem.direction_at(problem.moved(last.point, length * old), metric.normal(old))
    except (SolverError, InputError):
        return None
    if _are_parallel(metric, last, old, new):
        return None
    low, high = problem.parameter.range
    for sign in (1, -1):
        change = sign * _BEYOND_A_CORNER * length / metric.length(new) * new
        with suppress(SolverError):
            found = problem.corrected(problem.moved(last.point, change), metric.normal(change))
            is_near = metric.length(found.point - last.point) < 2 * metric.length(change)
            is_new = _are_parallel(metric, last, found.tangent, new)
            if is_near and is_new and low < found.point[-1] < high:
                return Sample.of(problem, found, last.spectrum.unstable)
    return None


def _are_parallel(metric: Metric, at: Sample, first: np.ndarray, second: np.ndarray) -> bool:
    """Each field is judged against its own change, since it may hardly count in an angle."""
    first, second = first / metric.length(first), second / metric.length(second)
    second = second * np.copysign(1, metric.product(first, second))
    mismatch, *changes = (metric.problem.largest(each) for each in (first - second, first, second))
    allowed = np.maximum(_MOST_MISMATCH * np.max(changes, axis=0), _SHORTEST_STEP * at.scales)
    return metric.length(first - second) < _MOST_MISMATCH and bool((mismatch <= allowed).all())


def _has_sidestepped(metric: Metric, last: Sample, tangent: np.ndarray, chord: np.ndarray) -> bool:
    """Whether a field's change disagrees with the tangents at both ends, as across a narrow pair of folds.

    A field with a large offset, such as a temperature in kelvin, hardly counts in the angles. So here each
    is judged against its own change.
    """
    problem = metric.problem
    old, new = (each * (metric.length(chord) / metric.length(each)) for each in (last.tangent, tangent))
    mismatch, *changes = (problem.largest(each) for each in (chord - (old + new) / 2, chord, old, new))
    allowed = np.maximum(_MOST_MISMATCH * np.max(changes, axis=0), _CORNER * last.scales)
    return bool(((mismatch > allowed) & (metric.sizes > 0)).any())


def _has_lost_a_field(problem: ContinuationProblem, last: Sample, point: np.ndarray) -> bool:
    """Whether a field that was growing is gone. The step has then fallen onto the branch without it."""
    grows = problem.sums(problem.shares * last.point[:-1] * last.tangent[:-1]) > 0
    return bool((grows & ~last.is_zero & (problem.largest(point) == 0)).any())


def _stepped(metric: Metric, last: Sample, length: float) -> Corrected:
    problem, change = metric.problem, last.tangent * (length / metric.length(last.tangent))
    low, high = problem.parameter.range
    if low < last.value + change[-1] < high:
        solution = problem.corrected(problem.moved(last.point, change), metric.normal(change))
        if low < solution.point[-1] < high:
            return solution
        change = solution.point - last.point
    end = high if change[-1] > 0 else low
    change *= (end - last.value) / change[-1]
    guess = problem.moved(np.append(last.point[:-1], end), np.append(change[:-1], 0))
    return at_value(problem, guess, change[-1])


def _angle(metric: Metric, first: np.ndarray, second: np.ndarray) -> float:
    return math.acos(np.clip(metric.cosine(first, second), -1, 1))
