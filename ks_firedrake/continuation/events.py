"""Locates and classifies the folds, branch points and Hopf points between two samples of a branch."""

from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from .crossings import Crossing, close_calls, crossings_between, unclear_count
from .curve import Metric, Sample, between
from .records import BRANCH, FOLD, HOPF

#: An event is enclosed in this arclength, and then interpolated. That leaves an error of about the square.
ENCLOSED = 2e-3
# Events that are nearer to each other are one multiple event. Where the eigenvalues cannot be interpolated,
# bisection goes on to this arclength.
_SAME_PLACE = 1e-5
# An interval that cannot be narrowed is reported if it is wider than this.
_TOO_WIDE = 5 * ENCLOSED
# One step may take the first number of samples, and the second more for each eigenvalue that crosses.
_MOST_SAMPLES, _SAMPLES_PER_CROSSING = 60, 20
# The parameter does not move along a tangent of which it makes up less than this fraction.
_UPRIGHT = 1e-7
# A value that is below the parameter's unit is judged on its own scale, down to this fraction of the unit.
_SMALLEST_VALUE = 1e-4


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


class Stretch(NamedTuple):
    """The part of a branch between two consecutive samples."""

    left: Sample
    right: Sample
    events: list[Event]
    #: Whether the events account for the change in the number of unstable eigenvalues.
    is_explained: bool
    #: Whether it needed a closer look, and no further sample could be placed in it.
    is_too_wide: bool


def examined(metric: Metric, before: Sample | None, first: Sample, last: Sample) -> list[Stretch]:
    """Divide a step into stretches that are short enough to locate each event.

    :param before: the sample before the first.
    """
    samples, too_wide, divided = [first, last], list[bool](), list[float]()
    most = _MOST_SAMPLES + _SAMPLES_PER_CROSSING * abs(last.spectrum.unstable - first.spectrum.unstable)
    while (place := len(too_wide)) < len(samples) - 1:
        left, right = samples[place : place + 2]
        fractions = _where_to_look(metric, samples[place - 1] if place else before, left, right)
        width = metric.length(right.point - left.point)
        if fractions and len(divided) >= 2 and divided[-2] / 2 < width < divided[-1] < divided[-2]:
            fractions = [0.5, *fractions]  # interpolation is only creeping towards the event
        trials = (_sample_at(metric, left, right, fraction) for fraction in fractions if len(samples) < most)
        if inner := next(filter(None, trials), None):
            samples.insert(place + 1, inner)
            divided.append(width)
        else:
            too_wide.append(bool(fractions) and width > _TOO_WIDE)
    stretches = []
    for (left, right), is_too_wide in zip(pairwise(samples), too_wide):
        crossings = crossings_between(metric, left.spectrum, right.spectrum)
        change = right.spectrum.unstable - left.spectrum.unstable
        is_explained = change == sum(crossing.change for crossing in crossings)
        stretches.append(
            Stretch(left, right, _events(metric, left, right, crossings), is_explained, is_too_wide)
        )
    return stretches


def _where_to_look(metric: Metric, before: Sample | None, left: Sample, right: Sample) -> list[float]:
    """Places for a further sample, as fractions of the way, best first. Empty if nothing is left to find."""
    width = metric.length(right.point - left.point)
    crossings = crossings_between(metric, left.spectrum, right.spectrum)
    if width <= ENCLOSED:
        return [0.5, 0.25] if width > _SAME_PLACE and _is_ambiguous(left, crossings) else []
    if any(crossing.eigenvalue is None for crossing in crossings):
        return [0.5, 0.25]
    turn = _turn(metric, left, right)
    fractions = [crossing.fraction for crossing in crossings] or ([turn] if turn else [])
    if not fractions and before:
        fractions = close_calls(metric, before, left, right)
    if not fractions:
        return []
    # Just beyond it, seen from the nearer end. That encloses it, and keeps clear of the singular point.
    fraction = min(fractions)
    margins = max(ENCLOSED / 4 / width, 0.01) * 4.0 ** np.arange(4)
    return [fraction + (margin if fraction < 0.5 else -margin) for margin in margins[margins < 0.4].tolist()]


