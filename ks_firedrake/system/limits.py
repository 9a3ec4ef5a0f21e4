"""The bounds on the fields: which hold for a stage, and how a blend of states is brought within them."""

from collections.abc import Collection, Mapping

import numpy as np

from ..errors import SolverError
from ..expressions import Interval, derivative, names_in, substitute, symbol, value_range
from ..model.derived import BoundaryArea
from ..model.parameters import until_changed
from ..parallel import anywhere, global_maxima, global_min, global_sum
from ..schemes.fluxes import Limited, Upwind
from .balance import Balance
from .quantities import Quantities
from .state import State, inflow_of
from .terms import Stage

# A history that passes a ceiling by less is left alone: that of a uniform field does so by round-off.
_ABOVE_CEILING = 1e-14


class Limits:
    """A species always has its bounds. Whether a signal must stay non-negative depends on its data."""

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities) -> None:
        self._balances, self._quantities, self.parameters = balances, quantities, quantities.parameters
        self._scheme = quantities.scheme
        self._model = quantities.scheme.model
        self._comm = quantities.scheme.comm
        unsigned = {
            name: each for name, each in self._model.signals.items() if not (each.signed or each.mean_zero)
        }
        #: The signals with a time derivative that keep their sign, if they start non-negative.
        self.unsigned = [name for name, signal in unsigned.items() if not signal.elliptic]
        self._production_at_zero = {
            name: substitute(signal.production, {name: 0.0})
            for name, signal in unsigned.items()
            if signal.elliptic
        }

    def kept_from(self, state: State) -> list[str]:
        """The fields that stay non-negative from this state on."""
        signals = [name for name in self.unsigned if global_min(self._comm, state[name].values) >= 0]
        return [*self._model.species, *signals]

    def stage(self, start: State, t: float, dt: float, known: State, slack: float = 0.0) -> Stage:
        """A stage that keeps those non-negative, unless a boundary value is negative."""
        kept = [name for name in self.kept_from(start) if not self.is_negative_at_boundary(name, t)]
        return Stage(start, t, dt, known, kept, slack=slack)

    def with_elliptic(self, stage: Stage, group: Collection[str]) -> Stage:
        """Also bound the group's elliptic signals that have no sink at 0, and no source of either sign."""
        bounded = []
        for name in filter(group.__contains__, self._production_at_zero):
            (at_zero,) = self._quantities.evaluate(
                [self._production_at_zero[name]], self._balances[name].graph, stage.known, stage.t
            )
            if not (anywhere(self._comm, at_zero < 0) or self.is_negative_at_boundary(name, stage.t)):
                bounded.append(name)
        for _ in bounded:  # a sign may be handed down a chain
            signed = set(group).difference(stage.non_negative, bounded)
            bounded = [
                name
                for name in bounded
                if not signed & self._model.fields_in(self._model.signals[name].production)
            ]
        return stage._replace(non_negative=[*stage.non_negative, *bounded]) if bounded else stage

    def is_negative_at_boundary(self, name: str, t: float) -> bool:
        balance = self._balances[name]
        may_be = balance.has_fixed_values and not balance.is_species
        return may_be and anywhere(self._comm, balance.fixed_values(t=t) < 0)

    def check(self, state: State, fault: str) -> None:
        """Raise SolverError if a species is beyond its bounds. `fault` has a `{}` for the name."""
        for name, species in self._model.species.items():
            values = state[name].values
            is_above = species.upper_bound < np.inf and values.max(initial=0) > species.upper_bound
            if anywhere(self._comm, is_above or not values.min(initial=0) >= 0):
                raise SolverError(fault.format(name))

    def limited(self, history: State, anchor: State) -> State:
        """See `Problem.limited`."""
        values, gained = {}, dict[str, float]()
        for name in self.kept_from(anchor):
            balance, blend = self._balances[name], history[name].values
            bound = min(balance.upper_bound, self._ceiling(name, blend, anchor))
            if anywhere(self._comm, blend.min(initial=0) < 0 or blend.max(initial=0) > bound):
                values[name] = _within(blend, anchor[name].values, balance, bound)
            if name in values and balance.is_species and balance.has_fixed_values:
                # What is cut off at a fixed value is drawn through the boundary again, and must count once.
                added = global_sum(
                    self._comm, (balance.graph.volumes * (values[name] - blend))[balance.fixed_nodes]
                )
                gained |= {key: history.gained[key] + added for key in (name, inflow_of(name))}
        return history.replaced(values, gained) if values else history

    def _ceiling(self, name: str, blend: np.ndarray, anchor: State) -> float:
        """A field that only spreads, is carried or is used up can never rise above its maximum.

        An implicit stage stays below the maximum of its start, so a blend must not exceed the field's.
        """
        if name not in self._passive():
            return np.inf
        ceiling, highest = global_maxima(self._comm, [anchor[name].values, blend])
        if highest <= ceiling * (1 + _ABOVE_CEILING):
            return np.inf
        # A boundary or a compressing flow can truly raise it.
        balance, flow = self._balances[name], self._balances[name].links.given_flow
        is_source = flow.compressed() if flow else np.zeros(len(blend), dtype=bool)
        is_source[balance.fixed_nodes] = True
        for area in names_in(self._model.equations[name].boundary.source):
            if isinstance(self._model.derived.get(area), BoundaryArea):
                is_source |= self._quantities.value(area, balance.graph, anchor, 0.0) > 0
        return np.inf if anywhere(self._comm, blend[is_source] > ceiling) else float(ceiling)

    @until_changed
    def _passive(self) -> list[str]:
        model = self._model
        signed = set(self._model.signals).difference(self.unsigned, self._production_at_zero)
        ranges = {name: Interval(0.0, np.inf) for name in model.field_names if name not in signed}
        reactions = {
            name: each.terms["production"] - each.decay * symbol(name) for name, each in model.signals.items()
        }
        if isinstance(self._scheme.flux, Limited | Upwind):
            for name, species in model.species.items():
                if species.velocity and not (names_in(species.drift) or species.link_sensitivity):
                    reactions[name] = species.growth
        return [
            name
            for name, reaction in reactions.items()
            if value_range(reaction, ranges).upper <= 0
            and not (
                model.fields_in(*model.equations[name].velocity) or self._balances[name].graph.negative_links
            )
        ]

    @until_changed
    def can_regrow(self, name: str) -> bool:
        """Whether a trace of a field may grow."""
        rate = substitute(derivative(self._balances[name].sources, name), {name: 0.0})
        return not value_range(rate, dict.fromkeys(self._model.field_names, Interval(0.0, np.inf))).upper <= 0


def _within(history: np.ndarray, anchor: np.ndarray, balance: Balance, bound: float) -> np.ndarray:
    """The mass changes only if no values within the bounds could have it."""
    comm, volumes = balance.graph.comm, balance.graph.volumes
    cut = np.clip(history, 0, bound)
    change = cut - history
    change[balance.fixed_nodes] = 0
    added = global_sum(comm, volumes * change)
    if added == 0:
        return cut
    available = cut.copy() if added > 0 else bound - cut
    available[balance.fixed_nodes] = 0
    # Volumes at rest are left alone if the others suffice.
    shares = np.minimum(np.abs(history - anchor), available)
    if global_sum(comm, volumes * shares) < abs(added):
        shares = available
    fraction = min(1.0, abs(added) / (global_sum(comm, volumes * shares) or 1.0))
    return np.clip(cut - np.sign(added) * fraction * shares, 0, bound)
