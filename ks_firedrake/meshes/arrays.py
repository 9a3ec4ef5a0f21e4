"""Firedrake meshes from plain arrays, and back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry, plex_from_cell_list
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.parallel import gather, on_each_rank

BoundaryIds = Callable[[tuple[int, ...]], Iterable[int]]
#: For each cell at a seam, by its vertices' places: the true corner for each of them.
Seam = dict[frozenset[tuple[float, ...]], dict[tuple[float, ...], list[float]]]


@dataclass
class MeshArrays:
    """Cells list their vertices in PETSc's order. `boundary_ids` takes a facet's sorted vertices."""

    dimension: int
    vertices: np.ndarray
    cells: np.ndarray
    boundary_ids: BoundaryIds
    #: For a periodic mesh, each cell's own corners: at a seam they are not where its vertices are.
    corners: np.ndarray | None = None


def ids_from(facets: Mapping[int, np.ndarray]) -> BoundaryIds:
    """Boundary ids from the facets, as rows of vertices, that carry each id."""
    table: dict[tuple[int, ...], list[int]] = {}
    for marker, rows in facets.items():
        for row in np.sort(rows, axis=1).tolist():
            table.setdefault(tuple(row), []).append(marker)
    return lambda facet: table.get(facet, ())


def build_mesh(make: Callable[[], MeshArrays], comm: MPI.Comm) -> MeshGeometry:
    """Call `make` on rank 0, and distribute its mesh."""
    arrays = on_each_rank(comm, lambda: make() if comm.rank == 0 else None)
    dimension, space = comm.bcast(arrays and (arrays.dimension, arrays.vertices.shape[1]))
    plex = plex_from_cell_list(dimension, arrays and arrays.cells, arrays and arrays.vertices, comm)
    label_boundary(plex, arrays.boundary_ids if arrays else ids_from({}))
    seam = comm.bcast(arrays and _seam_cells(arrays))
    del arrays
    mesh = fd.Mesh(plex, dim=space, comm=comm)
    return with_own_corners(mesh, lambda corners: _mend_seam(corners, seam)) if seam else mesh


def label_boundary(plex: PETSc.DMPlex, boundary_ids: BoundaryIds) -> None:
    """Give the boundary facets their ids. The vertices count by this rank's own numbers."""
    plex.createLabel("Face Sets")
    plex.markBoundaryFaces("boundary")
    if plex.getStratumSize("boundary", 1):
        for facet in plex.getStratumIS("boundary", 1).indices:
            for marker in boundary_ids(tuple(sorted(_vertices_of(plex, facet)))):
                plex.setLabelValue("Face Sets", facet, marker)
    plex.removeLabel("boundary")


def _key(corners: np.ndarray) -> frozenset[tuple[float, ...]]:
    return frozenset(map(tuple, corners.tolist()))


def _seam_cells(arrays: MeshArrays) -> Seam:
    if arrays.corners is None:
        return {}
    joined = arrays.vertices[arrays.cells]
    at_seam = (joined != arrays.corners).any(axis=(1, 2))
    return {
        _key(seen): dict(zip(map(tuple, seen.tolist()), true.tolist()))
        for seen, true in zip(joined[at_seam], arrays.corners[at_seam])
    }


def _mend_seam(corners: np.ndarray, seam: Seam) -> None:
    for cell in corners:
        true = seam.get(_key(cell))
        if true:
            cell[:] = [true[corner] for corner in map(tuple, cell.tolist())]


def with_own_corners(mesh: MeshGeometry, mend: Callable[[np.ndarray], None]) -> MeshGeometry:
    """Give each cell its own coordinates, which `mend` changes so that those at a seam keep their shape."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space, dimension = fd.VectorFunctionSpace(mesh, family, 1, variant="equispaced"), mesh.geometric_dimension
    nodes = mesh.coordinates.function_space().cell_node_map().values_with_halo
    corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)[nodes]
    mend(corners)
    coordinates = fd.Function(space)
    coordinates.dat.data_with_halos.reshape(-1, dimension)[space.cell_node_map().values_with_halo] = corners
    return fd.Mesh(coordinates)


def _vertices_of(plex: PETSc.DMPlex, point: int) -> list[int]:
    start, stop = plex.getDepthStratum(0)
    return [p - start for p in plex.getTransitiveClosure(point)[0].tolist() if start <= p < stop]


def gather_simplices(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The vertices, cells and marked boundary facets of a mesh of simplices; complete on rank 0 alone."""
    comm, space = mesh.comm, mesh.coordinates.function_space()
    numbers = space.dof_dset.lgmap.block_indices
    facets = mesh.exterior_facets
    corners = space.exterior_facet_node_map().values_with_halo
    # Facet i lies opposite vertex i, but on an interval it is that vertex.
    on_facet = np.arange(corners.shape[1]) != facets.local_facet_dat.data_ro_with_halos.reshape(-1, 1)
    on_facet ^= mesh.topological_dimension == 1
    facet_vertices = numbers[corners[on_facet].reshape(-1, mesh.topological_dimension)]

    marked = {}
    for marker in sorted(int(marker) for marker in facets.unique_markers):
        chosen = facets.subset(marker).indices
        marked[marker] = gather(comm, facet_vertices[chosen[chosen < facets.set.size]])
    vertices = gather(comm, mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension))
    return vertices, gather(comm, numbers[space.cell_node_map().values]), marked
