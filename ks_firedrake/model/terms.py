"""Turns what a user gives for a term (a number, a Constant or a function) into UFL."""

import inspect
from collections.abc import Callable, Collection
from numbers import Real
from typing import TypeAlias

import numpy as np
import ufl

from ..errors import InputError, unknown
from ..pointwise.program import Program, evaluate
from ..pointwise.symbols import Expr, Scalar, names_in, parameter, substitute, symbol

Term: TypeAlias = Scalar | Expr | Callable[..., Expr]


def as_expression(term: Term, allowed: Collection[str], known: Collection[str]) -> Expr:
    """A function's arguments are matched by name, as in `lambda u, t: ...`."""
    if callable(term) and not isinstance(term, ufl.classes.Expr):
        arguments = {}
        for name, argument in inspect.signature(term).parameters.items():
            if name in known:
                arguments[name] = symbol(name)
            elif argument.default is argument.empty:
                raise unknown("argument", name, allowed)
        term = term(**arguments)
    if not isinstance(term, Real | ufl.classes.Expr):
        raise InputError(f"expected a number, a Constant or a function, not {term!r}.")
    expr = parameter(term) if isinstance(term, Real) else term
    check_arguments(expr, allowed)
    return expr


def as_function(term: Term, name: str) -> Callable[[Expr], Expr]:
    """A term that depends on the one field `name`, whatever the function calls its argument."""
    if callable(term) and not isinstance(term, ufl.classes.Expr):
        if len([p for p in inspect.signature(term).parameters.values() if p.default is p.empty]) > 1:
            raise InputError(f"may depend on {name} alone, but the function has several arguments.")
        term = term(symbol(name))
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
