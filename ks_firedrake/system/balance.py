"""One field's part of the system: its mass, its terms, its bounds and its fixed values."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import ufl

from ..expressions import Expr, evaluate, slope, symbol, tabulate
from ..meshes.boundary import boundary_nodes
from ..model.averages import averaged, means_in
from ..model.derived import Mean
from ..model.parameters import until_changed
from ..model.species import SpeciesEquation
from ..model.terms import PLACE_AND_TIME
from ..parallel import anywhere, global_sum, require
from ..schemes.scheme import Scheme
from ..schemes.weak_form import WeakForm
from .quantities import Quantities, Tangent
from .state import NO_FIELDS, State
from .terms import Label, Term


class Balance:
    """tau·volume·∂t field = Σ terms, in each volume whose value is not fixed."""

    def __init__(self, name: str, quantities: Quantities) -> None:
        scheme = quantities.scheme
        self.name, self.quantities, self.parameters = name, quantities, scheme.parameters
        self.graph = scheme.graph_of(name)
        self.links = scheme.links[name]
        self.transport = scheme.transport[name]
        self._model, self._equation = scheme.model, scheme.model.equations[name]
        self._signal, boundary = scheme.model.signals.get(name), self._equation.boundary
        self.is_species, self.is_elliptic = self._signal is None, name in scheme.model.elliptic
        #: Nothing but its mean of 0 settles its constant.
        self.has_mean_zero = bool(self._signal and self._signal.mean_zero)
        #: Whether any of it crosses the boundary; and whether it does so at fixed values.
        self.is_open, self.has_fixed_values = bool(boundary), bool(boundary.values)
        #: Whether those depend on the fields. They are then unknowns like all others.
        self.has_tied_values = bool(self._model.fields_in(*boundary.values.values()))
        self._values = [
            averaged(value, scheme.derived, marker=marker) for marker, value in boundary.values.items()
        ]
        #: A weak form has a mass of its own, and may push against a bound.
        self.is_weak_form = isinstance(self.transport, WeakForm)
        self.terms = self._terms(scheme)
        self._fixed = {marker: boundary_nodes(self.graph, marker) for marker in boundary.values}
        self.fixed_nodes = np.unique(np.concatenate([np.empty(0, dtype=int), *self._fixed.values()]))
        is_fixed = np.zeros(self.graph.owned)
        is_fixed[self.fixed_nodes] = 1
        #: 1 at the fixed nodes, with ghosts.
        self.is_fixed = self.graph.with_ghosts(is_fixed)
        self._conductances = np.empty(0)

    def _terms(self, scheme: Scheme) -> list[Term]:
        name, equation, graph, exchanging = self.name, self._equation, self.graph, scheme.network.exchanging
        label = Label.EXCHANGE if name in exchanging else Label.MAY_LAG
        # Where two graphs overlap, a reaction takes from one exactly what it gives to the other.
        spans_graphs = name in exchanging and len(set(map(scheme.graph_of, exchanging))) > 1
        places = scheme.sampling.overlaps if spans_graphs else graph
        if isinstance(equation, SpeciesEquation):
            terms = [Term(name, "transport", Label.TRANSPORT, self.transport, graph)]
            terms += [Term(name, "growth", label, equation.growth, places)] * equation.grows
            inflow = Term(name, "boundary", Label.INFLOW, equation.boundary.source, graph)
            return terms + [inflow] * bool(equation.boundary.fluxes)
        is_nonlinear = equation.has_link_terms or self.transport.is_limited
        moving = Label.TRANSPORT if is_nonlinear else Label.TRANSPORT | Label.LINEAR
        terms = [Term(name, "transport", moving, self.transport, graph)] * self.moves
        decay = Term(
            name, "decay", label | Label.LINEAR, -equation.decay * symbol(name), places, equation.decay
        )
        return [*terms, Term(name, "production", label, equation.production, places), decay]

    def labelled(self, label: Label) -> list[Term]:
        """The terms that have all of these labels."""
        return [term for term in self.terms if label in term.labels]

    @cached_property
    def sources(self) -> Expr:
        """All but the transport, per volume."""
        return ufl.as_ufl(sum(term.formula for term in self.terms if Label.TRANSPORT not in term.labels))

    @property
    def moves(self) -> bool:
        """Whether anything of it passes from one place to another."""
        return self._model.moves(self.name)

    @property
    def has_linear_transport(self) -> bool:
        return all(Label.LINEAR in term.labels for term in self.labelled(Label.TRANSPORT))

    @property
    @until_changed
    def tau(self) -> float:
        """The factor of the time derivative, which is 1 for a species."""
        return self._model.tau(self.name)

    @property
    def upper_bound(self) -> float:
        return self._model.species[self.name].upper_bound if self.is_species else np.inf

    @property
    def is_monotone(self) -> bool:
        """Across a negative link a signal may truly be negative, and a bound would add to it."""
        spreads = self._signal and (self._signal.diffuses or (self.moves and self.graph.degree > 1))
        return not (spreads and self.graph.negative_links) or self.transport.is_limited

    @until_changed
    def margins(self) -> tuple[float, float]:
        """How far beyond the lower and the upper bound the terms are singular: as μ is, or a rate √v."""
        if not self.is_species:
            return 0.0, np.inf
        regularised = self.quantities.scheme.regularised[self.name]
        uses_mu = self.transport.uses(self.transport.mu) if self.is_weak_form else self.graph.degree == 1
        is_steep = ~np.isfinite(
            tabulate(partial(slope, regularised.species.mobility), np.array([0, self.upper_bound]))
        )
        below, above = np.where(is_steep, 0.0, regularised.margins if uses_mu else np.inf).tolist()
        return below, above

    def fixed_values(self, state: State, t: float) -> np.ndarray:
        """The values at `fixed_nodes`. Those that are given are checked, and tied ones by `check_values`."""
        return self._at_fixed(self._boundary_values(state, t)) if self.has_tied_values else self._given(t=t)

    def fixed_changes(self, tangent: Tangent, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        """How those values change with the fields."""
        return self._at_fixed([tangent.of_term(value, self.graph, changes) for value in self._values])

    def check_values(self, state: State, t: float) -> None:
        """Raises TermError for a fixed value that the field cannot take."""
        graph = self.graph
        for (marker, nodes), values in zip(self._fixed.items(), self._boundary_values(state, t)):
            where = (graph.comm, self._model.key(self.name, f"boundary.{marker}"), graph.positions[nodes], t)
            require(np.isfinite(values[nodes]), "is not finite", *where)
            if self.is_species:
                require(values[nodes] >= 0, "is negative", *where)
                fault = f"is beyond the mobility's zero at {self.upper_bound:g}"
                require(values[nodes] <= self.upper_bound, fault, *where)

    @until_changed
    def _given(self, *, t: float) -> np.ndarray:
        self.check_values(NO_FIELDS, t)
        return self._at_fixed(self._boundary_values(NO_FIELDS, t))

    def _boundary_values(self, state: State, t: float) -> list[np.ndarray]:
        return self.quantities.evaluate(self._values, self.graph, state, t) if self._values else []

    def _at_fixed(self, by_boundary: list[np.ndarray]) -> np.ndarray:
        """Where two boundaries meet, the later one holds."""
        values = np.zeros(self.graph.owned if self._fixed else 0)
        for nodes, given in zip(self._fixed.values(), by_boundary):
            values[nodes] = given[nodes]
        return values[self.fixed_nodes]

    def with_fixed_values(self, values: np.ndarray, state: State, t: float) -> np.ndarray:
        """A copy, if there are any."""
        if self._fixed:
            values = values.copy()
            values[self.fixed_nodes] = self.fixed_values(state, t)
        return values

    def conductances(self, state: State, t: float) -> np.ndarray:
        """A signal's diffusion times each link's transmissibility. It is a new array only if it differs."""
        assert self._signal
        if self._signal.diffusion_depends_on_fields:  # a guess may be wrong, so only the solution is judged
            return np.fmax(self._diffusion_on_links(state, t), 0) * self.graph.transmissibility
        return self._known_conductances(t=t if "t" in self._diffusion_names else 0.0)

    @cached_property
    def _diffusion_names(self) -> set[str]:
        return self._model.derived.names_in(self._equation.terms.get("diffusion", 0))

    @cached_property
    def _diffusion_means(self) -> list[Mean]:
        return means_in(self._equation.terms.get("diffusion", 0))

    @until_changed
    def _known_conductances(self, *, t: float) -> np.ndarray:
        """For a smooth formula in the place, by the harmonic mean of the diffusion at a link's ends."""
        assert self._signal
        graph = self.graph
        is_rough = any(graph.means.of(mean, t, on_links=True) is not None for mean in self._diffusion_means)
        in_the_middle = is_rough or not self._diffusion_names.issubset(PLACE_AND_TIME)
        if in_the_middle:
            diffusion = self._diffusion_on_links(NO_FIELDS, t)
        else:
            diffusion = evaluate(self._signal.diffusion, self.quantities.inputs(graph, NO_FIELDS, t))
        positions = graph.link_middles if in_the_middle else graph.positions
        where = (graph.comm, f"signals.{self.name}.diffusion", positions, t)
        require(np.isfinite(diffusion), "is not finite", *where)
        require(diffusion >= 0, "is negative", *where)
        if in_the_middle or diffusion.ndim == 0:
            found = diffusion * graph.transmissibility
        else:
            diffusion = graph.with_ghosts(diffusion)
            with np.errstate(divide="ignore"):
                found = (
                    graph.transmissibility * 2 / (1 / diffusion[graph.first] + 1 / diffusion[graph.second])
                )
            if anywhere(graph.comm, found == 0):  # a diffusion that vanishes at one node alone is no wall
                in_between = np.fmax(self._diffusion_on_links(NO_FIELDS, t), 0) * graph.transmissibility
                found = np.where(found == 0, in_between, found)
        if anywhere(graph.comm, not np.array_equal(found, self._conductances)):
            self._conductances = found
        return self._conductances

    def _diffusion_on_links(self, state: State, t: float) -> np.ndarray:
        return self.quantities.evaluate_on_links([self.transport.terms["diffusion"]], self.links, state, t)[0]

    def diffusion_rate(self, state: State, t: float, density: float) -> float:
        """Of a species: diffusion/h² at this density, on average."""
        graph, inputs = self.graph, self.quantities.inputs(self.graph, state, t)
        inputs[self.name] = min(density, self.upper_bound / 2)
        diffusion = global_sum(graph.comm, evaluate(self._equation.terms["diffusion"], inputs, graph.owned))
        conductance = 2 * global_sum(graph.comm, graph.transmissibility[: graph.owned_links])
        return diffusion / graph.size * conductance / graph.total_volume
