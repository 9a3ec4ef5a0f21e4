"""Damps Newton's steps, and decides when a species' solve has converged."""

import numpy as np
import ufl
from petsc4py import PETSc

from ..parallel import anywhere
from ..pointwise.kernel import UNIFORM, Kernel
from ..pointwise.program import tabulate
from ..pointwise.symbols import Expr, slope, symbol
from .density_system import DensitySystem

Reason = PETSc.SNES.ConvergedReason
DEFAULT_RTOL = 1e-11
_MASS_TOLERANCE_PER_RTOL = 3e-4


class NewtonControl:
    """Two callbacks for SNES, whose unknowns are the densities times `unit`."""

    def __init__(self, system: DensitySystem, sets_ksp_rtol: bool) -> None:
        self._system, self._sets_ksp_rtol = system, sets_ksp_rtol
        self._limit_step = self._compile_step_limit()
        self.begin(1.0, np.inf)

    def begin(self, unit: float, patience: float) -> None:
        """Start a solve, which is given up if it isn't close after `patience` iterations."""
        self._unit, self._patience, self._creeping = unit, patience, 0
        #: Trust this and not SNES's reason: it can call a failed line search converged, unasked.
        self.accepted = False

    def damp(self, u: PETSc.Vec, step: PETSc.Vec) -> bool:
        system = self._system
        arrays = {
            "@u": system.u,
            "@residual": system.residual,
            "@volume": system.graph.volumes,
            "@mass" + UNIFORM: system.mass,
            "@step": step.array_r / self._unit,
            "@limited": step.array,
        }
        (self._creeping,) = self._limit_step(system.graph.owned, arrays)
        if self._unit != 1:
            step.scale(self._unit)
        return True

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        reason = self._judge(snes, iteration, norms)
        self.accepted = reason > 0
        return reason

    def _judge(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """PETSc's test, with `snes_rtol` relative to the mass, and with the mass balance added.

        The first residual is no scale: near a steady state it is round-off already.
        """
        size, step, residual = norms
        rtol, atol, stol, _ = snes.getTolerances()
        if not np.isfinite(residual):
            return Reason.DIVERGED_FUNCTION_NANORINF
        misplaced, lost = self._system.errors()
        if misplaced == 0 or residual < atol * self._unit:
            return Reason.CONVERGED_FNORM_ABS
        mass_tolerance = _MASS_TOLERANCE_PER_RTOL * max(rtol, DEFAULT_RTOL)
        # A first guess is never taken as it is: a slow drift would be lost below the tolerance.
        if iteration > 0:
            reason = Reason.ITERATING
            if misplaced <= rtol:
                reason = Reason.CONVERGED_FNORM_RELATIVE
            elif step <= stol * size and self._is_round_off(misplaced, max(rtol, DEFAULT_RTOL)):
                reason = Reason.CONVERGED_SNORM_RELATIVE
            if reason and lost <= mass_tolerance:
                return reason
        if iteration >= self._patience and misplaced > 1e-6:
            return Reason.DIVERGED_MAX_IT
        if self._sets_ksp_rtol:
            # Close by, one iteration can finish the job, if its linear solve leaks no mass.
            needed = 0.1 * mass_tolerance / misplaced if misplaced < 2e-6 else min(misplaced, 1e-3)
            snes.ksp.setTolerances(rtol=float(np.clip(needed, 1e-10, 1e-2)))
        return Reason.ITERATING

    def _is_round_off(self, misplaced: float, rtol: float) -> bool:
        creeps = anywhere(self._system.graph.comm, self._creeping > 0)
        return not creeps and misplaced <= rtol * self._system.stiffness()

    def _compile_step_limit(self) -> Kernel:
        """A step may close 99% of the gap to a singularity: μ's, ε beyond a bound, or that of M = √u."""
        transport, u = self._system.transport, symbol("@u")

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
        return Kernel(self._system.graph.comm, [("limited[i] = {}", step)], [creeping], ["limited"])
