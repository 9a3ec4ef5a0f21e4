"""The waves that a domain holds, and how a scheme's graphs see them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..meshes.geometry import cell_corners
from ..meshes.graph import Graph
from ..parallel import global_sum, total
from ..tolerances import NEARLY_SAME
from .sampling import Sampling

# The modes of a box are listed up to this many along each side, by its dimension.
_MOST_INDICES = {1: 2000, 2: 150, 3: 30}
# A wave whose mean square on a graph is below this fraction of the usual one falls between the nodes.
_VANISHES = 0.05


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
    """

    def __init__(self, sampling: Sampling) -> None:
        self._sampling, graph = sampling, sampling.signals
        self._lower, upper = graph.bounding_box
        self._axes = np.flatnonzero(upper > self._lower)
        #: Along each axis, the wavenumber of the longest wave.
        self.longest = (np.pi * np.where(graph.periodic_axes, 2, 1))[self._axes] / (upper - self._lower)[
            self._axes
        ]
        self._seen: dict[bytes, tuple[float, float, float]] = {}

    @cached_property
    def spacings(self) -> np.ndarray:
        """Along each axis, the distance between the nodes, averaged over the domain."""
        graph = self._sampling.signals
        extents = np.ptp(cell_corners(graph.space.mesh()), axis=1)[:, self._axes]
        sizes = extents.prod(axis=1) if graph.dimension == len(self._axes) else np.ones(len(extents))
        return total(graph.comm, sizes @ extents) / global_sum(graph.comm, sizes) / graph.degree

    @cached_property
    def _listed(self) -> tuple[np.ndarray, np.ndarray]:
        """The wave vectors of the box's longest modes, and their wavenumbers, in ascending order."""
        count = len(self.longest)
        vectors = np.indices([_MOST_INDICES[count]] * count).reshape(count, -1).T[1:] * self.longest
        wavenumbers = np.linalg.norm(vectors, axis=1)
        order = np.argsort(wavenumbers, kind="stable")
        return vectors[order], wavenumbers[order]

    def near(self, targets: np.ndarray, is_exact: bool) -> np.ndarray:
        """Wave vectors whose lengths are near these wavenumbers.

        :param is_exact: take the box's own modes on either side of each target. Otherwise any length will do.
        """
        count = len(self.longest)
        directions = np.unique(np.vstack([np.eye(count), np.full(count, count**-0.5)]), axis=0)
        vectors = (targets[:, None, None] * directions).reshape(-1, count)
        if not is_exact:
            return vectors
        listed, wavenumbers = self._listed
        places = np.searchsorted(wavenumbers, targets)[:, None] + np.arange(-count, count)
        rounded = [rounding(vectors / self.longest) * self.longest for rounding in (np.floor, np.ceil)]
        vectors = np.unique(np.vstack([listed[places.clip(0, len(listed) - 1).ravel()], *rounded]), axis=0)
        return vectors[vectors.any(axis=1)]

    def are_held(self, vectors: np.ndarray) -> np.ndarray:
        """Whether the mesh holds each wave. One shorter than two cells would pass for a longer one."""
        return (vectors * self.spacings <= np.pi * (1 + NEARLY_SAME)).all(axis=1)

    def values(self, vector: np.ndarray, graph: Graph) -> np.ndarray:
        """A wave's values at the nodes of a graph."""
        return np.cos(vector * (graph.positions - self._lower)[:, self._axes]).prod(axis=1)

    def as_seen(self, vector: np.ndarray) -> tuple[float, float, float]:
        """The function of that name, for a wave."""
        if (key := vector.tobytes()) not in self._seen:
            self._seen[key] = as_seen(self._sampling, lambda graph: self.values(vector, graph))
        return self._seen[key]
