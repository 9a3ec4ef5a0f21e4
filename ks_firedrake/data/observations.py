"""Values of fields at any times and points, to which a model is fitted."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, about, unknown
from ..expressions import COORDINATES
from .columns import Request
from .extents import Box, compare_points
from .finding import find_table
from .samples import SampleReader, Samples, check_axes
from .sheets import SHEETS, read_sheet
from .text import reading
from .times import check_time_unit

#: A file, or arrays by column, such as a dictionary or a pandas DataFrame.
Data: TypeAlias = str | os.PathLike | Mapping[str, Any]
#: By field: a number, or the name of a column.
Weights: TypeAlias = Mapping[str, float | str]


@dataclass(frozen=True)
class Observations:
    """An entry for each measured value."""

    fields: np.ndarray
    times: np.ndarray
    #: A row of coordinates for each. They are NaN for a compartment.
    points: np.ndarray
    values: np.ndarray
    #: What each residual is multiplied by; NaN where the user has not said.
    weights: np.ndarray
    #: What was read, for the user.
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.fields.tolist()))


def read_observations(
    options: Mapping[str, Any], fields: list[str], box: Box, uniform: Collection[str] = ()
) -> Observations:
    """Read the data of a fit.

    :param options: the arguments of `fit`.
    :param uniform: those of the `fields` that are compartments.
    """
    data, weights, dimension = options["data"], options.get("weights", {}), len(box[0])
    for name in weights:
        if name not in fields:
            raise InputError(f"weights: {unknown('field', name, fields)}")
    by_column = {f"weight of {name}": weight for name, weight in weights.items() if isinstance(weight, str)}
    request = Request(fields, fields, dimension, {**options.get("columns", {}), **by_column}, uniform)
    if not isinstance(data, str | os.PathLike):
        return _observations(_from_arrays(data, request), request, weights, box, "data", [])
    path, decimal = Path(data), options.get("decimal")
    with about(os.fspath(data)), reading():
        if path.suffix.lower() not in SHEETS:
            raise InputError(f"is of an unknown kind. Use one of {', '.join(SHEETS)}.")
        check_time_unit(options.get("time_unit"))
        sheet = read_sheet(path, options.get("sheet"), decimal, options.get("range"))
        reader = SampleReader(find_table(sheet, request.knows, decimal), request, options.get("time_unit"))
        return _observations(reader.read(), request, weights, box, path.name, reader.remarks())


def _from_arrays(data: Mapping[str, Any], request: Request) -> dict[str, Samples]:
    for key, name in request.given.items():
        if name is not False and (isinstance(name, list) or name not in data):
            raise InputError(f"columns.{key}: {unknown('column', str(name), map(str, data))}")
    names: dict[str, Any] = {
        key: request.given.get(key, key) for key in ("t", *COORDINATES, *request.fields, *request.given)
    }
    names = {key: name for key, name in names.items() if name is not False and name in data}
    try:
        arrays = np.broadcast_arrays(*(np.asarray(data[name], dtype=float) for name in names.values()))
    except (TypeError, ValueError):
        raise InputError("data: expected columns of numbers, all of one length.") from None
    places = {key: array.ravel() for key, array in zip(names, arrays)}
    measured = {name: places.pop(name) for name in request.fields if name in places}
    found = {
        name: Samples(values, places, np.arange(len(values))).where(~np.isnan(values))
        for name, values in measured.items()
        if not np.isnan(values).all()
    }
    if not found:
        raise InputError(
            f"has no column for {' or '.join(request.fields)}. "
            f'Name one, as in columns = {{ {request.wanted[0]} = "..." }}.'
        )
    return found


def _observations(
    found: Mapping[str, Samples],
    request: Request,
    weights: Weights,
    box: Box,
    source: str,
    remarks: list[str],
) -> Observations:
    keys, parts = ["t", *COORDINATES[: len(box[0])]], []
    for name, samples in found.items():
        if "t" not in samples.places:
            raise InputError(
                'has no column for t. Name it, as in columns.t = "...", or head each column with its time.'
            )
        if name in request.uniform:
            samples = _without_places(samples, request.axes)
        else:
            check_axes(samples, len(box[0]))
        weight = _weights(samples, name, weights)
        rows = np.transpose([*(samples.places[key] for key in keys), samples.values, weight])[weight != 0]
        if not np.isfinite(rows[:, [0, -2]] if name in request.uniform else rows[:, :-1]).all():
            raise InputError(
                f"has a value of {name} that is infinite, or lacks one of its {', '.join(keys)}."
            )
        remarks += [f"left out {np.sum(weight == 0)} values of {name} with a weight of 0"] * (0 in weight)
        parts.append((np.full(len(rows), name), rows))
    names, rows = map(np.concatenate, zip(*parts))
    if not len(rows):
        raise InputError("weights: all are 0, which leaves nothing to fit.")
    times, points = np.unique(rows[:, 0]), rows[:, 1:-2]
    counts = ", ".join(f"{np.sum(names == name)} values of {name}" for name in found)
    when = (
        f"{len(times)} times from {times[0]:.6g} to {times[-1]:.6g}"
        if len(times) > 1
        else f"t = {times[0]:.6g}"
    )
    points_in_space = points[~np.isnan(points[:, 0])]
    ranges, warnings = compare_points(points_in_space, box) if len(points_in_space) else ("", [])
    notes = [
        f"read {counts} at {when}{f', with {ranges}' * bool(ranges)}.",
        *["; ".join(remarks) + "."] * bool(remarks),
        *warnings,
    ]
    return Observations(
        names, rows[:, 0], points, rows[:, -2], rows[:, -1], [f"{source}: {n}" for n in notes]
    )


def _without_places(samples: Samples, axes: Sequence[str]) -> Samples:
    """A compartment's values. A table may repeat one beside each point of a profile, and it counts once."""
    if any(axis in samples.places for axis in axes):
        firsts = np.unique([samples.places["t"], samples.values], axis=1, return_index=True)[1]
        samples = samples.where(np.sort(firsts))
    return replace(samples, places=samples.places | dict.fromkeys(axes, np.full(len(samples.values), np.nan)))


def _weights(samples: Samples, name: str, weights: Weights) -> np.ndarray:
    given = weights.get(name, np.nan)
    if isinstance(given, bool) or not isinstance(given, Real | str):
        raise InputError(f"weights.{name}: expected a number, or the name of a column.")
    found = (
        samples.places[f"weight of {name}"] if isinstance(given, str) else np.full(len(samples.values), given)
    )
    if name in weights and not np.all((found >= 0) & (found < np.inf)):
        raise InputError(f"weights.{name}: each value of {name} needs a weight that is 0 or more.")
    return found
