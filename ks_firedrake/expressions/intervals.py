"""Bounds on expressions over whole intervals of their inputs, so that nothing hides between samples."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .nodes import OPERATIONS, Node
from .program import Program
from .symbols import Expr, names_in

_RISING = ("Exp", "Tanh", "Sinh", "Atan", "Erf", "Sum", "MaxValue", "MinValue", "AndCondition", "OrCondition")
_DOMAINS = {"Sqrt": (0, np.inf), "Ln": (0, np.inf), "Asin": (-1, 1), "Acos": (-1, 1)}


class Interval(NamedTuple):
    """Arrays of lower and upper ends. A condition is [1, 1] if it holds, [0, 0] if not, and else [0, 1]."""

    lower: Any
    upper: Any


def enclose(
    program: Program, inputs: Mapping[str, Any], ranges: Mapping[str, Interval]
) -> dict[Node, Interval]:
    """An interval for each node. Inputs take their `ranges`, or else the single values in `inputs`.

    An interval may be too wide where an input occurs twice, by an amount that shrinks with the ranges.
    """
    found: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in program.nodes:
            operands = [found[operand] for operand in node.operands]
            if node.kind == "input" and node.value in ranges:
                found[node] = ranges[node.value]
            elif all(operand.lower is operand.upper for operand in operands):
                value = node.evaluate([operand.lower for operand in operands], inputs)
                found[node] = Interval(value, value)
            else:
                found[node] = _apply(node.kind, operands)
    return found


def value_range(expr: Expr, ranges: Mapping[str, Interval]) -> Interval:
    """Bounds on an expression. A symbol that has no range may take any value."""
    program, unlimited = Program([expr]), dict.fromkeys(names_in(expr), Interval(-np.inf, np.inf))
    return enclose(program, {}, unlimited | dict(ranges))[program.results[0]]


def _apply(kind: str, operands: list[Interval]) -> Interval:
    if kind in _RULES:
        return _RULES[kind](*operands)
    if kind in _RISING:
        return Interval(*(OPERATIONS[kind][1](*ends) for ends in zip(*operands)))
    if kind in _DOMAINS:
        return _hull(*(OPERATIONS[kind][1](np.clip(end, *_DOMAINS[kind])) for end in operands[0]))
    return Interval(-np.inf, np.inf)


def _hull(*values: Any) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _product(first: Interval, second: Interval) -> Interval:
    for factor, other in ((first, second), (second, first)):
        if factor.lower is factor.upper and np.ndim(factor.lower) == 0 and factor.lower != 0:
            return _hull(*(factor.lower * end for end in other))  # a shortcut for a constant coefficient
    return _hull(*(np.where((a == 0) | (b == 0), 0.0, a * b) for a in first for b in second))


def _inverse(x: Interval) -> Interval:
    lower = np.where((x.lower < 0) & (x.upper >= 0), -np.inf, np.divide(1.0, x.upper))
    return Interval(lower, np.where((x.lower <= 0) & (x.upper > 0), np.inf, np.divide(1.0, x.lower)))


def _absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.lower, -x.upper), 0), np.maximum(x.upper, -x.lower))


def _power(base: Interval, exponent: Interval) -> Interval:
    """The extremes lie at the corners, or where the base passes through 0."""
    values = [np.power(b, e) for b in base for e in exponent]
    for zero in (0.0, -0.0):
        passes = (base.lower <= 0) & (base.upper >= 0) & ((base.lower < 0) | ~np.signbit(zero))
        values += [np.where(passes, np.power(zero, e), np.nan) for e in exponent]
    return _hull(*values)


def _passes(x: Interval, phase: float, period: float) -> Any:
    return np.ceil((x.lower - phase) / period) <= np.floor((x.upper - phase) / period)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def rule(x: Interval) -> Interval:
        ends = _hull(*map(function, x))
        lower = np.where(_passes(x, crest + np.pi, 2 * np.pi), -1.0, ends.lower)
        return Interval(lower, np.where(_passes(x, crest, 2 * np.pi), 1.0, ends.upper))

    return rule


def _tangent(x: Interval) -> Interval:
    has_pole = _passes(x, np.pi / 2, np.pi)
    return Interval(np.where(has_pole, -np.inf, np.tan(x.lower)), np.where(has_pole, np.inf, np.tan(x.upper)))


def _angle(y: Interval, x: Interval) -> Interval:
    corners = _hull(*(np.arctan2(a, b) for a in y for b in x))
    is_cut = (y.lower <= 0) & (y.upper >= 0) & (x.lower <= 0)
    return Interval(np.where(is_cut, -np.pi, corners.lower), np.where(is_cut, np.pi, corners.upper))


def _equal(a: Interval, b: Interval) -> Interval:
    return Interval((a.lower >= b.upper) & (a.upper <= b.lower), (a.lower <= b.upper) & (b.lower <= a.upper))


def _negation(condition: Interval) -> Interval:
    return Interval(np.logical_not(condition.upper), np.logical_not(condition.lower))


def _choice(condition: Interval, yes: Interval, no: Interval) -> Interval:
    return _hull(*(np.where(holds, a, b) for holds in condition for a, b in zip(yes, no)))


_RULES: dict[str, Callable[..., Interval]] = {
    "Product": _product,
    "Division": lambda above, below: _product(above, _inverse(below)),
    "Capped": lambda quotient, _: quotient,
    "Power": _power,
    "Abs": _absolute,
    "Cosh": lambda x: Interval(*map(np.cosh, _absolute(x))),
    "Sin": _wave(np.sin, np.pi / 2),
    "Cos": _wave(np.cos, 0.0),
    "Tan": _tangent,
    "Atan2": _angle,
    "LT": lambda a, b: Interval(a.upper < b.lower, a.lower < b.upper),
    "LE": lambda a, b: Interval(a.upper <= b.lower, a.lower <= b.upper),
    "GT": lambda a, b: Interval(a.lower > b.upper, a.upper > b.lower),
    "GE": lambda a, b: Interval(a.lower >= b.upper, a.upper >= b.lower),
    "EQ": _equal,
    "NE": lambda a, b: _negation(_equal(a, b)),
    "NotCondition": _negation,
    "Conditional": _choice,
}
