"""Changes a reaction, within a millionth of a bound or of a jump, so that an implicit stage has a solution.

A channel slows down just before it would push a field through a bound, and so does for all its fields. A sink
that acts only above 0.3 brings its field to rest there, partly on. For that, its jump becomes a ramp.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from ufl.classes import GE, GT, LE, LT
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Expr, Program, Slot, name_of, names_in, substitute, symbol
from ..model.network import Channel
from .balance import Balance
from .terms import Rows, Stage

#: A sink that stays finite while its field vanishes has no finite rate. This much empties a volume.
LARGEST_LOSS_PER_STEP = 1e12
# A channel that would overfill a field fades out over this share of its bound. A ramp is as wide.
_LAST_ROOM = 1e-6
_HALF_WIDTH = _LAST_ROOM / 2


class Guards:
    """For some channels, which change the fields of these `balances`."""

    def __init__(self, channels: Sequence[Channel], balances: Mapping[str, Balance]) -> None:
        self._balances = {
            name: each for name, each in balances.items() if any(name in c.yields for c in channels)
        }
        self._found = [found for channel in channels for found in self._thresholds(channel.rate)]
        self._levels = Program([level for _, level in self._found])

    def guarded(self, channel: Channel) -> tuple[Expr, Expr]:
        """The rate, and the size of the further numbers that it is now computed from."""
        rate, turnover = self._ramped(channel.rate)
        for name, change in channel.yields.items():
            if np.isfinite(self._balances[name].upper_bound):
                full = self._balances[name].quantities.scheme.model.species[name].bound
                when_full = substitute(rate, {name: full})
                closeness = 1 - (full - symbol(name)) / (_LAST_ROOM * full)
                overfills = ufl.And(closeness > 0, change * when_full > 0)
                rate = ufl.conditional(overfills, rate - closeness * when_full, rate)
                turnover = ufl.conditional(overfills, turnover + abs(when_full) / _LAST_ROOM, turnover)
        for name, change in channel.yields.items():
            most = _loss_cap(name).here * ufl.conditional(symbol(name) > 0, symbol(name), 0)
            rate = ufl.conditional(-change * rate > most, -most / change, rate)
        return rate, turnover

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
                        found.append((str(name_of(field)), level))
        return found


def _loss_cap(name: str) -> Slot:
    return Slot.number(f"cap of {name}")
