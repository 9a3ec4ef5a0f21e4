"""A field's links, as expressions see them: terms in the middle, differences, flows and face values."""

from collections.abc import Mapping

import ufl

from ..expressions import (
    AT_FIRST,
    AT_SECOND,
    COORDINATES,
    HUGE,
    Expr,
    as_constant,
    names_in,
    substitute,
    symbol,
)
from ..meshes.graph import Graph
from ..model.derived import Coefficient, Derived, Extreme, Gradient
from ..model.parameters import Parameters
from ..model.terms import PLACE_AND_TIME, Equation
from ..tolerances import ROUND_OFF
from . import slots
from .flow import GivenFlow

#: How the name of a coordinate or a Function ends, where it is read at the middles of the links.
ON_LINKS = " on links"
# The square of a difference below this is lost.
_FLOOR = 1e-140


class Links:
    """Writes the expressions. The field's own values are `slots.U`.

    :param derived: gradients and extremes that the expressions need are entered here.
    """

    def __init__(self, equation: Equation, graph: Graph, derived: Derived, parameters: Parameters) -> None:
        self.name, self.graph, self.derived, self._equation = equation.name, graph, derived, equation
        self.given_flow: GivenFlow | None = None
        names = set().union(*map(names_in, equation.velocity)).difference(PLACE_AND_TIME)
        if equation.velocity and all(isinstance(derived.get(each), Coefficient) for each in names):
            self.given_flow = GivenFlow(equation.velocity, graph, derived, parameters)

    def at_end(self, name: str, end: str) -> Expr:
        """A field or a quantity, at the first or the second end."""
        return symbol((slots.U if name == self.name else name) + end)

    def rise(self, name: str) -> Expr:
        """From the first end to the second."""
        return self.at_end(name, AT_SECOND) - self.at_end(name, AT_FIRST)

    def is_flat(self, name: str) -> Expr:
        """The condition that the rise is round-off."""
        size = abs(self.at_end(name, AT_FIRST)) + abs(self.at_end(name, AT_SECOND))
        return abs(self.rise(name)) <= 2 * ROUND_OFF * size + _FLOOR

    def middle(self, term: Expr, known: Mapping[str, Expr] | None = None) -> Expr:
        """A term at the middle of a link, from the fields' means. `known` may replace those."""
        values = {name: self._in_the_middle(name) for name in sorted(names_in(term)) if name != "t"}
        return substitute(term, values | dict(known or {}))

    def _in_the_middle(self, name: str) -> Expr:
        quantity = self.derived.get(name)
        if name in COORDINATES or isinstance(quantity, Coefficient):
            return symbol(name + ON_LINKS)
        if isinstance(quantity, Gradient):
            return self._gradient(quantity.field, quantity.axis)
        return self._mean(name)

    def _mean(self, name: str) -> Expr:
        return (self.at_end(name, AT_FIRST) + self.at_end(name, AT_SECOND)) / 2

    @property
    def _vector(self) -> list[Expr]:
        return [slot.here for slot in slots.ALONG[: self.graph.positions.shape[1]]]

    def _nodal(self, quantity: Gradient | Extreme) -> str:
        (name,) = names_in(self.derived.symbol(quantity))
        return name

    def _gradient(self, field: str, axis: int) -> Expr:
        """The mean of the ends' gradients, but along the link the difference, which sees every ripple."""
        vector = self._vector
        if axis >= len(vector):
            return as_constant(0.0)
        if len(vector) == 1:
            return self.rise(field) / vector[0]
        means = [self._mean(self._nodal(Gradient(field, each))) for each in range(len(vector))]
        missing = self.rise(field) - sum(mean * along for mean, along in zip(means, vector))
        return means[axis] + missing * vector[axis] / sum(along * along for along in vector)

    def coefficient_of(self, field: str, term: Expr, known: Mapping[str, Expr] | None = None) -> Expr:
        """A term that multiplies the gradient of a field. It need not be defined where that is 0."""
        value = self.middle(term, known)
        is_void = ufl.And(self.is_flat(field), ufl.Not(abs(value) < HUGE))
        return ufl.conditional(is_void, 0, value)

    def pull(self, field: str, sensitivity: Expr) -> Expr:
        """Sensitivity times rise. One such as 1/|∇v| must not turn round-off into full speed."""
        if self.derived.holds(sensitivity, Gradient):
            return ufl.conditional(self.is_flat(field), 0, self.middle(sensitivity) * self.rise(field))
        return self.coefficient_of(field, sensitivity) * self.rise(field)

    def flow(self) -> Expr:
        """The velocity times the link's vector; and so, times the transmissibility, what passes its face."""
        if self.given_flow or self._equation.is_in_fluid:
            return slots.KNOWN_FLOW.here
        return sum(self.middle(part) * along for part, along in zip(self._equation.velocity, self._vector))

    def to_the_face(self, end: str) -> Expr:
        """The field's change from one end to the middle, by Koren's limiter.

        It is that of a parabola, but passes neither the other end nor the room that the node has below
        (or above) it among its neighbours. So nothing flows out of a minimum faster than its own value.
        """
        own, sign = self.at_end(self.name, end), 1 if end == AT_FIRST else -1
        ahead = sign * self.rise(self.name)
        slope = sum(
            self.at_end(self._nodal(Gradient(self.name, axis)), end) * along
            for axis, along in enumerate(self._vector)
        )
        smooth = sign * slope / 3 + ahead / 6
        lowest, highest = (self.at_end(self._nodal(Extreme(self.name, top)), end) for top in (False, True))
        room = ufl.conditional(ahead > 0, own - lowest, own - highest)
        room = ufl.conditional(slots.FIXED.at(end) > 0, ahead, room)  # a fixed value cannot overshoot
        most = ufl.conditional(abs(room) < abs(ahead), room, ahead)
        return ufl.conditional(_same_sign(smooth, most), _smaller(smooth, most), 0)


def _same_sign(first: Expr, second: Expr) -> Expr:
    """Their product could underflow."""
    return ufl.Or(ufl.And(first > 0, second > 0), ufl.And(first < 0, second < 0))


def _smaller(first: Expr, second: Expr) -> Expr:
    return ufl.conditional(abs(first) < abs(second), first, second)
