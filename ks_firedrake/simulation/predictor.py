"""First guesses for the solvers, extrapolated from earlier steps."""

import math

import numpy as np

from ..model.equations import Model
from ..schemes.state import State

# With this many, a smooth run's guess is often close enough for a single Newton iteration.
_MOST_POINTS = 8
_PROBES = 500


class Predictor:
    """Polynomial extrapolation, of the degree that would have predicted the last state best."""

    def __init__(self, model: Model, earlier: list[tuple[float, dict[str, np.ndarray]]]) -> None:
        self._model, self._points = model, earlier

    def after(self, t: float, state: State) -> "Predictor":
        """A predictor that also knows `state`; this one is unchanged, in case the step is undone."""
        point = (t, {name: field.values for name, field in state.items()})
        return Predictor(self._model, [point, *self._points[: _MOST_POINTS - 1]])

    def guess(self, t: float) -> dict[str, np.ndarray]:
        times = [time for time, _ in self._points]
        guess = {}
        for name, latest in self._points[0][1].items():
            history = [values[name] for _, values in self._points]
            weights = _lagrange_weights(times[: _best_count(times, history)], t)
            if sum(map(abs, weights)) > 1000:  # the last steps were too short to tell a trend
                weights = [1.0]
            guess[name] = values = weights[0] * latest
            for weight, earlier in zip(weights[1:], history[1:]):
                values += weight * earlier
            if species := self._model.species.get(name):
                # Stay away from the bounds, where Newton is slow.
                np.maximum(values, 0.25 * latest, out=values)
                if math.isfinite(species.upper_bound):
                    np.minimum(values, 0.75 * species.upper_bound + 0.25 * latest, out=values)
        return guess


def _lagrange_weights(times: list[float], t: float) -> list[float]:
    return [math.prod((t - other) / (time - other) for other in times if other != time) for time in times]


def _best_count(times: list[float], history: list[np.ndarray]) -> int:
    """How many points to use. Each term of Newton's formula is the error of the formula before it."""
    stride = 1 + len(history[0]) // _PROBES
    differences = np.array([values[::stride] for values in history])
    ages = (times[0] - np.array(times)) / (abs(times[0] - times[-1]) or 1)
    errors, span = [], 1.0
    for degree in range(1, len(times)):
        differences = np.diff(differences, axis=0) / (ages[degree:] - ages[:-degree])[:, None]
        span *= abs(ages[degree])
        errors.append(span * np.abs(differences[0]).sum())
    if not errors:
        return 1
    best = 1 + int(np.argmin(errors))
    return best + (best == len(errors))  # while errors still fall, the next degree is a good bet
