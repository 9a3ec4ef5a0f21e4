"""A diagonal similarity that brings a sparse matrix nearer to a normal one."""

import numpy as np
from petsc4py import PETSc

from ..runtime.parallel import global_max
from .bordered import BorderedSolver
from .options import SolverOptions
from .presets import Preset

# Newton's method ends at this count, or with a step that changes no factor by more than e. Any factors
# leave the eigenvalues as they are, so an early end costs only accuracy, which the residuals then show.
_MOST_STEPS = 5
# The squares of the factors must fit a float.
_LOWEST_EXPONENT = -300
# This fraction of the diagonal settles the constant that a graph Laplacian leaves open.
_SHIFT = 1e-12


def magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix with the absolute values of the entries."""
    offsets, columns, entries = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(offsets, columns, np.abs(entries)), comm=matrix.comm)


def balancing_factors(matrix: PETSc.Mat, preset: Preset, options: SolverOptions) -> np.ndarray:
    """The d ≤ 1 that minimise Σ |aᵢⱼ| dⱼ/dᵢ, as in Osborne's balancing, by Newton's method for log d.

    For drift and diffusion in a potential, this makes the matrix symmetric.
    """
    comm, weights = matrix.comm.tompi4py(), magnitudes(matrix)
    left, right = weights.createVecs()
    weights.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    left.zeroEntries()
    weights.setDiagonal(left)
    exponents = np.zeros(matrix.local_size[0])
    for _ in range(_MOST_STEPS):
        hessian = weights.copy().transpose()
        rows, columns = (part.getRowSum().array_r for part in (weights, hessian))
        hessian.axpy(1, weights)
        hessian.scale(-1)
        left.array[:] = np.where(rows + columns > 0, (1 + _SHIFT) * (rows + columns), 1)
        hessian.setDiagonal(left)
        step = BorderedSolver(hessian, None, None, preset, options).solve(rows - columns, (), 1e-8)[0]
        step = np.maximum(exponents + step - global_max(comm, exponents + step), _LOWEST_EXPONENT) - exponents
        exponents += step
        if global_max(comm, step) + global_max(comm, -step) < 1:
            break
        left.array[:], right.array[:] = np.exp(-step), np.exp(step)
        weights.diagonalScale(left, right)
    return np.exp(exponents)
