"""Branch points, and the first steps onto the branches that leave them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..errors import SolverError
from ..parallel import anywhere, global_max, total
from .curve import FIRST_STEP, Metric, on_plane
from .equations import SteadyEquations
from .newton import Solution, Steps

# The cosines above which two ways out are the same, and one is the parent branch itself.
_SAME_WAY, _ALONG_THE_PARENT = 0.97, 0.999
# Two patterns are the same but for their place, if their skewness and kurtosis agree to this.
_SAME_SHAPE = 0.1
# The first step is tried with amplitudes that differ by this factor, until its length is right to the second.
_FACTOR, _ABOUT_RIGHT, _MOST_TRIALS = 3.0, 4.0, 90
# So many directions are tried at random too, where three modes or more cross together.
_SCATTERED = 30
# A mode's entries below this share of its largest are 0.
_NEGLIGIBLE = 1e-3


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
    equations = metric.equations
    scaled = way[:-1] / equations.spread(np.where(metric.sizes > 0, metric.sizes, np.inf))
    second, third, fourth = (equations.sums(equations.shares * scaled**power) for power in (2, 3, 4))
    counts = (second > _NEGLIGIBLE * second.max())[: len(equations.system.balances)]
    second = np.where(second > 0, second, np.inf)
    return np.array([third / second**1.5, fourth / second**2])[:, : len(counts)] * counts


def departures(
    equations: SteadyEquations, junction: Junction
) -> Iterator[tuple[Solution, np.ndarray] | None]:
    """For each direction that is tried, a state just off the junction and its tangent; None if none is found.

    Many may lie on the same branch.
    """
    metric = Metric(equations, junction.sizes, junction.point[-1])
    with np.errstate(all="ignore"):
        steps = Steps(equations, junction.point, metric.normal(junction.tangent))
    scales = np.append(steps.linear.scales, equations.parameter.unit(metric.value))
    weights = np.append(equations.shares, 1 / equations.comm.size)
    kernel = _aligned(equations, _kernel(equations, steps, scales, weights, junction.multiplicity))
    is_empty, is_full = (
        np.append(junction.point[:-1] == each, False) for each in equations.bounds(junction.point)
    )
    is_at_bound = is_empty | is_full
    # Patterns that are told apart only by higher terms need a larger amplitude for that.
    length, amplitude = FIRST_STEP * (1 if junction.multiplicity == 1 else 4), FIRST_STEP
    for mixture in _mixtures(junction.multiplicity):
        way = kernel @ mixture
        # A branch that has run into a bound is left along that bound.
        parent = np.where(is_at_bound, junction.tangent / scales, 0)
        products = total(equations.comm, np.array([parent @ way, parent @ parent]))
        if global_max(equations.comm, np.abs(parent)) > _NEGLIGIBLE * metric.length(junction.tangent):
            way -= products[0] / products[1] * junction.tangent / scales
        way /= global_max(equations.comm, np.abs(way))
        way[is_at_bound & (np.abs(way) < _NEGLIGIBLE)] = 0
        if anywhere(equations.comm, (is_empty & (way < 0)) | (is_full & (way > 0))):
            continue  # it would take a density through its bound
        found, amplitude = _first_step(
            metric, junction, way * scales, way * weights / scales, length, amplitude
        )
        yield found


def _first_step(
    metric: Metric, junction: Junction, way: np.ndarray, normal: np.ndarray, length: float, first: float
) -> tuple[tuple[Solution, np.ndarray] | None, float]:
    """A field that is 0 has no size, so the amplitude is found by trial. It is returned too."""
    equations, amplitude, found, factors = metric.equations, first, None, set[float]()
    has_size = metric.length(way) > _NEGLIGIBLE
    for _ in range(_MOST_TRIALS // (1 + 9 * has_size)):
        try:
            solution, tangent = on_plane(equations, equations.moved(junction.point, amplitude * way), normal)
            distance = metric.length(solution.point - junction.point)
        except SolverError:
            distance = np.inf
        if distance <= _ABOUT_RIGHT * length:
            found = solution, tangent
        factor = _FACTOR if distance < length / _ABOUT_RIGHT else 1 / _FACTOR
        factors.add(factor)
        if found and (distance >= length / _ABOUT_RIGHT or len(factors) > 1):
            return found, amplitude
        amplitude *= factor
    return None, first


def _kernel(
    equations: SteadyEquations, steps: Steps, scales: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """The scaled directions across the parent in which F does not change, by inverse iteration."""
    rng = np.random.default_rng(equations.comm.rank)
    sources = rng.normal(size=(count + 2, len(scales) - 1)) * steps.linear.times
    found = np.transpose([steps.solve(source, tolerance=_NEGLIGIBLE / 100) / scales for source in sources])
    squares, mixtures = np.linalg.eigh(total(equations.comm, found.T @ (weights[:, None] * found)))
    return found @ mixtures[:, -count:] / np.sqrt(squares[-count:])


def _aligned(equations: SteadyEquations, kernel: np.ndarray) -> np.ndarray:
    """Another basis, which does not depend on the ranks, and has the mesh's mirror symmetries.

    Each vector is the one that is highest at some node: the first by place where it is nearly at its peak.
    """
    comm, graphs = equations.comm, [each.graph for each in equations.system.balances.values()]
    places = np.concatenate(
        [np.column_stack([np.full(each.owned, k), each.positions]) for k, each in enumerate(graphs)]
    )
    basis: list[np.ndarray] = []
    for _ in range(kernel.shape[1]):
        heights = np.linalg.norm(kernel[: len(places)], axis=1)
        high = np.flatnonzero(heights >= 0.83 * global_max(comm, heights))
        ours = [
            (places[node].tolist(), kernel[node].tolist())
            for node in high[np.lexsort(places[high].T[::-1])[:1]]
        ]
        row = np.array(min(each for part in comm.allgather(ours) for each in part)[1])
        row = row / np.linalg.norm(row) if row.any() else np.eye(len(row))[len(basis)]
        basis.append(kernel @ row)
        kernel = kernel - np.outer(basis[-1], row)
    return np.transpose(basis)


def _mixtures(count: int) -> list[np.ndarray]:
    """Weights for the kernel's vectors, spread over all directions. The simplest come first."""
    levels = [0, 1, -1, *[0.4, -0.4] * (count == 2)]
    most = 4 if count <= 4 else 2
    found = [
        np.bincount(places, weights, count)
        for size in range(1, min(count, most) + 1)
        for places in itertools.combinations(range(count), size)
        for weights in itertools.product(levels[1:], repeat=size)
        if max(map(abs, weights)) == 1
    ]
    scattered = np.random.default_rng(0).normal(size=(_SCATTERED * (count > 2), count))
    return [*found, *scattered, *-scattered]
