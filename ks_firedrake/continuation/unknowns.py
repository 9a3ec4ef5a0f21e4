"""The unknowns of G(x, p) = 0: a vector x of named parts, and a parameter p."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..runtime.parallel import global_max, total

# Near 0, a parameter's unit is so many times its value; but at least this fraction of a range that holds 0.
_OWN_SIZES, _LEAST_UNIT = 2, 1 / 100


@dataclass(frozen=True)
class Parameter:
    """The parameter that varies from `first` to `last`."""

    name: str
    first: float
    last: float
    assign: Callable[[float], None]
    #: The initial data's y for the value last assigned. None if they don't depend on it.
    initial: Callable[[], np.ndarray] | None = None

    @property
    def range(self) -> tuple[float, float]:
        return min(self.first, self.last), max(self.first, self.last)

    def unit(self, value: float) -> float:
        """A change that counts as large at this value."""
        low, high = self.range
        least = _LEAST_UNIT * (high - low) * (low <= 0 <= high)
        return min((high - low) / 2, max(_OWN_SIZES * abs(value), least))


class Unknowns(ABC):
    """A *point* is an array of this rank's part of x, and then the parameter's value.

    :param weights: for each part of x, such as a field, the weights of its entries in a norm.
    """

    def __init__(self, weights: Mapping[str, np.ndarray], parameter: Parameter, comm: MPI.Comm) -> None:
        self.parameter, self.comm = parameter, comm
        ends = np.cumsum([len(part) for part in weights.values()]).tolist()
        #: Where each part lies in a point.
        self.parts = {name: slice(end - len(weights[name]), end) for name, end in zip(weights, ends)}
        #: Each entry's weight, as a fraction of the sum over its part.
        self.shares = np.concatenate(list(weights.values()))
        self.shares /= self.spread(self.sums(self.shares))

    @property
    def point_weights(self) -> np.ndarray:
        """The weights of a point's entries in the product of two scaled changes."""
        return np.append(self.shares, 1 / self.comm.size)

    @abstractmethod
    def rate(self, point: np.ndarray) -> np.ndarray:
        """G at a point."""

    def bounds(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds on x, at the point's value of the parameter."""
        return np.full(len(self.shares), -np.inf), np.full(len(self.shares), np.inf)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over each part, on all ranks."""
        return total(self.comm, np.array([values[part].sum() for part in self.parts.values()]))

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Each part's largest magnitude."""
        return np.array([global_max(self.comm, np.abs(values[part])) for part in self.parts.values()])

    def spread(self, by_part: np.ndarray) -> np.ndarray:
        """Repeat a number for each part over all of its entries."""
        return np.repeat(by_part, [part.stop - part.start for part in self.parts.values()])

    def moved(self, point: np.ndarray, change: np.ndarray) -> np.ndarray:
        """A point plus a change, kept within the bounds. A field that dies out on the way is exactly 0."""
        target = point + change
        lower, upper = self.bounds(target)
        start, values = np.clip(point[:-1], lower, upper), target[:-1]
        for bound, side in ((lower, 1), (upper, -1)):
            beyond = side * (values - bound) < 0
            rooms = (side * (each[beyond] - bound[beyond]) for each in (start, values))
            values[beyond] = bound[beyond] + side * _room_left(*rooms)
        return target


def _room_left(before: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The distance to keep from a bound that a step would cross.

    A density's tail changes by factors, so the step is taken in its logarithm. One that crosses by very
    little was aimed at the bound itself, and is reflected.
    """
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(-target, before * np.exp(target / before - 1))
