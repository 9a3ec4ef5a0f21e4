"""Reads fields at given points of a mesh."""

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..reference_cells.locating import NEAR, Cells
from ..runtime.parallel import total
from .geometry import cell_corners, is_extruded_or_curved
from .graph import Graph, sum_at_nodes


class Probes:
    """Interpolates at fixed points, which are given by point and direction. All ranks get all values.

    :param graph: the signals' graph.
    :raises InputError: if a point lies outside the mesh.
    """

    def __init__(self, points: np.ndarray, graph: Graph) -> None:
        mesh, self._graph = graph.space.mesh(), graph
        if points.ndim != 2 or points.shape[1] != mesh.geometric_dimension or not np.isfinite(points).all():
            raise InputError(f"a point needs {mesh.geometric_dimension} finite coordinate(s) on this mesh.")
        if is_extruded_or_curved(mesh):
            raise InputError(
                "points cannot be read on an extruded or curved mesh. Use Firedrake's PointEvaluator."
            )
        found = Cells(cell_corners(mesh), mesh.topological_dimension).locate(points)
        misses = np.array(graph.comm.allgather(found.misses))
        outside = points[misses.min(axis=0) > NEAR]
        if outside.size:
            raise InputError(f"the point {outside[0].tolist()} lies outside the mesh.")
        self._is_ours = misses.argmin(axis=0) == graph.comm.rank
        self._cells, self._weights = found.cells, graph.basis_at(found.weights)

    def __call__(self, function: fd.Function, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """:param chosen: the numbers of the points that are wanted."""
        is_ours, space = self._is_ours[chosen], function.function_space()
        if space != self._graph.space and function.ufl_element().degree() > 1:
            return self(fd.Function(self._graph.space).interpolate(function), chosen)
        nodes = self._graph.cell_nodes if space == self._graph.space else space.cell_node_map().values
        nodal = function.dat.data_ro_with_halos[nodes[self._cells[chosen][is_ours]]]
        values = np.zeros(len(is_ours))
        values[is_ours] = (self._weights[chosen][is_ours] * nodal).sum(axis=1)
        return total(self._graph.comm, values)

    def nodal_weights(self) -> np.ndarray:
        """The weight of each of this rank's nodes in the sum of a field's values at the points."""
        nodes = self._graph.cell_nodes[self._cells[self._is_ours]]
        return sum_at_nodes(self._graph.space, nodes, self._weights[self._is_ours])
