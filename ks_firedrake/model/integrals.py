"""Antiderivatives of UFL functions: in closed form where SymPy finds one, else by quadrature."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy
import ufl

from ..pointwise.program import Node, Program, tabulate
from ..pointwise.slot import Slot
from ..pointwise.symbols import HUGE, Expr, parameter, slope
from .quadrature import Axis, Table, tabulated_antiderivative

Function = Callable[[Expr], Expr]

_X = sympy.Symbol("x", positive=True)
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
# The slope of a closed form may differ from the integrand by this share. More is lost to cancellation.
_ACCURACY = 1e-11


class _NoClosedForm(Exception):
    pass


def antiderivative(integrand: Function, lower: float, upper: float, table: Table | None = None) -> Function:
    """An antiderivative on (lower, upper), which is (0, bound), (0, ∞) or (−∞, ∞).

    A `table` asks for quadrature even where there is a closed form, which can lose digits.
    """
    axis = Axis(lower, upper, table or Table())
    if table:
        return tabulated_antiderivative(integrand, axis)
    try:
        return _verified(_integrate(_to_sympy(integrand)), integrand, axis)
    except _NoClosedForm:
        return tabulated_antiderivative(integrand, axis)


def second_antiderivative(
    integrand: Function, first: Function, upper: float, table: Table | None
) -> Function:
    """An antiderivative of `first` on (0, upper), up to a linear function.

    A closed form has no linear term, which gives the customary u log u for 1/u.
    """
    axis = Axis(0.0, upper, table or Table())
    if table:
        return tabulated_antiderivative(first, axis)
    try:
        curvature = _to_sympy(integrand)
        by_parts = _X * _integrate(curvature) - _integrate(_X * curvature)
        _verified(by_parts, first, axis)
        terms = sympy.Add.make_args(sympy.expand_mul(by_parts))
        nonlinear = sympy.Add(*(term for term in terms if term.has(_X) and (term / _X).has(_X)))
        return lambda x: _to_ufl(nonlinear, x)
    except _NoClosedForm:
        return tabulated_antiderivative(first, axis)


def _to_sympy(function: Function) -> sympy.Expr:
    program = Program([function(Slot.array("x").here)])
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
    return parameter(float(number))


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


def _verified(candidate: sympy.Expr, integrand: Function, axis: Axis) -> Function:
    """`candidate` in UFL, unless it is complex or loses digits to cancellation."""

    def function(x: Expr) -> Expr:
        return _to_ufl(candidate, x)

    points = axis.point(np.linspace(-2, 2, 12)) if axis.lower == 0 else np.linspace(0.03, 3.1, 12)
    expected = tabulate(integrand, points)
    error = np.abs(tabulate(lambda x: slope(function, x), points) - expected)
    if not np.all(error <= _ACCURACY * np.abs(expected).max()):
        raise _NoClosedForm
    return function
