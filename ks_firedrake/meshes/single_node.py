"""The graph of a well-mixed compartment."""

import numpy as np
from mpi4py import MPI

from .graph import Graph


class SingleNode(Graph):
    """One node of volume 1, which rank 0 owns. It has no coordinates, no links and no function space."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._set_up(np.ones(int(comm.rank == 0)), None, comm, dimension=1)

    @property
    def positions(self) -> np.ndarray:
        return np.empty((self.owned, 0))

    link_vectors = link_middles = np.empty((0, 0))
    bounding_box = np.empty(0), np.empty(0)
    periodic_axes: list[bool] = []  # noqa: RUF012
