"""Integrates formulas over regions. Interval arithmetic finds what lies between the samples."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from ..expressions import COORDINATES, Interval, Program, enclose
from ..runtime.parallel import global_maxima, global_sum
from ..tolerances import NEARLY_SAME
from .graph import Graph
from .regions import Regions

_GAUSS = (0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3))
#: As a share of a formula's range: by so much its bounds may exceed its samples, and nothing is looked for.
HIDDEN = 0.02
# A piece is split while its corners and its inside differ by this fraction of that range.
_BENT = 1e-3
_LEAST_JUMP = 1e-6
# As a fraction of the coordinates, and well above their round-off.
_OVERLAP = 1e-14
# What is really there stays when a piece is split. A mere slope halves, as does the excess of a loose bound.
_PERSISTENT = 0.7
# Segments are split into so many parts at once, since each round costs the same.
_PARTS_OF_SEGMENT = 16
# A piece that holds 0/0 is searched down to this fraction of its first size. Round-off rules beyond that.
_NEAREST_TO_INDETERMINATE = 1 / 16
_AT_ONCE = 50_000


class Survey(NamedTuple):
    """Of some formulas, by formula and piece."""

    lowest: np.ndarray
    highest: np.ndarray
    #: How far the bounds exceed those samples; and whether a comparison may change within the piece.
    excess: np.ndarray
    switches: np.ndarray
    #: Whether a quotient may be 0/0 within the piece, as sin(x)/x is. The bounds then say nothing.
    is_indeterminate: np.ndarray


@dataclass
class Integrals:
    """By formula; and then by region, or by piece."""

    #: The regions' own, which are no formula's.
    sizes: np.ndarray
    integrals: np.ndarray
    #: What they would be, if each formula had the value at its region's own point throughout.
    sampled: np.ndarray
    #: Inside each piece.
    lowest: np.ndarray
    highest: np.ndarray
    ranges: np.ndarray
    jumps: np.ndarray
    #: The most that each would change across one of the first pieces, at its steepest.
    slopes: np.ndarray


def survey(program: Program, boxes: Interval, samples: np.ndarray, t: float, by_bounds: bool) -> Survey:
    """:param samples: by formula, sample and box."""
    finite = np.where(np.isfinite(samples), samples, np.nan)
    lowest, highest = np.fmin.reduce(finite, axis=1), np.fmax.reduce(finite, axis=1)
    excess = np.zeros_like(lowest)
    switches, is_indeterminate = np.zeros((2, lowest.shape[1]), dtype=bool)
    if by_bounds:
        found = enclose(program, {"t": t}, dict(zip(COORDINATES, map(Interval, *boxes))))
        for row, node in enumerate(program.results):
            excess[row] = np.fmax(lowest[row] - found[node].lower, found[node].upper - highest[row])
        for node in program.comparisons:
            switches |= found[node].lower != found[node].upper
        for node in program.of_kind("Division"):
            is_indeterminate |= np.logical_and(*(_may_vanish(found[part]) for part in node.operands))
    return Survey(lowest, highest, excess, switches, is_indeterminate)


def _may_vanish(bounds: Interval) -> np.ndarray:
    """Whether an interval holds 0, up to round-off: sin(pi*x) is 1e-16 at x = 1."""
    margin = np.nan_to_num(NEARLY_SAME * (bounds.upper - bounds.lower), posinf=0)
    return (bounds.lower <= margin) & (bounds.upper >= -margin)


def widened(corners: np.ndarray, graph: Graph) -> np.ndarray:
    """By direction, corner and piece. Round-off must not hide a jump that lies right between two pieces."""
    lower, upper = (corner[:, None, None] for corner in graph.bounding_box)
    outwards = np.sign(corners - corners.mean(axis=1, keepdims=True))
    return np.clip(corners + outwards * _OVERLAP * np.maximum(-lower, upper), lower, upper)


def values_at(program: Program, points: np.ndarray, t: float, with_limits: bool = False) -> np.ndarray:
    """By formula, for points whose first index is the direction.

    :param with_limits: take the limit at a removable singularity, which is costly along a line of poles.
    """
    inputs: Mapping[str, np.ndarray | float] = {**dict(zip(COORDINATES, points)), "t": t}
    results = program.run(inputs, with_limits)
    return np.array([np.broadcast_to(result, points.shape[1:]) for result in results], dtype=float)


@np.errstate(all="ignore")
def integrate(program: Program, regions: Regions, t: float, budget: int, by_bounds: bool) -> Integrals:
    """Splits the pieces in which a formula jumps, bends or may hide something.

    :param budget: no round but the first makes more pieces than this, on all ranks together.
    """
    comm, count, corners = regions.graph.comm, len(program.results), regions.corners.transpose(2, 1, 0)
    first = origins = np.arange(corners.shape[2])
    parts = _PARTS_OF_SEGMENT if corners.shape[1] == 2 else 2
    children = _children(corners.shape[1], parts)
    sums = np.zeros((1 + count, len(first)))
    lowest, highest = np.full((2, count, len(first)), np.nan)
    extremes, earlier_excess, steps = np.full(2 * count, -np.inf), np.zeros(1), [np.zeros(count)]
    slopes = np.zeros(count)
    for depth in itertools.count(1):
        amounts, inside, bends, seen = _measured(program, corners, regions, t, by_bounds)
        extremes = np.maximum(extremes, global_maxima(comm, [*-seen.lowest, *seen.highest]))
        ranges = np.maximum(extremes[:count] + extremes[count:], NEARLY_SAME * extremes.reshape(2, -1).max(0))
        spreads = seen.highest - seen.lowest
        steps.append(global_maxima(comm, list(spreads[:, seen.switches])))
        slopes = np.maximum(slopes, global_maxima(comm, list(spreads)) * parts ** (depth - 1))
        hides = (seen.excess > HIDDEN * ranges[:, None]) & (seen.excess >= _PERSISTENT * earlier_excess)
        if parts ** (1 - depth) <= _NEAREST_TO_INDETERMINATE:
            hides &= ~seen.is_indeterminate
        splits = seen.switches | (hides | (bends > _BENT * ranges[:, None])).any(axis=0)
        wanted = global_sum(comm, splits) * len(children)
        if (wanted > budget and depth > 1) or parts**-depth < NEARLY_SAME:
            wanted, splits = 0, np.zeros_like(splits)
        sums += [np.bincount(origins[~splits], each[~splits], len(first)) for each in amounts]
        for row in range(count):
            np.fmin.at(lowest[row], origins[~splits], inside.lower[row, ~splits])
            np.fmax.at(highest[row], origins[~splits], inside.upper[row, ~splits])
        if not wanted:
            break
        corners = np.concatenate(children[:, None] @ corners[..., splits], axis=2)
        origins, earlier_excess = (
            np.tile(each[..., splits], len(children)) for each in (origins, seen.excess)
        )
    own = values_at(program, regions.corners[:, 0].T, t, with_limits=True) * sums[0]
    summed = np.array([regions.summed(regions.owners, each) for each in [*sums, *own]])
    # Across a jump, the pieces' spread does not fall with their size.
    jumps = (steps[-1] > _PERSISTENT * steps[-2]) & (steps[-1] > _LEAST_JUMP * ranges)
    return Integrals(summed[0], summed[1:-count], summed[-count:], lowest, highest, ranges, jumps, slopes)


def _measured(
    program: Program, corners: np.ndarray, regions: Regions, t: float, by_bounds: bool
) -> tuple[np.ndarray, Interval, np.ndarray, Survey]:
    """Of each piece: its size and its integrals; the range at Gauss's points; the bends; and the survey."""
    shapes, slopes = _gauss_rule(corners.shape[1])
    found = []
    for some in np.array_split(corners, 1 + corners.shape[2] // _AT_ONCE, axis=2):
        points, tangents = shapes @ some, slopes[:, None] @ (some - some[:, :1])
        weights = _stretch(tangents) * points[0] ** regions.radial_power / len(shapes)
        wider = widened(some, regions.graph)
        inside, outside = values_at(program, points, t), values_at(program, wider, t)
        boxes = Interval(wider.min(axis=1), wider.max(axis=1))
        seen = survey(program, boxes, np.concatenate([inside, outside], axis=1), t, by_bounds)
        if (chosen := seen.is_indeterminate).any():
            outside[..., chosen] = values_at(program, wider[..., chosen], t, with_limits=True)
            seen = survey(program, boxes, np.concatenate([inside, outside], axis=1), t, by_bounds)
        found.append(
            [
                np.array([weights, *(weights * inside)]).sum(axis=1),
                inside.min(axis=1),
                inside.max(axis=1),
                np.abs(inside.mean(axis=1) - outside.mean(axis=1)),
                *seen,
            ]
        )
    amounts, lowest, highest, bends, *surveyed = (np.concatenate(each, axis=-1) for each in zip(*found))
    return amounts, Interval(lowest, highest), bends, Survey(*surveyed)


def _stretch(tangents: np.ndarray) -> np.ndarray:
    """The length, area or volume that some vectors span. They come by vector and direction."""
    first, *others = tangents
    if others and len(first) == 2:
        return np.abs(first[0] * others[0][1] - first[1] * others[0][0])
    spanned = np.cross(first, others[0], axis=0) if others else first
    return np.abs((spanned * others[1]).sum(axis=0)) if len(others) == 2 else np.linalg.norm(spanned, axis=0)


def _tensor(factors: list[np.ndarray]) -> np.ndarray:
    return reduce(np.kron, factors)


def _on_a_line(*points: float) -> np.ndarray:
    """The weights of a segment's ends at these points."""
    return np.array([[1 - point, point] for point in points])


@cache
def _gauss_rule(corners: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners' weights at Gauss's points; and by direction, their slopes."""
    axes, line, slope = range(corners.bit_length() - 1), _on_a_line(*_GAUSS), np.array([[-1.0, 1.0]] * 2)
    slopes = [_tensor([slope if other == axis else line for other in axes]) for axis in axes]
    return _tensor([line for _ in axes]), np.array(slopes)


@cache
def _children(corners: int, parts: int) -> np.ndarray:
    """For each child of a piece, the weights of the piece's corners in its own."""
    lines = [_on_a_line(part / parts, (part + 1) / parts) for part in range(parts)]
    return np.array(
        [_tensor(list(each)) for each in itertools.product(lines, repeat=corners.bit_length() - 1)]
    )
