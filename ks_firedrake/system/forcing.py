"""Looks ahead in the terms that depend on time, so that no step passes over what they do."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from ufl.classes import BinaryCondition, Conditional, Division, Product, Sum
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Expr, Interval, Program, enclose, names_in, substitute
from ..meshes.graph import Graph
from ..parallel import global_maxima
from .balance import Balance
from .quantities import Inputs, Quantities
from .state import State

# Within a step, a term may leave the range of its two end values by this share of its size.
_UNSEEN = 0.02
# The excess of a bound that is merely too wide halves with the interval. That of a real pulse stays.
_PERSISTENT, _SURE_DEPTH = 0.7, 3
# Searches give up after this many intervals, as for a comparison of two equal formulas.
_MOST_INTERVALS = 400
_PIECES = 32


class Switch(NamedTuple):
    """The times, apart by round-off, between which a comparison changes."""

    before: float
    after: float


class Forcing:
    """The switches and pulses in a model's terms, and the supplies that are about to start a field."""

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities) -> None:
        self._balances, self._quantities, scheme = balances, quantities, quantities.scheme
        self._comm = scheme.comm
        parts: dict[Graph, list[Expr]] = {}
        conditions = []
        model = scheme.model
        terms = [
            (scheme.graph_of(name), term)
            for name, each in model.equations.items()
            for term in each.terms.values()
        ]
        terms += [(quantities.integrands[name][1], term) for name, term in model.derived.integrands().items()]
        if model.fluid:
            terms += [(scheme.signal_graph, term) for term in model.fluid.terms.values()]
        for graph, term in terms:
            if "t" in names_in(term):
                parts.setdefault(graph, []).extend(_parts(term))
                conditions += [
                    node
                    for node in unique_pre_traversal(term)
                    if isinstance(node, BinaryCondition) and names_in(node) == {"t"}
                ]
        self._parts = {graph: Program(list(dict.fromkeys(found))) for graph, found in parts.items()}
        self._conditions = Program(conditions)
        self.depends_on_time = bool(parts)

    def switches_at(self, t: float, dt: float) -> bool:
        """Whether a comparison of the time changes right after `t`, for a step of about `dt`."""
        return bool(self._conditions.results) and self._differ(t, t + _resolution(t, t + dt))

    def next_switch(self, t: float, end: float) -> Switch | None:
        """The first change in a comparison of the time, later than right after `t`."""
        resolution = _resolution(t, end)
        pending = [(t + resolution, end)] if self._conditions.results and t + resolution < end else []
        for _ in range(_MOST_INTERVALS):
            if not pending:
                break
            lower, upper = pending.pop()
            if upper - lower <= resolution:
                if self._differ(lower, upper):
                    return Switch(lower, upper)
                continue
            times = np.unique(np.linspace(lower, upper, _PIECES + 1))
            found = enclose(self._conditions, {}, {"t": Interval(times[:-1], times[1:])})
            unsure = np.any([found[node].lower != found[node].upper for node in self._conditions.results], 0)
            pending += [(float(times[i]), float(times[i + 1])) for i in np.flatnonzero(unsure)[::-1]]
        return None

    def _differ(self, first: float, second: float) -> bool:
        return self._conditions.run({"t": first}) != self._conditions.run({"t": second})

    def hides_a_pulse(self, state: State, t: float, end: float) -> bool:
        """Whether a term, or a part of it, does something between two times that neither shows."""
        with np.errstate(all="ignore"):
            return any(self._search(graph, program, state, t, end) for graph, program in self._parts.items())

    def _search(self, graph: Graph, program: Program, state: State, t: float, end: float) -> bool:
        ends = [program.run(self._quantities.inputs(graph, state, time)) for time in (t, end)]
        seen = [Interval(np.minimum(a, b), np.maximum(a, b)) for a, b in zip(*ends)]
        slack = _UNSEEN * global_maxima(self._comm, [np.maximum(-part.lower, part.upper) for part in seen])

        def excess(lower: float, upper: float) -> np.ndarray:
            times = Interval(np.float64(lower), np.float64(upper))
            found = enclose(program, self._quantities.inputs(graph, state, t), {"t": times})
            beyond = [
                np.fmax(part.lower - found[node].lower, found[node].upper - part.upper)
                for part, node in zip(seen, program.results)
            ]
            return global_maxima(self._comm, beyond)

        pending = [(t, end, 0, np.zeros(len(seen)))]
        for _ in range(_MOST_INTERVALS):
            if not pending:
                break
            lower, upper, depth, wider = pending.pop()
            possible, middle = excess(lower, upper), (lower + upper) / 2
            suspect = possible > slack
            if depth > _SURE_DEPTH:
                suspect &= possible >= _PERSISTENT * wider
            if suspect.any() and lower < middle < upper:
                if np.any(excess(middle, middle) > slack):
                    return True
                pending += [(middle, upper, depth + 1, possible), (lower, middle, depth + 1, possible)]
        return False

    def size_ahead(
        self, name: str, state: State, starting: dict[str, float], times: list[float], dt: float, size: float
    ) -> float:
        """A low estimate of what its boundary and its supply will make of a field of this `size`.

        :param starting: other sizes for the fields that are starting too.
        """
        balance = self._balances[name]

        def largest(terms: list[Expr], givens: list[dict[str, float]]) -> float:
            program = Program(terms)
            inputs = [Inputs(self._quantities, balance.graph, state, each) for each in givens]
            found = global_maxima(
                self._comm, [np.abs(value) for each in inputs for value in program.run(each)]
            )
            return float(found[np.isfinite(found)].max(initial=0))

        ahead = [starting | {"t": time} for time in times]
        estimate = largest(
            list(self._quantities.scheme.model.equations[name].boundary.values.values()), ahead
        )
        supply = [substitute(balance.sources, {name: 0.0})]
        now = largest(supply, [{"t": times[0]}])
        if now:
            # It grows in proportion to its supply, but by no more than a step of that supply.
            estimate = max(
                estimate,
                min(size / now, dt / balance.tau if balance.tau else np.inf) * largest(supply, ahead),
            )
        return estimate


def _resolution(t: float, end: float) -> float:
    """The round-off of `t`; near t = 0, that of the step."""
    return max(np.spacing(abs(t)), np.spacing(end - t) / 2).item()


def _parts(term: Expr) -> Iterator[Expr]:
    """A term, and its summands and factors that depend on time: a small pulse may ride on a large ramp."""
    if "t" in names_in(term):
        yield term
        if isinstance(term, Sum | Product | Division | Conditional):
            for operand in term.ufl_operands[isinstance(term, Conditional) :]:
                yield from _parts(operand)
