"""Changes a reaction, within a millionth of a bound or of a jump, so that an implicit stage has a solution.

A field stops at its bound. The others in its reaction stop with it only if the typed rate vanishes there.
A sink that acts only above 0.3 brings its field to rest there, partly on. For that, its jump becomes a ramp.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl.classes import GE, GT, LE, LT
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Expr, Program, Slot, as_constant, name_of, names_in, substitute, symbol
from ..model.network import Channel
from ..tolerances import ALMOST_ZERO
from .balance import Balance
from .terms import Rows, Stage

#: A sink that stays finite while its field vanishes has no finite rate. This much empties a volume.
LARGEST_LOSS_PER_STEP = 1e12
# A channel that would overfill a field fades out over this share of its bound. A ramp is as wide.
_LAST_ROOM = 1e-6
_HALF_WIDTH = _LAST_ROOM / 2


class Guarded(NamedTuple):
    """A channel's rate."""

    #: As its fields share it; and as each takes it, which differs only where that field is held at a bound.
    shared: Expr
    by_field: dict[str, Expr]
    #: The size of the further numbers that it is now computed from.
    turnover: Expr


class Guards:
    """For some channels, which change the fields of these `balances`."""

    def __init__(self, channels: Sequence[Channel], balances: Mapping[str, Balance]) -> None:
        self._balances = {
            name: each for name, each in balances.items() if any(name in c.yields for c in channels)
        }
        self._found = [found for channel in channels for found in self._thresholds(channel.rate)]
        self._levels = Program([level for _, level in self._found])

    def guarded(self, channel: Channel) -> Guarded:
        shared, turnover = self._ramped(channel.rate)
        if len(channel.yields) > 1:
            for name, change in channel.yields.items():
                shared, more = self._stopped(shared, name, change, channel.rate)
                turnover += more
        by_field = {}
        for name, change in channel.yields.items():
            by_field[name], more = self._stopped(shared, name, change)
            turnover += more
        return Guarded(shared, by_field, turnover)

    def _stopped(self, rate: Expr, name: str, change: Expr, typed: Expr | None = None) -> tuple[Expr, Expr]:
        """The rate, slowed before it pushes a field through a bound; and the turnover that this adds.

        :param typed: slow it only as far as this rate vanishes at the bound.
        """
        field, turnover = symbol(name), 0
        if np.isfinite(self._balances[name].upper_bound):
            full = self._balances[name].quantities.scheme.model.species[name].bound
            when_full, closeness = substitute(rate, {name: full}), 1 - (full - field) / (_LAST_ROOM * full)
            fades = ufl.And(closeness > 0, change * when_full > 0)
            if typed is not None:
                push = _push(change * typed, name, full, (1 + _HALF_WIDTH) * full)
                fades = ufl.And(fades, push <= 0)
            rate = ufl.conditional(fades, rate - closeness * when_full, rate)
            turnover = ufl.conditional(fades, abs(when_full) / _LAST_ROOM, 0)
        most = _loss_cap(name).here * ufl.conditional(field > 0, field, 0)
        if typed is not None:
            most += _push(-change * typed, name, 0.0, -ALMOST_ZERO)
        return ufl.conditional(-change * rate > most, -most / change, rate), turnover

    def caps(self, stage: Stage, rows: Mapping[str, Rows]) -> dict[str, float]:
        """The numbers that those rates read. No comparison with an infinite one holds, not even at 0."""
        return {
            _loss_cap(name): LARGEST_LOSS_PER_STEP * each.pace
            if name in stage.non_negative and each.pace > 0
            else np.inf
            for name, each in rows.items()
        }

    def limit_step(self, name: str, values: np.ndarray, step: np.ndarray) -> None:
        """Stop a Newton step, which is subtracted, on a ramp that it would jump over."""
        for (field, _), level in zip(self._found, self._levels.run({})):
            if field == name and level != 0:
                gap = values - level
                jumps = (np.abs(gap) >= _HALF_WIDTH * abs(level)) & (np.sign(gap) * step > np.abs(gap))
                step[jumps] = gap[jumps]

    def _ramped(self, rate: Expr) -> tuple[Expr, Expr]:
        turnover = 0
        for name, level in self._thresholds(rate):
            field, margin = symbol(name), _HALF_WIDTH * abs(level)
            below, above = (substitute(rate, {name: level + side * margin}) for side in (-1, 1))
            is_on_ramp = abs(field - level) < margin
            share = (field - level + margin) / (2 * margin)
            turnover += ufl.conditional(is_on_ramp, abs(above - below) / _HALF_WIDTH, 0)
            rate = ufl.conditional(is_on_ramp, below + share * (above - below), rate)
        return rate, turnover

    def _thresholds(self, rate: Expr) -> list[tuple[str, Expr]]:
        """The fields that a rate compares with constants, and those constants."""
        found = []
        for node in unique_pre_traversal(ufl.as_ufl(rate)):
            if isinstance(node, LT | LE | GT | GE):
                for field, level in (node.ufl_operands, node.ufl_operands[::-1]):
                    if not field.ufl_operands and name_of(field) in self._balances and not names_in(level):
                        # UFL would refuse to divide by a plain 0.
                        is_plain = isinstance(level, ufl.classes.ConstantValue)
                        found.append((str(name_of(field)), as_constant(float(level)) if is_plain else level))
        return found


def _push(outwards: Expr, name: str, bound: Expr, beyond: Expr) -> Expr:
    """What is left of a rate at a bound. It is 0 too if the rate ends right there, or is undefined."""
    at, outside = (substitute(outwards, {name: value}) for value in (bound, beyond))
    return ufl.conditional(ufl.And(at > 0, ufl.Not(outside <= 0)), at, 0)


def _loss_cap(name: str) -> Slot:
    return Slot.number(f"cap of {name}")
