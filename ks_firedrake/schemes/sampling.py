"""Reads a field of one graph, or a user's Function, at other places."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..errors import InputError
from ..meshes import radial
from ..meshes.graph import Graph, Places
from ..meshes.laplacian import nodal_laplacian
from ..meshes.single_node import SingleNode
from ..model.derived import Coefficient
from ..runtime.parallel import global_min, global_sum


class Overlaps(Places):
    """A place for each pair of a species' node and a signal's node, with the volume ∫φψ.

    A reaction that is evaluated here takes from one graph exactly what it gives to the other.
    """

    def __init__(self, species: Graph, signals: Graph, overlap: PETSc.Mat) -> None:
        offsets, columns, volumes = overlap.getValuesCSR()
        super().__init__(volumes, species.comm)
        rows = np.repeat(np.arange(species.owned), np.diff(offsets))
        self._positions = np.asfortranarray(species.positions[rows])
        #: For each graph, the global number of each place's node.
        self.nodes: dict[Places, np.ndarray] = {species: species.numbers[rows], signals: columns}

    @property
    def positions(self) -> np.ndarray:
        return self._positions


class Differentiated(Places):
    """Some places, at which a field is read through a sparse differential operator, such as its Laplacian.

    To the Jacobian this is one more way to sample the field, so its derivative stays in the sparse matrix.
    """

    def __init__(self, places: Places, matrix: PETSc.Mat) -> None:
        super().__init__(places.volumes, places.comm)
        self._places, self.matrix = places, matrix

    @property
    def positions(self) -> np.ndarray:
        return self._places.positions

    @cached_property
    def amplification(self) -> np.ndarray:
        """The sum of the magnitudes of each row's entries, by which it multiplies round-off."""
        offsets, _, entries = self.matrix.getValuesCSR()
        return np.bincount(np.repeat(np.arange(self.owned), np.diff(offsets)), np.abs(entries), self.owned)


class Sampling:
    """Linear maps from either graph. To the other graph they average, with the positive weights ∫φψ.

    For the paper's scheme, that is the cell mean of v one way and the lumped projection of u the other.
    """

    def __init__(self, species: Graph, signals: Graph) -> None:
        self.species, self.signals = species, signals
        self._matrices: dict[tuple[Places, Places], PETSc.Mat] = {}
        self._gradients: dict[tuple[Graph, int, Graph], PETSc.Mat] = {}
        self._laplacians: dict[tuple[Graph, int, tuple[int, ...], Places], Differentiated] = {}

    @cached_property
    def overlaps(self) -> Overlaps:
        return Overlaps(self.species, self.signals, self._overlap)

    @cached_property
    def compartments(self) -> SingleNode:
        """The graph of the compartments, whose values are the same at all places."""
        return SingleNode(self.species.comm)

    def __call__(self, values: np.ndarray, source: Graph, target: Places) -> np.ndarray:
        """The values at `target` of a field on `source`."""
        if source is target:
            return values
        if isinstance(source, SingleNode):
            return np.full(target.owned, global_sum(source.comm, values))
        if isinstance(target, Differentiated):  # without its level, so that a uniform field gives exactly 0
            values = values - global_min(source.comm, values)
        if target is not self.species and target is not self.signals:
            result = np.empty(target.owned)
            self.matrix(source, target).mult(source.vector(values), target.vector(result))
            return result
        given, found = self._work_vectors[source], self._work_vectors[target]
        given.array_w[:] = values[: source.owned]
        (self._overlap.mult if target is self.species else self._overlap.multTranspose)(given, found)
        return found.array_r * self._inverse_weights[target]

    @cached_property
    def _work_vectors(self) -> dict[Places, PETSc.Vec]:
        """A vector for each graph. On a small mesh, making one takes longer than a product with it."""
        return dict(zip((self.signals, self.species), self._overlap.createVecs()))

    def gradient(self, values: np.ndarray, source: Graph, axis: int, target: Places) -> np.ndarray:
        """At `target`, one component of a continuous field's gradient: its mean with the weights φ."""
        if axis >= source.positions.shape[1]:
            return np.zeros(target.owned)
        if not isinstance(target, Graph):
            return self(self.gradient(values, source, axis, self.species), self.species, target)
        if (source, axis, target) not in self._gradients:
            self._gradients[source, axis, target] = source.gradient_matrix(axis, target)
        # Without its level, so that the gradient of a uniform field is exactly 0.
        result, variation = np.empty(target.owned), values - global_min(source.comm, values)
        self._gradients[source, axis, target].mult(source.vector(variation), target.vector(result))
        return result

    def laplacian(
        self, source: Graph, power: int, open_boundaries: tuple[int, ...], target: Places
    ) -> Differentiated:
        """What gives a power of a field's Laplacian at `target`; see `nodal_laplacian`."""
        if (key := (source, power, open_boundaries, target)) not in self._laplacians:
            matrix = nodal_laplacian(source, open_boundaries)
            matrix = matrix.matMult(matrix) if power == 2 else matrix
            matrix = matrix if target is source else self.matrix(source, target).matMult(matrix)
            self._laplacians[key] = Differentiated(target, matrix)
        return self._laplacians[key]

    def gathered(self, amounts: np.ndarray, target: Graph) -> np.ndarray:
        """For each node of `target`, the sum of the `amounts` at its overlaps."""
        result = np.empty(target.owned)
        self.matrix(target, self.overlaps).multTranspose(self.overlaps.vector(amounts), target.vector(result))
        return result

    def matrix(self, source: Places, target: Places) -> PETSc.Mat:
        """The map of `__call__`."""
        if isinstance(target, Differentiated):
            return target.matrix
        if (source, target) not in self._matrices:
            if isinstance(target, Overlaps) or isinstance(source, SingleNode):
                offsets = np.arange(target.owned + 1, dtype=PETSc.IntType)
                nodes = getattr(target, "nodes", {}).get(source, np.zeros(target.owned))
                rows = (offsets, nodes.astype(PETSc.IntType), np.ones(target.owned))
                sizes = [(target.owned, target.size), (source.owned, source.size)]
                matrix = PETSc.Mat().createAIJ(sizes, csr=rows, comm=source.comm)
            else:
                matrix = self._overlap.copy()
                if target is self.signals:
                    matrix.transpose()
                matrix.diagonalScale(L=target.vector(self._inverse_weights[target]))
            self._matrices[source, target] = matrix
        return self._matrices[source, target]

    @cached_property
    def _overlap(self) -> PETSc.Mat:
        product = fd.TestFunction(self.species.space) * fd.TrialFunction(self.signals.space)
        return fd.assemble(
            product * radial.weight(self.species.space.mesh()) * fd.dx, mat_type="aij"
        ).petscmat

    @cached_property
    def _inverse_weights(self) -> dict[Places, np.ndarray]:
        by_signal, by_species = self._overlap.createVecs()
        by_signal.set(1.0)
        self._overlap.mult(by_signal, by_species)
        weights: dict[Places, np.ndarray] = {self.species: 1 / by_species.array_r}
        by_species.set(1.0)
        self._overlap.multTranspose(by_species, by_signal)
        return weights | {self.signals: 1 / by_signal.array_r}


