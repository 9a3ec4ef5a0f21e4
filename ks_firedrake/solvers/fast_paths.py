"""Chooses a faster way to make the adaptive steps of a problem. SNES takes over wherever that fails."""

import re
from enum import StrEnum

from ..linear.options import OF_A_SOLVER
from ..linear.presets import is_cheap_to_factorise
from ..meshes.graph import Graph
from ..system.recorded import can_record
from ..system.semilinear import is_semilinear
from ..system.system import System

# Nodes. A smaller problem gains little from inexact steps, and is solved fully, so that any number of ranks
# agree closely. A high degree has harder linear systems, and gains sooner.
_LARGE, _LARGE_AT_HIGH_DEGREE = 10_000, 1500
# Unknowns. Beyond these, a band in 2D or 3D costs more to factorise than SNES's overhead.
_MOST_IN_A_WIDE_BAND = 900


class FastPath(StrEnum):
    """The values are the names in a run's first line."""

    PLAIN_NEWTON = "plain Newton"
    EXPONENTIAL = "exponential steps"


def is_large(graph: Graph) -> bool:
    """Whether it pays to solve only as accurately as the tolerance needs."""
    return graph.size >= (_LARGE if graph.degree == 1 else _LARGE_AT_HIGH_DEGREE)


def choose_fast_path(system: System) -> FastPath | None:
    """None if there is none, or if the user has an option or a hook that only PETSc's solvers obey."""
    options = [*system.density_options.names(), *system.signal_options.names()]
    if system.configures_snes or any(re.match(OF_A_SOLVER, name) for name in options):
        return None
    graph = next(iter(system.balances.values())).graph
    if is_cheap_to_factorise(graph):
        is_narrow = graph.dimension == 1 or system.size <= _MOST_IN_A_WIDE_BAND
        return FastPath.PLAIN_NEWTON if is_narrow and can_record(system) else None
    return FastPath.EXPONENTIAL if is_large(graph) and is_semilinear(system) else None
