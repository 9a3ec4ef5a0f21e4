"""Decides where the mesh needs refining."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

from ..errors import InputError
from ..internals import refine
from ..meshes.geometry import is_periodic, is_straight_simplex_mesh
from ..parallel import anywhere, global_max, global_sum
from ..schemes.scheme import Scheme
from ..schemes.state import State
from .memory import Memory
from .transfer import at_corners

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
    """

    threshold: float = 0.4
    max_unknowns: int = 200_000

    def __post_init__(self) -> None:
        if not 0 < self.threshold < 1:
            raise InputError(f"refine.threshold: must lie between 0 and 1; it is {self.threshold}.")
        if not 1 <= self.max_unknowns < math.inf:
            raise InputError(f"refine.max_unknowns: must be at least 1; it is {self.max_unknowns}.")


class _CapReached(Exception):
    """The next refinement would exceed `max_unknowns`."""


def check_refinable(scheme: Scheme) -> None:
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
        raise InputError("refine: Firedrake cannot refine a periodic mesh locally.")
    stored, used = mesh.topology_dm.getCoordinatesLocal().array_r, mesh.coordinates.dat.data_ro_with_halos
    if anywhere(mesh.comm, not np.array_equal(np.sort(stored), np.sort(used, axis=None))):
        raise InputError(
            "refine: the mesh's coordinates were changed after it was made, and refining would undo that."
        )


def finer_scheme(
    scheme: Scheme, state: State, refinement: Refinement, t: float, memory: Memory, notes: list[str]
) -> Scheme | None:
    """The scheme on a finer mesh, if `state` needs one and the cap allows it."""
    cap = refinement.max_unknowns
    if memory.capped_at >= cap:
        return None
    try:
        mesh = _refined_mesh(scheme, state, refinement)
    except _CapReached:
        memory.capped_at = cap
        notes.append(
            f"refinement ends at t = {t:.10g}: the cap max_unknowns is {cap}, and it needs more. "
            "The run goes on with the present mesh."
        )
        return None
    if mesh is None:
        return None
    finer = scheme.rebuilt(mesh)
    memory.refined = True
    if finer.density_graph.negative_links and not scheme.density_graph.negative_links:
        notes.append(
            "the refined mesh has negative transmissibilities: v ≥ 0 and the energy are now only monitored."
        )
    return finer


def _refined_mesh(scheme: Scheme, state: State, refinement: Refinement) -> MeshGeometry | None:
    """None if every species is resolved."""
    mesh, threshold = scheme.mesh, refinement.threshold
    roughness = np.zeros(mesh.cell_set.size)
    for name in scheme.model.species:
        if peak := global_max(scheme.comm, state[name].values):
            corners = np.ascontiguousarray(at_corners(state[name].values, scheme.density_graph.space).T)
            highest = corners.max(axis=0)
            roughness = np.maximum(roughness, (highest - corners.min(axis=0)) / (highest + _TAIL * peak))
    if not anywhere(scheme.comm, roughness > threshold):
        return None
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data[:] = roughness > _AHEAD * threshold
    # Each marked cell adds a vertex at least, which can spare building a mesh that is too large.
    if scheme.density_graph.size + global_sum(scheme.comm, marks.dat.data_ro) > refinement.max_unknowns:
        raise _CapReached
    finer = refine(mesh, marks)
    if finer.coordinates.function_space().dim() > refinement.max_unknowns * mesh.geometric_dimension:
        raise _CapReached
    return finer
