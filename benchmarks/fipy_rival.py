"""One-bulge in FiPy, with the same splitting and steps as the package."""

import fipy
import numpy as np

CONVECTION = {
    "central": fipy.CentralDifferenceConvectionTerm,
    "exponential": fipy.ExponentialConvectionTerm,
    "hybrid": fipy.HybridConvectionTerm,
    "power-law": fipy.PowerLawConvectionTerm,
    "van-leer": fipy.VanLeerConvectionTerm,
}
SOLVERS = {
    "lu": lambda: (fipy.LinearLUSolver(), fipy.LinearLUSolver()),
    "bicgstab": lambda: (
        fipy.LinearBicgstabSolver(tolerance=1e-6, precon=None),
        fipy.LinearPCGSolver(tolerance=1e-8, precon=None),
    ),
    "gmres": lambda: (fipy.LinearGMRESSolver(tolerance=1e-6), fipy.LinearPCGSolver(tolerance=1e-8)),
}


def solve(cells, convection, solver, dt=1e-6, steps=10):
    """Yields once when set up. Then: the centres, the volumes, the last density and its least value."""
    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells) + np.array([[-0.5], [-0.5]])
    x, y = mesh.cellCenters.value
    u = fipy.CellVariable(mesh=mesh, value=1000 * np.exp(-100 * (x**2 + y**2)))
    v = fipy.CellVariable(mesh=mesh, value=500 * np.exp(-50 * (x**2 + y**2)))
    signal = fipy.TransientTerm() == fipy.DiffusionTerm() - fipy.ImplicitSourceTerm(1.0) + u
    density = fipy.TransientTerm() + CONVECTION[convection](v.faceGrad) == fipy.DiffusionTerm()
    for_density, for_signal = SOLVERS[solver]()
    lowest = np.inf
    yield
    for _ in range(steps):
        signal.solve(var=v, dt=dt, solver=for_signal)
        density.solve(var=u, dt=dt, solver=for_density)
        lowest = min(lowest, u.value.min())
    yield np.array([x, y]), np.asarray(mesh.cellVolumes), u.value, lowest
