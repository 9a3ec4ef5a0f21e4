"""Where in a sweep the constant state loses its stability, by linear theory on the sweep's own domain."""

import math
from collections.abc import Mapping
from itertools import groupby
from typing import Any, NamedTuple

import contourpy
import numpy as np
import scipy

from ..model.dispersion import kind_of
from ..model.stability import LinearStability
from ..runtime.workers import WorkerLost, Workers
from ..storage.sweep_table import Axis, axes_of
from ..tolerances import NEARLY_SAME
from .members import Family, Values

# By the number of keys: the points along each at first, how often the gaps around the onset are halved, and
# to what fraction of such a gap the onset is then located.
_GRIDS = {1: (17, 0, 1e-4), 2: (9, 2, 1e-2)}


class Growth(NamedTuple):
    """The domain's fastest mode. Where the theory does not apply, its rate is NaN."""

    rate: float
    kind: str = ""


class _Plane(NamedTuple):
    """A sweep's models, by their place along the drawn keys. Each coordinate of a place runs from 0 to 1."""

    family: Family
    axes: list[Axis]
    others: Values

    def values(self, place: np.ndarray) -> list[float]:
        return [float(axis.at(along)) for axis, along in zip(self.axes, place)]

    def growth(self, place: np.ndarray) -> Growth:
        drawn = {axis.key: value for axis, value in zip(self.axes, self.values(place))}
        return growth_rate(self.family, {**self.others, **drawn})

    def crossing(self, ends: np.ndarray, known: list[Growth], precision: float) -> tuple[list[float], str]:
        """The values at the onset between two places, and its kind.

        Interpolation would not do: the largest rate has a kink wherever another mode takes the lead.
        """
        found = dict(zip((0.0, 1.0), known))

        def rate(fraction: float) -> float:
            if fraction not in found:
                found[fraction] = self.growth(ends[0] + fraction * (ends[1] - ends[0]))
            return np.nan_to_num(found[fraction].rate)  # the search ends where the theory does

        root = scipy.optimize.brentq(rate, 0, 1, xtol=precision)
        nearest = min((at for at, growth in found.items() if growth.rate > 0), key=lambda at: abs(at - root))
        return self.values(ends[0] + root * (ends[1] - ends[0])), found[nearest].kind


def find_onset(
    family: Family, keys: Mapping[str, list[Any]], workers: Workers
) -> tuple[list[list[list[float]]], list[str]]:
    """Curves of points, and the kind of instability that sets in on each.

    There are none unless one or two keys are drawn, and those are numbers.
    """
    axes = axes_of(keys)
    if len(axes) not in _GRIDS or not all(axis.is_numeric for axis in axes):
        return [], []
    plane, (count, halvings, precision) = (
        _Plane(family, axes, {key: keys[key][0] for key in keys}),
        _GRIDS[len(axes)],
    )
    curves, kinds = [], []
    try:
        rates, known = _scan(plane, count, halvings, workers)
        for edges in _crossed_edges(rates):
            places = edges / (len(rates) - 1)
            tasks = [(plane, ends, [known[tuple(end)] for end in ends], precision) for ends in places]
            for kind, points in groupby(workers.map(_Plane.crossing, tasks), key=lambda point: point[1]):
                curves.append([values for values, _ in points])
                kinds.append(kind)
    except WorkerLost:
        return [], []
    return curves, kinds


def _scan(
    plane: _Plane, count: int, halvings: int, workers: Workers
) -> tuple[np.ndarray, dict[tuple[float, ...], Growth]]:
    """The rates on a grid, interpolated away from the onset; and by place, those that were computed."""
    rates, known = np.empty((count,) * len(plane.axes)), dict[tuple[float, ...], Growth]()

    def fill(wanted: np.ndarray) -> bool:
        places = {tuple(index): index / (len(rates) - 1) for index in np.argwhere(wanted)}
        new = {index: place for index, place in places.items() if tuple(place) not in known}
        for index, growth in zip(new, workers.map(_Plane.growth, [(plane, place) for place in new.values()])):
            rates[index], known[tuple(new[index])] = growth.rate, growth
        return bool(new)

    fill(np.ones(rates.shape, dtype=bool))
    for _ in range(halvings):
        rates = _halved(rates)
        while fill(_at_the_onset(rates)):
            pass
    return rates, known


def _at_the_onset(rates: np.ndarray) -> np.ndarray:
    """The points that have a neighbour on its other side."""
    grows, decays = rates > 0, rates <= 0
    return (grows & scipy.ndimage.binary_dilation(decays)) | (decays & scipy.ndimage.binary_dilation(grows))


def _halved(values: np.ndarray) -> np.ndarray:
    """The values, with the means of neighbours put between them."""
    for axis in range(values.ndim):
        doubled = np.repeat(np.moveaxis(values, axis, 0), 2, axis=0)
        values = np.moveaxis((doubled[:-1] + doubled[1:]) / 2, 0, axis)
    return values


def _crossed_edges(rates: np.ndarray) -> list[np.ndarray]:
    """For each curve of the onset, the edges of the grid that it crosses, in order: their ends' indices."""
    signs = np.where(np.isnan(rates), np.nan, np.where(rates > 0, 1.0, -1.0))
    if rates.ndim == 1:
        middles = [np.array([[index + 0.5]]) for index in np.flatnonzero(np.abs(np.diff(signs)) == 2)]
    else:
        contours = contourpy.contour_generator(z=np.ma.masked_invalid(signs.T), corner_mask=False)
        middles = list(map(np.asarray, contours.lines(0.0)))
    return [np.stack([np.floor(line + NEARLY_SAME), np.ceil(line - NEARLY_SAME)], axis=1) for line in middles]


def growth_rate(family: Family, values: Values) -> Growth:
    """The fastest mode of one run's domain, at the constant state that its initial data lead to."""
    try:
        model, start = family.model_and_start(values)
        theory, wavenumbers = LinearStability(model, start.means), start.wavenumbers
        if theory.direction:  # the domain's modes are known by their wavenumbers alone
            return Growth(math.nan)
        rates = theory.leading(wavenumbers).real
        fastest = np.where(rates == 0, -np.inf, rates).argmax()  # a conserved total has the rate 0
        return Growth(rates[fastest], kind_of(wavenumbers[fastest], theory.frequency(wavenumbers[fastest])))
    except Exception:  # a value between the sweep's own may be one that the user's code does not take
        return Growth(math.nan)
