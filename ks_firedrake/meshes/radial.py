"""Meshes whose x is a radius: disks, balls and bodies of revolution."""

from numbers import Real
from weakref import WeakKeyDictionary

import firedrake as fd
from firedrake.mesh import MeshGeometry

from ..errors import InputError
from ..expressions import Expr
from ..model.spheres import sphere_area
from ..runtime.parallel import global_min

# Far beyond this, the volumes near the centre would underflow.
_MOST_DIMENSIONS = 20
# A mesh file may round a radius of 0 to minus this fraction of the largest.
_ON_THE_AXIS = 1e-12
_DIMENSIONS: "WeakKeyDictionary[MeshGeometry, int]" = WeakKeyDictionary()


def radial(mesh: MeshGeometry, dimensions: int) -> MeshGeometry:
    """Declare that x is a radius in so many dimensions.

    An interval then stands for a disk (2) or a ball (3). A 2D mesh with `dimensions` = 2 is turned
    around its y axis. Volumes and masses are those of the whole body.

    :param mesh: an interval or a 2D mesh.
    :param dimensions: from 1 to 20.
    :returns: the same mesh.
    :raises InputError: unless the mesh is flat, of one or two dimensions, and lies in x ≥ 0.
    """
    if not isinstance(dimensions, Real) or dimensions not in range(1, _MOST_DIMENSIONS + 1):
        raise InputError(f"radial must be a whole number from 1 to {_MOST_DIMENSIONS}; it is {dimensions!r}.")
    if mesh.geometric_dimension > 2 or mesh.topological_dimension != mesh.geometric_dimension:
        raise InputError("radial needs an interval or a flat 2D mesh.")
    if mesh.extruded or mesh.coordinates.ufl_element().degree() != 1:
        raise InputError("radial needs a mesh that is neither extruded nor curved.")
    radii = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)[:, 0]
    lowest, highest = global_min(mesh.comm, radii), -global_min(mesh.comm, -radii)
    if lowest < -_ON_THE_AXIS * highest:
        raise InputError(f"with radial, x is a radius, but this mesh reaches x = {lowest:g}.")
    _DIMENSIONS[mesh] = int(dimensions)
    return mesh


def radial_dimensions(mesh: MeshGeometry) -> int | None:
    """Those of the body that the mesh is a radius of; None for a plain mesh."""
    return _DIMENSIONS.get(mesh)


def like(original: MeshGeometry, mesh: MeshGeometry) -> MeshGeometry:
    """`mesh`, with the symmetry of the one that it was made from."""
    dimensions = radial_dimensions(original)
    return radial(mesh, dimensions) if dimensions else mesh


def body_dimension(mesh: MeshGeometry) -> int:
    """Of the body that the mesh stands for."""
    return mesh.topological_dimension + (radial_dimensions(mesh) or 1) - 1


def weight(mesh: MeshGeometry, radius: Expr | None = None) -> Expr:
    """The factor that makes an integral over the mesh one over the body; by default at x."""
    dimensions = radial_dimensions(mesh)
    if dimensions is None:
        return 1
    radius = fd.SpatialCoordinate(mesh)[0] if radius is None else radius
    return sphere_area(dimensions) * radius ** (dimensions - 1)
