"""The variables of a fit's search, and the scan that finds where a parameter begins to matter."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError

# A scan reaches so many decades up from a value and down, and to these sizes from any smaller one or from 0.
_DECADES_UP, _DECADES_DOWN, _LARGE, _TINY = 12, 30, 1e6, 1e-30
_DECADES_BETWEEN_TRIALS = 2
# One search changes a positive parameter by this factor at most, so it cannot run off along a flat valley.
_LARGEST_FACTOR = 1e3
# A scan places an edge within this factor.
_SHARP = 2
#: A derivative or a search serves for units that differ by up to this factor.
SAME_UNIT = 10


class Variable:
    """Stands for a parameter in the search: its logarithm if it stays positive, else a multiple of it.

    It is 0 at the `origin`, and 1 is a large change. The width of the bounds plays no part in that.
    """

    def __init__(self, name: str, guess: float, bounds: Sequence[float] | None) -> None:
        self.lower, self.upper = map(float, bounds or [0 if guess > 0 else -math.inf, math.inf])
        if not (self.lower < self.upper and self.lower <= guess <= self.upper and math.isfinite(guess)):
            raise InputError(
                f"bounds.{name}: [{self.lower:g}, {self.upper:g}] must hold the first guess {guess:g}."
            )
        self._stays_positive = not bounds and guess > 0
        self.origin = guess
        #: For a value that is as good as 0: how far it must go to matter. A scan finds that.
        self.reach = 0.0

    @property
    def is_logarithm(self) -> bool:
        return self.lower >= 0 and self.origin > self.reach

    @property
    def unit(self) -> float:
        """The parameter's change for a variable of 1, at the origin."""
        return max(abs(self.origin), self.reach)

    @property
    def limits(self) -> tuple[float, float]:
        """Of the variable."""
        lower = min(self.origin, self.reach * 1e-9) if self._stays_positive else self.lower
        if self.is_logarithm:
            ends = np.clip(
                [lower / self.origin, self.upper / self.origin], 1 / _LARGEST_FACTOR, _LARGEST_FACTOR
            )
            return math.log(ends[0]), math.log(ends[1])
        return (lower - self.origin) / self.unit, (self.upper - self.origin) / self.unit

    def value(self, variable: float) -> float:
        value = self.origin * math.exp(variable) if self.is_logarithm else self.origin + self.unit * variable
        return self.clipped(value)  # against round-off

    def rate(self, variable: float) -> float:
        """The derivative of `value`."""
        return self.value(variable) if self.is_logarithm else self.unit

    def clipped(self, value: float) -> float:
        return float(min(max(value, sys.float_info.min if self._stays_positive else self.lower), self.upper))

    def ways(self) -> Iterator[tuple[float, float]]:
        """Where a scan may go from the origin: the nearest and the farthest value, which have one sign."""
        size, sign = abs(self.origin) or _TINY, math.copysign(1, self.origin)
        large = max(size * 10.0**_DECADES_UP, _LARGE)
        for near, far in (
            (sign * size, sign * size / 10.0**_DECADES_DOWN),
            (sign * size, sign * large),
            (-sign * size, -sign * large),
        ):
            far = self.clipped(far)
            is_needless = self.origin == 0 and abs(far) <= size
            if near * far > 0 and far != self.origin and not is_needless:
                yield near, far


class Edge(NamedTuple):
    """The nearest value at which a parameter has an effect, and the last one before that has none."""

    value: float
    quiet: float


def find_edge(
    effect: Callable[[float], float], near: float, far: float, noticeable: float, noise: float
) -> Edge | None:
    """By bisection of the logarithm. None if no value that can be run has an effect.

    :param effect: the change that a value makes to the model; NaN if its run fails.
    """
    at_far = effect(far)
    if at_far <= noise:  # an effect need not be monotone, so the decades in between are tried too
        count = math.ceil(abs(math.log10(abs(far)) - math.log10(abs(near))) / _DECADES_BETWEEN_TRIALS)
        between = np.geomspace(near, far, count + 1)[1:-1].tolist()
        found = next(((value, size) for value in between if (size := effect(value)) > noise), None)
        if found is None:
            return None
        far, at_far = found
    noticeable = min(at_far / 2, noticeable) if at_far > noise else noticeable
    while not 1 / _SHARP <= far / near <= _SHARP:
        middle = math.copysign(math.sqrt(abs(near)) * math.sqrt(abs(far)), far)
        at_middle = effect(middle)
        if at_middle < noticeable:
            near = middle
        else:
            far, at_far = middle, at_middle
    return None if math.isnan(at_far) else Edge(far, near)
