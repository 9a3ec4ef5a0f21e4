"""The rightmost eigenvalues of a steady state, with none missed that is unstable.

Those near 0 come from the resolvent. Then a rational function that exceeds 1 exactly to the right of a line,
and is small along the negative axis, shows whether any other lies there: far up, or as a second copy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..linear.options import SolverOptions
from ..linear.solvers import shell_matrix
from ..log import event
from ..parallel import global_sum, total
from .linearisation import Linearisation

# Unknowns up to which a full matrix is the faster way; and up to which it is a way at all.
_TINY, _MOST_DENSE = 120, 2500
# With more eigenvalues than these to find, a full matrix is tried, or else the search ends.
_MANY, _TOO_MANY = 150, 800
_TOLERANCE, _MOST_RESTARTS, _MOST_AT_ONCE = 1e-10, 100, 36
# A first look for further eigenvalues has this tolerance and so many vectors, and is trusted below this size.
_LOOSE, _LOOK, _CLEARLY_NONE = 0.1, 14, 0.85
# The function's poles lie at most this factor apart. The last lies so many times beyond all eigenvalues.
_POLE_RATIO, _LAST_POLE, _MOST_POLES = 60, 20, 12
_CLEAR_OF_ZERO = 1e-11
# Real parts within this share of each other are one cluster, which the line does not cut.
_CLUSTER = 0.05
# A real part is 0 below these shares of the largest eigenvalue that was found, and of the largest of all.
_NOISE_OF_FOUND, _NOISE_OF_ALL = 1e-9, 1e-15
# Eigenvalues within this share of the largest that was found are copies of one. So may two conjugates be.
_SAME = 1e-7
# The condition number of the first stable modes, above which their eigenvalues are in doubt.
_PARALLEL = 1e10
# A mode is a pattern's motion if it has this much in common with it, and is so slow against the others.
_ALIKE, _SLOW, _ANY_MOTION = 0.9, 0.02, 1e-6

Operator = Callable[[np.ndarray], np.ndarray]
#: Of a vector and perhaps a tolerance. It has the eigenvalues 1/(pole − λ).
Resolvent = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Spectrum:
    """All unstable eigenvalues and some more, rightmost first."""

    values: np.ndarray
    #: A column for each: its mode, as a y.
    modes: np.ndarray
    #: The same, weighted and of length 1, so that products compare them.
    shapes: np.ndarray
    #: For each two, whether they are copies of a multiple one.
    copies: np.ndarray
    #: Whether the modes are so nearly parallel that round-off decides the values, as in a fast flow.
    is_doubtful: bool
    #: The real part up to which one counts as 0.
    noise: float

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.values.real > self.noise))

    @property
    def neutral(self) -> int:
        return int(np.count_nonzero(np.abs(self.values.real) <= self.noise))


@event("KSSpectrum")
def spectrum(linear: Linearisation, stable: int, expected: int = 0) -> Spectrum:
    """Without the zeros of conserved totals, and of shifts and turns.

    :param stable: how many stable ones are wanted at least.
    :param expected: about how many are unstable.
    """
    linear = linear.where_occupied()
    pencil = _Pencil(linear)
    motions = linear.equations.symmetries.directions(
        linear.equations.state(linear.point), linear.field_scales, _ANY_MOTION
    )
    if pencil.finite <= pencil.totals.shape[1]:  # the bounds and the totals leave nothing free
        none = np.empty((pencil.owned, 0), dtype=complex)
        return Spectrum(np.empty(0, dtype=complex), none, none, np.empty((0, 0), dtype=bool), False, 0.0)
    found, has_slepc = None, find_spec("slepc4py") is not None
    if has_slepc and pencil.finite > _TINY:
        most = _MANY if pencil.finite <= _MOST_DENSE else _TOO_MANY
        found = _by_krylov(pencil, stable + motions.shape[1], expected, most)
    if found is None and pencil.finite <= _MOST_DENSE:
        found = pencil.all_pairs()
    if found is None and not has_slepc:
        raise InputError(
            f"the eigenvalues of {pencil.finite} unknowns need SLEPc, and slepc4py is not installed. "
            f"Install it, or use a mesh with at most {_MOST_DENSE} unknowns."
        )
    if found is None:
        raise SolverError(
            f"SLEPc cannot tell the rightmost eigenvalues apart, or more than {_TOO_MANY} are not clearly "
            f"stable. On a mesh with at most {_MOST_DENSE} unknowns, all are computed"
        )
    values, vectors = found
    order = np.lexsort((-values.imag, -values.real))
    order = order[: np.count_nonzero(values.real > 0) + 3 * stable + motions.shape[1]]
    values, vectors = values[order], vectors[:, order]
    reach = float(np.abs(values).max(initial=0))
    is_real = np.abs(values.imag) <= _SAME * reach
    vectors = np.where(is_real, vectors.real + vectors.imag, vectors)
    values = np.where(is_real, values.real, values)
    shapes, copies = pencil.normalised(vectors), np.abs(values[:, None] - values) <= _SAME * reach
    for multiple in np.unique(copies[copies.sum(axis=1) > 1], axis=0):
        shapes[:, multiple] = pencil.orthonormal(shapes[:, multiple])
    kept = ~_are_motions(pencil, values, shapes, motions / linear.scales[:, None])
    leading = shapes[:, np.count_nonzero(values.real > 0) :][:, : 3 * stable]
    is_doubtful = bool(leading.size and pencil.condition(leading) > _PARALLEL)
    noise = _NOISE_OF_FOUND * min(reach, np.sort(np.abs(values))[:stable].max(initial=0))
    noise += _NOISE_OF_ALL * min(linear.fastest, 1e8 * reach)
    return Spectrum(
        values[kept],
        (vectors * linear.scales[:, None])[:, kept],
        shapes[:, kept],
        copies[kept][:, kept],
        is_doubtful,
        noise,
    )


class _Pencil:
    """jacobian·x = λ·mass·x, among the changes that keep the conserved totals."""

    def __init__(self, linear: Linearisation) -> None:
        self.linear, self.comm, self.owned = linear, linear.comm, len(linear.scales)
        #: How many unknowns have a time derivative, and are not held.
        self.finite = int(global_sum(self.comm, linear.times > 0))
        self._weights = np.sqrt(linear.equations.shares) * (linear.times > 0)
        totals = linear.equations.totals(linear.point)[0] * (linear.scales * (linear.times > 0))[:, None]
        #: An orthonormal basis of what is left out.
        self.totals = self.orthonormal(totals[:, total(self.comm, np.abs(totals).sum(axis=0)) > 0])

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return total(self.comm, np.ascontiguousarray((first.T @ second.conj()).conj()))

    def without(self, basis: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x - basis @ self.products(basis, x) if basis.shape[1] else x

    def orthonormal(self, columns: np.ndarray) -> np.ndarray:
        basis = columns[:, :0]
        for column in columns.T:
            column = self.without(basis, self.without(basis, column))
            basis = np.column_stack([basis, column / global_sum(self.comm, np.abs(column) ** 2) ** 0.5])
        return basis

    def condition(self, columns: np.ndarray) -> float:
        """Of a matrix whose rows are spread over the ranks."""
        return float(np.linalg.cond(np.concatenate(self.comm.allgather(np.linalg.qr(columns, mode="r")))))

    def normalised(self, vectors: np.ndarray) -> np.ndarray:
        weighted = self._weights[:, None] * vectors
        return weighted / np.sqrt(total(self.comm, (np.abs(weighted) ** 2).sum(axis=0)))

    def resolvent(self, pole: float) -> Resolvent:
        solver = self.linear.solver(pole)
        return lambda x, tolerance=_TOLERANCE: solver.solve(self.linear.times_mass(x), (), tolerance)[0]

    def pairs_in(
        self, basis: np.ndarray, resolvents: dict[float, Resolvent]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and vectors of an invariant subspace. Each comes from the pole nearest in size."""
        poles = np.array(list(resolvents))
        parts = [
            self.products(basis, np.column_stack(list(map(each, basis.T)))) for each in resolvents.values()
        ]
        sums, mixtures = np.linalg.eig(np.tensordot(poles, parts, 1))
        inverses = np.array(
            [np.linalg.solve(mixtures, part @ mixtures).diagonal() for part in parts], dtype=complex
        )
        values = poles[:, None] - 1 / inverses
        errors = np.abs(values - poles[:, None]) ** 2 / poles[:, None]
        values, seconds = (
            values[errors.argmin(axis=0), np.arange(len(mixtures))],
            np.flatnonzero(sums.imag < 0),
        )
        values[seconds] = values[seconds - 1].conj()  # exactly, so that sorting keeps a pair in order
        return values, basis @ mixtures

    def all_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """From the resolvent as a full matrix."""
        linear = self.linear
        shift = math.sqrt(linear.slowest * min(linear.fastest, 1e8 * linear.slowest)) * math.e
        resolvent, first = self.resolvent(shift), sum(self.comm.allgather(self.owned)[: self.comm.rank])
        own = np.arange(first, first + self.owned)
        # Only where there is a mass does a column count.
        counted = np.concatenate(self.comm.allgather(own[linear.times > 0]))
        columns = [
            self.without(self.totals, resolvent(self.without(self.totals, 1.0 * (own == i)))) for i in counted
        ]
        rows = np.reshape(columns, (len(counted), self.owned)).T
        square = np.concatenate(self.comm.allgather(rows[linear.times > 0]))
        inverses, mixtures = self.comm.bcast(np.linalg.eig(square) if self.comm.rank == 0 else None)
        is_finite = np.abs(inverses) > 1 / (_LAST_POLE * max(linear.fastest, shift))
        return (shift - 1 / inverses[is_finite]).astype(complex), rows @ mixtures[:, is_finite]


