"""Chooses the size of each step, and retries the ones that fail."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..errors import SolverError
from ..parallel import global_max
from ..schemes.density_solver import Iterations
from ..schemes.scheme import Scheme, Step
from ..schemes.state import State
from .predictor import Predictor

_MOST_HALVINGS = 10
_MOST_REJECTIONS = 30


@dataclass
class Advance:
    """One accepted step, which may consist of several equal or unequal substeps."""

    t: float
    dt: float
    substeps: int = 0
    rejections: int = 0
    iterations: Iterations = field(default_factory=Iterations)
    #: The last substep's result, and the substeps' rates averaged over the step.
    state: State = field(default_factory=dict)
    energy: float | None = None
    rates: dict[str, float] = field(default_factory=dict)
    note: str | None = None

    def add(self, dt: float, step: Step) -> None:
        self.substeps, self.state, self.energy = self.substeps + 1, step.state, step.energy
        self.rates = {
            name: self.rates.get(name, 0) + dt / self.dt * rate for name, rate in step.rates.items()
        }


@dataclass(frozen=True)
class _Position:
    t: float
    state: State
    predictor: Predictor

    def moved(self, t: float, state: State) -> "_Position":
        return _Position(t, state, self.predictor.after(t, state))


class Stepper:
    """Holds the last accepted state. A step that fails or is rejected leaves it as it is."""

    def __init__(self, scheme: Scheme, t: float, state: State) -> None:
        self.scheme = scheme
        self._at = _Position(t, state, Predictor(scheme.model, []).after(t, state))

    def fixed(self, dt: float, until: float) -> Advance:
        """Step to the next multiple of `dt`, or to `until` if that comes first."""
        t = self._at.t
        target = (math.floor(t / dt + 1e-6) + 1) * dt
        if target > until - 1e-6 * dt:
            target = until
        # Round-off in the times must not change dt, or matrices could not be reused.
        advance = Advance(target, dt if abs(target - t - dt) <= 4 * math.ulp(target) else target - t)
        self._at = self._at.moved(target, self._subdivide(self._at, advance.dt, advance).state)
        return advance

    def _subdivide(self, start: _Position, dt: float, advance: Advance) -> _Position:
        try:
            step = self._solve(start, dt, start.predictor, advance)
        except SolverError as error:
            if dt <= advance.dt / 2**_MOST_HALVINGS:
                raise SolverError(f"{error}, even in substeps of {dt:.3g}") from None
            advance.note = advance.note or str(error)
            advance.rejections += 1
            return self._subdivide(self._subdivide(start, dt / 2, advance), dt / 2, advance)
        advance.add(dt, step)
        return start.moved(start.t + dt, step.state)

    def adaptive(
        self, dt: float, until: float, tolerance: float, scales: dict[str, float]
    ) -> tuple[Advance, float]:
        """An accepted step of at most `dt`, and the size to try next."""
        t = self._at.t
        advance, cause = Advance(t, dt), ""
        while advance.rejections < _MOST_REJECTIONS and dt > 16 * math.ulp(t):
            remaining = until - t
            size = remaining if remaining <= dt * (1 + 1e-9) else min(dt, remaining / 2)
            advance.t = until if size == remaining else t + size
            advance.dt = advance.t - t
            try:
                whole, first, second = self._whole_and_halves(advance)
                error = self._difference(whole.state, second.state, scales) / tolerance
                cause = "the error estimate stays above the tolerance"
            except SolverError as failure:
                error, cause = 16.0, str(failure)
            # Sizes lie on a ladder, so that round-off or the number of ranks doesn't change them.
            rungs = math.floor(4 * math.log2(0.9 / math.sqrt(min(max(error, 1e-6), 1e4)) * size / dt))
            if error <= 1:
                advance.add(advance.dt / 2, first)
                advance.add(advance.dt / 2, second)
                self._at = self._at.moved(advance.t, second.state)
                return advance, dt * 2 ** (min(max(rungs, -4 if size == dt else 0), 4) / 4)
            advance.rejections += 1
            dt *= 2 ** (rungs / 4)
        if dt <= 16 * math.ulp(t):
            raise SolverError(
                "dt has fallen to the round-off of t, as at a blow-up; stop_at_density ends a run before that"
            )
        raise SolverError(f"{cause}, even with dt = {advance.dt:.3g}")

    def _whole_and_halves(self, advance: Advance) -> tuple[Step, Step, Step]:
        start, half = self._at, advance.dt / 2
        whole = self._solve(start, advance.dt, start.predictor, advance)
        informed = start.predictor.after(advance.t, whole.state)
        first = self._solve(start, half, informed, advance)
        return (
            whole,
            first,
            self._solve(_Position(start.t + half, first.state, informed), half, informed, advance),
        )

    def _difference(self, whole: State, halves: State, scales: dict[str, float]) -> float:
        """The error estimate of the two half steps, relative to each field's size."""
        comm, signals, errors = self.scheme.comm, self.scheme.model.signals, [0.0]
        for name, kept in halves.items():
            # An elliptic signal only mirrors the species, and a field that starts from 0 has no size yet.
            if scales[name] > 0 and not (name in signals and signals[name].elliptic):
                size = max(global_max(comm, np.abs(kept.values)), 1e-6 * scales[name])
                errors.append(global_max(comm, np.abs(kept.values - whole[name].values)) / size)
        return max(errors)

    def _solve(self, start: _Position, dt: float, predictor: Predictor, advance: Advance) -> Step:
        return self.scheme.step(start.state, start.t, dt, predictor.guess(start.t + dt), advance.iterations)
