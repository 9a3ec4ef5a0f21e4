"""Runs a case on finer and finer meshes or steps, and measures errors and orders."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..cases.build import Case, Recipe
from ..data.formulas import Formula
from ..errors import about
from ..expressions import substitute
from ..integrators.bdf import HIGHEST_ORDER
from ..linear.unused import leave_options_to_workers, unused_option_notes
from ..meshes.graph import Graph
from ..parallel import global_sum
from ..schemes.scheme import Scheme
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from ..workers import Workers


@dataclass(frozen=True)
class Level:
    """One run of a study, and each field's error in it."""

    scheme: Scheme
    h: float
    dt: float
    errors: dict[str, float]
    #: On the PETSc options that its run has not used.
    notes: list[str]


def uses_exact(case: Case, in_time: bool) -> bool:
    """In time the mesh's own error would hide the steps', so there runs are compared with each other."""
    return bool(case.exact) and not in_time


def convergence_levels(
    case: Case, count: int, in_time: bool, observer: Observer, workers: Workers | None = None
) -> Iterator[Level]:
    """L² errors at the end time: against [exact], else against the next finer run.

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
            fields, notes = next(elsewhere)
            for name, values in fields.items():
                fine.fields[name].dat.data_wo[:] = values
        else:
            fine.run(case.end, observer)
            notes = list(unused_option_notes(fine.scheme.unused_options()))
        if fine.stop_reason:
            return
        if exact:
            references = {}
            for name, expr in case.exact.items():
                with about(f"exact.{name}"):
                    at_end = Formula(substitute(expr, {"t": float(case.end)}))
                    references[name] = at_end(*fine.scheme.graph_of(name).positions.T)
            yield _level(fine, references, notes)
        elif coarse:
            sampled = {name: _sampled(f, coarse.scheme.graph_of(name)) for name, f in fine.fields.items()}
            yield _level(coarse, sampled, notes)
        coarse = fine


def _start(case: Case, scheme: Scheme, dt: float, order: int | None) -> Simulation:
    return case.simulation(scheme, dt=dt, order=order, tolerance=None, refinement=None, max_dt=None)


def _end_values(
    recipe: Recipe, halvings: int, dt: float, order: int | None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """A worker's task. One rank numbers the same mesh alike in any process."""
    case = recipe.case()
    simulation = _start(case, case.build_scheme(halvings), dt, order)
    simulation.run(case.end)
    fields = {name: field.values for name, field in simulation.past.state.items()}
    return fields, list(unused_option_notes(simulation.scheme.unused_options()))


def _sampled(function: fd.Function, graph: Graph) -> np.ndarray:
    if function.function_space().mesh() is graph.space.mesh():
        return function.dat.data_ro
    # In DG0 a coarse barycentre can lie on a fine facet; either side is then as near as the order allows.
    evaluator = fd.PointEvaluator(
        function.function_space().mesh(), np.concatenate(graph.comm.allgather(graph.positions))
    )
    start = sum(graph.comm.allgather(graph.owned)[: graph.comm.rank])
    return evaluator.evaluate(function)[start : start + graph.owned]


def _level(simulation: Simulation, references: dict[str, np.ndarray], notes: list[str]) -> Level:
    scheme, errors = simulation.scheme, {}
    for name, reference in references.items():
        squares = scheme.graph_of(name).volumes * (simulation.fields[name].dat.data_ro - reference) ** 2
        errors[name] = float(np.sqrt(global_sum(scheme.comm, squares)))
    cells = scheme.comm.allreduce(scheme.mesh.cell_set.size)
    h = (scheme.density_graph.total_volume / cells) ** (1 / scheme.mesh.topological_dimension)
    return Level(scheme, h, simulation.dt, errors, notes)
