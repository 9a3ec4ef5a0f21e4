"""Solves a species' step with PETSc SNES, under the bounds that its mobility implies."""

from dataclasses import dataclass

import numpy as np
import ufl
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..parallel import anywhere
from ..pointwise.kernel import UNIFORM, Kernel
from ..pointwise.program import tabulate
from ..pointwise.symbols import Expr, slope, symbol
from .density_system import DensitySystem
from .options import SolverOptions, reason_name
from .preconditioners import Preset, density_preconditioners

_Reason = PETSc.SNES.ConvergedReason
_DEFAULTS: Preset = {
    "snes_type": "vinewtonrsls",
    # PETSc's 1e-8 would freeze every volume below that density, and leak mass.
    "snes_vi_zero_tolerance": 0.0,
    # Steps are damped volume by volume instead. One factor for all would stall at a front.
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-11,
    "snes_atol": 0.0,
    "snes_stol": 1e-10,
    "snes_max_it": 60,
}
_MASS_TOLERANCE_PER_RTOL = 3e-4
# Iterations from the extrapolated guess, before a better guess is worth its cost.
_PATIENCE = 6
_MANY_KRYLOV_ITERATIONS = 12
_RETRY_CHEAPEST_EVERY = 30
_BEYOND_INCOMPLETE_FACTORS = 1000
# vinewtonssls takes a wrong derivative for unknowns below 1e-6, so it gets them in a small unit.
_SEMISMOOTH_UNIT = 2.0**100


@dataclass
class Iterations:
    newton: int = 0
    linear: int = 0


