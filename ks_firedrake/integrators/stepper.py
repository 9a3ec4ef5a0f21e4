"""Chooses the size of each step, and retries the ones that fail."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from ..errors import SolverError, TermError
from ..parallel import global_maxima
from ..solvers.newton import Iterations
from ..solvers.problem import Problem
from ..system.energy import DISSIPATION_TERMS
from ..system.forcing import UNSEEN, just_after
from ..system.state import State
from ..tolerances import NEARLY_SAME
from .error_control import Measure, onset_floors, step_tolerance
from .history import History
from .integrator import Integrator, Step, Trial, checked, growth_factor

_MOST_HALVINGS = 10
# Where a reaction runs away, its implicit step exists only below the reaction's own time. Likewise, limited
# flows of a high degree may need steps as short as the fields' own changes.
_MOST_HALVINGS_IF_HARD = 40
# A fixed step that starts a formula of high order begins with this share of dt.
_SHORTEST_START = 2.0**-10
_MOST_REJECTIONS = 40
# A field that still passes a window after so many halvings jumps over it, as an elliptic one can.
_MOST_CUTS_FOR_A_WINDOW = 30
# As a share of t. The squares of fields that change so fast are about to overflow.
_SHORTEST_STEP = 1e-60
# Steps creep up to the time at which a term goes wrong, until they are this share of the time elapsed.
_AT_A_FAULT = 1e-9
# Of the leeway, in each step: about as fast as a high order forgets a disturbance.
_FADING = 0.7
# Adaptive sizes lie on a ladder, so that round-off or the number of ranks doesn't change them.
_RUNGS_PER_DOUBLING = 4
# A time this close to the end of a fixed step, as a share of dt, is that end.
_SAME_TIME = 1e-6
# Factors on a rejected step: their range after a large error, and the one after a failed solve.
_DEEPEST_CUT, _LEAST_CUT, _CUT_AFTER_FAILURE = 0.1, 0.9, 0.25
# Steps that may grow by this factor are still on their way up from a short start.
_RECOVERING = 1.5
# Relative changes of the fields in a step, below which they are frozen, or calm.
_FROZEN, _CALM = 1e-10, 1e-4
# Where a field runs out, steps get as short as the round-off of t, and need a few to recover.
_MOST_FROZEN_STEPS = 20
# A step is rejected if a growing mode asks for one that is shorter by this factor.
_TOO_LONG = 0.4
# A growing mode is faint if it is this many times as fast as all that the error estimate sees. Its second
# harmonic, which is that much faster again, is then hidden too.
_HARMONIC = 2

#: Of a step's old and new state, its end and its size. It gives the modulus of a growing mode's rate, or 0.
GrowingModes = Callable[[State, State, float, float], float]


@dataclass(frozen=True)
class Taken:
    """An adaptive step, as far as another run needs to know it in order to make the same."""

    end: Fraction
    #: Whether it ended at a switch in time.
    switches: bool
    #: The order that was asked of the integrator, and the size that was planned for the step after it.
    order: int
    next_dt: float


@dataclass
class Advance:
    """One accepted step, which may consist of several equal or unequal substeps."""

    dt: float = 0.0
    substeps: int = 0
    rejections: int = 0
    iterations: Iterations = field(default_factory=Iterations)
    #: The lowest order of a substep.
    order: int | None = None
    #: Each species' source and the terms of the energy law, averaged over the substeps.
    rates: dict[str, float] = field(default_factory=dict)
    energy_round_off: float = 0.0
    note: str | None = None
    taken: Taken | None = None
    #: Whether there is a growing mode that is too faint for the error estimate.
    follows_faint_mode: bool = False
    #: For each species whose mobility is negative somewhere, the place.
    overfull: dict[str, str] = field(default_factory=dict)


@dataclass
class Plan:
    """What the step control remembers from one step to the next."""

    dt: float
    order: int = 1
    #: See `onset_floors`.
    floors: dict[str, float] = field(default_factory=dict)
    #: A relative error that the coming steps may make, as the mesh has just made it. It fades.
    leeway: float = 0.0


@dataclass(frozen=True)
class _Span:
    """A step's size and exact end, and the time at which its terms are evaluated."""

    dt: float
    end: Fraction
    t: float
    #: Whether a term jumps at the end.
    switches: bool = False


