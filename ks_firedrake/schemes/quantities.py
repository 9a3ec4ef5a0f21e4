"""A model's gradients, integrals and Functions on a mesh, and how they change with the fields."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import about
from ..model.derived import (
    BoundaryArea,
    Coefficient,
    Convolution,
    Derived,
    DomainIntegral,
    Extreme,
    FluidOutflow,
    FluidVelocity,
    Gradient,
)
from ..model.equations import Model
from ..parallel import global_sum
from ..pointwise.program import Program
from ..pointwise.symbols import constants_in, derivative, finite_or_zero, names_in
from . import coefficients
from .boundary import areas
from .convolution import convolution_matrix
from .fluid import FluidScheme
from .graph import Graph, Places
from .sampling import Sampling
from .state import Field, Inputs, State


class Quantities:
    """Supplies each of `derived` at any of a scheme's places. The scheme may add to them."""

    def __init__(self, model: Model, sampling: Sampling, fluid: FluidScheme | None) -> None:
        self.model, self.sampling, self._fluid = model, sampling, fluid
        self.derived = Derived(model.derived)
        self.integrands = {name: Program([expr]) for name, expr in model.derived.integrands().items()}
        self._steady: dict[tuple[str, object], np.ndarray] = {}
        self._latest: dict[str, tuple[list[Field], float | None, Any]] = {}
        self._matrices: dict[str, tuple[list[float], PETSc.Mat]] = {}
        self.update()

    def update(self) -> None:
        """Take up what has been assigned to the Constants and Functions."""
        self._latest.clear()
        self._steady = {
            key: values
            for key, values in self._steady.items()
            if isinstance(self.derived[key[0]], BoundaryArea)
        }
        for signal in self.model.signals.values():
            kernel = signal.kernel
            if kernel:
                (name,) = names_in(signal.production)
                numbers = [kernel.radius, *(float(constant) for constant in constants_in(kernel.profile))]
                if self._matrices.get(name, [None])[0] != numbers:
                    with about(f"signals.{signal.name}", "."):
                        kernel.check()
                        self._matrices[name] = numbers, convolution_matrix(kernel, self.sampling.signals)

    def graph_of(self, field: str) -> Graph:
        return self.sampling.species if field in self.model.species else self.sampling.signals

    def home(self, name: str) -> Graph:
        """Where the integrand of an integral or a convolution is evaluated."""
        return self._homes[name]

    @cached_property
    def _homes(self) -> dict[str, Graph]:
        homes = {}
        for name, integrand in self.derived.integrands().items():
            has_species = not self.model.fields_in(integrand).isdisjoint(self.model.species)
            on_species = has_species and isinstance(self.derived[name], DomainIntegral)
            homes[name] = self.sampling.species if on_species else self.sampling.signals
        return homes

    def value(self, name: str, places: Places, state: State, t: float) -> np.ndarray:
        quantity = self.derived[name]
        if isinstance(quantity, Gradient):
            return state[quantity.field].gradient(quantity.axis, places)
        if isinstance(quantity, Extreme):
            field = state[quantity.field]
            return field.graph.with_ghosts(field.values)[field.extreme_neighbours(quantity.is_highest)]
        if isinstance(quantity, Coefficient | BoundaryArea):
            return self._steady_value(name, quantity, places)
        if isinstance(quantity, FluidVelocity | FluidOutflow):
            return self.moved(self._of_fluid(quantity, state), self.sampling.signals, places)
        fields, time, values = self._latest.get(name, ([], None, None))
        if fields != list(state.values()) or time != t:
            graph = self.home(name)
            integrand = self.integrands[name].run(Inputs(graph, state, {"t": t}))[0] + np.zeros(graph.owned)
            values = self.integrated(name, integrand)
            self._latest[name] = list(state.values()), t, values
        return self.spread(name, values, places)

    def _of_fluid(self, quantity: FluidVelocity | FluidOutflow, state: State) -> np.ndarray:
        fluid = self._fluid
        assert fluid and state.fluid is not None
        if isinstance(quantity, FluidOutflow):
            return fluid.outflows(state.fluid)[quantity.marker] / fluid.graph.volumes
        if quantity.axis >= fluid.dimension:
            return np.zeros(fluid.graph.owned)
        return fluid.at_vertices(state.fluid)[:, quantity.axis].copy()

    def integrated(self, name: str, integrand: np.ndarray) -> np.ndarray | float:
        """The integral or the convolution of these values."""
        quantity, graph = self.derived[name], self.home(name)
        if isinstance(quantity, Convolution):
            result = np.empty(graph.owned)
            self._matrices[name][1].mult(graph.vector(integrand), graph.vector(result))
            return result
        assert isinstance(quantity, DomainIntegral)
        whole = global_sum(graph.comm, graph.volumes * integrand)
        return whole / graph.total_volume if quantity.is_mean else whole

    def spread(self, name: str, integrated: np.ndarray | float, places: Places) -> np.ndarray:
        if isinstance(integrated, np.ndarray):
            return self.moved(integrated, self.home(name), places)
        return np.full(places.owned, integrated)

    def moved(self, values: np.ndarray, source: Graph, target: Places) -> np.ndarray:
        return values if source is target else self.sampling(values, source, target)

    def on_links(self, name: str, graph: Graph) -> np.ndarray:
        """Of a Function."""
        quantity = self.derived[name]
        assert isinstance(quantity, Coefficient)
        if (name, (graph, "links")) not in self._steady:
            nodal = self._steady_value(name, quantity, graph)
            self._steady[name, (graph, "links")] = coefficients.on_links(quantity, graph, nodal)
        return self._steady[name, (graph, "links")]

    def _steady_value(self, name: str, quantity: Coefficient | BoundaryArea, places: Places) -> np.ndarray:
        if (name, places) not in self._steady:
            if isinstance(quantity, BoundaryArea):
                graph = self.sampling.signals
                values = areas(graph, quantity.marker) / graph.volumes
            else:
                graph = places if isinstance(places, Graph) else self.sampling.species
                values = coefficients.at_nodes(quantity, graph)
            self._steady[name, places] = self.moved(values, graph, places)
        return self._steady[name, places]

    @cached_property
    def integrand_slopes(self) -> dict[str, tuple[list[str], Program]]:
        """For each integrand, the inputs that depend on a field, and its derivatives by them."""
        slopes = {}
        for name, integrand in self.derived.integrands().items():
            inputs = [each for each in sorted(names_in(integrand)) if self.fields_behind(each)]
            slopes[name] = inputs, Program([finite_or_zero(derivative(integrand, each)) for each in inputs])
        return slopes

    def fields_behind(self, name: str) -> set[str]:
        return self.derived.behind([name]).intersection(self.model.field_names)


