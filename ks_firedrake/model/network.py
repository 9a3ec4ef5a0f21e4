"""Which fields turn into which, and the totals that this leaves unchanged."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..pointwise.identities import linear_relations, summands
from ..pointwise.program import Program
from ..pointwise.symbols import Expr, names_in, parameter
from .equations import Model
from .terms import constant_value

# Yields such as k1 + k2 may have been rounded before they reached the model.
_SAME_YIELD = 1e-14

#: A number for each of some fields.
Weights: TypeAlias = dict[str, float]
#: Each place where one term occurs: the field, and the term's factor there.
_Uses: TypeAlias = list[tuple[str, float]]


@dataclass(frozen=True)
class Channel:
    """A reaction that adds yields[name]·rate to the equation of each named field."""

    rate: Expr
    yields: Weights
    #: Whether it is what flows into a species through the boundary.
    is_inflow: bool = False

    @property
    def turnover(self) -> Expr:
        """The size of the rate's terms before they cancel, which sets its round-off."""
        return sum(abs(term) for term in summands(self.rate))


class Network:
    """A model's reactions as channels, so that a term which several fields share is one number.

    :ivar exchanging: the fields that lose to or gain from another, in the model's order.
    :ivar totals: the weights of each conserved sum Σ weight·tau·∫field. A species has tau = 1.
    :ivar channels: all reactions. A channel serves exchanging fields, or one other field.
    """

    def __init__(self, model: Model) -> None:
        reactions = {
            name: equation.reaction
            for name, equation in model.equations.items()
            if constant_value(equation.reaction) != 0
        }
        terms = _shared_terms(reactions) if len(reactions) > 1 else []
        separate = [yields for _, uses in terms for yields in _separate_reactions(uses)]
        self.totals = _totals(separate, _sealed(model, reactions)) if terms else []

        involved = _transferring(model, terms).union(*self.totals)
        self.exchanging = [name for name in reactions if name in involved]
        self.channels = [
            Channel(reaction, {name: 1.0}) for name, reaction in reactions.items() if name not in involved
        ]
        if involved:
            for term, uses in _shared_terms({name: reactions[name] for name in self.exchanging}):
                for yields in _separate_reactions(uses):
                    self._add(term, yields)

    def is_like(self, other: "Network") -> bool:
        """Whether the other would compute the same, at the present values of the Constants."""

        def outline(network: Network) -> list[object]:
            program = Program([channel.rate for channel in network.channels])
            numbers = [node.number for node in program.of_kind("parameter")]
            yields = [channel.yields for channel in network.channels]
            return [network.exchanging, network.totals, yields, [r.shape for r in program.results], numbers]

        return outline(self) == outline(other)

    def _add(self, rate: Expr, yields: Weights) -> None:
        """Add the rate to the channel that has these proportions, or else to a new one."""
        if not yields:
            return
        for index, channel in enumerate(self.channels):
            if channel.yields.keys() == yields.keys():
                ratios = [yields[name] / channel.yields[name] for name in yields]
                if np.allclose(ratios, ratios[0], rtol=_SAME_YIELD, atol=0):
                    combined = channel.rate + parameter(ratios[0]) * rate
                    self.channels[index] = Channel(combined, channel.yields)
                    return
        self.channels.append(Channel(rate, yields))


def _shared_terms(reactions: Mapping[str, Expr]) -> list[tuple[Expr, _Uses]]:
    """The reactions' independent terms, each with its uses."""
    owners, terms = zip(*((name, term) for name, expr in reactions.items() for term in summands(expr)))
    independent, coefficients = linear_relations(terms)
    return [
        (terms[index], [(name, factor) for name, factor in zip(owners, row) if factor])
        for index, row in zip(independent, coefficients.tolist())
    ]


def _separate_reactions(uses: _Uses) -> list[Weights]:
    """A field may use one term for several reactions, as cells use u in growth on a nutrient and in death.

    That matters where one of them stops at a bound, and the other must go on.
    """
    names = list(dict.fromkeys(name for name, _ in uses))
    if len(names) == len(uses):
        return [_net(uses)]
    parts, rest = [], list(uses)
    for size in dict.fromkeys(abs(factor) for _, factor in uses):
        matched = [use for use in rest if abs(use[1]) == size]
        if _is_transfer(matched):
            parts.append(matched)
            rest = [use for use in rest if use not in matched]
    for name in names:
        # A field that gains from the others may lose on its own, and the other way round.
        own = [use for use in rest if use[0] == name]
        private = [use for use in own if all(use[1] * factor > 0 for other, factor in rest if other != name)]
        if 0 < len(private) < len(own):
            parts.append(private)
            rest = [use for use in rest if use not in private]
    return [_net(part) for part in [*parts, rest]]


def _sum(numbers: list[float]) -> float:
    """The sum, and 0 if that is round-off."""
    return sum(numbers) if abs(sum(numbers)) > _SAME_YIELD * sum(map(abs, numbers)) else 0.0


def _net(uses: _Uses) -> Weights:
    net = {name: _sum([factor for other, factor in uses if other == name]) for name, _ in uses}
    return {name: factor for name, factor in net.items() if factor}


def _keeps(total: Weights, yields: Weights) -> bool:
    return _sum([weight * yields.get(name, 0.0) for name, weight in total.items()]) == 0


def _is_transfer(uses: _Uses) -> bool:
    return any(loss < 0 < gain and donor != receiver for donor, loss in uses for receiver, gain in uses)


def _transferring(model: Model, terms: list[tuple[Expr, _Uses]]) -> set[str]:
    """The fields on either side of a term that takes from one and gives to another."""
    transfers = [(term, uses) for term, uses in terms if _is_transfer(uses)]
    # An elliptic signal stores nothing. It takes part only if some transfer depends on it.
    passive = set(model.elliptic).difference(*(names_in(term) for term, _ in transfers))
    involved: set[str] = set()
    for _, uses in transfers:
        active = [use for use in uses if use[0] not in passive]
        if _is_transfer(active):
            involved.update(name for name, _ in active)
    return involved


def _sealed(model: Model, names: Iterable[str]) -> list[str]:
    """The fields whose amounts change by their reactions alone."""
    leaky = {name for name, equation in model.equations.items() if equation.boundary}
    leaky |= {name for name, signal in model.signals.items() if signal.mean_zero or signal.kernel}
    return [name for name in names if name not in leaky]


def _totals(reactions: list[Weights], names: list[str]) -> list[Weights]:
    """A basis of the weights that every reaction keeps, by eliminating one reaction after another."""
    totals = [{name: 1.0} for name in names]
    for yields in reactions:
        changes = [_sum([weight * yields.get(name, 0.0) for name, weight in t.items()]) for t in totals]
        changed = [index for index, change in enumerate(changes) if change]
        if changed:
            pivot, pivot_change = totals.pop(changed[-1]), changes.pop(changed[-1])
            totals = [
                _net([*total.items(), *((name, -change / pivot_change * w) for name, w in pivot.items())])
                for total, change in zip(totals, changes)
            ]
    totals = [{name: total[name] for name in names if name in total} for total in totals if len(total) > 1]
    # The plain sum is the one that a reader looks for, so it replaces the least natural.
    plain = {name: 1.0 for name in names if any(name in total for total in totals)}
    if len(totals) > 1 and all(_keeps(plain, yields) for yields in reactions):
        totals.remove(min(totals, key=lambda total: min(total.values())))
        totals.insert(0, plain)
    return totals
