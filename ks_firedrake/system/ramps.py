"""Replaces a jump in a reaction by a ramp that is a millionth wide, so that an implicit stage has a solution.

A sink that acts only above 0.3 then brings its field to rest there, partly on.
A jump at the bound 0, or at a level of an integral, is left to `model/switches.py`.
"""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import ufl
from ufl.classes import GE, GT, LE, LT
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Expr, Program, Slot, as_constant, derivative, names_in, substitute, symbol
from ..runtime.parallel import anywhere, global_max
from ..tolerances import RAMP_HALF_WIDTH
from .balance import Balance
from .quantities import Inputs
from .state import State
from .terms import Rows, Stage

# A field without a bound has a ramp at 0 too. It is as wide as one at this fraction of the field's size.
_LEAST_LEVEL = 1e-3


class Ramps:
    """The ramps for the comparisons that some rates make with the fields of these `balances`."""

    def __init__(self, rates: Sequence[Expr], balances: Mapping[str, Balance]) -> None:
        self._balances, self._with_ramps = balances, set[str]()
        thresholds = [found for rate in rates for found in self._thresholds(rate)]
        #: For each field at whose values a rate jumps: the two ends of each ramp, in turn.
        self._ramps = {
            name: Program(
                [part for key, level in thresholds if key == name for part in self._ramp(name, level)]
            )
            for name, _ in thresholds
        }

    @classmethod
    def for_exchanges(cls, balances: Mapping[str, Balance]) -> Self:
        """Common ramps for all the sources of these fields, and for the integrands within those."""
        quantities = next(iter(balances.values())).quantities
        rates = [quantities.scheme.averaged(balance.sources) for balance in balances.values()]
        return cls([*rates, *(term for term, _ in quantities.integrands.values())], balances)

    def ramped(self, rate: Expr) -> tuple[Expr, Expr]:
        """The rate with ramps, and the size of the further numbers that it is now computed from."""
        turnover = 0
        for name, level in self._thresholds(rate):
            field, (lower, upper) = symbol(name), self._ramp(name, level)
            below, above = (substitute(rate, {name: end}) for end in (lower, upper))
            is_on_ramp = ufl.And(field > lower, field < upper)
            turnover += ufl.conditional(is_on_ramp, abs(above - below) / RAMP_HALF_WIDTH, 0)
            fraction = (field - lower) / (upper - lower)
            rate = ufl.conditional(is_on_ramp, below + fraction * (above - below), rate)
        return rate, turnover

    def _ramp(self, name: str, level: Expr) -> tuple[Expr, Expr]:
        """The two ends of the ramp for a jump at this value of a field."""
        self._with_ramps.add(name)  # `ramped` may meet more fields than the given rates compare
        margin = RAMP_HALF_WIDTH * ufl.max_value(abs(level), _least_level(name).here)
        return level - margin, level + margin

    def numbers(self, stage: Stage, rows: Mapping[str, Rows]) -> dict[str, float]:
        """The numbers that the ramped rates read in a stage."""
        self._numbers = {"t": stage.t}
        for name in sorted(self._with_ramps):
            field, pace = stage.known[name], rows[name].pace
            is_bounded = name in stage.non_negative and pace > 0
            size = 0.0 if is_bounded else global_max(field.graph.comm, np.abs(field.values))
            self._numbers[_least_level(name)] = _LEAST_LEVEL * size
        return dict(self._numbers)

    def limit_step(self, name: str, state: State, step: np.ndarray, passes_rising: bool) -> None:
        """Stop a Newton step, which is subtracted, on a ramp that it would jump over.

        :param passes_rising: let it pass a ramp on which the field's own source rises. No field rests there,
            and Newton's method would be sent back from it.
        """
        if name not in self._ramps:
            return
        field = state[name]
        parts = self._ramps[name].run(
            Inputs(self._balances[name].quantities, field.graph, state, self._numbers)
        )
        for lower, upper in zip(parts[::2], parts[1::2]):
            gap, is_off = (
                field.values - (lower + upper) / 2,
                (field.values <= lower) | (field.values >= upper),
            )
            jumps = (lower < upper) & is_off & (np.sign(gap) * step > np.abs(gap))
            if passes_rising and anywhere(field.graph.comm, jumps):
                margin, time = upper - lower, self._numbers["t"]
                below, above = (
                    self._balances[name].sources_at(x, state, time) for x in (lower - margin, upper + margin)
                )
                jumps &= ~(above > below)
            step[jumps] = gap[jumps]

    def _thresholds(self, rate: Expr) -> list[tuple[str, Expr]]:
        """The field of each comparison in a rate, and its value at which the outcome changes."""
        found = []
        for node in unique_pre_traversal(ufl.as_ufl(rate)):
            compared = names_in(node) if isinstance(node, LT | LE | GT | GE) else set()
            for name in [name for name in self._balances if name in compared][:1]:
                gap = node.ufl_operands[0] - node.ufl_operands[1]
                steepness = derivative(gap, name)
                # The gap may hold the outcome of another comparison, or a compartment may meet a place.
                if isinstance(steepness, ufl.classes.Zero) or not self._balances[name].can_read(compared):
                    continue
                # For any but a straight line, this is Newton's estimate, which is exact near the jump.
                at = symbol(name) if name in names_in(steepness) else as_constant(0)
                found.append((name, at - substitute(gap, {name: at}) / steepness))
        return found


def _least_level(name: str) -> Slot:
    return Slot.number(f"least level of {name}")
