"""One field's part of a stage: its residual, how far that is from 0, and how far Newton may step."""

import math
import sys
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from ..expressions import Kernel, Slot
from ..parallel import global_max, global_sum, total
from ..system.state import State, inflow_of
from ..system.subsystem import Subsystem
from ..system.terms import Stage
from ..tolerances import ALMOST_ZERO, ROUND_OFF

# The share of its gap to a singularity that one Newton step may close.
_MOST_OF_THE_GAP = 0.99
# A residual below this share of the upper bound is too small to call its volume stuck.
_NEGLIGIBLE = 1e-12


_VALUES, _START, _RATE, _VOLUME, _FIXED = map(Slot.array, ["u", "start", "rate", "volume", "fixed"])
_RESIDUAL, _STEP, _LIMITED = map(Slot.array, ["residual", "step", "limited"])
_DT, _TAU, _LUMPED, _UPPER, _MOST = map(Slot.number, ["dt", "tau", "lumped", "upper", "most"])
_BELOW, _ABOVE = Slot.number("margin below"), Slot.number("margin above")


class Sums(NamedTuple):
    """Of one field, over all ranks, at the last residual. All are amounts of the field."""

    #: Of the residual's magnitudes, and of the residual.
    misplaced: float
    net: float
    #: The change since the stage's start; and what must come in, to keep the fixed values.
    stored: float
    drawn: float
    #: These five are the `Rows.sums`, over the stage.
    gained: float
    flow: float
    turnover: float
    withheld: float
    inflow: float
    round_off: float


