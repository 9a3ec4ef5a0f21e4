"""A peak's climb: whether it accelerates, when it would reach infinity, and how well that is known."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ..simulation.memory import PeakRecord

# A doubling is faster than the one before if it takes at most this fraction of its time.
_FASTER = 0.8
# Doublings are compared in groups. A core near its critical mass jitters on the mesh, and needs large ones.
_USUAL_GROUP, _LARGEST_GROUP = 3, 10
# The next three factors are empirical, from the classical model in a disk, so the error is no bound.
# The relative errors of the terms at a peak: this times (spacing/width)², and this times (dt·rate)^order.
_ERROR_IN_SPACE, _ERROR_IN_TIME = 0.5, 0.5
# The fraction of those errors that does not cancel between attraction and diffusion.
_AMPLIFIED = 1 / 3
# Cells per width. Just before a refinement a peak may have so few, which its error bar accounts for.
_LEAST_CELLS = 1.5
# A record is part of the climb if it is higher by this factor; a peak has faded below this share of its top.
_HIGHER, _FADED = 1.05, 0.2
# Only a peak that has grown by less than this factor since its last record can have stalled.
_STALLED = 1.5


class Rise:
    """The records that a peak set from its lowest to its present height, which is the last of `records`.

    Only records count, since a peak that hops from cell to cell goes up and down. Times count from now.
    """

    def __init__(self, records: Sequence[PeakRecord]) -> None:
        self._records, now = records, records[-1]
        lowest = min(range(len(records)), key=lambda index: records[index].height)
        self._climb = [records[lowest]]
        for record in records[lowest:-1]:
            if _HIGHER * self._climb[-1].height < record.height < now.height / _HIGHER:
                self._climb.append(record)
        has_faded = now.height < _FADED * max(record.height for record in records[lowest:])
        self._climb = [*([] if has_faded or self._climb[-1] is now else self._climb), now]
        self.times = np.array([float(record.clock - now.clock) for record in self._climb])
        self.heights = np.array([record.height for record in self._climb])
        #: By what factor the peak has grown; 1 from nothing.
        self.growth = now.height / self.heights[0] if self.heights[0] > 0 else 1.0
        self.was_resolved = now.resolved and all(
            record.width >= _LEAST_CELLS * record.spacing for record in self._climb
        )

    def doubling_times(self) -> np.ndarray:
        """The latest first."""
        if self.growth < 2:
            return np.empty(0)
        levels = self.heights[-1] / 2.0 ** np.arange(int(math.log2(self.growth)) + 1)
        return -np.diff(np.interp(-1 / levels, -1 / self.heights, self.times))

    def has_stalled(self) -> bool:
        """Whether the last tenth or so of the climb has taken longer than the whole doubling before it."""
        if len(self.heights) < 3 or self.heights[-1] > _STALLED * self.heights[-2]:
            return False
        is_peak = self.heights > 0  # a species may start from nothing
        halfway = np.interp(-2 / self.heights[-2], -1 / self.heights[is_peak], self.times[is_peak])
        return bool(-self.times[-2] > self.times[-2] - halfway)

    def accelerates(self) -> bool:
        """Whether each of the last two doublings was faster than the one before."""
        times = self.doubling_times()[:3]
        return len(times) == 3 and bool(np.all(times[:-1] < _FASTER * times[1:]))

    def keeps_accelerating(self) -> bool:
        """Far into a collapse a refinement may upset one doubling, so this compares them in three groups."""
        times = self.doubling_times()
        for size in range(2, min(len(times) // 3, _LARGEST_GROUP) + 1):
            groups = times[: 3 * size].reshape(3, size).sum(axis=1)
            if np.all(groups[:-1] < _FASTER**size * groups[1:]):
                return not self.has_stalled()
        return False

    def time_left(self) -> float:
        """The sum of all doublings to come, if they keep shrinking as the last ones have."""
        times = self.doubling_times()
        most = min(len(times) // 2, _LARGEST_GROUP)
        for size in range(min(most, _USUAL_GROUP), most + 1):
            last, earlier = times[:size].sum(), times[size : 2 * size].sum()
            if last < earlier:
                return float(last * last / (earlier - last))
        return math.inf

    def timing_error(self, diffusion: Callable[[float], float], tolerance: float | None) -> float:
        """A rough estimate of how much earlier or later the exact solution reaches this height.

        A peak grows by the small difference between attraction and diffusion. So a relative error in
        those two shifts its time by far more, as it does just above the critical mass.
        """
        error = 0.0
        for before, after in pairwise(self._records):
            span = float(after.clock - before.clock)
            if not (span > 0 and before.height > 0 and after.height > 0):
                continue
            # Records are 10% apart, except for the last.
            growth = max(abs(math.log(after.height / before.height)), 0.1) / span
            # The classical profile has 8·diffusion/width² at its peak.
            terms = max(8 * diffusion(after.height) / after.width**2, growth)
            relative = _ERROR_IN_SPACE * (after.spacing / after.width) ** 2
            if tolerance and after.order > 1:
                relative += tolerance * growth / terms
            else:
                relative += _ERROR_IN_TIME * (after.dt * growth) ** after.order
            error += span * relative * (1 + _AMPLIFIED * terms / growth)
        return error
