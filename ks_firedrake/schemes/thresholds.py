"""Reactions that switch at a value of their field, as a sink does that acts only above 0.3.

The field then comes to rest at that value, with the reaction partly on. An implicit stage has no solution
for that, unless the jump is a ramp. This one is a millionth of the value wide.
"""

from collections.abc import Collection

import numpy as np
import ufl
from ufl.classes import GE, GT, LE, LT
from ufl.corealg.traversal import unique_pre_traversal

from ..pointwise.program import Program
from ..pointwise.symbols import Expr, name_of, names_in, substitute, symbol

_HALF_WIDTH = 5e-7


def _thresholds(rate: Expr, names: Collection[str]) -> list[tuple[str, Expr]]:
    """The fields that a rate compares with constants, and those constants."""
    found = []
    for node in unique_pre_traversal(ufl.as_ufl(rate)):
        if isinstance(node, LT | LE | GT | GE):
            for field, level in (node.ufl_operands, node.ufl_operands[::-1]):
                if not field.ufl_operands and name_of(field) in names and not names_in(level):
                    found.append((str(name_of(field)), level))
    return found


class Thresholds:
    """Those in some rates, for the fields with these `names`."""

    def __init__(self, rates: list[Expr], names: Collection[str]) -> None:
        self._names = names
        self._found = [found for rate in rates for found in _thresholds(rate, names)]
        self._levels = Program([level for _, level in self._found])

    def ramped(self, rate: Expr) -> tuple[Expr, Expr]:
        """The rate with ramps for its jumps, and the size of the numbers that those are computed from."""
        turnover = 0
        for name, level in _thresholds(rate, self._names):
            field, margin = symbol(name), _HALF_WIDTH * abs(level)
            below, above = (substitute(rate, {name: level + side * margin}) for side in (-1, 1))
            is_on_ramp = abs(field - level) < margin
            share = (field - level + margin) / (2 * margin)
            turnover += ufl.conditional(is_on_ramp, abs(above - below) / _HALF_WIDTH, 0)
            rate = ufl.conditional(is_on_ramp, below + share * (above - below), rate)
        return rate, turnover

    def limit_step(self, name: str, values: np.ndarray, step: np.ndarray) -> None:
        """Stop a Newton step, which is subtracted, on a ramp that it would jump over."""
        for (field, _), level in zip(self._found, self._levels.run({})):
            if field == name and level != 0:
                gap = values - level
                jumps = (np.abs(gap) >= _HALF_WIDTH * abs(level)) & (np.sign(gap) * step > np.abs(gap))
                step[jumps] = gap[jumps]
