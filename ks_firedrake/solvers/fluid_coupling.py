"""Solves for the fields and the fluid in turn, until the velocity that carries is the one that is driven."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import SolverError
from ..options import SolverOptions
from ..parallel import total
from ..schemes.balance import Stage
from ..schemes.fluid import FluidScheme
from ..schemes.state import State
from .fluid_solver import FluidSolver

#: The two velocities may differ by these shares of the change in the stage. The first keeps a step stable,
#: and is met at once by an extrapolated velocity, whose error is of the step's own order.
STABLE, CONVERGED = 0.1, 1e-6
_MOST_TURNS = 16
# Mismatches that are parallel up to this share tell the blend nothing new.
_PARALLEL = 1e-10


class FluidCoupling:
    def __init__(self, fluid: FluidScheme, options: SolverOptions) -> None:
        self._fluid, self.solver = fluid, FluidSolver(fluid, options)

    def solve(
        self, solve_fields: Callable[[Stage, State], State], stage: Stage, guess: State, share: float
    ) -> State:
        fluid, start, carrying = self._fluid, stage.start.fluid, stage.known.fluid
        assert start is not None and carrying is not None
        results, mismatches = [], []
        for _ in range(_MOST_TURNS):
            guess = solve_fields(replace(stage, known=stage.known.with_fluid(carrying)), guess)
            driven = self.solver.solve(guess, start, stage.t, stage.dt)
            results.append(driven)
            mismatches.append(driven - carrying)
            if fluid.top_speed(mismatches[-1]) <= share * fluid.top_speed(driven - start) + fluid.noise:
                return guess.with_fluid(driven)
            carrying = self._mixed(results, mismatches)
        raise SolverError("the fluid and the fields that drive it did not come to agree")

    def _mixed(self, results: list[np.ndarray], mismatches: list[np.ndarray]) -> np.ndarray:
        """Anderson's blend of the results so far. Plain turns would diverge in a stably layered fluid."""
        if len(results) == 1:
            return results[0]
        velocities = np.array(mismatches)[:, : self._fluid.velocity_size]
        changes = np.diff(velocities, axis=0)
        products = total(self._fluid.comm, changes @ np.vstack([changes, velocities[-1]]).T)
        lengths = np.sqrt(np.maximum(products.diagonal(), np.finfo(float).tiny))
        angles = products[:, :-1] / np.outer(lengths, lengths)
        weights = np.linalg.lstsq(angles, products[:, -1] / lengths, rcond=_PARALLEL)[0] / lengths
        return results[-1] - weights @ np.diff(results, axis=0)
