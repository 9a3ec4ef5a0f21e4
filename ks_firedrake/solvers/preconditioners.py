"""Preconditioners that options alone cannot make: for several fields, fourth order, and a vacuum."""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np
from petsc4py import PETSc

from ..linear.options import SolverOptions
from ..linear.presets import PRESETS, LinearMethod, for_fourth_order_factor, for_signal_in_a_sweep
from ..linear.solvers import LinearSolver, preconditioner
from ..meshes.graph import Graph, GraphMatrix, laplacian_matrix
from ..runtime.parallel import anywhere, global_max, global_maxima, total
from ..system.residual import FieldResidual
from .bounded_snes import UncopiedWhenFree
from .convergence import NewtonControl
from .stage import StageEquations

# Factors and coarse matrices are kept until their matrix has changed by this ratio.
_STALE = 1.3
# The same, for the factor of a preconditioner that is itself no closer than this.
_VERY_STALE = 2.0
# This fraction of its diagonal makes a Laplacian regular.
_SHIFT = 1e-6
# The row sums of a bare Laplacian are round-off, and count as this fraction of its diagonal.
_LEAST_LOCAL_FRACTION = 1e-12


class Multigrid:
    """GAMG, with coarse spaces from the graph's Laplacian and coarse matrices from the Jacobian.

    Left to itself, GAMG would take the spaces from the first Jacobian too. Next to a vacuum that is far from
    symmetric, and gives poor spaces that can take minutes to make.

    :param pattern: a matrix with the Jacobian's nonzeros.
    """

    def __init__(self, pattern: PETSc.Mat, graph: Graph, options: SolverOptions) -> None:
        self._comm, self._matrix = graph.comm, pattern.duplicate()
        weights = np.abs(graph.transmissibility)
        weights /= global_max(graph.comm, weights)  # PETSc calls a pivot 0 by its absolute size
        self._matrix.axpy(
            1, laplacian_matrix(graph, weights, _SHIFT), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        )
        self.pc = preconditioner(PRESETS["multigrid"], options, self._matrix)
        self._diagonal = self._row_sums = np.zeros(graph.owned)

    def update(self, jacobian: PETSc.Mat) -> None:
        # The diagonal stands for the finest scale, and the rows' sums for the coarsest.
        diagonal, row_sums = jacobian.getDiagonal().array_r.copy(), jacobian.getRowSum().array_r.copy()
        sums = np.array([np.abs(row_sums - self._row_sums).sum(), np.abs(self._row_sums).sum()])
        change, size = total(self._comm, sums)
        has_changed = anywhere(
            self._comm, np.abs(diagonal - self._diagonal) > (_STALE - 1) * np.abs(diagonal)
        )
        if has_changed or not change <= (_STALE - 1) * size:
            self._diagonal, self._row_sums = diagonal, row_sums
            jacobian.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.pc.setUp()
            self.pc.setUpOnBlocks()


