"""Solves with a Laplacian that has no boundary values, and so leaves a constant open."""

import numpy as np
from petsc4py import PETSc

from ..parallel import global_sum

# This share of the diagonal is added, which settles the constant. Solving again removes its effect.
_SHIFT = 1e-13
_LARGEST_FACTORISED = {1: np.inf, 2: 2_000_000, 3: 20_000}
# For one iterative solve. The next works on what that has left.
_KRYLOV_RTOL, _MOST_ITERATIONS = 1e-8, 200


class PotentialSolver:
    """It changes the matrix that it is given."""

    def __init__(self, laplacian: PETSc.Mat, dimension: int) -> None:
        self._matrix, self._comm = laplacian, laplacian.comm.tompi4py()
        # PETSc calls a pivot 0 by its absolute size.
        self._unit = laplacian.getDiagonal().max()[1]
        laplacian.scale(1 / self._unit)
        self._shifts = _SHIFT * laplacian.getDiagonal()
        laplacian.setDiagonal(self._shifts, PETSc.InsertMode.ADD)
        self._source, self._potential = laplacian.createVecs()
        self._solver = solver = PETSc.KSP().create(self._comm)
        solver.setOperators(laplacian)
        if laplacian.size[0] <= _LARGEST_FACTORISED[dimension]:
            solver.setType("preonly")
            solver.pc.setType("cholesky")
            solver.pc.setFactorOrdering("nd")
            solver.pc.setFactorPivot(zeropivot=0.0)
        else:
            solver.setType("cg")
            solver.pc.setType("gamg")
            solver.setTolerances(rtol=_KRYLOV_RTOL, max_it=_MOST_ITERATIONS)

    def solve(self, source: np.ndarray) -> np.ndarray:
        """To about eight digits. The potential has a mean of 0."""
        self._source.array[:] = self._without_mean(source) / self._unit
        self._solver.solve(self._source, self._potential)
        return self._without_mean(self._potential.array_r)

    def solve_closely(self, source: np.ndarray) -> np.ndarray:
        """To round-off."""
        self._potential.array[:] = first = self.solve(source)
        self._matrix.mult(self._potential, self._source)
        return first + self.solve(source - self._unit * (self._source.array_r - self._shifts.array_r * first))

    def _without_mean(self, values: np.ndarray) -> np.ndarray:
        return values - global_sum(self._comm, values) / self._matrix.size[0]
