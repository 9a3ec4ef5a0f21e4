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

from ..expressions import Expr, Slot, as_constant, derivative, names_in, substitute, symbol
from ..meshes.graph import Graph
from ..model.network import Channel
from ..runtime.parallel import global_max
from ..schemes.limiter import NEARLY_EMPTY_AT_HIGH_DEGREE
from ..tolerances import ALMOST_ZERO
from .balance import Balance
from .state import State
from .terms import Rows, Stage

#: A sink that stays finite while its field vanishes has no finite rate. This much empties a volume.
_LARGEST_LOSS = 1e12
# A channel that would overfill a field fades out over this share of its bound. A ramp is as wide.
_LAST_ROOM = 1e-6
_HALF_WIDTH = _LAST_ROOM / 2
# A field without a bound has a ramp at 0 too. It is as wide as one at this share of the field's size.
_LEAST_LEVEL = 1e-3


def largest_loss(graph: Graph) -> float:
    """In one step, as a multiple of what is left. The trace that this leaves must be empty to a limiter."""
    return _LARGEST_LOSS / (NEARLY_EMPTY_AT_HIGH_DEGREE if graph.degree > 1 else 1)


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
        #: For each field, the values at which the rates jump.
        self._levels: dict[str, list[Expr]] = {name: [] for name in self._balances}
        for name, level in (found for channel in channels for found in self._thresholds(channel.rate)):
            self._levels[name].append(level)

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
        self._t, self._numbers = stage.t, dict[str, float]()
        for name, each in rows.items():
            is_bounded = name in stage.non_negative and each.pace > 0
            self._numbers[_loss_cap(name)] = largest_loss(each.graph) * each.pace if is_bounded else np.inf
            if self._levels.get(name):
                size = 0.0 if is_bounded else global_max(each.graph.comm, np.abs(stage.known[name].values))
                self._numbers[_least_level(name)] = _LEAST_LEVEL * size
        return self._numbers

    def limit_step(self, name: str, state: State, step: np.ndarray) -> None:
        """Stop a Newton step, which is subtracted, on a ramp that it would jump over."""
        if not self._levels[name]:
            return
        field, least = state[name], self._numbers[_least_level(name)]
        for level in self._balances[name].quantities.evaluate(
            self._levels[name], field.graph, state, self._t
        ):
            gap, margin = field.values - level, _HALF_WIDTH * np.maximum(np.abs(level), least)
            jumps = (margin > 0) & (np.abs(gap) >= margin) & (np.sign(gap) * step > np.abs(gap))
            step[jumps] = gap[jumps]

    def _ramped(self, rate: Expr) -> tuple[Expr, Expr]:
        turnover = 0
        for name, level in self._thresholds(rate):
            field, margin = symbol(name), _HALF_WIDTH * ufl.max_value(abs(level), _least_level(name).here)
            below, above = (substitute(rate, {name: level + side * margin}) for side in (-1, 1))
            is_on_ramp = abs(field - level) < margin
            share = (field - level + margin) / (2 * margin)
            turnover += ufl.conditional(is_on_ramp, abs(above - below) / _HALF_WIDTH, 0)
            rate = ufl.conditional(is_on_ramp, below + share * (above - below), rate)
        return rate, turnover

    def _thresholds(self, rate: Expr) -> list[tuple[str, Expr]]:
        """For each comparison in a rate: a field in it, and the value of that field at which it changes."""
        found = []
        for node in unique_pre_traversal(ufl.as_ufl(rate)):
            names = [
                name
                for name in self._balances
                if isinstance(node, LT | LE | GT | GE) and name in names_in(node)
            ]
            for name in names[:1]:
                gap = node.ufl_operands[0] - node.ufl_operands[1]
                slope = derivative(gap, name)
                if isinstance(slope, ufl.classes.Zero):  # it compares the outcome of another comparison
                    continue
                # For any but a straight line, this is Newton's estimate, which is exact near the jump.
                at = symbol(name) if name in names_in(slope) else as_constant(0)
                found.append((name, at - substitute(gap, {name: at}) / slope))
        return found


def _push(outwards: Expr, name: str, bound: Expr, beyond: Expr) -> Expr:
    """What is left of a rate at a bound. It is 0 too if the rate ends right there, or is undefined."""
    at, outside = (substitute(outwards, {name: value}) for value in (bound, beyond))
    return ufl.conditional(ufl.And(at > 0, ufl.Not(outside <= 0)), at, 0)


def _least_level(name: str) -> Slot:
    return Slot.number(f"least level of {name}")


def _loss_cap(name: str) -> Slot:
    return Slot.number(f"cap of {name}")
