"""The nodes on a boundary, their areas, and the values that are fixed there."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError, unknown
from ..meshes import radial
from ..model.terms import BoundaryTerms
from ..pointwise.program import Program
from .graph import Graph
from .state import Inputs, State
from .term_errors import require


def check_markers(graph: Graph, named: Iterable[int], key: str) -> None:
    mesh = graph.space.mesh()
    markers = ["bottom", "top"] * mesh.extruded + sorted(map(int, mesh.exterior_facets.unique_markers))
    for marker in named:
        if marker not in markers:
            raise InputError(f"{key}: {unknown('boundary id', str(marker), map(str, markers))}")


def boundary_measure(graph: Graph, marker: int | str) -> ufl.Measure:
    mesh = graph.space.mesh()
    if not mesh.extruded:
        return fd.ds(marker, domain=mesh)
    return {"bottom": fd.ds_b, "top": fd.ds_t}.get(str(marker), fd.ds_v(marker))(domain=mesh)


def areas(graph: Graph, marker: int) -> np.ndarray:
    """Each node's share of a boundary."""
    share = fd.TestFunction(graph.space) * radial.weight(graph.space.mesh())
    found = np.zeros(graph.owned)
    nodes = _boundary_nodes(graph, marker)  # elsewhere the integral is round-off
    found[nodes] = fd.assemble(share * boundary_measure(graph, marker)).dat.data_ro[nodes]
    return found


class FixedValues:
    """A field's boundary values. A linear solve eliminates them, so that its matrix stays symmetric.

    :param key: what a message calls them.
    :param bounds: between which they must lie.
    """

    def __init__(
        self, boundary: BoundaryTerms, graph: Graph, key: str, bounds: tuple[float, float] = (-np.inf, np.inf)
    ) -> None:
        self._graph, self._key, self._bounds = graph, key, bounds
        self._parts = {}
        is_fixed = np.zeros(graph.owned)
        for marker, value in boundary.values.items():
            nodes = _boundary_nodes(graph, marker)
            self._parts[marker] = nodes, Program([value])
            is_fixed[nodes] = 1
        self.nodes = np.flatnonzero(is_fixed)
        #: 1 at the fixed nodes, with ghosts.
        self.indicator = graph.with_ghosts(is_fixed)
        self._is_free = self.indicator == 0
        self._crossing = np.flatnonzero(self._is_free[graph.first] != self._is_free[graph.second])

    def values(self, state: State, t: float) -> np.ndarray:
        """The values at `nodes`. Where two boundaries meet, the later one holds."""
        if not self._parts:
            return np.empty(0)
        graph, (lowest, highest) = self._graph, self._bounds
        values = np.zeros(graph.owned)
        for marker, (nodes, program) in self._parts.items():
            inputs = Inputs(graph, state, {"t": t})
            names = {node.value for node in program.of_kind("input")} - {"t"}
            found = program.run({name: inputs[name][nodes] for name in sorted(names)} | {"t": t})[0]
            values[nodes] = found
            where = (graph.comm, f"{self._key}.{marker}", graph.positions[nodes], t)
            require(np.isfinite(values[nodes]), "is not finite", *where)
            if np.isfinite(lowest):
                require(values[nodes] >= lowest, "is negative", *where)
                require(values[nodes] <= highest, f"is beyond the mobility's zero at {highest:g}", *where)
        return values[self.nodes]

    def free_links(self, conductances: np.ndarray) -> np.ndarray:
        return conductances * (self._is_free[self._graph.first] & self._is_free[self._graph.second])

    def lift(self, source: np.ndarray, values: np.ndarray, conductances: np.ndarray) -> None:
        """Move the fixed values' pull on their neighbours to the right-hand side."""
        if not self._parts:
            return
        graph = self._graph
        known = np.zeros(graph.with_ghosts_size)
        known[self.nodes] = values
        graph.update_ghosts(known)
        ends = graph.first[self._crossing], graph.second[self._crossing]
        for here, there in (ends, ends[::-1]):
            pull = np.bincount(here, conductances[self._crossing] * known[there], graph.with_ghosts_size)
            source += pull[: graph.owned]


def _boundary_nodes(graph: Graph, marker: int) -> np.ndarray:
    nodes = fd.DirichletBC(graph.space, 0, marker).nodes
    # A rank may own a vertex of a facet that only another rank sees.
    seen = graph.space.dof_dset.layout_vec.duplicate()
    seen.set(0.0)
    seen.setValues(graph.space.dof_dset.lgmap.apply(nodes), np.ones(len(nodes)))
    seen.assemble()
    return np.flatnonzero(seen.array_r)
