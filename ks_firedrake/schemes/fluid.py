"""The fluid on Taylor–Hood elements: a velocity of degree 2, and a pressure at the signals' vertices."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..meshes.geometry import is_straight_simplex_mesh
from ..model.fluid import OPEN, PRESSURE, VELOCITY, FluidEquation
from ..parallel import anywhere, global_max, global_sum, total
from ..pointwise.program import Program
from ..pointwise.symbols import Expr
from .fluid_walls import Walls
from .graph import Graph
from .hydrostatics import Hydrostatics
from .state import Inputs, State
from .term_errors import require

# Of the speed that the force would cause if no pressure opposed it. Slower flow is round-off.
_NOISE = 1e-13
# Of quadrature: exact for the convection, a product of degrees 2, 1 and 2.
_DEGREE = 5


class FluidScheme:
    """A fluid's unknowns are one array: the velocity node by node, and then the pressure.

    Each stage is one linear problem, since the velocity that carries the momentum is a known one.
    """

    def __init__(self, equation: FluidEquation, graph: Graph) -> None:
        self.equation, self.graph, self.comm = equation, graph, graph.comm
        mesh = graph.space.mesh()
        self.dimension = mesh.geometric_dimension
        self.velocities = fd.VectorFunctionSpace(mesh, "CG", 2)
        #: How many of this rank's unknowns are velocities.
        self.velocity_size = self.velocities.dof_dset.size * self.dimension
        self.walls = Walls(equation, self.velocities)
        self._hydrostatics = Hydrostatics(graph)
        self._terms = Program([equation.viscosity, *equation.force[: self.dimension]])
        self._viscosity, self._rate = fd.Function(graph.space), fd.Constant(0.0)
        self._start, self._carrier = fd.Function(self.velocities), fd.Function(self.velocities)
        self._stokes, self._source = self._forms()
        # The matrix in two parts. That of inertia changes in each stage, but is the same for each direction.
        self._stokes_matrix: fd.matrix.Matrix | None = None
        self._inertia_matrix: fd.matrix.Matrix | None = None
        scalars = fd.FunctionSpace(mesh, "CG", 2)
        self._scalar_inertia = self._inertia(fd.TrialFunction(scalars), fd.TestFunction(scalars))
        self._last_outflows: tuple[np.ndarray | None, dict[int, np.ndarray]] = (None, {})
        #: Counts the changes of the matrix.
        self.version = 0
        #: The speed that the last solve cannot tell from rest.
        self.noise = 0.0
        # Without inertia, nothing would determine these.
        none = np.empty((0, self.velocities.dof_dset.size, self.dimension))
        self.free_motions = self.walls.free_motions(graph.periodic_axes) if equation.is_stokes else none

    def _forms(self) -> tuple[ufl.Form, ufl.Form]:
        mesh, equation = self.graph.space.mesh(), self.equation
        space, normal = self.velocities * self.graph.space, fd.FacetNormal(mesh)
        (a, p), (w, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
        dx = fd.dx(degree=4 if is_straight_simplex_mesh(mesh) else _DEGREE)
        stress = 2 * self._viscosity * fd.sym(fd.grad(a))
        operator = (fd.inner(stress, fd.grad(w)) - p * fd.div(w) - q * fd.div(a)) * dx
        source = fd.dot(self._hydrostatics.force - fd.grad(self._hydrostatics.potential), w) * dx
        if not equation.is_stokes:
            source += equation.inertia * self._rate * fd.dot(self._start, w) * dx
        for marker in equation.markers(OPEN):
            # viscosity·∂a/∂n = p·n, which lets the flow in a pipe leave it unchanged.
            operator -= (
                self._viscosity * fd.dot(fd.dot(normal, fd.grad(a)), w) * fd.ds(marker, degree=_DEGREE)
            )
            source += self._hydrostatics.potential * fd.dot(w, normal) * fd.ds(marker, degree=_DEGREE)
        return operator, source

    def _inertia(self, a: Expr, w: Expr) -> ufl.Form:
        """With half of the divergence, being carried adds no kinetic energy."""
        change = (self._rate + fd.div(self._carrier) / 2) * a + fd.dot(fd.grad(a), self._carrier)
        return self.equation.inertia * fd.inner(change, w) * fd.dx(degree=_DEGREE)

    def at_rest(self) -> np.ndarray:
        return np.zeros(self.velocity_size + self.graph.owned)

    def velocity(self, unknowns: np.ndarray) -> np.ndarray:
        """A view, by node and direction."""
        return unknowns[: self.velocity_size].reshape(-1, self.dimension)

    def pressure(self, unknowns: np.ndarray) -> np.ndarray:
        """A view."""
        return unknowns[self.velocity_size :]

    def at_vertices(self, unknowns: np.ndarray) -> np.ndarray:
        return self.velocity(unknowns)[self._hydrostatics.vertices]

    def functions(self) -> tuple[fd.Function, fd.Function]:
        """A new one for the velocity, and one for the pressure."""
        return fd.Function(self.velocities, name=VELOCITY), fd.Function(self.graph.space, name=PRESSURE)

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
                matrix.mult(self.vector(self.velocity(unknowns)), self.graph.vector(row))
            # The solver's tolerance leaves a trace of a net flow, which would change a uniform field.
            net, gross = total(self.comm, np.array([found.sum(), np.abs(found).sum()]))
            found -= net / (gross or 1) * np.abs(found)
            self._last_outflows = unknowns, dict(zip(self._across, found))
        return self._last_outflows[1]

    def pose(self, state: State, start: np.ndarray, t: float, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Set up a stage that is driven by the fields of `state`, and carried by its velocity.

        Returns the source, and a first guess that meets the boundary conditions.
        """
        assert state.fluid is not None
        viscosity, force = self._evaluate_terms(state, t)
        self._hydrostatics.separate(force)
        if anywhere(self.comm, not np.array_equal(viscosity, self.local_viscosity)):
            self._viscosity.dat.data_wo[:] = viscosity
            self._stokes_matrix = fd.assemble(self._stokes, mat_type="aij", tensor=self._stokes_matrix)
            self.version += 1
        if not self.equation.is_stokes:
            self._start.dat.data_wo[:] = self.velocity(start)
            self._carrier.dat.data_wo[:] = self.velocity(state.fluid)
            self._rate.assign(1 / dt)
            self._inertia_matrix = fd.assemble(self._scalar_inertia, tensor=self._inertia_matrix)
            self.version += 1
        source, guess = self.at_rest(), state.fluid.copy()
        pushes = fd.assemble(self._source).dat[0].data_ro
        self.velocity(source)[:] = pushes - np.tensordot(self._shares(pushes), self._free_momenta, 1)
        self.velocity(guess)[:] = self.walls.imposed(self.velocity(guess), t)
        self.pressure(guess)[:] -= self._hydrostatics.at_vertices()
        lower, upper = self.graph.bounding_box
        unopposed = global_max(self.comm, np.abs(force) / viscosity[:, None]) * min(upper - lower) ** 2
        self.noise = _NOISE * max(unopposed, self.top_speed(guess))
        return source, guess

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
        return fd.assemble(self._stokes + self._inertia(a, w), mat_type="aij").petscmat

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
            pressure -= global_sum(self.comm, pressure * self.graph.volumes) / self.graph.total_volume
        return solution

    def _evaluate_terms(self, state: State, t: float) -> tuple[np.ndarray, np.ndarray]:
        graph = self.graph
        viscosity, *parts = self._terms.run(Inputs(graph, state, {"t": t}))
        viscosity, force = viscosity + np.zeros(graph.owned), np.zeros((graph.owned, self.dimension))
        for axis, part in enumerate(parts):
            force[:, axis] = part
        require(np.isfinite(force).all(axis=1), "is not finite", self.comm, "fluid.force", graph.positions, t)
        where = (self.comm, "fluid.viscosity", graph.positions, t)
        require(np.isfinite(viscosity), "is not finite", *where)
        require(viscosity > 0, "is not positive", *where)
        return viscosity, force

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
        return fd.assemble(product * fd.dx(degree=4), mat_type="aij").petscmat

    @cached_property
    def _across(self) -> dict[int, PETSc.Mat]:
        across = fd.dot(fd.TrialFunction(self.velocities), fd.FacetNormal(self.graph.space.mesh()))
        integrand = across * fd.TestFunction(self.graph.space)
        return {
            marker: fd.assemble(integrand * fd.ds(marker, degree=4), mat_type="aij").petscmat
            for marker in self.equation.passages
        }

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """It shares their memory, if that is in one piece."""
        return PETSc.Vec().createWithArray(values.ravel(), (values.size, None), comm=self.comm)

    def _times(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        product = np.empty(values.shape)
        matrix.mult(self.vector(values), self.vector(product))
        return product
