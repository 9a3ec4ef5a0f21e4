"""Damps Newton's steps, and decides when a solve has converged."""

import numpy as np
from petsc4py import PETSc

from ..runtime.parallel import anywhere
from .stage import StageEquations

Reason = PETSc.SNES.ConvergedReason
DEFAULT_RTOL = 1e-11
#: The fraction of a mass that a solve may lose, at that tolerance.
MASS_TOLERANCE = 3e-15
# Errors as shares of the mass. Below the first, the Jacobian hardly changes any more. The second is the most
# that slack may leave, and the linear solve may use up a fraction of that.
_CLOSE, _MOST_LEFT, _LINEAR_FRACTION = 1e-4, 1e-5, 0.2
# A solve that is nearer than the first is not given up. One that is nearer than the second ends in one go.
_HOPEFUL, _LAST_ITERATION = 1e-6, 2e-6
# An iteration that changes the error by less than this fraction is stuck, as at a bound.
_STUCK = 1e-4
# A phase field's solve is given up once its error is this many times its least so far.
_DIVERGING = 1e3
# With the last Jacobian, errors fall by the last factor again. They must reach this; a lost mass, far less.
_FINISHED, _LOST_COUNTS = 2e-12, 1e3
# From this iteration on, round-off may be what keeps a solve from ending.
_STALLING = 4
# The linear solves' relative tolerance: far from the solution, and its limits.
_FAR_RTOL, _TIGHTEST_RTOL, _LOOSEST_RTOL = 1e-3, 1e-10, 1e-2


class NewtonControl:
    """Two callbacks for SNES, whose unknowns are the stage's times `unit`."""

    def __init__(self, equations: StageEquations, sets_ksp_rtol: bool) -> None:
        self._equations, self._sets_ksp_rtol = equations, sets_ksp_rtol
        self.begin(1.0, np.inf)

    def begin(self, unit: float, patience: float, slack: float = 0.0) -> None:
        """Start a solve, which is given up if it isn't close after `patience` iterations.

        :param slack: see `Stage`.
        """
        self._slack, self._enough = slack, 0.0
        self._unit, self._patience, self._creeping = unit, patience, 0
        #: Trust this and not SNES's reason: it can call a failed line search converged, unasked.
        self.accepted = False
        #: Whether an iteration has been made, and the next will be a small correction.
        self.is_close = False
        #: Whether the last Jacobian, with its factors, will finish the solve as well as a new one.
        self.keeps_jacobian, self._misplaced, self._least = False, 0.0, np.inf
        #: Of the last iterate, as a fraction of the mass, if a tolerance that the user set has let it pass.
        self.error = 0.0

    def damp(self, u: PETSc.Vec, step: PETSc.Vec) -> bool:
        """The check before a line search, which shortens the step volume by volume."""
        if self._unit != 1:
            step.scale(1 / self._unit)
        self._creeping = self._equations.damp(step.array, conserves=bool(self._slack))
        if self._unit != 1:
            step.scale(self._unit)
        return True

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """The test of convergence."""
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
        if iteration >= _STALLING:
            self._equations.allow_for_inputs()
        misplaced, lost = self._equations.errors(of_signals=not self._slack)
        if iteration == 0:
            self._enough = max(rtol, min(self._slack * misplaced, _MOST_LEFT))
        self.is_close = iteration > 0 and misplaced < _CLOSE
        finishes = (
            iteration > 0 and max(misplaced, _LOST_COUNTS * lost) * misplaced < _FINISHED * self._misplaced
        )
        self.keeps_jacobian = finishes and self._equations.is_adaptive and not self.keeps_jacobian
        is_stuck, self._misplaced = abs(misplaced - self._misplaced) < _STUCK * misplaced, misplaced
        self.error = max(misplaced, lost) if rtol > DEFAULT_RTOL or atol > 0 else 0.0
        if misplaced == 0 or residual < atol * self._unit:
            return Reason.CONVERGED_FNORM_ABS
        mass_tolerance = MASS_TOLERANCE * max(rtol / DEFAULT_RTOL, 1)
        # A first guess is never taken as it is: a slow drift would be lost below the tolerance.
        if iteration > 0:
            reason = Reason.ITERATING
            if misplaced <= self._enough:
                reason = Reason.CONVERGED_FNORM_RELATIVE
            elif step <= stol * size and self._is_round_off(max(rtol, DEFAULT_RTOL)):
                reason = Reason.CONVERGED_SNORM_RELATIVE
            if reason and lost <= mass_tolerance:
                return reason
        if iteration >= self._patience and (misplaced > _HOPEFUL or is_stuck):
            return Reason.DIVERGED_MAX_IT
        self._least = min(self._least, misplaced) if iteration else misplaced
        if (
            self._patience < np.inf
            and not self._equations.subsystem.is_classical
            and misplaced > _DIVERGING * max(self._least, _HOPEFUL)
        ):
            return Reason.DIVERGED_DTOL
        if self._sets_ksp_rtol:
            # Close by, one iteration can finish the job, if its linear solve leaks no mass.
            needed = (
                0.1 * mass_tolerance / misplaced if misplaced < _LAST_ITERATION else min(misplaced, _FAR_RTOL)
            )
            if self._slack:
                needed = _LINEAR_FRACTION * self._enough / misplaced
            snes.ksp.setTolerances(rtol=min(max(needed, _TIGHTEST_RTOL), _LOOSEST_RTOL))
        return Reason.ITERATING

    def _is_round_off(self, rtol: float) -> bool:
        creeps = anywhere(self._equations.comm, self._creeping > 0)
        return not creeps and self._equations.is_round_off(rtol)