class SquaredLaplacian:
    """For a field of fourth order, whose Jacobian is about V + c K V⁻¹ K, with volumes V and stiffness K.

    It inverts (V + S) V⁻¹ (V + S) with S = √c K, by two solves of second order. For a constant c, that is
    right within a factor of 2 for every wave, so the iterations do not depend on the mesh. Each node's c is
    read from the Jacobian's diagonal.
    """

    def __init__(self, field: FieldResidual) -> None:
        self._field, graph = field, field.graph
        self._graph, self.pc = graph, self
        self._weights, volumes = graph.transmissibility, graph.with_ghosts(graph.volumes)
        #: The diagonals of K and of K V⁻¹ K.
        self._second = graph.sum_over_links(self._weights)
        ends = [(graph.first, graph.second), (graph.second, graph.first)]
        parts = (np.bincount(own, self._weights**2 / volumes[other], len(volumes)) for own, other in ends)
        self._fourth = self._second**2 / graph.volumes + np.add(*parts)[: graph.owned]
        self._factor, self._between = GraphMatrix(graph), graph.vector(np.zeros(graph.owned))
        self._diagonal, self._solver = np.zeros(graph.owned), cast(LinearSolver, None)

    def update(self, jacobian: PETSc.Mat) -> None:
        graph, pattern = self._graph, self._graph.pattern
        self._scale = self._field.row_scale * self._field.unit * (self._field.balance.tau or 1.0)
        excess = np.maximum(jacobian.getDiagonal().array_r / self._scale - graph.volumes, 0)
        roots = excess / (self._second + np.sqrt(self._second**2 + self._fourth * excess))
        diagonal = graph.volumes + roots * self._second
        if not anywhere(
            graph.comm, (diagonal > _VERY_STALE * self._diagonal) | (_VERY_STALE * diagonal < self._diagonal)
        ):
            return
        self._diagonal, roots = diagonal, graph.with_ghosts(roots)
        weights = self._weights * np.sqrt(roots[graph.first] * roots[graph.second])
        self._factor.values[pattern.forward] = self._factor.values[pattern.backward] = -weights
        self._factor.values[pattern.diagonal[: graph.owned]] = graph.volumes + graph.sum_over_links(weights)
        matrix = self._factor.assembled()
        preset = for_fourth_order_factor(graph, global_max(graph.comm, diagonal / graph.volumes))
        if not self._solver or preset != self._solver.preset:
            self._solver = LinearSolver(preset, SolverOptions("factor_", None), matrix)
        self._solver.set_up()

    def apply(self, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._solver.ksp.solve(vector, self._between)
        self._between.array[:] *= self._graph.volumes / self._scale
        self._solver.ksp.solve(self._between, product)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._solver:
            self._solver.ksp.view(viewer)


class FieldSplit:
    """PETSc's own `fieldsplit`, with a split for each field, by that field's name."""

    def __init__(self, equations: StageEquations, options: SolverOptions) -> None:
        self._matrix = equations.matrix.duplicate(copy=True)
        self.pc = PETSc.PC().create(equations.comm)
        self.pc.setOptionsPrefix(options.prefix)
        self.pc.setType("fieldsplit")
        self.pc.setOperators(self._matrix)
        self.pc.setFieldSplitIS(*((each.name, _rows(self._matrix, each.part)) for each in equations.fields))
        with options.inserted({}):
            self.pc.setFromOptions()

    def update(self, jacobian: PETSc.Mat) -> None:
        jacobian.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.pc.setUp()


def _rows(matrix: PETSc.Mat, part: slice) -> PETSc.IS:
    """Some of this rank's."""
    first = matrix.getOwnershipRange()[0] + part.start
    return PETSc.IS().createStride(part.stop - part.start, first, 1, comm=matrix.comm)


class _FieldBlock(ABC):
    """One field's rows: a preconditioner for its own columns, and its coupling to the fields before it."""

    def __init__(self, equations: StageEquations, own: FieldResidual, options: SolverOptions) -> None:
        self._matrix, self._options, self.part, self._graph = equations.matrix, options, own.part, own.graph
        self._rows = _rows(self._matrix, own.part)
        self._earlier = None if own is equations.fields[0] else _rows(self._matrix, slice(0, own.part.start))
        self._own: PETSc.Mat = None
        self._coupling: PETSc.Mat = None
        self._pc: PETSc.PC = None
        self._right, self._answer = (self._graph.vector(np.zeros(self._graph.owned)) for _ in range(2))

    def update(self, is_held: np.ndarray | None) -> None:
        """:param is_held: which of the system's unknowns stay on a bound, if any on any rank do."""
        self._own = self._matrix.createSubMatrix(self._rows, self._rows, self._own)
        if is_held is not None:
            self._own.zeroRowsColumns(self._graph.numbers[is_held[self.part]].astype(PETSc.IntType))
        if self._earlier:
            self._coupling = self._matrix.createSubMatrix(self._rows, self._earlier, self._coupling)
        self._precondition()

    @abstractmethod
    def _precondition(self) -> None:
        """Make `_pc` ready for the present `_own`."""

    def _apply(self) -> None:
        self._pc.apply(self._right, self._answer)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._pc:
            self._pc.view(viewer)

    def solve(self, right_side: np.ndarray, result: np.ndarray) -> None:
        """Fill this field's part of `result`, whose earlier parts are filled."""
        if self._coupling:
            sizes = self._coupling.sizes[1]
            earlier = PETSc.Vec().createWithArray(result[: self.part.start], sizes, comm=self._graph.comm)
            self._coupling.mult(earlier, self._right)
            np.subtract(right_side[self.part], self._right.array_r, out=self._right.array)
        else:
            self._right.array[:] = right_side[self.part]
        self._apply()
        result[self.part] = self._answer.array_r


class _SpeciesBlock(_FieldBlock):
    """One application of the method's preconditioner. The bare options for a KSP belong to the outer one."""

    def __init__(
        self, equations: StageEquations, own: FieldResidual, options: SolverOptions, method: LinearMethod
    ) -> None:
        super().__init__(equations, own, options)
        self._method = method
        self._multigrid: Multigrid | None = None
        is_squared = method.squares_laplacian and own.name in equations.subsystem.of_fourth_order
        self._squared = SquaredLaplacian(own) if is_squared else None

    def _precondition(self) -> None:
        preset = self._method.for_species or {}
        if self._squared:
            self._squared.update(self._own)
            self._pc = self._squared
        elif self._method.squares_laplacian:
            self._pc = preconditioner(PRESETS["block ilu"], self._options, self._own, self._pc)
        elif self._method.uses_multigrid:
            self._multigrid = self._multigrid or Multigrid(self._own, self._graph, self._options)
            self._multigrid.update(self._own)
            self._pc = self._multigrid.pc
        else:
            self._pc = preconditioner(preset, self._options, self._own, self._pc)


class _SignalBlock(_FieldBlock):
    """A signal's matrix often changes by little more than a factor, and then its factors serve again."""

    def __init__(
        self, equations: StageEquations, own: FieldResidual, options: SolverOptions, is_symmetric: bool
    ) -> None:
        super().__init__(equations, own, options)
        self._is_symmetric = is_symmetric and own.balance.has_linear_transport
        self._factorised: tuple[np.ndarray, float] | None = None
        # A copy, since multigrid reads its matrix in every sweep, and must not see a newer one.
        self._kept: PETSc.Mat = None

    def _precondition(self) -> None:
        diagonal, row_sums = self._own.getDiagonal().array_r.copy(), self._own.getRowSum().array_r
        local, whole = total(self._graph.comm, np.array([np.abs(row_sums).sum(), np.abs(diagonal).sum()]))
        local_fraction = max(local / whole, _LEAST_LOCAL_FRACTION)
        factor = self._factor_on_the_old(diagonal, local_fraction)
        if factor is None:
            self._factorised = diagonal, local_fraction
            self._kept = self._own.copy(self._kept)
            preset = for_signal_in_a_sweep(self._graph, self._options, 1 / local_fraction, self._is_symmetric)
            if not self._pc or preset != self._solver.preset:
                self._solver: LinearSolver = LinearSolver(preset, self._options, self._kept)
                self._pc = self._solver.ksp.pc
            self._solver.set_up()
        self._factor = factor or 1.0

    def _apply(self) -> None:
        self._solver.ksp.solve(self._right, self._answer)
        self._answer.scale(self._factor)

    def _factor_on_the_old(self, diagonal: np.ndarray, local_fraction: float) -> float | None:
        """What makes the old preconditioner fit the new matrix; None if no factor does."""
        if not self._factorised or self._solver.ksp.type != "preonly":
            return None
        ratios, change = diagonal / self._factorised[0], local_fraction / self._factorised[1]
        highest, lowest = global_maxima(self._graph.comm, [ratios, -ratios]) * [1, -1]
        if 0 < highest < _STALE * lowest and 1 / _STALE < change < _STALE:
            return 2 / (highest + lowest)
        return None


class FieldByField:
    """Block Gauss–Seidel. Species take the method's options and the bare ones, and signals their own."""

    def __init__(
        self,
        equations: StageEquations,
        jacobian: UncopiedWhenFree,
        control: NewtonControl,
        method: LinearMethod,
        options: SolverOptions,
        signal_options: SolverOptions,
    ) -> None:
        self._jacobian, self._control, self._is_reusable = jacobian, control, False
        is_symmetric = options.value("snes_type") != "vinewtonssls"  # which weights the rows
        self._blocks = [
            _SpeciesBlock(equations, own, options, method)
            if own in equations.species
            else _SignalBlock(equations, own, signal_options, is_symmetric)
            for own in equations.fields
        ]

    def setUp(self, _: PETSc.PC) -> None:
        is_held = self._jacobian.is_held
        if is_held is None and self._is_reusable and self._control.is_close:
            return  # the matrix has hardly changed since the last iteration
        for block in self._blocks:
            block.update(is_held)
        self._is_reusable = is_held is None

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for block in self._blocks:
            block.view(viewer)

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        right_side = self._jacobian.embedded(vector.array_r)
        result = np.empty_like(right_side)
        for block in self._blocks:
            block.solve(right_side, result)
        product.array[:] = self._jacobian.restricted(result)
