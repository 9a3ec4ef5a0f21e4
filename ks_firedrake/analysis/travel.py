"""Recognises a front or a band: all its level sets move at one speed, and it keeps its shape."""

from typing import NamedTuple

import numpy as np

from ..integrators.history import History
from ..meshes.graph import Graph
from ..runtime.parallel import global_max, total
from ..tolerances import ALMOST_ZERO
from .pattern import FAINT
from .trends import LAST_PART, levels_off

# Places agree if their speed is within the first share of the usual. They must hold the second of the change.
_AGREES, _MOST = 0.2, 0.8
# Relative changes over the run's last part that count as none. The second is for a slope that changes
# smoothly, as that of a fading wave does, and the third for such a speed.
_SAME, _SAME_SLOPE, _SAME_SPEED = 0.05, 5e-3, 0.01
# In that time, a front must move by this fraction of its width. A peak that creeps is not travelling.
_FAR = 0.25
# A field that changes by less than this fraction of the fastest one's change is at rest.
_AT_REST = 1e-2
# A profile rises in place if its extremes do so at this fraction of its usual rate.
_IN_PLACE = 0.5
_LEAST_SAMPLES = 4


class Motion(NamedTuple):
    """Of a field at one time."""

    #: The fraction of its change that one speed explains, and that speed.
    share: float = 0.0
    speed: float = 0.0
    #: Its mean slope where it changes, and the distance over which that would span its range.
    slope: float = 0.0
    width: float = 0.0

    @property
    def has_one_speed(self) -> bool:
        return self.share >= _MOST


def motion_of(past: History) -> Motion:
    """Of the `first_moving` field, in the middle of the last step."""
    name, dt = first_moving(past), past.steps[0]
    early, late = (past.extrapolated(-share * dt, len(past.states))[name] for share in (0.55, 0.45))
    graph, rate = late.graph, (late.values - early.values) / (0.1 * dt)
    gradient, extent = graph.gradient((early.values + late.values) / 2), float(np.ptp(past.state[name].span))
    rate = _blurred_like(gradient, rate, graph)
    # A front moves along its normal, whatever its shape. A blob moves in one direction as a whole.
    slopes = [np.linalg.norm(gradient, axis=1)]
    if gradient.shape[1] > 1:
        weighted = gradient.T * graph.volumes * np.abs(rate)
        sums = total(graph.comm, weighted @ np.column_stack([gradient, rate]))
        velocity = np.linalg.lstsq(sums[:, :-1], sums[:, -1], rcond=None)[0]
        slopes.append(np.abs(gradient @ velocity) / (np.linalg.norm(velocity) or 1))
    motion, *as_a_whole = (_explained(graph, np.abs(rate), each, extent) for each in slopes)
    # A plane front fits any velocity along itself just as well, so a blob must explain clearly more.
    if as_a_whole and as_a_whole[0].share > motion.share + _SAME:
        motion = as_a_whole[0]
    # The level sets of a slope also move if it rises in place. But then its two extremes rise with it.
    rises = np.subtract(late.span, early.span) / (0.1 * dt)
    rises_in_place = rises.prod() > 0 and np.abs(rises).min() > _IN_PLACE * motion.speed * motion.slope
    return Motion() if rises_in_place else motion


def _blurred_like(gradient: np.ndarray, values: np.ndarray, graph: Graph) -> np.ndarray:
    """A central difference is the slope averaged over two cells. Simpson's rule averages the values alike.

    Without that, a pulse that is a few cells wide would seem several percent too fast.
    """
    if graph.degree > 1:
        return values
    extended, squares = (
        graph.with_ghosts(values),
        (gradient / (global_max(graph.comm, np.abs(gradient)) or 1)) ** 2,
    )
    rises = graph.transmissibility * (extended[graph.second] - extended[graph.first])
    bends = np.transpose([graph.outflow(rises * along**2) / graph.volumes for along in graph.link_vectors.T])
    return values + (squares * bends).sum(axis=1) / np.maximum(squares.sum(axis=1), ALMOST_ZERO) / 6


def first_moving(past: History) -> str:
    """The first field that is neither flat nor at rest; or the very first, if there is none."""
    changes = {
        name: global_max(field.graph.comm, np.abs(field.values - past.states[1][name].values)) / extent
        for name, field in past.state.items()
        if (extent := np.ptp(field.span)) > FAINT * max(map(abs, field.span))
    }
    moving = (name for name, change in changes.items() if change >= _AT_REST * max(changes.values()))
    return next(moving, next(iter(past.state)))


def _explained(graph: Graph, rates: np.ndarray, slopes: np.ndarray, extent: float) -> Motion:
    """How far rates = speed·slopes. Each place counts by its change, so that parts at rest don't."""
    changes = graph.volumes * rates
    change, by_rate, by_slope = total(
        graph.comm, np.array([changes.sum(), changes @ rates, changes @ slopes])
    )
    if not (by_rate > 0 and by_slope > 0):
        return Motion()
    volumes = graph.volumes * (np.abs(rates - by_rate / by_slope * slopes) <= _AGREES * rates)
    agreed, its_slope = total(graph.comm, np.array([volumes @ rates, volumes @ slopes]))
    if not its_slope > 0:
        return Motion()
    return Motion(agreed / change, agreed / its_slope, by_slope / change, extent * change / by_slope)


def steady_speed(motions: list[list[float]], start: float, end: float, repeats: bool) -> float | None:
    """None unless the field has travelled through the run's last part.

    :param motions: each a time and a `Motion`.
    :param repeats: whether the run is known to be periodic. Its slope then changes only with the wave's place
        among the nodes.
    """
    span = LAST_PART * (end - start)
    recent = [row for row in motions if row[0] >= end - span]
    if len(recent) < _LEAST_SAMPLES or recent[-1][0] - recent[0][0] < span / 2:
        return None
    times, shares, speeds, slopes, widths = np.transpose(recent)
    if shares.min() < _MOST or speeds[-1] * span < _FAR * widths[-1]:
        return None
    may_fade = slopes[-1] < slopes[0]
    keeps_its_shape = levels_off(times, slopes, _SAME if repeats else _SAME_SLOPE, _SAME * (not may_fade))
    if not (keeps_its_shape and levels_off(times, speeds, _SAME if repeats else _SAME_SPEED, _SAME)):
        return None
    return float(speeds[len(speeds) // 2 :].mean())
