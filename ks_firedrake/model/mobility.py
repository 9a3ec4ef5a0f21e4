"""The mobility M(u), the bounds on u that its zeros imply, and the signs of terms between those."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy
import ufl

from ..errors import InputError
from ..expressions import Expr, Program, Scalar, Slot, as_constant, constants_in, derivative, symbol, tabulate
from ..runtime.display import call_of

#: Two hundred a decade, for densities in any unit.
MAGNITUDES = np.logspace(-45, 45, 18001)
# A mobility that ends abruptly is made linear over this fraction of its bound.
_FADE = 1e-6
_U = Slot.array("u")
# Values near the floats' lower limit may have underflowed.
_UNDERFLOW = 1e-250
# As shares of its neighbours: a dip that is more than round-off, one that is a zero, and a fall after a peak.
_DIP, _ZERO, _FALL = 0.999, 1e-10, 0.99
_MOST_DIPS = 100
# A root is found to the last digit, whatever its size.
_FULLY = {"xtol": 1e-300, "rtol": 1e-15}
# So many values tell whether a change of sign is round-off.
_NOISE_SAMPLES = 100


class Mobility(ABC):
    """Subclass this and define `__call__` in UFL; the rest is derived from it.

    >>> class Crowding(ks.Mobility):
    ...     def __call__(self, u):
    ...         return u * (1 - (u / 3) ** 2)
    >>> Crowding().upper_bound
    3.0
    """

    _landmarks: tuple[list[float], float, float | None] | None = None

    @abstractmethod
    def __call__(self, u: Expr) -> Expr:
        """M(u). It must vanish at u = 0 and be positive just above.

        :param u: the density, in UFL.
        """

    @property
    def lower_bound(self) -> float:
        """The zero of M below which u cannot fall."""
        return 0.0

    @property
    def upper_bound(self) -> float:
        """The first positive zero of M, which u cannot cross; infinity if there is none."""
        return self._bound_and_peak()[0]

    @property
    def peak(self) -> float | None:
        """The density at which M is largest; None if M never falls."""
        return self._bound_and_peak()[1]

    def between(self, donor: Expr, receiver: Expr) -> Expr:
        """The mobility of a transfer: M(u) for equal states, 0 from an empty or into a full volume.

        Below the maximum of M the donor limits the transfer, and above it the receiver.

        :param donor: the density that gives.
        :param receiver: the density that receives.
        """
        if self.peak is None:
            return self(donor)
        at = landmark(self, "peak")
        return self(ufl.min_value(donor, at)) * self(ufl.max_value(receiver, at)) / self(at)

    def __repr__(self) -> str:
        return call_of(self)

    def _bound_and_peak(self) -> tuple[float, float | None]:
        mobility = self(symbol(_U))
        parameters = [value for constant in constants_in(mobility) for value in constant.values().tolist()]
        if self._landmarks is None or self._landmarks[0] != parameters:
            self._landmarks = (parameters, *_find_bound_and_peak(mobility))
        return self._landmarks[1:]


class LinearMobility(Mobility):
    """M = u."""

    def __call__(self, u: Expr) -> Expr:
        return u


class VolumeFillingMobility(Mobility):
    """M = u (1 − u/u_max), which keeps u ≤ u_max.

    :param u_max: the density of a full volume.
    """

    def __init__(self, u_max: Scalar = 1.0) -> None:
        self.u_max = as_constant(u_max)

    def __call__(self, u: Expr) -> Expr:
        return u * (self.u_max - u) / self.u_max


class SaturatingMobility(Mobility):
    """M = u / (1 + (u/scale)²).

    :param scale: the density at which it is largest.
    """

    def __init__(self, scale: Scalar = 1.0) -> None:
        self.scale = as_constant(scale)

    def __call__(self, u: Expr) -> Expr:
        return u / (1 + (u / self.scale) ** 2)


class FunctionMobility(Mobility):
    """One that a user gave as a term."""

    def __init__(self, function: Callable[[Expr], Expr]) -> None:
        self.function = function

    def __call__(self, u: Expr) -> Expr:
        return ufl.as_ufl(self.function(u))


class FadedMobility(Mobility):
    """One that ends in a jump or a root, made linear over the last millionth of its bound.

    A jump has no solution in a full volume, and Newton's method cannot follow an infinite slope.
    """

    def __init__(self, given: Mobility) -> None:
        self._given = given

    def __call__(self, u: Expr) -> Expr:
        bound = landmark(self, "upper_bound")
        fade = as_constant(_FADE) * bound
        return ufl.conditional(
            bound - u < fade, self._given(bound - fade) * (bound - u) / fade, self._given(u)
        )

    @property
    def upper_bound(self) -> float:
        return self._given.upper_bound

    @property
    def peak(self) -> float | None:
        return self._given.peak and min(self._given.peak, (1 - _FADE) * self.upper_bound)


def landmark(mobility: Mobility, name: str) -> Expr:
    """Its "peak" or "upper_bound" as a Constant. It is the same one at each call, brought up to date."""
    constants = vars(mobility).setdefault("_landmark_constants", {})
    value = getattr(mobility, name)
    return constants.setdefault(name, as_constant(0)).assign(np.inf if value is None else value)


def with_a_gentle_end(mobility: Mobility) -> Mobility:
    """A mobility with its own `between` is left as it is."""
    if np.isinf(mobility.upper_bound) or type(mobility).between is not Mobility.between:
        return mobility
    # A simple zero at the bound is 100 times smaller at a hundredth of the distance.
    near, nearer = tabulate(mobility, mobility.upper_bound * (1 - np.array([_FADE, _FADE / 100])))
    return FadedMobility(mobility) if nearer > near / 50 else mobility


def sample_densities(upper_bound: float) -> np.ndarray:
    """Densities on all scales strictly between the bounds, for checking a function's sign."""
    if np.isinf(upper_bound):
        return MAGNITUDES
    return upper_bound * np.concatenate([np.logspace(-30, -3, 1200), np.linspace(0, 1, 1000)[1:-1]])


