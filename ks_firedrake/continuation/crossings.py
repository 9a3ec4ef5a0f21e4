"""Follows eigenvalues from one sample of a branch to the next, and finds those that cross the imaginary axis.

Each eigenvalue is followed by its mode, so two that cross in opposite directions are both seen.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..runtime.parallel import total
from .curve import Metric, Sample
from .stability import Spectrum

# A real part has a clear sign if it is this many times its uncertainty.
_CLEAR = 10
# Two modes can belong to the same eigenvalue only if the cosine between them exceeds this.
_LEAST_OVERLAP = 0.3
# Below this cosine, a real eigenvalue may have been mistaken for a neighbour that it has overtaken.
_SAME_MODE = 0.98
# In matching eigenvalues, their relative difference has this weight against the overlap of their modes.
_WEIGHT_OF_VALUES = 0.2
# A complex pair is interpolated only if it moves by less than this fraction of its frequency.
_SMALL_MOVE = 0.01
# An eigenvalue may touch the axis if it is predicted to keep less than this fraction of its distance.
_CLOSE_CALL = 0.3


class Crossing(NamedTuple):
    """One real eigenvalue, or one complex pair, that changes its stability between two samples."""

    #: Where it crosses, as a fraction of the way from the first sample to the second.
    fraction: float
    #: 0 for a real eigenvalue.
    frequency: float
    #: By how much it changes the number of unstable eigenvalues.
    change: int
    #: Its index in the first sample's spectrum, if it could be followed.
    eigenvalue: int | None
    #: Whether linear interpolation can be trusted with its place and its kind.
    is_smooth: bool


def unclear_count(spectrum: Spectrum) -> int:
    """How many eigenvalues are so near the imaginary axis that their sign is in doubt."""
    return int(np.count_nonzero(~_is_clear(spectrum)))


def _is_clear(spectrum: Spectrum) -> np.ndarray:
    return np.abs(spectrum.values.real) > _CLEAR * spectrum.uncertainties


def partners(metric: Metric, first: Spectrum, second: Spectrum) -> dict[int, int]:
    """Map the indices of one spectrum to those of the same eigenvalues in another. A pair has one index."""
    return {ours: theirs for ours, theirs, _ in _matches(metric, first, second)}


def _matches(metric: Metric, first: Spectrum, second: Spectrum) -> list[tuple[int, int, float]]:
    """The two indices of each eigenvalue that could be followed, and the cosine between its two modes."""
    ours, theirs = (np.flatnonzero(spectrum.values.imag >= 0) for spectrum in (first, second))
    products = first.shapes[:, ours].conj().T @ second.shapes[:, theirs]
    squares = np.abs(total(metric.problem.comm, np.ascontiguousarray(products))) ** 2
    # Any mixture of a multiple eigenvalue's modes is a mode too, so their spaces are compared.
    left, right = first.copies[np.ix_(ours, ours)], second.copies[np.ix_(theirs, theirs)]
    overlaps = np.sqrt(left @ squares @ right / np.minimum(left.sum(axis=1)[:, None], right.sum(axis=0)))
    old, new = first.values[ours, None], second.values[theirs]
    differences = np.abs(old - new) / (np.abs(old) + np.abs(new) + second.uncertainties[theirs])
    rows, columns = scipy.optimize.linear_sum_assignment(_WEIGHT_OF_VALUES * differences - overlaps**2)
    return [
        (int(ours[row]), int(theirs[column]), float(overlaps[row, column]))
        for row, column in zip(rows, columns)
        if overlaps[row, column] > _LEAST_OVERLAP
    ]


def crossings_between(metric: Metric, first: Spectrum, second: Spectrum) -> list[Crossing]:
    """The crossings in their order. An eigenvalue whose sign is in doubt on both sides has none."""
    found, matched = list[Crossing](), _matches(metric, first, second)
    was_clear, is_clear = _is_clear(first), _is_clear(second)
    rest = second.unstable - first.unstable
    for ours, theirs, overlap in matched:
        old, new, is_unstable = first.values[ours], second.values[theirs], theirs < second.unstable
        if (ours < first.unstable) == is_unstable:
            continue
        change = _count(new) if is_unstable else -_count(old)
        rest -= change
        if not (was_clear[ours] or is_clear[theirs]):
            continue
        fraction = float(np.clip(old.real / (old.real - new.real), 0, 1))
        if old.imag > 0 and new.imag > 0:
            frequency = float(abs(old) + fraction * (abs(new) - abs(old)))  # smoother than the imaginary part
            is_smooth = abs(new - old) < _SMALL_MOVE * frequency
        else:
            frequency = float((new if is_unstable else old).imag)
            is_smooth = old.imag == new.imag and overlap > _SAME_MODE
        found.append(Crossing(fraction, frequency, change, ours, bool(is_smooth)))
    if rest > 0:
        found += _not_followed(second, {theirs for _, theirs, _ in matched}, rest)
    elif rest < 0:
        found += _not_followed(first, {ours for ours, _, _ in matched}, rest)
    return sorted(found, key=lambda crossing: crossing.fraction)


def _count(value: complex) -> int:
    return 2 if value.imag > 0 else 1


def _not_followed(spectrum: Spectrum, matched: set[int], change: int) -> list[Crossing]:
    """Crossings for a change in the number of unstable eigenvalues that the modes do not explain.

    A mode may change too fast to be followed, as at a corner, or lie beyond the few stable ones computed.

    :param spectrum: of the side with more unstable eigenvalues.
    """
    values, is_clear, found, left = spectrum.values, _is_clear(spectrum), [], abs(change)
    for index in sorted(range(spectrum.unstable), key=lambda index: (index in matched, values[index].real)):
        value = values[index]
        if value.imag >= 0 and _count(value) <= left:
            left -= _count(value)
            if is_clear[index]:
                found.append(
                    Crossing(0.5, float(value.imag), int(np.sign(change)) * _count(value), None, False)
                )
    return found


def close_calls(metric: Metric, before: Sample, left: Sample, right: Sample) -> list[float]:
    """Where an eigenvalue may cross the axis and come back, as fractions of the way from `left` to `right`.

    Either the parabola through all three samples or the line through the first two may suggest it.
    """
    back = metric.length(left.point - before.point) / metric.length(right.point - left.point)
    earlier, found = partners(metric, left.spectrum, before.spectrum), []
    was_clear, is_clear = _is_clear(left.spectrum), _is_clear(right.spectrum)
    for ours, theirs in partners(metric, left.spectrum, right.spectrum).items():
        if not (ours in earlier and was_clear[ours] and is_clear[theirs]):
            continue
        real_parts = np.real(
            [before.spectrum.values[earlier[ours]], left.spectrum.values[ours], right.spectrum.values[theirs]]
        )
        first, old, new = real_parts * np.sign(real_parts[1])
        slope = (old - first) / back
        bend = (new - old - slope) / (1 + back)
        vertex = 0.5 - (new - old) / (2 * bend) if bend > 0 else -1
        if 0 < vertex < 1 and old - bend * vertex**2 < _CLOSE_CALL * min(old, new):
            found.append(float(vertex))
        elif old + slope < 0:
            found.append(0.5)
    return found
