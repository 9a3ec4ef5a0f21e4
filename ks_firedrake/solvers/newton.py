"""Solves a stage for one field or several with PETSc SNES, under their bounds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..options import SolverOptions, reason_name
from ..schemes.balance import Stage
from ..schemes.state import State
from .coupled_system import CoupledSystem
from .field_by_field import FieldByField
from .newton_control import DEFAULT_RTOL, NewtonControl, Reason
from .preconditioners import Preset, Rung, coupled_preconditioners, density_preconditioners
from .system import System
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
_FOR_STIFF_DIFFUSION = 2


@dataclass
class Iterations:
    newton: int = 0
    linear: int = 0


def bounded_snes(comm: MPI.Comm, options: SolverOptions, preset: Preset) -> PETSc.SNES:
    """Raises InputError for options that PETSc refuses, or that would ignore the bounds."""
    snes = PETSc.SNES().create(comm)
    snes.setOptionsPrefix(options.prefix)
    with options.inserted(_DEFAULTS | preset):
        snes.setFromOptions()
    if snes.getType() not in ("vinewtonrsls", "vinewtonssls"):
        raise InputError(f"snes_type {snes.getType()} ignores bounds: use vinewtonrsls or vinewtonssls.")
    return snes


class NewtonSolver:
    """:param signal_options: for the signals' blocks, if the system holds species and signals."""

    def __init__(self, system: System, options: SolverOptions, signal_options: SolverOptions) -> None:
        self.system, self._options, self._signal_options = system, options, signal_options
        graph = system.balances[0].graph
        if len(system.balances) == 1:
            self._rungs = [Rung(preset) for preset in density_preconditioners(graph, options)]
        elif options is signal_options or options.value("snes_type") == "vinewtonssls":
            self._rungs = coupled_preconditioners(graph, options, by_field=False)[-1:]
        else:
            self._rungs = coupled_preconditioners(graph, options, by_field=signal_options.any_set())
        self._snes: dict[int, PETSc.SNES] = {}
        self._bounds_given: dict[int, object] = {}
        self._level = self._solves = 0
        self._control = NewtonControl(system, sets_ksp_rtol=not options.is_set("ksp_rtol"))
        self._solution = system.matrix.createVecRight()
        self._function = self._solution.duplicate()
        self.snes = self._solver(0)

    def solve(self, stage: Stage, guess: Mapping[str, np.ndarray], count: Iterations) -> State:
        """The stage's known state, with the system's fields solved for."""
        system = self.system
        first = system.prepare(stage, guess)
        self._solves += 1
        if self._solves % _RETRY_CHEAPEST_EVERY == 0:
            self._level = 0
        if system.diffusion_number() > _BEYOND_INCOMPLETE_FACTORS:
            self._level = max(self._level, min(_FOR_STIFF_DIFFUSION, len(self._rungs) - 1))
        self._solution.array[:] = self._unit * first
        solved = self._run(count, patience=_PATIENCE if system.has_smooth_flux else np.inf)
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
        return system.solution()

    def _run(self, count: Iterations, patience: float = np.inf) -> bool:
        while True:
            self.snes = snes = self._solver(self._level)
            if self._bounds_given.get(self._level) is not self.system.bounds:
                self._bounds_given[self._level] = bounds = self.system.bounds
                set_bounds(snes, self._solution, *(self._unit * bound for bound in bounds))
            self._control.begin(self._unit, patience)
            # After a NaN, vinewtonssls leaves its own function in place of ours, and would call it for ever.
            snes.setFunction(self._residual, self._function)
            with self._options.inserted(self._rungs[self._level].options), np.errstate(all="ignore"):
                snes.solve(None, self._solution)
            count.newton += snes.getIterationNumber()
            count.linear += snes.getLinearSolveIterations()
            failed = snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE
            slow = snes.getLinearSolveIterations() > _MANY_KRYLOV_ITERATIONS * snes.getIterationNumber()
            moves_on = self._level + 1 < len(self._rungs) and (failed or (slow and self._level == 0))
            self._level += moves_on
            if not (failed and moves_on):
                return self._control.accepted

    def _solver(self, level: int) -> PETSc.SNES:
        if level in self._snes:
            return self._snes[level]
        snes = self._snes[level] = bounded_snes(self.system.comm, self._options, self._rungs[level].options)
        snes.setFunction(self._residual, self._function)
        self._semismooth = snes.getType() == "vinewtonssls"
        self._unit = SEMISMOOTH_UNIT if self._semismooth else 1.0
        matrix = self.system.matrix
        if not self._semismooth:
            jacobian = UncopiedWhenFree(matrix)
            matrix = PETSc.Mat().createPython(matrix.sizes, jacobian, comm=matrix.comm).setUp()
            preset = self._rungs[level].for_species
            if preset and isinstance(self.system, CoupledSystem):
                snes.ksp.pc.setType("python")
                snes.ksp.pc.setPythonContext(
                    FieldByField(self.system, jacobian, self._control, preset, self._signal_options)
                )
        snes.setJacobian(self._jacobian, matrix)
        snes.setConvergenceTest(self._control.test)
        snes.setLineSearchPreCheck(self._control.damp)
        return snes

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        unknowns = x.array_r / self._unit if self._semismooth else x.array_r
        self.system.assemble_residual(unknowns, residual.array)
        if self._semismooth:
            self._row_weights = semismooth_row_weights(unknowns, residual.array_r, *self.system.bounds)
            residual.array[:] *= self._unit * self._row_weights

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        self.system.assemble_jacobian()
        if self._semismooth:
            matrix.diagonalScale(L=self.system.vector(self._row_weights))
