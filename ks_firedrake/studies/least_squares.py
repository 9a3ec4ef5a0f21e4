"""Fits parameters with SciPy's `least_squares`, and scans those that it could not follow."""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from ..errors import Interrupted
from ..output.fit_result import FitResult
from .misfit import Misfit
from .variables import SAME_UNIT, Edge, Variable, find_edge

# A search ends when a step changes the variables, or the sum of squares, by less.
_SMALL_STEP, _SMALL_GAIN = 1e-4, 1e-6
_MOST_TRIALS_PER_PARAMETER, _MOST_SEARCHES = 50, 8
# As shares of the misfit: an effect that a search would not follow, and one that a scan looks for.
_WEAK, _NOTICEABLE = 1e-3, 0.1
# As shares of the data: what may be the solvers' error in a derivative or a scan; and the runs' own error.
_NOISE, _RESOLVED = 1e-6, 1e-4
# In the search's variables.
_ON_A_BOUND = 1e-6
# Parameters that only act together are scaled together, up to this factor.
_JOINT_FACTOR = 1e15


class LeastSquares:
    """Improves a `misfit`'s best values."""

    def __init__(self, misfit: Misfit, variables: Mapping[str, Variable]) -> None:
        self._misfit, self._variables = misfit, variables

    def solve(self) -> FitResult:
        try:
            return self._judged(self._searches())
        except Interrupted:
            result = self._misfit.result()
            result.was_interrupted = True
            result.notes.append("the fit was interrupted. These are its best values so far.")
            return result

    def _searches(self) -> bool:
        """Search until the best values call for the scales and the weights with which they were found."""
        self._find_scales()
        for _ in range(_MOST_SEARCHES):
            units = {name: self._variables[name].unit for name in self._effective()}
            converged, found = self._search(list(units)), self._misfit.best
            has_new_weights = self._misfit.reweigh()
            self._find_scales()
            are_finer = [
                SAME_UNIT * self._variables[name].unit < units.get(name, np.inf) for name in self._effective()
            ]
            if converged and self._misfit.best is found and not has_new_weights and not any(are_finer):
                self._scan_together()
                if self._misfit.best is found:
                    return True
                self._find_scales()
        return False

    def _search(self, names: list[str]) -> bool:
        misfit, start = self._misfit, self._misfit.best.values
        variables = [self._variables[name] for name in names]

        def values(point: np.ndarray) -> dict[str, float]:
            return start | {name: each.value(x) for name, each, x in zip(names, variables, point)}

        def jacobian(point: np.ndarray) -> np.ndarray:
            trial, rates = misfit.trial(values(point)), list(map(Variable.rate, variables, point))
            return misfit.slopes(trial, self._variables, dict(zip(names, rates))).T * rates

        if not names:
            return True
        # Unlike the default method, this one takes no scale from the bounds, and may start on one.
        found = scipy.optimize.least_squares(
            lambda point: misfit.residuals(values(point)),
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
        misfit = self._misfit
        for name, variable in self._variables.items():
            variable.origin = misfit.best.values[name]
            if variable.reach and self._effect_of(name) > misfit.size:  # the others have moved since its scan
                variable.reach = 0.0
            if name not in misfit.best.edges and self._is_weak(self._effect_of(name)):
                self._scan(name, variable)

    def _scan(self, name: str, variable: Variable) -> None:
        misfit, here = self._misfit, self._misfit.best
        found = [
            find_edge(lambda value: misfit.effect({name: value}), *way, *self._levels)
            for way in variable.ways()
        ]
        edges = here.edges[name] = [edge for edge in found if edge]
        outwards = [abs(edge.value) for edge in edges if abs(edge.value) > abs(variable.origin)]
        variable.reach = min(outwards, default=variable.reach)
        for edge in edges:
            misfit.residuals(here.values | {name: edge.value})
        variable.origin = misfit.best.values[name]

    def _scan_together(self) -> None:
        """Rates that are all far too large act only by their ratio, and no search would bring them down."""
        misfit, here = self._misfit, self._misfit.best
        names = [name for name in self._effective() if here.values[name]]
        if len(names) < 2:
            return
        by_logarithms = np.transpose([self._slope(name) * here.values[name] for name in names])
        squares, directions = np.linalg.eigh(by_logarithms.T @ by_logarithms)
        if not self._is_weak(math.sqrt(abs(squares[0]))):
            return
        powers = dict(zip(names, directions[:, 0] / np.abs(directions[:, 0]).max()))

        def scaled(factor: float) -> dict[str, float]:
            return {
                name: self._variables[name].clipped(here.values[name] * factor**power)
                for name, power in powers.items()
            }

        ends = (_JOINT_FACTOR, 1 / _JOINT_FACTOR)
        edges = [
            find_edge(lambda factor: misfit.effect(scaled(factor)), 1, end, *self._levels) for end in ends
        ]
        for edge in filter(None, edges):
            misfit.residuals(here.values | scaled(edge.value), gain=_WEAK)

    @property
    def _levels(self) -> tuple[float, float]:
        """The effect that a scan looks for, and the one that may be noise."""
        noise = _NOISE * self._misfit.size
        return max(_NOTICEABLE * self._misfit.least, 10 * noise), noise

    def _is_weak(self, effect: float) -> bool:
        return effect <= max(_WEAK * self._misfit.least, _NOISE * self._misfit.size)

    def _effective(self) -> list[str]:
        """The parameters that a search can follow."""
        return [name for name in self._variables if self._effect_of(name) > _NOISE * self._misfit.size]

    def _effect_of(self, name: str) -> float:
        """On the residuals, of a large change at the best values."""
        unit = self._variables[name].unit
        return unit and float(np.linalg.norm(self._slope(name) * unit))

    def _slope(self, name: str) -> np.ndarray:
        return self._misfit.slopes(self._misfit.best, self._variables, {name: self._variables[name].unit})[0]

    def _judged(self, converged: bool) -> FitResult:
        misfit, names, effective = self._misfit, list(self._variables), self._effective()
        residuals = misfit.residuals(misfit.best.values)
        jacobian = np.transpose([self._slope(name) if name in effective else 0 * residuals for name in names])
        result = misfit.result()
        result.find_errors(residuals, jacobian)
        for name in (name for name in names if name not in effective):
            result.notes.append(
                _why_undetermined(name, misfit.best.values[name], misfit.best.edges.get(name, []))
            )
        on_a_bound = [name for name in effective if min(map(abs, self._variables[name].limits)) < _ON_A_BOUND]
        result.notes += [
            f"{name} has ended on a bound, where its standard error says little." for name in on_a_bound
        ]
        # At a minimum, a further step of Gauss and Newton gains nothing against the noise.
        free = jacobian[:, [name not in on_a_bound for name in names]]
        free = free / np.maximum(np.linalg.norm(free, axis=0), np.finfo(float).tiny)
        gain = np.linalg.norm(free @ np.linalg.lstsq(free, residuals, rcond=_RESOLVED)[0])
        noise = max(misfit.least / math.sqrt(len(residuals)), _RESOLVED * misfit.size)
        result.converged = bool(converged and gain <= noise)
        if not result.converged:
            cause = f" {misfit.failures} runs failed on the way." * bool(misfit.failures)
            result.notes.append(
                f"the search ended short of a minimum.{cause} Try another first guess, or bounds."
            )
        return result


def _why_undetermined(name: str, value: float, edges: list[Edge]) -> str:
    if not edges:
        return f"the data do not depend on {name}, so it is undetermined."
    sides = [f"{'above' if edge.value < value else 'below'} {edge.quiet:.2g}" for edge in edges]
    return f"the data only bound {name}: any value {' and '.join(sides)} fits about as well."
