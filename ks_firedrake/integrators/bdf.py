"""Backward differentiation formulas, with variable step and order, that keep the guarantees."""

from numbers import Integral, Real

import numpy as np

from ..errors import InputError, SolverError
from ..runtime.parallel import global_maxima, global_sum
from ..solvers.problem import Problem
from ..system.state import State
from ..system.terms import Label
from ..tolerances import ROUND_OFF
from .history import History, extrapolation_weights, off_the_bounds
from .integrator import ErrorMeasure, Integrator, Step, Trial, growth_factor
from .split_step import SplitStep

#: Beyond this the formulas are stable for too few problems.
HIGHEST_ORDER = 5
# Of dt from one step to the next. Formulas above the second order stand only a doubling.
_MOST_GROWTH = 4
# Steps that keep growing so fast amplify round-off, in the mass too, at every order but the first.
# So the order falls while a lower one has this much room to grow.
_LONG_CLIMB = 16
# A change of order must be clearly better, so that round-off decides nothing.
_PREFERENCE = {-1: 0.9, 0: 1.0, 1: 0.95}
# A step's error is a fraction of its distance from the trend. That fraction is tiny after far longer steps,
# but only for a smooth solution, and steps are often cut for a kink. So it stays above this multiple of the
# fraction for even steps.
_LEAST_FRACTION = 0.25
# A fixed step may be twice the earlier ones, with room for round-off.
_NEARLY_HALF = 0.499
# Beyond this fraction of a field, a lower order does less harm than limiting.
_SLIGHT = 1e-3


class BDF(Integrator):
    """One implicit solve a step: backward Euler with a shorter dt, from a blend of earlier states.

    :param order: from 2 to 5. With a tolerance it is the highest, and each step takes the best up to it.
    :param coupled: solve for species and signals in one Newton iteration. If not, the signals come
        first, from extrapolated densities. By default the problem decides.
    :raises InputError: for any other order.
    """

    promises = frozenset({"mass", "energy", "signs"})

    def __init__(self, order: int = HIGHEST_ORDER, coupled: bool | None = None) -> None:
        if not (isinstance(order, Integral) and 2 <= order <= HIGHEST_ORDER):
            raise InputError(
                f"the order of BDF must be a whole number from 2 to {HIGHEST_ORDER}; it is {order}."
            )
        self.coupled: bool | None = coupled
        self.order = int(order)
        self.depth = self.order + 1  # one more than the formula needs, for the estimate of its error

    def is_ready(self, past: History, dt: float) -> bool:
        if self.order == 2:  # one step of first order costs it nothing, and it stands a sudden change of dt
            return True
        steps = past.spaced(dt).steps[: self.order - 1]
        return len(steps) == self.order - 1 and min(steps) >= _NEARLY_HALF * dt

    def step(self, problem: Problem, past: History, t: float, dt: float) -> Step:
        past = past.spaced(dt)
        try:
            step, _ = self._solve(problem, past, t, dt, min(self.order, len(past.states)))
        except SolverError:
            if problem.adaptive:
                raise
            return SplitStep().step(problem, past, t, dt)
        return _stand_in(problem, past, t, dt, step) or step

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
            return local_error(past, new, dt, order, measure)

        error = estimate(order) + (measure(limiting, new) if limiting else 0)
        safe = _stand_in(problem, past, t, dt, step) if error <= 1 else None
        if safe:
            error += measure(safe.state - new, new)
            return Trial([safe], error, min(growth_factor(error, 1), _MOST_GROWTH), max(1, order - 1))

        growths = {order: growth_factor(error, order)}
        # Other orders are judged by the states behind them, so they wait for a step of this one.
        is_settled = past.order >= order
        if order > 1 and (is_settled or error > 1):
            growths[order - 1] = growth_factor(estimate(order - 1), order - 1)
        if order < highest and is_settled and error <= 1:
            growths[order + 1] = growth_factor(estimate(order + 1), order + 1)
        best = max(growths, key=lambda k: min(growths[k], _MOST_GROWTH) * _PREFERENCE[k - order])
        if growths.get(order - 1, 0) > _LONG_CLIMB:
            best = order - 1
        return Trial([step], error, min(growths[best], _MOST_GROWTH if best <= 2 else 2), best)

    def _solve(
        self, problem: Problem, past: History, t: float, dt: float, order: int
    ) -> tuple[Step, State | None]:
        """The step of the highest order up to `order` that the bounds allow, and how they limited it."""
        weights, shorter = _formula(past.ages[:order], dt)
        history = past.combined(weights)
        start, limiting = problem.limited(history, past.state), None
        if start is not history:
            limiting = start - history
            if not _is_slight(problem, limiting, past.state):
                return self._solve(problem, past, t, dt, order - 1)
        trend = past.extrapolated(dt, min(order + 1, len(past.states)))
        guess = off_the_bounds(
            problem.system, trend, past.state, problem.system.limits.bounded_from(past.state)
        )
        if problem.should_couple(past.state, t, shorter) if self.coupled is None else self.coupled:
            return Step(problem.solve(start, t, shorter, guess, is_predicted=True), order), limiting
        return Step(problem.solve_split(start, t, shorter, guess, guess, is_predicted=True), order), limiting


