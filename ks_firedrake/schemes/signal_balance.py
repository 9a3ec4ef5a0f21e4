"""A signal's equation, with lumped mass: as a residual, or linearised as a matrix and a source."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import ufl

from ..errors import SolverError
from ..model.equations import SignalEquation
from ..model.terms import constant_value
from ..parallel import global_sum, total
from ..pointwise.kernel import AT_FIRST, AT_SECOND, UNIFORM, Kernel
from ..pointwise.symbols import names_in, symbol
from .balance import ROUND_OFF, Balance, Block, Layer, Stage
from .graph import Graph, GraphMatrix
from .lagged_reactions import DT, bound_preserving, unbounded
from .signal_operator import FixedValues, link_conductances
from .species_balance import MOST_OF_THE_GAP
from .state import Inputs


class SignalBalance(Balance):
    def __init__(self, signal: SignalEquation, graph: Graph) -> None:
        super().__init__(signal.name, graph)
        self.signal = signal
        self.fixed = FixedValues(signal, graph)
        self.fixed_nodes = self.fixed.nodes
        self.is_sealed = not (signal.boundary or signal.mean_zero)
        self._tau = constant_value(signal.tau) or 0.0
        self._varies = "t" in names_in(signal.diffusion)
        self._t = np.nan
        self._linearisations: dict[bool, Kernel] = {}
        #: Each link's transmissibility times its diffusion. A new array replaces it when that changes.
        self.conductances = link_conductances(signal, graph, 0.0) if not self._varies else np.empty(0)
        #: A signal of mean 0 is fixed only up to a constant. The equation of this node settles it.
        self.pinned = np.flatnonzero(graph.numbers == 0) if signal.mean_zero else np.empty(0, dtype=int)

    def move_to(self, t: float) -> None:
        """Evaluate the coefficients that depend on time."""
        if t != self._t:
            self.boundary_values = self.fixed.values(t)
            if self._varies:
                self.conductances = link_conductances(self.signal, self.graph, t)
            self._t = t

    def linearise(self, stage: Stage, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(diagonal + Laplacian) v = source; and the sums of source, |source| and diagonal·|guess|."""
        graph = self.graph
        self.move_to(stage.t)
        diagonal, source = np.empty((2, graph.owned))
        arrays = {
            "t": stage.t,
            "@dt" + UNIFORM: stage.dt,
            "@volume": graph.volumes,
            "@start": stage.start[self.name].values,
            "@guess": guess,
            "@diagonal": diagonal,
            "@source": source,
        }
        # Stopping a sink at v = 0 makes sense only for a signal that starts non-negative.
        kernel = self._linearisation(signed=self.signal.elliptic or self.name not in stage.non_negative)
        sums = total(graph.comm, kernel(graph.owned, Inputs(graph, stage.known, arrays)))
        if not np.isfinite(sums).all():
            raise SolverError(f"the production or decay of {self.name} is not finite for the present fields")
        return diagonal, source, sums

    def _linearisation(self, signed: bool) -> Kernel:
        if signed not in self._linearisations:
            signal, volume, known = self.signal, symbol("@volume"), symbol(self.name)
            gain, loss = (unbounded if signed else bound_preserving)(signal.production, self.name)
            inertia, weight = volume * signal.tau / DT, volume
            if not (signal.diffuses or signal.elliptic):
                inertia, weight = 1, DT / signal.tau  # so that not even round-off raises a decaying signal
            # A negative decay is growth, which must be explicit to keep v ≥ 0.
            diagonal = inertia + weight * (loss + ufl.max_value(signal.decay, 0))
            source = inertia * symbol("@start") + weight * (gain - ufl.min_value(signal.decay, 0) * known)
            stores = [("diagonal[i] = {}", diagonal), ("source[i] = {}", source)]
            sums = [source, abs(source), diagonal * abs(symbol("@guess"))]
            self._linearisations[signed] = Kernel(self.graph.comm, stores, sums, ["diagonal", "source"])
        return self._linearisations[signed]

    def prepare(self, stage: Stage, linearised: bool) -> None:
        graph = self.graph
        self.move_to(stage.t)
        self._dt, self._start = stage.dt, stage.start[self.name].values
        self._inertia = self._tau or stage.relaxation
        # Across a negative link the true solution may be negative, and a bound would add to the signal.
        is_monotone = not (self.signal.diffuses and graph.negative_links)
        self.lower_bound = 0.0 if self.name in stage.non_negative and is_monotone else -np.inf
        self._spread = graph.sum_over_links(self.conductances)
        self.pace = self._inertia / stage.dt or global_sum(graph.comm, self._spread) / graph.total_volume
        held = self._inertia * np.abs(self._start) @ graph.volumes
        supplied = stage.dt * np.abs(self._spread[self.fixed_nodes]) @ np.abs(self.boundary_values)
        self.amount = graph.comm.allreduce(held + supplied)

    def begin(self, guess: np.ndarray) -> np.ndarray:
        unknowns = np.maximum(guess, self.lower_bound)
        unknowns[self.fixed_nodes] = self.boundary_values
        self._pinned_values = unknowns[self.pinned]
        return unknowns

    def read(self, unknowns: np.ndarray) -> np.ndarray:
        values = unknowns.copy()
        values[self.fixed_nodes] = self.boundary_values
        if self.signal.mean_zero:
            values -= global_sum(self.graph.comm, values * self.graph.volumes) / self.graph.total_volume
        return values

    def constrain(self, unknowns: np.ndarray) -> None:
        graph, residual = self.graph, self.residual[: self.graph.owned]
        residual[self.fixed_nodes] = 0
        if self.signal.mean_zero:
            residual -= global_sum(graph.comm, residual) / graph.total_volume * graph.volumes
            pull = self.weight * self._dt * self._spread[self.pinned]
            residual[self.pinned] += pull * (unknowns[self.pinned] - self._pinned_values)

    def assemble_residual(self) -> None:
        graph, owned = self.graph, self.graph.owned
        stored = self._inertia * graph.volumes * (self.values[:owned] - self._start)
        self.round_off = ROUND_OFF * self._dt * (np.abs(self._spread) @ np.abs(self.values[:owned]))
        self.defect = stored.sum()
        self.residual[:owned] = self.weight * stored
        if self.signal.diffuses:
            graph.update_ghosts(self.values)
            arrays = {
                "@v": self.values,
                "@residual": self.residual,
                "@conductance": self.conductances,
                "@factor" + UNIFORM: self.weight * self._dt,
                "@first": graph.first,
                "@second": graph.second,
            }
            self._diffusion(graph.links, arrays)

    def blocks(self, unknowns: Collection[str]) -> list[Block]:
        own = Layer(self.name, self.graph)
        return [Block(own, own, *self._jacobian.pattern, self._jacobian.values)]

    def assemble_jacobian(self, unknowns: Collection[str]) -> None:
        graph, matrix = self.graph, self._jacobian
        diagonal = self.weight * (self._inertia * graph.volumes + self._dt * self._spread)
        diagonal[self.pinned] *= 2
        matrix.values[matrix.diagonal[: graph.owned]] = diagonal
        matrix.values[matrix.forward] = -self.weight * self._dt * self.conductances
        matrix.values[matrix.backward] = matrix.values[matrix.forward]

    def limit_step(self, step: np.ndarray, most: float) -> int:
        if self.lower_bound == 0:  # a rate such as √v has no finite slope at 0
            np.minimum(step, MOST_OF_THE_GAP * self.values[: self.graph.owned], out=step)
        return 0

    @cached_property
    def _jacobian(self) -> GraphMatrix:
        return GraphMatrix(self.graph)

    @cached_property
    def _diffusion(self) -> Kernel:
        drop = symbol("@v" + AT_FIRST) - symbol("@v" + AT_SECOND)
        moved = symbol("@factor" + UNIFORM) * symbol("@conductance") * drop
        stores = [("residual[first[i]] += {}", moved), ("residual[second[i]] -= {}", moved)]
        return Kernel(self.graph.comm, stores, targets=["residual"], indices=["first", "second"])
