"""A velocity as flows along a graph's links, whose divergence on the graph is the true one."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
import ufl

from ..expressions import COORDINATES, Expr, Program, names_in, substitute
from ..linear.solvers import PoissonSolver
from ..meshes import radial
from ..meshes.boundary import areas
from ..meshes.geometry import interior_facets
from ..meshes.graph import Graph, laplacian_matrix
from ..meshes.means import means_on
from ..model.derived import Coefficient, Derived, Mean
from ..model.parameters import Parameters, until_changed
from ..runtime.parallel import anywhere, global_max
from ..tolerances import ROUND_OFF
from .sampling import function_on_links, on_mesh

_QUADRATURE_DEGREE = 6
# What that quadrature may miss, as a fraction of the largest flow through a volume.
_NO_DIVERGENCE = 1e-6
# Less than this share runs into a wall only because that is a polygon.
_INTO_A_WALL = 0.02
_MOST_SOLVES = 3


class Projection:
    """Adds to a flow the differences of the potential that gives it the wanted divergence."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def throughput(self, flow: np.ndarray) -> float:
        """The largest amount that passes through a volume."""
        graph = self._graph
        return max(0.0, global_max(graph.comm, graph.sum_over_links(np.abs(graph.transmissibility * flow))))

    def __call__(self, flow: np.ndarray, outflow: np.ndarray | float) -> np.ndarray:
        """:param flow: along each link, per unit of transmissibility."""
        graph, negligible = self._graph, 2 * ROUND_OFF * self.throughput(flow)
        for _ in range(_MOST_SOLVES):
            missing = outflow - graph.outflow(graph.transmissibility * flow)
            if not anywhere(graph.comm, np.abs(missing) > negligible):
                break
            potential = graph.with_ghosts(self._solver.solve(missing))
            flow = flow + (potential[graph.first] - potential[graph.second])
        return flow

    @cached_property
    def _solver(self) -> PoissonSolver:
        return PoissonSolver(
            laplacian_matrix(self._graph, self._graph.transmissibility), self._graph.dimension
        )


