"""Decides where the mesh needs refining."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..integrators.history import History, off_the_bounds
from ..integrators.stepper import Plan
from ..meshes.bisection import Bisection, PetscBisection
from ..meshes.geometry import is_periodic, is_straight_simplex_mesh
from ..runtime.parallel import anywhere, global_max, global_sum
from ..schemes.scheme import Scheme
from ..system.state import State
from ..system.system import System
from .memory import Memory
from .transfer import Transfer, at_corners

# Tails far below the peak need no more accuracy than this fraction of it.
_TAIL = 0.01
# Refining halves a cell, so this leaves all cells equally far from the threshold, and refinements rare.
_AHEAD = 0.5
# With this factor a peak's top is refined together with its flanks, and is not left as a coarse hole in them.
_BEND = 2.0
# A collapse's time is off by about this fraction for each squared threshold.
_ERROR_PER_SQUARE = 0.05
# Up to so many unknowns, and this fraction of the cap, the mesh tries to be as accurate as the steps.
_CHEAP, _CHEAP_SHARE = 30_000, 0.25
# What refining a triangle adds. Other cells add less.
_VERTICES_PER_CELL = 1.5
# After a refinement: the largest relative error that a step may make, and the highest order.
_MOST_LEEWAY, _ORDER_AFTER_REFINEMENT = 5e-3, 3


@dataclass(frozen=True)
class Refinement:
    """Local refinement by bisection, for the vertex scheme on intervals, triangles or tetrahedra.

    :param threshold: the largest change of a density across one cell, relative to its value
        there plus 1% of its peak.
    :param max_unknowns: refinement ends, with a note, rather than exceed this many vertices.
    :raises InputError: unless the threshold lies between 0 and 1.
    """

    threshold: float = 0.4
    max_unknowns: int = 200_000

    def __post_init__(self) -> None:
        if not 0 < self.threshold < 1:
            raise InputError(f"refine.threshold: must lie between 0 and 1; it is {self.threshold}.")
        if not 1 <= self.max_unknowns < math.inf:
            raise InputError(f"refine.max_unknowns: must be at least 1; it is {self.max_unknowns}.")


def check_refinable(scheme: Scheme, adaptive: bool) -> None:
    """Refuse a scheme or a mesh that cannot be refined locally."""
    mesh = scheme.mesh
    if not scheme.model.species:
        raise InputError("refine: follows the densities of species, and this model has none.")
    if scheme.density_graph.degree > 1:
        raise InputError("refine: needs scheme.degree = 1. At a higher degree, start from a graded mesh.")
    if scheme.model.fluid:
        raise InputError("refine: cannot move a fluid to a refined mesh. Start from a graded mesh instead.")
    if scheme.density_graph.space.finat_element.is_dg() or scheme.signal_graph is not scheme.density_graph:
        raise InputError(
            "refine: needs the vertex scheme, as bisection breaks the orthogonality that dg relies on."
        )
    if not is_straight_simplex_mesh(mesh):
        raise InputError("refine: needs a mesh of straight intervals, triangles or tetrahedra.")
    if is_periodic(mesh):
        raise InputError("refine: cannot refine a periodic mesh locally.")
    stored, used = mesh.topology_dm.getCoordinatesLocal().array_r, mesh.coordinates.dat.data_ro_with_halos
    if not adaptive and anywhere(mesh.comm, not np.array_equal(np.sort(stored), np.sort(used, axis=None))):
        raise InputError(
            "refine: the mesh's coordinates were changed after it was made, and refining with a fixed dt "
            "would undo that. Give a tolerance."
        )


def looking_ahead(system: System, past: History, dt: float) -> State:
    """The state to judge. Adaptive steps are long, and the mesh must serve until their end."""
    if not past.steps:
        return past.state
    trend = past.extrapolated(min(dt, 2 * past.steps[0]), 2)
    return off_the_bounds(system, trend, past.state, system.species)


def allow_for_transfer(plan: Plan, refinement: Refinement) -> None:
    """The transfer stirs the finest scales, by about the mesh's own error.

    A high order would remember that for long, and to follow it as it fades would take a hundred tiny steps.
    """
    plan.order = min(plan.order, _ORDER_AFTER_REFINEMENT)
    plan.leeway = min(refinement.threshold**2, _MOST_LEEWAY)


def refined(
    system: System,
    state: State,
    refinement: Refinement,
    tolerance: float | None,
    t: float,
    memory: Memory,
    notes: list[str],
) -> Transfer | None:
    """The way to the scheme on a finer mesh, if `state` needs one and the cap allows it."""
    scheme, cap = system.scheme, refinement.max_unknowns
    if memory.capped_at >= cap:
        return None
    marks = _marks(scheme, state, refinement, tolerance)
    if marks is None:
        return None
    bisection = (PetscBisection if tolerance is None else Bisection)(scheme.mesh, marks)
    if bisection.vertex_count > cap:
        memory.capped_at = cap
        notes.append(
            f"refinement ends at t = {t:.10g}: the cap max_unknowns is {cap}, and it needs more. "
            "The run goes on with the present mesh."
        )
        return None
    mesh, parents = bisection.build()
    finer = scheme.rebuilt(mesh)
    memory.refined = True
    if finer.density_graph.negative_links and not scheme.density_graph.negative_links:
        notes.append(
            "the refined mesh has negative transmissibilities: v ≥ 0 and the energy are now only monitored."
        )
    fine = System(finer)
    fine.succeed(system)
    return Transfer(scheme, fine, parents)


def _marks(
    scheme: Scheme, state: State, refinement: Refinement, tolerance: float | None
) -> np.ndarray | None:
    """The cells to refine, or None if every species is resolved."""
    roughness, threshold = _roughness(scheme, state), refinement.threshold
    worst = global_max(scheme.comm, roughness)
    if tolerance is None:  # a fixed dt keeps its meshes from release to release
        return roughness > _AHEAD * threshold if worst > threshold else None

    tighter = float(np.clip(math.sqrt(tolerance / _ERROR_PER_SQUARE), threshold / 2, threshold))
    spare = min(_CHEAP, _CHEAP_SHARE * refinement.max_unknowns) - scheme.density_graph.size
    if worst <= (tighter if spare > 0 else threshold):
        return None
    roughness = np.maximum(roughness, _bends(scheme, state))
    marks = roughness > _AHEAD * tighter
    if _VERTICES_PER_CELL * global_sum(scheme.comm, marks) <= spare:
        return marks
    return roughness > _AHEAD * threshold if worst > threshold else None


def _roughness(scheme: Scheme, state: State) -> np.ndarray:
    """For each cell, the largest change of a species across it: against its value, or a phase's size."""
    roughness = np.zeros(scheme.mesh.cell_set.size)
    for name in scheme.model.species:
        low, peak = state[name].span
        if size := max(peak, -low, peak - low):
            corners = np.ascontiguousarray(at_corners(state[name].values, scheme.density_graph.space).T)
            highest = corners.max(axis=0)
            scale = highest + _TAIL * peak if scheme.model.species[name].is_classical else size
            roughness = np.maximum(roughness, (highest - corners.min(axis=0)) / scale)
    return roughness


def _bends(scheme: Scheme, state: State) -> np.ndarray:
    """The roughness of the cells at a peak's top, which is flat but curved, and steers all that follows.

    It never starts a refinement, since noise is curved on any mesh.
    """
    graph, bends = scheme.density_graph, np.zeros(scheme.density_graph.owned)
    weights = graph.transmissibility
    for name in scheme.model.species:
        values = state[name].values
        peak, ghosted = global_max(scheme.comm, values), graph.with_ghosts(values)
        if peak > 0 and scheme.model.species[name].is_classical:
            drops = weights * (ghosted[graph.first] - ghosted[graph.second])
            above_neighbours = graph.outflow(drops) / graph.sum_over_links(weights)
            bends = np.maximum(bends, above_neighbours / (values + _TAIL * peak))
    return _BEND * np.sqrt(at_corners(bends, graph.space).mean(axis=1))
