"""[sweep]: the keys that vary, and their values."""

import datetime
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ..errors import InputError, about, unknown
from .document import fold, names_a_file
from .table import Table, as_number

MOST_RUNS = 100_000
_OF_A_RANGE = ["from", "to", "count", "log"]
# A range's values have so many digits, which leaves out the round-off of their spacing.
_DIGITS = 13


def read_sweep(case: Table, parameters: Collection[str], sections: Collection[str]) -> dict[str, list[Any]]:
    """By key, the values. A key is a parameter's name, or has dots."""
    if "sweep" not in case:
        return {}
    section = case.table("sweep")
    found = swept_values(section)
    for key, values in found.items():
        first, dot, _ = key.partition(".")
        with about(f"sweep.{key}"):
            if not dot and key not in parameters:
                raise unknown("parameter", key, [*parameters, "initial.seed"])
            if dot and fold(first) not in sections:
                raise unknown("table", first, sections)
        if names_a_file(key):
            values[:] = [str(section.locate(each)) if isinstance(each, str) else each for each in values]
    section.resolved |= found
    return found


def swept_values(section: Table) -> dict[str, list[Any]]:
    """Each key's list or range, as a list. Too many are refused before any is made."""
    given: dict[str, Any] = {}
    for key, value in _flattened(section.content):
        if key in given:
            raise InputError(f"sweep.{key}: is given twice.")
        if isinstance(value, dict):
            value = Table(value, f"sweep.{key}", section.folder, []).restrict(_OF_A_RANGE)
        elif not (isinstance(value, list) and value):
            raise InputError(
                f"sweep.{key}: expected a list, or a range such as {{ from = 1, to = 2, count = 5 }}."
            )
        given[key] = value
    if not given:
        raise InputError("sweep: needs a key and its values, as in chi = [1, 2, 4].")
    counts = [each.count("count") if isinstance(each, Table) else len(each) for each in given.values()]
    if math.prod(counts) > MOST_RUNS:
        raise InputError(
            f"sweep: {' × '.join(map(str, counts))} values are too many runs. The most is {MOST_RUNS}."
        )
    found = {key: _range(each) if isinstance(each, Table) else list(each) for key, each in given.items()}
    for key, values in found.items():
        with about(f"sweep.{key}"):
            for value in values:
                _check_value(value)
            if len({repr(each) if isinstance(each, list | dict) else each for each in values}) < len(values):
                raise InputError("has the same value twice.")
    return found


def _check_value(value: Any) -> None:
    """Refuse what no key takes, and what the sweep's table could not hold."""
    if isinstance(value, datetime.date | datetime.time):
        raise InputError(f"{value} is a date or a time of day. Give a number, or a text in quotes.")
    if isinstance(value, list | dict):
        for inner in value.values() if isinstance(value, dict) else value:
            if not isinstance(inner, float):  # inf may stand for an open bound
                _check_value(inner)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        as_number(value)


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads initial.seed without quotes as a table in a table."""
    for key, value in table.items():
        is_nested = isinstance(value, dict) and any(isinstance(each, list | dict) for each in value.values())
        if is_nested:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key.strip(), value


def _range(table: Table) -> list[float]:
    first, last, is_log = table.number("from"), table.number("to"), table.flag("log", False)
    if is_log and not (min(first, last) > 0 or max(first, last) < 0):
        raise InputError(f"{table.path}: with log = true, a range cannot hold 0.")
    if not math.isfinite(last - first):
        raise InputError(f"{table.path}: the range is too wide.")
    if table.count("count") == 1 and first != last:
        raise InputError(f"{table.path}.count: must be at least 2, for both ends.")
    values = (np.geomspace if is_log else np.linspace)(first, last, table.count("count"))
    if not is_log:
        values[np.abs(values) < 10.0**-_DIGITS * abs(last - first)] = 0
    return [float(f"{value:.{_DIGITS}g}") for value in values]
