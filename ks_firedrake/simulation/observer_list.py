"""Calls the hooks of all the observers of a run."""

import math
from collections.abc import Iterable
from typing import Any

from ..errors import InputError
from ..runtime.log import OUTPUT


class ObserverList:
    """Each observer may be an `Observer`, any object with a `handle`, or a function.

    :param simulation: the argument of every hook.
    """

    def __init__(self, given: Any, simulation: object) -> None:
        self._all, self._simulation = list(given) if isinstance(given, Iterable) else [given], simulation
        for observer in self._all:
            if isinstance(observer, type) or not (hasattr(observer, "handle") or callable(observer)):
                raise InputError(
                    f"an observer is an instance of an Observer, or a function; not {observer!r}."
                )

    def next_stop(self, end: float, is_adaptive: bool) -> float:
        """The next time that a step must hit. A stop within round-off of the run's end is that end."""
        stops = self.call("next_stop") + (self.call("next_time") if is_adaptive else [])
        return min([end, *(stop for stop in stops if stop + 4 * math.ulp(stop) < end)])

    def handle(self) -> None:
        with OUTPUT:
            for observer in self._all:
                getattr(observer, "handle", observer)(self._simulation)

    def call(self, hook: str, *arguments: Any) -> list[Any]:
        """Call the method of this name on each observer that has it."""
        with OUTPUT:
            return [
                getattr(observer, hook)(self._simulation, *arguments)
                for observer in self._all
                if hasattr(observer, "handle") and hasattr(observer, hook)
            ]
