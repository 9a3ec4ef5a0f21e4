"""Turns SIGTERM and Ctrl-C into an orderly stop after the present step."""

import signal
import threading
from types import FrameType
from typing import Any, Self

from mpi4py import MPI

from ..simulation.observer import INTERRUPTED, Observer
from ..simulation.simulation import Simulation


class StopOnSignal(Observer):
    """Use it as a context manager around the run. A second Ctrl-C leaves at once."""

    def __init__(self) -> None:
        #: The number of the signal that stopped the run on any rank, or 0.
        self.received = 0
        self._pending = 0

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()  # no other may handle signals
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        self._before = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, *exception: Any) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler if handler is not None else signal.SIG_DFL)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._pending = number
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    def handle(self, simulation: Simulation) -> None:
        self.received = simulation.scheme.comm.allreduce(self._pending, MPI.MAX)
        if self.received:
            simulation.stop(INTERRUPTED)
