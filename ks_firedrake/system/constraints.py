"""The constraints that replace some of a field's equations: Dirichlet values, or a mean of 0.

Time steps, steady states and `System.rate` all impose them through these classes.
"""

from collections.abc import Mapping

import numpy as np

from ..meshes.boundary import boundary_nodes
from ..meshes.graph import Graph
from ..model.averages import averaged
from ..model.parameters import until_changed
from ..model.switches import with_switches_ramped
from ..runtime.parallel import require
from .quantities import Quantities, Tangent
from .state import NO_FIELDS, State

_NONE = np.empty(0, dtype=int)


class Constraints:
    """The constraints of a field that has none. It is false in a test, and its subclasses are true."""

    #: This rank's nodes that have Dirichlet values.
    nodes = _NONE
    #: The node that stands for the mean in a sparse matrix, on the rank that owns it.
    pinned = _NONE
    #: Whether there are Dirichlet values on any rank; and whether they depend on the fields.
    has_values = depends_on_fields = False

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        #: 1 at the Dirichlet nodes and 0 elsewhere, with ghosts.
        self.indicator = graph.with_ghosts(1.0 * np.isin(np.arange(graph.owned), self.nodes))

    def __bool__(self) -> bool:
        return type(self) is not Constraints

    def values(self, state: State, t: float) -> np.ndarray:
        """The Dirichlet values at `nodes`."""
        return np.empty(0)

    def value_changes(self, tangent: Tangent, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The first-order change of the Dirichlet values, for these changes of the blocks."""
        return np.empty(0)

    def check(self, state: State, t: float) -> None:
        """Raise TermError for a Dirichlet value that the field cannot take."""

    def imposed(self, values: np.ndarray, state: State, t: float) -> np.ndarray:
        """The field's values, changed so that they meet the constraints. The argument is left as it is."""
        return values

    def project(self, amounts: np.ndarray) -> None:
        """Remove, in place, the part of a source that the constraints absorb."""

    def constrain(self, rates: np.ndarray, values: np.ndarray, given: np.ndarray) -> None:
        """Turn the sums of a field's terms into its rows of F, in place. This map is linear.

        :param values: the field.
        :param given: its Dirichlet values.
        """


class ZeroMean(Constraints):
    """A mean of 0, for an elliptic signal whose equation determines it only up to a constant."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.pinned = np.flatnonzero(graph.is_anchor)

    def imposed(self, values: np.ndarray, state: State, t: float) -> np.ndarray:
        return values - self.graph.mean(values)

    def project(self, amounts: np.ndarray) -> None:
        amounts -= self.graph.uniform_part(amounts)

    def constrain(self, rates: np.ndarray, values: np.ndarray, given: np.ndarray) -> None:
        rates -= self.graph.uniform_part(rates + self.graph.volumes * values)


class Dirichlet(Constraints):
    """Given values on some boundaries. Where two boundaries meet, the later one holds."""

    has_values = True

    def __init__(self, name: str, quantities: Quantities) -> None:
        scheme, self._name, self._quantities = quantities.scheme, name, quantities
        self._model, self.parameters, graph = scheme.model, scheme.parameters, scheme.graph_of(name)
        given = scheme.model.equations[name].boundary.values
        self._terms = [
            averaged(with_switches_ramped(value, scheme.derived), scheme.derived, marker=marker)
            for marker, value in given.items()
        ]
        self._nodes_of = {marker: boundary_nodes(graph, marker) for marker in given}
        self.nodes = np.unique(np.concatenate(list(self._nodes_of.values())))
        self.depends_on_fields = bool(scheme.model.fields_in(*given.values()))
        super().__init__(graph)

    def values(self, state: State, t: float) -> np.ndarray:
        if self.depends_on_fields:  # a guess may be wrong, so only the solution is checked
            return self._at_nodes(self._quantities.evaluate(self._terms, self.graph, state, t))
        return self._checked_values(t=t)

    @until_changed
    def _checked_values(self, *, t: float) -> np.ndarray:
        self.check(NO_FIELDS, t)
        return self._at_nodes(self._quantities.evaluate(self._terms, self.graph, NO_FIELDS, t))

    def value_changes(self, tangent: Tangent, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        return self._at_nodes([tangent.of_term(term, self.graph, changes) for term in self._terms])

    def _at_nodes(self, by_boundary: list[np.ndarray]) -> np.ndarray:
        values = np.zeros(self.graph.owned)
        for nodes, given in zip(self._nodes_of.values(), by_boundary):
            values[nodes] = given[nodes]
        return values[self.nodes]

    def check(self, state: State, t: float) -> None:
        graph, species = self.graph, self._model.species.get(self._name)
        found = self._quantities.evaluate(self._terms, graph, state, t)
        for (marker, nodes), values in zip(self._nodes_of.items(), found):
            where = (graph.comm, self._model.key(self._name, f"boundary.{marker}"), graph.positions[nodes], t)
            require(np.isfinite(values[nodes]), "is not finite", *where)
            if species:
                lower, upper = species.bounds
                if species.is_of_fourth_order:
                    fault = "lies on an obstacle, where it leaves the flux undetermined; use a wall or a flux"
                    require(~np.isin(values[nodes], species.obstacles), fault, *where)
                require(
                    values[nodes] >= lower,
                    f"is below the bound {lower:g}" if lower else "is negative",
                    *where,
                )
                require(values[nodes] <= upper, f"is beyond {species.upper_bound_in_words}", *where)

    def imposed(self, values: np.ndarray, state: State, t: float) -> np.ndarray:
        values = values.copy()
        values[self.nodes] = self.values(state, t)
        return values

    def project(self, amounts: np.ndarray) -> None:
        amounts[self.nodes] = 0

    def constrain(self, rates: np.ndarray, values: np.ndarray, given: np.ndarray) -> None:
        rates[self.nodes] = given - values[self.nodes]


def constraints_of(name: str, quantities: Quantities) -> Constraints:
    """The constraints on the field of this name."""
    model, graph = quantities.scheme.model, quantities.scheme.graph_of(name)
    if model.equations[name].boundary.values:
        return Dirichlet(name, quantities)
    return ZeroMean(graph) if name in model.signals and model.signals[name].mean_zero else Constraints(graph)
