"""Branch points, and the first steps onto the branches that leave them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..runtime.parallel import anywhere, global_max, global_sum, total
from .curve import FIRST_STEP, Metric
from .problem import ContinuationProblem, Corrected

# The cosines above which two ways out are the same, and one is the parent branch itself.
_SAME_WAY, _ALONG_THE_PARENT = 0.97, 0.999
# Two patterns are the same but for their place, if their skewness and kurtosis agree to this.
_SAME_SHAPE = 0.1
# The first step's amplitude changes by at least the first factor, until its length is right to the second.
_FACTOR, _ABOUT_RIGHT = 3.0, 4.0
# It is tried so many times; and so many, if it brings in a field that has no size yet.
_MOST_TRIALS, _MOST_BLIND_TRIALS = 9, 90
# A state is compared with the parent if their directions have this cosine. It is the parent's own if it
# differs by less than the fraction of its distance from the branch point.
_NEAR_THE_PARENT, _SAME_STATE = 0.9, 1e-3
# A branch's first row lies within this fraction of the parameter's unit from the branch point.
_FIRST_OFFSET = 2e-4
# A mode's entries below this fraction of its largest are 0.
_NEGLIGIBLE = 1e-3
# At this arclength from a branch point, the Jacobian is regular.
_NEARBY = 1e-2
# So many directions are tried at random too, where three modes or more cross together.
_SCATTERED = 30


@dataclass
class Junction:
    """A branch point."""

    point: np.ndarray
    #: The direction of the branch on which it was found; and that branch's number and `Metric.sizes`.
    tangent: np.ndarray
    branch: int
    sizes: np.ndarray
    multiplicity: int
    #: The other directions in which branches are known to leave it.
    taken: list[np.ndarray] = field(default_factory=list)
    is_explored: bool = False

    def is_along_parent(self, metric: Metric, way: np.ndarray) -> bool:
        return abs(metric.cosine(way, self.tangent)) > _ALONG_THE_PARENT

    def take(self, metric: Metric, way: np.ndarray, is_mobile: bool) -> bool:
        """Note a way out. Returns whether it is a new one.

        :param is_mobile: whether the patterns that way can slide or turn.
        """
        across = self._across(metric, way)
        for known in self.taken:
            if metric.cosine(across, self._across(metric, known)) > _SAME_WAY:
                return False
            if (
                is_mobile
                and np.abs(_shape(metric, across) - _shape(metric, self._across(metric, known))).max()
                < _SAME_SHAPE
            ):
                return False
        self.taken.append(way)
        return True

    def _across(self, metric: Metric, way: np.ndarray) -> np.ndarray:
        return way - self.tangent * metric.product(way, self.tangent) / metric.product(
            self.tangent, self.tangent
        )


def _shape(metric: Metric, way: np.ndarray) -> np.ndarray:
    """The third and fourth moments of each field's change, which no shift or turn alters."""
    problem = metric.problem
    scaled = way[:-1] / problem.spread(np.where(metric.sizes > 0, metric.sizes, np.inf))
    second, third, fourth = (problem.sums(problem.shares * scaled**power) for power in (2, 3, 4))
    counts = (second > _NEGLIGIBLE * second.max()) & problem.has_shape
    second = np.where(second > 0, second, np.inf)
    return np.array([third / second**1.5, fourth / second**2]) * counts


class Direction(NamedTuple):
    """A direction in which a branch may leave a junction."""

    #: A change of the point, of about the size of the fields.
    way: np.ndarray
    #: The normal of planes that such a branch crosses, and the parent does not.
    normal: np.ndarray
    #: Whether it brings in a field that is absent on the parent.
    is_invasion: bool


def directions(problem: ContinuationProblem, junction: Junction) -> list[Direction]:
    """The directions to try. Those that would take a density through its bound are left out."""
    comm, metric = problem.comm, Metric(problem, junction.sizes, junction.point[-1])
    back, (low, high) = (
        -junction.tangent * (_NEARBY / metric.length(junction.tangent)),
        problem.parameter.range,
    )
    nearby = problem.moved(junction.point, back if low <= junction.point[-1] + back[-1] <= high else -back)
    null, scales = problem.null_space(
        junction.point, metric.normal(junction.tangent), nearby, junction.multiplicity
    )
    weights, parent = problem.point_weights, junction.tangent / scales
    is_empty, is_full = (
        np.append(junction.point[:-1] == bound, False) for bound in problem.bounds(junction.point)
    )
    is_absent, moves = problem.largest(junction.point) == 0, problem.largest(parent) > 0
    is_dying, is_invading = (np.append(problem.spread(is_absent & has), False) for has in (moves, ~moves))
    across_parent = metric.normal(junction.tangent) / metric.product(junction.tangent, junction.tangent)
    is_uniform = problem.is_at_every_node(junction.multiplicity)
    found = []
    for mixture in _uniform_mixtures(problem, null) if is_uniform else _mixtures(junction.multiplicity):
        way = null @ mixture
        if anywhere(comm, is_dying & is_empty):  # the parent has run into a bound, so leave along that bound
            products = total(comm, np.array([way, parent]) @ (parent * is_dying))
            way = np.where(is_dying, 0, way - products[0] / products[1] * parent)
        way /= global_max(comm, np.abs(way))
        way[(is_empty | is_full) & (np.abs(way) < _NEGLIGIBLE)] = 0
        if anywhere(comm, (is_empty & (way < 0)) | (is_full & (way > 0))):
            continue
        is_invasion = global_max(comm, np.abs(way[is_invading])) > _NEGLIGIBLE
        normal = way * weights / scales * (is_invading if is_invasion else 1)
        normal -= global_sum(comm, normal * junction.tangent) * across_parent
        found.append(Direction(way * scales, normal, is_invasion))
    return found


