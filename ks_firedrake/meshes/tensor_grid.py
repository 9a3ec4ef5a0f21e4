"""Fast diagonalisation of the Laplacian on a tensor-product grid (Lynch, Rice and Thomas, 1964)."""

import math
from functools import reduce

import numpy as np

from ..runtime.parallel import anywhere, global_max, on_root, total
from ..tolerances import NEARLY_SAME
from .graph import Graph

# The products with the eigenvectors are dense, so their cost for each node grows with the nodes along all
# sides together. By degree, it is that of implicit steps at these sums; the last holds from there on.
_MOST_ALONG_THE_SIDES = (500, 1000, 1500)
# A box with a larger aspect ratio than this is nearly a line, on which implicit steps are cheap.
_MOST_ELONGATION = 8
# The grid must reproduce the graph's volumes and its Laplacian to this fraction.
_EXACT = 1e-10


def tensor_grid(graph: Graph, is_fixed: np.ndarray) -> "TensorGrid | None":
    """The graph as a product of one line for each axis, or None if it is none. Call this on all ranks.

    :param is_fixed: the nodes at which all modes are 0. They must make up whole sides.
    """
    grids = graph.attachments.setdefault(TensorGrid, {})
    key = tuple(graph.comm.allgather(hash(np.flatnonzero(is_fixed).tobytes())))
    if key not in grids:
        indices = _grid_indices(graph)
        grid = TensorGrid(graph, indices, is_fixed) if indices else None
        grids[key] = grid if grid and grid.is_exact() else None
    return grids[key]


def _grid_indices(graph: Graph) -> list[np.ndarray] | None:
    """For each axis, the number of the grid line on which each node lies."""
    if graph.dimension != graph.positions.shape[1] or graph.dimension == 1:
        return None
    indices, counts, most = [], [], _MOST_ALONG_THE_SIDES[: graph.degree][-1]
    for along, extent in zip(graph.positions.T, np.ptp(graph.bounding_box, axis=0)):
        ticks = _distinct(along, NEARLY_SAME * extent)
        if anywhere(graph.comm, len(ticks) > most):
            return None
        ticks = _distinct(np.concatenate(graph.comm.allgather(ticks)), NEARLY_SAME * extent)
        indices.append(np.searchsorted((ticks[1:] + ticks[:-1]) / 2, along))
        counts.append(len(ticks))
    pays = sum(counts) <= most and max(counts) ** 2 <= _MOST_ELONGATION * graph.size
    return indices if pays and math.prod(counts) == graph.size else None


def _distinct(values: np.ndarray, least_gap: float) -> np.ndarray:
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > least_gap]


