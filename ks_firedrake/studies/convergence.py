"""Runs a case on finer and finer meshes or steps, and measures errors and orders."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..cases.build import Case, Recipe
from ..data.formulas import Formula
from ..data.other_fields import nodal_values
from ..errors import InputError, about
from ..expressions import Expr, substitute
from ..integrators.bdf import HIGHEST_ORDER
from ..linear.unused import leave_options_to_workers, unused_option_notes
from ..meshes.graph import Graph
from ..meshes.single_node import SingleNode
from ..runtime.parallel import global_max, global_sum
from ..runtime.workers import Workers
from ..schemes.scheme import Scheme
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from ..tolerances import NEARLY_SAME
from .error_norms import at_quadrature_points, error_norms, values_at
from .manufactured import SLIGHT, Manufactured, NotDerivable, manufacture


@dataclass(frozen=True)
class Level:
    """One run of a study, and each field's error in it."""

    scheme: Scheme
    h: float
    dt: float
    #: By field and norm. "nodal" is the discrete L² norm, from the error at each node and the node's volume.
    #: The others are those of `ErrorNorms`; against a finer run there is "l2" alone.
    errors: dict[str, dict[str, float]]
    #: The notes of the finest run so far, and warnings on the PETSc options that it has not used.
    notes: list[str]
    warnings: list[str]


def uses_exact(case: Case, in_time: bool) -> bool:
    """In time the mesh's own error would hide the steps', so there runs are compared with each other."""
    return bool(case.exact) and not in_time


def convergence_levels(
    case: Case,
    count: int,
    in_time: bool,
    observer: Observer,
    workers: Workers | None,
    manufactures: bool | None,
    announce: Callable[[Manufactured], None],
) -> Iterator[Level]:
    """Yield the errors at the end time: against [exact], else against the next finer run.

    Against [exact], dt falls so fast that the error in time keeps up with that in space.
    The study ends where the observer stops a run.

    :param manufactures: whether to make [exact] a solution. By default that is done if it clearly is none.
    :param announce: is told before each run what was added for that.
    """
    exact, coarse = uses_exact(case, in_time), None
    problem = _problem(case, 0, manufactures)
    of_space = problem.scheme.density_graph.space.ufl_element().embedded_subdegree  # a weak form's degree
    degree, order = max(case.scheme.degree or 1, of_space), case.time.order
    if exact and degree > 1 and not (order or case.time.integrator or problem.scheme.is_of_first_order):
        order = min(degree + 1, HIGHEST_ORDER)
    shortening = max(4, 2 ** math.ceil((degree + 1) / (order or getattr(case.time.integrator, "order", 1))))
    halvings = [0 if in_time else level for level in range(count)]
    steps = [case.time.dt / (2 if in_time else shortening if exact else 1) ** level for level in range(count)]
    elsewhere = workers and workers.map(
        _end_values, [(case.recipe(), *each, order, manufactures) for each in zip(halvings, steps)]
    )
    for halving, dt in zip(halvings, steps):
        if halving:
            problem = _problem(case, halving, manufactures)
        announce(problem)
        fine = _start(case, problem, dt, order)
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
            names = [name for name, balance in fine.system.balances.items() if not balance.is_multiplier]
            errors = {name: _against_finer(coarse, fine, name) for name in names}
            yield _level(coarse, errors, notes, warnings)
        coarse = fine


def _problem(case: Case, halvings: int, manufactures: bool | None) -> Manufactured:
    """The scheme of one level. Its initial data come from [exact] only if a solution is manufactured."""
    scheme = case.build_scheme(halvings)
    if manufactures and not case.exact:
        raise InputError("--manufacture: the case has no [exact] table.")
    if manufactures is False or not case.exact:
        return Manufactured(scheme, {}, {}, {})
    try:
        problem = manufacture(
            scheme, case.exact, case.end, start=case.start, tolerance=0 if manufactures else SLIGHT
        )
    except NotDerivable as cause:
        if manufactures:
            raise
        return Manufactured(
            scheme,
            {},
            {},
            {"exact": f"{cause} [exact] must solve the equations as typed, which was not checked."},
        )
    except InputError as error:
        raise InputError(f"{error} With --no-manufacture, the equations are solved as typed.") from None
    typed, added, remaining = case.initial.data(scheme, case.start), {}, {}
    replaces = bool(problem.added or manufactures)
    for name, formula in problem.initial.items():
        points, data = scheme.signal_graph.positions.T, typed[name]
        wanted = formula(*points)
        gap = global_max(scheme.comm, abs(data(*points) - wanted)) if isinstance(data, Formula) else math.inf
        if gap > NEARLY_SAME * global_max(scheme.comm, abs(wanted)):
            if replaces:
                added[f"initial.{name}"] = f"replaced by exact.{name}"
            else:
                remaining[f"initial.{name}"] = f"initial.{name} is not exact.{name} at the start."
    initial = problem.initial if replaces else {}
    return Manufactured(problem.scheme, initial, problem.added | added, problem.remaining | remaining)


