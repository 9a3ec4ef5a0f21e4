"""Checkpoints: one NumPy archive that any number of ranks can go on from.

Format 2 holds `header`, a JSON text; `field_K`, the values of the header's K-th field, and
`field_K_before_J`, those J steps earlier; and `species_nodes` and `signal_nodes`, a point for each
value. After refinement it also holds the mesh: `vertices`, `cells` and, for each boundary id,
`boundary_ID`. A fluid's are `velocity_J` and `pressure_J`, for J steps earlier, and `velocity_nodes`.
On a periodic mesh two nodes may have the same point, and `NAME_nodes_positions` tells them apart. Earlier
releases did not write that. Format 1 has no earlier values, and a shorter header.
"""

import json
from collections import deque
from dataclasses import asdict
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import about
from ..integrators.history import History
from ..integrators.stepper import Plan
from ..meshes.arrays import MeshArrays, build_mesh, gather_simplices, ids_from
from ..model.quadrature import Table
from ..runtime.parallel import on_each_rank, on_root, total
from ..schemes.scheme import Calibration
from ..simulation.memory import Memory, PeakRecord
from ..simulation.simulation import Simulation
from ..simulation.watch import Watch
from ..storage.archive import InParts, check_version, reading, write_archive
from ..system.state import State
from ..system.system import System
from .fingerprints import check_identity, identity, probe_scales
from .stored_nodes import StoredNodes, node_entries

FORMAT_VERSION = 2


def _entry(fields: list[str], name: str, age: int) -> str:
    """The archive's key for a variable's values, `age` steps before the last."""
    if name not in fields:
        return f"{name.removeprefix('fluid_')}_{age}"
    return f"field_{fields.index(name)}" + (f"_before_{age}" if age else "")


def save_checkpoint(simulation: Simulation, path: Path) -> None:
    scheme, comm = simulation.scheme, simulation.scheme.comm
    system, past, fields = simulation.system, simulation.essential_past(), list(simulation.system.balances)
    scales = probe_scales(simulation)
    header = {
        "format_version": FORMAT_VERSION,
        "fields": fields,
        "probe_scales": scales,
        "identity": identity(simulation, scales),
        "calibration": asdict(scheme.calibration),
        "diagnostics": simulation.diagnostics,
        "memory": asdict(simulation.memory),
        "freed": sorted(system.limits.freed),
        "clock": str(simulation.clock),
        "past": {"steps": past.steps, "order": past.order, "gained": [state.gained for state in past.states]},
    }
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header, default=str))}
    shared = node_entries(system)
    for age, state in enumerate([simulation.present_state(), *past.states[1:]]):
        for variable, values in zip(system.variables, system.by_variable(state)):
            shape = (-1, variable.width) if variable.width > 1 else (-1,)
            shared[_entry(fields, variable.name, age)] = values.reshape(shape)
    if simulation.memory.refined:
        arrays["vertices"], arrays["cells"], facets = gather_simplices(scheme.mesh)
        arrays |= {f"boundary_{marker}": rows for marker, rows in facets.items()}
    _write_rank_by_rank(comm, path, arrays, shared)


def _write_rank_by_rank(
    comm: MPI.Comm, path: Path, whole: dict[str, Any], shared: dict[str, np.ndarray]
) -> None:
    """Rank 0 writes the `whole` arrays, and each rank's rows of the `shared` ones as they arrive."""
    counts = total(comm, np.array([len(rows) for rows in shared.values()])).tolist()
    # A communicator of its own keeps these messages apart from any of the caller's.
    private = comm.Dup()
    for rows in shared.values() if comm.rank else ():
        private.ssend(rows, 0)
    ranks = range(comm.size if comm.rank == 0 else 0)
    arriving = (private.recv(source=rank) if rank else rows for rows in shared.values() for rank in ranks)
    parts = {
        name: InParts((count, *rows.shape[1:]), islice(arriving, comm.size))
        for (name, rows), count in zip(shared.items(), counts)
    }

    def write() -> None:
        try:
            write_archive(path, whole | parts)
        finally:  # after a failure, the other ranks are still waiting to send
            deque(arriving, maxlen=0)

    try:
        on_root(comm, write)
    finally:
        private.Free()


def load_checkpoint(simulation: Simulation, path: Path) -> None:
    """Put `simulation`, made for the same model and mesh, into the checkpoint's state."""
    scheme, comm = simulation.unrefined, simulation.scheme.comm
    with about(str(path)):
        header, arrays = on_each_rank(comm, lambda: _read(path) if comm.rank == 0 else ({}, {}))
        header = comm.bcast(header)
        check_identity(header["identity"], identity(simulation, header["probe_scales"]))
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

    values = StoredNodes(system, arrays, path).values

    def state(age: int, gained: dict[str, float]) -> State:
        parts = [values(_entry(header["fields"], each.name, age), each.nodes) for each in system.variables]
        return system.state(system.split(np.concatenate(parts, axis=None)), gained)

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
    with reading(path) as (header, arrays):
        version = header["format_version"]
        if version == 1:
            header = _from_format_1(header)
        if version in (1, FORMAT_VERSION):
            _check_is_complete(header, arrays)
    check_version(version, FORMAT_VERSION)
    return header, arrays


def _check_is_complete(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    ages = range(len(header["past"]["gained"]))
    needed = {_entry(header["fields"], name, age) for name in header["fields"] for age in ages}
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
