"""Antiderivatives by quadrature, tabulated over many orders of magnitude, and the test of their accuracy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
import ufl

from ..expressions import Expr, Program, Scalar, Slot, as_constant, slope, symbol, tabulate
from ..tolerances import ALMOST_ZERO

_HUGE = 1e280
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# A table starts below the smallest regularised density, and ends this many e-folds above its scale,
# or else at the last float below the bound.
_SMALLEST = 1e-103
_E_FOLDS_UP, _E_FOLDS_TO_BOUND = 42, 35
# A signal of either sign is tabulated linearly below this fraction of the scale, and in its logarithm above.
_LINEAR_RANGE, _SIGNED_E_FOLDS = 1e-6, 50
# Fluxes take differences between neighbours, which lose digits. These are as close as matters.
_NEIGHBOURS = 1e-3
_PROBES, _DECADES = 4000, 12
# At a jump in the integrand, one piece of a table is inexact however short it is.
_PROBES_AT_JUMPS = 2
_MOST_PIECES = 2**19
_X = Slot.array("x")


@dataclass(frozen=True)
class Table:
    """How to tabulate. The defaults are a first try, which a run verifies against its own values."""

    #: The value around which the knots are closest.
    scale: float = 1.0
    #: Where the integral is 0, so that it loses no digits there; by default at the axis' centre.
    anchor: float | None = None
    pieces: int = 2**15


def _asinh(x: Expr) -> Expr:
    # Each branch avoids cancellation, and neither has a kink at 0.
    root = ufl.sqrt(x**2 + 1)
    return ufl.conditional(x >= 0, ufl.ln(root + x), -ufl.ln(root - x))


def _e_folds_down(scale: float) -> int:
    return round(math.log(min(_SMALLEST, ALMOST_ZERO / scale)))


class Axis:
    """A coordinate w on an interval, in which powers and logarithms at its ends are smooth."""

    def __init__(self, lower: float, upper: Scalar, table: Table) -> None:
        self.lower, self.table, self._upper = lower, table, as_constant(upper)

    @property
    def upper(self) -> float:
        return float(self._upper)

    def knots(self) -> np.ndarray:
        if np.isinf(self.lower):
            ends = np.array([-_SIGNED_E_FOLDS, _SIGNED_E_FOLDS])
        elif np.isinf(self.upper):
            ends = np.arcsinh([_e_folds_down(self.table.scale), _E_FOLDS_UP])
        else:
            ends = np.arcsinh([_e_folds_down(self.upper), _E_FOLDS_TO_BOUND])
        return np.linspace(ends[0], ends[1], self.table.pieces + 1)

    def coordinate(self, x: Expr) -> Expr:
        if np.isinf(self.lower):
            return _asinh(x / as_constant(_LINEAR_RANGE * self.table.scale))
        if np.isinf(self.upper):
            return _asinh(ufl.ln(x / as_constant(self.table.scale)))
        return _asinh(ufl.ln(x / (self._upper - x)))

    def point(self, w: np.ndarray) -> np.ndarray:
        if np.isinf(self.lower):
            return np.sinh(w) * _LINEAR_RANGE * self.table.scale
        if np.isinf(self.upper):
            return np.exp(np.sinh(w)) * self.table.scale
        return self.upper / (1 + np.exp(-np.sinh(w)))


def integral_table(
    integrand: Callable[[Expr], Expr], axis: Axis, like: Callable[[Expr], Expr] | None = None
) -> "scipy.interpolate.PPoly":
    """The antiderivative that vanishes near the anchor, as a cubic spline in the axis' coordinate.

    :param like: another antiderivative, whose constant the table takes instead.
    """

    def rate(w: np.ndarray) -> np.ndarray:
        values = tabulate(lambda x: integrand(x) / slope(axis.coordinate, x), axis.point(w))
        # Overflow at the far ends, which no solution reaches, must not spoil the rest.
        return np.clip(np.nan_to_num(values), -_HUGE, _HUGE)

    knots, anchor = axis.knots(), axis.table.anchor
    half_width = (knots[1] - knots[0]) / 2
    pieces = rate(knots[:-1, None] + half_width * (1 + _NODES)) @ _WEIGHTS * half_width
    origin = int(np.argmin(np.abs(knots - (0 if anchor is None else tabulate(axis.coordinate, anchor)))))
    offset = 0.0
    if like:
        known = np.nan_to_num(tabulate(like, axis.point(knots)), nan=np.inf)
        origin = int(np.argmin(np.abs(known)))
        offset = known[origin]
    values = np.concatenate([-np.cumsum(pieces[:origin][::-1])[::-1], [0], np.cumsum(pieces[origin:])])
    return scipy.interpolate.CubicHermiteSpline(knots, offset + values, rate(knots))


@dataclass(frozen=True)
class Integral:
    """F' of a species, or Φ of a signal, as a function of that `field`.

    :param weight: how much an error of the integral counts: the mobility for F', and 1 for Φ.
    """

    field: str
    integrand: Callable[[Expr], Expr]
    function: Callable[[Expr], Expr]
    weight: Callable[[Expr], Expr]

    def error(self, lowest: float, highest: float, harmless: float) -> float:
        """Between two values, relative to the integrand's largest effect there, or to `harmless`."""
        x, lengths = _probes(lowest, highest)
        right, found, value, weight = np.broadcast_arrays(*self._program.run({_X: x}), x)[:4]
        with np.errstate(all="ignore"):
            effects = weight * np.abs(right) * lengths
            errors = weight * (np.abs(found - right) * lengths + np.spacing(np.abs(value)) / _NEIGHBOURS)
        defined = np.isfinite(effects)
        worst = np.sort(np.nan_to_num(errors[defined], nan=np.inf))[:-_PROBES_AT_JUMPS].max(initial=0)
        return float(worst / (max(effects[defined].max(initial=0), harmless) or np.inf))

    def better_table(self, table: Table | None, lowest: float, highest: float) -> Table | None:
        """One around these values, or else a finer one. None if there is no finer one."""
        x, lengths = _probes(lowest, highest)
        # Summed from where it changes least, the integral is nowhere much larger than its own changes.
        changes = np.abs(self._program.run({_X: x})[0]) * lengths
        anchor = float(x[np.argmin(np.where(np.isfinite(changes), changes, np.inf))])
        centred = Table(float(np.abs(x).max()), anchor)
        if table is None or (table.scale, table.anchor) != (centred.scale, anchor):
            return centred
        return replace(table, pieces=4 * table.pieces) if table.pieces < _MOST_PIECES else None

    @cached_property
    def _program(self) -> Program:
        x = symbol(_X)
        return Program([self.integrand(x), slope(self.function, x), self.function(x), self.weight(x)])


def _probes(lowest: float, highest: float) -> tuple[np.ndarray, np.ndarray]:
    """Values between the two, evenly and by decades; and for each, a change that would count as large."""
    size = max(-lowest, highest)
    by_decades = size * np.logspace(-_DECADES, 0, _PROBES)
    x = np.concatenate([-by_decades, by_decades, np.linspace(lowest, highest, _PROBES)])
    x = x[(x > lowest) & (x < highest) & (x != 0)]
    return x, np.abs(x)
