"""Solves a stage for the fluid with PETSc KSP, and keeps its preconditioner for as long as that pays."""

import numpy as np
import scipy
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..options import SolverOptions, reason_name
from ..schemes.fluid import FluidScheme
from ..schemes.state import State
from .fluid_preconditioners import fluid_preset, set_up_blocks
from .snes_setup import FAILURE_OPTIONS

# A new preconditioner costs about so many iterations. It is made once an old one has wasted as many.
_COST_OF_RENEWAL = 60
# On the preconditioner's diagonal, which makes it regular where a pressure or a motion is undetermined.
_SHIFT = 1e-10
# Of a residual, as a share of its terms: in KSP's recurrence, and in a true product with the matrix.
_ROUND_OFF, _AMPLIFIED_ROUND_OFF = 1e-15, 1e-11
# The share of its residual that a solve with the user's options may leave.
_UNSOLVED = 1e-3


class FluidSolver:
    """KSP finds the correction to a guess. Its unknowns are scaled, and lie in the free directions."""

    def __init__(self, fluid: FluidScheme, options: SolverOptions) -> None:
        self._fluid, self._options = fluid, options
        self._preset = fluid_preset(fluid, options)
        self._ksp: PETSc.KSP | None = None
        self._version, self._fewest_iterations, self._wasted = -1, 0, 0
        #: How many preconditioners have been made.
        self.renewals = 0

    def solve(self, state: State, start: np.ndarray, t: float, dt: float) -> np.ndarray:
        """The fluid's unknowns, driven by the fields of `state`, whose own fluid is the guess."""
        fluid = self._fluid
        source, guess = fluid.pose(state, start, t, dt)
        is_stale = self._version != fluid.version
        if self._ksp is None or (
            is_stale and (self._wasted > _COST_OF_RENEWAL or self._ksp.type == "preonly")
        ):
            self._renew()
        try:
            return fluid.completed(self._corrected(guess, source))
        except SolverError:
            if self._version == fluid.version:
                raise
        self._renew()
        return fluid.completed(self._corrected(guess, source))

    def _corrected(self, guess: np.ndarray, source: np.ndarray) -> np.ndarray:
        ksp, fluid = self._ksp, self._fluid
        assert ksp is not None
        residual, correction = self._basis.createVecs()
        self._basis.mult(fluid.vector(source - fluid.multiply(guess)), residual)
        size = fluid.vector(guess / self._scales).norm() + fluid.vector(source * self._scales).norm()
        if not self._options.is_set("ksp_atol"):
            ksp.setTolerances(atol=max(_ROUND_OFF * size, np.finfo(float).tiny))
        with self._options.inserted(self._preset, FAILURE_OPTIONS):
            ksp.solve(residual, correction)
        reason = ksp.getConvergedReason()
        if reason < 0:
            cause = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise SolverError(f"KSP did not converge for the fluid ({cause})")
        if self._options.names():
            self._check_solved(residual, correction, size)
        self._fewest_iterations = self._fewest_iterations or ksp.its
        self._wasted += max(ksp.its - self._fewest_iterations - 2, 0)
        self._basis.mult(correction, residual)
        return guess + residual.array_r

    def _check_solved(self, residual: PETSc.Vec, correction: PETSc.Vec, size: float) -> None:
        """PETSc calls a solve converged after a fixed number of sweeps too, if the options say so."""
        assert self._ksp is not None
        product = residual.duplicate()
        self.mult(None, correction, product)
        allowed = max(_UNSOLVED, 10 * self._ksp.rtol) * residual.norm() + _AMPLIFIED_ROUND_OFF * size
        if not (product - residual).norm() <= allowed:
            raise InputError(
                f"the fluid_ options ({self._ksp.type} with {self._ksp.pc.type}) leave the fluid unsolved. "
                "Let the Krylov method iterate, or use a direct solver."
            )

    def mult(self, _: PETSc.Mat | None, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        """PETSc calls this for the operator, which always follows the fluid's present matrix."""
        self._basis.mult(vector, product)
        self._basis.mult(self._fluid.vector(self._fluid.multiply(product.array_r)), product)
        self._held.multAdd(vector, product, product)

    def _renew(self) -> None:
        fluid, matrix = self._fluid, self._fluid.matrix()
        self._scales = self._find_scales(matrix)
        freedom, count = fluid.walls.freedom, fluid.graph.owned
        self._basis = self._by_nodes(freedom, np.ones(count))
        self._basis.diagonalScale(L=fluid.vector(self._scales))
        self._held = self._by_nodes(np.eye(fluid.dimension) - freedom, np.zeros(count))
        regular = matrix.ptap(self._basis)
        shift = _SHIFT * bool(len(fluid.free_motions))
        diagonal = self._by_nodes((1 + shift) * np.eye(fluid.dimension) - freedom, np.full(count, -_SHIFT))
        regular.axpy(1, diagonal, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = ksp = PETSc.KSP().create(fluid.comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(PETSc.Mat().createPython(regular.sizes, self, comm=fluid.comm).setUp(), regular)
        with self._options.inserted(self._preset, FAILURE_OPTIONS):
            ksp.setFromOptions()
            if ksp.pc.type == "fieldsplit":
                set_up_blocks(ksp, fluid, self._scales, self._options)
        self._version, self._fewest_iterations, self._wasted = fluid.version, 0, 0
        self.renewals += 1

    def _find_scales(self, matrix: PETSc.Mat) -> np.ndarray:
        """They bring the diagonals of the velocity's block and of the pressure's Schur complement to 1."""
        fluid = self._fluid
        scales = np.abs(matrix.getDiagonal().array_r)
        fluid.velocity(scales)[:] = fluid.velocity(scales).mean(axis=1, keepdims=True) ** -0.5
        fluid.pressure(scales)[:] = 0
        offsets, columns, entries = matrix.getValuesCSR()
        squares = PETSc.Mat().createAIJ(matrix.sizes, csr=(offsets, columns, entries**2), comm=fluid.comm)
        schur = squares.createVecLeft()
        squares.mult(fluid.vector(scales**2), schur)
        squares.destroy()
        fluid.pressure(scales)[:] = fluid.pressure(schur.array_r) ** -0.5
        return scales

    def _by_nodes(self, blocks: np.ndarray, for_pressure: np.ndarray) -> PETSc.Mat:
        """The matrix with a block for each node of the velocity, and a diagonal for the pressure."""
        nodes, size = np.arange(len(blocks) + 1), self._fluid.velocity_size
        for_velocity = scipy.sparse.bsr_array((blocks, nodes[:-1], nodes), shape=(size, size))
        rows = scipy.sparse.block_diag([for_velocity, scipy.sparse.diags_array(for_pressure)], format="csr")
        rows.eliminate_zeros()
        layout = self._fluid.vector(self._scales)
        columns = rows.indices + layout.getOwnershipRange()[0]
        pattern = (rows.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        return PETSc.Mat().createAIJ([layout.sizes] * 2, csr=(*pattern, rows.data), comm=self._fluid.comm)
