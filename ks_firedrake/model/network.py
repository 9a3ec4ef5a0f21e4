"""Which fields turn into which, and the totals that this leaves unchanged."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..expressions import (
    Expr,
    Program,
    as_constant,
    constant_value,
    constants_in,
    linear_relations,
    names_in,
    summands,
)
from .equations import Model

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
    yields: dict[str, Expr]


class Network:
    """The reactions between a model's fields, so that a term which several share is one number.

    :ivar exchanging: the fields that lose to or gain from another, in the model's order.
    :ivar totals: the weights of each conserved sum Σ weight·tau·∫field. A species has tau = 1.
    :ivar channels: all the reactions of the exchanging fields.
    """

    def __init__(self, model: Model) -> None:
        reactions = {
            name: equation.reaction
            for name, equation in model.equations.items()
            if constant_value(equation.reaction) != 0 and name not in model.compartments
        }
        self._reactions = Program(list(reactions.values()) * (len(reactions) > 1))
        # The last few values of the Constants that this network is known to suit. A difference quotient by
        # a parameter goes back and forth between them.
        self._suits = deque([self._present_numbers()], maxlen=4)
        self._summands = {name: summands(expr) for name, expr in reactions.items()}
        self._terms = terms = _shared_terms(self._summands) if len(reactions) > 1 else []
        separate = [yields for _, uses in terms for yields in _separate_reactions(uses)]
        self.totals = _totals(separate, _sealed(model, reactions)) if terms else []

        involved = _transferring(model, terms).union(*self.totals)
        self.exchanging = [name for name in reactions if name in involved]
        self.channels: list[Channel] = []
        # The channels but for their yields and ratios; and those numbers.
        self._form: list[object] = [self.exchanging, list(map(list, self.totals))]
        self._numbers: list[Expr] = []
        if involved:
            for term, uses in _shared_terms({name: self._summands[name] for name in self.exchanging}):
                for yields in filter(None, _separate_reactions(uses)):
                    self._add(term, yields)

    def update(self, model: Model) -> bool:
        """Take up the present values of the Constants. Returns False if that needs other channels."""
        if (numbers := self._present_numbers()) in self._suits:
            return True
        terms = _shared_terms(self._summands)
        if [(id(term), uses) for term, uses in terms] == [(id(term), uses) for term, uses in self._terms]:
            self._suits.append(numbers)
            return True
        fresh = Network(model)
        if fresh._form != self._form:
            return False
        self.totals, self._suits, self._terms = fresh.totals, fresh._suits, terms
        for ours, theirs in zip(self._numbers, fresh._numbers):
            ours.assign(float(theirs))
        return True

    def _present_numbers(self) -> list[float]:
        return [node.number for node in self._reactions.of_kind("parameter")]

    def _add(self, rate: Expr, yields: Weights) -> None:
        """Add the rate to the channel that has these proportions, or else to a new one."""
        self._form.append((Program([rate]).results[0].shape, list(map(id, constants_in(rate))), list(yields)))
        for index, channel in enumerate(self.channels):
            if channel.yields.keys() == yields.keys():
                ratios = [yields[name] / float(channel.yields[name]) for name in yields]
                if np.allclose(ratios, ratios[0], rtol=_SAME_YIELD, atol=0):
                    self._form.append(index)
                    self._numbers.append(as_constant(ratios[0]))
                    self.channels[index] = Channel(channel.rate + self._numbers[-1] * rate, channel.yields)
                    return
        self.channels.append(Channel(rate, {name: as_constant(factor) for name, factor in yields.items()}))
        self._numbers += self.channels[-1].yields.values()


def conserved_totals(
    sources: Mapping[str, list[Expr]], sealed: list[str], tolerance: float = _SAME_YIELD
) -> list[Weights]:
    """A basis of the weighted sums of `sealed` fields in which the summands of their sources cancel.

    :param tolerance: the fraction of their sizes by which they may fail to.
    """
    terms = _shared_terms(sources)
    return _totals([_net(uses) for _, uses in terms], sealed, tolerance)


def total_name(model: Model, weights: Weights) -> str:
    """Such as "total a + 0.5 b", for the integrals of the fields. Elliptic signals hold nothing."""
    factors = {name: weight * model.tau(name) for name, weight in weights.items() if model.tau(name)}
    terms = []
    for name, factor in factors.items():
        ratio = factor / next(iter(factors.values()))
        number = f"{abs(ratio):.6g}"
        terms += ["+" if ratio > 0 else "−", name if number == "1" else f"{number} {name}"]
    return " ".join(["total", *terms[1:]])


def _shared_terms(reactions: Mapping[str, list[Expr]]) -> list[tuple[Expr, _Uses]]:
    """The independent ones among the summands of each field's reaction, each with its uses."""
    owners, terms = zip(*((name, term) for name, parts in reactions.items() for term in parts))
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


def _sum(numbers: list[float], tolerance: float = _SAME_YIELD) -> float:
    """The sum, and 0 if that is round-off."""
    return sum(numbers) if abs(sum(numbers)) > tolerance * sum(map(abs, numbers)) else 0.0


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


def _totals(reactions: list[Weights], names: list[str], tolerance: float = _SAME_YIELD) -> list[Weights]:
    """A basis of the weights that every reaction keeps, by eliminating one reaction after another."""
    totals = [{name: 1.0} for name in names]
    for yields in reactions:
        changes = [
            _sum([weight * yields.get(name, 0.0) for name, weight in t.items()], tolerance) for t in totals
        ]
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
