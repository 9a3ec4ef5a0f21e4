"""A field's links, as expressions see them: terms in the middle, differences, flows and face values."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import ufl

from ..expressions import (
    AT_FIRST,
    AT_SECOND,
    COORDINATES,
    ENDS,
    HUGE,
    Expr,
    as_constant,
    evaluate,
    finite_or_zero,
    is_affine,
    names_in,
    probes,
    substitute,
    symbol,
)
from ..meshes.graph import Graph
from ..model.averages import averaged, averaged_in_series, resistance
from ..model.derived import Coefficient, Derived, Extreme, Gradient, Mean
from ..model.linear_terms import FAINT_GRADIENTS, HAS_LIMIT
from ..model.parameters import Parameters
from ..model.switches import with_switches_ramped
from ..model.tensors import Tensor, contracted
from ..model.terms import PLACE_AND_TIME, Equation, is_given
from ..tolerances import ROUND_OFF
from . import slots
from .along_links import not_far_too_small, piece_by_piece, thresholds
from .flow import GivenFlow
from .seam import Seam
from .tensor_links import TensorWeights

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
        self._resistance = resistance(equation.terms.get("diffusion", ufl.zero()))
        external = equation.terms.get("external", 0)
        self.seam = Seam(external, graph, parameters) if Seam.concerns(external, graph) else None
        tensor = equation.tensors.get("diffusion")
        self.tensor_weights = TensorWeights(tensor, graph, derived, parameters) if tensor else None
        self.given_flow: GivenFlow | None = None
        if is_given(equation.velocity, derived):
            self.given_flow = GivenFlow(equation.velocity, graph, derived, parameters)

    def at_end(self, name: str, end: str) -> Expr:
        """A field or a quantity, at the first or the second end."""
        return symbol((slots.U if name == self.name else name) + end)

    def rise(self, name: str) -> Expr:
        """From the first end to the second."""
        return self.at_end(name, AT_SECOND) - self.at_end(name, AT_FIRST)

    def is_flat(self, name: str) -> Expr:
        """The condition that the rise is round-off."""
        return self._is_round_off(name, abs(self.rise(name)))

    def _is_round_off(self, name: str, change: Expr) -> Expr:
        size = abs(self.at_end(name, AT_FIRST)) + abs(self.at_end(name, AT_SECOND))
        return change <= 2 * ROUND_OFF * size + _FLOOR

    def middle(self, term: Expr, known: Mapping[str, Expr] | None = None) -> Expr:
        """A term at the middle of a link, from the fields' means. `known` may replace those.

        Where the place matters within the link, each part counts as much as it resists diffusion.
        """
        return self._with_means(averaged(term, self.derived, self._resistance), known)

    def _with_means(self, term: Expr, known: Mapping[str, Expr] | None) -> Expr:
        term = with_switches_ramped(term, self.derived, but_for=[self.name])
        values = {name: self._in_the_middle(name) for name in sorted(names_in(term)) if name != "t"}
        return substitute(term, values | dict(known or {}))

    def _in_the_middle(self, name: str) -> Expr:
        quantity = self.derived.get(name)
        if name in COORDINATES or isinstance(quantity, Coefficient | Mean):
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
        if self.graph.degree > 1:  # the nodes' own gradients see every ripple, and are smooth
            return self._mean(self._nodal(Gradient(field, axis)))
        if len(vector) == 1:
            return self.rise(field) / vector[0]
        means = [self._mean(self._nodal(Gradient(field, each))) for each in range(len(vector))]
        missing = self.rise(field) - sum(mean * along for mean, along in zip(means, vector))
        return means[axis] + missing * vector[axis] / sum(along * along for along in vector)

    def diffusion(self, term: Expr, seen: Callable[[Expr], Expr] = lambda value: value) -> Expr:
        """The link's. It need not be defined where the field is flat.

        :param seen: gives the value that the term is to see, from the field's.
        """
        if "diffusion" in self._equation.tensors:  # this is its part along the link
            vector = self._vector
            return contracted(vector, self.diffusion_tensor, vector) / sum(along * along for along in vector)
        in_series = averaged_in_series(term, self.derived)

        def at(value: Expr) -> Expr:
            return self._with_means(in_series, {self.name: seen(value)})

        found = self._between_ends(self.name, term, at, {})
        if not is_affine(term, self.name):
            found = not_far_too_small(found, lambda share: at(self._on_the_way(self.name, share)))
        is_known = self.derived.names_in(term).difference(self.derived).issubset(PLACE_AND_TIME)
        return found if is_known else self._unless_void(self.name, found, self._limit(term, {}))

    @cached_property
    def diffusion_tensor(self) -> Tensor:
        """The diffusion tensor at the link's middle."""
        return [list(map(self._along, row)) for row in self._equation.tensors["diffusion"]]

    @cached_property
    def tensor_conductance(self) -> Expr:
        """What takes the place of diffusion times transmissibility. It may be negative."""
        assert self.tensor_weights
        return sum(
            self._along(factor) * weights.here for weights, factor in self.tensor_weights.factors.items()
        )

    def _along(self, term: Expr) -> Expr:
        return self._between_ends(self.name, term, lambda value: self.middle(term, {self.name: value}), {})

    def pull(self, field: str, sensitivity: Expr, known: Mapping[str, Expr]) -> Expr:
        """Sensitivity times rise. One such as 1/|∇v| must not turn round-off into full speed."""
        if tensor := self._equation.tensors.get(f"sensitivity.{field}"):
            return self._tensor_pull(field, tensor, known)
        found = self._between_ends(
            field, sensitivity, lambda value: self.middle(sensitivity, {**known, field: value}), known
        )
        if self.derived.holds(sensitivity, Gradient):
            return ufl.conditional(self.is_flat(field), self._limit(sensitivity, known), found) * self.rise(
                field
            )
        return self._unless_void(field, found) * self.rise(field)

    def _tensor_pull(self, field: str, tensor: Tensor, known: Mapping[str, Expr]) -> Expr:
        gradient, vector = [self._gradient(field, axis) for axis in range(len(tensor))], self._vector
        is_flat = self._is_round_off(field, ufl.sqrt(sum(g**2 for g in gradient) * sum(d**2 for d in vector)))

        def on_link(entry: Expr) -> Expr:
            found = self.middle(entry, known)
            is_void = (
                is_flat
                if self.derived.holds(entry, Gradient)
                else ufl.And(is_flat, ufl.Not(abs(found) < HUGE))
            )
            return ufl.conditional(is_void, self._limit(entry, known), found)

        return contracted(vector, [list(map(on_link, row)) for row in tensor], gradient)

    def _limit(self, term: Expr, known: Mapping[str, Expr]) -> Expr:
        """A term's limit as its gradients vanish, or 0 without one. The Jacobian of a flat field needs it."""
        gradients = [name for name in names_in(term) if isinstance(self.derived.get(name), Gradient)]
        if not gradients:
            return ufl.zero()
        inputs = probes(names_in(term))
        first, second = (
            evaluate(term, inputs | dict.fromkeys(gradients, faint)) for faint in FAINT_GRADIENTS
        )
        if not np.allclose(first, second, equal_nan=True, **HAS_LIMIT):
            return ufl.zero()
        return finite_or_zero(self.middle(term, {**known, **dict.fromkeys(gradients, FAINT_GRADIENTS[0])}))

    def _between_ends(
        self, field: str, term: Expr, at: Callable[[Expr], Expr], known: Mapping[str, Expr]
    ) -> Expr:
        """The mean of a term that multiplies a field's gradient. `at` gives it for a value of the field."""
        ends = [
            tuple(self.middle(each, {**known, field: self.at_end(field, end)}) for end in ENDS)
            for each in thresholds(term, field)
        ]
        if not ends:
            return at(self._mean(field))
        return piece_by_piece(lambda share: at(self._on_the_way(field, share)), ends)

    def _on_the_way(self, field: str, share: Expr) -> Expr:
        return self.at_end(field, AT_FIRST) + share * self.rise(field)

    def _unless_void(self, field: str, coefficient: Expr, instead: Expr = 0) -> Expr:
        is_void = ufl.And(self.is_flat(field), ufl.Not(abs(coefficient) < HUGE))
        return ufl.conditional(is_void, instead, coefficient)

    def flow(self, known: Mapping[str, Expr] | None = None) -> Expr:
        """The velocity times the link's vector; and so, times the transmissibility, what passes its face."""
        if self.given_flow or self._equation.is_in_fluid:
            return slots.KNOWN_FLOW.here
        parts = zip(self._equation.velocity, self._vector)
        return sum(self.middle(part, known) * along for part, along in parts)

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
