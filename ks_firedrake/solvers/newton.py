"""Solves a stage for one field or several with PETSc SNES, under their bounds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..options import SolverOptions, reason_name
from ..schemes.balance import Stage
from ..schemes.state import State
from .coupled_system import CoupledSystem
from .differences import Differences, wants_differences
from .field_by_field import FieldByField
from .field_split import FieldSplit
from .multigrid import Multigrid
from .newton_control import NewtonControl, Reason
from .preconditioners import Rung, coupled_preconditioners, density_preconditioners, for_far_coupling
from .snes_setup import bounded_snes, hidden_options, refuse_for_far_coupling
from .system import System
from .vi_adapters import SEMISMOOTH_UNIT, OnAllUnknowns, UncopiedWhenFree, semismooth_row_weights, set_bounds

# Iterations from the extrapolated guess, before a better guess is worth its cost.
_PATIENCE = 6
# When to move along the preconditioners: by Krylov iterations, by solves, and by dt·diffusion/h².
_MANY_KRYLOV_ITERATIONS = 12
_RETRY_CHEAPEST_EVERY = 30
_BEYOND_INCOMPLETE_FACTORS = 1000
# Of the mass: a larger residual in an accepted solve is reported.
_UNSOLVED = 1e-5


@dataclass
class Iterations:
    newton: int = 0
    linear: int = 0


class NewtonSolver:
    """:param signal_options: for the signals' blocks, if the system holds species and signals."""

    def __init__(self, system: System, options: SolverOptions, signal_options: SolverOptions) -> None:
        self.system, self._options, self._signal_options = system, options, signal_options
        graph = system.balances[0].graph
        self._rungs = density_preconditioners(graph, options, by_links=system.has_smooth_flux)
        if len(system.balances) > 1:
            self._rungs = coupled_preconditioners(self._rungs, graph, options, signal_options)
        if system.reaches_far:
            refuse_for_far_coupling(options)
            self._rungs = list(map(for_far_coupling, self._rungs))
        self._snes: dict[int, PETSc.SNES] = {}
        self._bounds_given: dict[int, object] = {}
        self._level = self._solves = 0
        self._is_tuned = any(options.is_set(name) for name in ("snes_rtol", "snes_atol", "ksp_rtol"))
        self._control = NewtonControl(system, sets_ksp_rtol=not options.is_set("ksp_rtol"))
        self._solution = system.matrix.createVecRight()
        self._function = self._solution.duplicate()
        self._differences = Differences(system, options) if wants_differences(options) else None
        self.snes = self._solver(0)

    def solve(self, stage: Stage, guess: Mapping[str, np.ndarray], count: Iterations) -> State:
        """The stage's known state, with the system's fields solved for."""
        system = self.system
        first = system.prepare(stage, guess)
        self._solves += 1
        if self._solves % _RETRY_CHEAPEST_EVERY == 0:
            self._level = 0
        if system.diffusion_number() > _BEYOND_INCOMPLETE_FACTORS:
            suited = [level for level, rung in enumerate(self._rungs) if rung.suits_stiff]
            self._level = max(self._level, min(suited, default=0))
        self._solution.array[:] = self._unit * first
        slack = stage.slack if system.can_conserve and not self._is_tuned else 0.0
        solved = self._run(count, _PATIENCE if system.has_smooth_flux else np.inf, slack)
        if not solved and system.has_smooth_flux:
            # Newton creeps where u is nearly 0 and must rise, so let a tamer flux find the shape.
            self._solution.array[:] = self._unit * system.unknowns_at_start()
            with system.smooth_flux():
                self._run(count)
            solved = self._run(count)
        if not solved:
            code = self.snes.getConvergedReason()
            reason = reason_name(Reason, code) if code < 0 else "it stopped without passing the test"
            raise SolverError(f"SNES did not converge for {', '.join(system.names)} ({reason})")
        if self._control.error > _UNSOLVED:
            self._options.notes.setdefault(
                "loose",
                f"the {self._options.prefix}snes tolerances accept a step of {', '.join(system.names)} "
                f"that is solved only to {self._control.error:.0e} of the mass.",
            )
        return system.solution()

    def _run(self, count: Iterations, patience: float = np.inf, slack: float = 0.0) -> bool:
        while True:
            rung = self._rungs[self._level]
            self.snes = snes = self._solver(self._level)
            if self._bounds_given.get(self._level) is not self.system.bounds:
                self._bounds_given[self._level] = bounds = self.system.bounds
                set_bounds(snes, self._solution, *(self._unit * bound for bound in bounds))
            self._control.begin(self._unit, patience, slack)
            # After a NaN, vinewtonssls leaves its own function in place of ours, and would call it for ever.
            snes.setFunction(self._residual, self._function)
            with (
                self._options.inserted(rung.options, hidden_options(self._options, rung)),
                np.errstate(all="ignore"),
            ):
                snes.solve(None, self._solution)
            count.newton += snes.getIterationNumber()
            count.linear += snes.getLinearSolveIterations()
            failed = snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE
            if failed and rung.uses_multigrid and patience < np.inf:
                return False  # a poor guess can be to blame, and the next solver would cost far more
            slow = snes.getLinearSolveIterations() > _MANY_KRYLOV_ITERATIONS * snes.getIterationNumber()
            moves_on = self._level + 1 < len(self._rungs) and (failed or (slow and self._level == 0))
            self._level += moves_on
            if not (failed and moves_on):
                return self._control.accepted

    def _solver(self, level: int) -> PETSc.SNES:
        if level in self._snes:
            return self._snes[level]
        snes = self._snes[level] = bounded_snes(self.system.comm, self._options, self._rungs[level])
        snes.setFunction(self._residual, self._function)
        self._semismooth = snes.getType() == "vinewtonssls"
        self._unit = SEMISMOOTH_UNIT if self._semismooth else 1.0
        system, rung = self.system, self._rungs[level]
        matrix, view = system.matrix, UncopiedWhenFree(system.matrix)
        if not self._semismooth:
            matrix = PETSc.Mat().createPython(matrix.sizes, view, comm=matrix.comm).setUp()
        elif self._options.is_on("snes_mf_operator"):
            raise InputError(
                "-snes_mf_operator needs vinewtonrsls: vinewtonssls changes the Jacobian's entries."
            )
        preconditioner = self._own_preconditioner(rung, view)
        if preconditioner:
            snes.ksp.pc.setType("python")
            snes.ksp.pc.setPythonContext(preconditioner)
        operator = matrix
        by_differences = self._differences and self._differences.multiply
        if by_differences or system.reaches_far:
            whole = UncopiedWhenFree(system.matrix, by_differences or system.multiply)
            operator = PETSc.Mat().createPython(matrix.sizes, whole, comm=matrix.comm).setUp()
        snes.setJacobian(self._jacobian, operator, matrix)
        snes.setConvergenceTest(self._control.test)
        snes.setLineSearchPreCheck(self._damp)
        return snes

    def _own_preconditioner(self, rung: Rung, view: UncopiedWhenFree) -> FieldByField | OnAllUnknowns | None:
        """None if the rung's options say all."""
        system, options = self.system, self._options
        if isinstance(system, CoupledSystem) and rung.for_species:
            return FieldByField(system, view, self._control, rung, options, self._signal_options)
        if isinstance(system, CoupledSystem) and rung.splits_fields:
            return OnAllUnknowns(FieldSplit(system, options), system.matrix, view)
        if rung.uses_multigrid:
            multigrid = Multigrid(system.matrix, system.balances[0].graph, options)
            return OnAllUnknowns(multigrid, system.matrix, view)
        return None

    def _damp(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        if self._differences:
            self._differences.restore()
        return self._control.damp(x, step)

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        unknowns = x.array_r / self._unit if self._semismooth else x.array_r
        self.system.assemble_residual(unknowns, residual.array)
        if self._semismooth:
            self._row_weights = semismooth_row_weights(unknowns, residual.array_r, *self.system.bounds)
            residual.array[:] *= self._unit * self._row_weights

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        if self._differences:
            self._differences.update(x.array_r / self._unit)
        else:
            self.system.assemble_jacobian()
        if self._semismooth:
            matrix.diagonalScale(L=self.system.vector(self._row_weights))
