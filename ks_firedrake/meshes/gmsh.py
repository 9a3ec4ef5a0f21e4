"""Reads Gmsh files: formats 2.2 and 4.1, text and binary."""

import contextlib
import io
import os
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np
from firedrake.mesh import MeshGeometry
from meshio.gmsh._gmsh41 import _read_entities
from mpi4py import MPI

from ..errors import InputError, about
from .arrays import MeshArrays, build_mesh, check_memory, ids_from

# Gmsh lists an element's corners first. These are their places in PETSc's order.
_CORNERS = {
    "vertex": [0],
    "line": [0, 1],
    "triangle": [0, 1, 2],
    "quad": [0, 1, 2, 3],
    "tetra": [1, 0, 2, 3],
    "hexahedron": [0, 3, 2, 1, 4, 5, 6, 7],
}


def read_gmsh(path: str | os.PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshGeometry:
    """The mesh made of a Gmsh file's elements of the highest dimension.

    Physical groups on the boundary become boundary ids; without any, the whole boundary has id 1.
    Curves off the boundary are left out, and higher-order elements keep their corners alone.
    """
    with about(str(path)):
        return build_mesh(lambda: _arrays(*_read(Path(path))), comm)


def _read(path: Path) -> tuple[meshio.Mesh, dict[int, dict[int, list[int]]] | None]:
    """The file's content and, for format 4.1, the physical groups by dimension and entity."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    header = re.search(rb"\$MeshFormat\s+(\S+) ([01]) (\d+)", content[:10_000])
    if not header:
        raise InputError(
            "is not a Gmsh mesh: it lacks $MeshFormat. Mesh a .geo file with `gmsh -2` or `-3` first."
        )
    if header[1] not in (b"2.2", b"4.1"):
        raise InputError(f"has format {header[1].decode(errors='replace')}. Save it with `-format msh41`.")
    if b"$PartitionedEntities" in content:
        raise InputError("is partitioned. Save it in one piece; it is distributed when it is read.")

    groups = None
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            copy = Path(folder, "mesh.msh")
            # meshio keeps one group per entity, and fails if some have none. So read them apart.
            if entities := re.search(rb"(?s)\$Entities\r?\n(.*?\$EndEntities\r?\n)", content):
                copy.write_bytes(entities[1])
                with copy.open("rb") as stream:
                    groups = dict(enumerate(_read_entities(stream, header[2] == b"0", int(header[3]))[0]))
                content = content[: entities.start()] + content[entities.end() :]
            unused = rb"(?s)\$(PhysicalNames|Periodic)\r?\n.*?\$End\1\r?\n"
            copy.write_bytes(re.sub(unused, b"", content[header.start() :]))
            if b"$EndElements" not in content:
                raise ValueError("it has no complete $Elements section")
            return meshio.gmsh.read(copy), groups
    except Exception as error:  # meshio fails in many ways on a damaged file
        raise InputError(f"is damaged or cut short: {error or type(error).__name__}.") from None


def _corners(block: meshio.CellBlock) -> np.ndarray:
    kind = block.type.rstrip("0123456789")
    if kind not in _CORNERS:
        raise InputError(f"has {kind} elements. Use triangles, quadrilaterals, tetrahedra or hexahedra.")
    return block.data[:, _CORNERS[kind]]


def _arrays(mesh: meshio.Mesh, groups: dict[int, dict[int, list[int]]] | None) -> MeshArrays:
    dimension = max((block.dim for block in mesh.cells), default=0)
    blocks = [block for block in mesh.cells if block.dim == dimension]
    if dimension == 0:
        raise InputError("has no cells. Give the domain a physical group, or save all elements.")
    if len(kinds := {block.type.rstrip("0123456789") for block in blocks}) > 1:
        raise InputError(f"mixes {' and '.join(sorted(kinds))} cells. Mesh it with one kind.")
    cells = np.concatenate([_corners(block) for block in blocks])
    # Format 2.2 repeats a cell for each physical group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    check_memory(len(cells), MPI.COMM_SELF)

    used = np.unique(cells)
    numbers = np.full(len(mesh.points), -1)
    numbers[used] = np.arange(len(used))
    vertices = mesh.points[used]
    if not np.isfinite(vertices).all():
        raise InputError("has coordinates that are not finite.")
    extent = np.ptp(vertices, axis=0)
    space = max(dimension, 1 + int(np.flatnonzero(extent > 1e-12 * extent.max()).max(initial=0)))
    _check_is_domain(dimension, space, vertices, numbers[cells], groups)

    facets: dict[int, list[np.ndarray]] = {}
    for index, block in enumerate(mesh.cells):
        if block.dim == dimension - 1:
            tags = mesh.cell_data.get("gmsh:physical" if groups is None else "gmsh:geometrical")
            for tag in np.unique(tags[index]) if tags else ():
                for marker in [tag] if groups is None else groups[block.dim].get(tag, ()):
                    facets.setdefault(abs(int(marker)), []).append(
                        numbers[_corners(block)[tags[index] == tag]]
                    )
    facets.pop(0, None)
    ids = ids_from({marker: np.concatenate(rows) for marker, rows in facets.items()})
    return MeshArrays(dimension, vertices[:, :space], numbers[cells], ids if facets else lambda facet: [1])


def _check_is_domain(
    dimension: int, space: int, vertices: np.ndarray, cells: np.ndarray, groups: dict | None
) -> None:
    """Gmsh saves only physical groups if there are any, so a forgotten one leaves just the boundary."""
    edges = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    sizes = np.linalg.svd(edges, compute_uv=False)
    if (flat := sizes[:, dimension - 1] <= 1e-13 * sizes[:, 0]).any():
        raise InputError(f"has a cell of zero size at {vertices[cells[flat][0, 0]].tolist()}.")
    in_geometry = groups is not None and bool(groups.get(dimension + 1))
    if dimension == 1 and (space > 1 or in_geometry):
        raise InputError("has curves but no surface elements. Add a Physical Surface, or save all elements.")
    if dimension == 2 and in_geometry and groups and any(groups[2].values()):
        raise InputError(
            "has the surface of a volume but no cells in it. Add a Physical Volume to solve inside, "
            "or delete the volume to solve on its surface."
        )
