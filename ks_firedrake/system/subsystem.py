"""F and ∂F/∂y for some of the fields, while the others stay as they are."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from petsc4py import PETSc

from ..log import event
from ..meshes.graph import GraphMatrix, Numbering, Places
from ..model.network import Channel
from ..parallel import global_sum
from .balance import Balance
from .blocks import Block, BlockMatrix, FarCoupling, Layer
from .guards import Guards
from .quantities import Tangent
from .reactions import LaggedReactions, ReactionRates
from .state import FLUID_BLOCK, State
from .terms import Label, Rates, Rows, Stage, Treatment
from .transport import FluxRates, transport_rates


class Subsystem(Numbering):
    """Its unknowns are the values of each of the `balances` in turn.

    :param with_fluid: whether the derivative by the fluid is wanted too.
    """

    def __init__(self, balances: Sequence[Balance], treatment: Treatment, with_fluid: bool = False) -> None:
        counts = [balance.graph.owned for balance in balances]
        super().__init__(sum(counts), balances[0].graph.comm)
        self.balances = {balance.name: balance for balance in balances}
        #: For each field, its part of the unknowns, and its rows of F.
        self.parts = {
            name: slice(end - n, end) for name, n, end in zip(self.balances, counts, accumulate(counts))
        }
        self.rows = {name: Rows(balance.graph) for name, balance in self.balances.items()}
        self._quantities, unknowns = balances[0].quantities, [*self.balances, *[FLUID_BLOCK] * with_fluid]

        moving = [balance for balance in balances if balance.labelled(Label.TRANSPORT)]
        self.transport = {each.name: transport_rates(each, self.rows[each.name], unknowns) for each in moving}
        lagging = [
            each for each in balances if each.labelled(Label.MAY_LAG) and treatment is Treatment.LAGGED
        ]
        self.lagged = {each.name: LaggedReactions(each) for each in lagging}
        self.implicit = self._implicit_reactions(treatment, unknowns)
        self._reactions = [each.rates(self.rows[name]) for name, each in self.lagged.items()] + self.implicit
        self._terms: list[Rates] = [*self.transport.values(), *self._reactions]

        blocks = [block for term in self._terms for block in term.blocks]
        self._near = [block for block in blocks if block.column_layer.name in self.balances]
        far = [block for block in blocks if block.column_layer.name not in self.balances]
        self._layers = [Layer(balance.name, balance.graph) for balance in balances]
        #: The part of the derivative that couples distant nodes, if there is one.
        self.far = FarCoupling(self._layers, far, self._quantities.sampling) if far else None
        #: Whether the matrix lacks a part of the derivative: that one, or that of tied boundary values.
        self.is_far = bool(far) or any(balance.has_tied_values for balance in balances)

    def _implicit_reactions(self, treatment: Treatment, unknowns: Collection[str]) -> list[ReactionRates]:
        """One loop for the reactions at each kind of places, and one for the inflows."""
        by_places: dict[tuple[Places, bool], list[Channel]] = {}
        for name, balance in self.balances.items():
            for label in (Label.MAY_LAG, Label.EXCHANGE, Label.INFLOW):
                terms = [] if label is Label.MAY_LAG and name in self.lagged else balance.labelled(label)
                if not terms:
                    continue
                channels = [Channel(sum(term.formula for term in terms), {name: 1})]
                if (
                    label is Label.EXCHANGE and treatment is not Treatment.TYPED
                ):  # so that guards keep the totals
                    channels = [
                        c for c in self._quantities.scheme.network.channels if next(iter(c.yields)) == name
                    ]
                channels = [replace(c, rate=self._quantities.scheme.averaged(c.rate)) for c in channels]
                by_places.setdefault((terms[0].places, label is Label.INFLOW), []).extend(channels)
        found = []
        for (places, is_inflow), channels in by_places.items():
            guards = None if treatment is Treatment.TYPED else Guards(channels, self.balances)
            found.append(
                ReactionRates(channels, places, self.rows, self._quantities, guards, is_inflow, unknowns)
            )
        return found

    def prepare(self, stage: Stage) -> dict[str, float]:
        """Call it before the first `evaluate` of a stage. Returns what lagged reactions supply in that."""
        self._t = stage.t
        #: For each signal that moves, `FluxRates.spread`.
        self.spreads: dict[str, np.ndarray] = {}
        for name, balance in self.balances.items():
            rows, transport = self.rows[name], self.transport.get(name)
            rows.pace = (balance.tau or stage.relaxation) / stage.dt
            if transport:
                transport.prepare(stage)
            if isinstance(transport, FluxRates) and not balance.is_species:
                self.spreads[name] = transport.spread(stage.known)
                rows.pace = rows.pace or global_sum(self.comm, self.spreads[name]) / rows.graph.total_volume
        for reactions in self._reactions:
            reactions.prepare(stage)
        return {name: lagged.update(stage) for name, lagged in self.lagged.items()}

    @event("KSRate")
    def evaluate(self, state: State) -> None:
        """Fill `rows` with F. Fixed values are left to the caller."""
        self._state = state
        for rows in self.rows.values():
            rows.rate.fill(0)
            rows.sums.fill(0)
        for term in self._terms:
            term.add_rates(state)

    @event("KSJacobian")
    def differentiate(self) -> PETSc.Mat:
        """∂F/∂y at the last state, without the `far` part. The next call overwrites the matrix."""
        for rows in self.rows.values():
            rows.slopes.values.fill(0)
        for term in self._terms:
            term.add_slopes()
        return self._matrix.assembled()

    @property
    def matrix(self) -> PETSc.Mat:
        """That matrix before it has values."""
        return self._matrix.assembled()

    def tangent(self) -> Tangent:
        """At the last state."""
        return Tangent(self._quantities, self._state, self._t)

    @cached_property
    def _matrix(self) -> GraphMatrix | BlockMatrix:
        slopes = [rows.slopes for rows in self.rows.values()]
        if len(slopes) == 1 and not self._near:
            return slopes[0]
        own = [
            Block(layer, layer, *each.pattern.coordinates, each.values)
            for layer, each in zip(self._layers, slopes)
        ]
        return BlockMatrix(self._layers, own + self._near, self._quantities.sampling)

    @contextmanager
    def smoothed(self) -> Iterator[None]:
        """Meanwhile, the species move by their `smooth_flux`."""
        fluxes = {
            name: each
            for name, each in self.transport.items()
            if isinstance(each, FluxRates) and each.potential
        }
        try:
            for name, each in fluxes.items():
                each.flux = self.balances[name].transport.smooth_flux
            yield
        finally:
            for name, each in fluxes.items():
                each.flux = self.balances[name].transport.flux
