"""The statuses of a sweep's runs, and its keys as the axes of a picture."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

#: Values of the column `status`. Any other says why a run has failed.
DONE, WAITING = "done", "not run yet"


class Axis:
    """A swept key, as a picture has it."""

    def __init__(self, key: str, values: list[Any]) -> None:
        self.key, self.values = key, values
        self.is_numeric = all(isinstance(each, Real) and not isinstance(each, bool) for each in values)
        #: Where each value lies on the axis.
        self.places = np.array(values if self.is_numeric else range(len(values)), dtype=float)
        self.is_log = False
        if self.is_numeric and len(values) > 2 and self.places.min() > 0:
            gaps, ratios = (np.diff(np.sort(each)) for each in (self.places, np.log(self.places)))
            self.is_log = bool(ratios.max() / ratios.min() < gaps.max() / gaps.min())

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values that lie so far along it."""
        low, high = self.places.min(), self.places.max()
        return low * (high / low) ** shares if self.is_log else low + (high - low) * shares


def axes_of(keys: Mapping[str, list[Any]]) -> list[Axis]:
    """Seeds are none, and neither is a key with one value."""
    return [Axis(key, values) for key, values in keys.items() if len(values) > 1 and not is_seed(key)]


def is_seed(key: str) -> bool:
    return key.lower() in ("seed", "initial.seed")
