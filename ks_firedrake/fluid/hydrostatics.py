"""Finds the part of a force that a pressure can balance, before the fluid sees it.

The fluid's own pressure has the density's degree, and cannot balance the weight of its layers, which would
then stir a fluid that should be at rest. A potential of the velocity's degree can.
"""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..linear.solvers import PoissonSolver
from ..meshes.graph import Graph


class Hydrostatics:
    """`potential` is the one whose gradient is closest to `force`."""

    def __init__(self, graph: Graph, space: WithGeometry) -> None:
        """:param space: that of one component of the velocity."""
        mesh = space.mesh()
        self.force = fd.Function(fd.VectorFunctionSpace(mesh, graph.space.ufl_element()))
        self.potential = fd.Function(space)
        slope, dx = fd.grad(fd.TestFunction(space)), fd.dx(degree=2 * space.ufl_element().degree())
        self._source = fd.assemble(fd.dot(fd.TrialFunction(self.force.function_space()), slope) * dx).petscmat
        laplacian = fd.assemble(fd.dot(fd.grad(fd.TrialFunction(space)), slope) * dx, mat_type="aij")
        self._solver = PoissonSolver(laplacian.petscmat, mesh.topological_dimension)
        self._sampling = fd.assemble(fd.interpolate(fd.TrialFunction(space), graph.space)).petscmat

    def on_graph(self, values: np.ndarray) -> np.ndarray:
        """Values in the potential's space, at the graph's nodes."""
        source, sampled = self._sampling.createVecs()
        source.array[:] = values
        self._sampling.mult(source, sampled)
        return sampled.array_r.copy()

    def separate(self, force: np.ndarray) -> None:
        """:param force: by vertex and direction."""
        self.force.dat.data_wo[:] = force
        source = self._source.createVecLeft()
        with self.force.dat.vec_ro as vector:
            self._source.mult(vector, source)
        self.potential.dat.data_wo[:] = self._solver.solve_closely(source.array_r)

    def at_vertices(self) -> np.ndarray:
        return self.on_graph(self.potential.dat.data_ro)
