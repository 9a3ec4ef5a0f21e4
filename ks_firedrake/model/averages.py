"""Writes a term's mean over a volume or a link, in which the fields are constant and the place is not."""

from dataclasses import dataclass, replace

import ufl
from ufl.classes import Condition, Conditional, Division, Product, Sum
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import COORDINATES, Expr, as_constant, name_of, names_in, split_product
from ..tolerances import ALMOST_ZERO
from .derived import BoundaryArea, Derived, Mean
from .terms import PLACE_AND_TIME

# Each comparison that is taken apart doubles the expression.
_MOST_BRANCHINGS = 3


def averaged(term: Expr, derived: Derived, weight: Expr | None = None, marker: int | None = None) -> Expr:
    """The term, with a :class:`Mean` for each part that depends on the place alone.

    That is exact for sums of such parts times functions of the fields, and for a choice between terms by the
    place. Any other function takes the means as its arguments.
    """
    return _Averager(derived, weight, marker=marker).mean(ufl.as_ufl(term))


def averaged_in_series(diffusion: Expr, derived: Derived) -> Expr:
    """The harmonic mean along a link, since resistances add up."""
    if _choice_by_place(split_product(diffusion, PLACE_AND_TIME)[1]) is None:
        return averaged(diffusion, derived, resistance(diffusion))
    return 1 / averaged(1 / (diffusion + ALMOST_ZERO), derived)


def resistance(diffusion: Expr, floor: float = ALMOST_ZERO) -> Expr | None:
    """As far as it is a factor that depends on the place. It is the weight of a link's parts."""
    factor = split_product(diffusion, PLACE_AND_TIME)[0]
    return 1 / ufl.max_value(factor, floor) if _has_place(factor) else None


def means_in(term: Expr, marker: int | None = None) -> list[Mean]:
    """Those that `averaged` needs."""
    derived = Derived()
    averaged(term, derived, marker=marker)
    return [each for each in derived.values() if isinstance(each, Mean)]


@dataclass(frozen=True)
class _Averager:
    """For the part of a region `where` a condition holds, after so many `branchings`."""

    derived: Derived
    weight: Expr | None
    where: Expr | None = None
    marker: int | None = None
    branchings: int = 0

    def mean(self, expr: Expr, factor: Expr | None = None) -> Expr:
        """Of the expression times a factor that depends on the place."""
        if not _has_place(expr):
            return self._scaled(expr, factor)
        if isinstance(expr, Product | Division):
            return self._of_product(expr, factor)
        if isinstance(expr, Sum) and not _is_one_formula(expr):
            return sum(self.mean(part, factor) for part in expr.ufl_operands)
        if _is_of_place(expr):
            return self._symbol(_times(factor, expr))
        if isinstance(expr, Conditional) and not _has_place(expr.ufl_operands[0]):
            condition, *branches = expr.ufl_operands
            inner = replace(self, marker=self._boundary_of(condition))
            return ufl.conditional(condition, *(inner.mean(branch, factor) for branch in branches))
        return self._of_function(expr, factor)

    def _of_product(self, expr: Expr, factor: Expr | None) -> Expr:
        outside, mixed = 1, []
        for part, is_above in _factors(expr):
            power = part if is_above else 1 / part
            if not _has_place(part):
                outside = outside * part if is_above else outside / part
            elif _is_of_place(part):
                factor = _times(factor, part) if is_above else (1 if factor is None else factor) / part
            else:
                mixed.append(power)
        if not mixed:
            return self._scaled(outside, factor)
        if len(mixed) == 1 and not isinstance(mixed[0], Division):
            return outside * self.mean(mixed[0], factor)
        whole = mixed[0]
        for part in mixed[1:]:
            whole = whole * part
        return outside * self._of_function(whole, factor)

    def _of_function(self, expr: Expr, factor: Expr | None) -> Expr:
        choice = _choice_by_place(expr)
        if choice is None or self.branchings == _MOST_BRANCHINGS:
            return self._scaled(self._of_operands(expr), factor)
        condition, *branches = choice.ufl_operands
        share, total = self._symbol(ufl.conditional(condition, 1, 0)), 0
        for holds, part, branch in zip((condition, ufl.Not(condition)), (share, 1 - share), branches):
            where = holds if self.where is None else ufl.And(self.where, holds)
            inner = replace(self, where=where, branchings=self.branchings + 1)
            # UFL would refuse to divide by a plain 0.
            branch = as_constant(float(branch)) if isinstance(branch, ufl.classes.ConstantValue) else branch
            total += ufl.conditional(
                part > 0, part * inner.mean(ufl.replace(expr, {choice: branch}), factor), 0
            )
        return total

    def _of_operands(self, expr: Expr) -> Expr:
        operands = expr.ufl_operands
        return expr._ufl_expr_reconstruct_(
            *(
                self._of_operands(each) if isinstance(each, Condition) else self.mean(each)
                for each in operands
            )
        )

    def _scaled(self, expr: Expr, factor: Expr | None) -> Expr:
        return expr if factor is None else self._symbol(factor) * expr

    def _symbol(self, formula: Expr) -> Expr:
        if name_of(formula) and self.where is None:  # a coordinate is never rough
            return formula
        return self.derived.symbol(Mean(formula, self.weight, self.where, self.marker))

    def _boundary_of(self, condition: Expr) -> int | None:
        """A boundary's flux stands under the condition that a volume has a share of its area."""
        areas = [self.derived.get(name) for name in names_in(condition)]
        return next((each.marker for each in areas if isinstance(each, BoundaryArea)), self.marker)


def _has_place(expr: Expr) -> bool:
    return not names_in(expr).isdisjoint(COORDINATES)


def _is_of_place(expr: Expr) -> bool:
    return names_in(expr).issubset(PLACE_AND_TIME)


def _is_one_formula(total: Expr) -> bool:
    """A sum is kept whole, since its parts may cancel; unless it switches, and its parts may stand still."""
    switches = any(isinstance(node, Condition) for node in unique_pre_traversal(total))
    return _is_of_place(total) and not (switches and "t" in names_in(total))


def _times(factor: Expr | None, expr: Expr) -> Expr:
    return expr if factor is None else factor * expr


def _factors(expr: Expr, is_above: bool = True) -> list[tuple[Expr, bool]]:
    """Each with whether it stands in the numerator."""
    if not isinstance(expr, Product | Division) or not _has_place(expr):
        return [(expr, is_above)]
    left, right = expr.ufl_operands
    return _factors(left, is_above) + _factors(right, is_above == isinstance(expr, Product))


def _choice_by_place(expr: Expr) -> Expr | None:
    """The outermost conditional that the place alone decides."""
    for node in unique_pre_traversal(ufl.as_ufl(expr)):
        if (
            isinstance(node, Conditional)
            and _has_place(node.ufl_operands[0])
            and _is_of_place(node.ufl_operands[0])
        ):
            return node
    return None
