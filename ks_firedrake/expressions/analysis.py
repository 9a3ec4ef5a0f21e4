"""What an expression is made of: its terms and factors, their linear relations, and what probing shows."""

import operator
import random
from collections.abc import Callable, Collection, Iterable, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
import ufl
from sympy import QQ
from sympy.polys.matrices import DomainMatrix
from ufl.classes import Division, IntValue, Ln, Power, Product, Sqrt, Sum
from ufl.corealg.traversal import unique_pre_traversal

from ..tolerances import SAME
from .nodes import Node
from .program import Program, evaluate
from .symbols import COORDINATES, Expr, derivative, names_in, substitute, symbol

_RATIONAL: dict[str, Callable[..., Fraction]] = {
    "Sum": operator.add,
    "Product": operator.mul,
    "Conditional": lambda condition, yes, no: condition * yes + (1 - condition) * no,
}
# Higher powers would make the fractions long, and are left as unknown functions.
_HIGHEST_POWER = 12
# An expression is probed over as many decades each way as any units could need.
_DECADES = 45
_PLACE_AND_TIME = {*COORDINATES, "t"}


def summands(expr: Expr) -> list[Expr]:
    """The terms of a sum as it was written. A product is multiplied out if just one factor is a sum.

    Parts whose poles in space may cancel stay together, as in (1 - cos(x))/x^2 or 1/x - 1/sin(x).
    """
    terms = _summands(ufl.as_ufl(expr), set())
    singular = [term for term in terms if names_in(term) <= _PLACE_AND_TIME and _may_have_a_pole(term)]
    if len(singular) < 2:
        return terms
    return [term for term in terms if not any(term is other for other in singular)] + [sum(singular)]


def _summands(expr: Expr, whole: set[str]) -> list[Expr]:
    """:param whole: a part that depends on these names alone is not split."""
    if names_in(expr) <= whole:
        return [expr]
    if isinstance(expr, Sum):
        return [term for operand in expr.ufl_operands for term in _summands(operand, whole)]
    if isinstance(expr, Division):
        above, below = expr.ufl_operands
        whole = whole if names_in(below).isdisjoint(COORDINATES) else _PLACE_AND_TIME
        return [term / below for term in _summands(above, whole)]
    if isinstance(expr, Product) and sum(len(_summands(factor, whole)) > 1 for factor in _factors(expr)) == 1:
        left, right = (_summands(operand, whole) for operand in expr.ufl_operands)
        return [first * second for first in left for second in right]
    return [expr]


def _may_have_a_pole(term: Expr) -> bool:
    denominators = (factor.ufl_operands[1] for factor in _factors(term) if isinstance(factor, Division))
    return any(not names_in(denominator).isdisjoint(COORDINATES) for denominator in denominators)


def _factors(expr: Expr) -> list[Expr]:
    if not isinstance(expr, Product):
        return [expr]
    return [factor for operand in expr.ufl_operands for factor in _factors(operand)]


def gross(expr: Expr) -> Expr:
    """The sum of the magnitudes of an expression's terms, also of those under a condition."""
    sizes = []
    for term in summands(expr):
        if isinstance(term, ufl.classes.Conditional):
            condition, *branches = term.ufl_operands
            sizes.append(ufl.conditional(condition, *map(gross, branches)))
        else:
            sizes.append(abs(term))
    return sum(sizes)


def singular_parts(expr: Expr) -> list[Expr]:
    """The parts at whose zeros an expression or its derivative may be infinite, such as denominators."""
    found: list[Expr] = []
    for node in unique_pre_traversal(ufl.as_ufl(expr)):
        first, *others = node.ufl_operands or [node]
        is_whole_power = isinstance(node, Power) and isinstance(others[0], IntValue) and int(others[0]) >= 0
        if isinstance(node, Division):
            found += others
        elif isinstance(node, Ln | Sqrt | Power) and not is_whole_power:
            found.append(first)
    return found


