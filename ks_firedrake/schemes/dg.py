"""The scheme of Acosta-Soba, Guillén-González and Rodríguez-Galván (2023)."""

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

from ..errors import InputError
from ..meshes import geometry, radial
from ..meshes.graph import Graph
from .scheme import Scheme

# Radians. Mesh files round their coordinates, so exactly 0 would be too strict.
_LARGEST_DEFECT = 1e-7


class NotOrthogonal(InputError):
    """The mesh breaks the paper's first hypothesis."""


class DGScheme(Scheme):
    """Densities constant on each cell, and continuous signals of degree 1 with lumped mass.

    It needs a mesh on which the line between neighbouring barycentres is normal to their facet.

    It takes the arguments of :class:`Scheme`, and its default flux is "upwind".
    """

    def graphs(self, mesh: MeshGeometry) -> tuple[Graph, Graph]:
        defect = geometry.orthogonality_defect(mesh)
        if defect > _LARGEST_DEFECT:
            raise NotOrthogonal(
                "the dg scheme needs the line between neighbouring barycentres to be orthogonal to their "
                f"facet. On this mesh it is off by {np.degrees(defect):.2g}°, an error that no refinement "
                'removes. Use the vertex scheme, or the pattern "boxes", or "alternating" or "crossed" with '
                "square cells."
            )
        cells, vertices = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "CG", 1)
        u, w = fd.TrialFunction(cells), fd.TestFunction(cells)
        weight = radial.weight(mesh)
        two_point = weight * fd.jump(u) * fd.jump(w) / geometry.barycentre_distance(mesh)
        return (
            Graph(weight * w * fd.dx, two_point * geometry.interior_facets(mesh)),
            Graph(weight * fd.TestFunction(vertices) * fd.dx, geometry.stiffness_form(vertices)),
        )
