"""The abstract scheme: a model's equations in space, on graphs that a subclass provides."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from firedrake.mesh import MeshGeometry
from petsc4py import PETSc

from ..errors import InputError
from ..expressions import COORDINATES, Expr, names_in, summands
from ..linear.options import Options, SolverOptions
from ..meshes import radial
from ..meshes.graph import Graph, Places
from ..meshes.means import means_on
from ..model.averages import averaged
from ..model.derived import BoundaryArea, Derived
from ..model.equations import Model
from ..model.gradient_flow import GradientFlow, NoEnergyLaw, gradient_flow
from ..model.mobility import Mobility
from ..model.network import Network
from ..model.parameters import Parameters, until_changed
from ..model.quadrature import Table
from ..model.species import SpeciesEquation
from ..model.switches import with_switches_ramped
from ..runtime.parallel import anywhere
from ..verdicts import Objection, monitored
from .fluxes import FLUXES, Fickian, FluxChoice, as_flux, only_diffuses
from .links import Links
from .sampling import Sampling
from .signal_transport import SignalTransport
from .suitability import check_compression, check_flux, check_symmetry, check_terms
from .transport import Regularisation, SpeciesTransport

DEFAULT_EPSILON = 1e-10
# A scale of density between these is near enough to 1.
_SMALL_SCALE, _LARGE_SCALE = 1e-2, 1e4


@dataclass(frozen=True)
class Calibration:
    """What a scheme takes from the data: each species' order of magnitude, and tables for the integrals."""

    densities: dict[str, float]
    tables: dict[str, Table] = field(default_factory=dict)

    @classmethod
    def guessed(cls, model: Model) -> Self:
        return cls({name: typical_density(each) for name, each in model.species.items()})


def typical_density(species: SpeciesEquation) -> float:
    """A first guess, before there are data: 1, unless the mobility has a scale far from that."""
    width = species.bounds[1] - species.bounds[0]
    scale = width if math.isfinite(width) else species.mobility.peak or 1.0
    return 1.0 if _SMALL_SCALE <= scale <= _LARGE_SCALE else 10.0 ** math.floor(math.log10(scale))


