"""The order of a field's equation in space, which decides how many boundary conditions it takes."""

from collections.abc import Mapping

from ..expressions import constant_value, names_in
from .derived import Derived, Gradient, Laplacian
from .terms import Equation

# By the kind of a term: how often the equation differentiates what that term holds.
_DIFFERENTIATED = {"external": 2, "velocity": 1, "diffusion": 1, "mobility": 1, "sensitivity": 1}


def order_through_laplacians(name: str, equations: Mapping[str, Equation], derived: Derived) -> int:
    """The most derivatives with which a field's Laplacian acts back on it, directly or through other fields.

    A field in between that diffuses takes two away again. The result is 0 if nothing comes back.
    """

    def longest(reader: str, order: int, passed: frozenset[str]) -> int:
        found = 0
        for field, more, is_laplacian in _dependencies(equations[reader], derived):
            if field == name and is_laplacian:
                found = max(found, order + more)
            elif field in equations and field not in passed:
                smooths = constant_value(equations[field].terms.get("diffusion", 0)) != 0
                found = max(found, longest(field, order + more - 2 * smooths, passed | {field}))
        return found

    return longest(name, 0, frozenset([name]))


def _dependencies(equation: Equation, derived: Derived) -> set[tuple[str, int, bool]]:
    """Each name that an equation reads, how often it differentiates it, and whether by a Laplacian."""
    found = {(equation.name, 4, True)} if "gradient_energy" in equation.terms else set()
    for key, term in equation.terms.items():
        kind, _, other = key.partition("[")[0].partition(".")
        if kind == "sensitivity":
            found.add((other, 2, False))
        for name in names_in(term):
            quantity, order = derived.get(name), _DIFFERENTIATED.get(kind, 0)
            if isinstance(quantity, Laplacian):
                found.add((quantity.field, order + 2 * quantity.power, True))
            elif isinstance(quantity, Gradient):
                found.add((quantity.field, order + 1, False))
            else:
                found.add((name, order, False))
    return found
