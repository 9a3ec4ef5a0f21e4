"""What its boundaries leave of a fluid's freedom: at each node, the directions in which it may move."""

import itertools

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..errors import TermError
from ..expressions import COORDINATES, Program
from ..meshes.geometry import node_positions, scalars_of
from ..model.fluid import OPEN, SLIP, FluidEquation
from ..runtime.parallel import anywhere, global_max, require, total
from ..tolerances import ROUND_OFF

# Two walls that meet at more than about 25° make a corner, whose node can slide along neither.
_CORNER = 0.05
# In a closed vessel, in- and outflow may differ by this fraction, as the error of their interpolation.
_IMBALANCE = 1e-2
# A rigid motion is free if the walls resist this fraction of it or less, as a polygon does a rotation.
_RESISTED = 1e-2
# Corners explain a net outflow of this fraction of the flow along the walls.
_BY_CORNERS = 1e-4
# What a difference of walls leaves of a node's own share of them, and of the largest share, is noise.
_OWN_NOISE, _FAR_NOISE = 1e-9, 1e-20
# Normals that cancel to this fraction, as on both sides of a thin plate, give no direction.
_CANCELLED = 1e-6


class Walls:
    """The boundary conditions at the nodes of the velocity's space."""

    def __init__(self, fluid: FluidEquation, space: WithGeometry) -> None:
        self._space, self._comm = space, space.mesh().comm
        self._positions = node_positions(scalars_of(space))
        self._degree = space.ufl_element().degree()
        self._is_closed = not fluid.markers(OPEN)
        whole = self._normals(fd.ds)
        normals = {marker: self._normals(fd.ds(marker)) for marker in [*fluid.markers(SLIP), *fluid.passages]}
        # A difference, since the facets without an id have no measure of their own.
        self._noise = _OWN_NOISE * _size(whole) + _FAR_NOISE * max(global_max(self._comm, _size(whole)), 0)
        solid = whole - sum(normals[marker] for marker in fluid.passages)
        slippery = sum((normals[marker] for marker in fluid.markers(SLIP)), 0 * whole)
        self._along_walls = self._tangents(solid, fluid.passages)
        self._given = {
            marker: (self._lies_on(normals[marker]), Program(velocity))
            for marker, velocity in fluid.velocities.items()
        }
        #: For each node, the matrix that projects onto its free directions.
        self.freedom = self._along_walls.copy()
        sticks = np.any([self._lies_on(solid - slippery), *(nodes for nodes, _ in self._given.values())], 0)
        self.freedom[sticks] = 0
        self._sticks_somewhere = anywhere(self._comm, sticks)
        self._areas = self._weighted_normals(fd.ds)

    def _normals(self, measure: ufl.Measure) -> np.ndarray:
        """∫ φ² n nᵀ for each node. Unlike φ itself, φ² gives every node on a facet a weight."""
        mesh = self._space.mesh()
        tensors, normal = fd.TensorFunctionSpace(mesh, "CG", self._degree), fd.FacetNormal(mesh)
        product = ufl.elem_mult(fd.outer(normal, normal), fd.TrialFunction(tensors))
        form = fd.inner(product, fd.TestFunction(tensors)) * measure(degree=2 * self._degree)
        return fd.assemble(form, diagonal=True).dat.data_ro.copy()

    def _weighted_normals(self, measure: ufl.Measure) -> np.ndarray:
        """Their product with the nodes' velocities is what flows out."""
        outflow = fd.dot(fd.TestFunction(self._space), fd.FacetNormal(self._space.mesh()))
        return fd.assemble(outflow * measure(degree=2 * self._degree)).dat.data_ro.copy()

    def _lies_on(self, normals: np.ndarray) -> np.ndarray:
        return _size(normals) > self._noise

    def _tangents(self, normals: np.ndarray, passages: list[int]) -> np.ndarray:
        weights, directions = np.linalg.eigh(normals)
        is_normal = (weights > _CORNER * weights[:, -1:]) & self._lies_on(normals)[:, None]
        # On a curved wall, this is the one normal for which nothing leaks.
        areas = self._weighted_normals(fd.ds) - sum(self._weighted_normals(fd.ds(m)) for m in passages)
        lengths = np.linalg.norm(areas, axis=1)
        is_smooth = (is_normal.sum(axis=1) == 1) & (lengths > _CANCELLED * _size(normals))
        directions[is_smooth, :, -1] = areas[is_smooth] / lengths[is_smooth, None]
        return np.eye(normals.shape[1]) - np.einsum("nik,nk,njk->nij", directions, is_normal, directions)

    def imposed(self, velocity: np.ndarray, t: float) -> np.ndarray:
        """`velocity`, changed to meet the conditions at the time `t`."""
        free, given = np.einsum("nij,nj->ni", self.freedom, velocity), np.zeros_like(velocity)
        if not self._given:
            return free
        for marker, (nodes, program) in self._given.items():
            positions = self._positions[nodes]
            parts = program.run(dict(zip(COORDINATES, positions.T)) | {"t": t})
            given[nodes] = np.transpose([part + np.zeros(len(positions)) for part in parts])
            where = (self._comm, f"fluid.boundary.{marker}", positions, t)
            require(np.isfinite(given[nodes]).all(axis=1), "is not finite", *where)
        # Where an inlet or a lid meets a wall, nothing may pass through the wall.
        given = np.einsum("nij,nj->ni", self._along_walls, given)
        return free + (self._balanced(given, t) if self._is_closed else given)

    def _balanced(self, given: np.ndarray, t: float) -> np.ndarray:
        outflows = (given * self._areas).sum(axis=1)
        sweep = np.linalg.norm(given, axis=1) @ np.linalg.norm(self._areas, axis=1)
        net, gross, sweep = total(self._comm, np.array([outflows.sum(), np.abs(outflows).sum(), sweep]))
        if abs(net) <= 2 * ROUND_OFF * sweep:
            return given
        if abs(net) > _IMBALANCE * gross + _BY_CORNERS * sweep:
            raise TermError(
                f"fluid.boundary: the given velocities let {(gross - net) / 2:.4g} in and "
                f"{(gross + net) / 2:.4g} out at t = {t:.9g}, and the fluid cannot be compressed. "
                'Make the two equal, or make one boundary "open"'
            )
        across = np.divide(
            np.abs(outflows), (self._areas**2).sum(axis=1), where=outflows != 0, out=0 * outflows
        )
        return given - net / gross * across[:, None] * self._areas

    def free_motions(self, periodic_axes: list[bool]) -> np.ndarray:
        """The rigid motions that no wall resists, by motion, node and direction."""
        comm, (count, dimension) = self._comm, self._positions.shape
        if self._sticks_somewhere:
            return np.empty((0, count, dimension))
        centre = total(comm, self._positions.sum(axis=0)) / comm.allreduce(count)
        offsets = self._positions - centre
        offsets /= global_max(comm, np.abs(offsets))
        motions = [np.tile(direction, (count, 1)) for direction in np.eye(dimension)]
        for first, second in itertools.combinations(range(dimension), 2):
            if self._is_closed and not (periodic_axes[first] or periodic_axes[second]):
                motions.append(np.zeros_like(offsets))
                motions[-1][:, [first, second]] = offsets[:, [second, first]] * [-1, 1]
        rigid = np.array(motions)
        resisted = rigid - np.einsum("nij,mnj->mni", self.freedom, rigid)
        is_at_wall = _size(self.freedom) < dimension - 0.5
        forces, sizes = (
            total(comm, np.einsum("mni,kni->mk", part[:, is_at_wall], part[:, is_at_wall]))
            for part in (resisted, rigid)
        )
        resistances, mixtures = np.linalg.eigh(forces)
        is_free = resistances <= _RESISTED**2 * np.einsum("mf,mk,kf->f", mixtures, sizes, mixtures)
        return np.einsum("mf,nij,mnj->fni", mixtures[:, is_free], self.freedom, rigid)


def _size(tensors: np.ndarray) -> np.ndarray:
    return np.trace(tensors, axis1=1, axis2=2)
