"""Multigrid for the stiff stages of a species on a large mesh."""

import numpy as np
from petsc4py import PETSc

from ..options import SolverOptions
from ..parallel import anywhere, global_max, total
from ..schemes.graph import Graph, GraphMatrix
from .preconditioners import MULTIGRID

# This share of its diagonal makes the Laplacian regular.
_SHIFT = 1e-6
# The coarse matrices are kept until the Jacobian has changed by this share.
_STALE = 0.3


class Multigrid:
    """GAMG, with coarse spaces from the graph's Laplacian and coarse matrices from the Jacobian.

    Left to itself, GAMG would take the spaces from the first Jacobian too. Next to a vacuum that is far from
    symmetric, and gives poor spaces that can take minutes to make.

    :param pattern: a matrix with the Jacobian's nonzeros.
    """

    def __init__(self, pattern: PETSc.Mat, graph: Graph, options: SolverOptions) -> None:
        self._comm, self._matrix = graph.comm, pattern.duplicate()
        laplacian = _laplacian(graph)
        self._matrix.axpy(1, laplacian.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self.pc = PETSc.PC().create(graph.comm)
        self.pc.setOptionsPrefix(options.prefix)
        self.pc.setOperators(self._matrix)
        with options.inserted(MULTIGRID | {"mg_levels_pc_type": "bjacobi"}):
            self.pc.setFromOptions()
            self.pc.setUp()
            self.pc.setUpOnBlocks()
        self._diagonal = self._row_sums = np.zeros(graph.owned)

    def update(self, jacobian: PETSc.Mat) -> None:
        # The diagonal stands for the finest scale, and the rows' sums for the coarsest.
        diagonal, row_sums = jacobian.getDiagonal().array_r.copy(), jacobian.getRowSum().array_r.copy()
        sums = np.array([np.abs(row_sums - self._row_sums).sum(), np.abs(self._row_sums).sum()])
        change, size = total(self._comm, sums)
        has_changed = anywhere(self._comm, np.abs(diagonal - self._diagonal) > _STALE * np.abs(diagonal))
        if has_changed or not change <= _STALE * size:
            self._diagonal, self._row_sums = diagonal, row_sums
            jacobian.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.pc.setUp()
            self.pc.setUpOnBlocks()


def _laplacian(graph: Graph) -> GraphMatrix:
    laplacian, weights = GraphMatrix(graph), np.abs(graph.transmissibility)
    weights /= global_max(graph.comm, weights)  # PETSc calls a pivot 0 by its absolute size
    laplacian.values[laplacian.forward] = laplacian.values[laplacian.backward] = -weights
    laplacian.values[laplacian.diagonal[: graph.owned]] = (1 + _SHIFT) * graph.sum_over_links(weights)
    laplacian.changed()
    return laplacian
