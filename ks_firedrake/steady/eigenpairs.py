"""The eigenpairs of a small, full matrix, and how sensitive each eigenvalue is."""

import math

import numpy as np
from mpi4py import MPI

from ..runtime.parallel import on_root

# An estimate of an error is multiplied by this.
_SAFETY = 3
# First-order theory is checked above this condition number, if it puts more than this fraction in doubt.
_ILL_CONDITIONED, _NOTICEABLE = 1e3, 1e-6


class Eigenpairs:
    """The eigenvalues and vectors of resolvents that were projected onto one invariant subspace.

    :param projections: for each pole, a matrix with the eigenvalues 1/(pole − λ).
    :param basis: turns their eigenvectors into this rank's part of a scaled y.
    :param largest: eigenvalues beyond this size are infinite but for round-off, and are left out.
    """

    def __init__(
        self,
        projections: dict[float, np.ndarray],
        basis: np.ndarray,
        comm: MPI.Comm,
        largest: float = math.inf,
    ) -> None:
        self._projections, self._basis, self._comm = projections, basis, comm
        values, poles, self._mixtures = on_root(comm, self._solve)
        self._finite = np.flatnonzero(np.abs(values) < largest)
        #: The eigenvalues, and the pole from which each was computed.
        self.values, self.poles = values[self._finite], poles[self._finite]

    def _solve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sum of the projections separates eigenvalues of all sizes. The nearest pole then gives each."""
        poles, parts = np.array(list(self._projections)), list(self._projections.values())
        sums, mixtures = np.linalg.eig(np.tensordot(poles, parts, 1))
        inverses = np.array([(mixtures.conj() * (part @ mixtures)).sum(axis=0) for part in parts], complex)
        best = (np.abs(inverses) ** 2 * poles[:, None]).argmax(axis=0)
        with np.errstate(all="ignore"):
            values = poles[best] - 1 / inverses[best, np.arange(len(sums))]
        seconds = np.flatnonzero(sums.imag < 0)
        values[seconds] = values[seconds - 1].conj()  # exactly, so that sorting keeps a pair in order
        return values, poles[best], mixtures

    def vectors(self, chosen: np.ndarray) -> np.ndarray:
        """The eigenvectors with these indices, as columns."""
        return (self._basis @ self._mixtures[:, self._finite[chosen]]).astype(complex)

    def uncertainties(self, chosen: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The residuals of the eigenvalues with these indices, times their condition numbers."""
        return _SAFETY * on_root(self._comm, lambda: self._errors(chosen, residuals))

    def _errors(self, chosen: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        values, poles = self.values[chosen], self.poles[chosen]
        units = np.eye(len(self._mixtures))[:, self._finite[chosen]]
        with np.errstate(all="ignore"):
            try:
                conditions = np.linalg.norm(np.linalg.solve(self._mixtures.T, units), axis=0)
            except np.linalg.LinAlgError:
                conditions = np.full(len(chosen), np.inf)
            errors = np.nan_to_num(conditions * residuals, nan=np.inf)
        # A defective eigenvalue has an infinite condition number, and yet moves only by a root of the
        # perturbation. So the matrix is perturbed at random, once for each pole and size of residual.
        is_suspect = ~(conditions < _ILL_CONDITIONED) & (errors > _NOTICEABLE * np.abs(values))
        with np.errstate(all="ignore"):
            sizes = 10 ** np.round(np.log10(residuals / np.maximum(np.abs(poles - values), residuals) ** 2))
        is_suspect &= np.isfinite(sizes)
        for pole, size in set(zip(poles[is_suspect], sizes[is_suspect])):
            part, these = self._projections[pole], is_suspect & (poles == pole) & (sizes == size)
            perturbed = part + size * np.random.default_rng(0).normal(size=part.shape)
            moves = np.abs(pole - 1 / np.linalg.eigvals(perturbed) - values[these, None]).min(axis=1)
            errors[these] = np.minimum(errors[these], moves + residuals[these])
        return errors
