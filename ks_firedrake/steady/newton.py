"""Newton's method for a steady state: at one value of the parameter, or on a plane across a branch."""

import logging
from typing import NamedTuple

import numpy as np

from ..continuation.problem import WrongKind
from ..errors import InputError, OptionsError, SolverError
from ..linear.bordered import Border
from ..runtime.log import event
from ..runtime.parallel import global_max, global_sum, total
from ..tolerances import NEARLY_SAME
from .equations import SteadyEquations
from .linearisation import Linearisation

# The last step, and the residual after it, as fractions of the scales. That step leaves about its own square.
_LAST_STEP, _MOST_RESIDUAL = 1e-8, 1e-9
# Where the Jacobian is nearly singular, steps stay noisy. They end once they no longer shrink, and the
# residual has twice been of this size.
_ROUND_OFF, _NOISY_STEP = 1e-14, 1e-4
# What a linear solve may leave, for a step and for an estimate of the error.
_LINEAR, _ESTIMATE = 1e-8, 1e-4
# A step of this size is damped until the next would be smaller, but not below this fraction.
_LARGE_STEP, _LEAST_DAMPING = 0.1, 1e-3
# A pattern is pinned along a motion that changes it by this fraction of its gradient.
_TO_BE_PINNED = 1e-2
# How far it may drift in the time of the slowest diffusion: by shifts, and by turns.
_DRIFT = {False: 1e-6, True: 1e-2}

_log = logging.getLogger("ks_firedrake")


class Solution(NamedTuple):
    """A steady state, and the last step's equations, which were linearised next to it."""

    point: np.ndarray
    #: The largest entry of F, as a fraction of the sum of its row's terms.
    residual: float
    steps: "Steps"


class Steps:
    """Newton's linear problem. Its border keeps the totals, pins a pattern, and holds the plane.

    :param normal: of the plane, as a point. Without one, the parameter stays as it is.
    :param is_pinned: whether a pattern that could slide or turn is held in place.
    """

    def __init__(
        self, equations: SteadyEquations, point: np.ndarray, normal: np.ndarray | None, is_pinned: bool = True
    ) -> None:
        self._equations, self._varies = equations, normal is not None
        equations.choose_replaced(point)
        self._unit = equations.parameter.unit(point[-1])
        by_parameter = (
            equations.parameter_derivatives(point) if self._varies else None
        )  # first, as that changes the parameter
        self.linear = linear = Linearisation(equations, point)
        # The fields that the parameter or a total may bring into being.
        self._is_driven = equations.largest(by_parameter[0] if by_parameter else 0 * point) > 0
        # Each condition is a row, and needs an unknown with a column.
        rows, columns = list[np.ndarray](), list[np.ndarray]()
        for conserved in equations.totals(point)[0].T:  # its unknown is a source, which comes out as 0
            rows.append(conserved * linear.scales)
            columns.append(linear.times * np.sign(conserved))
            is_counted = equations.largest(conserved) > 0
            self._is_driven |= is_counted & linear.is_absent[is_counted].all()
        self._totals = len(rows)
        if is_pinned:  # the unknown is the pattern's speed
            state = equations.state(point)
            for motion in equations.symmetries.directions(state, linear.field_scales, _TO_BE_PINNED).T:
                rows.append(equations.shares * motion / linear.scales)
                columns.append(linear.times_mass(motion / linear.scales))
        self._pinned = slice(self._totals, len(rows))
        corner = np.zeros((len(rows) + self._varies,) * 2)
        if normal is not None and by_parameter:  # the unknown is the parameter, in its unit
            rows.append(normal[:-1] * linear.scales)
            columns.append(-self._unit * by_parameter[0] * linear.row_factors)
            corner[: self._totals, -1] = self._unit * by_parameter[1]
            corner[-1, -1] = self._unit * normal[-1] * equations.comm.size
        self._columns, across = (
            np.reshape(each, (len(corner), len(point) - 1)).T for each in (columns, rows)
        )
        # A smooth error leaves little in the rows of F, and the border's rows must not count for more.
        sizes = total(equations.comm, np.abs(across).sum(axis=0)) + np.abs(corner).sum(axis=1)
        self._row_sizes = sizes / linear.smooth_response
        border = Border(self._columns, across / self._row_sizes, corner / self._row_sizes[:, None])
        self._solver = linear.solver(0.0, border)

    @property
    def is_pinning(self) -> bool:
        return self._pinned.stop > self._pinned.start

    def correction(self, point: np.ndarray, rate: np.ndarray, tolerance: float = _LINEAR) -> np.ndarray:
        """The step from a point. It also sets `speeds`, with which the pattern would have to move."""
        extra = np.zeros(len(self._row_sizes))
        extra[: self._totals] = -self._equations.totals(point)[1]
        return self.solve(self.linear.defect(point, rate), extra, tolerance)

    def tangent(self) -> np.ndarray:
        """The change along the branch that takes it across the plane."""
        return self.solve(np.zeros(len(self.linear.scales)), np.eye(len(self._row_sizes))[-1], refine=True)

    def solve(
        self,
        source: np.ndarray,
        extra: np.ndarray | None = None,
        tolerance: float = _LINEAR,
        refine: bool = False,
    ) -> np.ndarray:
        """The change of the point for a scaled right-hand side, and that of the border."""
        x, more = self._solver.solve(
            source, (0 if extra is None else extra) / self._row_sizes, tolerance, refine
        )
        self.speeds, largest = more[self._pinned], self._equations.largest(x)
        # A field that is exactly 0 would take round-off for its size.
        has_source = self._equations.largest(source) > 0
        is_noise = self.linear.is_absent & ~has_source
        is_noise &= largest < NEARLY_SAME * np.abs([*largest, *more]).max()
        if not (self.linear.is_isolated & (has_source | self._is_driven)).any():
            is_noise |= self.linear.is_isolated
        x[self._equations.spread(is_noise)] = 0
        return np.append(x * self.linear.scales, self._unit * more[-1] if self._varies else 0.0)

    def residual(self, point: np.ndarray, rate: np.ndarray, speeds: np.ndarray | None = None) -> float:
        """:param speeds: of the frame in which it is taken."""
        carried = 0 if speeds is None else self._columns[:, self._pinned] @ speeds
        return global_max(self._equations.comm, np.abs(self.linear.defect(point, rate) - carried))

    def sizes(self, change: np.ndarray, scales: np.ndarray) -> tuple[float, float]:
        """Its largest entry and its root mean square."""
        comm, x = self._equations.comm, np.abs(change[:-1]) / scales
        of_value = abs(change[-1]) / self._unit
        squares = global_sum(comm, self._equations.shares * x**2) + of_value**2
        return max(global_max(comm, x), of_value), squares**0.5


