"""The control of exponential steps. It switches to implicit ones wherever those are safer or cheaper."""

from dataclasses import replace

from ..errors import SolverError
from ..solvers.problem import Problem
from ..system.state import State
from ..tolerances import NEARLY_SAME
from .bdf import HIGHEST_ORDER, local_error
from .error_control import Measure
from .history import History
from .integrator import Step, Trial, growth_factor
from .stepper import Plan, Span, Stepper

_MOST_GROWTH = 4
# A linear problem is solved exactly at any dt. But the rows must still follow the fields, for the sake of
# figures, outcomes and stops. So a step departs from a straight line by about this fraction of its change,
# which gives a cycle 12 steps. It is rejected at this multiple of that.
_BEND, _TOO_BENT = 0.05, 2
# Above this fraction of that bend, steps grow gently: a point of inflection only looks straight.
_STRAIGHT, _GENTLE_GROWTH = 0.1, 1.5
# After a switch, all of the transient lies ahead. So the first step may bend by only this fraction.
_AT_FIRST = 0.2
# A bend below this fraction of a field does not count, and nor does one in a field that starts from nothing.
_INVISIBLE, _FROM_NOTHING = 1e-7, 10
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
    size, bent = measure(error, new), _bend_ratio(stepper.problem, past, new, bend, span.dt)
    # The estimate is of order 3, and so errs on the safe side.
    growth = min(growth_factor(size, method.order - 1), _MOST_GROWTH)
    if bent > _STRAIGHT:
        growth = min(growth, 1 / bent, _GENTLE_GROWTH)
    if (
        size > 1
        and any(abs(field.span[0]) < NEARLY_SAME * field.span[1] for field in new.values())
        and past.steps
    ):
        raise SolverError("the error may be the round-off in a tail, which no shorter step would remove")
    if size > 1 or bent > _TOO_BENT:
        return Trial([Step(new, method.order)], max(size, bent), growth, method.order)
    return Trial([method.checked(old, new, span.t, span.dt)], size, growth, method.order)


def _bend_ratio(problem: Problem, past: History, new: State, bend: State, dt: float) -> float:
    """The largest bend of a field, over what it may be. At a turning point, the last step's speed counts."""
    ratios = [0.0]
    for name, old in past.state.items():
        least = max(_INVISIBLE * old.magnitude, problem.negligible(name))
        is_starting = new[name].magnitude > _FROM_NOTHING * old.magnitude
        if bend[name].magnitude > least and not (is_starting or problem.system.balances[name].is_elliptic):
            before = old.distance(past.states[1][name]) * dt / past.steps[0] if past.steps else 0.0
            ratios.append(bend[name].magnitude / (_BEND * max(new[name].distance(old), before, least)))
    return max(ratios) / (1 if past.steps else _AT_FIRST)


def _pause(plan: Plan) -> None:
    plan.pause = plan.pause_left = max(_FIRST_PAUSE, _LONGER_PAUSE * plan.pause)
