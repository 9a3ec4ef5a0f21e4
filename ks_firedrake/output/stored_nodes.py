"""Matches the nodes of a checkpoint with the mesh's, so that any number of ranks can read it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from ..errors import InputError
from ..meshes.geometry import is_periodic, node_positions, scalars_of
from ..meshes.graph import Graph
from ..runtime.parallel import on_each_rank
from ..system.system import System
from ..tolerances import NEARLY_SAME
from .fingerprints import node_keys, velocity_keys

# The nodes' keys take longer to assemble than a small run's checkpoint takes to write.
_KEYS = WeakKeyDictionary[Graph, np.ndarray]()


class StoredNodes:
    """Shares out the values of an archive that rank 0 has read."""

    def __init__(self, system: System, arrays: Mapping[str, np.ndarray], path: Path) -> None:
        self._comm, self._arrays, self._path = system.comm, arrays, path
        self._keys, self._present = node_entries(system), system.comm.bcast(list(arrays))
        self._places: dict[str, list[np.ndarray] | None] = {}

    def values(self, entry: str, nodes: str | None) -> np.ndarray:
        """This rank's part of an entry that has a row for each of these nodes, or one row for rank 0."""
        if nodes is None:
            whole = self._comm.bcast(self._arrays.get(entry))
            return whole if self._comm.rank == 0 else whole[:0]
        if nodes not in self._places:
            names = [name for name in (nodes, f"{nodes}_positions") if name in self._present]
            wanted = self._comm.gather(np.hstack([self._keys[name] for name in names]))
            self._places[nodes] = on_each_rank(
                self._comm,
                lambda: (
                    wanted and _match(np.hstack([self._arrays[name] for name in names]), wanted, self._path)
                ),
            )
        by_rank = self._places[nodes]
        return self._comm.scatter(by_rank and [self._arrays[entry][chosen] for chosen in by_rank])


def node_entries(system: System) -> dict[str, np.ndarray]:
    """This rank's part of the entries that say which node a value belongs to."""
    scheme = system.scheme
    for graph in (scheme.density_graph, scheme.signal_graph):
        if graph not in _KEYS:
            _KEYS[graph] = node_keys(graph)
    spaces = {"species_nodes": scheme.density_graph.space, "signal_nodes": scheme.signal_graph.space}
    keys = {"species_nodes": _KEYS[scheme.density_graph], "signal_nodes": _KEYS[scheme.signal_graph]}
    if system.fluid:
        keys["velocity_nodes"] = velocity_keys(system.fluid.elements.velocities)
        spaces["velocity_nodes"] = scalars_of(system.fluid.elements.velocities)
    if is_periodic(scheme.mesh):
        keys |= {f"{name}_positions": node_positions(space) for name, space in spaces.items()}
    return keys


def _match(stored: Any, wanted: list[np.ndarray], path: Path) -> list[np.ndarray]:
    """For each rank's nodes, their places among the stored ones."""
    points, near = np.concatenate(wanted), NEARLY_SAME * np.abs(stored).max()
    places = np.arange(len(points))
    if points.shape != stored.shape or np.abs(points - stored).max() > near:
        distances, nearest = scipy.spatial.KDTree(stored).query(points, k=2)
        places = nearest[:, 0]
        # Of two nodes with the same point, only one that agrees to the last bit is surely the right one.
        if np.any((distances[:, 1] <= near) & ((distances[:, 0] > 0) | (distances[:, 1] == 0))):
            raise InputError(
                f"{path}: is from an earlier release, and does not tell all nodes of a periodic mesh apart. "
                "Resume it once on the number of ranks that wrote it."
            )
        if len(np.unique(places)) != len(stored) or distances[:, 0].max() > near:
            raise InputError(
                f"{path}: was written for another mesh. Resume with the case that wrote it, or start again."
            )
    return np.split(places, np.cumsum([len(part) for part in wanted[:-1]]))
