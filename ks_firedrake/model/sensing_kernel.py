"""The weight kernel(r) with which a place senses those within a radius."""

import inspect
from functools import cache

import numpy as np
import scipy
import ufl

from ..errors import InputError
from ..expressions import Expr, Program, Slot, symbol
from ..tolerances import NEARLY_SAME
from .spheres import sphere_area

DISTANCE = Slot.array("distance")
# Gauss points on panels that shrink towards 0, where a kernel may be singular or much narrower.
_PANELS = np.concatenate([np.logspace(-12, -2, 41), np.linspace(0.01, 1, 100)[1:]])
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_FRACTIONS = (_PANELS[:-1, None] + np.diff(_PANELS)[:, None] * (_POINTS + 1) / 2).ravel()
_SHARES = (np.diff(_PANELS)[:, None] * _WEIGHTS / 2).ravel()
# Waves per radius are tried up to what the panels resolve.
_WAVENUMBERS = np.linspace(0.1, 300, 1500)
# An integrable kernel has at most this fraction of its weight in so many of the innermost panels.
_INNER_SHARE, _INNER_PANELS = 1e-3, 4
#: The points and weights for one piece between `breaks`, and the fraction of the kernel that they may miss.
PIECE_RULE = np.polynomial.legendre.leggauss(16)
_MISSED = 1e-6
_JUMP_SAMPLES = 10_000


def as_profile(given: object) -> object:
    """A function's one argument is the distance."""
    if callable(given) and not isinstance(given, ufl.classes.Expr):
        needed = [p for p in inspect.signature(given).parameters.values() if p.default is p.empty]
        if len(needed) != 1:
            raise InputError("expected a function of the distance alone, as in `lambda r: 1 - r`.")
        return lambda: given(symbol(DISTANCE))
    return given


class SensingKernel:
    """It follows assignments to the Constants in its `profile` and its `radius`."""

    def __init__(self, profile: Expr, radius: Expr) -> None:
        self.profile = profile
        self._profile, self._radius = Program([profile]), Program([radius])
        self.check()

    def check(self) -> None:
        if not 0 < self.radius < np.inf:
            raise InputError(f"radius: must be positive; it is {self.radius:g}.")
        distances = self.radius * _FRACTIONS
        wrong = distances[~np.isfinite(self(distances))]
        if wrong.size:
            raise InputError(f"kernel: is not finite at r = {wrong[-1]:.3g}.")

    @property
    def radius(self) -> float:
        return float(self._radius.run({})[0])

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        return self._profile.run({DISTANCE: distances})[0] + np.zeros_like(distances)

    @property
    def changes_sign(self) -> bool:
        return bool((self(self.radius * _FRACTIONS) < 0).any())

    def jumps(self) -> list[tuple[float, float]]:
        """Within the radius: the last distance before each, and its height."""
        grid = self.radius * np.union1d(_FRACTIONS, np.linspace(0, 1, _JUMP_SAMPLES)[1:-1])
        outcomes = self._profile.outcomes({DISTANCE: grid})
        found = []
        for index in np.flatnonzero(np.diff(outcomes, axis=1).any(axis=0)):
            before, after = grid[index : index + 2]
            while before < (middle := (before + after) / 2) < after:
                is_before = np.array_equal(
                    self._profile.outcomes({DISTANCE: np.array([middle])}), outcomes[:, [index]]
                )
                before, after = (middle, after) if is_before else (before, middle)
            found.append((float(before), float(np.diff(self(np.array([before, after])))[0])))
        return found

    def ball_mean(self, radii: np.ndarray, dimension: int) -> np.ndarray:
        """The mean over a ball around 0, for a kernel that is infinite there."""
        weights = dimension * _FRACTIONS ** (dimension - 1) * _SHARES
        return np.array([self(radius * _FRACTIONS) @ weights for radius in radii])

    def breaks(self, dimension: int) -> list[float]:
        """Distances that cut the radius into pieces, on each of which PIECE_RULE sees all of it."""
        parts = self._parts(dimension).reshape(-1, len(_POINTS)).sum(axis=1)
        points, weights = PIECE_RULE

        def cuts(first: int, last: int) -> list[float]:
            start, length = _PANELS[first], _PANELS[last] - _PANELS[first]
            fractions = start + length * (points + 1) / 2
            whole = (self(self.radius * fractions) * fractions ** (dimension - 1)) @ weights * length / 2
            if last - first == 1 or abs(whole - parts[first:last].sum()) <= _MISSED * np.abs(parts).sum():
                return []
            middle = (first + last) // 2
            return [*cuts(first, middle), self.radius * _PANELS[middle], *cuts(middle, last)]

        return cuts(0, len(parts))

    def is_integrable(self, dimension: int) -> bool:
        """Whether the innermost panels hold next to nothing of it."""
        parts = np.abs(self._parts(dimension))
        return bool(parts[: _INNER_PANELS * len(_POINTS)].sum() <= _INNER_SHARE * parts.sum())

    def mean_distance(self, dimension: int) -> float:
        """How far it reaches, on average."""
        parts = np.abs(self._parts(dimension))
        return self.radius * float(parts @ _FRACTIONS / parts.sum()) if parts.any() else np.inf

    def is_positive_definite(self, dimension: int) -> bool:
        """Whether its Fourier transform is nowhere negative, and it has a value at 0 to be sampled."""
        parts, waves = self._parts(dimension), _waves(dimension)
        is_regular = np.isfinite(self(np.zeros(1))[0])
        return bool(is_regular and (waves @ parts).min() >= -NEARLY_SAME * np.abs(parts).sum())

    def transform(self, wavenumbers: np.ndarray, dimension: int) -> np.ndarray:
        """The kernel's Fourier transform, or 0 for waves that are too short for the quadrature."""
        parts = self._parts(dimension) * sphere_area(dimension) * self.radius**dimension
        table = np.append(parts.sum(), _waves(dimension) @ parts)
        spline = scipy.interpolate.CubicSpline(np.append(0, _WAVENUMBERS), table, extrapolate=False)
        return np.nan_to_num(spline(np.abs(wavenumbers) * self.radius))

    def _parts(self, dimension: int) -> np.ndarray:
        """The terms of a quadrature over the ball, up to a factor."""
        return self(self.radius * _FRACTIONS) * _FRACTIONS ** (dimension - 1) * _SHARES


@cache
def _waves(dimension: int) -> np.ndarray:
    """By wavenumber and distance, the mean of a plane wave over a sphere."""
    order, phases = dimension / 2 - 1, _WAVENUMBERS[:, None] * _FRACTIONS
    if dimension <= 2:  # these are many times faster than the general formula
        return np.cos(phases) if dimension == 1 else scipy.special.j0(phases)
    return scipy.special.gamma(order + 1) * scipy.special.jv(order, phases) / (phases / 2) ** order
