"""Reads a user's Firedrake Function at a graph's nodes and links."""

import firedrake as fd
import numpy as np
import scipy
import ufl

from ..errors import InputError
from ..meshes.graph import Graph
from ..model.derived import Coefficient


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


def at_nodes(coefficient: Coefficient, graph: Graph) -> np.ndarray:
    """Its values, or where it jumps its means over the volumes."""
    expression = on_mesh(coefficient, graph)
    if not _jumps(coefficient):
        return fd.Function(graph.space).interpolate(expression).dat.data_ro.copy()
    test = fd.TestFunction(graph.space)
    weighted, weights = (
        fd.assemble(form * fd.dx(degree=3)).dat.data_ro for form in (expression * test, test)
    )
    return weighted / weights


def on_links(coefficient: Coefficient, graph: Graph) -> np.ndarray:
    """The mean of a link's ends; or of its cells, so that a jump from cell to cell stays sharp."""
    if not _jumps(coefficient) or graph.space.finat_element.is_dg():
        nodal = graph.with_ghosts(at_nodes(coefficient, graph))
        return (nodal[graph.first] + nodal[graph.second]) / 2
    product = fd.TrialFunction(graph.space) * fd.TestFunction(graph.space)
    is_ours = graph.first < graph.owned
    rows, others = np.where(is_ours, graph.first, graph.second), np.where(is_ours, graph.second, graph.first)
    columns = np.concatenate([graph.numbers, graph.ghosts])[others]

    def entries(integrand: ufl.classes.Expr) -> np.ndarray:
        matrix = fd.assemble(integrand * fd.dx(degree=4), mat_type="aij").petscmat
        if graph.comm.size > 1:  # two ranks must agree on a shared link to the last bit
            matrix.axpy(1, matrix.transpose(type(matrix)()))
        stored = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(graph.owned, graph.size))
        return stored[rows, columns] if len(rows) else np.empty(0)

    return entries(on_mesh(coefficient, graph) * product) / entries(product)
