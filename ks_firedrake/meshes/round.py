"""The disk, the ball and the sphere's surface. `cells` counts cells across a diameter."""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import scipy
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from ..errors import InputError
from .arrays import MeshArrays, build_mesh
from .memory import check_memory

_ICOSAHEDRON_FACES = 20


def disk_mesh(
    radius: float, cells: int, *, centre: Sequence[float] = (0, 0), comm: MPI.Comm = MPI.COMM_WORLD
) -> MeshGeometry:
    """A Delaunay mesh of concentric rings, with boundary id 1.

    :param radius: positive.
    :param cells: across a diameter; it is rounded up to an even number.
    :param centre: its coordinates.
    :param comm: the ranks that share the mesh.
    :returns: a Firedrake mesh.
    :raises InputError: for a wrong argument, or a mesh that memory cannot hold.
    """
    _check(radius, cells, centre, 2)
    rings = math.ceil(cells / 2)
    check_memory(6.0 * rings * rings, comm)

    def triangulate() -> MeshArrays:
        circles = [
            ring / rings * np.exp(2j * np.pi * np.arange(6 * ring) / (6 * ring))
            for ring in range(1, rings + 1)
        ]
        points = np.concatenate([[0], *circles]).view(float).reshape(-1, 2)
        return MeshArrays(
            2, centre + radius * points, scipy.spatial.Delaunay(points).simplices, lambda facet: [1]
        )

    return build_mesh(triangulate, comm)


def ball_mesh(
    radius: float, cells: int, *, centre: Sequence[float] = (0, 0, 0), comm: MPI.Comm = MPI.COMM_WORLD
) -> MeshGeometry:
    """Firedrake's tetrahedral ball, with boundary id 1. `cells` is rounded up to a power of two.

    :param radius: positive.
    :param cells: across a diameter.
    :param centre: its coordinates.
    :param comm: the ranks that share the mesh.
    :returns: a Firedrake mesh.
    :raises InputError: for a wrong argument, or a mesh that memory cannot hold.
    """
    _check(radius, cells, centre, 3)
    level = _refinement_level(cells)
    check_memory(8 * 8.0**level, comm)
    return _placed(fd.UnitBallMesh(level, comm=comm), radius, centre)


def sphere_mesh(
    radius: float, cells: int, *, centre: Sequence[float] = (0, 0, 0), comm: MPI.Comm = MPI.COMM_WORLD
) -> MeshGeometry:
    """Firedrake's icosahedral sphere. `cells` is rounded up to a power of two.

    :param radius: positive.
    :param cells: across a diameter.
    :param centre: its coordinates.
    :param comm: the ranks that share the mesh.
    :returns: a Firedrake mesh.
    :raises InputError: for a wrong argument, or a mesh that memory cannot hold.
    """
    _check(radius, cells, centre, 3)
    level = _refinement_level(cells)
    check_memory(_ICOSAHEDRON_FACES * 4.0**level, comm)
    return _placed(fd.UnitIcosahedralSphereMesh(level, comm=comm), radius, centre)


def _check(radius: float, cells: int, centre: Sequence[float], dimension: int) -> None:
    if not 0 < radius < math.inf:
        raise InputError(f"radius must be positive and finite; it is {radius}.")
    if isinstance(cells, Sequence) or cells < 1 or cells != int(cells):
        raise InputError(f"cells must be one whole number from 1 up; it is {cells}.")
    if len(centre) != dimension:
        raise InputError(f"centre needs {dimension} coordinates.")


def _refinement_level(cells: int) -> int:
    """Level 0 has two cells across, and each further level doubles them."""
    return max(0, (int(cells) - 1).bit_length() - 1)


def _placed(mesh: MeshGeometry, radius: float, centre: Sequence[float]) -> MeshGeometry:
    # Firedrake's own refinement reads the DMPlex's coordinates, so they must move too.
    plex_coordinates = mesh.topology_dm.getCoordinatesLocal().array.reshape(-1, 3)
    for points in (mesh.coordinates.dat.data_with_halos, plex_coordinates):
        points[:] = centre + radius * points
    return mesh
