"""The scheme for any mesh."""

import firedrake as fd
from firedrake.mesh import MeshGeometry

from ..meshes import geometry
from ..meshes.graph import Graph
from .scheme import Scheme


class VertexScheme(Scheme):
    """All fields at the vertices, with Voronoi volumes and links along the edges.

    It takes the arguments of :class:`Scheme`, and its default flux is "centred".
    """

    default_flux = "centred"

    def graphs(self, mesh: MeshGeometry) -> tuple[Graph, Graph]:
        vertices = fd.FunctionSpace(mesh, "CG", 1)
        graph = Graph(geometry.voronoi_form(vertices), geometry.stiffness_form(vertices))
        return graph, graph
