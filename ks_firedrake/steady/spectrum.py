"""A steady state's eigenvalues, as far as they tell of its stability."""

from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import scipy

from ..continuation.stability import Spectrum
from ..errors import InputError, SolverError
from ..runtime.log import event
from ..runtime.parallel import total
from .eigenpairs import Eigenpairs
from .krylov import by_krylov
from .linearisation import Linearisation
from .pencil import Pencil
from .slepc_options import slepc_options

# Unknowns up to which a full matrix is the faster way, takes under a second, and is a way at all.
_TINY, _QUICKLY_DENSE, _MOST_DENSE = 120, 600, 2500
# With more eigenvalues than these to find, a full matrix is tried, or else the search ends.
_MANY, _TOO_MANY = 150, 800
# A brief search on a large mesh ends after so many linear solves, which cost about as much as 100 steps.
_BRIEF_SOLVES = 1500
# Eigenvalues that differ by less than this fraction of their own size are copies of one.
_SAME = 1e-7
# An uncertainty above this fraction of the largest eigenvalue found puts all of them in doubt.
_VAGUE = 0.1
# Above this condition number of the stable modes, balancing is tried.
_SKEWED = 1e4
# A flow whose modes grow by this factor across the domain amplifies a disturbance about as much.
_AMPLIFIED = 1e13
# A mode is a pattern's motion if it has this much in common with it, and is so slow against the others.
_ALIKE, _SLOW, _ANY_MOTION = 0.9, 0.02, 1e-6


@event("KSSpectrum")
def spectrum(linear: Linearisation, stable: int, expected: int = 0, is_brief: bool = False) -> Spectrum:
    """Without the zeros of conserved totals, and of shifts and turns.

    :param stable: how many stable ones are wanted at least.
    :param expected: about how many are unstable.
    :param is_brief: give up where many would have to be found, as in a cluster of an immobile field.
    """
    slepc_options()  # a bad option is refused on any mesh, also where SLEPc is not needed
    linear = linear.for_eigenvalues()
    found = _spectrum(linear, stable, expected, is_brief)
    is_imprecise = found.uncertainties.max(initial=0) > np.abs(found.values).max(initial=0) / _SKEWED
    if (is_imprecise or found.condition > _SKEWED) and linear.can_be_balanced:
        linear.balance()
        with suppress(SolverError):
            balanced = _spectrum(linear, stable, expected, is_brief)
            if not balanced.is_doubtful and (
                found.is_doubtful or balanced.uncertainties.max() < found.uncertainties.max()
            ):
                spans = linear.equations.largest(linear.balancing) * linear.equations.largest(
                    1 / linear.balancing
                )
                return replace(balanced, is_convective=bool(spans.max() > _AMPLIFIED))
    return found


def _spectrum(linear: Linearisation, stable: int, expected: int, is_brief: bool) -> Spectrum:
    is_costly = (
        linear.equations.system.size > _MOST_DENSE
        and linear.equations.system.scheme.signal_graph.dimension > 1
    )
    pencil = Pencil(linear, _BRIEF_SOLVES if is_brief and is_costly else np.inf)
    motions = linear.equations.symmetries.directions(
        linear.equations.state(linear.point), linear.field_scales, _ANY_MOTION
    )
    if pencil.finite <= pencil.totals.shape[1]:  # the bounds and the totals leave nothing free
        none = np.empty((pencil.owned, 0), dtype=complex)
        copies = np.empty((0, 0), dtype=bool)
        return Spectrum(np.empty(0, dtype=complex), none, none, copies, 1.0, np.empty(0))
    pairs = _eigenpairs(pencil, stable + motions.shape[1], expected, is_brief)
    chosen = np.lexsort((-pairs.values.imag, -np.abs(pairs.values.imag), -pairs.values.real))
    chosen = chosen[: np.count_nonzero(pairs.values.real > 0) + 3 * stable + motions.shape[1]]
    values, vectors = pairs.values[chosen], pairs.vectors(chosen)
    uncertainties = pairs.uncertainties(chosen, pencil.residuals(pairs, chosen))
    conjugates = values[:, None] == values.conj()
    uncertainties = np.maximum(uncertainties, (conjugates * uncertainties).max(axis=1, initial=0))

    margins = np.maximum(uncertainties, _SAME / 2 * np.abs(values))
    is_real = np.abs(values.imag) <= margins
    vectors = np.where(is_real, vectors.real + vectors.imag, vectors)
    values = np.where(is_real, values.real, values)
    are_close = np.abs(values[:, None] - values) <= 2 * np.minimum(margins[:, None], margins)
    groups = scipy.sparse.csgraph.connected_components(are_close)[1]
    condition = _condition(pencil, values, vectors, uncertainties, groups)

    shapes = pencil.normalised(vectors * linear.balancing[:, None])
    for group in np.flatnonzero(np.bincount(groups) > 1):
        shapes[:, groups == group] = pencil.orthonormal(shapes[:, groups == group])
    motions /= linear.equations.spread(linear.field_scales)[:, None]
    kept = np.flatnonzero(~_are_motions(pencil, values, shapes, motions))
    kept = kept[np.argsort(values[kept].real <= uncertainties[kept], kind="stable")]
    return Spectrum(
        values[kept],
        (vectors * linear.scales[:, None])[:, kept],
        shapes[:, kept],
        groups[kept, None] == groups[kept],
        condition,
        uncertainties[kept],
    )


def _condition(
    pencil: Pencil, values: np.ndarray, vectors: np.ndarray, uncertainties: np.ndarray, groups: np.ndarray
) -> float:
    """The copies of a multiple eigenvalue count as one mode, since they may well share it."""
    distinct = np.unique(groups, return_index=True)[1]
    leading = distinct[values[distinct].real < 0]
    if not len(leading):
        return 1.0
    if uncertainties[leading[0]] > _VAGUE * np.abs(values).max():
        return np.inf
    return pencil.condition(pencil.normalised(vectors[:, leading]))


def _eigenpairs(pencil: Pencil, stable: int, expected: int, is_brief: bool) -> Eigenpairs:
    found, has_slepc = None, find_spec("slepc4py") is not None
    if has_slepc and pencil.finite > _TINY:
        most = _MANY if pencil.finite <= _MOST_DENSE or is_brief else _TOO_MANY
        found = by_krylov(pencil, stable, expected, most)
    if found is None and pencil.finite <= (_QUICKLY_DENSE if is_brief and has_slepc else _MOST_DENSE):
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
