"""Finds and locates what happens between two samples of a branch: folds, branch points and Hopf points.

Each eigenvalue is followed by its mode, so two that cross the axis in opposite directions are both seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ..errors import SolverError
from ..parallel import total
from .curve import Metric, Sample, between, on_plane
from .records import BRANCH, FOLD, HOPF
from .remarks import unresolved_mode
from .spectrum import Spectrum

#: An event is enclosed in so short an arclength, and then interpolated. That leaves about the square.
ENCLOSED = 2e-3
# Events that are nearer to each other are one multiple event.
_SAME_PLACE = 1e-5
_MOST_SAMPLES = 60
# An eigenvalue must be so many times the noise on one side, for its change of sign to count.
_CLEAR = 10
# One that seems to turn back is looked at, if it then keeps less than this share of its distance to the axis.
_CLOSE_CALL = 0.3
# The parameter does not move along a tangent of which it makes up less than this share.
_UPRIGHT = 1e-7


@dataclass(frozen=True)
class Event:
    """A point at which the stability changes, or the parameter turns back."""

    kind: str
    point: np.ndarray
    #: The direction of the branch there.
    tangent: np.ndarray
    multiplicity: int = 1
    frequency: float | None = None
    #: Whether this branch is the one that splits off, as the prongs of a pitchfork do.
    is_tip: bool = False
    #: The field and the place, if the mesh is too coarse for its mode.
    unresolved: str | None = None


class _Crossing(NamedTuple):
    """Of one eigenvalue, or one pair, between two samples."""

    share: float
    #: Its number in the first sample's spectrum.
    index_before: int | None
    frequency: float
    #: Whether it is real on one side and complex on the other.
    is_mixed: bool


def examined(metric: Metric, before: Sample | None, first: Sample, last: Sample) -> Iterator[Sample | Event]:
    """All that lies after `first` up to `last`, in order: the events, and the samples that enclose them.

    :param before: the sample before the first.
    """
    samples, place = [first, last], 0
    while place < len(samples) - 1:
        left, right = samples[place : place + 2]
        share = _where_to_look(metric, samples[place - 1] if place else before, left, right)
        inner = _sample_at(metric, left, right, share) if share and len(samples) < _MOST_SAMPLES else None
        if inner:
            samples.insert(place + 1, inner)
        else:
            place += 1
    for left, right in pairwise(samples):
        yield from _events(metric, left, right)
        yield right


def _where_to_look(metric: Metric, before: Sample | None, left: Sample, right: Sample) -> float | None:
    """As a share of the way; None if nothing is left to find."""
    width = metric.length(right.point - left.point)
    if width <= ENCLOSED:
        return None
    crossings, is_explained = _crossings(metric, left, right)
    shares = [crossing.share for crossing in crossings] or list(filter(None, [_turn(metric, left, right)]))
    if not shares and before:
        shares = _close_calls(metric, before, left, right)
    if not is_explained:
        return 0.5
    if not shares:
        return None
    # Just beyond it, seen from the nearer end. That encloses it, and keeps clear of the singular point.
    share, beyond = min(shares), max(ENCLOSED / 4 / width, 0.01)
    return share + beyond if share < 0.5 else share - beyond


def _sample_at(metric: Metric, left: Sample, right: Sample, share: float) -> Sample | None:
    """None if the branch has a gap there, as where the mesh breaks a symmetry."""
    chord, guess = right.point - left.point, between(metric, left, right, share)
    try:
        solution, tangent = on_plane(metric.equations, guess, metric.normal(chord))
    except SolverError:
        return None
    if metric.length(solution.point - guess) > metric.length(chord) * min(share, 1 - share) / 2:
        return None
    return Sample.of(solution, tangent, max(left.spectrum.unstable, right.spectrum.unstable))


def _partners(metric: Metric, first: Sample, second: Sample) -> dict[int, int]:
    """For the eigenvalues of one sample, the numbers of the same ones in another. A pair has one number."""
    ours, theirs = (np.flatnonzero(each.spectrum.values.imag >= 0) for each in (first, second))
    products = first.spectrum.shapes[:, ours].conj().T @ second.spectrum.shapes[:, theirs]
    squares = np.abs(total(metric.equations.comm, np.ascontiguousarray(products))) ** 2
    # Any mixture of a multiple eigenvalue's modes is a mode too, so their spaces are compared.
    left, right = first.spectrum.copies[np.ix_(ours, ours)], second.spectrum.copies[np.ix_(theirs, theirs)]
    overlaps = np.sqrt(left @ squares @ right / np.minimum(left.sum(axis=1)[:, None], right.sum(axis=0)))
    gaps = np.abs(first.spectrum.values[ours, None] - second.spectrum.values[theirs])
    rows, columns = scipy.optimize.linear_sum_assignment(
        0.2 * gaps / (gaps.max(initial=0) or 1) - overlaps**2
    )
    return {ours[row]: theirs[column] for row, column in zip(rows, columns) if overlaps[row, column] > 0.3}


def _crossings(metric: Metric, left: Sample, right: Sample) -> tuple[list[_Crossing], bool]:
    """Those that are clear; and whether the count of unstable eigenvalues changes by all that cross."""
    found, change, (first, second) = [], 0, (left.spectrum, right.spectrum)
    for ours, theirs in _partners(metric, left, right).items():
        old, new = first.values[ours], second.values[theirs]
        if (ours < first.unstable) != (theirs < second.unstable):
            change += (1 + (new.imag > 0)) if theirs < second.unstable else -(1 + (old.imag > 0))
            if max(abs(old.real) / first.noise, abs(new.real) / second.noise) > _CLEAR:
                share = float(np.clip(old.real / (old.real - new.real), 0, 1))
                frequency = float(old.imag + share * (new.imag - old.imag))
                found.append(_Crossing(share, ours, frequency, (old.imag > 0) != (new.imag > 0)))
    return sorted(found), change == second.unstable - first.unstable


def _turn(metric: Metric, left: Sample, right: Sample) -> float | None:
    """Where the parameter turns back, if it does."""
    along = np.append(0 * left.point[:-1], 1)
    old, new = (metric.cosine(along, each.tangent) for each in (left, right))
    return old / (old - new) if old * new < 0 and min(abs(old), abs(new)) > _UPRIGHT else None


def _close_calls(metric: Metric, before: Sample, left: Sample, right: Sample) -> list[float]:
    """Where an eigenvalue may cross the axis and come back, by its parabola through three samples."""
    back = metric.length(left.point - before.point) / metric.length(right.point - left.point)
    earlier, found = _partners(metric, left, before), []
    for ours, theirs in _partners(metric, left, right).items():
        if ours in earlier:
            samples, places = (before, left, right), (earlier[ours], ours, theirs)
            first, old, new = (each.spectrum.values[place].real for each, place in zip(samples, places))
            bend = (new - old - (old - first) / back) / (1 + back)
            share = 0.5 - (new - old) / (2 * bend) if bend * old > 0 else -1
            nearest = (old - bend * share**2) * np.sign(old)
            least = min(abs(old), abs(new))
            if 0 < share < 1 and nearest < _CLOSE_CALL * least and least > _CLEAR * left.spectrum.noise:
                found.append(share)
    return found


def _events(metric: Metric, left: Sample, right: Sample) -> list[Event]:
    """Those between two samples that enclose them."""
    width, turn = metric.length(right.point - left.point), _turn(metric, left, right)
    crossings, is_explained = _crossings(metric, left, right)
    if not (crossings or is_explained):
        crossings = _by_count(left.spectrum, right.spectrum)
    real = [each for each in crossings if each.is_mixed or not each.frequency]
    fold = min(real, key=lambda each: abs(each.share - turn)) if turn and real else None
    found: list[tuple[float, Event]] = []
    if turn:  # a fold if an eigenvalue crosses too; and else it only touches the axis
        event = _event_at(metric, left, right, turn, FOLD if fold else BRANCH, fold)
        found.append((turn, replace(event, is_tip=not fold)))
    for kind, ones in ((BRANCH, real), (HOPF, [each for each in crossings if each not in real])):
        ones = [each for each in ones if each is not fold]
        while ones:
            count = sum((each.share - ones[0].share) * width < _SAME_PLACE for each in ones)
            event = _event_at(metric, left, right, ones[0].share, kind, ones[0])
            found.append((ones[0].share, replace(event, multiplicity=count)))
            ones = ones[count:]
    return [event for _, event in sorted(found, key=lambda pair: pair[0])]


def _by_count(first: Spectrum, second: Spectrum) -> list[_Crossing]:
    """Where the modes change too fast to be followed, as at a corner, only their number tells."""
    fewer, more = sorted((first, second), key=lambda each: each.unstable)
    values = more.values[fewer.unstable : more.unstable]
    return [_Crossing(0.5, None, value.imag, False) for value in values if value.imag >= 0]


def _event_at(
    metric: Metric, left: Sample, right: Sample, share: float, kind: str, crossing: _Crossing | None
) -> Event:
    old, new = (each.tangent / metric.length(each.tangent) for each in (left, right))
    event = Event(kind, between(metric, left, right, share), (1 - share) * old + share * new)
    if crossing and kind == HOPF:
        event = replace(event, frequency=crossing.frequency)
    if crossing and crossing.index_before is not None:
        mode = left.spectrum.modes[:, crossing.index_before]
        event = replace(event, unresolved=unresolved_mode(metric.equations, mode, left.scales))
    return event
