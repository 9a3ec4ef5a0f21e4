"""Which fields must be solved for together, and what it costs to solve for the others in turn."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl
from ufl.classes import GE, GT, LE, LT, Conditional
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import (
    Expr,
    Interval,
    derivative,
    is_affine,
    names_in,
    substitute,
    summands,
    symbol,
    value_range,
)
from ..model.derived import Laplacian
from ..model.equations import Model
from ..model.signal import SignalEquation
from ..model.species import SpeciesEquation
from ..runtime.parallel import anywhere, global_maxima
from .balance import Balance
from .quantities import Quantities
from .state import State
from .terms import Label, Stage

#: Names in the model's order, so species first.
Group = tuple[str, ...]


class Coupling:
    """A split stage solves for one group after the other."""

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities) -> None:
        self._balances, self._quantities, self._model = balances, quantities, quantities.scheme.model
        model, averaged = self._model, quantities.scheme.averaged
        exchanging = {name for name, each in balances.items() if each.labelled(Label.EXCHANGE)}
        #: The elliptic signals that one linear solve each would not determine.
        self.nonlinear_elliptic = _nonlinear_elliptic(model)
        tied, elliptic = exchanging | _unstable_if_lagged(model), set(self.nonlinear_elliptic)
        joint = [tied | elliptic] if tied & elliptic else [tied, elliptic]
        self.groups = [tuple(name for name in balances if name in group) for group in joint if group]
        self.groups += [(name,) for name in balances if name not in tied | elliptic]
        #: The species whose growth is never linearised: it holds a Laplacian, or their lower bound is not 0.
        self.implicit = {
            name
            for name, each in model.species.items()
            if each.lower_bound != 0 or model.derived.holds(each.reaction, Laplacian)
        }
        #: Whether some fields turn into each other; and whether a species is tied to another field.
        self.has_exchange, self.ties_a_species = bool(exchanging), not tied.isdisjoint(model.species)
        #: Whether `feedback` covers all that a split stage leaves out.
        self.has_known_feedback = model.is_classical and not _reactions_feed_back(model)
        self._held_by_a_switch = {name for name in model.signals if _is_held_by_a_switch(model, name)}
        self._own_growth = {
            name: [
                derivative(averaged(model.signals[name].production), name),
                -averaged(model.signals[name].decay),
            ]
            for name in model.elliptic
        }

    def is_linear(self, name: str, stage: Stage) -> bool:
        """Whether one linear solve serves for a signal. For tau = 0, nothing may lag."""
        balance = self._balances[name]
        if (
            not balance.has_linear_transport
            or balance.constraints.depends_on_fields
            or name in self.nonlinear_elliptic
            or self._model.holds_own_laplacian(name)
        ):
            return False
        if not balance.is_elliptic:
            return name not in self._held_by_a_switch
        rates = self._quantities.evaluate(self._own_growth[name], balance.graph, stage.known, stage.t)
        return not anywhere(balance.graph.comm, np.greater(rates, 0))

    def feedback(self, state: State, t: float) -> float:
        """An error in a density passes through the signals, and comes back at most dt·this times as large.

        The bound is that of linear theory, over all wavelengths.
        """
        graph = self._quantities.scheme.density_graph
        return global_maxima(graph.comm, self._quantities.evaluate([self._feedback], graph, state, t))[0]

    @cached_property
    def _feedback(self) -> Expr:
        model, rate = self._model, ufl.zero()
        for name, species in model.species.items():
            u = symbol(name)
            for signal in (model.signals[steering] for steering in species.sensitivity):
                pull = species.mobility(u) * derivative(species.drift, signal.name)
                supply = sum(abs(derivative(signal.reaction, source)) for source in model.species)
                rate += abs(pull) * supply / (signal.diffusion + signal.tau * species.diffusion(u))
        return rate


def _reactions_feed_back(model: Model) -> bool:
    """Whether a reaction depends on another field in a way that the bound above does not cover."""
    for name, species in model.species.items():
        if names_in(species.growth).intersection(model.field_names) - {name}:
            return True
    for name, signal in model.signals.items():
        lagged = (names_in(signal.production) - {name}) | names_in(signal.decay)
        if lagged.intersection(model.signals):
            return True
    return False


def _unstable_if_lagged(model: Model) -> set[str]:
    """The fields whose coupling would be unstable, or would leak, if it lagged.

    These are species that steer each other, fields that meet at a wall, compartments with their partners,
    fields that act through a Laplacian, and a species with its auxiliary fields.
    """
    found = {*model.auxiliaries, *model.auxiliaries.values()}
    for name in model.equations:
        if others := {laplacian.field for laplacian in model.laplacians_of(name)} - {name}:
            found |= {name, *others}
    for name, species in model.species.items():
        moving = [*_moving(species), species.terms["mobility"]]
        moving += [
            part for other in species.link_sensitivity for part in species.parts_of(f"sensitivity.{other}")
        ]
        steering = model.fields_in(*moving).union(species.link_sensitivity)
        others = steering.intersection(model.species) - {name}
        if others:
            found |= {name, *others}
    for name, equation in model.equations.items():
        others = model.fields_in(*equation.boundary.values.values()) - {name}
        if others:
            found |= {name, *others}
    for name, equation in model.equations.items():
        read = model.fields_in(*equation.terms.values())
        found |= {name, *read} if name in model.compartments else set()
        found |= {name} if not read.isdisjoint(model.compartments) else set()
    trading = {name for name, equation in model.equations.items() if equation.boundary.fluxes}
    for name in trading:
        others = model.fields_in(model.equations[name].boundary.source) & trading - {name}
        if others:
            found |= {name, *others}
    return found


def _moving(equation: SpeciesEquation | SignalEquation) -> list[Expr]:
    return [*equation.parts_of("diffusion"), *equation.velocity]


def _nonlocal_parts(model: Model, term: Expr) -> list[Expr]:
    """The gradients and integrals in a term."""
    return [symbol(name) for name in names_in(term).intersection(model.derived)]


def _nonlinear_elliptic(model: Model) -> Group:
    found = set(model.of_weak_forms)
    for name in set(model.elliptic).difference(model.auxiliaries):
        signal = model.signals[name]
        terms = [signal.reaction, *_moving(signal), *signal.boundary.values.values()]
        others = model.fields_in(*terms).intersection(model.elliptic) - {name}
        feeds_back = name in model.fields_in(signal.decay, *_nonlocal_parts(model, signal.production))
        if others or feeds_back or not is_affine(signal.production, name):
            found |= {name, *others}
    return tuple(name for name in model.elliptic if name in found)


def _is_held_by_a_switch(model: Model, name: str) -> bool:
    """Whether a signal's production drops as it rises past a level. Lagged, it would swing around that."""
    ranges = dict.fromkeys(model.signals, Interval(0.0, np.inf)) | model.species_ranges()
    for term in summands(model.signals[name].production):
        for node in unique_pre_traversal(term):
            if isinstance(node, Conditional) and isinstance(node.ufl_operands[0], GE | GT | LE | LT):
                comparison, if_true, if_false = node.ufl_operands
                left, right = comparison.ufl_operands
                gap = left - right if isinstance(comparison, GE | GT) else right - left
                jump = ufl.replace(term, {node: if_true}) - ufl.replace(term, {node: if_false})
                change = value_range(jump * derivative(gap, name), ranges)
                is_at_zero = value_range(substitute(gap, {name: 0.0}), ranges) == Interval(0.0, 0.0)
                if change.lower < 0 and change.upper <= 0 and not is_at_zero:
                    return True
    return False
