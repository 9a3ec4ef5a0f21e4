"""Checkpoints: one NumPy archive that any number of ranks can go on from.

Format 2 holds `header`, a JSON text; `field_K`, the values of the header's K-th field, and
`field_K_before_J`, those J steps earlier; and `species_nodes` and `signal_nodes`, a point for each
value. After refinement it also holds the mesh: `vertices`, `cells` and, for each boundary id,
`boundary_ID`. A fluid's are `velocity_J` and `pressure_J`, for J steps earlier, and `velocity_nodes`.
On a periodic mesh two nodes may have the same point, and `NAME_nodes_positions` tells them apart. Earlier
releases did not write that. Format 1 has no earlier values, and a shorter header.
"""

import json
from dataclasses import asdict
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..errors import InputError, about
from ..integrators.history import History
from ..integrators.stepper import Plan
from ..meshes.arrays import MeshArrays, build_mesh, gather_simplices, ids_from
from ..meshes.geometry import is_periodic, node_positions, scalars_of
from ..model.quadrature import Table
from ..parallel import gather, on_each_rank, on_root
from ..schemes.scheme import Calibration
from ..simulation.memory import Memory, PeakRecord
from ..simulation.simulation import Simulation
from ..simulation.watch import Watch
from ..system.state import FLUID_BLOCK, State
from ..system.system import System
from ..tolerances import NEARLY_SAME
from .files import replacing
from .fingerprints import (
    Fingerprint,
    differences,
    mesh_fingerprint,
    model_fingerprint,
    node_keys,
    velocity_keys,
)

FORMAT_VERSION = 2


def _probe_scales(simulation: Simulation) -> dict[str, float]:
    """The sizes of this run's fields, places and times."""
    corners = np.abs(simulation.scheme.signal_graph.bounding_box).max(axis=0).tolist()
    time = abs(simulation.t) + float(simulation.dt)
    return simulation.memory.scales | dict(zip("xyz", corners)) | {"t": time}


def _identity(simulation: Simulation, scales: dict[str, float]) -> dict[str, Fingerprint]:
    first = simulation.unrefined
    return {
        "model": model_fingerprint(simulation.scheme.model, scales),
        "mesh": mesh_fingerprint(first),
        "scheme": {"unknowns": [first.density_graph.size]},
    }


def _node_keys(system: System) -> dict[str, np.ndarray]:
    """This rank's part of the entries that say which node a value belongs to."""
    scheme = system.scheme
    by_graph = {
        graph: node_keys(graph) for graph in dict.fromkeys([scheme.density_graph, scheme.signal_graph])
    }
    spaces = {"species_nodes": scheme.density_graph.space, "signal_nodes": scheme.signal_graph.space}
    keys = {"species_nodes": by_graph[scheme.density_graph], "signal_nodes": by_graph[scheme.signal_graph]}
    if system.fluid:
        keys["velocity_nodes"] = velocity_keys(system.fluid.velocities)
        spaces["velocity_nodes"] = scalars_of(system.fluid.velocities)
    if is_periodic(scheme.mesh):
        keys |= {f"{name}_positions": node_positions(space) for name, space in spaces.items()}
    return keys


def _entry(field: int, age: int) -> str:
    return f"field_{field}_before_{age}" if age else f"field_{field}"


def save_checkpoint(simulation: Simulation, path: Path) -> None:
    scheme, comm = simulation.scheme, simulation.scheme.comm
    past = simulation.essential_past()
    scales = _probe_scales(simulation)
    header = {
        "format_version": FORMAT_VERSION,
        "fields": list(simulation.fields),
        "probe_scales": scales,
        "identity": _identity(simulation, scales),
        "calibration": asdict(scheme.calibration),
        "diagnostics": simulation.diagnostics,
        "memory": asdict(simulation.memory),
        "freed": sorted(simulation.system.limits.freed),
        "clock": str(simulation.clock),
        "past": {"steps": past.steps, "order": past.order, "gained": [state.gained for state in past.states]},
    }
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header, default=str))}
    for index, (name, function) in enumerate(simulation.fields.items()):
        arrays[_entry(index, 0)] = gather(comm, function.dat.data_ro)
        for age, state in enumerate(past.states[1:], start=1):
            arrays[_entry(index, age)] = gather(comm, state[name].values)
    arrays |= {name: gather(comm, keys) for name, keys in _node_keys(simulation.system).items()}
    fluid = simulation.system.fluid
    if fluid:
        for age, state in enumerate([simulation.present_state(), *past.states[1:]]):
            unknowns = state.fluid
            assert unknowns is not None
            arrays[f"velocity_{age}"] = gather(comm, fluid.velocity(unknowns))
            arrays[f"pressure_{age}"] = gather(comm, fluid.pressure(unknowns))
    if simulation.memory.refined:
        arrays["vertices"], arrays["cells"], facets = gather_simplices(scheme.mesh)
        arrays |= {f"boundary_{marker}": rows for marker, rows in facets.items()}

    def write() -> None:
        with replacing(path) as partial, partial.open("wb") as stream:
            np.savez(stream, **arrays)

    on_root(comm, write)


