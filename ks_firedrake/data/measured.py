"""Initial data from a file of measurements."""

import io
import os
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError, about, unknown
from ..expressions import COORDINATES
from ..meshes.graph import Graph
from ..parallel import global_max, global_min, global_sum
from .grids import from_grid, from_points
from .pictures import PICTURES, read_picture
from .sheets import SHEETS, Sheet
from .tables import Columns, check_columns, guess_columns, read_columns, read_grid
from .text import LARGEST_DATA_FILE, read_bytes

SUFFIXES = (".npy", *SHEETS, *PICTURES)
# A row belongs to the start if its time agrees to this share of the table's largest.
_SAME_TIME = 1e-9


@dataclass
class Measured:
    """A field's initial data: a grid or a picture that covers the mesh's bounding box, or a table of points.

    Data that are finer than the mesh are averaged, and keep their mass. Coarser ones are interpolated.

    :param file: a `.npy` array, a `.csv`, `.tsv`, `.txt` or `.xlsx` table, or a picture or TIFF stack.
    :param columns: for `x`, `y`, `z`, `t` and the field, the column's name or its number from 1.
    :param channel: of a picture: "red", "green", "blue", or a number from 1.
    :param page: of a stack, from 1. A 3D mesh takes all pages, with the first at the bottom.
    :param sheet: of a workbook.
    :param scale: the field is offset + scale·value. In a picture, black is 0 and white is 1.
    :param offset: see `scale`.
    :param clip: push values that are beyond the field's bounds into them.
    :param origin: "upper" if a grid's first row is the top one, as in a picture, or "lower".
    :param decimal: "." or ",", where the numbers leave it open.
    :param header: whether a grid's first row of numbers is a header, where the file leaves it open.
    :param row_labels: likewise for its first column.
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

    def __post_init__(self) -> None:
        if self.origin not in ("upper", "lower"):
            raise unknown("origin", self.origin, ["upper", "lower"])
        self._path = Path(self.file)
        with about(str(self._path)):
            self._content = self._read()
        self._last: tuple[tuple, np.ndarray, list[str]] | None = None

    def _read(self) -> Sheet | np.ndarray:
        suffix = self._path.suffix.lower()
        if suffix not in SUFFIXES:
            raise InputError(f"is of an unknown kind. Use one of {', '.join(SUFFIXES)}.")
        options = {"columns": SHEETS, "sheet": [".xlsx"], "channel": PICTURES, "page": PICTURES}
        for key, suffixes in options.items():
            if getattr(self, key) and suffix not in suffixes:
                raise InputError(f"has no {key}: that is for {', '.join(suffixes)} files.")
        if suffix in SHEETS:
            return Sheet(self._path, self.decimal, self.sheet)
        if suffix in PICTURES:
            pages = read_picture(self._path, self.channel)
            if self.page is not None and self.page not in range(1, len(pages) + 1):
                raise InputError(f"page: must be from 1 to {len(pages)}; it is {self.page}.")
            return pages[(self.page or 1) - 1] if self.page or len(pages) == 1 else pages
        content = read_bytes(self._path, LARGEST_DATA_FILE)
        try:
            return np.load(io.BytesIO(content), allow_pickle=False)
        except Exception as error:  # NumPy fails in many ways on a damaged file
            raise InputError(f"is damaged, or is no .npy file of numbers ({type(error).__name__}).") from None

    def on(
        self, graph: Graph, name: str, t: float, bounds: tuple[float, float]
    ) -> tuple[np.ndarray, list[str]]:
        """The values of the field `name` at the time `t`, and notes on what was read."""
        request = (graph, name, t, bounds)
        if self._last is None or self._last[0] != request:  # a fit asks again and again
            with about(str(self._path)):
                self._last = (request, *self._sampled(*request))
        return self._last[1].copy(), self._last[2]

    def _sampled(
        self, graph: Graph, name: str, t: float, bounds: tuple[float, float]
    ) -> tuple[np.ndarray, list[str]]:
        notes: list[str] = []
        points, data = self._interpreted(name, t, graph.positions.shape[1], notes)
        data = self.offset + self.scale * data
        read = f"{' × '.join(map(str, data.shape))} {'values' if points is None else 'points'}"
        read += f" from {data.min():.6g} to {data.max():.6g}"
        if self.clip:
            data = np.clip(data, max(bounds[0], 0), bounds[1])
        values = from_grid(data, graph) if points is None else from_points(points, data, graph)
        if global_min(graph.comm, values) < bounds[0] or global_max(graph.comm, values) > bounds[1]:
            beyond = (
                "a density cannot be negative" if data.min() < bounds[0] else f"{name} ends at {bounds[1]:g}"
            )
            raise InputError(f"has {read}, but {beyond}. To push them into the bounds, set clip = true.")
        mass = global_sum(graph.comm, graph.volumes * values)
        notes.insert(0, f"read {read}{', clipped' * self.clip}; the mass is {mass:.6g}.")
        return values, [f"{self._path.name}: {note}" for note in notes]

    def _interpreted(
        self, name: str, t: float, dimension: int, notes: list[str]
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """Points and their values; or None, and a grid by x, y and z."""
        grid = self._content
        sheet = grid
        if isinstance(sheet, Sheet):
            is_grid = not self.columns and (self.header, self.row_labels) != (None, None)
            columns = None if is_grid else guess_columns(sheet, self.columns, name, dimension)
            if columns is not None:
                return _points(sheet, columns, name, t, dimension)
            grid = read_grid(sheet, self.header, self.row_labels, notes)
        if not isinstance(grid, np.ndarray) or grid.dtype.kind not in "biuf" or grid.size == 0:
            raise InputError("holds no grid of real numbers.")
        if not np.isfinite(grid).all():
            raise InputError(
                f"has a value that is not finite at index {np.argwhere(~np.isfinite(grid))[0].tolist()}."
            )
        grid = np.atleast_1d(grid.squeeze()) if dimension == 1 else grid
        if grid.ndim != dimension:
            hint = ' For a table of points, set columns, as in { x = "Position" }.' * isinstance(sheet, Sheet)
            if self._path.suffix.lower() in PICTURES and grid.ndim == 3:
                hint = " Choose one picture of the stack, as in page = 1."
            raise InputError(f"the grid has the shape {grid.shape}, and the mesh is {dimension}D.{hint}")
        return None, (np.flip(grid, axis=-2) if dimension > 1 and self.origin == "upper" else grid).T.astype(
            float
        )


def _points(
    sheet: Sheet, columns: Columns, name: str, t: float, dimension: int
) -> tuple[np.ndarray, np.ndarray]:
    needed = [*COORDINATES[:dimension], name]
    found = read_columns(sheet, columns, [*COORDINATES, "t", name])
    check_columns(found, needed, dimension)
    is_used = ~np.isnan(found[name])
    for key in [*needed[:-1], *["t"] * ("t" in found)]:
        if np.isnan(found[key][is_used]).any():
            raise InputError(f"has a value of {name} without its {key}.")
    if "t" in found and is_used.any():
        times = np.unique(found["t"][is_used])
        is_used &= np.abs(found["t"] - t) <= _SAME_TIME * np.abs(times).max()
        if not is_used.any():
            listed = ", ".join(f"{time:g}" for time in times[:6])
            raise InputError(
                f"has no rows at the start, t = {t:g}. Set time.start to one of its times: {listed}."
            )
    if not is_used.any():
        raise InputError(f"has no values of {name}.")
    return np.transpose([found[axis][is_used] for axis in needed[:-1]]), found[name][is_used]
