"""Evaluates transport: a flux along the links of a graph, or a species' weak form."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..expressions import Expr, Kernel, Slot, as_constant, derivative, evaluate, names_in
from ..meshes.graph import GraphMatrix
from ..schemes import slots
from ..schemes.link_flux import LinkFlux
from ..schemes.weak_form import WeakForm
from .assembly import Layer, Submatrix
from .balance import Balance
from .quantities import Inputs
from .state import FLUID_BLOCK, State
from .terms import Rates, Rows, Stage

_U, _VOLUME = slots.U.here, slots.VOLUME.here


class ChemicalPotential:
    """A species' drift, μ = F'(u) + drift, and their derivatives, at the nodes and their ghosts."""

    def __init__(self, balance: Balance, unknowns: Collection[str]) -> None:
        self._graph, self._quantities = balance.graph, balance.quantities
        self._regularised = balance.quantities.scheme.regularised[balance.name]
        species = self._species = self._regularised.species
        self._outer_drift = balance.quantities.scheme.drifts[balance.name]
        self._drift = self._outer_drift + species.own_drift
        drivers = [*species.sensitivity, *sorted(names_in(species.external) | names_in(species.own_drift))]
        #: The inputs of the drift that change with the unknowns.
        self.steering = [
            name for name in drivers if not self._quantities.blocks_behind(name).isdisjoint(unknowns)
        ]
        #: What the loops over links read.
        self.arrays: dict[str, np.ndarray] = {
            slot: np.zeros(self._graph.with_ghosts_size)
            for slot in (slots.DRIFT, slots.MU, slots.SLOPE, slots.PULL)
        }
        self._loops: dict[str, Kernel] = {}
        self._splitting: dict[str, Any] = {}

    def prepare(self, stage: Stage) -> None:
        if self._species.concave_part:
            old = stage.start[self._species.name].values
            self._splitting = {slots.OLD: old, slots.SPLIT: stage.splits_potentials}

    def update_drift(self, state: State, t: float) -> None:
        self._state, self._t = state, t
        self._fill(slots.DRIFT, "drift", lambda: self._drift, self._inputs())

    def update_mu(self, values: np.ndarray) -> None:
        self._own = self.arrays | self._splitting | {slots.U: values}
        self._fill(slots.MU, "mu", lambda: self._potential + slots.DRIFT.here, self._own)

    @cached_property
    def _potential(self) -> Expr:
        return self._regularised.split_potential(_U, slots.OLD.here, slots.SPLIT.here)

    def update_curvature(self) -> None:
        """dμ/du, at the values of the last μ."""
        self._fill(slots.SLOPE, "slope", lambda: derivative(self._potential, slots.U), self._own)

    def update_pull(self, signal: str) -> None:
        """The derivative of the last drift by a signal."""
        self._fill(slots.PULL, f"pull of {signal}", lambda: derivative(self._drift, signal), self._inputs())

    def energy(self, state: State, t: float, old: State | None) -> np.ndarray:
        """Update μ, and return this rank's part of the energy and of the scale of its round-off.

        :param old: after a split step, the state from which the concave part of μ was taken.
        """
        self._state, self._t, graph, name = state, t, self._graph, self._species.name
        given: dict[str, Any] = {
            slots.U: state[name].values,
            slots.OLD: (old or state)[name].values,
            slots.SPLIT: 1.0,
        }
        sums = self._energy(graph.owned, self._inputs(given))
        for slot in (slots.DRIFT, slots.MU):
            graph.update_ghosts(self.arrays[slot])
        if "gradient_energy" not in self._species.terms:
            return sums
        values, links = graph.with_ghosts(state[name].values), slice(graph.owned_links)
        parts = (
            graph.transmissibility[links] * (values[graph.first[links]] - values[graph.second[links]]) ** 2
        )
        return sums + evaluate(self._species.gradient_energy) / 2 * np.array(
            [parts.sum(), np.abs(parts).sum()]
        )

    def _inputs(self, more: dict[str, Any] | None = None) -> Inputs:
        given = {"t": self._t, slots.VOLUME: self._graph.volumes, **self.arrays, **(more or {})}
        return Inputs(self._quantities, self._graph, self._state, given)

    def _fill(self, target: Slot, key: str, formula: Callable[[], Expr], inputs: Mapping[str, Any]) -> None:
        if key not in self._loops:
            self._loops[key] = Kernel(
                self._graph.comm, [(f"{target.variable}[i] = {{}}", formula())], targets=[target]
            )
        self._loops[key](self._graph.owned, inputs)
        self._graph.update_ghosts(self.arrays[target])

    @cached_property
    def _energy(self) -> Kernel:
        regularised, drift, (lower, upper) = self._regularised, self._outer_drift, self._species.bounds
        internal, potential = regularised.energy(_U), regularised.potential(_U)
        # The last term stands for the round-off in μ, which is there even where μ is 0.
        halfway = _U / 2 if lower <= 0 <= upper else (_U + as_constant(np.clip(0, lower, upper))) / 2
        size = abs(internal) + abs(_U) * (abs(drift) + abs(potential - regularised.potential(halfway)))
        stores = [("drift[i] = {}", self._drift), ("mu[i] = {}", self._potential + self._drift)]
        sums = [_VOLUME * (internal + _U * drift), _VOLUME * size]
        return Kernel(self._graph.comm, stores, sums, [slots.DRIFT, slots.MU])


class FluxRates(Rates):
    """What flows into a volume is the sum of the flux over its links. It serves species and signals."""

    def __init__(self, balance: Balance, rows: Rows, unknowns: Collection[str]) -> None:
        self._balance, self._rows, self._graph, graph = balance, rows, balance.graph, balance.graph
        #: A species' `smooth_flux` may take its place for a while.
        self.flux: LinkFlux = balance.transport.flux
        self.potential = ChemicalPotential(balance, unknowns) if balance.is_species else None
        self._data: dict[str, Any] = {
            slots.TRANSMISSIBILITY: graph.transmissibility,
            slots.FIRST: graph.first,
            slots.SECOND: graph.second,
            slots.FIXED: balance.constraints.indicator,
            slots.RATE: rows.rate,
            slots.BOUNDED: 0.0,
            **(self.potential.arrays if self.potential else {}),
        }
        self._summed = self._by_diffusion = np.empty(0)
        #: What the flux reads besides those and the field itself.
        self.reads = [
            name for name in self.flux.inputs if name not in (*self._data, slots.U, slots.CONDUCTANCE)
        ]
        varying = [
            name for name in self.reads if not balance.quantities.blocks_behind(name).isdisjoint(unknowns)
        ]
        # Each other input that changes with the unknowns, and the derivative by it.
        self._by_input = [(name, name, GraphMatrix(graph)) for name in varying]
        self._by_input += [
            (name, slots.DRIFT, GraphMatrix(graph))
            for name in (self.potential.steering if self.potential else [])
        ]
        own = Layer(balance.name, graph)
        self.blocks = [
            Submatrix(own, Layer(name, graph), *graph.pattern.coordinates, by.values)
            for name, _, by in self._by_input
        ]
        self._is_carried = (
            FLUID_BLOCK in unknowns and slots.KNOWN_FLOW in self.reads and not balance.links.given_flow
        )
        if self._is_carried:
            flow, ends = balance.quantities.fluid_flows[graph], np.concatenate([graph.first, graph.second])
            at = np.where(ends < graph.owned, graph.ranges[graph.comm.rank] + ends, -1)
            self.blocks.append(
                Submatrix(own, Layer(slots.KNOWN_FLOW, flow), at, np.tile(flow.numbers, 2), np.zeros(len(at)))
            )

    def prepare(self, stage: Stage) -> None:
        self._t = stage.t
        if self.potential is None:
            self._data[slots.BOUNDED] = self._balance.name in stage.non_negative
            self._data[slots.CONDUCTANCE] = self._balance.conductances(stage.known, stage.t)
            return
        self.potential.prepare(stage)
        if not self.potential.steering:
            self.potential.update_drift(stage.known, stage.t)

    def add_rates(self, state: State) -> None:
        self._read(state)
        if self.potential:
            if self.potential.steering:
                self.potential.update_drift(state, self._t)
            if slots.MU in self.flux.inputs:
                self.potential.update_mu(self._data[slots.U])
        self.flux.rates(self._graph.links, self._data)

    def add_derivatives(self) -> None:
        if self.potential and slots.MU in self.flux.inputs:
            self.potential.update_curvature()
        self._add_derivatives(slots.U, self._rows.jacobian)
        for name, through, matrix in self._by_input:
            if self.potential and through == slots.DRIFT:
                self.potential.update_pull(name)
            if through in (slots.DRIFT, *self.flux.inputs):
                self._add_derivatives(through, matrix)
        if self._is_carried:
            leaving, entering = self.blocks[-1].entries.reshape(2, -1)
            self.flux.by_flow(self._graph.links, self._data | {slots.ENTRIES: entering})
            np.negative(entering, out=leaving)

    def spread(self, state: State) -> np.ndarray:
        """An estimate of what a signal's links take from each volume, per unit of its value."""
        balance, graph = self._balance, self._graph
        if self._summed is not self._data[slots.CONDUCTANCE]:
            self._summed = self._data[slots.CONDUCTANCE]
            self._by_diffusion = graph.sum_over_links(self._summed)
        spread = self._by_diffusion
        if "velocity" in balance.transport.terms:
            velocity = [balance.transport.terms["velocity"]]
            (flow,) = balance.quantities.evaluate_on_links(velocity, balance.links, state, self._t)
            spread = spread + graph.sum_over_links(np.abs(graph.transmissibility * np.nan_to_num(flow))) / 2
        return spread

    def energy(self, state: State, t: float, old: State | None) -> list[float]:
        """A species' `ChemicalPotential.energy`, and the rate at which transport lowers it."""
        assert self.potential
        self._t = t
        self._read(state)
        return [
            *self.potential.energy(state, t, old),
            *self.flux.dissipation(self._graph.owned_links, self._data),
        ]

    def _read(self, state: State) -> None:
        balance = self._balance
        self._data[slots.U] = self._graph.with_ghosts(state[balance.name].values)
        if self.reads:
            self._data |= balance.quantities.on_links(balance.links, self.reads, state, self._t)

    def _add_derivatives(self, name: str, matrix: GraphMatrix) -> None:
        pattern = matrix.pattern
        places: dict[str, np.ndarray] = {
            slots.DIAGONAL: pattern.diagonal,
            slots.FORWARD: pattern.forward,
            slots.BACKWARD: pattern.backward,
        }
        self.flux.derivatives(name)(self._graph.links, {**self._data, **places, slots.ENTRIES: matrix.values})


