"""Recognises an oscillation: the fields return to where they were and keep their swing."""

from itertools import pairwise

import numpy as np
import scipy

from .trends import levels_off

# So many cycles must have been seen, each with so many steps. Unstable steps swing within fewer.
_LEAST_CYCLES, _LEAST_STEPS = 3, 8
# A cycle must repeat the last to this fraction of the swing, or so many tolerances of the run.
_RETURNS, _NOISE = 0.02, 5
# Over all the cycles they may drift so many times as far. No shorter cycle may come within this factor.
_DRIFT, _CLEARLY = 3, 3
# A smaller swing, as a fraction of the fields, may be the solvers' noise.
_LEAST_SWING = 1e-6
# A relative change of the swing or the period that counts as none, if the run's tolerance is no larger.
_UNNOTICED = 2e-3
# A miss does not fade, and misses do not cancel, if this fraction is left.
_STEADILY = 0.8
# One cycle may pass a level so many times, as after its period has doubled.
_MOST_PASSES = 32
# Cycles are compared at so many phases, and their swing is found from so many points in each step.
_PHASES, _POINTS_PER_STEP = 100, 8
# Times count to so many digits of the run's length, since steps at a switch may be as short as round-off.
_DIGITS = 11
# The record has a kink where it bends so many times as much as in the two steps before.
_KINK = 4


def steady_period(times: np.ndarray, means: np.ndarray, since: float, tolerance: float) -> float | None:
    """None unless the fields have repeated themselves from that time on, and for three cycles at least.

    :param means: a row of them for each time, without units.
    """
    recent = means[times >= since]
    column, swing = int(np.ptp(recent, axis=0).argmax()), np.ptp(recent, axis=0).max()
    if swing < _LEAST_SWING or len(times) < _LEAST_CYCLES * _LEAST_STEPS:
        return None
    # The times at which the mean that swings most rises through the middle of its range.
    span = np.ptp(times)
    times, since = (times - times[0]) / span, (since - times[0]) / span
    times, distinct = np.unique(times.round(_DIGITS), return_index=True)
    path = _spline_with_kinks(times, means[distinct])
    curve = scipy.interpolate.PPoly(path.c[..., column], times)
    crossings = curve.solve(recent[:, column].min() + swing / 2, extrapolate=False)
    passes, falls = crossings[curve(crossings, 1) > 0], crossings[curve(crossings, 1) < 0]
    allowed, least = max(_RETURNS, _NOISE * tolerance), np.inf
    for per_cycle in range(1, min((len(passes) - 1) // _LEAST_CYCLES, _MOST_PASSES) + 1):
        returns = passes[::-per_cycle][::-1]
        returns = returns[-max(int(np.sum(returns >= since)), _LEAST_CYCLES + 1) :]
        cycles = path(np.linspace(returns[:-1], returns[1:], _PHASES, axis=1)) / swing
        miss = np.abs(np.diff(cycles, axis=0)).mean(axis=1).max()
        if miss <= allowed:
            # Among many multiples of a noisy cycle, one may return by chance. So it must do so far better.
            is_clear = (
                _CLEARLY * miss < least and np.ptp(cycles, axis=0).mean(axis=0).max() <= _DRIFT * allowed
            )
            # Loose steps may repeat their errors after several cycles. That is not a longer period.
            is_clear = (
                is_clear
                and least * swing > tolerance
                and not _slips(cycles, max(_UNNOTICED, _NOISE * tolerance))
            )
            lasts = is_clear and _lasts(curve, returns, tolerance)
            is_periodic = lasts and _centre_levels_off(cycles, returns, allowed / 2)
            return span * _period(curve, returns[len(returns) // 2 - 1 :], falls) if is_periodic else None
        least = min(least, miss)
    return None


def _period(curve: scipy.interpolate.PPoly, rises: np.ndarray, falls: np.ndarray) -> float:
    """A drifting centre makes the rises late and the falls early. Weights by their slopes cancel that."""
    before = np.searchsorted(falls, rises[[0, -1]]) - 1
    pairs = [rises[[0, -1]], falls[before]] if before[0] >= 0 else [rises[[0, -1]]]
    slopes = [np.abs(curve(pair, 1)).mean() for pair in pairs]
    return float(np.average(np.diff(pairs)[:, 0], weights=slopes) / (len(rises) - 1))


def _spline_with_kinks(times: np.ndarray, means: np.ndarray) -> scipy.interpolate.PPoly:
    """Cubic splines between the switches of the model. One spline would overshoot at each."""
    slopes = np.diff(means, axis=0) / np.diff(times)[:, None]
    bends = np.abs(np.diff(slopes, axis=0)).max(axis=1) / (times[2:] - times[:-2])
    kinks = 3 + np.flatnonzero(bends[2:] > _KINK * np.maximum(bends[1:-1], bends[:-2]))
    pieces = [slice(first, last + 1) for first, last in pairwise([0, *kinks, len(times) - 1])]
    coefficients = [scipy.interpolate.CubicSpline(times[each], means[each]).c for each in pieces]
    return scipy.interpolate.PPoly(np.concatenate(coefficients, axis=1), times)


def _slips(cycles: np.ndarray, unnoticed: float) -> bool:
    """Whether the small misses of the cycles add up and do not fade, as with two incommensurate periods.

    :param cycles: by cycle, phase and mean, as fractions of the swing.
    """
    misses, whole = (
        np.abs(np.diff(some, axis=0)).mean(axis=1).max(axis=1) for some in (cycles, cycles[[0, -1]])
    )
    return bool(misses[-1] > max(unnoticed, _STEADILY * misses[0]) and whole[0] > _STEADILY * misses.sum())


def _centre_levels_off(cycles: np.ndarray, returns: np.ndarray, unnoticed: float) -> bool:
    """Whether the average over a cycle tends to a limit, unlike that of seasons on a warming trend.

    :param cycles: by cycle, phase and mean, as fractions of the swing.
    """
    centres = cycles.mean(axis=1) - cycles.mean(axis=(0, 1))
    return levels_off(returns[1:], np.exp(centres[:, np.ptp(centres, axis=0).argmax()]), unnoticed)


def _lasts(curve: scipy.interpolate.PPoly, returns: np.ndarray, tolerance: float) -> bool:
    """Whether the cycles between these times are resolved, go on to the end, and tend to one shape."""
    times, periods = curve.x, np.diff(returns)
    if (
        np.diff(np.searchsorted(times, returns)).min() < _LEAST_STEPS
        or times[-1] - returns[-1] > 1.1 * periods[-1]
    ):
        return False
    dense = np.interp(np.arange(0, len(times) - 1, 1 / _POINTS_PER_STEP), np.arange(len(times)), times)
    values = curve(dense)
    swings = np.array(
        [np.ptp(values[first:last]) for first, last in pairwise(np.searchsorted(dense, returns))]
    )
    unnoticed = max(_UNNOTICED, tolerance)
    return all(levels_off(returns[1:], each, unnoticed, error=tolerance / 2) for each in (swings, periods))
