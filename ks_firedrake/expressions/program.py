"""Flattens scalar UFL expressions to a list of operations, and runs that list with NumPy."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from hashlib import blake2b
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl import classes

from ..errors import InputError
from .nodes import OPERATIONS, Node, values_of
from .singularities import Singularities
from .spline import Spline
from .symbols import Expr, name_of, names_in, symbol

_CAN_OVERFLOW = ("Product", "Power", "Exp", "Sinh", "Cosh")
# Sizes beyond this, or below its inverse, are about to leave the range of floats.
_EXTREME = 1e250


class Program:
    """The operations behind some expressions: each once, operands first."""

    def __init__(self, expressions: Sequence[Expr]) -> None:
        self._by_content: dict[tuple, Node] = {}
        self._by_expression: dict[int, Node] = {}
        self._expressions = [ufl.as_ufl(expr) for expr in expressions]  # kept alive, as ids are keys
        self.results = [self._lower(expr) for expr in self._expressions]
        self.nodes: dict[Node, int] = {}
        for result in self.results:
            self._schedule(result)

    def of_kind(self, kind: str) -> list[Node]:
        return [node for node in self.nodes if node.kind == kind]

    @cached_property
    def comparisons(self) -> list[Node]:
        return [node for node in self.nodes if node.kind in ("LT", "LE", "GT", "GE")]

    def run(self, inputs: Mapping[str, Any], with_limits: bool = True) -> list[np.ndarray]:
        """Return the results. A removable singularity in space, as of sin(x)/x, is replaced by its limit."""
        values = self.values(inputs)
        if with_limits and self._singularities:
            return self._singularities.removed(values, inputs)
        return [values[result] for result in self.results]

    @cached_property
    def _singularities(self) -> Singularities:
        return Singularities(list(self.nodes), self.results)

    def outcomes(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether each comparison holds, for inputs of one length."""
        values, count = self.values(inputs), len(next(iter(inputs.values())))
        return np.reshape([np.broadcast_to(values[node], count) for node in self.comparisons], (-1, count))

    def leaves_floats(self, inputs: Mapping[str, Any]) -> np.ndarray:
        """Where some operation is close to overflow or underflow, so that a result says nothing."""
        sizes = [np.abs(value) for node, value in self.values(inputs).items() if node.kind in _CAN_OVERFLOW]
        extreme = [(size > _EXTREME) | ((size < 1 / _EXTREME) & (size > 0)) for size in sizes]
        return reduce(np.logical_or, extreme, np.array(False))

    def values(self, inputs: Mapping[str, Any]) -> dict[Node, Any]:
        """Return the value of each node."""
        return values_of(self.nodes, inputs)

    def _schedule(self, node: Node) -> None:
        if node not in self.nodes:
            for operand in node.operands:
                self._schedule(operand)
            self.nodes[node] = len(self.nodes)

    def _lower(self, expr: Expr) -> Node:
        if id(expr) not in self._by_expression:
            self._by_expression[id(expr)] = self._translate(expr)
        return self._by_expression[id(expr)]

    def _translate(self, expr: Expr) -> Node:
        kind = type(expr).__name__
        if isinstance(expr, classes.Variable | classes.Real | classes.Conj):
            return self._lower(expr.ufl_operands[0])
        if isinstance(expr, Spline):
            return self._node("spline", (self._lower(*expr.ufl_operands),), expr.pieces, id(expr.pieces))
        if kind in OPERATIONS:
            operands = [self._lower(operand) for operand in expr.ufl_operands]
            if kind in ("Sum", "Product"):
                operands.sort(key=lambda node: node.shape)
            if kind == "Ln" and operands[0].kind == "Division":
                operands = [self._node("Capped", (operands[0], operands[0].operands[1]), None, None)]
            return self._node(kind, tuple(operands), None, None)
        if isinstance(expr, Constant) and expr.ufl_shape == ():
            return self._node("parameter", (), expr.values(), expr)
        if isinstance(expr, classes.Indexed) and isinstance(expr.ufl_operands[0], Constant):
            vector, indices = expr.ufl_operands
            place = np.ravel_multi_index(tuple(map(int, indices)), vector.ufl_shape)
            return self._node("parameter", (), vector.values()[place : place + 1], (vector, place))
        if isinstance(expr, classes.IntValue | classes.Zero):
            return self._node("integer", (), int(expr), int(expr))
        if isinstance(expr, classes.FloatValue):
            return self._node("parameter", (), np.array([float(expr)]), float(expr))
        name = name_of(expr)
        if name:
            return self._node("input", (), name, name)
        raise InputError(
            f"a {kind} cannot be evaluated point by point. Use numbers, Constants, Functions, "
            "the function's own arguments and UFL's elementary functions."
        )

    def _node(self, kind: str, operands: tuple[Node, ...], value: Any, identity: Any) -> Node:
        content = (kind, operands, type(identity), identity)
        if content not in self._by_content:
            label = f"{kind} {value if kind in ('input', 'integer') else ''}".encode()
            shape = blake2b(label + b"".join(node.shape for node in operands), digest_size=8).digest()
            self._by_content[content] = Node(kind, operands, value, shape)
        return self._by_content[content]


def evaluate(expr: Expr, inputs: Mapping[str, Any] | None = None, shape: Any = ()) -> np.ndarray:
    """The values of `expr` for arrays of its symbols, broadcast against `shape`."""
    return Program([expr]).run(inputs or {})[0] + np.zeros(shape)


def constant_value(expr: Expr) -> float | None:
    """The value of an expression that depends on no symbol; None otherwise."""
    return None if names_in(expr) else float(evaluate(expr))


def tabulate(function: Callable[[Expr], Expr], points: np.ndarray | float) -> np.ndarray:
    """The values of a UFL function of one argument."""
    return evaluate(function(symbol("@point")), {"@point": points}, np.shape(points))
