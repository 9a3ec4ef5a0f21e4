"""solution.pvd and the frames that it lists. Reading them needs no Firedrake."""

import xml.etree.ElementTree as ET
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import meshio
import numpy as np

from ..errors import InputError
from ..reference_cells.elements import Element, element
from ..reference_cells.locating import NEAR, Cells
from .files import FRAMES, SERIES, plain_numbers, replacing

#: For each of VTK's cells: its dimension, and the places of its corners in Firedrake's order.
KINDS = {
    "line": (1, [0, 1]),
    "triangle": (2, [0, 1, 2]),
    "quad": (2, [0, 2, 3, 1]),
    "tetra": (3, [0, 1, 2, 3]),
    "hexahedron": (3, [0, 4, 6, 2, 1, 5, 7, 3]),
}
#: The array that holds a degree above 1. The frame's cells are then the elements' subcells, in their order.
DEGREE = "polynomial degree"
# What a solve may leave in a uniform state, as a fraction of it.
_NOISE = 1e-7


@dataclass(frozen=True)
class Entry:
    """A frame, as solution.pvd lists it."""

    t: float
    file: str

    @property
    def step(self) -> int:
        return step_of(Path(self.file))


@dataclass
class Frame:
    """Fields by cell and corner; one that is constant on cells repeats its value."""

    t: float
    kind: str
    corners: np.ndarray
    fields: dict[str, np.ndarray]
    #: The names of those that are constant on cells.
    on_cells: frozenset[str] = frozenset()
    degree: int = 1

    @classmethod
    def of(cls, t: float, pieces: list[meshio.Mesh]) -> "Frame":
        """From each rank's part of the mesh."""
        fields: dict[str, list[np.ndarray]] = {}
        for piece in pieces:
            cells = piece.cells[0].data
            for name, (values,) in piece.cell_data.items():
                fields.setdefault(name, []).append(np.broadcast_to(values[:, None], cells.shape))
            for name, values in piece.point_data.items():
                fields.setdefault(name, []).append(values[cells])
        corners = np.concatenate([piece.points[piece.cells[0].data] for piece in pieces])
        joined = {name: np.concatenate(parts) for name, parts in fields.items()}
        degree = int(joined.pop(DEGREE)[0, 0]) if DEGREE in joined else 1
        return cls(
            t, pieces[0].cells[0].type, corners, joined, frozenset(pieces[0].cell_data) - {DEGREE}, degree
        )

    @cached_property
    def dimension(self) -> int:
        """How many coordinates a point has. VTK always stores three."""
        return max(KINDS[self.kind][0], 1 + int(np.flatnonzero(self.corners.any(axis=(0, 1))).max()))

    @cached_property
    def cells(self) -> Cells:
        return Cells(self._reordered(self.corners[..., : self.dimension]), KINDS[self.kind][0])

    @cached_property
    def mesh_corners(self) -> np.ndarray:
        """As `corners`, but of the mesh's own cells."""
        if self.degree == 1:
            return self.corners
        nodes = self._element.of_subcells(self._reordered(self.corners))
        return nodes[:, self._element.corners[KINDS[self.kind][1]]]

    def sample(self, name: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at the points, or at the nearest places of the mesh; and which points lie on it."""
        by_corner = self._reordered(self._values(name))
        if self.degree > 1:
            corners = self._reordered(self.corners[..., : self.dimension])
            values, misses = self._element.sample(corners, by_corner, points)
            return values, misses <= NEAR
        found = self.cells.locate(points)
        return found.values(by_corner), found.misses <= NEAR

    @property
    def _element(self) -> Element:
        return element(KINDS[self.kind][0], self.corners.shape[1], self.degree)

    def _reordered(self, by_corner: np.ndarray) -> np.ndarray:
        """From VTK's order of corners to that of `Cells`."""
        return by_corner[:, np.argsort(KINDS[self.kind][1])]

    def levelled(self, name: str) -> "Frame":
        """With that field uniform if it is so but for round-off, which a picture would show as a pattern."""
        values = self.fields[name]
        if np.ptp(values) > _NOISE * np.abs(values).max():
            return self
        return replace(self, fields=self.fields | {name: np.full(values.shape, values.mean())})

    def nodes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The cells' centres or the vertices, sorted, and the field's values there."""
        points, values = self.corners[..., : self.dimension], self._values(name)
        if name in self.on_cells:
            points, values = points.mean(axis=1, keepdims=True), values[:, :1]
        points, first = np.unique(points.reshape(-1, self.dimension), axis=0, return_index=True)
        return points, values.reshape(-1, *values.shape[2:])[first]

    def _values(self, name: str) -> np.ndarray:
        values = self.fields[name]
        return values[..., : self.dimension] if values.ndim > 2 else values


def frame_name(step: int, part: int | None = None) -> str:
    return f"{FRAMES}/step_{step:07d}" + ("" if part is None else f"_{part}")


def step_of(file: Path) -> int:
    return int(file.name.partition(".")[0].split("_")[1])


def frame_files(folder: Path) -> list[Path]:
    return list((folder / FRAMES).glob("step_" + "[0-9]" * 7 + "*vtu*"))


def write_xml(path: Path, kind: str, children: list[ET.Element], **attributes: str) -> None:
    root = ET.Element("VTKFile", type=kind, version="0.1", byte_order="LittleEndian")
    ET.SubElement(root, kind, attributes).extend(children)
    ET.indent(root)
    with replacing(path) as partial:
        ET.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)


def write_series(folder: Path, entries: list[Entry]) -> None:
    listed = [ET.Element("DataSet", timestep=repr(entry.t), file=entry.file) for entry in entries]
    write_xml(folder / SERIES, "Collection", listed)


def read_series(folder: Path) -> list[Entry]:
    if not (folder / SERIES).exists():
        return []
    try:
        listed = ET.parse(folder / SERIES).iter("DataSet")
        return [Entry(float(plain_numbers(item.attrib["timestep"])), item.attrib["file"]) for item in listed]
    except (ET.ParseError, KeyError, ValueError, OSError) as error:
        raise InputError(f"{folder / SERIES} is damaged: {error}.") from None


def read_frame(folder: Path, entry: Entry) -> Frame:
    path = folder / entry.file
    try:
        parts = [path]
        if path.suffix == ".pvtu":
            parts = [path.parent / piece.attrib["Source"] for piece in ET.parse(path).iter("Piece")]
        pieces = [meshio.vtu.read(part) for part in parts]
    except Exception as error:  # meshio fails in many ways on a damaged file
        raise InputError(f"the frame {path} is missing or damaged: {error}.") from None
    return Frame.of(entry.t, pieces)
