"""How far a model is from the data at any values of its parameters, and the best values so far."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy

from ..data.observations import Observations
from ..errors import SolverError
from ..results.fit import FitResult, Parameter
from .prediction import FAILURES, Prediction, Predictor
from .variables import SAME_UNIT, Edge, Variable

# Of a variable, for a derivative. The solvers' error, 1e-11, is then as harmless as the curvature.
_DIFFERENCE = 1e-5
# Several fields are weighted by their own noise, which is estimated again until it changes by less.
_SAME_NOISE = 1.1
# A field that is fitted exactly still gets no more weight than noise of this fraction of it would give.
_LEAST_NOISE = 1e-6


@dataclass
class Trial:
    """Values of the parameters, and what is known there."""

    values: dict[str, float]
    prediction: Prediction
    #: By parameter: the model's derivative, and the unit in which that was taken.
    slopes: dict[str, tuple[np.ndarray, float]] = field(default_factory=dict)
    #: For each parameter that has next to no effect here, where it begins to have one.
    edges: dict[str, list[Edge]] = field(default_factory=dict)


class Misfit:
    """All sizes are norms of weighted values. It begins with a run for the first guess.

    :param report: is called with the result so far, whenever that has improved.
    """

    def __init__(
        self,
        predict: Predictor,
        data: Observations,
        guesses: Mapping[str, float],
        report: Callable[[FitResult], None],
    ) -> None:
        self._predict, self._data, self._report = predict, data, report
        self._weights = self._weights_for(data.values)
        self.failures = 0
        try:
            self.best = self._last = Trial(dict(guesses), predict(guesses))
        except SolverError as error:
            raise SolverError(f"the run for the first guess fails: {error}") from None
        report(self.result())

    def result(self) -> FitResult:
        parameters = {name: Parameter(value) for name, value in self.best.values.items()}
        prediction = self.best.prediction
        return FitResult(parameters, self._data, prediction.values, notes=[*prediction.notes], runs=self.runs)

    def started_at(self, values: dict[str, float]) -> "Misfit | None":
        """Return a silent copy whose best trial has these values; or None if their run fails."""
        other = copy.copy(self)
        try:
            other.best = other._last = Trial(values, self._predict(values))
        except FAILURES:
            return None
        other._report = lambda _: None
        return other

    @property
    def runs(self) -> int:
        return self._predict.runs

    @property
    def scatter(self) -> float:
        """The root mean square of the best residuals."""
        return self.least / math.sqrt(len(self._weights))

    @property
    def size(self) -> float:
        """Of the data."""
        return _norm(self._weights * self._data.values)

    @property
    def least(self) -> float:
        """Of the best residuals."""
        return _norm(self.residuals(self.best.values))

    def residuals(self, values: dict[str, float], gain: float = 0.0) -> np.ndarray:
        """Not finite for a trial that fails, from which SciPy steps back.

        :param gain: the share by which it must beat the best trial to take its place.
        """
        try:
            trial = self.trial(values)
        except FAILURES:
            self.failures += 1
            return np.full(len(self._weights), np.inf)
        found, best = (
            self._weights * (each.prediction.values - self._data.values) for each in (trial, self.best)
        )
        if _norm(found) < (1 - gain) * _norm(best):
            self.best = trial
            self._report(self.result())
        return found

    def trial(self, values: dict[str, float]) -> Trial:
        if values not in (self.best.values, self._last.values):
            self._last = Trial(values, self._predict(values))
        return self.best if values == self.best.values else self._last

    def slopes(self, trial: Trial, variables: Mapping[str, Variable], units: dict[str, float]) -> np.ndarray:
        """Of the residuals, with a row for each parameter in `units`. Their runs repeat the trial's steps.

        :param units: a large change of each parameter there.
        """
        ways = {
            name: _neighbours(trial.values[name], variables[name], unit)
            for name, unit in units.items()
            if name not in trial.slopes or not 1 / SAME_UNIT <= unit / trial.slopes[name][1] <= SAME_UNIT
        }
        while ways:
            for name in (name for name in ways if not ways[name]):
                raise SolverError(f"the runs fail on both sides of {name} = {trial.values[name]:g}.")
            moves = {name: left.pop(0) for name, left in ways.items()}
            points = [trial.values | {name: moved} for name, moved in moves.items()]
            for (name, moved), found in zip(moves.items(), self._predict.several(points, trial.prediction)):
                self.failures += found is None
                if found:
                    change = found.values - trial.prediction.values
                    trial.slopes[name] = change / (moved - trial.values[name]), units[name]
                    del ways[name]
        return self._weights * np.array([trial.slopes[name][0] for name in units])

    def slope_errors(self, variables: Mapping[str, Variable]) -> dict[str, float]:
        """Return the relative error of each derivative at the best values, from a step twice as long."""
        units = {name: variable.unit for name, variable in variables.items()}
        if not units:
            return {}
        slopes = self.slopes(self.best, variables, units)
        longer = {name: 2 * self.best.slopes[name][1] for name in units}
        again = self.slopes(Trial(self.best.values, self.best.prediction), variables, longer)
        return {
            name: _norm(second - first) / _norm(first) for name, first, second in zip(units, slopes, again)
        }

    def effect(self, values: dict[str, float]) -> float:
        """How much other values change the best model; NaN if they are absurd enough for the run to fail."""
        try:
            found = self._predict(self.best.values | values, like=self.best.prediction)
        except (*FAILURES, ValueError):
            return math.nan
        return _norm(self._weights * (found.values - self.best.prediction.values))

    def reweigh(self) -> bool:
        """By the noise that the best residuals show. Returns whether that has changed the fields' shares."""
        weights = self._weights_for(self.best.prediction.values - self._data.values)
        changes = weights / self._weights
        if changes.max() < _SAME_NOISE * changes.min():
            return False
        self._weights = weights
        return True

    def _weights_for(self, deviations: np.ndarray) -> np.ndarray:
        """Each field's are divided by its typical deviation, unless the user has weighted all fields."""
        data = self._data
        weights = np.nan_to_num(data.weights, nan=1.0)
        groups = [data.fields == name for name in data.names]
        for rows in groups if np.isnan(data.weights).all() else [np.ones(len(weights), dtype=bool)]:
            telling = rows & (deviations != 0)
            typical = _norm((weights * deviations)[telling]) / math.sqrt(max(telling.sum(), 1))
            weights[rows] /= max(typical, _LEAST_NOISE * np.abs(weights * data.values)[rows].max()) or 1.0
        return weights


def _neighbours(value: float, variable: Variable, unit: float) -> list[float]:
    """Where a difference may be taken: above, or if that run fails, below."""
    step = min(_DIFFERENCE * unit, (variable.upper - variable.lower) / 2)
    return [
        each
        for each in (value + step, value - step)
        if variable.lower <= each <= variable.upper and each != value
    ]


def _norm(values: np.ndarray) -> float:
    """SciPy's does not overflow."""
    return float(scipy.linalg.norm(values, check_finite=False))
