"""Solves with a sparse matrix that has a few full rows and columns added, or a part that is not sparse."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..runtime.parallel import total
from .options import SolverOptions
from .presets import PRESETS, Preset
from .solvers import LinearSolver, shell_matrix

Product = Callable[[np.ndarray], np.ndarray]
# The fraction of the residual that a step of iterative refinement may leave.
_REFINED = 1e-4


class Border(NamedTuple):
    """The B, C and D of [[A, B], [Cᵀ, D]]. Each rank has its own rows of B and C, and all of D."""

    columns: np.ndarray
    rows: np.ndarray
    corner: np.ndarray


class BorderedSolver:
    """The whole may be regular although A is singular to round-off, as it is at a fold.

    Block elimination then loses digits, so it only preconditions a Krylov method.

    :param sparse: the sparse part of A, which is factorised.
    :param rest: multiplies with the rest of A.
    """

    def __init__(
        self,
        sparse: PETSc.Mat,
        rest: Product | None,
        border: Border | None,
        preset: Preset,
        options: SolverOptions,
    ) -> None:
        self._factors, self._comm, self._krylov = (
            _Factors(sparse, preset, options),
            sparse.comm.tompi4py(),
            None,
        )
        owned = sparse.local_size[0]
        border = border or Border(np.empty((owned, 0)), np.empty((owned, 0)), np.empty((0, 0)))
        self._whole = _Whole(self._factors, rest, border)
        if rest or len(border.corner) or options.names():
            size = owned + len(border.corner) * (self._comm.rank == 0)
            operator = shell_matrix(self._whole.multiply, size, self._comm)
            self._krylov = LinearSolver(PRESETS["bordered"], SolverOptions("bordered_", None), operator)
            self._krylov.ksp.pc.setType("python")
            self._krylov.ksp.pc.setPythonContext(self._whole)
            self._source, self._solution = operator.createVecs()

    def solve(
        self, source: np.ndarray, extra: np.ndarray | tuple, tolerance: float, refine: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Both the right-hand side and the result come in two parts: A's, and the border's.

        :param tolerance: the fraction of the right-hand side that may be left.
        :param refine: add a step of iterative refinement. A slow mode needs it if only the border has a
            right-hand side, since a large error in that mode leaves a tiny residual.
        """
        if self._krylov is None:
            return self._factors.solve(source), np.empty(0)
        self._source.array[:] = self._whole.joined(source, np.asarray(extra))
        self._krylov.ksp.setTolerances(rtol=tolerance)
        try:
            self._krylov.solve(self._source, self._solution, "the linearised equations")
        except SolverError:
            # Near a singular matrix the solution is huge, and its round-off is all that is left.
            left = self._krylov.residual_norm(self._source, self._solution)
            if not left <= tolerance / 10 * self._solution.norm():
                raise
        solution = self._solution.array_r.copy()
        if refine:
            self._source.array[:] -= self._whole.multiply(solution)
            self._krylov.ksp.setTolerances(rtol=_REFINED)
            with suppress(SolverError):  # then the residual was round-off already
                self._krylov.solve(self._source, self._solution, "the linearised equations")
                solution += self._solution.array_r
        return self._whole.split(solution)


class _Factors:
    """A sparse matrix and its factorisation."""

    def __init__(self, matrix: PETSc.Mat, preset: Preset, options: SolverOptions) -> None:
        self.matrix, self._solver = matrix, LinearSolver(preset, options, matrix)
        self._solver.set_up()
        if self._solver.ksp.pc.getFailedReason():
            raise SolverError("the linearised equations are singular, or too large to factorise")
        self._source, self._result = matrix.createVecs()

    def solve(self, source: np.ndarray) -> np.ndarray:
        self._source.array[:] = source
        self._solver.ksp.solve(self._source, self._result)
        return self._result.array_r.copy()

    def multiply(self, values: np.ndarray) -> np.ndarray:
        self._source.array[:] = values
        self.matrix.mult(self._source, self._result)
        return self._result.array_r.copy()


class _Whole:
    """The bordered matrix, and its preconditioner. Rank 0 holds the border's unknowns, after its own."""

    def __init__(self, factors: _Factors, rest: Product | None, border: Border) -> None:
        self._factors, self._rest, self._border = factors, rest, border
        self._comm = factors.matrix.comm.tompi4py()
        self._responses = np.empty(border.columns.shape)
        for response, column in zip(self._responses.T, border.columns.T):
            response[:] = factors.solve(column)
        try:
            self._inverse = np.linalg.inv(border.corner - total(self._comm, border.rows.T @ self._responses))
        except np.linalg.LinAlgError:
            raise SolverError("the linearised equations are singular") from None

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, extra = np.split(vector, [len(self._responses)])
        return values, self._comm.bcast(extra) if self._comm.size > 1 else extra

    def joined(self, values: np.ndarray, extra: np.ndarray) -> np.ndarray:
        return np.concatenate([values, extra]) if self._comm.rank == 0 else values

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        (values, extra), (columns, rows, corner) = self.split(vector), self._border
        product = self._factors.multiply(values) + columns @ extra + (self._rest(values) if self._rest else 0)
        return self.joined(product, total(self._comm, values @ rows) + corner @ extra)

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        source, extra = self.split(vector.array_r)
        values = self._factors.solve(source)
        extra = self._inverse @ (extra - total(self._comm, values @ self._border.rows))
        result.array[:] = self.joined(values - self._responses @ extra, extra)