def _by_krylov(
    pencil: _Pencil, stable: int, expected: int, most: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """None if there are more than `most` to find, or if they do not converge."""
    linear, left_out = pencil.linear, pencil.totals.shape[1]
    # A conserved total has the eigenvalue 0, from which the pole must keep clear.
    pole = max(linear.slowest, _CLEAR_OF_ZERO * linear.fastest * bool(left_out)) / math.e
    near = {pole: pencil.resolvent(pole)}
    wanted = min(expected + 2 * stable + 2, pencil.finite // 4)
    basis = _extended(pencil, pencil.totals, near[pole], wanted, _TOLERANCE)[0]
    if basis.shape[1] == left_out:
        return None
    values, vectors = pencil.pairs_in(basis[:, left_out:], near)
    lowest = max(2 * np.abs(values).max(), 2 * pole * bool(left_out), pole / _POLE_RATIO)
    highest = _LAST_POLE * max(linear.fastest, lowest)
    count = min(_MOST_POLES, 1 + math.ceil(math.log(highest / lowest, _POLE_RATIO)))
    resolvents = {each: pencil.resolvent(each) for each in np.geomspace(lowest, highest, count).tolist()}
    # What the last pole leaves of an eigenvalue on the line, at least.
    least = 1 / math.hypot(1, 1 / _LAST_POLE)
    wanted = 2
    while len(values) <= most:
        function = partial(_filtered, resolvents, _line(values.real, stable))
        if _extended(pencil, basis, partial(function, _LOOSE**4), 1, _LOOSE, _LOOK)[1] < _CLEARLY_NONE:
            return values, vectors
        basis, largest = _extended(pencil, basis, partial(function, _TOLERANCE), wanted, _TOLERANCE)
        if largest == math.inf:
            return None
        values, vectors = pencil.pairs_in(basis[:, left_out:], near | resolvents)
        if largest < least:
            return values, vectors
        wanted = min(3 * wanted, _MOST_AT_ONCE)
    return None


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


def _extended(
    pencil: _Pencil, basis: np.ndarray, operator: Operator, count: int, tolerance: float, vectors: int = 0
) -> tuple[np.ndarray, float]:
    """The basis, with the operator's largest modes outside it; and the largest of those eigenvalues.

    That is infinite if none has converged, or too few are left for a Krylov space.
    """
    from slepc4py import SLEPc

    vectors = vectors or max(30, 2 * count + 10)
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
    with SolverOptions("", None).inserted({}):
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(count, vectors)
        solver.setTolerances(tolerance, _MOST_RESTARTS)
        solver.setInitialSpace(start)
        solver.setFromOptions()
        solver.solve()
    if failures:
        raise failures[0]
    largest = abs(solver.getEigenvalue(0)) if solver.getConverged() else math.inf
    found: list[PETSc.Vec] = solver.getInvariantSubspace() if solver.getConverged() else []
    solver.destroy()
    return np.column_stack([basis, *(each.array_r for each in found)]), largest


def _are_motions(pencil: _Pencil, values: np.ndarray, shapes: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """For each motion, the slowest mode that looks like one."""
    chosen = np.zeros(len(values), dtype=bool)
    if motions.shape[1]:
        of_fields = slice(pencil.linear.equations.field_entries)
        shares = np.linalg.norm(
            pencil.products(pencil.orthonormal(pencil.normalised(motions)), shapes), axis=0
        )
        lengths = np.sqrt(total(pencil.comm, (np.abs(shapes[of_fields]) ** 2).sum(axis=0)))
        sizes = np.abs(values)
        alike = np.flatnonzero((shares > _ALIKE * lengths) & (sizes < _SLOW * sizes.max()))
        chosen[alike[np.argsort(sizes[alike])][: motions.shape[1]]] = True
    return chosen
