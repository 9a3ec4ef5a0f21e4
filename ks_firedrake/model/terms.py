"""Turns what a user gives for a term (a number, a Constant or a function) into UFL."""

import inspect
import warnings
from collections.abc import Callable, Collection
from numbers import Real
from typing import TypeAlias

import numpy as np
import ufl
from ufl.corealg.map_dag import map_expr_dag

from ..errors import InputError, unknown
from ..pointwise.program import Program, evaluate
from ..pointwise.symbols import Expr, Scalar, names_in, parameter, substitute, symbol

Term: TypeAlias = Scalar | Expr | Callable[..., Expr]


_CALLER_OF_MODEL = 4
_HINT = (
    "A term gets UFL expressions, one number per point. Use UFL's functions, such as fd.exp, fd.max_value "
    "and fd.conditional(u < 1, a, b), and not those of math or NumPy, max, or if."
)


def called(function: Callable[..., Expr], *arguments: Expr, **named: Expr) -> Expr:
    """The result of a user's function of symbols."""
    try:
        return function(*arguments, **named)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{type(error).__name__}: {str(error).rstrip('.')}. {_HINT}") from error


def as_expression(term: Term, allowed: Collection[str], known: Collection[str]) -> Expr:
    """A function's arguments are matched by name, as in `lambda u, t: ...`."""
    if callable(term) and not isinstance(term, ufl.classes.Expr):
        arguments = {}
        for name, argument in inspect.signature(term).parameters.items():
            if name in known:
                arguments[name] = symbol(name)
            elif argument.default is argument.empty:
                raise unknown("argument", name, allowed)
        term = called(term, **arguments)
    if isinstance(term, np.ndarray) and term.shape == ():
        term = term.item()
    if not isinstance(term, Real | ufl.classes.Expr):
        raise InputError(f"expected a number, a Constant or a function, not {term!r}.")
    expr = parameter(term) if isinstance(term, Real) else _with_indicators(term)
    check_arguments(expr, allowed)
    return expr


def _with_indicators(expr: Expr) -> Expr:
    """A comparison that is used as a number, as in u*(u < 1), is worth 1 or 0. UFL has no slope for it."""

    def as_number(node: Expr) -> Expr:
        return ufl.conditional(node, 1, 0) if isinstance(node, ufl.classes.Condition) else node

    def rebuilt(node: Expr, *operands: Expr) -> Expr:
        if not isinstance(node, ufl.classes.Condition | ufl.classes.Conditional):
            operands = tuple(map(as_number, operands))
        is_same = all(new is old for new, old in zip(operands, node.ufl_operands))
        return node if is_same else node._ufl_expr_reconstruct_(*operands)

    return as_number(map_expr_dag(rebuilt, expr, compress=False))


def as_function(term: Term, name: str, known: Collection[str]) -> Callable[[Expr], Expr]:
    """A term that depends on the one field `name`, whatever the function calls its argument."""
    if callable(term) and not isinstance(term, ufl.classes.Expr):
        parameters = inspect.signature(term).parameters.values()
        needed = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
        if len(needed) > 1:
            raise InputError(f"may depend on {name} alone, but the function has several arguments.")
        if needed and needed[0] != name and needed[0] in known:
            warnings.warn(
                f"a function's lone argument {needed[0]!r} is read as {name} here, as this term may depend "
                f"on {name} alone. If that is meant, write `lambda {name}: ...`. To let {needed[0]} steer a "
                "species, use `external` for places and times, and `sensitivity` for signals.",
                stacklevel=_CALLER_OF_MODEL,
            )
        term = called(term, symbol(name)) if parameters else called(term)
    expr = as_expression(term, [name], [name])
    return lambda value: substitute(expr, {name: value})


def check_arguments(expr: Expr, allowed: Collection[str]) -> None:
    Program([expr])  # refuses what is not pointwise
    if forbidden := sorted(names_in(expr).difference(allowed)):
        permitted = f"it may depend on {', '.join(allowed)} alone" if allowed else "it must be a constant"
        raise InputError(f"may not depend on {', '.join(forbidden)}: {permitted}.")
    if not names_in(expr) and not np.isfinite(value := evaluate(expr)):
        raise InputError(f"must be finite; it is {value}.")


def constant_value(expr: Expr) -> float | None:
    """The value of an expression that depends on no symbol; None otherwise."""
    return None if names_in(expr) else float(evaluate(expr))
