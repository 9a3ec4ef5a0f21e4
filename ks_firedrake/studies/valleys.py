"""Checks a fit's standard errors along the valleys of the misfit, where the linearisation may not hold.

A parameter that the data leave loose is moved in large steps, and the others are fitted again each time.
The points lie on that parameter's profile likelihood. The standard errors must cover all that fit well.
"""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..results.fit import FitResult, Parameter
from .misfit import Misfit
from .search import independent, search
from .variables import Variable

# A loose parameter is moved by these many decades in its first step, in one step at most, and in all.
_FIRST_STEP, _LONGEST_STEP, _FARTHEST = 0.3, 3.0, 12.0
# A parameter needs no valley of its own if others have moved it by this factor, both up and down.
_EXPLORED = 4.0
# A valley ends where χ² has risen by this much, which is three standard errors.
_END_OF_VALLEY = 9.0
# A prediction needs no new fit if its χ² has risen by less.
_GOOD_ENOUGH = 2.0
# A long step is shortened, without a new fit, if its prediction raises χ² by this much.
_HOPELESS = 30.0
# A new fit of the other parameters stops when a step removes less than this fraction of the rise in χ².
_SMALL_GAIN = 0.1
# A standard error is replaced only if it is too small by this factor.
_TOO_SMALL = 1.5
# A predicted power law has at most this exponent.
_STEEPEST = 3.0
_TANGENT_STEP = 1e-6


@dataclass(frozen=True)
class _Point:
    """Values in the valley of the parameter `moved`, and how far their χ² lies above the best one."""

    moved: str
    values: dict[str, float]
    rise: float


