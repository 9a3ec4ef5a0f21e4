"""A term's derivatives and integrals: how a user writes them, and how they become pointwise symbols."""

from dataclasses import replace
from numbers import Real
from typing import Any

import ufl
from firedrake import Constant, Function
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..expressions import (
    COORDINATES,
    Expr,
    Scalar,
    Symbol,
    as_constant,
    constant_value,
    derivative,
    is_affine,
    is_internal,
    name_of,
    names_in,
    parameters_in,
    symbol,
)
from .derived import Coefficient, Derived, DomainIntegral, Gradient, Laplacian

VECTOR_FOR_NUMBER = (
    "is a vector, where a number belongs. Take its length, as in abs(grad(v)), or a product, as in "
    "dot(grad(u), grad(v))."
)
MATRIX_FOR_NUMBER = "is a matrix, where a number belongs. Only a diffusion or a sensitivity may be a matrix."
_SECOND_DERIVATIVE = (
    "may hold no second derivative but laplacian(field). Write div(D grad u) as a diffusion, and "
    "-div(u chi grad v) as a sensitivity."
)
_AS_A_SIGNAL = (
    "To differentiate any other formula, make it the production of a signal with tau = 0, diffusion = 0, "
    "decay = 1 and signed = true."
)


class _Gradient(ufl.classes.Grad):
    """UFL's own `abs` would act on each component."""

    __slots__ = ()

    def __abs__(self) -> Expr:
        return length(self)


class OverDomain(Symbol):
    """The result of `integral`, `mean`, `boundary_integral` or `at`, until a model gives it a name."""

    def __init__(self, integrand: Expr, **region: Any) -> None:
        super().__init__()
        self.integral = DomainIntegral(ufl.as_ufl(integrand), **region)
        if self.integral.integrand.ufl_shape:
            raise InputError("an integral or a mean takes a number at each point, not a vector.")


class _LaplacianOf(Symbol):
    """The result of `laplacian`, until a model gives it a name."""

    def __init__(self, operand: Expr) -> None:
        super().__init__()
        if operand.ufl_shape:
            raise InputError("laplacian takes a field, not a vector.")
        self.operand = operand


def grad(quantity: Expr) -> Expr:
    """The gradient of a field, or of an expression in fields, for use in a term.

    It is UFL's `grad`, except that `abs` of it is its length, as in a case file.

    :param quantity: a scalar.
    :returns: a vector.
    """
    quantity = ufl.as_ufl(quantity)
    return _Gradient(quantity) if ufl.domain.extract_domains(quantity) else ufl.zero(3)


def laplacian(quantity: Expr) -> Expr:
    """The Laplacian of a field, for use in a term. At a wall, the field's normal derivative is 0.

    :param quantity: a field, the Laplacian of one, or a sum of constant multiples of those.
    :raises InputError: for a vector.
    """
    return _LaplacianOf(ufl.as_ufl(quantity))


def length(vector: Expr) -> Expr:
    return ufl.sqrt(ufl.dot(vector, vector))


def integral(quantity: Expr) -> Expr:
    """The integral of an expression in the fields over the whole domain, for use in a term.

    :param quantity: a scalar.
    :raises InputError: for a vector.
    """
    return OverDomain(quantity)


def mean(quantity: Expr) -> Expr:
    """The integral of an expression in the fields, divided by the domain's volume.

    :param quantity: a scalar.
    :raises InputError: for a vector.
    """
    return OverDomain(quantity, is_mean=True)


def boundary_integral(quantity: Expr, boundary: int) -> Expr:
    """The integral of an expression in the fields over one boundary, for use in a term.

    :param quantity: a scalar.
    :param boundary: its id.
    :raises InputError: for a vector, or an id that is no whole number.
    """
    marker = constant_value(as_constant(boundary)) if _is_constant(boundary) else None
    if marker is None or marker % 1 or parameters_in(boundary):
        raise InputError("a boundary id is a whole number, as in boundary_integral(u, 1).")
    return OverDomain(quantity, marker=int(marker))


def at(quantity: Expr, *point: Scalar) -> Expr:
    """The value of a field, or of an expression in the fields, at one point, for use in a term.

    :param quantity: a scalar.
    :param point: a coordinate for each direction of the mesh. Each is a number or a Constant.
    :raises InputError: for a vector, or a point that moves.
    """
    if not (point and all(map(_is_constant, point))):
        raise InputError("at takes a field and then the coordinates of a fixed point, as in at(u, 0.5).")
    return OverDomain(quantity, point=tuple(map(as_constant, point)))


def _is_constant(value: object) -> bool:
    if not isinstance(value, classes.Expr):
        return isinstance(value, Real)
    return not (value.ufl_shape or ufl.domain.extract_domains(value))