@event("KSSteadyState")
@np.errstate(all="ignore")  # a guess may overflow, and then fails below
def solve(equations: SteadyEquations, guess: np.ndarray, normal: np.ndarray | None, most: int) -> Solution:
    """Raises SolverError unless it has converged in `most` iterations.

    :param normal: of the plane through the guess on which the state is to lie.
    """
    try:
        found = _iterate(equations, guess, normal, most, is_pinned=True)
        if equations.recalibrate(found.point):
            found = _iterate(equations, found.point, normal, most, is_pinned=True)
    except OptionsError:
        raise
    except InputError as error:  # the model is not defined there
        raise SolverError(str(error).rstrip(".")) from None
    drift = float(np.linalg.norm(found.steps.speeds))
    if drift <= _DRIFT[equations.symmetries.are_turns] * found.steps.linear.slowest:
        return found
    try:  # the mesh may hold the pattern a little further on
        return _iterate(equations, found.point, normal, most, is_pinned=False)
    except (SolverError, InputError):
        turn = f"{equations.symmetries.round_trip / drift:.6g}"
        failure = Travels(
            f"the pattern there is not at rest: it travels once round the domain in a time of {turn}"
        )
        failure.point = found.point
        raise failure from None


class Travels(WrongKind):
    """What was found is steady only in a moving frame."""

    point: np.ndarray


class Stalls(SolverError):
    """Newton's method has stopped making progress at `point`."""

    def __init__(self, message: str, point: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.point = point


def _iterate(
    equations: SteadyEquations, point: np.ndarray, normal: np.ndarray | None, most: int, is_pinned: bool
) -> Solution:
    seen, was_round_off, previous = np.zeros(len(equations.parts)), False, np.inf
    for iteration in range(most):
        steps = Steps(equations, point, normal, is_pinned)
        linear = steps.linear
        change = steps.correction(point, linear.rate)
        speeds, seen = steps.speeds, np.maximum(seen, linear.field_scales * ~linear.is_zero)
        # A field that is 0 has no scale yet against which its step could be small.
        scales = equations.spread(np.maximum(linear.field_scales, equations.largest(change) * linear.is_zero))
        largest, size = steps.sizes(change, scales)
        before = steps.residual(point, linear.rate, speeds)
        _log.debug("Newton %d: residual %.3g, step %.3g", iteration, before, largest)
        if not np.isfinite(largest):
            raise SolverError("the linearised equations are singular")
        is_noise = was_round_off and before <= _ROUND_OFF and previous / 2 < largest <= _NOISY_STEP
        if largest <= _LAST_STEP or is_noise:
            if linear.is_drifting(change):
                raise Stalls("the fields keep changing, if only slowly", point)
            if largest <= _LAST_STEP:
                point = linear.reached = equations.moved(point, change)
            rate = equations.rate(point)
            if not (left := steps.residual(point, rate, speeds)) <= _MOST_RESIDUAL:
                if left < before / 2:  # a tiny step of the parameter can be a large one for a tiny field
                    continue
                raise SolverError("the bounds leave a residual that no step removes")
            linear.error = steps.correction(point, rate, _ESTIMATE)
            steps.speeds = speeds
            return Solution(point, steps.residual(point, rate), steps)
        was_round_off, previous = before <= _ROUND_OFF, largest
        if size > _LARGE_STEP:
            point = _damped(equations, steps, change, scales, size)
        else:
            point = equations.moved(point, change)
        point = equations.without_traces(point, seen)
    raise Stalls(f"Newton's method has not converged in {most} steps", point)


def _damped(
    equations: SteadyEquations, steps: Steps, change: np.ndarray, scales: np.ndarray, size: float
) -> np.ndarray:
    """Deuflhard's test: with the same Jacobian, the step from the new point must be smaller."""
    share, value = 1.0, steps.linear.point[-1]
    while share >= _LEAST_DAMPING:
        trial = equations.moved(steps.linear.point, share * change)
        if trial[-1] != value:  # the Jacobian is the old value's, and a step along a branch can be redone
            return trial
        rate = equations.rate(trial)
        following = (
            steps.sizes(steps.correction(trial, rate), scales)[1] if equations.is_finite(rate) else np.inf
        )
        if following < (1 - share / 4) * size:
            return trial
        share /= 2
    raise Stalls("Newton's method gets no nearer to a steady state", steps.linear.point)
