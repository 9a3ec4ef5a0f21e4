"""The abstract scheme: a model's equations in space, on graphs that a subclass provides."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from firedrake.mesh import MeshGeometry

from ..errors import InputError, unknown
from ..meshes import radial
from ..model.derived import BoundaryArea
from ..model.equations import Model, SpeciesEquation
from ..model.gradient_flow import NoEnergyLaw, gradient_flow
from ..model.network import Channel, Network
from ..model.quadrature import Table
from ..options import Options, SolverOptions
from ..parallel import anywhere
from ..pointwise.symbols import COORDINATES, Expr
from .balance import Balance
from .energy import Energy
from .flow import FluidFlow
from .fluid import FluidScheme
from .flux_balance import FluxBalance
from .flux_properties import diffuses_without_mu, flux_faults, uses_faces
from .fluxes import FLUXES, Flux, FunctionFlux, Side
from .graph import Graph, Places
from .implicit_reactions import ImplicitReactions
from .links import Links
from .quantities import Quantities
from .sampling import Sampling
from .signal_balance import SignalBalance
from .species_balance import SpeciesBalance
from .state import Field, State, inflow_of
from .suitability import NeedsVertices, check_symmetry, check_terms
from .transport import Transport, in_gradient_form

FluxChoice = Flux | str | Callable[[Side, Side, SpeciesEquation], Expr]
DEFAULT_EPSILON = 1e-10
# A scale of density between these is near enough to 1.
_SMALL_SCALE, _LARGE_SCALE = 1e-2, 1e4


@dataclass(frozen=True)
class Calibration:
    """What a scheme takes from the data: each species' order of magnitude, and tables for the integrals."""

    densities: dict[str, float]
    tables: dict[str, Table] = field(default_factory=dict)


def typical_density(species: SpeciesEquation) -> float:
    """A first guess, before there are data: 1, unless the mobility has a scale far from that."""
    scale = species.upper_bound if math.isfinite(species.upper_bound) else species.mobility.peak or 1.0
    return 1.0 if _SMALL_SCALE <= scale <= _LARGE_SCALE else 10.0 ** math.floor(math.log10(scale))


