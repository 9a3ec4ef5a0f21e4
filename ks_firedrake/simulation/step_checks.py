"""Notes on steps that are too long for the model, where no error control would notice."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from ..errors import SolverError
from ..integrators.history import History
from ..integrators.integrator import Integrator
from ..integrators.split_step import SplitStep
from ..runtime.parallel import global_maxima
from ..solvers.problem import Problem
from ..system.forcing import Forcing, Switch, just_after
from ..system.state import State
from ..tolerances import NEARLY_SAME
from .damping import Damping
from .diagnostics import Row
from .growth import GrowthWatch

# A rate that is wrong by this fraction gets a note. So does a dose whose length is wrong by the second.
_WRONG_RATE, _WRONG_DOSE = 1 / 3, 0.1
# So does a term that passes its two end values, within one step, by this multiple of their size.
_MISSED_PEAK = 1
# The growth of a mode must be wrong by this many e-folds too.
_WRONG_GROWTH = 0.5
# Growth rates are estimated in the first steps, and then once in this many.
_STEPS_BETWEEN_ESTIMATES = 8
# Lagging a term can matter once dt times the strongest feedback exceeds this.
_STRONG_FEEDBACK = 0.3
# The splitting is first tested at this step, and then whenever the number of steps has doubled.
_FIRST_TEST = 4
# From this step on, fields that keep moving get a note if their pace is wrong by this fraction.
_AFTER_TRANSIENTS, _WRONG_PACE = 16, 0.1
# Phases that separate ever faster get one if their pace is wrong by this fraction.
_WRONG_GROWTH_RATE = 0.05
# A higher order that falls back on the first in this many successive steps gets a note.
_MANY_FALLBACKS = 5
_REMEDY = "Give time.tolerance, or a smaller dt."


class StepChecks:
    """Looks at each step, and gives each kind of note once."""

    def __init__(self, growth: GrowthWatch) -> None:
        self._growth = growth
        self._told: set[str] = set()
        # The e-folds of the present instability, and an estimate of the steps' error in them.
        self._e_folds, self._e_fold_error = 0.0, 0.0
        self._dampings: dict[str, Damping] = defaultdict(Damping)
        self._repeat_test_at = self._first_order_steps = 0
        # The time of the last switch, and for how long the steps have used the terms that hold since then.
        self._last_switch: float | None = None
        self._covered = 0.0

    def after_step(self, problem: Problem, integrator: Integrator, past: History, row: Row) -> list[str]:
        """The notes that are new. A tolerance makes the checks needless, except that of the splitting."""
        found: dict[str, str | None] = {}
        forcing, is_fixed = problem.system.forcing, not problem.adaptive
        if "forcing" not in self._told and is_fixed and forcing.depends_on_time:
            found["forcing"] = self._forcing_note(forcing, past, row, integrator.order)
        if "window" not in self._told and is_fixed and len(past.states) > 1:
            found["window"] = _window_note(problem, past, row["t"])
        if "rate" not in self._told and is_fixed and len(past.states) > 1:
            found["rate"] = self._growth_note(past, row)
        if "rate" not in self._told and is_fixed and not found.get("rate"):
            found["rate"] = self._damping_note(
                past, row, integrator.order, problem.system.scheme.model.auxiliaries
            )
        if "rate" not in self._told and not found.get("rate") and type(integrator) is SplitStep:
            found["rate"] = self._splitting_note(problem, past, row)
        if "order" not in self._told and is_fixed and integrator.order > 1:
            found["order"] = self._order_note(row, integrator.order)
        self._told.update(kind for kind, note in found.items() if note)
        return [note for note in found.values() if note]

    def _order_note(self, row: Row, order: int) -> str | None:
        """A step falls back on the first order where its solve fails, or a bound or the energy law would."""
        self._first_order_steps = self._first_order_steps + 1 if row["order"] == 1 else 0
        if self._first_order_steps < _MANY_FALLBACKS:
            return None
        return (
            f"the last {_MANY_FALLBACKS} steps up to t = {row['t']:.6g} were of order 1, and not {order}: at "
            f"this dt a higher order fails, or would break a bound or the energy law. {_REMEDY}"
        )

    def _forcing_note(self, forcing: Forcing, past: History, row: Row, order: int) -> str | None:
        start, end = row["t"] - row["dt"], row["t"]
        if self._last_switch is None:
            self._last_switch = start
        while switch := _first_switch(forcing, start, end):
            length = switch.after - self._last_switch
            is_wrong = abs(self._covered - length) > _WRONG_DOSE * length > NEARLY_SAME * row["dt"]
            if is_wrong and order == 1:
                return (
                    f"the terms that hold from t = {self._last_switch:.6g} to {switch.after:.6g} act for "
                    f"a time of {self._covered:.3g} instead of {length:.3g}, since a step of first order "
                    "takes them at its end. With time.tolerance or time.order = 2, steps stop at each switch."
                )
            if not forcing.is_resolved(past.state, start, switch.before):
                return _unresolved_term(row)
            start, self._last_switch, self._covered = switch.after, switch.after, 0.0
        self._covered += row["dt"]
        return None if forcing.is_resolved(past.state, start, end) else _unresolved_term(row)

    def _growth_note(self, past: History, row: Row) -> str | None:
        """A step of order k gets the exponent λ·dt of a mode wrong by about |λ·dt|^(k + 1)/(k + 1)."""
        steps = 1 if row["step"] <= _STEPS_BETWEEN_ESTIMATES else _STEPS_BETWEEN_ESTIMATES
        if row["step"] % steps:
            return None
        dt, power = past.steps[0], row["order"] + 1
        rate = self._growth.for_fixed_steps(past.states[1], past.state, row["t"], dt)
        self._e_folds = self._e_folds + steps * rate.real * dt if rate else 0.0
        self._e_fold_error = self._e_fold_error + steps * abs(rate * dt) ** power / power if rate else 0.0
        is_wrong = self._e_fold_error > max(_WRONG_GROWTH, _WRONG_RATE * self._e_folds)
        if not (is_wrong and self._growth.confirms(rate, past.state, row["t"])):
            return None
        oscillation = f" and oscillates with the period {2 * np.pi / abs(rate.imag):.3g}" if rate.imag else ""
        return (
            f"at t = {row['t']:.6g} a disturbance grows at the rate {rate.real:.3g}{oscillation}. Steps of "
            f"{dt:.3g} are too long to follow it, and may damp it. {_REMEDY}"
        )

    def _damping_note(self, past: History, row: Row, order: int, auxiliaries: Collection[str]) -> str | None:
        for name, field in past.state.items():
            if name not in auxiliaries and (
                period := self._dampings[name].misjudged_period(
                    row["step"], field.mass, -field.span[0] * field.graph.total_volume, order
                )
            ):
                return (
                    f"by t = {row['t']:.6g}, {name} oscillates with {period} steps in a period. The error "
                    "of such steps could explain much of the change in its amplitude, so its decay or growth "
                    f"may be theirs. {_REMEDY}"
                )
        return None

    def _splitting_note(self, problem: Problem, past: History, row: Row) -> str | None:
        """Where large terms cancel and one of them lags, each step makes about the same change at any dt."""
        step, is_repeat = row["step"], row["step"] == self._repeat_test_at
        if not (is_repeat or (step >= _FIRST_TEST and step.bit_count() == 1)):
            return None
        if len(past.states) < 3 or past.steps[0] != past.steps[1]:
            return None
        system = problem.system
        splits_a_potential = any(species.concave_part for species in system.scheme.model.species.values())
        if (
            not splits_a_potential
            and system.local_theory.feedback_bound(past.state, row["t"]) * past.steps[0] < _STRONG_FEEDBACK
        ):
            return None
        # A run that settles forgets its early errors, but a front or a cycle keeps them.
        keeps_moving = step >= _AFTER_TRANSIENTS and past.last_change(problem.largest) * step > 1
        # Eyre's splitting slows the growth of an instability, and that error is amplified with it.
        is_amplified = splits_a_potential and all(
            past.state[name].distance(past.states[1][name])
            > past.states[1][name].distance(past.states[2][name])
            for name, species in system.scheme.model.species.items()
            if species.concave_part
        )
        error = _step_doubling_error(problem, past, row["t"])
        if error <= (_WRONG_GROWTH_RATE if is_amplified else _WRONG_PACE if keeps_moving else _WRONG_RATE):
            return None
        if not (is_repeat or is_amplified):  # the same happens for a moment wherever the fields turn back
            self._repeat_test_at = step + max(2, step // 4)
            return None
        return (
            f"at t = {row['t']:.6g}, two steps differ from one step of twice the length by {error:.0%} of "
            "their change. So dt sets the pace of this run, at least in part: the split step is too long, or "
            "lags terms that nearly cancel. Set time.order = 2 or more, best with a time.tolerance."
        )


def _first_switch(forcing: Forcing, start: float, end: float) -> Switch | None:
    if start < end and forcing.switches_at(start, end - start):
        return Switch(start, just_after(start, end))
    return forcing.next_switch(start, end)


def _unresolved_term(row: Row) -> str:
    return (
        f"in the step to t = {row['t']:.6g}, a term changes faster in time than steps of {row['dt']:.3g} can "
        f"follow, so a dose or a pulse is missed or misjudged. {_REMEDY}"
    )


def _window_note(problem: Problem, past: History, t: float) -> str | None:
    if not problem.system.windows.passed(past.states[1], past.state, t - past.steps[0], t, _MISSED_PEAK):
        return None
    return (
        f"in the step to t = {t:.6g}, a field passes over a range of values in which a term is far larger "
        f"than before or after, so that term is missed or misjudged. {_REMEDY}"
    )


def _step_doubling_error(problem: Problem, past: History, t: float) -> float:
    """By what fraction of their change the fields end up elsewhere if the last two steps are made as one.

    It is the least of any field, since one may harmlessly follow a slower one with a lag of one step.
    """
    system, old, new, dt = problem.system, past.states[2], past.state, past.steps[0]

    def after(state: State, size: float) -> State:
        return SplitStep().step(problem, History((state,)), t, size).state

    try:
        doubled = after(old, 2 * dt)
        if problem.adaptive and system.forcing.depends_on_time:  # the error control sees the effect of t
            new = after(after(old, dt), dt)
    except SolverError:
        return 0.0
    errors = []
    for name, field in new.items():
        differences = [np.abs(field.values - other[name].values) for other in (old, doubled)]
        change, error, size = global_maxima(system.comm, [*differences, np.abs(field.values)])
        if change > NEARLY_SAME * size and not system.balances[name].is_elliptic:
            errors.append(float(error / change))
    return min(errors, default=0.0)
