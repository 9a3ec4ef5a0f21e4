"""What PETSc's `fieldsplit` must know of the fluid, where factors don't fit."""

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..linear.options import SolverOptions
from ..linear.presets import PRESETS
from ..linear.solvers import preconditioner
from .taylor_hood import TaylorHood

# This fraction of its diagonal makes the pressure's Laplacian regular.
_SHIFT = 1e-10


def set_up_blocks(ksp: PETSc.KSP, fluid: TaylorHood, scales: np.ndarray, options: SolverOptions) -> None:
    """Name the two splits, and give each what it needs to know of the problem."""
    matrix, pc = ksp.getOperators()[1], ksp.pc
    first, last = matrix.getOwnershipRange()
    velocity = PETSc.IS().createStride(fluid.velocity_size, first, 1, comm=fluid.comm)
    velocity.setBlockSize(fluid.dimension)
    pressure = PETSc.IS().createStride(fluid.graph.owned, last - fluid.graph.owned, 1, comm=fluid.comm)
    pc.setFieldSplitIS(("velocity", velocity), ("pressure", pressure))
    pc.setUp()
    blocks = pc.getFieldSplitSubKSP()
    # Multigrid must carry the translations, which the scaling has made uneven.
    translations = []
    for direction in np.eye(fluid.dimension):
        translations.append(blocks[0].getOperators()[1].createVecRight())
        translations[-1].array[:] = (direction / fluid.velocity(scales)).ravel()
        translations[-1].normalize()
    blocks[0].getOperators()[1].setNearNullSpace(PETSc.NullSpace().create(False, translations, fluid.comm))
    if options.value("pc_fieldsplit_type") in (None, "schur") and not options.is_set(
        "fieldsplit_pressure_pc_type"
    ):
        blocks[1].pc.setType("python")
        blocks[1].pc.setPythonContext(
            _SchurComplement(fluid, scales, matrix.createSubMatrix(velocity, pressure))
        )


class _SchurComplement:
    """Cahouet and Chabard's inverse: the sum of those for viscosity alone and for inertia alone."""

    def __init__(self, fluid: TaylorHood, scales: np.ndarray, gradient: PETSc.Mat) -> None:
        volumes = fd.assemble(fd.TestFunction(fluid.graph.space) * fd.dx).dat.data_ro
        self._viscous = 2 * fluid.local_viscosity / (volumes * fluid.pressure(scales) ** 2)
        self._inertial: PETSc.PC | None = None
        if fluid.equation.is_stokes:
            return
        weights = gradient.createVecLeft()
        weights.array[:] = fluid.inertial_diagonal() ** -0.5 / fluid.velocity(scales).ravel()
        gradient.diagonalScale(L=weights)
        laplacian = gradient.transposeMatMult(gradient)
        laplacian.shift(_SHIFT * laplacian.getDiagonal().max()[1])
        constant = laplacian.createVecRight()
        constant.array[:] = 1 / fluid.pressure(scales)
        constant.normalize()
        laplacian.setNearNullSpace(PETSc.NullSpace().create(False, [constant], fluid.comm))
        self._inertial = preconditioner(
            PRESETS["poisson multigrid"], SolverOptions("poisson_", None), laplacian
        )

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        product.set(0.0)
        if self._inertial is not None:
            self._inertial.apply(vector, product)
        product.array[:] = -(product.array_r + self._viscous * vector.array_r)
