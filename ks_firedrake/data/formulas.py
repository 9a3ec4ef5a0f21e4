"""Initial data that are formulas, so that their jumps and fine detail can be integrated."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..errors import InputError
from ..expressions import COORDINATES, Expr, as_constant, evaluate, names_in, symbol
from ..meshes.graph import Graph
from ..meshes.means import means_on
from ..model.averages import averaged, means_in
from ..model.derived import Derived, Mean
from ..model.operators import lowered

# A function is called once for each way through its `if`s, up to so many deep.
_MOST_DECISIONS = 6


@dataclass(frozen=True)
class Formula:
    """An expression in x, y and z. Each of its other symbols has a function of the points, in `others`."""

    expr: Expr
    others: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        absent = names_in(self.expr).intersection(COORDINATES[len(coordinates) :])
        if absent:
            raise InputError(f"uses {min(absent)}, which a {len(coordinates)}D mesh does not have.")
        return evaluate(self.expr, self._inputs(np.array(coordinates)), len(coordinates[0]))

    @property
    def means(self) -> list[Mean]:
        return means_in(self.expr) if self.others else [Mean(self.expr)]

    def over_volumes(self, graph: Graph) -> np.ndarray | None:
        """Its means, if it is abrupt. A peak that the mesh barely holds is sampled, as in the paper."""
        derived, inputs, is_rough = Derived(), self._inputs(graph.positions.T), False
        expr = averaged(self.expr, derived) if self.others else derived.symbol(Mean(self.expr))
        for name, mean in derived.items():
            assert isinstance(mean, Mean)
            found, inputs[name] = (
                means_on(graph).of(mean, 0.0, if_abrupt=True),
                evaluate(mean.formula, inputs, graph.owned),
            )
            if found is not None:
                inputs[name], is_rough = np.where(np.isfinite(found), found, inputs[name]), True
        return evaluate(expr, inputs, graph.owned) if is_rough else None

    def _inputs(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(COORDINATES, points)) | {name: each(points) for name, each in self.others.items()}


def as_formula(data: Any, dimension: int) -> Formula | None:
    """None unless the data are a formula in the coordinates, in UFL or in NumPy."""
    if isinstance(data, Formula):
        return data
    try:
        expr = (
            lowered(data, Derived()) if isinstance(data, ufl.classes.Expr) else _traced(data, dimension, [])
        )
        evaluate(expr, dict.fromkeys(COORDINATES[:dimension], 0.0))
    except Exception:  # a function may do anything with its arguments
        return None
    return Formula(expr) if names_in(expr) else None


class _Undecided(Exception):
    """An `if` asks for the truth of this condition."""


def _traced(function: Callable[..., Any], dimension: int, decisions: list[bool]) -> Expr:
    """What a function computes from the coordinates, if its first `if`s go as decided."""
    pending = list(decisions)
    try:
        return _expr(function(*(_Tracer(symbol(axis), pending) for axis in COORDINATES[:dimension])))
    except _Undecided as question:
        if len(decisions) == _MOST_DECISIONS:
            raise
        branches = (_traced(function, dimension, [*decisions, holds]) for holds in (True, False))
        return _where(question.args[0], *branches)


def _expr(value: Any) -> Expr:
    return value.expr if isinstance(value, _Tracer) else as_constant(float(value))


def _where(condition: Expr, yes: Expr, no: Expr) -> Expr:
    return ufl.conditional(ufl.ne(condition, 0), yes, no)


def _indicator(comparison: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    return lambda left, right: ufl.conditional(comparison(left, right), 1, 0)


_NUMPY: dict[str, Callable[..., Expr]] = {
    **{name: getattr(ufl, name) for name in ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"arc" + name: getattr(ufl, "a" + name) for name in ("sin", "cos", "tan", "tan2")},
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv},
    **{"power": operator.pow, "negative": operator.neg, "absolute": abs, "log": ufl.ln, "erf": ufl.erf},
    **{"maximum": ufl.max_value, "minimum": ufl.min_value, "sign": ufl.sign, "where": _where},
    **{"less": _indicator(ufl.lt), "less_equal": _indicator(ufl.le)},
    **{"greater": _indicator(ufl.gt), "greater_equal": _indicator(ufl.ge)},
    **dict.fromkeys(["bitwise_and", "logical_and"], operator.mul),
    **dict.fromkeys(["bitwise_or", "logical_or"], ufl.max_value),
    **dict.fromkeys(["invert", "logical_not"], lambda holds: 1 - holds),
    "square": lambda x: x**2,
    "hypot": lambda x, y: ufl.sqrt(x**2 + y**2),
    "clip": lambda x, lower, upper: ufl.min_value(ufl.max_value(x, lower), upper),
    "heaviside": lambda x, _: ufl.conditional(x > 0, 1, 0),
    "ones_like": lambda _: as_constant(1),
    "zeros_like": lambda _: as_constant(0),
}


class _Tracer(NDArrayOperatorsMixin):
    """Stands for an array, and writes down what NumPy is asked to do with it. It has no length or shape."""

    def __init__(self, expr: Expr, decisions: list[bool]) -> None:
        self.expr, self._decisions = expr, decisions

    def __array_ufunc__(self, function: Any, _: str, *arguments: Any) -> "_Tracer":
        return _Tracer(_NUMPY[function.__name__](*map(_expr, arguments)), self._decisions)

    def __array_function__(self, function: Any, _: Any, arguments: Any, __: Any) -> "_Tracer":
        return self.__array_ufunc__(function, "", *arguments)

    def __bool__(self) -> bool:
        if not self._decisions:
            raise _Undecided(self.expr)
        return self._decisions.pop(0)

    def astype(self, _: type) -> "_Tracer":
        return self
