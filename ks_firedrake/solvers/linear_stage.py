"""Solves a stage for one signal whose reactions lag. That is one linear solve, with a symmetric matrix."""

import math

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..linear.options import SolverOptions, reason_name
from ..linear.presets import Preset, for_signal
from ..linear.solvers import LinearSolver
from ..runtime.log import event
from ..runtime.parallel import anywhere, global_max, global_min, global_sum
from ..system.reactions import LaggedReactions
from ..system.system import System
from ..system.terms import Label, Rows, Stage
from ..system.transport import FluxRates
from ..tolerances import ALMOST_ZERO, ROUND_OFF, SAME
from .bounded_snes import set_bounds

_RTOL = 1e-13
_TOLERANCES: Preset = {"ksp_rtol": _RTOL, "ksp_atol": 0.0, "ksp_divtol": 1e100}
# Residuals, relative to the right-hand side, at which the user's options get a note, and a refusal.
_NOTICEABLE, _UNSOLVED = 1e-7, 1e-4
# The species see a signal's Laplacian, which amplifies its error.
_FRACTION_OF_SLACK = 0.1
# KSP's own measure of a residual may be this many times smaller than the true one.
_BY_PRECONDITIONING = 1e3


class LinearStage:
    """(tau/dt + loss)·volume·v − transport(v) = (tau/dt·start + gain)·volume.

    Dirichlet values are eliminated, which keeps the matrix symmetric.
    """

    def __init__(self, system: System, name: str) -> None:
        self._balance, self._options = system.balances[name], system.signal_options
        self._name, self._graph, self._constraints = name, self._balance.graph, self._balance.constraints
        self._reactions, self._rows = LaggedReactions(self._balance), Rows(self._graph)
        moves = self._balance.labelled(Label.TRANSPORT)
        self._transport = FluxRates(self._balance, self._rows, [name]) if moves else None
        self._diagonal = self._conductances = np.empty(0)
        self._solver: LinearSolver | None = None
        self._is_tuned = bool(self._options.names())
        self._reuses, self._unit = 0, 1.0

    @event("KSSignalSolve")
    def solve(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        """The signal's new values."""
        balance, graph, start = self._balance, self._graph, stage.start[self._name].values
        self._reactions.update(stage)
        inertia, constraints = balance.tau / stage.dt, self._constraints
        if self._transport is None:
            return constraints.imposed(self._in_place(start, inertia), stage.known, stage.t)
        diagonal = (inertia + self._reactions.loss) * graph.volumes
        source = (inertia * start + self._reactions.gain) * graph.volumes
        excess = diagonal @ np.abs(guess) - 10 * np.abs(source).sum()
        if global_sum(graph.comm, excess) > 0 and not constraints:
            # The signal is being wiped out, and would drown in the guess's round-off.
            guess = np.zeros_like(guess)
        constraints.project(source)
        self._transport.prepare(stage)
        self._update_matrix(self._transport, stage, diagonal)
        if constraints.has_values:  # their pull on their neighbours is a source
            given = constraints.imposed(np.zeros(graph.owned), stage.known, stage.t)
            self._rows.rate.fill(0)
            self._transport.add_rates(stage.known.replaced({self._name: given}))
            source += self._rows.rate[: graph.owned]
            source[constraints.nodes] = self._fixed_diagonal * given[constraints.nodes]
        source /= self._unit
        values = constraints.imposed(self._solve_linear(source, guess, stage.slack), stage.known, stage.t)
        if global_min(graph.comm, values) < 0 <= global_min(graph.comm, source) and balance.is_monotone:
            self._solve_with_bounds(source, values)
        return values

    def _in_place(self, start: np.ndarray, inertia: float) -> np.ndarray:
        gain, loss = self._reactions.gain, self._reactions.loss
        if inertia:  # in this form, not even round-off raises a decaying signal
            return (start + gain / inertia) / (1 + loss / inertia)
        if anywhere(self._graph.comm, loss == 0):
            raise SolverError(f"{self._name} is undetermined where its tau, diffusion and decay are all 0")
        return gain / loss

    def _update_matrix(self, transport: FluxRates, stage: Stage, diagonal: np.ndarray) -> None:
        balance, graph, jacobian = self._balance, self._graph, self._rows.jacobian
        places = jacobian.pattern.diagonal[: graph.owned]
        conductances = balance.conductances(stage.known, stage.t)
        moving = conductances is not self._conductances
        self._reuses += 1
        if not (moving or anywhere(graph.comm, diagonal != self._diagonal)):
            return
        if not (self._constraints or anywhere(graph.comm, diagonal)):
            raise SolverError(f"{self._name} is undetermined: tau is 0 and its decay is 0 everywhere")
        if moving:
            self._conductances, self._spread = conductances, transport.spread(stage.known)
        self._diagonal, self._reuses, entries = diagonal, 0, diagonal + self._spread
        # With a mean of 0 the source sums to 0, so nothing else moves if one node is pulled to 0.
        entries[self._constraints.pinned] *= 2
        # Dirichlet rows keep their own diagonal, so that they scale like their neighbours.
        largest, nodes = global_max(graph.comm, entries), self._constraints.nodes
        self._fixed_diagonal = entries[nodes] = np.where(entries[nodes] > 0, entries[nodes], largest or 1.0)
        # PETSc calls a pivot 0 by its absolute size. A power of 2 changes no digit.
        unit = 2.0 ** math.frexp(largest)[1]
        if moving or not 2**-10 < unit / self._unit < 2**10:
            transport.add_derivatives()
            self._unit, jacobian.values[:] = unit, jacobian.values / -unit
            is_held = self._constraints.indicator[graph.first] + self._constraints.indicator[graph.second] > 0
            jacobian.values[jacobian.pattern.forward[is_held]] = jacobian.values[
                jacobian.pattern.backward[is_held]
            ] = 0
        jacobian.values[places] = entries / self._unit
        self._matrix = jacobian.assembled()
        self._stiffness = global_max(graph.comm, self._spread / np.maximum(diagonal, ALMOST_ZERO**2))

    def _solve_linear(self, source: np.ndarray, guess: np.ndarray, slack: float) -> np.ndarray:
        preset = _TOLERANCES | for_signal(self._graph, self._options, self._stiffness, self._reuses)
        if self._solver is None or preset != self._solver.preset:
            self._solver = LinearSolver(preset, self._options, self._matrix)
            if not self._options.is_set("ksp_initial_guess_nonzero"):
                self._ksp.setInitialGuessNonzero(self._ksp.type != "preonly")
        values = guess.copy()
        vectors = self._graph.vector(source), self._graph.vector(values)
        if not self._is_tuned and self._ksp.type != "preonly":
            # With slack, the tolerance is relative to the guess's residual.
            left = min(self._solver.residual_norm(*vectors) / (vectors[0].norm() or 1), 1) if slack else 0.0
            self._ksp.setNormType(
                PETSc.KSP.NormType.UNPRECONDITIONED if slack else PETSc.KSP.NormType.PRECONDITIONED
            )
            # A predicted guess must always be improved, or the next predictors would amplify its error.
            self._ksp.setTolerances(
                rtol=max(_FRACTION_OF_SLACK * slack * left, ROUND_OFF) if slack else _RTOL
            )
        self._solver.solve(*vectors, subject=self._name)
        if self._is_tuned:
            self._check_solved(self._solver, *vectors)
        return values

    @property
    def _ksp(self) -> PETSc.KSP:
        assert self._solver
        return self._solver.ksp

    def _check_solved(self, solver: LinearSolver, source: PETSc.Vec, solution: PETSc.Vec) -> None:
        unsolved = (
            solver.residual_norm(source, solution) - SAME * (self._matrix.getDiagonal() * solution).norm()
        )
        error = unsolved / (source.norm() or np.inf)
        left = f"solved only to {error:.0e} of its right-hand side"
        if not error <= max(_UNSOLVED, _BY_PRECONDITIONING * self._ksp.rtol):
            raise solver.refusal(f"{self._name} {left}")
        if error > _NOTICEABLE:
            self._options.notes.setdefault(
                "loose", f"with the signal_ksp tolerances, {self._name} is {left}."
            )

    def _solve_with_bounds(self, source: np.ndarray, values: np.ndarray) -> None:
        """The exact solution is non-negative, but Krylov's error dips below 0: finish under that bound."""
        matrix, solution, right_side = self._matrix, self._graph.vector(values), self._graph.vector(source)
        snes = PETSc.SNES().create(self._graph.comm)
        options = SolverOptions(self._options.prefix + "bounded_", None)
        snes.setOptionsPrefix(options.prefix)
        with options.inserted({"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 0.0}):
            snes.setFromOptions()
        snes.setFunction(lambda _, v, product: matrix.mult(v, product), solution.duplicate())
        snes.setJacobian(lambda *_: None, matrix)
        set_bounds(snes, solution, 0.0, np.inf)
        snes.setTolerances(
            rtol=0.0, atol=10 * max(self._ksp.rtol, _RTOL) * (matrix.getDiagonal() * solution).norm()
        )
        snes.solve(right_side, solution)
        reason = snes.getConvergedReason()
        snes.destroy()
        if reason < 0:
            cause = reason_name(PETSc.SNES.ConvergedReason, reason)
            raise SolverError(f"SNES did not converge for {self._name} ({cause})")
