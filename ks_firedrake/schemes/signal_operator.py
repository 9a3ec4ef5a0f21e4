"""The parts of a signal's matrix that depend on the mesh: diffusion and fixed boundary values."""

import firedrake as fd
import numpy as np

from ..errors import InputError, unknown
from ..model.equations import SignalEquation
from ..parallel import anywhere
from ..pointwise.program import Program, evaluate
from .graph import Graph


def link_conductances(signal: SignalEquation, graph: Graph, t: float) -> np.ndarray:
    """Each link's transmissibility times the harmonic mean of the diffusion at its ends."""
    diffusion = evaluate(signal.diffusion, {**graph.coordinates, "t": t})
    if anywhere(graph.comm, ~(np.isfinite(diffusion) & (diffusion >= 0))):
        raise InputError(
            f"signals.{signal.name}.diffusion: is negative or not finite on this mesh at t = {t:g}."
        )
    if diffusion.ndim == 0:
        return graph.transmissibility if diffusion == 1 else diffusion * graph.transmissibility
    diffusion = graph.with_ghosts(diffusion)
    with np.errstate(divide="ignore"):
        return graph.transmissibility * 2 / (1 / diffusion[graph.first] + 1 / diffusion[graph.second])


class FixedValues:
    """Boundary values, eliminated from the matrix so that it stays symmetric."""

    def __init__(self, signal: SignalEquation, graph: Graph) -> None:
        self._graph, self._name = graph, signal.name
        self._parts = []
        is_fixed = np.zeros(graph.owned)
        for marker, value in signal.boundary.items():
            nodes = _boundary_nodes(graph, marker, signal.name)
            self._parts.append((nodes, Program([value])))
            is_fixed[nodes] = 1
        self.nodes = np.flatnonzero(is_fixed)
        self._is_free = graph.with_ghosts(is_fixed) == 0
        self._crossing = np.flatnonzero(self._is_free[graph.first] != self._is_free[graph.second])

    def values(self, t: float) -> np.ndarray:
        """The values at `nodes`. Where two boundaries meet, the later one holds."""
        if not self._parts:
            return np.empty(0)
        values = np.zeros(self._graph.owned)
        for nodes, program in self._parts:
            place = {axis: along[nodes] for axis, along in self._graph.coordinates.items()}
            values[nodes] = program.run(place | {"t": t})[0]
        if anywhere(self._graph.comm, ~np.isfinite(values)):
            raise InputError(f"signals.{self._name}.boundary: is not finite at t = {t:g}.")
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


def _boundary_nodes(graph: Graph, marker: int, name: str) -> np.ndarray:
    mesh = graph.space.mesh()
    markers = ["bottom", "top"] * mesh.extruded + sorted(map(int, mesh.exterior_facets.unique_markers))
    if marker not in markers:
        raise InputError(f"signals.{name}.boundary: {unknown('boundary id', str(marker), map(str, markers))}")
    nodes = fd.DirichletBC(graph.space, 0, marker).nodes
    # A rank may own a vertex of a facet that only another rank sees.
    seen = graph.space.dof_dset.layout_vec.duplicate()
    seen.set(0.0)
    seen.setValues(graph.space.dof_dset.lgmap.apply(nodes), np.ones(len(nodes)))
    seen.assemble()
    return np.flatnonzero(seen.array_r)
