"""What each of PETSc's two solvers for bounds needs in order to be fast and right here."""

import numpy as np
from petsc4py import PETSc

# vinewtonssls takes a wrong derivative for unknowns below 1e-6, so it gets them in a small unit.
SEMISMOOTH_UNIT = 2.0**100


def set_bounds(
    snes: PETSc.SNES, unknowns: PETSc.Vec, lower: np.ndarray | float, upper: np.ndarray | float
) -> None:
    """Keep the unknowns between bounds, which may be infinite."""
    vectors = unknowns.duplicate(), unknowns.duplicate()
    for vector, bound in zip(vectors, (lower, upper)):
        vector.array[:] = np.clip(bound, PETSc.NINFINITY, PETSc.INFINITY)
    snes.setVariableBounds(*vectors)


def semismooth_row_weights(
    unknowns: np.ndarray, residual: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float
) -> np.ndarray:
    """vinewtonssls reads a residual larger than u as "u belongs on the bound".

    Positive weights on the rows prevent that, and leave the solution as it is.
    """
    gap, room, size = unknowns - lower, upper - unknowns, np.abs(residual)
    allowed = 1e-3 * np.minimum(gap, room)
    allowed[(residual < 0) & (gap < room)] = 0
    return np.divide(allowed, size, out=np.ones(len(size)), where=(size > allowed) & (allowed > 0))


class UncopiedWhenFree:
    """vinewtonrsls copies the Jacobian's free rows at each iteration, and then factorises from scratch.

    Mostly all rows are free. Then this hands it the Jacobian itself, whose symbolic factors last.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        #: This rank's free rows in the last iteration; None if all rows on all ranks were free.
        self.free_rows: np.ndarray | None = None

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._matrix.mult(vector, product)

    def multTranspose(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._matrix.multTranspose(vector, product)

    def createSubMatrix(
        self, _: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reuse: PETSc.Mat | None
    ) -> PETSc.Mat:
        if rows.getSize() == self._matrix.getSize()[0]:
            self.free_rows = None
            return self._matrix
        self.free_rows = rows.getIndices()
        return self._matrix.createSubMatrix(rows, columns)
