"""The hooks through which anything watches a run."""

import math
from typing import TYPE_CHECKING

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

    def handle(self, simulation: "Simulation") -> None:
        """Called after each step. Call `simulation.stop(reason)` to end the run there."""

    def finish(self, simulation: "Simulation") -> None:
        """Called when the run ends, also after a SolverError, with the last good state."""
