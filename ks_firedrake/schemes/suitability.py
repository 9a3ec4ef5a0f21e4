"""Refuses the terms that a scheme's graphs cannot serve, with the reason."""

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..meshes import radial
from ..model.derived import Gradient
from ..model.equations import Model
from ..pointwise.program import evaluate
from ..pointwise.symbols import Expr, names_in
from .boundary import check_markers
from .graph import Graph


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
    dimension = species_graph.positions.shape[1]
    for name, equation in model.equations.items():
        check_markers(signal_graph, equation.boundary, model.key(name, "boundary"))
        count = len(equation.velocity)
        if count and (count < dimension or not _vanishes(model, equation.velocity[dimension:], dimension)):
            raise InputError(
                f"{model.key(name, 'velocity')}: has {count} component(s), on a {dimension}D mesh."
            )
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
        name for name, each in model.derived.items() if isinstance(each, Gradient) and each.axis >= dimension
    ]
    for part in components:
        inputs = {name: 0.0 if name in absent else 0.7 for name in names_in(part)}
        if names_in(part).isdisjoint(absent) or evaluate(part, inputs) != 0:
            return False
    return True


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
        is_plain = np.isclose(graph.total_volume, plain, rtol=1e-12, atol=0)
        if is_plain and not np.isclose(plain, whole, rtol=1e-12, atol=0):
            raise InputError("this scheme's volumes ignore that x is a radius. Use the vertex scheme or dg.")
