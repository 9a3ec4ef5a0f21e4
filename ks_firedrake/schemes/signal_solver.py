"""One linear, implicit step of one signal, with lumped mass."""

import numpy as np
import ufl
from petsc4py import PETSc

from ..errors import SolverError
from ..model.equations import SignalEquation
from ..parallel import anywhere, global_max, global_min, global_sum, total
from ..pointwise.kernel import UNIFORM, Kernel
from ..pointwise.symbols import names_in, symbol
from .graph import Graph, GraphMatrix
from .options import SolverOptions, reason_name
from .preconditioners import Preset, signal_preconditioner
from .reactions import DT, bound_preserving, linearised
from .signal_operator import FixedValues, link_conductances
from .state import Inputs, State
from .vi_adapters import set_bounds

_TOLERANCES = {"ksp_rtol": 1e-13, "ksp_atol": 0.0, "ksp_divtol": 1e100}


class SignalSolver:
    """(rate·volume + Laplacian) v = volume·source, where rate and source come from the old fields."""

    def __init__(self, signal: SignalEquation, graph: Graph, options: SolverOptions) -> None:
        self.signal, self.graph, self._options = signal, graph, options
        self.fixed = FixedValues(signal, graph)
        self.conductances = link_conductances(signal, graph, 0.0)
        self._kernels: dict[bool, Kernel] = {}
        self._operator = GraphMatrix(graph) if signal.diffuses else None
        self._diagonal: np.ndarray | None = None
        self._preset: Preset = {}
        self._reuses = 0

    def solve(self, state: State, t: float, dt: float, guess: np.ndarray) -> np.ndarray:
        """The signal at `t`."""
        signal, graph = self.signal, self.graph
        fixed = self.fixed.values(t)
        # Stopping a sink at v = 0 makes sense only for a signal that starts non-negative.
        signed = signal.signed or signal.elliptic
        signed = (
            signed or global_min(graph.comm, np.append(fixed, state[signal.name].values.min(initial=0))) < 0
        )
        diagonal, source = np.empty((2, graph.owned))
        extras = {"t": t, "@dt" + UNIFORM: dt, "@volume": graph.volumes, "@guess": guess}
        inputs = Inputs(graph, state, extras | {"@diagonal": diagonal, "@source": source})
        sums = net_source, source_size, guess_size = total(
            graph.comm, self._kernel(signed)(graph.owned, inputs)
        )
        if not np.isfinite(sums).all():
            raise SolverError(
                f"the production or decay of {signal.name} is not finite for the present fields"
            )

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
        self._update_operator(self._operator, diagonal, t)
        self.fixed.lift(source, fixed, self.conductances)
        if guess_size > 10 * source_size and not signal.boundary:
            # The signal is being wiped out, and would drown in the guess's round-off.
            guess = np.zeros_like(guess)
        values = self._solve_linear(source, guess)
        values[self.fixed.nodes] = fixed
        if signal.mean_zero:
            values -= global_sum(graph.comm, values * graph.volumes) / graph.total_volume
        elif (
            global_min(graph.comm, values) < 0 <= global_min(graph.comm, source) and not graph.negative_links
        ):
            self._solve_with_bounds(self._operator.matrix, source, values)
        return values

    def _kernel(self, signed: bool) -> Kernel:
        if signed not in self._kernels:
            signal, volume, old = self.signal, symbol("@volume"), symbol(self.signal.name)
            gain, loss = (linearised if signed else bound_preserving)(signal.production, signal.name)
            inertia, weight = volume * signal.tau / DT, volume
            if not (signal.diffuses or signal.elliptic):
                inertia, weight = 1, DT / signal.tau  # so that not even round-off raises a decaying signal
            # A negative decay is growth, which must be explicit to keep v ≥ 0.
            diagonal = inertia + weight * (loss + ufl.max_value(signal.decay, 0))
            source = inertia * old + weight * (gain - ufl.min_value(signal.decay, 0) * old)
            stores = [("diagonal[i] = {}", diagonal), ("source[i] = {}", source)]
            sums = [source, abs(source), diagonal * abs(symbol("@guess"))]
            self._kernels[signed] = Kernel(self.graph.comm, stores, sums, ["diagonal", "source"])
        return self._kernels[signed]

    def _update_operator(self, operator: GraphMatrix, diagonal: np.ndarray, t: float) -> None:
        signal, graph = self.signal, self.graph
        moving = "t" in names_in(signal.diffusion)
        if moving:
            self.conductances = link_conductances(signal, graph, t)
        if moving or self._diagonal is None:
            self._spread = graph.sum_over_links(self.conductances)
            free = self.fixed.free_links(self.conductances)
            operator.values[operator.forward] = operator.values[operator.backward] = -free
        self._reuses += 1
        if moving or anywhere(
            graph.comm, self._diagonal is None or not np.array_equal(diagonal, self._diagonal)
        ):
            if signal.elliptic and not (
                signal.mean_zero or signal.boundary or anywhere(graph.comm, diagonal)
            ):
                raise SolverError(f"{signal.name} is undetermined: tau is 0 and its decay is 0 everywhere")
            self._diagonal, self._reuses = diagonal, 0
            entries = diagonal + self._spread
            if signal.mean_zero and graph.comm.rank == graph.comm.allreduce(
                graph.comm.rank * bool(graph.owned), max
            ):
                entries[0] *= 2  # pins the free constant; the source sums to 0, so nothing else moves
            self.fixed.set_diagonal(entries)
            operator.values[operator.diagonal[: graph.owned]] = entries
            operator.changed()
            self._stiffness = global_max(graph.comm, self._spread / np.maximum(diagonal, 1e-200))
        self._choose_solver(operator.matrix)

    def _choose_solver(self, matrix: PETSc.Mat) -> None:
        if self._options.is_set("pc_type"):
            preset: Preset = {"ksp_type": "cg"}
        else:
            preset = signal_preconditioner(self.graph, self._stiffness, reused=self._reuses >= 3)
        if preset != self._preset:
            self._preset = preset
            self.ksp = PETSc.KSP().create(self.graph.comm)
            self.ksp.setOptionsPrefix(self._options.prefix)
            self.ksp.setOperators(matrix)
            with self._options.inserted(_TOLERANCES | preset):
                self.ksp.setFromOptions()
            if not self._options.is_set("ksp_initial_guess_nonzero"):
                self.ksp.setInitialGuessNonzero(self.ksp.getType() != "preonly")

    def _solve_linear(self, source: np.ndarray, guess: np.ndarray) -> np.ndarray:
        values = guess.copy()
        with self._options.inserted(self._preset):
            self.ksp.solve(self.graph.vector(source), self.graph.vector(values))
        if (reason := self.ksp.getConvergedReason()) < 0:
            cause = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise SolverError(f"KSP did not converge for {self.signal.name} ({cause})")
        return values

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
        set_bounds(snes, solution, np.inf)
        size = matrix.getDiagonal()
        size.pointwiseMult(size, solution)
        snes.setTolerances(rtol=0.0, atol=10 * self.ksp.rtol * size.norm())
        snes.solve(right_side, solution)
        reason = snes.getConvergedReason()
        snes.destroy()
        if reason < 0:
            cause = reason_name(PETSc.SNES.ConvergedReason, reason)
            raise SolverError(f"SNES did not converge for {self.signal.name} ({cause})")
