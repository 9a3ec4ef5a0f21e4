"""The little that is kept of a run's steps, to tell afterwards how it has ended."""

from collections.abc import Mapping

import numpy as np
import scipy

from ..meshes.graph import Graph
from ..runtime.parallel import total
from ..simulation.simulation import Simulation
from ..tolerances import NEARLY_SAME, SAME
from .crests import Crests
from .pattern import FAINT
from .travel import Motion, motion_of
from .trends import LAST_PART

# A field is kept as its means against plane waves. Their phases change by these across the domain.
_WAVES = np.array([[0, 0, 0], [2.3, 0.9, 1.6], [-1.1, 4.7, -2.9], [7.9, -3.1, 5.3], [13.7, 10.1, -8.3]])
# Once there are so many steps, those go that their neighbours give to this share; and then the oldest.
_MOST_STEPS, _REDUNDANT = 8000, 1e-4
# The motion is measured at intervals of this share of the time so far, but at least of this share of the run.
_OF_THE_AGE, _OF_THE_RUN = 1 / 24, 1 / 40
# A measurement can cost as much as a step, so intervals are this much longer while nothing travels.
_WHILE_NOTHING_TRAVELS = 4
# Over a run's last sixth, even a decay like 1/t takes a field below this fraction.
_STILL_FALLING = 0.9


class Course:
    """A record of a run, which does not depend on the frames, the mesh's numbering or the ranks."""

    def __init__(self) -> None:
        self.times: list[float] = []
        #: For each of those, a few weighted means of each field.
        self.means: list[np.ndarray] = []
        #: Now and then: the time, and the `Motion` of the first field that is neither flat nor at rest.
        self.motions: list[list[float]] = []
        #: The crests of the first field, in the run's last part.
        self.crests = Crests()
        self._weights: dict[Graph, np.ndarray] = {}

    def record(self, simulation: Simulation, end: float) -> None:
        """Take note of the present state, unless the time has stood still."""
        t, state, start = simulation.t, simulation.past.state, simulation.memory.start
        if self.times and t <= self.times[-1]:
            return
        if not all(field.graph in self._weights for field in state.values()):
            self._weights = {field.graph: _weights(field.graph) for field in state.values()}
        means = np.array([self._weights[field.graph] @ field.values for field in state.values()])
        self.times.append(t)
        self.means.append(total(simulation.scheme.comm, means))
        if len(self.times) > _MOST_STEPS:
            self._thin_out()
        steps = simulation.past.steps
        # A fixed step that was shortened has another error, and would seem to change the speed.
        is_shortened = (
            simulation.tolerance is None and len(steps) > 1 and steps[0] < (1 - NEARLY_SAME) * steps[1]
        )
        if steps and not is_shortened and t >= min(end, self._next_motion(start, end)):
            self.motions.append([t, *motion_of(simulation.past)])
        if t >= end - LAST_PART * (end - start):
            name = next(iter(state))
            self.crests.record(t, state[name], FAINT * size_in_a_cycle(simulation, name))

    def _next_motion(self, start: float, end: float) -> float:
        """When the motion is measured next."""
        last, *motion = self.motions[-1] if self.motions else [start]
        interval = max(_OF_THE_AGE * (last - start), _OF_THE_RUN * (end - start))
        return last + interval * (1 if Motion(*motion).has_one_speed else _WHILE_NOTHING_TRAVELS)

    def _thin_out(self) -> None:
        times, means = np.array(self.times), np.array(self.means)
        before, middle, after = slice(None, -2, 2), slice(1, -1, 2), slice(2, None, 2)
        shares = (times[middle] - times[before]) / (times[after] - times[before])
        between = means[before] + shares[:, None, None] * (means[after] - means[before])
        ranges = np.ptp(means[len(means) // 2 :], axis=0).max(axis=1, keepdims=True)
        is_kept = np.ones(len(times), dtype=bool)
        is_kept[middle] = (np.abs(between - means[middle]) > _REDUNDANT * ranges).any(axis=(1, 2))
        newest = slice(-3 * _MOST_STEPS // 4, None)
        self.times, self.means = times[is_kept][newest].tolist(), list(means[is_kept][newest])

    def scaled(self, since: float, least: np.ndarray) -> np.ndarray:
        """The means with a row for each time, and each field's as fractions of their largest since then.

        :param least: for each field, the smallest size that it is divided by.
        """
        means = np.array(self.means)
        sizes = np.maximum(np.abs(means[np.array(self.times) >= since]).max(axis=(0, 2)), least)
        return (means / np.where(sizes > 0, sizes, 1)[:, None]).reshape(len(means), -1)

    def is_dying_out(self, index: int, since: float, largest: float) -> bool:
        """Whether a field has been round-off since that time, or has fallen all along and still does.

        :param index: the field's place among the fields.
        :param largest: its largest size in the run.
        """
        times, sizes = np.array(self.times), np.abs(np.array(self.means)[:, index]).max(axis=1)
        recent, halfway = sizes[times >= since], np.interp((since + times[-1]) / 2, times, sizes)
        is_falling = (np.diff(recent) <= 0).all() and sizes[-1] < _STILL_FALLING * halfway
        return bool(is_falling or recent.max() <= SAME * largest)

    def gain(self, index: int, period: float) -> float:
        """The factor by which a field's amount has grown over the last period; 0 if it was absent.

        :param index: the field's place among the fields.
        """
        amounts = np.abs(np.array(self.means)[:, index, 0])
        if not amounts[np.searchsorted(self.times, self.times[-1] - period) - 1 :].all():
            return 0.0
        curve = scipy.interpolate.PchipInterpolator(self.times, np.log(np.where(amounts > 0, amounts, 1)))
        return float(np.exp(curve(self.times[-1]) - curve(self.times[-1] - period)))

    def arrays(self) -> dict[str, np.ndarray]:
        lists = {
            "times": self.times,
            "means": self.means,
            "motions": self.motions,
            "crests": self.crests.rows,
        }
        return {name: np.array(rows) for name, rows in lists.items()}

    def restore(self, arrays: Mapping[str, np.ndarray], until: float) -> None:
        """From `arrays()`, without what came after that time."""
        is_kept = arrays["times"] <= until
        self.times, self.means = arrays["times"][is_kept].tolist(), list(arrays["means"][is_kept])
        self.motions = [row for row in arrays["motions"].tolist() if row[0] <= until]
        if "crests" in arrays:  # earlier releases kept none
            self.crests.rows = [row for row in arrays["crests"].tolist() if row[0] <= until]


def size_in_a_cycle(simulation: Simulation, name: str) -> float:
    """What a field's ripples are measured against. A field of either sign may just be passing through 0."""
    state = simulation.past.state
    signal = simulation.scheme.model.signals.get(name)
    is_signed = signal and (signal.signed or name in simulation.system.limits.freed)
    return simulation.memory.scales[name] if is_signed else state[name].magnitude


def _weights(graph: Graph) -> np.ndarray:
    lower, upper = graph.bounding_box
    places = (graph.positions - lower) / np.where(upper > lower, upper - lower, 1)
    phases = _WAVES[:, : len(lower)] @ places.T + np.arange(len(_WAVES))[:, None]
    return np.cos(phases) * graph.volumes / graph.total_volume
