"""The nodes on a boundary, and their areas."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.mesh import MeshGeometry

from ..errors import InputError, unknown
from ..expressions import Expr
from . import radial
from .graph import Graph

_DISTRUSTED: "WeakKeyDictionary[MeshGeometry, str]" = WeakKeyDictionary()


def distrust_markers(mesh: MeshGeometry, why: str) -> None:
    """A model that names any of this mesh's boundaries is then refused."""
    _DISTRUSTED[mesh] = why


def check_markers(graph: Graph, named: Iterable[int], key: str) -> None:
    """Refuse a boundary id that the mesh does not have."""
    mesh = graph.space.mesh()
    markers = ["bottom", "top"] * mesh.extruded + sorted(map(int, mesh.exterior_facets.unique_markers))
    for marker in named:
        if mesh in _DISTRUSTED:
            raise InputError(f"{key}: {_DISTRUSTED[mesh]}")
        if marker not in markers:
            raise InputError(f"{key}: {unknown('boundary id', str(marker), map(str, markers))}")


def _measure(graph: Graph, marker: int | str | None) -> ufl.Measure:
    mesh = graph.space.mesh()
    if not mesh.extruded:
        return fd.ds("everywhere" if marker is None else marker, domain=mesh)
    if marker is None:
        return fd.ds_b(domain=mesh) + fd.ds_t(domain=mesh) + fd.ds_v(domain=mesh)
    return {"bottom": fd.ds_b, "top": fd.ds_t}.get(str(marker), fd.ds_v(marker))(domain=mesh)


def areas(graph: Graph, marker: int | None, density: Expr = 1) -> np.ndarray:
    """Each node's share of a boundary, or of all of it; or else its share of a density's integral there."""
    if isinstance(density, ufl.classes.Zero):
        return np.zeros(graph.owned)
    share = density * fd.TestFunction(graph.space) * radial.weight(graph.space.mesh())
    found = fd.assemble(share * _measure(graph, marker)).dat.data_ro.copy()
    if isinstance(density, int):  # on the axis, an area may be round-off of either sign
        found[graph.followers] = np.maximum(found[graph.followers], 0)
    if marker is not None and not graph.space.finat_element.is_dg():  # elsewhere the integral is round-off
        found[np.setdiff1d(np.arange(graph.owned), boundary_nodes(graph, marker))] = 0
    return found


def boundary_nodes(graph: Graph, marker: int) -> np.ndarray:
    """This rank's."""
    nodes = fd.DirichletBC(graph.space, 0, marker).nodes
    # A rank may own a vertex of a facet that only another rank sees.
    seen = graph.space.dof_dset.layout_vec.duplicate()
    seen.set(0.0)
    seen.setValues(graph.space.dof_dset.lgmap.apply(nodes), np.ones(len(nodes)))
    seen.assemble()
    return np.flatnonzero(seen.array_r)
