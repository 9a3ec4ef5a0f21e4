"""The step controller that repeats the steps of another run, so that the two differ smoothly."""

from dataclasses import dataclass
from fractions import Fraction

from .stepper import Advance, Plan, StepController, Taken


@dataclass
class RepeatedSteps(StepController):
    """Makes the step `taken`, with no control of its error. A switch in time that has moved is followed."""

    taken: Taken
    plan: Plan

    def advance(self, until: float) -> Advance:
        taken = self.taken
        end = min(taken.end, Fraction(until))
        reach = min(end + (end - self.stepper.clock) / 2, Fraction(until)) if taken.switches else end
        past, span = self.stepper.mind_switches(
            self.stepper.clock, self.stepper.past, self.stepper.span_to(reach), margin=0
        )
        span = span if span.switches else self.stepper.span_to(end)
        advance = self.stepper.new_advance(span.dt)
        trial = self.stepper.integrator.trial(
            self.stepper.problem, past, span.t, span.dt, lambda *_: 0.0, taken.order
        )
        past = self.stepper.accept_trial(past, span, trial, advance)
        self.stepper.clock, self.stepper.past = span.end, past.newest(1) if span.switches else past
        self.plan.dt = taken.next_dt
        return advance
