"""The standing waves that a domain allows, and how a scheme's graphs see them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy

from ..meshes import radial
from ..meshes.graph import Graph
from ..parallel import gather, global_sum, on_root
from ..schemes.scheme import Scheme

# The modes of a box are listed up to this many along each side, by its dimension, and around a target.
_MOST_INDICES = {1: 2000, 2: 150, 3: 30}
# Those of any other domain come from a sparse factorisation, which must stay quick.
_MOST_UNKNOWNS = {1: 10**6, 2: 200_000, 3: 15_000}
_EIGENVECTORS, _LISTED = 8, 150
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
    graph, mesh = scheme.signal_graph, scheme.mesh
    if graph.fills_its_box:
        return _box_modes(scheme, targets)
    if graph.size > _MOST_UNKNOWNS[mesh.topological_dimension]:
        return None
    return _mesh_modes(scheme, targets)


def domain_wavenumbers(scheme: Scheme) -> np.ndarray:
    """Those of the longest waves. Shorter ones lie so close together that a sample stands for them."""
    modes = domain_modes(scheme, []) or []
    longest = np.unique([mode.wavenumber for mode in modes])[:_LISTED]
    first = longest[-1] if modes else np.pi / np.ptp(scheme.signal_graph.bounding_box, axis=0).max()
    return np.append(longest, np.geomspace(first, 1e3 * first, _LISTED))


def _box_modes(scheme: Scheme, targets: list[float]) -> list[Mode]:
    lower, upper = scheme.signal_graph.bounding_box
    longest = np.pi / (upper - lower) * np.where(scheme.signal_graph.periodic_axes, 2, 1)
    counts = itertools.product(range(_MOST_INDICES[len(lower)]), repeat=len(lower))
    along_sides = [np.diag(rounded(k / longest)) for k in targets for rounded in (np.floor, np.ceil)]
    vectors = np.unique(np.concatenate([np.array(list(counts)), *along_sides]), axis=0)[1:] * longest

    def mode(vector: np.ndarray, wavenumber: float) -> Mode:
        return Mode(wavenumber, lambda graph: np.cos(vector * (graph.positions - lower)).prod(axis=1))

    return list(map(mode, vectors, np.linalg.norm(vectors, axis=1).tolist()))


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
