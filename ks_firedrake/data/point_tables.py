"""A table of points as initial data: its rows at the start, each point once."""

import numpy as np

from ..errors import InputError
from .column_names import Match, match_time, names_replicates
from .columns import Request
from .samples import SampleReader, Samples
from .tables import Table, listed

# A row belongs to the start if its time agrees to this fraction of the table's largest.
_SAME_TIME = 1e-9


def read_points(
    table: Table, request: Request, time_unit: str | None, start: float
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The points, sorted; the mean of the values at each; and what was done to get those."""
    reader = SampleReader(table, request, time_unit)
    _drop_time_stamps(reader, request)
    (samples,), done = reader.read().values(), []
    if "t" in samples.places:
        count, samples = len(samples.values), _at_time(samples, start)
        done += [f"took the {len(samples.values)} of {count} values at t = {start:g}"]
    points = np.transpose([samples.places[axis] for axis in request.axes])
    order = np.lexsort(points.T[::-1])
    points, samples = points[order], samples.where(order)
    is_new = np.append(True, (points[1:] != points[:-1]).any(axis=1))
    numbers = np.cumsum(is_new) - 1
    if not is_new.all():
        differ = _what_differs(reader, request, samples, numbers)
        done.append(f"averaged {len(numbers)} values at {is_new.sum()} points{differ}")
    first, *rest = reader.remarks()
    return points[is_new], np.bincount(numbers, samples.values) / np.bincount(numbers), [first, *done, *rest]


def _drop_time_stamps(reader: SampleReader, request: Request) -> None:
    """A column such as "Time" with one value, or another for each point, says when they were measured."""
    places, table = reader.roles.places, reader.table
    if "t" in request.given or "t" not in places or "x" not in places:
        return
    if places["t"].name.lower().partition(" ")[0] == "t" or match_time(places["t"].name) == Match.EXACT:
        return
    times = len(set(table.cells(places["t"])))
    points = len(set(zip(*(table.cells(places[axis]) for axis in request.axes if axis in places))))
    if times == 1 or (points == len(table.rows) and 2 * times > points):
        del places["t"]


def _at_time(samples: Samples, t: float) -> Samples:
    times = samples.places["t"]
    is_used = np.abs(times - t) <= _SAME_TIME * np.abs(times).max()
    if not is_used.any():
        raise InputError(
            f"has no rows at the start, t = {t:g}. Set time.start to one of its times: "
            f"{listed([f'{time:g}' for time in np.unique(times)])}. "
            "If those are no times, set columns.t = false."
        )
    return samples.where(is_used)


def _what_differs(reader: SampleReader, request: Request, samples: Samples, points: np.ndarray) -> str:
    """Repeated points may be replicates, or belong to times or conditions that another column tells apart."""
    table, found = reader.table, []
    rows, first = np.unique(samples.rows, return_index=True)
    if len(set(points[first])) == len(rows):
        return ""
    for column in reader.roles.unused:
        labels, which = np.unique(table.cells(column)[rows].astype(str), return_inverse=True)
        tells_apart = len(np.unique(points[first] * len(labels) + which)) == len(rows)
        if not tells_apart or 2 * len(labels) > len(rows) or names_replicates(column.name):
            continue
        counts = set(labels) == {str(count + 1) for count in range(len(labels))}
        may_be_time = table.holds_numbers(column) and "t" not in (*samples.places, *request.given)
        if may_be_time and (not counts or column.name.lower() in ("frame", "slice", "step", "cycle")):
            raise InputError(
                f"repeats its points for each value of {column}. If that is the time, set columns.t = "
                f"{column.number}. To average over it, set columns.t = false."
            )
        if not set(labels).isdisjoint(request.fields):
            raise InputError(
                f"has the rows of several fields, which {column} names. Give each field a column."
            )
        found.append(column)
    return f", which differ in {listed(found)}" * bool(found)
