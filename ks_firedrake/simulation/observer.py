"""The hooks through which anything watches a run."""

import math

from ..runtime.display import call_of
from .simulation import Simulation

INTERRUPTED = "interrupted"


class Observer:
    """Watches a run. Override any of these methods; they are called on every rank.

    A plain function of the simulation serves as an observer too, and is called after each step.
    """

    def __repr__(self) -> str:
        return call_of(self)

    def start(self, simulation: Simulation, end: float) -> None:
        """Called before the first step of a run.

        :param simulation: at the start.
        :param end: the time that the run is to reach.
        """

    def next_time(self, simulation: Simulation) -> float:
        """A later time that adaptive steps must hit exactly. Fixed steps keep their size.

        :param simulation: before a step.
        """
        return math.inf

    def next_stop(self, simulation: Simulation) -> float:
        """A later time that all steps must hit exactly. A fixed step is cut in two there.

        :param simulation: before a step.
        """
        return math.inf

    def handle(self, simulation: Simulation) -> None:
        """Called after each step. Call `simulation.stop(reason)` to end the run there.

        :param simulation: with the step's fields and `diagnostics`.
        """

    def finish(self, simulation: Simulation) -> None:
        """Called when the run ends, also after a SolverError, with the last good state.

        :param simulation: at the end.
        """
