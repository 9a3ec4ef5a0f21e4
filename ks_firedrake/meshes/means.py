"""Tells a formula that nodes can sample from a rough one, and gives the means of that over regions."""

import itertools
from functools import cached_property

import numpy as np

from ..expressions import COORDINATES, Interval, Program, derivative, enclose, value_range
from ..model.derived import Mean
from ..runtime.parallel import anywhere, first_place, global_maxima, global_sum
from ..tolerances import NEARLY_SAME
from .cubature import HIDDEN, Integrals, integrate, survey, values_at, widened
from .geometry import cell_corners
from .graph import Graph
from .regions import Regions, boundary_regions, has_regions, link_regions, volume_regions

# As shares of a formula's range. It is rough if a region's mean is further than the first from the value at
# its own point; or further than the second, if that also changes its integral by the third.
_FAR_OFF, _OFF, _WRONG_SIZE = 0.4, 0.1, 0.02
# A formula that changes by less than this share within each cell, and hides nothing, needs no closer look.
_GENTLE = 0.5
# A nearly linear formula may change by this much between nodes. A boundary's mean is off by a quarter of it.
_NEARLY_LINEAR = 1 / 3
# A mesh resolves a formula if the means come this close to its extremes.
_REACHED = 0.25
# The pieces that may be made at once, for a formula that stands still and for one that moves.
_BUDGET, _BUDGET_IF_MOVING = 50_000, 4000
# A smooth formula that moves is looked at only one time in so many, if it is long or the graph is not small.
_TIMES_BETWEEN_LOOKS, _MOST_OPERATIONS, _SMALL = 16, 100, 5000
# An abrupt formula is so steep that it would pass through its range so many times in one cell.
_ABRUPT = 2.5
# A range below this fraction of a formula's values may be round-off.
_NOTICEABLE = 1e-6
_NOT_SMOOTH = ("Conditional", "Abs", "MaxValue", "MinValue", "Atan2", "spline")
_BOXES_AT_ONCE = 4000
_LINKS, _VOLUMES = "links", "volumes"


def means_on(graph: Graph) -> "Means":
    """The means of formulas over a graph's volumes and links. They are computed once for each graph."""
    if Means not in graph.attachments:
        graph.attachments[Means] = Means(graph)
    return graph.attachments[Means]