class FormRates(Rates):
    """A weak form, which Firedrake assembles. It holds the time derivative too, which is 0 for dt = ∞."""

    def __init__(self, balance: Balance, rows: Rows, unknowns: Collection[str]) -> None:
        self._name, self._graph, self._rows = balance.name, balance.graph, rows
        self._weak: WeakForm = balance.transport
        self.potential = ChemicalPotential(balance, unknowns)
        self._assembled = fd.Cofunction(self._graph.space.dual())
        weak, steering = self._weak, self.potential.steering
        # By the field that changes: the Function that it changes, and by how much at each node.
        ways = [(self._name, weak.u, None), (self._name, weak.mu, slots.SLOPE)] * (self._name in unknowns)
        ways += [(signal, function, slots.PULL) for signal in steering for function in (weak.drift, weak.mu)]
        self._derivatives, self.blocks = [], []
        for name, function, factors in ways:
            if weak.uses(function):
                form = fd.derivative(-weak.form, function)
                matrix = fd.assemble(form, mat_type="aij")
                self._derivatives.append((form, matrix, factors))
                self.blocks.append(
                    Submatrix.of(matrix.petscmat, Layer(self._name, self._graph), Layer(name, self._graph))
                )

    def prepare(self, stage: Stage) -> None:
        self._t = stage.t
        self._weak.start.dat.data_wo[:] = stage.start[self._name].values
        self._weak.inverse_dt.assign(1 / stage.dt)
        self.potential.prepare(stage)

    def add_rates(self, state: State) -> None:
        self.potential.update_drift(state, self._t)
        self.potential.update_mu(state[self._name].values)
        self._rows.rate[: self._graph.owned] -= self._assemble(state)

    def add_derivatives(self) -> None:
        self.potential.update_curvature()
        for (form, matrix, factors), block in zip(self._derivatives, self.blocks):
            fd.assemble(form, tensor=matrix)
            if factors == slots.PULL:
                self.potential.update_pull(block.column_layer.name)
            if factors:
                matrix.petscmat.diagonalScale(R=self._graph.vector(self.potential.arrays[factors]))
            block.entries[:] = matrix.petscmat.getValuesCSR()[2]

    def energy(self, state: State, t: float, old: State | None) -> list[float]:
        """The energy as a flux has it, and its dissipation, which is the weak form tested with μ."""
        sums = self.potential.energy(state, t, old)
        self._weak.inverse_dt.assign(0)
        return [*sums, self._assemble(state) @ self.potential.arrays[slots.MU][: self._graph.owned]]

    def _assemble(self, state: State) -> np.ndarray:
        weak, arrays = self._weak, self.potential.arrays
        weak.u.dat.data_wo[:] = state[self._name].values
        for function, slot in ((weak.drift, slots.DRIFT), (weak.mu, slots.MU)):
            function.dat.data_wo[:] = arrays[slot][: self._graph.owned]
        return fd.assemble(weak.form, tensor=self._assembled).dat.data_ro


def transport_rates(balance: Balance, rows: Rows, unknowns: Collection[str]) -> FluxRates | FormRates:
    """Whichever evaluates this field's transport."""
    return (FormRates if balance.is_weak_form else FluxRates)(balance, rows, unknowns)
