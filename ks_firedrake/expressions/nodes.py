"""The operations of a flattened expression, and their values in C and in NumPy."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

# UFL class name: (C template, NumPy function). Max and min pass NaN on in both.
OPERATIONS: dict[str, tuple[str, Callable[..., Any]]] = {
    "Sum": ("{} + {}", operator.add),
    "Product": ("{} * {}", operator.mul),
    "Division": ("{} / {}", np.divide),
    "Power": ("pow({}, {})", np.power),
    "Abs": ("fabs({})", np.abs),
    "MaxValue": ("{0} > {1} || {0} != {0} ? {0} : {1}", np.maximum),
    "MinValue": ("{0} < {1} || {0} != {0} ? {0} : {1}", np.minimum),
    "Conditional": ("{} ? {} : {}", np.where),
    "LT": ("{} < {}", operator.lt),
    "GT": ("{} > {}", operator.gt),
    "LE": ("{} <= {}", operator.le),
    "GE": ("{} >= {}", operator.ge),
    "EQ": ("{} == {}", operator.eq),
    "NE": ("{} != {}", operator.ne),
    "AndCondition": ("{} && {}", np.logical_and),
    "OrCondition": ("{} || {}", np.logical_or),
    "NotCondition": ("!{}", np.logical_not),
    "Ln": ("log({})", np.log),
    # Of a quotient and its denominator. It keeps log(K/u) finite in a tail, where K/u overflows.
    "Capped": (
        "{0} == INFINITY && {1} != 0 ? 1e308 : {0}",
        lambda quotient, below: np.where((quotient == np.inf) & (below != 0), 1e308, quotient),
    ),
    "Erf": ("erf({})", lambda x: scipy.special.erf(x)),
    "Atan2": ("atan2({}, {})", np.arctan2),
    "Acos": ("acos({})", np.arccos),
    "Asin": ("asin({})", np.arcsin),
    "Atan": ("atan({})", np.arctan),
    **{
        name.capitalize(): (name + "({})", getattr(np, name))
        for name in ("sqrt", "exp", "cos", "sin", "tan", "cosh", "sinh", "tanh")
    },
}
# A product with a logarithm as a factor. It takes 0·log(0) for 0, which is the limit of u·log(K/u) at u = 0.
_LOGARITHMIC_PRODUCT: tuple[str, Callable[..., Any]] = (
    "({0} == 0 && isinf({1})) || ({1} == 0 && isinf({0})) ? 0 : {0} * {1}",
    lambda a, b: np.where(((a == 0) & np.isinf(b)) | ((b == 0) & np.isinf(a)), 0.0, a * b),
)


@dataclass(frozen=True, eq=False)
class Node:
    """An operation, or a leaf: an "input" (by name), a "parameter" or an "integer".

    A parameter's value is an array of one number. It is the Constant's own, so it follows assignments.
    """

    kind: str
    operands: tuple["Node", ...]
    value: Any
    # Blind to parameter values, so that ordering by it gives the same C code for all of them.
    shape: bytes

    @property
    def number(self) -> float:
        """The present value of a parameter or an integer."""
        return float(self.value[0]) if self.kind == "parameter" else self.value

    @cached_property
    def operation(self) -> tuple[str, Callable[..., Any]]:
        """The C template and the NumPy function of a node with operands."""
        has_logarithm = self.kind == "Product" and any(operand._is_logarithmic for operand in self.operands)
        return _LOGARITHMIC_PRODUCT if has_logarithm else OPERATIONS[self.kind]

    @cached_property
    def _is_logarithmic(self) -> bool:
        """Whether it is a sum or a product of logarithms and leaves, with at least one logarithm."""
        if self.kind not in ("Sum", "Product"):
            return self.kind == "Ln"
        inner = [operand for operand in self.operands if not operand._is_polynomial]
        return bool(inner) and all(operand._is_logarithmic for operand in inner)

    @cached_property
    def _is_polynomial(self) -> bool:
        is_arithmetic = self.kind in ("Sum", "Product") or not self.operands
        return is_arithmetic and all(operand._is_polynomial for operand in self.operands)

    def evaluate(self, operands: Sequence[Any], inputs: Mapping[str, Any]) -> Any:
        if operands:
            return (
                self.value.polynomials(*operands) if self.kind == "spline" else self.operation[1](*operands)
            )
        if self.kind == "input":
            return np.asarray(inputs[self.value], dtype=float)
        return self.value[0] if self.kind == "parameter" else np.float64(self.value)


def values_of(nodes: Iterable[Node], inputs: Mapping[str, Any]) -> dict[Node, Any]:
    """Return the value of each node. Operands must come before the operations that use them."""
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            values[node] = node.evaluate([values[operand] for operand in node.operands], inputs)
    return values
