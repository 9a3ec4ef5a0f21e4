"""All that a term may read, at any places or links: fields, gradients, integrals, Functions and flows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import ufl
from petsc4py import PETSc

from ..errors import about
from ..expressions import (
    AT_FIRST,
    AT_SECOND,
    COORDINATES,
    Expr,
    Program,
    Slot,
    array_name,
    constants_in,
    derivative,
    evaluate,
    finite_or_zero,
    is_internal,
    linear_relations,
    names_in,
    parameters_in,
    summands,
)
from ..fluid.taylor_hood import FluidFlow, TaylorHood
from ..meshes.boundary import areas, check_markers
from ..meshes.graph import Graph, Places
from ..meshes.means import means_on
from ..meshes.points import Probes
from ..model.averages import averaged
from ..model.derived import (
    BoundaryArea,
    BoundaryNormal,
    Coefficient,
    Convolution,
    DomainIntegral,
    Extreme,
    FluidOutflow,
    FluidVelocity,
    Gradient,
    Laplacian,
    Mean,
    Outflow,
    RampEnd,
)
from ..model.parameters import until_changed
from ..model.sensing_kernel import SensingKernel
from ..model.switches import compared_fields, field_behind, with_switches_ramped
from ..runtime.parallel import global_max, global_sum
from ..schemes import slots
from ..schemes.flow import GivenFlow
from ..schemes.links import ON_LINKS, Links
from ..schemes.sampling import Differentiated, function_at_nodes, function_on_links
from ..schemes.scheme import Scheme
from ..schemes.seam import Seam
from .convolution import convolution_matrix
from .state import FLUID_BLOCK, NO_FIELDS, State


class Inputs(dict[str, Any]):
    """The inputs of a loop over `places`: the given ones, and others that are computed on demand."""

    def __init__(self, quantities: "Quantities", places: Places, state: State, given: dict[str, Any]) -> None:
        super().__init__(given)
        self._quantities, self._places, self._state = quantities, places, state

    def __missing__(self, name: str) -> Any:
        if name in self._state:
            return self._state[name].on(self._places)
        if is_internal(name):
            return self._quantities.value(name, self._places, self._state, self["t"])
        return self._places.coordinates[name]


class Quantities:
    """Supplies a scheme's `derived` quantities."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.derived, self.parameters = scheme, scheme.derived, scheme.parameters
        self.sampling, model = scheme.sampling, scheme.model
        self.fluid = TaylorHood(model.fluid, scheme.signal_graph) if model.fluid else None
        graphs = (scheme.density_graph, scheme.signal_graph)
        self.fluid_flows = {
            graph: FluidFlow(self.fluid, graph, self.sampling) for graph in graphs if self.fluid
        }
        #: For each integral and convolution, its integrand and the places at which that is evaluated.
        self.integrands = {name: self._integrand(name) for name in self.derived.integrands()}
        terms = [term for equation in model.equations.values() for term in equation.terms.values()]
        #: The fields that a term of the model compares with anything.
        self.compared = compared_fields([*terms, *self.derived.integrands().values()], self.derived)
        self._programs: dict[tuple[int, ...], tuple[list[Expr], Program]] = {}
        self._matrices: dict[str, tuple[list[float], PETSc.Mat]] = {}
        self._derivatives: dict[int, dict[str, Expr]] = {}
        self._areas: dict[BoundaryArea | BoundaryNormal, np.ndarray] = {}
        self._points: dict[tuple[float, ...], np.ndarray] = {}
        for name, quantity in self.derived.items():  # a kernel that cannot be used is refused at once
            if isinstance(quantity, Convolution):
                self._convolution(name)
        for name in self.derived.integrals():  # and so is a point outside the mesh, or an unknown boundary
            self.weights(name)

    def _integrand(self, name: str) -> tuple[Expr, Places]:
        scheme, model, quantity = self.scheme, self.scheme.model, self.derived[name]
        assert isinstance(quantity, DomainIntegral | Convolution)
        integrand = with_switches_ramped(quantity.integrand, self.derived)
        if isinstance(quantity, Convolution):
            return scheme.averaged(integrand), scheme.signal_graph
        if quantity.point:
            return integrand, scheme.signal_graph
        if quantity.marker is not None:
            return averaged(integrand, self.derived, marker=quantity.marker), scheme.signal_graph
        has_species = not model.fields_in(integrand).isdisjoint(model.species)
        places: Places = scheme.density_graph if has_species else scheme.signal_graph
        if any(name in names_in(model.equations[each].reaction) for each in model.compartments):
            # What a compartment gains from a field must be the very sum that the field loses.
            terms = summands(ufl.as_ufl(quantity.integrand))
            for field in reversed(model.spatial_names):
                theirs = summands(model.equations[field].interior_reaction)
                ranks = [len(linear_relations(each)[0]) for each in (terms, theirs, [*terms, *theirs])]
                places = scheme.reaction_places(field) if ranks[2] < ranks[0] + ranks[1] else places
        return scheme.averaged(integrand), places

    @until_changed
    def weights(self, name: str) -> np.ndarray:
        """The weight of each place in an integral, a mean or a point value."""
        integral, places = cast(DomainIntegral, self.derived[name]), self.integrands[name][1]
        graph = self.sampling.signals
        if not (integral.point or integral.marker is not None):
            return places.volumes / (global_sum(places.comm, places.volumes) if integral.is_mean else 1)
        key = f"{self.scheme.model.key_of(name)}: {integral.operator}"
        if integral.marker is not None:
            check_markers(graph, [integral.marker], key)
            return areas(graph, integral.marker)
        return self._point_weights(key, point=[float(evaluate(x)) for x in integral.point])

    def _point_weights(self, key: str, point: list[float]) -> np.ndarray:
        if tuple(point) not in self._points:
            with about(key):
                self._points[tuple(point)] = Probes(np.array([point]), self.sampling.signals).nodal_weights()
        return self._points[tuple(point)]

    def possible_support(self, name: str) -> np.ndarray:
        """The places that have a weight in an integral or a point value, for any values of the parameters."""
        can_move = any(map(parameters_in, cast(DomainIntegral, self.derived[name]).point))
        return np.flatnonzero((self.weights(name) != 0) | can_move)

    def inputs(self, places: Places, state: State, t: float) -> Inputs:
        return Inputs(self, places, state, {"t": t})

    def evaluate(
        self,
        terms: Sequence[Expr],
        places: Places,
        state: State,
        t: float,
        given: Mapping[str, Any] | None = None,
    ) -> list[np.ndarray]:
        """Evaluate terms with NumPy. They are translated once, so pass the same objects again.

        :param given: values for some fields, in place of the state's. Gradients and integrals ignore them.
        """
        found = self._program(terms).run(Inputs(self, places, state, {"t": t, **(given or {})}))
        return [values + np.zeros(places.owned) for values in found]

    def means(self, term: Expr, graph: Graph, state: State, t: float) -> np.ndarray:
        """A term for each volume, integrated over it where it is rough."""
        return self.evaluate([self.scheme.averaged(term)], graph, state, t)[0]

    def _program(self, terms: Sequence[Expr]) -> Program:
        key = tuple(map(id, terms))
        if key not in self._programs:
            self._programs[key] = list(terms), Program(terms)  # kept alive, so that the ids stay theirs
        return self._programs[key][1]

    def value(self, name: str, places: Places, state: State, t: float) -> np.ndarray:
        """The values of a derived quantity at some places."""
        quantity, signals = self.derived[name], self.sampling.signals
        if isinstance(quantity, Gradient):
            return state[quantity.field].gradient(quantity.axis, places)
        if isinstance(quantity, Laplacian):
            return state[quantity.field].on(self.differentiated(quantity, places))
        if isinstance(quantity, Extreme):
            field = state[quantity.field]
            return field.graph.with_ghosts(field.values)[field.extreme_neighbours(quantity.is_highest)]
        if isinstance(quantity, RampEnd):
            return np.full(places.owned, self._ramp_end(quantity, state))
        if isinstance(quantity, Coefficient):
            return self._function_at(quantity, places)
        if isinstance(quantity, Mean):
            return self._mean_at(name, places, t=t if self._moves(name) else 0.0)
        if isinstance(quantity, BoundaryArea | BoundaryNormal):
            if quantity not in self._areas:
                self._areas[quantity] = self._area(quantity) / signals.volumes
            return self.sampling(self._areas[quantity], signals, places)
        if isinstance(quantity, Outflow):
            flow = cast(GivenFlow, self.scheme.links[quantity.field].given_flow)
            return self.sampling(flow.leaving(quantity.marker, t) / signals.volumes, signals, places)
        if isinstance(quantity, FluidVelocity | FluidOutflow):
            return self.of_fluid(quantity, state.blocks[FLUID_BLOCK], places)
        return self.spread(name, self._integral(name, state=state, t=t), places)

    @until_changed
    def differentiated(self, laplacian: Laplacian, places: Places) -> Differentiated:
        """What gives a Laplacian at some places."""
        model, name = self.scheme.model, laplacian.field
        open_boundaries = model.open_boundaries(name)
        return self.sampling.laplacian(self.scheme.graph_of(name), laplacian.power, open_boundaries, places)

    def _ramp_end(self, ramp: RampEnd, state: State) -> float:
        """The end of a field's ramp, or 0 without one. For an integral, it is the integral of that value."""
        lower, upper = state.ramps.get(str(field_behind(ramp.compared, self.derived)), (0.0, 0.0))
        is_integral = ramp.compared in self.integrands
        weight = global_sum(self.scheme.comm, self.weights(ramp.compared)) if is_integral else 1.0
        return weight * (upper if ramp.is_upper else lower)

    @np.errstate(all="ignore")
    def amplification(self, term: Expr, name: str, state: State, t: float) -> tuple[np.ndarray, np.ndarray]:
        """How errors pass through a source of the field `name`. Call this on all ranks.

        Returns, at that field's nodes, the change of the term if each other input changed by its own size,
        and the rate at which it damps the field itself. For u − 1, the first is large where the term is not.
        """
        graph, by_input = state[name].graph, self.derivatives(self.scheme.averaged(term))
        derivatives = dict(zip(by_input, self.evaluate(list(by_input.values()), graph, state, t)))
        none = np.zeros(graph.owned)
        damping = np.maximum(-derivatives.pop(name, none), 0)
        parts = [
            np.abs(factor) * self._magnitude(key, graph, state, t) for key, factor in derivatives.items()
        ]
        change = sum(parts, none)
        return np.where(np.isfinite(change), change, 0), damping

    def _magnitude(self, name: str, places: Places, state: State, t: float) -> np.ndarray | float:
        """An input's magnitude. For a weighted sum, such as an integral, it bounds that of its terms'."""
        if isinstance(laplacian := self.derived.get(name), Laplacian):
            return self.differentiated(laplacian, places).amplification * state[laplacian.field].magnitude
        if name not in self.integrands:
            return np.abs(self.inputs(places, state, t)[name])
        integrand, graph = self.integrands[name]
        inner = {key: each for key, each in self.derivatives(integrand).items() if key in self.integrands}
        sizes, *factors = map(np.abs, self.evaluate([integrand, *inner.values()], graph, state, t))
        sizes += sum(factor * self._magnitude(key, graph, state, t) for key, factor in zip(inner, factors))
        if isinstance(self.derived[name], DomainIntegral):
            return self.integrated(name, sizes)
        return self._convolution(name).norm(PETSc.NormType.INFINITY) * global_max(graph.comm, sizes)

    def _area(self, quantity: BoundaryArea | BoundaryNormal) -> np.ndarray:
        graph = self.sampling.signals
        if isinstance(quantity, BoundaryArea):
            return areas(graph, quantity.marker)
        normal = [*ufl.FacetNormal(graph.space.mesh()), ufl.zero(), ufl.zero()]
        return areas(graph, quantity.marker, normal[quantity.axis])

    @until_changed
    def _moves(self, name: str) -> bool:
        return any("t" in names_in(part) for part in cast(Mean, self.derived[name]).weighted)

    @until_changed
    def _mean_at(self, name: str, places: Places, *, t: float) -> np.ndarray:
        mean = cast(Mean, self.derived[name])
        graph = self.sampling.species if mean.marker is None else self.sampling.signals
        graph = places if isinstance(places, Graph) else graph
        (sampled,), found = self.evaluate([mean.formula], places, NO_FIELDS, t), means_on(graph).of(mean, t)
        return sampled if found is None else _where_defined(self.sampling(found, graph, places), sampled)

    @until_changed
    def _mean_on_links(self, name: str, graph: Graph, *, t: float) -> np.ndarray:
        mean, middles = cast(Mean, self.derived[name]), dict(zip(COORDINATES, graph.link_middles.T))
        sampled = self._program([mean.formula]).run(middles | {"t": t})[0] + np.zeros(graph.links)
        found = means_on(graph).of(mean, t, on_links=True)
        return sampled if found is None else _where_defined(found, sampled)

    def of_fluid(
        self, quantity: FluidVelocity | FluidOutflow, unknowns: np.ndarray, places: Places
    ) -> np.ndarray:
        """The fluid's velocity or outflow at some places. It is linear in the fluid's `unknowns`."""
        fluid = self.fluid
        assert fluid
        values = np.zeros(fluid.graph.owned)
        if isinstance(quantity, FluidOutflow):
            values = fluid.outflows(unknowns)[quantity.marker] / fluid.graph.volumes
        elif quantity.axis < fluid.dimension:
            values = fluid.at_vertices(unknowns)[:, quantity.axis].copy()
        return self.sampling(values, fluid.graph, places)

    @until_changed
    def _integral(self, name: str, *, state: State, t: float) -> np.ndarray | float:
        integrand, graph = self.integrands[name]
        return self.integrated(name, self.evaluate([integrand], graph, state, t)[0])

    def integrated(self, name: str, integrand: np.ndarray) -> np.ndarray | float:
        """The integral or the convolution of these values."""
        quantity, graph = self.derived[name], self.integrands[name][1]
        if isinstance(quantity, DomainIntegral):
            weights = self.weights(name)
            # The integrand need not be defined away from its boundary or point.
            return global_sum(graph.comm, weights * np.where(weights == 0, 0, integrand))
        result = np.empty(graph.owned)
        self._convolution(name).mult(graph.vector(integrand), graph.vector(result))
        return result

    def spread(self, name: str, integrated: np.ndarray | float, places: Places) -> np.ndarray:
        """The result of `integrated`, at some places."""
        if isinstance(integrated, np.ndarray):
            return self.sampling(integrated, self.sampling.signals, places)
        return np.full(places.owned, integrated)

    @until_changed
    def _convolution(self, name: str) -> PETSc.Mat:
        signal = next(
            each
            for each in self.scheme.model.signals.values()
            if each.kernel and name in names_in(each.production)
        )
        kernel = cast(SensingKernel, signal.kernel)
        numbers = [kernel.radius, *map(float, constants_in(kernel.profile))]
        if self._matrices.get(name, [None])[0] != numbers:
            with about(f"signals.{signal.name}", "."):
                kernel.check()
                self._matrices[name] = numbers, convolution_matrix(kernel, self.sampling.signals)
        return self._matrices[name][1]

    @until_changed
    def _function_at(self, function: Coefficient, places: Places) -> np.ndarray:
        graph = places if isinstance(places, Graph) else self.sampling.species
        return self.sampling(function_at_nodes(function, graph), graph, places)

    @until_changed
    def _function_on_links(self, name: str, graph: Graph) -> np.ndarray:
        return function_on_links(cast(Coefficient, self.derived[name]), graph)

    def on_links(self, links: Links, names: Iterable[str], state: State, t: float) -> dict[str, Any]:
        """The arrays among `names` that a loop over links takes from the fields or the mesh."""
        graph, nodal = links.graph, self.inputs(links.graph, state, t)
        found: dict[str, Any] = {"t": t}
        for name in names:
            source = name.removesuffix(ON_LINKS)
            if name == slots.KNOWN_FLOW:
                given = links.given_flow
                found[name] = given.at(t) if given else self.fluid_flows[graph].of(state.blocks[FLUID_BLOCK])
            elif links.tensor_weights and name in links.tensor_weights.factors:
                found[name] = links.tensor_weights.at(name, t)
            elif name in slots.ALONG:
                found[name] = graph.link_vectors[:, slots.ALONG.index(Slot(name))]
            elif source in COORDINATES:
                found[name] = graph.link_middles[:, COORDINATES.index(source)]
            elif name == slots.TILT:
                found[name] = cast(Seam, links.seam).tilt(t)
            elif isinstance(self.derived.get(source), Mean):
                found[name] = self._mean_on_links(source, graph, t=t if self._moves(source) else 0.0)
            elif source != name:
                found[name] = self._function_on_links(source, graph)
            elif name in state or name in self.derived:
                found[name] = graph.with_ghosts(nodal[name])
        return found

    def evaluate_on_links(
        self, terms: Sequence[Expr], links: Links, state: State, t: float, drift: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Evaluate with NumPy the expressions that `links` has written."""
        graph, program = links.graph, self._program(terms)
        names = [node.value for node in program.of_kind("input")]
        arrays = self.on_links(links, dict.fromkeys(map(array_name, names)), state, t)
        nodal = {slots.U: state[links.name].values if links.name in state else None, slots.DRIFT: drift}
        arrays |= {slot: graph.with_ghosts(values) for slot, values in nodal.items() if values is not None}
        ends, inputs = {AT_FIRST: graph.first, AT_SECOND: graph.second}, {}
        for name in names:
            values, end = arrays[array_name(name)], name.removeprefix(array_name(name))
            inputs[name] = values[ends[end]] if end else values
        return [values + np.zeros(graph.links) for values in program.run(inputs)]

    def blocks_behind(self, name: str) -> set[str]:
        """The fields that an input depends on, and FLUID_BLOCK if it does on the fluid."""
        behind = self.derived.behind([name])
        has_fluid = any(isinstance(self.derived.get(each), FluidVelocity | FluidOutflow) for each in behind)
        return behind.intersection(self.scheme.model.field_names) | ({FLUID_BLOCK} if has_fluid else set())

    def derivatives(self, term: Expr) -> dict[str, Expr]:
        """A term's derivatives by those of its inputs that depend on the unknowns. It must be the model's."""
        if id(term) not in self._derivatives:
            names = [name for name in sorted(names_in(term)) if self.blocks_behind(name)]
            self._derivatives[id(term)] = {name: finite_or_zero(derivative(term, name)) for name in names}
        return self._derivatives[id(term)]


def _where_defined(means: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(means), means, sampled)


class Tangent:
    """The quantities, linearised at a state."""

    def __init__(self, quantities: Quantities, state: State, t: float) -> None:
        self._quantities, self._state, self._t = quantities, state, t
        self._derivatives: dict[int, dict[str, np.ndarray]] = {}

    def __call__(self, name: str, places: Any, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The change of a field or quantity at `places`, if some blocks change by so much."""
        quantities, quantity = self._quantities, self._quantities.derived.get(name)
        if isinstance(places, FluidFlow):
            return places.of(changes[FLUID_BLOCK])
        if quantities.blocks_behind(name).isdisjoint(changes):
            return np.zeros(places.owned)
        if isinstance(quantity, FluidVelocity | FluidOutflow):
            return quantities.of_fluid(quantity, changes[FLUID_BLOCK], places)
        if isinstance(quantity, DomainIntegral | Convolution):
            integrand = self.of_term(*quantities.integrands[name], changes)
            return quantities.spread(name, quantities.integrated(name, integrand), places)
        field = quantity.field if isinstance(quantity, Gradient | Laplacian | Extreme) else name
        graph = self._state[field].graph
        if isinstance(quantity, Laplacian):
            places = quantities.differentiated(quantity, places)
        if isinstance(quantity, Gradient):
            return quantities.sampling.gradient(changes[field], graph, quantity.axis, places)
        if isinstance(quantity, Extreme):
            return graph.with_ghosts(changes[field])[
                self._state[field].extreme_neighbours(quantity.is_highest)
            ]
        return quantities.sampling(changes[field], graph, places)

    def of_term(self, term: Expr, graph: Places, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The change of a term at a graph's nodes."""
        if id(term) not in self._derivatives:
            derivatives = self._quantities.derivatives(term)
            found = self._quantities.evaluate(list(derivatives.values()), graph, self._state, self._t)
            self._derivatives[id(term)] = dict(zip(derivatives, found))
        parts = (factor * self(name, graph, changes) for name, factor in self._derivatives[id(term)].items())
        return sum(parts, np.zeros(graph.owned))