def split_product(expr: Expr, names: Collection[str]) -> tuple[Expr, Expr]:
    """Two factors of `expr`: one that depends on `names` at most, and the rest."""
    expr = ufl.as_ufl(expr)
    if names_in(expr).issubset(names):
        return expr, ufl.as_ufl(1)
    if not isinstance(expr, Product | Division):
        return ufl.as_ufl(1), expr
    combine = operator.mul if isinstance(expr, Product) else _quotient
    left, right = (split_product(operand, names) for operand in expr.ufl_operands)
    return combine(left[0], right[0]), combine(left[1], right[1])


def _quotient(above: Expr, below: Expr) -> Expr:
    return above if isinstance(below, ufl.classes.IntValue) and int(below) == 1 else above / below


def linear_relations(expressions: Sequence[Expr]) -> tuple[list[int], np.ndarray]:
    """The first expressions that are independent, and each expression's coefficients in them.

    The arithmetic is exact, so any scale will do. The coefficients have a row for each independent
    expression, and a column for each given one.
    """
    program = Program(expressions)
    samples = [_sample(program, seed) for seed in range(len(expressions) + 2)]
    rows = [[QQ(value.numerator, value.denominator) for value in row] for row in samples]
    reduced, independent = DomainMatrix(rows, (len(rows), len(expressions)), QQ).rref(method="CD")
    coefficients = [[float(entry) for entry in row] for row in reduced.to_list()[: len(independent)]]
    return list(independent), np.reshape(coefficients, (len(independent), len(expressions)))


def is_affine(expr: Expr, name: str) -> bool:
    """Whether the slope by a symbol accounts for the whole dependence on it; a threshold has slope 0."""
    if name not in names_in(expr):
        return True
    at_zero = {name: 0.0}
    line = substitute(expr, at_zero) + substitute(derivative(expr, name), at_zero) * symbol(name)
    return not linear_relations([expr - line])[0]


def probes(names: Iterable[str], count: int = 500) -> dict[str, np.ndarray]:
    """Positive values of all magnitudes for each symbol: random, but the same at every call."""
    generator = np.random.default_rng(0)
    return {name: 10 ** generator.uniform(-_DECADES, _DECADES, count) for name in sorted(names)}


def uniform_value(expr: Expr) -> float | None:
    """The one value that an expression has at all probes, if it does."""
    values = evaluate(expr, probes(names_in(expr)), 1)
    is_uniform = np.isfinite(values[0]) and np.allclose(values, values[0], rtol=SAME, atol=0)
    return float(values[0]) if is_uniform else None


def _sample(program: Program, seed: int) -> list[Fraction]:
    """Values at a random point, with a random function in the place of each that is not rational.

    A true exponential or comparison could be 0 at every point tried, and hide its factors.
    """
    values: dict[Node, Fraction] = {}
    for node in program.nodes:
        operands = [values[operand] for operand in node.operands]
        if node.kind in ("integer", "parameter") and np.isfinite(node.number):
            values[node] = _as_typed(repr(node.number))
        elif node.kind in _RATIONAL:
            values[node] = _RATIONAL[node.kind](*operands)
        elif node.kind == "Division" and operands[1]:
            values[node] = operands[0] / operands[1]
        elif node.kind == "Power" and operands[0] and _is_small_integer(operands[1]):
            values[node] = operands[0] ** int(operands[1])
        else:
            values[node] = _drawn(repr((seed, (node.kind, _label(node), *map(hash, operands)))))
    return [values[result] for result in program.results]


@lru_cache(maxsize=1024)
def _as_typed(number: str) -> Fraction:
    """The decimal's exact value, so that 0.1 + 0.2 is 0.3."""
    return Fraction(number)


@lru_cache(maxsize=4096)
def _drawn(key: str) -> Fraction:
    return Fraction(random.Random(key).randrange(2, 2**20))


def _label(node: Node) -> object:
    return node.number if node.kind == "parameter" else node.value


def _is_small_integer(number: Fraction) -> bool:
    return number.denominator == 1 and abs(number) <= _HIGHEST_POWER
