"""Checkpoints: one NumPy archive that any number of ranks can go on from.

Format 1 holds `header`, a JSON text; `field_K`, the values of the header's K-th field; and
`species_nodes` and `signal_nodes`, a point for each value. After refinement it also holds the
mesh: `vertices`, `cells` and, for each boundary id, `boundary_ID`.
"""

import json
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..errors import InputError, about
from ..meshes.arrays import MeshArrays, build_mesh, gather_simplices, ids_from
from ..parallel import gather, on_each_rank, on_root
from ..schemes.graph import Graph
from ..schemes.scheme import Scheme
from ..simulation.simulation import Memory, Simulation
from .files import replacing
from .fingerprints import Fingerprint, differences, mesh_fingerprint, model_fingerprint, node_keys

FORMAT_VERSION = 1


def _identity(simulation: Simulation) -> dict[str, Fingerprint]:
    first = simulation._unrefined
    return {
        "model": model_fingerprint(simulation.scheme.model),
        "mesh": mesh_fingerprint(first),
        "scheme": {"unknowns": [first.density_graph.size]},
    }


def _node_keys(scheme: Scheme) -> dict[Graph, np.ndarray]:
    return {graph: node_keys(graph) for graph in dict.fromkeys([scheme.density_graph, scheme.signal_graph])}


def save_checkpoint(simulation: Simulation, path: Path) -> None:
    scheme, comm = simulation.scheme, simulation.scheme.comm
    header = {
        "format_version": FORMAT_VERSION,
        "fields": list(simulation.fields),
        "identity": _identity(simulation),
        "diagnostics": simulation.diagnostics,
        "memory": asdict(simulation.memory),
    }
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
    for index, function in enumerate(simulation.fields.values()):
        arrays[f"field_{index}"] = gather(comm, function.dat.data_ro)
    keys = {graph: gather(comm, points) for graph, points in _node_keys(scheme).items()}
    arrays |= {"species_nodes": keys[scheme.density_graph], "signal_nodes": keys[scheme.signal_graph]}
    if simulation.memory.refined:
        arrays["vertices"], arrays["cells"], facets = gather_simplices(scheme.mesh)
        arrays |= {f"boundary_{marker}": rows for marker, rows in facets.items()}

    def write() -> None:
        with replacing(path) as partial, partial.open("wb") as stream:
            np.savez(stream, **arrays)

    on_root(comm, write)


def load_checkpoint(simulation: Simulation, path: Path) -> None:
    """Put `simulation`, made for the same model and mesh, into the checkpoint's state."""
    scheme, comm = simulation._unrefined, simulation.scheme.comm
    with about(str(path)):
        header, arrays = on_each_rank(comm, lambda: _read(path) if comm.rank == 0 else ({}, {}))
        header = comm.bcast(header)
        for part, present in _identity(simulation).items():
            if changed := differences(header["identity"][part], present):
                raise InputError(
                    f"was written for another {part} (it differs in {', '.join(changed)}). "
                    "Resume with the case that wrote it, or start again."
                )
    memory = Memory(**header["memory"])
    if memory.refined:
        scheme = scheme.rebuilt(build_mesh(lambda: _stored_mesh(arrays), comm))

    state, keys = {}, _node_keys(scheme)

    @lru_cache
    def places(graph: Graph) -> list[np.ndarray] | None:
        wanted = comm.gather(keys[graph])
        stored = arrays.get("species_nodes" if graph is scheme.density_graph else "signal_nodes")
        return on_each_rank(comm, lambda: wanted and _match(stored, wanted, path))

    for name in scheme.model.field_names:
        by_rank = places(scheme.graph_of(name))
        parts = by_rank and [arrays[f"field_{header['fields'].index(name)}"][chosen] for chosen in by_rank]
        state[name] = scheme.field(name, comm.scatter(parts))
    simulation._restore(scheme, state, header["diagnostics"], memory)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            if damaged := archive.zip.testzip():
                raise ValueError(f"the checksum of {damaged} is wrong")
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        version = header["format_version"]
        if version == FORMAT_VERSION:
            needed = [f"field_{index}" for index in range(len(header["fields"]))] + [
                "species_nodes",
                "signal_nodes",
            ]
            if missing := set(needed + ["vertices", "cells"] * header["memory"]["refined"]).difference(
                arrays
            ):
                raise ValueError(f"it lacks {min(missing)}")
    except Exception as error:  # zipfile and NumPy fail in many ways on a damaged file
        cause = "it is no NumPy archive" if "pickle" in str(error) else error
        raise InputError(
            f"the checkpoint is damaged ({cause}). Restore it from a copy, or start again."
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"has checkpoint format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return header, arrays


def _stored_mesh(arrays: dict[str, np.ndarray]) -> MeshArrays:
    facets = {
        int(key.removeprefix("boundary_")): rows
        for key, rows in arrays.items()
        if key.startswith("boundary_")
    }
    return MeshArrays(arrays["cells"].shape[1] - 1, arrays["vertices"], arrays["cells"], ids_from(facets))


def _match(stored: Any, wanted: list[np.ndarray], path: Path) -> list[np.ndarray]:
    """For each rank's nodes, their places among the stored ones."""
    points = np.concatenate(wanted)
    if np.array_equal(points, stored):
        places = np.arange(len(points))
    else:
        distances, places = scipy.spatial.KDTree(stored).query(points)
        if len(np.unique(places)) != len(stored) or distances.max() > 1e-9 * np.abs(stored).max():
            raise InputError(
                f"{path}: was written for another mesh. Resume with the case that wrote it, or start again."
            )
    return np.split(places, np.cumsum([len(part) for part in wanted[:-1]]))
