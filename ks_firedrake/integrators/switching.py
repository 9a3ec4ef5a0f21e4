"""The control of exponential steps. It switches to implicit ones wherever those are safer or cheaper."""

import math
from dataclasses import replace

from ..errors import SolverError
from .bdf import HIGHEST_ORDER, local_error
from .error_control import Measure
from .history import History
from .integrator import Step, Trial, growth_factor
from .stepper import Plan, Span, Stepper

_MOST_GROWTH = 4
# A linear problem is solved exactly at any dt. But straight lines between the rows must still follow the
# fields to about this fraction, for the sake of figures, outcomes and stops.
_MOST_BEND = 0.05
# A step adds a change to the fields, so one that falls to less than this fraction would lose digits.
_DEEPEST_FALL = 1e-2
# An implicit step costs about as much as this many exponential ones. It must be clearly better to take over.
_COST, _CLEARLY = 2, 1.25
# This many implicit steps follow, and this many times more after each further switch.
_FIRST_PAUSE, _LONGER_PAUSE = 4, 2
# The length that an implicit step could have is estimated once in this many steps.
_STEPS_BETWEEN_LOOKS = 4


def exponential_trial(
    stepper: Stepper, plan: Plan, past: History, span: Span, measure: Measure
) -> Trial | None:
    """An exponential trial, or None if this step is to be implicit. It updates the plan's pause."""
    if plan.pause_left > 0:
        return None
    try:
        trial = _trial(stepper, past, span, measure)
    except SolverError:
        trial = None
    if trial is None or (plan.pause and trial.growth < 1 / _COST):
        _pause(plan)
        return None
    if trial.error <= 1 and len(past.states) > HIGHEST_ORDER and plan.pause_left % _STEPS_BETWEEN_LOOKS == 0:
        error = local_error(past, trial.parts[0].state, span.dt, HIGHEST_ORDER, measure)
        if growth_factor(error, HIGHEST_ORDER) > _CLEARLY * _COST * max(trial.growth, 1):
            _pause(plan)
            return replace(trial, growth=_COST)
    return trial


def _trial(stepper: Stepper, past: History, span: Span, measure: Measure) -> Trial:
    method, old = stepper.exponential, past.state
    new, error, bend = method.attempt(past, span.t, span.dt)
    for name, field in old.items():
        if _DEEPEST_FALL * field.magnitude > max(new[name].magnitude, stepper.problem.negligible(name)):
            return Trial([Step(new, method.order)], math.inf, 0.0, method.order)
    size, bent = measure(error, new), measure(bend, new) * measure.tolerance
    # The estimate is of order 3, and so errs on the safe side.
    growth = min(
        growth_factor(size, method.order - 1), max(growth_factor(bent / _MOST_BEND, 1), 1), _MOST_GROWTH
    )
    step = method.checked(old, new, span.t, span.dt) if size <= 1 else Step(new, method.order)
    return Trial([step], size, growth, method.order)


def _pause(plan: Plan) -> None:
    plan.pause = plan.pause_left = max(_FIRST_PAUSE, _LONGER_PAUSE * plan.pause)
