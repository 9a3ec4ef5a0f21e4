"""An observer that keeps the fields in memory at chosen times."""

import math
from collections.abc import Iterable

import firedrake as fd
import numpy as np

from ..data.other_fields import as_field
from ..results.base import Results
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from ..storage.series import Frame
from .frames import ChosenTimes, present_frame, uniform_functions


class Snapshots(Observer, Results):
    """Pass it to `Simulation.run`, and then read it as you would a stored run.

    >>> snapshots = ks.Snapshots([1e-6, 2e-6])
    >>> _ = ks.load_case("one-bulge", ["mesh.cells=4"]).simulation().run(3e-6, snapshots)
    >>> snapshots
    <Snapshots at t = [1e-06, 2e-06]>

    :param times: steps end exactly at these. Those that a run does not reach are left for a later one.
    :raises InputError: unless they are finite numbers.
    """

    def __init__(self, times: Iterable[float]) -> None:
        self._chosen = ChosenTimes(times)
        self.times = np.empty(0)
        self._frames: list[Frame] = []
        self._functions: list[dict[str, fd.Function]] = []

    def __repr__(self) -> str:
        return f"<Snapshots at t = {self.times.tolist()}>"

    def start(self, simulation: Simulation, end: float) -> None:
        self.handle(simulation)

    def next_stop(self, simulation: Simulation) -> float:
        return self._chosen.after(simulation.t)

    def handle(self, simulation: Simulation) -> None:
        if simulation.t in self._chosen and simulation.t != (self.times[-1] if self._frames else math.nan):
            functions = simulation.functions | uniform_functions(simulation)
            copies = {name: function.copy(deepcopy=True) for name, function in functions.items()}
            for name in simulation.fields:
                as_field(copies[name], simulation.volumes(name))
            self._functions.append(copies)
            self._frames.append(present_frame(simulation))
            self.times = np.append(self.times, simulation.t)

    def _frame_at(self, index: int) -> Frame:
        return self._frames[index]

    def field(self, name: str, t: float | None = None) -> fd.Function:
        """A copy of the simulation's own Function, on the mesh that it had then.

        :param name: the field.
        :param t: one of `times`; None for the last.
        """
        self._frame(name, t)
        return self._functions[self._index(t)][name]