class Stepper:
    """Holds the accepted past. A step that fails or is rejected leaves it as it is.

    Times are fractions, since near a blow-up dt falls far below the round-off of t.
    """

    def __init__(self, problem: Problem, integrator: Integrator, clock: Fraction, past: History) -> None:
        self.problem, self._integrator, self.clock, self.past = problem, integrator, clock, past
        self._forcing = problem.system.forcing
        self._frozen_steps = 0

    def fixed(self, dt: float, origin: float, until: float) -> Advance:
        """Step to the next multiple of `dt` after `origin`, or to `until` if that comes first."""
        size = Fraction(dt)
        to_go = size - (self.clock - Fraction(origin)) % size
        end = self.clock + (to_go if float(to_go) > _SAME_TIME * dt else to_go + size)
        if until < math.inf and end + Fraction(_SAME_TIME * dt) > until:
            end = Fraction(until)
        # Round-off in the times must not change dt, or matrices could not be reused.
        length = float(end - self.clock)
        is_whole = abs(length - dt) <= min(4 * math.ulp(end), _SAME_TIME * dt)
        advance = self._new_advance(dt if is_whole else length)
        clock, past = self.clock, self.past
        while clock < end:
            span = _Span(advance.dt if clock == self.clock else float(end - clock), end, float(end))
            if self._integrator.order > 1:
                past, span = self._mind_switches(clock, past, span, margin=_SAME_TIME * dt)
            past = self._subdivide(past, span.t, span.dt, advance)
            clock, past = span.end, past.newest(1) if span.switches else past
        self.clock, self.past = clock, past
        return advance

    def _subdivide(self, past: History, t: float, dt: float, advance: Advance, failures: int = 0) -> History:
        """Make the step that ends at `t`, in halves if it fails or the integrator is not ready for it."""
        if dt <= _SHORTEST_START * advance.dt or self._integrator.is_ready(past, dt):
            try:
                step = checked(self._integrator.step(self.problem, past, t, dt))
                return self._accept(past, t, dt, step, advance)
            except SolverError as error:
                is_limited = not isinstance(error, TermError) and self.problem.degree > 1
                is_hard = is_limited or self.problem.system.coupling.has_exchange
                if failures == (_MOST_HALVINGS_IF_HARD if is_hard else _MOST_HALVINGS):
                    raise type(error)(f"{error}, even in substeps of {dt:.3g}") from None
                advance.note = advance.note or str(error)
                advance.rejections += 1
                failures += 1
        halfway = self._subdivide(past, t - dt / 2, dt / 2, advance, failures)
        return self._subdivide(halfway, t, dt / 2, advance, failures)

    def adaptive(
        self, plan: Plan, until: float, tolerance: float, max_dt: float, elapsed: float, growing: GrowingModes
    ) -> Advance:
        """An accepted step, of the planned size at most. The plan is changed for the next one.

        :param elapsed: the time over which a field's speed is judged; see `Measure`.
        :param growing: tells the rate of a growing mode, which the step must resolve.
        """
        advance = self._new_advance(plan.dt)
        tolerance = step_tolerance(tolerance, self._integrator.order)
        leeway = max(plan.leeway / tolerance, 1.0)
        dt, order, floors = min(plan.dt, max_dt), plan.order, dict(plan.floors)
        while advance.rejections < _MOST_REJECTIONS:
            past, span = self._clear_span(dt, until)
            measure = Measure(self.problem, past, span.t, span.dt, elapsed, leeway * tolerance, floors)
            try:
                trial = self._integrator.trial(self.problem, past, span.t, span.dt, measure, order)
                if trial.error <= 1:
                    trial = self._with_abrupt_start(trial, past, span, measure)
                if trial.error <= 1 and advance.rejections < _MOST_CUTS_FOR_A_WINDOW:
                    trial = self._with_windows(trial, past, span)
                if trial.error <= 1:
                    rate = growing(past.state, trial.parts[-1].state, span.t, span.dt)
                    trial, advance.follows_faint_mode = self._with_growing_mode(
                        trial, rate * span.dt, tolerance
                    )
                asked, growth, order = order, trial.growth, trial.next_order
                if trial.error <= 1:
                    past = self._accept_trial(past, span, trial, advance)
                    break
                cause = SolverError("the error estimate stays above the tolerance")
                onsets = onset_floors(self.problem, past.state, trial.parts[-1].state, span.t, span.dt, until)
                floors |= {name: max(floor, floors.get(name, 0.0)) for name, floor in onsets.items()}
                growth = min(max(growth, _DEEPEST_CUT), _LEAST_CUT)
            except SolverError as failure:
                growth, cause = _CUT_AFTER_FAILURE, failure
                if isinstance(failure, TermError) and span.dt < _AT_A_FAULT * elapsed and self._is_calm():
                    raise
            advance.rejections += 1
            dt = _on_ladder(dt, growth * span.dt)
        else:
            raise type(cause)(f"{cause}, even with dt = {span.dt:.3g}")

        if span.dt < math.ulp(span.t) and span.dt == dt and (growth < _RECOVERING or advance.rejections):
            self._check_progress(past, span)
        elif span.dt >= math.ulp(span.t):
            self._frozen_steps = 0
        self.clock, self.past = span.end, past.newest(1) if span.switches else past
        if leeway > 1:  # it is there to keep dt up, and not to raise it
            growth, order = min(growth, 1.0), max(order, min(plan.order, advance.order or 1))
        plan.leeway = _FADING * plan.leeway if trial.error * leeway > 1 else 0.0
        plan.dt, plan.order = _on_ladder(dt, min(max(growth * span.dt, dt / 2), 4 * dt)), order
        plan.floors = {name: floor for name, floor in floors.items() if self.problem.largest[name] < floor}
        advance.taken = Taken(span.end, span.switches, asked, plan.dt)
        return advance

    def _with_abrupt_start(self, trial: Trial, past: History, span: _Span, measure: Measure) -> Trial:
        """Adds the error that step doubling cannot see, as it evaluates no term before the middle of a step.

        The first part of the step is made again, with the terms as they are at its start.
        """
        now, first = float(self.clock), trial.parts[0].state
        if len(trial.parts) == 1 or not self._forcing.starts_abruptly(past.state, now, span.t):
            return trial
        early = self._integrator.step(self.problem, past, just_after(now, span.t), span.dt / len(trial.parts))
        error = trial.error + measure(checked(early).state - first, trial.parts[-1].state)
        return replace(trial, error=error, growth=min(trial.growth, growth_factor(error, 1)))

    def _with_windows(self, trial: Trial, past: History, span: _Span) -> Trial:
        """Rejects a step that takes a field past the values at which a term acts."""
        old, new = past.state, trial.parts[-1].state
        if self.problem.system.windows.passed(old, new, float(self.clock), span.t, UNSEEN):
            return replace(trial, error=math.inf, growth=0.5)
        return trial

    def _with_growing_mode(self, trial: Trial, length: float, tolerance: float) -> tuple[Trial, bool]:
        """Holds the relative error in a growing mode, about |λ·dt|^(order + 1), to the tolerance.

        :param length: |λ·dt|, for the mode's rate λ.
        :returns: the trial with that limit, and whether the mode is faint.
        """
        if not length:
            return trial, False
        order, length = trial.parts[-1].order, length / len(trial.parts)
        is_faint = _HARMONIC * ((order + 1) * trial.error * tolerance) ** (1 / (order + 1)) < length

        def growth(order: int) -> float:
            return tolerance ** (1 / (order + 1)) / (_HARMONIC * length if is_faint else length)

        if growth(order) < _TOO_LONG:
            return replace(trial, error=math.inf, growth=growth(order), next_order=order), is_faint
        if growth(trial.next_order) >= trial.growth:
            return trial, is_faint
        order = min(order + 1, self._integrator.order)
        return replace(trial, growth=min(trial.growth, growth(order)), next_order=order), is_faint

    def repeated(self, taken: Taken, plan: Plan, until: float) -> Advance:
        """The step of another run, with no control of its error. A switch that has moved is followed."""
        end = min(taken.end, Fraction(until))
        reach = min(end + (end - self.clock) / 2, Fraction(until)) if taken.switches else end
        past, span = self._mind_switches(self.clock, self.past, self._span_to(reach), margin=0)
        span = span if span.switches else self._span_to(end)
        advance = self._new_advance(span.dt)
        trial = self._integrator.trial(self.problem, past, span.t, span.dt, lambda *_: 0.0, taken.order)
        past = self._accept_trial(past, span, trial, advance)
        self.clock, self.past = span.end, past.newest(1) if span.switches else past
        plan.dt = taken.next_dt
        return advance

    def _accept_trial(self, past: History, span: _Span, trial: Trial, advance: Advance) -> History:
        advance.dt, advance.rates, advance.substeps, advance.order = span.dt, {}, 0, None
        count = len(trial.parts)
        for done, part in enumerate(trial.parts, start=1):
            past = self._accept(
                past, span.t - (count - done) * span.dt / count, span.dt / count, part, advance
            )
        return past

    def _span_to(self, end: Fraction) -> _Span:
        return _Span(float(end - self.clock), end, float(end))

    def _new_advance(self, dt: float) -> Advance:
        advance = Advance(dt)
        self.problem.iterations = advance.iterations
        return advance

    def _clear_span(self, dt: float, until: float) -> tuple[History, _Span]:
        """A step of at most `dt` that passes no stop, switch or pulse; and the past that it may use."""
        now, past = float(self.clock), self.past
        if now + 3 * dt < until - math.ulp(now) and not self._forcing.depends_on_time:
            return past, self._span_of(dt)
        # Two even steps to a stop are better than a long and a tiny one.
        reach = self.clock + 2 * Fraction(dt)
        reach = reach if reach < until else Fraction(until)
        past, stop = self._mind_switches(self.clock, past, _Span(0, reach, float(reach)), margin=0)
        remaining = float(stop.end - self.clock)
        span = _Span(remaining, stop.end, stop.t, stop.switches)
        if remaining > dt * (1 + NEARLY_SAME):
            span = self._span_of(min(dt, remaining / 2))
        while self._forcing.hides_a_pulse(past.state, now, span.t):
            span = self._span_of(span.dt / 2)
        return past, span

    def _span_of(self, dt: float) -> _Span:
        end = self.clock + Fraction(dt)
        return _Span(dt, end, float(end))

    def _mind_switches(
        self, clock: Fraction, past: History, span: _Span, margin: float
    ) -> tuple[History, _Span]:
        """Cut `span` short at a switch, and forget the past if there has just been one.

        A switch within `margin` of the span's end is taken to lie at that end.
        """
        now = float(clock)
        if self._forcing.switches_at(now, span.t - now):
            past = past.newest(1)
        switch = self._forcing.next_switch(now + margin, span.t + margin)
        if switch is None:
            return past, span
        if switch.after >= span.t - margin:
            return past, _Span(span.dt, span.end, switch.before, switches=True)
        end = Fraction(switch.after)
        return past, _Span(float(end - clock), end, switch.before, switches=True)

    def _accept(self, past: History, t: float, dt: float, step: Step, advance: Advance) -> History:
        """Check a step, and enter it into `advance`. Returns the past that it leads to."""
        system = self.problem.system
        system.limits.check(step.state, "the integrator takes {} beyond its bounds")
        advance.overfull = system.checks.on_links(step.state, t)
        rates = {column: step.state.gained[key] / dt for column, key in system.source_columns.items()}
        before = system.energy.at(past.state, t - dt)
        budget = system.energy.budget(step.state, past.state, t, dt)
        if before and budget:
            budget = budget if step.is_papers else budget.over_the_step(before)
            advance.energy_round_off += budget.round_off
            rates |= dict(zip(DISSIPATION_TERMS, budget.dissipation))
        for name, rate in rates.items():
            advance.rates[name] = advance.rates.get(name, 0) + dt / advance.dt * rate
        advance.substeps += 1
        advance.order = min(advance.order or step.order, step.order)
        return past.after(dt, step.state, step.order, max(2, self._integrator.memory))

    def _check_progress(self, past: History, span: _Span) -> None:
        """Steps that move neither the time nor a field would go on for ever, and a blow-up would overflow."""
        if span.dt < _SHORTEST_STEP * abs(span.t):
            raise SolverError(
                f"dt has fallen to {span.dt:.0e}, as at a blow-up; stop_at_density ends a run before that"
            )
        is_frozen = not self._differ(past.state, self.past.state, by=_FROZEN)
        self._frozen_steps = self._frozen_steps + 1 if is_frozen else 0
        if self._frozen_steps > _MOST_FROZEN_STEPS:
            raise SolverError("dt has fallen below the round-off of t, and the fields no longer change")

    def _is_calm(self) -> bool:
        """Whether steps are short for another reason than that the fields change fast, as in a collapse."""
        states = self.past.states
        return len(states) == 1 or not self._differ(states[0], states[1], by=_CALM)

    def _differ(self, new: State, old: State, by: float) -> bool:
        for name, field_ in new.items():
            change = np.abs(field_.values - old[name].values)
            largest, size = global_maxima(self.problem.system.comm, [change, np.abs(field_.values)])
            if largest > by * size:
                return True
        return False


def _on_ladder(rung: float, size: float) -> float:
    """The largest size up to `size` on the ladder through `rung`."""
    rungs = math.floor(_RUNGS_PER_DOUBLING * math.log2(size / rung) + NEARLY_SAME)
    return rung * 2 ** (rungs / _RUNGS_PER_DOUBLING)