def _is_ambiguous(left: Sample, crossings: list[Crossing]) -> bool:
    """Whether a short stretch may hide a different kind of event than its ends suggest.

    With fast and slow fields, a pair is complex only very near its Hopf point. From further off, it looks
    like two different real eigenvalues that cross.
    """
    if not all(crossing.is_smooth for crossing in crossings):
        return True
    real = [crossing.eigenvalue for crossing in crossings if not crossing.frequency]
    return not all(left.spectrum.copies[pair] for pair in combinations(real, 2))


def _sample_at(metric: Metric, left: Sample, right: Sample, fraction: float) -> Sample | None:
    """A sample between two others, or None if it would tell nothing.

    The branch may have a gap there, as where the mesh breaks a symmetry, or the sample may lie so near a
    crossing that the sign of the eigenvalue is in doubt.
    """
    chord, guess = right.point - left.point, between(metric, left, right, fraction)
    try:
        solution = metric.problem.corrected(guess, metric.normal(chord))
    except SolverError:
        return None
    if metric.length(solution.point - guess) > metric.length(chord) * min(fraction, 1 - fraction) / 2:
        return None
    sample = Sample.of(metric.problem, solution, max(left.spectrum.unstable, right.spectrum.unstable))
    unclear = max(unclear_count(left.spectrum), unclear_count(right.spectrum))
    return sample if unclear_count(sample.spectrum) <= unclear else None


def _turn(metric: Metric, left: Sample, right: Sample) -> float | None:
    """Where the parameter turns back, if it does."""
    along = np.append(0 * left.point[:-1], 1)
    old, new = (metric.cosine(along, sample.tangent) for sample in (left, right))
    own_size = np.clip(abs(left.value) / metric.problem.parameter.unit(left.value), _SMALLEST_VALUE, 1)
    return old / (old - new) if old * new < 0 and min(abs(old), abs(new)) > _UPRIGHT * own_size else None


def _events(metric: Metric, left: Sample, right: Sample, crossings: list[Crossing]) -> list[Event]:
    """The events between two samples that enclose them, in order."""
    width, turn = metric.length(right.point - left.point), _turn(metric, left, right)
    real = [crossing for crossing in crossings if not crossing.frequency]
    pairs = [crossing for crossing in crossings if crossing.frequency]
    found: list[tuple[float, Event]] = []
    if turn and real:
        fold = min(real, key=lambda crossing: abs(crossing.fraction - turn))
        real.remove(fold)
        found.append((turn, _event_at(metric, left, right, turn, FOLD, fold)))
    elif turn:  # the eigenvalue only touches the axis
        found.append((turn, replace(_event_at(metric, left, right, turn, BRANCH, None), is_tip=True)))
    for kind, remaining in ((BRANCH, real), (HOPF, pairs)):
        while remaining:
            first = remaining[0]
            count = sum((crossing.fraction - first.fraction) * width < _SAME_PLACE for crossing in remaining)
            event = _event_at(metric, left, right, first.fraction, kind, first)
            found.append((first.fraction, replace(event, multiplicity=count)))
            remaining = remaining[count:]
    return [event for _, event in sorted(found, key=lambda pair: pair[0])]


def _event_at(
    metric: Metric, left: Sample, right: Sample, fraction: float, kind: str, crossing: Crossing | None
) -> Event:
    old, new = (sample.tangent / metric.length(sample.tangent) for sample in (left, right))
    event = Event(kind, between(metric, left, right, fraction), (1 - fraction) * old + fraction * new)
    if crossing and kind == HOPF:
        event = replace(event, frequency=crossing.frequency)
    if crossing is None or crossing.eigenvalue is None:
        return event
    if metric.problem.is_at_every_node(left.spectrum.copies[crossing.eigenvalue].sum()):
        return event  # those modes are rough on any mesh
    mode = left.spectrum.modes[:, crossing.eigenvalue]
    return replace(event, unresolved=metric.problem.unresolved_mode(mode, left.scales))
