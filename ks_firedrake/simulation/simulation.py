"""A scheme, its fields and the time loop."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ..errors import InputError, SolverError
from ..parallel import anywhere
from ..schemes.guarantees import Report, guarantees
from ..schemes.scheme import Scheme
from ..schemes.state import State
from .diagnostics import Row, diagnostics_row
from .initial import InitialData, check_densities, initial_state
from .observer import Observer
from .refinement import CapReached, Refinement, check_refinable, refined_mesh
from .stepping import Advance, Stepper
from .transfer import transfer

# A jump in the initial data is never resolved, however often it is sampled again.
_MOST_INITIAL_REFINEMENTS = 12
_ADVICE = (
    "The fields hold the last good state. Try a smaller dt or a time tolerance, a larger epsilon, or "
    "-pc_type lu; -snes_monitor and -snes_converged_reason show what the solver did."
)


@dataclass
class Memory:
    """What a run must remember besides its fields, in order to go on from a checkpoint."""

    next_dt: float
    #: Each field's largest magnitude so far.
    scales: dict[str, float] = field(default_factory=dict)
    #: For each species, [t, peak] whenever the peak has changed by 10%.
    peaks: dict[str, list[list[float]]] = field(default_factory=dict)
    refined: bool = False
    #: The cap on unknowns that ended refinement, or 0.
    capped_at: int = 0


class Simulation:
    """Advances a scheme in time. It prints nothing and writes nothing; observers do.

    :param initial: for each field a number, a UFL expression, a Function, or a callable of the
        coordinates as NumPy arrays. Signals with tau = 0 need none.
    :param dt: the step; with a `tolerance`, the first one.
    :param tolerance: adapt dt to keep each step's error below this share of each field's maximum.
    :param refinement: refine the mesh locally as the densities need it.
    """

    def __init__(
        self,
        scheme: Scheme,
        initial: Mapping[str, InitialData],
        dt: float,
        *,
        tolerance: float | None = None,
        refinement: Refinement | None = None,
    ) -> None:
        self._clock = time.perf_counter()
        _check_positive("dt", dt)
        if tolerance is not None and not 1e-10 <= tolerance < 1:
            raise InputError(f"tolerance must lie between 1e-10 and 1; it is {tolerance}.")
        self.dt, self.tolerance, self.refinement = dt, tolerance, refinement
        self.memory = Memory(next_dt=dt)
        #: The time, and the number of steps taken.
        self.t, self.steps = 0.0, 0
        #: Why the last run ended early, or None.
        self.stop_reason: str | None = None
        #: Messages for the user, oldest first: ignored data, substeps, refinements.
        self.notes: list[str] = []
        #: The Functions, by name. They may be changed between steps. Refinement replaces them.
        self.fields: dict[str, fd.Function] = {}
        #: The last step's row, with the columns of diagnostics.csv.
        self.diagnostics: Row = {}

        self._unrefined = scheme
        self._energy: float | None = None
        state, notes = initial_state(scheme, initial)
        self.notes += notes
        if refinement:
            check_refinable(scheme)
            for _ in range(_MOST_INITIAL_REFINEMENTS):
                if not (finer := self._finer_scheme(scheme, state)):
                    break
                scheme, state = finer, initial_state(finer, initial)[0]
        self._start_from(scheme, state)
        self._record(Advance(0.0, 0.0))

    def step(self, until: float = math.inf) -> Row:
        """Take one step, not beyond `until`, and return its diagnostics."""
        if not until > self.t:
            raise InputError(f"until must be later than t = {self.t:g}; it is {until}.")
        _check_positive("dt", self.dt)
        self._follow_outside_changes()
        transfer_energy = self._refine()
        try:
            if self.tolerance is None:
                advance = self._stepper.fixed(self.dt, until)
            else:
                advance, self.memory.next_dt = self._stepper.adaptive(
                    self.memory.next_dt, until, self.tolerance, self.memory.scales
                )
        except SolverError as error:
            raise SolverError(f"step {self.steps + 1}, from t = {self.t:.9g}: {error}. {_ADVICE}") from None

        energy_before = self._energy
        self.t, self.steps, self._energy = advance.t, self.steps + 1, advance.energy
        self._publish(advance.state)
        self._record(advance)
        if self._energy is not None and energy_before is not None:
            self.diagnostics["energy_rate"] = (self._energy - energy_before) / advance.dt
        self.diagnostics["transfer_energy"] = transfer_energy
        if advance.note:
            self.notes.append(f"step {self.steps} took {advance.substeps} substeps, as {advance.note}.")
        return self.diagnostics

    def run(
        self, end: float, observers: Sequence[Observer] = (), *, stop_at_density: float | None = None
    ) -> list[Row]:
        """Step until `end`. Returns the diagnostics of the starting state and of every step."""
        if not self.t <= end < math.inf:
            raise InputError(f"end must be finite and not before t = {self.t:g}; it is {end}.")
        self.stop_reason = None
        rows = [self.diagnostics]
        for observer in observers:
            observer.start(self, end)
        self._stop_if_dense(stop_at_density)
        failure = None
        while self.t < end and not self.stop_reason:
            stops = [observer.next_time(self) for observer in observers if self.tolerance is not None]
            try:
                rows.append(self.step(min([end, *stops])))
            except SolverError as error:
                failure, self.stop_reason = error, "the solver gave up"
                break
            self._stop_if_dense(stop_at_density)
            for observer in observers:
                observer.handle(self)
        for observer in observers:
            observer.finish(self)
        if failure:
            raise failure
        return rows

    def stop(self, reason: str) -> None:
        """End the present run after this step. Call it on all ranks."""
        self.stop_reason = reason

    def guarantees(self) -> Report:
        """Which of positivity, mass balance and the energy law hold here, and why the others don't."""
        return guarantees(self.scheme, self._state)

    def _stop_if_dense(self, limit: float | None) -> None:
        for name in self.scheme.model.species:
            if limit is not None and self.diagnostics[f"{name}_max"] >= limit:
                self.stop(f"{name} reached {limit:g}")

    def _restore(self, scheme: Scheme, state: State, diagnostics: Row, memory: Memory) -> None:
        self.t, self.steps = diagnostics["t"], diagnostics["step"]
        self.diagnostics, self.memory = diagnostics, memory
        self._clock = time.perf_counter() - diagnostics["wall_time"]
        self.notes.clear()
        self._start_from(scheme, state)

    def _start_from(self, scheme: Scheme, state: State) -> None:
        if not self.fields or scheme.mesh is not self.scheme.mesh:
            self.fields = {name: fd.Function(field.graph.space, name=name) for name, field in state.items()}
        self.scheme: Scheme = scheme
        self._stepper = Stepper(scheme, self.t, state)
        self._energy = scheme.energy(state)
        self._publish(state)

    def _publish(self, state: State) -> None:
        self._state = state
        for name, function in self.fields.items():
            function.dat.data_wo[:] = state[name].values

    def _record(self, advance: Advance) -> None:
        elapsed = time.perf_counter() - self._clock
        self.diagnostics = diagnostics_row(
            self.scheme, self._state, self.steps, advance, self._energy, elapsed
        )
        for name in self.fields:
            peak = self.diagnostics[f"{name}_max"]
            self.memory.scales[name] = max(
                self.memory.scales.get(name, 0), peak, -self.diagnostics[f"{name}_min"]
            )
            if name in self.scheme.model.species:
                peaks = self.memory.peaks.setdefault(name, [])
                if not peaks or not peaks[-1][1] / 1.1 <= peak <= 1.1 * peaks[-1][1]:
                    peaks.append([self.t, peak])

    def _follow_outside_changes(self) -> None:
        """The caller may have assigned to a field, or to one of the model's Constants."""
        values = {name: function.dat.data_ro for name, function in self.fields.items()}
        edited = any(not np.array_equal(values[name], field.values) for name, field in self._state.items())
        retuned = self.scheme.model.refreshed() is not self.scheme.model
        if anywhere(self.scheme.comm, edited or retuned):
            scheme = self.scheme.rebuilt(self.scheme.mesh) if retuned else self.scheme
            state = {name: scheme.field(name, values[name].copy()) for name in values}
            check_densities(scheme, state)
            self._start_from(scheme, state)

    def _refine(self) -> float | None:
        """Refine if the densities need it, and return the change of energy in the transfer."""
        coarse, before = self.scheme, self._energy
        if not (fine := self._finer_scheme(coarse, self._state)):
            return None
        self._start_from(fine, transfer(self._state, coarse, fine))
        change = None if before is None or self._energy is None else self._energy - before
        effect = "" if change is None else f"; the transfer changed the energy by {change:+.3g}"
        self.notes.append(f"refined to {fine.density_graph.size} unknowns at t = {self.t:.10g}{effect}.")
        return change

    def _finer_scheme(self, scheme: Scheme, state: State) -> Scheme | None:
        if not self.refinement or self.memory.capped_at >= self.refinement.max_unknowns:
            return None
        try:
            mesh = refined_mesh(scheme, state, self.refinement)
        except CapReached:
            cap = self.memory.capped_at = self.refinement.max_unknowns
            self.notes.append(
                f"refinement ends at t = {self.t:.10g}: the cap max_unknowns is {cap}, and it needs more. "
                "The run goes on with the present mesh."
            )
            return None
        if mesh is None:
            return None
        finer = scheme.rebuilt(mesh)
        self.memory.refined = True
        if finer.density_graph.negative_links and not scheme.density_graph.negative_links:
            self.notes.append(
                "the refined mesh has negative transmissibilities: "
                "v ≥ 0 and the energy are now only monitored."
            )
        return finer


def _check_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{name} must be positive and finite; it is {value}.")