class Scheme(ABC):
    """A model, discretised on a mesh. Subclass it and say which volumes are linked.

    >>> ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, 1, 10), flux="limited")
    <VertexScheme with the flux Limited: u, v on 11 nodes>

    :param model: the equations.
    :param mesh: any Firedrake mesh.
    :param flux: a :class:`Flux`, a function, or "upwind", "centred", "limited" or "scharfetter-gummel".
    :param epsilon: regularises the potential, as in log(u + ε). It may be 0. By default it is 1e-10,
        or that share of a species whose density is below 0.01.
    :param density_options: PETSc options for the species' SNES, without the dash.
    :param signal_options: PETSc options for the signals' solves, without the prefix `signal_`.
    :param fluid_options: those for the fluid's KSP, without the prefix `fluid_`.
    :raises InputError: if the scheme or the flux cannot serve this model on this mesh.
    """

    #: None for a scheme that takes no flux.
    default_flux: ClassVar[str | None] = "upwind"

    def __init__(
        self,
        model: Model,
        mesh: MeshGeometry,
        *,
        flux: FluxChoice | None = None,
        epsilon: float | None = None,
        density_options: Options | None = None,
        signal_options: Options | None = None,
        fluid_options: Options | None = None,
    ) -> None:
        if epsilon is not None and not 0 <= epsilon < math.inf:
            raise InputError(f"epsilon must be finite and not negative; it is {epsilon}.")
        if hasattr(self, "step"):
            raise InputError(
                f"{type(self).__name__}.step would never be called: steps belong to an Integrator."
            )
        if flux and not self.default_flux:
            raise InputError(f"{type(self).__name__} takes no flux: its weak form says what moves.")
        self.flux = as_flux(flux or self.default_flux) if self.default_flux else None
        self.epsilon_follows = epsilon is None
        self.epsilon = DEFAULT_EPSILON if epsilon is None else float(epsilon)
        self.uses_epsilon = self.flux is None or self.flux.regularised
        model = model.refreshed()
        self.calibration = Calibration({name: typical_density(each) for name, each in model.species.items()})
        self.density_options = SolverOptions("", density_options)
        self.signal_options = SolverOptions("signal_", signal_options)
        self.fluid_options = SolverOptions("fluid_", fluid_options)
        # What the model's Constants and Functions held when the scheme last looked.
        self._settings: list[np.ndarray]
        self._discretise(model, mesh)

    def __repr__(self) -> str:
        flux, fields = f" with the flux {self.flux}" * bool(self.flux), ", ".join(self.model.field_names)
        return f"<{type(self).__name__}{flux}: {fields} on {self.density_graph.size} nodes>"

    @abstractmethod
    def graphs(self, mesh: MeshGeometry) -> tuple[Graph, Graph]:
        """Say where the fields live.

        :param mesh: the scheme's, or a refined one.
        :returns: the :class:`Graph` for the species and the one for the signals; they may be the same.
        """

    def rebuilt(self, mesh: MeshGeometry, calibration: Calibration | None = None) -> Self:
        """This scheme on another mesh, with the present values of the model's Constants."""
        other = copy.copy(self)
        other.calibration = calibration or self.calibration
        other._discretise(self.model.refreshed(other.calibration.tables), radial.like(self.mesh, mesh))
        return other

    def for_model(self, model: Model) -> Self:
        """This scheme, with its graphs, for another model of the same fields."""
        if model is self.model:
            return self.updated()
        other = copy.copy(self)
        other._discretise(model.refreshed(), self.mesh)
        return other

    def updated(self) -> Self:
        """This scheme, once it has taken up what was assigned to the model's Constants and Functions.

        It is a new one only if the equations have changed their form.
        """
        settings = self.model.settings()
        if not anywhere(self.comm, not all(map(np.array_equal, settings, self._settings))):
            return self
        if self.model.refreshed() is not self.model:
            return self.rebuilt(self.mesh)
        if not np.array_equal(settings[0], self._settings[0]):
            may_exchange = len(self.network.channels) + len(self.network.exchanging) > 1
            if may_exchange and not self.network.is_like(Network(self.model)):
                return self.rebuilt(self.mesh)
            self._find_energy()
        self.quantities.update()
        for links in self.links.values():
            links.update()
        for balance in self.balances.values():
            balance.update()
        self._settings = settings
        return self

    def epsilon_of(self, name: str) -> float:
        """The ε of one species."""
        return (
            self.epsilon * min(1.0, self.calibration.densities[name])
            if self.epsilon_follows
            else self.epsilon
        )

    def _discretise(self, model: Model, mesh: MeshGeometry) -> None:
        absent = model.arguments.intersection(COORDINATES[mesh.geometric_dimension :])
        if absent:
            raise InputError(
                f"the model uses {min(absent)}, which a {mesh.geometric_dimension}D mesh does not have."
            )
        for name, species in model.species.items():
            if self.epsilon_of(name) >= species.upper_bound / 2:
                raise InputError(
                    f"epsilon must be far below the upper bound {species.upper_bound:g} of {name}."
                )
        if mesh is not getattr(self, "mesh", None):
            self.density_graph, self.signal_graph = self.graphs(mesh)
            self.sampling = Sampling(self.density_graph, self.signal_graph)
            check_symmetry(self.density_graph, self.signal_graph)
        self.mesh, self.comm = mesh, mesh.comm
        check_terms(model, self.density_graph, self.signal_graph, has_flux=self.flux is not None)
        self.fluid = FluidScheme(model.fluid, self.signal_graph) if model.fluid else None
        self._connect(model)
        packed = [name for name, each in model.species.items() if each.velocity and each.packing < math.inf]
        solenoidal = list(filter(self._is_solenoidal, packed))
        model = model.refreshed(solenoidal=solenoidal)
        if model is not self.model:
            self._connect(model)
        self.network, self._settings = Network(model), model.settings()
        self._flux_faults: dict[str, dict[str, str]] = {}
        self.species = {name: self.species_balance(species) for name, species in model.species.items()}
        self.signals = {name: SignalBalance(each, self.links[name]) for name, each in model.signals.items()}
        self.balances: dict[str, Balance] = {**self.species, **self.signals}
        #: None for a model without an energy law.
        self.energy: Energy | None = None
        self._find_energy()

    def _connect(self, model: Model) -> None:
        self.model, self.quantities = model, Quantities(model, self.sampling, self.fluid)
        graphs = (self.density_graph, self.signal_graph)
        flows = {graph: FluidFlow(self.fluid, graph, self.sampling) for graph in graphs} if self.fluid else {}
        self.links = {}
        for name, equation in model.equations.items():
            graph = self.graph_of(name)
            flow = flows[graph] if equation.is_in_fluid else None
            self.links[name] = Links(name, graph, self.quantities, equation.velocity, flow)

    def _is_solenoidal(self, name: str) -> bool:
        """Whether its velocity never compresses a species, not even against a boundary that holds it back."""
        species, flow = self.model.species[name], self.links[name].given_flow
        if species.is_in_fluid:
            return not self.model.derived.holds(species.boundary.source, BoundaryArea)
        return bool(flow and flow.is_solenoidal)

    def _find_energy(self) -> None:
        try:
            flow = gradient_flow(self.model)
        except NoEnergyLaw:
            self.energy = None
            return
        if self.energy and self.energy.flow.supply.keys() == flow.supply.keys():
            self.energy.flow = flow
        else:
            self.energy = Energy(flow, self.species, self.signals)

    def species_balance(self, species: SpeciesEquation) -> SpeciesBalance:
        """One species' equation on the density graph."""
        epsilon, density = self.epsilon_of(species.name), self.calibration.densities[species.name]
        transport = Transport(species, self.flux, epsilon)
        objection = transport.flux.objection(species)
        if objection:
            raise InputError(
                f"the flux {self.flux} cannot serve {species.name}: {objection}. Use upwind or centred."
            )
        on_trial = Transport(in_gradient_form(species), self.flux, epsilon)
        faults = self._flux_faults[species.name] = flux_faults(on_trial, density)
        fault = faults.get("antisymmetry")
        if fault:
            raise InputError(f"the flux {self.flux} would depend on the mesh's numbering: {fault}.")
        if not species.in_gradient_form and diffuses_without_mu(transport, density):
            raise InputError(
                f"the flux {self.flux} cannot serve {species.name}, which has no potential: it must vanish "
                "between equal μ. If it diffuses by species.diffusion instead, set `regularised = False`."
            )
        if self.density_graph.space.finat_element.is_dg() and uses_faces(transport):
            raise NeedsVertices(f"the flux {self.flux}")
        return FluxBalance(transport, self.links[species.name], density)

    def faults(self, species: str) -> dict[str, str]:
        """Why the transport of a species may break "positivity", "mass", "consistency" or "energy"."""
        found = self._flux_faults[species]
        needs = {
            "positivity": "positivity",
            "mass": "positivity",
            "consistency": "consistency",
            "energy": "dissipation",
        }
        return {key: f"the flux fails: {found[needed]}" for key, needed in needs.items() if needed in found}

    def inflows(self, names: list[str]) -> list[ImplicitReactions]:
        """What flows through the boundary into the species among fields that are solved together."""
        channels = [
            Channel(species.boundary.source, {name: 1.0}, is_inflow=True)
            for name, species in self.model.species.items()
            if name in names and species.boundary.fluxes
        ]
        balances = {name: self.balances[name] for name in names}
        return (
            [ImplicitReactions(channels, self.density_graph, balances, self.quantities)] if channels else []
        )

    def reactions(self, names: list[str]) -> list[ImplicitReactions]:
        """The reactions of fields that are solved together. With one exchanging field, name them all."""
        balances = {name: self.balances[name] for name in names}
        exchanging = self.network.exchanging
        spans_graphs = len({self.graph_of(name) for name in exchanging}) > 1
        by_places: dict[Places, list] = {}
        for channel in self.network.channels:
            name = next(iter(channel.yields))
            if name in names:
                places = (
                    self.sampling.overlaps if name in exchanging and spans_graphs else self.graph_of(name)
                )
                by_places.setdefault(places, []).append(channel)
        return [
            ImplicitReactions(channels, places, balances, self.quantities)
            for places, channels in by_places.items()
        ]

    def graph_of(self, name: str) -> Graph:
        """The :class:`Graph` on which a field lives.

        :param name: the field.
        """
        return self.density_graph if name in self.model.species else self.signal_graph

    def state(self, values: Mapping[str, np.ndarray], gained: Mapping[str, float] | None = None) -> State:
        """The state with these owned values, and with any fluid at rest."""
        fields = {name: Field(array, self.graph_of(name), self.sampling) for name, array in values.items()}
        inflows = {inflow_of(name): 0.0 for name, species in self.model.species.items() if species.boundary}
        fluid = self.fluid.at_rest() if self.fluid else None
        return State(fields, self.quantities, inflows | dict(gained or {}), fluid)

    def unused_options(self) -> list[str]:
        """The given options that PETSc has not read so far, perhaps because they are misspelt."""
        sets = (self.density_options, self.signal_options, self.fluid_options)
        return sorted(options.prefix + name for options in sets for name in options.unused)


def as_flux(flux: FluxChoice) -> Flux:
    if isinstance(flux, str):
        if flux not in FLUXES:
            raise unknown("flux", flux, FLUXES)
        return FLUXES[flux]()
    if isinstance(flux, type) or not callable(flux):
        raise InputError(f"flux must be a name, a function or an instance of a Flux, not {flux!r}.")
    return flux if isinstance(flux, Flux) else FunctionFlux(flux)
