"""Fits parameters to observations with SciPy's `least_squares`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy

from ..analysis.fit_result import FitResult, Parameter
from ..data.observations import Observations
from ..errors import InputError, Interrupted, SolverError, unknown
from .prediction import Prediction, Predictor
from .variables import Edge, Variable, find_edge

# Of a variable, for a derivative. The solvers' error, 1e-11, is then as harmless as the curvature.
_DIFFERENCE = 1e-5
# A search ends when a step changes the variables, or the sum of squares, by less.
_SMALL_STEP, _SMALL_GAIN = 1e-4, 1e-6
_MOST_TRIALS_PER_PARAMETER, _MOST_SEARCHES = 50, 8
# A search is made again if the fields' weights, or a variable's unit, have changed by these factors.
_SAME_NOISE, _SAME_UNIT = 1.1, 10
# A field that is fitted exactly still gets no more weight than noise of this share of it would give.
_LEAST_NOISE = 1e-6
# As shares of the misfit: an effect that a search would not follow, and one that a scan looks for.
_WEAK, _NOTICEABLE = 1e-3, 0.1
# As shares of the data: what may be the solvers' error in a derivative or a scan; and the runs' own error.
_NOISE, _RESOLVED = 1e-6, 1e-4
# In the search's variables.
_ON_A_BOUND = 1e-6


@dataclass
class _Trial:
    """Values of the parameters, and what is known there."""

    values: dict[str, float]
    prediction: Prediction
    #: By parameter: the model's derivative, and the unit in which that was taken.
    slopes: dict[str, tuple[np.ndarray, float]] = field(default_factory=dict)
    #: For each parameter that has next to no effect here, where it begins to have one.
    edges: dict[str, list[Edge]] = field(default_factory=dict)


class LeastSquares:
    """:param report: is called with the result so far, whenever that has improved."""

    def __init__(
        self,
        predict: Predictor,
        data: Observations,
        guesses: Mapping[str, float],
        bounds: Mapping[str, Sequence[float]],
        report: Callable[[FitResult], None],
    ) -> None:
        for name in set(bounds).difference(guesses):
            raise InputError(f"bounds: {unknown('free parameter', name, guesses)}")
        self._predict, self._data, self._report, self._guesses = predict, data, report, dict(guesses)
        self._variables = {name: Variable(name, guess, bounds.get(name)) for name, guess in guesses.items()}
        self._weights = self._weights_for(data.values)
        self._failures = 0
        self._best: _Trial
        self._last: _Trial

    def solve(self) -> FitResult:
        try:
            self._best = self._last = _Trial(self._guesses, self._predict(self._guesses))
        except SolverError as error:
            raise SolverError(f"the run for the first guess fails: {error}") from None
        self._report(self._result())
        try:
            return self._judged(self._searches())
        except Interrupted:
            result = self._result()
            result.was_interrupted = True
            result.notes.append("the fit was interrupted. These are its best values so far.")
            return result

    def _searches(self) -> bool:
        """Search until the scales and the weights that the best values call for are those that found them."""
        self._find_scales()
        for _ in range(_MOST_SEARCHES):
            units = {name: self._variables[name].unit for name in self._effective()}
            converged, found = self._search(list(units)), self._best
            weights = self._weights_for(self._best.prediction.values - self._data.values)
            has_new_weights = np.max(weights / self._weights) > _SAME_NOISE * np.min(weights / self._weights)
            self._weights = weights if has_new_weights else self._weights
            self._find_scales()
            has_new_scales = any(
                _SAME_UNIT * self._variables[name].unit < units.get(name, np.inf)
                for name in self._effective()
            )
            if converged and self._best is found and not (has_new_weights or has_new_scales):
                return True
        return False

    def _search(self, names: list[str]) -> bool:
        variables, start = [self._variables[name] for name in names], self._best.values

        def values(point: np.ndarray) -> dict[str, float]:
            return start | {name: each.value(x) for name, each, x in zip(names, variables, point)}

        def jacobian(point: np.ndarray) -> np.ndarray:
            trial = self._trial(values(point))
            rates = [each.rate(x) for each, x in zip(variables, point)]
            return np.transpose(
                [self._weights * self._slope(trial, name, rate) * rate for name, rate in zip(names, rates)]
            )

        if not names:
            return True
        # Unlike the default method, this one takes no scale from the bounds, and may start on one.
        found = scipy.optimize.least_squares(
            lambda point: self._residuals(values(point)),
            np.zeros(len(names)),
            jacobian,
            bounds=np.transpose([each.limits for each in variables]),
            method="dogbox",
            xtol=_SMALL_STEP,
            ftol=_SMALL_GAIN,
            gtol=_NOISE**2,
            max_nfev=_MOST_TRIALS_PER_PARAMETER * len(names),
        )
        return found.status != 0

    def _find_scales(self) -> None:
        """Start each variable from its best value. One that has next to no effect there is scanned."""
        for name, variable in self._variables.items():
            variable.origin = self._best.values[name]
            if variable.reach and self._effect_of(name) > self._size:  # the others have moved since its scan
                variable.reach = 0.0
            if name in self._best.edges or self._effect_of(name) > max(
                _WEAK * self._misfit(self._best), self._noise
            ):
                continue
            here = self._best
            edges = self._scan(name)
            here.edges[name] = edges
            variable.reach = min(
                (abs(edge.value) for edge in edges if abs(edge.value) > abs(variable.origin)),
                default=variable.reach,
            )
            for edge in edges:
                self._residuals(here.values | {name: edge.value})
            variable.origin = self._best.values[name]

    def _scan(self, name: str) -> list[Edge]:
        here = self._best

        def effect(value: float) -> float:
            try:
                found = self._predict(here.values | {name: value}, like=here.prediction)
            except (SolverError, ValueError, ArithmeticError, MemoryError):  # the value may be absurd
                return math.nan
            return float(np.linalg.norm(self._weights * (found.values - here.prediction.values)))

        noticeable = max(_NOTICEABLE * self._misfit(here), 10 * self._noise)
        found = (
            find_edge(effect, near, far, noticeable, self._noise)
            for near, far in self._variables[name].ways()
        )
        return [edge for edge in found if edge]

    def _effective(self) -> list[str]:
        """The parameters that a search can follow."""
        return [name for name in self._variables if self._effect_of(name) > self._noise]

    def _effect_of(self, name: str) -> float:
        """On the weighted residuals, of a large change at the best values."""
        unit = self._variables[name].unit
        return unit and float(np.linalg.norm(self._weights * self._slope(self._best, name, unit) * unit))

    def _slope(self, trial: _Trial, name: str, unit: float) -> np.ndarray:
        """Of the model's values by a parameter. Its run repeats the trial's steps."""
        if name in trial.slopes and 1 / _SAME_UNIT <= unit / trial.slopes[name][1] <= _SAME_UNIT:
            return trial.slopes[name][0]
        value, variable = trial.values[name], self._variables[name]
        step = min(_DIFFERENCE * unit, (variable.upper - variable.lower) / 2)
        for moved in (value + step, value - step):
            if variable.lower <= moved <= variable.upper and moved != value:
                try:
                    found = self._predict(trial.values | {name: moved}, like=trial.prediction)
                except (SolverError, InputError):
                    self._failures += 1
                    continue
                trial.slopes[name] = (found.values - trial.prediction.values) / (moved - value), unit
                return trial.slopes[name][0]
        raise SolverError(f"the runs fail on both sides of {name} = {value:g}.")

    def _trial(self, values: dict[str, float]) -> _Trial:
        if values not in (self._best.values, self._last.values):
            self._last = _Trial(values, self._predict(values))
        return self._best if values == self._best.values else self._last

    def _residuals(self, values: dict[str, float]) -> np.ndarray:
        """Not finite for a trial that fails, from which SciPy steps back."""
        try:
            trial = self._trial(values)
        except (SolverError, InputError, OverflowError):
            self._failures += 1
            return np.full(len(self._weights), np.inf)
        if self._misfit(trial) < self._misfit(self._best):
            self._best = trial
            self._report(self._result())
        return self._weighted(trial)

    def _weighted(self, trial: _Trial) -> np.ndarray:
        return self._weights * (trial.prediction.values - self._data.values)

    def _misfit(self, trial: _Trial) -> float:
        return float(scipy.linalg.norm(self._weighted(trial), check_finite=False))

    @property
    def _size(self) -> float:
        """Of the weighted data."""
        return float(np.linalg.norm(self._weights * self._data.values))

    @property
    def _noise(self) -> float:
        return _NOISE * self._size

    def _weights_for(self, deviations: np.ndarray) -> np.ndarray:
        """Each field's are divided by its typical deviation, unless the user has weighted all fields."""
        data = self._data
        weights = np.nan_to_num(data.weights, nan=1.0)
        groups = [data.fields == name for name in data.names]
        for rows in groups if np.isnan(data.weights).all() else [np.ones(len(weights), dtype=bool)]:
            telling = rows & (deviations != 0)
            typical = np.linalg.norm((weights * deviations)[telling]) / math.sqrt(max(telling.sum(), 1))
            weights[rows] /= max(typical, _LEAST_NOISE * np.abs(weights * data.values)[rows].max()) or 1.0
        return weights

    def _result(self) -> FitResult:
        parameters = {name: Parameter(value) for name, value in self._best.values.items()}
        return FitResult(parameters, self._data, self._best.prediction.values, runs=self._predict.runs)

    def _judged(self, converged: bool) -> FitResult:
        best, effective = self._best, self._effective()
        residuals, jacobian = self._weighted(best), np.zeros((len(self._weights), len(self._variables)))
        for column, (name, variable) in zip(jacobian.T, self._variables.items()):
            if name in effective:
                column[:] = self._weights * self._slope(best, name, variable.unit)
        result = self._result()
        result.find_errors(residuals, jacobian)
        result.notes += [_why_undetermined(name, best) for name in self._variables if name not in effective]
        is_at_bound = np.array(
            [
                name in effective and min(map(abs, each.limits)) < _ON_A_BOUND
                for name, each in self._variables.items()
            ]
        )
        for name in np.compress(is_at_bound, list(self._variables)):
            result.notes.append(f"{name} has ended on a bound, where its standard error says little.")
        # At a minimum, a further step of Gauss and Newton gains nothing against the noise.
        free = jacobian[:, ~is_at_bound]
        free = free / np.maximum(np.linalg.norm(free, axis=0), np.finfo(float).tiny)
        gain = np.linalg.norm(free @ np.linalg.lstsq(free, residuals, rcond=_RESOLVED)[0])
        noise = max(self._misfit(best) / math.sqrt(len(residuals)), _RESOLVED * self._size)
        result.converged = bool(converged and gain <= noise)
        if not result.converged:
            cause = f" {self._failures} runs failed on the way." * bool(self._failures)
            result.notes.append(
                f"the search ended short of a minimum.{cause} Try another first guess, or bounds."
            )
        return result


def _why_undetermined(name: str, best: _Trial) -> str:
    edges = best.edges.get(name, [])
    if not edges:
        return f"the data do not depend on {name}, so it is undetermined."
    sides = [f"{'above' if edge.value < best.values[name] else 'below'} {edge.quiet:.2g}" for edge in edges]
    return f"the data only bound {name}: any value {' and '.join(sides)} fits about as well."