def _start(case: Case, problem: Manufactured, dt: float, order: int | None) -> Simulation:
    initial = case.initial.data(problem.scheme, case.start) | problem.initial
    return case.simulation(
        problem.scheme, initial=initial, dt=dt, order=order, tolerance=None, refinement=None, max_dt=None
    )


def _end_values(
    recipe: Recipe, halvings: int, dt: float, order: int | None, manufactures: bool | None
) -> tuple[dict[str, np.ndarray], list[str], list[str]]:
    """A worker's task. One rank numbers the same mesh alike in any process."""
    case = recipe.case()
    simulation = _start(case, _problem(case, halvings, manufactures), dt, order)
    simulation.run(case.end)
    fields = {name: field.values for name, field in simulation.past.state.items()}
    return fields, simulation.notes, list(unused_option_notes(simulation.scheme.unused_options()))


def _against_exact(simulation: Simulation, name: str, expr: Expr, t: float) -> dict[str, float]:
    """Return a field's error in each norm."""
    with about(f"exact.{name}"):
        if name in simulation.compartments:
            (exact,) = nodal_values(substitute(expr, {"t": float(t)}), SingleNode(MPI.COMM_SELF))
            error = abs(float(simulation.compartments[name]) - exact)
            return {"nodal": error, "l2": error, "linf": error, "h1": math.nan}
        function, graph = simulation.fields[name], simulation.scheme.graph_of(name)
        at_nodes = function.dat.data_ro - values_at(expr, graph.positions, t)
        return {"nodal": _norm(at_nodes, graph.volumes, graph), **error_norms(function, expr, t)._asdict()}


def _against_finer(coarse: Simulation, fine: Simulation, name: str) -> dict[str, float]:
    """Return the nodal and L² norms of the difference. The integral is over the fine cells."""
    if name in fine.compartments:
        difference = abs(float(coarse.compartments[name]) - float(fine.compartments[name]))
        return {"nodal": difference, "l2": difference}
    function, finer, graph = coarse.fields[name], fine.fields[name], coarse.scheme.graph_of(name)
    points, weights, values = at_quadrature_points(finer)
    if coarse.scheme.mesh is fine.scheme.mesh:
        at_nodes, between = (
            function.dat.data_ro - finer.dat.data_ro,
            at_quadrature_points(function)[2] - values,
        )
    else:
        at_nodes = function.dat.data_ro - _sampled(finer, graph.positions)
        between = _sampled(function, points) - values
    return {"nodal": _norm(at_nodes, graph.volumes, graph), "l2": _norm(between, weights, graph)}


def _sampled(function: fd.Function, points: np.ndarray) -> np.ndarray:
    # In DG0 a coarse barycentre can lie on a fine facet; either side is then as near as the order allows.
    mesh = function.function_space().mesh()
    evaluator = fd.PointEvaluator(mesh, np.concatenate(mesh.comm.allgather(points)))
    start = sum(mesh.comm.allgather(len(points))[: mesh.comm.rank])
    return evaluator.evaluate(function)[start : start + len(points)]


def _norm(errors: np.ndarray, weights: np.ndarray, graph: Graph) -> float:
    return math.sqrt(global_sum(graph.comm, weights * errors**2))


def _level(
    simulation: Simulation, errors: dict[str, dict[str, float]], notes: list[str], warnings: list[str]
) -> Level:
    scheme = simulation.scheme
    cells = scheme.comm.allreduce(scheme.mesh.cell_set.size)
    h = (scheme.density_graph.total_volume / cells) ** (1 / scheme.mesh.topological_dimension)
    return Level(scheme, h, simulation.dt, errors, notes, warnings)
