"""What a model gives at the times and points of some observations, and how that changes with a parameter."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from uuid import UUID, uuid4

import numpy as np

from ..data.observations import Observations
from ..errors import InputError, Interrupted, SolverError
from ..integrators.stepper import Taken
from ..meshes.points import Probes
from ..output.interruption import StopOnSignal
from ..runtime.workers import Workers
from ..simulation.simulation import Simulation

Simulate = Callable[[Mapping[str, float]], Simulation]
# A trial may take this many times the steps of the first run, and a few more, before it counts as failed.
_MOST_STEPS, _SPARE_STEPS = 20, 500
#: What a run may raise for absurd values of its parameters.
FAILURES = (SolverError, InputError, ArithmeticError, MemoryError)


@dataclass
class Prediction:
    """The model's value for each observation."""

    values: np.ndarray
    #: The adaptive steps that gave them.
    steps: list[Taken]
    #: The notes that the run gained while it stepped.
    notes: list[str]


class Predictor:
    """:param simulate: makes a simulation at its start, for values of the free parameters.
    :param remake: makes that function in another process.
    """

    def __init__(
        self,
        simulate: Simulate,
        data: Observations,
        signals: StopOnSignal,
        remake: Callable[[], Simulate],
        workers: Workers | None = None,
    ) -> None:
        self._simulate, self._data, self._signals = simulate, data, signals
        self._remake, self.workers, self._name = remake, workers, uuid4()
        has_point, self._point_of = ~np.isnan(data.points[:, 0]), np.zeros(len(data.points), dtype=int)
        self._points, inverse = np.unique(data.points[has_point], axis=0, return_inverse=True)
        self._point_of[has_point] = inverse.ravel()
        #: By time and field, in rising order, the observations' numbers.
        self._rows: dict[float, dict[str, list[int]]] = {t: {} for t in np.unique(data.times).tolist()}
        for row, (t, name) in enumerate(zip(data.times.tolist(), data.fields.tolist())):
            self._rows[t].setdefault(name, []).append(row)
        self._most_steps = np.inf
        self._probes: tuple[object, Probes] | None = None
        self.runs = 0

    def __call__(self, parameters: Mapping[str, float], like: Prediction | None = None) -> Prediction:
        """:param like: a run whose steps are repeated, so that the difference from it holds no noise."""
        simulation, data = self._simulate(parameters), self._data
        self.runs += 1
        if data.times.min() < simulation.t:
            raise InputError(
                f"the data begin at t = {data.times.min():g}, before the run does at {simulation.t:g}."
            )
        simulation.steps_taken, simulation.steps_to_repeat = [], deque(like.steps if like else [])
        values, notes_at_start = np.empty(len(data.values)), len(simulation.notes)
        for t, by_field in self._rows.items():
            simulation.run(t, [self._signals, self._limit_steps])
            if self._signals.received:
                raise Interrupted(self._signals.received)
            if simulation.stop_reason:
                raise SolverError(f"the run stopped at t = {simulation.t:.6g}, as {simulation.stop_reason}")
            for name, rows in by_field.items():
                if name in simulation.compartments:
                    values[rows] = float(simulation.compartments[name])
                else:
                    values[rows] = self._probes_on(simulation)(simulation.fields[name], self._point_of[rows])
        self._most_steps = min(self._most_steps, _MOST_STEPS * simulation.steps + _SPARE_STEPS)
        return Prediction(values, simulation.steps_taken, simulation.notes[notes_at_start:])

    def several(self, points: list[dict[str, float]], like: Prediction) -> Iterator[Prediction | None]:
        """Runs that repeat the same steps. One that fails gives None."""
        if self.workers is None or len(points) == 1:
            return (_attempt(self, each, like) for each in points)
        self.runs += len(points)
        return self.workers.map(
            _elsewhere, [(self._name, self._remake, self._data, each, like) for each in points]
        )

    def _limit_steps(self, simulation: Simulation) -> None:
        if simulation.steps > self._most_steps:
            simulation.stop("it took far more steps than the others")

    def _probes_on(self, simulation: Simulation) -> Probes:
        if self._probes is None or self._probes[0] is not simulation.scheme.mesh:
            self._probes = simulation.scheme.mesh, Probes(self._points, simulation.scheme.signal_graph)
        return self._probes[1]


def _attempt(predict: Predictor, parameters: Mapping[str, float], like: Prediction) -> Prediction | None:
    try:
        return predict(parameters, like)
    except FAILURES:
        return None


# A worker sets a fit up once.
_OF_THIS_WORKER: dict[UUID, Predictor] = {}


def _elsewhere(
    name: UUID,
    remake: Callable[[], Simulate],
    data: Observations,
    parameters: dict[str, float],
    like: Prediction,
) -> Prediction | None:
    if name not in _OF_THIS_WORKER:
        _OF_THIS_WORKER[name] = Predictor(remake(), data, StopOnSignal(), remake)
    return _attempt(_OF_THIS_WORKER[name], parameters, like)
