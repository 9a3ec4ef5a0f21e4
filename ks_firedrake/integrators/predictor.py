"""First guesses for the solvers, extrapolated from earlier steps."""

import math
from collections.abc import Iterable

import numpy as np

from ..schemes.scheme import Scheme
from ..schemes.state import State
from .history import History, extrapolation_weights

#: With this many states, a smooth run's guess is often close enough for a single Newton iteration.
MOST_POINTS = 8
_PROBES = 500


def best_guess(scheme: Scheme, past: History, dt: float) -> State:
    """Polynomial extrapolation, of the degree that would have predicted the last state best."""
    ages, guess = past.ages, {}
    for name in past.state:
        history = [state[name].values for state in past.states]
        weights = extrapolation_weights(ages[: _best_count(ages, history)], dt)
        if sum(map(abs, weights)) > 1000:  # the last steps were too short to tell a trend
            weights = [1.0]
        guess[name] = weights[0] * history[0]
        for weight, earlier in zip(weights[1:], history[1:]):
            guess[name] += weight * earlier
    return off_the_bounds(scheme, past.state.replaced(guess), past.state, scheme.species)


def off_the_bounds(scheme: Scheme, guess: State, newest: State, names: Iterable[str]) -> State:
    """Newton is slow near the bounds, so a guess may cover only three quarters of the way there."""
    values = {}
    for name in names:
        quarter, bound = 0.25 * newest[name].values, scheme.balances[name].upper_bound
        values[name] = np.maximum(guess[name].values, quarter)
        if math.isfinite(bound):
            np.minimum(values[name], 0.75 * bound + quarter, out=values[name])
    return guess.replaced(values)


def _best_count(ages: list[float], history: list[np.ndarray]) -> int:
    """How many points to use. Each term of Newton's formula is the error of the formula before it."""
    stride = 1 + len(history[0]) // _PROBES
    differences = np.array([values[::stride] for values in history])
    spots = np.array(ages) / (ages[-1] or 1)
    errors, span = [], 1.0
    for degree in range(1, len(ages)):
        gaps = spots[degree:] - spots[:-degree]
        if not gaps.all():  # a step below the round-off of the ages
            break
        differences = np.diff(differences, axis=0) / gaps[:, None]
        span *= spots[degree]
        errors.append(span * np.abs(differences[0]).sum())
    if not errors:
        return 1
    best = 1 + int(np.argmin(errors))
    return best + (best == len(errors))  # while errors still fall, the next degree is a good bet
