"""Tells whether expressions do something between two times that their values at those times do not show."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ..expressions import Interval, Program, enclose
from ..runtime.parallel import global_maxima

# Where t occurs twice, interval arithmetic overestimates. That excess falls in proportion to the interval or
# to its square, whereas the excess of a real pulse stays. The ratios count from this many bisections on.
_LEAST_RATIO, _MOST_RATIO, _SURE_DEPTH = 0.1, 0.7, 3
# The search gives up after this many intervals. The same number of samples then stands in for it.
_MOST_INTERVALS = 400
# A change is abrupt if it is this many times as large in the first half of a step as in the second.
_ABRUPT = 3


class Course:
    """The results of a program over a span of time, at all nodes.

    Each method takes a `slack`: for each result, the change that does not count.

    :param inputs: gives the program's inputs at a time.
    :param resolution: the shortest time that counts.
    :param variable: the input that plays the part of the time.
    """

    def __init__(
        self,
        program: Program,
        inputs: Callable[[float], Mapping[str, Any]],
        span: tuple[float, float],
        resolution: float,
        comm: MPI.Comm,
        variable: str = "t",
    ) -> None:
        self._program, self._inputs, self._comm = program, inputs, comm
        self._span, self._resolution, self._variable = span, resolution, variable
        self._ends = [program.run(inputs(time)) for time in span]
        self._seen = [Interval(np.minimum(a, b), np.maximum(a, b)) for a, b in zip(*self._ends)]
        #: The largest magnitude of each result at the two ends.
        self.sizes = global_maxima(comm, [np.maximum(-seen.lower, seen.upper) for seen in self._seen])

    @np.errstate(all="ignore")
    def starts_abruptly(self, slack: np.ndarray) -> bool:
        """Whether a result changes mostly in the first half of the span."""
        middle = self._program.run(self._inputs(sum(self._span) / 2))
        early, late = (
            global_maxima(self._comm, [np.abs(a - b) for a, b in zip(middle, end)]) for end in self._ends
        )
        return bool(np.any(early > _ABRUPT * late + slack))

    @np.errstate(all="ignore")
    def fades_abruptly(self, slack: np.ndarray) -> bool:
        """Whether a result's largest magnitude falls mostly in the first half. A moving patch's does not."""
        samples = self._ends[0], self._program.run(self._inputs(sum(self._span) / 2)), self._ends[1]
        first, middle, last = (global_maxima(self._comm, list(map(np.abs, values))) for values in samples)
        return bool(np.any(first - middle > _ABRUPT * np.abs(middle - last) + slack))

    @np.errstate(all="ignore")
    def has_pulse(self, slack: np.ndarray) -> bool | None:
        """Whether a result leaves the range of its two end values, or None if the search gives up.

        It bisects the intervals on which interval arithmetic allows a pulse.
        """
        pending = [(*self._span, 0, np.full(len(slack), np.inf), np.ones(len(slack), dtype=bool))]
        for _ in range(_MOST_INTERVALS):
            lower, upper, depth, wider, suspects = pending.pop()
            possible, middle = self._excess(lower, upper), (lower + upper) / 2
            suspects = suspects & (possible > slack)
            if depth > _SURE_DEPTH:
                suspects &= ~((_LEAST_RATIO * wider < possible) & (possible < _MOST_RATIO * wider))
            if suspects.any() and lower + self._resolution / 2 < middle < upper:
                if np.any(self._excess(middle, middle) > slack):
                    return True
                halves = (middle, upper), (lower, middle)
                pending += [(*half, depth + 1, possible, suspects) for half in halves]
            if not pending:
                return False
        return None

    @np.errstate(all="ignore")
    def has_sampled_pulse(self, slack: np.ndarray) -> bool:
        """Whether a result leaves that range at one of many evenly spaced times."""
        return any(np.any(self._excess(t, t) > slack) for t in np.linspace(*self._span, _MOST_INTERVALS))

    def _excess(self, lower: float, upper: float) -> np.ndarray:
        """A bound on how far each result leaves the range of its end values between these two times."""
        times = {self._variable: Interval(np.float64(lower), np.float64(upper))} if lower < upper else {}
        found = enclose(self._program, self._inputs(self._span[0] if times else lower), times)
        beyond = [
            np.fmax(seen.lower - found[node].lower, found[node].upper - seen.upper)
            for seen, node in zip(self._seen, self._program.results)
        ]
        return global_maxima(self._comm, beyond)
