"""A signal's equation, with lumped mass: as a residual, or linearised as a matrix and a source."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..errors import SolverError
from ..model.equations import SignalEquation
from ..model.terms import PLACE_AND_TIME, constant_value
from ..parallel import anywhere, global_sum, total
from ..pointwise.kernel import Kernel
from ..pointwise.program import Program, evaluate
from ..pointwise.slot import AT_FIRST, AT_SECOND, Slot
from ..pointwise.symbols import Expr, names_in, symbol
from . import slots
from .balance import ROUND_OFF, Balance, Block, Layer, Stage
from .boundary import FixedValues
from .graph import GraphMatrix
from .lagged_reactions import bound_preserving, unbounded
from .link_loops import CrossBlocks, LinkFlux, LinkLoops, link_arrays
from .links import Links
from .species_balance import MOST_OF_THE_GAP
from .state import Inputs, State
from .term_errors import require

_GUESS = Slot.array("guess")
_SOURCE = Slot.array("source")
_TO_THE_FACE = Slot.array("to the face")
_MATRIX_DIAGONAL = Slot.array("on_diagonal")
_T, _FLOW, _DIFFUSION = slots.TRANSMISSIBILITY.here, slots.FLOW.here, slots.DIFFUSION.here


class SignalBalance(Balance):
    def __init__(self, signal: SignalEquation, links: Links) -> None:
        graph = links.graph
        super().__init__(
            signal.name, graph, FixedValues(signal.boundary, graph, f"signals.{signal.name}.boundary")
        )
        self.signal, self.links = signal, links
        self.is_sealed = not (signal.boundary.values or signal.mean_zero)
        names = links.quantities.derived.names_in(signal.diffusion)
        self._varies = "t" in names
        self._depends_on_fields = not names.isdisjoint(links.quantities.model.field_names)
        self._linearisations: dict[bool, Kernel] = {}
        #: Each link's transmissibility times its diffusion. A new array replaces it when that changes.
        self.conductances = np.empty(0)
        #: A signal of mean 0 is fixed only up to a constant. The equation of this node settles it.
        self.pinned = np.flatnonzero(graph.numbers == 0) if signal.mean_zero else np.empty(0, dtype=int)
        self._data: dict[str, Any] = {slots.U: self.values, slots.FIXED: self.fixed.indicator}
        self.update()

    def update(self) -> None:
        super().update()
        self._tau, self._is_stale = constant_value(self.signal.tau) or 0.0, True

    def move_to(self, state: State, t: float) -> None:
        if not self._depends_on_fields and (self._is_stale or (self._varies and t != self._t)):
            conductances = self._conductances(state, t)
            if anywhere(self.graph.comm, not np.array_equal(conductances, self.conductances)):
                self.conductances = conductances
            self._is_stale = False
        super().move_to(state, t)

    def steady_conductances(self, state: State) -> np.ndarray:
        """Of a signal that does not depend on the time."""
        if self._is_stale:
            self.move_to(state, 0.0)
        return self.conductances

    def _conductances(self, state: State, t: float) -> np.ndarray:
        """For a formula in the place, by the harmonic mean of the diffusion at a link's ends."""
        graph, signal = self.graph, self.signal
        in_the_middle = not names_in(signal.diffusion).issubset(PLACE_AND_TIME)
        if in_the_middle:
            diffusion = self.links.evaluate(self._diffusion_on_links, state, t, {})[0]
        else:
            diffusion = evaluate(signal.diffusion, Inputs(graph, state, {"t": t}))
        if not self._depends_on_fields:  # else a guess may be wrong, and only the solution is judged
            positions = graph.link_middles if in_the_middle else graph.positions
            where = (graph.comm, f"signals.{self.name}.diffusion", positions, t)
            require(np.isfinite(diffusion), "is not finite", *where)
            require(diffusion >= 0, "is negative", *where)
        if in_the_middle or diffusion.ndim == 0:
            is_one = not in_the_middle and diffusion == 1
            return graph.transmissibility if is_one else np.fmax(diffusion, 0) * graph.transmissibility
        diffusion = graph.with_ghosts(diffusion)
        with np.errstate(divide="ignore"):
            return graph.transmissibility * 2 / (1 / diffusion[graph.first] + 1 / diffusion[graph.second])

    @cached_property
    def terms(self) -> dict[str, Expr]:
        """The terms that vary from link to link, by their keys."""
        found = {"diffusion": self.links.coefficient_of(self.name, self.signal.diffusion)}
        return found | ({"velocity": self.links.flow()} if self.signal.velocity else {})

    @cached_property
    def _diffusion_on_links(self) -> Program:
        return Program([self.terms["diffusion"]])

    @cached_property
    def _flow_on_links(self) -> Program:
        return Program([self.terms["velocity"]])

    def linearise(self, stage: Stage, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(diagonal + Laplacian) v = source; and the sums of source, |source| and diagonal·|guess|."""
        graph = self.graph
        self.move_to(stage.known, stage.t)
        diagonal, source = np.empty((2, graph.owned))
        arrays = {
            "t": stage.t,
            slots.DT: stage.dt,
            slots.VOLUME: graph.volumes,
            slots.START: stage.start[self.name].values,
            _GUESS: guess,
            _MATRIX_DIAGONAL: diagonal,
            _SOURCE: source,
        }
        # Stopping a sink at v = 0 makes sense only for a signal that starts non-negative.
        kernel = self._linearisation(signed=self.signal.elliptic or self.name not in stage.non_negative)
        sums = total(graph.comm, kernel(graph.owned, Inputs(graph, stage.known, arrays)))
        if not np.isfinite(sums).all():
            raise SolverError(f"the production or decay of {self.name} is not finite for the present fields")
        return diagonal, source, sums

    def _linearisation(self, signed: bool) -> Kernel:
        if signed not in self._linearisations:
            signal, volume, known = self.signal, slots.VOLUME.here, symbol(self.name)
            gain, loss = (unbounded if signed else bound_preserving)(signal.production, self.name)
            inertia, weight = volume * signal.tau / slots.DT.here, volume
            if not (signal.diffuses or signal.elliptic):
                # So that not even round-off raises a decaying signal.
                inertia, weight = 1, slots.DT.here / signal.tau
            # A negative decay is growth, which must be explicit to keep v ≥ 0.
            diagonal = inertia + weight * (loss + ufl.max_value(signal.decay, 0))
            source = inertia * slots.START.here + weight * (gain - ufl.min_value(signal.decay, 0) * known)
            stores = [("on_diagonal[i] = {}", diagonal), ("source[i] = {}", source)]
            sums = [source, abs(source), diagonal * abs(_GUESS.here)]
            self._linearisations[signed] = Kernel(self.graph.comm, stores, sums, [_MATRIX_DIAGONAL, _SOURCE])
        return self._linearisations[signed]

    def prepare(self, stage: Stage, linearised: bool) -> None:
        graph = self.graph
        self.move_to(stage.known, stage.t)
        if self._depends_on_fields:  # they only set the scales
            self.conductances = self._conductances(stage.known, stage.t)
        self._dt, self._start = stage.dt, stage.start[self.name].values
        self._inertia = self._tau or stage.relaxation
        # Across a negative link the true solution may be negative, and a bound would add to the signal.
        is_monotone = not (self.signal.diffuses and graph.negative_links)
        self.lower_bound = 0.0 if self.name in stage.non_negative and is_monotone else -np.inf
        self._spread = graph.sum_over_links(self.conductances)
        if self.signal.velocity:
            flow = self.links.evaluate(self._flow_on_links, stage.known, stage.t, {})[0]
            self._spread += graph.sum_over_links(np.abs(graph.transmissibility * np.nan_to_num(flow))) / 2
        self._data |= {"t": stage.t, slots.DT: stage.dt, slots.WEIGHT: self.weight}
        self._data |= {slots.RESIDUAL: self.residual, slots.CONDUCTANCE: self.conductances}
        self.pace = self._inertia / stage.dt or global_sum(graph.comm, self._spread) / graph.total_volume
        held = self._inertia * np.abs(self._start) @ graph.volumes
        supplied = stage.dt * np.abs(self._spread[self.fixed_nodes]) @ np.abs(self.boundary_values)
        self.amount = graph.comm.allreduce(held + supplied)

    def follow(self, state: State) -> None:
        if self.signal.has_link_terms:
            self._data |= self.links.inputs(self._loops.inputs, state, self._data["t"])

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
        super().constrain(unknowns)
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
        if self.signal.diffuses or self.signal.velocity:
            graph.update_ghosts(self.values)
            self._loops.residual(graph.links, self._data)

    def blocks(self, unknowns: Collection[str]) -> list[Block]:
        own = Layer(self.name, self.graph)
        cross = self._cross.blocks(unknowns) if self.signal.has_link_terms else []
        return [Block(own, own, *self._jacobian.pattern, self._jacobian.values), *cross]

    def assemble_jacobian(self, unknowns: Collection[str]) -> None:
        graph, matrix = self.graph, self._jacobian
        diagonal = self.weight * self._inertia * graph.volumes
        diagonal[self.pinned] += self.weight * self._dt * self._spread[self.pinned]
        matrix.values[matrix.diagonal[: graph.owned]] = diagonal
        if self.signal.diffuses or self.signal.velocity:
            self._loops.by_own(graph.links, self._data)
        if self.signal.has_link_terms:
            self._cross.assemble(self._loops, self._data, unknowns)

    def limit_step(self, step: np.ndarray, most: float) -> int:
        if self.lower_bound == 0:  # a rate such as √v has no finite slope at 0
            np.minimum(step, MOST_OF_THE_GAP * self.values[: self.graph.owned], out=step)
        return 0

    @cached_property
    def _jacobian(self) -> GraphMatrix:
        return GraphMatrix(self.graph)

    @cached_property
    def _loops(self) -> LinkLoops:
        self._data |= link_arrays(self.links, self._jacobian)
        return LinkLoops(self.links, self._flux())

    @cached_property
    def _cross(self) -> CrossBlocks:
        return CrossBlocks(self.links, self._jacobian, self._loops.inputs)

    def _flux(self) -> LinkFlux:
        """A velocity carries the mean as far as diffusion damps its ripples, and a limited value beyond."""
        links, conductance, coefficients = self.links, slots.CONDUCTANCE.here, dict[str, Expr]()
        if self._depends_on_fields:
            diffusion = self.terms["diffusion"]
            conductance = _T * _DIFFUSION
            coefficients[slots.DIFFUSION] = ufl.conditional(diffusion < 0, 0, diffusion)
        rise = links.rise(self.name)
        if not self.signal.velocity:
            return LinkFlux(-conductance * rise, coefficients)
        flow, damping = _T * _FLOW, 2 * ufl.conditional(conductance > 0, conductance, 0)
        centred = ufl.conditional(damping < abs(flow), damping / abs(flow), 1)
        faces = [
            links.at_end(self.name, end) + centred * half + (1 - centred) * _TO_THE_FACE.at(end)
            for end, half in ((AT_FIRST, rise / 2), (AT_SECOND, -rise / 2))
        ]
        coefficients |= {_TO_THE_FACE + end: links.to_the_face(end) for end in (AT_FIRST, AT_SECOND)}
        coefficients[slots.FLOW] = self.terms["velocity"]
        return LinkFlux(flow * ufl.conditional(flow > 0, *faces) - conductance * rise, coefficients)
