"""A velocity as flows along a graph's links, whose divergence on the graph is the true one."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ..meshes import radial
from ..meshes.geometry import interior_facets
from ..model.derived import Coefficient
from ..parallel import anywhere, global_max
from ..pointwise.program import Program
from ..pointwise.symbols import COORDINATES, Expr, names_in, substitute
from .coefficients import on_mesh
from .fluid import FluidScheme
from .graph import Graph, GraphMatrix
from .potential_solver import PotentialSolver
from .quantities import Quantities
from .sampling import Sampling

_QUADRATURE_DEGREE = 6
# As shares of the largest flow through a volume: what that quadrature may miss, and round-off.
_NO_DIVERGENCE, _ROUND_OFF = 1e-6, 1e-15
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
        graph, negligible = self._graph, _ROUND_OFF * self.throughput(flow)
        for _ in range(_MOST_SOLVES):
            missing = outflow - graph.outflow(graph.transmissibility * flow)
            if not anywhere(graph.comm, np.abs(missing) > negligible):
                break
            potential = graph.with_ghosts(self._solver.solve(missing))
            flow = flow + (potential[graph.first] - potential[graph.second])
        return flow

    @cached_property
    def _solver(self) -> PotentialSolver:
        graph = self._graph
        self._laplacian = laplacian = GraphMatrix(graph)  # it holds the matrix's memory
        laplacian.values[laplacian.forward] = laplacian.values[laplacian.backward] = -graph.transmissibility
        laplacian.values[laplacian.diagonal[: graph.owned]] = graph.sum_over_links(graph.transmissibility)
        laplacian.changed()
        return PotentialSolver(laplacian.matrix, graph.space.mesh().topological_dimension)


class FluidFlow:
    """The fluid's velocity, corrected until no volume of the graph gains or loses any fluid."""

    def __init__(self, fluid: FluidScheme, graph: Graph, sampling: Sampling) -> None:
        self._fluid, self._graph, self._sampling = fluid, graph, sampling
        self._projection, self._unknowns = Projection(graph), np.empty(0)

    def of(self, unknowns: np.ndarray) -> np.ndarray:
        """Along each link, per unit of transmissibility."""
        if unknowns is not self._unknowns:
            fluid, graph, flow = self._fluid, self._graph, np.zeros(self._graph.links)
            for part, along in zip(fluid.at_vertices(unknowns).T.copy(), graph.link_vectors.T):
                nodal = graph.with_ghosts(
                    part if graph is fluid.graph else self._sampling(part, fluid.graph, graph)
                )
                flow += (nodal[graph.first] + nodal[graph.second]) / 2 * along
            leaving = sum(fluid.outflows(unknowns).values())
            self._unknowns, self._flow = unknowns, self._projection(flow, -leaving)
        return self._flow


class GivenFlow:
    """A velocity that depends on no field.

    Its values at the middles of the links would compress and rarefy by chance on an irregular mesh, and
    so raise ripples. They are corrected, until each volume loses what the velocity truly takes from it.
    """

    def __init__(self, velocity: Sequence[Expr], graph: Graph, quantities: Quantities) -> None:
        self._graph, self._quantities = graph, quantities
        self._velocity = velocity[: graph.positions.shape[1]]
        self._program, self._projection = Program(self._velocity), Projection(graph)
        self._names = sorted(set().union(*map(names_in, self._velocity)))
        self._time = fd.Constant(0.0)
        self.update()

    def update(self) -> None:
        """Take up what has been assigned to the Constants and Functions."""
        self._t: float | None = None

    @property
    def is_solenoidal(self) -> bool:
        """Whether it never compresses anything, not even against a wall."""
        self.at(0.0 if self._t is None else self._t)
        return self._has_no_divergence and set(self._names) <= set(COORDINATES)

    def compressed(self) -> np.ndarray:
        """Which volumes gain more than they lose, at the time that was last asked for."""
        flow = self.at(0.0 if self._t is None else self._t)
        outflow = self._graph.outflow(self._graph.transmissibility * flow)
        return outflow < -_NO_DIVERGENCE * self._projection.throughput(flow)

    def at(self, t: float) -> np.ndarray:
        """Along each link, per unit of transmissibility."""
        if self._t is None or (t != self._t and "t" in self._names):
            graph, derived = self._graph, self._quantities.derived
            inputs = {name: self._quantities.on_links(name, graph) for name in self._names if name in derived}
            parts = self._program.run(inputs | dict(zip(COORDINATES, graph.link_middles.T)) | {"t": t})
            flow = np.sum([part * along for part, along in zip(parts, graph.link_vectors.T)], axis=0)
            self._has_no_divergence = False
            if not anywhere(graph.comm, ~np.isfinite(flow)):  # or else the step fails, and says where
                outflow = self._outflow(t)
                allowed = _NO_DIVERGENCE * self._projection.throughput(flow)
                self._has_no_divergence = not anywhere(graph.comm, ~(np.abs(outflow) <= allowed))
                flow = self._projection(flow, 0.0 if self._has_no_divergence else outflow)
            self._t, self._flow = t, flow
        return self._flow

    def _outflow(self, t: float) -> np.ndarray:
        """What passes from each volume to the others."""
        graph, mesh = self._graph, self._graph.space.mesh()
        meanings = dict(zip(COORDINATES, fd.SpatialCoordinate(mesh))) | {"t": self._time.assign(t)}
        for name in self._names:
            quantity = self._quantities.derived.get(name)
            if isinstance(quantity, Coefficient):
                meanings[name] = on_mesh(quantity, graph)
        velocity = radial.weight(mesh) * ufl.as_vector(
            [substitute(part, meanings) for part in self._velocity]
        )
        if isinstance(velocity, ufl.classes.Zero):
            return np.zeros(graph.owned)
        test = fd.TestFunction(graph.space)
        if graph.space.finat_element.is_dg():
            across = fd.dot(fd.avg(velocity), fd.jump(test, fd.FacetNormal(mesh)))
            form = across * interior_facets(mesh, _QUADRATURE_DEGREE)
        else:
            form = -fd.dot(velocity, fd.grad(test)) * fd.dx(degree=_QUADRATURE_DEGREE)
        return fd.assemble(form).dat.data_ro
