"""The waves that a domain holds, and how a scheme's graphs see them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..meshes.geometry import cell_corners
from ..meshes.graph import Graph
from ..runtime.parallel import global_sum, total
from ..tolerances import NEARLY_SAME
from .sampling import Sampling

# By dimension, the most modes across a box that are combined with those along it. So many lie close enough.
_MOST_ACROSS = {1: 1, 2: 1000, 3: 40}
# A wave whose mean square on a graph is below this fraction of the usual one falls between the nodes.
_VANISHES = 0.05
# A wave whose phase changes by less than this from node to node is integrated well by its nodal values.
_LONG = 2


def as_seen(sampling: Sampling, shape: Callable[[Graph], np.ndarray]) -> tuple[float, float, float]:
    """The arguments of `Dispersion.discrete_growth_rate` for a mode, by projection onto it.

    They are NaN if the mode vanishes at the nodes of one graph.

    :param shape: gives the mode's values on a graph.
    """
    species, signals = sampling.species, sampling.signals
    shapes = {graph: shape(graph) for graph in (species, signals)}
    norms = {graph: global_sum(graph.comm, graph.volumes * values**2) for graph, values in shapes.items()}
    if min(norms.values()) <= _VANISHES * max(norms.values()):
        return np.nan, np.nan, np.nan

    def square(graph: Graph) -> float:
        values, links = graph.with_ghosts(shapes[graph]), slice(graph.owned_links)
        drops = values[graph.first[links]] - values[graph.second[links]]
        return global_sum(graph.comm, graph.transmissibility[links] * drops**2) / norms[graph]

    if species is signals:
        return (both := square(species)), both, 1.0
    averaged = sampling(shapes[signals], signals, species)
    shared = global_sum(species.comm, species.volumes * shapes[species] * averaged)
    return square(species), square(signals), shared / np.sqrt(norms[species]) / np.sqrt(norms[signals])


class PlaneWaves:
    """Products of cosines along the axes, each given by its wave vector.

    They are the modes of a box with closed or periodic sides. On any other domain they stand for its modes.

    :param axis: take only the waves that vary along this axis alone.
    """

    def __init__(self, sampling: Sampling, axis: int | None = None) -> None:
        self._sampling, graph = sampling, sampling.signals
        self._lower, upper = graph.bounding_box
        self._axes = np.flatnonzero(upper > self._lower) if axis is None else np.array([axis])
        #: Along each axis, the wavenumber of the longest wave.
        self.longest = (np.pi * np.where(graph.periodic_axes, 2, 1))[self._axes] / (upper - self._lower)[
            self._axes
        ]
        self._seen: dict[tuple[bytes, bool], tuple[float, float, float]] = {}

    @cached_property
    def spacings(self) -> np.ndarray:
        """Along each axis, the distance between the nodes, averaged over the domain."""
        graph = self._sampling.signals
        extents = np.ptp(cell_corners(graph.space.mesh()), axis=1)
        sizes = extents.max(axis=1) ** graph.dimension
        return (
            total(graph.comm, sizes @ extents[:, self._axes]) / global_sum(graph.comm, sizes) / graph.degree
        )

    def lowest(self, count: int) -> np.ndarray:
        """The wave vectors of a box's longest modes, in order."""
        reach = count ** (1 / len(self.longest)) * self.longest.min()
        while True:
            vectors = _lattice((reach / self.longest).astype(int) + 1)[1:] * self.longest
            wavenumbers = np.linalg.norm(vectors, axis=1)
            if np.count_nonzero(wavenumbers <= reach) >= count:
                return vectors[np.argsort(wavenumbers, kind="stable")[:count]]
            reach *= 2

    def along_axes(self, wavenumbers: np.ndarray) -> np.ndarray:
        """Wave vectors of these lengths, along each axis and along the diagonal."""
        count = len(self.longest)
        directions = np.eye(1) if count == 1 else np.vstack([np.eye(count), np.full(count, count**-0.5)])
        return (wavenumbers[:, None, None] * directions).reshape(-1, count)

    def near(self, wavenumbers: np.ndarray) -> np.ndarray:
        """The wave vectors of a box's modes on either side of each wavenumber, in several directions."""
        count, long_side = len(self.longest), self.longest.argmin()
        indices = self.along_axes(wavenumbers) / self.longest
        found = [np.floor(indices), np.ceil(indices)]
        for wavenumber in wavenumbers if count > 1 else ():  # an oblique mode may be the nearest
            counts = np.minimum(wavenumber / self.longest + 2, _MOST_ACROSS[count]).astype(int)
            counts[long_side] = 1
            across = _lattice(counts).astype(float)
            left = np.maximum(wavenumber**2 - ((across * self.longest) ** 2).sum(axis=1), 0)
            for rounding in (np.floor, np.ceil):
                across[:, long_side] = rounding(np.sqrt(left) / self.longest[long_side])
                gaps = np.linalg.norm(across * self.longest, axis=1) - wavenumber
                is_on_its_side = gaps <= 0 if rounding is np.floor else gaps >= 0
                found.append(across[[np.where(is_on_its_side, np.abs(gaps), np.inf).argmin()]])
        indices = np.vstack(found)
        return indices[indices.any(axis=1)] * self.longest

    def are_held(self, vectors: np.ndarray) -> np.ndarray:
        """Whether the mesh holds each wave. One shorter than two cells would pass for a longer one."""
        return (vectors * self.spacings <= np.pi * (1 + NEARLY_SAME)).all(axis=1)

    def values(self, vector: np.ndarray, graph: Graph) -> np.ndarray:
        """A wave's values at the nodes of a graph."""
        return np.cos(vector * (graph.positions - self._lower)[:, self._axes]).prod(axis=1)

    def as_seen(self, vector: np.ndarray, is_mode: bool) -> tuple[float, float, float]:
        """The arguments of `Dispersion.discrete_growth_rate` for a wave.

        :param is_mode: whether it is a mode of the domain. If not, only the mesh's error in it counts.
        """
        if (key := (vector.tobytes(), is_mode)) not in self._seen:
            *squares, overlap = as_seen(self._sampling, lambda graph: self.values(vector, graph))
            is_long = (vector * self.spacings < _LONG).all()
            factor = vector @ vector / self._rayleigh_quotient(vector) if is_long and not is_mode else 1.0
            self._seen[key] = factor * squares[0], factor * squares[1], overlap
        return self._seen[key]

    def _rayleigh_quotient(self, vector: np.ndarray) -> float:
        """∫|∇w|²/∫w² with the exact gradient of a wave w. It is k² only if w is a mode of the domain."""
        graph = self._sampling.signals
        squares = np.cos(vector * (graph.positions - self._lower)[:, self._axes]) ** 2
        slopes = [
            k**2 * (1 - squares[:, axis]) * np.delete(squares, axis, axis=1).prod(axis=1)
            for axis, k in enumerate(vector)
        ]
        return graph.mean(np.sum(slopes, axis=0)) / graph.mean(squares.prod(axis=1))


def _lattice(counts: np.ndarray) -> np.ndarray:
    """A row for each combination of whole numbers below these counts, beginning with zeros."""
    return np.indices(tuple(counts)).reshape(len(counts), -1).T
