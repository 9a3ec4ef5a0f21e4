"""A scheme whose species are given by a weak form."""

from abc import abstractmethod
from typing import ClassVar

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from ..errors import InputError
from ..meshes import geometry
from ..model.equations import SpeciesEquation
from ..pointwise.symbols import Expr
from .form_balance import Density, FormBalance
from .graph import Graph
from .scheme import Scheme
from .transport import Transport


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

    def species_balance(self, species: SpeciesEquation) -> FormBalance:
        return FormBalance(
            Transport(species, None, self.epsilon_of(species.name)), self.density_graph, self.residual
        )

    def faults(self, species: str) -> dict[str, str]:
        name = type(self).__name__
        unproved = {
            "mass": f"only monitored: {name} does not promise it, and a bound adds mass where it acts",
            "energy": f"only monitored: {name} does not promise it",
        }
        return {key: reason for key, reason in unproved.items() if key not in self.promises}
