"""A stage of a species with an obstacle, as the complementarity problem that SNES solves.

The mass balance must hold at every node, but SNES drops the row of an unknown that it holds at a bound. So at
such a node, the Lagrange multiplier λ takes over the mass balance, and the density's own row is −λ. At any
other node λ = 0. With SNES's choice of the bound nodes, this is the primal–dual active set method.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..runtime.parallel import global_max
from ..system.residual import FieldResidual
from ..system.subsystem import Subsystem
from ..tolerances import ALMOST_ZERO, ROUND_OFF

# If all nodes lie on a bound, λ is known only up to a constant. This change of the diagonal fixes it.
_REGULARISATION = 1e-12
# A guess within this fraction of the species' size from a bound is meant to lie on it.
_ON_THE_BOUND = 1e-12


class Obstacles:
    """Exchanges the rows of a stage's residual and Jacobian at the nodes that lie on an obstacle."""

    def __init__(self, subsystem: Subsystem, fields: Sequence[FieldResidual]) -> None:
        by_name, self._subsystem = {field.name: field for field in fields}, subsystem
        self._pairs = [
            (by_name[name], by_name[multiplier], ends) for name, multiplier, ends in subsystem.obstacles
        ]
        rows = np.arange(subsystem.owned)
        self._densities = np.concatenate([rows[density.part] for density, _, _ in self._pairs])
        self._multipliers = np.concatenate([rows[multiplier.part] for _, multiplier, _ in self._pairs])
        #: For each density: −1 on its lower bound, 1 on its upper one, and 0 if it is free.
        self._sides = np.zeros(len(self._densities))
        self._exchange = PETSc.Mat().create(subsystem.comm)
        self._exchange.setSizes([(subsystem.owned, subsystem.size)] * 2)
        self._exchange.setType("aij")
        first = subsystem.ranges[subsystem.comm.rank]
        self._exchange.setPreallocationCOO(
            *(
                (first + np.append(rows, more)).astype(PETSc.IntType)
                for more in (self._multipliers, self._densities)
            )
        )
        self._fill_exchange()
        #: The Jacobian with its rows exchanged.
        self.matrix = self._exchange.matMult(subsystem.matrix)

    def consistent(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A guess that meets the complementarity condition, from any values."""
        values = dict(values)
        for density, multiplier, (lower, upper) in self._pairs:
            u, size = values[density.name], self._size(lower, upper, values[density.name])
            u = np.where(u < lower + _ON_THE_BOUND * size, lower, u)
            u = values[density.name] = np.where(u > upper - _ON_THE_BOUND * size, upper, u)
            sides = self._sides_of(density, u, lower, upper)
            values[multiplier.name] = sides * np.maximum(sides * values[multiplier.name], 0)
        return values

    def exchange_residual(self, unknowns: np.ndarray, residual: np.ndarray) -> None:
        """Turn the stage's scaled residual into that of the complementarity problem, in place."""
        self._sides = np.concatenate(
            [self._sides_of(density, density.unknowns, *bounds) for density, _, bounds in self._pairs]
        )
        is_bound, balances, multipliers = (
            self._sides != 0,
            residual[self._densities],
            unknowns[self._multipliers],
        )
        # SNES holds an unknown only if its residual is strictly of the right sign.
        residual[self._densities] = np.where(is_bound, -multipliers - ALMOST_ZERO * self._sides, balances)
        residual[self._multipliers] = np.where(is_bound, balances, multipliers)

    def exchange_rows(self, jacobian: PETSc.Mat) -> None:
        """Fill `matrix` from the stage's scaled Jacobian."""
        self._fill_exchange()
        self._exchange.matMult(jacobian, result=self.matrix)
        diagonal = self.matrix.getDiagonal()
        entries = diagonal.array
        entries[self._multipliers] *= 1 + _REGULARISATION
        for rows in (self._densities, self._multipliers):
            entries[rows] += entries[rows] == 0
        self.matrix.setDiagonal(diagonal)

    def exchange_product(self, product: np.ndarray) -> np.ndarray:
        """The same exchange, for a product with the nonlocal part of the Jacobian."""
        exchanged = np.empty_like(product)
        self._exchange.mult(self._subsystem.vector(product), self._subsystem.vector(exchanged))
        return exchanged

    def update_active_set(self, step: np.ndarray) -> None:
        """Change a Newton step, which is subtracted, so that it keeps the complementarity condition."""
        for density, multiplier, (lower, upper) in self._pairs:
            u, own, of_multiplier = density.unknowns, step[density.part], step[multiplier.part]
            sides, size = self._sides_of(density, u, lower, upper), self._size(lower, upper, u)
            # A step to a bound is made to pass it, since only SNES's projection lands there exactly.
            own[(sides == 0) & ((own >= u - lower) | (own <= u - upper))] *= 2
            pulls = sides * (multiplier.unknowns - of_multiplier) < 0
            is_free = pulls | (sides == 0)
            of_multiplier[is_free] = multiplier.unknowns[is_free]
            own[pulls] = sides[pulls] * ROUND_OFF * size

    def _fill_exchange(self) -> None:
        kept = np.ones(self._subsystem.owned)
        kept[self._densities], kept[self._multipliers] = self._sides == 0, 0
        self._exchange.setValuesCOO(np.append(kept, self._sides != 0))

    @staticmethod
    def _sides_of(density: FieldResidual, values: np.ndarray, lower: float, upper: float) -> np.ndarray:
        is_free = 1 - density.balance.constraints.indicator[: len(values)]
        return is_free * (1.0 * (values >= upper) - (values <= lower))

    def _size(self, lower: float, upper: float, values: np.ndarray) -> float:
        ends = [abs(bound) for bound in (lower, upper) if np.isfinite(bound)]
        return max(*ends, global_max(self._subsystem.comm, np.abs(values)), ALMOST_ZERO)
