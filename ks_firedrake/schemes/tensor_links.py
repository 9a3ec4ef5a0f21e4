"""The conductances that a diffusion tensor gives to the links of a graph."""

from collections import defaultdict
from typing import cast

import firedrake as fd
import numpy as np
import ufl

from ..expressions import COORDINATES, Expr, Program, Slot, evaluate, names_in, split_product, summands
from ..meshes.geometry import cell_corners
from ..meshes.graph import Graph
from ..meshes.high_degree import HighDegreeGraph
from ..model.derived import Coefficient, Derived
from ..model.parameters import Parameters, until_changed
from ..model.tensors import Tensor
from ..model.terms import PLACE_AND_TIME
from ..runtime.parallel import anywhere, first_place, global_max
from .sampling import function_at_nodes, on_mesh

# A weight below this fraction of the largest at its link's ends is round-off.
_NOISE = 1e-12
# A jump is sought this fraction of the way from a cell's corners to its centre, and counts from this fraction
# of its entry's largest value.
_INWARDS, _JUMP = 1e-3, 0.3


class TensorWeights:
    """Writes a tensor as Σ f·A, where each f depends on the fields and each matrix A on the place and time.

    A link's weight for A is minus its entry in the stiffness matrix ∫ ∇φ·A ∇ψ. Taking A from cell to cell,
    and not from link to link, keeps that matrix positive semidefinite although some weights are negative.
    """

    def __init__(self, tensor: Tensor, graph: Graph, derived: Derived, parameters: Parameters) -> None:
        self._graph, self._derived, self.parameters = graph, derived, parameters
        known = {*PLACE_AND_TIME, *(name for name, each in derived.items() if isinstance(each, Coefficient))}
        by_factor: dict[Expr, dict[tuple[int, int], Expr]] = defaultdict(lambda: defaultdict(ufl.zero))
        for row, entries in enumerate(tensor):
            for column, entry in enumerate(entries[row:], row):
                for term in [entry] if names_in(entry) <= known else summands(entry):
                    of_place, of_fields = split_product(term, known)
                    by_factor[of_fields][row, column] += of_place
        #: By the array that holds the weights of each A: its factor f.
        self.factors = {Slot.array(f"tensor {index}"): factor for index, factor in enumerate(by_factor)}
        self._matrices = dict(zip(map(str, self.factors), by_factor.values()))

    def at(self, name: str, t: float) -> np.ndarray:
        """The links' weights in one of those arrays."""
        return self._weights(
            name, t=t if any("t" in names_in(a) for a in self._matrices[name].values()) else 0.0
        )

    def jump_within_cells(self, t: float) -> str | None:
        """A place where an entry jumps inside a cell, which sampling at the cell's centre misplaces."""
        corners = cell_corners(self._graph.space.mesh())
        centres = corners.mean(axis=1, keepdims=True)
        inputs = dict(zip(COORDINATES, (corners + _INWARDS * (centres - corners)).T)) | {"t": t}
        is_cut = np.zeros(len(corners), dtype=bool)
        for entry in (entry for matrix in self._matrices.values() for entry in matrix.values()):
            if names_in(entry).issubset(PLACE_AND_TIME) and Program([entry]).comparisons:
                values = evaluate(entry, inputs, corners.shape[1::-1])
                is_cut |= np.ptp(values, axis=0) > _JUMP * global_max(self._graph.comm, np.abs(values))
        return (
            first_place(self._graph.comm, centres[:, 0], is_cut)
            if anywhere(self._graph.comm, is_cut)
            else None
        )

    @until_changed
    def _weights(self, name: str, *, t: float) -> np.ndarray:
        graph, weights = self._graph, np.zeros(self._graph.links)
        points = graph.stiffness_points
        for axes, entry in self._matrices[name].items():
            inputs = {key: self._function(key) for key in sorted(names_in(entry).intersection(self._derived))}
            values = evaluate(entry, inputs | dict(zip(COORDINATES, points.T)) | {"t": t}, len(points))
            weights -= graph.on_links(graph.symmetric_stiffness(axes, values))
        sizes = graph.with_ghosts(graph.sum_over_links(np.abs(weights)))
        return np.where(
            np.abs(weights) < _NOISE * np.minimum(sizes[graph.first], sizes[graph.second]), 0, weights
        )

    @until_changed
    def _function(self, name: str) -> np.ndarray:
        """A user's Function at the graph's `stiffness_points`."""
        graph, function = self._graph, cast(Coefficient, self._derived[name])
        if isinstance(graph, HighDegreeGraph):
            return graph.at_stiffness_points(function_at_nodes(function, graph))
        cells = fd.FunctionSpace(graph.space.mesh(), "DG", 0)
        return fd.Function(cells).interpolate(on_mesh(function, graph)).dat.data_ro.copy()
