"""How a fluid and a field act on each other, by plain finite elements, for a preconditioner."""

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from .taylor_hood import TaylorHood


def carrying(fluid: TaylorHood, values: np.ndarray) -> PETSc.Mat:
    """The derivative by the fluid's unknowns of the rate of a field that it carries."""
    space = fluid.graph.space
    field, (velocity, _) = fd.Function(space), fd.TrialFunctions(fluid.velocities * space)
    field.dat.data_wo[:] = values
    form = -fd.dot(velocity, fd.grad(field)) * fd.TestFunction(space) * fd.dx
    return fd.assemble(form, mat_type="aij").petscmat


def pushing(fluid: TaylorHood, slopes: np.ndarray) -> PETSc.Mat:
    """The derivative of the fluid's rate by a field.

    :param slopes: the force's derivative by it, by node and direction.
    """
    space = fluid.graph.space
    force = fd.Function(fd.VectorFunctionSpace(space.mesh(), space.ufl_element()))
    force.dat.data_wo[:] = slopes
    form = fd.dot(force, fd.TestFunctions(fluid.velocities * space)[0]) * fd.TrialFunction(space) * fd.dx
    at_walls = fluid.by_nodes(fluid.walls.freedom, np.zeros(fluid.graph.owned))
    return at_walls.matMult(fd.assemble(form, mat_type="aij").petscmat)
