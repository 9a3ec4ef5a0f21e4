"""A species' chemical potential μ at the nodes, and its energy."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..expressions import Expr, Kernel, Slot, as_constant, derivative, evaluate, names_in
from ..schemes import slots
from .quantities import Inputs, Quantities
from .state import State
from .terms import Stage

_U, _VOLUME = slots.U.here, slots.VOLUME.here


class ChemicalPotential:
    """A species' drift, μ = F'(u) + drift, and their derivatives, at the nodes and their ghosts.

    Here the drift includes −κ Δu and the multiplier of any obstacle.
    """

    def __init__(self, name: str, quantities: Quantities, unknowns: Collection[str]) -> None:
        scheme, self._quantities = quantities.scheme, quantities
        self.graph, self._regularised = scheme.graph_of(name), scheme.regularised[name]
        species = self._species = self._regularised.species
        own_drift = species.own_drift if scheme.flux else 0  # a weak form has its own Laplacian
        self._outer_drift = scheme.drifts[name]
        self._drift = self._outer_drift + own_drift
        drivers = [*species.sensitivity, *sorted(names_in(species.external) | names_in(own_drift))]
        #: The inputs of the drift that change with the unknowns.
        self.steering = [
            driver for driver in drivers if not quantities.blocks_behind(driver).isdisjoint(unknowns)
        ]
        #: What the loops over links read.
        self.arrays: dict[str, np.ndarray] = {
            slot: np.zeros(self.graph.with_ghosts_size)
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
        self._state, self._t, graph, name = state, t, self.graph, self._species.name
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
        given = {"t": self._t, slots.VOLUME: self.graph.volumes, **self.arrays, **(more or {})}
        return Inputs(self._quantities, self.graph, self._state, given)

    def _fill(self, target: Slot, key: str, formula: Callable[[], Expr], inputs: Mapping[str, Any]) -> None:
        if key not in self._loops:
            self._loops[key] = Kernel(
                self.graph.comm, [(f"{target.variable}[i] = {{}}", formula())], targets=[target]
            )
        self._loops[key](self.graph.owned, inputs)
        self.graph.update_ghosts(self.arrays[target])

    @cached_property
    def _energy(self) -> Kernel:
        regularised, drift, (lower, upper) = self._regularised, self._outer_drift, self._species.bounds
        internal, potential = regularised.energy(_U), regularised.potential(_U)
        # The last term stands for the round-off in μ, which is there even where μ is 0.
        halfway = _U / 2 if lower <= 0 <= upper else (_U + as_constant(np.clip(0, lower, upper))) / 2
        size = abs(internal) + abs(_U) * (abs(drift) + abs(potential - regularised.potential(halfway)))
        stores = [("drift[i] = {}", self._drift), ("mu[i] = {}", self._potential + self._drift)]
        sums = [_VOLUME * (internal + _U * drift), _VOLUME * size]
        return Kernel(self.graph.comm, stores, sums, [slots.DRIFT, slots.MU])
