"""Looks ahead in the terms that depend on time, so that no step passes over what they do."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Expr, Interval, Program, enclose, names_in, substitute, symbol
from ..meshes.graph import Places
from ..runtime.parallel import global_maxima
from .balance import Balance
from .pulses import Course
from .quantities import Inputs, Quantities
from .state import State

#: Within a step, a term may leave the range of its two end values by this fraction of its size.
UNSEEN = 0.02
# A fixed step may miss this fraction of the largest size that the term has had so far.
_UNSEEN_IF_FIXED = 0.2
# The search for a switch gives up after this many intervals, as for a comparison of two equal formulas.
_MOST_INTERVALS = 400
# An interval that may hold a switch is cut into this many pieces; or is sampled, once the search gives up.
_PIECES, _SAMPLES = 32, 4096
_COMPOSITE = (classes.Sum, classes.Product, classes.Division, classes.Conditional)
_PULSE_SHAPES = (
    classes.Exp,
    classes.Sin,
    classes.Cos,
    classes.MinValue,
    classes.MaxValue,
    classes.Conditional,
)


class Switch(NamedTuple):
    """The times, apart by round-off, between which a comparison changes."""

    before: float
    after: float


class Forcing:
    """The switches and pulses in a model's terms, and the supplies that are about to start a field."""

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities) -> None:
        self._balances, self._quantities, scheme = balances, quantities, quantities.scheme
        self._comm = scheme.comm
        model = scheme.model
        terms: list[tuple[Places, Expr]] = [
            (scheme.graph_of(name), term)
            for name, equation in model.equations.items()
            for term in equation.terms.values()
        ]
        terms += [(quantities.integrands[name][1], term) for name, term in model.derived.integrands().items()]
        if model.fluid:
            terms += [(scheme.signal_graph, term) for term in model.fluid.terms.values()]
        terms = [(graph, term) for graph, term in terms if "t" in names_in(term)]
        self.depends_on_time = bool(terms)
        nodes = (node for _, term in terms for node in unique_pre_traversal(term))
        conditions = list(dict.fromkeys(filter(_compares_the_time, nodes)))
        self._conditions = Program(conditions)
        # Pulses are sought between switches, where each of these comparisons has one known outcome.
        self._outcomes = [f"@comparison {index}" for index in range(len(conditions))]
        known = {node: ufl.ne(symbol(name), 0) for node, name in zip(conditions, self._outcomes)}
        changing: dict[Places, list[Expr]] = {}
        for graph, term in terms:
            if "t" in names_in(smooth := ufl.replace(term, known)):
                changing.setdefault(graph, []).append(smooth)
        self._terms = {graph: Program(found) for graph, found in changing.items()}
        self._parts = {
            graph: Program(list(dict.fromkeys(part for term in found for part in _parts(term))))
            for graph, found in changing.items()
        }
        self._largest = {graph: np.zeros(len(found)) for graph, found in changing.items()}
        #: Whether a search has given up, and has had to rely on samples.
        self.has_sampled = False

    def switches_at(self, t: float, dt: float) -> bool:
        """Whether a comparison of the time changes right after `t`, for a step of about `dt`."""
        return bool(self._conditions.results) and self._differ(t, just_after(t, t + dt))

    def next_switch(self, t: float, end: float) -> Switch | None:
        """The first change in a comparison of the time, later than right after `t`."""
        resolution = _resolution(t, end)
        pending = [(t + resolution, end)] if self._conditions.results and t + resolution < end else []
        for _ in range(_MOST_INTERVALS):
            if not pending:
                return None
            lower, upper = pending.pop()
            times = _subdivision(lower, upper, resolution, _PIECES)
            if len(times) == 2:
                if self._differ(lower, upper):
                    return Switch(lower, upper)
                continue
            found = enclose(self._conditions, {}, {"t": Interval(times[:-1], times[1:])})
            unsure = np.any([found[node].lower != found[node].upper for node in self._conditions.results], 0)
            # The bounds are rounded otherwise than the values, and may place a switch in the next piece.
            unsure |= self._changes(times)
            pending += [(float(times[i]), float(times[i + 1])) for i in np.flatnonzero(unsure)[::-1]]
        return self._sampled_switch(pending[-1][0], end, resolution) if pending else None

    def _sampled_switch(self, lower: float, upper: float, resolution: float) -> Switch | None:
        self.has_sampled = True
        while len(times := _subdivision(lower, upper, resolution, _SAMPLES)) > 2:
            changes = np.flatnonzero(self._changes(times))
            if not len(changes):
                return None
            lower, upper = times[changes[0] : changes[0] + 2].tolist()
        return Switch(lower, upper) if self._differ(lower, upper) else None

    def _changes(self, times: np.ndarray) -> np.ndarray:
        """Whether some comparison changes its outcome, between each two neighbouring times."""
        return np.logical_or.reduce(np.diff(self._conditions.run({"t": times})))

    def _differ(self, first: float, second: float) -> bool:
        return self._conditions.run({"t": first}) != self._conditions.run({"t": second})

    def hides_a_pulse(self, state: State, t: float, end: float) -> bool:
        """Whether a part of a term leaves the range of its values at two times that enclose no switch."""
        courses = self._courses(self._parts, state, t, end).values()
        return any(self._has_pulse(course, UNSEEN * course.sizes) for course in courses)

    def starts_abruptly(self, state: State, t: float, end: float) -> bool:
        """Whether a part of a term changes mostly in the first half of the time from `t` to `end`."""
        courses = self._courses(self._parts, state, t, end).values()
        return any(course.starts_abruptly(UNSEEN * course.sizes) for course in courses)

    def is_resolved(self, state: State, t: float, end: float) -> bool:
        """Whether no whole term has a pulse or fades abruptly between two times that enclose no switch.

        Each term is judged by the largest size that it has had in any call so far.
        """
        for graph, course in self._courses(self._terms, state, t, end).items():
            # A term that earlier steps have seen at this size may end at any time, as at a switch.
            is_new = course.sizes > 2 * self._largest[graph]
            self._largest[graph] = np.maximum(self._largest[graph], course.sizes)
            slack = _UNSEEN_IF_FIXED * self._largest[graph]
            if course.fades_abruptly(np.where(is_new, slack, np.inf)) or self._has_pulse(course, slack):
                return False
        return True

    def _courses(
        self, programs: dict[Places, Program], state: State, t: float, end: float
    ) -> dict[Places, Course]:
        start = just_after(t, end)
        if not (programs and start < end):
            return {}
        given = dict(zip(self._outcomes, self._conditions.run({"t": (t + end) / 2})))

        def inputs_on(graph: Places) -> Callable[[float], Inputs]:
            return lambda time: Inputs(self._quantities, graph, state, given | {"t": time})

        return {
            graph: Course(program, inputs_on(graph), (start, end), _resolution(t, end), self._comm)
            for graph, program in programs.items()
        }

    def _has_pulse(self, course: Course, slack: np.ndarray) -> bool:
        found = course.has_pulse(slack)
        if found is None:
            found = course.has_sampled_pulse(slack)
            self.has_sampled = self.has_sampled or not found
        return found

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

        ahead = [starting | {"t": time} for time in (times if self.depends_on_time else times[:1])]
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


def just_after(t: float, end: float) -> float:
    """The first time after `t` that a step from `t` to `end` can tell from `t`."""
    return t + _resolution(t, end)


def _subdivision(lower: float, upper: float, resolution: float, pieces: int) -> np.ndarray:
    """Evenly spaced times from `lower` to `upper`. There are only these two if none fits between them."""
    return np.unique(np.linspace(lower, upper, pieces + 1 if upper - lower > resolution else 2))


def _compares_the_time(node: Expr) -> bool:
    return isinstance(node, classes.BinaryCondition) and names_in(node) == {"t"}


def _parts(term: Expr, is_outer: bool = True) -> Iterator[Expr]:
    """The parts of a term that are searched for pulses on their own scales, as one may ride on a large ramp.

    These are its summands and factors, and any function inside it that can have the shape of a pulse.
    """
    if "t" in names_in(term):
        if isinstance(term, _PULSE_SHAPES) or (is_outer and not isinstance(term, classes.Condition)):
            yield term
        for operand in term.ufl_operands:
            yield from _parts(operand, is_outer and isinstance(term, _COMPOSITE))
