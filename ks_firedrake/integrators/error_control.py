"""How much error a step may make."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..parallel import global_maxima
from ..solvers.problem import Problem
from ..system.state import State
from ..tolerances import ALMOST_ZERO
from .history import History

# A tighter tolerance takes more steps, whose errors add up, so each gets a smaller share of it. The share
# falls fast enough for the final error to follow the tolerance even where an upwind flux has kinks.
_LOOSE, _SHARE_IF_LOOSE = 0.1, 2
_SHARE_POWER, _SHARE_POWER_AT_FIRST_ORDER = 0.5, 0.3
# Errors below this share of a field are the solvers' own.
_NOISE = 1e-12
# A trace may be so many times less accurate than a peak; and it counts up to so many times its own pace.
_TRACE_SLACK, _OVERRUN = 30, 3
# One that grows by this factor in a step starts from nothing, and no shorter step would follow it better.
_FROM_NOTHING = 100
# A step that is this short against the reactions' time follows them, and any error is the solvers' noise.
_RESOLVED = 0.02
# A sink leaves at most this share of a field's largest size, or of what it takes in a step.
_RUN_OUT = 1e-9
# A fluid's round-off, as an extrapolation amplifies it.
_FLUID_NOISE = 100
# A field that starts from nothing is followed from this share of the size that it is about to reach.
_ONSET = 1e-6
# Sources are sampled up to this many doublings of dt ahead.
_LOOK_AHEAD = 8
# A tighter tolerance would ask for steps that are more accurate than the solves.
_TIGHTEST = 1e-10


def check_tolerance(key: str, tolerance: float | None) -> None:
    if tolerance is not None and not _TIGHTEST <= tolerance < 1:
        raise InputError(f"{key} must lie between {_TIGHTEST:g} and 1; it is {tolerance:g}.")


def step_tolerance(tolerance: float, order: int) -> float:
    """The relative error that one step may make."""
    power = _SHARE_POWER if order > 1 else _SHARE_POWER_AT_FIRST_ORDER
    return _SHARE_IF_LOOSE * tolerance * min(1, tolerance / _LOOSE) ** power


@dataclass(frozen=True)
class _Allowance:
    """The error that a field may have: in a value, and in a difference of two."""

    anywhere: float
    between_places: float


class Measure:
    """Judges the error of one step from `past`, in the maximum norm. It is an `ErrorMeasure`.

    A field's error must be small against three things: its size; its variation in space, so that a faint
    ripple counts; and how far its present speed would have taken it in the `elapsed` time, so that a
    slow departure from a steady pattern counts too. Where a trace can grow, its error must also be small
    against the trace itself.

    :param floors: for each field, the size below which it need not be followed.
    """

    def __init__(
        self,
        problem: Problem,
        past: History,
        t: float,
        dt: float,
        elapsed: float,
        tolerance: float,
        floors: dict[str, float],
    ) -> None:
        self._problem, self._past, self._dt, self._elapsed, self._floors = problem, past, dt, elapsed, floors
        self._t, self._tolerance = t, tolerance
        # An elliptic signal only mirrors the other fields.
        self._names = [name for name, balance in problem.system.balances.items() if not balance.is_elliptic]
        self._new: State | None = None

    def __call__(self, error: State, new: State) -> float:
        if new is not self._new:
            self._new, self._allowances = new, [self._allowance(name, new) for name in self._names]
            self._for_traces, self._emptied = self._trace_allowances(new), self._left_by_sinks(new)
        ratios = [0.0]
        for name, allowance in zip(self._names, self._allowances):
            values = self._free(name, error, new)
            above, below = global_maxima(self._problem.system.comm, [values, -values])
            if above > 0 or below > 0:
                ratios += [max(above, below) / allowance.anywhere, (above + below) / allowance.between_places]
        ratios += (
            global_maxima(
                self._problem.system.comm,
                [np.abs(error[name].values) / each for name, each in self._for_traces.items()],
            ).tolist()
            if self._for_traces
            else []
        )
        return float(max(*ratios, self._of_fluid(error, new)))

    def _trace_allowances(self, new: State) -> dict[str, np.ndarray]:
        """Volume by volume, for the fields that can grow back.

        A trace that changes much faster than it reacts is being overrun, and does not count.
        """
        system, found = self._problem.system, {}
        for name in system.traces.regrowing:
            if name in system.limits.kept_from(new):
                pace = system.traces.pace(name, new, self._t)
                counts = np.maximum.reduce(self._speeds(name, new)) <= _OVERRUN * pace
                counts &= pace * self._dt > _RESOLVED * new[name].values
                counts &= new[name].values < _FROM_NOTHING * self._past.state[name].values
                counts[system.balances[name].fixed_nodes] = False
                size = _TRACE_SLACK * np.maximum(new[name].values, self._past.state[name].values)
                found[name] = np.where(counts, self._tolerance * (size + self._floor(name)), np.inf)
        return found

    def _speeds(self, name: str, new: State) -> list[np.ndarray]:
        """In this step, and in the one before."""
        old = self._past.state[name].values
        speeds = [np.abs(new[name].values - old) / self._dt]
        if self._past.steps:
            speeds.append(np.abs(old - self._past.states[1][name].values) / self._past.steps[0])
        return speeds

    def _floor(self, name: str) -> float:
        return max(self._floors.get(name, 0.0), self._problem.negligible(name), ALMOST_ZERO)

    def _of_fluid(self, error: State, new: State) -> float:
        """Against its own speed, which is the first sign of a faint instability."""
        fluid, old = self._problem.system.fluid, self._past.state.fluid
        if fluid is None or error.fluid is None or new.fluid is None or old is None:
            return 0.0
        speed = max(fluid.top_speed(new.fluid), fluid.top_speed(old), self._floors.get(fluid.speed_name, 0.0))
        return fluid.top_speed(error.fluid) / (
            max(self._tolerance * speed, _FLUID_NOISE * fluid.noise) or np.inf
        )

    def _free(self, name: str, error: State, new: State) -> np.ndarray:
        """The errors that count. Boundary values are given, and a field that has run out is exactly 0."""
        values, fixed = error[name].values, self._problem.system.balances[name].fixed_nodes
        if name in self._emptied:  # unless its trend says that it has not run out yet
            earlier = np.minimum(new[name].values - values, self._past.state[name].values)
            values = np.where(np.maximum(np.abs(new[name].values), earlier) <= self._emptied[name], 0, values)
        return np.delete(values, fixed) if len(fixed) else values

    def _left_by_sinks(self, new: State) -> dict[str, np.ndarray]:
        """For each field that a sink may hold at 0, the most that this would leave of it; or −∞."""
        system, found = self._problem.system, {}
        for name in self._names:
            push = system.limits.pushes(name).get(0.0)
            if push is not None and name in system.limits.kept_from(self._past.state):
                (sink,) = system.quantities.evaluate(
                    [system.scheme.averaged(push)], new[name].graph, new, self._t
                )
                most = _RUN_OUT * np.maximum(self._problem.largest.get(name, 0.0), self._dt * sink)
                found[name] = np.where(sink > 0, most, -np.inf)
        return found

    def _allowance(self, name: str, new: State) -> _Allowance:
        values, old = new[name].values, self._past.state[name].values
        speeds = self._speeds(name, new)
        extremes = global_maxima(self._problem.system.comm, [values, old, -values, -old, *speeds])
        highest, deepest, speed = max(extremes[:2]), max(extremes[2:4]), max(extremes[4:])
        size, variation = max(highest, deepest), max(extremes[:2] + extremes[2:4])
        least = max(_NOISE * size, self._tolerance * self._floor(name))
        return _Allowance(
            anywhere=max(self._tolerance * min(size, speed * self._elapsed), least),
            between_places=max(self._tolerance * variation, 2 * least),
        )


def onset_floors(
    problem: Problem, old: State, new: State, t: float, dt: float, until: float
) -> dict[str, float]:
    """Floors for the fields that a rejected step to `t` shows to be starting from next to nothing.

    Growth as t², or on the flank of a Gaussian dose, has the same relative error however early it is.
    """
    times = [t, *(min(t + dt * 2**k, until) for k in range(_LOOK_AHEAD + 1))]
    before, after = _sizes(problem, old), _sizes(problem, new)
    expected = dict(after)
    for _ in new:  # one field may hand the onset on to another
        starting = {name: size for name, size in expected.items() if before[name] < _ONSET * size}
        for name in new:
            if name in starting or before[name] <= after[name] >= problem.largest[name]:
                expected[name] = max(
                    expected[name],
                    problem.system.forcing.size_ahead(name, new, starting, times, dt, after[name]),
                )
    floors = {name: _ONSET * size for name, size in expected.items() if before[name] < _ONSET * size}
    fluid = problem.system.fluid
    if fluid and old.fluid is not None and new.fluid is not None and not fluid.top_speed(old.fluid):
        # A fluid that starts from rest is judged by the speed that it has after the step that was planned.
        floors[fluid.speed_name] = fluid.top_speed(new.fluid)
    return floors


def _sizes(problem: Problem, state: State) -> dict[str, float]:
    largest = global_maxima(problem.system.comm, [np.abs(field.values) for field in state.values()])
    return dict(zip(state, largest.tolist()))
