"""The end of a branch on which a whole field shrinks to 0."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..tolerances import ALMOST_ZERO, NEARLY_SAME
from .curve import Metric, Sample, way_to_extinction
from .events import ENCLOSED
from .problem import ContinuationProblem

#: A value within this fraction of the parameter's unit from an end of the range counts as that end.
AT_THE_END = 1e-5
# Fields that keep less than this fraction of their size vanish together.
_REMAINDER = 0.1
# The range's end may lie so many extrapolation lengths ahead, if the field's source vanishes there.
_BEYOND = 8
#: A shrinking field is followed on its own scale down to this fraction of its largest size.
DEEPEST = 1e-12
# The fractions of the way at which the equations are probed. Powers of 2 scale linear terms exactly.
_FRACTIONS = 2.0 ** -np.arange(1, 41, 2)
# For smooth equations, the difference quotient changes about twice as much over the whole way as over half
# of it. A larger factor than this shows a term that acts only at small values.
_MOST_VARIATION = 4
# A response to the parameter is round-off if it is below this fraction of what there is to balance.
_LEAST_RESPONSE = 1e-4


class Extinction(NamedTuple):
    """The point at which a field vanishes."""

    point: np.ndarray
    name: str
    #: Whether the branch meets one without that field. If not, the range ends or a source changes sign.
    is_branch_point: bool


def extinction_ahead(metric: Metric, largest: np.ndarray, before: Sample, last: Sample) -> Extinction | None:
    """Extrapolate to where a field vanishes, if that is within the range and near enough to be accurate.

    :param largest: the largest sizes that the fields have had, against which the way there is measured.
    """
    metric = replace(metric, sizes=np.maximum(metric.sizes, largest))
    problem, (way, name) = metric.problem, way_to_extinction(metric, last)
    if way > ENCLOSED / 2:
        return None
    change, ends = last.tangent * (way / metric.length(last.tangent)), problem.parameter.range
    value = last.value + change[-1]
    point = problem.moved(np.append(last.point[:-1], np.clip(value, *ends)), np.append(change[:-1], 0))
    dies = problem.largest(point) < _REMAINDER * problem.largest(last.point)
    if not dies.any():
        return None
    point[:-1] *= problem.spread(~dies)

    def gains(fraction: float, value: float) -> np.ndarray:
        """The dying fields' net gains, with a fraction of them left. A sink acts only on what is there."""
        fields = point[:-1] + fraction * problem.spread(dies * metric.sizes)
        return problem.sums(problem.rate(np.append(fields, value)))[dies]

    end, now = min(ends, key=lambda end: abs(end - value)), gains(ALMOST_ZERO, last.value)
    # A source stays as the fields shrink. Other terms shrink with them, or cancel to round-off or to 0.
    earlier = np.abs(gains(ALMOST_ZERO**0.5, last.value))
    now *= (earlier > 0) & (np.abs(now) > earlier / 2)
    has_a_source = now.any()
    # A source such as p² vanishes at the range's end, some way beyond where its tangent does.
    is_gone_at_end = has_a_source and np.abs(gains(ALMOST_ZERO, end)).max() < NEARLY_SAME * np.abs(now).max()
    reach = max(AT_THE_END * problem.parameter.unit(value), _BEYOND * abs(change[-1]) * is_gone_at_end)
    ends_with_the_range = abs(end - value) < reach and (end - last.value) * change[-1] > 0
    # A field that decays exponentially always seems about to vanish, and its end comes no nearer.
    if not (
        ends_with_the_range or (ends[0] < value < ends[1] and way < way_to_extinction(metric, before)[0] / 2)
    ):
        return None
    point[-1] = end if ends_with_the_range else value
    is_deepest = (problem.largest(last.point) < DEEPEST * metric.sizes)[dies].all()
    if not (is_deepest or _is_smooth_between(problem, point, last.point, dies)):
        return None
    if ends_with_the_range:
        return Extinction(point, name, is_branch_point=False)
    if not has_a_source:
        return Extinction(point, name, is_branch_point=True)
    try:
        turns_negative = (np.sign(gains(ALMOST_ZERO, value + change[-1])) * np.sign(now) < 0).any()
    except InputError:  # such as a density's boundary value below 0
        turns_negative = True
    return Extinction(point, name, is_branch_point=False) if turns_negative else None


def _is_smooth_between(
    problem: ContinuationProblem, end: np.ndarray, last: np.ndarray, dies: np.ndarray
) -> bool:
    """Whether the dying fields' equations stay nearly linear down to 0. A saturating loss does not."""

    def gains(fraction: float, shift: float = 0.0) -> np.ndarray:
        """At a fraction of the way back from the end, and with the parameter shifted."""
        point = end + fraction * (last - end)
        point[-1] += shift
        return problem.sums(problem.rate(point))[dies]

    found, at_end = np.array([gains(fraction) for fraction in _FRACTIONS]), gains(ALMOST_ZERO)
    variations = np.abs((found - at_end) / _FRACTIONS[:, None] - (gains(1) - at_end))
    # The sources may cancel, as a controller's do. A change of the other fields then shows their size.
    sources, changed = (
        problem.sums(problem.rate(last * np.append(factor * problem.spread(~dies), 1)))[dies]
        for factor in (1, 1 - ENCLOSED)
    )
    noise = NEARLY_SAME * (np.abs(sources) + np.abs(changed - sources)) / _FRACTIONS[:, None]
    if (variations > _MOST_VARIATION * variations[0] + noise).any():
        return False
    # Where the parameter acts on a field directly, a small shift of it must balance that field all the way.
    unit = problem.parameter.unit(end[-1])
    probe = np.copysign(ENCLOSED * unit, sum(problem.parameter.range) - 2 * end[-1])
    responses = np.abs([gains(fraction, probe) for fraction in _FRACTIONS] - found)
    is_direct = responses[0] > _LEAST_RESPONSE * np.abs(found[0])
    small = max(_MOST_VARIATION * abs(last[-1] - end[-1]), AT_THE_END * unit)
    return bool((np.abs(found) <= responses * small / abs(probe))[:, is_direct].all())
