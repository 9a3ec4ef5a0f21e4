"""Control volumes and transmissibilities as UFL forms, and the mesh hypotheses behind them."""

from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from ufl.classes import CellCoordinate

from ..expressions import Expr
from ..model.spheres import sphere_area
from ..runtime.parallel import anywhere, global_max
from ..tolerances import NEARLY_SAME
from . import radial

# No corner's barycentric weight in a cell's centre exceeds about this, so that no volume turns negative.
_FURTHEST_CENTRE = 0.9


def is_straight_simplex_mesh(mesh: MeshGeometry) -> bool:
    return mesh.ufl_cell().is_simplex and mesh.coordinates.ufl_element().embedded_superdegree == 1


def is_periodic(mesh: MeshGeometry) -> bool:
    return mesh.coordinates.function_space().finat_element.is_dg()


def periodic_axes(vertices: WithGeometry) -> list[bool]:
    """For each direction, whether the mesh wraps around: then no vertex lies at its upper end."""
    mesh = vertices.mesh()
    if not is_periodic(mesh):
        return [False] * mesh.geometric_dimension
    corners, nodes = cell_corners(mesh), node_positions(vertices)
    wraps = []
    for axis in range(mesh.geometric_dimension):
        upper, lower = (global_max(mesh.comm, side * corners[..., axis]) for side in (1, -1))
        wraps.append(global_max(mesh.comm, nodes[:, axis]) < upper - NEARLY_SAME * (upper + lower))
    return wraps


def node_positions(space: WithGeometry) -> np.ndarray:
    """One row for each node that this rank owns. A node on a periodic seam lies at the lower end."""
    mesh = space.mesh()
    positions = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element()))
    if is_periodic(mesh):
        positions.assign(np.finfo(float).max)
    positions.interpolate(fd.SpatialCoordinate(mesh), access=fd.MIN if is_periodic(mesh) else None)
    return positions.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def scalars_of(vectors: WithGeometry) -> WithGeometry:
    """The space of one component."""
    return fd.FunctionSpace(vectors.mesh(), vectors.ufl_element().sub_elements[0])


def interior_facets(mesh: MeshGeometry, degree: int | None = None) -> ufl.Measure:
    """Their measure, on an extruded mesh too."""
    degree = degree or (0 if is_straight_simplex_mesh(mesh) else 2)
    if mesh.extruded:
        return fd.dS_h(domain=mesh, degree=degree) + fd.dS_v(domain=mesh, degree=degree)
    return fd.dS(domain=mesh, degree=degree)


def offset_from_centre(mesh: MeshGeometry) -> Expr:
    """x minus the barycentre, within each cell, so that a periodic seam needs no care."""
    if is_straight_simplex_mesh(mesh):
        dimension = mesh.topological_dimension
        return fd.Jacobian(mesh) * (CellCoordinate(mesh) - fd.as_vector([1 / (dimension + 1)] * dimension))
    x = fd.SpatialCoordinate(mesh)
    return x - fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)


def barycentre_distance(mesh: MeshGeometry) -> Expr:
    """On a facet: the distance, along its normal, between the two cells' barycentres."""
    height = abs(fd.dot(offset_from_centre(mesh), fd.FacetNormal(mesh)))
    return height("+") + height("-")


def orthogonality_defect(mesh: MeshGeometry) -> float:
    """The largest angle, in radians, between a facet's normal and the line between its barycentres.

    The angle is the mean over a cell's interior facets. The paper's first hypothesis is that it is 0.
    """
    most_neighbours = mesh.topology_dm.getMaxSizes()[1]
    if mesh.topological_dimension == 1 and anywhere(mesh.comm, most_neighbours > 2):
        return np.pi / 2  # a junction in a network has no two sides
    offset, normal = offset_from_centre(mesh), fd.FacetNormal(mesh)
    height = fd.dot(offset, normal)
    along = offset - height * normal
    slip = along("+") - along("-")
    angle = fd.atan2(fd.sqrt(fd.dot(slip, slip)), abs(height("+")) + abs(height("-")))
    both = 2 * fd.avg(fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2)))
    weighted, area = fd.assemble((angle * both[0] + both[1]) * interior_facets(mesh)).dat.data_ro.T
    return max(0.0, global_max(mesh.comm, weighted[area > 0] / area[area > 0]))