class FieldResidual:
    """tau·volume·(values − start) − dt·F, as amounts of the field. The solver gets them times `row_scale`."""

    sums: Sums

    def __init__(self, subsystem: Subsystem, name: str) -> None:
        self.name, self.balance, self.part = name, subsystem.balances[name], subsystem.parts[name]
        self._subsystem, self._rows, self.graph = subsystem, subsystem.rows[name], self.balance.graph
        #: The implicit reactions and inflows that change it.
        self.reactions = [each for each in subsystem.implicit if name in each.names]
        self.residual, graph = np.zeros(self.graph.owned), self.graph
        # Amounts over the mean volume are densities, on a uniform mesh.
        self._weight = graph.size / graph.total_volume
        #: The solver's unknowns are the values over `unit`.
        self.unit, self.row_scale = 1.0, self._weight
        self._diagonal = np.zeros(graph.owned)
        self._data: dict[str, Any] = {
            _RATE: self._rows.rate,
            _VOLUME: graph.volumes,
            _FIXED: self.balance.is_fixed,
            _RESIDUAL: self.residual,
            _LUMPED: not self.balance.is_weak_form,
        }
        self._assemble, self._limit = _compile_residual(graph.comm), _compile_limit(graph.comm)
        # A signal of mean 0 is fixed only up to a constant. The equation of this node settles it.
        self._pinned = np.flatnonzero(graph.is_anchor & self.balance.has_mean_zero)

    def begin(self, stage: Stage, guess: np.ndarray, supply: float) -> np.ndarray:
        """Set up a stage, to which lagged reactions add `supply`. Returns the first values."""
        balance, graph, start = self.balance, self.graph, stage.start[self.name].values
        self._stage, self._tau = stage, balance.tau or stage.relaxation
        #: The amount by which the round-off of the sources' inputs changes the residual, once it is known.
        self.inherited = 0.0
        self.lower_bound = 0.0 if self.name in stage.non_negative and balance.is_monotone else -np.inf
        self._data |= {_START: start, _DT: stage.dt, _TAU: self._tau, _UPPER: balance.upper_bound}
        self._data[_BELOW], self._data[_ABOVE] = balance.margins()
        self._spread = self._subsystem.spreads.get(self.name)
        held = self._tau * ((start if balance.is_species else np.abs(start)) @ graph.volumes)
        if balance.has_fixed_values:
            reach = graph.volumes if self._spread is None else stage.dt * np.abs(self._spread)
            self._reach = reach[balance.fixed_nodes]
            held += self._reach @ np.abs(balance.fixed_values(stage.known, stage.t))
        self._held = global_sum(graph.comm, held) + supply
        return self.admissible(guess)

    def admissible(self, values: np.ndarray) -> np.ndarray:
        """A start for Newton's method, from any values."""
        if not self.balance.is_species:
            values = np.maximum(values, self.lower_bound)
        values = self._with_given_values(values)
        self._pinned_values = values[self._pinned]
        return values

    def _with_given_values(self, values: np.ndarray) -> np.ndarray:
        balance, stage = self.balance, self._stage
        return values if balance.has_tied_values else balance.with_fixed_values(values, stage.known, stage.t)

    def choose_scales(self, values: np.ndarray) -> None:
        """So that these values, and the amount, come to about 1. A power of 2 leaves the bounds exact."""
        density = self.amount / self.graph.total_volume
        size = max(
            global_max(self.graph.comm, np.abs(values)), density / (self._stage.dt * self._rows.pace or 1)
        )
        self.unit, self.row_scale = 2.0 ** round(math.log2(size)), self._weight / density

    def read(self, unknowns: np.ndarray) -> np.ndarray:
        """The field that these values of the solver stand for."""
        self.unknowns, values = unknowns, self._with_given_values(unknowns)
        self._data[_VALUES] = values - self.graph.mean(values) if self.balance.has_mean_zero else values
        return self._data[_VALUES]

    def assemble(self, state: State) -> list[float]:
        """Fill `residual` from the subsystem's rates. Returns this rank's share of the `sums`."""
        balance, graph, dt, values = self.balance, self.graph, self._stage.dt, self._data[_VALUES]
        self._state = state
        misplaced, net, stored, drawn = self._assemble(graph.owned, self._data).tolist()
        if balance.has_mean_zero:
            self.residual -= graph.uniform_part(self.residual)
            self.residual[self._pinned] += self._pull * (self.unknowns[self._pinned] - self._pinned_values)
            misplaced = np.abs(self.residual).sum()
        if balance.has_tied_values:
            #: How far the fixed nodes are from their values.
            self.mismatch = values[balance.fixed_nodes] - balance.fixed_values(state, self._stage.t)
            misplaced += (self._reach + graph.volumes[balance.fixed_nodes] * self._tau) @ np.abs(
                self.mismatch
            )
        if balance.is_weak_form:  # what pushes against a bound is no error
            unheld = self.residual[np.where(self.residual > 0, values > 0, values < balance.upper_bound)]
            misplaced, net = np.abs(unheld).sum(), unheld.sum()
        round_off = 0.0 if self._spread is None else ROUND_OFF * dt * (np.abs(self._spread) @ np.abs(values))
        return [misplaced, net, stored, drawn, *(dt * self._rows.sums).tolist(), round_off]

    @property
    def _pull(self) -> np.ndarray | float:
        return 0.0 if self._spread is None else self._stage.dt * self._spread[self._pinned]

    def add_mass(self, diagonal: np.ndarray) -> None:
        """Complete this field's part of the Jacobian's diagonal, in place."""
        scale = self.row_scale * self.unit
        if not self.balance.is_weak_form:
            diagonal += scale * self._tau * self.graph.volumes
        if self.balance.has_mean_zero:
            diagonal[self._pinned] += scale * self._pull
        diagonal[self.balance.fixed_nodes] = 1
        self._diagonal = diagonal

    @property
    def amount(self) -> float:
        """The scale for all tolerances. Fast reactions that cancel must not loosen them."""
        balance, sums = self.balance, self.sums
        supplied = sums.turnover if balance.is_elliptic else abs(sums.gained) * bool(self.reactions)
        if balance.is_species and balance.has_fixed_values:
            supplied += abs(sums.stored)
        # A field that has died out is solved to a density whose square does not underflow in a norm.
        return max(self._held + supplied, ALMOST_ZERO * self.graph.total_volume)

    @property
    def is_empty(self) -> bool:
        return self.amount <= ALMOST_ZERO * self.graph.total_volume

    def misplaced(self) -> float:
        """The residual's 1-norm beyond its round-off, as a share of the amount. It is 0 only if that is."""
        sums = self.sums
        beyond = (sums.misplaced - ROUND_OFF * sums.turnover - sums.round_off - self.inherited) / self.amount
        return max(beyond, sys.float_info.min * (sums.misplaced > 0))

    def lost(self) -> float:
        """What the residual fails to conserve beyond its round-off, as a share of the amount."""
        balance, sums, lost = self.balance, self.sums, 0.0
        if balance.is_weak_form:
            lost = abs(sums.net) - ROUND_OFF / 10 * self.amplified()
        elif balance.is_species and balance.has_fixed_values:
            # The flows at a fixed value don't cancel in pairs, as all others do.
            lost = abs(sums.stored - sums.gained - sums.drawn) - ROUND_OFF * self.amplified()
        elif not (balance.has_fixed_values or balance.has_mean_zero):
            lost = abs(sums.stored - sums.gained)
        return max(lost - ROUND_OFF * sums.turnover - self.inherited, 0) / self.amount

    def amplified(self) -> float:
        """The amount by which the residual changes if all the values change by their own size."""
        changes = np.abs(self._diagonal * self.unknowns) * (1 - self.balance.is_fixed[: self.graph.owned])
        return global_sum(self.graph.comm, changes) / (self.unit * self.row_scale)

    def gains(self) -> dict[str, float]:
        """What the stage has added, by the keys of `State.gained`."""
        balance, sums = self.balance, self.sums
        added, inflow, noise = sums.gained, sums.inflow, ROUND_OFF * sums.turnover
        if balance.is_species and balance.has_fixed_values:
            drawn = _nearest(sums.stored - added, sums.drawn, ROUND_OFF * self.amplified())
            added, inflow = added + drawn, inflow + drawn
        # Fast reactions that cancel are known only to their round-off. Within that, the mass knows better.
        gains = {self.name: _nearest(sums.stored, added, noise)}
        return gains | {inflow_of(self.name): inflow} if balance.is_species and balance.is_open else gains

    def limit(self, step: np.ndarray) -> int:
        """See `StageEquations.damp`."""
        creeping = 0
        if self.lower_bound == 0:
            is_closed = self.balance.is_species and not (self.balance.is_open or self.reactions)
            self._data |= {_STEP: step.copy(), _LIMITED: step, _MOST: self._held if is_closed else np.inf}
            creeping = int(self._limit(self.graph.owned, self._data)[0])
        for reactions in self.reactions:
            if reactions.guards:
                reactions.guards.limit_step(self.name, self._state, step)
        return creeping

    def shape(self, step: np.ndarray) -> np.ndarray:
        """How mass can be added to a species after this step, without passing a bound."""
        new, bound = self.unknowns - step, self.balance.upper_bound
        return np.maximum(new if math.isinf(bound) else new * (1 - new / bound), 0)

    def conserve(self, step: np.ndarray) -> None:
        """Without implicit reactions, what a step leaves out of the mass is known beforehand."""
        volumes, shape, lagged = self.graph.volumes, self.shape(step), self._subsystem.lagged.get(self.name)
        if lagged:
            volumes = volumes * (1 + self._stage.dt * lagged.loss)
        removed, capacity = total(self.graph.comm, np.array([volumes @ step, volumes @ shape]))
        excess = self.sums.stored - self.sums.gained - removed
        if abs(excess) < capacity:
            step += excess / capacity * shape

    @cached_property
    def diffusion_rate(self) -> float:
        """diffusion/h² at the mean density of the first stage."""
        return self.balance.diffusion_rate(
            self._stage.known, self._stage.t, self._held / self.graph.total_volume
        )


