"""Intervals, rectangles and boxes."""

import itertools
import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, unknown
from ..runtime.internals import plex_from_parts
from .arrays import BoundaryIds, MeshArrays, build_mesh, label_boundary, with_own_corners
from .memory import check_memory
from .radial import radial as with_radius

# The cells in one box of the grid. Corner c lies at the offset whose binary digits are c, x last.
_LEFT, _RIGHT = [[0, 1, 2], [1, 3, 2]], [[0, 1, 3], [0, 3, 2]]
_TETRAHEDRA = [[0, 1, 7, 3], [0, 1, 5, 7], [0, 2, 3, 7], [0, 2, 7, 6], [0, 4, 7, 5], [0, 4, 6, 7]]
_CELLS = {
    1: {"boxes": [[0, 1]]},
    2: {
        "alternating": _LEFT,
        "crossed": [[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]],
        "left": _LEFT,
        "right": _RIGHT,
        "boxes": [[0, 1, 3, 2]],
    },
    3: {"boxes": [[0, 2, 3, 1, 4, 5, 7, 6]], "tetrahedra": _TETRAHEDRA},
}
PATTERNS = (*_CELLS[2], "tetrahedra")
# From this many boxes on, all ranks build the mesh. A smaller one gains nothing by that.
_LARGE = 100_000


def default_pattern(dimension: int) -> str:
    return "alternating" if dimension == 2 else "boxes"


