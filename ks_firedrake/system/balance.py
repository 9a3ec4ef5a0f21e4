"""One field's part of the system: its terms, its bounds and its constraints."""

from collections.abc import Collection, Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..data.other_fields import as_field
from ..expressions import Expr, evaluate, slope, symbol, tabulate
from ..meshes.means import means_on
from ..model.averages import means_in
from ..model.derived import Mean
from ..model.parameters import until_changed
from ..model.species import SpeciesEquation
from ..model.switches import with_switches_ramped
from ..model.terms import PLACE_AND_TIME
from ..runtime.parallel import anywhere, global_sum, require
from ..schemes.scheme import Scheme
from ..schemes.weak_form import WeakForm
from .assembly import Submatrix
from .block import Block, Variable
from .constraints import constraints_of
from .quantities import Quantities
from .state import NO_FIELDS, State
from .terms import Label, Term


class Balance(Block):
    """The block of one field: tau·volume·∂t field = Σ terms, in each volume without a Dirichlet value."""

    def __init__(self, name: str, quantities: Quantities) -> None:
        scheme = quantities.scheme
        self.name = self.size_name = name
        self.layout = self.graph = graph = scheme.graph_of(name)
        self.quantities, self.parameters = quantities, scheme.parameters
        self.links = scheme.links[name]
        self.transport = scheme.transport[name]
        self._model, self._equation = scheme.model, scheme.model.equations[name]
        self._signal = scheme.model.signals.get(name)
        self.is_species, self.is_elliptic = self._signal is None, name in scheme.model.elliptic
        #: Whether it is the Lagrange multiplier of a species' obstacle.
        self.is_multiplier = name in scheme.model.multipliers.values()
        is_with_species = self.is_species or (
            graph is not scheme.signal_graph and name in scheme.model.auxiliaries
        )
        self.variables = [
            Variable(
                name,
                graph.volumes,
                "species_nodes" if is_with_species else "signal_nodes",
                is_multiplier=self.is_multiplier,
            )
        ]
        #: Whether any of it crosses the boundary.
        self.is_open = bool(self._equation.boundary)
        #: A weak form has a mass of its own, and may push against a bound.
        self.is_weak_form = isinstance(self.transport, WeakForm)
        self.terms, self.constraints = self._terms(scheme), constraints_of(name, quantities)
        exempt = np.append(self.constraints.nodes, graph.followers)
        #: The nodes at which a step can make an error: those that neither are given nor follow others.
        self.evolving = np.delete(np.arange(graph.owned), exempt) if len(exempt) else slice(None)
        self._conductances = np.empty(0)

    def mass(self) -> list[Submatrix]:
        if self.is_weak_form and self.is_species:
            return [Submatrix.of(self.transport.mass(), self.layer, self.layer)]
        is_free = 1 - self.constraints.indicator[: self.graph.owned]
        return [Submatrix.diagonal(self.tau * self.graph.volumes * is_free, self.layer)]

    def size(self, state: State) -> float:
        return state[self.name].magnitude

    def columns(self, state: State) -> dict[str, float]:
        name, field = self.name, state[self.name]
        return {f"{name}_min": field.span[0], f"{name}_max": field.span[1], f"{name}_mass": field.mass}

    def functions(self) -> dict[str, Any]:
        return {self.name: as_field(fd.Function(self.graph.space, name=self.name), self.graph.volumes)}

    def write(self, values: np.ndarray, functions: Mapping[str, Any]) -> None:
        functions[self.name].dat.data_wo[:] = values

    def read(self, functions: Mapping[str, Any]) -> np.ndarray:
        return functions[self.name].dat.data_ro

    def _terms(self, scheme: Scheme) -> list[Term]:
        name, equation, graph, places = (
            self.name,
            self._equation,
            self.graph,
            scheme.reaction_places(self.name),
        )
        label = Label.EXCHANGE if name in scheme.network.exchanging else Label.MAY_LAG
        if isinstance(equation, SpeciesEquation):
            terms = [Term(name, "transport", Label.TRANSPORT, self.transport, graph)]
            terms += [Term(name, "growth", label, equation.growth, places)] * equation.grows
            inflow = Term(name, "boundary", Label.INFLOW, equation.boundary.source, graph)
            return terms + [inflow] * bool(equation.boundary.fluxes)
        is_nonlinear = self.is_weak_form or equation.has_link_terms or self.transport.is_limited
        moving = Label.TRANSPORT if is_nonlinear else Label.TRANSPORT | Label.LINEAR
        terms = [Term(name, "transport", moving, self.transport, graph)] * self.moves
        decay = Term(
            name, "decay", label | Label.LINEAR, -equation.decay * symbol(name), places, equation.decay
        )
        return [*terms, Term(name, "production", label, equation.production, places), decay]

    def can_read(self, names: Collection[str]) -> bool:
        """Whether these inputs have values at the field's nodes."""
        return True

    def labelled(self, label: Label) -> list[Term]:
        """The terms that have all of these labels."""
        return [term for term in self.terms if label in term.labels]

    @cached_property
    def sources(self) -> Expr:
        """All but the transport, per volume."""
        return ufl.as_ufl(sum(term.formula for term in self.terms if Label.TRANSPORT not in term.labels))

    @cached_property
    def ramped_sources(self) -> Expr:
        """The sources, with the switches as a stage has them."""
        return with_switches_ramped(self.sources, self.quantities.derived)

    @np.errstate(all="ignore")
    def sources_at(self, values: np.ndarray | float, state: State, t: float) -> np.ndarray:
        """The sources at this rank's nodes, if the field had these values in the state."""
        changed = state.replaced({self.name: values + np.zeros(self.graph.owned)})
        return self.quantities.means(self.sources, self.graph, changed, t)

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
    def upper_bound(self) -> float:  # type: ignore[override]
        return self._model.species[self.name].upper_bound if self.is_species else np.inf

    @property
    def lower_bound(self) -> float:
        """The bound that a species' flux keeps; or 0, which a signal has under the conditions of `Limits`."""
        return self._model.species[self.name].lower_bound if self.is_species else 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound, also where those are obstacles."""
        return self._model.species[self.name].bounds if self.is_species else (0.0, np.inf)

    @property
    def is_monotone(self) -> bool:
        """Whether non-negative data keep it non-negative. If not, a bound would add to the field."""
        if self._signal and self._signal.mean_zero:
            return False
        spreads = self._signal and (self._signal.diffuses or (self.moves and self.graph.degree > 1))
        return not (spreads and self.graph.negative_links) or self.transport.is_limited

    @until_changed
    def margins(self) -> tuple[float, float]:
        """How far beyond the lower and the upper bound the terms are singular: as μ is, or a rate √v."""
        if not self.is_species:
            return 0.0, np.inf
        regularised = self.quantities.scheme.regularised[self.name]
        species, bounds = regularised.species, np.array(self.bounds)
        is_singular = self.transport.uses(self.transport.mu) if self.is_weak_form else self.graph.degree == 1
        if species.is_phase_field:
            is_singular = ~np.isfinite(tabulate(partial(slope, species.potential.derivative), bounds))
        elif species.has_given_bounds:
            is_singular &= np.isinf(species.obstacles)
        is_steep = ~np.isfinite(tabulate(partial(slope, species.mobility), bounds))
        below, above = np.where(is_steep, 0.0, np.where(is_singular, regularised.margins, np.inf)).tolist()
        return below, above

    def conductances(self, state: State, t: float) -> np.ndarray:
        """A signal's diffusion times each link's transmissibility. It is a new array only if it differs."""
        assert self._signal
        if self._signal.has_link_diffusion:  # a guess may be wrong, so only the solution is judged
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
        """The conductances of a diffusion that depends on no field. A smooth one takes the harmonic mean."""
        assert self._signal
        graph = self.graph
        is_rough = any(
            means_on(graph).of(mean, t, on_links=True) is not None for mean in self._diffusion_means
        )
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
        """A species' mean diffusion/h² at this density."""
        graph, inputs = self.graph, self.quantities.inputs(self.graph, state, t)
        inputs[self.name] = min(density, self.upper_bound / 2)
        diffusion = global_sum(graph.comm, evaluate(self._equation.terms["diffusion"], inputs, graph.owned))
        conductance = 2 * global_sum(graph.comm, graph.transmissibility[: graph.owned_links])
        return diffusion / graph.size * conductance / graph.total_volume
