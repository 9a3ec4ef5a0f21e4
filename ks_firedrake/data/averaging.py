"""Brings data that are finer than a mesh onto its volumes, within their bounds and with their mass."""

import numpy as np

from ..meshes.graph import Graph
from ..meshes.radial import radial_dimensions
from ..reference_cells.locating import Cells
from ..runtime.parallel import global_sum

_NEGLIGIBLE = 5e-3


def whole_mesh(graph: Graph) -> tuple[Cells, np.ndarray]:
    """The subcells of all ranks, and the global numbers of each one's nodes."""
    corners, nodes = graph.subcells()
    numbers = graph.space.dof_dset.lgmap.indices[nodes]
    corners, numbers = (np.concatenate(graph.comm.allgather(part)) for part in (corners, numbers))
    return Cells(corners, graph.dimension), numbers


class Averages:
    """Samples, sorted into the volumes that they lie in: a cell, or the part of it nearest to a vertex.

    :param volumes: what each sample stands for.
    :param slack: a sample that misses the mesh by more than this fraction of a cell is left out.
    """

    def __init__(self, graph: Graph, points: np.ndarray, volumes: np.ndarray, slack: float) -> None:
        cells, numbers = whole_mesh(graph)
        found = cells.locate(points)
        self._graph, self.is_inside = graph, found.misses <= slack
        nearest = np.zeros(len(points), dtype=int)
        if numbers.shape[1] > 1:
            offsets = cells.corners[found.cells] - cells.nudged(points, found.cells)[:, None]
            nearest = np.einsum("pki,pki->pk", offsets, offsets).argmin(axis=1)
        self._nodes = numbers[found.cells, nearest]
        power = (radial_dimensions(graph.space.mesh()) or 1) - 1
        self._volumes = self.is_inside * volumes * points[:, 0] ** power

    def of(self, values: np.ndarray) -> np.ndarray:
        """For each owned volume; NaN for one without a sample."""
        graph = self._graph
        sums, volumes = (
            np.bincount(self._nodes, part, graph.size)[graph.numbers]
            for part in (self._volumes * values, self._volumes)
        )
        means = np.divide(sums, volumes, out=np.full(graph.owned, np.nan), where=volumes > 0)
        return np.clip(means, values.min(), values.max())  # against round-off

    def mean(self, values: np.ndarray) -> float:
        """Over the whole mesh."""
        return float(np.average(values, weights=self._volumes))


def keeps_mass(values: np.ndarray, graph: Graph, mass: float) -> bool:
    """Whether interpolated values have about the mass of their source, and so can stay as they are."""
    found, size = (global_sum(graph.comm, graph.volumes * part) for part in (values, np.abs(values)))
    return abs(found - mass) <= _NEGLIGIBLE * size


def with_mass(values: np.ndarray, graph: Graph, mass: float, lowest: float, highest: float) -> np.ndarray:
    """`values`, with the mass made up where they are rough, as far as the bounds allow."""
    missing = mass - global_sum(graph.comm, graph.volumes * values)
    room = np.maximum(highest - values if missing > 0 else values - lowest, 0)
    roughness = np.ptp(graph.with_ghosts(values)[graph.neighbours], axis=1)
    # Taking from small values more than their share would empty the tails of a peak.
    for shares in (np.minimum(np.minimum(room, roughness), values - lowest), room):
        capacity = global_sum(graph.comm, graph.volumes * shares)
        if capacity >= abs(missing) > 0:
            return np.clip(values + missing / capacity * shares, lowest, highest)
    return values
