"""Where in a sweep the constant state loses its stability, by linear theory on the sweep's own domain."""

import math
import re
from collections.abc import Mapping
from typing import Any

import contourpy
import numpy as np
import scipy

from ..analysis.modes import domain_wavenumbers
from ..analysis.stability import field_means
from ..model.stability import LinearStability
from ..output.sweep import Axis, axes_of
from ..workers import WorkerLost, Workers
from .members import CaseFamily, Family, Values

# By the number of keys: the points along each at first, and how often the gaps around the onset are halved.
_GRIDS = {1: (17, 5), 2: (9, 2)}
# A worker keeps the last domain's wavenumbers and the initial data's means, by what they follow from.
_STARTS: dict[str, tuple[np.ndarray, dict[str, float]]] = {}


def find_onset(family: Family, keys: Mapping[str, list[Any]], workers: Workers) -> list[list[list[float]]]:
    """Curves of points. There are none unless one or two keys are drawn, and those are numbers."""
    axes = axes_of(keys)
    if len(axes) not in _GRIDS or not all(axis.is_numeric for axis in axes):
        return []
    others, (count, halvings) = {key: values[0] for key, values in keys.items()}, _GRIDS[len(axes)]

    def fill(wanted: np.ndarray) -> None:
        points = _values_at(axes, np.argwhere(wanted) / (len(rates) - 1))
        tasks = [(family, others | {axis.key: x for axis, x in zip(axes, point)}) for point in points]
        rates[wanted], is_known[wanted] = list(workers.map(growth_rate, tasks)), True

    rates, is_known = np.empty((count,) * len(axes)), np.zeros((count,) * len(axes), dtype=bool)
    try:
        fill(~is_known)
        for _ in range(halvings):
            rates, was_known = _halved(rates), is_known
            is_known = np.zeros(rates.shape, dtype=bool)
            is_known[(slice(None, None, 2),) * len(axes)] = was_known
            while (wanted := _at_the_onset(rates) & ~is_known).any():
                fill(wanted)
    except WorkerLost:
        return []
    return [_values_at(axes, curve / (len(rates) - 1)) for curve in _zeros(rates)]


def _values_at(axes: list[Axis], shares: np.ndarray) -> list[list[float]]:
    return np.transpose([axis.at(along) for axis, along in zip(axes, shares.T)]).tolist()


def _at_the_onset(rates: np.ndarray) -> np.ndarray:
    """The points that have a neighbour on its other side."""
    grows, decays = rates > 0, rates <= 0
    return (grows & scipy.ndimage.binary_dilation(decays)) | (decays & scipy.ndimage.binary_dilation(grows))


def _halved(values: np.ndarray) -> np.ndarray:
    """With the means of neighbours put between them."""
    for axis in range(values.ndim):
        doubled = np.repeat(np.moveaxis(values, axis, 0), 2, axis=0)
        values = np.moveaxis((doubled[:-1] + doubled[1:]) / 2, 0, axis)
    return values


def _zeros(rates: np.ndarray) -> list[np.ndarray]:
    """In units of the grid."""
    if rates.ndim == 2:
        return contourpy.contour_generator(z=np.ma.masked_invalid(rates.T)).lines(0.0)  # type: ignore[return-value]
    crossings = np.flatnonzero(np.abs(np.diff(np.heaviside(rates, 0))) == 1)
    return [np.array([[k + rates[k] / (rates[k] - rates[k + 1])]]) for k in crossings]


def growth_rate(family: Family, values: Values) -> float:
    """That of the domain's fastest mode; NaN where the theory does not apply."""
    try:
        if isinstance(family, CaseFamily):
            case = family.case(values)
            model, start = case.model, repr([case.resolved[part] for part in ("mesh", "initial")])
            start += repr(
                [float(each) for name, each in case.parameters.items() if name in re.split(r"\W", start)]
            )
        else:
            model, start = None, repr(values)
        if model is None or start not in _STARTS:
            simulation = family.simulation(values)
            model = simulation.scheme.model
            _STARTS.clear()
            _STARTS[start] = domain_wavenumbers(simulation.scheme), field_means(simulation)
        wavenumbers, means = _STARTS[start]
        return float(
            (rates := LinearStability(model, means).leading(np.append(0.0, wavenumbers)).real)[
                rates != 0
            ].max()
        )
    except Exception:  # a value between the sweep's own may be one that the user's code does not take
        return math.nan
