"""Firedrake meshes from plain arrays, and back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import psutil
from firedrake.mesh import MeshGeometry, plex_from_cell_list
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError
from ..parallel import gather, on_each_rank

BoundaryIds = Callable[[tuple[int, ...]], Iterable[int]]
_BYTES_PER_CELL = 1500


@dataclass
class MeshArrays:
    """Cells list their vertices in PETSc's order. `boundary_ids` takes a facet's sorted vertices."""

    dimension: int
    vertices: np.ndarray
    cells: np.ndarray
    boundary_ids: BoundaryIds


def ids_from(facets: Mapping[int, np.ndarray]) -> BoundaryIds:
    """Boundary ids from the facets, as rows of vertices, that carry each id."""
    table: dict[tuple[int, ...], list[int]] = {}
    for marker, rows in facets.items():
        for row in np.sort(rows, axis=1).tolist():
            table.setdefault(tuple(row), []).append(marker)
    return lambda facet: table.get(facet, ())


def check_memory(cells: float, comm: MPI.Comm) -> None:
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    needed = cells * _BYTES_PER_CELL / 1e9
    present = comm.allreduce(psutil.virtual_memory().total, MPI.MIN) * machines / 1e9
    if needed > present:
        raise InputError(
            f"a mesh of {cells:.3g} cells needs about {needed:.3g} GB of memory, and there are "
            f"{present:.3g} GB. Use fewer cells or more machines."
        )


def build_mesh(make: Callable[[], MeshArrays], comm: MPI.Comm) -> MeshGeometry:
    """Call `make` on rank 0, and distribute its mesh."""
    arrays = on_each_rank(comm, lambda: make() if comm.rank == 0 else None)
    dimension, space = comm.bcast(arrays and (arrays.dimension, arrays.vertices.shape[1]))
    plex = plex_from_cell_list(dimension, arrays and arrays.cells, arrays and arrays.vertices, comm)
    plex.createLabel("Face Sets")
    plex.markBoundaryFaces("boundary")
    if arrays and plex.getStratumSize("boundary", 1):
        for facet in plex.getStratumIS("boundary", 1).indices:
            for marker in arrays.boundary_ids(tuple(sorted(_vertices_of(plex, facet)))):
                plex.setLabelValue("Face Sets", facet, marker)
    plex.removeLabel("boundary")
    del arrays
    return fd.Mesh(plex, dim=space, comm=comm)


def _vertices_of(plex: PETSc.DMPlex, point: int) -> list[int]:
    start, stop = plex.getDepthStratum(0)
    return [int(p) - start for p in plex.getTransitiveClosure(point)[0] if start <= p < stop]


def gather_simplices(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The vertices, cells and marked boundary facets of triangles or tetrahedra; complete on rank 0 alone."""
    comm, space = mesh.comm, mesh.coordinates.function_space()
    numbers = space.dof_dset.lgmap.block_indices
    facets = mesh.exterior_facets
    corners = space.exterior_facet_node_map().values_with_halo
    # Facet i lies opposite vertex i.
    on_facet = np.arange(corners.shape[1]) != facets.local_facet_dat.data_ro_with_halos.reshape(-1, 1)
    facet_vertices = numbers[corners[on_facet].reshape(-1, mesh.topological_dimension)]

    marked = {}
    for marker in sorted(int(marker) for marker in facets.unique_markers):
        chosen = facets.subset(marker).indices
        marked[marker] = gather(comm, facet_vertices[chosen[chosen < facets.set.size]])
    vertices = gather(comm, mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension))
    return vertices, gather(comm, numbers[space.cell_node_map().values]), marked
