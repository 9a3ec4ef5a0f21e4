"""Finds the part of a force that a pressure can balance, before the fluid sees it.

The fluid's own pressure is of degree 1, and cannot balance the weight of a layered density, which would
then stir a fluid that should be at rest. A potential of degree 2 can.
"""

import firedrake as fd
import numpy as np

from ..linear.solvers import PoissonSolver
from ..meshes.graph import Graph


class Hydrostatics:
    """`potential` is the one whose gradient is closest to `force`."""

    def __init__(self, graph: Graph) -> None:
        mesh = graph.space.mesh()
        space = fd.FunctionSpace(mesh, "CG", 2)
        self.force, self.potential = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)), fd.Function(space)
        slope, dx = fd.grad(fd.TestFunction(space)), fd.dx(degree=4)
        self._source = fd.dot(self.force, slope) * dx
        laplacian = fd.assemble(fd.dot(fd.grad(fd.TrialFunction(space)), slope) * dx, mat_type="aij")
        self._solver = PoissonSolver(laplacian.petscmat, mesh.topological_dimension)
        first, last = laplacian.petscmat.getOwnershipRange()
        numbers = fd.Function(space)
        numbers.dat.data_wo[:] = np.arange(first, last)
        #: Which of the nodes of degree 2 are the graph's vertices.
        self.vertices = fd.Function(graph.space).interpolate(numbers).dat.data_ro.round().astype(int) - first

    def separate(self, force: np.ndarray) -> None:
        """:param force: by vertex and direction."""
        self.force.dat.data_wo[:] = force
        self.potential.dat.data_wo[:] = self._solver.solve_closely(fd.assemble(self._source).dat.data_ro)

    def at_vertices(self) -> np.ndarray:
        return self.potential.dat.data_ro[self.vertices]
