"""Backward differentiation formulas, with variable step and order, that keep the guarantees."""

import os
from numbers import Integral

from ..errors import InputError, SolverError
from ..schemes.state import State
from .history import History, extrapolation_weights
from .integrator import ErrorMeasure, Integrator, Step, Trial, growth_factor
from .problem import Problem
from .split_step import SplitStep

#: Beyond this the formulas are stable for too few problems.
HIGHEST_ORDER = 5
# A history that would have to be limited by more than this share of its field calls for a lower order.
_MOST_LIMITING = 1e-3


class BDF(Integrator):
    """One implicit solve a step: backward Euler with a shorter dt, from a blend of earlier states.

    :param order: from 2 to 5. With a tolerance it is the highest, and each step takes the best up to it.
    :param coupled: solve for species and signals in one Newton iteration. If not, the signals come
        first, from extrapolated densities. By default the problem decides.
    """

    promises = frozenset({"mass", "energy"})

    def __init__(self, order: int = HIGHEST_ORDER, coupled: bool | None = None) -> None:
        if not (isinstance(order, Integral) and 2 <= order <= HIGHEST_ORDER):
            raise InputError(
                f"the order of BDF must be a whole number from 2 to {HIGHEST_ORDER}; it is {order}."
            )
        self.order, self.depth, self.coupled = int(order), int(order) + 1, coupled

    def is_ready(self, past: History, dt: float) -> bool:
        # One step of first order costs the second nothing.
        return self.order == 2 or len(past.spaced(dt).states) >= self.order

    def step(self, problem: Problem, past: History, t: float, dt: float) -> Step:
        past = past.spaced(dt)
        try:
            step = self._solve(problem, past, t, dt, min(self.order, len(past.states)))[0]
            if not problem.energy_rises(past.state, step.state, dt):
                return step
        except SolverError:
            pass
        return SplitStep().step(problem, past, t, dt)

    def trial(
        self, problem: Problem, past: History, t: float, dt: float, measure: ErrorMeasure, order: int
    ) -> Trial:
        past = past.spaced(dt)
        if len(past.states) == 1:  # there is no trend yet to compare with
            return super().trial(problem, past, t, dt, measure, order)
        highest = min(self.order, len(past.states) - 1)
        step, limiting = self._solve(problem, past, t, dt, min(order, highest))
        new, order = step.state, step.order

        def estimate(order: int) -> float:
            """What the formula's step adds to the error: a share of its distance from the trend."""
            return measure(new - past.extrapolated(dt, order + 1), new) * dt / (dt + past.ages[order])

        errors = {order: estimate(order)}
        if limiting:
            errors[order] += measure(limiting, new)
        if errors[order] <= 1 and problem.energy_rises(past.state, new, dt):
            step = SplitStep().step(problem, past, t, dt)
            error = errors[order] + measure(step.state - new, new)
            return Trial([step], error, growth_factor(error, 1), max(1, order - 1))

        if order > 1:
            errors[order - 1] = estimate(order - 1)
        # A higher order is judged by the states behind it, so it waits for a step of this order.
        if order < highest and errors[order] <= 1 and past.order >= order:
            errors[order + 1] = estimate(order + 1)
        growths = {k: growth_factor(error, k) for k, error in errors.items()}
        # The present order wins unless another is clearly better, so that round-off decides nothing.
        best = max(
            growths, key=lambda k: min(growths[k], 4) * (1 if k == order else 0.9 if k < order else 0.95)
        )
        growth = min(growths[best], float(os.environ.get("G", 2)) if best > 2 else 2)
        return Trial([step], errors[order], growth, best)

    def _solve(
        self, problem: Problem, past: History, t: float, dt: float, order: int
    ) -> tuple[Step, State | None]:
        """The step of the highest order up to `order` that the bounds allow, and how they limited it."""
        while True:
            weights, shorter = _formula(past.ages[:order], dt)
            history = past.combined(weights)
            start = problem.limited(history, past.state)
            limiting = problem.limiting(history, start)
            if order == 1 or not limiting or problem.may_limit(limiting, past.state, _MOST_LIMITING):
                break
            order -= 1
        count = min(order + 1, len(past.states))
        guess = problem.near_the_bounds(past.extrapolated(dt, count), past.state)
        if self.coupled:
            new = problem.solve(start, t, shorter, guess)
        else:
            lagged = (
                guess
                if os.environ.get("LAG")
                else problem.near_the_bounds(past.extrapolated(dt, order), past.state)
            )
            new = problem.solve_split(start, t, shorter, guess, lagged)
        return Step(new, order), limiting


def _formula(ages: list[float], dt: float) -> tuple[list[float], float]:
    """The weights and the shorter dt with which BDF reads y = Σ weight·state + shorter·f(t, y)."""
    shorter = 1 / sum(1 / (dt + age) for age in ages)
    weights = [shorter * w / (dt + age) for w, age in zip(extrapolation_weights(ages, dt), ages)]
    return weights, shorter
