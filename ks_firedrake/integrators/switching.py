"""Switches between exponential steps and implicit ones, whichever is cheaper, as LSODA does with its two."""

from dataclasses import replace

from ..errors import SolverError
from .bdf import HIGHEST_ORDER, local_error
from .error_control import Measure
from .history import History
from .integrator import Trial, growth_factor
from .stepper import Plan, Span, Stepper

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
        trial = stepper.exponential.trial(stepper.problem, past, span.t, span.dt, measure, plan.order)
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


def _pause(plan: Plan) -> None:
    plan.pause = plan.pause_left = max(_FIRST_PAUSE, _LONGER_PAUSE * plan.pause)
