"""Counts a field's peaks, and finds its wavelength."""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ..meshes.graph import Graph
from ..parallel import gather, on_root
from ..system.state import Field

# A peak must rise this share of the field's range above the highest pass to a higher one.
_PROMINENT = 0.05
# The grid for the wavelength has at most so many points along a side, by the number of sides.
_MOST_POINTS = {2: 256, 3: 48}
# Waves within this factor of the strongest one's wavenumber belong to the pattern. Its harmonics do not.
_BAND = 1.3
# The harmonics of spikes hold more than their first wave, so a band counts for less by this power of k.
_HANDICAP = 1.5


class _Domain(NamedTuple):
    """Its bounding box."""

    lower: np.ndarray
    upper: np.ndarray
    is_periodic: list[bool]
    #: A point that is farther from any node lies outside. None if the domain fills the box.
    reach: float | None


def peaks_and_wavelength(field: Field) -> tuple[int, float | None]:
    """A peak at a wall counts, and a plateau or a ridge counts once. A curved surface has no plane waves."""
    graph = field.graph
    parts = field.values, _adjacent(graph), graph.positions, graph.resolutions
    values, pairs, places, spacings = (gather(graph.comm, part) for part in parts)
    domain = _Domain(
        *graph.bounding_box, graph.periodic_axes, None if graph.fills_its_box else spacings.max(initial=0)
    )
    deviations = values - graph.mean(field.values)

    def measure() -> tuple[int, float | None]:
        peaks = _peaks(values, pairs)
        if places.shape[1] == 1:
            return len(peaks), _distance_between(peaks, places[:, 0], values, domain)
        is_flat = np.count_nonzero(domain.upper > domain.lower) == graph.dimension > 1
        return len(peaks), _strongest_wave(places, deviations, domain) if is_flat else None

    return on_root(graph.comm, measure)


def _adjacent(graph: Graph) -> np.ndarray:
    """Pairs of global numbers. Links alone would miss a diagonal, and at a high degree jump over a valley."""
    nodes = graph.subcells()[1]
    if nodes.shape[1] == 1:  # the field is constant on cells
        return np.concatenate([graph.numbers, graph.ghosts])[np.transpose([graph.first, graph.second])]
    corners = list(combinations(range(nodes.shape[1]), 2))
    return graph.space.dof_dset.lgmap.indices[nodes][:, corners].reshape(-1, 2)


def _peaks(values: np.ndarray, pairs: np.ndarray) -> list[int]:
    """Each node climbs to a summit. From the highest pass down, the lower of two summits is absorbed."""
    order = np.argsort(values)
    heights, ranks = values[order], np.argsort(order)
    lower, higher = np.sort(ranks[pairs], axis=1).T
    summit = np.arange(len(values))
    np.maximum.at(summit, lower, higher)
    while not np.array_equal(summit, further := summit[summit]):
        summit = further
    is_pass = summit[lower] != summit[higher]
    passes = np.unique(np.transpose([lower, summit[lower], summit[higher]])[is_pass], axis=0)[::-1]
    joined = scipy.cluster.hierarchy.DisjointSet(np.unique(summit).tolist())
    top = {each: each for each in joined}
    found, least = [], _PROMINENT * np.ptp(values)
    for level, *sides in passes.tolist():
        absorbed, kept = sorted(top[joined[side]] for side in sides)
        if joined.merge(*sides):
            top[joined[kept]] = kept
            found += [absorbed] * int(heights[absorbed] - heights[level] >= least)
    # The highest of each part of the mesh is never absorbed.
    found += [max(part) for part in joined.subsets() if heights[max(part)] - heights[0] >= least]
    return order[found].tolist()


def _distance_between(peaks: list[int], x: np.ndarray, values: np.ndarray, domain: _Domain) -> float:
    """The mean one, on a line. A wall is a mirror, so a lone peak has its images for neighbours."""
    left, right = domain.lower[0], domain.upper[0]
    if domain.is_periodic[0]:
        return float(right - left) / len(peaks)
    order = np.argsort(x)
    x, values, tops = x[order], values[order], np.sort(np.argsort(order)[peaks])
    # The top of a plateau may lie anywhere, so a peak's place is the middle of its upper half.
    valleys = [values[first : last + 1].min() for first, last in pairwise([0, *tops, len(x)])]
    places = []
    for top, beside in zip(tops, pairwise(valleys)):
        if values[top] - max(beside) < _PROMINENT * np.ptp(values):  # it reaches a wall
            places.append(left if beside[0] > beside[1] else right)
            continue
        level = (values[top] + max(beside)) / 2
        below = np.flatnonzero(values < level)
        before, after = below[below < top][-1], below[below > top][0]
        flanks = [before, before + 1], [after, after - 1]
        places.append(np.mean([np.interp(level, values[each], x[each]) for each in flanks]))
    if len(places) == 1:
        return float(right - left) * (2 if places[0] in (left, right) else 1)
    return float(np.ptp(places)) / (len(places) - 1)


def _strongest_wave(places: np.ndarray, deviations: np.ndarray, domain: _Domain) -> float:
    """2π/k, for the waves that hold most of the variation."""
    axes, lengths = np.flatnonzero(domain.upper > domain.lower), domain.upper - domain.lower
    count = min(int(4 * len(places) ** (1 / len(axes))), _MOST_POINTS[len(axes)])
    sides = [domain.lower[axis] + lengths[axis] * (np.arange(count) + 0.5) / count for axis in axes]
    grid = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)
    reach = np.inf if domain.reach is None else max(domain.reach, lengths.max() / count)
    nearest = scipy.spatial.KDTree(places[:, axes]).query(grid, distance_upper_bound=reach)[1]
    amplitudes, squares = np.append(deviations, 0.0)[nearest], np.zeros(grid.shape[:-1])
    for index, axis in enumerate(axes):
        transform = scipy.fft.fft if domain.is_periodic[axis] else scipy.fft.dct
        waves = np.fft.fftfreq(count) * count if domain.is_periodic[axis] else np.arange(count) / 2
        amplitudes = transform(amplitudes, axis=index, norm="ortho")
        np.moveaxis(squares, index, -1)[...] += (waves / lengths[axis]) ** 2
    order = np.argsort(squares, axis=None)[1:]  # without the mean
    return 1 / _dominant(np.sqrt(squares.ravel()[order]), np.abs(amplitudes.ravel()[order]) ** 2)


def _dominant(frequencies: np.ndarray, powers: np.ndarray) -> float:
    """The mean of the strongest band of some rising frequencies."""
    held, moments = (np.append(0, np.cumsum(each)) for each in (powers, powers * frequencies))

    def band(middle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, last = np.searchsorted(frequencies, [middle / _BAND, middle * _BAND])
        return held[last] - held[first], moments[last] - moments[first]

    middle = frequencies[np.argmax(band(frequencies)[0] / frequencies**_HANDICAP)]
    for _ in range(2):
        power, moment = band(middle)
        middle = moment / power
    return float(middle)
