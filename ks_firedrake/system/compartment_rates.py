"""Evaluates the rates of compartments, and their derivatives through integrals and point values."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..expressions import Expr, Program, Slot, derivative, finite_or_zero, gross, names_in
from ..meshes.graph import Places
from ..model.network import Channel
from ..runtime.parallel import total
from .assembly import Layer, Submatrix
from .guards import Guards
from .quantities import Inputs, Quantities
from .reactions import ReactionRates
from .state import State
from .terms import Rows


class CompartmentRates(ReactionRates):
    """An integral of the fields adds one row to the sparse Jacobian, so Newton's method stays exact.

    Its integrand gets the same ramps as the fields' own terms. A flux that switches off as a field runs out
    is then the same number on both sides. Integrals of gradients or of other integrals stay nonlocal.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        places: Places,
        rows: Mapping[str, Rows],
        quantities: Quantities,
        guards: Guards | None,
        is_inflow: bool,
        unknowns: Collection[str],
    ) -> None:
        used = set().union(*(names_in(channel.rate) for channel in channels))
        integrals = [
            _Integral(name, quantities, guards, unknowns)
            for name in sorted(used.intersection(quantities.integrands))
        ]
        self._integrals = {integral.name: integral for integral in integrals if integral.is_local}
        super().__init__(channels, places, rows, quantities, guards, is_inflow, unknowns)
        #: The derivatives of the rates by those integrals, and for each the blocks that the chain rule gives.
        self._outer = [block for block in self.blocks if block.column_layer.name in self._integrals]
        self._chained = [self._integrals[outer.column_layer.name].blocks(outer) for outer in self._outer]
        self.blocks = [block for block in self.blocks if block.column_layer.name not in self._integrals]
        self.blocks += [block for blocks in self._chained for block in blocks]

    def _turnover(self, rate: Expr) -> Expr:
        """An integrand's terms may cancel too, as in k·(R − c) with a large k."""
        within = (
            abs(finite_or_zero(derivative(rate, name))) * _gross_of(name).here for name in self._integrals
        )
        return gross(rate) + sum(within)

    def add_rates(self, state: State) -> None:
        for name, integral in self._integrals.items():
            for key, value in zip((name, _gross_of(name)), integral.values(state, self._numbers)):
                self.data[key] = np.full(self._places.owned, value)
        super().add_rates(state)

    def add_derivatives(self) -> None:
        super().add_derivatives()
        factors = total(self._places.comm, np.array([outer.entries.sum() for outer in self._outer]))
        derivatives = {name: integral.derivatives() for name, integral in self._integrals.items()}
        for outer, factor, blocks in zip(self._outer, factors, self._chained):
            for block, entries in zip(blocks, derivatives[outer.column_layer.name]):
                block.entries[:] = factor * entries


def _gross_of(integral: str) -> Slot:
    return Slot.array(f"gross of {integral}")


class _Integral:
    """An integral or a point value, as a weighted sum over the nodes that take part in it."""

    def __init__(
        self, name: str, quantities: Quantities, guards: Guards | None, unknowns: Collection[str]
    ) -> None:
        self.name, self._quantities = name, quantities
        integrand, self._places = quantities.integrands[name]
        varying = [key for key in sorted(names_in(integrand)) if quantities.blocks_behind(key)]
        #: Whether the integrand depends on the fields through their values alone.
        self.is_local = not any(key in quantities.derived for key in varying)
        self._fields = [key for key in varying if key in unknowns]
        ramped, turnover = guards.ramps.ramped(integrand) if guards else (integrand, 0)
        self._integrand = Program([ramped, gross(integrand) + turnover])
        self._derivatives = Program([finite_or_zero(derivative(ramped, key)) for key in self._fields])
        self._nodes = quantities.possible_support(name)

    def blocks(self, outer: Submatrix) -> list[Submatrix]:
        """Allocate the derivatives by each field, in the compartment's row that `outer` has."""
        columns = self._places.numbers[self._nodes]
        return [
            Submatrix(outer.row_layer, Layer(key, self._places), 0 * columns, columns, np.zeros(len(columns)))
            for key in self._fields
        ]

    def values(self, state: State, numbers: dict[str, float]) -> list[float]:
        """The integral, and that of the magnitudes of its terms."""
        self._inputs, zeros = (
            Inputs(self._quantities, self._places, state, numbers),
            np.zeros(self._places.owned),
        )
        parts = self._integrand.run(self._inputs)
        value, size = (float(self._quantities.integrated(self.name, part + zeros)) for part in parts)
        return [value, abs(size)]

    def derivatives(self) -> list[np.ndarray]:
        """The derivatives of the last value by each field, at the nodes of `blocks`."""
        weights = self._quantities.weights(self.name)
        return [(weights * values)[self._nodes] for values in self._derivatives.run(self._inputs)]
