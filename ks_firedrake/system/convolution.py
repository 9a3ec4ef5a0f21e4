"""The sparse matrix that integrates against a kernel. A row holds the nodes within the radius alone."""

import itertools
import math

import numpy as np
import scipy
from petsc4py import PETSc

from ..errors import InputError
from ..meshes.graph import Graph
from ..meshes.memory import available_memory
from ..meshes.radial import body_dimension, radial_dimensions
from ..model.sensing_kernel import PIECE_RULE, SensingKernel
from ..model.spheres import sphere_area
from ..runtime.parallel import global_max, on_each_rank

# Pairs are found this many at a time, so that little more than the matrix is ever in memory.
_PAIRS_AT_ONCE = 500_000
_BYTES_PER_PAIR = 30
_ANGLES, _ANGLE_WEIGHTS = PIECE_RULE
# The fraction of the radius at which a kernel is read at its end, where it may jump to 0.
_JUST_INSIDE = 1 - 1e-14
_Jumps = list[tuple[float, float]]


def convolution_matrix(kernel: SensingKernel, graph: Graph) -> PETSc.Mat:
    """Entry (K, L) is kernel(distance)·volume of L. So it is symmetric, up to the volumes."""
    comm, mesh = graph.comm, graph.space.mesh()
    if not kernel.is_integrable(body_dimension(mesh)):
        raise InputError(f"kernel: is too singular at r = 0 to be integrated in {body_dimension(mesh)}D.")
    positions, volumes, spacings = (
        np.concatenate(comm.allgather(values)) for values in (graph.positions, graph.volumes, graph.spacings)
    )
    jumps = kernel.jumps()
    reach = kernel.radius + global_max(comm, graph.spacings) / 2
    numbers, images = _within_reach(graph, positions, reach)
    tree = scipy.spatial.KDTree(images)
    counts = tree.query_ball_point(graph.positions, reach, return_length=True) if graph.owned else np.zeros(0)
    pairs = comm.allreduce(int(counts.sum()))
    needed, memory = pairs * _BYTES_PER_PAIR, available_memory(comm)
    if needed > memory:
        raise InputError(
            f"radius: covers {pairs:.3g} pairs of nodes, which need about {needed / 1e9:.3g} GB "
            f"of memory, and this run may use {memory / 1e9:.3g} GB. Use a smaller radius or fewer cells."
        )

    def rows_of(nodes: np.ndarray) -> scipy.sparse.csr_array:
        here = graph.positions[nodes]
        found = scipy.spatial.KDTree(here).sparse_distance_matrix(tree, reach, output_type="ndarray")
        rows, columns = found["i"], numbers[found["j"]]
        widths = (graph.spacings[nodes][rows] + spacings[columns]) / 2
        dimensions = radial_dimensions(mesh)
        if dimensions:
            products = here[rows, 0] * positions[columns, 0]
            values = _around_the_axis(kernel, jumps, found["v"], np.maximum(products, 0), widths, dimensions)
        else:
            values = _sampled(kernel, jumps, found["v"], widths)
        singular = ~np.isfinite(values)
        values[singular] = _own_mean(kernel, volumes[columns[singular]], body_dimension(mesh))
        return scipy.sparse.csr_array((values * volumes[columns], (rows, columns)), (len(nodes), graph.size))

    def all_rows() -> scipy.sparse.csr_array:
        parts = np.array_split(np.arange(graph.owned), 1 + counts.sum() // _PAIRS_AT_ONCE)
        empty = scipy.sparse.csr_array((0, graph.size))
        return scipy.sparse.vstack([empty, *(rows_of(nodes) for nodes in parts if len(nodes))], format="csr")

    rows = on_each_rank(comm, all_rows)
    pattern = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType))
    return PETSc.Mat().createAIJ([(graph.owned, graph.size)] * 2, csr=(*pattern, rows.data), comm=comm)


def _within_reach(graph: Graph, positions: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes near this rank's, and where they lie. Around a periodic domain a node comes again."""
    shifts = []
    for period in graph.periods:
        turns = math.ceil(reach / period) if period else 0
        shifts.append(period * np.arange(-turns, turns + 1))
    lower = graph.positions.min(axis=0, initial=np.inf) - reach
    upper = graph.positions.max(axis=0, initial=-np.inf) + reach
    numbers, images = [], []
    for shift in itertools.product(*shifts):
        moved = positions + shift
        numbers.append(np.flatnonzero(((moved >= lower) & (moved <= upper)).all(axis=1)))
        images.append(moved[numbers[-1]])
    return np.concatenate(numbers), np.concatenate(images)


def _sampled(kernel: SensingKernel, jumps: _Jumps, distances: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A volume that a jump cuts, as the radius may, gets each side's share."""
    radius = kernel.radius
    at_the_end = kernel(np.array([radius * _JUST_INSIDE]))[0]
    inside = np.clip((radius - distances) / widths + 0.5, 0, 1)
    values = kernel(np.minimum(distances, radius * _JUST_INSIDE)) - at_the_end * (1 - inside)
    for place, height in jumps:
        values += height * (np.clip((distances - place) / widths + 0.5, 0, 1) - (distances > place))
    return values


def _around_the_axis(
    kernel: SensingKernel,
    jumps: _Jumps,
    nearest: np.ndarray,
    products: np.ndarray,
    widths: np.ndarray,
    dimensions: int,
) -> np.ndarray:
    """The mean over the shell that a node stands for, at the distances √(nearest² + 4·product·sin²(θ/2))."""
    if dimensions == 1:
        mirrored = np.sqrt(nearest**2 + 4 * products)
        return (_sampled(kernel, jumps, nearest, widths) + _sampled(kernel, jumps, mirrored, widths)) / 2

    def angle_at(distance: np.ndarray) -> np.ndarray:
        squares = np.maximum(np.maximum(distance, 0) ** 2 - nearest**2, 0)
        sines = np.divide(squares, 4 * products, out=np.sign(squares), where=products > 0)
        return 2 * np.arcsin(np.sqrt(np.minimum(sines, 1)))

    # The kernel and its cut-off are smooth between these.
    ends = [kernel.radius + side * widths / 2 for side in (-1, 0, 1)]
    inner = [np.minimum(distance, ends[0]) for distance in kernel.breaks(dimensions)]
    edges = [np.zeros_like(nearest), *map(angle_at, inner + ends)]
    means = np.zeros_like(nearest)
    for start, stop in itertools.pairwise(edges):
        used = stop > start
        for point, share in zip((_ANGLES + 1) / 2, _ANGLE_WEIGHTS / 2):
            angles = (start + point * (stop - start))[used]
            distances = np.sqrt(nearest[used] ** 2 + 4 * products[used] * np.sin(angles / 2) ** 2)
            measure = share * (stop - start)[used] * np.sin(angles) ** (dimensions - 2)
            means[used] += measure * _sampled(kernel, jumps, distances, widths[used])
    return means * sphere_area(dimensions - 1) / sphere_area(dimensions)


def _own_mean(kernel: SensingKernel, volumes: np.ndarray, dimension: int) -> np.ndarray:
    """What a kernel that is infinite at 0 gives to a node's own volume, which is taken for a ball."""
    radii = (dimension * volumes / sphere_area(dimension)) ** (1 / dimension)
    return kernel.ball_mean(np.minimum(radii, kernel.radius), dimension)
