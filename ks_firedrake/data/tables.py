"""What a sheet holds: a grid of values, or columns of coordinates and values."""

from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from ..errors import InputError, unknown
from ..expressions import COORDINATES
from .sheets import Row, Sheet, find_column

#: For a coordinate, the time or a field: its column's name in the header, or its number from 1.
Columns: TypeAlias = Mapping[str, str | int]
# What exports call a first column that only counts the rows.
_COUNTERS = ("", "#", "row", "index", "no", "no.", "id", "unnamed: 0")


def read_columns(sheet: Sheet, columns: Columns, wanted: Collection[str]) -> dict[str, np.ndarray]:
    """Those of `wanted` that the sheet has, by the names in `columns` or else by their own."""
    for key, name in columns.items():
        if isinstance(name, bool) or not (isinstance(name, str) or (isinstance(name, int) and name >= 1)):
            raise InputError(f"columns.{key}: expected a name in the header, or a number from 1.")
    header = _header(sheet, [name for name in columns.values() if isinstance(name, str)])
    places = {key: _place(header, key, name) for key, name in columns.items()}
    for key in wanted:
        if header and key not in columns:
            found = [index for index in find_column(header, key) if index not in places.values()]
            # A field T is not the time t.
            if any(header.cells[index] == key or header.cells[index] not in wanted for index in found):
                places[key] = _place(header, key, key)
    return {key: sheet.column(places[key], header) for key in wanted if key in places}


def _header(sheet: Sheet, names: list[str]) -> Row | None:
    found = sheet.header_with(names) if names else sheet.header_with(["x"])
    return found or max(reversed(sheet.title_rows), key=lambda row: len(row.cells), default=None)


def _place(header: Row | None, key: str, name: str | int) -> int:
    if isinstance(name, int):
        return name - 1
    found = find_column(header, name) if header else []
    if len(found) > 1:
        raise InputError(f"has {len(found)} columns called {name!r}. Set columns.{key} to the number of one.")
    if not found:
        raise InputError(
            f"columns.{key}: {unknown('column', name, filter(None, header.cells if header else []))}"
        )
    return found[0]


def guess_columns(sheet: Sheet, given: Columns, field: str, dimension: int) -> Columns | None:
    """`given`, with the field's column if only one is left. None if the sheet is a grid."""
    header = _header(sheet, [name for name in given.values() if isinstance(name, str)])
    axes = COORDINATES[:dimension]
    if not given and not (header and find_column(header, "x")):
        return _unnamed_columns(sheet, field, dimension)
    if field in given or header is None or find_column(header, field):
        return given
    taken = {_place(header, key, name) for key, name in given.items()}
    taken.update(index for name in (*COORDINATES, "t") for index in find_column(header, name))
    left = [i for i, name in enumerate(header.cells) if i not in taken and name.lower() not in _COUNTERS]
    if len(left) == 1:
        return {**given, field: left[0] + 1}
    if not (given or left):  # a grid whose columns happen to be called x, y and z
        return None
    raise InputError(
        f"has the columns {', '.join(filter(None, header.cells))}. Say which holds {field} and which "
        f'{", ".join(axes)}, as in columns = {{ {field} = "{header.cells[left[-1] if left else -1]}" }}.'
    )


def _unnamed_columns(sheet: Sheet, field: str, dimension: int) -> Columns | None:
    rows = sheet.body(None)
    if len(rows) < 3 or any(len(row.cells) != dimension + 1 or not all(row.cells) for row in rows):
        return None
    if _has_row_labels(sheet):
        return None
    points = np.transpose([sheet.column(axis, None) for axis in range(dimension)])
    if dimension == 1:
        return {"x": 1, field: 2} if abs(np.sign(np.diff(points[:, 0])).sum()) == len(rows) - 1 else None
    counts = [len(np.unique(along)) for along in points.T]
    if min(counts) > 1 and np.prod(counts) == len(np.unique(points, axis=0)) == len(rows):
        example = ", ".join(f"{name} = {k}" for k, name in enumerate([*COORDINATES[:dimension], field], 1))
        raise InputError(
            "seems to list points, and not a grid. Say which column is which, as in "
            f"columns = {{ {example} }}. If it is a grid, set row_labels = false."
        )
    return None


def read_grid(sheet: Sheet, header: bool | None, row_labels: bool | None, notes: list[str]) -> np.ndarray:
    """The values, a row for each of the sheet's. By default the sheet tells if it has a header or labels."""
    rows = sheet.body(None)
    has_labels = _has_row_labels(sheet) if row_labels is None else row_labels
    has_numbered_header = header is None and has_labels and bool(rows) and not rows[0].cells[0]
    if has_numbered_header or (header and not sheet.title_rows):
        rows = rows[1:]
    grid: list[list[float]] = []
    for row in rows:
        values = [sheet.number(cell, row) for cell in row.cells[has_labels:]]
        if grid and len(values) != len(grid[0]):
            raise InputError(
                f"line {row.line} has {len(values)} values, and the rows above have {len(grid[0])}."
            )
        grid.append(values)
    found = np.array(grid)
    if sheet.ends_empty:
        notes.append("its last column is empty. It is left out, and the others cover the whole domain.")
    if found.size and np.ptp(found, axis=0).any() and np.ptp(found, axis=1).any():
        if header is None and not sheet.title_rows and not has_labels and _counts(found[0]):
            notes.append(
                "its first row counts up, but is read as data. If it is a header, set header = true."
            )
        if row_labels is None and not has_labels and _counts(found[:, 0]):
            notes.append(
                "its first column counts up, but is read as data. To leave it out, set row_labels = true."
            )
    return found


def _has_row_labels(sheet: Sheet) -> bool:
    """They show by the corner above them, which is empty, is missing, or says that they count."""
    rows, titles = sheet.body(None), sheet.title_rows
    if len(rows) > 1 and not rows[0].cells[0]:  # a header of numbers
        above, rows = rows[0].cells, rows[1:]
    elif titles and rows and len(titles[-1].cells) == len(rows[0].cells) - 1 > 1:
        above = ["", *titles[-1].cells]
    else:
        above = titles[-1].cells if titles else []
    if not rows or len(above) != len(rows[0].cells) or len(above) < 2 or above[0].lower() not in _COUNTERS:
        return False
    labels = [Row(row.line, row.cells[:1]) for row in rows]
    if not any(label.has_numbers for label in labels):
        return True
    if _counts(np.array([sheet.number(label.cells[0], label) for label in labels]), least=1):
        return True
    raise InputError(
        "has a first column without a name, which may hold labels or data. Set row_labels = true to leave "
        "it out, and header = true if the first row is no data either; or set row_labels = false."
    )


def _counts(values: np.ndarray, least: int = 3) -> bool:
    return len(values) >= least and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def check_columns(found: dict[str, np.ndarray], needed: list[str], dimension: int) -> None:
    """Refuse a table that lacks a needed column, or varies along an axis that the mesh does not have."""
    for key in needed:
        if key not in found:
            raise InputError(f'has no column for {key}. Name it, as in columns = {{ {key} = "..." }}.')
    for axis in COORDINATES[dimension:]:
        if axis in found and np.nanmax(found[axis]) > np.nanmin(found[axis]):
            raise InputError(f"has a column for {axis}, which a {dimension}D mesh does not have.")