def _nearest(value: float, centre: float, reach: float) -> float:
    return min(max(value, centre - reach), centre + reach)


def _compile_residual(comm: MPI.Comm) -> Kernel:
    stored = _TAU.here * _VOLUME.here * (_VALUES.here - _START.here)
    whole = _LUMPED.here * stored - _DT.here * _RATE.here
    free, drawn = (ufl.conditional(_FIXED.here > 0, *parts) for parts in ((0, whole), (whole, 0)))
    return Kernel(comm, [("residual[i] = {}", free)], [abs(free), free, stored, drawn], [_RESIDUAL])


def _compile_limit(comm: MPI.Comm) -> Kernel:
    """A step may close most of the gap to a singularity, and may not pass a bound."""
    u, room, step = _VALUES.here, _UPPER.here - _VALUES.here, _STEP.here
    step = ufl.min_value(step, ufl.min_value(_MOST_OF_THE_GAP * (u + _BELOW.here), u))
    # Degenerate diffusion would overshoot all the mass that there is by far.
    step = ufl.max_value(step, u - 2 * _MOST.here / _VOLUME.here)
    step = ufl.max_value(step, -ufl.min_value(_MOST_OF_THE_GAP * (room + _ABOVE.here), room))
    # Next to a singularity Newton's steps are tiny too, but they multiply the gap. Full
    # volumes then make the system look so stiff that any residual could be round-off.
    multiplies = ufl.Or(step > room + _ABOVE.here, -step > u + _BELOW.here)
    matters = abs(_RESIDUAL.here) > _NEGLIGIBLE * _UPPER.here * _VOLUME.here
    return Kernel(
        comm, [("limited[i] = {}", step)], [ufl.conditional(ufl.And(multiplies, matters), 1, 0)], [_LIMITED]
    )