def local_error(past: History, new: State, dt: float, order: int, measure: ErrorMeasure) -> float:
    """What a BDF step of this order adds to the error: a fraction of its distance from the trend."""
    fraction = max(dt / (dt + past.ages[order]), _LEAST_FRACTION / (order + 1))
    return measure(new - past.extrapolated(dt, order + 1), new) * fraction


def _stand_in(problem: Problem, past: History, t: float, dt: float, step: Step) -> Step | None:
    """The paper's step, if `step` would raise the energy and that one would do clearly better."""
    rise = problem.system.energy.rise(step.state, past.state, t, dt)
    if not rise:
        return None
    safe = SplitStep().step(problem, past, t, dt)
    # Where the energy is only monitored, it may truly rise, and then does so in both.
    return safe if problem.system.energy.rise(safe.state, past.state, t, dt) < rise / 2 else None


def _is_slight(problem: Problem, limiting: State, anchor: State) -> bool:
    """Whether a change of a history keeps every mass, and is small against the fields of `anchor`."""
    for name, balance in problem.system.balances.items():
        change, volumes = limiting[name].values.copy(), balance.graph.volumes
        balance.constraints.project(change)
        largest, size = global_maxima(problem.system.comm, [np.abs(change), np.abs(anchor[name].values)])
        if largest <= problem.negligible(name):
            continue
        # Where an exchanging field stays in place, its total holds in each volume.
        in_place = balance.labelled(Label.EXCHANGE) and not balance.moves
        added, held = (
            global_sum(problem.system.comm, volumes * part) for part in (change, np.abs(anchor[name].values))
        )
        if largest > (ROUND_OFF if in_place else _SLIGHT) * size or abs(added) > ROUND_OFF * held:
            return False
    return True


def choose_integrator(order: int | None, given: Integrator | None, adaptive: bool) -> Integrator:
    """The given one, or the one that an order stands for."""
    if given is not None:
        if not isinstance(given, Integrator):
            raise InputError(f"integrator must be an instance of an Integrator, not {given!r}.")
        if order is not None:
            raise InputError("give an order or an integrator, not both: an integrator has its own order.")
        return given
    if order is None:
        order = HIGHEST_ORDER if adaptive else 1
    if isinstance(order, bool) or not isinstance(order, Real) or order not in range(1, HIGHEST_ORDER + 1):
        raise InputError(f"order must be a whole number from 1 to {HIGHEST_ORDER}; it is {order!r}.")
    return SplitStep() if order == 1 else BDF(int(order))


def _formula(ages: list[float], dt: float) -> tuple[list[float], float]:
    """The weights and the shorter dt with which BDF reads y = Σ weight·state + shorter·f(t, y)."""
    shorter = 1 / sum(1 / (dt + age) for age in ages)
    weights = [shorter * w / (dt + age) for w, age in zip(extrapolation_weights(ages, dt), ages)]
    return weights, shorter
