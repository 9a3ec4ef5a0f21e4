"""The hooks through which anything watches a run."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from ..errors import InputError

if TYPE_CHECKING:
    from .simulation import Simulation


INTERRUPTED = "interrupted"


class Observer:
    """Override any of these. They are called on every rank."""

    def start(self, simulation: "Simulation", end: float) -> None:
        """Called before the first step of a run."""

    def next_time(self, simulation: "Simulation") -> float:
        """A later time that adaptive steps must hit exactly. Fixed steps keep their size."""
        return math.inf

    def next_stop(self, simulation: "Simulation") -> float:
        """A later time that all steps must hit exactly. A fixed step is cut in two there."""
        return math.inf

    def handle(self, simulation: "Simulation") -> None:
        """Called after each step. Call `simulation.stop(reason)` to end the run there."""

    def finish(self, simulation: "Simulation") -> None:
        """Called when the run ends, also after a SolverError, with the last good state."""


_OneObserver: TypeAlias = Observer | Callable[["Simulation"], Any]
Observers: TypeAlias = _OneObserver | Iterable[_OneObserver]


class _AfterEachStep(Observer):
    def __init__(self, function: Callable[["Simulation"], Any]) -> None:
        self._function = function

    def handle(self, simulation: "Simulation") -> None:
        self._function(simulation)


def as_observers(given: Observers) -> list[Observer]:
    observers = []
    for each in given if isinstance(given, Iterable) else [given]:
        if hasattr(each, "handle") and not isinstance(each, type):
            observers.append(cast(Observer, each))
        elif callable(each) and not isinstance(each, type):
            observers.append(_AfterEachStep(each))
        else:
            raise InputError(f"an observer is an instance of an Observer, or a function; not {each!r}.")
    return observers
