"""PETSc's own `fieldsplit` for a coupled system, whose splits would not survive a change of the bounds."""

import numpy as np
from petsc4py import PETSc

from ..options import SolverOptions
from .coupled_system import CoupledSystem
from .vi_adapters import UncopiedWhenFree


class FieldSplit:
    """It always works on all unknowns. Those on a bound get a row and a column of the identity."""

    def __init__(self, system: CoupledSystem, jacobian: UncopiedWhenFree, options: SolverOptions) -> None:
        self._system, self._jacobian = system, jacobian
        self._matrix = system.matrix.duplicate(copy=True)
        self._right_side, self._result = self._matrix.createVecs()
        self._inner = PETSc.PC().create(system.comm)
        self._inner.setOptionsPrefix(options.prefix)
        self._inner.setType("fieldsplit")
        self._inner.setOperators(self._matrix)
        self._inner.setFieldSplitIS(
            *((name, system.rows_of(index)) for index, name in enumerate(system.names))
        )
        with options.inserted({}):
            self._inner.setFromOptions()

    def setUp(self, _: PETSc.PC) -> None:
        self._system.matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        is_held = self._jacobian.is_held
        if is_held is not None:
            self._matrix.zeroRowsColumns(
                np.arange(*self._matrix.getOwnershipRange(), dtype=PETSc.IntType)[is_held]
            )
        self._inner.setUp()

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._right_side.array[:] = self._jacobian.embedded(vector.array_r)
        self._inner.apply(self._right_side, self._result)
        product.array[:] = self._jacobian.restricted(self._result.array_r)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)
