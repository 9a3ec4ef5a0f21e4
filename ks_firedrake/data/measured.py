"""Initial data from a file of measurements."""

import os
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError, about, unknown
from ..meshes.graph import Graph
from ..runtime.parallel import global_max, global_min, global_sum
from .columns import Columns, Request
from .extents import Box, compare_pixels, compare_points
from .finding import find_table
from .grids import from_grid, from_points
from .photos import read_photo
from .pictures import INDEX, MOST_PIXELS, PICTURES, decoding
from .point_tables import read_points
from .sheet_grids import lists_points, read_grid
from .sheets import SHEETS, Sheet, read_sheet
from .text import check_count, reading
from .tiffs import TIFF_MARKS, read_tiff
from .times import check_time_unit

SUFFIXES = (".npy", *SHEETS, *PICTURES)


@dataclass
class Measured:
    """A field's initial data: a grid or a picture that covers the mesh's bounding box, or a table of points.

    Data that are finer than the mesh are averaged, and keep their mass. Coarser ones are interpolated.

    :param file: a `.npy` array, a table in a text or `.xlsx` file, or a picture or TIFF stack.
    :param columns: for `x`, `y`, `z`, `t` and the field, the column's name or its number from 1.
        The field may have a list or a pattern of them. False says that there is no such column.
    :param channel: of a picture: "red", "green", "blue", a number from 1, or "index" for a palette's numbers.
    :param page: of a stack, from 1. A 3D mesh takes all pages, with the first at the bottom.
    :param sheet: of a workbook.
    :param scale: the field is offset + scale·value. In a picture, black is 0 and white is 1.
    :param offset: see `scale`.
    :param clip: push values that are beyond the field's bounds into them.
    :param origin: "upper" if a grid's first row is the top one, as in a picture, or "lower".
    :param decimal: "." or ",", where the numbers leave it open.
    :param header: whether a grid's first row of numbers is a header, where the file leaves it open.
    :param row_labels: likewise for its first column.
    :param range: the cells that hold the table, as in "B3:M10", where the file leaves it open.
    :param time_unit: the model's, to which a table's times are converted: "ms", "s", "min", "h" or "d".
    :param missing: the value for a grid's or a picture's NaN and empty cells, before `scale`.
    :raises InputError: if the file cannot be read, or is ambiguous.
    """

    file: str | os.PathLike
    _: KW_ONLY
    columns: Columns = field(default_factory=dict)
    channel: str | int | None = None
    page: int | None = None
    sheet: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    clip: bool = False
    origin: str = "upper"
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    range: str | None = None
    time_unit: str | None = None
    missing: float | None = None

    def __post_init__(self) -> None:
        if self.origin not in ("upper", "lower"):
            raise unknown("origin", self.origin, ["upper", "lower"])
        check_time_unit(self.time_unit)
        self._path = Path(self.file)
        self._remarks: list[str] = []
        self._pixel_size: tuple[list[float], str] | None = None
        with about(str(self._path)), reading():
            self._content = self._read()
        self._last: tuple[tuple, np.ndarray, list[str]] | None = None
        #: For a table of points, once it has been used: the points and their values.
        self.points: tuple[np.ndarray, np.ndarray] | None = None

    def _read(self) -> Sheet | np.ndarray:
        suffix = self._path.suffix.lower()
        if suffix not in SUFFIXES:
            raise InputError(f"is of an unknown kind. Use one of {', '.join(SUFFIXES)}.")
        options = {
            "columns": SHEETS,
            "range": SHEETS,
            "sheet": [".xlsx"],
            "channel": PICTURES,
            "page": PICTURES,
        }
        for key, suffixes in options.items():
            if getattr(self, key) and suffix not in suffixes:
                raise InputError(f"has no {key}: that is for {', '.join(suffixes)} files.")
        if suffix in SHEETS:
            return read_sheet(self._path, self.sheet, self.decimal, self.range)
        with self._path.open("rb") as stream:
            is_tiff = stream.read(4) in TIFF_MARKS
        if suffix not in PICTURES:
            return _read_array(self._path)
        with decoding(self._path):
            picture = (read_tiff if is_tiff else read_photo)(self._path, self.page, self.channel)
        pages = picture.values(1 if self.channel == INDEX and picture.stored.shape[-1] == 1 else self.channel)
        self._remarks, self._pixel_size = picture.remarks, picture.pixel_size
        return pages[0] if len(pages) == 1 else pages

    def on(
        self, graph: Graph, name: str, t: float, bounds: tuple[float, float], fields: Collection[str]
    ) -> tuple[np.ndarray, list[str]]:
        """The values of `name`, one of the model's `fields`, at the time `t`; and notes on what was read."""
        request = (graph, name, t, bounds, list(fields))
        if self._last is None or self._last[0] != request:  # a fit asks again and again
            with about(str(self._path)):
                self._last = (request, *self._sampled(*request))
        return self._last[1].copy(), self._last[2]

    def _sampled(
        self, graph: Graph, name: str, t: float, bounds: tuple[float, float], fields: list[str]
    ) -> tuple[np.ndarray, list[str]]:
        notes: list[str] = []
        request = Request([name], fields, graph.positions.shape[1], self.columns)
        points, data = self._interpreted(request, t, graph.bounding_box, notes)
        data = self.offset + self.scale * data
        read = f"{' × '.join(map(str, data.shape))} {'values' if points is None else 'points'}"
        read += f" from {data.min():.6g} to {data.max():.6g}"
        if self.clip:
            data = np.clip(data, max(bounds[0], 0), bounds[1])
        self.points = None if points is None else (points, data)
        values = from_grid(data, graph) if points is None else from_points(points, data, graph)
        if global_min(graph.comm, values) < bounds[0] or global_max(graph.comm, values) > bounds[1]:
            beyond = (
                "a density cannot be negative" if data.min() < bounds[0] else f"{name} ends at {bounds[1]:g}"
            )
            raise InputError(f"has {read}, but {beyond}. To push them into the bounds, set clip = true.")
        mass = global_sum(graph.comm, graph.volumes * values)
        changed = f", as {self.offset:g} + {self.scale:g}·value" * ((self.offset, self.scale) != (0, 1))
        notes.insert(0, f"read {read}{changed}{', clipped' * self.clip}; the mass is {mass:.6g}.")
        return values, [f"{self._path.name}: {note}" for note in notes]

    def _interpreted(
        self, request: Request, t: float, box: Box, notes: list[str]
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """Points and their values; or None, and a grid by x, y and z."""
        if not isinstance(self._content, Sheet):
            grid = self._as_grid(self._content, request.dimension, notes)
            if self._path.suffix.lower() in PICTURES:
                notes.append(
                    "; ".join(self._remarks + compare_pixels(grid.shape, self._pixel_size, box)) + "."
                )
            return None, grid
        is_grid = not self.columns and (self.header, self.row_labels) != (None, None)
        table = find_table(self._content, request.knows, self.decimal, self.header)
        if is_grid or not lists_points(table, request, box):
            grid = read_grid(table, self.header, self.row_labels, self.missing is not None, notes)
            return None, self._as_grid(grid, request.dimension, notes)
        points, values, remarks = read_points(table, request, self.time_unit, t)
        ranges, warnings = compare_points(points, box)
        notes += ["; ".join([remarks[0], ranges, *remarks[1:]]) + ".", *warnings]
        return points, values

    def _as_grid(self, grid: np.ndarray, dimension: int, notes: list[str]) -> np.ndarray:
        if grid.dtype.kind not in "biuf" or grid.size == 0:
            raise InputError("holds no grid of real numbers.")
        if not np.isfinite(grid).all():
            grid = self._with_missing(grid, notes)
        grid = np.atleast_1d(grid.squeeze()) if dimension == 1 else grid
        if grid.ndim != dimension:
            hint = ' For a table of points, set columns, as in { x = "Position" }.' * isinstance(
                self._content, Sheet
            )
            if self._path.suffix.lower() in PICTURES and grid.ndim == 3 and not self.page:
                hint = " Choose one picture of the stack, as in page = 1."
            raise InputError(f"the grid has the shape {grid.shape}, and the mesh is {dimension}D.{hint}")
        upright = np.flip(grid, axis=-2) if dimension > 1 and self.origin == "upper" else grid
        return upright.T.astype(float, copy=False)

    def _with_missing(self, grid: np.ndarray, notes: list[str]) -> np.ndarray:
        is_missing = np.isnan(grid)
        is_bad = np.isinf(grid) | (is_missing & (self.missing is None))
        if is_bad.any():
            first = tuple(np.argwhere(is_bad)[0])
            place = ", ".join(
                f"{axis} {k + 1}" for axis, k in zip(("page", "row", "column")[-grid.ndim :], first)
            )
            if is_missing[first]:
                raise InputError(
                    f"has a value that is not finite: it is NaN at {place}. "
                    "Say what such values stand for, as in missing = 0."
                )
            raise InputError(f"has a value that is not finite: it is {grid[first]} at {place}.")
        notes.append(f"{self.missing:g} stands for what is missing: {is_missing.sum()} of its values.")
        return np.where(is_missing, self.missing or 0.0, grid)


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # NumPy fails in many ways on a damaged file
        raise InputError(f"is damaged, or is no .npy file of numbers ({type(error).__name__}).") from None
    check_count(array.size, MOST_PIXELS, "values")
    return np.array(array)
