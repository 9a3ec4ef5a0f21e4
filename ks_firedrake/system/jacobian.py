"""The linearisation of F that time steps, steady states and a user's own solver share."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from .quantities import Tangent
from .subsystem import Subsystem


class Jacobian:
    """∂F/∂y of a subsystem at its last state, as a sparse local part and a nonlocal part.

    :param lasts: whether it must stay valid after the next one is made. If not, they share their memory.
    """

    def __init__(self, subsystem: Subsystem, lasts: bool) -> None:
        self._subsystem, local = subsystem, subsystem.differentiate()
        #: The local part, without the constraints.
        self.local = local.copy() if lasts else local
        self.tangent = Tangent(subsystem.quantities, subsystem.state, subsystem.t)
        self._nonlocal = subsystem.nonlocal_part and subsystem.nonlocal_part.product(self.tangent, lasts)

    def nonlocal_product(self, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The nonlocal part's product with changes of the blocks. A Dirichlet row has its value's change."""
        subsystem = self._subsystem
        product = self._nonlocal(changes).copy() if self._nonlocal else np.zeros(subsystem.owned)
        for name, constraints in subsystem.constraints.items():
            given = constraints.value_changes(self.tangent, changes) if constraints.depends_on_fields else 0
            product[subsystem.parts[name]][constraints.nodes] = given
        return product

    def product(self, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The whole Jacobian's product with changes of the blocks, with the constraints."""
        subsystem, rest = self._subsystem, self.nonlocal_product(changes)
        values, product = np.concatenate([changes[name] for name in subsystem.parts]), np.empty(len(rest))
        self.local.mult(subsystem.vector(values), subsystem.vector(product))
        product += rest
        for name, constraints in subsystem.constraints.items():
            part = subsystem.parts[name]
            constraints.constrain(product[part], changes[name], rest[part][constraints.nodes])
        return product

    def sparse(self) -> PETSc.Mat:
        """Put the constraints into `local`, and return it. One pinned node stands for a mean of 0."""
        subsystem, rows, pins = self._subsystem, [np.empty(0)], np.zeros(self._subsystem.owned)
        for name, constraints in subsystem.constraints.items():
            rows.append(subsystem.numbers[subsystem.parts[name]][constraints.nodes])
            pins[subsystem.parts[name]][constraints.pinned] = -constraints.graph.volumes[constraints.pinned]
        self.local.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.local.zeroRows(np.concatenate(rows).astype(PETSc.IntType), -1.0)
        self.local.setDiagonal(subsystem.vector(pins), PETSc.InsertMode.ADD)
        return self.local

    @property
    def is_sparse(self) -> bool:
        """Whether `sparse` gives the exact Jacobian."""
        subsystem = self._subsystem
        return not subsystem.is_nonlocal and all(each.has_values for each in subsystem.constraints.values())
