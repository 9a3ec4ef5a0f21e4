"""The shifts and turns that take each steady state to another. They make its Jacobian singular."""

import itertools
from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np

from ..expressions import COORDINATES
from ..meshes.graph import Graph
from ..meshes.radial import radial_dimensions
from ..model.derived import Coefficient
from ..model.tensors import is_anisotropic
from ..runtime.parallel import global_max, total
from ..system.state import State
from ..system.system import System

# A round domain has its boundary nodes on one or two spheres, up to this share; and so many at least.
_ROUND, _LEAST_NODES = 1e-3, 17
# A field that varies by less than this fraction of its scale is uniform.
_UNIFORM = 1e-7

#: From positions to velocities, with which the whole domain is crossed in about unit time.
Motion = Callable[[np.ndarray], np.ndarray]


class Symmetries:
    """Shifts along the periodic directions, and turns of a disk, a ring or a ball, if the model allows.

    :param is_anchored: whether the initial data leave a pattern that cannot move, in totals at each node.
    """

    def __init__(self, system: System, is_anchored: bool) -> None:
        self._comm, model, graph = system.comm, system.scheme.model, system.scheme.signal_graph
        self._motions: list[Motion] = []
        #: Whether the motions are turns, which no mesh allows exactly.
        self.are_turns = False
        if is_anchored or any(isinstance(quantity, Coefficient) for quantity in model.derived.values()):
            return
        integrals = model.derived.integrals().values()
        if any(integral.point for integral in integrals):
            return
        for axis in np.flatnonzero(graph.periods):
            if COORDINATES[axis] not in model.arguments:
                self._motions.append(_shift(np.diag(graph.periods)[axis]))
        has_direction = model.fluid or any(each.velocity for each in model.equations.values())
        has_direction = has_direction or any(map(is_anisotropic, model.tensors))
        has_sides = len(graph.space.mesh().exterior_facets.unique_markers) > 1 and (
            any(each.boundary for each in model.equations.values())
            or any(integral.marker is not None for integral in integrals)
        )
        if not (graph.periods.any() or has_direction or has_sides or model.arguments & set(COORDINATES)):
            self._motions = list(_turns(graph))
            self.are_turns = bool(self._motions)

    @property
    def round_trip(self) -> float:
        """The time in which a motion of unit speed takes a pattern once round the domain."""
        return 2 * np.pi if self.are_turns else 1.0

    def directions(self, state: State, scales: np.ndarray, least: float) -> np.ndarray:
        """A column for each independent motion that changes the state: the rate of that change, as a y.

        :param scales: each field's.
        :param least: a motion must change it by this fraction of what the one across its gradient would.
        """
        size = sum(len(values) for values in state.blocks.values())
        if not self._motions:
            return np.empty((size, 0))
        found, count = np.zeros((size, len(self._motions))), len(self._motions)
        products, steepest, start = np.zeros((count, count)), np.zeros(1), 0
        for field, scale in zip(state.values(), scales):
            graph, rows = field.graph, slice(start, start + field.graph.owned)
            start += graph.owned
            if field.span[1] - field.span[0] > _UNIFORM * scale:
                gradient, weights = graph.gradient(field.values), graph.volumes / scale**2
                velocities = np.array([motion(graph.positions) for motion in self._motions])
                found[rows] = np.einsum("mnd,nd->nm", velocities, gradient)
                products += found[rows].T @ (weights[:, None] * found[rows])
                steepest += np.einsum("n,mnd,ne->", weights, velocities**2, gradient**2)
        squares, mixtures = np.linalg.eigh(total(self._comm, products))
        return found @ mixtures[:, squares > least**2 * total(self._comm, steepest)]


def _shift(velocity: np.ndarray) -> Motion:
    return lambda positions: np.broadcast_to(velocity, positions.shape)


def _turns(graph: Graph) -> Iterator[Motion]:
    mesh, positions = graph.space.mesh(), graph.positions
    if radial_dimensions(mesh) or mesh.geometric_dimension == 1 or mesh.extruded:
        return
    vertices = fd.FunctionSpace(mesh, "CG", 1)
    rim = (
        fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    )
    if mesh.geometric_dimension == mesh.topological_dimension:
        nodes = fd.DirichletBC(vertices, 0, "on_boundary").nodes
        rim = rim[nodes[nodes < len(rim)]]
    centre = np.array([graph.mean(along) for along in positions.T])
    radii = np.concatenate(graph.comm.allgather(np.linalg.norm(rim - centre, axis=1)))
    if len(radii) < _LEAST_NODES:
        return
    if global_max(graph.comm, np.minimum(radii - radii.min(), radii.max() - radii)) > _ROUND * radii.max():
        return
    for first, second in itertools.combinations(np.eye(len(centre)), 2):
        turn = np.outer(first, second) - np.outer(second, first)
        yield lambda points, turn=turn: (points - centre) @ turn  # type: ignore[misc]