def load_checkpoint(simulation: Simulation, path: Path) -> None:
    """Put `simulation`, made for the same model and mesh, into the checkpoint's state."""
    scheme, comm = simulation.unrefined, simulation.scheme.comm
    with about(str(path)):
        header, arrays = on_each_rank(comm, lambda: _read(path) if comm.rank == 0 else ({}, {}))
        header = comm.bcast(header)
        for part, present in _identity(simulation, header["probe_scales"]).items():
            changed = differences(header["identity"][part], present)
            if changed:
                raise InputError(
                    f"was written for another {part} (it differs in {', '.join(changed)}). "
                    "Resume with the case that wrote it, or start again."
                )
    stored = header["memory"]
    peaks = {name: [PeakRecord(**record) for record in records] for name, records in stored["peaks"].items()}
    memory = Memory(
        **stored | {"plan": Plan(**stored["plan"]), "watch": Watch(**stored["watch"]), "peaks": peaks}
    )
    calibration = simulation.scheme.calibration
    stored = header["calibration"]
    if stored:
        tables = {key: Table(**table) for key, table in stored["tables"].items()}
        calibration = Calibration(stored["densities"], tables)
    if memory.refined or calibration != scheme.calibration:
        mesh = build_mesh(lambda: _stored_mesh(arrays), comm) if memory.refined else scheme.mesh
        scheme = scheme.rebuilt(mesh, calibration)
    system = simulation.system if scheme is simulation.scheme else System(scheme)

    keys, present = _node_keys(system), comm.bcast(list(arrays))

    @lru_cache
    def places(nodes: str) -> list[np.ndarray] | None:
        names = [name for name in (nodes, f"{nodes}_positions") if name in present]
        wanted = comm.gather(np.hstack([keys[name] for name in names]))
        return on_each_rank(
            comm, lambda: wanted and _match(np.hstack([arrays[name] for name in names]), wanted, path)
        )

    def values(entry: str, nodes: str) -> np.ndarray:
        by_rank = places(nodes)
        return comm.scatter(by_rank and [arrays[entry][chosen] for chosen in by_rank])

    def state(age: int, gained: dict[str, float]) -> State:
        fields = {}
        for name in scheme.model.field_names:
            nodes = "species_nodes" if name in system.species else "signal_nodes"
            fields[name] = values(_entry(header["fields"].index(name), age), nodes)
        if system.fluid:
            parts = (
                values(f"velocity_{age}", "velocity_nodes").ravel(),
                values(f"pressure_{age}", "signal_nodes"),
            )
            fields[FLUID_BLOCK] = np.concatenate(parts)
        return system.state(fields, gained)

    states = tuple(state(age, gained) for age, gained in enumerate(header["past"]["gained"]))
    past = History(states, tuple(header["past"]["steps"]), header["past"]["order"])
    simulation.restore(system, Fraction(header["clock"]), past, header["diagnostics"], memory)
    system.limits.freed.update(header.get("freed", []))  # the initial data have told of most


def _from_format_1(header: dict[str, Any]) -> dict[str, Any]:
    """Its steps were all of first order, from t = 0. A higher order starts afresh from its last state."""
    memory, row = dict(header["memory"]), header["diagnostics"]
    memory |= {"plan": asdict(Plan(memory["next_dt"])), "start": 0.0, "watch": {}}
    del memory["next_dt"]
    # It did not record the peaks' widths, so they count as unresolved.
    memory["peaks"] = {
        name: [asdict(PeakRecord(t, 0.0, height, 1.0, 1.0, 0.0, 1)) for t, height in records]
        for name, records in memory["peaks"].items()
    }
    return header | {
        "memory": memory,
        "diagnostics": row | {"order": 1 if row["step"] else None},
        "probe_scales": {},
        "calibration": None,
        "clock": str(Fraction(row["t"])),
        "past": {"steps": [], "order": 1, "gained": [{}]},
    }


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            damaged = archive.zip.testzip()
            if damaged:
                raise ValueError(f"the checksum of {damaged} is wrong")
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        version = header["format_version"]
        if version == 1:
            header = _from_format_1(header)
        if version in (1, FORMAT_VERSION):
            _check_is_complete(header, arrays)
    except Exception as error:  # zipfile and NumPy fail in many ways on a damaged file
        cause = "it is no NumPy archive" if "pickle" in str(error) else error
        raise InputError(
            f"the checkpoint is damaged ({cause}). Restore it from a copy, or start again."
        ) from None
    if version not in (1, FORMAT_VERSION):
        raise InputError(
            f"has checkpoint format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return header, arrays


def _check_is_complete(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    ages = range(len(header["past"]["gained"]))
    needed = {_entry(index, age) for index in range(len(header["fields"])) for age in ages}
    needed |= {"species_nodes", "signal_nodes"}
    if header["memory"]["refined"]:
        needed |= {"vertices", "cells"}
    if "fluid.inertia" in header["identity"]["model"]:
        needed |= {"velocity_nodes", *(f"{part}_{age}" for part in ("velocity", "pressure") for age in ages)}
    missing = needed.difference(arrays)
    if missing:
        raise ValueError(f"it lacks {min(missing)}")


def _stored_mesh(arrays: dict[str, np.ndarray]) -> MeshArrays:
    facets = {
        int(key.removeprefix("boundary_")): rows
        for key, rows in arrays.items()
        if key.startswith("boundary_")
    }
    return MeshArrays(arrays["cells"].shape[1] - 1, arrays["vertices"], arrays["cells"], ids_from(facets))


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
