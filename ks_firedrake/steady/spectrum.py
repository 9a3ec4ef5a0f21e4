"""A steady state's eigenvalues, as far as they tell of its stability."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from ..errors import InputError, SolverError
from ..log import event
from ..parallel import total
from .krylov import by_krylov
from .linearisation import Linearisation
from .pencil import Pencil

# Unknowns up to which a full matrix is the faster way; and up to which it is a way at all.
_TINY, _MOST_DENSE = 120, 2500
# With more eigenvalues than these to find, a full matrix is tried, or else the search ends.
_MANY, _TOO_MANY = 150, 800
# A real part is 0 below these shares of the few smallest eigenvalues, and of the largest of all.
_NOISE_OF_FOUND, _NOISE_OF_ALL = 1e-9, 1e-15
# Eigenvalues within this share of the largest that was found are copies of one. So may two conjugates be.
_SAME = 1e-7
# The condition number of the first stable modes, above which their eigenvalues are in doubt.
_PARALLEL = 1e10
# A mode is a pattern's motion if it has this much in common with it, and is so slow against the others.
_ALIKE, _SLOW, _ANY_MOTION = 0.9, 0.02, 1e-6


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
    pencil = Pencil(linear)
    motions = linear.equations.symmetries.directions(
        linear.equations.state(linear.point), linear.field_scales, _ANY_MOTION
    )
    if pencil.finite <= pencil.totals.shape[1]:  # the bounds and the totals leave nothing free
        none = np.empty((pencil.owned, 0), dtype=complex)
        return Spectrum(np.empty(0, dtype=complex), none, none, np.empty((0, 0), dtype=bool), False, 0.0)
    values, vectors = _eigenpairs(pencil, stable + motions.shape[1], expected)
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
    noise = _NOISE_OF_FOUND * np.sort(np.abs(values))[:stable].max(initial=0)
    noise += min(_NOISE_OF_ALL * linear.fastest, _SAME * reach)
    return Spectrum(
        values[kept],
        (vectors * linear.scales[:, None])[:, kept],
        shapes[:, kept],
        copies[kept][:, kept],
        is_doubtful,
        noise,
    )


def _eigenpairs(pencil: Pencil, stable: int, expected: int) -> tuple[np.ndarray, np.ndarray]:
    found, has_slepc = None, find_spec("slepc4py") is not None
    if has_slepc and pencil.finite > _TINY:
        most = _MANY if pencil.finite <= _MOST_DENSE else _TOO_MANY
        found = by_krylov(pencil, stable, expected, most)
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
    return found


def _are_motions(pencil: Pencil, values: np.ndarray, shapes: np.ndarray, motions: np.ndarray) -> np.ndarray:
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
