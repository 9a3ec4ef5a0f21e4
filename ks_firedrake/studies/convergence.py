"""Runs a case on finer and finer meshes or steps, and measures errors and orders."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..cases.build import Case, Recipe
from ..data.formulas import Formula
from ..data.other_fields import nodal_values
from ..errors import about
from ..expressions import Expr, substitute
from ..integrators.bdf import HIGHEST_ORDER
from ..linear.unused import leave_options_to_workers, unused_option_notes
from ..meshes import radial
from ..meshes.geometry import node_positions
from ..meshes.graph import Graph
from ..meshes.single_node import SingleNode
from ..runtime.parallel import global_sum
from ..runtime.workers import Workers
from ..schemes.scheme import Scheme
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation

_LOWEST_QUADRATURE = 4


@dataclass(frozen=True)
class Level:
    """One run of a study, and each field's error in it."""

    scheme: Scheme
    h: float
    dt: float
    #: The discrete L² norm, from the error at each node and the node's volume.
    nodal_errors: dict[str, float]
    #: The L² norm, integrated over the cells. It also counts the error between the nodes.
    l2_errors: dict[str, float]
    #: The notes of the finest run so far, and warnings on the PETSc options that it has not used.
    notes: list[str]
    warnings: list[str]


def uses_exact(case: Case, in_time: bool) -> bool:
    """In time the mesh's own error would hide the steps', so there runs are compared with each other."""
    return bool(case.exact) and not in_time


def convergence_levels(
    case: Case, count: int, in_time: bool, observer: Observer, workers: Workers | None = None
) -> Iterator[Level]:
    """Yield the errors at the end time: against [exact], else against the next finer run.

    Against [exact], dt falls so fast that the error in time keeps up with that in space.
    The study ends where the observer stops a run.
    """
    exact, coarse = uses_exact(case, in_time), None
    degree, order = case.scheme.degree or 1, case.time.order
    if exact and degree > 1 and not (order or case.time.integrator):
        order = min(degree + 1, HIGHEST_ORDER)
    shortening = max(4, 2 ** math.ceil((degree + 1) / (order or getattr(case.time.integrator, "order", 1))))
    halvings = [0 if in_time else level for level in range(count)]
    steps = [case.time.dt / (2 if in_time else shortening if exact else 1) ** level for level in range(count)]
    elsewhere = workers and workers.map(
        _end_values, [(case.recipe(), *each, order) for each in zip(halvings, steps)]
    )
    for halving, dt in zip(halvings, steps):
        fine = _start(case, coarse.scheme if coarse and in_time else case.build_scheme(halving), dt, order)
        if elsewhere:
            leave_options_to_workers()
            fields, notes, warnings = next(elsewhere)
            for name, values in fields.items():
                fine.system.blocks[name].write(values, fine.functions)
        else:
            fine.run(case.end, observer)
            notes, warnings = fine.notes, list(unused_option_notes(fine.scheme.unused_options()))
        if fine.stop_reason:
            return
        if exact:
            errors = {name: _against_exact(fine, name, expr, case.end) for name, expr in case.exact.items()}
            yield _level(fine, errors, notes, warnings)
        elif coarse:
            errors = {name: _against_finer(coarse, fine, name) for name in fine.past.state}
            yield _level(coarse, errors, notes, warnings)
        coarse = fine


def _start(case: Case, scheme: Scheme, dt: float, order: int | None) -> Simulation:
    return case.simulation(scheme, dt=dt, order=order, tolerance=None, refinement=None, max_dt=None)


def _end_values(
    recipe: Recipe, halvings: int, dt: float, order: int | None
) -> tuple[dict[str, np.ndarray], list[str], list[str]]:
    """A worker's task. One rank numbers the same mesh alike in any process."""
    case = recipe.case()
    simulation = _start(case, case.build_scheme(halvings), dt, order)
    simulation.run(case.end)
    fields = {name: field.values for name, field in simulation.past.state.items()}
    return fields, simulation.notes, list(unused_option_notes(simulation.scheme.unused_options()))


def _against_exact(simulation: Simulation, name: str, expr: Expr, t: float) -> tuple[float, float]:
    """Return a field's error in the nodal norm, and in the L² norm."""
    if name in simulation.compartments:
        with about(f"exact.{name}"):
            (exact,) = nodal_values(substitute(expr, {"t": float(t)}), SingleNode(MPI.COMM_SELF))
        return (abs(float(simulation.compartments[name]) - exact),) * 2
    function, graph = simulation.fields[name], simulation.scheme.graph_of(name)
    exact, (points, weights, values) = (
        Formula(substitute(expr, {"t": float(t)})),
        _at_quadrature_points(function),
    )
    with about(f"exact.{name}"):
        at_nodes, between = function.dat.data_ro - exact(*graph.positions.T), values - exact(*points.T)
    return _norm(at_nodes, graph.volumes, graph), _norm(between, weights, graph)


def _against_finer(coarse: Simulation, fine: Simulation, name: str) -> tuple[float, float]:
    """Return the same norms of the difference. The integral is over the fine cells, where both are smooth."""
    if name in fine.compartments:
        return (abs(float(coarse.compartments[name]) - float(fine.compartments[name])),) * 2
    function, finer, graph = coarse.fields[name], fine.fields[name], coarse.scheme.graph_of(name)
    points, weights, values = _at_quadrature_points(finer)
    if coarse.scheme.mesh is fine.scheme.mesh:
        at_nodes, between = (
            function.dat.data_ro - finer.dat.data_ro,
            _at_quadrature_points(function)[2] - values,
        )
    else:
        at_nodes = function.dat.data_ro - _sampled(finer, graph.positions)
        between = _sampled(function, points) - values
    return _norm(at_nodes, graph.volumes, graph), _norm(between, weights, graph)


def _at_quadrature_points(function: fd.Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return this rank's points and weights of a rule for the square of an error, and the values there."""
    mesh = function.function_space().mesh()
    degree = max(2 * function.ufl_element().embedded_superdegree + 2, _LOWEST_QUADRATURE)
    space = fd.FunctionSpace(
        mesh, fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
    )
    weights = fd.assemble(radial.weight(mesh) * fd.TestFunction(space) * fd.dx(degree=degree))
    return node_positions(space), weights.dat.data_ro, fd.Function(space).interpolate(function).dat.data_ro


def _sampled(function: fd.Function, points: np.ndarray) -> np.ndarray:
    # In DG0 a coarse barycentre can lie on a fine facet; either side is then as near as the order allows.
    mesh = function.function_space().mesh()
    evaluator = fd.PointEvaluator(mesh, np.concatenate(mesh.comm.allgather(points)))
    start = sum(mesh.comm.allgather(len(points))[: mesh.comm.rank])
    return evaluator.evaluate(function)[start : start + len(points)]


def _norm(errors: np.ndarray, weights: np.ndarray, graph: Graph) -> float:
    return math.sqrt(global_sum(graph.comm, weights * errors**2))


def _level(
    simulation: Simulation, errors: dict[str, tuple[float, float]], notes: list[str], warnings: list[str]
) -> Level:
    scheme = simulation.scheme
    cells = scheme.comm.allreduce(scheme.mesh.cell_set.size)
    h = (scheme.density_graph.total_volume / cells) ** (1 / scheme.mesh.topological_dimension)
    nodal, l2 = (dict(zip(errors, norms)) for norms in zip(*errors.values()))
    return Level(scheme, h, simulation.dt, nodal, l2, notes, warnings)
