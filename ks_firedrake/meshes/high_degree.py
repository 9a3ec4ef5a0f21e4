"""The graph of a degree above 1: volumes by the quadrature at the nodes, and links within each cell."""

from functools import cached_property

import firedrake as fd
import numpy as np
import scipy
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from petsc4py import PETSc

from ..errors import InputError
from ..model.spheres import sphere_area
from ..reference_cells.elements import Element, element
from ..reference_cells.locating import corner_basis
from ..tolerances import NEARLY_SAME, ROUND_OFF, SAME
from . import radial
from .geometry import cell_corners, is_extruded_or_curved, is_periodic, node_positions
from .graph import Graph, Numbering, sum_at_nodes
from .memory import check_memory

# A node on the axis would have no volume. It gets this fraction of a neighbour's, too little to be an error.
_ON_THE_AXIS = 1e-6
# The highest degree may contribute this fraction of a field's size.
_ROUGH = 0.05


class HighDegreeGraph(Graph):
    """Firedrake would assemble every pair of a cell's nodes, although a box links those on a line alone.

    So the Laplacian is a product of sparse gradients.
    """

    is_lumped = True

    def __init__(self, mesh: MeshGeometry, degree: int) -> None:
        if is_extruded_or_curved(mesh):
            raise InputError("degree: above 1, it needs a mesh that is neither extruded nor curved.")
        self._corners, self.degree = cell_corners(mesh), degree
        self.element: Element = element(mesh.topological_dimension, self._corners.shape[1], degree)
        check_memory(
            mesh.comm.allreduce(len(self._corners)) * float(degree) ** self.element.dimension, mesh.comm
        )
        self.space = space_of_degree(mesh, degree)
        self.cell_nodes = nodes_by_cell(self.space, self.element)
        Numbering.__init__(self, self.space.dof_dset.size, mesh.comm)
        at_nodes, on_axis = self._measure(self.element.nodes, self.element.weights)
        laplacian = self._stiffness([(axis, axis) for axis in range(self._corners.shape[2])])
        volumes = sum_at_nodes(self.space, self.cell_nodes, at_nodes + _ON_THE_AXIS * on_axis)
        self._set_up(volumes, laplacian, mesh.comm, mesh.topological_dimension)
        self.followers = np.flatnonzero(sum_at_nodes(self.space, self.cell_nodes, at_nodes) == 0)

    @cached_property
    def stiffness_points(self) -> np.ndarray:
        """The quadrature points, drawn inwards by a hair, so that a jump between two cells stays there."""
        points, centres = self.in_cells(self.element.quadrature[0]), self._corners.mean(axis=1, keepdims=True)
        return (points + NEARLY_SAME * (centres - points)).reshape(-1, points.shape[-1])

    def at_stiffness_points(self, values: np.ndarray) -> np.ndarray:
        """A field's values there."""
        return (
            self.with_halos(values)[self.cell_nodes] @ self.element.basis(self.element.quadrature[0]).T
        ).ravel()

    def _stiffness_of(self, axes: tuple[int, int], coefficient: np.ndarray) -> PETSc.Mat:
        return self._stiffness(
            [axes], coefficient.reshape(len(self.cell_nodes), len(self.element.quadrature[1]))
        )

    def _stiffness(self, pairs: list[tuple[int, int]], coefficient: np.ndarray | None = None) -> PETSc.Mat:
        """The integrals of the products of the basis functions' derivatives, summed over pairs of axes."""
        nodes, (points, weights) = self.element.nodes, self.element.quadrature
        measure, on_axis = self._measure(points, weights)[0], self._measure(nodes, self.element.weights)[1]
        if coefficient is not None:
            measure, on_axis = measure * coefficient, on_axis * coefficient.mean(axis=1, keepdims=True)
        matrix = _product(self._gradients(points), measure, pairs)
        if on_axis.any() and (0, 0) in pairs:  # nothing else would hold the slope across the axis at 0
            matrix += _product(self._gradients(nodes), on_axis, [(0, 0)])
        return self._shared(matrix)

    @cached_property
    def positions(self) -> np.ndarray:
        if is_periodic(self.space.mesh()) or self.comm.size > 1:
            return np.asfortranarray(node_positions(self.space))
        positions = np.empty((self.owned, self._corners.shape[2]), order="F")
        positions[self.cell_nodes] = self.in_cells(self.element.nodes)
        return positions

    @cached_property
    def resolutions(self) -> np.ndarray:
        """The nodes crowd at a cell's rim, but resolve no more there."""
        sizes = (self._sizes(self.element.nodes) * self.element.weights).sum(axis=1, keepdims=True)
        ones = np.ones(self.cell_nodes.shape)
        sums, counts = (sum_at_nodes(self.space, self.cell_nodes, each) for each in (sizes * ones, ones))
        return (sums / counts) ** (1 / self.dimension) / self.degree

    def basis_at(self, corner_weights: np.ndarray) -> np.ndarray:
        return self.element.basis(corner_weights @ self.element.corner_places)

    def subcells(self) -> tuple[np.ndarray, np.ndarray]:
        parts = self.element.subcells
        corners = self.in_cells(self.element.nodes)[:, parts]
        return corners.reshape(-1, *corners.shape[2:]), self.cell_nodes[:, parts].reshape(-1, parts.shape[1])

    def gradient_matrix(self, axis: int, target: Graph) -> PETSc.Mat:
        """The polynomials' derivatives at the nodes, averaged by volume where cells meet."""
        assert target is self
        sizes = (self._sizes(self.element.nodes) * self.element.weights).ravel()
        gather = scipy.sparse.csr_array(
            (sizes, (self.cell_nodes.ravel(), np.arange(len(sizes)))),
            shape=(self.space.node_count, len(sizes)),
        )
        matrix = self._shared(gather @ self._gradients(self.element.nodes)[axis])
        matrix.diagonalScale(L=self.vector(1 / sum_at_nodes(self.space, self.cell_nodes, sizes)))
        return matrix

    def subcell_pulls(self) -> np.ndarray:
        return self.element.pulls[self.element.subcells]

    def unresolved(self, values: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """The cells' centres, and where a field is far from any polynomial of a lower degree."""
        rest = self.with_halos(values)[self.cell_nodes] @ self.element.highest_part.T
        return self._corners.mean(axis=1), np.abs(rest).max(axis=1) > _ROUGH * size

    def with_halos(self, values: np.ndarray) -> np.ndarray:
        """Owned values, extended to all of Firedrake's local nodes."""
        if self.comm.size == 1:
            return values
        field = fd.Function(self.space)
        field.dat.data_wo[:] = values
        return field.dat.data_ro_with_halos.copy()

    def in_cells(self, places: np.ndarray) -> np.ndarray:
        """By cell, place and direction."""
        return corner_basis(places, self._corners.shape[1])[0] @ self._corners

    def _edges(self, places: np.ndarray) -> np.ndarray:
        """The slopes of that, by cell, place, axis of the reference cell and direction."""
        return self._edges_at(places[:1] if self._is_affine else places)

    def _edges_at(self, places: np.ndarray) -> np.ndarray:
        # From one corner, so that a mesh far from the origin loses no digits.
        offsets = self._corners - self._corners[:, :1]
        edges = corner_basis(places, self._corners.shape[1])[1] @ offsets[:, None]
        return np.where(np.abs(edges) < self._noise, 0, edges)

    @cached_property
    def _noise(self) -> float:
        return 4 * ROUND_OFF * np.abs(self._corners).max(initial=0)

    @cached_property
    def _is_affine(self) -> bool:
        """Whether each cell is the same throughout, so that one place stands for all."""
        return bool(np.all(np.ptp(self._edges_at(self.element.corner_places), axis=1) <= self._noise))

    def _sizes(self, places: np.ndarray) -> np.ndarray:
        edges = self._edges(places)
        return np.sqrt(np.linalg.det(edges @ edges.swapaxes(2, 3)))

    def _measure(self, places: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By cell and place: the weights of a quadrature over the body; and on its axis, those beside."""
        measure, dimensions = self._sizes(places) * weights, radial.radial_dimensions(self.space.mesh()) or 0
        measure *= sphere_area(dimensions) if dimensions else 1
        if dimensions < 2:
            return measure, np.zeros((1, 1))
        radii = self.in_cells(places)[..., 0]
        is_on_axis = radii <= SAME * np.ptp(self._corners[..., 0], axis=1, keepdims=True)
        nearest = np.where(is_on_axis, np.inf, radii).min(axis=1, keepdims=True)
        return measure * (~is_on_axis * radii) ** (dimensions - 1), measure * (is_on_axis * nearest) ** (
            dimensions - 1
        )

    def _gradients(self, places: np.ndarray) -> list[scipy.sparse.csr_array]:
        """For each direction: from this rank's nodes to the slopes at these places of each cell."""
        edges, count = self._edges(places), len(self.cell_nodes) * len(places)
        try:
            inverse = np.linalg.solve(edges @ edges.swapaxes(2, 3), edges)
        except np.linalg.LinAlgError:  # the volumes have been found wanting, and say so
            inverse = 0 * edges
        inverse = np.broadcast_to(inverse, (len(edges), len(places), *edges.shape[2:]))
        found = [scipy.sparse.csr_array((count, self.space.node_count))] * edges.shape[3]
        for axis in range(self.element.dimension):
            slopes = scipy.sparse.csr_array(self.element.basis(places, axis))
            rows = np.repeat(np.arange(len(places)), np.diff(slopes.indptr))
            offsets = np.append(0, np.cumsum(np.tile(np.diff(slopes.indptr), len(edges))))
            for direction in np.flatnonzero(inverse[:, :, axis].any(axis=(0, 1))):
                entries = inverse[:, rows, axis, direction] * slopes.data
                part = (entries.ravel(), self.cell_nodes[:, slopes.indices].ravel(), offsets)
                found[direction] = found[direction] + scipy.sparse.csr_array(part, shape=found[0].shape)
        return found

    def _shared(self, local: scipy.sparse.sparray) -> PETSc.Mat:
        """The sum of all ranks' matrices, which have Firedrake's local numbers."""
        if self.comm.size == 1:
            rows = local.tocsr().sorted_indices()
            pattern = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
            return PETSc.Mat().createAIJ(rows.shape, csr=(*pattern, rows.data), comm=self.comm)
        entries, numbers = local.tocoo(), self.space.dof_dset.lgmap.indices
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(self.owned, self.size)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(numbers[entries.row], numbers[entries.col])
        matrix.setValuesCOO(entries.data)
        return matrix


def _product(
    gradients: list[scipy.sparse.csr_array], weights: np.ndarray, pairs: list[tuple[int, int]]
) -> scipy.sparse.sparray:
    measure = scipy.sparse.diags_array(weights.ravel())
    return sum(gradients[first].T @ (measure @ gradients[second]) for first, second in pairs)


def space_of_degree(mesh: MeshGeometry, degree: int) -> WithGeometry:
    """Firedrake's, with the nodes of `element`."""
    has_bubbles = degree > 1 and mesh.ufl_cell().is_simplex and mesh.topological_dimension > 1
    return fd.FunctionSpace(mesh, "KMV" if has_bubbles else "CG", degree)


def reference_nodes(space: WithGeometry) -> np.ndarray:
    """In Firedrake's order."""
    return space.finat_element.dual_basis[1].points


def nodes_by_cell(space: WithGeometry, element: Element) -> np.ndarray:
    """Firedrake's local numbers, in the element's order."""
    return space.cell_node_map().values[:, np.argsort(element.nodes_at(reference_nodes(space)))]
