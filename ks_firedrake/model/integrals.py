"""Antiderivatives of UFL functions: in closed form where SymPy finds one, else by quadrature."""

import operator
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import sympy
import ufl

from ..expressions import (
    HUGE,
    Expr,
    Node,
    Pieces,
    Program,
    Scalar,
    Slot,
    Spline,
    as_constant,
    constants_in,
    function_of,
    parameters_in,
    slope,
    substitute,
    tabulate,
)
from .quadrature import Axis, Table, integral_table

Function = Callable[[Expr], Expr]

_X, _AT = sympy.Symbol("x", positive=True), Slot.array("x")
_TO_SYMPY: dict[str, Callable[..., Any]] = {
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": operator.truediv,
    "Power": operator.pow,
    "Sqrt": sympy.sqrt,
    "Exp": sympy.exp,
}
_TO_UFL: dict[Any, Function] = {sympy.exp: ufl.exp, sympy.atan: ufl.atan, sympy.log: lambda x: ufl.ln(abs(x))}
# SymPy can run for ever on large input, so it only sees what it does at once.
_MOST_OPERATIONS, _HIGHEST_DEGREE = 40, 8
# The slope of a closed form may differ from the integrand by this fraction. More is lost to cancellation.
_ACCURACY = 1e-11


class _NoClosedForm(Exception):
    """SymPy cannot, or should not, be asked for this integral."""


class Antiderivative:
    """An antiderivative on (lower, upper), which is (0, bound), (0, ∞) or (−∞, ∞).

    A closed form is compiled for one shape. Other values of a parameter may give another, as a power turns
    into a logarithm. So there is a table beside it, which then takes over.

    :param table: asks for quadrature even where there is a closed form, which can lose digits.
    :param of: the first antiderivative of `integrand`, if this is to be the second. A closed form of that has
        no linear term, which gives the customary u log u for 1/u.
    """

    def __init__(
        self,
        integrand: Function,
        lower: float,
        upper: Scalar,
        table: Table | None = None,
        of: Function | None = None,
    ) -> None:
        self._integrand, self._first, self._wants_table = integrand, of, table is not None
        self._axis = Axis(lower, upper, table or Table())
        self._pieces, self._uses_table = Pieces(self._axis.table.pieces), as_constant(0)
        self._closed, tabulated = self._closed_form(), Spline(self._pieces, self._axis.coordinate(_AT.here))
        self._expression = self._closed
        if self._closed is None:
            self._expression = tabulated
            self._tabulate(None)
        elif parameters_in(integrand(_AT.here)):
            self._expression = ufl.conditional(self._uses_table > 0, tabulated, self._closed)

    def __call__(self, x: Expr) -> Expr:
        return substitute(self._expression, {_AT: x})

    def update(self) -> bool:
        """Take up the present values of the Constants. Returns False if that needs another expression."""
        closed = self._closed_form()
        if closed is not None and self._closed is not None and _copy_numbers(closed, self._closed):
            self._uses_table.assign(0)
            return True
        self._tabulate(closed)
        return self._expression is not self._closed

    def _tabulate(self, closed: Expr | None) -> None:
        like = None if closed is None else function_of(closed, _AT)
        integrand = partial(slope, like) if like else self._first or self._integrand
        self._pieces.assign(integral_table(integrand, self._axis, like))
        self._uses_table.assign(1)

    def _closed_form(self) -> Expr | None:
        if self._wants_table:
            return None
        try:
            integrand = _to_sympy(self._integrand)
            found = _integrate(integrand)
            if self._first:
                found = _X * found - _integrate(_X * integrand)
            _verify(found, self._first or self._integrand, self._axis)
            if self._first:
                terms = sympy.Add.make_args(sympy.expand_mul(found))
                found = sympy.Add(*(term for term in terms if term.has(_X) and (term / _X).has(_X)))
            return ufl.as_ufl(_to_ufl(found, _AT.here))
        except _NoClosedForm:
            return None


def _copy_numbers(source: Expr, target: Expr) -> bool:
    """Give the Constants of `target` the values of those of `source`, if the two differ in nothing else."""
    new, old = Program([source]), Program([target])
    if new.results[0].shape != old.results[0].shape:
        return False
    constants = {constant.values().ctypes.data: constant for constant in constants_in(target)}
    for theirs, ours in zip(new.of_kind("parameter"), old.of_kind("parameter"), strict=True):
        constants[ours.value.ctypes.data].assign(theirs.number)
    return True


