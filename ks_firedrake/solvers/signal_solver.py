"""Solves a stage for one signal, linearised, with PETSc KSP."""

import math

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..options import SolverOptions, reason_name
from ..parallel import anywhere, global_max, global_min, global_sum
from ..schemes.balance import Stage
from ..schemes.graph import GraphMatrix
from ..schemes.signal_balance import SignalBalance
from .preconditioners import Preset, direct, signal_preconditioner
from .snes_setup import FAILURE_OPTIONS
from .vi_adapters import set_bounds

_TOLERANCES = {"ksp_rtol": 1e-13, "ksp_atol": 0.0, "ksp_divtol": 1e100}
# Residuals, relative to the right-hand side, at which the user's options get a note, and a refusal.
_NOTICEABLE, _UNSOLVED = 1e-7, 1e-4
# The species see a signal's Laplacian, which amplifies its error.
_SHARE_OF_SLACK = 0.1
# Of a residual, as a share of the diagonal's term. KSP's own measure may be this many times smaller.
_ROUND_OFF, _BY_PRECONDITIONING = 1e-12, 1e3
# Stands for a diagonal of 0, so that the stiffness stays finite.
_ALMOST_ZERO = 1e-200


class SignalSolver:
    """(rate·volume + Laplacian) v = volume·source, where rate and source come from the known fields."""

    def __init__(self, balance: SignalBalance, options: SolverOptions) -> None:
        self._balance, self._options = balance, options
        self.signal, self.graph, self.fixed = balance.signal, balance.graph, balance.fixed
        self._operator = GraphMatrix(self.graph) if self.signal.diffuses else None
        self._diagonal = np.empty(0)
        self._conductances = np.empty(0)
        self._preset: Preset = {}
        self._is_tuned = bool(options.names())
        self._reuses, self._unit = 0, 1.0

    def solve(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        signal, graph = self.signal, self.graph
        diagonal, source, (net_source, source_size, guess_size) = self._balance.linearise(stage, guess)
        fixed = self._balance.boundary_values
        if self._operator is None:
            if anywhere(graph.comm, diagonal == 0):
                raise SolverError(
                    f"{signal.name} is undetermined where its tau, diffusion and decay are all 0"
                )
            values = source / diagonal
            values[self.fixed.nodes] = fixed
            return values
        if signal.mean_zero:
            source -= net_source / graph.total_volume * graph.volumes
        self._update_operator(self._operator, diagonal)
        self.fixed.lift(source, fixed, self._conductances)
        source[self.fixed.nodes] = self._fixed_diagonal * fixed
        if guess_size > 10 * source_size and not signal.boundary.values:
            # The signal is being wiped out, and would drown in the guess's round-off.
            guess = np.zeros_like(guess)
        source /= self._unit
        values = self._solve_linear(source, guess, stage.slack)
        values[self.fixed.nodes] = fixed
        if signal.mean_zero:
            values -= global_sum(graph.comm, values * graph.volumes) / graph.total_volume
        elif (
            global_min(graph.comm, values) < 0 <= global_min(graph.comm, source) and not graph.negative_links
        ):
            self._solve_with_bounds(self._operator.matrix, source, values)
        return values

    def _update_operator(self, operator: GraphMatrix, diagonal: np.ndarray) -> None:
        signal, graph = self.signal, self.graph
        moving = self._conductances is not self._balance.conductances
        if moving:
            self._conductances = self._balance.conductances
            self._spread = graph.sum_over_links(self._conductances)
            self._free_links = self.fixed.free_links(self._conductances)
        self._reuses += 1
        if moving or anywhere(graph.comm, not np.array_equal(diagonal, self._diagonal)):
            is_anchored = signal.mean_zero or signal.boundary.values
            if signal.elliptic and not (is_anchored or anywhere(graph.comm, diagonal)):
                raise SolverError(f"{signal.name} is undetermined: tau is 0 and its decay is 0 everywhere")
            self._diagonal, self._reuses = diagonal, 0
            entries = diagonal + self._spread
            entries[self._balance.pinned] *= 2  # the source sums to 0, so nothing else moves
            # Fixed rows keep their own diagonal, so that they scale like their neighbours.
            nodes = self.fixed.nodes
            self._fixed_diagonal = entries[nodes] = np.where(
                entries[nodes] > 0, entries[nodes], global_max(graph.comm, entries) or 1.0
            )
            # PETSc calls a pivot 0 by its absolute size. A power of 2 changes no digit.
            unit = 2.0 ** math.frexp(global_max(graph.comm, entries))[1]
            if moving or not 2**-10 < unit / self._unit < 2**10:
                self._unit = unit
                operator.values[operator.forward] = operator.values[operator.backward] = (
                    -self._free_links / unit
                )
            operator.values[operator.diagonal[: graph.owned]] = entries / self._unit
            operator.changed()
            self._stiffness = global_max(graph.comm, self._spread / np.maximum(diagonal, _ALMOST_ZERO))
        self._choose_solver(operator.matrix)

    def _choose_solver(self, matrix: PETSc.Mat) -> None:
        if self._options.is_set("pc_type"):
            preset: Preset = {"ksp_type": "cg"}
        elif self._options.value("ksp_type") == "preonly":
            preset = direct("cholesky")
        else:
            preset = signal_preconditioner(self.graph, self._stiffness, self._reuses)
        if preset != self._preset:
            self._preset = preset
            self.ksp = PETSc.KSP().create(self.graph.comm)
            self.ksp.setOptionsPrefix(self._options.prefix)
            self.ksp.setOperators(matrix)
            with self._options.inserted(_TOLERANCES | preset, FAILURE_OPTIONS):
                self.ksp.setFromOptions()
            if not self._options.is_set("ksp_initial_guess_nonzero"):
                self.ksp.setInitialGuessNonzero(self.ksp.getType() != "preonly")

    def _solve_linear(self, source: np.ndarray, guess: np.ndarray, slack: float) -> np.ndarray:
        values = guess.copy()
        if not self._is_tuned and self.ksp.type != "preonly":
            self._set_tolerance(self.graph.vector(source), self.graph.vector(values), slack)
        with self._options.inserted(self._preset, FAILURE_OPTIONS):
            self.ksp.solve(self.graph.vector(source), self.graph.vector(values))
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            cause = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise SolverError(f"KSP did not converge for {self.signal.name} ({cause})")
        if self._is_tuned:
            self._check_solved(source, values)
        return values

    def _set_tolerance(self, source: PETSc.Vec, guess: PETSc.Vec, slack: float) -> None:
        """With slack, it is relative to the guess's residual."""
        share, norms = 0.0, PETSc.KSP.NormType
        if slack:
            residual = source.duplicate()
            self.ksp.getOperators()[0].mult(guess, residual)
            share = _SHARE_OF_SLACK * slack * min((residual - source).norm() / (source.norm() or 1), 1)
        self.ksp.setNormType(norms.UNPRECONDITIONED if slack else norms.PRECONDITIONED)
        self.ksp.setTolerances(rtol=max(share, _TOLERANCES["ksp_rtol"]))

    def _check_solved(self, source: np.ndarray, values: np.ndarray) -> None:
        """PETSc calls a solve converged after a fixed number of sweeps too, if the options say so."""
        matrix, right_side = self.ksp.getOperators()[0], self.graph.vector(source)
        residual, diagonal = right_side.duplicate(), matrix.getDiagonal()
        matrix.mult(self.graph.vector(values), residual)
        diagonal.pointwiseMult(diagonal, self.graph.vector(values))
        unsolved = (residual - right_side).norm() - _ROUND_OFF * diagonal.norm()
        error = unsolved / (right_side.norm() or np.inf)
        left = f"{self.signal.name} is solved only to {error:.0e} of its right-hand side"
        if not error <= max(_UNSOLVED, _BY_PRECONDITIONING * self.ksp.rtol):
            raise InputError(
                f"with the signal_ options ({self.ksp.type} with {self.ksp.pc.type}), {left}. "
                "Let the Krylov method iterate, or use a direct solver."
            )
        if error > _NOTICEABLE:
            self._options.notes.setdefault("loose", f"with the signal_ksp tolerances, {left}.")

    def _solve_with_bounds(self, matrix: PETSc.Mat, source: np.ndarray, values: np.ndarray) -> None:
        """The exact solution is non-negative, but Krylov's error dips below 0: finish under that bound."""
        solution, right_side = self.graph.vector(values), self.graph.vector(source)
        snes = PETSc.SNES().create(self.graph.comm)
        options = SolverOptions(self._options.prefix + "bounded_", None)
        snes.setOptionsPrefix(options.prefix)
        with options.inserted({"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 0.0}):
            snes.setFromOptions()
        snes.setFunction(lambda _, v, product: matrix.mult(v, product), solution.duplicate())
        snes.setJacobian(lambda *_: None, matrix)
        set_bounds(snes, solution, 0.0, np.inf)
        size = matrix.getDiagonal()
        size.pointwiseMult(size, solution)
        snes.setTolerances(rtol=0.0, atol=10 * self.ksp.rtol * size.norm())
        snes.solve(right_side, solution)
        reason = snes.getConvergedReason()
        snes.destroy()
        if reason < 0:
            cause = reason_name(PETSc.SNES.ConvergedReason, reason)
            raise SolverError(f"SNES did not converge for {self.signal.name} ({cause})")
