"""Control volumes and the links between them: all that a solver knows of a mesh."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import firedrake as fd
import numpy as np
import scipy
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError
from ..runtime.parallel import anywhere, global_max, global_min, global_sum
from ..tolerances import NEARLY_SAME
from .geometry import cell_corners, node_positions, periodic_axes, stiffness_form
from .radial import radial_dimensions, weight

# As fractions of the diagonal. The second is wider, since a negative link costs guarantees.
_NO_LINK, _NO_NEGATIVE_LINK = 1e-12, 1e-8
# The second difference of a wave that spans ten cells, as a fraction of its range.
_BEND = 0.2


class Numbering:
    """Items that are shared out among the ranks, and numbered rank by rank."""

    def __init__(self, owned: int, comm: MPI.Comm) -> None:
        self.owned, self.comm = owned, comm
        #: Where each rank's items begin in the global numbering, and where the last rank's end.
        self.ranges = np.cumsum([0, *comm.allgather(owned)])
        self.size = int(self.ranges[-1])

    @property
    def numbers(self) -> np.ndarray:
        """The global numbers of this rank's items."""
        return self.ranges[self.comm.rank] + np.arange(self.owned)

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """A PETSc vector that shares the memory of the owned part of `values`."""
        return PETSc.Vec().createWithArray(values[: self.owned], (self.owned, self.size), comm=self.comm)


class Places(Numbering, ABC):
    """Points with volumes, at which a kernel can run."""

    def __init__(self, volumes: np.ndarray, comm: MPI.Comm) -> None:
        super().__init__(len(volumes), comm)
        self.volumes = volumes

    @property
    @abstractmethod
    def positions(self) -> np.ndarray:
        """One row of coordinates for each owned place."""

    @cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        return dict(zip("xyz", self.positions.T))


