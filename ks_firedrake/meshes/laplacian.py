"""The discrete Laplacian of a graph, as a map from nodal values to nodal values."""

from collections.abc import Sequence

import numpy as np
import scipy
import ufl
from petsc4py import PETSc

from .boundary import areas, boundary_nodes
from .graph import Graph, GraphMatrix, laplacian_matrix


def nodal_laplacian(graph: Graph, open_boundaries: Sequence[int] = ()) -> PETSc.Mat:
    """Δu at a node K is Σ T (u_L − u_K)/|K|, which takes the normal derivative at a boundary to be 0.

    :param open_boundaries: those at which it is not known. There the Laplacian comes from the interior.
    """
    matrix = laplacian_matrix(graph, -graph.transmissibility)
    if graph.degree > 1:
        for marker in open_boundaries:
            for axis, component in enumerate(ufl.FacetNormal(graph.space.mesh())):
                normal_derivative = graph.gradient_matrix(axis, graph)
                normal_derivative.diagonalScale(L=graph.vector(areas(graph, marker, component)))
                matrix.axpy(1, normal_derivative)
    matrix.diagonalScale(L=graph.vector(1 / graph.volumes))
    if graph.degree > 1 or not open_boundaries:
        return matrix
    is_open = np.zeros(graph.owned, dtype=bool)
    for marker in open_boundaries:
        is_open[boundary_nodes(graph, marker)] = True
    for _ in range(graph.dimension):  # a corner has no neighbour in the interior
        means, is_open = _neighbours_means(graph, is_open)
        matrix = means.matMult(matrix)
    return matrix


def _neighbours_means(graph: Graph, is_unknown: np.ndarray) -> tuple[PETSc.Mat, np.ndarray]:
    """The map that replaces unknown values by the mean of their known neighbours; and those without any."""
    unknown, weights, pattern = graph.with_ghosts(1.0 * is_unknown), GraphMatrix(graph), graph.pattern
    first, second, sizes = unknown[graph.first], unknown[graph.second], np.abs(graph.transmissibility)
    weights.values[pattern.forward] = sizes * first * (1 - second)
    weights.values[pattern.backward] = sizes * second * (1 - first)
    sums = weights.assembled().getRowSum().array_r.copy()
    weights.values[pattern.diagonal[: graph.owned]] = sums == 0
    means = scipy.sparse.csr_array(weights.assembled().getValuesCSR()[::-1], shape=(graph.owned, graph.size))
    means.data /= np.repeat(np.where(sums == 0, 1, sums), np.diff(means.indptr))
    means.eliminate_zeros()  # they would widen the stencil of the Laplacian everywhere
    csr = (means.indptr, means.indices, means.data)
    matrix = PETSc.Mat().createAIJ([(graph.owned, graph.size)] * 2, csr=csr, comm=graph.comm)
    return matrix, is_unknown & (sums == 0)
