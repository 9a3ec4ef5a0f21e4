"""The first-order step of Acosta-Soba, Guillén-González and Rodríguez-Galván (2023)."""

from ..solvers.problem import Problem
from .history import History
from .integrator import Integrator, Step
from .predictor import MOST_POINTS, best_guess


class SplitStep(Integrator):
    """Backward Euler for the signals with the old densities, and then for the densities.

    The energy of a gradient flow cannot rise in it, at any dt.
    """

    promises = frozenset({"mass", "energy", "signs"})

    @property
    def memory(self) -> int:
        return MOST_POINTS

    def step(self, problem: Problem, past: History, t: float, dt: float) -> Step:
        guess = best_guess(problem.system, past, dt)
        return Step(problem.solve_split(past.state, t, dt, guess), order=1, is_papers=True)
