"""Finds the term that is negative or undefined in a state, and where."""

from functools import cached_property

import numpy as np

from ..parallel import anywhere, global_max
from ..pointwise.program import Program
from ..pointwise.symbols import Expr
from .flux_balance import FluxBalance
from .scheme import Scheme
from .state import Inputs, State
from .term_errors import first_place, require

# A coefficient may fall below 0 by this share of its largest value, which solves cannot tell from 0.
_ROUND_OFF = 1e-9
_NODAL = ("growth", "external", "production", "decay")


class TermCheck:
    """Its checks raise TermError, on all ranks."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._on_links: dict[str, tuple[list[str], Program]] = {}
        for name, balance in scheme.balances.items():
            if scheme.model.equations[name].has_link_terms:
                terms = (
                    balance.movement.terms if isinstance(balance, FluxBalance) else scheme.signals[name].terms
                )
                self._on_links[name] = list(terms), Program(list(terms.values()))

    def check_all(self, state: State, t: float) -> None:
        scheme = self._scheme
        if anywhere(scheme.comm, not all(np.isfinite(field.values).all() for field in state.values())):
            return  # no term is to blame
        for name, key, term in self._at_nodes:
            self._check_at_nodes(scheme.model.key(name, key), term, name, state, t)
        self.check_links(state, t)

    def check_links(self, state: State, t: float) -> dict[str, str]:
        """The terms that a solve can pass with a wrong sign. Returns where a mobility is negative."""
        scheme, overfull = self._scheme, {}
        for name, (keys, program) in self._on_links.items():
            graph = scheme.graph_of(name)
            found = dict(zip(keys, scheme.links[name].evaluate(program, state, t, {})))
            for key, values in found.items():
                where = (scheme.comm, scheme.model.key(name, key), graph.link_middles, t)
                require(np.isfinite(values), "is not finite", *where)
                if key == "diffusion":
                    require(~self._is_negative(values), "is negative", *where)
            if name in scheme.species and scheme.model.species[name].can_overfill:
                is_negative = self._is_negative(found["mobility"])
                if anywhere(scheme.comm, is_negative):
                    overfull[name] = first_place(scheme.comm, graph.link_middles, is_negative)
        return overfull

    def _is_negative(self, values: np.ndarray) -> np.ndarray:
        return values < -_ROUND_OFF * global_max(self._scheme.comm, np.abs(values))

    def _check_at_nodes(self, key: str, term: Expr, name: str, state: State, t: float) -> None:
        quantities = self._scheme.quantities
        # An integral is undefined everywhere once its integrand is somewhere, so that comes first.
        behind = quantities.derived.names_in(term)
        parts = [(quantities.home(q), program) for q, program in quantities.integrands.items() if q in behind]
        for graph, program in [*parts, (self._scheme.graph_of(name), Program([term]))]:
            values = program.run(Inputs(graph, state, {"t": t}))[0]
            require(np.isfinite(values), "is not finite", graph.comm, key, graph.positions, t)

    @cached_property
    def _at_nodes(self) -> list[tuple[str, str, Expr]]:
        """A field's name, a key and a term. Those that others are made from come first."""
        model, found = self._scheme.model, []
        convolved = [name for name, signal in model.signals.items() if signal.kernel]
        for name in dict.fromkeys([*convolved, *model.field_names]):
            equation = model.equations[name]
            terms = {key: term for key, term in equation.terms.items() if key in _NODAL}
            terms |= {f"boundary.{marker}.flux": term for marker, term in equation.boundary.sources.items()}
            if name in model.species:
                terms |= {f"sensitivity.{v}": pull for v, pull in model.species[name].attractions.items()}
            found += [(name, key, term) for key, term in terms.items()]
        return found
