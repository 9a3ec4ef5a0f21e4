"""A table as a grid of values, unless it lists points."""

import numpy as np

from ..errors import InputError
from ..expressions import COORDINATES
from .column_names import COUNTERS, are_anonymous, folded, is_summary, match_name
from .columns import Request, Roles
from .notation import Kind, kind_of
from .tables import Column, Table, listed


def lists_points(table: Table, request: Request, box: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether it is a table of points. One that may as well be a grid is refused."""
    roles, dimension = Roles(table, request), request.dimension
    columns = [
        column for column in table.columns if column.index in table.span and table.holds_numbers(column)
    ]
    count = len(table.rows)
    if [folded(column.name) for column in columns] == list(COORDINATES) and count <= dimension == 2:
        return False  # too few for points
    has_x = any(match_name(column.name, "x") is not None for column in columns)
    if request.given or has_x or (roles.places and len(columns) > 1):
        return True
    if folded(columns[0].name) in COUNTERS and any(column.name for column in columns):
        columns = columns[1:]
    if dimension == 1 or len(columns) <= dimension:
        return dimension == 1 and min(count, len(columns)) > 1
    labels = [column.name for column in columns]
    has_names = all(kind_of(label) == Kind.TEXT for label in labels) and not are_anonymous(labels)
    if (has_names and count >= len(columns)) or _look_like_points(table, columns, box):
        keys = [*request.axes, request.wanted[0]]
        example = ", ".join(f"{key} = {column.number}" for key, column in zip(keys, columns))
        raise InputError(
            "seems to list points, and not a grid. Say which column is which, as in "
            f"columns = {{ {example} }}. If it is a grid, set row_labels = false."
        )
    return False


def _look_like_points(table: Table, columns: list[Column], box: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether the first columns form a lattice, or are scattered over the mesh."""
    (lower, upper), count = box, len(table.rows)
    if count < max(len(columns) + 1, 2 * (len(columns) - len(lower))) or len(columns) > 2 * len(lower) + 2:
        return False
    points = np.transpose([table.numbers(column) for column in columns[: len(lower)]])
    if len(np.unique(points, axis=0)) < count and len(columns) > len(lower) + 1:
        return False
    ticks = [len(np.unique(along)) for along in points.T]
    is_lattice = min(ticks) > 1 and np.prod(ticks, dtype=float) == len(np.unique(points, axis=0)) == count
    slack = (upper - lower) / 10
    is_inside = np.all((points >= lower - slack) & (points <= upper + slack))
    return bool(is_lattice or (is_inside and np.all(np.ptp(points, axis=0) > (upper - lower) / 3)))


def read_grid(
    table: Table, header: bool | None, row_labels: bool | None, may_lack: bool, notes: list[str]
) -> np.ndarray:
    """A row for each of the table's, with NaN for what was not measured, if it `may_lack` values."""
    sheet, columns = table.sheet, _grid_columns(table)
    has_labels = _has_row_labels(table, columns) if row_labels is None else row_labels
    columns = columns[has_labels:]
    if not columns:
        raise InputError("holds no grid of real numbers.")
    is_filled = sheet.kinds[table.rows][:, [column.index for column in columns]] != Kind.EMPTY
    lengths = len(columns) - is_filled[:, ::-1].argmax(axis=1)
    if sheet.delimiter and np.ptp(lengths) and np.ptp(sheet.widths[table.rows]):
        row = int(np.flatnonzero(lengths != lengths[0])[0])
        raise InputError(
            f"line {sheet.lines[table.rows[row]]} has {lengths[row]} values, and the rows above have "
            f'{lengths[0]}. The key range chooses the cells, as in range = "B2:M9".'
        )
    grid = np.transpose([table.numbers(column) for column in columns])
    for row, place in [] if may_lack else np.argwhere(np.isnan(grid))[:1]:
        raise InputError(
            f"{table.place(row, columns[place])}: {table.cells(columns[place])[row]!r} is not a number. "
            "If it was not measured, say what it stands for, as in missing = 0."
        )

    others = [column for column in table.columns if column not in columns and table.kinds(column).any()]
    if (
        sheet.delimiter
        and np.all(sheet.widths[table.rows] > columns[-1].index + 1)
        and not others[has_labels:]
    ):
        notes.append("its last column is empty. It is left out, and the others cover the whole domain.")
    if np.ptp(grid, axis=0).any() and np.ptp(grid, axis=1).any():
        if header is None and table.header is None and _counts(grid[0]):
            notes.append(
                "its first row counts up, but is read as data. If it is a header, set header = true."
            )
        if row_labels is None and not has_labels and _counts(grid[:, 0]):
            notes.append(
                "its first column counts up, but is read as data. To leave it out, set row_labels = true."
            )
    corners = sheet.address(table.rows[0], columns[0].index), sheet.address(table.rows[-1], columns[-1].index)
    remarks = [f"left out {listed(others)}"] * bool(others) + table.remarks()
    if remarks or table.header is not None:
        notes.append("; ".join([f"the grid is {':'.join(corners)}", *remarks]) + ".")
    return grid


def _grid_columns(table: Table) -> list[Column]:
    """Without remarks and sums at the right. Beyond an empty column, the grid goes on if the numbers do."""
    columns = [column for column in table.columns if table.kinds(column).any()]
    is_full = [bool(np.all(table.kinds(column) == Kind.NUMBER)) for column in columns]
    inside = [
        column
        for place, column in enumerate(columns)
        if column.index in table.span or (all(is_full[max(place - 1, 0) : place + 1]) and len(table.rows) > 1)
    ]
    while len(inside) > 1 and (is_summary(inside[-1].name) or not table.holds_numbers(inside[-1])):
        inside.pop()
    return table.columns[inside[0].index : inside[-1].index + 1]


def _has_row_labels(table: Table, columns: list[Column]) -> bool:
    """They are text; or they count, below a corner that is empty or says so."""
    first, has_header = columns[0], any(column.name for column in columns)
    if not table.holds_numbers(first):
        return True
    is_numbered = len(columns) > 2 and all(kind_of(column.name) == Kind.NUMBER for column in columns[1:])
    if not has_header or len(columns) < 2 or not (is_numbered or folded(first.name) in COUNTERS):
        return False
    if kind_of(first.name) == Kind.NUMBER:
        return False
    if folded(first.name) in COUNTERS and _counts(table.numbers(first), least=1):
        return True
    raise InputError(
        "has a first column that may hold labels or data. Set row_labels = true to leave it out, and "
        "header = true if the first row is no data either; or set row_labels = false."
    )


def _counts(values: np.ndarray, least: int = 3) -> bool:
    return len(values) >= least and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))
