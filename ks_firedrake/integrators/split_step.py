"""The first-order step of Acosta-Soba, Guillén-González and Rodríguez-Galván (2023), and its first guess."""

from functools import lru_cache
from itertools import accumulate

import numpy as np

from ..solvers.problem import Problem
from ..system.state import State
from ..system.system import System
from .history import History, extrapolation_weights, off_the_bounds
from .integrator import Integrator, Step

# With this many states, a smooth run's guess is often close enough for a single Newton iteration.
_MOST_POINTS = 8
# The degree is chosen by about so many of a field's values.
_PROBES = 500
# Weights beyond this come from steps that were too short to tell a trend.
_MOST_AMPLIFICATION = 1000


class SplitStep(Integrator):
    """Backward Euler for the signals with the old densities, and then for the densities.

    The energy of a gradient flow cannot rise in it, at any dt.
    """

    promises = frozenset({"mass", "energy", "signs"})

    @property
    def memory(self) -> int:
        return _MOST_POINTS

    def step(self, problem: Problem, past: History, t: float, dt: float) -> Step:
        guess = _best_guess(problem.system, past, dt)
        return Step(problem.solve_split(past.state, t, dt, guess), order=1, is_papers=True)


def _best_guess(system: System, past: History, dt: float) -> State:
    """Polynomial extrapolation, of the degree that would have predicted the last state best."""
    candidates, errors_by = _formulas(past.steps, dt)
    guess = {}
    for name in past.state:
        history = [state[name].values for state in past.states]
        stride = 1 + len(history[0]) // _PROBES
        probes = np.array([values[::stride] for values in history])
        weights = candidates[_best_degree(np.abs(errors_by @ probes).sum(axis=1))]
        if stride == 1:
            guess[name] = weights @ probes[: len(weights)]
            continue
        guess[name] = weights[0] * history[0]
        for weight, earlier in zip(weights[1:], history[1:]):
            guess[name] += weight * earlier
    return off_the_bounds(system, past.state.replaced(guess), past.state, system.species)


@lru_cache(maxsize=8)
def _formulas(steps: tuple[float, ...], dt: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The weights of each degree that extrapolate by dt, and those that give its last error."""
    ages = [0.0, *accumulate(steps)]
    candidates, errors_by = [np.ones(1)], []
    for count in range(2, len(ages) + 1):
        if ages[count - 1] == ages[count - 2]:  # a step below the round-off of the ages
            break
        weights = np.array(extrapolation_weights(ages[:count], dt))
        candidates.append(weights if np.abs(weights).sum() <= _MOST_AMPLIFICATION else np.ones(1))
        errors_by.append([-1.0, *extrapolation_weights(ages[1:count], 0.0), *[0.0] * (len(ages) - count)])
    return candidates, np.reshape(errors_by, (-1, len(ages)))


def _best_degree(errors: np.ndarray) -> int:
    if not len(errors):
        return 0
    best = int(errors.argmin())
    return best + (best == len(errors) - 1)  # while errors still fall, the next degree is a good bet
