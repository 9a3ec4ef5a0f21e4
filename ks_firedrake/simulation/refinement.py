"""Decides where the mesh needs refining."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..integrators.problem import Problem
from ..meshes.bisection import Bisection, PetscBisection
from ..meshes.geometry import is_periodic, is_straight_simplex_mesh
from ..parallel import anywhere, global_max
from ..schemes.scheme import Scheme
from ..schemes.state import State
from .memory import Memory
from .transfer import Transfer, at_corners

# Tails far below the peak need no more accuracy than this share of it.
_TAIL = 0.01
# Refining halves a cell, so this leaves all cells equally far from the threshold, and refinements rare.
_AHEAD = 0.5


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
    mesh = scheme.mesh
    if scheme.fluid:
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


def refined(
    problem: Problem, state: State, refinement: Refinement, t: float, memory: Memory, notes: list[str]
) -> Transfer | None:
    """The way to the scheme on a finer mesh, if `state` needs one and the cap allows it."""
    scheme, cap = problem.scheme, refinement.max_unknowns
    if memory.capped_at >= cap:
        return None
    marks = _rough_cells(scheme, state, refinement.threshold)
    if marks is None:
        return None
    bisection = (Bisection if problem.adaptive else PetscBisection)(scheme.mesh, marks)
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
    return Transfer(scheme, finer, parents)


def _rough_cells(scheme: Scheme, state: State, threshold: float) -> np.ndarray | None:
    """None if every species is resolved."""
    roughness = np.zeros(scheme.mesh.cell_set.size)
    for name in scheme.model.species:
        peak = global_max(scheme.comm, state[name].values)
        if peak:
            corners = np.ascontiguousarray(at_corners(state[name].values, scheme.density_graph.space).T)
            highest = corners.max(axis=0)
            roughness = np.maximum(roughness, (highest - corners.min(axis=0)) / (highest + _TAIL * peak))
    return roughness > _AHEAD * threshold if anywhere(scheme.comm, roughness > threshold) else None
