"""Block Gauss–Seidel over the fields of a coupled system, as a PETSc preconditioner."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from ..options import SolverOptions
from ..parallel import global_maxima, total
from ..schemes.signal_balance import SignalBalance
from .coupled_system import CoupledSystem
from .multigrid import Multigrid
from .newton_control import NewtonControl
from .preconditioners import WORTH_FACTORS, Preset, Rung, signal_preconditioner
from .snes_setup import FAILURE_OPTIONS
from .vi_adapters import UncopiedWhenFree

# A signal keeps its factors until its matrix has changed by this ratio.
_STALE = 1.3
# A preconditioner that is applied once must be as strong as for a matrix so many times as stiff.
_ONE_SWEEP = 10
_UNSYMMETRIC = {"cholesky": "lu", "icc": "ilu", "cg": "gmres"}
# The row sums of a bare Laplacian are round-off, and count as this share of its diagonal.
_LEAST_LOCAL_SHARE = 1e-12


class _FieldBlock(ABC):
    """One field's rows: a preconditioner for its own columns, and its coupling to the fields before it."""

    def __init__(self, system: CoupledSystem, index: int, options: SolverOptions) -> None:
        self._matrix, self._options = system.matrix, options
        self.part, self._graph = system.parts[index], system.balances[index].graph
        first = self._matrix.getOwnershipRange()[0]
        self._rows = system.rows_of(index)
        self._earlier = (
            PETSc.IS().createStride(self.part.start, first, 1, comm=system.comm) if index else None
        )
        self._own: PETSc.Mat = None
        self._coupling: PETSc.Mat = None
        self._ksp, self._chosen = PETSc.KSP(), Preset()
        self._factor = 1.0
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
        """Make `_ksp` ready for the present `_own`."""

    def _new_ksp(self, preset: Preset, matrix: PETSc.Mat) -> None:
        self._chosen, self._ksp = preset, PETSc.KSP().create(self._graph.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._ksp.setOperators(matrix)

    def _set_up(self) -> None:
        with self._options.inserted(self._chosen, FAILURE_OPTIONS):
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()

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


class _SpeciesBlock(_FieldBlock):
    """One application of the rung's preconditioner. The bare options for a KSP belong to the outer one."""

    def __init__(self, system: CoupledSystem, index: int, options: SolverOptions, rung: Rung) -> None:
        super().__init__(system, index, options)
        self._rung = rung
        self._multigrid: Multigrid | None = None

    def _precondition(self) -> None:
        if not self._chosen:
            self._new_ksp(self._rung.for_species or {}, self._own)
            self._ksp.setType("preonly")
            if self._rung.uses_multigrid:
                self._multigrid = Multigrid(self._own, self._graph, self._options)
                self._ksp.setPC(self._multigrid.pc)
            else:
                with self._options.inserted(self._chosen, FAILURE_OPTIONS):
                    self._ksp.pc.setFromOptions()
        if self._multigrid:
            self._multigrid.update(self._own)
        self._set_up()


class _SignalBlock(_FieldBlock):
    """A signal's matrix often changes by little more than a factor, and then its factors serve again."""

    def __init__(self, system: CoupledSystem, index: int, options: SolverOptions, is_symmetric: bool) -> None:
        super().__init__(system, index, options)
        self._is_symmetric = is_symmetric
        self._factorised: tuple[np.ndarray, float] | None = None
        # A copy, since multigrid reads its matrix in every sweep, and must not see a newer one.
        self._kept: PETSc.Mat = None

    def _precondition(self) -> None:
        diagonal, row_sums = self._own.getDiagonal().array_r.copy(), self._own.getRowSum().array_r
        local, whole = total(self._graph.comm, np.array([np.abs(row_sums).sum(), np.abs(diagonal).sum()]))
        local_share = max(local / whole, _LEAST_LOCAL_SHARE)
        factor = self._factor_on_the_old(diagonal, local_share)
        if factor is None:
            self._factorised = diagonal, local_share
            self._kept = self._own.copy(self._kept)
            preset = self._preset(local_share)
            if preset != self._chosen:
                self._new_ksp(preset, self._kept)
                with self._options.inserted(preset, FAILURE_OPTIONS):
                    self._ksp.setFromOptions()
            self._set_up()
        self._factor = factor or 1.0

    def _factor_on_the_old(self, diagonal: np.ndarray, local_share: float) -> float | None:
        """What makes the old preconditioner fit the new matrix; None if no factor does."""
        if not self._factorised or self._ksp.type != "preonly":
            return None
        ratios, change = diagonal / self._factorised[0], local_share / self._factorised[1]
        highest, lowest = global_maxima(self._graph.comm, [ratios, -ratios]) * [1, -1]
        if 0 < highest < _STALE * lowest and 1 / _STALE < change < _STALE:
            return 2 / (highest + lowest)
        return None

    def _preset(self, local_share: float) -> Preset:
        preset: Preset = {}
        if not self._options.is_set("pc_type"):
            preset = signal_preconditioner(self._graph, _ONE_SWEEP / local_share, WORTH_FACTORS)
        # One application is enough, unless the user has options for a Krylov method.
        iterates = any(name.startswith("ksp_") for name in self._options.names())
        preset |= {"ksp_type": "cg" if iterates else "preonly"}
        if self._is_symmetric:
            return preset
        return {name: _UNSYMMETRIC.get(str(value), value) for name, value in preset.items()}


class FieldByField:
    """Species take the `rung`'s options and the bare options for a preconditioner. Signals take their own."""

    def __init__(
        self,
        system: CoupledSystem,
        jacobian: UncopiedWhenFree,
        control: NewtonControl,
        rung: Rung,
        options: SolverOptions,
        signal_options: SolverOptions,
    ) -> None:
        self._control, self._is_reusable = control, False
        self._jacobian = jacobian
        is_symmetric = options.value("snes_type") != "vinewtonssls"  # which weights the rows
        self._blocks = [
            _SignalBlock(system, index, signal_options, is_symmetric and not balance.signal.has_link_terms)
            if isinstance(balance, SignalBalance)
            else _SpeciesBlock(system, index, options, rung)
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