class TensorGrid:
    """The eigenvectors V of K v = λ M v, for a graph's Laplacian K and its volumes M. They have Vᵀ M V = I.

    Each rank holds a slab of the grid across the first axis, and a range of the modes of the other axes.
    """

    def __init__(self, graph: Graph, indices: list[np.ndarray], is_fixed: np.ndarray) -> None:
        self._graph, self._comm, self._is_fixed = graph, graph.comm, is_fixed
        size, rank = graph.comm.size, graph.comm.rank
        eigenvalues, self._vectors = zip(*(_line_modes(graph, index, is_fixed) for index in indices))
        shape = [len(values) for values in eigenvalues]
        self._across = math.prod(shape[1:])
        slab_ends = np.cumsum([len(part) for part in np.array_split(np.arange(shape[0]), size)])
        self._slab_ends, owners = slab_ends[:-1], np.searchsorted(slab_ends, indices[0], side="right")
        #: For each rank: which of this rank's nodes lie in its slab, and where its nodes lie in this slab.
        self._nodes = [np.flatnonzero(owners == other) for other in range(size)]
        places = np.ravel_multi_index(indices, shape) - self._across * np.append(0, slab_ends)[owners]
        self._places = self._exchanged([places[nodes] for nodes in self._nodes])
        self._order = np.argsort(np.concatenate(self._places))
        self._node_order = np.argsort(np.concatenate(self._nodes))
        others = np.array_split(reduce(np.add.outer, eigenvalues[1:]).ravel(), size)
        self._mode_ends = np.cumsum([len(part) for part in others])[:-1]
        #: The λ of this rank's modes. That of the constant mode is exactly 0.
        self.eigenvalues = np.add.outer(eigenvalues[0], others[rank]).ravel()

    def modes(self, amounts: np.ndarray) -> np.ndarray:
        """The coefficients Vᵀ·amounts of the field that has these amounts in its volumes."""
        if self._comm.size > 1:
            amounts = np.concatenate(self._exchanged([amounts[nodes] for nodes in self._nodes]))
        array = amounts.take(self._order)
        # Each product transforms the last axis, and makes it the first.
        for vectors in self._vectors[:0:-1]:
            array = vectors.T @ array.reshape(-1, len(vectors)).T
        array = array.reshape(self._across, array.size // self._across)
        if self._comm.size > 1:
            array = np.hstack(self._exchanged(np.split(array, self._mode_ends)))
        return (self._vectors[0].T @ array.T).ravel()

    def values(self, modes: np.ndarray) -> np.ndarray:
        """The nodal values V·modes."""
        first, *others = self._vectors
        array = modes.reshape(len(first), -1).T @ first.T
        if self._comm.size > 1:
            array = np.vstack(self._exchanged(np.split(array, self._slab_ends, axis=1)))
        for vectors in others:
            array = array.reshape(len(vectors), -1).T @ vectors.T
        parts = [array.take(places) for places in self._places]
        if self._comm.size == 1:
            return parts[0]
        return np.concatenate(self._exchanged(parts))[self._node_order]

    def is_exact(self) -> bool:
        """Whether the modes diagonalise the graph's volumes and its Laplacian, as a random field shows."""
        graph = self._graph
        field = np.random.default_rng(self._comm.rank).uniform(-1, 1, graph.owned) * ~self._is_fixed
        modes, extended = self.modes(graph.volumes * field), graph.with_ghosts(field)
        outflow = graph.outflow(graph.transmissibility * (extended[graph.first] - extended[graph.second]))
        mismatch = self.values(self.modes(outflow) - self.eigenvalues * modes)
        errors = [self.values(modes) - field, mismatch / global_max(self._comm, self.eigenvalues)]
        # A side that is fixed only in part would pass the tests above.
        errors.append(self.values(self.modes(graph.volumes)) * self._is_fixed)
        return global_max(self._comm, np.abs(errors)) < _EXACT

    def _exchanged(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        return parts if self._comm.size == 1 else self._comm.alltoall(parts)


def _line_modes(graph: Graph, index: np.ndarray, is_fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors along one axis. Sums over the other axes give its matrices.

    For each fixed node there is a vector of zeros, so that the arrays of modes keep the grid's shape.
    """
    count, ours = int(global_max(graph.comm, index)) + 1, slice(graph.owned_links)
    extended = graph.with_ghosts(index.astype(float)).astype(int)
    pairs = count * extended[graph.first[ours]] + extended[graph.second[ours]]
    links = np.bincount(pairs, graph.transmissibility[ours], count**2).astype(float).reshape(count, count)
    np.fill_diagonal(links, 0)
    links = total(graph.comm, links + links.T)
    roots = np.sqrt(total(graph.comm, np.bincount(index, graph.volumes, count).astype(float)))
    laplacian = (np.diag(links.sum(axis=1)) - links) / np.outer(roots, roots)
    free = np.flatnonzero(total(graph.comm, np.bincount(index[~is_fixed], minlength=count)))
    values, vectors, block = np.zeros(count), np.zeros((count, count)), np.ix_(free, free)
    values[free], vectors[block] = on_root(graph.comm, lambda: np.linalg.eigh(laplacian[block]))
    if len(free) == count:
        # The constant mode carries the mass, so it must be exact, and the other modes must hold none.
        constant = roots / np.linalg.norm(roots)
        vectors -= np.outer(constant, constant @ vectors)
        values[0], vectors[:, 0] = 0, constant
    # Each line's volumes add up to the whole volume, which the product of the lines must count only once.
    scale = graph.total_volume ** ((1 - 1 / graph.dimension) / 2)
    return values, scale * vectors / roots[:, None]
