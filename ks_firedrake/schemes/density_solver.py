"""Solves a species' step with PETSc SNES, under the bounds that its mobility implies."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from .density_system import DensitySystem
from .newton_control import DEFAULT_RTOL, NewtonControl, Reason
from .options import SolverOptions, reason_name
from .preconditioners import Preset, density_preconditioners
from .vi_adapters import SEMISMOOTH_UNIT, UncopiedWhenFree, semismooth_row_weights, set_bounds

_DEFAULTS: Preset = {
    "snes_type": "vinewtonrsls",
    # PETSc's 1e-8 would freeze every volume below that density, and leak mass.
    "snes_vi_zero_tolerance": 0.0,
    # Steps are damped volume by volume instead. One factor for all would stall at a front.
    "snes_linesearch_type": "none",
    "snes_rtol": DEFAULT_RTOL,
    "snes_atol": 0.0,
    "snes_stol": 1e-10,
    "snes_max_it": 60,
}
# Iterations from the extrapolated guess, before a better guess is worth its cost.
_PATIENCE = 6
# When to move along the preconditioners: by Krylov iterations, by solves, and by dt·diffusion/h².
_MANY_KRYLOV_ITERATIONS = 12
_RETRY_CHEAPEST_EVERY = 30
_BEYOND_INCOMPLETE_FACTORS = 1000


@dataclass
class Iterations:
    newton: int = 0
    linear: int = 0


class DensitySolver:
    def __init__(self, system: DensitySystem, options: SolverOptions) -> None:
        self.system, self._options = system, options
        self._preconditioners = density_preconditioners(system.graph, options)
        self._snes: dict[int, PETSc.SNES] = {}
        self._level = self._solves = 0
        self._control = NewtonControl(system, sets_ksp_rtol=not options.is_set("ksp_rtol"))
        self._solution = system.graph.vector(np.zeros(system.graph.owned))
        self._function = self._solution.duplicate()
        self.snes = self._solver(0)

    def solve(self, old: np.ndarray, guess: np.ndarray, count: Iterations) -> np.ndarray:
        """The new density of the prepared system, which is left assembled there."""
        self._solves += 1
        if self._solves % _RETRY_CHEAPEST_EVERY == 0:
            self._level = 0
        if self.system.diffusion_number() > _BEYOND_INCOMPLETE_FACTORS:
            self._level = len(self._preconditioners) - 1
        self._solution.array[:] = self._unit * guess
        if not self._run(count, patience=_PATIENCE):
            # Newton creeps where u is nearly 0 and must rise, so let a tamer flux find the shape.
            self._solution.array[:] = self._unit * old
            self.system.use_smooth_flux(True)
            try:
                self._run(count)
            finally:
                self.system.use_smooth_flux(False)
            if not self._run(count):
                code = self.snes.getConvergedReason()
                reason = reason_name(Reason, code) if code < 0 else "it stopped without passing the test"
                raise SolverError(
                    f"SNES did not converge for {self.system.transport.species.name} ({reason})"
                )
        return self._solution.array_r / self._unit

    def _run(self, count: Iterations, patience: float = np.inf) -> bool:
        while True:
            self.snes = snes = self._solver(self._level)
            self._control.begin(self._unit, patience)
            # After a NaN, vinewtonssls leaves its own function in place of ours, and would call it for ever.
            snes.setFunction(self._residual, self._function)
            with self._options.inserted(self._preconditioners[self._level]), np.errstate(all="ignore"):
                snes.solve(None, self._solution)
            count.newton += snes.getIterationNumber()
            count.linear += snes.getLinearSolveIterations()
            failed = snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE
            slow = snes.getLinearSolveIterations() > _MANY_KRYLOV_ITERATIONS * snes.getIterationNumber()
            moves_on = self._level + 1 < len(self._preconditioners) and (
                failed or (slow and self._level == 0)
            )
            self._level += moves_on
            if not (failed and moves_on):
                return self._control.accepted

    def _solver(self, level: int) -> PETSc.SNES:
        if level in self._snes:
            return self._snes[level]
        snes = self._snes[level] = PETSc.SNES().create(self.system.graph.comm)
        snes.setFunction(self._residual, self._function)
        with self._options.inserted(_DEFAULTS | self._preconditioners[level]):
            snes.setFromOptions()
        if snes.getType() not in ("vinewtonrsls", "vinewtonssls"):
            raise InputError(f"snes_type {snes.getType()} ignores bounds: use vinewtonrsls or vinewtonssls.")
        self._semismooth = snes.getType() == "vinewtonssls"
        self._unit = SEMISMOOTH_UNIT if self._semismooth else 1.0
        matrix = self.system.jacobian.matrix
        if not self._semismooth:
            matrix = (
                PETSc.Mat().createPython(matrix.sizes, UncopiedWhenFree(matrix), comm=matrix.comm).setUp()
            )
        snes.setJacobian(self._jacobian, matrix)
        set_bounds(snes, self._solution, self._unit * self.system.transport.species.upper_bound)
        snes.setConvergenceTest(self._control.test)
        snes.setLineSearchPreCheck(self._control.damp)
        return snes

    def _residual(self, snes: PETSc.SNES, u: PETSc.Vec, residual: PETSc.Vec) -> None:
        owned = self.system.graph.owned
        np.multiply(u.array_r, 1 / self._unit, out=self.system.u[:owned])
        self.system.assemble_residual()
        residual.array[:] = self.system.residual[:owned]
        if self._semismooth:
            bound = self.system.transport.species.upper_bound
            self._row_weights = semismooth_row_weights(self.system.u[:owned], residual.array_r, bound)
            residual.array[:] *= self._unit * self._row_weights

    def _jacobian(self, snes: PETSc.SNES, u: PETSc.Vec, matrix: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        self.system.assemble_jacobian()
        if self._semismooth:
            matrix.diagonalScale(L=self.system.graph.vector(self._row_weights))
