"""The observers of one run, in whatever form they were given. It needs to know nothing of what they watch."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from ..errors import InputError


class Audience:
    """:param given: an `Observer` or a function, or several."""

    def __init__(self, given: Any, watched: object) -> None:
        self._watched = watched
        self._observers = list(given) if isinstance(given, Iterable) else [given]
        for each in self._observers:
            if isinstance(each, type) or not (hasattr(each, "handle") or callable(each)):
                raise InputError(f"an observer is an instance of an Observer, or a function; not {each!r}.")

    def start(self, end: float) -> None:
        for hook in self._hooks("start"):
            hook(self._watched, end)

    def next_stop(self, end: float, adaptive: bool) -> float:
        """The time that the coming step must not pass. A stop within round-off of the end is the end."""
        hooks = self._hooks("next_stop") + self._hooks("next_time") * adaptive
        stops = [hook(self._watched) for hook in hooks]
        return min([end, *(stop for stop in stops if stop + 4 * math.ulp(stop) < end)])

    def handle(self) -> None:
        for each in self._observers:
            getattr(each, "handle", each)(self._watched)

    def finish(self) -> None:
        for hook in self._hooks("finish"):
            hook(self._watched)

    def _hooks(self, name: str) -> list[Callable[..., Any]]:
        return [
            getattr(each, name) for each in self._observers if hasattr(each, "handle") and hasattr(each, name)
        ]
