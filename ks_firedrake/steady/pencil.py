"""The eigenvalue problem of a linearisation, and its solution in a subspace or as a whole."""

import math
from collections.abc import Callable

import numpy as np

from ..parallel import global_sum, total
from .linearisation import Linearisation

#: Of the solves, and of the eigenvectors.
TOLERANCE = 1e-10
#: No eigenvalue is so many times as large as the fastest rate of a row.
BEYOND_ALL = 20

#: Of a vector and perhaps a tolerance. It has the eigenvalues 1/(pole − λ).
Resolvent = Callable[..., np.ndarray]


class Pencil:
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
        return lambda x, tolerance=TOLERANCE: solver.solve(self.linear.times_mass(x), (), tolerance)[0]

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
        values = values[errors.argmin(axis=0), np.arange(len(mixtures))]
        seconds = np.flatnonzero(sums.imag < 0)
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
        is_finite = np.abs(inverses) > 1 / (BEYOND_ALL * max(linear.fastest, shift))
        return (shift - 1 / inverses[is_finite]).astype(complex), rows @ mixtures[:, is_finite]
