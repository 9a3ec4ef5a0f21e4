"""Counts a field's peaks, and finds its wavelength."""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ..meshes.graph import Graph
from ..runtime.parallel import gather, on_root
from ..system.state import Field
from ..tolerances import NEARLY_SAME

#: A ripple below this fraction of a field is no pattern yet.
FAINT = 1e-3
# A peak must rise this fraction of the field's range above the highest pass to a higher one.
_PROMINENT = 0.05
# A level is a background if this fraction of the nodes lie that close to it.
_BACKGROUND = 1 / 3
# On a line, a gap of over this many times the median lies outside the pattern, as ahead of an invasion.
_EMPTY_GAP = 3
# The grid for the wavelength has the mesh's spacing, or half of it while it has fewer points than this.
_SMALL_GRID = 2**15
# A locally refined mesh would need a huge grid. It gets at most this many points for each node, or in all.
_MOST_PER_NODE, _LARGE_GRID = 8, 2**20
# A grid that is coarser than the mesh must have this many points for each of the field's typical waves.
_POINTS_PER_WAVE = 4
# Waves within this factor of the strongest one's wavenumber belong to the pattern. Its harmonics do not.
_BAND = 1.3
# The harmonics of spikes hold more than their first wave, so a band counts for less by this power of k.
_HANDICAP = 1.5
# A wave that is longer than the strongest by more than this factor is a modulation, and gains no more by it.
_MOST_HARMONICS = 16


class _Domain(NamedTuple):
    """The bounding box of a mesh."""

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
    unit = float(np.ptp(field.span)) or 1.0
    # The root mean squares of the gradient's components, and of the field about its mean.
    slopes = np.sqrt([graph.mean(along**2) for along in graph.gradient(field.values / unit).T])
    amplitude = graph.mean(((field.values - graph.mean(field.values)) / unit) ** 2) ** 0.5

    def measure() -> tuple[int, float | None]:
        peaks = _peaks(values, pairs)
        if places.shape[1] == 1:
            return len(peaks), _distance_between(peaks, places[:, 0], values, domain)
        is_flat = np.count_nonzero(domain.upper > domain.lower) == graph.dimension > 1
        counts = _grid_counts(places, pairs, domain, slopes / amplitude) if is_flat else None
        return len(peaks), None if counts is None else _strongest_wave(places, deviations, domain, counts)

    return on_root(graph.comm, measure)


def _adjacent(graph: Graph) -> np.ndarray:
    """Pairs of global numbers. Links alone would miss a diagonal, and at a high degree jump over a valley."""
    nodes = graph.subcells()[1]
    if nodes.shape[1] == 1:  # the field is constant on cells
        return np.concatenate([graph.numbers, graph.ghosts])[np.transpose([graph.first, graph.second])]
    corners = list(combinations(range(nodes.shape[1]), 2))
    # Neighbouring cells share pairs, and rank 0 has to hold all that are sent.
    pairs = np.sort(nodes[:, corners].reshape(-1, 2), axis=1)
    once = scipy.sparse.csr_array(
        (np.ones(len(pairs), dtype=bool), tuple(pairs.T)), (graph.space.node_count,) * 2
    )
    return graph.space.dof_dset.lgmap.indices[np.transpose(once.nonzero())]


def _peaks(values: np.ndarray, pairs: np.ndarray) -> list[int]:
    """Each node climbs to a summit. From the highest pass down, the lower of two summits is absorbed."""
    order = np.argsort(values)
    heights, ranks = values[order], np.argsort(order).astype(pairs.dtype)
    ends = ranks[pairs]
    ends.sort(axis=1)
    (lower, higher), summit = ends.T, np.arange(len(values), dtype=pairs.dtype)
    np.maximum.at(summit, lower, higher)
    while not np.array_equal(summit, further := summit[summit]):
        summit = further
    lower, higher = ends[summit[lower] != summit[higher]].T
    passes = np.unique(np.transpose([lower, summit[lower], summit[higher]]), axis=0)[::-1]
    joined = scipy.cluster.hierarchy.DisjointSet(np.unique(summit).tolist())
    top = {node: node for node in joined}
    found, least = [], _PROMINENT * np.ptp(values)
    for level, *sides in passes.tolist():
        absorbed, kept = sorted(top[joined[side]] for side in sides)
        if joined.merge(*sides):
            top[joined[kept]] = kept
            found += [absorbed] * int(heights[absorbed] - heights[level] >= least)
    # The highest of each part of the mesh is never absorbed.
    found += [max(part) for part in joined.subsets() if heights[max(part)] - heights[0] >= least]
    return order[_above_background(found, heights)].tolist()


