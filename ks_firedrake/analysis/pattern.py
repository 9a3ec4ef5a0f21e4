"""Counts a field's peaks, and finds its wavelength."""

from itertools import combinations

import numpy as np
import scipy

from ..meshes.graph import Graph
from ..parallel import gather, on_root
from ..system.state import Field

# A peak must rise this share of the field's range above the highest pass to a higher one.
_PROMINENT = 0.05
# The grid for the wavelength has at most so many points along a side, by the number of sides.
_MOST_POINTS = {1: 8192, 2: 256, 3: 48}
# Waves within this factor of the strongest one's wavenumber belong to the pattern. Its harmonics do not.
_BAND = 1.3


def count_peaks(field: Field) -> int:
    """One at a wall counts, and a plateau or a ridge counts once."""
    comm = field.graph.comm
    values, pairs = gather(comm, field.values), gather(comm, _adjacent(field.graph))
    return on_root(comm, lambda: _count_peaks(values, pairs))


def _adjacent(graph: Graph) -> np.ndarray:
    """Pairs of global numbers. Links alone would miss a diagonal, and at a high degree jump over a valley."""
    nodes = graph.subcells()[1]
    if nodes.shape[1] == 1:  # the field is constant on cells
        return np.concatenate([graph.numbers, graph.ghosts])[np.transpose([graph.first, graph.second])]
    corners = list(combinations(range(nodes.shape[1]), 2))
    return graph.space.dof_dset.lgmap.indices[nodes][:, corners].reshape(-1, 2)


def _count_peaks(values: np.ndarray, pairs: np.ndarray) -> int:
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
    count, least = 0, _PROMINENT * np.ptp(values)
    for level, *sides in passes.tolist():
        absorbed, kept = sorted(top[joined[side]] for side in sides)
        if joined.merge(*sides):
            top[joined[kept]] = kept
            count += heights[absorbed] - heights[level] >= least
    # The highest of each part of the mesh is never absorbed.
    return int(count + sum(heights[max(part)] - heights[0] >= least for part in joined.subsets()))


def wavelength(field: Field) -> float:
    """2π/k, for the waves that hold most of the field's variation."""
    graph = field.graph
    (lower, upper), is_periodic, is_box = graph.bounding_box, graph.periodic_axes, graph.fills_its_box
    places, values, spacings = (
        gather(graph.comm, part) for part in (graph.positions, field.values, graph.resolutions)
    )
    values = values - graph.mean(field.values)

    def find() -> float:
        axes = np.flatnonzero(upper > lower)
        count = min(int(4 * len(values) ** (1 / graph.dimension)), _MOST_POINTS[len(axes)])
        sides = [lower[axis] + (upper - lower)[axis] * (np.arange(count) + 0.5) / count for axis in axes]
        grid = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)
        reach = np.inf if is_box else max(spacings.max(), (upper - lower).max() / count)
        nearest = scipy.spatial.KDTree(places[:, axes]).query(grid, distance_upper_bound=reach)[1]
        amplitudes, squares = np.append(values, 0.0)[nearest], np.zeros(grid.shape[:-1])
        for index, axis in enumerate(axes):
            if is_periodic[axis]:
                amplitudes, waves = (
                    scipy.fft.fft(amplitudes, axis=index, norm="ortho"),
                    np.fft.fftfreq(count) * count,
                )
            else:
                amplitudes, waves = scipy.fft.dct(amplitudes, axis=index, norm="ortho"), np.arange(count) / 2
            np.moveaxis(squares, index, -1)[...] += (waves / (upper - lower)[axis]) ** 2
        frequencies, powers = np.sqrt(squares[squares > 0]), np.abs(amplitudes[squares > 0]) ** 2
        strongest = frequencies[powers.argmax()]
        is_near = (frequencies < _BAND * strongest) & (_BAND * frequencies > strongest)
        return float(1 / np.average(frequencies[is_near], weights=powers[is_near]))

    return on_root(graph.comm, find)
