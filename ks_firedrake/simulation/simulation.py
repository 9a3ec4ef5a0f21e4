"""A scheme, its fields and the time loop."""

import math
import time
import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from pyadjoint import annotate_tape

from ..errors import InputError, SolverError, TermError, unknown
from ..integrators.adaptive_steps import AdaptiveSteps
from ..integrators.bdf import BDF, choose_integrator
from ..integrators.error_control import check_tolerance, step_tolerance
from ..integrators.fixed_steps import FixedSteps
from ..integrators.history import History
from ..integrators.integrator import Integrator
from ..integrators.repeated_steps import RepeatedSteps
from ..integrators.split_step import SplitStep
from ..integrators.stepper import Advance, Plan, StepController, Stepper, Taken
from ..meshes.points import Probes
from ..model.fluid import PRESSURE, VELOCITY
from ..model.terms import Term
from ..runtime.log import SET_UP, STEPS, event
from ..runtime.parallel import anywhere
from ..schemes.scheme import Scheme
from ..solvers.fast_paths import FastPath
from ..solvers.problem import Problem, check_fieldsplit
from ..steady.rest import Rest
from ..system.state import State
from ..system.system import System
from ..verdicts import Report
from .advice import Adviser, notes_at_start
from .detail import examine_formulas
from .diagnostics import Row, diagnostics_row
from .garbage import free_dropped
from .growth import GrowthWatch
from .guarantees import guarantees
from .initial import InitialData, check_densities, initial_state
from .memory import Memory, has_broken_up
from .observer_list import ObserverList
from .readings import Integral, Readings
from .refinement import Refinement, allow_for_transfer, check_refinable, looking_ahead, refined
from .resting import AT_REST, RestWatch, pace
from .step_checks import StepChecks

# A jump in the initial data is never resolved, however often it is sampled again.
_MOST_INITIAL_REFINEMENTS = 12
# A step is made again at most so often, for a new ε or a new table.
_MOST_CALIBRATIONS = 8
_KEPT = "The fields hold the last good state."
_ADVICE = (
    "Try a smaller dt or a time tolerance, a larger epsilon, or "
    "-pc_type lu; -snes_monitor and -snes_converged_reason show what the solver did."
)
_SAMPLED = (
    "a term holds t in so many places that its course over a step could not be bounded. It was sampled "
    "instead, which can miss a very brief switch or pulse. Simplify it so that t occurs less often."
)


