"""A species that moves by a flux along the links of a graph, as compiled loops."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from ..model.quadrature import Table
from . import slots
from .balance import Block, Layer
from .graph import GraphMatrix
from .link_loops import CrossBlocks, LinkLoops, link_arrays
from .links import Links
from .movement import Movement
from .species_balance import SpeciesBalance
from .state import State
from .transport import Transport

# The smooth flux integrates the diffusion from this share of the typical density.
_ANCHOR = 1e-6


class FluxBalance(SpeciesBalance):
    """What flows out of a volume is Σ transmissibility·flux over its links."""

    def __init__(self, transport: Transport, links: Links, typical_density: float) -> None:
        super().__init__(transport, links.graph)
        self.links, self._typical_density = links, typical_density
        self.movement = Movement(transport, links)
        #: The derivative by this species.
        self.jacobian = GraphMatrix(self.graph)
        self.data |= link_arrays(links, self.jacobian) | {slots.FIXED: self.fixed.indicator, "t": 0.0}
        # Apart from `data`, where an old field would hide the present one from the loops over volumes.
        self._link_inputs: dict[str, Any] = {}
        self._by_signal: dict[str, np.ndarray] = {}
        self._loops = self._true_loops = LinkLoops(links, self.movement.flux())
        self._cross = CrossBlocks(links, self.jacobian, self._loops.inputs)
        #: Whether a link needs no more than u, μ and the drift at its ends.
        self.is_plain = not (self._loops.flux.coefficients or transport.species.has_link_terms)

    def follow(self, state: State) -> None:
        super().follow(state)
        self._read_links(state)

    def _read_links(self, state: State) -> None:
        if not self.is_plain:
            self._link_inputs = self.links.inputs(self._true_loops.inputs, state, self.data["t"])

    def assemble_residual(self) -> None:
        self.assemble_local_residual()
        self._loops.residual(self.graph.links, self.data | self._link_inputs)

    def blocks(self, unknowns: Collection[str]) -> list[Block]:
        entries = {self.name: self.jacobian.values}
        for signal in self.steering(unknowns):
            entries[signal] = self._by_signal.setdefault(signal, np.zeros_like(self.jacobian.values))
        return self._cross.blocks(unknowns) + [
            Block(Layer(self.name, self.graph), Layer(name, self.graph), *self.jacobian.pattern, values)
            for name, values in entries.items()
        ]

    def assemble_jacobian(self, unknowns: Collection[str]) -> None:
        self.assemble_local_jacobian(self.jacobian.values, self.jacobian.diagonal)
        data = self.data | self._link_inputs
        self._loops.by_own(self.graph.links, data)
        for signal in self.steering(unknowns):
            entries = self._by_signal[signal]
            entries[:] = 0
            arrays = {slots.ENTRIES: entries, slots.PULL: self.drift_slope(signal)}
            self._loops.by_drift(self.graph.links, data | arrays)
        if not self.is_plain:
            self._cross.assemble(self._loops, data, unknowns)

    def energy(self, state: State) -> np.ndarray:
        self._read_links(state)
        return super().energy(state)

    def dissipation(self) -> float:
        for values in (self.values, self.mu, self.drift):
            self.graph.update_ghosts(values)
        return float(self._true_loops.dissipation(self.graph.owned_links, self.data | self._link_inputs)[0])

    def use_smooth_flux(self, smooth: bool) -> None:
        """Swap in a flux with no logarithm or limiter, whose solution is a first guess for hard stages."""
        self._loops = self._smooth_loops if smooth else self._true_loops

    @cached_property
    def _smooth_loops(self) -> LinkLoops:
        density = self._typical_density
        table = None if density == 1 else Table(density, anchor=_ANCHOR * min(density, self.upper_bound))
        return LinkLoops(self.links, self.movement.smooth_flux(table))
