"""KSPs, made from a preset and the user's options."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..runtime.parallel import global_sum
from .options import SolverOptions, reason_name
from .presets import Preset, for_poisson

# This fraction of a Laplacian's diagonal settles the constant. Solving again removes its effect.
_SHIFT = 1e-13


class LinearSolver:
    """A KSP, whose preset is in PETSc's table of options only while it works.

    :param operator: and `matrix`, from which the preconditioner is made, if that is another.
    """

    def __init__(
        self, preset: Preset, options: SolverOptions, operator: PETSc.Mat, matrix: PETSc.Mat | None = None
    ) -> None:
        self.preset, self._options = preset, options
        self._matrix, self._used_state = matrix or operator, None
        self.ksp = PETSc.KSP().create(operator.comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setOperators(operator, matrix)
        with options.inserted(preset):
            self.ksp.setFromOptions()

    def set_up(self) -> None:
        with self._options.inserted(self.preset):
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()

    def solve(self, source: PETSc.Vec, solution: PETSc.Vec, subject: str) -> None:
        """Raises SolverError, with the `subject` in its message."""
        # PETSc reads a preset only until it has iterated with a new matrix.
        state = self._matrix.stateGet()
        needs_options = state != self._used_state or self._options.given
        with self._options.inserted(self.preset) if needs_options else nullcontext():
            try:
                self.ksp.solve(source, solution)
            except PETSc.Error as error:  # one of our own callbacks may have raised it, as on Ctrl-C
                raise error.__cause__ or error from None
        if self.ksp.its:
            self._used_state = state
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            cause = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise SolverError(f"KSP did not converge for {subject} ({cause})")

    def residual_norm(self, source: PETSc.Vec, solution: PETSc.Vec) -> float:
        """The true one. PETSc calls a solve converged after a fixed number of sweeps too, if told to."""
        product = source.duplicate()
        self.ksp.getOperators()[0].mult(solution, product)
        return (product - source).norm()

    def refusal(self, subject: str) -> InputError:
        """The error for options that leave `subject` unsolved."""
        return InputError(
            f"the {self._options.prefix} options ({self.ksp.type} with {self.ksp.pc.type}) leave {subject}. "
            "Let the Krylov method iterate, or use a direct solver."
        )


def preconditioner(
    preset: Preset, options: SolverOptions, matrix: PETSc.Mat, pc: PETSc.PC = None
) -> PETSc.PC:
    """One without a KSP, ready for the matrix's present entries. It is new, unless `pc` is given."""
    with options.inserted(preset):
        if not pc:
            pc = PETSc.PC().create(matrix.comm)
            pc.setOptionsPrefix(options.prefix)
            pc.setOperators(matrix)
            pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
    return pc


class PoissonSolver:
    """Solves with a Laplacian that has no boundary values, and so leaves a constant open. It changes it."""

    def __init__(self, laplacian: PETSc.Mat, dimension: int) -> None:
        self._matrix, self._comm = laplacian, laplacian.comm.tompi4py()
        # PETSc calls a pivot 0 by its absolute size.
        self._unit = laplacian.getDiagonal().max()[1]
        laplacian.scale(1 / self._unit)
        self._shifts = _SHIFT * laplacian.getDiagonal()
        laplacian.setDiagonal(self._shifts, PETSc.InsertMode.ADD)
        self._source, self._potential = laplacian.createVecs()
        preset = for_poisson(laplacian.size[0], dimension)
        self._solver = LinearSolver(preset, SolverOptions("poisson_", None), laplacian)
        self._solver.set_up()

    def solve(self, source: np.ndarray) -> np.ndarray:
        """To about eight digits. The potential has a mean of 0."""
        self._source.array[:] = self._without_mean(source) / self._unit
        self._solver.ksp.solve(self._source, self._potential)
        return self._without_mean(self._potential.array_r)

    def solve_closely(self, source: np.ndarray) -> np.ndarray:
        """To round-off."""
        self._potential.array[:] = first = self.solve(source)
        self._matrix.mult(self._potential, self._source)
        return first + self.solve(source - self._unit * (self._source.array_r - self._shifts.array_r * first))

    def _without_mean(self, values: np.ndarray) -> np.ndarray:
        return values - global_sum(self._comm, values) / self._matrix.size[0]


class _Product:
    """What PETSc calls for a shell matrix."""

    def __init__(self, multiply: Callable[[np.ndarray], np.ndarray]) -> None:
        self._multiply = multiply

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array[:] = self._multiply(vector.array_r.copy())


def shell_matrix(multiply: Callable[[np.ndarray], np.ndarray], owned: int, comm: MPI.Comm) -> PETSc.Mat:
    """A square matrix that is known by its product with this rank's part of a vector."""
    return PETSc.Mat().createPython([(owned, None)] * 2, _Product(multiply), comm=comm).setUp()


def times(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """The product of a square matrix with this rank's part of a vector."""
    vector, product = matrix.createVecs()
    vector.array[:] = values
    matrix.mult(vector, product)
    return product.array_r.copy()
