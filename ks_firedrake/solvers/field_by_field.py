"""Block Gauss–Seidel over the fields of a coupled system, as a PETSc preconditioner."""

import numpy as np
from petsc4py import PETSc

from ..options import SolverOptions
from ..parallel import global_maxima, total
from ..schemes.signal_balance import SignalBalance
from .coupled_system import CoupledSystem
from .newton_control import NewtonControl
from .preconditioners import Preset, signal_preconditioner
from .snes_setup import FAILURE_OPTIONS
from .vi_adapters import UncopiedWhenFree

# A signal keeps its factors until its matrix has changed by this ratio.
_STALE = 1.3
_UNSYMMETRIC = {"cholesky": "lu", "icc": "ilu", "cg": "gmres"}
# The row sums of a bare Laplacian are round-off, and count as this share of its diagonal.
_LEAST_LOCAL_SHARE = 1e-12


class _FieldBlock:
    """One field's rows: a preconditioner for its own columns, and its coupling to the fields before it."""

    def __init__(
        self,
        system: CoupledSystem,
        index: int,
        options: SolverOptions,
        preset: Preset | None,
        is_symmetric: bool = False,
    ) -> None:
        self._is_symmetric = is_symmetric
        self._matrix, self._options, self._preset = system.matrix, options, preset
        self.part, self._graph = system.parts[index], system.balances[index].graph
        first = self._matrix.getOwnershipRange()[0]
        self._rows = system.rows_of(index)
        self._earlier = (
            PETSc.IS().createStride(self.part.start, first, 1, comm=system.comm) if index else None
        )
        self._own: PETSc.Mat = None
        self._coupling: PETSc.Mat = None
        self._ksp, self._chosen = PETSc.KSP(), Preset()
        self._factorised: tuple[np.ndarray, float] | None = None
        self._factor = 1.0
        self._right, self._answer = (self._graph.vector(np.zeros(self._graph.owned)) for _ in range(2))

    def update(self, is_held: np.ndarray | None) -> None:
        """:param is_held: which of the system's unknowns stay on a bound, if any on any rank do."""
        self._own = self._matrix.createSubMatrix(self._rows, self._rows, self._own)
        if is_held is not None:
            self._own.zeroRowsColumns(self._graph.numbers[is_held[self.part]].astype(PETSc.IntType))
        if self._earlier:
            self._coupling = self._matrix.createSubMatrix(self._rows, self._earlier, self._coupling)
        preset, reuse = (self._preset, False) if self._preset else self._for_signal()
        if preset != self._chosen:
            self._chosen, self._ksp = preset, PETSc.KSP().create(self._graph.comm)
            self._ksp.setOptionsPrefix(self._options.prefix)
            self._ksp.setOperators(self._own)
            with self._options.inserted(preset, FAILURE_OPTIONS):
                if self._preset:  # the bare options for a KSP belong to the outer one
                    self._ksp.setType("preonly")
                    self._ksp.pc.setFromOptions()
                else:
                    self._ksp.setFromOptions()
        self._ksp.pc.setReusePreconditioner(reuse)
        with self._options.inserted(preset, FAILURE_OPTIONS):
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()

    def _for_signal(self) -> tuple[Preset, bool]:
        """A signal's matrix often changes by little more than a factor, and then its factors serve again."""
        comm, diagonal = self._graph.comm, self._own.getDiagonal().array_r.copy()
        row_sums = self._own.getRowSum().array_r
        local, whole = total(comm, np.array([np.abs(row_sums).sum(), np.abs(diagonal).sum()]))
        local_share = max(local / whole, _LEAST_LOCAL_SHARE)
        if self._factorised:
            ratios = diagonal / self._factorised[0]
            highest, lowest = global_maxima(comm, [ratios, -ratios]) * [1, -1]
            change = local_share / self._factorised[1]
            if 0 < highest < _STALE * lowest and 1 / _STALE < change < _STALE and self._ksp.type == "preonly":
                self._factor = 2 / (highest + lowest)
                return self._chosen, True
        self._factorised, self._factor = (diagonal, local_share), 1.0
        # One application is enough, unless the user has options for a Krylov method.
        iterates = any(name.startswith("ksp_") for name in self._options.names())
        krylov: Preset = {"ksp_type": "cg" if iterates else "preonly"}
        preset = (
            {}
            if self._options.is_set("pc_type")
            else signal_preconditioner(self._graph, 10 / local_share, True)
        )
        preset |= krylov
        if not self._is_symmetric:
            preset = {name: _UNSYMMETRIC.get(str(value), value) for name, value in preset.items()}
        return preset, False

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._chosen:
            self._ksp.pc.view(viewer)

    def solve(self, right_side: np.ndarray, result: np.ndarray) -> None:
        """Fill this field's part of `result`, whose earlier parts are filled."""
        if self._coupling:
            sizes = self._coupling.sizes[1]
            earlier = PETSc.Vec().createWithArray(result[: self.part.start], sizes, comm=self._graph.comm)
            self._coupling.mult(earlier, self._right)
            np.subtract(right_side[self.part], self._right.array_r, out=self._right.array)
        else:
            self._right.array[:] = right_side[self.part]
        self._ksp.solve(self._right, self._answer)
        np.multiply(self._answer.array_r, self._factor, out=result[self.part])


class FieldByField:
    """Species take the `preset` and the bare options for a preconditioner. Signals take their own."""

    def __init__(
        self,
        system: CoupledSystem,
        jacobian: UncopiedWhenFree,
        control: NewtonControl,
        preset: Preset,
        options: SolverOptions,
        signal_options: SolverOptions,
    ) -> None:
        self._control, self._is_reusable = control, False
        self._jacobian = jacobian
        is_symmetric = options.value("snes_type") != "vinewtonssls"  # which weights the rows
        self._blocks = [
            _FieldBlock(
                system, index, signal_options, None, is_symmetric and not balance.signal.has_link_terms
            )
            if isinstance(balance, SignalBalance)
            else _FieldBlock(system, index, options, preset)
            for index, balance in enumerate(system.balances)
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
