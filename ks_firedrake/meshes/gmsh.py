"""Makes a mesh from a Gmsh file."""

import os
import warnings
from pathlib import Path

import numpy as np
import scipy
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from ..errors import InputError, about
from .arrays import MeshArrays, build_mesh, ids_from
from .boundary import distrust_markers
from .gmsh_findings import Findings
from .gmsh_format import Elements, GmshFile, parse_gmsh
from .memory import check_memory

# The places of Gmsh's corners in PETSc's order.
_CORNERS = {
    "vertex": [0],
    "line": [0, 1],
    "triangle": [0, 1, 2],
    "quad": [0, 1, 2, 3],
    "tetra": [1, 0, 2, 3],
    "hexahedron": [0, 3, 2, 1, 4, 5, 6, 7],
}
# Shares of a length: one that is round-off, in the whole mesh and in a cell; and how exactly twins must lie.
_FLAT_MESH, _FLAT_CELL, _TWIN_SLACK = 1e-12, 1e-13, 1e-6
_NEARLY_HALF = 0.499


def read_gmsh(path: str | os.PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshGeometry:
    """The mesh made of a Gmsh file's elements of the highest dimension.

    Physical groups on the boundary become boundary ids; without any, the whole boundary has id 1.
    Curves off the boundary are left out, and higher-order elements keep their corners alone.
    Periodic sides are joined. A file that may not be what was meant, as with pieces that only touch, gives a
    warning.

    :param path: a file of format 2.2 or 4.1.
    :param comm: the ranks that share the mesh.
    :returns: a Firedrake mesh.
    :raises InputError: if the file is damaged, or holds no domain of one kind of cell.
    """
    mesh, findings = read_and_describe(path, comm)
    for doubt in findings.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return mesh


def read_and_describe(path: str | os.PathLike, comm: MPI.Comm) -> tuple[MeshGeometry, Findings]:
    findings = []

    def read() -> MeshArrays:
        try:
            content = Path(path).read_bytes()
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}.") from None
        file = parse_gmsh(content)
        arrays = _arrays(file)
        findings.append(Findings(file, arrays))
        return arrays

    with about(str(path)):
        mesh = build_mesh(read, comm)
    (found,) = comm.bcast(findings)
    found.name_the_boundary(sorted(map(int, mesh.exterior_facets.unique_markers)))
    if found.lost_groups:
        distrust_markers(mesh, f"{path} {found.lost_groups}")
    return mesh, found


def _corner_tags(block: Elements) -> np.ndarray:
    if block.shape not in _CORNERS:
        raise InputError(
            f"has {block.shape} elements. Use triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    return block.nodes[:, _CORNERS[block.shape]]


def _places(tags: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each tag stands `among` some others, or −1."""
    order = np.argsort(among)
    places = order[np.minimum(np.searchsorted(among, tags, sorter=order), len(among) - 1)]
    return np.where(among[places] == tags, places, -1)


def _arrays(file: GmshFile) -> MeshArrays:
    dimension = max((block.dimension for block in file.blocks), default=0)
    blocks = [block for block in file.blocks if block.dimension == dimension]
    if dimension == 0:
        raise InputError("has no cells. Give the domain a physical group.")
    shapes = {block.shape for block in blocks}
    if len(shapes) > 1:
        raise InputError(f"mixes {' and '.join(sorted(shapes))} cells. Mesh it with one kind.")
    tags = np.concatenate([_corner_tags(block) for block in blocks])
    # Format 2.2 repeats a cell for each physical group that it is in.
    tags = tags[np.sort(np.unique(np.sort(tags, axis=1), axis=0, return_index=True)[1])]
    check_memory(len(tags), MPI.COMM_SELF)

    used = file.tags[np.isin(file.tags, tags)]
    if len(used) != len(np.unique(tags)):
        raise InputError("is damaged: its elements refer to nodes that it lacks.")
    cells, vertices = _places(tags, used), file.points[_places(used, file.tags)]
    if not np.isfinite(vertices).all():
        raise InputError("has coordinates that are not finite.")
    extent = np.ptp(vertices, axis=0)
    space = max(dimension, 1 + int(np.flatnonzero(extent > _FLAT_MESH * extent.max()).max(initial=0)))
    _check_is_domain(dimension, vertices, cells, file)
    vertices = vertices[:, :space]

    twins = _places(np.concatenate([np.empty((0, 2), dtype=int), *file.twins]), used)
    numbers, joined = _joined(vertices, cells, twins[(twins >= 0).all(axis=1)])
    facets: dict[int, list[np.ndarray]] = {}
    for block in file.blocks:
        for marker in block.groups if block.dimension == dimension - 1 else ():
            rows = _places(_corner_tags(block), used)
            facets.setdefault(marker, []).append(numbers[rows[(rows >= 0).all(axis=1)]])
    ids = ids_from({marker: np.concatenate(rows) for marker, rows in facets.items()})
    true_corners = vertices[cells] if len(joined) < len(vertices) else None
    return MeshArrays(dimension, joined, numbers[cells], ids if facets else lambda facet: [1], true_corners)


def _joined(vertices: np.ndarray, cells: np.ndarray, twins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each vertex's number once periodic twins are one, and the places of those."""
    if not len(twins):
        return np.arange(len(vertices)), vertices
    shifts = np.abs(vertices[twins[:, 0]] - vertices[twins[:, 1]]) / np.ptp(vertices, axis=0)
    if not np.all((shifts < _TWIN_SLACK) | (shifts > 1 - _TWIN_SLACK)):
        raise InputError(
            "is periodic by a rotation or a slanted shift. Only shifts along x, y or z across the whole "
            "domain are supported."
        )
    pairs = scipy.sparse.coo_array((np.ones(len(twins)), twins.T), shape=(len(vertices),) * 2)
    count, numbers = scipy.sparse.csgraph.connected_components(pairs, directed=False)
    joined = np.full((count, vertices.shape[1]), np.inf)
    np.minimum.at(joined, numbers, vertices)
    spans = np.ptp(vertices[cells], axis=1) / np.ptp(vertices, axis=0)
    if np.any(spans[:, shifts.max(axis=0) > 0.5] >= _NEARLY_HALF):
        raise InputError("has cells that span half of a periodic direction. Mesh it more finely.")
    return numbers, joined


def _check_is_domain(dimension: int, vertices: np.ndarray, cells: np.ndarray, file: GmshFile) -> None:
    """Gmsh saves only physical groups if there are any, so a forgotten one leaves just the boundary."""
    edges = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    sizes = np.linalg.svd(edges, compute_uv=False)
    flat = sizes[:, dimension - 1] <= _FLAT_CELL * sizes[:, 0]
    if flat.any():
        raise InputError(f"has a cell of zero size at {vertices[cells[flat][0, 0]].tolist()}.")
    has_more = bool(file.entities.get(dimension + 1))
    # Format 2.2 does not tell. There, closed loops are taken for an outline, and branches for a network.
    is_outline = not file.entities and np.all(np.bincount(cells.ravel()) == 2)
    if dimension == 1 and (has_more or is_outline):
        raise InputError(
            "has curves but no surface elements. Add a Physical Surface. To solve on "
            "the curves, delete any surface, and save in format 4.1."
        )
    if dimension == 2 and has_more and any(file.entities[2].values()):
        raise InputError(
            "has the surface of a volume but no cells in it. Add a Physical Volume to solve inside, "
            "or delete the volume to solve on its surface."
        )
