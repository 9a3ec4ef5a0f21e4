"""Writes the fields as VTK frames, evenly spaced in time."""

import math
import xml.etree.ElementTree as ET
from bisect import bisect_right
from pathlib import Path

import meshio
import numpy as np

from ..parallel import on_each_rank, on_root
from ..simulation.observer import INTERRUPTED, Observer
from ..simulation.simulation import Simulation
from .files import FRAMES, replacing, writing
from .series import Entry, frame_name, read_series, write_series, write_xml

# VTK's name for each cell, and the places of its corners in Firedrake's order.
_CELLS = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 2, 3, 1]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}
# For VTK's volumes: the neighbours of the first corner, and the corners of the mirror image.
_MIRRORED = {"tetra": ([1, 2, 3], [0, 2, 1, 3]), "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3])}


class FrameWriter(Observer):
    """The first state and `count` more. With a fixed dt, each frame is the step nearest its time."""

    def __init__(self, folder: Path, count: int) -> None:
        self._folder, self._count = folder, count

    def start(self, simulation: Simulation, end: float) -> None:
        self._start, self._end = simulation.memory.start, end
        self._entries = on_root(simulation.scheme.comm, lambda: read_series(self._folder))
        self._passed = self._frames_due(simulation)
        if not self._entries:
            self._write(simulation)

    def next_time(self, simulation: Simulation) -> float:
        return self._time_of(self._passed + 1)

    def handle(self, simulation: Simulation) -> None:
        if (due := self._frames_due(simulation)) > self._passed:
            self._passed = due
            self._write(simulation)

    def finish(self, simulation: Simulation) -> None:
        # An interrupted run will be resumed, and should then have the frames of an unbroken one.
        if simulation.stop_reason != INTERRUPTED and self._entries[-1].step != simulation.steps:
            self._write(simulation)

    def _frames_due(self, simulation: Simulation) -> int:
        if simulation.t >= self._end:
            return self._count
        slack = 4 * math.ulp(simulation.t)  # a resumed run may have computed this time from another end
        if simulation.tolerance is None and simulation.steps:
            slack = 0.499 * min(float(simulation.dt), simulation.max_dt or math.inf)
        return bisect_right(range(1, self._count), simulation.t + slack, key=self._time_of)

    def _time_of(self, frame: int) -> float:
        if frame >= self._count:
            return self._end
        return self._start + (self._end - self._start) * (frame / self._count)

    def _write(self, simulation: Simulation) -> None:
        comm, step = simulation.scheme.comm, simulation.steps
        piece = _piece(simulation)
        parts = [rank for rank, cells in enumerate(comm.allgather(len(piece.cells[0]))) if cells]
        name = frame_name(step) + (".vtu" if comm.size == 1 else ".pvtu")

        def write_piece() -> None:
            path = self._folder / (name if comm.size == 1 else frame_name(step, comm.rank) + ".vtu")
            with writing(path):
                (self._folder / FRAMES).mkdir(exist_ok=True)
            if comm.rank in parts:
                with replacing(path) as partial:
                    meshio.vtu.write(partial, piece, compression=None)

        def write_lists() -> None:
            if comm.size > 1:
                _write_parallel_header(
                    self._folder / name, piece, [frame_name(step, part) + ".vtu" for part in parts]
                )
            write_series(self._folder, self._entries)

        on_each_rank(comm, write_piece)
        self._entries.append(Entry(simulation.t, name))
        on_root(comm, write_lists)


def _piece(simulation: Simulation) -> meshio.Mesh:
    mesh = simulation.scheme.mesh
    kind, order = _CELLS[mesh.ufl_cell().cellname]
    cells = mesh.coordinates.function_space().cell_node_map().values
    coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    points = np.pad(coordinates, ((0, 0), (0, 3 - mesh.geometric_dimension)))
    point_data, cell_data = {}, {}
    for name, function in simulation.fields.items():
        values = function.dat.data_ro_with_halos
        nodes = function.function_space().cell_node_map().values
        if nodes.shape[1] == 1:
            cell_data[name] = [values[nodes[:, 0]]]
        else:
            # On a periodic mesh a vertex has several points.
            point_data[name] = np.resize(values, len(points))
            point_data[name][cells] = values[nodes]
    return meshio.Mesh(points, [(kind, _right_handed(kind, cells[:, order], points))], point_data, cell_data)


def _right_handed(kind: str, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Firedrake orients cells as it likes, and VTK gives an inverted one a negative volume."""
    if kind not in _MIRRORED:
        return cells
    neighbours, mirror = _MIRRORED[kind]
    is_inverted = np.linalg.det(points[cells[:, neighbours]] - points[cells[:, :1]]) < 0
    return np.where(is_inverted[:, None], cells[:, mirror], cells)


def _write_parallel_header(path: Path, piece: meshio.Mesh, parts: list[str]) -> None:
    children = [ET.Element(tag) for tag in ("PPoints", "PPointData", "PCellData")]
    ET.SubElement(children[0], "PDataArray", type="Float64", NumberOfComponents="3")
    for parent, names in zip(children[1:], (piece.point_data, piece.cell_data)):
        for name in names:
            ET.SubElement(parent, "PDataArray", type="Float64", Name=name)
    children += [ET.Element("Piece", Source=Path(part).name) for part in parts]
    write_xml(path, "PUnstructuredGrid", children, GhostLevel="0")