def check_mobility(mobility: Mobility) -> None:
    """Refuse one that would not keep the density non-negative."""
    at_zero, values = float(tabulate(mobility, 0.0)), tabulate(mobility, MAGNITUDES)
    first = _first_usable(values)
    # A high power of u underflows for the smallest densities. A mobility that is truly 0 there doesn't.
    underflows = first > 0 and abs(values[first]) < _UNDERFLOW
    just_above = values[first] if underflows else values[0]
    if min(at_zero, just_above) < 0:
        raise InputError("is negative for small densities; to repel, make the sensitivity negative.")
    if at_zero != 0:
        raise InputError(
            f"must be 0 where the density is 0, or that turns negative; it is {at_zero:g}. For such a "
            "mobility, give the species `bounds`: [0, inf] holds it at 0, and [-inf, inf] leaves it free."
        )
    if not just_above > 0:
        raise InputError(
            "must be positive for small densities; for no chemotaxis, leave the sensitivity out."
        )


def _first_usable(values: np.ndarray) -> int:
    return int(np.argmax(values != 0))


def _find_bound_and_peak(mobility: Expr) -> tuple[float, float | None]:
    program = Program([mobility, derivative(mobility, _U)])

    def value(u: np.ndarray | float) -> np.ndarray:
        return program.run({_U: u})[0] + np.zeros_like(u)

    def gradient(u: float) -> float:
        return float(program.run({_U: u})[1])

    densities = MAGNITUDES[_first_usable(value(MAGNITUDES)) :]
    values = value(densities)
    stop = int(np.argmin(np.append(values > 0, False)))
    bound = np.inf
    ends = 0 < stop < len(values)
    if ends and not Program([mobility]).leaves_floats({_U: densities[stop - 1]}):
        inside, outside = densities[stop - 1 : stop + 1]
        middle = (inside + outside) / 2
        while inside < middle < outside:
            inside, outside = (middle, outside) if value(middle) > 0 else (inside, middle)
            middle = (inside + outside) / 2
        bound = outside if value(outside) == 0 else inside
    # A zero that M touches without changing sign shows as a dip between samples.
    dips = 1 + np.flatnonzero(np.diff(np.sign(np.diff(values[:stop]))) > 0)
    for dip in dips[values[dips] < _DIP * np.maximum(values[dips - 1], values[dips + 1])][:_MOST_DIPS]:
        left, right = densities[dip - 1], densities[dip + 1]
        if gradient(left) < 0 < gradient(right):
            lowest = scipy.optimize.brentq(gradient, left, right, **_FULLY)
            if value(lowest) <= _ZERO * values[dip - 1]:
                bound, stop = lowest, dip
                break
    top = int(np.argmax(values[:stop]))
    falls = np.isfinite(bound) or values[stop - 1] < _FALL * values[top]
    return float(bound), float(densities[top]) if falls else None


def check_sign(function: Callable[[Expr], Expr], name: str, upper_bound: float, fault: str) -> None:
    """Refuse a term that is negative or undefined for some density, of whatever size."""
    densities, program = sample_densities(upper_bound), Program([function(symbol(_U))])
    values = program.run({_U: densities})[0] + np.zeros_like(densities)
    # Far out, 0/0 and inf/inf are the floats' doing, and round-off may change a sign here and there.
    is_sound = ~program.leaves_floats({_U: densities})
    for wrong, cause in ((values < 0, fault), (np.isnan(values), "is not defined")):
        start = _first_run(wrong & is_sound)
        if start is not None and not _is_noise(values[start:]):
            raise InputError(f"{cause} at {name} = {densities[start]:.3g}.")


def _first_run(flags: np.ndarray) -> int | None:
    """Where the first three flags in a row begin."""
    starts = np.flatnonzero(flags[:-2] & flags[1:-1] & flags[2:])
    return int(starts[0]) if len(starts) else None


def _is_noise(values: np.ndarray) -> bool:
    """Whether these values jump about as round-off does, and are often exactly 0."""
    return int(np.count_nonzero(values[:_NOISE_SAMPLES] == 0)) > _NOISE_SAMPLES / 10
