"""How much error a step may make."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..runtime.parallel import global_max, global_min
from ..solvers.problem import Problem
from ..system.block import Block
from ..system.state import State
from ..tolerances import ALMOST_ZERO
from .history import History
from .near_zero import left_by_a_sink, living_traces

# A tighter tolerance takes more steps, whose errors add up, so each gets a smaller fraction of it. The share
# falls fast enough for the final error to follow the tolerance even where an upwind flux has kinks.
_LOOSE, _FRACTION_IF_LOOSE = 0.1, 2
_FRACTION_POWER, _FRACTION_POWER_AT_FIRST_ORDER = 0.5, 0.3
# Errors below this fraction of a field are the solvers' own.
_NOISE = 1e-12
# A field may be no more than the round-off of its sources if it has fallen to the first fraction of its
# largest size, or if steps are shorter than the second fraction of the time so far.
_FALLEN, _CRAWLING = 1e-6, 2e-3
# That round-off is estimated once in so many steps, while it is below this fraction of the allowed error.
_MOST_USES, _FAR_BELOW = 16, 1e-4
# A trace may be so many times less accurate than a peak.
_TRACE_SLACK = 30
# An extrapolation amplifies a block's round-off by about this factor.
_AMPLIFIED_NOISE = 100
# A field that starts from nothing is followed from this fraction of the size that it is about to reach.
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
    power = _FRACTION_POWER if order > 1 else _FRACTION_POWER_AT_FIRST_ORDER
    return _FRACTION_IF_LOOSE * tolerance * min(1, tolerance / _LOOSE) ** power


@dataclass(frozen=True)
class _Allowance:
    """The error that a field may have: in a value, and in a difference of two."""

    anywhere: float
    between_places: float
    #: In each volume, if its traces can grow.
    by_volume: np.ndarray | None
    #: The values up to which it has run out, if it can.
    when_run_out: np.ndarray | None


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
        ratios, system, comm = [0.0], self._problem.system, self._problem.system.comm
        for name, allowance in zip(self._names, self._allowances):
            values = self._free(name, error, new, allowance)
            above, below = global_max(comm, values), -global_min(comm, values)
            if above > 0 or below > 0:
                ratios += [max(above, below) / allowance.anywhere, (above + below) / allowance.between_places]
            if allowance.by_volume is not None:
                relative = np.abs(error[name].values) / allowance.by_volume
                ratios.append(global_max(comm, relative[system.balances[name].evolving]))
        ratios += [
            self._by_size(block, error, new) for name, block in system.blocks.items() if name not in new
        ]
        return float(max(ratios))

    def _by_size(self, block: Block, error: State, new: State) -> float:
        """A block that is no field is judged against its own size, which shows a faint instability first."""
        size = max(block.size(new), block.size(self._past.state), self._floors.get(block.size_name, 0.0))
        return block.size(error) / (max(self._tolerance * size, _AMPLIFIED_NOISE * block.noise) or np.inf)

    def _free(self, name: str, error: State, new: State, allowance: _Allowance) -> np.ndarray:
        """The errors that count. Boundary values are given, and a field that has run out is exactly 0."""
        values = error[name].values
        if allowance.when_run_out is not None:  # unless its trend says that it has not done so yet
            trend = np.minimum(new[name].values - values, self._past.state[name].values)
            has_run_out = np.maximum(np.abs(new[name].values), trend) <= allowance.when_run_out
            values = np.where(has_run_out, 0, values)
        return values[self._problem.system.balances[name].evolving]

    def _allowance(self, name: str, new: State) -> _Allowance:
        system, before = self._problem.system, self._past.state
        values, old = new[name].values, before[name].values
        speeds = [np.abs(values - old) / self._dt]
        if self._past.steps:
            speeds.append(np.abs(old - self._past.states[1][name].values) / self._past.steps[0])
        speed = np.maximum(speeds[0], speeds[-1])
        (lowest, highest), (was_lowest, was_highest) = new[name].span, before[name].span
        deepest, variation = -min(lowest, was_lowest), max(highest - lowest, was_highest - was_lowest)
        size = max(highest, was_highest, deepest)
        floor = max(self._floors.get(name, 0.0), self._problem.negligible(name), ALMOST_ZERO)
        anywhere = self._tolerance * min(size, global_max(system.comm, speed) * self._elapsed)
        between_places = self._tolerance * variation
        noise = max(_NOISE, min(self._problem.loosest_solve, self._tolerance))
        least, by_volume = max(noise * size, self._tolerance * floor), None
        if size <= _FALLEN * self._problem.largest.get(name, 0.0) or self._dt < _CRAWLING * self._elapsed:
            least = max(least, self._inherited_noise(name, new, min(anywhere, between_places)))
        # Where all values are large, their own sizes allow more than the field's does.
        if name in system.traces.regrowing and 0 <= -_TRACE_SLACK * deepest < size:
            lives = living_traces(system, name, before, new, speed, self._t, self._dt)
            by_volume = np.where(
                lives, self._tolerance * (_TRACE_SLACK * np.maximum(values, old) + floor), np.inf
            )
        return _Allowance(
            anywhere=max(anywhere, least),
            between_places=max(between_places, 2 * least),
            by_volume=by_volume,
            when_run_out=left_by_a_sink(self._problem, name, before, new, self._t, self._dt),
        )

    def _inherited_noise(self, name: str, new: State, allowed: float) -> float:
        """The noise in the size that a field would get in this step, if none of its sources cancelled.

        It is costly, so it is left out for some steps once it has been far below what is `allowed` anyway.
        """
        system, balance = self._problem.system, self._problem.system.balances[name]
        noise, uses = self._problem.inherited_noise.get(name, (np.inf, 0))
        if noise < _FAR_BELOW * allowed and uses < _MOST_USES:
            self._problem.inherited_noise[name] = noise, uses + 1
            return 0.0
        amplification, damping = system.quantities.amplification(balance.sources, name, new, self._t)
        noise = _NOISE * global_max(system.comm, amplification / (balance.tau / self._dt + damping))
        self._problem.inherited_noise[name] = noise, 0
        return noise


def onset_floors(
    problem: Problem, old: State, new: State, t: float, dt: float, until: float
) -> dict[str, float]:
    """Floors for the fields that a rejected step to `t` shows to be starting from next to nothing.

    Growth as t², or on the flank of a Gaussian dose, has the same relative error however early it is.
    """
    times = [t, *(min(t + dt * 2**k, until) for k in range(_LOOK_AHEAD + 1))]
    before, after = ({name: field.magnitude for name, field in state.items()} for state in (old, new))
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
    for name, block in problem.system.blocks.items():
        if name not in new and not block.size(old):  # it is judged by its size after the planned step
            floors[block.size_name] = block.size(new)
    return floors
