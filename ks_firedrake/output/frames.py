"""Writes the fields as VTK frames, evenly spaced in time or at chosen times."""

import math
import time
import xml.etree.ElementTree as ET
from bisect import bisect_right
from collections.abc import Iterable
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
from firedrake.mesh import MeshGeometry

from ..errors import InputError
from ..meshes.geometry import is_extruded_or_curved
from ..meshes.high_degree import HighDegreeGraph
from ..runtime.parallel import on_each_rank, on_root
from ..simulation.observer import INTERRUPTED, Observer
from ..simulation.simulation import Simulation
from ..storage.files import VELOCITY, replacing
from ..storage.series import DEGREE, KINDS, Entry, Frame, frame_name, read_series, write_series, write_xml

_VTK_NAMES = dict(zip(["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"], KINDS))
# For VTK's volumes: the neighbours of the first corner, and the corners of the mirror image.
_MIRRORED = {"tetra": ([1, 2, 3], [0, 2, 1, 3]), "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3])}
# A frame belongs to the nearest fixed step, and to the later one in a tie.
_NEARLY_HALF = 0.499
# Writing the list of all frames anew takes at most this fraction of a run's time, once they are so many.
_LISTING_SHARE, _MANY_FRAMES = 0.05, 100


class ChosenTimes:
    """Times that a user has asked for."""

    def __init__(self, times: Iterable[float]) -> None:
        try:
            self._times = sorted({float(t) for t in times})
        except (TypeError, ValueError):
            raise InputError(f"times must be a list of numbers, not {times!r}.") from None
        if not np.isfinite(self._times).all():
            raise InputError("times must be finite.")

    def __contains__(self, t: float) -> bool:
        """Up to round-off, as 3·0.1 is 0.3."""
        index = bisect_right(self._times, t + _round_off(t))
        return index > 0 and self._times[index - 1] >= t - _round_off(t)

    def after(self, t: float) -> float:
        index = bisect_right(self._times, t + _round_off(t))
        return self._times[index] if index < len(self._times) else math.inf


def _round_off(t: float) -> float:
    return 4 * math.ulp(t)


class FrameWriter(Observer):
    """The first state and `count` more. With a fixed dt, each is the step nearest its time.

    Steps end exactly at the further `times`.
    """

    def __init__(self, folder: Path, count: int, times: Iterable[float]) -> None:
        self.folder, self._count, self._chosen = folder, count, ChosenTimes(times)

    def start(self, simulation: Simulation, end: float) -> None:
        self._start, self._end = simulation.memory.start, end
        self._entries = on_root(simulation.scheme.comm, lambda: read_series(self.folder))
        self._passed = self._frames_due(simulation)
        self._listed, self._listing_due = len(self._entries), 0.0
        if not self._entries:
            self._write(simulation)

    def next_time(self, simulation: Simulation) -> float:
        return self._time_of(self._passed + 1)

    def next_stop(self, simulation: Simulation) -> float:
        return self._chosen.after(simulation.t)

    def handle(self, simulation: Simulation) -> None:
        due = self._frames_due(simulation)
        if due > self._passed or (simulation.t in self._chosen and simulation.t != self._entries[-1].t):
            self._passed = due
            self._write(simulation)

    def finish(self, simulation: Simulation) -> None:
        # An interrupted run will be resumed, and should then have the frames of an unbroken one.
        if simulation.stop_reason != INTERRUPTED and self._entries[-1].step != simulation.steps:
            self._write(simulation)

    def list_all(self) -> None:
        """Bring solution.pvd up to date. Call it on rank 0."""
        if self._listed < len(self._entries):
            started = time.monotonic()
            write_series(self.folder, self._entries)
            self._listed = len(self._entries)
            self._listing_due = started + (time.monotonic() - started) / _LISTING_SHARE

    def _frames_due(self, simulation: Simulation) -> int:
        if simulation.t >= self._end:
            return self._count
        slack = _round_off(simulation.t)  # a resumed run may have computed this time from another end
        if simulation.tolerance is None and simulation.steps:
            slack = _NEARLY_HALF * min(float(simulation.dt), simulation.max_dt or math.inf)
        return bisect_right(range(1, self._count), simulation.t + slack, key=self._time_of)

    def _time_of(self, frame: int) -> float:
        if frame >= self._count:
            return self._end
        return self._start + (self._end - self._start) * (frame / self._count)

    def _write(self, simulation: Simulation) -> None:
        def list_if_due() -> None:
            if len(self._entries) < _MANY_FRAMES or time.monotonic() >= self._listing_due:
                self.list_all()

        self._entries.append(Entry(simulation.t, write_frame(simulation, self.folder, simulation.steps)))
        on_root(simulation.scheme.comm, list_if_due)


def write_frame(simulation: Simulation, folder: Path, step: int) -> str:
    """Write the present fields, and return the file's name in the folder."""
    comm, piece = simulation.scheme.comm, _piece(simulation)
    parts = [rank for rank, cells in enumerate(comm.allgather(len(piece.cells[0]))) if cells]
    name = frame_name(step) + (".vtu" if comm.size == 1 else ".pvtu")

    def write_piece() -> None:
        if comm.rank in parts:
            with replacing(
                folder / (name if comm.size == 1 else frame_name(step, comm.rank) + ".vtu")
            ) as partial:
                meshio.vtu.write(partial, _in_ascii(piece), compression=None)

    on_each_rank(comm, write_piece)
    if comm.size > 1:
        pieces = [frame_name(step, part) + ".vtu" for part in parts]
        on_root(comm, lambda: _write_parallel_header(folder / name, piece, pieces))
    return name


def present_frame(simulation: Simulation) -> Frame:
    """Whole on every rank."""
    check_writable(simulation.scheme.mesh)
    return Frame.of(simulation.t, simulation.scheme.comm.allgather(_piece(simulation)))


def check_writable(mesh: MeshGeometry) -> None:
    """Refuse a mesh that frames cannot hold."""
    if is_extruded_or_curved(mesh):
        raise InputError("frames cannot hold an extruded or curved mesh. Use Firedrake's VTKFile.")


def uniform_functions(simulation: Simulation) -> dict[str, fd.Function]:
    """For each compartment, a new Function that has its value everywhere."""
    space = simulation.scheme.signal_graph.space
    return {
        name: fd.Function(space, np.full(space.node_count, float(value)), name)
        for name, value in simulation.compartments.items()
    }


def _functions(simulation: Simulation) -> dict[str, fd.Function]:
    """The fields, the compartments as uniform fields, and the fluid at the signals' nodes."""
    space, velocity = simulation.scheme.signal_graph.space, simulation.fluid_velocity
    functions = simulation.functions | uniform_functions(simulation)
    if velocity is None:
        return functions
    # VTK's vectors have three components.
    parts = [velocity[axis] if axis < velocity.ufl_shape[0] else 0 for axis in range(3)]
    vectors = fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=3)
    return functions | {VELOCITY: fd.Function(vectors).interpolate(fd.as_vector(parts))}


