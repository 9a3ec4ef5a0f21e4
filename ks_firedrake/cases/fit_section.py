"""[fit]: the measurements, and the parameters that are to match them."""

import math
from collections.abc import Collection
from typing import Any

from ..errors import InputError, unknown
from .initial_section import read_table_keys
from .table import Table, as_number

_KEYS = ["data", "columns", "sheet", "range", "decimal", "time_unit", "free", "bounds", "weights"]


def read_fit(case: Table, fields: list[str], parameters: Collection[str]) -> dict[str, Any]:
    """The arguments of `fit`. The data are not read before they are needed."""
    if "fit" not in case:
        return {}
    section = case.table("fit", _KEYS)
    with section.value("free") as given:
        free = section.keep("free", [given] if isinstance(given, str) else given)
        if not (isinstance(free, list) and free and all(isinstance(name, str) for name in free)):
            raise InputError('expected a list of parameters, as in ["D", "chi"].')
        for name in free:
            if name not in parameters:
                raise unknown("parameter", name, parameters)
    bounds = section.table("bounds").restrict(parameters, "parameter")
    weights = section.table("weights", fields)
    return {
        "data": section.file("data"),
        **read_table_keys(section, fields),
        "free": free,
        "bounds": {name: _bounds(bounds, name) for name in bounds.content},
        "weights": {name: weights.keep(name, weight) for name, weight in weights.content.items()},
    }


def _bounds(table: Table, name: str) -> list[float]:
    with table.value(name) as pair:
        if not (isinstance(pair, list) and len(pair) == 2):
            raise InputError("expected the lowest and the highest value, as in [0.1, 10] or [-inf, 5].")
        return table.keep(name, [end if end in (-math.inf, math.inf) else as_number(end) for end in pair])
