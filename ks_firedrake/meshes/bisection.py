"""Local refinement of intervals, triangles and tetrahedra, by Plaza and Carey's skeleton-based bisection.

PETSc has this method too. It takes several times as long, and breaks ties by the mesh's numbering.
"""

import itertools

import numpy as np
import scipy
from firedrake.mesh import MeshGeometry

from ..runtime.internals import refine
from .arrays import MeshArrays, build_mesh, gather_simplices, ids_from
from .geometry import cell_corners

# Edges are equally long if they agree to so many binary digits.
_DIGITS = 20
# A triangle with all edges halved gives four of its own shape. Its middles follow its corners.
_QUARTERS = [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]]


class Bisection:
    """Halves each edge of the marked cells, and as many others as keep the mesh conforming.

    :param marks: whether each of this rank's cells is to be refined.
    """

    def __init__(self, mesh: MeshGeometry, marks: np.ndarray) -> None:
        self._comm = comm = mesh.comm
        vertices, self._cells, self._facets = comm.bcast(gather_simplices(mesh))
        self._old_count = len(vertices)
        self._keys, edges = np.unique(self._edge_keys(self._cells), return_inverse=True)
        first, second = (vertices[end] for end in np.divmod(self._keys, self._old_count))
        self._ranks = _ranked(first, second)
        is_halved = self._closure(edges.reshape(len(self._cells), -1), np.concatenate(comm.allgather(marks)))
        #: For each edge, the number of the vertex in its middle, or −1.
        self._middles = np.where(is_halved, self._old_count + np.cumsum(is_halved) - 1, -1)
        self._vertices = np.concatenate([vertices, (first[is_halved] + second[is_halved]) / 2])
        self.vertex_count = len(self._vertices)

    def build(self) -> tuple[MeshGeometry, np.ndarray]:
        """The finer mesh, shared out anew; and for each of its cells here, the old one's global number."""
        cells, parents = self._split(self._cells)
        facets = {marker: self._split(rows)[0] for marker, rows in self._facets.items()}
        arrays = MeshArrays(cells.shape[1] - 1, self._vertices, cells, ids_from(facets))
        mesh = build_mesh(lambda: arrays, self._comm)
        centres = scipy.spatial.KDTree(self._vertices[cells].mean(axis=1), balanced_tree=False)
        return mesh, parents[centres.query(cell_corners(mesh).mean(axis=1))[1]]

    def _edge_keys(self, simplices: np.ndarray) -> np.ndarray:
        """By simplex and edge, a number that says which two vertices it joins."""
        ends = simplices[:, _pairs(simplices.shape[1])].astype(np.int64)
        return ends.min(axis=2) * self._old_count + ends.max(axis=2)

    def _closure(self, edges: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """A triangle that has any edge halved must have its longest halved, or it would degenerate."""
        is_halved = np.zeros(len(self._keys), dtype=bool)
        is_halved[edges[marks]] = True
        corners, pairs = self._cells.shape[1], _pairs(self._cells.shape[1]).tolist()
        sides = [
            [pairs.index(list(pair)) for pair in itertools.combinations(face, 2)]
            for face in itertools.combinations(range(corners), 3)
        ]
        faces = edges[:, np.array(sides, dtype=int).ravel()].reshape(-1, 3)
        longest = faces[np.arange(len(faces)), self._ranks[faces].argmax(axis=1)]
        while True:
            lacking = is_halved[faces].any(axis=1) & ~is_halved[longest]
            if not lacking.any():
                return is_halved
            is_halved[longest[lacking]] = True

    def _split(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parts, and the simplex that each comes from. The longest of the halved edges is cut first."""
        pairs, parents = _pairs(simplices.shape[1]), np.arange(len(simplices))
        if not (len(pairs) and len(simplices)):
            return simplices, parents
        edges = np.searchsorted(self._keys, self._edge_keys(simplices))
        edges[self._middles[edges] < 0] = -1
        whole = []
        if simplices.shape[1] == 3 == self._cells.shape[1]:
            is_quartered = (edges >= 0).all(axis=1)
            points = np.hstack([simplices, self._middles[edges]])[is_quartered]
            whole += [(points[:, quarter], parents[is_quartered]) for quarter in _QUARTERS]
            simplices, parents, edges = (part[~is_quartered] for part in (simplices, parents, edges))
        while len(simplices):
            is_whole = (edges < 0).all(axis=1)
            whole.append((simplices[is_whole], parents[is_whole]))
            simplices, parents, edges = simplices[~is_whole], parents[~is_whole], edges[~is_whole]
            rows, cut = np.arange(len(edges)), np.where(edges < 0, -1, self._ranks[edges]).argmax(axis=1)
            halves, left = [], []
            for dropped in pairs[cut].T:
                halves.append(simplices.copy())
                halves[-1][rows, dropped] = self._middles[edges[rows, cut]]
                left.append(np.where((pairs == dropped[:, None, None]).any(axis=2), -1, edges))
            simplices, edges, parents = np.concatenate(halves), np.concatenate(left), np.tile(parents, 2)
        parts, origins = zip(*whole)
        return np.concatenate(parts), np.concatenate(origins)


class PetscBisection:
    """The same by PETSc, whose choice among equal edges a run with a fixed dt must keep to repeat itself."""

    def __init__(self, mesh: MeshGeometry, marks: np.ndarray) -> None:
        self._mesh, self._parents = refine(mesh, marks)
        self._parents += sum(mesh.comm.allgather(len(marks))[: mesh.comm.rank])
        self.vertex_count = self._mesh.coordinates.function_space().dim() // mesh.geometric_dimension

    def build(self) -> tuple[MeshGeometry, np.ndarray]:
        return self._mesh, self._parents


def _pairs(corners: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(corners), 2)), dtype=int).reshape(-1, 2)


def _ranked(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The edges' places from the shortest to the longest. Their positions settle a tie."""
    fractions, exponents = np.frexp(np.linalg.norm(second - first, axis=1))
    lengths = np.ldexp(np.round(fractions * 2**_DIGITS), exponents)
    return np.argsort(np.lexsort([*(first + second).T, lengths]))
