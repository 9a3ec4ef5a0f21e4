"""What a model gives at the times and points of some observations, and how that changes with a parameter."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..data.observations import Observations
from ..errors import InputError, SolverError
from ..integrators.stepper import Taken
from ..simulation.observer import INTERRUPTED, Observer
from ..simulation.readings import Probes
from ..simulation.simulation import Simulation

# A trial may take this many times the steps of the first run, and a few more, before it counts as failed.
_MOST_STEPS, _SPARE_STEPS = 20, 500


class Interrupted(Exception):
    """The user has stopped a run."""


@dataclass
class Prediction:
    """The model's value for each observation."""

    values: np.ndarray
    #: The adaptive steps that gave them.
    steps: list[Taken]


class Predictor:
    """:param simulate: makes a simulation at its start, for values of the free parameters."""

    def __init__(
        self,
        simulate: Callable[[Mapping[str, float]], Simulation],
        data: Observations,
        observers: Sequence[Observer],
    ) -> None:
        self._simulate, self._data, self._observers = simulate, data, observers
        self._times = np.unique(data.times).tolist()
        self._most_steps = np.inf
        self._probes: tuple[object, Probes] | None = None
        self.runs = 0

    def __call__(self, parameters: Mapping[str, float], like: Prediction | None = None) -> Prediction:
        """:param like: a run whose steps are repeated, so that the difference from it holds no noise."""
        simulation, data = self._simulate(parameters), self._data
        self.runs += 1
        if self._times[0] < simulation.t:
            raise InputError(
                f"the data begin at t = {self._times[0]:g}, before the run does at {simulation.t:g}."
            )
        simulation.steps_taken, simulation.steps_to_repeat = [], deque(like.steps if like else [])
        values = np.empty(len(data.values))
        for t in self._times:
            simulation.run(t, [*self._observers, self._limit_steps])
            if simulation.stop_reason == INTERRUPTED:
                raise Interrupted
            if simulation.stop_reason:
                raise SolverError(f"the run stopped at t = {simulation.t:.6g}, as {simulation.stop_reason}")
            for name in data.names:
                rows = (data.times == t) & (data.fields == name)
                if rows.any():
                    values[rows] = self._probes_on(simulation)(simulation.fields[name])[rows]
        self._most_steps = min(self._most_steps, _MOST_STEPS * simulation.steps + _SPARE_STEPS)
        return Prediction(values, simulation.steps_taken)

    def _limit_steps(self, simulation: Simulation) -> None:
        if simulation.steps > self._most_steps:
            simulation.stop("it took far more steps than the others")

    def _probes_on(self, simulation: Simulation) -> Probes:
        if self._probes is None or self._probes[0] is not simulation.scheme.mesh:
            self._probes = simulation.scheme.mesh, Probes(self._data.points, simulation.scheme)
        return self._probes[1]
