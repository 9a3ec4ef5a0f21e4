"""Finds a jump or a narrow feature whose place is set by a compartment, as in (x < X).

Other such features are integrated over each volume. These depend on an unknown, and are only sampled.
"""

from collections.abc import Collection, Iterator

import ufl
from ufl.classes import Conditional, Division, Product, Sum

from ..expressions import COORDINATES, Expr, as_constant, names_in, substitute
from ..meshes.means import means_on
from ..model.derived import Mean
from ..schemes.scheme import Scheme
from .state import State


class MovingFeatures:
    """The parts of a model's terms in which the place and the compartments cannot be separated."""

    def __init__(self, scheme: Scheme) -> None:
        self._graph, model = scheme.signal_graph, scheme.model
        self._values = {name: as_constant(0.0) for name in model.compartments}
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
        means = means_on(self._graph)
        key = next((key for key, mean in self._parts if means.of(mean, t) is not None), None)
        return key and (
            f"{key} has a jump or a narrow feature whose place is set by a compartment. It is only sampled "
            "at the nodes, so it may be far off, or stall the solver. Spread it over a few cells, as with "
            "tanh."
        )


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
