"""A coefficient that depends on the very field whose gradient it multiplies, between that field's two values.

Its value at their mean may be 0, or next to it, although it is not so all the way. Then nothing would pass.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import ufl
from ufl.classes import GE, GT, LE, LT, Abs, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Expr, as_constant, names_in

#: Gives the coefficient at a fraction of the way from the first value to the second.
Along = Callable[[Expr], Expr]

_MOST_THRESHOLDS = 6
# The value in the middle may be so many times too small before that is made up for.
_TOO_SMALL = 4
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def thresholds(term: Expr, field: str) -> list[Expr]:
    """Expressions in a field whose zeros are the term's jumps and kinks."""
    found = []
    for node in unique_pre_traversal(ufl.as_ufl(term)):
        if isinstance(node, LT | LE | GT | GE | MaxValue | MinValue):
            found.append(node.ufl_operands[0] - node.ufl_operands[1])
        elif isinstance(node, Abs):
            found.append(node.ufl_operands[0])
    return [each for each in dict.fromkeys(found) if field in names_in(each)][:_MOST_THRESHOLDS]


def piece_by_piece(coefficient: Along, ends: Sequence[Sequence[Expr]]) -> Expr:
    """Its mean, by the midpoint rule between the places where it passes its thresholds.

    :param ends: each threshold's expression, at the two ends.
    """
    cuts: list[Expr] = []
    for first, second in ends:
        passes = ufl.Or(ufl.And(first < 0, second > 0), ufl.And(first > 0, second < 0))
        cut = ufl.conditional(passes, first / (first - second), 0)
        for index, other in enumerate(cuts):  # keep them in order
            cuts[index], cut = ufl.min_value(other, cut), ufl.max_value(other, cut)
        cuts.append(cut)
    return sum(
        ufl.conditional(end > start, (end - start) * coefficient((start + end) / 2), 0)
        for start, end in pairwise([as_constant(0), *cuts, as_constant(1)])
    )


def not_far_too_small(estimate: Expr, coefficient: Along) -> Expr:
    """The estimate, while Gauss's rule roughly agrees. As it falls further short, that rule takes over."""
    mean = sum(
        float(weight) / 2 * coefficient(float(1 + point) / 2) for point, weight in zip(_POINTS, _WEIGHTS)
    )
    least = mean - _TOO_SMALL * estimate
    return ufl.conditional(ufl.And(estimate >= 0, estimate < least), least, estimate)
