"""One field's rows of a stage: its residual, how far that is from 0, and how far Newton's method may step."""

import math
import sys
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from ..expressions import Kernel, Slot
from ..runtime.parallel import anywhere, global_max, global_sum, total
from ..tolerances import ALMOST_ZERO, ROUND_OFF
from .state import State, inflow_of
from .subsystem import Subsystem
from .terms import Stage

# The fraction of its gap to a singularity that one Newton step may close.
_MOST_OF_THE_GAP = 0.99
# A residual below this fraction of the bounds' distance is too small to call its volume stuck.
_NEGLIGIBLE = 1e-12
# A volume that changes by less than this fraction in a stage takes less of a correction of the mass.
_AT_REST = 1e-3
# A Newton step that reaches a bound may change a phase field by this fraction of its range.
_TRUSTED = 0.2


_VALUES, _START, _RATE, _VOLUME, _FIXED = map(Slot.array, ["u", "start", "rate", "volume", "fixed"])
_RESIDUAL, _STEP, _LIMITED = map(Slot.array, ["residual", "step", "limited"])
_DT, _TAU, _LUMPED, _MOST = map(Slot.number, ["dt", "tau", "lumped", "most"])
_LOWER, _UPPER = Slot.number("lower"), Slot.number("upper")
_BELOW, _ABOVE = Slot.number("margin below"), Slot.number("margin above")


class Sums(NamedTuple):
    """Sums over one field's nodes on all ranks, at the last residual. All are amounts of the field."""

    #: The sum of the residual's magnitudes, and of the residual.
    misplaced: float
    net: float
    #: The change since the stage's start, and the sum of its magnitudes; and what must come in, to keep the
    #: Dirichlet values.
    stored: float
    moved: float
    drawn: float
    #: These five are the `Rows.sums`, over the stage.
    gained: float
    flow: float
    turnover: float
    withheld: float
    inflow: float
    round_off: float


