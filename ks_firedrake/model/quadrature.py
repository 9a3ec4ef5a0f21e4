"""Antiderivatives by quadrature, tabulated over the whole range of floating-point numbers."""

from collections.abc import Callable

import numpy as np
import scipy
import ufl

from ..pointwise.program import tabulate
from ..pointwise.spline import Spline
from ..pointwise.symbols import Expr, parameter, slope

_PIECES = 2**15
_HUGE = 1e280
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def _asinh(x: Expr) -> Expr:
    # Each branch avoids cancellation, and neither has a kink at 0.
    root = ufl.sqrt(x**2 + 1)
    return ufl.conditional(x >= 0, ufl.ln(root + x), -ufl.ln(root - x))


class Axis:
    """A coordinate w on an interval, in which powers and logarithms at its ends are smooth."""

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = lower, upper

    def knots(self) -> np.ndarray:
        if np.isinf(self.lower):
            return np.linspace(-50, 50, _PIECES + 1)
        # From 1e-103, below the smallest regularised density, to 1e18 or the last float below the bound.
        return np.linspace(np.arcsinh(-237), np.arcsinh(42 if np.isinf(self.upper) else 35), _PIECES + 1)

    def coordinate(self, x: Expr) -> Expr:
        if np.isinf(self.lower):
            return _asinh(1e6 * x)
        return _asinh(ufl.ln(x if np.isinf(self.upper) else x / (parameter(self.upper) - x)))

    def point(self, w: np.ndarray) -> np.ndarray:
        if np.isinf(self.lower):
            return np.sinh(w) / 1e6
        return np.exp(np.sinh(w)) if np.isinf(self.upper) else self.upper / (1 + np.exp(-np.sinh(w)))


def tabulated_antiderivative(integrand: Callable[[Expr], Expr], axis: Axis) -> Callable[[Expr], Expr]:
    """The antiderivative that vanishes near w = 0, as a cubic spline in the axis' coordinate."""

    def rate(w: np.ndarray) -> np.ndarray:
        values = tabulate(lambda x: integrand(x) / slope(axis.coordinate, x), axis.point(w))
        # Overflow at the far ends, which no solution reaches, must not spoil the rest.
        return np.clip(np.nan_to_num(values), -_HUGE, _HUGE)

    knots = axis.knots()
    half_width = (knots[1] - knots[0]) / 2
    pieces = rate(knots[:-1, None] + half_width * (1 + _NODES)) @ _WEIGHTS * half_width
    origin = int(np.argmin(np.abs(knots)))
    values = np.concatenate([-np.cumsum(pieces[:origin][::-1])[::-1], [0], np.cumsum(pieces[origin:])])
    spline = scipy.interpolate.CubicHermiteSpline(knots, values, rate(knots))
    return lambda x: Spline(spline, axis.coordinate(x))
