"""The distance of a finite element function from a formula, in the L², L∞ and H¹ norms."""

import itertools
import math
from typing import NamedTuple

import firedrake as fd
import numpy as np
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.functionspaceimpl import WithGeometry

from ..data.formulas import Formula
from ..errors import InputError
from ..expressions import COORDINATES, Expr, derivative, names_in, substitute
from ..meshes import radial
from ..meshes.geometry import node_positions
from ..model.terms import PLACE_AND_TIME, Term, TermReader
from ..runtime.parallel import global_max, global_sum
from ..tolerances import SAME

_LOWEST_QUADRATURE = 4
# By dimension: the lattice for L∞ divides a cell's edge into this many parts, times (degree + 1).
_DIVISIONS = {1: 24, 2: 6, 3: 2}
# Evaluating a formula keeps an array for each of its operations, so the points are taken in batches.
_POINTS_AT_ONCE = 50_000


class ErrorNorms(NamedTuple):
    """What :func:`error_norms` returns."""

    #: The L² norm of the error.
    l2: float
    #: The largest error on a lattice of points in each cell, which includes the cell's boundary.
    linf: float
    #: The L² norm of the error's gradient within the cells: the H¹ seminorm, which is the broken one for a
    #: discontinuous space. NaN for piecewise constants.
    h1: float


def error_norms(function: fd.Function, exact: Term, t: float = 0.0) -> ErrorNorms:
    """Measure a finite element function against a formula, over the whole of each cell.

    The quadrature is exact for the square of a polynomial of one degree more than the function's. On a radial
    mesh the integrals are over the body.

    >>> simulation = ks.load_case("logarithmic-sensitivity").simulation()
    >>> round(ks.error_norms(simulation.fields["v"], 0).linf, 6)
    1.0

    :param function: a scalar Function, such as `simulation.fields["u"]`.
    :param exact: a number, or a function of any of `x, y, z, t` that returns UFL.
    :param t: the time.
    """
    space, formula = function.function_space(), read_formula(exact)
    mesh, lattice = space.mesh(), _lattice(space)
    sampled = fd.Function(lattice).interpolate(function).dat.data_ro
    linf = global_max(mesh.comm, np.abs(sampled - values_at(formula, node_positions(lattice), t)))
    points, weights, values = at_quadrature_points(function)
    l2 = math.sqrt(global_sum(mesh.comm, weights * (values - values_at(formula, points, t)) ** 2))
    if space.ufl_element().embedded_superdegree == 0:
        return ErrorNorms(l2, linf, math.nan)
    vectors = fd.VectorFunctionSpace(mesh, _quadrature(space)[0].ufl_element())
    gradients = [values_at(derivative(formula, axis), points, t) for axis in COORDINATES[: points.shape[1]]]
    gradient = fd.Function(vectors)
    gradient.dat.data_wo[:] = np.transpose(gradients).reshape(gradient.dat.data_ro.shape)
    if mesh.topological_dimension < mesh.geometric_dimension:  # on a surface, only the tangential part counts
        gradient = fd.Jacobian(mesh) * fd.JacobianInverse(mesh) * gradient
    errors = fd.Function(vectors).interpolate(fd.grad(function) - gradient).dat.data_ro.reshape(points.shape)
    return ErrorNorms(l2, linf, math.sqrt(global_sum(mesh.comm, weights * (errors**2).sum(axis=1))))


def read_formula(term: Term) -> Expr:
    """A user's term in the place and the time, as scalar UFL."""
    expr = TermReader([], []).number(term)
    if not names_in(expr).issubset(PLACE_AND_TIME):
        raise InputError("must be a formula in x, y, z and t, without a Function or an integral.")
    return expr


def values_at(expr: Expr, points: np.ndarray, t: float) -> np.ndarray:
    """The values of a formula in the place and the time, for one point in each row."""
    formula = Formula(substitute(expr, {"t": float(t)}))
    batches = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
    return np.concatenate([formula(*batch.T) for batch in batches])


def at_quadrature_points(function: fd.Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return this rank's points and weights of a rule for the square of an error, and the values there."""
    space, degree = _quadrature(function.function_space())
    weights = fd.assemble(radial.weight(space.mesh()) * fd.TestFunction(space) * fd.dx(degree=degree))
    return node_positions(space), weights.dat.data_ro, fd.Function(space).interpolate(function).dat.data_ro


def _quadrature(space: WithGeometry) -> tuple[WithGeometry, int]:
    """A space whose nodes are the points of that rule, and the rule's degree."""
    mesh, cell = space.mesh(), space.mesh().ufl_cell()
    degree = max(2 * space.ufl_element().embedded_superdegree + 2, _LOWEST_QUADRATURE)
    if cell.cellname == "hexahedron":  # Firedrake has no Quadrature element here, but DQ has the Gauss points
        return fd.FunctionSpace(mesh, "DQ", degree // 2, variant="spectral"), degree
    return fd.FunctionSpace(mesh, fd.FiniteElement("Quadrature", cell, degree, quad_scheme="default")), degree


def _lattice(space: WithGeometry) -> WithGeometry:
    """A space whose nodes are evenly spaced in each cell, from corner to corner."""
    mesh, cell = space.mesh(), space.mesh().ufl_cell()
    divisions = _DIVISIONS[mesh.topological_dimension] * (space.ufl_element().embedded_superdegree + 1)
    if cell.cellname == "hexahedron":
        return fd.FunctionSpace(mesh, "DQ", divisions, variant="equispaced")
    reference = as_fiat_cell(cell)
    grid = itertools.product(np.linspace(0, 1, divisions + 1), repeat=mesh.topological_dimension)
    points = [point for point in grid if reference.contains_point(point, SAME)]
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ref_el=reference)
    return fd.FunctionSpace(mesh, fd.FiniteElement("Quadrature", cell, divisions, quad_scheme=rule))
