"""Makes a SNES with bounds from the user's options, and gives each of PETSc's two types what it needs."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError
from ..linear.options import SolverOptions
from ..linear.presets import LinearMethod, Preset
from ..linear.solvers import shell_matrix
from .convergence import DEFAULT_RTOL

_DEFAULTS: Preset = {
    "snes_type": "vinewtonrsls",
    # PETSc's 1e-8 would freeze every volume below that density, and leak mass.
    "snes_vi_zero_tolerance": 0.0,
    # Steps are damped volume by volume instead. One factor for all would stall at a front.
    "snes_linesearch_type": "none",
    "snes_rtol": DEFAULT_RTOL,
    "snes_atol": 0.0,
    "snes_stol": 1e-10,
    "snes_max_it": 60,
    "ksp_atol": 0.0,
}
_REFUSED = {
    "snes_convergence_test": "the mass is conserved by a test of our own. Loosen it with snes_rtol",
    "snes_mf": "the bounds need the Jacobian's rows. Use snes_mf_operator",
    "npc_snes_type": "a nonlinear preconditioner would ignore the bounds",
    "snes_grid_sequence": "there is no hierarchy of meshes",
}
#: `Differences` serves these, since PETSc's own would see the function that a bounded solver puts in ours.
DIFFERENCE_OPTIONS = ("snes_fd", "snes_fd_color", "snes_mf_operator")
TEST_OPTIONS = ("snes_test_jacobian", "snes_test_jacobian_view")
# vinewtonssls takes a wrong derivative for unknowns below 1e-6, so it gets them in a small unit.
SEMISMOOTH_UNIT = 2.0**100
# A weighted residual is at most this fraction of the gap to the nearer bound.
_FRACTION_OF_GAP = 1e-3


def bounded_snes(comm: MPI.Comm, options: SolverOptions, method: LinearMethod) -> PETSc.SNES:
    """Raises InputError for options that would lose the bounds or the mass."""
    for name, reason in _REFUSED.items():
        if options.is_set(name):
            raise InputError(f"-{options.prefix}{name} is not supported: {reason}.")
    snes = PETSc.SNES().create(comm)
    snes.setOptionsPrefix(options.prefix)
    with options.inserted(_DEFAULTS | method.options, hidden_options(options, method)):
        snes.setFromOptions()
    if snes.getType() not in ("vinewtonrsls", "vinewtonssls"):
        raise InputError(f"snes_type {snes.getType()} ignores bounds: use vinewtonrsls or vinewtonssls.")
    return snes


def refuse_for_nonlocal_part(options: SolverOptions) -> None:
    """Refuse the options that need the whole Jacobian as a matrix."""
    needing = [name for name in ("snes_fd", "snes_fd_color", *TEST_OPTIONS) if options.is_on(name)]
    if options.value("snes_type") == "vinewtonssls":
        needing.append("snes_type vinewtonssls")
    if needing:
        raise InputError(
            f"-{options.prefix}{needing[0]} needs the whole Jacobian as a matrix. Here a kernel, an "
            "integral, a gradient, a limiter or a boundary value adds a part that is only multiplied with."
        )


def hidden_options(options: SolverOptions, method: LinearMethod) -> list[str]:
    """The options that a bounded SNES must not read itself. A preconditioner may read them later."""
    hidden = [*DIFFERENCE_OPTIONS, *TEST_OPTIONS]
    if method.for_species or options.value("pc_type") == "fieldsplit":
        hidden.append("pc_type")
    if method.for_species and options.value("ksp_type") == "preonly":
        hidden.append("ksp_type")  # it holds for the species, and one sweep over the fields is no solve
    return hidden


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
    allowed = _FRACTION_OF_GAP * np.minimum(gap, room)
    allowed[(residual < 0) & (gap < room)] = 0
    return np.divide(allowed, size, out=np.ones(len(size)), where=(size > allowed) & (allowed > 0))


class UncopiedWhenFree:
    """vinewtonrsls copies the Jacobian's free rows at each iteration, and then factorises from scratch.

    Mostly all rows are free. Then this hands it the Jacobian itself, whose symbolic factors last.
    """

    def __init__(self, matrix: PETSc.Mat, multiply: Callable[[np.ndarray], np.ndarray] | None = None) -> None:
        """:param multiply: replaces the product with the matrix."""
        self._matrix, self._multiply = matrix, multiply
        #: Which of this rank's unknowns stayed on a bound in the last iteration; None if no rank's did.
        self.is_held: np.ndarray | None = None

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        if self._multiply:
            product.array[:] = self._multiply(vector.array_r.copy())
        else:
            self._matrix.mult(vector, product)

    def multTranspose(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._matrix.multTranspose(vector, product)

    def createSubMatrix(
        self, _: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reuse: PETSc.Mat | None
    ) -> PETSc.Mat:
        self.is_held = None
        if rows.getSize() < self._matrix.getSize()[0]:
            self.is_held = np.ones(self._matrix.getLocalSize()[0], dtype=bool)
            self.is_held[rows.getIndices() - self._matrix.getOwnershipRange()[0]] = False
        if self._multiply:
            whole = self._multiply
            return shell_matrix(
                lambda free: self.restricted(whole(self.embedded(free))), rows.getLocalSize(), rows.comm
            )
        return self._matrix if self.is_held is None else self._matrix.createSubMatrix(rows, columns)

    def embedded(self, free: np.ndarray) -> np.ndarray:
        """Values for all unknowns, from those for the free ones."""
        if self.is_held is None:
            return free
        values = np.zeros(len(self.is_held))
        values[~self.is_held] = free
        return values

    def restricted(self, values: np.ndarray) -> np.ndarray:
        return values if self.is_held is None else values[~self.is_held]


class Preconditioner(Protocol):
    """A preconditioner that is made for all the unknowns, free or not."""

    pc: PETSc.PC

    def update(self, jacobian: PETSc.Mat) -> None: ...


class OnAllUnknowns:
    """Serves vinewtonrsls with a preconditioner that would not survive a change of the free unknowns.

    Those on a bound get a row and a column of the identity instead.
    """

    def __init__(self, inner: Preconditioner, matrix: PETSc.Mat, jacobian: UncopiedWhenFree) -> None:
        self._inner, self._matrix, self._jacobian = inner, matrix, jacobian
        self._right_side, self._result = matrix.createVecs()

    def setUp(self, _: PETSc.PC) -> None:
        matrix, is_held = self._matrix, self._jacobian.is_held
        if is_held is not None:
            matrix = matrix.duplicate(copy=True)
            matrix.zeroRowsColumns(np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[is_held])
        self._inner.update(matrix)

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._right_side.array[:] = self._jacobian.embedded(vector.array_r)
        self._inner.pc.apply(self._right_side, self._result)
        product.array[:] = self._jacobian.restricted(self._result.array_r)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.pc.view(viewer)
