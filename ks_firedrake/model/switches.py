"""Replaces two kinds of switch by ramps in every term, so that they can be partly on (Filippov's solution).

An implicit stage never empties a volume exactly: a sink leaves a trace there, which would keep (c > 0) on.
So that switch becomes a ramp just above the trace. If the empty volume is still supplied, the field comes to
rest on the ramp, and the switch is on for the fraction that the supply pays for.

A control such as (mean(c) < 1) may hold an integral at its level. Its ramp is a millionth of the level wide.
"""

from collections.abc import Collection, Iterable

import ufl
from ufl.classes import EQ, GE, GT, LE, LT, NE, Conditional
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import COORDINATES, Expr, gross, is_internal, name_of, names_in, substitute, symbol
from ..tolerances import RAMP_HALF_WIDTH
from .derived import Derived, DomainIntegral, RampEnd


def with_switches_ramped(term: Expr, derived: Derived, but_for: Collection[str] = ()) -> Expr:
    """The term with those ramps. The ones at 0 act only in a state that has `State.ramps`.

    :param but_for: the fields whose comparisons with 0 stay as they are.
    """
    term = ufl.as_ufl(term)
    if compared_fields([term], derived).issubset(but_for) and not integral_comparisons([term], derived):
        return term
    ramped = term._ufl_expr_reconstruct_(
        *(with_switches_ramped(operand, derived, but_for) for operand in term.ufl_operands)
    )
    if isinstance(term, Conditional):
        condition, *branches = ramped.ufl_operands
        ramped = _with_levels_ramped(condition, branches, integral_comparisons([condition], derived))
        for comparison in _comparisons(term.ufl_operands[0]):
            for name in sorted(_compared(comparison, derived).difference(but_for)):
                at_zero = substitute(comparison, {name: 0.0})
                off = ufl.conditional(ufl.replace(condition, {comparison: at_zero}), *branches)
                ramped = _blend(off, ramped, ufl.eq(*at_zero.ufl_operands), name, derived)
    return ramped


def compared_fields(terms: Iterable[Expr], derived: Derived) -> set[str]:
    """The fields whose comparisons in these terms would get ramps."""
    comparisons = [found for term in terms for found in _comparisons(ufl.as_ufl(term))]
    return {str(field_behind(name, derived)) for found in comparisons for name in _compared(found, derived)}


def integral_comparisons(terms: Iterable[Expr], derived: Derived) -> list[Expr]:
    """The inequalities in these terms that hold an integral or a point value, and no coordinate."""
    integrals = derived.integrals()
    comparisons = dict.fromkeys(found for term in terms for found in _comparisons(ufl.as_ufl(term)))
    return [
        each
        for each in comparisons
        if not isinstance(each, EQ | NE)
        and not names_in(each).isdisjoint(integrals)
        and names_in(each).isdisjoint(COORDINATES)
    ]


def position_on_ramp(comparison: Expr) -> Expr:
    """An inequality's signed distance from its threshold, in half widths of its ramp; positive if true."""
    left, right = comparison.ufl_operands
    gap = left - right if isinstance(comparison, GE | GT) else right - left
    size = (gross(left) + gross(right)) / 2
    return ufl.conditional(
        ufl.eq(size, 0), ufl.conditional(comparison, 1, -1), gap / (RAMP_HALF_WIDTH * size)
    )


def _with_levels_ramped(condition: Expr, branches: list[Expr], comparisons: list[Expr]) -> Expr:
    if not comparisons:
        return ufl.conditional(condition, *branches)
    first, *others = comparisons
    on, off = (
        _with_levels_ramped(ufl.replace(condition, {first: outcome}), branches, others)
        for outcome in (ufl.eq(ufl.as_ufl(1), 1), ufl.eq(ufl.as_ufl(1), 0))
    )
    fraction = ufl.min_value(ufl.max_value((1 + position_on_ramp(first)) / 2, 0), 1)
    # A branch may be undefined where it does not hold.
    return ufl.conditional(
        ufl.eq(fraction, 1), on, ufl.conditional(ufl.eq(fraction, 0), off, off + fraction * (on - off))
    )


def field_behind(name: str, derived: Derived) -> str | None:
    """The field that an input is; or of which it is the plain integral, mean or point value."""
    quantity = derived.get(name)
    found = name_of(quantity.integrand) if isinstance(quantity, DomainIntegral) else name
    return None if found is None or is_internal(found) or found in (*COORDINATES, "t") else found


def _blend(off: Expr, on: Expr, switches_at_zero: Expr, name: str, derived: Derived) -> Expr:
    lower, upper = (derived.symbol(RampEnd(name, is_upper)) for is_upper in (False, True))
    # This uses min and max, since `Ramps` would take a comparison of the field for another jump.
    fraction = ufl.min_value(ufl.max_value((symbol(name) - lower) / (upper - lower), 0), 1)
    is_on_ramp = ufl.And(ufl.And(upper > 0, switches_at_zero), ufl.ne(fraction, 1))
    return ufl.conditional(is_on_ramp, off + fraction * (on - off), on)


def _comparisons(expr: Expr) -> list[Expr]:
    return [node for node in unique_pre_traversal(expr) if isinstance(node, EQ | GE | GT | LE | LT | NE)]


def _compared(comparison: Expr, derived: Derived) -> set[str]:
    """The inputs of a comparison that can run out. A level that varies in space is not 0."""
    names = names_in(comparison)
    return {name for name in names if field_behind(name, derived)} if names.isdisjoint(COORDINATES) else set()