def _mixtures(count: int) -> list[np.ndarray]:
    """Weights for `count` null vectors, spread over all directions. The simplest come first."""
    levels = [1, -1, 0.4, -0.4] if count == 2 else [1, -1]
    most = 4 if count <= 4 else 2
    found = [
        np.bincount(places, weights, count)
        for size in range(1, min(count, most) + 1)
        for places in itertools.combinations(range(count), size)
        for weights in itertools.product(levels, repeat=size)
        if max(map(abs, weights)) == 1
    ]
    scattered = np.random.default_rng(0).normal(size=(_SCATTERED if count > 2 else 0, count))
    return [*found, *scattered, *-scattered]


def _uniform_mixtures(problem: ContinuationProblem, null: np.ndarray) -> list[np.ndarray]:
    """The weights of the null vector that is the same at all nodes, with both signs, if there is one."""
    means = np.array([problem.sums(problem.shares * vector[:-1]) for vector in null.T])
    squares = sum(problem.sums(problem.shares * vector[:-1] ** 2) for vector in null.T) / null.shape[1]
    field = int(np.argmax(squares))
    mixture = means[:, field]
    return [mixture, -mixture] if mixture @ mixture > squares[field] / 2 else []


def departures(
    problem: ContinuationProblem, junction: Junction
) -> Iterator[tuple[Direction, Corrected] | None]:
    """For each direction, a solution just off the junction; or None if none is found.

    Many may lie on the same branch, but none lies on the parent.
    """
    metric = Metric(problem, junction.sizes, junction.point[-1])
    # Patterns that are told apart only by higher terms need a larger amplitude for that.
    length, amplitude = FIRST_STEP * (1 if junction.multiplicity == 1 else 4), FIRST_STEP
    for direction in directions(problem, junction):
        found, amplitude = _first_step(metric, junction, direction, length, amplitude)
        if found and (direction.is_invasion or not _is_on_parent(metric, junction, found.point)):
            yield direction, found
        else:
            yield None


def _first_step(
    metric: Metric, junction: Junction, direction: Direction, length: float, first: float
) -> tuple[Corrected | None, float]:
    """A state at about this arclength from the junction, and its amplitude, which is found by trial."""
    problem, amplitude, found, were_short = metric.problem, first, None, set[bool]()
    has_size = metric.length(direction.way) > _NEGLIGIBLE and not direction.is_invasion
    for _ in range(_MOST_TRIALS if has_size else _MOST_BLIND_TRIALS):
        try:
            guess = problem.moved(junction.point, amplitude * direction.way)
            solution = problem.corrected(guess, direction.normal)
            distance = metric.length(solution.point - junction.point)
        except SolverError:
            distance = np.inf
        if distance <= _ABOUT_RIGHT * length:
            found = solution
        is_short = distance < length / _ABOUT_RIGHT
        were_short.add(is_short)
        if found and (not is_short or len(were_short) > 1):
            return found, amplitude
        amplitude *= _FACTOR if is_short else 1 / _FACTOR
    return None, first


def _is_on_parent(metric: Metric, junction: Junction, point: np.ndarray) -> bool:
    """Whether Newton's method has led back to the parent, judged by the parent's state at the same place."""
    way, tangent = point - junction.point, junction.tangent
    is_new = (metric.sizes == 0) & (
        metric.problem.largest(junction.point) < _NEGLIGIBLE * metric.problem.largest(way)
    )
    if is_new.any() or abs(metric.cosine(way, tangent)) < _NEAR_THE_PARENT:
        return False
    along = tangent * (metric.product(way, tangent) / metric.product(tangent, tangent))
    try:
        guess = metric.problem.moved(junction.point, along)
        is_cut_off = (metric.problem.largest(guess) == 0) & (metric.problem.largest(along) > 0)
        if is_cut_off.any():  # a field of the parent would be negative on this side
            return False
        parent = metric.problem.corrected(guess, metric.normal(tangent))
    except SolverError:
        return junction.is_along_parent(metric, way)
    return metric.length(parent.point - point) < _SAME_STATE * metric.length(way)


def nearer_state(
    problem: ContinuationProblem, junction: Junction, direction: Direction, point: np.ndarray
) -> Corrected | None:
    """A state of a new branch so near the junction that no other point hides in between.

    Returns None if `point` is near enough itself, or no nearer state is found.
    """
    found, value = None, junction.point[-1]
    while abs(point[-1] - value) > _FIRST_OFFSET * problem.parameter.unit(value):
        try:
            guess = problem.moved(junction.point, (point - junction.point) / _ABOUT_RIGHT)
            solution = problem.corrected(guess, direction.normal)
        except SolverError:
            break
        if abs(solution.point[-1] - value) > abs(point[-1] - value) / 2:
            break  # the branches do not quite meet, as where the mesh breaks a symmetry
        found, point = solution, solution.point
    return found
