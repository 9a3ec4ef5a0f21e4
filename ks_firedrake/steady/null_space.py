"""The directions in which branches may leave a branch point: the null vectors across the parent branch."""

import numpy as np

from ..runtime.parallel import global_max, global_sum, total
from ..tolerances import NEARLY_SAME
from .equations import SteadyEquations
from .newton import Steps

_ITERATIONS, _TOLERANCE = 3, 1e-5
# A field takes part in a null vector if an iteration amplifies it by at least this fraction of the most,
# and its entries are above round-off.
_AMPLIFIED, _ROUND_OFF = 0.3, 1e-14


def null_space(
    equations: SteadyEquations, point: np.ndarray, normal: np.ndarray, nearby: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of `count` null vectors as columns, and the scales by which they are divided.

    The method is inverse iteration with B₀⁻¹B₁, where B₀ is the bordered Jacobian at the branch point and B₁
    that at a nearby point of the parent. This operator is near the identity on all other modes, however
    fast or slow they are. So it also shows which of the absent fields take part, although they have no scale.
    """
    regular_product = _Nearby(equations, nearby)
    with np.errstate(all="ignore"):
        steps = Steps(equations, point, normal)
    linear, weights = steps.linear, equations.point_weights
    scales = np.append(linear.scales, equations.parameter.unit(point[-1]))
    sources = np.random.default_rng(equations.comm.rank).normal(size=(count, len(point) - 1)) * linear.times
    vectors = [steps.solve(source, tolerance=_TOLERANCE) / scales for source in sources]
    for _ in range(_ITERATIONS):
        basis = _orthonormal(equations, vectors, weights)
        sources = np.array([regular_product(vector * scales) * linear.row_factors for vector in basis])
        vectors = [steps.solve(source, tolerance=_TOLERANCE) / scales for source in sources]
    parts = np.zeros(len(equations.parts))
    for old, new, source in zip(basis, vectors, sources):
        growth = global_max(equations.comm, np.abs(new))
        part = equations.largest(new) / growth
        least = _AMPLIFIED * equations.largest(old) / global_max(equations.comm, np.abs(old))
        part[linear.is_absent & (part < np.maximum(least, _ROUND_OFF))] = 0
        for index in np.flatnonzero(linear.is_absent & (part > 0) & (part < NEARLY_SAME)):
            # It is the solve's round-off, if nothing else produces it and the vector can do without it.
            others = source * equations.spread(np.arange(len(part)) != index)
            without = equations.largest(steps.solve(others, tolerance=_TOLERANCE) / scales)
            part[index] *= without[index] > 0 or without.max() < equations.largest(new).max() / 2
        new[:-1] *= equations.spread(part > 0)
        parts = np.maximum(parts, part)
    # An absent field's scale is a guess. The null vector's own proportions are a better one.
    present = parts[~linear.is_absent].max(initial=0)
    parts /= present if present > _ROUND_OFF else 1
    factors = np.append(equations.spread(np.where(linear.is_absent & (parts > 0), parts, 1)), 1)
    basis = _orthonormal(equations, [vector / factors for vector in vectors], weights)
    return _aligned(equations, np.transpose(basis)), scales * factors


class _Nearby:
    """Multiplies a change of the point by the derivative of F at a regular point of the parent."""

    def __init__(self, equations: SteadyEquations, nearby: np.ndarray) -> None:
        self._by_parameter = equations.parameter_derivatives(nearby)[0]
        equations.state(nearby)  # which assigns the parameter
        self._by_fields = equations.jacobian(equations.off_the_kinks(nearby), sparse=True)
        self._input, self._output = self._by_fields.createVecs()

    def __call__(self, change: np.ndarray) -> np.ndarray:
        self._input.array[:] = change[:-1]
        self._by_fields.mult(self._input, self._output)
        return self._output.array_r + self._by_parameter * change[-1]


def _orthonormal(
    equations: SteadyEquations, vectors: list[np.ndarray], weights: np.ndarray
) -> list[np.ndarray]:
    """Gram and Schmidt's method, applied twice since the vectors may be nearly parallel."""
    basis = np.empty((0, len(weights)))
    for vector in vectors:
        for _ in range(2 if len(basis) else 0):
            vector = vector - total(equations.comm, basis @ (weights * vector)) @ basis
        basis = np.vstack([basis, vector / global_sum(equations.comm, weights * vector**2) ** 0.5])
    return list(basis)


def _aligned(equations: SteadyEquations, null: np.ndarray) -> np.ndarray:
    """Another basis, which does not depend on the ranks, and has the mesh's mirror symmetries.

    Each vector is the one that is highest at some node: the first by place where it is nearly at its peak.
    """
    comm, graphs = equations.comm, [balance.graph for balance in equations.system.balances.values()]
    places = np.concatenate(
        [
            np.pad(graph.positions, [(0, 0), (1, 3 - graph.positions.shape[1])], constant_values=k)
            for k, graph in enumerate(graphs)
        ]
    )
    basis: list[np.ndarray] = []
    for _ in range(null.shape[1]):
        heights = np.linalg.norm(null[: len(places)], axis=1)
        high = np.flatnonzero(heights >= 0.83 * global_max(comm, heights))
        ours = [
            (places[node].tolist(), null[node].tolist())
            for node in high[np.lexsort(places[high].T[::-1])[:1]]
        ]
        row = np.array(min(pair for part in comm.allgather(ours) for pair in part)[1])
        row = row / np.linalg.norm(row) if row.any() else np.eye(len(row))[len(basis)]
        basis.append(null @ row)
        null = null - np.outer(basis[-1], row)
    return np.transpose(basis)