def box_mesh(
    lower: float | Sequence[float],
    upper: float | Sequence[float],
    cells: int | Sequence[int],
    pattern: str | None = None,
    *,
    periodic: Sequence[str] = (),
    radial: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshGeometry:
    """An interval, rectangle or box, with boundary ids 1, 2 (x), 3, 4 (y) and 5, 6 (z).

    >>> int(ks.box_mesh((0, 0), (2, 1), cells=(8, 4), pattern="boxes").num_cells())
    32

    :param lower: the lowest corner, with one to three coordinates.
    :param upper: the opposite one.
    :param cells: the number of grid boxes along each side.
    :param pattern: in 2D "alternating" (the default; the paper's mesh 1), "crossed" (mesh 2),
        "left", "right" or "boxes". In 3D "boxes" (the default) or "tetrahedra".
    :param periodic: any of "x", "y" and "z".
    :param radial: x is a radius in so many dimensions; see :func:`radial`.
    :param comm: the ranks that share the mesh.
    :returns: a Firedrake mesh.
    :raises InputError: for arguments that don't fit together, or a mesh that memory cannot hold.
    """
    lower, upper = (np.ravel(corner).astype(float).tolist() for corner in (lower, upper))
    dimension = len(lower)
    if dimension not in _CELLS or len(upper) != dimension:
        raise InputError("lower and upper need the same number of coordinates: one, two or three.")
    if not all(-math.inf < low < high < math.inf for low, high in zip(lower, upper)):
        raise InputError(
            f"upper {list(upper)} must be finite and exceed lower {list(lower)} in each direction."
        )
    counts = np.ravel(cells).tolist() * (1 if np.ndim(cells) else dimension)
    if len(counts) != dimension or not all(count >= 1 and count == int(count) for count in counts):
        raise InputError(f"cells must be one whole number from 1 up, or {dimension} of them; it is {cells}.")
    counts = [int(count) for count in counts]

    pattern = pattern or default_pattern(dimension)
    if pattern not in PATTERNS:
        raise unknown("pattern", pattern, PATTERNS)
    if dimension == 1:
        pattern = "boxes"
    elif pattern not in _CELLS[dimension]:
        raise InputError(
            f"in {dimension}D the pattern is one of {', '.join(_CELLS[dimension])}, not {pattern}."
        )
    axes = list("xyz"[:dimension])
    for axis in periodic:
        if axis not in axes:
            raise unknown("periodic direction", axis, axes)
        if counts[axes.index(axis)] < 3:
            raise InputError(f"the periodic direction {axis} needs at least 3 cells.")
    wraps = [axis in periodic for axis in axes]

    check_memory(math.prod(map(float, counts)) * len(_CELLS[dimension][pattern]), comm)
    grid = _Grid(lower, upper, counts, pattern, wraps)
    is_shared = comm.size > 1 and math.prod(counts) >= max(_LARGE, 2**dimension * comm.size)
    mesh = grid.built_in_parallel(comm) if is_shared else build_mesh(grid.arrays, comm)
    if periodic:
        mesh = with_own_corners(mesh, lambda corners: _unwrap(corners, lower, upper, counts, wraps))
    return mesh if radial is None else with_radius(mesh, radial)


class _Grid:
    """Vertices are numbered with the last direction fastest. Those in the middles of boxes come last."""

    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        counts: list[int],
        pattern: str,
        wraps: list[bool],
    ) -> None:
        self._counts, self._pattern, self._dimension = counts, pattern, len(counts)
        self._ticks = [np.linspace(low, high, count + 1) for low, high, count in zip(lower, upper, counts)]
        self._shape = [count + (not wrap) for count, wrap in zip(counts, wraps)]
        self._corner_count = math.prod(self._shape)
        self._vertex_count = self._corner_count + math.prod(counts) * (pattern == "crossed")

    def arrays(self) -> MeshArrays:
        """The whole mesh."""
        vertices = self._vertices(np.arange(self._vertex_count))
        cells = self._cells([range(count) for count in self._counts])
        return MeshArrays(self._dimension, vertices, cells, self._boundary_ids(vertices))

    def built_in_parallel(self, comm: MPI.Comm) -> MeshGeometry:
        """Each rank makes one block of boxes, so that none ever holds the whole mesh."""
        cells = self._cells(_block([range(count) for count in self._counts], comm.size, comm.rank))
        first, stop = (self._vertex_count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        plex = plex_from_parts(self._dimension, cells, self._vertices(np.arange(first, stop)), comm)
        label_boundary(
            plex, self._boundary_ids(plex.getCoordinatesLocal().array.reshape(-1, self._dimension))
        )
        return fd.Mesh(plex, comm=comm, distribution_parameters={"partition": False})

    def _vertices(self, numbers: np.ndarray) -> np.ndarray:
        """The coordinates for these ascending numbers."""
        corners, middles = np.split(numbers, [np.searchsorted(numbers, self._corner_count)])
        at_corners = [tick[i] for tick, i in zip(self._ticks, np.unravel_index(corners, self._shape))]
        boxes = np.unravel_index(middles - self._corner_count, self._counts)
        in_middles = [(tick[i + 1] + tick[i]) / 2 for tick, i in zip(self._ticks, boxes)]
        return np.concatenate([np.stack(at_corners, axis=1), np.stack(in_middles, axis=1)])

    def _cells(self, block: list[range]) -> np.ndarray:
        """The cells in a block of boxes."""
        boxes = np.reshape(np.meshgrid(*block, indexing="ij"), (self._dimension, -1))
        corners = [
            np.ravel_multi_index(tuple(boxes + np.array(offset[::-1])[:, None]), self._shape, mode="wrap")
            for offset in itertools.product((0, 1), repeat=self._dimension)
        ]
        if self._pattern == "crossed":
            corners.append(self._corner_count + np.ravel_multi_index(tuple(boxes), self._counts))
        table = np.array(corners, dtype=PETSc.IntType).T
        cells = table[:, _CELLS[self._dimension][self._pattern]]
        if self._pattern == "alternating":
            # The lower-left corner belongs to one triangle, as in the paper. The parity changes results.
            odd = boxes.sum(axis=0) % 2 == 1
            cells[odd] = table[odd][:, _RIGHT]
        return cells.reshape(-1, cells.shape[-1])

    def _boundary_ids(self, vertices: np.ndarray) -> BoundaryIds:
        sides = [(axis, tick[end]) for axis, tick in enumerate(self._ticks) for end in (0, -1)]
        on_sides = [set(np.flatnonzero(vertices[:, axis] == value).tolist()) for axis, value in sides]
        return lambda facet: [marker for marker, side in enumerate(on_sides, 1) if side.issuperset(facet)]


def _block(boxes: list[range], ranks: int, rank: int) -> list[range]:
    """A rank's part of the boxes, by recursive bisection of the longest side."""
    if ranks == 1:
        return boxes
    axis, half = int(np.argmax(list(map(len, boxes)))), ranks // 2
    cut, part = round(len(boxes[axis]) * half / ranks), list(boxes)
    part[axis] = boxes[axis][:cut] if rank < half else boxes[axis][cut:]
    return _block(part, half, rank) if rank < half else _block(part, ranks - half, rank - half)


def _unwrap(
    corners: np.ndarray, lower: Sequence[float], upper: Sequence[float], counts: list[int], wraps: list[bool]
) -> None:
    for axis in np.flatnonzero(wraps).tolist():
        values = corners[..., axis]
        # A cell at the seam seems at least twice as wide as the others.
        at_seam = np.ptp(values, axis=1, keepdims=True) > 1.25 * (upper[axis] - lower[axis]) / counts[axis]
        values[at_seam & (values == lower[axis])] = upper[axis]
