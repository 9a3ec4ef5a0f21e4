"""Finds a jump or a narrow feature whose place is set by a compartment, as in (x < X).

Other such features are integrated over each volume. These depend on an unknown, and are only sampled.
"""

from collections.abc import Collection, Iterator

import numpy as np
import ufl
from ufl.classes import Conditional, Division, Product, Sum

from ..expressions import COORDINATES, Expr, as_constant, evaluate, names_in, substitute
from ..meshes.means import means_on
from ..model.derived import Mean
from ..runtime.parallel import global_maxima
from ..schemes.scheme import Scheme
from .state import State

# Below this fraction of its largest size, what is left in the domain is the tail of a feature that has gone.
_TAIL = 1e-2


class MovingFeatures:
    """The parts of a model's terms in which the place and the compartments cannot be separated."""

    def __init__(self, scheme: Scheme) -> None:
        self._graph, model = scheme.signal_graph, scheme.model
        self._values = {name: as_constant(0.0) for name in model.compartments}
        self._largest: dict[int, float] = {}
        self._parts: list[tuple[str, Mean]] = []
        for name, equation in model.equations.items() if model.compartments else ():
            for key, term in equation.terms.items():
                behind = model.derived.names_in(term)
                integrands = [part for key, part in model.derived.integrands().items() if key in behind]
                self._parts += [
                    (model.key(name, key), Mean(substitute(part, self._values)))
                    for whole in (term, *integrands)
                    for part in _mixed_parts(ufl.as_ufl(whole), model.compartments)
                ]

    def note(self, state: State, t: float) -> str | None:
        """The note on a term with such a feature that the nodes now misrepresent. Call this on all ranks."""
        for name, constant in self._values.items() if self._parts else ():
            constant.assign(state[name].mass)
        key = next(
            (key for index, (key, _) in enumerate(self._parts) if self._is_misrepresented(index, t)), None
        )
        return key and (
            f"{key} has a jump or a narrow feature whose place is set by a compartment. It is only sampled "
            "at the nodes, so it may be far off, or stall the solver. Spread it over a few cells, as with "
            "tanh."
        )

    def _is_misrepresented(self, index: int, t: float) -> bool:
        graph, mean = self._graph, self._parts[index][1]
        found = means_on(graph).of(mean, t)
        sampled = evaluate(mean.formula, {**graph.coordinates, "t": t})
        size = global_maxima(graph.comm, [np.abs(sampled), np.abs(sampled if found is None else found)]).max()
        self._largest[index] = max(self._largest.get(index, 0.0), size)
        return found is not None and not size < _TAIL * self._largest[index]


def _mixed_parts(expr: Expr, compartments: Collection[str]) -> Iterator[Expr]:
    """The largest functions of the place and the compartments alone that are no sums or products."""
    names = names_in(expr)
    if names.isdisjoint(COORDINATES) or names.isdisjoint(compartments):
        return
    if isinstance(expr, Conditional) and names_in(expr.ufl_operands[0]) != names:
        parts = [ufl.conditional(expr.ufl_operands[0], 1, 0), *expr.ufl_operands[1:]]
    elif isinstance(expr, Division) and names_in(expr.ufl_operands[0]):
        parts = [expr.ufl_operands[0], 1 / expr.ufl_operands[1]]
    elif isinstance(expr, Sum | Product) or not names <= {*COORDINATES, "t", *compartments}:
        parts = [part for part in expr.ufl_operands if not isinstance(part, ufl.classes.Condition)]
    else:
        yield expr
        return
    for part in parts:
        yield from _mixed_parts(part, compartments)