def _piece(simulation: Simulation) -> meshio.Mesh:
    mesh, graph = simulation.scheme.mesh, simulation.scheme.signal_graph
    kind = _VTK_NAMES[mesh.ufl_cell().cellname]
    if isinstance(graph, HighDegreeGraph):
        return _piece_of_subcells(kind, graph, _functions(simulation))
    order = KINDS[kind][1]
    cells = mesh.coordinates.function_space().cell_node_map().values
    coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    points = np.pad(coordinates, ((0, 0), (0, 3 - mesh.geometric_dimension)))
    point_data, cell_data = {}, {}
    for name, function in _functions(simulation).items():
        values = function.dat.data_ro_with_halos
        nodes = function.function_space().cell_node_map().values
        if nodes.shape[1] == 1:
            cell_data[name] = [values[nodes[:, 0]]]
        else:
            # On a periodic mesh a vertex has several points.
            point_data[name] = np.resize(values, (len(points), *values.shape[1:]))
            point_data[name][cells] = values[nodes]
    return meshio.Mesh(points, [(kind, _right_handed(kind, cells[:, order], points))], point_data, cell_data)


def _piece_of_subcells(kind: str, graph: HighDegreeGraph, functions: dict[str, fd.Function]) -> meshio.Mesh:
    """A point for each node, so that any viewer shows them all."""
    element, nodes = graph.element, graph.cell_nodes
    positions = np.transpose([graph.with_halos(along) for along in graph.positions.T])
    # On a periodic seam, a node has a point at either end.
    turns = np.rint(
        (graph.in_cells(element.nodes) - positions[nodes]) / np.where(graph.periods, graph.periods, np.inf)
    )
    keys = nodes + len(positions) * (turns.astype(int) @ 2 ** np.arange(turns.shape[2]))
    _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
    cells, shown = cells.reshape(nodes.shape), nodes.ravel()[first]
    points = positions[shown] + turns.reshape(-1, turns.shape[2])[first] * graph.periods
    if element.dimension == 3:
        edges = points[cells[:, element.nodes_at(np.eye(3))]] - points[cells[:, :1]]
        cells = np.where(np.linalg.det(edges)[:, None] < 0, cells[:, element.mirrored], cells)
    subcells = cells[:, element.subcells[:, KINDS[kind][1]]].reshape(-1, element.subcells.shape[1])
    return meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - points.shape[1]))),
        [(kind, subcells)],
        {name: function.dat.data_ro_with_halos[shown] for name, function in functions.items()},
        {DEGREE: [np.full(len(subcells), float(graph.degree))]},
    )


def _in_ascii(piece: meshio.Mesh) -> meshio.Mesh:
    """meshio writes names in the locale's encoding, and does not say which. XML can spell them in ASCII."""
    point_data, cell_data = (
        {name.encode("ascii", "xmlcharrefreplace").decode(): values for name, values in arrays.items()}
        for arrays in (piece.point_data, piece.cell_data)
    )
    return meshio.Mesh(piece.points, piece.cells, point_data, cell_data)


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
            components = {"NumberOfComponents": "3"} if np.ndim(piece.point_data.get(name)) == 2 else {}
            ET.SubElement(parent, "PDataArray", components, type="Float64", Name=name)
    children += [ET.Element("Piece", Source=Path(part).name) for part in parts]
    write_xml(path, "PUnstructuredGrid", children, GhostLevel="0")