def _above_background(peaks: list[int], heights: np.ndarray) -> list[int]:
    """A resting level is no peak where a pulse rises from it, even if the pulse leaves a trough behind."""
    level, least = np.median(heights), _PROMINENT * np.ptp(heights)
    is_resting = np.mean(np.abs(heights - level) < least) > _BACKGROUND
    higher = [peak for peak in peaks if heights[peak] - level >= least]
    return higher if is_resting and higher else peaks


def _distance_between(peaks: list[int], x: np.ndarray, values: np.ndarray, domain: _Domain) -> float:
    """The mean distance on a line. A wall is a mirror, so a lone peak has its images for neighbours."""
    left, right = domain.lower[0], domain.upper[0]
    if domain.is_periodic[0]:
        return _mean_gap(np.diff(np.sort(x[peaks]), append=x[peaks].min() + right - left))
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
        places.append(np.mean([np.interp(level, values[flank], x[flank]) for flank in flanks]))
    if len(places) == 1:
        return float(right - left) * (2 if places[0] in (left, right) else 1)
    # With a boundary value or an outflow, the highest point at a wall need not be a wave's crest.
    inner = [place for place in places if left < place < right]
    return _mean_gap(np.diff(inner if len(inner) > 1 else places))


def _mean_gap(gaps: np.ndarray) -> float:
    return float(gaps[gaps <= _EMPTY_GAP * np.median(gaps)].mean())


def _grid_counts(
    places: np.ndarray, pairs: np.ndarray, domain: _Domain, wavenumbers: np.ndarray
) -> np.ndarray | None:
    """The number of grid points along each side. None if no grid that fits in memory resolves the field.

    :param wavenumbers: the field's typical wavenumber along each coordinate.
    """
    axes = np.flatnonzero(domain.upper > domain.lower)
    lengths, sample = (domain.upper - domain.lower)[axes], pairs[:: 1 + len(pairs) // _LARGE_GRID]
    gaps = np.abs(places[sample[:, 0]] - places[sample[:, 1]])[:, axes]
    gaps_along = [gap[gap > NEARLY_SAME * length] for gap, length in zip(gaps.T, lengths)]
    counts = np.round(
        [length / np.median(gap) if len(gap) else 1 for gap, length in zip(gaps_along, lengths)]
    )
    counts = np.maximum(counts, 2)
    excess = counts.prod() / max(_LARGE_GRID, _MOST_PER_NODE * len(places))
    if excess <= 1:
        return counts.astype(int) * (2 if counts.prod() < _SMALL_GRID else 1)
    counts = np.ceil(counts / excess ** (1 / len(axes)))
    waves = wavenumbers[axes] * lengths / (2 * np.pi)
    return counts.astype(int) if (counts >= _POINTS_PER_WAVE * waves).all() else None


def _strongest_wave(places: np.ndarray, deviations: np.ndarray, domain: _Domain, counts: np.ndarray) -> float:
    """2π/k, for the waves that hold most of the variation."""
    axes, lengths = np.flatnonzero(domain.upper > domain.lower), domain.upper - domain.lower
    # A point midway between two nodes would take either value, by round-off.
    sides = [
        domain.lower[axis] + lengths[axis] * (np.arange(count) + 0.499) / count
        for axis, count in zip(axes, counts)
    ]
    grid = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)
    reach = np.inf if domain.reach is None else max(domain.reach, *lengths[axes] / counts)
    nearest = scipy.spatial.KDTree(places[:, axes]).query(grid, distance_upper_bound=reach)[1]
    amplitudes, squares = np.append(deviations, 0.0)[nearest], np.zeros(grid.shape[:-1])
    for index, (axis, count) in enumerate(zip(axes, counts)):
        transform = scipy.fft.fft if domain.is_periodic[axis] else scipy.fft.dct
        waves = np.fft.fftfreq(count) * count if domain.is_periodic[axis] else np.arange(count) / 2
        amplitudes = transform(amplitudes, axis=index, norm="ortho")
        np.moveaxis(squares, index, -1)[...] += (waves / lengths[axis]) ** 2
    order = np.argsort(squares, axis=None)[1:]  # without the mean
    return 1 / _dominant(np.sqrt(squares.ravel()[order]), np.abs(amplitudes.ravel()[order]) ** 2)


def _dominant(frequencies: np.ndarray, powers: np.ndarray) -> float:
    """The mean of the strongest band of some rising frequencies."""
    held, moments = (np.append(0, np.cumsum(terms)) for terms in (powers, powers * frequencies))

    def band(middle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, last = np.searchsorted(frequencies, [middle / _BAND, middle * _BAND])
        return held[last] - held[first], moments[last] - moments[first]

    in_bands = band(frequencies)[0]
    lowest = frequencies[in_bands.argmax()] / _MOST_HARMONICS
    middle = frequencies[np.argmax(in_bands / np.maximum(frequencies, lowest) ** _HANDICAP)]
    for _ in range(2):
        power, moment = band(middle)
        middle = moment / power
    return float(middle)
