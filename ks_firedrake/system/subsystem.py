"""F and ∂F/∂y for some of the fields, while the others stay as they are."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from petsc4py import PETSc

from ..meshes.graph import GraphMatrix, Numbering, Places
from ..meshes.single_node import SingleNode
from ..model.derived import Laplacian
from ..model.network import Channel, Weights
from ..model.switches import with_switches_ramped
from ..runtime.log import event
from ..runtime.parallel import global_sum
from .assembly import Layer, NonlocalPart, StackedMatrix, Submatrix
from .balance import Balance
from .compartment_rates import CompartmentRates
from .compartment_totals import settle_round_off
from .guards import Guards
from .ramps import Ramps
from .reactions import LaggedReactions, ReactionRates
from .state import FLUID_BLOCK, State
from .terms import Label, Rates, Rows, Stage, Treatment
from .transport import FluxRates, transport_rates


class Subsystem(Numbering):
    """A part of the system, whose unknowns are the values of each of the `balances` in turn.

    :param totals: gives the conserved totals. Those with a compartment are then kept to round-off.
    :param with_fluid: whether the derivative by the fluid is wanted too.
    :param is_explicit: whether no derivative is wanted. Then `prepare` must get each state that is evaluated.
    """

    def __init__(
        self,
        balances: Sequence[Balance],
        treatment: Treatment,
        totals: Callable[[], list[Weights]] = list,
        with_fluid: bool = False,
        is_explicit: bool = False,
    ) -> None:
        counts = [balance.graph.owned for balance in balances]
        super().__init__(sum(counts), balances[0].graph.comm)
        self.balances = {balance.name: balance for balance in balances}
        #: For each field, its part of the unknowns, and its rows of F.
        self.parts = {
            name: slice(end - n, end) for name, n, end in zip(self.balances, counts, accumulate(counts))
        }
        self.rows = {name: Rows(balance.graph) for name, balance in self.balances.items()}
        #: The constraints of the fields that have any.
        self.constraints = {each.name: each.constraints for each in balances if each.constraints}
        self.quantities = balances[0].quantities
        model = self.quantities.scheme.model
        unknowns = [] if is_explicit else [*self.balances, *[FLUID_BLOCK] * with_fluid]

        #: The names of the compartments among the unknowns.
        self.compartments = [name for name in self.balances if name in model.compartments]
        self._all_totals = totals
        species = [model.species[name] for name in self.balances if name in model.species]
        #: Whether each species is a density above 0 with an equation of second order.
        self.is_classical = all(each.is_classical for each in species)
        #: For each species that has any: its name, that of its multiplier, and its obstacles.
        self.obstacles = [(each.name, each.multiplier, each.obstacles) for each in species if each.multiplier]
        #: The fields whose equations differentiate their own Laplacian.
        self.of_fourth_order = list(filter(model.is_of_fourth_order, self.balances))
        #: Whether some fields are coupled so strongly that no sweep over them would converge.
        self.is_monolithic = not model.auxiliaries.keys().isdisjoint(self.balances) or any(
            name not in model.species or not model.species[name].is_of_fourth_order
            for name in self.of_fourth_order
            if len(balances) > 1
        )

        moving = [balance for balance in balances if balance.labelled(Label.TRANSPORT)]
        self.transport = {each.name: transport_rates(each, self.rows[each.name], unknowns) for each in moving}
        lagging = [
            each for each in balances if each.labelled(Label.MAY_LAG) and treatment is Treatment.LAGGED
        ]
        self.lagged = {each.name: LaggedReactions(each) for each in lagging}
        self.implicit = self._implicit_reactions(treatment, unknowns)
        self._reactions = [each.rates(self.rows[name]) for name, each in self.lagged.items()] + self.implicit
        self._terms: list[Rates] = [*self.transport.values(), *self._reactions]

        blocks = [self._by_field(block) for term in self._terms for block in term.blocks]
        self._local = [block for block in blocks if block.column_layer.name in self.balances]
        distant = [block for block in blocks if block.column_layer.name not in self.balances]
        self._layers = [balance.layer for balance in balances]
        #: The part of the Jacobian that couples distant nodes, if there is one.
        self.nonlocal_part = (
            NonlocalPart(self._layers, distant, self.quantities.sampling) if distant else None
        )
        #: Whether the matrix lacks that part, or the derivative of field-dependent Dirichlet values.
        self.is_nonlocal = bool(distant) or any(each.depends_on_fields for each in self.constraints.values())

    def _by_field(self, block: Submatrix) -> Submatrix:
        """A derivative by a Laplacian is one by its field, which is sampled through that operator."""
        name, places = block.column_layer
        if not isinstance(laplacian := self.quantities.derived.get(name), Laplacian):
            return block
        return replace(
            block, column_layer=Layer(laplacian.field, self.quantities.differentiated(laplacian, places))
        )

    def _implicit_reactions(self, treatment: Treatment, unknowns: Collection[str]) -> list[ReactionRates]:
        """One loop for the reactions at each kind of places, and one for the inflows."""
        by_places: dict[tuple[Places, bool], list[Channel]] = {}
        derived = self.quantities.derived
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
                        c for c in self.quantities.scheme.network.channels if next(iter(c.yields)) == name
                    ]
                if treatment is not Treatment.TYPED:
                    channels = [replace(c, rate=with_switches_ramped(c.rate, derived)) for c in channels]
                channels = [replace(c, rate=self.quantities.scheme.averaged(c.rate)) for c in channels]
                by_places.setdefault((terms[0].places, label is Label.INFLOW), []).extend(channels)
        # The two sides of an exchange with a compartment are evaluated apart, and must get the same ramps.
        shared = Ramps.for_exchanges(self.balances) if self.compartments else None
        found = []
        for (places, is_inflow), channels in by_places.items():
            guards = None if treatment is Treatment.TYPED else Guards(channels, self.balances, shared)
            kind = CompartmentRates if isinstance(places, SingleNode) else ReactionRates
            found.append(kind(channels, places, self.rows, self.quantities, guards, is_inflow, unknowns))
        return found

    def prepare(self, stage: Stage) -> dict[str, float]:
        """Set up a stage before its first `evaluate`. Returns the amounts that lagged reactions supply."""
        self.t = stage.t
        self._totals = [
            weights
            for weights in (self._all_totals() if self.compartments else ())
            if weights.keys() <= self.rows.keys() and not weights.keys().isdisjoint(self.compartments)
        ]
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
    def evaluate(self, state: State, without_transport: Collection[str] = ()) -> None:
        """Fill `rows` with the sums of the terms, before the constraints.

        :param without_transport: the fields whose transport is left out.
        """
        self.state = state
        for rows in self.rows.values():
            rows.rate.fill(0)
            rows.sums.fill(0)
        for name, transport in self.transport.items():
            if name not in without_transport:
                transport.add_rates(state)
        for reactions in self._reactions:
            reactions.add_rates(state)
        if self._totals:
            settle_round_off(self._totals, self.rows, self.compartments)

    def rates_by_layer(self) -> list[tuple[Layer, np.ndarray]]:
        """The arrays to which the loops add. `evaluate` gathers into `rows` those at other places."""
        own = [(layer, rows.rate) for layer, rows in zip(self._layers, self.rows.values())]
        return own + [pair for reactions in self._reactions for pair in reactions.rates_elsewhere]

    def rate(self) -> np.ndarray:
        """F at the last state, with the constraints."""
        rate = np.concatenate([rows.rate[: rows.graph.owned] for rows in self.rows.values()])
        for name, constraints in self.constraints.items():
            given = constraints.values(self.state, self.t)
            constraints.constrain(rate[self.parts[name]], self.state[name].values, given)
        return rate

    @event("KSJacobian")
    def differentiate(self) -> PETSc.Mat:
        """The local part of ∂F/∂y at the last state. The next call overwrites the matrix."""
        for rows in self.rows.values():
            rows.jacobian.values.fill(0)
        for term in self.transport.values():
            for block in term.blocks:
                block.entries.fill(0)
        self.add_derivatives()
        return self._matrix.assembled()

    def add_derivatives(self) -> None:
        """Add the terms' derivatives at the last state to the entries of the blocks."""
        for term in self._terms:
            term.add_derivatives()

    @property
    def local_blocks(self) -> list[Submatrix]:
        """The blocks of the local part: first each field's derivative by itself, and then the others."""
        own = [
            Submatrix(layer, layer, *rows.jacobian.pattern.coordinates, rows.jacobian.values)
            for layer, rows in zip(self._layers, self.rows.values())
        ]
        return own + self._local

    @property
    def matrix(self) -> PETSc.Mat:
        """The Jacobian matrix, with the blocks' present entries."""
        return self._matrix.assembled()

    @cached_property
    def _matrix(self) -> GraphMatrix | StackedMatrix:
        if len(self.rows) == 1 and not self._local:
            return next(iter(self.rows.values())).jacobian
        return StackedMatrix(self._layers, self.local_blocks, self.quantities.sampling)

    @contextmanager
    def smoothed(self) -> Iterator[None]:
        """Let the species move by their `smooth_flux` while this context is open."""
        fluxes = {
            name: each
            for name, each in self.transport.items()
            if isinstance(each, FluxRates) and each.potential
        }
        before = [each.flux for each in fluxes.values()]
        try:
            for name, each in fluxes.items():
                each.flux = self.balances[name].transport.smooth_flux
            yield
        finally:
            for each, flux in zip(fluxes.values(), before):
                each.flux = flux
