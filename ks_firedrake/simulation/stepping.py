"""Chooses the size of each step, and retries the ones that fail."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..errors import SolverError
from ..parallel import global_max
from ..schemes.density_solver import Iterations
from ..schemes.scheme import Scheme, Step
from ..schemes.state import State

_MOST_HALVINGS = 10
_MOST_REJECTIONS = 30

Past = list[tuple[float, State]]


@dataclass
class Advance:
    """One accepted step, which may consist of several equal or unequal substeps."""

    t: float
    dt: float
    substeps: list[tuple[float, Step]] = field(default_factory=list)
    iterations: Iterations = field(default_factory=Iterations)
    rejections: int = 0
    note: str | None = None

    @property
    def last(self) -> Step:
        return self.substeps[-1][1]

    def mean_rates(self) -> dict[str, float]:
        return {name: sum(dt / self.dt * step.rates[name] for dt, step in self.substeps) for name in self.last.rates}


class Stepper:
    """Remembers the last few states, from which it extrapolates first guesses."""

    def __init__(self, scheme: Scheme, t: float, state: State) -> None:
        self.scheme = scheme
        self.past: Past = [(t, state)]

    def fixed(self, dt: float, until: float) -> Advance:
        """Step to the next multiple of `dt`, or to `until` if that comes first."""
        t = self.past[-1][0]
        target = (math.floor(t / dt + 1e-6) + 1) * dt
        if target > until - 1e-6 * dt:
            target = until
        # Round-off in the times must not change dt, or matrices could not be reused.
        advance = Advance(target, dt if abs(target - t - dt) <= 4 * math.ulp(target) else target - t)
        past = self._subdivide(self.past, advance.dt, advance)
        self.past = [*past[-3:-1], (target, past[-1][1])]
        return advance

    def _subdivide(self, past: Past, dt: float, advance: Advance) -> Past:
        try:
            step = self._solve(past, dt, past, advance)
        except SolverError as error:
            if dt <= advance.dt / 2**_MOST_HALVINGS:
                raise SolverError(f"{error}, even in substeps of {dt:.3g}") from None
            advance.note = advance.note or str(error)
            advance.rejections += 1
            return self._subdivide(self._subdivide(past, dt / 2, advance), dt / 2, advance)
        # Only the last state is needed, and a thousand of them might not fit in memory.
        advance.substeps = [(size, Step({}, None, done.rates)) for size, done in advance.substeps] + [(dt, step)]
        return [*past[-2:], (past[-1][0] + dt, step.state)]

    def adaptive(self, dt: float, until: float, tolerance: float, scales: dict[str, float]) -> tuple[Advance, float]:
        """An accepted step of at most `dt`, and the size to try next.

        The error is the difference between one whole step and two halves, which are kept.
        """
        t = self.past[-1][0]
        advance, cause = Advance(t, dt), ""
        while advance.rejections < _MOST_REJECTIONS and dt > 16 * math.ulp(t):
            remaining = until - t
            size = remaining if remaining <= dt * (1 + 1e-9) else min(dt, remaining / 2)
            advance.t = until if size == remaining else t + size
            advance.dt = advance.t - t
            try:
                error = self._double(advance, scales) / tolerance
                cause = "the error estimate stays above time.tolerance"
            except SolverError as failure:
                error, cause = 16.0, str(failure)
            # Sizes lie on a ladder, so that round-off or the number of ranks doesn't change them.
            rungs = math.floor(4 * math.log2(0.9 / math.sqrt(max(error, 1e-6)) * size / dt))
            if error <= 1:
                self.past = [*self.past[-2:], (advance.t, advance.last.state)]
                return advance, dt * 2 ** (min(max(rungs, -4 if size == dt else 0), 4) / 4)
            advance.rejections += 1
            dt *= 2 ** (max(rungs, math.floor(4 * math.log2(size / dt)) - 16) / 4)
        raise SolverError(f"{cause}, even with dt = {advance.dt:.3g}")

    def _double(self, advance: Advance, scales: dict[str, float]) -> float:
        t, half = self.past[-1][0], advance.dt / 2
        whole = self._solve(self.past, advance.dt, self.past, advance)
        at_end = (advance.t, whole.state)
        first = self._solve(self.past, half, [*self.past[-2:], at_end], advance)
        second = self._solve([(t + half, first.state)], half, [at_end], advance)
        advance.substeps = [(half, first), (half, second)]
        error = 0.0
        for name, kept in second.state.items():
            if scales[name] > 0:  # a field that starts from 0 has no size to compare with yet
                size = max(global_max(self.scheme.comm, np.abs(kept.values)), 1e-6 * scales[name])
                difference = global_max(self.scheme.comm, np.abs(kept.values - whole.state[name].values))
                signal = self.scheme.model.signals.get(name)
                # An elliptic signal has no error of its own: it is the species' of a step before.
                error = max(error, 0.0 if signal and signal.elliptic else difference / size)
        return error

    def _solve(self, past: Past, dt: float, known: Past, advance: Advance) -> Step:
        t, state = past[-1]
        return self.scheme.step(state, t, dt, self._guess(known, t + dt), advance.iterations)

    def _guess(self, known: Past, t: float) -> dict[str, np.ndarray]:
        times = [time for time, _ in known]
        weights = [math.prod((t - other) / (time - other) for other in times if other != time) for time in times]
        if max(map(abs, weights)) > 20:  # the last step was too short to tell a trend
            known, weights = known[-1:], [1.0]
        guess = {}
        for name, latest in known[-1][1].items():
            guess[name] = values = weights[-1] * latest.values
            for weight, (_, state) in zip(weights[:-1], known):
                values += weight * state[name].values
            if species := self.scheme.model.species.get(name):
                # Stay away from the bounds, where Newton is slow.
                np.maximum(values, 0.25 * latest.values, out=values)
                if math.isfinite(species.upper_bound):
                    np.minimum(values, 0.75 * species.upper_bound + 0.25 * latest.values, out=values)
        return guess