def largest_angle(mesh: MeshGeometry) -> float:
    """The largest angle between two facets of a simplex, in degrees: the paper's second hypothesis."""
    corners = cell_corners(mesh)
    gradients = np.linalg.pinv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    normals = np.concatenate([gradients, -gradients.sum(axis=1, keepdims=True)], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    first, second = np.triu_indices(normals.shape[1], 1)
    cosines = -(normals[:, first] * normals[:, second]).sum(axis=2)
    return float(np.degrees(np.arccos(np.clip(-global_max(mesh.comm, -cosines), -1, 1))))


def cell_corners(mesh: MeshGeometry) -> np.ndarray:
    """Coordinates by owned cell, corner and direction."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[mesh.coordinates.function_space().cell_node_map().values]


def stiffness_form(
    space: WithGeometry, axes: tuple[int, int] | None = None, coefficient: fd.Function | int = 1
) -> ufl.Form:
    """The Laplacian of degree 1. On rectangles and bricks it links along edges alone, so v ≥ 0.

    :param axes: instead of ∇u·∇w, take the `coefficient` times the derivatives along these two.
    """
    mesh, u, w = space.mesh(), fd.TrialFunction(space), fd.TestFunction(space)
    integrand = (
        fd.inner(fd.grad(u), fd.grad(w)) if axes is None else coefficient * u.dx(axes[0]) * w.dx(axes[1])
    )
    if is_straight_simplex_mesh(mesh):
        return radial.weight(mesh) * integrand * fd.dx(degree=0)
    if radial.radial_dimensions(mesh):
        # At a corner this is the mean radius of its basis function, which is not 0 on the axis.
        radius = fd.SpatialCoordinate(mesh)[0] - 2 / 3 * offset_from_centre(mesh)[0]
        integrand *= radial.weight(mesh, radius)
    if not _corner_rule_is_consistent(mesh):
        return integrand * fd.dx(degree=3)
    return integrand * fd.dx(scheme="KMV", degree=1)  # the trapezoidal rule


def is_extruded_or_curved(mesh: MeshGeometry) -> bool:
    return bool(mesh.extruded) or mesh.coordinates.ufl_element().degree() != 1


def _corner_rule_is_consistent(mesh: MeshGeometry) -> bool:
    """It is exact for linear fields on any quadrilateral, but among hexahedra only on parallelepipeds."""
    if is_extruded_or_curved(mesh):
        return False
    if mesh.topological_dimension == 2:
        return True
    corners = cell_corners(mesh).reshape(-1, 2, 2, 2, 3)
    size = np.ptp(corners, axis=(1, 2, 3), keepdims=True).max(axis=-1, keepdims=True)
    twists = (np.diff(np.diff(corners, axis=a), axis=b) for a, b in ((1, 2), (1, 3), (2, 3)))
    return not anywhere(mesh.comm, any((np.abs(twist) > NEARLY_SAME * size).any() for twist in twists))


def voronoi_form(space: WithGeometry) -> ufl.Form:
    """The vertex volumes Σ_L T_KL |x_K − x_L|² / (2 dim), which are Voronoi's on a Delaunay triangulation.

    With c the circumcentre, a cell gives vertex K the share (1 − φ_K(c))/dim of itself. In a very
    obtuse cell that would be negative, so there c is drawn towards the barycentre.
    """
    mesh, test = space.mesh(), fd.TestFunction(space)
    if not is_straight_simplex_mesh(mesh):
        return radial.weight(mesh) * test * fd.dx(degree=3)
    dimension = mesh.topological_dimension
    power = radial.radial_dimensions(mesh)
    if dimension == 1 and power:
        return _shells_form(test, power)
    edges, inverse = fd.Jacobian(mesh), fd.JacobianInverse(mesh)
    half_squares = fd.as_vector([fd.dot(edges[:, i], edges[:, i]) / 2 for i in range(dimension)])
    # In reference coordinates, from the one quadrature point, which is the barycentre.
    shift = inverse * (inverse.T * half_squares) - CellCoordinate(mesh)
    parts = [shift[i] for i in range(dimension)]
    furthest = reduce(fd.max_value, parts, -sum(parts))
    allowed = _FURTHEST_CENTRE - 1 / (dimension + 1)
    limited = allowed / fd.max_value(furthest, allowed) * shift
    return radial.weight(mesh) * (test - fd.dot(fd.grad(test), edges * limited) / dimension) * fd.dx(degree=1)


def _shells_form(test: Expr, dimensions: int) -> ufl.Form:
    """Each vertex gets the exact volume of the shell that reaches to the middles of its cells."""
    mesh = test.function_space().mesh()
    middle, length = fd.SpatialCoordinate(mesh)[0], fd.CellVolume(mesh)

    def half_shell(side: int) -> Expr:
        """(b^N − a^N)/N, as a sum in which nothing cancels."""
        end = middle + side * length / 2
        powers = sum(end**k * middle ** (dimensions - 1 - k) for k in range(dimensions))
        return sphere_area(dimensions) * powers * length / (2 * dimensions)

    inner, outer = half_shell(-1), half_shell(1)
    return (test * (inner + outer) / length + test.dx(0) * (outer - inner) / 2) * fd.dx(degree=1)
