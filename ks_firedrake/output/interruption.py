"""Turns Ctrl-C, other signals and the wall-time limit into an orderly stop after the present step."""

import signal
from types import FrameType
from typing import Any, Self

from mpi4py import MPI

from ..errors import Interrupted
from ..runtime.process import STOP_REQUEST, handle_signals, restore_signals
from ..simulation.observer import INTERRUPTED, Observer
from ..simulation.simulation import Simulation


class StopOnSignal(Observer):
    """Use it as a context manager around the run. A second Ctrl-C leaves at once."""

    def __init__(self) -> None:
        #: The number of the signal that stopped the run on any rank, or 0.
        self.received = 0
        self._pending = 0

    def __enter__(self) -> Self:
        self._before = handle_signals(self._note)
        return self

    def __exit__(self, *exception: Any) -> None:
        restore_signals(self._before)
        outer = self._before.get(signal.SIGTERM)
        if self._pending and not self.received and callable(outer):  # no step came after it
            outer(self._pending, None)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._pending = self._pending or number
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    def handle(self, simulation: Simulation) -> None:
        if self.has_come(simulation.scheme.comm):
            simulation.stop(INTERRUPTED)

    def pending(self) -> int:
        """The number of a signal that this rank has had, or 0. It then counts as received."""
        number = self._pending or STOP_REQUEST.number()
        self.received = self.received or number
        return number

    def has_come(self, comm: MPI.Comm) -> bool:
        """Whether any rank has had a signal."""
        number = int(self._pending or STOP_REQUEST.number())
        self.received = number if comm.size == 1 else comm.allreduce(number, MPI.MAX)
        return bool(self.received)

    @property
    def status(self) -> int:
        """Of a command that has been stopped."""
        return Interrupted(self.received).status
