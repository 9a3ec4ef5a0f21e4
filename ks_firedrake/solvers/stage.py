"""A stage as Newton's method sees it. It owns dt, the scaling, and the judgement of a residual."""

import math
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np

from ..runtime.parallel import anywhere, global_sum, total
from ..system.jacobian import Jacobian
from ..system.ramp_stops import RampStops
from ..system.reactions import not_finite
from ..system.residual import SpeciesResidual, Sums, residual_of
from ..system.state import State
from ..system.system import System
from ..system.terms import Label, Stage, Treatment
from ..system.transport import FluxRates
from ..tolerances import ROUND_OFF
from .obstacle import Obstacles

# What a loose linear solve leaves out of the mass is at most this fraction of it, and so nearly linear.
_SMALL_FRACTION, _SECANT_STEPS = 1e-3, 2
# A phase field keeps its monotone Jacobian while its residual is above this fraction of its mass.
_FAR = 1e-4


class StageEquations:
    """M (y − start) − dt·F(t, y) for some fields, each scaled to a size near 1.

    :param lagged: take the reactions from the known fields. That suits a lone species.
    :param adaptive: whether the steps' errors are controlled.
    """

    def __init__(self, system: System, names: Sequence[str], lagged: bool, adaptive: bool) -> None:
        self.subsystem = subsystem = system.restricted(
            names, Treatment.LAGGED if lagged else Treatment.GUARDED
        )
        self.is_adaptive = adaptive
        self._system, self.comm, self.matrix = system, system.comm, subsystem.matrix
        self.fields = [residual_of(subsystem, name) for name in names]
        self.species = [field for field in self.fields if isinstance(field, SpeciesResidual)]
        self._obstacles = Obstacles(subsystem, self.fields) if subsystem.obstacles else None
        if self._obstacles:
            self.matrix = self._obstacles.matrix
        self.has_smooth_flux = any(field.is_lumped for field in self.species)
        self.configure_snes = system.configure_snes
        species = [field.balance for field in self.species]
        is_tied = self._totals() or any(field.is_open or field.labelled(Label.EXCHANGE) for field in species)
        #: Whether `conserve` can make any step keep all that the stage must.
        self.can_conserve = self.has_smooth_flux and not (is_tied or self._obstacles)
        # A lone species that reads no other field on its links keeps its densities as they are.
        first = subsystem.transport.get(names[0])
        self._is_scaled = not (
            lagged
            and isinstance(first, FluxRates)
            and not (first.reads or is_tied)
            and subsystem.is_classical
        )
        # A fixed step falls back on the paper's instead, and so keeps its numbers from release to release.
        self._scales_empty_fields = (adaptive and subsystem.is_nonlocal) or bool(subsystem.compartments)
        self._diagonal, self._units = np.ones((2, subsystem.owned))
        # The factors on the Jacobian's rows, on its columns, and on the rows of its nonlocal part.
        self._scales = np.ones((3, subsystem.owned))
        self._diagonal_vector, *self._scale_vectors = map(
            subsystem.vector, [self._diagonal, *self._scales[:2]]
        )
        self._ramp_stops = RampStops(system.quantities)
        self._limits: list[tuple[float, float]] = []
        #: The state of the last residual.
        self.latest: State | None = None

    def _totals(self) -> list[dict[str, float]]:
        return [
            weights for weights in self._system.totals if weights.keys() <= self.subsystem.balances.keys()
        ]

    def prepare(self, stage: Stage, guess: State) -> np.ndarray:
        """Set up a stage, and return the unknowns for `guess`."""
        self._ramp_stops.begin(stage.t)
        # After a phase field's step has passed a bound, the exact Jacobian would send the next one further.
        self._wants_monotone = False
        self._stage, self._kept_totals = stage, self._totals()
        with np.errstate(all="ignore"):
            supplies = self.subsystem.prepare(stage)
            guessed = self._guessed(guess)
            first = [
                field.begin(stage, guessed[field.name], supplies.get(field.name, 0.0))
                for field in self.fields
            ]
            self._evaluate(first)
        for field, values in zip(self.fields, first):
            if not math.isfinite(field.sums.turnover):
                raise not_finite(field.balance)
            if self._is_scaled:
                field.choose_scales(values)
        if self._scales_empty_fields:
            self._scale_empty_fields(first)
        for field in self.fields if self._is_scaled else ():
            self._units[field.part] = field.unit
            field.write_scales(*self._scales[:, field.part])
        limits = [(field.bounds[0] / field.unit, field.bounds[1] / field.unit) for field in self.fields]
        if limits != self._limits:
            #: The unknowns' lower and upper bounds. A new tuple replaces it when they change.
            self.bounds, self._limits = tuple(map(self._spread, zip(*limits))), limits
        self._first, self._is_at_first = self._scaled(first), True
        return self._first

    def _scale_empty_fields(self, first: list[np.ndarray]) -> None:
        """A field that is 0, like all that feeds it, has no scale yet. It gets one from what those will be.

        A wrong scale misleads a Krylov method, and the choice of pivots in a dense row.
        """
        empty = [field for field in self.fields if field.is_empty]
        if not empty or len(empty) == len(self.fields):
            return
        with np.errstate(all="ignore"):
            for _ in empty:  # one may feed the next
                self._evaluate([values + field.unit for field, values in zip(self.fields, first)])
                for field in empty:
                    if math.isfinite(field.sums.turnover):
                        field.choose_scales(np.zeros(0))
            self._evaluate(first)

    def unknowns_at_start(self) -> np.ndarray:
        """The unknowns for the stage's start."""
        self._is_at_first = False
        start = self._guessed(self._stage.start)
        return self._scaled([field.admissible(start[field.name]) for field in self.fields])

    def _guessed(self, state: State) -> dict[str, np.ndarray]:
        values = {field.name: state[field.name].values for field in self.fields}
        return self._obstacles.consistent(values) if self._obstacles else values

    def residual(self, unknowns: np.ndarray, residual: np.ndarray) -> None:
        """Fill in the scaled residual. The one for the first unknowns is known from `prepare`."""
        if not self._is_at_first or anywhere(self.comm, unknowns != self._first):
            values = unknowns * self._units
            self._evaluate([values[field.part] for field in self.fields])
        self._is_at_first = False
        for field in self.fields:
            field.write_residual(residual[field.part])
        if self._obstacles:
            self._obstacles.exchange_residual(unknowns, residual)

    def _evaluate(self, unknowns: Sequence[np.ndarray]) -> None:
        self.latest = self._stage.known.replaced(
            {field.name: field.read(x) for field, x in zip(self.fields, unknowns)}
        )
        self.subsystem.evaluate(self.latest)
        sums = [field.assemble(self.latest) for field in self.fields]
        for field, row in zip(
            self.fields, sums if self.comm.size == 1 else total(self.comm, np.array(sums)).tolist()
        ):
            field.sums = Sums(*row)

    def assemble_jacobian(self) -> None:
        """Fill `matrix`, at the unknowns of the last residual."""
        with self.subsystem.smoothed() if self._wants_monotone else nullcontext():
            self._jacobian = Jacobian(self.subsystem, lasts=False)
        matrix = self._jacobian.local
        if self._is_scaled:
            matrix.diagonalScale(*self._scale_vectors)
        else:
            matrix.scale(-self._stage.dt * self.fields[0].row_scale)
        matrix.getDiagonal(self._diagonal_vector)
        for field in self.fields:
            field.add_mass(self._diagonal[field.part])
        matrix.setDiagonal(self._diagonal_vector)
        if self._obstacles:
            self._obstacles.exchange_rows(matrix)

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """The product with the whole Jacobian, of which `matrix` lacks the nonlocal part."""
        product, (_, columns, rows) = np.empty_like(values), self._scales
        self.matrix.mult(self.subsystem.vector(values), self.subsystem.vector(product))
        changes = {field.name: values[field.part] * columns[field.part] for field in self.fields}
        rest = rows * self._jacobian.nonlocal_product(changes)
        return product + (self._obstacles.exchange_product(rest) if self._obstacles else rest)

    def damp(self, step: np.ndarray, conserves: bool) -> int:
        """Shorten a Newton step, which is subtracted, in place.

        Returns the number of volumes whose step is tiny only because a singularity is near.

        :param conserves: also add what a loose linear solve has left out of each species' mass.
        """
        if self._is_scaled:
            step *= self._units
        if not self.subsystem.is_classical:
            # Cut off node by node, a long step would get kinks, which a term of fourth order amplifies.
            passing = [field for field in self.species if field.passes_a_bound(step[field.part])]
            step *= min((field.trusted_fraction(step[field.part]) for field in passing), default=1.0)
            is_far = self._wants_monotone and max(field.misplaced() for field in self.species) > _FAR
            self._wants_monotone = is_far or any(field.graph.degree == 1 for field in passing)
        creeping = sum(field.limit(step[field.part], self.is_adaptive) for field in self.fields)
        if conserves:
            self._conserve(step)
        if self._ramp_stops:
            step *= self._ramp_stops.fraction(lambda fraction: self._after(fraction * step))
        if self._obstacles:
            self._obstacles.update_active_set(step)
        if self._is_scaled:
            step /= self._units
        return creeping

    def _after(self, step: np.ndarray) -> State:
        assert self.latest
        return self.latest.replaced({f.name: self.latest[f.name].values - step[f.part] for f in self.fields})

    def _conserve(self, step: np.ndarray) -> None:
        species = self.species
        if not any(field.reactions for field in species):
            for field in species:
                field.conserve(step[field.part])
            return
        # With growth at the new values, the balance is nonlinear, and must be tried out by secants.
        values = np.concatenate([field.unknowns for field in self.fields])
        shapes = [field.shape(step[field.part]) for field in species]
        capacities = np.array(
            [global_sum(self.comm, field.graph.volumes * s) or np.inf for field, s in zip(species, shapes)]
        )
        fractions = before = np.zeros(len(capacities))
        for _ in range(_SECANT_STEPS):
            self._evaluate([(values - step)[field.part] for field in self.fields])
            excess = np.array([field.sums.stored - field.sums.gained for field in species])
            capacities = np.divide(
                before - excess, fractions, out=capacities, where=(fractions != 0) & (before != excess)
            )
            fractions = np.where(
                np.abs(excess) < _SMALL_FRACTION * np.abs(capacities), excess / capacities, 0
            )
            before = excess
            for field, fraction, shape in zip(species, fractions, shapes):
                step[field.part] += fraction * shape

    def errors(self, of_signals: bool) -> tuple[float, float]:
        """Relative to a field's amount: the last residual's 1-norm, and what it fails to conserve.

        :param of_signals: whether the second counts the signals too, whose amounts are no guarantee.
        """
        lost = [field.lost() for field in (self.fields if of_signals else self.species)]
        if all(field.is_lumped for field in self.species):
            # A channel's round-off leaves a total as it is, so a total gets no allowance for it.
            for weights in self._kept_totals:
                parts = [(weights[field.name], field) for field in self.fields if field.name in weights]
                if any(field.sums.withheld for _, field in parts):
                    continue
                size = sum(abs(weight) * (field.amount + field.sums.flow) for weight, field in parts)
                lost.append(abs(sum(weight * field.sums.stored for weight, field in parts)) / size)
        return max(field.misplaced() for field in self.fields), max(lost, default=0.0)

    def allow_for_inputs(self) -> None:
        """Stop counting as an error the residual that round-off in the sources' inputs causes."""
        assert self.latest
        for field in self.fields:
            change, _ = self._system.quantities.amplification(
                field.balance.ramped_sources, field.name, self.latest, self._stage.t
            )
            field.inherited = ROUND_OFF * self._stage.dt * global_sum(self.comm, field.graph.volumes * change)

    def is_round_off(self, rtol: float) -> bool:
        """Whether the last 1-norm is within `rtol`, times the Jacobian's amplification of round-off."""
        return all(
            field.misplaced() <= rtol * max(field.amplified() / field.amount, 1) for field in self.fields
        )

    def diffusion_number(self) -> float:
        """dt·diffusion/h² at the mean density: how hard the stage is for a local preconditioner."""
        return self._stage.dt * max((field.diffusion_rate for field in self.species), default=np.inf)

    def solution(self) -> State:
        """The stage's known state, with the fields of the last residual."""
        assert self.latest
        gains = {key: mass for field in self.fields for key, mass in field.gains().items()}
        return self.latest.replaced(
            {}, {key: self._stage.start.gained[key] + mass for key, mass in gains.items()}
        )

    def _scaled(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(values) / self._units if self._is_scaled else values[0]

    def _spread(self, numbers: Sequence[float]) -> np.ndarray:
        """Repeat a number for each field over all of its unknowns."""
        return np.repeat(numbers, [field.graph.owned for field in self.fields])