class Means:
    """The means of formulas on one graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._regions: dict[int | str, Regions] = {}
        self._formulas: dict[tuple[Mean, bool], _Formula] = {}

    def of(self, mean: Mean, t: float, on_links: bool = False, if_abrupt: bool = False) -> np.ndarray | None:
        """For each volume or link; None if the nodes can sample the formula.

        It is NaN for a region in which the formula has no weight, or no value.

        :param if_abrupt: None too, unless the formula jumps, or changes within a small part of a cell.
        """
        formula = self._formula(mean, t, on_links)
        return None if if_abrupt and not formula.is_abrupt else formula.means

    def jumps(self, mean: Mean, t: float) -> bool:
        return self._formula(mean, t, False).jumps

    def unresolved(self, mean: Mean, t: float) -> str | None:
        """A place where the formula has detail that is narrower than a cell."""
        graph, is_lost = self.graph, self._formula(mean, t, False).lost_detail
        return first_place(graph.comm, graph.positions, is_lost) if anywhere(graph.comm, is_lost) else None

    def _formula(self, mean: Mean, t: float, on_links: bool) -> "_Formula":
        if (mean, on_links) not in self._formulas:
            kind = _LINKS if on_links else _VOLUMES if mean.marker is None else mean.marker
            self._formulas[mean, on_links] = _Formula(mean, self, kind)
        self._formulas[mean, on_links].update(t)
        return self._formulas[mean, on_links]

    def forget_formulas(self) -> None:
        """They would pile up where one graph serves many models."""
        self._formulas.clear()

    def regions(self, kind: int | str) -> Regions:
        """The links, the volumes, or the shares of the boundary with this id."""
        if kind not in self._regions:
            if isinstance(kind, int):
                self._regions[kind] = boundary_regions(self.graph, kind)
            else:
                self._regions[kind] = (link_regions if kind == _LINKS else volume_regions)(self.graph)
        return self._regions[kind]

    @cached_property
    def boxes(self) -> Interval:
        """Around each cell, by direction."""
        return self._around(cell_corners(self.graph.space.mesh()))

    @cached_property
    def smaller_boxes(self) -> Interval:
        """Around each subcell."""
        return self._around(self.graph.subcells()[0])

    def _around(self, by_cell: np.ndarray) -> Interval:
        corners = np.ascontiguousarray(by_cell.transpose(2, 1, 0))
        ends = widened(np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1), self.graph)
        return Interval(ends[:, 0], ends[:, 1])


class _Formula:
    """A formula on one kind of regions. What is found serves until its numbers or the time change."""

    def __init__(self, mean: Mean, owner: Means, kind: int | str) -> None:
        self._mean, self._owner, self._kind, self._graph = mean, owner, kind, owner.graph
        self._judged, self._weighted = Program(mean.judged), Program(mean.weighted)
        self._numbers = [node.value for node in self._weighted.of_kind("parameter")]
        self._moves = any(node.value == "t" for node in self._weighted.of_kind("input"))
        is_short, compares = len(self._judged.nodes) <= _MOST_OPERATIONS, bool(self._judged.comparisons)
        self._is_always_looked_at = compares or (is_short and self._graph.size <= _SMALL)
        self._by_bounds = compares or is_short or not self._moves
        self._has_kinks = any(node.kind in _NOT_SMOOTH for node in self._judged.nodes)
        # A boundary in 1D is a point, and x == 0 can only mean a node.
        is_pointwise = isinstance(kind, int) and self._graph.dimension == 1
        is_pointwise |= bool(self._judged.of_kind("EQ")) and not compares
        self._can_integrate = has_regions(self._graph) and not is_pointwise
        self._updated_for: tuple[list[float], float] = ([np.nan], np.nan)
        self._times_smooth = 0
        self.means: np.ndarray | None = None
        self.jumps = self.is_abrupt = False
        #: Which volumes hold an extreme that no mean nearby comes close to.
        self.lost_detail = np.zeros(self._graph.owned, dtype=bool)

    @np.errstate(all="ignore")
    def update(self, t: float) -> None:
        numbers, t = [number[0] for number in self._numbers], t if self._moves else 0.0
        if (numbers, t) == self._updated_for or not self._can_integrate:
            return
        was_smooth = numbers == self._updated_for[0] and self.means is None
        self._times_smooth = self._times_smooth + 1 if was_smooth and not self._is_always_looked_at else 0
        self._updated_for = numbers, t
        if self._times_smooth % _TIMES_BETWEEN_LOOKS > 1:
            return
        self.means, self.jumps, self.lost_detail = None, False, np.zeros_like(self.lost_detail)
        least_span = self._span_over_time()
        if self._is_gentle(self._owner.boxes, HIDDEN, t, least_span):
            return
        if self._is_nearly_linear(t, least_span):
            return
        if self._graph.degree > 1 and self._is_gentle(self._owner.smaller_boxes, _OFF, t, least_span):
            return
        found = self._integrals(self._judged, t)
        found.ranges = np.maximum(found.ranges, least_span)
        self.jumps = bool(found.jumps.any())
        if self.jumps or any(self._is_missed(found, row) for row in range(len(found.jumps))):
            self.means = self._means_of(found, t)
            across_a_cell = 2 * found.slopes / np.sqrt(self._graph.dimension)  # those are along a diagonal
            self.is_abrupt = self.jumps or bool(np.any(across_a_cell > _ABRUPT * found.ranges))
        if self._kind != _LINKS:
            self.lost_detail = self._lost(found)

    def _span_over_time(self) -> float:
        """Or 0, if that is not known. The far tail of a coming pulse is steep, but is nothing."""
        if not (self._moves and self._by_bounds) or self._judged.comparisons:
            return 0.0
        ranges = dict(zip(COORDINATES, map(Interval, *self._graph.bounding_box)))
        lower, upper = value_range(self._mean.formula, ranges)
        return float(upper - lower) if np.isfinite(upper - lower) else 0.0

    def _integrals(self, program: Program, t: float) -> Integrals:
        budget = _BUDGET_IF_MOVING if self._moves else _BUDGET
        return integrate(program, self._owner.regions(self._kind), t, budget, self._by_bounds)

    def _is_gentle(self, boxes: Interval, may_hide: float, t: float, least_span: float) -> bool:
        comm = self._graph.comm
        seen = survey(self._judged, boxes, values_at(self._judged, _corners(boxes), t), t, self._by_bounds)
        for lowest, highest, excess in zip(seen.lowest, seen.highest, seen.excess):
            deepest, top, change, hidden = global_maxima(comm, [-lowest, highest, highest - lowest, excess])
            span = max(top + deepest, NEARLY_SAME * max(top, deepest), least_span)
            if change > _GENTLE * span or hidden > may_hide * span:
                return False
        return not anywhere(comm, seen.switches)

    def _is_nearly_linear(self, t: float, least_span: float) -> bool:
        """Whether the formula changes little between any two nodes, and stays close to a straight line.

        Plain interval bounds on a sum of many waves are far too wide to show that. This test bounds the
        second derivatives instead: over a length h, f differs from its chord by at most max|f″|·h²/8.
        """
        if not self._by_bounds or self._has_kinks:
            return False
        comm = self._graph.comm
        boxes = self._owner.smaller_boxes if self._graph.degree > 1 else self._owner.boxes
        parts = np.array_split(np.array(boxes), 1 + boxes.lower.shape[1] // _BOXES_AT_ONCE, axis=2)
        values = np.concatenate([values_at(self._judged, _corners(part), t)[0] for part in parts], axis=1)
        deepest, top, change = global_maxima(comm, [-values, values, np.ptp(values, axis=0)])
        span = max(top + deepest, least_span)
        if anywhere(comm, ~np.isfinite(values)) or change > _NEARLY_LINEAR * span:
            return False

        def stays_close(lower: np.ndarray, upper: np.ndarray) -> bool:
            found = enclose(self._curvatures, {"t": t}, dict(zip(COORDINATES, map(Interval, lower, upper))))
            largest = (np.maximum(-found[node].lower, found[node].upper) for node in self._curvatures.results)
            deviations = sum(curvature * h**2 / 8 for curvature, h in zip(largest, upper - lower))
            return bool(np.all(deviations <= _OFF / 2 * span))

        return not anywhere(comm, not all(stays_close(*part) for part in parts))

    @cached_property
    def _curvatures(self) -> Program:
        """The second derivative along each axis."""
        return Program([derivative(derivative(self._mean.formula, axis), axis) for axis in COORDINATES])

    def _is_missed(self, found: Integrals, row: int) -> bool:
        """Whether the values at the regions' own points give a wrong picture."""
        comm, span, errors = self._graph.comm, found.ranges[row], found.integrals[row] - found.sampled[row]
        is_sound = np.isfinite(errors) & (found.sizes > 0)
        sizes, errors = found.sizes[is_sound], errors[is_sound]
        means = found.integrals[row, is_sound] / sizes
        off, deepest, top = global_maxima(comm, [np.abs(errors) / sizes, -means, means])
        # The formula's size is what stands out from its background, upwards or downwards.
        size = min(global_sum(comm, sizes * part) for part in (means + deepest, top - means))
        has_wrong_size = abs(global_sum(comm, errors)) > _WRONG_SIZE * size
        seen = global_maxima(comm, [found.highest[row], -found.lowest[row]]).sum()
        stands_out = seen > max(_OFF * span, _NOTICEABLE * max(top, deepest))
        is_between_nodes = stands_out and top + deepest < _FAR_OFF * seen
        return is_between_nodes or off > (_OFF if has_wrong_size else _FAR_OFF) * span

    def _means_of(self, found: Integrals, t: float) -> np.ndarray:
        if self._mean.is_weighted:
            return np.divide(*self._integrals(self._weighted, t).integrals)
        # Round-off must not take a density beyond its bound.
        deepest, top = global_maxima(self._graph.comm, [-found.lowest[0], found.highest[0]])
        return np.clip(found.integrals[0] / found.sizes, -deepest, top)

    def _lost(self, found: Integrals) -> np.ndarray:
        graph, owners = self._graph, self._owner.regions(self._kind).owners
        is_ours, is_lost = owners < graph.owned, np.zeros(graph.owned, dtype=bool)
        # The resistance of a diffusion that vanishes at a node is infinite, and has no size to resolve.
        if anywhere(graph.comm, np.isinf(found.sampled)):
            return is_lost
        is_sampled = self.means is None
        if not (self.jumps or is_sampled):
            is_lost = np.abs(found.integrals[0] - found.sampled[0]) > _OFF * found.ranges[0] * found.sizes
        for side, extremes in ((1, found.highest[0]), (-1, found.lowest[0])):
            reached = side * (found.sampled if is_sampled else found.integrals)[0] / found.sizes
            for _ in range(2):  # at the corner of a patch, the nearest full volume is two links away
                reached = np.fmax.reduce(graph.with_ghosts(reached)[graph.neighbours], axis=1)
            short = side * extremes[is_ours] - reached[owners[is_ours]]
            is_lost[owners[is_ours][short > (_FAR_OFF if is_sampled else _REACHED) * found.ranges[0]]] = True
        return is_lost


def _corners(boxes: Interval | np.ndarray) -> np.ndarray:
    """Return the corners of boxes, by direction, corner and box."""
    return np.stack(list(itertools.product(*zip(*boxes))), axis=1)
