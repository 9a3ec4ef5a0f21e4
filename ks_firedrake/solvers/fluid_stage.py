"""Solves a stage for the fluid with PETSc KSP, and keeps its preconditioner for as long as that pays."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..fluid.preconditioner import set_up_blocks
from ..fluid.taylor_hood import Drive
from ..linear.options import SolverOptions
from ..linear.presets import for_fluid
from ..linear.solvers import LinearSolver
from ..runtime.log import event
from ..runtime.parallel import total
from ..system.fluid_block import FluidBlock
from ..system.state import FLUID_BLOCK, State
from ..system.terms import Stage
from ..tolerances import ROUND_OFF

#: The two velocities may differ by these fractions of the change in the stage. The first keeps a step stable,
#: and is met at once by an extrapolated velocity, whose error is of the step's own order.
STABLE, CONVERGED = 0.1, 1e-6
_MOST_TURNS = 16
# Mismatches that are parallel up to this share tell the blend nothing new.
_PARALLEL = 1e-10
# A new preconditioner costs about so many iterations. It is made once an old one has wasted as many.
_COST_OF_RENEWAL = 60
# On the preconditioner's diagonal, which makes it regular where a pressure or a motion is undetermined.
_SHIFT = 1e-10
# The round-off in a true product with the matrix, as a fraction of its terms.
_AMPLIFIED_ROUND_OFF = 1e-11
# The fraction of its residual that a solve with the user's options may leave.
_UNSOLVED = 1e-3


class FluidStage:
    """The fluid and the fields in turn, until the velocity that carries is the one that is driven.

    KSP finds the correction to a guess. Its unknowns are scaled, and lie in the free directions.
    """

    def __init__(self, block: FluidBlock, options: SolverOptions) -> None:
        self._fluid, self._options, self._drive = block.elements, options, block.drive
        #: Whether the flow has no inertia, and so follows from the fields at each time.
        self.is_steady = block.elements.equation.is_stokes
        self._solver: LinearSolver | None = None
        self._version, self._fewest_iterations, self._wasted = -1, 0, 0
        #: How many preconditioners have been made.
        self.renewals = 0

    def solve(
        self, solve_fields: Callable[[Stage, State], State], stage: Stage, guess: State, share: float
    ) -> State:
        """:param share: STABLE or CONVERGED."""
        fluid, start, carrying = self._fluid, stage.start.fluid, stage.known.fluid
        assert start is not None and carrying is not None
        results, mismatches = [], []
        for _ in range(_MOST_TURNS):
            guess = solve_fields(stage._replace(known=stage.known.replaced({FLUID_BLOCK: carrying})), guess)
            driven = self._driven(self._drive(guess, stage.t), carrying, start, stage)
            results.append(driven)
            mismatches.append(driven - carrying)
            if fluid.top_speed(mismatches[-1]) <= share * fluid.top_speed(driven - start) + fluid.noise:
                return guess.replaced({FLUID_BLOCK: driven})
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

    @event("KSFluidSolve")
    def _driven(self, drive: Drive, carrying: np.ndarray, start: np.ndarray, stage: Stage) -> np.ndarray:
        fluid = self._fluid
        source, guess = fluid.pose(drive, carrying, start, stage.t, stage.dt)
        solver, is_stale = self._solver, self._version != fluid.version
        if solver is None or (is_stale and (self._wasted > _COST_OF_RENEWAL or solver.ksp.type == "preonly")):
            solver = self._renewed()
        try:
            return fluid.completed(self._corrected(solver, guess, source))
        except SolverError:
            if self._version == fluid.version:
                raise
        return fluid.completed(self._corrected(self._renewed(), guess, source))

    def _corrected(self, solver: LinearSolver, guess: np.ndarray, source: np.ndarray) -> np.ndarray:
        ksp, fluid = solver.ksp, self._fluid
        residual, correction = self._basis.createVecs()
        self._basis.mult(fluid.vector(source - fluid.multiply(guess)), residual)
        size = fluid.vector(guess / self._scales).norm() + fluid.vector(source * self._scales).norm()
        if not self._options.is_set("ksp_atol"):
            ksp.setTolerances(atol=max(2 * ROUND_OFF * size, np.finfo(float).tiny))
        solver.solve(residual, correction, "the fluid")
        if self._options.names():
            allowed = max(_UNSOLVED, 10 * ksp.rtol) * residual.norm() + _AMPLIFIED_ROUND_OFF * size
            if not solver.residual_norm(residual, correction) <= allowed:
                raise solver.refusal("the fluid unsolved")
        self._fewest_iterations = self._fewest_iterations or ksp.its
        self._wasted += max(ksp.its - self._fewest_iterations - 2, 0)
        self._basis.mult(correction, residual)
        return guess + residual.array_r

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        """PETSc calls this for the operator, which always follows the fluid's present matrix."""
        self._basis.mult(vector, product)
        self._basis.mult(self._fluid.vector(self._fluid.multiply(product.array_r)), product)
        self._held.multAdd(vector, product, product)

    def _renewed(self) -> LinearSolver:
        fluid, matrix = self._fluid, self._fluid.matrix()
        self._scales = self._find_scales(matrix)
        freedom, count = fluid.walls.freedom, fluid.graph.owned
        self._basis = fluid.by_nodes(freedom, np.ones(count))
        self._basis.diagonalScale(L=fluid.vector(self._scales))
        self._held = fluid.by_nodes(np.eye(fluid.dimension) - freedom, np.zeros(count))
        regular = matrix.ptap(self._basis)
        shift = _SHIFT * bool(len(fluid.free_motions))
        diagonal = fluid.by_nodes((1 + shift) * np.eye(fluid.dimension) - freedom, np.full(count, -_SHIFT))
        regular.axpy(1, diagonal, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if self._solver:
            self._solver.ksp.destroy()
        operator = PETSc.Mat().createPython(regular.sizes, self, comm=fluid.comm).setUp()
        preset = for_fluid(fluid, fluid.dimension, self._options)
        self._solver = LinearSolver(preset, self._options, operator, regular)
        if self._solver.ksp.pc.type == "fieldsplit":
            with self._options.inserted(preset):
                set_up_blocks(self._solver.ksp, fluid, self._scales, self._options)
        self._version, self._fewest_iterations, self._wasted = fluid.version, 0, 0
        self.renewals += 1
        return self._solver

    def _find_scales(self, matrix: PETSc.Mat) -> np.ndarray:
        """Choose scales that bring the diagonals of the velocity block and the Schur complement to 1."""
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
