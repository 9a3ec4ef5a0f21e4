"""Finds a term that acts only in a window of a field's values, where a step has passed over that window."""

import math

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Expr, Program, names_in, summands
from ..meshes.graph import Graph
from ..model.derived import DomainIntegral
from ..runtime.parallel import global_max
from .pulses import Course
from .quantities import Inputs, Quantities
from .state import State


class Windows:
    """Bounds each term over the values of a field, or of an integral, that lie between two states.

    Values that some node has in either state are left out, since the error estimate sees those. So there is
    work to do only where a field is uniform, or changes by more than it varies in space.
    """

    def __init__(self, quantities: Quantities) -> None:
        self._quantities, scheme = quantities, quantities.scheme
        model = scheme.model
        integrals = [name for name, each in model.derived.items() if isinstance(each, DomainIntegral)]
        parts: dict[tuple[str, Graph], list[Expr]] = {}
        for field, equation in model.equations.items():
            for part in (part for term in equation.terms.values() for part in summands(term)):
                for name in (*model.field_names, *integrals):
                    if _may_have_a_window(part, name):
                        parts.setdefault((name, scheme.graph_of(field)), []).append(part)
        self._programs = {key: Program(found) for key, found in parts.items()}

    def passed(self, old: State, new: State, start: float, end: float, slack: float) -> bool:
        """Whether a term leaves the range of its values in the two states, on the way between them.

        :param slack: the excess that does not count, as a fraction of the term's size.
        """
        for (name, graph), program in self._programs.items():
            lows, highs = zip(self._span(name, graph, old, start), self._span(name, graph, new, end))
            if min(highs) < max(lows):
                course = self._course(program, name, graph, new, end, (min(highs), max(lows)))
                found = course.has_pulse(slack * course.sizes)
                if found or (found is None and course.has_sampled_pulse(slack * course.sizes)):
                    return True
        return False

    def _span(self, name: str, graph: Graph, state: State, t: float) -> tuple[float, float]:
        if name in state:
            return state[name].span
        value = global_max(graph.comm, np.ravel(self._quantities.value(name, graph, state, t)))
        return value, value

    def _course(
        self, program: Program, name: str, graph: Graph, state: State, t: float, gap: tuple[float, float]
    ) -> Course:
        def inputs(value: float) -> Inputs:
            return Inputs(self._quantities, graph, state, {"t": t, name: value})

        return Course(program, inputs, gap, math.ulp(max(map(abs, gap))), graph.comm, name)


def _may_have_a_window(term: Expr, name: str) -> bool:
    """A polynomial has none."""
    return any(
        node.ufl_operands and not _keeps_a_polynomial(node, name) for node in unique_pre_traversal(term)
    )


def _keeps_a_polynomial(node: Expr, name: str) -> bool:
    if isinstance(node, classes.Sum | classes.Product) or name not in names_in(node):
        return True
    last = node.ufl_operands[-1]
    if isinstance(node, classes.Power):
        return isinstance(last, classes.RealValue) and float(last) > 0
    return isinstance(node, classes.Division) and name not in names_in(last)
