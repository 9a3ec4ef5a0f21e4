"""Linear theory with frozen coefficients, which cheaply tells how fast a disturbance may grow."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product

import numpy as np
import ufl

from ..expressions import Expr, derivative, names_in, summands
from ..model.derived import Convolution, DomainIntegral, Gradient
from ..model.linear_terms import highest_power, transport_at, transport_coefficient
from ..model.steady_state import slaved
from ..runtime.parallel import global_maxima, total
from ..tolerances import NEARLY_SAME
from .balance import Balance
from .constraints import ZeroMean
from .quantities import Quantities
from .state import State

# Fields that vary by less than this fraction of their size are treated as uniform.
_NEARLY_UNIFORM = 0.5
# The ratio of two neighbouring wavenumbers that are tried.
_WAVENUMBER_RATIO = 1.4


class LocalTheory:
    """A wave exp(σt) cos(kx) obeys σ·tau·y = (J − k² T) y, where J and T are taken from the present fields.

    J is the Jacobian of the reactions, and T holds the coefficients of diffusion and taxis. With
    Laplacians in the terms, T is a polynomial in k².
    """

    def __init__(self, balances: Mapping[str, Balance], quantities: Quantities) -> None:
        self._quantities, self._model = quantities, quantities.scheme.model
        self.graph = quantities.scheme.signal_graph
        #: The fields that it covers: all but the auxiliary ones.
        self.names = [name for name in balances if name not in self._model.auxiliaries]
        self._balances = {name: balances[name] for name in self.names}
        self._powers = highest_power(self._model)

    @property
    def taus(self) -> np.ndarray:
        return np.array([balance.tau for balance in self._balances.values()])

    @cached_property
    def is_complete(self) -> bool:
        """Whether J and T hold all couplings. They miss nonlocal terms, flows and anisotropy."""
        model = self._model
        if (
            model.fluid
            or model.tensors
            or any(isinstance(term, Convolution | DomainIntegral) for term in model.derived.values())
        ):
            return False
        for name in self.names:
            equation = model.equations[name]
            quantities = map(model.derived.get, names_in(self._balances[name].sources))
            others = {quantity.field for quantity in quantities if isinstance(quantity, Gradient)}
            if (others | model.fields_in(*equation.velocity, *equation.boundary.values.values())) - {name}:
                return False
        return True

    def is_nearly_uniform(self, state: State) -> bool:
        spans = [state[name].span for name, balance in self._balances.items() if not balance.is_elliptic]
        return all(high - low <= _NEARLY_UNIFORM * max(high, -low) for low, high in spans)

    def rates(self, state: State, t: float, with_waves: bool) -> np.ndarray:
        """All σ that have a positive real part, for the mean coefficients of a nearly uniform state.

        :param with_waves: whether wavenumbers above 0 count.
        """
        weights = self.graph.volumes / self.graph.total_volume
        entries = self._evaluated(self._entries, state, t)
        wavenumbers = self._wavenumbers[: None if with_waves else 1]
        systems = self._systems(total(self.graph.comm, entries @ weights), wavenumbers)
        rates = self._eigenvalues(systems, state, wavenumbers)
        return rates[rates.real > NEARLY_SAME * np.abs(rates)]

    def symbols(self, state: State, t: float, wavenumbers: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The matrices J − k² T, by wavenumber and node."""
        return self._systems(self._evaluated(self._entries, state, t)[:, nodes], wavenumbers)

    def growth_bound(self, state: State, t: float) -> float:
        """An upper bound on the rate of any growing mode. It is infinite unless the theory `is_complete`."""
        return self._majorant_rate(self._entries, state, t)

    def feedback_bound(self, state: State, t: float) -> float:
        """The bound that would hold if no two terms cancelled, as they may not when a split step lags one."""
        return self._majorant_rate(self._gross_entries, state, t)

    def reaction_rates(self, state: State, t: float) -> dict[str, float]:
        """The mean rate at which each field's reactions respond to it, if none of their terms cancelled."""
        rates = self._evaluated(self._own_gross_entries, state, t) @ self.graph.volumes
        means = total(self.graph.comm, rates) / self.graph.total_volume
        return dict(zip(self.names, means / np.where(self.taus, self.taus, np.inf)))

    @cached_property
    def _own_gross_entries(self) -> list[Expr]:
        count = len(self._balances)
        return self._gross_entries[: count**2 : count + 1]

    def own_terms(self, name: str) -> list[Expr]:
        """A field's diagonal entries of J and T: the derivative of its reactions, and its diffusion."""
        count = len(self._balances)
        return self._entries[list(self._balances).index(name) * (count + 1) :: count**2][:2]

    def _majorant_rate(self, terms: list[Expr], state: State, t: float) -> float:
        """The Perron root of the matrix with the least damping and the largest couplings of any node."""
        if not self.is_complete:
            return np.inf
        entries = self._evaluated(terms, state, t)
        comm, count, wavenumbers = self.graph.comm, len(self._balances), self._wavenumbers
        is_own = np.eye(count, dtype=bool)
        highest, deepest = (
            global_maxima(comm, list(part)).reshape(-1, count, count) for part in (entries, -entries)
        )
        signs = (-1) ** np.arange(1 + self._powers)[:, None, None]
        worst = signs * np.where(is_own, np.where(signs > 0, highest, deepest), np.maximum(highest, deepest))
        systems = self._systems(worst.ravel(), wavenumbers)
        if self._powers > 1:  # a term of fourth order damps most where that of second order does least
            for index in range(count):
                own = (-(wavenumbers[:, None] ** 2)) ** np.arange(1 + self._powers) @ entries[
                    index * (count + 1) :: count**2
                ]
                systems[:, index, index] = global_maxima(comm, list(own))
        return float(np.abs(self._eigenvalues(systems, state, wavenumbers).real.max(initial=0)))

    def _systems(self, entries: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
        """J − k² T for each wavenumber. A further axis of the entries comes second."""
        count = len(self._balances)
        matrices = entries.T.reshape(*entries.shape[1:], 1 + self._powers, count, count)
        return transport_at(matrices, wavenumbers.reshape(-1, *[1] * (entries.ndim + 1)) ** 2)

    def _eigenvalues(self, systems: np.ndarray, state: State, wavenumbers: np.ndarray) -> np.ndarray:
        tau = self.taus
        for index, name in enumerate(self._balances):
            # An absent field stays absent, and a signal with a mean of 0 has no uniform mode.
            is_absent = tau[index] > 0 and state[name].span == (0, 0)
            is_left_out = is_absent | (
                isinstance(self._balances[name].constraints, ZeroMean) & (wavenumbers == 0)
            )
            systems[is_left_out, index] = 0
            systems[is_left_out, index, index] = -1
        try:
            return np.linalg.eigvals(slaved(systems, tau)).ravel()
        except np.linalg.LinAlgError:  # an elliptic signal is singular at one of the wavenumbers
            return self._eigenvalues(systems[1:], state, wavenumbers[1:])

    @cached_property
    def _wavenumbers(self) -> np.ndarray:
        """0, and a geometric sequence from the longest wave of the domain to the shortest of the mesh."""
        graph = self.graph
        lower, upper = graph.bounding_box
        lowest = (np.pi * (1 + np.array(graph.periodic_axes)) / (upper - lower).clip(min=1e-300)).min()
        highest = max(np.pi / -global_maxima(graph.comm, [-graph.spacings])[0], lowest)
        count = 1 + int(np.log(highest / lowest) / np.log(_WAVENUMBER_RATIO))
        return np.append(0.0, lowest * _WAVENUMBER_RATIO ** np.arange(count))

    @cached_property
    def _entries(self) -> list[Expr]:
        """The entries of J, and then those of T, row by row."""
        pairs = list(product(self._balances, repeat=2))
        jacobian = [derivative(self._balances[row].sources, column) for row, column in pairs]
        powers = range(1, self._powers + 1)
        return jacobian + [
            transport_coefficient(self._model, row, column, power)
            for power in powers
            for row, column in pairs
        ]

    @cached_property
    def _gross_entries(self) -> list[Expr]:
        """The entries without what could offset a lagged term: reactions' signs and species' diffusion."""
        entries, pairs = list(self._entries), list(product(self._balances, repeat=2))
        for index, (row, column) in enumerate(pairs):
            balance = self._balances[row]
            if not (balance.is_elliptic and row == column):
                entries[index] = sum(abs(derivative(term, column)) for term in summands(balance.sources))
            if balance.is_species and row == column:
                entries[len(pairs) + index] = ufl.zero()
        return entries

    def _evaluated(self, terms: list[Expr], state: State, t: float) -> np.ndarray:
        """A row of nodal values for each term. Where one is singular, it counts as 0."""
        values = np.array(self._quantities.evaluate(terms, self.graph, state, t))
        return np.where(np.isfinite(values), values, 0.0)