def lowered(expr: Expr, derived: Derived) -> Expr:
    """Derivatives, integrals and Functions become symbols, which are entered into `derived`."""
    expr = _with_indicators(expr)
    if expr.ufl_shape:
        raise InputError(VECTOR_FOR_NUMBER if len(expr.ufl_shape) == 1 else MATRIX_FOR_NUMBER)
    if any(isinstance(node, classes.Expr) and _is_vector(node) for node in unique_pre_traversal(expr)):
        expr = expand_indices(apply_derivatives(apply_algebra_lowering(expr)))
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            if isinstance(node, classes.Indexed):
                done[id(node)] = _component(node, derived)
            elif not node.ufl_operands:
                done[id(node)] = _terminal(node, derived)
            else:
                done[id(node)] = _tame_at_zero(_rebuilt(node, *map(visit, node.ufl_operands)), derived)
        return done[id(node)]

    return visit(expr)


def _is_vector(node: Expr) -> bool:
    return not isinstance(node, classes.MultiIndex | classes.Label) and node.ufl_shape != ()


def _rebuilt(node: Expr, *operands: Expr) -> Expr:
    is_same = all(new is old for new, old in zip(operands, node.ufl_operands))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def _with_indicators(expr: Expr) -> Expr:
    """A comparison that is used as a number, as in u*(u < 1), is worth 1 or 0. UFL has no slope for it."""

    def as_number(node: Expr) -> Expr:
        return ufl.conditional(node, 1, 0) if isinstance(node, classes.Condition) else node

    def with_numbers(node: Expr, *operands: Expr) -> Expr:
        if not isinstance(node, classes.Condition | classes.Conditional):
            operands = tuple(map(as_number, operands))
        return _rebuilt(node, *operands)

    return as_number(map_expr_dag(with_numbers, expr, compress=False))


def _terminal(node: Expr, derived: Derived) -> Expr:
    if isinstance(node, OverDomain):
        return derived.symbol(replace(node.integral, integrand=lowered(node.integral.integrand, derived)))
    if isinstance(node, _LaplacianOf):
        return _laplacians(lowered(node.operand, derived), derived)
    if isinstance(node, Function):
        return derived.symbol(Coefficient(node, node))
    name = name_of(node)
    return symbol(name) if name else node


def _laplacians(operand: Expr, derived: Derived) -> Expr:
    """The Laplacian of a linear combination, as the same combination of Laplacians."""
    found = as_constant(0.0) if not names_in(operand) else 0
    for name in sorted(names_in(operand)):
        factor, inner = derivative(operand, name), derived.get(name)
        is_field = not (is_internal(name) or name in (*COORDINATES, "t"))
        is_first_power = isinstance(inner, Laplacian) and inner.power == 1
        if names_in(factor) or not is_affine(operand, name) or not (is_field or is_first_power):
            raise InputError(
                "laplacian takes a field, the Laplacian of one, or a sum of constant multiples of those. "
                + _AS_A_SIGNAL
            )
        found += factor * derived.symbol(
            Laplacian(inner.field, 2) if isinstance(inner, Laplacian) else Laplacian(name)
        )
    return found


def _component(node: Expr, derived: Derived) -> Expr:
    whole, indices = node.ufl_operands
    axis = int(indices[-1])
    if isinstance(whole, Constant):
        return node
    if isinstance(whole, classes.SpatialCoordinate):
        return symbol(COORDINATES[axis])
    inner, order = whole, 0
    while isinstance(inner, classes.Grad):
        inner, order = inner.ufl_operands[0], order + 1
    name = name_of(inner)
    if name in COORDINATES:
        return as_constant(float(order == 1 and name == COORDINATES[axis]))
    if name == "t" or isinstance(inner, OverDomain):
        return as_constant(0.0)
    if isinstance(inner, _LaplacianOf):
        raise InputError(f"grad takes no Laplacian. {_AS_A_SIGNAL}")
    if order > 1:
        raise InputError(_SECOND_DERIVATIVE)
    if isinstance(inner, Function):
        return derived.symbol(Coefficient(node, inner))
    if name is None:
        raise InputError(f"a {type(inner).__name__} cannot be evaluated point by point.")
    return derived.symbol(Gradient(name, axis))


def _tame_at_zero(node: Expr, derived: Derived) -> Expr:
    """A root of |∇v|² would have the slope 0/0 where v is flat. This one has the slope 0."""
    if not isinstance(node, classes.Sqrt | classes.Power):
        return node
    base, *exponent = node.ufl_operands
    if not any(isinstance(derived.get(name), Gradient) for name in names_in(base)):
        return node
    if exponent and isinstance(exponent[0], classes.IntValue):
        return node
    return ufl.conditional(ufl.eq(base, 0), _rebuilt(node, as_constant(0.0), *exponent), node)