class Valleys:
    """The valleys that lead away from a misfit's best values.

    :param slopes: the derivatives of the residuals by each parameter that has an effect there.
    :param variance: the variance of the noise in one weighted residual.
    """

    def __init__(
        self,
        misfit: Misfit,
        variables: Mapping[str, Variable],
        slopes: Mapping[str, np.ndarray],
        variance: float,
    ) -> None:
        self._misfit, self._variables, self._slopes, self._variance = misfit, variables, slopes, variance
        self._best = misfit.best.values
        self._fitted = independent(slopes)
        self._paths: list[list[_Point]] = []

    def explore(self, loose: list[str]) -> dict[str, float] | None:
        """Follow the valleys of these parameters, and of all that the search held or could not follow.

        Return clearly better values, if some are found.
        """
        held = [name for name in self._variables if name not in self._fitted]
        for name in dict.fromkeys([*held, *loose]):
            for start, direction in self._starts(name):
                self._paths.append(list(self._path(name, start, direction)))
                if self._paths[-1] and self._paths[-1][-1].rise < -1:
                    return self._paths[-1][-1].values
        return None

    def correct(self, result: FitResult) -> None:
        """Widen each standard error that the valleys contradict, or withdraw it if one has no end."""
        points = [point for path in self._paths for point in path if point.rise <= _END_OF_VALLEY]
        open_paths = [path for path in self._paths if len(path) > 1 and path[-1].rise <= _END_OF_VALLEY]
        for name, parameter in result.parameters.items():
            value, error = parameter.value, parameter.standard_error
            needed = [abs(point.values[name] - value) / math.sqrt(max(point.rise, 1)) for point in points]
            if not max(needed, default=0) > _TOO_SMALL * error:
                continue
            witness, wider = points[int(np.argmax(needed))], max(needed)
            keeps_moving = any(
                abs(path[-1].values[name] - path[-2].values[name]) > wider / 2 for path in open_paths
            )
            result.parameters[name] = Parameter(value, math.inf if keeps_moving else wider)
            verdict = "has no standard error" if keeps_moving else "has a widened standard error"
            cause = f", with {witness.moved} = {witness.values[witness.moved]:.3g}"
            result.notes.append(
                f"{name} {verdict}, since {name} = {witness.values[name]:.3g} fits about as well"
                f"{'' if witness.moved == name else cause}."
            )

    def _starts(self, name: str) -> list[tuple[float, int]]:
        """Return the value at which each valley of a parameter begins, and 1 or −1 for up or down."""
        value = self._best[name]
        if name not in self._slopes:  # it has no effect here, so its valleys begin where it has one
            edges = self._misfit.best.edges.get(name, [])
            return [(edge.quiet, 1 if abs(edge.value) > abs(edge.quiet) else -1) for edge in edges]
        if not value:
            return []
        ratios = [point.values[name] / value for path in self._paths for point in path]
        is_explored = min(ratios, default=1) < 1 / _EXPLORED and max(ratios) > _EXPLORED
        return [] if is_explored and name in self._fitted else [(value, 1), (value, -1)]

    def _path(self, name: str, start: float, direction: int) -> Iterator[_Point]:
        """Follow one valley to its end. The steps grow while it is level, and shrink at its wall."""
        last = _Point(name, self._best | {name: start}, 0.0)
        before, step, may_grow = self._along_the_tangent(name, last.values), _FIRST_STEP, True
        while abs(math.log10(last.values[name] / start)) < _FARTHEST:
            target = self._variables[name].clipped(last.values[name] * 10 ** (direction * step))
            if target == last.values[name]:
                return
            is_long = step > _FIRST_STEP
            predictions = self._predictions(name, target, before, last.values)
            point = self._refitted(name, predictions, _HOPELESS if is_long else math.inf)
            if is_long and (point is None or point.rise > _END_OF_VALLEY):
                step, may_grow = max(step / 3, _FIRST_STEP), False
                continue
            if point:
                yield point
            if point is None or not -1 <= point.rise <= _END_OF_VALLEY:
                return
            if may_grow and abs(point.rise - last.rise) < 1:
                step = min(2 * step, _LONGEST_STEP)
            before, last, may_grow = last.values, point, True

    def _along_the_tangent(self, name: str, values: dict[str, float]) -> dict[str, float]:
        """Return a point very near these values, on the valley of the linearised model."""
        change = _TANGENT_STEP * values[name]
        moved = {name: values[name] + change}
        others = [other for other in self._fitted if other != name]
        if name in self._slopes and others:
            lengths = np.array([np.linalg.norm(self._slopes[other]) for other in others])
            columns = np.transpose([self._slopes[other] for other in others]) / lengths
            steps = np.linalg.lstsq(columns, -change * self._slopes[name], rcond=None)[0] / lengths
            moved |= {other: values[other] + float(step) for other, step in zip(others, steps)}
        return values | moved

    def _predictions(
        self, name: str, target: float, before: dict[str, float], last: dict[str, float]
    ) -> list[dict[str, float]]:
        """Extrapolate a valley by power laws, which keep a product, and linearly, which keeps a sum."""
        in_logarithms = math.log(target / last[name]) / math.log(last[name] / before[name])
        in_values = (target - last[name]) / (last[name] - before[name])
        steepest = _STEEPEST * abs(math.log(target / last[name]))
        by_powers, linear = {name: target}, {name: target}
        for other in (other for other in self._fitted if other != name):
            variable, value = self._variables[other], last[other]
            linear[other] = by_powers[other] = variable.clipped(value + in_values * (value - before[other]))
            if value * before[other] > 0:
                exponent = np.clip(in_logarithms * math.log(value / before[other]), -steepest, steepest)
                by_powers[other] = variable.clipped(value * math.exp(exponent))
        return [last | by_powers, last | linear]

    def _refitted(self, moved: str, starts: list[dict[str, float]], hopeless: float) -> _Point | None:
        """Fit the other parameters again, from the best of the `starts`. Return None if none can be run.

        :param hopeless: a start whose χ² has risen by more is returned as it is.
        """
        tried = []
        for misfit in filter(None, map(self._misfit.started_at, starts)):
            tried.append(misfit)
            if self._rise(misfit) <= _GOOD_ENOUGH:
                break
        if not tried:
            return None
        misfit = min(tried, key=self._rise)
        variables = {name: copy.copy(self._variables[name]) for name in self._fitted if name != moved}
        # Beyond a valley's end, an exact minimum is costly and useless. Each search must halve the rise.
        while _GOOD_ENOUGH < (rise := self._rise(misfit)) < hopeless:
            for name, variable in variables.items():
                variable.origin = misfit.best.values[name]
            search(misfit, variables, _SMALL_GAIN * rise * self._variance / misfit.least**2)
            hopeless = rise / 2
        return _Point(moved, misfit.best.values, self._rise(misfit))

    def _rise(self, misfit: Misfit) -> float:
        return (misfit.least**2 - self._misfit.least**2) / self._variance