class FieldResidual:
    """tau·volume·(values − start) − dt·F, as amounts of the field. This class serves a signal.

    The solver's unknowns are the values divided by `unit`, and its residual is this one times `row_scale`.
    """

    sums: Sums
    #: Whether the mass matrix is diagonal, and so is added here.
    is_lumped = True

    def __init__(self, subsystem: Subsystem, name: str) -> None:
        self.name, self.balance, self.part = name, subsystem.balances[name], subsystem.parts[name]
        self._subsystem, self._rows, self.graph = subsystem, subsystem.rows[name], self.balance.graph
        #: The implicit reactions and inflows that change it.
        self.reactions = [each for each in subsystem.implicit if name in each.names]
        self.residual, graph = np.zeros(self.graph.owned), self.graph
        self._constraints = self.balance.constraints
        # Amounts over the mean volume are densities, on a uniform mesh.
        self._weight = graph.size / graph.total_volume
        self.unit, self.row_scale = 1.0, self._weight
        #: Of the solver's last Jacobian, which tells how it amplifies round-off.
        self.diagonal = np.zeros(graph.owned)
        self._data: dict[str, Any] = {
            _RATE: self._rows.rate,
            _VOLUME: graph.volumes,
            _FIXED: self._constraints.indicator,
            _RESIDUAL: self.residual,
            _LUMPED: self.is_lumped,
        }
        self._assemble, self._limit = _compile_residual(graph.comm), _compile_limit(graph.comm)

    def begin(self, stage: Stage, guess: np.ndarray, supply: float) -> np.ndarray:
        """Set up a stage, to which lagged reactions add `supply`. Returns the first values."""
        balance, graph, start = self.balance, self.graph, stage.start[self.name].values
        self._stage, self._tau = stage, balance.tau or stage.relaxation
        #: The amount by which the round-off of the sources' inputs changes the residual, once it is known.
        self.inherited = 0.0
        is_bounded = balance.is_species or (self.name in stage.non_negative and balance.is_monotone)
        #: The lower and the upper bound that the solver keeps.
        self.bounds = balance.bounds if is_bounded else (-np.inf, np.inf)
        self._data |= {
            _START: start,
            _DT: stage.dt,
            _TAU: self._tau,
            _LOWER: self.bounds[0],
            _UPPER: self.bounds[1],
        }
        self._data[_BELOW], self._data[_ABOVE] = balance.margins()
        self._spread = self._subsystem.spreads.get(self.name)
        held, constraints = self._tau * (np.abs(start) @ graph.volumes), self._constraints
        if constraints:
            # The amount that a constrained node exchanges with its neighbours, per unit of its value.
            self._reach = graph.volumes if self._spread is None else stage.dt * np.abs(self._spread)
            held += self._reach[constraints.nodes] @ np.abs(constraints.values(stage.known, stage.t))
        self._held = global_sum(graph.comm, held) + supply
        return self.admissible(guess)

    def admissible(self, values: np.ndarray) -> np.ndarray:
        """A start for Newton's method, from any values."""
        values = self._constrained(self._within_bounds(values))
        self._pinned_values = values[self._constraints.pinned]
        return values

    def _within_bounds(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(values, self.bounds[0])

    def _constrained(self, values: np.ndarray) -> np.ndarray:
        """Constraints are imposed exactly, unless they depend on the fields and so need equations."""
        constraints, stage = self._constraints, self._stage
        return values if constraints.depends_on_fields else constraints.imposed(values, stage.known, stage.t)

    def choose_scales(self, values: np.ndarray) -> None:
        """Scale these values, and the amount, to about 1. A power of 2 leaves the bounds exact."""
        density = self.amount / self.graph.total_volume
        size = max(
            global_max(self.graph.comm, np.abs(values)), density / (self._stage.dt * self._rows.pace or 1)
        )
        self.unit, self.row_scale = 2.0 ** round(math.log2(size)), self._weight / density

    def write_scales(self, rows: np.ndarray, columns: np.ndarray, nonlocal_rows: np.ndarray) -> None:
        """Fill in the factors that turn the rows and columns of ∂F/∂y into those of the solver's Jacobian."""
        rows[:] = nonlocal_rows[:] = -self._stage.dt * self.row_scale
        columns[:], nodes = self.unit, self._constraints.nodes
        # A given value is eliminated from the other rows, which keeps a symmetric matrix so.
        rows[nodes], columns[nodes] = 0, self.unit * self._constraints.depends_on_fields
        nonlocal_rows[nodes] = -1 / self.unit

    def read(self, unknowns: np.ndarray) -> np.ndarray:
        """The field that these values of the solver stand for."""
        self.unknowns, self._data[_VALUES] = unknowns, self._constrained(unknowns)
        return self._data[_VALUES]

    def assemble(self, state: State) -> list[float]:
        """Fill `residual` from the subsystem's rates. Returns this rank's part of the `sums`."""
        dt, values, self._state = self._stage.dt, self._data[_VALUES], state
        misplaced, net, stored, moved, drawn = self._assemble(self.graph.owned, self._data).tolist()
        if self._constraints:
            misplaced = self._constrain(state, values)
        round_off = 0.0 if self._spread is None else ROUND_OFF * dt * (np.abs(self._spread) @ np.abs(values))
        return [misplaced, net, stored, moved, drawn, *(dt * self._rows.sums).tolist(), round_off]

    def _constrain(self, state: State, values: np.ndarray) -> float:
        """Put the constraints into the residual, and return its 1-norm on this rank."""
        nodes, pinned = self._constraints.nodes, self._constraints.pinned
        self._constraints.project(self.residual)
        self.residual[pinned] += self._reach[pinned] * (self.unknowns[pinned] - self._pinned_values)
        self._given = self._constraints.values(state, self._stage.t)
        weights = self._reach[nodes] + self.graph.volumes[nodes] * self._tau
        return np.abs(self.residual).sum() + weights @ np.abs(values[nodes] - self._given)

    def write_residual(self, scaled: np.ndarray) -> None:
        """Fill in this field's part of the solver's residual."""
        np.multiply(self.residual, self.row_scale, out=scaled)
        if self._constraints:
            nodes = self._constraints.nodes
            scaled[nodes] = (self.unknowns[nodes] - self._given) / self.unit

    def add_mass(self, diagonal: np.ndarray) -> None:
        """Complete this field's part of the Jacobian's diagonal, in place."""
        scale = self.row_scale * self.unit
        if self.is_lumped:
            diagonal += scale * self._tau * self.graph.volumes
        if self._constraints:
            diagonal[self._constraints.pinned] += scale * self._reach[self._constraints.pinned]
            diagonal[self._constraints.nodes] = 1
        self.diagonal = diagonal

    @property
    def amount(self) -> float:
        """The scale for all tolerances. Fast reactions that cancel must not loosen them."""
        # A field that has died out is solved to a density whose square does not underflow in a norm.
        return max(self._held + self._supplied(), ALMOST_ZERO * self.graph.total_volume)

    def _supplied(self) -> float:
        if self.balance.is_elliptic:
            return self.sums.turnover
        return abs(self.sums.gained) if self.reactions else 0.0

    @property
    def is_empty(self) -> bool:
        return self.amount <= ALMOST_ZERO * self.graph.total_volume

    def misplaced(self) -> float:
        """The residual's 1-norm beyond its round-off, as a fraction of the amount; 0 only if exact."""
        sums = self.sums
        beyond = (sums.misplaced - ROUND_OFF * sums.turnover - sums.round_off - self.inherited) / self.amount
        return max(beyond, sys.float_info.min * (sums.misplaced > 0))

    def lost(self) -> float:
        """What the residual fails to conserve beyond its round-off, as a fraction of the amount."""
        return max(self._imbalance() - ROUND_OFF * self.sums.turnover - self.inherited, 0) / self.amount

    def _imbalance(self) -> float:
        return 0.0 if self._constraints else abs(self.sums.stored - self.sums.gained)

    def amplified(self) -> float:
        """The amount by which the residual changes if all the values change by their own size."""
        is_free = 1 - self._constraints.indicator[: self.graph.owned]
        changes = np.abs(self.diagonal * self.unknowns) * is_free
        return global_sum(self.graph.comm, changes) / (self.unit * self.row_scale)

    def gains(self) -> dict[str, float]:
        """What the stage has added, by the keys of `State.gained`."""
        return self._gain(self.sums.gained)

    def _gain(self, added: float) -> dict[str, float]:
        # Fast reactions that cancel are known only to their round-off. Within that, the mass knows better.
        return {self.name: _nearest(self.sums.stored, added, ROUND_OFF * self.sums.turnover)}

    def limit(self, step: np.ndarray, is_adaptive: bool) -> int:
        """Shorten a Newton step in place, as `StageEquations.damp` describes."""
        creeping = 0
        if np.isfinite(self.bounds).any():
            self._data |= {_STEP: step.copy(), _LIMITED: step, _MOST: self._largest_amount()}
            creeping = int(self._limit(self.graph.owned, self._data)[0])
        for reactions in self.reactions:
            if reactions.guards:
                reactions.guards.ramps.limit_step(self.name, self._state, step, passes_rising=is_adaptive)
        return creeping

    def _largest_amount(self) -> float:
        return np.inf


class SpeciesResidual(FieldResidual):
    """A species also accounts for its mass, which is a guarantee."""

    def _within_bounds(self, values: np.ndarray) -> np.ndarray:
        return values  # SNES projects a guess onto the bounds

    def _supplied(self) -> float:
        supplied = super()._supplied() + (abs(self.sums.stored) if self._constraints else 0.0)
        if self.bounds[0] < 0:  # it may be moved from a start of 0, and is as sensitive there as anywhere
            reach = max((abs(end) for end in self.bounds if math.isfinite(end)), default=0.0)
            supplied += max(reach * self.graph.total_volume, self.sums.moved)
        return supplied

    def _imbalance(self) -> float:
        if not self._constraints:
            return super()._imbalance()
        # The flows at a Dirichlet node don't cancel in pairs, as all others do.
        return abs(self.sums.stored - self.sums.gained - self.sums.drawn) - ROUND_OFF * self.amplified()

    def gains(self) -> dict[str, float]:
        sums, drawn = self.sums, 0.0
        if self._constraints:
            drawn = _nearest(sums.stored - sums.gained, sums.drawn, ROUND_OFF * self.amplified())
        inflow = {inflow_of(self.name): sums.inflow + drawn} if self.balance.is_open else {}
        return self._gain(sums.gained + drawn) | inflow

    def _largest_amount(self) -> float:
        return np.inf if self.balance.is_open or self.reactions or self.bounds[0] < 0 else self._held

    def passes_a_bound(self, step: np.ndarray) -> bool:
        """Whether a Newton step would take any value beyond a bound."""
        new = self.unknowns - step
        return anywhere(self.graph.comm, (new < self.bounds[0]) | (new > self.bounds[1]))

    def trusted_fraction(self, step: np.ndarray) -> float:
        """The fraction of a Newton step that changes no value by much."""
        (lower, upper), comm = self.bounds, self.graph.comm
        size = upper - lower if math.isfinite(upper - lower) else global_max(comm, np.abs(self.unknowns))
        return min(1.0, _TRUSTED * (size or np.inf) / global_max(comm, np.abs(step)))

    def shape(self, step: np.ndarray) -> np.ndarray:
        """How mass can be added after this step, without passing a bound or stirring up what is at rest."""
        new, (lower, upper) = self.unknowns - step, self.bounds
        if math.isfinite(upper - lower):
            available = np.maximum((new - lower) * (1 - (new - lower) / (upper - lower)), 0)
        else:
            available = np.maximum(np.minimum(new - lower, upper - new), 0)
        return np.minimum(available, np.abs(new - self._data[_START]) / _AT_REST)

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


class WeakFormResidual(SpeciesResidual):
    """A weak form holds its own time derivative. It may push against a bound, which is no error."""

    is_lumped = False

    def assemble(self, state: State) -> list[float]:
        sums, values = super().assemble(state), self._data[_VALUES]
        unheld = self.residual[np.where(self.residual > 0, values > self.bounds[0], values < self.bounds[1])]
        return [np.abs(unheld).sum(), unheld.sum(), *sums[2:]]

    def _imbalance(self) -> float:
        return abs(self.sums.net) - ROUND_OFF / 10 * self.amplified()


class MultiplierResidual(FieldResidual):
    """The Lagrange multiplier of an obstacle. The solver's iterates meet its equation exactly."""

    is_empty = False

    def misplaced(self) -> float:
        return 0.0

    def lost(self) -> float:
        return 0.0

    def choose_scales(self, values: np.ndarray) -> None:
        size = max(
            global_max(self.graph.comm, np.abs(values)),
            self.balance.quantities.scheme.model.scales_of_mu[self.name],
        )
        self.unit = 2.0 ** round(math.log2(size))


def residual_of(subsystem: Subsystem, name: str) -> FieldResidual:
    """The rows of a stage for the field of this name."""
    balance = subsystem.balances[name]
    if balance.is_weak_form and balance.is_species:
        return WeakFormResidual(subsystem, name)
    if balance.is_multiplier:
        return MultiplierResidual(subsystem, name)
    return (SpeciesResidual if balance.is_species else FieldResidual)(subsystem, name)


def _nearest(value: float, centre: float, reach: float) -> float:
    return min(max(value, centre - reach), centre + reach)


def _compile_residual(comm: MPI.Comm) -> Kernel:
    stored = _TAU.here * _VOLUME.here * (_VALUES.here - _START.here)
    whole = _LUMPED.here * stored - _DT.here * _RATE.here
    free, drawn = (ufl.conditional(_FIXED.here > 0, *parts) for parts in ((0, whole), (whole, 0)))
    return Kernel(
        comm, [("residual[i] = {}", free)], [abs(free), free, stored, abs(stored), drawn], [_RESIDUAL]
    )


def _compile_limit(comm: MPI.Comm) -> Kernel:
    """A step may close most of the gap to a singularity, and may not pass a bound."""
    u, room, step = _VALUES.here - _LOWER.here, _UPPER.here - _VALUES.here, _STEP.here
    step = ufl.min_value(step, ufl.min_value(_MOST_OF_THE_GAP * (u + _BELOW.here), u))
    # Degenerate diffusion would overshoot all the mass that there is by far.
    step = ufl.max_value(step, _VALUES.here - 2 * _MOST.here / _VOLUME.here)
    step = ufl.max_value(step, -ufl.min_value(_MOST_OF_THE_GAP * (room + _ABOVE.here), room))
    # Next to a singularity Newton's steps are tiny too, but they multiply the gap. Full
    # volumes then make the system look so stiff that any residual could be round-off.
    multiplies = ufl.Or(step > room + _ABOVE.here, -step > u + _BELOW.here)
    matters = abs(_RESIDUAL.here) > _NEGLIGIBLE * (_UPPER.here - _LOWER.here) * _VOLUME.here
    return Kernel(
        comm, [("limited[i] = {}", step)], [ufl.conditional(ufl.And(multiplies, matters), 1, 0)], [_LIMITED]
    )
