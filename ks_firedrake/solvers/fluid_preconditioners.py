"""The fluid's default linear solvers: factors where they fit, and else a block preconditioner."""

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..options import SolverOptions
from ..schemes.fluid import FluidScheme
from .preconditioners import Preset

# Unknowns, by dimension.
_LARGEST_FACTORISED = {2: 1_000_000, 3: 60_000}
_KRYLOV: Preset = {"ksp_type": "fgmres", "ksp_rtol": 1e-6, "ksp_gmres_restart": 100, "ksp_max_it": 1000}
# Old factors that need more iterations than this are replaced at once.
_DIRECT: Preset = {"pc_type": "lu", "ksp_rtol": 1e-9, "ksp_max_it": 30}
_BLOCKS: Preset = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_velocity_pc_type": "gamg",
    "fieldsplit_velocity_mg_levels_ksp_type": "richardson",
    "fieldsplit_velocity_mg_levels_pc_type": "sor",
    "fieldsplit_pressure_ksp_type": "preonly",
}
# This share of its diagonal makes the pressure's Laplacian regular.
_SHIFT = 1e-10


def fluid_preset(fluid: FluidScheme, options: SolverOptions) -> Preset:
    fits = fluid.velocities.dim() + fluid.graph.size <= _LARGEST_FACTORISED[fluid.dimension]
    chosen = options.value("pc_type") or ("lu" if fits else "fieldsplit")
    # PETSc's own factors are the faster to apply, and MUMPS's the faster to make, which counts in 3D.
    package = "petsc" if fluid.dimension == 2 and fluid.comm.size == 1 else "mumps"
    presets = {"lu": _DIRECT | {"pc_factor_mat_solver_type": package}, "fieldsplit": _BLOCKS}
    return _KRYLOV | presets.get(chosen, {})


def set_up_blocks(ksp: PETSc.KSP, fluid: FluidScheme, scales: np.ndarray, options: SolverOptions) -> None:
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

    def __init__(self, fluid: FluidScheme, scales: np.ndarray, gradient: PETSc.Mat) -> None:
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
        self._inertial = PETSc.PC().create(fluid.comm)
        self._inertial.setType("gamg")
        self._inertial.setOperators(laplacian)

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        product.set(0.0)
        if self._inertial is not None:
            self._inertial.apply(vector, product)
        product.array[:] = -(product.array_r + self._viscous * vector.array_r)