class Scheme(ABC):
    """A model, discretised on a mesh. Subclass it and say which volumes are linked.

    >>> ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, 1, 10), flux="limited")
    <VertexScheme with the flux Limited: u, v on 11 nodes>

    :param model: the equations.
    :param mesh: any Firedrake mesh.
    :param flux: a :class:`Flux`, a function, or "upwind", "centred", "limited" or "scharfetter-gummel".
    :param epsilon: regularises the potential, as in log(u + ε). It may be 0. By default it is 1e-10,
        or that fraction of a species whose density is below 0.01.
    :param density_options: PETSc options for the species' SNES, without the dash.
    :param signal_options: PETSc options for the signals' solves, without the prefix `signal_`.
    :param fluid_options: those for the fluid's KSP, without the prefix `fluid_`.
    :raises InputError: if the scheme or the flux cannot serve this model on this mesh.
    """

    #: None for a scheme that takes no flux.
    default_flux: ClassVar[str | None] = "upwind"
    #: See `with_linear_diffusion`.
    has_linear_diffusion = False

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
        model = model.updated()
        self.calibration = Calibration.guessed(model)
        self.density_options = SolverOptions("", density_options)
        self.signal_options = SolverOptions("signal_", signal_options)
        self.fluid_options = SolverOptions("fluid_", fluid_options)
        self._is_up_to_date, self._checked_for = True, list[float]()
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

    def configure_snes(self, snes: PETSc.SNES, fields: Sequence[str]) -> None:
        """Override this to change or monitor each SNES that a time step makes, before its first solve.

        :param snes: it has read its options, and has its residual, Jacobian and convergence test.
        :param fields: the names of those that it solves for.
        """
        return

    @property
    def is_of_first_order(self) -> bool:
        """Whether it has terms in the stage's start or length, which rule out a higher order in time."""
        return False

    def rebuilt(self, mesh: MeshGeometry, calibration: Calibration | None = None) -> Self:
        """This scheme on another mesh, with the present values of the model's Constants."""
        other = copy.copy(self)
        other.calibration = calibration or self.calibration
        other._discretise(self.model.updated(other.calibration.tables), radial.like(self.mesh, mesh))
        return other

    def for_model(self, model: Model) -> Self:
        """This scheme, with its graphs, for another model of the same fields."""
        if model is self.model:
            return self.updated()
        other, model = copy.copy(self), model.updated()
        other.calibration = Calibration.guessed(model)
        for graph in (self.density_graph, self.signal_graph):
            means_on(graph).forget_formulas()
        other._discretise(model, self.mesh)
        return other

    def with_linear_diffusion(self) -> Self:
        """This scheme, with the flux D (u_K − u_L) for each species that only grows and diffuses.

        The flux along the gradient of μ = D log u serves the energy law, which such a model does not have.
        Its error drives a front that should stand still.
        """
        if (
            self.has_linear_diffusion
            or type(self.flux) not in FLUXES.values()
            or self.density_graph.degree > 1
        ):
            return self
        scheme = self.updated()
        if not any(map(only_diffuses, scheme.model.species.values())):
            return self
        other = copy.copy(scheme)
        other.has_linear_diffusion = True
        other._discretise(scheme.model, scheme.mesh)
        return other

    def updated(self) -> Self:
        """This scheme, once it has taken up what was assigned to the model's Constants and Functions.

        It is a new one only if the equations have changed their form.
        """
        parameters, model = self.parameters, self.model
        if self._is_up_to_date and not parameters.differ_from(parameters.accepted):
            return self
        self._is_up_to_date, parameters.accepted = False, parameters.present()
        if model.updated(solenoidal=self._solenoidal()) is not model or not self.network.update(model):
            return self.rebuilt(self.mesh)
        if model.shaping_values != self._checked_for:
            if self._may_hold_numbers():
                return self.rebuilt(self.mesh)
            self._check_species()
        self._is_up_to_date = True
        return self

    def _may_hold_numbers(self) -> bool:
        """Whether a user's piece may have read a bound as a plain number, which then cannot follow."""
        is_users = type(self.flux) not in FLUXES.values()
        mobilities = [each.mobility for each in self.model.species.values()]
        has_landmarks = [each for each in mobilities if math.isfinite(each.upper_bound) or each.peak]
        return any(is_users or type(each).between is not Mobility.between for each in has_landmarks)

    def epsilon_of(self, name: str) -> float:
        """The ε of a species. One that grows diffuses below ε too, and gains nothing by a small one."""
        density = self.calibration.densities[name]
        epsilon = self.epsilon * min(1.0, density) if self.epsilon_follows else self.epsilon
        return max(epsilon, DEFAULT_EPSILON * density) if self.model.species[name].grows else epsilon

    def averaged(self, term: Expr) -> Expr:
        """A term as a volume has it: with the means of its parts that jump, or have fine detail."""
        if id(term) not in self._averaged:
            self._averaged[id(term)] = (
                term,
                averaged(term, self.derived),
            )  # kept, so that the id stays its own
        return self._averaged[id(term)][1]

    @until_changed
    def gradient_flow(self) -> GradientFlow | str:
        """The model's energy on this mesh, or why it has none."""
        for name, links in self.links.items():
            if links.seam and anywhere(self.comm, links.seam.tilt(0.0) != 0):
                return f"the external potential of {name} is not periodic"
        has_own_laplacian = self.model.of_weak_forms or any(
            each.is_of_fourth_order for each in self.model.species.values()
        )
        if not self.flux and (has_own_laplacian or self.is_of_first_order):
            return "this weak form has a discrete energy of its own"
        try:
            return gradient_flow(self.model)
        except NoEnergyLaw as reason:
            return str(reason)

    def _discretise(self, model: Model, mesh: MeshGeometry) -> None:
        absent = model.arguments.intersection(COORDINATES[mesh.geometric_dimension :])
        if absent:
            raise InputError(
                f"the model uses {min(absent)}, which a {mesh.geometric_dimension}D mesh does not have."
            )
        anisotropic = [name for name, each in model.equations.items() if "diffusion" in each.tensors]
        if mesh is not getattr(self, "mesh", None) or anisotropic != self._anisotropic:
            self.density_graph, self.signal_graph = self.graphs(mesh)
            self._anisotropic: list[str] = anisotropic
            for graph in dict.fromkeys(
                self.density_graph if name in model.species else self.signal_graph for name in anisotropic
            ):
                if not graph.space.finat_element.is_dg():  # which `check_terms` refuses
                    graph.add_tensor_links()
            self.sampling = Sampling(self.density_graph, self.signal_graph)
            check_symmetry(self.density_graph, self.signal_graph)
        self.mesh, self.comm = mesh, mesh.comm
        check_terms(model, self.density_graph, self.signal_graph, has_flux=self.flux is not None)
        self._connect(model)
        if (fitted := self.model.updated(solenoidal=self._solenoidal())) is not self.model:
            self._connect(fitted)
        self.network, self._is_up_to_date = Network(self.model), True
        self.regularised = {
            name: Regularisation(species, self.epsilon_of(name) * self.uses_epsilon)
            for name, species in self.model.species.items()
        }
        self._check_species()
        if not self.flux and any(
            links.seam and anywhere(self.comm, links.seam.tilt(1.0) != 0) for links in self.links.values()
        ):
            raise InputError("a weak form needs an external potential that is periodic on a periodic mesh.")
        #: For each field, what passes between its volumes.
        self.transport: dict[str, Any] = {name: self.species_transport(name) for name in self.model.species}
        self.transport |= {name: self.transport[owner] for name, owner in self.model.of_weak_forms.items()}
        for name, signal in self.model.signals.items():
            self.transport.setdefault(name, SignalTransport(signal, self.links[name], self.model))

    def _drift(self, species: SpeciesEquation) -> Expr:
        drift = species.drift
        if not names_in(species.external).isdisjoint(COORDINATES):
            # The summands of a potential are judged apart, as at a seam.
            drift = sum(map(self.averaged, summands(species.external))) - sum(species.attractions.values())
        return with_switches_ramped(drift, self.derived, but_for=self.model.spatial_names)

    def _connect(self, model: Model) -> None:
        self.model = model = model.with_auxiliaries({}) if self.flux else model
        self.derived = Derived(model.derived)
        self.parameters = Parameters(model, self.comm)
        self._averaged: dict[int, tuple[Expr, Expr]] = {}
        self._until_changed: dict[Any, Any] = {}  # a copy must not share them
        #: Each species' drift in a volume.
        self.drifts = {name: self._drift(species) for name, species in model.species.items()}
        self.links = {
            name: Links(equation, self.graph_of(name), self.derived, self.parameters)
            for name, equation in model.equations.items()
        }

    def _solenoidal(self) -> list[str]:
        """The species with a bound whose velocity never compresses them, not even against a boundary."""
        found = []
        for name, species in self.model.species.items():
            flow = self.links[name].given_flow
            is_held_back = self.derived.holds(species.boundary.source, BoundaryArea)
            if (species.packing < math.inf or species.has_given_bounds) and (
                not is_held_back if species.is_in_fluid else flow and flow.is_solenoidal
            ):
                found.append(name)
        return found

    def _check_species(self) -> None:
        self._flux_faults: dict[str, dict[str, str]] = {}
        for name, regularised in self.regularised.items():
            (lower, upper), density = regularised.species.bounds, self.calibration.densities[name]
            if self.epsilon_of(name) >= (upper - lower) / 2:
                raise InputError(f"epsilon must be far below the upper bound {upper:g} of {name}.")
            check_compression(regularised.species, is_solenoidal=name in self._solenoidal())
            if self.flux:
                self._flux_faults[name] = check_flux(self.flux, regularised, density, self.density_graph)
        self._checked_for = self.model.shaping_values

    def species_transport(self, name: str) -> Any:
        """How a species moves: here, by the flux along the links of its graph."""
        assert self.flux
        is_linear = self.has_linear_diffusion and only_diffuses(self.model.species[name])
        flux, density = Fickian() if is_linear else self.flux, self.calibration.densities[name]
        return SpeciesTransport(self.regularised[name], self.links[name], flux, density)

    def faults(self, species: str) -> dict[str, Objection]:
        """Why the transport of a species may break "positivity", "mass", "consistency" or "energy"."""
        found = self._flux_faults[species]
        needs = {
            "positivity": "positivity",
            "mass": "positivity",
            "consistency": "consistency",
            "energy": "dissipation",
        }
        faults = {
            key: Objection(f"the flux fails: {found[each]}") for key, each in needs.items() if each in found
        }
        equation = self.model.species[species]
        if self.density_graph.degree > 1 and not equation.is_linear_in_mu:
            faults["energy"] = monitored("above degree 1, a flow may run up the gradient of μ")
        if equation.concave_part and not equation.concave_part.is_found:
            faults["energy"] = monitored(
                f"no convex splitting of the potential of {species} was found; give its concave_part"
            )
        return faults

    def graph_of(self, name: str) -> Graph:
        """The :class:`Graph` on which a field lives.

        :param name: the field.
        """
        if name in self.model.compartments:
            return self.sampling.compartments
        with_species = name in self.model.species or name in self.model.multipliers.values()
        return self.density_graph if with_species else self.signal_graph

    def reaction_places(self, name: str) -> Places:
        """Where a field's reactions are evaluated.

        Where two graphs overlap, a reaction takes from one exactly what it gives to the other.
        """
        exchanging = self.network.exchanging
        spans_graphs = name in exchanging and len(set(map(self.graph_of, exchanging))) > 1
        return self.sampling.overlaps if spans_graphs else self.graph_of(name)

    def unused_options(self) -> list[str]:
        """The given options that PETSc has not read so far, perhaps because they are misspelt."""
        sets = (self.density_options, self.signal_options, self.fluid_options)
        return sorted(options.prefix + name for options in sets for name in options.unused)
