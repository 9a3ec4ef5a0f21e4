"""The scheme for any mesh."""

from numbers import Real
from typing import Any

import firedrake as fd
from firedrake.mesh import MeshGeometry

from ..errors import InputError
from ..meshes import geometry
from ..meshes.graph import Graph
from ..meshes.high_degree import HighDegreeGraph
from ..model.equations import Model
from .scheme import Scheme


class VertexScheme(Scheme):
    """All fields at the vertices, with Voronoi volumes and links along the edges.

    Its default flux is "centred".

    >>> ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, 1, 10), degree=4)
    <VertexScheme with the flux Centred: u, v on 41 nodes>

    :param model: the equations.
    :param mesh: any Firedrake mesh.
    :param degree: above 1, the fields are polynomials on each cell, and the order is degree + 1.
    :param options: the other arguments of :class:`Scheme`, such as `flux`.
    """

    default_flux = "centred"
    degree = 1

    def __init__(self, model: Model, mesh: MeshGeometry, *, degree: int = 1, **options: Any) -> None:
        if isinstance(degree, bool) or not (isinstance(degree, Real) and degree >= 1 and degree % 1 == 0):
            raise InputError(f"degree: must be a whole number from 1 up; it is {degree!r}.")
        self.degree = int(degree)
        super().__init__(model, mesh, **options)

    def graphs(self, mesh: MeshGeometry) -> tuple[Graph, Graph]:
        graph: Graph
        if self.degree > 1:
            graph = HighDegreeGraph(mesh, self.degree)
        else:
            vertices = fd.FunctionSpace(mesh, "CG", 1)
            graph = Graph(geometry.voronoi_form(vertices), geometry.stiffness_form(vertices))
        return graph, graph
