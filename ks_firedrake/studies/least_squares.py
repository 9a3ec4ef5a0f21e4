"""Fits parameters to observations with SciPy's `least_squares`."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy

from ..analysis.fit_result import FitResult, Parameter
from ..data.observations import Observations
from ..errors import InputError, SolverError, unknown
from .prediction import Interrupted, Prediction, Predictor

# Of a variable, for a derivative. The solvers' error, 1e-11, is then as harmless as the curvature.
_DIFFERENCE = 1e-5
# The search ends when a step changes the variables, or the sum of squares, by less.
_SMALL_STEP, _SMALL_GAIN = 1e-4, 1e-6
_MOST_TRIALS_PER_PARAMETER = 50
# Several fields are weighted by their own noise, which is estimated again until it changes by less.
_SAME_NOISE, _MOST_REWEIGHTINGS = 1.1, 4
# A field that is fitted exactly still gets no more weight than noise of this share of it would give.
_LEAST_NOISE = 1e-6
# In the search's variables: how far inside a bound it starts, and how near one counts as on it.
_OFF_A_BOUND, _ON_A_BOUND = 0.1, 1e-3
# What is smaller than this share of the data or of the Jacobian may be the runs' own error.
_RESOLVED = 1e-4


class _Variable:
    """Stands for a parameter in the search: its logarithm if it must stay positive, else a multiple of it.

    It starts at 0, and 1 is a large change, whatever the parameter's units.
    """

    def __init__(self, name: str, guess: float, bounds: Sequence[float] | None) -> None:
        self.guess = guess
        self.lower, self.upper = map(float, bounds or [0 if guess > 0 else -math.inf, math.inf])
        if not (self.lower < self.upper and self.lower <= guess <= self.upper and math.isfinite(guess)):
            raise InputError(
                f"bounds.{name}: [{self.lower:g}, {self.upper:g}] must hold the first guess {guess:g}."
            )
        self._is_logarithm = guess > 0 and self.lower >= 0
        width = self.upper - self.lower
        self._unit = abs(guess) or (width / 4 if math.isfinite(width) else 1.0)

    def value(self, variable: float) -> float:
        value = self.guess * math.exp(variable) if self._is_logarithm else self.guess + self._unit * variable
        return float(min(max(value, self.lower), self.upper))  # against round-off

    def slope(self, variable: float) -> float:
        return self.value(variable) if self._is_logarithm else self._unit

    def of(self, value: float) -> float:
        if self._is_logarithm:
            return math.log(value / self.guess) if value else -math.inf
        return (value - self.guess) / self._unit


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
        self._predict, self._data, self._report = predict, data, report
        self._variables = {name: _Variable(name, guess, bounds.get(name)) for name, guess in guesses.items()}
        self._limits = np.transpose([[v.of(v.lower), v.of(v.upper)] for v in self._variables.values()])
        self._weights = self._weights_for(data.values)
        self._best: tuple[np.ndarray, Prediction] | None = None
        self._last: tuple[np.ndarray, Prediction] | None = None
        self._jacobian: tuple[np.ndarray, np.ndarray] | None = None
        self._failures = 0

    def solve(self) -> FitResult:
        start = np.zeros(len(self._variables))
        try:
            self._best = start, self._predict(self._parameters(start))
        except SolverError as error:
            raise SolverError(f"the run for the first guess fails: {error}") from None
        except Interrupted:
            raise KeyboardInterrupt from None
        self._report(self._result())
        try:
            converged = self._search()
            slopes = self._derivatives(self._best[0])
        except Interrupted:
            result = self._result()
            result.was_interrupted = True
            result.notes.append("the fit was interrupted. These are its best values so far.")
            return result
        return self._judged(converged, slopes)

    def _search(self) -> bool:
        for _ in range(_MOST_REWEIGHTINGS):
            assert self._best
            # SciPy's first step is as long as the start, or 1 from 0; and it moves a start off a bound.
            origin = self._best[0].copy()
            margins = np.minimum(np.diff(self._limits, axis=0)[0] / 4, _OFF_A_BOUND)
            origin = np.where(origin <= self._limits[0], origin + margins, origin)
            origin = np.where(origin >= self._limits[1], origin - margins, origin)
            found = scipy.optimize.least_squares(
                lambda shift, origin=origin: self._residuals(origin + shift),
                np.zeros(len(origin)),
                lambda shift, origin=origin: self._weights[:, None] * self._derivatives(origin + shift),
                bounds=self._limits - origin,
                xtol=_SMALL_STEP,
                ftol=_SMALL_GAIN,
                gtol=None,
                max_nfev=_MOST_TRIALS_PER_PARAMETER * len(origin),
            )
            weights = self._weights_for(self._best[1].values - self._data.values)
            changes = weights / self._weights
            if changes.max() < _SAME_NOISE * changes.min():
                break
            self._weights = weights
        return found.status != 0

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

    def _parameters(self, variables: np.ndarray) -> dict[str, float]:
        return {
            name: each.value(variable) for (name, each), variable in zip(self._variables.items(), variables)
        }

    def _prediction(self, variables: np.ndarray) -> Prediction:
        for known in (self._best, self._last):
            if known and np.array_equal(known[0], variables):
                return known[1]
        self._last = variables, self._predict(self._parameters(variables))
        return self._last[1]

    def _weighted(self, prediction: Prediction) -> np.ndarray:
        return self._weights * (prediction.values - self._data.values)

    def _residuals(self, variables: np.ndarray) -> np.ndarray:
        """Not finite for a trial that fails, from which SciPy steps back."""
        try:
            prediction = self._prediction(variables)
        except (SolverError, InputError, OverflowError):
            self._failures += 1
            return np.full(len(self._weights), np.inf)
        assert self._best
        residuals = self._weighted(prediction)
        if np.linalg.norm(residuals) < np.linalg.norm(self._weighted(self._best[1])):
            self._best = variables, prediction
            self._report(self._result())
        return residuals

    def _derivatives(self, variables: np.ndarray) -> np.ndarray:
        """Of the model's values. Each run repeats the steps of the one that it is compared with."""
        if self._jacobian is None or not np.array_equal(self._jacobian[0], variables):
            base = self._prediction(variables)
            self._jacobian = (
                variables,
                np.transpose([self._derivative(variables, k, base) for k in range(len(variables))]),
            )
        return self._jacobian[1]

    def _derivative(self, variables: np.ndarray, index: int, base: Prediction) -> np.ndarray:
        for step in (_DIFFERENCE, -_DIFFERENCE):
            moved = variables + step * np.eye(len(variables))[index]
            if self._limits[0, index] <= moved[index] <= self._limits[1, index]:
                try:
                    return (self._predict(self._parameters(moved), like=base).values - base.values) / step
                except (SolverError, InputError):
                    self._failures += 1
        name = list(self._variables)[index]
        raise SolverError(f"the runs fail on both sides of {name} = {self._parameters(variables)[name]:g}.")

    def _result(self) -> FitResult:
        assert self._best
        parameters = {name: Parameter(value) for name, value in self._parameters(self._best[0]).items()}
        return FitResult(parameters, self._data, self._best[1].values, runs=self._predict.runs)

    def _judged(self, converged: bool, derivatives: np.ndarray) -> FitResult:
        assert self._best
        result, (variables, prediction) = self._result(), self._best
        residuals, jacobian = self._weighted(prediction), self._weights[:, None] * derivatives
        slopes = np.array(
            [each.slope(variable) for each, variable in zip(self._variables.values(), variables)]
        )
        result.find_errors(
            residuals, jacobian, slopes, float(np.linalg.norm(self._weights * self._data.values))
        )
        is_at_bound = (np.abs(variables - self._limits) < _ON_A_BOUND).any(axis=0)
        for name in np.compress(is_at_bound, list(self._variables)):
            result.notes.append(f"{name} has ended on a bound, where its standard error says little.")
        # At a minimum, a further step of Gauss and Newton gains nothing against the noise.
        free = jacobian[:, ~is_at_bound]
        free = free / np.maximum(np.linalg.norm(free, axis=0), np.finfo(float).tiny)
        gain = np.linalg.norm(free @ np.linalg.lstsq(free, residuals, rcond=_RESOLVED)[0])
        noise = max(
            np.linalg.norm(residuals) / math.sqrt(len(residuals)),
            _RESOLVED * np.linalg.norm(self._weights * self._data.values),
        )
        result.converged = bool(converged and gain <= noise)
        if not result.converged:
            cause = f" {self._failures} runs failed on the way." * bool(self._failures)
            result.notes.append(
                f"the search ended short of a minimum.{cause} Try another first guess, or bounds."
            )
        return result
