"""Writes a diagram's folder as the branches are followed, and takes it up again.

Format 1 of branches.npz holds `header`, a JSON text, and the nodes of a run's checkpoint. Each of its other
entries is one field of the points that the header names, with a column for each point.
"""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..continuation.explorer import Explorer, Trail, Visit
from ..continuation.junctions import Junction
from ..continuation.records import Branch, Point
from ..errors import InputError, about
from ..meshes.radial import radial_dimensions
from ..results.diagram import FORMAT_VERSION
from ..runtime.parallel import gather, on_each_rank, on_root, total
from ..simulation.simulation import Simulation
from ..steady.equations import SteadyEquations
from ..storage import files
from ..storage.archive import check_version, reading, write_archive
from ..storage.series import Entry, frame_files, step_of, write_series
from ..storage.table import write_table
from .claim import Claim
from .contents import Kind, can_resume
from .fingerprints import check_identity, identity, probe_scales
from .frames import check_writable, write_frame
from .stored_nodes import StoredNodes, node_entries

# Saving takes at most this fraction of the time, and is due no sooner than after so many seconds.
_SAVING_SHARE, _LEAST_PAUSE = 0.03, 2.0
# The columns of a run that only a step has.
_OF_A_STEP = ("step", "t", "dt", "unknowns", "wall_time", "substeps", "rejections", "order")


