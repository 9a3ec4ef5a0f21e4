"""Finds the term that is negative or undefined in a state, and where."""

from collections.abc import Mapping

import numpy as np

from ..errors import TermError
from ..expressions import Expr
from ..model.tensors import is_indefinite
from ..runtime.parallel import anywhere, first_place, global_max, global_sum, require
from ..tolerances import NEARLY_SAME
from .balance import Balance
from .local_theory import LocalTheory
from .quantities import Quantities
from .state import State
from .well_posedness import check_well_posed

_NODAL = ("growth", "external", "production", "decay")


class TermChecks:
    """Checks of a model's terms, which raise TermError on all ranks."""

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities, theory: LocalTheory) -> None:
        self._balances, self._theory = balances, theory
        self._quantities, self._scheme, self._model = quantities, quantities.scheme, quantities.scheme.model
        self._with_link_terms = [name for name, each in self._model.equations.items() if each.has_link_terms]
        self._has_laplacians = bool(self._model.derived.laplacians_in(*self._model.expressions))

    def everywhere(self, state: State, t: float) -> None:
        """Check all terms, at the nodes and on the links."""
        model = self._model
        if anywhere(self._scheme.comm, not all(np.isfinite(field.values).all() for field in state.values())):
            return  # no term is to blame
        convolved = [name for name, signal in model.signals.items() if signal.kernel]
        for name in dict.fromkeys([*convolved, *model.field_names]):  # first those that others are made from
            equation = model.equations[name]
            terms = {key: term for key, term in equation.terms.items() if key in _NODAL}
            terms |= {f"boundary.{marker}.flux": term for marker, term in equation.boundary.sources.items()}
            if name in model.species:
                terms |= {f"sensitivity.{v}": pull for v, pull in model.species[name].attractions.items()}
            for key, term in terms.items():
                self.at_nodes(name, key, term, state, t)
            self._balances[name].constraints.check(state, t)
        self.on_links(state, t)

    def diffusions(self, state: State, t: float) -> None:
        """Check the signals' diffusions, as far as they are known before a solve."""
        for name in self._model.signals:
            self._balances[name].conductances(state, t)

    def at_nodes(self, name: str, key: str, term: Expr, state: State, t: float) -> None:
        """Check that one term of a field is finite."""
        # An integral is undefined everywhere once its integrand is somewhere, so that comes first.
        behind = self._model.derived.names_in(term)
        quantities, integrals = self._quantities, self._model.derived.integrals()
        parts = [
            (*part, quantities.weights(integral) == 0 if integral in integrals else False)
            for integral, part in quantities.integrands.items()
            if integral in behind
        ]
        for part, places, is_unused in [*parts, (term, self._scheme.graph_of(name), False)]:
            (values,) = quantities.evaluate([part], places, state, t)
            where = (places.comm, self._model.key(name, key), places.positions, t)
            require(np.isfinite(values) | is_unused, "is not finite", *where)

    def on_links(self, state: State, t: float) -> dict[str, str]:
        """Check the terms that a solve can pass with a wrong sign. Returns where a mobility is negative."""
        scheme, overfull = self._scheme, {}
        for name in self._with_link_terms:
            links, terms = scheme.links[name], scheme.transport[name].terms
            found = dict(
                zip(terms, self._quantities.evaluate_on_links(list(terms.values()), links, state, t))
            )
            for key, values in found.items():
                where = (scheme.comm, self._model.key(name, key), links.graph.link_middles, t)
                require(np.isfinite(values), "is not finite", *where)
                if key == "diffusion" and key in self._model.equations[name].tensors:
                    require(~self._is_indefinite(name, state, t), "is not positive semidefinite", *where)
                    self._check_smoothing(name, state, t)
                elif key == "diffusion" or (key == "mobility" and self._forbids_negative_mobility(name)):
                    require(~self._is_negative(values), "is negative", *where)
            if name in self._model.species and self._model.species[name].can_overfill:
                is_negative = self._is_negative(found["mobility"])
                if anywhere(scheme.comm, is_negative):
                    overfull[name] = first_place(scheme.comm, links.graph.link_middles, is_negative)
        for name in self._model.multipliers:
            self._check_room(name, state, t)
        if self._has_laplacians:
            check_well_posed(self._theory, state, t)
        return overfull

    def _check_room(self, name: str, state: State, t: float) -> None:
        """A multiplier can only move mass. It has nowhere to put it once all nodes lie on one obstacle."""
        balance, (low, high) = self._balances[name], state[name].span
        for bound, outwards in zip(self._model.species[name].obstacles, (-1, 1)):
            margin = NEARLY_SAME * (abs(bound) or self._scheme.calibration.densities[name])
            if np.isfinite(bound) and max(high - bound, bound - low) <= margin and not balance.constraints:
                full = state.replaced({name: np.full(balance.graph.owned, bound)})
                source = balance.graph.mean(self._quantities.means(balance.sources, balance.graph, full, t))
                if outwards * source > 0:
                    raise TermError(
                        f"{name} has reached its bound {bound:g} everywhere at t = {t:.9g}, and its sources "
                        f"go on, so there is no solution. Let them vanish at {name} = {bound:g}"
                    )

    def _forbids_negative_mobility(self, name: str) -> bool:
        """Whether a negative mobility would make the species' equation ill-posed, and is not stopped at 0."""
        return not (self._model.species[name].is_classical or self._model.species[name].can_overfill)

    def _check_smoothing(self, name: str, state: State, t: float) -> None:
        """A tensor's dependence on the fields is taken link by link, so its matrix may be indefinite."""
        links = self._scheme.links[name]
        graph, own = links.graph, slice(links.graph.owned_links)
        (conductances,) = self._quantities.evaluate_on_links([links.tensor_conductance], links, state, t)
        values = graph.with_ghosts(state[name].values)
        parts = (conductances * (values[graph.first] - values[graph.second]) ** 2)[own]
        if global_sum(graph.comm, parts + NEARLY_SAME * np.abs(parts)) < 0:
            raise TermError(
                f"{self._model.key(name, 'diffusion')}: at t = {t:.9g} it changes so much from link to link "
                f"that it sharpens {name}. Use more cells"
            )

    def _is_indefinite(self, name: str, state: State, t: float) -> np.ndarray:
        links, tensor = self._scheme.links[name], self._scheme.links[name].diffusion_tensor
        entries = self._quantities.evaluate_on_links(
            [entry for row in tensor for entry in row], links, state, t
        )
        return is_indefinite(np.transpose(entries).reshape(-1, len(tensor), len(tensor)))

    def _is_negative(self, values: np.ndarray) -> np.ndarray:
        """Where the values are negative by more than the error of a solve."""
        return values < -NEARLY_SAME * global_max(self._scheme.comm, np.abs(values))
