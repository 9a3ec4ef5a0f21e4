"""The rightmost eigenvalues by SLEPc, with none missed.

Those near 0 come from the resolvent. Then a rational function that exceeds 1 exactly to the right of a line,
and is small along the negative axis, shows whether any other lies there: far up, or as a second copy.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..linear.options import SolverOptions
from ..linear.solvers import shell_matrix
from .eigenpairs import Eigenpairs
from .pencil import BEYOND_ALL, TOLERANCE, Pencil, Resolvent
from .slepc_options import APPLIED_HERE, slepc_options

_MOST_RESTARTS, _MOST_AT_ONCE = 100, 36
# A first look for further eigenvalues has this tolerance and so many vectors, and is trusted below this size.
_LOOSE, _LOOK, _CLEARLY_NONE = 0.1, 14, 0.85
# A random start may hold as little as this fraction of the usual amount of a mode.
_FAINT = 1e-2
# The function's poles lie this factor apart at most, which keeps it below 0.7 between them.
_POLE_RATIO, _MOST_POLES = 60, 12
# Real parts within this fraction of each other are one cluster, which the line does not cut.
_CLUSTER = 0.05
# PETSc's codes for a failure in LAPACK, and for a start vector that has underflowed to 0.
_BREAKDOWNS = 76, 77

Operator = Callable[[np.ndarray], np.ndarray]


def by_krylov(pencil: Pencil, stable: int, expected: int, most: int) -> Eigenpairs | None:
    """None if there are more than `most` to find, or if they do not converge."""
    left_out, pole = pencil.totals.shape[1], pencil.lowest_pole
    near, tolerance = {pole: pencil.resolvent(pole)}, slepc_options().tolerance or TOLERANCE
    wanted = min(expected + 2 * stable + 2, pencil.finite // 4)
    basis = _extended(pencil, pencil.totals, near[pole], wanted, tolerance)[0]
    if basis.shape[1] == left_out:
        return None
    pairs = pencil.pairs_in(basis[:, left_out:], near)
    lowest = max(2 * np.abs(pairs.values).max(), 2 * pole if left_out else pole / _POLE_RATIO)
    highest = BEYOND_ALL * max(pencil.fastest, lowest)
    count = min(_MOST_POLES, 1 + math.ceil(math.log(highest / lowest, _POLE_RATIO)))
    resolvents = {shift: pencil.resolvent(shift) for shift in np.geomspace(lowest, highest, count).tolist()}
    # What the last pole leaves of an eigenvalue on the line, at least.
    least = 1 / math.hypot(1, 1 / BEYOND_ALL)
    wanted = 2
    while len(pairs.values) <= most:
        function = partial(_filtered, resolvents, _line(pairs.values.real, stable))
        if _is_complete(pencil, basis, partial(function, _LOOSE**4)):
            return pairs
        basis, largest = _extended(pencil, basis, partial(function, TOLERANCE), wanted, tolerance)
        if largest == math.inf:
            return None
        pairs = pencil.pairs_in(basis[:, left_out:], near | resolvents)
        if abs(largest) < least:
            return pairs
        wanted = min(3 * wanted, _MOST_AT_ONCE)
    return None


def _is_complete(pencil: Pencil, basis: np.ndarray, function: Operator) -> bool:
    """Whether a rough look shows clearly that no eigenvalue outside the basis lies right of the line.

    A mode with the eigenvalue 1 must have time to outgrow the others from a random start. That takes
    longer if their eigenvalues fill a disk than if they are real.
    """
    largest = _extended(pencil, basis, function, 1, _LOOSE, _LOOK)[1]
    if largest.imag and abs(largest) < _CLEARLY_NONE:
        steps = math.log(_FAINT / math.sqrt(pencil.finite)) / math.log(abs(largest))
        if steps > _LOOK:
            largest = _extended(pencil, basis, function, 1, _LOOSE, math.ceil(steps))[1]
    return abs(largest) < _CLEARLY_NONE


def _line(real_parts: np.ndarray, stable: int) -> float:
    """A real part that has up to so many stable eigenvalues to its right, and lies between clusters."""
    parts = np.append(0, np.sort(-real_parts[real_parts < 0]))[: stable + 2]
    gaps = np.flatnonzero(parts[:-1] < (1 - _CLUSTER) * parts[1:])
    return -float(parts[gaps[-1]] + _CLUSTER / 2 * parts[gaps[-1] + 1]) if len(gaps) else 0.0


def _filtered(resolvents: dict[float, Resolvent], line: float, tolerance: float, x: np.ndarray) -> np.ndarray:
    """A Cayley transform about the line for each pole. The last only damps, so that ∞ goes to 0."""
    *poles, last = resolvents
    for pole in poles:
        x = 2 * (pole - line) * resolvents[pole](x, tolerance) - x
    return (last - line) * resolvents[last](x, tolerance)


def _try_to_solve(solver: Any) -> bool:
    """Run SLEPc's solver. Returns False if it breaks down, as it may for a flow with little diffusion."""
    try:
        solver.solve()
    except (PETSc.Error, SystemError) as error:  # slepc4py may wrap the first in the second
        if getattr(error.__cause__ or error, "ierr", None) not in _BREAKDOWNS:
            raise
        return False
    return True


def _extended(
    pencil: Pencil, basis: np.ndarray, operator: Operator, count: int, tolerance: float, vectors: int = 0
) -> tuple[np.ndarray, complex]:
    """The basis, with the operator's largest modes outside it; and the largest of those eigenvalues.

    That is infinite if none has converged, or too few are left for a Krylov space.
    """
    from slepc4py import SLEPc

    vectors = vectors or max(30, 2 * count + 10, slepc_options().vectors)
    if basis.shape[1] + vectors >= pencil.finite:
        return basis, math.inf
    failures: list[BaseException] = []

    def deflated(x: np.ndarray) -> np.ndarray:
        try:
            return x if failures else pencil.without(basis, operator(pencil.without(basis, x)))
        except BaseException as error:  # SLEPc cannot be left in the middle, not even on Ctrl-C
            failures.append(error)
            return x

    matrix = shell_matrix(deflated, pencil.owned, pencil.comm)
    start = matrix.createVecRight()
    # A new one each time, as a Krylov space holds only one copy of a multiple eigenvalue.
    start.array[:] = deflated(
        np.random.default_rng([basis.shape[1], pencil.comm.rank]).normal(size=pencil.owned)
    )
    solver = SLEPc.EPS().create(pencil.comm)
    with SolverOptions("", None).inserted({}, hidden=APPLIED_HERE):
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(count, vectors)
        solver.setTolerances(tolerance, _MOST_RESTARTS)
        solver.setInitialSpace(start)
        solver.setFromOptions()
        is_solved = _try_to_solve(solver)
    if failures:
        raise failures[0]
    if not is_solved:
        return basis, math.inf
    largest = solver.getEigenvalue(0) if solver.getConverged() else math.inf
    found: list[PETSc.Vec] = solver.getInvariantSubspace() if solver.getConverged() else []
    solver.destroy()
    return np.column_stack([basis, *(vector.array_r for vector in found)]), largest