class DiagramFolder:
    """Each row gets its frame at once. The tables and the checkpoint follow every few seconds.

    :param simulation: shows the states. It must still hold the initial data, at the range's first value.
    """

    def __init__(
        self, claim: Claim, simulation: Simulation, equations: SteadyEquations, explorer: Explorer
    ) -> None:
        check_writable(simulation.scheme.mesh)
        self._claim, self._path, self._simulation, self._explorer = claim, claim.path, simulation, explorer
        self._equations, self._comm = equations, equations.comm
        self._rows: list[dict[str, Any]] = []
        self._frames: list[str] = []
        self._due, system = 0.0, simulation.system
        self._nodes = {name: gather(system.comm, keys) for name, keys in node_entries(system).items()}
        self._scales = probe_scales(simulation) | {"t": 1.0}
        self._identity = self._present_identity()
        has_values = {name for name, value in simulation.diagnostics.items() if value is not None}
        self._columns = [
            name
            for name in simulation.diagnostics
            if (name in has_values or name == "energy")
            and name not in _OF_A_STEP
            and not name.endswith("_iterations")
        ]
        for name in {"branch", "value", "unstable"}.intersection(self._columns):
            raise InputError(f"output: a diagram's table has a column {name} already. Choose another name.")

    def _present_identity(self) -> dict[str, Any]:
        parameter, start = self._equations.parameter, self._equations.start
        conserved = self._equations.totals(start)[0]
        # A total of 0 is known only up to round-off, so the size of its terms is added.
        totals = total(self._comm, start[:-1] @ conserved + 2 * np.abs(start[:-1]) @ np.abs(conserved))
        return identity(self._simulation, self._scales) | {
            "diagram": {
                f"the range of {parameter.name}": [parameter.first, parameter.last],
                "the conserved totals": totals.tolist(),
            }
        }

    def add(self, visits: Sequence[Visit]) -> None:
        """The first row replaces what the folder has held."""
        if not self._rows:
            self._claim.clear()
        for branch, point, unstable in visits:
            self._simulation.start_at(self._equations.state(point))
            self._frames.append(write_frame(self._simulation, self._path, len(self._rows)))
            row = {name: self._simulation.diagnostics[name] for name in self._columns}
            self._rows.append({"branch": branch, "value": float(point[-1]), "unstable": unstable, **row})
        if on_root(self._comm, lambda: time.monotonic() >= self._due):
            self.save(is_complete=False)

    def save(self, is_complete: bool) -> None:
        explorer, started, points = self._explorer, time.monotonic(), list[np.ndarray]()

        def kept(point: np.ndarray) -> int:
            points.append(point)
            return len(points) - 1

        junctions = [
            vars(each)
            | {"point": kept(each.point), "tangent": kept(each.tangent), "taken": list(map(kept, each.taken))}
            for each in explorer.junctions
        ]
        trail = explorer.trail and vars(explorer.trail) | {
            "samples": [[kept(each.point), kept(each.tangent)] for each in explorer.trail.samples]
        }
        summary = self._summary(is_complete)
        header = summary | {
            "identity": self._identity,
            "probe_scales": self._scales,
            "rows": self._rows,
            "frames": self._frames,
            "points": list(map(asdict, explorer.points)),
            "notes": explorer.notes,
            "junctions": junctions,
            "trail": trail,
            "was_resolved": explorer.was_resolved,
            "values": [float(point[-1]) for point in points],
        }
        arrays = self._nodes | {"header": np.array(json.dumps(header, default=np.ndarray.tolist))}
        stacked = np.reshape(points, (len(points), len(self._equations.start))).T
        for index, variable in enumerate(self._equations.system.variables):
            shape = len(variable.weights) // variable.width, variable.width, len(points)
            arrays[f"field_{index}"] = gather(
                self._comm, stacked[self._equations.parts[variable.name]].reshape(shape)
            )

        def write() -> None:
            (self._path / files.BRANCHES_FIGURE).unlink(missing_ok=True)
            write_series(self._path, [Entry(float(row), name) for row, name in enumerate(self._frames)])
            write_table(self._path / files.BRANCHES, self._rows)
            files.write_json(self._path / files.POINTS, header["points"])
            files.write_json(self._path / files.DIAGRAM, summary)
            # The checkpoint comes last, so that it never tells of more than the tables have.
            write_archive(self._path / files.BRANCHES_CHECKPOINT, arrays)

        on_root(self._comm, write)
        self._due = started + max(_LEAST_PAUSE, (time.monotonic() - started) / _SAVING_SHARE)

    def _summary(self, is_complete: bool) -> dict[str, Any]:
        explorer, parameter = self._explorer, self._equations.parameter
        return {
            "format_version": FORMAT_VERSION,
            "parameter": parameter.name,
            "ends": [parameter.first, parameter.last],
            "complete": is_complete,
            "branches": list(map(asdict, explorer.branches)),
            "notes": list(explorer.notes.values()),
            "fields": list(self._simulation.fields),
            "radial": radial_dimensions(self._simulation.scheme.mesh),
        }

    def resume(self) -> None:
        """Give the explorer the checkpoint's state, if there is one."""
        path, explorer = self._path / files.BRANCHES_CHECKPOINT, self._explorer
        if not on_root(self._comm, lambda: can_resume(self._path, Kind.DIAGRAM)):
            return
        with about(str(path)):
            header, arrays = on_each_rank(
                self._comm, lambda: _read(path) if self._comm.rank == 0 else ({}, {})
            )
            header = self._comm.bcast(header)
            self._scales = header["probe_scales"]
            self._identity = self._present_identity()
            check_identity(header["identity"], self._identity)
            if list(header["rows"][0])[3:] != self._columns:
                raise InputError(
                    "was written with other integrals or probes. Resume with the case that wrote it."
                )
        points = self._stored_points(StoredNodes(self._equations.system, arrays, path), header["values"])
        self._rows, self._frames = header["rows"], header["frames"]
        explorer.rows, explorer.notes = len(self._rows), header["notes"]
        explorer.was_resolved = header["was_resolved"]
        explorer.branches = [Branch(**each) for each in header["branches"]]
        explorer.points = [Point(**each) for each in header["points"]]
        for each in header["junctions"]:
            each |= {
                "point": points[each["point"]],
                "tangent": points[each["tangent"]],
                "sizes": np.array(each["sizes"]),
            }
            explorer.junctions.append(Junction(**each | {"taken": list(points[each["taken"]])}))
        if trail := header["trail"]:
            sizes = np.array(trail["sizes"])
            samples = [explorer.sample_again(points[at], points[way], sizes) for at, way in trail["samples"]]
            explorer.trail = Trail(**trail | {"samples": samples, "sizes": sizes})
        on_root(self._comm, self._cut_back)

    def _stored_points(self, stored: StoredNodes, values: list[float]) -> np.ndarray:
        parts = [
            stored.values(f"field_{index}", variable.nodes).reshape(len(variable.weights), len(values))
            for index, variable in enumerate(self._equations.system.variables)
        ]
        return np.vstack([*parts, values]).T.copy()

    def _cut_back(self) -> None:
        with files.writing(self._path):
            for path in frame_files(self._path):
                if step_of(path) >= len(self._rows):
                    path.unlink()


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with reading(path) as (header, arrays):
        version = header["format_version"]
    check_version(version, FORMAT_VERSION)
    return header, arrays
