"""The mobility M(u), and the bounds on u that its zeros imply."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy
import ufl

from ..errors import InputError
from ..pointwise.program import Program, tabulate
from ..pointwise.symbols import Expr, Scalar, constants_in, derivative, parameter, symbol

_DENSITIES = np.logspace(-12, 15, 5401)


class Mobility(ABC):
    """Subclass this and define `__call__` in UFL; the rest is derived from it."""

    _landmarks: tuple[list[float], float, float | None] | None = None

    @abstractmethod
    def __call__(self, u: Expr) -> Expr:
        """M(u). It must vanish at u = 0 and be positive just above."""

    @property
    def upper_bound(self) -> float:
        """The first positive zero of M, which u cannot cross; infinity if there is none."""
        return self._bound_and_peak()[0]

    def between(self, donor: Expr, receiver: Expr) -> Expr:
        """The mobility of a transfer: M(u) for equal states, 0 from an empty or into a full volume.

        Below the maximum of M the donor limits the transfer, and above it the receiver.
        """
        peak = self._bound_and_peak()[1]
        if peak is None:
            return self(donor)
        at = parameter(peak)
        return self(ufl.min_value(donor, at)) * self(ufl.max_value(receiver, at)) / self(at)

    def _bound_and_peak(self) -> tuple[float, float | None]:
        mobility = self(symbol("@u"))
        parameters = [float(constant) for constant in constants_in(mobility)]
        if self._landmarks is None or self._landmarks[0] != parameters:
            self._landmarks = (parameters, *_find_bound_and_peak(mobility))
        return self._landmarks[1:]


class LinearMobility(Mobility):
    """M = u."""

    def __call__(self, u: Expr) -> Expr:
        return u


class VolumeFillingMobility(Mobility):
    """M = u (1 − u/u_max), which keeps u ≤ u_max."""

    def __init__(self, u_max: Scalar = 1.0) -> None:
        self.u_max = parameter(u_max)

    def __call__(self, u: Expr) -> Expr:
        return u * (self.u_max - u) / self.u_max


class SaturatingMobility(Mobility):
    """M = u / (1 + (u/scale)²)."""

    def __init__(self, scale: Scalar = 1.0) -> None:
        self.scale = parameter(scale)

    def __call__(self, u: Expr) -> Expr:
        return u / (1 + (u / self.scale) ** 2)


class FunctionMobility(Mobility):
    def __init__(self, function: Callable[[Expr], Expr]) -> None:
        self.function = function

    def __call__(self, u: Expr) -> Expr:
        return ufl.as_ufl(self.function(u))


def sample_densities(upper_bound: float) -> np.ndarray:
    """Densities on all scales strictly between the bounds, for checking a function's sign."""
    if np.isinf(upper_bound):
        return _DENSITIES
    return upper_bound * np.concatenate([np.logspace(-12, -3, 400), np.linspace(0, 1, 1000)[1:-1]])


def check_mobility(mobility: Mobility) -> None:
    at_zero, just_above = tabulate(mobility, np.array([0.0, _DENSITIES[0]]))
    if min(at_zero, just_above) < 0:
        raise InputError("is negative for small densities; to repel, make the sensitivity negative.")
    if at_zero != 0:
        raise InputError(f"must be 0 where the density is 0, or that turns negative; it is {at_zero:g}.")
    if not just_above > 0:
        raise InputError(
            "must be positive for small densities; for no chemotaxis, leave the sensitivity out."
        )


def _find_bound_and_peak(mobility: Expr) -> tuple[float, float | None]:
    program = Program([mobility, derivative(mobility, "@u")])

    def value(u: np.ndarray | float) -> np.ndarray:
        return program.run({"@u": u})[0] + np.zeros_like(u)

    def gradient(u: float) -> float:
        return float(program.run({"@u": u})[1])

    values = value(_DENSITIES)
    stop = int(np.argmin(np.append(values > 0, False)))
    bound = np.inf
    if 0 < stop < len(values) and values[stop - 1] > 1e-200:  # else M only underflows
        inside, outside = _DENSITIES[stop - 1 : stop + 1]
        while inside < (middle := (inside + outside) / 2) < outside:
            inside, outside = (middle, outside) if value(middle) > 0 else (inside, middle)
        bound = outside if value(outside) == 0 else inside
    # A zero that M touches without changing sign shows as a dip between samples.
    for dip in 1 + np.flatnonzero(np.diff(np.sign(np.diff(values[:stop]))) > 0)[:100]:
        left, right = _DENSITIES[dip - 1], _DENSITIES[dip + 1]
        if gradient(left) < 0 < gradient(right):
            lowest = scipy.optimize.brentq(gradient, left, right, xtol=1e-300, rtol=1e-15)
            if value(lowest) <= 1e-10 * values[dip - 1]:
                bound, stop = lowest, dip
                break
    top = int(np.argmax(values[:stop]))
    falls = np.isfinite(bound) or values[stop - 1] < 0.99 * values[top]
    return float(bound), float(_DENSITIES[top]) if falls else None
