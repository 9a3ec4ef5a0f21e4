"""The system as y′ = L y + N(t, y), where L is diffusion and decay, and is diagonal in a grid's modes."""

from itertools import accumulate
from typing import cast

import numpy as np

from ..expressions import constant_value, is_affine
from ..meshes.tensor_grid import TensorGrid, tensor_grid
from ..model.parameters import until_changed
from .balance import Balance
from .state import State, inflow_of
from .subsystem import Subsystem
from .system import System
from .terms import Label, Stage, Treatment


def is_semilinear(system: System) -> bool:
    """Whether each field has a constant diffusion on a tensor-product grid, and no term compares a field."""
    model, balances = system.scheme.model, system.balances.values()
    if system.fluid or model.compartments or system.quantities.compared or system.coupling.nonlinear_elliptic:
        return False
    for balance in balances:
        own_rate, diffusion = map(constant_value, system.local_theory.own_terms(balance.name))
        given = model.equations[balance.name].boundary.values.values()
        varies = balance.constraints.depends_on_fields or any(
            "t" in model.derived.names_in(term) for term in given
        )
        if diffusion is None or balance.is_weak_form or varies:
            return False
        is_linear = balance.has_linear_transport and own_rate is not None and own_rate <= 0
        if balance.is_elliptic and not (is_linear and is_affine(balance.sources, balance.name)):
            return False
    has_time_derivative = len(model.elliptic) < len(balances)
    return has_time_derivative and all(map(_grid_of, balances))


def _grid_of(balance: Balance) -> TensorGrid | None:
    return tensor_grid(balance.graph, balance.constraints.indicator[: balance.graph.owned] > 0)


class Semilinear:
    """Evaluates y′ in modes. The fields with a time derivative share one array of them."""

    def __init__(self, system: System) -> None:
        self.system, self.parameters = system, system.parameters
        self._grids = {name: cast(TensorGrid, _grid_of(each)) for name, each in system.balances.items()}
        self._evolving, self._elliptic = (
            Subsystem(balances, Treatment.TYPED) if balances else None
            for balances in (
                [each for each in system.balances.values() if each.is_elliptic == is_elliptic]
                for is_elliptic in (False, True)
            )
        )
        counts = {
            name: len(self._grids[name].eigenvalues)
            for name, each in system.balances.items()
            if not each.is_elliptic
        }
        #: Each evolving field's part of the modes.
        self.parts = {
            name: slice(end - count, end)
            for (name, count), end in zip(counts.items(), accumulate(counts.values()))
        }

    @property
    @until_changed
    def linear_rates(self) -> np.ndarray:
        """The diagonal of L."""
        balances = self.system.balances
        return np.concatenate([self._own_rates(balances[name]) / balances[name].tau for name in self.parts])

    @until_changed
    def _own_rates(self, balance: Balance) -> np.ndarray:
        own_rate, diffusion = map(constant_value, self.system.local_theory.own_terms(balance.name))
        # A decay stays in N if it feeds another field or a mass balance, which must get the same amount.
        is_counted = balance.is_species or (balance.labelled(Label.EXCHANGE) and not balance.is_elliptic)
        decay = 0.0 if is_counted or own_rate is None else max(-own_rate, 0.0)
        return -(cast(float, diffusion) * self._grids[balance.name].eigenvalues + decay)

    def changed(self, state: State, modes: np.ndarray) -> State:
        """The state with these modes added to its evolving fields."""
        return state.replaced(
            {
                name: state[name].values + self._grids[name].values(modes[part])
                for name, part in self.parts.items()
            }
        )

    def settled(self, state: State, t: float) -> State:
        """The state with its elliptic signals solved for. They are linear, so one correction does that."""
        if not self._elliptic:
            return state
        corrected = {}
        for name, amounts in _evaluated(self._elliptic, state, t).items():
            grid, rates = self._grids[name], self._own_rates(self.system.balances[name])
            # A mode without a rate is the mean of a signal whose mean is 0, or stands for a fixed node.
            corrected[name] = state[name].values - grid.values(
                grid.modes(amounts) / np.where(rates, rates, np.inf)
            )
        return state.replaced(corrected)

    def rates(self, state: State, t: float) -> tuple[np.ndarray, dict[str, float]]:
        """The modes of y′, and this rank's part of the rates of `State.gained`."""
        assert self._evolving
        balances, gains = self.system.balances, dict[str, float]()
        modes = np.empty(len(self.linear_rates))
        for name, amounts in _evaluated(self._evolving, state, t).items():
            np.divide(self._grids[name].modes(amounts), balances[name].tau, out=modes[self.parts[name]])
        for name in self.system.species:
            gains[name], *_, inflow = self._evolving.rows[name].sums
            gains |= {inflow_of(name): inflow} if balances[name].is_open else {}
        return modes, gains


def _evaluated(subsystem: Subsystem, state: State, t: float) -> dict[str, np.ndarray]:
    subsystem.prepare(Stage(state, t, np.inf, state, non_negative=()))
    subsystem.evaluate(state)
    return {name: rows.rate[: rows.graph.owned] for name, rows in subsystem.rows.items()}