def _jumps(coefficient: Coefficient) -> bool:
    """Whether it may differ from cell to cell at a vertex."""
    is_derivative = any(isinstance(part, ufl.classes.Grad) for part in coefficient.expression.ufl_operands)
    return is_derivative or coefficient.function.ufl_element() not in ufl.H1


def on_mesh(coefficient: Coefficient, graph: Graph) -> ufl.classes.Expr:
    """As an expression on the graph's mesh, which after a refinement is no longer the Function's."""
    mesh = graph.space.mesh()
    if coefficient.function.function_space().mesh() is mesh:
        return coefficient.expression
    space = fd.FunctionSpace(mesh, *(("DG", 0) if _jumps(coefficient) else ("CG", 1)))
    try:
        return fd.Function(space).interpolate(coefficient.expression)
    except Exception as error:  # Firedrake fails in many ways between meshes that don't fit
        raise InputError(
            f"the Function {coefficient.function.name()} lives on another mesh, and cannot be moved to this "
            f"one ({type(error).__name__})."
        ) from None


def function_at_nodes(coefficient: Coefficient, graph: Graph) -> np.ndarray:
    """Its values, or where it jumps its means over the volumes."""
    expression = on_mesh(coefficient, graph)
    if not _jumps(coefficient):
        return fd.Function(graph.space).interpolate(expression).dat.data_ro.copy()
    test = fd.TestFunction(graph.space)
    weighted, weights = (
        fd.assemble(form * fd.dx(degree=1 + 2 * graph.degree)).dat.data_ro
        for form in (expression * test, test)
    )
    return weighted / weights


def function_on_links(coefficient: Coefficient, graph: Graph) -> np.ndarray:
    """The mean of a link's ends; or of its cells, so that a jump from cell to cell stays sharp."""
    if not _jumps(coefficient) or graph.space.finat_element.is_dg():
        nodal = graph.with_ghosts(function_at_nodes(coefficient, graph))
        return (nodal[graph.first] + nodal[graph.second]) / 2
    product = fd.TrialFunction(graph.space) * fd.TestFunction(graph.space)

    def entries(integrand: ufl.classes.Expr) -> np.ndarray:
        matrix = fd.assemble(integrand * fd.dx(degree=4 * graph.degree), mat_type="aij").petscmat
        if graph.comm.size > 1:  # two ranks must agree on a shared link to the last bit
            matrix.axpy(1, matrix.transpose(type(matrix)()))
        return graph.on_links(matrix)

    return entries(on_mesh(coefficient, graph) * product) / entries(product)