class Tangent:
    """The quantities, linearised at a state."""

    def __init__(self, quantities: Quantities, state: State, t: float) -> None:
        self._quantities, self._state, self._t = quantities, state, t
        self._slopes: dict[str, list[np.ndarray]] = {}

    def __call__(self, name: str, places: Places, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The change of a field or quantity at `places`, if some fields change by so much."""
        quantities = self._quantities
        quantity = quantities.derived.get(name)
        if isinstance(quantity, DomainIntegral | Convolution):
            return quantities.spread(name, self._of_integral(name, changes), places)
        field = quantity.field if isinstance(quantity, Gradient | Extreme) else name
        if field not in changes:
            return np.zeros(places.owned)
        graph = quantities.graph_of(field)
        if isinstance(quantity, Gradient):
            return quantities.sampling.gradient(changes[field], graph, quantity.axis, places)
        if isinstance(quantity, Extreme):
            return graph.with_ghosts(changes[field])[
                self._state[field].extreme_neighbours(quantity.is_highest)
            ]
        return quantities.moved(changes[field], graph, places)

    def _of_integral(self, name: str, changes: Mapping[str, np.ndarray]) -> np.ndarray | float:
        graph, (inputs, program) = self._quantities.home(name), self._quantities.integrand_slopes[name]
        if name not in self._slopes:
            self._slopes[name] = program.run(Inputs(graph, self._state, {"t": self._t}))
        integrand = np.zeros(graph.owned)
        for each, slope in zip(inputs, self._slopes[name]):
            integrand += slope * self(each, graph, changes)
        return self._quantities.integrated(name, integrand)
