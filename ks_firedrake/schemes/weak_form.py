"""A scheme whose species are given by a weak form."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from petsc4py import PETSc

from ..errors import InputError
from ..expressions import Expr
from ..meshes import geometry
from ..meshes.graph import Graph
from ..model.species import SpeciesEquation
from ..verdicts import Objection, monitored
from .scheme import Scheme
from .transport import Regularisation, with_diffusion


@dataclass(frozen=True)
class Density:
    """A species in a weak form. All four lie in its function space.

    :param u: the density.
    :param rate: ∂t u, as the integrator takes it.
    :param drift: W − ΣΦ(v), from the values at the nodes.
    :param mu: F'(u + ε) + drift, likewise.
    """

    u: Expr
    rate: Expr
    drift: Expr
    mu: Expr


class WeakForm:
    """A species' `form`, in the Functions `u`, `drift` and `mu`. Its rate is (u − `start`)·`inverse_dt`."""

    def __init__(
        self,
        regularised: Regularisation,
        space: WithGeometry,
        residual: Callable[[Density, Expr, SpeciesEquation], ufl.Form],
    ) -> None:
        self.u, self.start, self.drift, self.mu = (fd.Function(space) for _ in range(4))
        self.inverse_dt, test, species = fd.Constant(1.0), fd.TestFunction(space), regularised.species
        density = Density(self.u, (self.u - self.start) * self.inverse_dt, self.drift, self.mu)
        # A diffusion M·F'' that follows from a potential is 0·∞ at a bound, so it is taken ε away.
        finite = with_diffusion(species, lambda u: species.diffusion(regularised.density(u)))
        self.form = residual(density, test, finite)
        if not isinstance(self.form, ufl.Form) or self.form.arguments() != (test,):
            raise InputError("residual() must return a form that is linear in the test function.")
        if not self.uses(self.start):
            raise InputError("residual() lacks the time derivative: add a term such as density.rate*test*dx.")

    def uses(self, function: fd.Function) -> bool:
        return function in self.form.coefficients()

    def mass(self) -> PETSc.Mat:
        """The factor of ∂t u."""
        by_rate = ufl.algorithms.expand_derivatives(fd.derivative(-self.form, self.start))
        if {self.u, self.start, self.drift, self.mu}.intersection(by_rate.coefficients()):
            raise InputError(
                "this weak form has no mass matrix: the factor of density.rate depends on the fields."
            )
        self.inverse_dt.assign(1)
        return fd.assemble(by_rate, mat_type="aij").petscmat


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

        :param mesh: the scheme's.
        """

    @abstractmethod
    def residual(self, density: Density, test: Expr, species: SpeciesEquation) -> ufl.Form:
        """The weak form of ∂t u − ∇·(M(u) ∇μ), for one species and without its growth.

        :param density: has `u`, its time derivative `rate`, `drift` and `mu`.
        :param test: the test function.
        :param species: has `mobility(u)` and `diffusion(u)`.
        """

    def graphs(self, mesh: MeshGeometry) -> tuple[Graph, Graph]:
        space, vertices = self.space(mesh), fd.FunctionSpace(mesh, "CG", 1)
        if space.value_shape != ():
            raise InputError("space() must return a scalar function space.")
        signals = Graph(fd.TestFunction(vertices) * fd.dx, geometry.stiffness_form(vertices))
        return signals if space == vertices else Graph(fd.TestFunction(space) * fd.dx), signals

    def species_transport(self, name: str) -> WeakForm:
        return WeakForm(self.regularised[name], self.density_graph.space, self.residual)

    def faults(self, species: str) -> dict[str, Objection]:
        cause = f"{type(self).__name__} does not promise it"
        unproved = {"mass": f"{cause}, and a bound adds mass where it acts", "energy": cause}
        return {key: monitored(reason) for key, reason in unproved.items() if key not in self.promises}