class GivenFlow:
    """A velocity that depends on no field.

    Its values at the middles of the links would compress and rarefy by chance on an irregular mesh, and
    so raise ripples. They are corrected, until each volume loses what the velocity truly takes from it.
    """

    def __init__(
        self, velocity: Sequence[Expr], graph: Graph, derived: Derived, parameters: Parameters
    ) -> None:
        self._graph, self.parameters = graph, parameters
        self._velocity = velocity[: graph.positions.shape[1]]
        self._program, self._projection = Program(self._velocity), Projection(graph)
        self._names = set().union(*map(names_in, self._velocity))
        self._functions = {
            name: cast(Coefficient, derived[name]) for name in sorted(self._names & set(derived))
        }
        self._means = {
            axis: Mean(part)
            for axis, part in enumerate(self._velocity)
            if not (self._functions or names_in(part).isdisjoint(COORDINATES))
        }
        self._time, self._t = fd.Constant(0.0), 0.0

    @property
    def is_solenoidal(self) -> bool:
        """Whether it never compresses anything, not even against a wall."""
        return self._names <= set(COORDINATES) and self._corrected(t=0.0)[1]

    def compressed(self) -> np.ndarray:
        """Which volumes gain more than they lose, at the time that was last asked for."""
        flow = self.at(self._t)
        outflow = self._graph.outflow(self._graph.transmissibility * flow)
        return outflow < -_NO_DIVERGENCE * self._projection.throughput(flow)

    def at(self, t: float) -> np.ndarray:
        """Along each link, per unit of transmissibility."""
        self._t = t if "t" in self._names else 0.0
        return self._corrected(t=self._t)[0]

    @until_changed
    def _corrected(self, t: float) -> tuple[np.ndarray, bool]:
        """The flow, and whether it has no divergence."""
        graph = self._graph
        parts = self._program.run(self._on_links() | dict(zip(COORDINATES, graph.link_middles.T)) | {"t": t})
        flow = np.sum([part * along for part, along in zip(parts, graph.link_vectors.T)], axis=0)
        if anywhere(graph.comm, ~np.isfinite(flow)):  # the step then fails, and says where
            return flow, False
        outflow, allowed = self._outflow(t), _NO_DIVERGENCE * self._projection.throughput(flow)
        has_no_divergence = not anywhere(graph.comm, ~(np.abs(outflow) <= allowed))
        return self._projection(flow, 0.0 if has_no_divergence else outflow), has_no_divergence

    @until_changed
    def _on_links(self) -> dict[str, np.ndarray]:
        return {name: function_on_links(function, self._graph) for name, function in self._functions.items()}

    def leaving(self, marker: int | None, t: float) -> np.ndarray:
        """What it would take from each volume through a boundary, or through any, per density."""
        return self._leaving(marker, t=t if "t" in self._names else 0.0)

    def blocked(self, stated: Iterable[int], t: float) -> np.ndarray:
        """Which volumes it presses against a wall, apart from these boundaries."""
        through_walls = self.leaving(None, t) - sum(self.leaving(marker, t) for marker in stated)
        return through_walls > _INTO_A_WALL * self._projection.throughput(self.at(t))

    @until_changed
    def _leaving(self, marker: int | None, *, t: float) -> np.ndarray:
        normal = fd.FacetNormal(self._graph.space.mesh())
        return areas(self._graph, marker, fd.dot(self._on_mesh(self._move_to(t)), normal))

    def _outflow(self, t: float) -> np.ndarray:
        """What passes from each volume to the others."""
        form, expansion = self._outflow_form(self._move_to(t))
        if expansion is not None:
            self._expansion.dat.data_wo[:] = fd.assemble(expansion).dat.data_ro / self._cells.volumes
        return np.zeros(self._graph.owned) if form is None else fd.assemble(form).dat.data_ro

    @until_changed
    def _outflow_form(self, rough_axes: tuple[int, ...]) -> tuple[ufl.Form | None, ufl.Form | None]:
        """It may need `_expansion`, and then comes with the form for that."""
        graph, mesh, weight = self._graph, self._graph.space.mesh(), radial.weight(self._graph.space.mesh())
        velocity, test = weight * self._on_mesh(rough_axes), fd.TestFunction(graph.space)
        if isinstance(velocity, ufl.classes.Zero):
            return None, None
        dx = fd.dx(degree=_QUADRATURE_DEGREE + 2 * (graph.degree - 1))
        if graph.space.finat_element.is_dg():
            across = fd.dot(fd.avg(velocity), fd.jump(test, fd.FacetNormal(mesh)))
            return across * interior_facets(mesh, _QUADRATURE_DEGREE), None
        form = -fd.dot(velocity, fd.grad(test)) * dx
        divergence = ufl.algorithms.expand_derivatives(fd.div(velocity))
        if graph.is_lumped or isinstance(divergence, ufl.classes.Zero):
            return form, None
        # That shares out each cell's expansion by the basis functions, and not by the graph's volumes.
        share = self._expansion * test
        form += ufl.replace(graph.volume_form, {test: share}) - weight * share * fd.dx
        return form, divergence * fd.TestFunction(self._cells.space) * dx

    def _move_to(self, t: float) -> tuple[int, ...]:
        """Set the time of `_on_mesh`. Returns the components that are rough then."""
        self._time.assign(t)
        rough = []
        for axis, mean in self._means.items():
            if (
                means_on(self._graph).of(mean, t) is not None
                and (found := means_on(self._cells).of(mean, t)) is not None
            ):
                self._cell_means[axis].dat.data_wo[:] = found
                rough.append(axis)
        return tuple(rough)

    @until_changed
    def _on_mesh(self, rough_axes: tuple[int, ...]) -> Expr:
        """The velocity in UFL. A rough component is given by its means over the cells."""
        meanings = dict(zip(COORDINATES, fd.SpatialCoordinate(self._graph.space.mesh()))) | {"t": self._time}
        meanings |= {name: on_mesh(function, self._graph) for name, function in self._functions.items()}
        parts = [substitute(part, meanings) for part in self._velocity]
        return ufl.as_vector(
            [self._cell_means[axis] if axis in rough_axes else part for axis, part in enumerate(parts)]
        )

    @cached_property
    def _expansion(self) -> fd.Function:
        """The mean divergence of each cell."""
        return fd.Function(fd.FunctionSpace(self._graph.space.mesh(), "DG", 0))

    @cached_property
    def _cells(self) -> Graph:
        space = self._expansion.function_space()
        return Graph(radial.weight(space.mesh()) * fd.TestFunction(space) * fd.dx)

    @cached_property
    def _cell_means(self) -> list[fd.Function]:
        return [fd.Function(self._cells.space) for _ in self._velocity]
