"""Newton's method without bounds, damping or SNES, whose overhead would be most of a small stage's cost."""

import re

import numpy as np
from petsc4py import PETSc

from ..linear.options import OF_A_SOLVER, SolverOptions
from ..linear.presets import PRESETS, is_cheap_to_factorise
from ..linear.solvers import preconditioner
from ..system.recorded import RecordedSubsystem, can_record
from ..system.state import State
from ..system.subsystem import Subsystem
from ..system.terms import Stage
from ..tolerances import ALMOST_ZERO

_MOST_ITERATIONS = 8
# The iteration ends once the next correction would be below this fraction of each field.
_NEGLIGIBLE = 1e-14
# The factors are kept while each correction is at most this fraction of the one before.
_FAST = 1e-2
# Corrections that stop falling below this fraction of a field are round-off.
_ROUND_OFF = 1e-11


def suits_plain_newton(subsystem: Subsystem, *options: SolverOptions) -> bool:
    """Whether factors are cheap, and the user has given no option that only SNES would obey."""
    is_tuned = any(re.match(OF_A_SOLVER, name) for each in options for name in each.names())
    graph = next(iter(subsystem.rows.values())).graph
    return not is_tuned and can_record(subsystem) and is_cheap_to_factorise(graph)


class PlainNewton:
    """Proposes a stage's solution. The usual convergence test judges it, and SNES takes over if it fails."""

    def __init__(self, subsystem: Subsystem, options: SolverOptions) -> None:
        self._subsystem, self._options, balances = subsystem, options, subsystem.balances.values()
        self._recorded = RecordedSubsystem(subsystem)
        self._starts = np.array([part.start for part in subsystem.parts.values()])
        self._volumes = np.concatenate([balance.graph.volumes for balance in balances])
        self._is_given = np.concatenate([balance.constraints.indicator for balance in balances])
        self._counts = np.array([balance.graph.owned for balance in balances])
        arrays = np.zeros((4, subsystem.owned))
        self._residual, self._step, self._row_factors, self.diagonal = arrays
        self._vectors = [subsystem.vector(array) for array in arrays]
        self._factors: PETSc.PC = None
        self._taus: list[float] = []

    def solve(self, stage: Stage, guess: State) -> tuple[State | None, int]:
        """The stage's known state with the new fields, or None; and the number of iterations."""
        y, balances = self._recorded.values, self._subsystem.balances
        for name, part in self._subsystem.parts.items():
            y[part] = balances[name].constraints.imposed(guess[name].values, stage.known, stage.t)
        start = np.concatenate([stage.start[name].values for name in balances])
        self._recorded.prepare(stage)
        self._set_rows(stage)

        is_stale, last = True, np.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            np.subtract(y, start, out=self._residual)
            self._residual *= self._masses
            self._residual += self._row_factors * self._recorded.rates()
            if is_stale:
                self._factorise()
            self._factors.apply(*self._vectors[:2])
            y -= self._step
            if iteration == 1:
                sizes = np.maximum.reduceat(np.abs(y), self._starts) + ALMOST_ZERO
            change = (np.maximum.reduceat(np.abs(self._step), self._starts) / sizes).max()
            ratio = change / last if iteration > 1 else 1.0
            if change * ratio < _NEGLIGIBLE or (iteration > 1 and change < _ROUND_OFF):
                found = y.copy()
                parts = self._subsystem.parts.items()
                return stage.known.replaced({name: found[part] for name, part in parts}), iteration
            if not (ratio <= 1 and change < np.inf):
                break
            is_stale, last = iteration > 1 and ratio > _FAST, change
        return None, iteration

    def _set_rows(self, stage: Stage) -> None:
        """A node with a given value has the residual 0, and a row of the identity."""
        taus = [balance.tau or stage.relaxation for balance in self._subsystem.balances.values()]
        if taus != self._taus:
            self._taus, self._is_free = taus, 1 - self._is_given
            self._masses = np.repeat(taus, self._counts) * self._volumes * self._is_free
            self._added_to_diagonal = self._masses + self._is_given
        np.multiply(self._is_free, -stage.dt, out=self._row_factors)

    def _factorise(self) -> None:
        matrix, (row_factors, diagonal) = self._recorded.derivatives(), self._vectors[2:]
        matrix.diagonalScale(L=row_factors)
        matrix.getDiagonal(diagonal)
        self.diagonal += self._added_to_diagonal
        matrix.setDiagonal(diagonal)
        if self._factors is None:
            self._factors = preconditioner(PRESETS["banded lu"], self._options, matrix)
        self._factors.setUp()
