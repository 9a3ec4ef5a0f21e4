"""Named scalar unknowns in UFL, free of any mesh: a model's fields, and the arrays of compiled loops."""

import operator
from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import ufl
from finat.ufl import FiniteElement, VectorElement
from firedrake import Constant
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_derivatives import VariableRuleset
from ufl.classes import CompoundTensorOperator, Derivative
from ufl.corealg.traversal import traverse_unique_terminals

Expr: TypeAlias = ufl.core.expr.Expr
Scalar: TypeAlias = float | Constant

COORDINATES = ("x", "y", "z")
#: UFL has no test for a finite number. One below this is finite, and NaN is not below it.
HUGE = 1e300
#: An input whose name ends so is read at that end of link i, or is one number for the whole loop.
AT_FIRST, AT_SECOND, UNIFORM = "[first]", "[second]", "[0]"
ENDS = (AT_FIRST, AT_SECOND)
_MARK = "@"

# By dimension. Of degree 1, since UFL would silently turn the gradient of a constant into 0.
_SPACES = {
    dimension: ufl.FunctionSpace(
        ufl.Mesh(VectorElement("Lagrange", cell, 1)), FiniteElement("Lagrange", cell, 1)
    )
    for dimension, cell in enumerate([ufl.interval, ufl.triangle, ufl.tetrahedron], start=1)
}
_NAMES: dict[Expr, str] = {}


class Symbol(ufl.Coefficient):
    """A number at each point of no mesh in particular."""

    def __init__(self, dimension: int = 3) -> None:
        super().__init__(_SPACES[dimension])

    def __new__(cls, *_: object, **__: object) -> "Symbol":
        return object.__new__(cls)

    def evaluate(self, *_: object, **__: object) -> float:
        """math.exp(u) ends up here, and UFL's own method would recurse for ever."""
        raise ValueError("a field is no single number")


def symbol(name: str) -> Expr:
    """The unknown called `name`. Internal names start with `@`, which no field's name does."""
    return symbol_in(name, 3)


@cache
def symbol_in(name: str, dimension: int) -> Expr:
    """A stand-in for a symbol, whose gradient has so many components."""
    coefficient = Symbol(dimension)
    _NAMES[coefficient] = name
    return coefficient


def name_of(terminal: Expr) -> str | None:
    """None for anything but a symbol."""
    return _NAMES.get(terminal)


def names_in(expr: Expr) -> set[str]:
    """The names of the symbols that `expr` depends on."""
    return {_NAMES[leaf] for leaf in traverse_unique_terminals(ufl.as_ufl(expr)) if leaf in _NAMES}


def constants_in(expr: Expr) -> list[Constant]:
    return [leaf for leaf in traverse_unique_terminals(ufl.as_ufl(expr)) if isinstance(leaf, Constant)]


def as_constant(value: Scalar) -> Constant:
    """`value` as a Constant: UFL would fold a plain 0 or 1, and so change the compiled code."""
    return value if isinstance(value, ufl.classes.Expr) else Constant(float(value), name=_MARK)


def parameters_in(expr: Expr) -> list[Constant]:
    """The Constants that a user has made, and so may assign to."""
    return [constant for constant in constants_in(expr) if constant.name != _MARK]


def finite_or_zero(slope: Expr) -> Expr:
    """A function such as √u has no finite slope at 0. Newton's method does without it there."""
    return ufl.conditional(abs(slope) < HUGE, slope, 0)


def derivative(expr: Expr, name: str) -> Expr:
    """By the symbol of this name."""
    if name not in names_in(expr):
        return ufl.zero()
    return VariableRuleset(symbol(name))(_lowered(expr))


def substitute(expr: Expr, values: dict[str, Expr]) -> Expr:
    """Numbers go in as Constants, since UFL would refuse to divide by a plain 0."""
    replaced = {
        id(symbol(name)): as_constant(value) if isinstance(value, int | float) else value
        for name, value in values.items()
    }

    def visit(node: Expr) -> Expr:  # ufl.replace is slow enough to be much of a small run
        if id(node) not in replaced:
            operands = tuple(map(visit, node.ufl_operands))
            is_same = all(map(operator.is_, operands, node.ufl_operands))
            replaced[id(node)] = node if is_same else node._ufl_expr_reconstruct_(*operands)
        return replaced[id(node)]

    return visit(_lowered(ufl.as_ufl(expr)))


def _lowered(expr: Expr) -> Expr:
    """Without derivatives and tensor algebra, which few terms have."""
    pending, seen = [expr], set()
    while pending:
        node = pending.pop()
        if isinstance(node, Derivative | CompoundTensorOperator):
            return expand_derivatives(expr)
        if id(node) not in seen:
            seen.add(id(node))
            pending += node.ufl_operands
    return expr


def function_of(expr: Expr, name: str) -> Callable[[Expr], Expr]:
    """An expression as a function of one of its symbols."""
    return lambda value: substitute(expr, {name: value})


def slope(function: Callable[[Expr], Expr], at: Expr) -> Expr:
    """The derivative of a function of one argument."""
    return substitute(derivative(function(symbol("@argument")), "@argument"), {"@argument": at})


class Slot(str):
    """It is the key of an array in a loop's data, and gives the symbols that stand for its entries."""

    __slots__ = ()

    @classmethod
    def array(cls, name: str) -> "Slot":
        return cls(_MARK + name)

    @classmethod
    def number(cls, name: str) -> "Slot":
        """One for the whole loop."""
        return cls(_MARK + name + UNIFORM)

    @property
    def here(self) -> Expr:
        """The entry of the loop's own volume or link."""
        return symbol(str(self))

    def at(self, end: str) -> Expr:
        """The entry at one end of the loop's link."""
        return symbol(self + end)

    @property
    def variable(self) -> str:
        """What a statement in C calls the array."""
        return self.removeprefix(_MARK)


def is_internal(name: str) -> bool:
    """Whether a symbol is neither a field, a coordinate nor the time."""
    return name.startswith(_MARK)


def array_name(name: str) -> str:
    """An input's name without the end of the link at which it is read."""
    return name.removesuffix(AT_FIRST).removesuffix(AT_SECOND)
