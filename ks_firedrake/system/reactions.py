"""Evaluates reactions and inflows, in each of the ways that a stage may take them."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from ..errors import SolverError
from ..expressions import (
    Expr,
    Kernel,
    Slot,
    derivative,
    evaluate,
    finite_or_zero,
    gross,
    names_in,
    substitute,
    symbol,
)
from ..meshes.graph import Places
from ..model.derived import Derived, RampEnd
from ..model.network import Channel
from ..model.switches import with_switches_ramped
from ..runtime.parallel import total
from ..schemes import slots
from ..tolerances import ALMOST_ZERO
from .assembly import Layer, Submatrix
from .balance import Balance
from .guards import Guarded, Guards, largest_loss
from .quantities import Inputs, Quantities
from .state import State
from .terms import Label, Rates, Rows, Stage

_DT = Slot.number("dt")
_GAIN, _LOSS = Slot.array("gain"), Slot.array("loss")
# Derivatives are taken this far from 0, where that of √u is finite, and far beyond the cap on a loss.
_NUDGE = ALMOST_ZERO**2


class ReactionRates(Rates):
    """Some `channels` at some `places`. What a channel takes from one field, it gives to the others.

    :param guards: they change the channels' rates near bounds and jumps.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        places: Places,
        rows: Mapping[str, Rows],
        quantities: Quantities,
        guards: Guards | None = None,
        is_inflow: bool = False,
        unknowns: Collection[str] = (),
    ) -> None:
        self._places, self._quantities, self.guards = places, quantities, guards
        self._rows = {name: each for name, each in rows.items() if any(name in c.yields for c in channels)}
        self._all_rows = rows
        self.is_inflow, self.names = is_inflow, list(self._rows)
        sources, flows, turnovers, withheld = (dict.fromkeys(self._rows, 0) for _ in range(4))
        for channel in channels:
            unguarded = Guarded(channel.rate, dict.fromkeys(channel.yields, channel.rate), 0)
            shared, rates, turnover = guards.guarded(channel) if guards else unguarded
            # The size of the rate's terms before they cancel sets its round-off.
            turnover += self._turnover(channel.rate)
            for name, factor in channel.yields.items():
                sources[name] += factor * rates[name]
                flows[name] += abs(factor * rates[name])
                turnovers[name] += abs(factor) * turnover
                withheld[name] += abs(rates[name] - shared) if len(rates) > 1 else 0

        volume, targets = slots.VOLUME.here, [Slot.array(f"rate{k}") for k in range(len(self._rows))]
        #: What the loops read and write besides the fields.
        self.data: dict[str, Any] = {slots.VOLUME: places.volumes}
        for target, each in zip(targets, self._rows.values()):
            self.data[target] = each.rate if each.graph is places else np.zeros(places.owned)
        #: The rates that are evaluated at other places than their field's.
        self.rates_elsewhere = [
            (Layer(name, places), self.data[target])
            for target, (name, each) in zip(targets, self._rows.items())
            if each.graph is not places
        ]
        stores = [(f"rate{k}[i] += {{}}", volume * source) for k, source in enumerate(sources.values())]
        sums = [volume * part[name] for name in self._rows for part in (sources, flows, turnovers, withheld)]
        self._rates = Kernel(places.comm, stores, sums, targets)
        #: A row for each of `names`, with the first four of its `Rows.sums` from the loop's last run.
        self.last_sums = self._rates.sums.reshape(-1, 4)
        self._derivatives = self._compile_derivatives(sources, unknowns)

    def _turnover(self, rate: Expr) -> Expr:
        return gross(rate)

    def _compile_derivatives(self, sources: Mapping[str, Expr], unknowns: Collection[str]) -> Kernel:
        places, stores, targets, indices = self._places, list[tuple[str, Expr]](), list[Slot](), list[Slot]()
        self.blocks = []
        for name, source in sources.items():
            for other in sorted(names_in(source)):  # a set's own order differs from rank to rank
                if self._quantities.blocks_behind(other).isdisjoint(unknowns):
                    continue
                target, place = Slot.array(f"slope{len(stores)}"), "i] ="
                if other == name and self._rows[name].graph is places:
                    matrix, place, indices = self._rows[name].jacobian, "diagonal[i]] +=", [slots.DIAGONAL]
                    self.data |= {target: matrix.values, slots.DIAGONAL: matrix.pattern.diagonal}
                else:
                    self.data[target] = np.zeros(places.owned)
                    layers = Layer(name, places), Layer(other, places)
                    self.blocks.append(Submatrix(*layers, places.numbers, places.numbers, self.data[target]))
                targets.append(target)
                entry = _finite_derivative(source, other)
                if (
                    self.guards
                    and other == name
                    and _grows_like_a_root(source, name, self._quantities.derived)
                ):
                    # Near 0 Newton's method would head for the negative root. A fixed-point step does not.
                    entry = ufl.conditional(2 * entry * _DT.here > 1, 0, entry)
                stores.append((f"{target.variable}[{place} {{}}", slots.VOLUME.here * entry))
        return Kernel(places.comm, stores, targets=targets, indices=indices)

    def prepare(self, stage: Stage) -> None:
        self._numbers = {"t": stage.t, _DT: stage.dt} | (
            self.guards.numbers(stage, self._all_rows) if self.guards else {}
        )
        self.data |= self._numbers

    def add_rates(self, state: State) -> None:
        self._inputs = Inputs(self._quantities, self._places, state, self.data)
        self._rates(self._places.owned, self._inputs)
        for rows, own in zip(self._rows.values(), self.last_sums):
            rows.sums[:4] += own
            rows.sums[4] += own[0] if self.is_inflow else 0.0
        for layer, rates in self.rates_elsewhere:
            rows = self._rows[layer.name]
            rows.rate[: rows.graph.owned] += self._quantities.sampling.gathered(rates, rows.graph)
            rates.fill(0)

    def add_derivatives(self) -> None:
        self._derivatives(self._places.owned, self._inputs)


