"""Reactions at the unknown values. What a channel takes from one field, it gives to the others."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl

from ..model.network import Channel
from ..pointwise.kernel import Kernel
from ..pointwise.slot import Slot
from ..pointwise.symbols import Expr, derivative, finite_or_zero, names_in, parameter, substitute, symbol
from . import slots
from .balance import Balance, Block, Layer, Stage
from .graph import Places
from .lagged_reactions import LARGEST_LOSS_PER_STEP
from .quantities import Quantities
from .state import Inputs, State
from .thresholds import Thresholds

# A channel that would overfill a field fades out over this share of its bound.
_LAST_ROOM = 1e-6
# Slopes are taken this far from 0, where that of √u is finite, and far beyond the cap on a loss.
_ALMOST_ZERO = 1e-200


class ImplicitReactions:
    """The `channels`, evaluated at `places`, for the `balances` that are solved together.

    A channel slows down just before it would push a field through a bound, and so does for all its fields.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        places: Places,
        balances: Mapping[str, Balance],
        quantities: Quantities,
    ) -> None:
        self._places, self._sampling = places, quantities.sampling
        self._balances = {name: b for name, b in balances.items() if any(name in c.yields for c in channels)}
        self.names = list(self._balances)
        #: Whether these are what flows in through the boundary.
        self.is_inflow = all(channel.is_inflow for channel in channels)
        sources, flows, turnovers = (dict.fromkeys(self._balances, 0) for _ in range(3))
        self.thresholds = Thresholds([channel.rate for channel in channels], self.names)
        for channel in channels:
            rate, turnover = _capped(channel, balances, self.thresholds)
            for name, factor in channel.yields.items():
                sources[name] += parameter(factor) * rate
                flows[name] += abs(parameter(factor) * rate)
                turnovers[name] += parameter(abs(factor)) * turnover

        step = slots.DT.here * slots.VOLUME.here
        self._amounts = {name: np.zeros(places.owned) for name in self._balances}
        targets = [Slot.array(f"amount{k}") for k in range(len(self._amounts))]
        self._arrays: dict[str, np.ndarray] = dict(zip(targets, self._amounts.values()))
        self._arrays[slots.VOLUME] = places.volumes
        stores = [(f"amount{k}[i] = {{}}", step * source) for k, source in enumerate(sources.values())]
        sums = [step * part[name] for name in self._balances for part in (sources, flows, turnovers)]
        self._residual = Kernel(places.comm, stores, sums, targets)

        #: The Jacobian of what `subtract` does.
        self.blocks: list[Block] = []
        stores, targets = [], []
        for name, source in sources.items():
            # Sorted, as a set's own order differs from rank to rank.
            for other in sorted(names_in(source)):
                if quantities.fields_behind(other).isdisjoint(balances):
                    continue
                targets.append(Slot.array(f"slope{len(stores)}"))
                entries = self._arrays[targets[-1]] = np.zeros(places.owned)
                layers = Layer(name, places), Layer(other, places)
                self.blocks.append(Block(*layers, places.numbers, places.numbers, entries))
                slope = -parameter(balances[name].weight) * step * _finite_slope(source, other)
                stores.append((f"slope{len(stores)}[i] = {{}}", slope))
        self._jacobian = Kernel(places.comm, stores, targets=targets)

    def prepare(self, stage: Stage) -> None:
        """Call it after the balances' own."""
        self._numbers = {"t": stage.t, slots.DT: stage.dt}
        for name, balance in self._balances.items():
            # No comparison with an infinite cap holds, not even where the field is 0.
            capped = name in stage.non_negative and balance.pace > 0
            self._numbers[_loss_cap(name)] = LARGEST_LOSS_PER_STEP * balance.pace if capped else np.inf

    def subtract(self, state: State) -> dict[str, np.ndarray]:
        """Take the reactions off the residuals.

        Returns this rank's share of each field's net gain, of its channels' sizes and of their terms' sizes.
        """
        self._inputs = Inputs(self._places, state, self._arrays | self._numbers)
        sums = self._residual(self._places.owned, self._inputs)
        for name, balance in self._balances.items():
            amounts = self._amounts[name]
            if balance.graph is not self._places:
                amounts = self._sampling.gathered(amounts, balance.graph)
            balance.residual[: balance.graph.owned] -= balance.weight * amounts
        return dict(zip(self._balances, sums.reshape(-1, 3)))

    def assemble_jacobian(self) -> None:
        """At the state of the last `subtract`."""
        self._jacobian(self._places.owned, self._inputs)


def _loss_cap(name: str) -> Slot:
    return Slot.number(f"cap of {name}")


def _capped(channel: Channel, balances: Mapping[str, Balance], thresholds: Thresholds) -> tuple[Expr, Expr]:
    """The rate, and the size of the numbers that it is computed from."""
    rate, turnover = thresholds.ramped(channel.rate)
    turnover += channel.turnover
    for name, factor in channel.yields.items():
        bound = balances[name].upper_bound
        if np.isfinite(bound):
            full, change = parameter(bound), parameter(factor)
            when_full = substitute(rate, {name: full})
            closeness = 1 - (full - symbol(name)) / (_LAST_ROOM * full)
            overfills = ufl.And(closeness > 0, change * when_full > 0)
            rate = ufl.conditional(overfills, rate - closeness * when_full, rate)
            turnover = ufl.conditional(overfills, turnover + abs(when_full) / _LAST_ROOM, turnover)
    for name, factor in channel.yields.items():
        field, change = symbol(name), parameter(factor)
        most = _loss_cap(name).here * ufl.conditional(field > 0, field, 0)
        rate = ufl.conditional(-change * rate > most, -most / change, rate)
    return rate, turnover


def _finite_slope(source: Expr, name: str) -> Expr:
    field = symbol(name)
    nudged = ufl.conditional(ufl.eq(field, 0), _ALMOST_ZERO, field)
    return finite_or_zero(substitute(derivative(source, name), {name: nudged}))
