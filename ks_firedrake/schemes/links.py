"""A field's links, as expressions see them: terms in the middle, differences, flows and face values."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from ..model.derived import Coefficient, Extreme, Gradient
from ..pointwise.program import Program
from ..pointwise.slot import AT_FIRST, AT_SECOND, Slot, array_name
from ..pointwise.symbols import COORDINATES, HUGE, Expr, names_in, parameter, substitute, symbol
from . import slots
from .flow import FluidFlow, GivenFlow
from .graph import Graph
from .quantities import Quantities
from .state import Inputs, State

_ON_LINKS = " on links"
_FLOW = Slot.array("known flow")
_ALONG = [Slot.array(f"along {axis}") for axis in COORDINATES]
# A difference below this share of the values is their round-off. The square of one below the floor is lost.
_ROUND_OFF, _FLOOR = 1e-15, 1e-140


class Links:
    """Writes the expressions, and supplies their inputs. The field's own values are `slots.U`."""

    def __init__(
        self,
        name: str,
        graph: Graph,
        quantities: Quantities,
        velocity: Sequence[Expr],
        fluid_flow: FluidFlow | None,
    ) -> None:
        self.name, self.graph, self.quantities = name, graph, quantities
        self._velocity, derived = velocity, quantities.derived
        self.given_flow: GivenFlow | None = None
        self._fluid_flow = fluid_flow
        names = set().union(*map(names_in, velocity)).difference(COORDINATES, "t")
        if velocity and all(isinstance(derived.get(each), Coefficient) for each in names):
            self.given_flow = GivenFlow(velocity, graph, quantities)

    def update(self) -> None:
        """Take up what has been assigned to the model's Constants and Functions."""
        if self.given_flow:
            self.given_flow.update()

    def at_end(self, name: str, end: str) -> Expr:
        return symbol((slots.U if name == self.name else name) + end)

    def rise(self, name: str) -> Expr:
        """From the first end to the second."""
        return self.at_end(name, AT_SECOND) - self.at_end(name, AT_FIRST)

    def is_flat(self, name: str) -> Expr:
        size = abs(self.at_end(name, AT_FIRST)) + abs(self.at_end(name, AT_SECOND))
        return abs(self.rise(name)) <= _ROUND_OFF * size + _FLOOR

    def middle(self, term: Expr, known: Mapping[str, Expr] | None = None) -> Expr:
        """A term at the middle of a link, from the fields' means. `known` may replace those."""
        values = {name: self._in_the_middle(name) for name in sorted(names_in(term)) if name != "t"}
        return substitute(term, values | dict(known or {}))

    def _in_the_middle(self, name: str) -> Expr:
        quantity = self.quantities.derived.get(name)
        if name in COORDINATES or isinstance(quantity, Coefficient):
            return symbol(name + _ON_LINKS)
        if isinstance(quantity, Gradient):
            return self._gradient(quantity.field, quantity.axis)
        return self._mean(name)

    def _mean(self, name: str) -> Expr:
        return (self.at_end(name, AT_FIRST) + self.at_end(name, AT_SECOND)) / 2

    @property
    def _vector(self) -> list[Expr]:
        return [slot.here for slot in _ALONG[: self.graph.positions.shape[1]]]

    def _nodal(self, quantity: Gradient | Extreme) -> str:
        (name,) = names_in(self.quantities.derived.symbol(quantity))
        return name

    def _gradient(self, field: str, axis: int) -> Expr:
        """The mean of the ends' gradients, but along the link the difference, which sees every ripple."""
        vector = self._vector
        if axis >= len(vector):
            return parameter(0.0)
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
        if self.quantities.derived.holds(sensitivity, Gradient):
            return ufl.conditional(self.is_flat(field), 0, self.middle(sensitivity) * self.rise(field))
        return self.coefficient_of(field, sensitivity) * self.rise(field)

    def flow(self) -> Expr:
        """The velocity times the link's vector; and so, times the transmissibility, what passes its face."""
        if self.given_flow or self._fluid_flow:
            return _FLOW.here
        return sum(self.middle(part) * along for part, along in zip(self._velocity, self._vector))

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

    def inputs(self, names: Iterable[str], state: State, t: float) -> dict[str, Any]:
        """Those of the arrays `names` that come from the fields or the mesh."""
        graph, nodal = self.graph, Inputs(self.graph, state, {"t": t})
        found: dict[str, Any] = {"t": t}
        for name in names:
            source = name.removesuffix(_ON_LINKS)
            if name == _FLOW and self.given_flow:
                found[name] = self.given_flow.at(t)
            elif name == _FLOW and self._fluid_flow and state.fluid is not None:
                found[name] = self._fluid_flow.of(state.fluid)
            elif name in _ALONG:
                found[name] = graph.link_vectors[:, _ALONG.index(Slot(name))]
            elif source in COORDINATES:
                found[name] = graph.link_middles[:, COORDINATES.index(source)]
            elif source != name:
                found[name] = self.quantities.on_links(source, graph)
            elif name in state or name in self.quantities.derived:
                found[name] = graph.with_ghosts(nodal[name])
        return found

    def depending_on(self, names: Iterable[str], unknowns: Collection[str]) -> list[str]:
        """Those of the arrays `names` that change with the `unknowns`."""
        return [name for name in names if not self.quantities.fields_behind(name).isdisjoint(unknowns)]

    def evaluate(
        self, program: Program, state: State, t: float, extras: Mapping[str, Any]
    ) -> list[np.ndarray]:
        """With NumPy, on each link. `extras` are further arrays, with ghosts."""
        graph = self.graph
        names = [node.value for node in program.of_kind("input")]
        arrays = {
            slots.U: graph.with_ghosts(state[self.name].values),
            slots.TRANSMISSIBILITY: graph.transmissibility,
            **extras,
        }
        arrays |= self.inputs(dict.fromkeys(map(array_name, names)), state, t)
        ends = {AT_FIRST: graph.first, AT_SECOND: graph.second}
        inputs = {}
        for name in names:
            values, end = arrays[array_name(name)], name.removeprefix(array_name(name))
            inputs[name] = values[ends[end]] if end else values
        return [values + np.zeros(graph.links) for values in program.run(inputs)]


def _same_sign(first: Expr, second: Expr) -> Expr:
    """Their product could underflow."""
    return ufl.Or(ufl.And(first > 0, second > 0), ufl.And(first < 0, second < 0))


def _smaller(first: Expr, second: Expr) -> Expr:
    return ufl.conditional(abs(first) < abs(second), first, second)
