"""Finds the cells in which points lie. It needs only the cells' corners, so frames can use it too."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy

#: A point counts as on the mesh up to this fraction of a cell's radius, as a disk's rim does on a polygon.
NEAR = 0.25
_INSIDE = 1e-10
# A point on a facet is moved this way, by a fraction of a cell, so that no numbering decides its side.
_NUDGE = 1e-7 * np.array([1, 0.618, 0.382])
_MOST_CANDIDATES, _PAIRS_AT_ONCE, _NEWTON_STEPS = 4096, 200_000, 10
# In a cell's own coordinates, Newton's method has then found the point.
_FOUND = 1e-13


@dataclass
class Located:
    """For each point, the nearest cell, and its weights on that cell's corners."""

    cells: np.ndarray
    weights: np.ndarray
    #: The distance from that cell, as a fraction of its radius.
    misses: np.ndarray

    def values(self, by_corner: np.ndarray) -> np.ndarray:
        """Of a field that is given by cell and corner, and perhaps by component."""
        return np.einsum("pk,pk...->p...", self.weights, by_corner[self.cells])


class Cells:
    """Simplices, or quadrilaterals and hexahedra whose corner k lies where the binary digits of k say.

    :param corners: by cell, corner and direction.
    :param dimension: the cells' own, which on a surface is below that of the corners.
    """

    def __init__(self, corners: np.ndarray, dimension: int) -> None:
        self.corners, self.dimension = corners, dimension
        self._is_simplex = corners.shape[1] == dimension + 1
        centres = corners.mean(axis=1)
        self.radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        self._tree = scipy.spatial.KDTree(centres)

    def locate(self, points: np.ndarray) -> Located:
        count = len(points)
        cells, misses = np.zeros(count, dtype=int), np.full(count, np.inf)
        if not len(self.corners):
            return Located(cells, np.zeros((count, self.corners.shape[1])), misses)
        nudged = self.nudged(points, self._tree.query(points)[1])
        pending, tried = np.arange(count), 0
        while len(pending) and tried < min(_MOST_CANDIDATES, len(self.corners)):
            ranks = np.arange(tried, min(4 * tried or 1, len(self.corners))) + 1
            parts = np.array_split(pending, 1 + len(pending) * len(ranks) // _PAIRS_AT_ONCE)
            pending = np.concatenate([self._try(nudged, part, ranks, cells, misses) for part in parts])
            tried = ranks[-1]
        parts = np.array_split(np.arange(count), 1 + count // _PAIRS_AT_ONCE)
        weights = np.concatenate([self._fit(points[part], cells[part])[0] for part in parts])
        return Located(cells, weights, misses)

    def nudged(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return points + self.radii[cells, None] * _NUDGE[: points.shape[1]]

    def _try(
        self, points: np.ndarray, chosen: np.ndarray, ranks: np.ndarray, cells: np.ndarray, misses: np.ndarray
    ) -> np.ndarray:
        """Try the cells whose centres are the nearest by these `ranks`. Returns the unsettled points."""
        distances, candidates = self._tree.query(points[chosen], k=ranks)
        may_hold = (distances <= (1 + NEAR) * self.radii[candidates]) | (ranks == 1)
        found = np.full(candidates.shape, np.inf)
        found[may_hold] = self._fit(points[chosen[np.nonzero(may_hold)[0]]], candidates[may_hold])[1]
        rows, best = np.arange(len(chosen)), found.argmin(axis=1)
        is_better = found[rows, best] < misses[chosen]
        cells[chosen[is_better]] = candidates[rows, best][is_better]
        misses[chosen[is_better]] = found[rows, best][is_better]
        return chosen[(misses[chosen] > _INSIDE) & (distances[:, -1] <= (1 + NEAR) * self.radii.max())]

    def _fit(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the place in each cell that is about nearest to its point, and the misses."""
        radii = self.radii[cells, None]
        offsets = (self.corners[cells] - points[:, None]) / radii[:, None]
        places = np.full((len(points), self.dimension), 0.5)
        for _ in range(1 if self._is_simplex else _NEWTON_STEPS):
            weights, slopes = corner_basis(places, self.corners.shape[1])
            edges = slopes @ offsets
            gaps = edges @ (weights[:, None] @ offsets).transpose(0, 2, 1)
            steps = np.linalg.solve(edges @ edges.transpose(0, 2, 1), gaps)[..., 0]
            before, places = places, places - steps if self._is_simplex else np.clip(places - steps, 0, 1)
            if np.abs(places - before).max(initial=0) < _FOUND:
                break
        weights = np.maximum(corner_basis(places, self.corners.shape[1])[0], 0)
        weights /= weights.sum(axis=1, keepdims=True)
        return weights, np.linalg.norm((weights[:, None] @ offsets)[:, 0], axis=1)

    def subdivided(self, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """Points that stand for equal shares of a cell: their weights, and their volumes in each cell."""
        lattice = (np.indices([parts] * self.dimension).reshape(self.dimension, -1).T + 0.5) / parts
        if self._is_simplex:  # the cube is folded onto one of its simplices
            lattice = np.diff(np.sort(lattice, axis=1), axis=1, prepend=0)
        weights, slopes = corner_basis(lattice, self.corners.shape[1])
        edges = slopes[None] @ self.corners[:, None]
        volumes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 1, 3, 2)))
        return weights, np.broadcast_to(volumes, (len(self.corners), len(weights))) / len(weights)


def corner_basis(places: np.ndarray, corners: int) -> tuple[np.ndarray, np.ndarray]:
    """At places of a reference cell: each corner's weight, and its slopes by direction and corner."""
    dimension = places.shape[1]
    if corners == dimension + 1:
        slopes = np.column_stack([-np.ones(dimension), np.eye(dimension)])
        return np.column_stack([1 - places.sum(axis=1), places]), slopes[None]
    digits = np.array(list(itertools.product((0, 1), repeat=dimension))).T
    factors = np.where(digits, places[:, :, None], 1 - places[:, :, None])
    by_axis = [np.delete(factors, axis, 1).prod(axis=1) * (2 * digits[axis] - 1) for axis in range(dimension)]
    return factors.prod(axis=1), np.stack(by_axis, 1)
