"""PETSc's own `fieldsplit` for a coupled system."""

from petsc4py import PETSc

from ..options import SolverOptions
from .coupled_system import CoupledSystem


class FieldSplit:
    """It has a split for each field, by that field's name."""

    def __init__(self, system: CoupledSystem, options: SolverOptions) -> None:
        self._matrix = system.matrix.duplicate(copy=True)
        self.pc = PETSc.PC().create(system.comm)
        self.pc.setOptionsPrefix(options.prefix)
        self.pc.setType("fieldsplit")
        self.pc.setOperators(self._matrix)
        self.pc.setFieldSplitIS(*((name, system.rows_of(index)) for index, name in enumerate(system.names)))
        with options.inserted({}):
            self.pc.setFromOptions()

    def update(self, jacobian: PETSc.Mat) -> None:
        jacobian.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.pc.setUp()
