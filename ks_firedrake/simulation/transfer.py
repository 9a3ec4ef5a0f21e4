"""Moves vertex fields to a refined mesh, keeping their bounds and each coarse cell's mass."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..meshes.geometry import cell_corners
from ..meshes.graph import Graph, sum_at_nodes
from ..runtime.parallel import global_min, total
from ..schemes.scheme import Scheme
from ..system.state import State
from ..system.system import System


def at_corners(values: np.ndarray, space: WithGeometry) -> np.ndarray:
    """Owned vertex values, by owned cell and corner."""
    function = fd.Function(space)
    function.dat.data_wo[:] = values
    return function.dat.data_ro_with_halos[space.cell_node_map().values]


class Transfer:
    """Interpolates, then gives each coarse cell's children the mass that the cell had.

    Voronoi volumes don't nest, so interpolation alone would move mass. The children's values are
    drawn towards 0 or the upper bound by one factor, which is 1 for a constant field.
    """

    def __init__(self, coarse: Scheme, fine: System, parents: np.ndarray) -> None:
        """:param parents: for each of this rank's fine cells, the global number of the coarse one."""
        self._coarse, self.fine, self._parents = coarse, fine, parents
        self._graph = fine.scheme.density_graph

    def __call__(self, state: State) -> State:
        return self.fine.state({name: self._moved(name, state[name].values) for name in state}, state.gained)

    def _of_all_ranks(self, by_cell: np.ndarray) -> np.ndarray:
        """A cell's children may belong to any rank."""
        comm = self._coarse.comm
        return by_cell if comm.size == 1 else np.concatenate(comm.allgather(by_cell))

    @cached_property
    def _weights(self) -> np.ndarray:
        parents = self._of_all_ranks(cell_corners(self._coarse.mesh))[self._parents]
        return _barycentric(parents, cell_corners(self.fine.scheme.mesh))

    @cached_property
    def _coarse_shares(self) -> np.ndarray:
        return self._of_all_ranks(_corner_volumes(self._coarse.density_graph))

    @cached_property
    def _fine_shares(self) -> np.ndarray:
        return _corner_volumes(self._graph)

    @cached_property
    def _volumes(self) -> np.ndarray:
        return self._summed(self._fine_shares)

    def _moved(self, name: str, values: np.ndarray) -> np.ndarray:
        coarse = self._coarse
        if name in coarse.model.compartments:
            return values
        old = self._of_all_ranks(at_corners(values, coarse.density_graph.space))
        if name in coarse.model.auxiliaries:  # the next step finds it
            return np.zeros(self._graph.owned)
        if name in coarse.model.signals and not any(name in total for total in self.fine.totals):
            return self._at_vertices(self._at_children(old))
        lowest, bound = self.fine.balances[name].bounds
        if np.isinf(lowest) or global_min(coarse.comm, values) < lowest:
            lowest = global_min(coarse.comm, values)
        if np.isinf(bound):
            new, factor = self._interpolated(old - lowest)
            return lowest + self._at_vertices(factor * new)
        # Density and vacancy each only shrink in favour of the other, so neither turns negative.
        new, factor = self._interpolated(old - lowest)
        vacancy, vacancy_factor = self._interpolated(bound - old)
        kept, left = np.minimum(factor, 1) * new, np.minimum(vacancy_factor, 1) * vacancy
        filled, room = self._at_vertices(kept + (vacancy - left)), self._at_vertices(left + (new - kept))
        return np.where(filled < room, lowest + filled, bound - room)

    def _at_children(self, old: np.ndarray) -> np.ndarray:
        return np.einsum("cfk,ck->cf", self._weights, old[self._parents])

    def _interpolated(self, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values at the children's corners, and the factor that would give them their parent's mass."""
        new = self._at_children(old)
        had = np.einsum("ck,ck->c", self._coarse_shares, old)
        has = np.bincount(self._parents, np.einsum("cf,cf->c", self._fine_shares, new), len(had)).astype(
            float
        )
        total(self._coarse.comm, has)
        return new, np.divide(had, has, out=np.ones(len(had)), where=has > 0)[self._parents, None]

    def _at_vertices(self, corner_values: np.ndarray) -> np.ndarray:
        return self._summed(self._fine_shares * corner_values) / self._volumes

    def _summed(self, by_corner: np.ndarray) -> np.ndarray:
        return sum_at_nodes(self._graph.space, self._graph.space.cell_node_map().values, by_corner)


def _barycentric(parents: np.ndarray, children: np.ndarray) -> np.ndarray:
    """Each child corner's weights on its parent's corners: 0, ½ or 1, as bisection adds only midpoints."""
    edges = parents[:, 1:] - parents[:, :1]
    projected = edges @ (children - parents[:, :1]).transpose(0, 2, 1)
    local = np.linalg.solve(edges @ edges.transpose(0, 2, 1), projected).transpose(0, 2, 1)
    return np.round(2 * np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)) / 2


def _corner_volumes(graph: Graph) -> np.ndarray:
    """What each cell gives to the volumes of its corners."""
    broken = fd.FunctionSpace(graph.space.mesh(), "DG", 1, variant="equispaced")
    (test,) = graph.volume_form.arguments()
    by_corner = ufl.replace(graph.volume_form, {test: fd.TestFunction(broken)})
    return fd.assemble(by_corner).dat.data_ro[broken.cell_node_map().values]
