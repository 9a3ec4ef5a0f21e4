"""Intervals, rectangles and boxes."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from ..errors import InputError, unknown
from .arrays import MeshArrays, build_mesh, with_own_corners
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
    mesh = build_mesh(lambda: _grid(lower, upper, counts, pattern, wraps), comm)
    if periodic:
        mesh = with_own_corners(mesh, lambda corners: _unwrap(corners, lower, upper, counts, wraps))
    return mesh if radial is None else with_radius(mesh, radial)


def _grid(
    lower: Sequence[float], upper: Sequence[float], counts: list[int], pattern: str, wraps: list[bool]
) -> MeshArrays:
    dimension = len(counts)
    shape = [count + (not wrap) for count, wrap in zip(counts, wraps)]
    ticks = [np.linspace(low, high, count + 1) for low, high, count in zip(lower, upper, counts)]
    vertices = _product([tick[:size] for tick, size in zip(ticks, shape)])
    boxes = np.indices(counts, dtype=np.int32).reshape(dimension, -1)
    corners = [
        np.ravel_multi_index(tuple(boxes + np.array(offset[::-1])[:, None]), shape, mode="wrap")
        for offset in itertools.product((0, 1), repeat=dimension)
    ]
    if pattern == "crossed":
        corners.append(len(vertices) + np.arange(boxes.shape[1]))
        vertices = np.concatenate([vertices, _product([(tick[1:] + tick[:-1]) / 2 for tick in ticks])])
    table = np.array(corners, dtype=np.int32).T
    cells = table[:, _CELLS[dimension][pattern]]
    if pattern == "alternating":
        # The lower-left corner belongs to one triangle, as in the paper. The parity changes results.
        odd = boxes.sum(axis=0) % 2 == 1
        cells[odd] = table[odd][:, _RIGHT]

    sides = [(axis, end[axis]) for axis in range(dimension) for end in (lower, upper)]
    on_sides = [set(np.flatnonzero(vertices[:, axis] == value).tolist()) for axis, value in sides]

    def boundary_ids(facet: tuple[int, ...]) -> list[int]:
        return [marker for marker, on_side in enumerate(on_sides, start=1) if on_side.issuperset(facet)]

    return MeshArrays(dimension, vertices, cells.reshape(-1, cells.shape[-1]), boundary_ids)


def _product(ticks: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(ticks))


def _unwrap(
    corners: np.ndarray, lower: Sequence[float], upper: Sequence[float], counts: list[int], wraps: list[bool]
) -> None:
    for axis in np.flatnonzero(wraps).tolist():
        values = corners[..., axis]
        # A cell at the seam seems at least twice as wide as the others.
        at_seam = np.ptp(values, axis=1, keepdims=True) > 1.25 * (upper[axis] - lower[axis]) / counts[axis]
        values[at_seam & (values == lower[axis])] = upper[axis]
