"""The hooks through which anything watches a run."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..display import call_of
from ..errors import InputError
from ..log import OUTPUT

if TYPE_CHECKING:
    from .simulation import Simulation

INTERRUPTED = "interrupted"


class Observer:
    """Watches a run. Override any of these methods; they are called on every rank.

    A plain function of the simulation serves as an observer too, and is called after each step.
    """

    def __repr__(self) -> str:
        return call_of(self)

    def start(self, simulation: "Simulation", end: float) -> None:
        """Called before the first step of a run.

        :param simulation: at the start.
        :param end: the time that the run is to reach.
        """

    def next_time(self, simulation: "Simulation") -> float:
        """A later time that adaptive steps must hit exactly. Fixed steps keep their size.

        :param simulation: before a step.
        """
        return math.inf

    def next_stop(self, simulation: "Simulation") -> float:
        """A later time that all steps must hit exactly. A fixed step is cut in two there.

        :param simulation: before a step.
        """
        return math.inf

    def handle(self, simulation: "Simulation") -> None:
        """Called after each step. Call `simulation.stop(reason)` to end the run there.

        :param simulation: with the step's fields and `diagnostics`.
        """

    def finish(self, simulation: "Simulation") -> None:
        """Called when the run ends, also after a SolverError, with the last good state.

        :param simulation: at the end.
        """


class Observers(Observer):
    """Several as one. Each may be an `Observer`, any object with a `handle`, or a function."""

    def __init__(self, given: Any) -> None:
        self._all = list(given) if isinstance(given, Iterable) else [given]
        for each in self._all:
            if isinstance(each, type) or not (hasattr(each, "handle") or callable(each)):
                raise InputError(f"an observer is an instance of an Observer, or a function; not {each!r}.")

    def start(self, simulation: "Simulation", end: float) -> None:
        self._end = end
        self._call("start", simulation, end)

    def next_stop(self, simulation: "Simulation") -> float:
        """At the latest the run's end. A stop within round-off of that is the end."""
        stops = self._call("next_stop", simulation)
        stops += [] if simulation.tolerance is None else self._call("next_time", simulation)
        return min([self._end, *(stop for stop in stops if stop + 4 * math.ulp(stop) < self._end)])

    def handle(self, simulation: "Simulation") -> None:
        with OUTPUT:
            for each in self._all:
                getattr(each, "handle", each)(simulation)

    def finish(self, simulation: "Simulation") -> None:
        self._call("finish", simulation)

    def _call(self, hook: str, *arguments: Any) -> list[Any]:
        with OUTPUT:
            return [
                getattr(each, hook)(*arguments)
                for each in self._all
                if hasattr(each, "handle") and hasattr(each, hook)
            ]
