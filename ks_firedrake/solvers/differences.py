"""Jacobians by finite differences, and PETSc's test of the exact one, in a plain SNES beside ours."""

from collections.abc import Callable

import numpy as np
import scipy
from petsc4py import PETSc

from ..linear.options import SolverOptions
from .bounded_snes import DIFFERENCE_OPTIONS, TEST_OPTIONS
from .stage import StageEquations

# Each unknown is measured in its own size, so that a difference stays clear of log(u) at 0. Below this
# share of the largest, a difference would drown in the residual's round-off.
_SMALLEST_UNIT = 1e-12
_SMALLEST_ROOM = 1e-6


def wants_differences(options: SolverOptions) -> bool:
    """Whether the options ask for a Jacobian by differences, or for its test."""
    return any(options.is_on(name) for name in (*DIFFERENCE_OPTIONS, *TEST_OPTIONS))


class Differences:
    """The plain SNES solves nothing. It only computes its Jacobian, as the user's options ask."""

    def __init__(self, equations: StageEquations, options: SolverOptions) -> None:
        self._equations, self._options = equations, options
        self._replaces = options.is_on("snes_fd") or options.is_on("snes_fd_color")
        self._matrix = equations.matrix.duplicate(copy=True)
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._x, self._product = equations.matrix.createVecs()
        self._snes = PETSc.SNES().create(equations.comm)
        self._snes.setOptionsPrefix(options.prefix)
        self._snes.setFunction(self._residual, self._product.duplicate())
        self._snes.setJacobian(self._exact, self._matrix)
        with options.inserted({}, hidden=self._unwanted()):
            self._snes.setFromOptions()
            self._snes.setSolution(self._x)
            self._snes.setUp()
        #: The product with the Jacobian, if that is to be taken by differences.
        self.multiply: Callable[[np.ndarray], np.ndarray] | None = None
        if options.is_on("snes_mf_operator"):
            self.multiply = self._multiply

    def _unwanted(self) -> list[str]:
        """Options for the solver itself would make this one print, or fail."""
        wanted = ("snes_fd", "snes_mf_operator", "snes_test_jacobian")
        ours = [name for name in self._options.names() if name.startswith(("snes_", "ksp_", "pc_"))]
        return [name for name in ours if not name.startswith(wanted)]

    def update(self, unknowns: np.ndarray) -> None:
        """Leave the equations at `unknowns`, with the Jacobian that the options ask for."""
        equations = self._equations
        self._unknowns = unknowns.copy()
        largest = equations.comm.allreduce(np.abs(unknowns).max(initial=0), max) or 1.0
        sizes = np.maximum(np.abs(unknowns), _SMALLEST_UNIT * largest)
        # Near an upper bound, differences go downwards, by a fraction of the room that is left.
        room = equations.bounds[1] - unknowns
        self._units = np.where(room < sizes, -np.maximum(room, _SMALLEST_ROOM * sizes), sizes)
        self._x.set(1.0)
        self._snes.computeFunction(self._x, self._snes.getFunction()[0])
        with self._options.inserted({}, hidden=self._unwanted()):
            self._snes.computeJacobian(self._x, self._snes.getJacobian()[0], self._matrix)
        self.restore()
        equations.assemble_jacobian()
        if self._replaces:
            self._matrix.diagonalScale(R=equations.subsystem.vector(1 / self._units))
            self._copy_pattern(self._matrix, equations.matrix)

    def restore(self) -> None:
        """Differences leave the equations at some other point."""
        self._equations.residual(self._unknowns, self._product.array)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._equations.residual(self._unknowns + (x.array_r - 1) * self._units, residual.array)

    def _exact(self, _: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, matrix: PETSc.Mat) -> None:
        self.restore()
        self._equations.assemble_jacobian()
        self._copy_pattern(self._equations.matrix, matrix)
        matrix.diagonalScale(R=self._equations.subsystem.vector(self._units))
        operator.assemble()

    def _multiply(self, values: np.ndarray) -> np.ndarray:
        self._snes.getJacobian()[0].mult(
            self._equations.subsystem.vector(values / self._units), self._product
        )
        return self._product.array_r

    def _copy_pattern(self, source: PETSc.Mat, target: PETSc.Mat) -> None:
        """The entries that the system's matrix has room for. Differences find round-off elsewhere too."""
        offsets, columns, _ = self._equations.matrix.getValuesCSR()
        shape = (len(offsets) - 1, source.getSize()[1])
        rows = np.repeat(np.arange(shape[0]), np.diff(offsets))
        entries = scipy.sparse.csr_array(source.getValuesCSR()[::-1], shape=shape)[rows, columns]
        target.setValuesCSR(offsets, columns, entries)
        target.assemble()
