"""The end of a branch on which a whole field shrinks to 0."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..tolerances import ALMOST_ZERO
from .curve import Metric, Sample, way_to_extinction
from .events import ENCLOSED

#: A value within this fraction of the parameter's unit from an end of the range counts as that end.
AT_THE_END = 1e-5
# Fields that keep less than this fraction of their size vanish together.
_REMAINDER = 0.1


class Extinction(NamedTuple):
    """The point at which a field vanishes."""

    point: np.ndarray
    name: str
    #: Whether the branch meets one without that field. If not, the range ends or a source changes sign.
    is_branch_point: bool


def extinction_ahead(metric: Metric, before: Sample, last: Sample) -> Extinction | None:
    """Extrapolate to where a field vanishes, if that is within the range and near enough to be accurate."""
    problem, (way, name) = metric.problem, way_to_extinction(metric, last)
    if way > ENCLOSED / 2:
        return None
    change, ends = last.tangent * (way / metric.length(last.tangent)), problem.parameter.range
    value = last.value + change[-1]
    end = min(ends, key=lambda end: abs(end - value))
    if abs(end - value) < AT_THE_END * problem.parameter.unit(value):
        value = end
    # A field that decays exponentially always seems about to vanish, and its end comes no nearer.
    elif not (ends[0] < value < ends[1] and way < way_to_extinction(metric, before)[0] / 2):
        return None
    point = problem.moved(np.append(last.point[:-1], value), np.append(change[:-1], 0))
    dies = problem.largest(point) < _REMAINDER * problem.largest(last.point)
    point[:-1] *= problem.spread(~dies)

    def gains(fraction: float, value: float) -> np.ndarray:
        """The dying fields' net gains, with a fraction of them left. A sink acts only on what is there."""
        fields = point[:-1] + fraction * problem.spread(dies * metric.sizes)
        return problem.sums(problem.rate(np.append(fields, value)))[dies]

    if value == end:
        return Extinction(point, name, is_branch_point=False)
    now = gains(ALMOST_ZERO, last.value)
    if (np.abs(now) <= np.abs(gains(ALMOST_ZERO**0.5, last.value)) / 2).all():
        return Extinction(point, name, is_branch_point=True)
    try:
        turns_negative = (np.sign(gains(ALMOST_ZERO, value + change[-1])) * np.sign(now) < 0).any()
    except InputError:  # such as a density's boundary value below 0
        turns_negative = True
    return Extinction(point, name, is_branch_point=False) if turns_negative else None
