"""Brings a grid of pixels, or values at points, onto a mesh. Arrays are indexed by x, y and z."""

from collections.abc import Callable

import numpy as np
import scipy

from ..errors import InputError
from ..meshes.graph import Graph
from ..meshes.regions import has_regions
from .averaging import Averages, keeps_mass, with_mass

# Samples along a cell's side, as many as the limit on all samples allows.
_SAMPLES_PER_CELL, _MOST_SAMPLES = (8, 4, 2), 1_000_000
# A length is smaller than another below this fraction of it, so that round-off decides nothing.
_SMALLER = 0.99
# A sample on the mesh's rim may miss it by this fraction of a cell.
_ON_THE_RIM = 1e-6


def from_grid(grid: np.ndarray, graph: Graph) -> np.ndarray:
    """For equal pixels that cover the bounding box. Coarse ones are interpolated, and fine ones averaged."""
    lower, upper = graph.bounding_box
    extent = np.where(upper > lower, upper - lower, 1)
    indices = ((graph.positions - lower) / extent * grid.shape - 0.5).T
    values = scipy.ndimage.map_coordinates(grid, indices, order=1, mode="nearest")
    if _is_finer(extent / grid.shape, graph):
        return _averaged(grid, graph, values)
    mass = grid.mean() * graph.total_volume
    if graph.fills_its_box and not keeps_mass(values, graph, mass):
        return with_mass(values, graph, mass, grid.min(), grid.max())
    return values


def from_points(points: np.ndarray, values: np.ndarray, graph: Graph) -> np.ndarray:
    """Linear between the points, which are sorted and all differ, and constant beyond the outermost."""
    lower, upper = graph.bounding_box
    if len(points) > 1 and ((points.min(axis=0) > upper) | (points.max(axis=0) < lower)).any():
        raise InputError("has no point within the mesh's bounding box. Are both in the same units?")
    interpolant, gaps = _interpolant(points, values)
    if not _is_finer(gaps, graph):
        return interpolant(graph.positions)
    shape = np.maximum(2 * (upper - lower) / gaps, _raster_shape(graph))
    shape = np.ceil(shape / max(1, shape.prod() / _MOST_SAMPLES) ** (1 / len(shape))).astype(int)
    return _averaged(
        interpolant(_pixel_centres(shape, graph)).reshape(shape), graph, interpolant(graph.positions)
    )


def _interpolant(
    points: np.ndarray, values: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """And the usual gap between the points in each direction."""
    ticks = [np.unique(along) for along in points.T]
    if np.prod([float(len(tick)) for tick in ticks]) == len(points):
        regular = scipy.interpolate.RegularGridInterpolator(
            ticks, values.reshape([len(tick) for tick in ticks])
        )
        gaps = [np.median(np.diff(tick)) if len(tick) > 1 else np.inf for tick in ticks]
        return lambda at: regular(np.clip(at, points.min(axis=0), points.max(axis=0))), np.array(gaps)
    nearest = scipy.interpolate.NearestNDInterpolator(points, values)
    try:
        linear = scipy.interpolate.LinearNDInterpolator(points, values, rescale=True)
    except scipy.spatial.QhullError:
        raise InputError("has all its points on one line or plane, which leaves the rest open.") from None

    def scattered(at: np.ndarray) -> np.ndarray:
        found = linear(at)
        return np.where(np.isnan(found), nearest(at), found)

    return scattered, np.ptp(points, axis=0) / len(points) ** (1 / points.shape[1])


def _cell_sides(graph: Graph) -> np.ndarray:
    """By cell of any rank, and direction."""
    return np.concatenate(graph.comm.allgather(np.ptp(graph.subcells()[0], axis=1)))


def _is_finer(gaps: np.ndarray, graph: Graph) -> bool:
    mesh = graph.space.mesh()
    if not has_regions(graph) or mesh.topological_dimension < mesh.geometric_dimension:
        return False
    return bool((gaps < _SMALLER * _cell_sides(graph).max(axis=0)).any())


def _raster_shape(graph: Graph) -> np.ndarray:
    """On a box of equal cells, its pixels fit the cells and their halves."""
    lower, upper = graph.bounding_box
    cells = np.round((upper - lower) / _cell_sides(graph).max(axis=0)).astype(int)
    fitting = [count for count in _SAMPLES_PER_CELL if (count * cells).prod() <= _MOST_SAMPLES]
    return max(fitting, default=_SAMPLES_PER_CELL[-1]) * cells


def _pixel_centres(shape: np.ndarray, graph: Graph) -> np.ndarray:
    lower, upper = graph.bounding_box
    return lower + (np.indices(tuple(shape)).reshape(len(shape), -1).T + 0.5) / shape * (upper - lower)


def _averaged(grid: np.ndarray, graph: Graph, interpolated: np.ndarray) -> np.ndarray:
    lower, upper = graph.bounding_box
    shape, bounds = _raster_shape(graph), (grid.min(), grid.max())
    samples = np.clip(_resampled(grid, shape).ravel(), *bounds)
    averages = Averages(graph, _pixel_centres(shape, graph), np.ones(len(samples)), slack=_ON_THE_RIM)
    # On a graded mesh, some volumes are smaller than a pixel or a sample.
    pitch = np.maximum((upper - lower) / grid.shape / 2, (upper - lower) / shape).min()
    means = averages.of(samples)
    values = np.where(np.isnan(means) | (graph.spacings < _SMALLER * pitch), interpolated, means)
    return with_mass(values, graph, averages.mean(samples) * graph.total_volume, *bounds)


def _resampled(grid: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The means over other pixels, by their exact overlaps."""
    for axis, count in enumerate(shape):
        given = grid.shape[axis]
        edges = np.sort(np.append(np.arange(given) * count, np.arange(1, count + 1) * given), kind="stable")
        shares = (np.diff(edges) / given, (edges[:-1] // given, edges[:-1] // count))
        rows = np.moveaxis(grid, axis, 0)
        means = scipy.sparse.csr_array(shares) @ rows.reshape(given, -1)
        grid = np.moveaxis(means.reshape(count, *rows.shape[1:]), 0, axis)
    return grid
