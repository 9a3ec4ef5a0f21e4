"""Limits what passes along a link, so that nothing leaves an empty volume or enters a full one."""

import ufl

from ..expressions import ENDS, Expr
from . import slots
from .fluxes import donor_and_receiver

#: A flow is limited once its donor holds less than this fraction of what its receiver does.
NEARLY_EMPTY = 1 / 2
#: A diffusion tensor has negative links on any mesh, and each limit on them adds diffusion across its axes.
NEARLY_EMPTY_WITH_A_TENSOR = 1 / 16
#: A high degree waits to the very last, since any change of a smooth flow would cost its order.
NEARLY_EMPTY_AT_HIGH_DEGREE = 1e-10


def limited(
    flux: Expr,
    least: float,
    lower: Expr | None = 0,
    upper: Expr | None = None,
    spares_fixed: bool = False,
    is_smooth: bool = False,
) -> Expr:
    """The flux, unchanged between volumes that are neither.

    :param least: one of the shares above.
    :param lower: the lower bound, if there is any; `upper` likewise.
    :param spares_fixed: whether a node with a fixed value may give and take anything.
    :param is_smooth: whether the limit sets in without a kink, which would shorten a high order's steps.
    """
    values = [slots.U.at(end) for end in ENDS]
    limit = (
        1
        if lower is None
        else _share(flux > 0, [value - lower for value in values], least, spares_fixed, is_smooth)
    )
    if upper is not None:  # room flows the other way
        limit *= _share(flux < 0, [upper - value for value in values], least, spares_fixed, is_smooth)
    return limit * flux


def _share(from_first: Expr, amounts: list[Expr], least: float, spares_fixed: bool, is_smooth: bool) -> Expr:
    """1 where the two ends are alike, and 0 where the giving end has nothing."""
    giver, taker = donor_and_receiver(from_first, *amounts)
    is_short = giver < least * taker
    if spares_fixed:
        is_short = ufl.And(is_short, donor_and_receiver(from_first, *map(slots.FIXED.at, ENDS))[0] < 1)
    ratio = giver / (least * taker)
    return ufl.conditional(is_short, ratio * (3 - 3 * ratio + ratio**2) if is_smooth else ratio, 1)
