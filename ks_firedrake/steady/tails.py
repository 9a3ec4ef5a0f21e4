"""Where a field is all but empty or all but full, so that the Jacobian there is not that of the model."""

from typing import NamedTuple

import numpy as np

from ..expressions import evaluate
from ..runtime.parallel import anywhere, global_max
from ..tolerances import ALMOST_ZERO, SAME
from .equations import SteadyEquations

# A species counts as absent below the first fraction of its peak, and where Newton's last step has left
# less than the second fraction of it.
_EMPTY, _DRAINING = 1e-9, 0.75
# A density of this many ε diffuses as the model says, to four digits. It must be below this part of the peak.
_CLEAR_OF_EPSILON, _THIN = 1e4, 1e-2
# Below this fraction of its size, a field is 0 in a dead core. Newton's last step may be as large.
_DEAD = 1e-8


class Tails(NamedTuple):
    """How the eigenvalue problem treats a species without growth, whose flux is regularised there by ε."""

    #: The nodes that are not disturbed. Without diffusion a flux has no derivative there, and whatever is
    #: put there only drains away.
    held: np.ndarray
    #: What is added to y where the species does diffuse. Its flux is linear in a small density, so the
    #: derivative by that density is the same at the raised value.
    lift: np.ndarray
    #: The raised nodes that hold only the solver's noise; and the point with those at their bounds.
    is_trace: np.ndarray
    point: np.ndarray


def find_tails(equations: SteadyEquations, before: np.ndarray, point: np.ndarray) -> Tails:
    """:param before: the point from which Newton's last step was taken."""
    none = np.zeros(len(point) - 1, dtype=bool)
    tails = Tails(none.copy(), np.zeros(len(none)), none.copy(), point.copy())
    scheme = equations.system.scheme
    for name, species in scheme.model.species.items():
        part, lower, upper = equations.parts[name], species.lower_bound, species.upper_bound
        # The flux of a species that grows has a term that restores the diffusion below ε.
        if species.grows or np.isinf([lower, upper]).all():
            continue
        room_before, room = (np.minimum(y[part] - lower, upper - y[part]) for y in (before, point))
        peak, is_low = global_max(equations.comm, room), point[part] - lower < upper - point[part]
        is_thin = np.zeros(len(room), dtype=bool)
        for bound, inwards, margin in zip((lower, upper), (1, -1), scheme.regularised[name].margins):
            floor = max(_CLEAR_OF_EPSILON * margin, _EMPTY * peak)
            is_free = (is_low == (inwards > 0)) & (
                equations.system.balances[name].constraints.indicator[: len(room)] == 0
            )
            if floor <= _THIN * peak and anywhere(equations.comm, is_free & (room < floor)):
                diffuses = is_free & _diffuses(equations, point, name, bound, inwards * floor)
                tails.lift[part] += diffuses * inwards * (np.hypot(room, floor) - room)
                is_thin |= diffuses
        tails.held[part] = ~is_thin & ((room < _EMPTY * peak) | (room < _DRAINING * room_before))
        tails.is_trace[part] = is_thin & (room < SAME * peak)
        tails.point[part] = np.where(tails.is_trace[part], np.where(is_low, lower, upper), point[part])
    return tails


def _diffuses(
    equations: SteadyEquations, point: np.ndarray, name: str, bound: float, gap: float
) -> np.ndarray:
    """For each node, whether the diffusion has a positive, finite limit as the density nears its bound."""
    system, graph = equations.system, equations.system.balances[name].graph
    inputs = system.quantities.inputs(graph, equations.state(point), equations.t)
    found = []
    for distance in (gap, gap / 1000):
        inputs[name] = bound + distance
        found.append(evaluate(system.scheme.model.species[name].terms["diffusion"], inputs, graph.owned))
    return np.abs(found[1] - found[0]) < _THIN * found[0]


def dead_core(equations: SteadyEquations, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The entries of y that a sink with an infinite slope, such as −√u, holds at 0 against any disturbance.

    :param scales: each field's.
    """
    system, state = equations.system, equations.state(point)
    raised, is_steep = point.copy(), np.zeros(len(point) - 1, dtype=bool)
    for (name, field), floor in zip(state.items(), _DEAD * scales):
        part, is_low = equations.parts[name], (field.values >= 0) & (field.values < floor)
        is_low[system.balances[name].constraints.nodes] = False
        if name in system.local_theory.names and anywhere(equations.comm, is_low):
            slope = system.local_theory.own_terms(name)[:1]
            # An empty field's scale is a guess, against which a saturating sink could seem as steep.
            start = floor if field.span[1] > floor else ALMOST_ZERO**0.5
            near, nearer = (
                system.quantities.evaluate(
                    slope, field.graph, state.replaced({name: np.full(len(is_low), level)}), equations.t
                )[0]
                for level in (start, start * SAME)
            )
            is_steep[part] = is_low & (nearer < 2 * near) & (near < 0)
            raised[part][is_steep[part]] = floor
    return is_steep & (equations.rate(raised) < 0) if anywhere(equations.comm, is_steep) else is_steep