def _finite_derivative(source: Expr, name: str) -> Expr:
    field = symbol(name)
    nudged = ufl.conditional(ufl.eq(field, 0), _NUDGE, field)
    return finite_or_zero(substitute(derivative(source, name), {name: nudged}))


def _grows_like_a_root(source: Expr, name: str, derived: Derived) -> bool:
    """Whether its derivative tends to +∞ like a power as the field tends to 0, as that of u^(2/3) does."""
    others = {key: float(not isinstance(derived.get(key), RampEnd)) for key in names_in(source)}
    inputs = others | {name: np.array([ALMOST_ZERO, _NUDGE])}
    near, nearer = evaluate(derivative(source, name), inputs, 2)
    return bool(nearer > 1e3 * near > 0)


class LaggedReactions:
    """A field's reactions as gain − loss·(new value), from the known fields. Bounds then hold at any dt."""

    def __init__(self, balance: Balance) -> None:
        self._balance = balance
        self.gain, self.loss = np.zeros((2, balance.graph.owned))
        self._loops: dict[bool, Kernel] = {}

    def update(self, stage: Stage) -> float:
        """Returns the amount that the gain supplies. Raises SolverError if that is not finite."""
        balance, graph = self._balance, self._balance.graph
        # Stopping a sink at 0 makes sense only for a field that starts non-negative.
        is_bounded = balance.name in stage.non_negative and not balance.is_elliptic
        if is_bounded not in self._loops:
            gain, loss = self._split(is_bounded)
            stores, sums = [("gain[i] = {}", gain), ("loss[i] = {}", loss)], [slots.VOLUME.here * gain, loss]
            self._loops[is_bounded] = Kernel(graph.comm, stores, sums, [_GAIN, _LOSS])
        given = {"t": stage.t, _DT: stage.dt, slots.VOLUME: graph.volumes, _GAIN: self.gain, _LOSS: self.loss}
        inputs = Inputs(balance.quantities, graph, stage.known, given)
        gained, lost = total(graph.comm, self._loops[is_bounded](graph.owned, inputs)).tolist()
        if not math.isfinite(gained + lost):
            raise not_finite(balance)
        return stage.dt * gained

    def rates(self, rows: Rows) -> ReactionRates:
        """What evaluates gain − loss·field."""
        balance = self._balance
        channel = Channel(_GAIN.here - _LOSS.here * symbol(balance.name), {balance.name: 1})
        rates = ReactionRates(
            [channel], balance.graph, {balance.name: rows}, balance.quantities, unknowns=[balance.name]
        )
        rates.data |= {_GAIN: self.gain, _LOSS: self.loss}
        return rates

    def _split(self, is_bounded: bool) -> tuple[Expr, Expr]:
        balance, gain, loss = self._balance, ufl.zero(), ufl.zero()
        species = balance.quantities.scheme.model.species.get(balance.name)
        bound = species.bound if species and math.isfinite(species.upper_bound) else None
        scheme = balance.quantities.scheme

        def averaged(term: Expr) -> Expr:  # Patankar's loss stops the field's own sink without a ramp
            return scheme.averaged(with_switches_ramped(term, scheme.derived, but_for=[balance.name]))

        # An elliptic signal that exchanges is first found from the other fields as they are.
        for term in balance.labelled(Label.MAY_LAG) + balance.labelled(Label.EXCHANGE):
            if Label.LINEAR in term.labels:
                # A negative decay is growth, which must be explicit to keep the sign.
                decay = averaged(term.coefficient)
                parts = -ufl.min_value(decay, 0) * symbol(balance.name), ufl.max_value(decay, 0)
            elif is_bounded:
                parts = _patankar(averaged(term.formula), balance.name, bound, largest_loss(balance.graph))
            else:
                parts = _damped(averaged(term.formula), balance.name)
            gain, loss = gain + parts[0], loss + parts[1]
        return gain, loss


def not_finite(balance: Balance) -> SolverError:
    """The error for reactions that are undefined."""
    terms = "growth" if balance.is_species else "production or decay"
    return SolverError(f"the {terms} of {balance.name} is not finite for the present fields")


def _positive_part(expr: Expr) -> Expr:
    """Also 0 for NaN, which a derivative or a ratio may be at a bound."""
    return ufl.conditional(expr > 0, expr, 0)


def _damped(reaction: Expr, name: str) -> tuple[Expr, Expr]:
    """Gain and loss for a field without bounds: implicit in whatever damps it."""
    loss = _positive_part(-ufl.as_ufl(derivative(reaction, name)))
    return reaction + loss * symbol(name), loss


def _patankar(reaction: Expr, name: str, upper_bound: Expr | None, most: float) -> tuple[Expr, Expr]:
    """Gain and loss with 0 ≤ gain ≤ loss·upper_bound, which equal the reaction at the old value.

    This is Patankar's trick, with the loss raised to the linearised one for stability.
    """
    old = symbol(name)
    loss = ufl.max_value(_damped(reaction, name)[1], ufl.conditional(old > 0, -reaction / old, 0))
    if upper_bound is not None:
        loss = ufl.max_value(loss, ufl.conditional(old < upper_bound, reaction / (upper_bound - old), 0))
    loss = ufl.min_value(loss, most / _DT.here)
    # The limits act only where the reaction would push a field through the bound that it sits on.
    gain = ufl.max_value(reaction + loss * old, 0)
    return (gain if upper_bound is None else ufl.min_value(gain, loss * upper_bound)), loss
