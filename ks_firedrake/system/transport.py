"""Evaluates transport by a flux along the links of a graph."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..meshes.graph import GraphMatrix
from ..schemes import slots
from ..schemes.link_flux import LinkFlux
from .assembly import Layer, Submatrix
from .balance import Balance
from .chemical_potential import ChemicalPotential
from .form_rates import FormRates
from .state import FLUID_BLOCK, State
from .terms import Rates, Rows, Stage


class FluxRates(Rates):
    """What flows into a volume is the sum of the flux over its links. It serves species and signals."""

    def __init__(self, balance: Balance, rows: Rows, unknowns: Collection[str]) -> None:
        self._balance, self._rows, self._graph, graph = balance, rows, balance.graph, balance.graph
        #: A species' `smooth_flux` may take its place for a while.
        self.flux: LinkFlux = balance.transport.flux
        self.potential = (
            ChemicalPotential(balance.name, balance.quantities, unknowns) if balance.is_species else None
        )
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


def transport_rates(balance: Balance, rows: Rows, unknowns: Collection[str]) -> FluxRates | FormRates:
    """Whichever evaluates this field's transport."""
    return (FormRates if balance.is_weak_form else FluxRates)(balance, rows, unknowns)
