"""The eigenvalue problem of a linearisation, and its solution in a subspace or as a whole."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from ..errors import SolverError
from ..runtime.parallel import global_sum, on_root, total
from ..tolerances import ROUND_OFF
from .eigenpairs import Eigenpairs
from .linearisation import Linearisation

#: Of the solves, and of the eigenvectors.
TOLERANCE = 1e-10
#: No eigenvalue is so many times as large as `Pencil.fastest`.
BEYOND_ALL = 20
# The tolerance of a solve that only estimates an error.
_ESTIMATE = 1e-4
# A conserved total has the eigenvalue 0, from which a pole keeps this fraction of the fastest rate away.
_CLEAR_OF_ZERO = 1e-11
# A full matrix loses as many digits as an eigenvalue is larger than the pole, so poles lie this factor apart.
_DENSE_POLE_RATIO = 1e5
# Eight powers of λ/(pole − λ) leave less than this of a vector, unless some |λ| is above a fifth of the pole.
_POWERS, _LEFT, _OF_THE_POLE = 8, 1e-8, 0.2

#: Of a vector and perhaps a tolerance. It has the eigenvalues 1/(pole − λ).
Resolvent = Callable[..., np.ndarray]


class Pencil:
    """jacobian·x = λ·mass·x, among the changes that keep the conserved totals.

    :param most_solves: after so many, a resolvent raises SolverError.
    """

    def __init__(self, linear: Linearisation, most_solves: float = math.inf) -> None:
        self._solves_left = most_solves
        self.linear, self.comm, self.owned = linear, linear.comm, len(linear.scales)
        #: How many unknowns have a time derivative, and are not held.
        self.finite = int(global_sum(self.comm, linear.times > 0))
        self._solver = cache(linear.solver)
        self._weights = np.sqrt(linear.equations.shares) * (linear.times > 0)
        totals = linear.equations.totals(linear.point)[0] * (linear.scales * (linear.times > 0))[:, None]
        #: An orthonormal basis of what is left out.
        self.totals = self.orthonormal(totals[:, total(self.comm, np.abs(totals).sum(axis=0)) > 0])

    @property
    def lowest_pole(self) -> float:
        linear = self.linear
        return max(linear.slowest, _CLEAR_OF_ZERO * linear.fastest if self.totals.shape[1] else 0) / math.e

    @cached_property
    def fastest(self) -> float:
        """No eigenvalue is much larger than this.

        The rows' own rates are no bound if an elliptic signal or an integral amplifies a disturbance.
        """
        linear, fastest = self.linear, max(self.linear.fastest, self.lowest_pole)
        if not linear.has_hidden_rates:
            return fastest
        # A fluid is left at rest, as a random velocity would not be free of divergence.
        counts = (linear.times > 0) & (np.arange(self.owned) < linear.equations.field_entries)
        start = np.random.default_rng(self.comm.rank).normal(size=self.owned) * counts
        for pole in BEYOND_ALL * fastest * np.logspace(0, 14, 8):
            x, solver = start, linear.solver(pole)
            for _ in range(_POWERS):
                x = x - pole * solver.solve(linear.times_mass(x), (), _ESTIMATE**2)[0]
            if global_sum(self.comm, counts * x**2) <= _LEFT**2 * global_sum(self.comm, start**2):
                return float(_OF_THE_POLE * pole)
        raise SolverError("the equations without a time derivative are singular at this state")

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return total(self.comm, np.ascontiguousarray((first.T @ second.conj()).conj()))

    def without(self, basis: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x - basis @ self.products(basis, x) if basis.shape[1] else x

    def orthonormal(self, columns: np.ndarray) -> np.ndarray:
        basis = columns[:, :0]
        for column in columns.T:
            column = self.without(basis, self.without(basis, column))
            length = global_sum(self.comm, np.abs(column) ** 2) ** 0.5  # 0 for a defective eigenvalue
            basis = np.column_stack([basis, column / (length or 1)])
        return basis

    def condition(self, columns: np.ndarray) -> float:
        """Of a matrix whose rows are spread over the ranks."""
        return float(np.linalg.cond(np.concatenate(self.comm.allgather(np.linalg.qr(columns, mode="r")))))

    def normalised(self, vectors: np.ndarray) -> np.ndarray:
        """The columns with the weights of the L² norm, and of length 1."""
        return self._weights[:, None] * vectors / self._lengths(vectors)

    def _lengths(self, vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(total(self.comm, (np.abs(self._weights[:, None] * vectors) ** 2).sum(axis=0)))

    def resolvent(self, pole: float) -> Resolvent:
        solver = self._solver(pole)

        def solve(x: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
            self._solves_left -= 1
            if self._solves_left < 0:
                raise SolverError("the search for the eigenvalues takes too long")
            return solver.solve(self.linear.times_mass(x), (), tolerance)[0]

        return solve

    def pairs_in(self, basis: np.ndarray, resolvents: dict[float, Resolvent]) -> Eigenpairs:
        """The eigenpairs of an invariant subspace, which has this orthonormal basis."""
        projections = {
            pole: self.products(basis, np.column_stack([resolvent(column) for column in basis.T]))
            for pole, resolvent in resolvents.items()
        }
        return Eigenpairs(projections, basis, self.comm)

    def all_pairs(self) -> Eigenpairs:
        """All finite eigenpairs, from resolvents as full matrices."""
        count = math.ceil(math.log(self.fastest / self.lowest_pole, _DENSE_POLE_RATIO))
        poles = [math.e**2 * self.lowest_pole * _DENSE_POLE_RATIO**power for power in range(max(count, 1))]
        resolvents = {pole: self.resolvent(pole) for pole in poles}
        has_mass, projections, basis = self.linear.times > 0, {}, 0.0
        # An orthonormal basis of the changes that have a mass and keep the totals.
        totals = np.concatenate(self.comm.allgather(self.totals[has_mass]))
        free = on_root(self.comm, lambda: np.linalg.qr(totals, mode="complete")[0][:, totals.shape[1] :])
        first = sum(self.comm.allgather(np.count_nonzero(has_mass))[: self.comm.rank])
        ours = np.zeros((self.owned, free.shape[1]))
        ours[has_mass] = free[first : first + np.count_nonzero(has_mass)]
        for pole, resolvent in resolvents.items():
            images = self.without(self.totals, np.column_stack([resolvent(column) for column in ours.T]))
            projections[pole] = self.products(ours, images)
            basis += pole * images  # which gives each vector its entries without a mass too
        return Eigenpairs(projections, np.asarray(basis), self.comm, BEYOND_ALL * self.fastest)

    def residuals(self, pairs: Eigenpairs, chosen: np.ndarray) -> np.ndarray:
        """How far each of the chosen eigenvalues could be off, if it were perfectly conditioned.

        A stiff row has a large residual that hardly moves a slow eigenvalue. The resolvent weighs that.
        """
        values, vectors, poles = pairs.values[chosen], pairs.vectors(chosen), pairs.poles[chosen]
        errors = self.linear.eigenpair_errors(values, vectors)
        for error, value, pole in zip(errors.T, values, poles):
            solve = partial(self._solver(pole).solve, extra=(), tolerance=_ESTIMATE)
            response = solve(error.real)[0] + (1j * solve(error.imag)[0] if value.imag else 0)
            error[:] = self.without(self.totals, response)
        # A singular solve would pass for an eigenvalue that lies exactly at its pole.
        distances = np.maximum(np.abs(poles - values), ROUND_OFF * poles)
        relative = self._lengths(errors) / self._lengths(vectors) + ROUND_OFF
        return distances * relative + ROUND_OFF * poles**2 / distances