def _to_sympy(function: Function) -> sympy.Expr:
    program = Program([function(_AT.here)])
    if len(program.nodes) > _MOST_OPERATIONS:
        raise _NoClosedForm
    values: dict[Node, sympy.Expr] = {}
    for node in program.nodes:
        operands = [values[operand] for operand in node.operands]
        if node.kind == "input":
            values[node] = _X
        elif not operands and np.isfinite(node.number):
            values[node] = sympy.Rational(repr(node.number))
        elif node.kind not in _TO_SYMPY or (
            node.kind == "Power" and not (operands[1].is_number and abs(operands[1]) <= _HIGHEST_DEGREE)
        ):
            raise _NoClosedForm
        elif all(operand.is_number for operand in operands) and node.kind in ("Power", "Sqrt", "Exp"):
            number = _TO_SYMPY[node.kind](*(operand.evalf(17) for operand in operands))
            if not (number.is_real and abs(number) < HUGE):
                raise _NoClosedForm
            values[node] = sympy.Rational(repr(float(number)))
        else:
            values[node] = _TO_SYMPY[node.kind](*operands)
    result = values[program.results[0]]
    if _degree(result) > 2 * _HIGHEST_DEGREE:
        raise _NoClosedForm
    return result


def _degree(expr: sympy.Expr) -> float:
    """An upper estimate of the degree that expanding `expr` would meet."""
    if expr.is_Pow:
        return _degree(expr.base) * max(1.0, abs(float(expr.exp)))
    if expr.is_Add and expr.is_polynomial(_X):
        return max(map(_degree, expr.args))
    return 1.0 if expr == _X else sum(map(_degree, expr.args))


@lru_cache(maxsize=64)
def _integrate(integrand: sympy.Expr) -> sympy.Expr:
    if integrand.is_rational_function(_X):
        _, factors = sympy.factor_list(sympy.denom(sympy.cancel(integrand)), _X)
        if any(sympy.degree(factor, _X) > 2 for factor, _ in factors):
            raise _NoClosedForm
        terms = sympy.Add.make_args(sympy.apart(integrand, _X))
    else:
        terms = sympy.Add.make_args(sympy.expand_mul(integrand))
    return sympy.Add(*map(_integrate_term, terms))


def _integrate_term(term: sympy.Expr) -> sympy.Expr:
    factor, rest = term.as_independent(_X, as_Add=False)
    if rest == 1:
        return factor * _X
    if rest.func == sympy.exp and rest.exp.diff(_X).is_number:
        return term / rest.exp.diff(_X)
    base, power = rest.as_base_exp()
    rate = base.diff(_X)
    if power.is_number and rate.is_number:
        return factor / rate * (sympy.log(base) if power == -1 else base ** (power + 1) / (power + 1))
    if term.is_rational_function(_X):
        return sympy.integrate(term, _X)
    raise _NoClosedForm


def _to_ufl(expr: sympy.Expr, x: Expr) -> Expr:
    """Every term gets a Constant factor, even 1, so that other numbers give the same kernels."""
    terms = (term.as_independent(_X, as_Add=False) for term in sympy.Add.make_args(expr))
    return sum(_number(factor) * _factor_to_ufl(rest, x) for factor, rest in terms)


def _number(number: sympy.Expr) -> Expr:
    if not number.is_real:
        raise _NoClosedForm
    return as_constant(float(number))


def _factor_to_ufl(expr: sympy.Expr, x: Expr) -> Expr:
    if expr in (_X, 1):
        return x if expr == _X else 1
    if expr.is_Mul:
        return reduce(operator.mul, (_factor_to_ufl(factor, x) for factor in expr.args))
    if expr.is_Add or expr.is_number:
        return _to_ufl(expr, x)
    if expr.is_Pow:
        return _factor_to_ufl(expr.base, x) ** (int(expr.exp) if expr.exp.is_Integer else _number(expr.exp))
    if expr.func in _TO_UFL:
        return _TO_UFL[expr.func](_factor_to_ufl(expr.args[0], x))
    raise _NoClosedForm


def _verify(candidate: sympy.Expr, integrand: Function, axis: Axis) -> None:
    """Refuse one that is complex, or loses digits to cancellation."""
    points = axis.point(np.linspace(-2, 2, 12)) if axis.lower == 0 else np.linspace(0.03, 3.1, 12)
    expected = tabulate(integrand, points)
    error = np.abs(tabulate(partial(slope, partial(_to_ufl, candidate)), points) - expected)
    if not np.all(error <= _ACCURACY * np.abs(expected).max()):
        raise _NoClosedForm
