"""The standing waves that a domain allows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import scipy

from ..meshes import radial
from ..meshes.graph import Graph
from ..runtime.parallel import gather, global_sum, on_root
from ..schemes.plane_waves import PlaneWaves
from ..schemes.scheme import Scheme

# Unless the domain is a box, its modes come from a sparse factorisation, which must stay quick.
_MOST_UNKNOWNS = {1: 10**6, 2: 200_000, 3: 15_000}
_EIGENVECTORS, _LISTED = 8, 150
# With fewer cells per wavelength, an eigenvector of the mesh says nothing about the domain.
_FEWEST_CELLS = 3
# A scaled eigenvalue below this belongs to the constant.
_ZERO = 1e-13


@dataclass(frozen=True)
class Mode:
    """A standing wave."""

    wavenumber: float
    #: Its values on a graph.
    shape: Callable[[Graph], np.ndarray]


def domain_modes(scheme: Scheme, targets: list[float]) -> list[Mode] | None:
    """The longest waves, and those whose wavenumbers are near the targets. None if that would take long."""
    graph, waves, wanted = scheme.signal_graph, PlaneWaves(scheme.sampling), np.array(targets)
    if graph.fills_its_box:
        return _plane_modes(waves, np.unique(np.vstack([waves.lowest(_LISTED), waves.near(wanted)]), axis=0))
    if graph.size > _MOST_UNKNOWNS[scheme.mesh.topological_dimension]:
        return None
    # A domain has modes near any wave that is too short for its mesh, but the mesh has no such eigenvector.
    is_short = wanted * waves.spacings.min() > 2 * np.pi / _FEWEST_CELLS
    short = _plane_modes(waves, waves.along_axes(wanted[is_short]))
    return _mesh_modes(scheme, wanted[~is_short].tolist()) + short


def domain_wavenumbers(scheme: Scheme) -> np.ndarray:
    """The wavenumbers of the longest waves. Shorter ones lie so close that a sample stands for them."""
    modes = domain_modes(scheme, []) or []
    longest = np.unique([mode.wavenumber for mode in modes])
    first = longest[-1] if modes else np.pi / np.ptp(scheme.signal_graph.bounding_box, axis=0).max()
    return np.append(longest, np.geomspace(first, 1e3 * first, _LISTED))


def _plane_modes(waves: PlaneWaves, vectors: np.ndarray) -> list[Mode]:
    return [Mode(float(np.linalg.norm(vector)), partial(waves.values, vector)) for vector in vectors]


def _mesh_modes(scheme: Scheme, targets: list[float]) -> list[Mode]:
    """Eigenvectors of the signals' Laplacian."""
    graph, comm = scheme.signal_graph, scheme.comm
    numbers, owned = np.concatenate([graph.numbers, graph.ghosts]), slice(graph.owned_links)
    parts = numbers[graph.first[owned]], numbers[graph.second[owned]], graph.transmissibility[owned]
    first, second, weights, volumes = (gather(comm, part) for part in (*parts, graph.volumes))

    def solve() -> list[tuple[float, np.ndarray]]:
        links = scipy.sparse.coo_array((weights, (first, second)), shape=(graph.size,) * 2)
        # In units of the mean volume and transmissibility, which ARPACK needs.
        unit, masses = np.abs(weights).mean() / volumes.mean(), scipy.sparse.diags(volumes / volumes.mean())
        laplacian = scipy.sparse.csgraph.laplacian((links + links.T).tocsr() / np.abs(weights).mean()).tocsc()
        count, start = min(_EIGENVECTORS, graph.size - 1), np.random.default_rng(0).random(graph.size)
        found = []
        for shift in (-1 / graph.size**2, *(k**2 / unit for k in targets)):
            squares, vectors = scipy.sparse.linalg.eigsh(
                laplacian, count, masses.tocsc(), sigma=shift, v0=start
            )
            found += [(np.sqrt(s * unit), v) for s, v in zip(squares, vectors.T) if s > _ZERO]
        return found

    test, trial = fd.TestFunction(graph.space), fd.TrialFunction(graph.space)
    exact_mass = fd.assemble(radial.weight(scheme.mesh) * test * trial * fd.dx, mat_type="aij").petscmat

    def mode(wavenumber: float, vector: np.ndarray) -> Mode:
        """The graph's own wavenumber is too low by O(h²). With exact integrals it is too high, by as much."""
        field = vector[graph.numbers]
        exact = (exact_mass * graph.vector(field)).dot(graph.vector(field))
        lumped = global_sum(comm, graph.volumes * field**2)
        return Mode(
            wavenumber * np.sqrt(2 * lumped / (lumped + exact)),
            lambda on: field if on is graph else scheme.sampling(field, graph, on),
        )

    return [mode(*pair) for pair in on_root(comm, solve)]