class _UncopiedWhenFree:
    """vinewtonrsls copies the Jacobian's free rows at each iteration, and then factorises from scratch.

    Mostly all rows are free. Then this hands it the Jacobian itself, whose symbolic factors last.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._matrix.mult(vector, product)

    def multTranspose(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._matrix.multTranspose(vector, product)

    def createSubMatrix(
        self, _: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reuse: PETSc.Mat | None
    ) -> PETSc.Mat:
        if rows.getSize() == self._matrix.getSize()[0]:
            return self._matrix
        return self._matrix.createSubMatrix(rows, columns)


class DensitySolver:
    def __init__(self, system: DensitySystem, options: SolverOptions) -> None:
        self.system, self._options = system, options
        self._preconditioners = density_preconditioners(system.graph, options)
        self._snes: dict[int, PETSc.SNES] = {}
        self._level = self._solves = 0
        self._limit_step = self._compile_step_limit()
        graph = system.graph
        self._solution, self._function = (
            graph.vector(np.zeros(graph.owned)),
            graph.vector(np.zeros(graph.owned)),
        )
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
                reason = reason_name(_Reason, code) if code < 0 else "it stopped without passing the test"
                raise SolverError(
                    f"SNES did not converge for {self.system.transport.species.name} ({reason})"
                )
        return self._solution.array_r / self._unit

    def _run(self, count: Iterations, patience: float = np.inf) -> bool:
        self._patience = patience
        while True:
            self.snes = snes = self._solver(self._level)
            self._accepted = False
            # After a NaN, vinewtonssls leaves its own function in place of ours, and would call it for ever.
            snes.setFunction(self._residual, self._function)
            with self._options.inserted(self._preconditioners[self._level]), np.errstate(all="ignore"):
                snes.solve(None, self._solution)
            count.newton += snes.getIterationNumber()
            count.linear += snes.getLinearSolveIterations()
            failed = snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE
            slow = snes.getLinearSolveIterations() > _MANY_KRYLOV_ITERATIONS * snes.getIterationNumber()
            moves_on = self._level + 1 < len(self._preconditioners) and (
                failed or (slow and self._level == 0)
            )
            self._level += moves_on
            if not (failed and moves_on):
                # Not SNES's reason: it can call a failed line search converged, without asking our test.
                return self._accepted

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
        self._unit = _SEMISMOOTH_UNIT if self._semismooth else 1.0
        matrix = self.system.jacobian.matrix
        if not self._semismooth:
            matrix = (
                PETSc.Mat().createPython(matrix.sizes, _UncopiedWhenFree(matrix), comm=matrix.comm).setUp()
            )
        snes.setJacobian(self._jacobian, matrix)
        lower, upper = self._solution.duplicate(), self._solution.duplicate()
        lower.set(0.0)
        upper.set(min(self._unit * self.system.transport.species.upper_bound, PETSc.INFINITY))
        snes.setVariableBounds(lower, upper)
        snes.setConvergenceTest(self._converged)
        snes.setLineSearchPreCheck(self._damp)
        return snes

    def _residual(self, snes: PETSc.SNES, u: PETSc.Vec, residual: PETSc.Vec) -> None:
        owned = self.system.graph.owned
        np.multiply(u.array_r, 1 / self._unit, out=self.system.u[:owned])
        self.system.assemble_residual()
        residual.array[:] = self.system.residual[:owned]
        if self._semismooth:
            # It reads a residual larger than u as "u belongs on the bound". Positive weights
            # on the rows prevent that, and leave the solution as it is.
            density, bound = self.system.u[:owned], self.system.transport.species.upper_bound
            allowed, size = 1e-3 * np.minimum(density, bound - density), np.abs(residual.array_r)
            allowed[(residual.array_r < 0) & (density < bound / 2)] = 0
            self._row_weights = np.divide(
                allowed, size, out=np.ones(owned), where=(size > allowed) & (allowed > 0)
            )
            residual.array[:] *= self._unit * self._row_weights

    def _jacobian(self, snes: PETSc.SNES, u: PETSc.Vec, matrix: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        self.system.assemble_jacobian()
        if self._semismooth:
            matrix.diagonalScale(L=self.system.graph.vector(self._row_weights))

    def _compile_step_limit(self) -> Kernel:
        """A step may close 99% of the gap to a singularity: μ's, ε beyond a bound, or that of M = √u."""
        transport, u = self.system.transport, symbol("@u")

        def limit(gap: Expr, bound: float, margin: Expr) -> Expr:
            is_smooth = np.isfinite(tabulate(lambda u: slope(transport.species.mobility, u), bound))
            return ufl.min_value(0.99 * (gap + margin), gap) if is_smooth else 0.99 * gap

        step = ufl.min_value(symbol("@step"), limit(u, 0.0, transport.epsilon))
        # No volume can hold more than all the mass. Degenerate diffusion would overshoot that by far.
        step = ufl.max_value(step, u - 2 * symbol("@mass" + UNIFORM) / symbol("@volume"))
        creeping = 0
        if transport.bounded:
            room = transport.bound - u
            step = ufl.max_value(step, -limit(room, float(transport.bound), transport.margin))
            # Next to a singularity Newton's steps are tiny too, but they multiply the gap. Full
            # volumes then make the system look so stiff that any residual could be round-off.
            multiplies = ufl.Or(step > room + transport.margin, -step > u + transport.epsilon)
            matters = abs(symbol("@residual")) > 1e-12 * transport.bound
            creeping = ufl.conditional(ufl.And(multiplies, matters), 1, 0)
        return Kernel(self.system.graph.comm, [("limited[i] = {}", step)], [creeping], ["limited"])

    def _damp(self, u: PETSc.Vec, step: PETSc.Vec) -> bool:
        system = self.system
        arrays = {"@u": system.u, "@step": step.array_r / self._unit, "@limited": step.array}
        arrays |= {
            "@residual": system.residual,
            "@volume": system.graph.volumes,
            "@mass" + UNIFORM: system.mass,
        }
        (self._creeping,) = self._limit_step(self.system.graph.owned, arrays)
        if self._semismooth:
            step.scale(self._unit)
        return True

    def _is_round_off(self, misplaced: float, rtol: float) -> bool:
        return (
            not anywhere(self.system.graph.comm, self._creeping > 0)
            and misplaced <= rtol * self.system.stiffness()
        )

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        reason = self._judge(snes, iteration, norms)
        self._accepted = reason > 0
        return reason

    def _judge(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """PETSc's test, with `snes_rtol` relative to the mass, and with the mass balance added.

        The first residual is no scale: near a steady state it is round-off already.
        """
        size, step, residual = norms
        rtol, atol, stol, _ = snes.getTolerances()
        if not np.isfinite(residual):
            return _Reason.DIVERGED_FUNCTION_NANORINF
        misplaced, lost = self.system.errors()
        if misplaced == 0 or residual < atol * self._unit:
            return _Reason.CONVERGED_FNORM_ABS
        mass_tolerance = _MASS_TOLERANCE_PER_RTOL * max(rtol, 1e-11)
        # A first guess is never taken as it is: a slow drift would be lost below the tolerance.
        if iteration > 0:
            reason = _Reason.ITERATING
            if misplaced <= rtol:
                reason = _Reason.CONVERGED_FNORM_RELATIVE
            elif step <= stol * size and self._is_round_off(misplaced, max(rtol, 1e-11)):
                reason = _Reason.CONVERGED_SNORM_RELATIVE
            if reason and lost <= mass_tolerance:
                return reason
        if iteration >= self._patience and misplaced > 1e-6:
            return _Reason.DIVERGED_MAX_IT
        if not self._options.is_set("ksp_rtol"):
            # Close by, one iteration can finish the job, if its linear solve leaks no mass.
            needed = 0.1 * mass_tolerance / misplaced if misplaced < 2e-6 else min(misplaced, 1e-3)
            snes.ksp.setTolerances(rtol=float(np.clip(needed, 1e-10, 1e-2)))
        return _Reason.ITERATING
