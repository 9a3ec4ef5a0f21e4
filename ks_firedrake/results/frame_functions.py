"""Turns a stored frame back into a Firedrake mesh and Functions."""

import firedrake as fd
import numpy as np
import scipy
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from ..data.other_fields import as_field
from ..meshes import radial
from ..meshes.arrays import MeshArrays, build_mesh
from ..meshes.geometry import node_positions, voronoi_form
from ..meshes.high_degree import HighDegreeGraph, space_of_degree
from ..storage.series import KINDS, Frame

# The places of VTK's corners in PETSc's order, where the two orders differ.
_CORNERS = {"tetra": [1, 0, 2, 3], "hexahedron": [0, 3, 2, 1, 4, 5, 6, 7]}


def mesh_of(frame: Frame, radial_dimensions: int | None, comm: MPI.Comm) -> MeshGeometry:
    corners = frame.mesh_corners[:, _CORNERS.get(frame.kind, slice(None)), : frame.dimension]
    vertices, cells = np.unique(corners.reshape(-1, frame.dimension), axis=0, return_inverse=True)
    arrays = MeshArrays(KINDS[frame.kind][0], vertices, cells.reshape(corners.shape[:2]), lambda _: [1])
    mesh = build_mesh(lambda: arrays, comm)
    if radial_dimensions:
        radial.radial(mesh, radial_dimensions)
    return mesh


def function_of(frame: Frame, name: str, mesh: MeshGeometry) -> fd.Function:
    points, values = frame.nodes(name)
    scalars = (
        fd.FunctionSpace(mesh, "DG", 0) if name in frame.on_cells else space_of_degree(mesh, frame.degree)
    )
    space = fd.VectorFunctionSpace(mesh, scalars.ufl_element()) if values.ndim > 1 else scalars
    function = fd.Function(space, name=name)
    function.dat.data_wo[:] = values[scipy.spatial.KDTree(points).query(node_positions(scalars))[1]]
    if frame.degree > 1:
        return as_field(function, HighDegreeGraph(mesh, frame.degree).volumes)
    lumped = radial.weight(mesh) * fd.TestFunction(scalars) * fd.dx
    return as_field(function, fd.assemble(lumped if frame.on_cells else voronoi_form(scalars)).dat.data_ro)
