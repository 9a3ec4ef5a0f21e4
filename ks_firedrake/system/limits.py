"""The bounds on the fields: which hold for a stage, and how a blend of states is brought within them."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from ..errors import SolverError
from ..expressions import Expr, Interval, names_in, substitute, symbol, value_range
from ..model.derived import BoundaryArea, DomainIntegral
from ..model.parameters import until_changed
from ..runtime.parallel import anywhere, global_maxima, global_sum
from ..schemes.fluxes import Limited, Upwind
from .balance import Balance
from .quantities import Quantities
from .running_out import ramps_above_zero
from .state import State, inflow_of
from .terms import Stage

# A history that passes a ceiling by less is left alone: that of a uniform field does so by round-off.
_ABOVE_CEILING = 1e-14


class Limits:
    """A species always has its bounds. Whether a signal must stay non-negative depends on its data.

    :param freed: the signals that have no bound, since their initial or boundary values have been negative.
    """

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities, freed: set[str]) -> None:
        self.freed = freed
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
            name: substitute(self._scheme.averaged(signal.production), {name: 0.0})
            for name, signal in unsigned.items()
            if signal.elliptic
        }

    def take_signs(self, state: State, names: Collection[str]) -> None:
        """Free those of these signals that are negative in the state, and bound the others."""
        for name in filter(names.__contains__, self.unsigned):
            self.freed.discard(name)
            self.freed.update([name] * (state[name].span[0] < 0))

    def update_from_boundaries(self, state: State, t: float) -> None:
        """Free the signals that have a negative boundary value in an accepted state."""
        self.freed.update(name for name in self.unsigned if self.is_negative_at_boundary(name, state, t))

    def ranges(self) -> dict[str, Interval]:
        """The range [0, ∞) for each field and integral that is known never to be negative."""
        kept = [name for name in self.unsigned if name not in self.freed]
        found = self._model.species_ranges() | dict.fromkeys(kept, Interval(0.0, np.inf))
        for name, quantity in self._model.derived.items():
            if isinstance(quantity, DomainIntegral) and value_range(quantity.integrand, found).lower >= 0:
                found[name] = Interval(0.0, np.inf)
        for name in list(self._production_at_zero) * len(self._production_at_zero):  # a sign is handed on
            signal = self._model.signals[name]
            sources = [
                substitute(signal.terms["production"], {name: 0.0}),
                *signal.boundary.by_key().values(),
            ]
            if all(value_range(source, found).lower >= 0 for source in sources):
                found[name] = Interval(0.0, np.inf)
        return found

    def kept_from(self, state: State) -> list[str]:
        """The fields that stay non-negative from this state on. A freed signal with no sink at 0 may too."""
        signals = [
            name
            for name in self.unsigned
            if not (name in self.freed and self.pushes(name)) and state[name].span[0] >= 0
        ]
        return [*(name for name, each in self._model.species.items() if each.lower_bound == 0), *signals]

    def bounded_from(self, state: State) -> list[str]:
        """Those fields, and the species that have other bounds than 0 below."""
        return list(dict.fromkeys([*self._model.species, *self.kept_from(state)]))

    def stage(self, start: State, t: float, dt: float, known: State, slack: float = 0.0) -> Stage:
        """A stage that keeps the fields of `kept_from` non-negative, unless a boundary value is negative."""
        # Across a negative link a signal may dip below 0. Its sink must stop all the same.
        dipping = [
            name
            for name in self.unsigned
            if not (self._balances[name].is_monotone or name in self.freed) and self.pushes(name)
        ]
        kept = [*self.kept_from(start), *dipping]
        kept = [name for name in kept if not self.is_negative_at_boundary(name, known, t)]
        stage = Stage(start, t, dt, known, kept, slack=slack)
        if not self._quantities.compared:
            return stage
        bounded = self.with_elliptic(stage, self._quantities.compared).non_negative
        return stage._replace(known=known.with_ramps(ramps_above_zero(stage, bounded, self._balances)))

    @until_changed
    def pushes(self, name: str) -> dict[float, Expr]:
        """The outward rate of a field's reactions at each bound that they may push it through."""
        ranges, balance = self._model.species_ranges(), self._balances[name]
        found = zip((balance.lower_bound, balance.upper_bound), self._outward_rates[name])
        return {
            bound: push
            for bound, push in found
            if push is not None and not value_range(push, ranges).upper <= 0
        }

    def present_push(self, name: str, bound: float, state: State, t: float) -> np.ndarray:
        """The outward rate at the field's own values. That at the bound may be far larger, as for −1/a."""
        balance = self._balances[name]
        return self._quantities.means(balance.sources, balance.graph, state, t) * (
            1 if bound == balance.upper_bound else -1
        )

    @cached_property
    def _outward_rates(self) -> dict[str, list[Expr | None]]:
        found = {}
        for name, balance in self._balances.items():
            species = self._model.species.get(name)
            ends = (species.floor, species.ceiling) if species else (0.0, None)
            found[name] = [
                None if end is None else outwards * substitute(balance.sources, {name: end})
                for end, outwards in zip(ends, (-1, 1))
            ]
        return found

    def with_elliptic(self, stage: Stage, group: Collection[str]) -> Stage:
        """Also bound the group's elliptic signals that have no sink at 0, and no source of either sign."""
        bounded = []
        for name in filter(group.__contains__, self._production_at_zero):
            (at_zero,) = self._quantities.evaluate(
                [self._production_at_zero[name]], self._balances[name].graph, stage.known, stage.t
            )
            if not (
                anywhere(self._comm, at_zero < 0) or self.is_negative_at_boundary(name, stage.known, stage.t)
            ):
                bounded.append(name)
        for _ in bounded:  # a sign may be handed down a chain
            signed = set(group).difference(stage.non_negative, bounded)
            bounded = [
                name
                for name in bounded
                if not signed & self._model.fields_in(self._model.signals[name].production)
            ]
        return stage._replace(non_negative=[*stage.non_negative, *bounded]) if bounded else stage

    def is_negative_at_boundary(self, name: str, state: State, t: float) -> bool:
        constraints = self._balances[name].constraints
        if not constraints.has_values or name in self._model.species:
            return False
        if constraints.depends_on_fields:  # they are known only after the stage
            return self._may_be_negative_at_boundary(name, freed=set(self.freed))
        return anywhere(self._comm, constraints.values(state, t) < 0)

    @until_changed
    def _may_be_negative_at_boundary(self, name: str, *, freed: set[str]) -> bool:
        values = self._model.equations[name].boundary.values.values()
        return any(value_range(value, self.ranges()).lower < 0 for value in values)

    def check(self, state: State, fault: str, with_obstacles: bool = True) -> None:
        """Raise SolverError if a species is beyond its bounds. `fault` has a `{}` for the name.

        :param with_obstacles: whether those count. A stage may start beyond one, as its multiplier acts.
        """
        for name, species in self._model.species.items():
            lowest, highest = state[name].span
            lower, upper = species.bounds if with_obstacles else (species.lower_bound, species.upper_bound)
            if not (lowest >= lower and highest <= upper):
                raise SolverError(fault.format(name))

    def limited(self, history: State, anchor: State) -> State:
        """See `Problem.limited`."""
        values, gained = {}, dict[str, float]()
        for name in self.bounded_from(anchor):
            balance, blend = self._balances[name], history[name].values
            bound = min(balance.upper_bound, self._ceiling(name, blend, anchor))
            if history[name].span[0] < balance.lower_bound or history[name].span[1] > bound:
                values[name] = _within(blend, anchor[name].values, balance, bound)
            if name in values and balance.is_species and balance.constraints.has_values:
                # What is cut off at a fixed value is drawn through the boundary again, and must count once.
                added = global_sum(
                    self._comm, (balance.graph.volumes * (values[name] - blend))[balance.constraints.nodes]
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
        is_source[balance.constraints.nodes] = True
        for area in names_in(self._model.equations[name].boundary.source):
            if isinstance(self._model.derived.get(area), BoundaryArea):
                is_source |= self._quantities.value(area, balance.graph, anchor, 0.0) > 0
        return np.inf if anywhere(self._comm, blend[is_source] > ceiling) else float(ceiling)

    @until_changed
    def _passive(self) -> list[str]:
        model = self._model
        signed = set(self._model.signals).difference(self.unsigned, self._production_at_zero)
        ranges = {
            name: Interval(0.0, np.inf) for name in model.signals if name not in signed
        } | model.species_ranges()
        reactions = {
            name: each.terms["production"] - each.decay * symbol(name) for name, each in model.signals.items()
        }
        if isinstance(self._scheme.flux, Limited | Upwind):
            for name, species in model.species.items():
                if (
                    species.velocity
                    and species.is_classical
                    and not (names_in(species.drift) or species.link_sensitivity)
                ):
                    reactions[name] = species.growth
        return [
            name
            for name, reaction in reactions.items()
            if value_range(reaction, ranges).upper <= 0
            and not (
                model.fields_in(*model.equations[name].velocity)
                or self._balances[name].graph.negative_links
                or model.equations[name].tensors
            )
        ]


def _within(history: np.ndarray, anchor: np.ndarray, balance: Balance, bound: float) -> np.ndarray:
    """The mass changes only if no values within the bounds could have it."""
    comm, volumes = balance.graph.comm, balance.graph.volumes
    lower = balance.lower_bound
    cut = np.clip(history, lower, bound)
    change = cut - history
    change[balance.constraints.nodes] = 0
    added = global_sum(comm, volumes * change)
    if added == 0:
        return cut
    available = cut - lower if added > 0 else bound - cut
    available[balance.constraints.nodes] = 0
    # Volumes at rest are left alone if the others suffice.
    shares = np.minimum(np.abs(history - anchor), available)
    if global_sum(comm, volumes * shares) < abs(added):
        shares = np.where(np.isfinite(available), available, abs(added) / balance.graph.total_volume)
    fraction = min(1.0, abs(added) / (global_sum(comm, volumes * shares) or 1.0))
    return np.clip(cut - np.sign(added) * fraction * shares, lower, bound)
