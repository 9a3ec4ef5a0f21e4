"""The system as y′ = L y + N(t, y), where L is diffusion and decay, and is diagonal in a grid's modes."""

from collections.abc import Collection
from functools import reduce
from itertools import accumulate
from typing import cast

import numpy as np

from ..expressions import constant_value, derivative, evaluate, is_affine, names_in
from ..meshes.tensor_grid import TensorGrid, tensor_grid
from ..model.parameters import until_changed
from .balance import Balance
from .state import State, inflow_of
from .subsystem import Subsystem
from .system import System
from .terms import Label, Stage, Treatment


def is_semilinear(system: System) -> bool:
    """Whether each field has a constant diffusion on a tensor-product grid, and no term compares a field.

    A phase field needs a constant mobility instead.
    """
    model, balances = system.scheme.model, system.balances
    if system.fluid or model.compartments or system.quantities.compared or system.coupling.nonlinear_elliptic:
        return False
    if model.auxiliaries or model.tensors or model.derived.laplacians_in(*model.expressions):
        return False
    for name, balance in balances.items():
        own_rate, diffusion = map(constant_value, system.local_theory.own_terms(name))
        species = model.species.get(name)
        if species and not species.is_classical:  # its term of fourth order is the stiff one
            is_plain = species.is_linear_in_mu and species.is_of_fourth_order and not species.boundary.values
            diffusion = 0.0 if is_plain else None
        given = set().union(*map(model.derived.names_in, model.equations[name].boundary.values.values()))
        if diffusion is None or balance.is_weak_form or balance.constraints.depends_on_fields or "t" in given:
            return False
        is_linear = balance.has_linear_transport and own_rate is not None and own_rate <= 0
        if balance.is_elliptic and not (is_linear and is_affine(balance.sources, name)):
            return False
    return len(model.elliptic) < len(balances) and all(map(_grid_of, balances.values()))


def _grid_of(balance: Balance) -> TensorGrid | None:
    return tensor_grid(balance.graph, balance.constraints.indicator[: balance.graph.owned] > 0)


class Semilinear:
    """Evaluates y′ and N in modes. The fields with a time derivative share one array of them."""

    def __init__(self, system: System) -> None:
        self._system, self._balances, self.parameters = system, system.balances, system.parameters
        self._grids = {name: cast(TensorGrid, _grid_of(balance)) for name, balance in self._balances.items()}
        elliptic = [balance for balance in self._balances.values() if balance.is_elliptic]
        evolving = [balance for balance in self._balances.values() if not balance.is_elliptic]
        self._elliptic = Subsystem(elliptic, Treatment.TYPED, is_explicit=True) if elliptic else None
        self._evolving = Subsystem(evolving, Treatment.TYPED, is_explicit=True)
        #: The signals whose transport is all in L, so that N needs no loop over their links.
        self._diffusing = [
            name for name in self._evolving.transport if self._balances[name].has_linear_transport
        ]
        counts = [len(self._grids[balance.name].eigenvalues) for balance in evolving]
        #: Each evolving field's part of the modes.
        self.parts = {
            balance.name: slice(end - count, end)
            for balance, count, end in zip(evolving, counts, accumulate(counts))
        }

    @until_changed
    def linear_rates(self) -> np.ndarray:
        """The diagonal of L."""
        return np.concatenate([self._own_rates(name, True) / self._balances[name].tau for name in self.parts])

    @until_changed
    def _own_rates(self, name: str, with_diffusion: bool) -> np.ndarray:
        """For each mode of a field: the derivative by it of the decay, and perhaps of the diffusion."""
        balance = self._balances[name]
        own_rate, diffusion = map(constant_value, self._system.local_theory.own_terms(name))
        # A decay stays in N if it feeds another field or a mass balance, which must get the same amount.
        stays_in_n = (
            own_rate is None or own_rate > 0 or balance.is_species or balance.labelled(Label.EXCHANGE)
        )
        rate = cast(float, own_rate) if balance.is_elliptic or not stays_in_n else 0.0
        eigenvalues, species = self._grids[name].eigenvalues, self._system.scheme.model.species.get(name)
        if species and species.is_phase_field:
            return -evaluate(species.terms["mobility"] * species.gradient_energy) * eigenvalues**2
        return rate - (cast(float, diffusion) if with_diffusion else 0.0) * eigenvalues

    def changed(self, state: State, modes: np.ndarray) -> State:
        """The state with these modes added to its evolving fields."""
        changes = {name: self._grids[name].values(modes[part]) for name, part in self.parts.items()}
        return state.replaced({name: state[name].values + change for name, change in changes.items()})

    def settled(self, state: State, t: float) -> State:
        """The state with its elliptic signals solved for. They are linear, so one correction does that."""
        corrected = {}
        for name, amounts in _evaluated(self._elliptic, state, t).items() if self._elliptic else ():
            grid, rates = self._grids[name], self._own_rates(name, True)
            # A mode without a rate is the mean of a signal whose mean is 0, or stands for a fixed node.
            correction = grid.modes(amounts) / np.where(rates, rates, np.inf)
            corrected[name] = state[name].values - grid.values(correction)
        return state.replaced(corrected)

    def begin(self, state: State, t: float) -> np.ndarray:
        """The modes of y′ at the start of a step."""
        rates = _evaluated(self._evolving, state, t, self._diffusing)
        self._at_start = {name: amounts.copy() for name, amounts in rates.items()}
        for name in self._diffusing:
            self._evolving.transport[name].add_rates(state)
        return np.concatenate(
            [self._grids[name].modes(rates[name]) / self._balances[name].tau for name in rates]
        )

    def rise(self, state: State, t: float, change: np.ndarray) -> np.ndarray:
        """The modes of N less those at the start, for a state that differs from it by the modes `change`."""
        found = np.empty(len(change))
        for name, amounts in _evaluated(self._evolving, state, t, self._diffusing).items():
            part, factors = self.parts[name], self._source_factors(name)
            if factors:
                modes = reduce(
                    np.add, (factor * change[self.parts[other]] for other, factor in factors.items())
                )
            else:
                modes = self._grids[name].modes(amounts - self._at_start[name])
            modes -= self._own_rates(name, name not in self._diffusing) * change[part]
            np.divide(modes, self._balances[name].tau, out=found[part])
        return found

    @until_changed
    def _source_factors(self, name: str) -> dict[str, float]:
        """If a diffusing signal's sources are linear in fields on its grid, they need no transform."""
        sources = self._balances[name].sources
        alike = [other for other in self.parts if self._grids[other] is self._grids[name]]
        factors = {other: constant_value(derivative(sources, other)) for other in sorted(names_in(sources))}
        is_linear = name in self._diffusing and set(factors) <= set(alike) and None not in factors.values()
        return cast(dict[str, float], factors) if is_linear else {}

    def gains(self) -> dict[str, float]:
        """This rank's part of the rates of `State.gained`, at the last state."""
        found = {}
        for name in self._system.species:
            found[name], *_, inflow = self._evolving.rows[name].sums.tolist()
            found |= {inflow_of(name): inflow} if self._balances[name].is_open else {}
        return found


def _evaluated(
    subsystem: Subsystem, state: State, t: float, without_transport: Collection[str] = ()
) -> dict[str, np.ndarray]:
    subsystem.prepare(Stage(state, t, np.inf, state, non_negative=()))
    subsystem.evaluate(state, without_transport)
    return {name: rows.rate[: rows.graph.owned] for name, rows in subsystem.rows.items()}
