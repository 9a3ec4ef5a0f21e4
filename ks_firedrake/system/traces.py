"""Which fields can grow back from a trace, so that their tails matter however small they are."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy
import ufl
from ufl.classes import BinaryCondition
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Expr, derivative, names_in, singular_parts, substitute, summands, value_range
from ..model.parameters import until_changed
from ..runtime.parallel import global_sum
from ..tolerances import ALMOST_ZERO, NEARLY_SAME, NO_SINK
from .balance import Balance
from .limits import Limits
from .quantities import Quantities
from .state import State
from .terms import Label


class Traces:
    """A trace may grow by itself, or through other fields, as the infected do through the exposed."""

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities, limits: Limits) -> None:
        self._limits = limits
        self._balances, self._quantities, self.parameters = balances, quantities, quantities.parameters
        self._model, self._network = quantities.scheme.model, quantities.scheme.network
        self._sources = {name: balance.sources for name, balance in balances.items()}
        self._paces: dict[tuple[str, tuple[str, ...]], Expr] = {}
        self._derivatives = [[self._derivative(name, other) for other in balances] for name in balances]

    @property
    @until_changed
    def regrowing(self) -> dict[str, list[str]]:
        """The fields in a loop of reactions that may have a positive growth rate, each with that loop."""
        names, ranges = list(self._balances), self._limits.ranges()
        fastest = np.array(
            [[value_range(each, ranges).upper for each in row] for row in self._derivatives], float
        )
        fastest = np.nan_to_num(fastest, nan=np.inf, posinf=np.inf, neginf=0)
        is_own = np.eye(len(names), dtype=bool)
        fastest = np.where(is_own, fastest, np.maximum(fastest, 0))
        count, labels = scipy.sparse.csgraph.connected_components(fastest > 0, connection="strong")
        found: dict[str, list[str]] = {}
        for members in (np.flatnonzero(labels == label) for label in range(count)):
            loop, rates = [names[index] for index in members], fastest[np.ix_(members, members)]
            is_closed = any(
                total.keys() == set(loop) and min(total.values()) > 0 for total in self._network.totals
            )
            if not is_closed and _may_grow(rates):
                found |= dict.fromkeys(loop, loop)
        return found

    @property
    def could_matter(self) -> bool:
        """Whether a trace could grow back with some parameters, or act through a term such as 1/v."""
        return self._has_loop or self._has_singular_term or bool(self.regrowing)

    @cached_property
    def _has_singular_term(self) -> bool:
        terms = [term for equation in self._model.equations.values() for term in equation.terms.values()]
        terms += self._model.derived.integrands().values()
        return bool(self._model.fields_in(*(part for term in terms for part in singular_parts(term))))

    @cached_property
    def _has_loop(self) -> bool:
        """Whether a field's reactions depend on it, directly or through others. A decay does not count."""
        names, pattern = list(self._balances), np.zeros((len(self._balances),) * 2)
        for row, balance in zip(pattern, self._balances.values()):
            for term in (term for term in balance.terms if Label.TRANSPORT not in term.labels):
                read = self._model.fields_in(
                    term.coefficient if Label.LINEAR in term.labels else term.formula
                )
                row += [name in read for name in names]
        return bool(np.linalg.matrix_power(pattern, len(names)).any())

    def pace(self, name: str, state: State, t: float) -> np.ndarray:
        """The sum of the sizes of a field's reactions; but 0 where it has a supply, or can run out."""
        graph = self._balances[name].graph
        return self._quantities.evaluate([self._pace(name, tuple(self.regrowing[name]))], graph, state, t)[0]

    def _pace(self, name: str, loop: tuple[str, ...]) -> Expr:
        if (name, loop) not in self._paces:
            sources = self._quantities.scheme.averaged(self._sources[name])
            from_nothing = substitute(sources, dict.fromkeys(loop, 0.0))
            can_run_out = substitute(sources, {name: ALMOST_ZERO}) < -NO_SINK
            is_other = ufl.Or(abs(from_nothing) > 0, can_run_out)
            self._paces[name, loop] = ufl.conditional(is_other, 0, sum(map(abs, summands(sources))))
        return self._paces[name, loop]

    def _derivative(self, name: str, other: str) -> Expr:
        """The derivative of a field's reactions by another field or its integrals, where both are 0."""
        sources, derived = self._sources[name], self._model.derived
        through = [
            each for each in sorted(names_in(sources)) if each == other or each in derived.integrands()
        ]
        through = [each for each in through if other in derived.behind([each])]
        growth = sum(
            derivative(sources, each) * self._inner_derivative(name, each, other) for each in through
        )
        # A trace is positive, so a term such as if(u > 0, …) is switched on for it.
        empty, growth = [name, other, *through], ufl.as_ufl(growth)
        conditions = [node for node in unique_pre_traversal(growth) if isinstance(node, BinaryCondition)]
        for_a_trace = {node: substitute(node, dict.fromkeys(empty, ALMOST_ZERO)) for node in conditions}
        return substitute(
            ufl.replace(growth, for_a_trace) if conditions else growth, dict.fromkeys(empty, 0.0)
        )

    def _inner_derivative(self, name: str, quantity: str, other: str) -> Expr:
        """The derivative of an integral in a compartment's rate by a uniform field; otherwise 1."""
        integral = self._model.derived.integrals().get(quantity)
        if not (integral and name in self._model.compartments and other in names_in(integral.integrand)):
            return 1
        weight = global_sum(self._quantities.scheme.comm, self._quantities.weights(quantity))
        return weight * derivative(integral.integrand, other)


def _may_grow(rates: np.ndarray) -> bool:
    if not np.isfinite(rates).all():
        return True
    return bool(np.linalg.eigvals(rates).real.max() > NEARLY_SAME * np.abs(np.diag(rates)).min())