class Graph(Places):
    """One volume per node of a scalar function space, linked where a Laplacian couples them.

    A link's transmissibility is minus its entry in the Laplacian. A rank holds every link of the
    volumes that it owns, and numbers those first and their neighbours on other ranks after them.

    It has the function `space`, and this rank's `volumes` and `positions`.

    :param volumes: a linear form that assembles to the volumes.
    :param laplacian: a symmetric bilinear form that vanishes on constants. Without it there are no links.
    :raises InputError: if a volume is not positive.
    """

    #: Above 1, a cell has nodes inside it, and flows must be limited to keep the bounds.
    degree = 1
    #: The nodes with next to no volume, whose values follow their neighbours' at once.
    followers = np.empty(0, dtype=int)

    def __init__(self, volumes: ufl.Form, laplacian: ufl.Form | None = None) -> None:
        self.space, self.volume_form = volumes.arguments()[0].function_space(), volumes
        matrix = None if laplacian is None else fd.assemble(laplacian, mat_type="aij").petscmat
        mesh = self.space.mesh()
        self._set_up(fd.assemble(volumes).dat.data_ro.copy(), matrix, mesh.comm, mesh.topological_dimension)

    def _set_up(
        self, volumes: np.ndarray, laplacian: PETSc.Mat | None, comm: MPI.Comm, dimension: int
    ) -> None:
        super().__init__(volumes, comm)
        self.dimension = dimension
        if anywhere(self.comm, ~(self.volumes > 0)):
            raise InputError(
                "the mesh has a cell of zero size, or the scheme gives a volume that isn't positive."
            )
        self.total_volume = global_sum(self.comm, self.volumes)
        if laplacian is None:
            laplacian = PETSc.Mat().createAIJ([(self.owned, self.size)] * 2, nnz=0, comm=self.comm)
            laplacian.assemble()
        self._find_links(laplacian)
        self.links = len(self.transmissibility)
        self.negative_links = int(global_sum(self.comm, self.transmissibility[: self.owned_links] < 0))

    def __repr__(self) -> str:
        return f"<Graph of {self.size} volumes, {self.total_volume:.6g} in all>"

    def _find_links(self, matrix: PETSc.Mat) -> None:
        if self.comm.size > 1:  # two ranks must agree on a shared link to the last bit
            matrix.axpy(1, matrix.transpose(PETSc.Mat()))
            matrix.scale(0.5)
        start = self.ranges[self.comm.rank]
        diagonal = matrix.getDiagonal().array.copy()
        offsets, columns, entries = matrix.getValuesCSR()
        matrix.destroy()
        rows = np.repeat(np.arange(self.owned, dtype=np.int32), np.diff(offsets))
        is_ghost = (columns < start) | (columns >= start + self.owned)
        once = is_ghost | (columns - start > rows)
        rows, columns, is_ghost, weights = rows[once], columns[once], is_ghost[once], -entries[once]
        if anywhere(self.comm, ~np.isfinite(weights)):
            raise InputError("the mesh has a degenerate cell: a transmissibility is not finite.")

        self.ghosts = np.unique(columns[is_ghost])
        self._connect_ghosts()
        others = (columns - start).astype(np.int32)
        others[is_ghost] = self.owned + np.searchsorted(self.ghosts, columns[is_ghost])
        # A right angle gives 0 up to the round-off in the coordinates, which is no link.
        diagonal = self.with_ghosts(diagonal)
        size = np.minimum(diagonal[rows], diagonal[others])
        real = (weights > _NO_LINK * size) | (weights < -_NO_NEGATIVE_LINK * size)
        # `first` is the end with the lower global number, on every rank that holds the link.
        is_ours = columns >= start
        ours, theirs = real & is_ours, real & ~is_ours
        self.first = np.concatenate([rows[ours], others[theirs]])
        self.second = np.concatenate([others[ours], rows[theirs]])
        self.transmissibility = np.concatenate([weights[ours], weights[theirs]])
        #: The leading links, which this rank counts in a global sum; other ranks count the rest.
        self.owned_links = int(np.count_nonzero(ours))

    def add_tensor_links(self) -> None:
        """Also link the nodes that only a diffusion tensor couples, such as a rectangle's opposite corners.

        Call this before the graph is used.
        """
        isotropic = laplacian_matrix(self, self.transmissibility)
        # With uneven coefficients, the parts of neighbouring cells do not cancel.
        uneven, envelope = (
            np.random.default_rng(0).uniform(1, 2, len(self.stiffness_points)),
            isotropic.duplicate(),
        )
        pairs = combinations_with_replacement(range(self.positions.shape[1]), 2)
        for part in (isotropic, *(self.symmetric_stiffness(axes, uneven) for axes in pairs)):
            offsets, columns, entries = part.getValuesCSR()
            signs = np.where(columns == np.repeat(self.numbers, np.diff(offsets)), 1, -1)
            sizes = (offsets, columns, signs * np.abs(entries))
            envelope.axpy(1, PETSc.Mat().createAIJ(part.sizes, csr=sizes, comm=self.comm))
        del self.pattern
        self._find_links(envelope)
        self.transmissibility, self.links = -self.on_links(isotropic), len(self.transmissibility)

    @cached_property
    def stiffness_points(self) -> np.ndarray:
        """The points at which a stiffness matrix samples its coefficient: this rank's cells' centres."""
        return node_positions(fd.FunctionSpace(self.space.mesh(), "DG", 0))

    def symmetric_stiffness(self, axes: tuple[int, int], coefficient: np.ndarray) -> PETSc.Mat:
        """The part of ∫ ∇φ·A ∇ψ that comes from one entry of a symmetric A, and from its mirror image."""
        matrix = self._stiffness_of(axes, coefficient)
        matrix.axpy(1, matrix.transpose(PETSc.Mat()))
        matrix.scale(0.5 if axes[0] == axes[1] else 1.0)
        return matrix

    def _stiffness_of(self, axes: tuple[int, int], coefficient: np.ndarray) -> PETSc.Mat:
        by_cell = fd.Function(fd.FunctionSpace(self.space.mesh(), "DG", 0))
        by_cell.dat.data_wo[:] = coefficient
        return fd.assemble(stiffness_form(self.space, axes, by_cell), mat_type="aij").petscmat

    def on_links(self, matrix: PETSc.Mat) -> np.ndarray:
        """Each link's entry in a symmetric matrix."""
        is_ours = self.first < self.owned
        rows, others = np.where(is_ours, self.first, self.second), np.where(is_ours, self.second, self.first)
        stored = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(self.owned, self.size))
        return stored[rows, np.concatenate([self.numbers, self.ghosts])[others]] if len(rows) else np.empty(0)

    def _connect_ghosts(self) -> None:
        self.with_ghosts_size = self.owned + len(self.ghosts)
        if self.comm.size > 1:
            owners = np.searchsorted(self.ranges, self.ghosts, side="right") - 1
            remote = np.stack([owners, self.ghosts - self.ranges[owners]], axis=1)
            self._exchange = PETSc.SF().create(self.comm)
            self._exchange.setGraph(self.owned, None, remote.astype(PETSc.IntType))

    def update_ghosts(self, values: np.ndarray) -> None:
        if self.comm.size > 1:
            owned, ghosts = values[: self.owned], values[self.owned :]
            self._exchange.bcastBegin(MPI.DOUBLE, owned, ghosts, MPI.REPLACE)
            self._exchange.bcastEnd(MPI.DOUBLE, owned, ghosts, MPI.REPLACE)

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Owned values, extended by those of the neighbours on other ranks."""
        if self.comm.size == 1:
            return values
        extended = np.concatenate([values, np.empty(len(self.ghosts))])
        self.update_ghosts(extended)
        return extended

    def mean(self, values: np.ndarray) -> float:
        """Of a field, over the domain."""
        return global_sum(self.comm, values * self.volumes) / self.total_volume

    def uniform_part(self, amounts: np.ndarray) -> np.ndarray:
        """The sum of some amounts, shared out again by volume."""
        return global_sum(self.comm, amounts) / self.total_volume * self.volumes

    @cached_property
    def is_anchor(self) -> np.ndarray:
        """True for one volume, which settles a constant. It gets all round-off, so it is the largest."""
        largest = self.comm.allgather(self.volumes.max(initial=0))
        chosen = np.zeros(self.owned, dtype=bool)
        if self.comm.rank == np.argmax(largest):
            chosen[np.argmax(self.volumes)] = True
        return chosen

    @cached_property
    def cell_nodes(self) -> np.ndarray:
        """For each of this rank's cells, Firedrake's local numbers of its nodes."""
        return self.space.cell_node_map().values

    def basis_at(self, corner_weights: np.ndarray) -> np.ndarray:
        """The basis functions of a cell's nodes, at the points that these weights on its corners give."""
        return corner_weights

    def subcells(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's linear cells between the nodes: their corners, and their nodes' local numbers."""
        return cell_corners(self.space.mesh()), self.cell_nodes

    @cached_property
    def is_lumped(self) -> bool:
        """Whether the volumes are the integrals of the basis functions."""
        lumped = fd.assemble(weight(self.space.mesh()) * fd.TestFunction(self.space) * fd.dx).dat.data_ro
        return not anywhere(self.comm, ~np.isclose(lumped, self.volumes, rtol=NEARLY_SAME, atol=0))

    @cached_property
    def attachments(self) -> dict[type, Any]:
        """Objects that other modules compute from this graph and keep with it, by their class."""
        return {}

    def gradient_matrix(self, axis: int, target: "Graph") -> PETSc.Mat:
        """The map from a field to one component of its gradient, averaged around each node of `target`."""
        test, trial = fd.TestFunction(target.space), fd.TrialFunction(self.space)
        matrix = fd.assemble(test * trial.dx(axis) * fd.dx(degree=2), mat_type="aij").petscmat
        matrix.diagonalScale(L=target.vector(1 / fd.assemble(test * fd.dx(degree=2)).dat.data_ro))
        return matrix

    def subcell_pulls(self) -> np.ndarray | float:
        """The weight of each corner of a subcell in the centres of that subcell's faces."""
        return 1.0

    def unresolved(self, values: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Some places, and at which of them a field has detail that the mesh cannot follow.

        :param size: what that detail is measured against.
        """
        extended, weights = self.with_ghosts(values), self.transmissibility
        bends = self.outflow(weights * (extended[self.second] - extended[self.first]))
        # At a boundary, a straight slope would pass for a bend.
        for slope, along in zip(self.gradient(values).T, self.link_vectors.T):
            bends -= slope * self.outflow(weights * along)
        most = _BEND * size * self.sum_over_links(np.abs(weights)) / (2 * self.dimension)
        return self.positions, np.abs(bends) > most

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """By node and direction. It needs the links alone, so a field may be constant on cells."""
        values = self.with_ghosts(values)
        rises = self.transmissibility * (values[self.second] - values[self.first]) / 2
        return np.transpose(
            [self.sum_over_links(rises * along) / self.volumes for along in self.link_vectors.T]
        )

    def sum_over_links(self, weights: np.ndarray) -> np.ndarray:
        """For each owned volume, the sum of `weights` over its links."""
        sums = [np.bincount(end, weights, self.with_ghosts_size) for end in (self.first, self.second)]
        return np.add(*sums, dtype=float)[: self.owned]

    def outflow(self, amounts: np.ndarray) -> np.ndarray:
        """What each owned volume loses, if these amounts pass from the links' first ends to their second."""
        lost, gained = (np.bincount(end, amounts, self.with_ghosts_size) for end in (self.first, self.second))
        return np.subtract(lost, gained, dtype=float)[: self.owned]

    @cached_property
    def positions(self) -> np.ndarray:
        return np.asfortranarray(node_positions(self.space))

    @cached_property
    def spacings(self) -> np.ndarray:
        """The size of each volume, as a length."""
        mesh, sizes = self.space.mesh(), self.volumes
        if radial_dimensions(mesh):
            sizes = fd.assemble(fd.TestFunction(self.space) * fd.dx).dat.data_ro
        return sizes ** (1 / mesh.topological_dimension)

    @cached_property
    def resolutions(self) -> np.ndarray:
        """The usual distance between the nodes around each."""
        return self.spacings

    @cached_property
    def link_vectors(self) -> np.ndarray:
        """From each link's first end to its second, the short way round a periodic domain."""
        vectors = self._ghosted_positions[self.second] - self._ghosted_positions[self.first]
        for axis in np.flatnonzero(self.periods):
            vectors[:, axis] -= self.periods[axis] * np.round(vectors[:, axis] / self.periods[axis])
        return np.asfortranarray(vectors)

    @cached_property
    def crossings(self) -> np.ndarray:
        """By link and direction: 1 if it passes a periodic seam upwards, −1 if downwards, and else 0."""
        around = self.link_vectors - (
            self._ghosted_positions[self.second] - self._ghosted_positions[self.first]
        )
        return np.sign(np.round(around / np.where(self.periods, self.periods, np.inf)))

    @cached_property
    def link_middles(self) -> np.ndarray:
        middles = self._ghosted_positions[self.first] + self.link_vectors / 2
        for axis in np.flatnonzero(self.periods):
            lower = self.bounding_box[0][axis]
            middles[:, axis] -= self.periods[axis] * np.floor((middles[:, axis] - lower) / self.periods[axis])
        return np.asfortranarray(middles)

    @cached_property
    def _ghosted_positions(self) -> np.ndarray:
        return np.stack([self.with_ghosts(along) for along in self.positions.T], axis=1)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """A row for each owned volume: itself and its neighbours, and then itself again to fill the row."""
        nodes, others = np.concatenate([self.first, self.second]), np.concatenate([self.second, self.first])
        order = np.argsort(nodes, kind="stable")[: np.count_nonzero(nodes < self.owned)]
        nodes, others = nodes[order], others[order]
        slots = 1 + np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
        table = np.repeat(np.arange(self.owned)[:, None], 1 + slots.max(initial=0), axis=1)
        table[nodes, slots] = others
        return table

    @cached_property
    def periods(self) -> np.ndarray:
        """For each direction, the length after which the domain repeats itself, or 0."""
        lower, upper = self.bounding_box
        return (upper - lower) * self.periodic_axes

    @cached_property
    def periodic_axes(self) -> list[bool]:
        return periodic_axes(fd.FunctionSpace(self.space.mesh(), "CG", 1))

    @cached_property
    def bounding_box(self) -> tuple[np.ndarray, np.ndarray]:
        mesh = self.space.mesh()
        points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
        lower, upper = ([extreme(self.comm, axis) for axis in points] for extreme in (global_min, global_max))
        return np.array(lower), np.array(upper)

    @cached_property
    def fills_its_box(self) -> bool:
        """Whether the domain is an interval, a rectangle or a box."""
        mesh, (lower, upper) = self.space.mesh(), self.bounding_box
        is_flat = mesh.topological_dimension == mesh.geometric_dimension and not radial_dimensions(mesh)
        return is_flat and bool(
            np.isclose(self.total_volume, np.prod(upper - lower), rtol=NEARLY_SAME, atol=0)
        )

    @cached_property
    def pattern(self) -> "Pattern":
        return Pattern(self)


class Pattern:
    """Where a graph's entries lie in the array of a matrix's values.

    `diagonal` gives each volume's place; `forward` and `backward` give each link's, in the row of its first
    and of its second end. Rows of other ranks go to a spare place.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        owned, links = graph.owned, graph.links
        volumes = np.arange(owned, dtype=np.int32)
        rows = np.concatenate([volumes, graph.first, graph.second])
        columns = np.concatenate([volumes, graph.second, graph.first])
        # PETSc keeps the columns of this rank and those of others in two blocks.
        block = (columns >= owned).astype(np.int8)
        block[rows >= owned] = 2
        width = np.int64(graph.with_ghosts_size)
        order = np.argsort((block * width + rows) * width + columns)
        places = np.empty(len(rows), dtype=np.int32)
        places[order] = np.arange(len(rows), dtype=np.int32)
        inner, stored = int((block == 0).sum()), int((block < 2).sum())
        self.diagonal = np.concatenate([places[:owned], np.full(len(graph.ghosts), stored, dtype=np.int32)])
        self.forward, self.backward = places[owned : owned + links], places[owned + links :]
        self.size, numbers = len(rows) + 1, np.concatenate([volumes, graph.ghosts]).astype(PETSc.IntType)
        #: For each of PETSc's blocks: the rows' offsets, the columns, and its part of the values.
        self.blocks = []
        for part in [slice(0, inner), slice(inner, stored)][: graph.comm.size]:
            offsets = np.concatenate([[0], np.cumsum(np.bincount(rows[order[part]], minlength=owned))])
            self.blocks.append((offsets.astype(PETSc.IntType), numbers[columns[order[part]]], part))

    @cached_property
    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The global row and column of each place. A spare place has the row −1."""
        first = self._graph.ranges[self._graph.comm.rank]
        rows, columns = np.full(self.size, -1), np.zeros(self.size, dtype=int)
        for (offsets, numbers, part), shift in zip(self.blocks, (first, 0)):
            rows[part], columns[part] = np.repeat(self._graph.numbers, np.diff(offsets)), numbers + shift
        return rows, columns


class GraphMatrix:
    """A matrix with a graph's pattern, whose entries are written straight into `values`."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.pattern = graph, graph.pattern
        self.values = np.zeros(self.pattern.size)

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        graph = self._graph
        own, *others = [
            (offsets, columns, self.values[part]) for offsets, columns, part in self.pattern.blocks
        ]
        # PETSc renumbers the columns of other ranks in place.
        arrays = (own, (others[0][0], others[0][1].copy(), others[0][2])) if others else own
        return PETSc.Mat().createAIJWithArrays([(graph.owned, graph.size)] * 2, arrays, comm=graph.comm)

    def assembled(self) -> PETSc.Mat:
        """The PETSc matrix, which now knows that `values` is new."""
        self._matrix.assemble()
        return self._matrix


def sum_at_nodes(space: WithGeometry, nodes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """For each owned node, the sum of all ranks' amounts. `nodes` are Firedrake's local numbers."""
    sums = space.dof_dset.layout_vec.duplicate()
    sums.set(0.0)
    sums.setValues(space.dof_dset.lgmap.apply(nodes.ravel()), amounts.ravel(), PETSc.InsertMode.ADD)
    sums.assemble()
    return sums.array_r.copy()


def laplacian_matrix(graph: Graph, weights: np.ndarray, shift: float = 0.0) -> PETSc.Mat:
    """With these weights on the links, and `shift` times its diagonal added."""
    laplacian, pattern = GraphMatrix(graph), graph.pattern
    laplacian.values[pattern.forward] = laplacian.values[pattern.backward] = -weights
    laplacian.values[pattern.diagonal[: graph.owned]] = (1 + shift) * graph.sum_over_links(weights)
    return laplacian.assembled().copy()
