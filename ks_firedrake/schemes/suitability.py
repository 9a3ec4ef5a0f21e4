"""Refuses the terms that a scheme's graphs cannot serve, with the reason."""

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..expressions import Expr, evaluate, names_in
from ..meshes import radial
from ..meshes.graph import Graph
from ..model.derived import FluidVelocity, Gradient
from ..model.equations import Model
from ..tolerances import SAME
from .boundary import check_markers


class NeedsVertices(InputError):
    """Something that densities which are constant on each cell cannot do."""

    def __init__(self, what: str) -> None:
        self.what = what
        super().__init__(
            f"densities on cells, as in the dg scheme, cannot serve {what}. Use the vertex scheme."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.what,)


def check_terms(model: Model, species_graph: Graph, signal_graph: Graph, has_flux: bool) -> None:
    """Raises InputError for a term that does not fit the mesh, or that these graphs cannot serve."""
    dimension = species_graph.positions.shape[1]
    vectors = {model.key(name, "velocity"): equation.velocity for name, equation in model.equations.items()}
    if model.fluid:
        _check_for_fluid(signal_graph)
        check_markers(signal_graph, [*model.fluid.kinds, *model.fluid.velocities], "fluid.boundary")
        vectors |= {f"fluid.{key}": vector for key, vector in model.fluid.vectors().items()}
    for name, equation in model.equations.items():
        markers = [*equation.boundary.values, *equation.boundary.fluxes]
        check_markers(signal_graph, markers, model.key(name, "boundary"))
    for key, vector in vectors.items():
        if vector and (len(vector) < dimension or not _vanishes(model, vector[dimension:], dimension)):
            raise InputError(f"{key}: has {len(vector)} component(s), on a {dimension}D mesh.")
    if not has_flux:
        _check_for_weak_form(model)
    for name, species in model.species.items():
        if species.boundary and species_graph is not signal_graph:
            raise NeedsVertices(f"the boundary conditions of {name}")
    for quantity in model.derived.values():
        is_of_species = isinstance(quantity, Gradient) and quantity.field in model.species
        if is_of_species and species_graph.space.finat_element.is_dg():
            raise NeedsVertices("a term that holds the gradient of a species")


def _vanishes(model: Model, components: list[Expr], dimension: int) -> bool:
    """As those of a gradient do, in the directions that the mesh does not have."""
    absent = [
        name
        for name, each in model.derived.items()
        if isinstance(each, Gradient | FluidVelocity) and each.axis >= dimension
    ]
    for part in components:
        inputs = {name: 0.0 if name in absent else 0.7 for name in names_in(part)}
        if names_in(part).isdisjoint(absent) or evaluate(part, inputs) != 0:
            return False
    return True


def _check_for_fluid(graph: Graph) -> None:
    mesh = graph.space.mesh()
    if radial.radial_dimensions(mesh):
        raise InputError("fluid: flow with radial symmetry is not supported. Use a 3D mesh.")
    if not 2 <= mesh.topological_dimension == mesh.geometric_dimension:
        raise InputError("fluid: needs a flat 2D mesh or a 3D one. On a line or a surface, give a velocity.")
    if mesh.extruded or mesh.coordinates.ufl_element().degree() != 1:
        raise InputError("fluid: needs a mesh that is neither extruded nor curved.")
    if graph.space != fd.FunctionSpace(mesh, "CG", 1):
        raise InputError("fluid: needs a scheme whose signals lie at the vertices, where its pressure does.")


def _check_for_weak_form(model: Model) -> None:
    for name, species in model.species.items():
        if species.has_link_terms:
            raise InputError(
                f"a weak form gets {name} as ∇·(M({name}) ∇μ), and its terms do not fit that: they depend on "
                "other fields or the place, or it has a velocity or a boundary condition. "
                "Use the vertex scheme."
            )


def check_symmetry(*graphs: Graph) -> None:
    """A user's graphs may ignore that x is a radius."""
    mesh = graphs[0].space.mesh()
    if not radial.radial_dimensions(mesh):
        return
    if graphs[0].periodic_axes[0]:
        raise InputError("with radial, x is a radius, and cannot be periodic.")
    plain, whole = (fd.assemble(weight * fd.dx(domain=mesh)) for weight in (1, radial.weight(mesh)))
    for graph in graphs:
        is_plain = np.isclose(graph.total_volume, plain, rtol=SAME, atol=0)
        if is_plain and not np.isclose(plain, whole, rtol=SAME, atol=0):
            raise InputError("this scheme's volumes ignore that x is a radius. Use the vertex scheme or dg.")
