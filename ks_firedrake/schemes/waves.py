"""Transport whose speed depends on the density that it carries, as in settling or in traffic.

The speed at the mean density serves where the density is smooth. At a shock it would fill a volume that is
full, or make a front that cannot exist. There Godunov's flux takes over.
"""

from collections.abc import Callable
from functools import reduce

import ufl

from ..expressions import Expr, Slot, slope
from ..tolerances import ALMOST_ZERO

OfDensity = Callable[[Expr], Expr]

#: Stand for the results of `godunov` and `share_of_godunov`, in a link's formula.
GODUNOV, SHARE = Slot.array("godunov"), Slot.array("share of godunov")
# The speed is smooth on a link if it differs from that in the middle by less than this fraction.
_SMOOTH = 0.25


def blended(usual: Expr, at_shock: Expr) -> Expr:
    return usual + ufl.conditional(SHARE.here > 0, SHARE.here * (at_shock - usual), 0)


def share_of_godunov(speed: OfDensity, first: Expr, second: Expr, damping: Expr) -> Expr:
    """0 as long as the speed is smooth and waves run with it, or diffusion makes up for that. At most 1.

    :param damping: the link's conductance.
    """
    mean, damping = (first + second) / 2, ufl.max_value(damping, 0) + ALMOST_ZERO**2
    middle = speed(mean)
    change = ufl.max_value(*(abs(speed(end) - middle) for end in (first, second)))
    backwards = (
        -ufl.sign(middle) * ufl.sign(mean) * slope(speed, mean) * ufl.max_value(abs(first), abs(second))
    )
    strain = change / (_SMOOTH * (abs(middle) + damping))
    against = backwards / (abs(middle) + 2 * damping)
    worst = ufl.conditional(against > strain, against, strain)
    return ufl.conditional(worst > 1, ufl.min_value(worst - 1, 1), 0)


def godunov(flux: OfDensity, first: Expr, second: Expr) -> Expr:
    """The least flux between the two densities if the second is the higher, and else the greatest."""
    points = [first, *(first + share * (second - first) for share in (0.25, 0.5, 0.75)), second]
    values = list(map(flux, points))
    for middle in (1, 3):  # an extreme between three samples lies near the vertex of their parabola
        before, here, after = values[middle - 1 : middle + 2]
        bend = before - 2 * here + after
        offset = ufl.conditional(abs(before - after) < 2 * abs(bend), (before - after) / (2 * bend), 0)
        values.append(flux(points[middle] + offset * (second - first) / 4))
    return ufl.conditional(first < second, reduce(ufl.min_value, values), reduce(ufl.max_value, values))
