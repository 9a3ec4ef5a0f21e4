"""The step controller for a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

from ..errors import SolverError, TermError
from ..system.forcing import UNSEEN, just_after
from ..system.state import State
from ..tolerances import NEARLY_SAME
from .error_control import Measure, onset_floors, step_tolerance
from .history import History
from .integrator import Trial, checked, growth_factor
from .stepper import Advance, Plan, Span, StepController, Taken
from .switching import exponential_trial

_MOST_REJECTIONS = 40
# A field that still passes a window after so many halvings jumps over it, as an elliptic one can.
_MOST_CUTS_FOR_A_WINDOW = 30
# As a fraction of t. The squares of fields that change so fast are about to overflow.
_SHORTEST_STEP = 1e-60
# Steps creep up to the time at which a term goes wrong, until they are this fraction of the time elapsed.
_AT_A_FAULT = 1e-9
# Of the leeway, in each step: about as fast as a high order forgets a disturbance.
_FADING = 0.7
# Adaptive sizes lie on a ladder, so that round-off or the number of ranks doesn't change them.
_RUNGS_PER_DOUBLING = 4
# Factors on a rejected step: their range after a large error, and the one after a failed solve.
_DEEPEST_CUT, _LEAST_CUT, _CUT_AFTER_FAILURE = 0.1, 0.9, 0.25
# Steps that may grow by this factor are still on their way up from a short start.
_RECOVERING = 1.5
# Relative changes of the fields in a step, below which they are frozen, or calm.
_FROZEN, _CALM = 1e-10, 1e-4
# Steps have stalled if so many in a row are frozen, and are shorter than this fraction of the time elapsed.
# Where a field runs out or a short dose begins, they need some tens to recover.
_MOST_FROZEN_STEPS, _STALLED = 50, 1e-9
# A step is rejected if a growing mode asks for one that is shorter by this factor.
_TOO_LONG = 0.4
# A growing mode is faint if it is this many times as fast as all that the error estimate sees. Its second
# harmonic, which is that much faster again, is then hidden too.
_HARMONIC = 2

#: Takes a step's old and new state, its end and its size. Gives the modulus of a growing mode's rate, or 0.
GrowingModes = Callable[[State, State, float, float], float]


@dataclass
class AdaptiveSteps(StepController):
    """Rejects a step that fails or is too wrong, and chooses the size and the order of the next."""

    plan: Plan
    tolerance: float
    max_dt: float
    #: The time over which a field's speed is judged; see `Measure`.
    elapsed: float
    #: Tells the rate of a growing mode, which the step must resolve.
    growing: GrowingModes
    #: Whether each step is first tried by the exponential method.
    is_exponential: bool

    def advance(self, until: float) -> Advance:
        """Make an accepted step, of the planned size at most, and change the plan for the next one."""
        plan, elapsed = self.plan, self.elapsed
        advance = self.stepper.new_advance(plan.dt)
        tolerance = step_tolerance(self.tolerance, self.stepper.integrator.order)
        leeway = max(plan.leeway / tolerance, 1.0)
        dt, order, floors = min(plan.dt, self.max_dt), plan.order, dict(plan.floors)
        rejected_dt = math.inf  # the last size whose error was too large
        while advance.rejections < _MOST_REJECTIONS:
            past, span = self._clear_span(dt, until)
            measure = Measure(
                self.stepper.problem, past, span.t, span.dt, elapsed, leeway * tolerance, floors
            )
            try:
                trial = self._trial(past, span, measure, order)
                if trial.error <= 1:
                    trial = self._with_abrupt_start(trial, past, span, measure)
                if trial.error <= 1 and advance.rejections < _MOST_CUTS_FOR_A_WINDOW:
                    trial = self._with_windows(trial, past, span)
                if trial.error <= 1:
                    rate = self.growing(past.state, trial.parts[-1].state, span.t, span.dt)
                    trial, advance.follows_faint_mode = self._with_growing_mode(
                        trial, rate * span.dt, tolerance
                    )
                asked, growth, order = order, trial.growth, trial.next_order
                if trial.error <= 1:
                    past = self.stepper.accept_trial(past, span, trial, advance)
                    break
                cause, rejected_dt = SolverError("the error estimate stays above the tolerance"), span.dt
                onsets = onset_floors(
                    self.stepper.problem, past.state, trial.parts[-1].state, span.t, span.dt, until
                )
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

        if span.dt >= max(math.ulp(span.t), _STALLED * elapsed):
            self.stepper.frozen_steps = 0
        elif span.dt == dt and (growth < _RECOVERING or advance.rejections):
            self._check_progress(past, span)
        self.stepper.clock, self.stepper.past = span.end, past.newest(1) if span.switches else past
        if leeway > 1:  # it is there to keep dt up, and not to raise it
            growth, order = min(growth, 1.0), max(order, min(plan.order, advance.order or 1))
        # The error jumps with dt if the estimate asks again for the size that was just rejected, as where a
        # trace begins to count. The order would then stay at 1, so it is raised once the history allows it.
        if asked == 1 and len(past.states) > 3 and growth * span.dt >= rejected_dt:
            order = min(2, self.stepper.integrator.order)
        plan.pause_left -= 1
        plan.leeway = _FADING * plan.leeway if trial.error * leeway > 1 else 0.0
        plan.dt, plan.order = _on_ladder(dt, min(max(growth * span.dt, dt / 2), 4 * dt)), order
        plan.floors = {
            name: floor for name, floor in floors.items() if self.stepper.problem.largest[name] < floor
        }
        advance.taken = Taken(span.end, span.switches, asked, plan.dt)
        return advance

    def _trial(self, past: History, span: Span, measure: Measure, order: int) -> Trial:
        stepper = self.stepper
        trial = exponential_trial(stepper, self.plan, past, span, measure) if self.is_exponential else None
        return trial or stepper.integrator.trial(stepper.problem, past, span.t, span.dt, measure, order)

    def _with_abrupt_start(self, trial: Trial, past: History, span: Span, measure: Measure) -> Trial:
        """Adds the error that step doubling cannot see, as it evaluates no term before the middle of a step.

        The first part of the step is made again, with the terms as they are at its start.
        """
        now, first = self.stepper.t, trial.parts[0].state
        if len(trial.parts) == 1 or not self.stepper.forcing.starts_abruptly(past.state, now, span.t):
            return trial
        early = self.stepper.integrator.step(
            self.stepper.problem, past, just_after(now, span.t), span.dt / len(trial.parts)
        )
        error = trial.error + measure(checked(early).state - first, trial.parts[-1].state)
        return replace(trial, error=error, growth=min(trial.growth, growth_factor(error, 1)))

    def _with_windows(self, trial: Trial, past: History, span: Span) -> Trial:
        """Rejects a step that takes a field past the values at which a term acts."""
        old, new = past.state, trial.parts[-1].state
        if self.stepper.problem.system.windows.passed(old, new, self.stepper.t, span.t, UNSEEN):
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
        order = min(order + 1, self.stepper.integrator.order)
        return replace(trial, growth=min(trial.growth, growth(order)), next_order=order), is_faint

    def _clear_span(self, dt: float, until: float) -> tuple[History, Span]:
        """A step of at most `dt` that passes no stop, switch or pulse; and the past that it may use."""
        now, past = self.stepper.t, self.stepper.past
        if now + 3 * dt < until - math.ulp(now) and not self.stepper.forcing.depends_on_time:
            return past, self._span_of(dt)
        # Two even steps to a stop are better than a long and a tiny one.
        reach = self.stepper.clock + 2 * Fraction(dt)
        reach = reach if reach < until else Fraction(until)
        past, stop = self.stepper.mind_switches(
            self.stepper.clock, past, Span(0, reach, float(reach)), margin=0
        )
        remaining = float(stop.end - self.stepper.clock)
        span = Span(remaining, stop.end, stop.t, stop.switches)
        if remaining > dt * (1 + NEARLY_SAME):
            span = self._span_of(min(dt, remaining / 2))
        while self.stepper.forcing.hides_a_pulse(past.state, now, span.t):
            span = self._span_of(span.dt / 2)
        return past, span

    def _span_of(self, dt: float) -> Span:
        end = self.stepper.clock + Fraction(dt)
        return Span(dt, end, float(end))

    def _check_progress(self, past: History, span: Span) -> None:
        """Steps that move neither the time nor a field would go on for ever, and a blow-up would overflow."""
        if span.dt < _SHORTEST_STEP * abs(span.t):
            raise SolverError(
                f"dt has fallen to {span.dt:.0e}, as at a blow-up; for a species, stop_at_density ends a run "
                "before that. If instead a term jumps at the present values, smooth it with tanh"
            )
        is_frozen = not self._differ(past.state, self.stepper.past.state, by=_FROZEN)
        self.stepper.frozen_steps = self.stepper.frozen_steps + 1 if is_frozen else 0
        if self.stepper.frozen_steps > _MOST_FROZEN_STEPS:
            raise SolverError(
                f"dt has fallen to {span.dt:.0e}, and the fields no longer change. If a term jumps at their "
                "present values, smooth it with tanh"
            )

    def _is_calm(self) -> bool:
        """Whether steps are short for another reason than that the fields change fast, as in a collapse."""
        states = self.stepper.past.states
        return len(states) == 1 or not self._differ(states[0], states[1], by=_CALM)

    def _differ(self, new: State, old: State, by: float) -> bool:
        return any(field.distance(old[name]) > by * field.magnitude for name, field in new.items())


def _on_ladder(rung: float, size: float) -> float:
    """The largest size up to `size` on the ladder through `rung`."""
    rungs = math.floor(_RUNGS_PER_DOUBLING * math.log2(size / rung) + NEARLY_SAME)
    return rung * 2 ** (rungs / _RUNGS_PER_DOUBLING)
