"""The fluid on Taylor–Hood elements: a pressure at the signals' nodes, and a velocity of the next degree."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy
import ufl
from petsc4py import PETSc

from ..errors import InputError
from ..expressions import Expr
from ..meshes.boundary import areas
from ..meshes.geometry import is_straight_simplex_mesh
from ..meshes.graph import Graph, Numbering
from ..model.fluid import OPEN, PRESSURE, VELOCITY, FluidEquation
from ..runtime.parallel import anywhere, global_max, global_sum, total
from ..schemes.flow import Projection
from ..schemes.sampling import Sampling
from .hydrostatics import Hydrostatics
from .walls import Walls

# Of the speed that the force would cause if no pressure opposed it. Slower flow is round-off.
_NOISE = 1e-13


class Drive(NamedTuple):
    """What the fields do to the fluid, at the vertices."""

    viscosity: np.ndarray
    #: By vertex and direction.
    force: np.ndarray


class TaylorHood(Numbering):
    """A fluid's unknowns are one array: the velocity node by node, and then the pressure.

    Each stage is one linear problem, since the velocity that carries the momentum is a known one.
    """

    def __init__(self, equation: FluidEquation, graph: Graph) -> None:
        self.equation, self.graph = equation, graph
        mesh = graph.space.mesh()
        self.dimension = mesh.geometric_dimension
        degree = (
            graph.space.finat_element.degree
            if graph.degree > 1 and mesh.ufl_cell().is_simplex
            else graph.degree
        )
        scalars = fd.FunctionSpace(mesh, "CG", degree + 1)
        self.velocities = fd.VectorFunctionSpace(mesh, scalars.ufl_element())
        # Of quadrature: exact for the product of two velocities, and for the convection.
        self._square, self._cube = 2 * degree + 2, 3 * degree + 2
        #: How many of this rank's unknowns are velocities.
        self.velocity_size = self.velocities.dof_dset.size * self.dimension
        super().__init__(self.velocity_size + graph.owned, graph.comm)
        self.walls = Walls(equation, self.velocities)
        self._hydrostatics = Hydrostatics(graph, scalars)
        #: The terms of a `Drive`: the viscosity, and the force by direction.
        self.drivers = [equation.viscosity, *(equation.force or [ufl.zero()] * 3)[: self.dimension]]
        self._viscosity, self._rate = fd.Function(graph.space), fd.Constant(0.0)
        self._start, self._carrier = fd.Function(self.velocities), fd.Function(self.velocities)
        self._stokes, pushes, self._momentum = self._forms()
        # Multiplying is far quicker than assembling, and a linearised fluid needs it very often.
        self._pushes = [
            (part, fd.assemble(fd.derivative(pushes, part), mat_type="aij").petscmat)
            for part in (self._hydrostatics.force, self._hydrostatics.potential)
        ]
        # The matrix in two parts. That of inertia changes in each stage, but is the same for each direction.
        self._stokes_matrix: fd.matrix.Matrix | None = None
        self._inertia_matrix: fd.matrix.Matrix | None = None
        self._scalar_inertia = self._inertia(
            fd.TrialFunction(scalars), fd.TestFunction(scalars), self._carrier
        )
        self._last_outflows: tuple[np.ndarray | None, dict[int, np.ndarray]] = (None, {})
        #: Counts the changes of the matrix.
        self.version = 0
        #: The speed that the last solve cannot tell from rest.
        self.noise = 0.0
        # Without inertia, nothing would determine these.
        none = np.empty((0, self.velocities.dof_dset.size, self.dimension))
        self.free_motions = self.walls.free_motions(graph.periodic_axes) if equation.is_stokes else none

    def _forms(self) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        """The operator without inertia, and the two parts of the source: by the force, and by the start."""
        mesh, equation = self.graph.space.mesh(), self.equation
        space, normal = self.velocities * self.graph.space, fd.FacetNormal(mesh)
        (a, p), (w, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
        dx = fd.dx(degree=self._square if is_straight_simplex_mesh(mesh) else self._cube)
        stress = 2 * self._viscosity * fd.sym(fd.grad(a))
        operator = (fd.inner(stress, fd.grad(w)) - p * fd.div(w) - q * fd.div(a)) * dx
        source = fd.dot(self._hydrostatics.force - fd.grad(self._hydrostatics.potential), w) * dx
        for marker in equation.markers(OPEN):
            # viscosity·∂a/∂n = p·n, which lets the flow in a pipe leave it unchanged.
            operator -= (
                self._viscosity * fd.dot(fd.dot(normal, fd.grad(a)), w) * fd.ds(marker, degree=self._cube)
            )
            source += self._hydrostatics.potential * fd.dot(w, normal) * fd.ds(marker, degree=self._cube)
        return operator, source, equation.inertia * self._rate * fd.dot(self._start, w) * dx

    def _inertia(self, a: Expr, w: Expr, carrier: Expr) -> ufl.Form:
        """With half of the divergence, being carried adds no kinetic energy."""
        change = (self._rate + fd.div(carrier) / 2) * a + fd.dot(fd.grad(a), carrier)
        return self.equation.inertia * fd.inner(change, w) * fd.dx(degree=self._cube)

    def at_rest(self) -> np.ndarray:
        return np.zeros(self.owned)

    def velocity(self, unknowns: np.ndarray) -> np.ndarray:
        """A view, by node and direction."""
        return unknowns[: self.velocity_size].reshape(-1, self.dimension)

    def pressure(self, unknowns: np.ndarray) -> np.ndarray:
        """A view."""
        return unknowns[self.velocity_size :]

    def at_vertices(self, unknowns: np.ndarray) -> np.ndarray:
        """The velocity at the graph's nodes."""
        return np.transpose([self._hydrostatics.on_graph(part) for part in self.velocity(unknowns).T])

    def functions(self) -> tuple[fd.Function, fd.Function]:
        """A new one for the velocity, and one for the pressure."""
        return fd.Function(self.velocities, name=VELOCITY), fd.Function(self.graph.space, name=PRESSURE)

    def unknowns(self, functions: Sequence[fd.Function]) -> np.ndarray:
        """From such a pair."""
        if [isinstance(each, fd.Function) and each.function_space() for each in functions] != [
            self.velocities,
            self.graph.space,
        ]:
            raise InputError(
                f"{VELOCITY} and {PRESSURE} must be Functions like those of a simulation on this mesh."
            )
        return np.concatenate([function.dat.data_ro.ravel() for function in functions])

    def top_speed(self, unknowns: np.ndarray) -> float:
        return global_max(self.comm, np.linalg.norm(self.velocity(unknowns), axis=1))

    def rms_speed(self, unknowns: np.ndarray) -> float:
        velocity = self.velocity(unknowns)
        squares = global_sum(self.comm, velocity * self._times(self._mass, velocity))
        return float(np.sqrt(squares / self.graph.total_volume))

    def outflows(self, unknowns: np.ndarray) -> dict[int, np.ndarray]:
        """For each passage, each vertex's share of what leaves through it. All together they are 0."""
        if unknowns is not self._last_outflows[0]:
            found = np.empty((len(self._across), self.graph.owned))
            for matrix, row in zip(self._across.values(), found):
                matrix.mult(self._wrapped(self.velocity(unknowns)), self.graph.vector(row))
            # The solver's tolerance leaves a trace of a net flow, which would change a uniform field.
            found -= global_sum(self.comm, found) * self._outlets
            self._last_outflows = unknowns, dict(zip(self._across, found))
        return self._last_outflows[1]

    def pose(
        self, drive: Drive, carrier: np.ndarray, start: np.ndarray, t: float, dt: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set up a stage whose momentum the velocity in `carrier` carries.

        Returns the source, and a first guess that meets the boundary conditions.
        """
        self._set_viscosity(drive.viscosity)
        if not self.equation.is_stokes:
            self._start.dat.data_wo[:] = self.velocity(start)
            self._carrier.dat.data_wo[:] = self.velocity(carrier)
            self._rate.assign(1 / dt)
            self._inertia_matrix = fd.assemble(self._scalar_inertia, tensor=self._inertia_matrix)
            self.version += 1
        source, guess = self._load(drive.force, carrier)
        self.velocity(guess)[:] = self.walls.imposed(self.velocity(guess), t)
        lower, upper = self.graph.bounding_box
        unopposed = (
            global_max(self.comm, np.abs(drive.force) / drive.viscosity[:, None]) * min(upper - lower) ** 2
        )
        self.noise = _NOISE * max(unopposed, self.top_speed(guess))
        return source, guess

    def _set_viscosity(self, viscosity: np.ndarray) -> None:
        if anywhere(self.comm, not np.array_equal(viscosity, self.local_viscosity)):
            self._viscosity.dat.data_wo[:] = viscosity
            self._stokes_matrix = fd.assemble(self._stokes, mat_type="aij", tensor=self._stokes_matrix)
            self.version += 1

    def _load(self, force: np.ndarray, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The source, and the unknowns, each without the part that is hydrostatic."""
        self._hydrostatics.separate(force)
        source, dynamic = self.at_rest(), unknowns.copy()
        pushes = self.velocity(
            np.add(*(self._times(matrix, part.dat.data_ro, self.owned) for part, matrix in self._pushes))
        )
        if float(self._rate):
            pushes += fd.assemble(self._momentum).dat[0].data_ro
        self.velocity(source)[:] = pushes - np.tensordot(self._shares(pushes), self._free_momenta, 1)
        self.pressure(dynamic)[:] -= self._hydrostatics.at_vertices()
        return source, dynamic

    def rate(self, drive: Drive, unknowns: np.ndarray, t: float) -> np.ndarray:
        """This block's rows of F. They are those of a stage with dt = ∞ that carries itself."""
        source, _ = self.pose(drive, unknowns, unknowns, t, np.inf)
        dynamic = unknowns.copy()
        self.pressure(dynamic)[:] -= self._hydrostatics.at_vertices()
        rate = self._constrained(source - self.multiply(dynamic), unknowns)
        self.velocity(rate)[:] += self.walls.imposed(0 * self.velocity(unknowns), t)
        return rate

    def linearised(
        self, drive: Drive, unknowns: np.ndarray
    ) -> tuple[PETSc.Mat, Callable[[Drive, np.ndarray], np.ndarray]]:
        """A sparse matrix near the derivative of `rate` by the unknowns, and its change for any changes."""
        self._set_viscosity(drive.viscosity)
        self._rate.assign(0)
        here = fd.Function(self._stokes.arguments()[0].function_space())
        here.dat[0].data_wo[:], velocity = self.velocity(unknowns), fd.split(here)[0]
        form = fd.action(self._stokes, here)
        if not self.equation.is_stokes:
            form += self._inertia(velocity, fd.split(self._stokes.arguments()[0])[0], velocity)
        by_unknowns, by_viscosity = (
            fd.assemble(fd.derivative(form, part), mat_type="aij").petscmat
            for part in (here, self._viscosity)
        )

        def change(of_drive: Drive, of_unknowns: np.ndarray) -> np.ndarray:
            self._rate.assign(0)
            source, dynamic = self._load(of_drive.force, of_unknowns)
            product = self.vector(self._times(by_unknowns, dynamic))
            by_viscosity.multAdd(self.graph.vector(of_drive.viscosity), product, product)
            return self._constrained(source - product.array_r, of_unknowns)

        freedom, count = self.walls.freedom, self.graph.owned
        sparse = self.by_nodes(-freedom, -np.ones(count)).matMult(by_unknowns)
        pinned = -self.graph.volumes * (self.graph.numbers == 0) * (not self.equation.markers(OPEN))
        sparse.axpy(1, self.by_nodes(freedom - np.eye(self.dimension), pinned))
        return sparse, change

    def mass(self) -> PETSc.Mat:
        """This block's part of M."""
        (a, _), (w, _) = (fd.split(argument) for argument in self._stokes.arguments()[::-1])
        whole = fd.assemble(self.equation.inertia * fd.dot(a, w) * fd.dx(degree=self._cube), mat_type="aij")
        return self.by_nodes(self.walls.freedom, np.zeros(self.graph.owned)).matMult(whole.petscmat)

    def _constrained(self, rate: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Walls replace the rows that they hold. What nothing determines is drawn to a mean of 0."""
        velocity = self.velocity(unknowns)
        drifting = np.tensordot(self._shares(self._times(self._mass, velocity)), self._free_momenta, 1)
        free = partial(np.einsum, "nij,nj->ni", self.walls.freedom)
        self.velocity(rate)[:] = free(self.velocity(rate) - drifting) - (velocity - free(velocity))
        if not self.equation.markers(OPEN):
            self.pressure(rate)[:] -= self.graph.volumes * self.graph.mean(self.pressure(unknowns))
        return rate

    def by_nodes(self, blocks: np.ndarray, for_pressure: np.ndarray) -> PETSc.Mat:
        """The matrix with a block for each node of the velocity, and a diagonal for the pressure."""
        nodes, size = np.arange(len(blocks) + 1), self.velocity_size
        for_velocity = scipy.sparse.bsr_array((blocks, nodes[:-1], nodes), shape=(size, size))
        rows = scipy.sparse.block_diag([for_velocity, scipy.sparse.diags_array(for_pressure)], format="csr")
        rows.eliminate_zeros()
        columns = rows.indices + self.ranges[self.comm.rank]
        pattern = (rows.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        return PETSc.Mat().createAIJ([(self.owned, self.size)] * 2, csr=(*pattern, rows.data), comm=self.comm)

    def multiply(self, unknowns: np.ndarray) -> np.ndarray:
        """The product with the last stage's matrix."""
        assert self._stokes_matrix is not None
        product = self._times(self._stokes_matrix.petscmat, unknowns)
        if self._inertia_matrix is not None:
            for part, component in zip(self.velocity(product).T, self.velocity(unknowns).T):
                part += self._times(self._inertia_matrix.petscmat, component)
        return product

    def matrix(self) -> PETSc.Mat:
        """That matrix in one piece, for a preconditioner."""
        assert self._stokes_matrix is not None
        if self.equation.is_stokes:
            return self._stokes_matrix.petscmat
        w, a = (fd.split(argument)[0] for argument in self._stokes.arguments())
        return fd.assemble(self._stokes + self._inertia(a, w, self._carrier), mat_type="aij").petscmat

    @property
    def local_viscosity(self) -> np.ndarray:
        return self._viscosity.dat.data_ro

    def inertial_diagonal(self) -> np.ndarray:
        """The part of the matrix's diagonal that comes from ∂t a."""
        return float(self.equation.inertia * self._rate) * self._mass.getDiagonal().array_r

    def completed(self, solution: np.ndarray) -> np.ndarray:
        """With the hydrostatic pressure, and with what nothing determines set to a mean of 0."""
        velocity, pressure = self.velocity(solution), self.pressure(solution)
        if len(self.free_motions):
            velocity -= np.tensordot(self._shares(self._times(self._mass, velocity)), self.free_motions, 1)
        pressure += self._hydrostatics.at_vertices()
        if not self.equation.markers(OPEN):
            pressure -= self.graph.mean(pressure)
        return solution

    def _shares(self, momentum: np.ndarray) -> np.ndarray:
        """How much of each free motion a momentum or a force holds."""
        if not len(self.free_motions):
            return np.empty(0)
        products = np.einsum("mni,kni->mk", self.free_motions, [*self._free_momenta, momentum])
        products = np.ascontiguousarray(products)
        total(self.comm, products)
        return np.linalg.solve(products[:, :-1], products[:, -1])

    @cached_property
    def _free_momenta(self) -> np.ndarray:
        momenta = [self._times(self._mass, motion) for motion in self.free_motions]
        return np.reshape(momenta, self.free_motions.shape)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        product = fd.dot(fd.TrialFunction(self.velocities), fd.TestFunction(self.velocities))
        return fd.assemble(product * fd.dx(degree=self._square), mat_type="aij").petscmat

    @cached_property
    def _across(self) -> dict[int, PETSc.Mat]:
        across = fd.dot(fd.TrialFunction(self.velocities), fd.FacetNormal(self.graph.space.mesh()))
        integrand = across * fd.TestFunction(self.graph.space)
        return {
            marker: fd.assemble(integrand * fd.ds(marker, degree=self._square), mat_type="aij").petscmat
            for marker in self.equation.passages
        }

    @cached_property
    def _outlets(self) -> np.ndarray:
        """By passage and vertex, shares that add up to 1: of the open boundaries' area, if there are any."""
        chosen = self.equation.markers(OPEN) or self.equation.passages
        shares = np.array([areas(self.graph, marker) * (marker in chosen) for marker in self._across])
        return shares.reshape(-1, self.graph.owned) / (global_sum(self.comm, shares) or 1)

    def _wrapped(self, values: np.ndarray) -> PETSc.Vec:
        """It shares their memory, if that is in one piece."""
        return PETSc.Vec().createWithArray(values.ravel(), (values.size, None), comm=self.comm)

    def _times(self, matrix: PETSc.Mat, values: np.ndarray, rows: int | None = None) -> np.ndarray:
        product = np.empty(values.shape if rows is None else rows)
        matrix.mult(self._wrapped(values), self._wrapped(product))
        return product


class FluidFlow(Numbering):
    """The fluid's velocity on a graph's links, corrected until no volume gains or loses any fluid."""

    def __init__(self, fluid: TaylorHood, graph: Graph, sampling: Sampling) -> None:
        super().__init__(graph.links, graph.comm)
        self._fluid, self._graph, self._sampling = fluid, graph, sampling
        self._projection, self._unknowns = Projection(graph), np.empty(0)

    def of(self, unknowns: np.ndarray) -> np.ndarray:
        """Along each link, per unit of transmissibility."""
        if unknowns is not self._unknowns:
            fluid, graph, flow = self._fluid, self._graph, np.zeros(self._graph.links)
            for part, along in zip(fluid.at_vertices(unknowns).T.copy(), graph.link_vectors.T):
                nodal = graph.with_ghosts(self._sampling(part, fluid.graph, graph))
                flow += (nodal[graph.first] + nodal[graph.second]) / 2 * along
            leaving = sum(fluid.outflows(unknowns).values())
            self._unknowns, self._flow = unknowns, self._projection(flow, -leaving)
        return self._flow
