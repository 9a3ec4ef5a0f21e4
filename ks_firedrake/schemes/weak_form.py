"""A scheme whose species are given by a weak form."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..expressions import Expr, constants_in
from ..meshes import geometry
from ..meshes.graph import Graph
from ..model.equations import Model
from ..model.species import SpeciesEquation
from ..runtime.internals import blocks_of
from ..verdicts import Objection, monitored
from .scheme import Scheme
from .transport import with_diffusion


@dataclass(frozen=True)
class Density:
    """What a species' weak form may use.

    :param u: the density.
    :param rate: ∂t u, as the integrator takes it.
    :param drift: W − ΣΦ(v), from the values at the nodes.
    :param mu: F'(u + ε) + drift, likewise. It lacks −κ Δu. A first-order step takes the concave part of F
        from its start.
    :param auxiliary: the further unknowns of a mixed space, in order.
    :param start: the density at the start of the stage.
    :param auxiliary_start: those unknowns, at the start of the stage.
    :param dt: the stage's length.
    :param fields: all species and signals by name, with the values that the stage has for them.
    """

    u: Expr
    rate: Expr
    drift: Expr
    mu: Expr
    auxiliary: tuple[Expr, ...] = ()
    start: Expr = None
    auxiliary_start: tuple[Expr, ...] = ()
    dt: Expr = None
    fields: Mapping[str, Expr] = field(default_factory=dict)


class WeakForm:
    """A species' weak form, and the Functions in it. The rate is (u − `origin`)·`inverse_dt`.

    :param unknowns: the names of the species and of its auxiliary fields, in the order of the space.
    """

    #: As for a signal's transport.
    is_limited = False

    def __init__(self, scheme: "WeakFormScheme", unknowns: list[str]) -> None:
        self.species, regularised = unknowns[0], scheme.regularised[unknowns[0]]
        names, species = dict.fromkeys([*scheme.model.typed_names, *unknowns]), regularised.species
        fields = {name: fd.Function(scheme.graph_of(name).space) for name in names}
        starts = {name: fd.Function(scheme.graph_of(name).space) for name in unknowns}
        self.origin, self.drift, self.mu = (fd.Function(scheme.density_graph.space) for _ in range(3))
        self.inverse_dt, self.dt, u = fd.Constant(1.0), fd.Constant(1.0), fields[self.species]
        density = Density(
            u,
            (u - self.origin) * self.inverse_dt,
            self.drift,
            self.mu,
            auxiliary=tuple(fields[name] for name in unknowns[1:]),
            start=starts[self.species],
            auxiliary_start=tuple(starts[name] for name in unknowns[1:]),
            dt=self.dt,
            fields={name: fields[name] for name in scheme.model.typed_names},
        )
        spaces = [scheme.graph_of(name).space for name in unknowns]
        test = fd.TestFunction(fd.MixedFunctionSpace(spaces) if unknowns[1:] else spaces[0])
        # A diffusion M·F'' that follows from a potential is 0·∞ at a bound, so it is taken ε away.
        finite = with_diffusion(species, lambda u: species.diffusion(regularised.density(u)))
        self._form = scheme.residual(density, fd.split(test) if unknowns[1:] else test, finite)
        if not isinstance(self._form, ufl.Form) or self._form.arguments() != (test,):
            raise InputError("residual() must return a form that is linear in the test function.")
        #: The rows of each of the unknowns.
        self.forms: dict[str, ufl.Form] = dict(
            zip(unknowns, blocks_of(self._form) if unknowns[1:] else [self._form])
        )
        #: By name, the fields that the form reads; and those that it reads at the stage's start.
        self.fields = {name: function for name, function in fields.items() if self.uses(function)}
        self.starts = {name: function for name, function in starts.items() if self.uses(function)}
        constants = {found for part in self._form.integrals() for found in constants_in(part.integrand())}
        #: Whether it holds a discretisation in time of its own, which is of first order.
        self.is_of_first_order = bool(self.starts) or self.dt in constants
        self._check(species, constants)

    def _check(self, species: SpeciesEquation, constants: set[fd.Constant]) -> None:
        for name, form in self.forms.items():
            if not (isinstance(form, ufl.Form) and form.integrals()):
                raise InputError(f"residual() has no equation for {name}: no term holds its test function.")
            if (self.origin in form.coefficients()) != (name == self.species):
                raise InputError(
                    "residual() lacks the time derivative: add a term such as density.rate*test*dx."
                    if name == self.species
                    else "residual() may multiply density.rate by the first test function alone."
                )
        if species.is_of_fourth_order and not constants.issuperset(constants_in(species.gradient_energy)):
            raise InputError(
                f"residual() leaves out the gradient energy of {self.species}, which density.mu lacks. "
                "Add its term, with the factor species.gradient_energy."
            )

    def uses(self, function: fd.Function) -> bool:
        return function in self._form.coefficients()

    def mass(self) -> PETSc.Mat:
        """The factor of ∂t u."""
        by_rate = ufl.algorithms.expand_derivatives(fd.derivative(-self.forms[self.species], self.origin))
        varying = {self.origin, self.drift, self.mu, *self.fields.values(), *self.starts.values()}
        if varying.intersection(by_rate.coefficients()):
            raise InputError(
                "this weak form has no mass matrix: the factor of density.rate depends on the fields."
            )
        self.inverse_dt.assign(1)
        self.dt.assign(0)
        mass = fd.assemble(by_rate, mat_type="aij").petscmat
        divisors = [
            node.ufl_operands[1]
            for part in self._form.integrals()
            for node in unique_pre_traversal(part.integrand())
            if isinstance(node, ufl.classes.Division)
        ]
        if not mass.norm() > 0 or any(self.dt in constants_in(divisor) for divisor in divisors):
            raise InputError(
                "this weak form has no limit for dt = 0, which a steady state needs. Write the time "
                "derivative as density.rate, and neither multiply the whole form by dt nor divide by it."
            )
        return mass


class WeakFormScheme(Scheme):
    """Subclass this, and define `space` and `residual`. It takes a scheme's arguments, but no flux.

    SNES keeps the densities within their bounds at the nodes. Signals are continuous and of degree 1,
    with lumped mass, and growth is taken at the nodes.
    """

    default_flux = None
    #: Which of "mass" and "energy" you have proved for your form. A subclass with a new `residual`
    #: inherits neither. What is not promised is still monitored.
    promises: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "promises" not in vars(cls) and {"residual", "space"}.intersection(vars(cls)):
            cls.promises = frozenset()

    @abstractmethod
    def space(self, mesh: MeshGeometry) -> WithGeometry:
        """The species' scalar function space. Its basis functions must have positive integrals.

        A mixed space has that one first. Each further part is an auxiliary field without a time derivative,
        in that same space or in the continuous one of degree 1. A part called "mu" gives u the field u_mu.

        :param mesh: the scheme's.
        """

    @abstractmethod
    def residual(self, density: Density, test: Any, species: SpeciesEquation) -> ufl.Form:
        """The weak form of ∂t u − ∇·(M(u) ∇μ), for one species and without its growth.

        :param density: has `u`, its time derivative `rate`, `drift` and `mu`; `start` and `dt`; the other
            `fields`; and for a mixed space `auxiliary` and `auxiliary_start`.
        :param test: the test function; for a mixed space, one for each part.
        :param species: has `mobility(u)`, `diffusion(u)`, `potential` and `gradient_energy`.
        """

    def graphs(self, mesh: MeshGeometry) -> tuple[Graph, Graph]:
        (space, *others), vertices = self.space(mesh).subspaces, fd.FunctionSpace(mesh, "CG", 1)
        if space.value_shape != ():
            raise InputError(
                "space() must return a scalar function space, or a mixed one that begins with one."
            )
        signals = Graph(fd.TestFunction(vertices) * fd.dx, geometry.stiffness_form(vertices))
        graphs = {vertices.ufl_element(): signals}
        if space.ufl_element() not in graphs:
            graphs[space.ufl_element()] = Graph(
                fd.TestFunction(space.collapse() if others else space) * fd.dx
            )
        if not all(part.ufl_element() in graphs for part in others):
            raise InputError('each further part of space() must be the first one again, or "CG" of degree 1.')
        #: The graph of each further part of the space, by its name or its position.
        self._parts = {
            part.name or str(index): graphs[part.ufl_element()] for index, part in enumerate(others, 1)
        }
        return graphs[space.ufl_element()], signals

    def _connect(self, model: Model) -> None:
        self._graphs = {
            f"{name}_{part}": graph for name in model.species for part, graph in self._parts.items()
        }
        owners = {f"{name}_{part}": name for name in model.species for part in self._parts}
        super()._connect(model.with_auxiliaries(owners))

    def graph_of(self, name: str) -> Graph:
        return self._graphs.get(name) or super().graph_of(name)

    def species_transport(self, name: str) -> WeakForm:
        return WeakForm(self, [name, *(f"{name}_{part}" for part in self._parts)])

    @property
    def is_of_first_order(self) -> bool:
        return any(self.transport[name].is_of_first_order for name in self.model.species)

    def faults(self, species: str) -> dict[str, Objection]:
        cause = f"{type(self).__name__} does not promise it"
        unproved = {"mass": f"{cause}, and a bound adds mass where it acts", "energy": cause}
        return {key: monitored(reason) for key, reason in unproved.items() if key not in self.promises}
