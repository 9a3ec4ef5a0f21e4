"""Changes a reaction, within a millionth of a bound or of a jump, so that an implicit stage has a solution.

A field stops at its bound. The others in its reaction stop with it only if the typed rate vanishes there.
Jumps become the ramps of `ramps.py`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..expressions import Expr, Slot, substitute, symbol
from ..meshes.graph import Graph
from ..model.network import Channel
from ..schemes.limiter import NEARLY_EMPTY_AT_HIGH_DEGREE
from ..tolerances import ALMOST_ZERO, RAMP_HALF_WIDTH
from .balance import Balance
from .ramps import Ramps
from .terms import Rows, Stage

#: A sink that stays finite while its field vanishes has no finite rate. This much empties a volume.
_LARGEST_LOSS = 1e12
# A channel that would overfill a field fades out over this fraction of its bound.
_LAST_ROOM = 2 * RAMP_HALF_WIDTH


def largest_loss(graph: Graph) -> float:
    """The most that a step may take from a volume, as a multiple of what it leaves there.

    The trace that is left must be small enough for a limiter to treat it as empty.
    """
    return _LARGEST_LOSS / (NEARLY_EMPTY_AT_HIGH_DEGREE if graph.degree > 1 else 1)


class Guarded(NamedTuple):
    """A channel's rate."""

    #: As its fields share it; and as each takes it, which differs only where that field is held at a bound.
    shared: Expr
    by_field: dict[str, Expr]
    #: The size of the further numbers that it is now computed from.
    turnover: Expr


class Guards:
    """The guards of some channels, which change the fields of these `balances`.

    :param ramps: by default, the channels have ramps of their own.
    """

    def __init__(
        self, channels: Sequence[Channel], balances: Mapping[str, Balance], ramps: Ramps | None = None
    ) -> None:
        self._balances = {
            name: each for name, each in balances.items() if any(name in c.yields for c in channels)
        }
        self.ramps = ramps or Ramps([channel.rate for channel in channels], self._balances)

    def guarded(self, channel: Channel) -> Guarded:
        shared, turnover = self.ramps.ramped(channel.rate)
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
        species = self._balances[name].quantities.scheme.model.species.get(name)
        floor, ceiling = (species.floor, species.ceiling) if species else (0, None)
        # The cap on a loss, below, stops a field at 0.
        for bound, other, outwards in (
            (ceiling, floor, 1),
            (floor if species and species.lower_bound else None, ceiling, -1),
        ):
            if bound is None:
                continue
            size = outwards * (bound - other) if other is not None else abs(bound) + ALMOST_ZERO
            at_bound, closeness = (
                substitute(rate, {name: bound}),
                1 - outwards * (bound - field) / (_LAST_ROOM * size),
            )
            fades = ufl.And(closeness > 0, outwards * change * at_bound > 0)
            if typed is not None:
                push = _push(
                    outwards * change * typed, name, bound, bound + outwards * RAMP_HALF_WIDTH * size
                )
                fades = ufl.And(fades, push <= 0)
            rate = ufl.conditional(fades, rate - closeness * at_bound, rate)
            turnover += ufl.conditional(fades, abs(at_bound) / _LAST_ROOM, 0)
        most = _loss_cap(name).here * ufl.conditional(field > 0, field, 0)
        if typed is not None:
            most += _push(-change * typed, name, 0.0, -ALMOST_ZERO)
        return ufl.conditional(-change * rate > most, -most / change, rate), turnover

    def numbers(self, stage: Stage, rows: Mapping[str, Rows]) -> dict[str, float]:
        """The numbers that the guarded rates read. No comparison with an infinite cap holds, even at 0."""
        numbers = self.ramps.numbers(stage, rows)
        for name in self._balances:
            graph, pace = rows[name].graph, rows[name].pace
            is_bounded = name in stage.non_negative and pace > 0
            numbers[_loss_cap(name)] = largest_loss(graph) * pace if is_bounded else np.inf
        return numbers


def _push(outwards: Expr, name: str, bound: Expr, beyond: Expr) -> Expr:
    """What is left of a rate at a bound. It is 0 too if the rate ends right there, or is undefined."""
    at, outside = (substitute(outwards, {name: value}) for value in (bound, beyond))
    return ufl.conditional(ufl.And(at > 0, ufl.Not(outside <= 0)), at, 0)


def _loss_cap(name: str) -> Slot:
    return Slot.number(f"cap of {name}")