class Simulation:
    """Advances a scheme in time. It prints nothing and writes nothing; observers do.

    >>> scheme = ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, 1, 20))
    >>> simulation = ks.Simulation(scheme, {"u": lambda x: 2 * x, "v": 0}, dt=0.01, tolerance=1e-3)
    >>> round(simulation.run(end=0.1)[-1]["u_mass"], 12)
    1.0

    :param scheme: the model on a mesh.
    :param initial: for each field a number, a UFL expression, a Function, :class:`Measured` data, or a
        callable of the coordinates x, y, z as NumPy arrays. Signals with tau = 0 need none. A compartment
        takes a number.
    :param dt: the step, a number or a Constant; with a `tolerance`, the first one. You may assign to it.
    :param tolerance: adapt dt, aiming at a relative error of about this size.
    :param order: in time, from 1 to 5. It is 1, the paper's step, for a fixed dt. With a tolerance it
        is 5, and each step takes the best order up to that.
    :param integrator: an :class:`Integrator`, instead of an order.
    :param start: the time of the initial data.
    :param max_dt: no step is longer.
    :param refinement: refine the mesh locally as the densities need it. That replaces `scheme`.
    :param integrals: terms by name. Each gets a column with its `integral`.
    :param probes: points by name. Each gets a column `FIELD_at_NAME` for each field.
    :raises InputError: for data that are missing, beyond their bounds, or that the model is not defined for.
    """

    def __init__(
        self,
        scheme: Scheme,
        initial: Mapping[str, InitialData],
        dt: float,
        *,
        tolerance: float | None = None,
        order: int | None = None,
        integrator: Integrator | None = None,
        start: float = 0.0,
        max_dt: float | None = None,
        refinement: Refinement | None = None,
        integrals: Mapping[str, Term] | None = None,
        probes: Mapping[str, Sequence[float] | float] | None = None,
    ) -> None:
        self._wall_start = time.perf_counter()
        _check_positive("dt", dt)
        check_tolerance("tolerance", tolerance)
        if max_dt is not None:
            _check_positive("max_dt", max_dt)
        if not math.isfinite(start):
            raise InputError(f"start must be finite; it is {start}.")
        self.dt, self.tolerance, self.max_dt, self.refinement = dt, tolerance, max_dt, refinement
        varies_order = tolerance is not None and not scheme.is_of_first_order
        self.integrator = choose_integrator(order, integrator, adaptive=varies_order)
        if scheme.is_of_first_order and isinstance(self.integrator, BDF):
            raise InputError(
                "order: this weak form uses the stage's start or dt, which makes it of first order in time. "
                "Leave the order out."
            )
        self._default_integrator = self.integrator if order is None and integrator is None else None
        self.memory = Memory(Plan(float(dt)), float(start))
        #: The number of steps taken.
        self.steps = 0
        #: Why the last run ended early, or None.
        self.stop_reason: str | None = None
        #: The steady state at which `stop_when_steady` has ended the last run, or None.
        self.arrival: Rest | None = None
        #: Messages for the user, oldest first: ignored data, substeps, refinements.
        self.notes: list[str] = []
        #: The last step's row, with the columns of diagnostics.csv.
        self.diagnostics: Row = {}

        #: Set it to a list, and each adaptive step is added to it.
        self.steps_taken: list[Taken] | None = None
        #: Steps of another run, to be made in place of adaptive ones. Then the two differ smoothly.
        self.steps_to_repeat: deque[Taken] = deque()
        #: The integrals and the probes.
        self.asked_for = (dict(integrals or {}), dict(probes or {}))
        self._end = -math.inf  # of the last `run`
        self._stepper: Stepper
        self._energy: float | None
        self._adviser, self._growth = Adviser(), GrowthWatch()
        self._step_checks = StepChecks(self._growth)
        with SET_UP:
            self._set_up(System(scheme if tolerance is None else scheme.with_linear_diffusion()), initial)

    def _set_up(self, system: System, initial: Mapping[str, InitialData]) -> None:
        check_fieldsplit(system, splits=isinstance(self.integrator, SplitStep))
        #: The scheme that the run began with, before any refinement.
        self.unrefined, start = system.scheme, self.memory.start
        problem, system.calibrator.notes = self._problem(system), self.notes
        state, notes, formulas = initial_state(problem, initial, start)
        system.fit_to(state, at_start=True)
        if system.scheme is not self.unrefined:
            problem = self._problem(system)
        if self.refinement:
            check_refinable(system.scheme, problem.adaptive)
            for _ in range(_MOST_INITIAL_REFINEMENTS):
                transfer = refined(
                    problem.system, state, self.refinement, self.tolerance, start, self.memory, self.notes
                )
                if transfer is None:
                    break
                problem = self._problem(transfer.fine)
                state, notes, formulas = initial_state(problem, initial, start)
        self.notes[:0] = notes
        problem.system.limits.take_signs(state, state)
        self._start_from(problem, Fraction(start), History((state,)))
        self._record(Advance())
        unresolved, has_jumps = examine_formulas(self.scheme, formulas, start)
        #: By key, a note on each formula that has detail narrower than a cell.
        self.unresolved = unresolved
        #: Whether a formula jumps in space, which limits the order to 2 and makes the errors erratic.
        self.has_jumps = has_jumps
        self.notes += [*self.unresolved.values(), *notes_at_start(self.system, start)]

    @property
    def fields(self) -> dict[str, fd.Function]:
        """The Functions, by name. You may change their values between steps. Refinement replaces them."""
        return self._fields

    @property
    def compartments(self) -> dict[str, fd.Constant]:
        """The compartments as Constants, by name. You may assign to them between steps, on all ranks."""
        return {name: self.functions[name] for name in self.scheme.model.compartments}

    @property
    def fluid_velocity(self) -> fd.Function | None:
        """None without a fluid. You may change its values between steps too."""
        return self.functions[VELOCITY] if self.system.fluid else None

    @property
    def fluid_pressure(self) -> fd.Function | None:
        """None without a fluid. Without an open end, its mean is 0."""
        return self.functions[PRESSURE] if self.system.fluid else None

    @property
    def system(self) -> System:
        """The equations that the steps solve, as a :class:`System`. Refinement replaces it."""
        return self._stepper.problem.system

    @property
    def snes(self) -> PETSc.SNES | None:
        """The PETSc SNES that was last used, or None before any. See also `Scheme.configure_snes`."""
        return self._stepper.problem.snes

    @property
    def fast_path(self) -> str | None:
        """What each adaptive step tries before SNES: "plain Newton", "exponential steps" or None."""
        found = self._stepper.problem.fast_path if self.tolerance is not None else None
        # Steps that another run is to repeat must all be of one method.
        keeps_integrator = self.integrator is not self._default_integrator or self.steps_taken is not None
        return None if found is FastPath.EXPONENTIAL and keeps_integrator else found

    @property
    def t(self) -> float:
        """The time. Assign to it to go on from the present fields at another time."""
        return self._stepper.t

    @t.setter
    def t(self, t: float) -> None:
        if not math.isfinite(t):
            raise InputError(f"t must be finite; it is {t}.")
        self.memory.start = min(self.memory.start, float(t))
        self._stepper.clock, self._stepper.past = Fraction(float(t)), self.past.newest(1)

    @property
    def clock(self) -> Fraction:
        """The exact time, which goes on when dt is below the round-off of `t`."""
        return self._stepper.clock

    @property
    def broken(self) -> dict[str, str]:
        """For each of the `guarantees` that has failed in this run, when and how it first did."""
        return self.memory.watch.broken

    def note_on(self, kind: str, name: str) -> str | None:
        """The note of this kind that a field has had, or None. The kinds are those of `system/notes.py`."""
        return self._adviser.told.get(f"{kind} {name}")

    @property
    def past(self) -> History:
        """The last accepted states."""
        return self._stepper.past

    @property
    def pace(self) -> float:
        """How far the last step's speed would take a field in as long again, relative to its largest size."""
        return pace(self.past, self.memory, self.t)

    def step(self, until: float = math.inf) -> Row:
        """Take one step.

        :param until: the step does not pass this time.
        :returns: its diagnostics.
        :raises SolverError: if no smaller step helps. The fields then hold the last good state.
        """
        until = float(until)
        if not until > self.clock:
            raise InputError(f"until must be later than t = {self.t:g}; it is {until}.")
        _check_positive("dt", self.dt)
        self._warn_of_taping()
        with STEPS:
            return self._step(until)

    @event("KSStep")
    def _step(self, until: float) -> Row:
        self._take_up_outside_changes()
        transfer_energy = self._refine(self.refinement) if self.refinement else None
        for tries_left in reversed(range(_MOST_CALIBRATIONS)):
            clock, past, plan, energy = self.clock, self.past, replace(self.memory.plan), self._energy
            advance = self._advance(until)
            if tries_left:
                self.system.fit_to(self.past.state)
            else:
                self.notes.append(
                    f"step {self.steps + 1} kept reaching values for which ε or the model's tabulated "
                    "integrals were not made, so it may be inaccurate. Use a smaller dt."
                )
            if self.system.scheme is self.scheme:
                break
            # The step has reached values for which ε or a table was not made, and is made again.
            self.memory.plan = plan
            self._start_from(self._problem(self.system), clock, past)

        self.steps += 1
        if self.steps_to_repeat:
            self.steps_to_repeat.popleft()
        if self.steps_taken is not None and advance.taken:
            self.steps_taken.append(advance.taken)
        self._publish()
        self._record(advance)
        rise = 0.0
        if self._energy is not None and energy is not None:
            rise = self._energy - energy
            self.diagnostics["energy_rate"] = rise / advance.dt
        self.diagnostics["transfer_energy"] = transfer_energy
        if advance.note:
            self.notes.append(f"step {self.steps} took {advance.substeps} substeps, as {advance.note}.")
        self.notes += self.memory.watch.check(
            self.system, past.state, self.past.state, advance, rise, self.memory.scales, self.diagnostics
        )
        self.system.limits.update_from_boundaries(self.past.state, self.t)
        self.notes += self._adviser.after_step(
            self.system, self.past, self.diagnostics, self.memory.scales, is_fixed=self.tolerance is None
        )
        self.notes += self._notes_on_step_size(advance)
        for options in (self.scheme.density_options, self.scheme.signal_options):
            self.notes += [note for note in options.notes.values() if note not in self.notes]
        free_dropped(self.scheme.comm)
        return self.diagnostics

    def _notes_on_step_size(self, advance: Advance) -> list[str]:
        notes = self._step_checks.after_step(
            self._stepper.problem, self.integrator, self.past, self.diagnostics
        )
        if self.tolerance is not None:
            tolerance = step_tolerance(self.tolerance, self.integrator.order)
            notes += self._growth.after_step(self.past.state, self.t, advance, tolerance)
        if self.system.forcing.has_sampled and _SAMPLED not in self.notes:
            notes.append(_SAMPLED)
        return notes

    def _warn_of_taping(self) -> None:
        if annotate_tape():
            warnings.warn(
                "ks_firedrake records nothing on pyadjoint's tape, so a gradient through its steps is 0.",
                stacklevel=3,
            )

    def _controller(self, until: float) -> StepController:
        """The controller for the next step, by the present settings."""
        stepper, plan, start = self._stepper, self.memory.plan, self.memory.start
        dt, max_dt = float(self.dt), float(self.max_dt or math.inf)
        if self.tolerance is None:
            return FixedSteps(stepper, min(dt, max_dt), start)
        if self.steps_to_repeat and self.steps_to_repeat[0].end > self.clock:
            return RepeatedSteps(stepper, self.steps_to_repeat[0], plan)
        max_dt = min(max_dt, self._growth.longest_step(max(until, self._end)))
        is_exponential = self.fast_path is FastPath.EXPONENTIAL
        return AdaptiveSteps(
            stepper, plan, self.tolerance, max_dt, self.t - start + dt, self._growth, is_exponential
        )

    def _advance(self, until: float) -> Advance:
        # A run that is compared with a slightly different one must not carry the solvers' slack.
        self._stepper.problem.allows_slack = self.tolerance is not None and self.steps_taken is None
        try:
            return self._controller(until).advance(until)
        except SolverError as error:
            failure = type(error)(f"step {self.steps + 1}, from t = {self.t:.9g}: {error}")
            failure.advice = _KEPT if isinstance(error, TermError) else f"{_KEPT} {_ADVICE}"
            raise failure from None

    def run(
        self,
        end: float,
        observers: Any = (),
        *,
        stop_at_density: float | None = None,
        stop_when_steady: bool = False,
    ) -> list[Row]:
        """Step until a time. Call it again to go on.

        :param end: that time.
        :param observers: an :class:`Observer` or a function of the simulation, or several.
        :param stop_at_density: end the run when a species reaches this.
        :param stop_when_steady: end it at a state that is at rest and stable.
        :returns: the diagnostics of the starting state and of every step.
        :raises SolverError: as `step` does, once the observers have finished.
        """
        end, watching = float(end), ObserverList(observers, self)
        if not self.t <= end < math.inf:
            raise InputError(f"end must be finite and not before t = {self.t:g}; it is {end}.")
        self.stop_reason = self.arrival = None
        self._end = end
        rows = [self.diagnostics]
        resting = RestWatch(self.system, self.notes) if stop_when_steady else None
        watching.call("start", end)
        self._stop_if_dense(stop_at_density)
        failure = None
        while self.clock < end and not self.stop_reason:
            try:
                rows.append(self.step(watching.next_stop(end, self.tolerance is not None)))
            except SolverError as error:
                failure = error
                self.stop_reason = (
                    "a term went wrong" if isinstance(error, TermError) else "the solver gave up"
                )
                break
            self._stop_if_dense(stop_at_density)
            if resting and not self.stop_reason:
                self.arrival = resting.arrival(self.system, self.past, self.memory, self.t)
                self.stop_reason = AT_REST if self.arrival else None
            watching.handle()
        if not failure:
            self.notes += self._adviser.at_end(self.system, self.past, self.diagnostics, self.memory.scales)
        watching.call("finish")
        if failure:
            raise failure
        return rows

    def stop(self, reason: str) -> None:
        """End the present run after this step. Call it on all ranks.

        :param reason: becomes `stop_reason`.
        """
        self.stop_reason = reason

    def guarantees(self) -> Report:
        """Which of positivity, mass balance and the energy law hold here, and why the others don't.

        :returns: a :class:`Report`.
        """
        return guarantees(self.system, self.integrator, self.past.state)

    def volumes(self, name: str) -> np.ndarray:
        """The volumes of this rank's nodes. Their products with a field's values add up to its mass.

        :param name: the field.
        """
        if name not in self.fields:
            raise unknown("field", name, self.fields)
        return self.scheme.graph_of(name).volumes.copy()

    def integral(self, term: Term | str) -> float:
        """An integral over the domain, by the scheme's own volumes.

        :param term: a field's name, or a term such as `lambda u, x: u*(x < 0)`.
        """
        return Integral(term, self.system)(self.present_state(), self.t)

    def sample(self, name: str, points: ArrayLike) -> np.ndarray:
        """A field's present values at points. All ranks get all of them.

        :param name: the field.
        :param points: a row of coordinates for each.
        :raises InputError: if a point lies outside the mesh.
        """
        if name not in self.fields:
            raise unknown("field", name, self.fields)
        rows = np.asarray(points, dtype=float)
        rows = rows.reshape(-1, 1) if self.scheme.mesh.geometric_dimension == 1 else np.atleast_2d(rows)
        return Probes(rows, self.scheme.signal_graph)(self.fields[name])

    def __repr__(self) -> str:
        fields, unknowns = ", ".join(self.fields), self.scheme.density_graph.size
        return f"<Simulation of {fields} on {unknowns} nodes, at step {self.steps}, t = {self.t:.6g}>"

    def _stop_if_dense(self, limit: float | None) -> None:
        for name in self.scheme.model.species:
            if limit is not None and self.diagnostics[f"{name}_max"] >= limit:
                self.stop(f"{name} reached {limit:g}")

    def present_state(self) -> State:
        """What the Functions hold, to which the user may have assigned."""
        return self.system.state(
            {name: values.copy() for name, values in self.system.read(self.functions).items()}
        )

    def _changed_fields(self) -> list[str]:
        """The names of the blocks that the user has assigned to."""
        shown, held = self.system.read(self.functions), self.past.state.blocks
        return [name for name in held if anywhere(self.system.comm, shown[name] != held[name])]

    def essential_past(self) -> History:
        """The states on which the coming steps depend. The error control needs two."""
        needed = max(self.integrator.depth, 1 if self.tolerance is None else 2)
        return self.past.newest(1 if self._changed_fields() else needed)

    def restore(
        self, system: System, clock: Fraction, past: History, diagnostics: Row, memory: Memory
    ) -> None:
        """Go on from what a checkpoint holds."""
        self.steps, self.diagnostics, self.memory = diagnostics["step"], diagnostics, memory
        self._wall_start = time.perf_counter() - diagnostics["wall_time"]
        self.notes.clear()
        system.succeed(self.system)
        self._start_from(self._problem(system), clock, past)

    def start_at(self, state: State) -> None:
        """Take up another state at the present time, and give it a row."""
        problem = self._stepper.problem if self.system.scheme is self.scheme else self._problem(self.system)
        self._start_from(problem, self.clock, History((state,)))
        self._record(Advance())

    def _problem(self, system: System) -> Problem:
        return Problem(system, self.memory.scales, adaptive=self.tolerance is not None)

    def _start_from(self, problem: Problem, clock: Fraction, past: History) -> None:
        system, earlier = problem.system, getattr(self, "scheme", None)
        if earlier is None or system.scheme.mesh is not earlier.mesh:
            graph = system.scheme.density_graph
            free_dropped(system.comm, graph.size // graph.degree)
            #: The fields, the compartments, and a fluid's velocity and pressure.
            self.functions = system.functions()
            self._fields = {name: self.functions[name] for name in system.scheme.model.spatial_names}
        if system.scheme is not earlier:
            self._readings = Readings(*self.asked_for, system)
        self.scheme: Scheme = system.scheme
        system.default_functions, system.data = self.functions, past.state
        self._parameters = system.parameters.accepted
        self._stepper = Stepper(problem, self.integrator, clock, past)
        self._growth.begin(system, self.memory.start)
        if len(past.states) == 1:
            self._adviser.begin(system, past.state)
        self._publish()

    def _publish(self) -> None:
        self._energy = self.system.energy.of(self.past.state, self.t)
        self.system.write(self.past.state, self.functions)

    @event("KSDiagnostics")
    def _record(self, advance: Advance) -> None:
        elapsed, state = time.perf_counter() - self._wall_start, self.past.state
        self.diagnostics = diagnostics_row(
            self.system, state, self.steps, self.t, advance, self._energy, elapsed
        )
        self._readings.add_to(self.diagnostics, state, self.fields)
        self.memory.record(self.system, state, self.diagnostics, self.clock)

    def _take_up_outside_changes(self) -> None:
        """The caller may have assigned to a field, or to one of the model's Constants or Functions."""
        system, past = self.system, self.past
        system.update()
        accepted, changed = system.parameters.accepted, self._changed_fields()
        if changed or (accepted is not self._parameters and system.parameters.differ_from(self._parameters)):
            past = History((self.present_state(),))
            check_densities(system.scheme, past.state)
            system.fit_to(past.state, at_start=True)
            system.limits.take_signs(past.state, changed)
        if past is not self.past or system.scheme is not self.scheme:
            self._start_from(
                self._stepper.problem if system.scheme is self.scheme else self._problem(system),
                self.clock,
                past,
            )

    @event("KSRefine")
    def _refine(self, refinement: Refinement) -> float | None:
        """Refine if the densities need it, and return the change of energy in the transfer."""
        self._check_not_broken_up()
        before, past = self._energy, self.essential_past()
        judged = past.state
        if self.tolerance is not None:
            judged = looking_ahead(self.system, past, min(self.memory.plan.dt, self.max_dt or math.inf))
        transfer = refined(self.system, judged, refinement, self.tolerance, self.t, self.memory, self.notes)
        if transfer is None:
            return None
        allow_for_transfer(self.memory.plan, refinement)
        past = replace(past, states=tuple(map(transfer, past.states)))
        self._start_from(self._problem(transfer.fine), self.clock, past)
        change = None if before is None or self._energy is None else self._energy - before
        effect = "" if change is None else f"; the transfer changed the energy by {change:+.3g}"
        self.notes.append(
            f"refined to {self.scheme.density_graph.size} unknowns at t = {self.t:.10g}{effect}."
        )
        return change

    def _check_not_broken_up(self) -> None:
        for name, records in self.memory.peaks.items():
            if has_broken_up(records):
                raise SolverError(
                    f"{name} has blown up at t = {self.t:.9g}, and refining with this threshold cannot "
                    f"follow it further. stop_at_density ends a run before that. {_KEPT}"
                )


def _check_positive(name: str, value: float) -> None:
    if not isinstance(value, Real | fd.Constant):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be positive and finite; it is {value}.")
