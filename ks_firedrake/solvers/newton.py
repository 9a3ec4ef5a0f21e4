"""Solves a stage for one field or several with PETSc SNES, under their bounds."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..linear.options import SolverOptions, reason_name
from ..linear.presets import (
    LinearMethod,
    for_fourth_order,
    for_one_field,
    for_several_fields,
    with_nonlocal_part,
)
from ..runtime.log import event
from ..system.state import State
from ..system.terms import Stage
from .bounded_snes import (
    SEMISMOOTH_UNIT,
    OnAllUnknowns,
    UncopiedWhenFree,
    bounded_snes,
    hidden_options,
    refuse_for_nonlocal_part,
    semismooth_row_weights,
    set_bounds,
)
from .convergence import NewtonControl, Reason
from .differences import Differences, wants_differences
from .preconditioners import FieldByField, FieldSplit, Multigrid, SquaredLaplacian
from .stage import StageEquations

# Iterations from the extrapolated guess, before a better guess is worth its cost.
# A phase field's free boundary moves by one node in each iteration, so it gets more.
_PATIENCE, _PATIENCE_OF_PHASE_FIELDS = 6, 15
# When to move along the preconditioners: by Krylov iterations, by solves, and by dt·diffusion/h².
_MANY_KRYLOV_ITERATIONS = 12
_RETRY_CHEAPEST_EVERY = 30
_BEYOND_INCOMPLETE_FACTORS = 1000
# Of the mass: a larger residual in an accepted solve is reported.
_UNSOLVED = 1e-5


@dataclass
class Iterations:
    """A tally, to which solves add."""

    newton: int = 0
    linear: int = 0


class NewtonSolver:
    """A SNES for each linear method. It moves from the cheapest to the more robust ones as it needs to.

    :param signal_options: for the signals' blocks, if the stage holds species and signals.
    """

    def __init__(
        self, equations: StageEquations, options: SolverOptions, signal_options: SolverOptions
    ) -> None:
        self.equations, self._options, self._signal_options = equations, options, signal_options
        graph, by_links = equations.fields[0].graph, equations.has_smooth_flux
        subsystem = equations.subsystem
        if subsystem.of_fourth_order or subsystem.is_monolithic:
            self._methods = for_fourth_order(graph, options, len(equations.fields), subsystem.is_monolithic)
        elif len(equations.fields) == 1:
            self._methods = for_one_field(graph, options, by_links)
        else:
            is_banded = not equations.subsystem.compartments
            self._methods = for_several_fields(graph, options, signal_options, by_links, is_banded)
        if equations.subsystem.is_nonlocal:
            refuse_for_nonlocal_part(options)
            self._methods = list(map(with_nonlocal_part, self._methods))
        self._snes: dict[int, PETSc.SNES] = {}
        self._bounds_given: dict[int, object] = {}
        self._level = self._solves = 0
        self._is_tuned = any(options.is_set(name) for name in ("snes_rtol", "snes_atol", "ksp_rtol"))
        self._control = NewtonControl(equations, sets_ksp_rtol=not options.is_set("ksp_rtol"))
        self._solution = equations.matrix.createVecRight()
        self._function = self._solution.duplicate()
        self._differences = Differences(equations, options) if wants_differences(options) else None
        self.snes = self._solver(0)

    @event("KSNewton")
    def solve(self, stage: Stage, guess: State, count: Iterations) -> State:
        """The stage's known state, with these fields solved for."""
        equations = self.equations
        names = ", ".join(equations.subsystem.balances)
        first = equations.prepare(stage, guess)
        self._solves += 1
        if self._solves % _RETRY_CHEAPEST_EVERY == 0:
            self._level = 0
        if (
            not equations.subsystem.of_fourth_order
            and equations.diffusion_number() > _BEYOND_INCOMPLETE_FACTORS
        ):
            suited = [level for level, method in enumerate(self._methods) if method.suits_stiff]
            self._level = max(self._level, min(suited, default=0))
        self._solution.array[:] = self._unit * first
        slack = stage.slack if equations.can_conserve and not self._is_tuned else 0.0
        patience = _PATIENCE if equations.subsystem.is_classical else _PATIENCE_OF_PHASE_FIELDS
        solved = self._run(count, patience if equations.has_smooth_flux else np.inf, slack)
        if not solved and equations.has_smooth_flux:
            # Newton creeps where u is nearly 0 and must rise, so let a tamer flux find the shape.
            self._solution.array[:] = self._unit * equations.unknowns_at_start()
            with equations.subsystem.smoothed():
                self._run(count)
            solved = self._run(count)
        if not solved:
            code = self.snes.getConvergedReason()
            reason = reason_name(Reason, code) if code < 0 else "it stopped without passing the test"
            raise SolverError(f"SNES did not converge for {names} ({reason})")
        if self._control.error > _UNSOLVED:
            self._options.notes.setdefault(
                "loose",
                f"the {self._options.prefix}snes tolerances accept a step of {names} "
                f"that is solved only to {self._control.error:.0e} of the mass.",
            )
        return equations.solution()

    def _run(self, count: Iterations, patience: float = np.inf, slack: float = 0.0) -> bool:
        """Whether a solve from `_solution` passes, with further methods if the linear solves fail."""
        while True:
            method = self._methods[self._level]
            self.snes = snes = self._solver(self._level)
            if self._bounds_given.get(self._level) is not self.equations.bounds:
                self._bounds_given[self._level] = bounds = self.equations.bounds
                set_bounds(snes, self._solution, *(self._unit * bound for bound in bounds))
            self._control.begin(self._unit, patience, slack)
            # After a NaN, vinewtonssls leaves its own function in place of ours, and would call it for ever.
            snes.setFunction(self._residual, self._function)
            with (
                self._options.inserted(method.options, hidden_options(self._options, method)),
                np.errstate(all="ignore"),
            ):
                snes.solve(None, self._solution)
            count.newton += snes.getIterationNumber()
            count.linear += snes.getLinearSolveIterations()
            failed = snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE
            if failed and (method.uses_multigrid or method.squares_laplacian) and patience < np.inf:
                return False  # a poor guess can be to blame, and the next solver would cost far more
            slow = snes.getLinearSolveIterations() > _MANY_KRYLOV_ITERATIONS * snes.getIterationNumber()
            slow &= not method.squares_laplacian
            moves_on = self._level + 1 < len(self._methods) and (failed or (slow and self._level == 0))
            self._level += moves_on
            if not (failed and moves_on):
                return self._control.accepted

    def _solver(self, level: int) -> PETSc.SNES:
        if level in self._snes:
            return self._snes[level]
        snes = self._snes[level] = bounded_snes(self.equations.comm, self._options, self._methods[level])
        snes.setFunction(self._residual, self._function)
        self._semismooth = snes.getType() == "vinewtonssls"
        self._unit = SEMISMOOTH_UNIT if self._semismooth else 1.0
        equations, method = self.equations, self._methods[level]
        matrix, view = equations.matrix, UncopiedWhenFree(equations.matrix)
        if not self._semismooth:
            matrix = PETSc.Mat().createPython(matrix.sizes, view, comm=matrix.comm).setUp()
        elif equations.subsystem.obstacles:
            raise InputError("an obstacle needs vinewtonrsls, whose iterates lie exactly on the bounds.")
        elif self._options.is_on("snes_mf_operator"):
            raise InputError(
                "-snes_mf_operator needs vinewtonrsls: vinewtonssls changes the Jacobian's entries."
            )
        preconditioner = self._own_preconditioner(method, view)
        if preconditioner:
            snes.ksp.pc.setType("python")
            snes.ksp.pc.setPythonContext(preconditioner)
        operator = matrix
        by_differences = self._differences and self._differences.multiply
        if by_differences or equations.subsystem.is_nonlocal:
            whole = UncopiedWhenFree(equations.matrix, by_differences or equations.multiply)
            operator = PETSc.Mat().createPython(matrix.sizes, whole, comm=matrix.comm).setUp()
        snes.setJacobian(self._jacobian, operator, matrix)
        snes.setConvergenceTest(self._control.test)
        snes.setLineSearchPreCheck(self._damp)
        equations.configure_snes(snes, list(equations.subsystem.balances))
        return snes

    def _own_preconditioner(
        self, method: LinearMethod, view: UncopiedWhenFree
    ) -> FieldByField | OnAllUnknowns | None:
        """None if the method's options say all."""
        equations, options = self.equations, self._options
        if method.for_species:
            return FieldByField(equations, view, self._control, method, options, self._signal_options)
        if method.splits_fields:
            return OnAllUnknowns(FieldSplit(equations, options), equations.matrix, view)
        if method.squares_laplacian:
            return OnAllUnknowns(SquaredLaplacian(equations.fields[0]), equations.matrix, view)
        if method.uses_multigrid:
            multigrid = Multigrid(equations.matrix, equations.fields[0].graph, options)
            return OnAllUnknowns(multigrid, equations.matrix, view)
        return None

    def _damp(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        if self._differences:
            self._differences.restore()
        return self._control.damp(x, step)

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        unknowns = x.array_r / self._unit if self._semismooth else x.array_r
        self.equations.residual(unknowns, residual.array)
        if self._semismooth:
            self._row_weights = semismooth_row_weights(unknowns, residual.array_r, *self.equations.bounds)
            residual.array[:] *= self._unit * self._row_weights

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        if self._differences:
            self._differences.update(x.array_r / self._unit)
        elif self._semismooth or not self._control.keeps_jacobian:
            self.equations.assemble_jacobian()
        if self._semismooth:
            matrix.diagonalScale(L=self.equations.subsystem.vector(self._row_weights))
