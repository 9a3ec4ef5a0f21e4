"""Values of fields at any times and points, to which a model is fitted."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, about, unknown
from ..expressions import COORDINATES
from .sheets import SHEETS, Sheet
from .tables import Columns, check_columns, read_columns

#: A file, or arrays by column, such as a dictionary or a pandas DataFrame.
Data: TypeAlias = str | os.PathLike | Mapping[str, Any]
#: By field: a number, or the name of a column.
Weights: TypeAlias = Mapping[str, float | str]


@dataclass(frozen=True)
class Observations:
    """An entry for each measured value."""

    fields: np.ndarray
    times: np.ndarray
    points: np.ndarray
    values: np.ndarray
    #: What each residual is multiplied by; NaN where the user has not said.
    weights: np.ndarray

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.fields.tolist()))


def read_observations(
    data: Data, fields: list[str], dimension: int, columns: Columns, weights: Weights, **sheet: str | None
) -> Observations:
    for name in weights:
        if name not in fields:
            raise InputError(f"weights: {unknown('field', name, fields)}")
    by_column = {f"weight of {name}": weight for name, weight in weights.items() if isinstance(weight, str)}
    columns, wanted = {**columns, **by_column}, ["t", *COORDINATES, *fields, *by_column]
    if not isinstance(data, str | os.PathLike):
        return _observations(_from_arrays(data, columns, wanted), fields, dimension, weights)
    with about(os.fspath(data)):
        if Path(data).suffix.lower() not in SHEETS:
            raise InputError(f"is of an unknown kind. Use one of {', '.join(SHEETS)}.")
        return _observations(
            read_columns(Sheet(Path(data), **sheet), columns, wanted), fields, dimension, weights
        )


def _from_arrays(data: Mapping[str, Any], columns: Columns, wanted: list[str]) -> dict[str, np.ndarray]:
    for key, name in columns.items():
        if name not in data:
            raise InputError(f"columns.{key}: {unknown('column', str(name), map(str, data))}")
    names = {key: str(columns.get(key, key)) for key in wanted}
    names = {key: name for key, name in names.items() if name in data}
    try:
        arrays = np.broadcast_arrays(*(np.asarray(data[name], dtype=float) for name in names.values()))
    except (TypeError, ValueError):
        raise InputError("data: expected columns of numbers, all of one length.") from None
    return {key: array.ravel() for key, array in zip(names, arrays)}


def _observations(
    found: dict[str, np.ndarray], fields: list[str], dimension: int, weights: Weights
) -> Observations:
    place = ["t", *COORDINATES[:dimension]]
    check_columns(found, place, dimension)
    parts = []
    for name in fields:
        is_measured = ~np.isnan(found.get(name, np.empty(0)))
        if is_measured.any():
            given = weights.get(name, np.nan)
            if isinstance(given, bool) or not isinstance(given, Real | str):
                raise InputError(f"weights.{name}: expected a number, or the name of a column.")
            weight = (
                found[f"weight of {name}"] if isinstance(given, str) else np.full(len(is_measured), given)
            )
            if name in weights and not np.all((weight >= 0) & (weight < np.inf), where=is_measured):
                raise InputError(f"weights.{name}: each value of {name} needs a weight that is 0 or more.")
            rows = np.transpose([*(found[key] for key in place), found[name], weight])[
                is_measured & (weight != 0)
            ]
            if not np.isfinite(rows[:, :-1]).all():
                raise InputError(f"has a value of {name} without all of its {', '.join(place)}.")
            parts.append((np.full(len(rows), name), rows))
    if not parts:
        raise InputError(
            f'has no column for {" or ".join(fields)}. Name one, as in columns = {{ {fields[0]} = "..." }}.'
        )
    names, rows = map(np.concatenate, zip(*parts))
    return Observations(names, rows[:, 0], rows[:, 1:-2], rows[:, -2], rows[:, -1])
