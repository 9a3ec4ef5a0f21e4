"""Splits a reaction into gain − loss·(new value), so that bounds hold at any time step."""

import ufl

from ..pointwise.symbols import Expr, derivative, symbol
from . import slots

# A sink that stays finite while its field vanishes has no finite rate. This much empties a volume.
LARGEST_LOSS_PER_STEP = 1e12


def _positive_part(expr: Expr) -> Expr:
    """Also 0 for NaN, which a derivative or a ratio may be at a bound."""
    return ufl.conditional(expr > 0, expr, 0)


def unbounded(reaction: Expr, name: str) -> tuple[Expr, Expr]:
    """Gain and loss for a field without bounds: implicit in whatever damps it."""
    loss = _positive_part(-ufl.as_ufl(derivative(reaction, name)))
    return reaction + loss * symbol(name), loss


def bound_preserving(reaction: Expr, name: str, upper_bound: Expr | None = None) -> tuple[Expr, Expr]:
    """Gain and loss with 0 ≤ gain ≤ loss·upper_bound, which equal the reaction at the old value.

    This is Patankar's trick, with the loss raised to the linearised one for stability.
    """
    old = symbol(name)
    loss = ufl.max_value(unbounded(reaction, name)[1], ufl.conditional(old > 0, -reaction / old, 0))
    if upper_bound is not None:
        loss = ufl.max_value(loss, ufl.conditional(old < upper_bound, reaction / (upper_bound - old), 0))
    loss = ufl.min_value(loss, LARGEST_LOSS_PER_STEP / slots.DT.here)
    # The limits act only where the reaction would push a field through the bound that it sits on.
    gain = ufl.max_value(reaction + loss * old, 0)
    return (gain if upper_bound is None else ufl.min_value(gain, loss * upper_bound)), loss
