"""Fits parameters by local searches, scans those that a search cannot follow, and judges the result."""

import math
from collections.abc import Mapping

import numpy as np

from ..errors import Interrupted, SolverError
from ..results.fit import FitResult
from .misfit import Misfit
from .search import independent, search
from .valleys import Valleys
from .variables import SAME_UNIT, Edge, Variable, find_edge

# A search ends when a step lowers the sum of squares by less than this fraction.
_SMALL_GAIN = 1e-6
# How often the scales may be found anew, and how often a valley may lead to a better minimum.
_MOST_SEARCHES, _MOST_MINIMA = 12, 4
# As fractions of the misfit: an effect that a search would not follow, and one that a scan looks for.
_WEAK, _NOTICEABLE = 1e-3, 0.1
# As fractions of the data: what may be the solvers' error in a derivative or a scan; and the runs' own error.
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
            for _ in range(_MOST_MINIMA):
                if result := self._judged(self._searches()):
                    return result
            return self._unconverged()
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
            moving = {name: self._variables[name] for name in independent(self._slopes())}
            converged, found = search(self._misfit, moving, _SMALL_GAIN), self._misfit.best
            has_new_weights = self._misfit.reweigh()
            self._find_scales()
            are_finer = [
                SAME_UNIT * self._variables[name].unit < units.get(name, np.inf) for name in self._effective()
            ]
            is_unchanged = self._misfit.best is found and not has_new_weights and not any(are_finer)
            if converged and is_unchanged and (len(moving) == len(units) or self._is_stationary()):
                self._scan_together()
                if self._misfit.best is found:
                    return True
                self._find_scales()
        return False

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
        misfit, noise = self._misfit, _NOISE * self._misfit.size
        return max(min(_NOTICEABLE * misfit.least, misfit.scatter), 10 * noise), noise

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

    def _slopes(self) -> dict[str, np.ndarray]:
        """Return the derivatives by the effective parameters. Those that lie on a bound come last."""
        return {name: self._slope(name) for name in sorted(self._effective(), key=self._is_on_a_bound)}

    def _is_on_a_bound(self, name: str) -> bool:
        return min(map(abs, self._variables[name].limits)) < _ON_A_BOUND

    def _is_stationary(self) -> bool:
        """Whether a further Gauss–Newton step would gain nothing against the noise."""
        misfit = self._misfit
        free = [slope for name, slope in self._slopes().items() if not self._is_on_a_bound(name)]
        if not free:
            return True
        columns = np.transpose(free) / np.linalg.norm(free, axis=1)
        step = np.linalg.lstsq(columns, misfit.residuals(misfit.best.values), rcond=_RESOLVED)[0]
        return bool(np.linalg.norm(columns @ step) <= max(misfit.scatter, _RESOLVED * misfit.size))

    def _judged(self, converged: bool) -> FitResult | None:
        """Return the result with its errors and notes; or None if their check has found better values."""
        if not (converged and self._is_stationary()):
            return self._unconverged()
        misfit, slopes, result = self._misfit, self._slopes(), self._misfit.result()
        residuals = misfit.residuals(misfit.best.values)
        jacobian = np.transpose([slopes.get(name, 0 * residuals) for name in self._variables])
        slope_errors = misfit.slope_errors({name: self._variables[name] for name in slopes})
        variance, loose = result.find_errors(residuals, jacobian, slope_errors)
        if variance > 0 and any(math.isfinite(p.standard_error) for p in result.parameters.values()):
            valleys = Valleys(misfit, self._variables, slopes, variance)
            try:
                better = valleys.explore(loose)
            except SolverError:  # no derivative could be taken, so nothing vouches for the errors
                result.withdraw_errors("the runs fail along a valley of the misfit")
            else:
                if better:
                    misfit.residuals(better)
                    return None
                valleys.correct(result)
        result.converged, result.runs = True, misfit.runs
        result.note_poorly_determined()
        for name, value in result.values.items():
            if name not in slopes:
                result.notes.append(_why_undetermined(name, value, misfit.best.edges.get(name, [])))
            elif self._is_on_a_bound(name):
                result.notes.append(f"{name} has ended on a bound, where its standard error says little.")
        return result

    def _unconverged(self) -> FitResult:
        result, failures = self._misfit.result(), self._misfit.failures
        cause = f" {failures} runs failed on the way." if failures else ""
        result.notes.append(
            f"the search ended short of a minimum, so no error is given.{cause} "
            "Try another first guess, or bounds."
        )
        return result


def _why_undetermined(name: str, value: float, edges: list[Edge]) -> str:
    if not edges:
        return f"the data do not depend on {name} at any value that was tried, so it is undetermined."
    sides = [f"{'above' if edge.value < value else 'below'} {edge.quiet:.2g}" for edge in edges]
    return f"the data only bound {name}: any value {' and '.join(sides)} fits about as well."
