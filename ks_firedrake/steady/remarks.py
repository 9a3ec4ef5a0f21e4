"""The notes on a steady state: those of `system/notes.py`, and those that concern its spectrum."""

from collections.abc import Collection, Iterator

import numpy as np
from ufl.classes import GE, GT, LE, LT
from ufl.corealg.traversal import unique_pre_traversal

from ..expressions import Interval, names_in, substitute, value_range
from ..runtime.parallel import anywhere, first_place, global_max, global_min
from ..schemes.along_links import thresholds
from ..system.notes import (
    BOUND,
    DRY,
    INDEFINITE,
    INSTABILITY,
    INTERFACE,
    OBSTACLE,
    OVERSHOOT,
    SAMPLED,
    UNRESOLVED,
    WALL,
    WASHOUT,
    state_notes,
)
from ..system.subject import Subject
from ..tolerances import NEARLY_SAME
from .equations import SteadyEquations

# A field that varies by less than this fraction of its scale, or takes less part in a mode, has no pattern.
_NO_PATTERN, _NO_PART = 1e-6, 1e-2


def steady_notes(
    equations: SteadyEquations,
    point: np.ndarray,
    scales: np.ndarray,
    told: Collection[str] = (),
    is_on_branch: bool = False,
) -> dict[str, str]:
    """The notes on a steady state, by key. Call this on all ranks.

    :param scales: each field's.
    :param told: the keys of the notes that have been given, which are not looked for again.
    :param is_on_branch: whether the state is one row of a diagram, which reports a coarse mesh by branch.
    """
    state, sizes = equations.state(point), dict(zip(equations.parts, scales.tolist()))
    subject = Subject(equations.system, state, equations.t, sizes, is_on_branch=is_on_branch)
    notes = state_notes(
        subject,
        told,
        (BOUND, INTERFACE, DRY, OBSTACLE, INDEFINITE, OVERSHOOT, WASHOUT, WALL, SAMPLED, INSTABILITY),
    )
    if not (is_on_branch or UNRESOLVED in told) and (place := unresolved_state(equations, point, scales)):
        notes[UNRESOLVED] = (
            f"the mesh is too coarse for {place}, so this state may be the mesh's own. Use more cells."
        )
    return notes


def unresolved_state(
    equations: SteadyEquations, point: np.ndarray, scales: np.ndarray, leniency: float = 1
) -> str | None:
    """Which field has detail that the mesh cannot follow, and where.

    :param scales: each field's.
    :param leniency: so many times as much detail is let pass.
    """
    return _unresolved(equations, point, _NO_PATTERN * scales, leniency)


def unresolved_mode(equations: SteadyEquations, mode: np.ndarray, scales: np.ndarray) -> str | None:
    """Which field has detail in this eigenvector that the mesh cannot follow, and where."""
    part = (
        mode.real if _size(equations, mode.real, scales) >= _size(equations, mode.imag, scales) else mode.imag
    )
    return _unresolved(equations, part, _NO_PART * _size(equations, part, scales) * scales)


def _size(equations: SteadyEquations, values: np.ndarray, scales: np.ndarray) -> float:
    return float((equations.largest(values) / scales)[: len(equations.system.balances)].max())


def _unresolved(
    equations: SteadyEquations, y: np.ndarray, least: np.ndarray, leniency: float = 1
) -> str | None:
    for (name, balance), floor in zip(equations.system.balances.items(), least):
        values, comm = y[equations.parts[name]], equations.comm
        extent = global_max(comm, values) - global_min(comm, values)
        if extent > floor and not balance.is_multiplier:  # which jumps at a free boundary
            places, is_rough = balance.graph.unresolved(values, leniency * extent)
            if not equations.system.scheme.model.moves(name):  # it keeps the jumps of its initial data
                start = equations.start[equations.parts[name]]
                size = global_max(comm, start) - global_min(comm, start)
                is_rough &= ~((size > floor) & balance.graph.unresolved(start, size)[1])
            if anywhere(comm, is_rough):
                return f"{name} near {first_place(comm, places, is_rough)}"
    return None


def threshold_notes(equations: SteadyEquations) -> Iterator[str]:
    """A note on each field whose reactions switch where a field passes a level other than 0."""
    model = equations.system.scheme.model
    for name, equation in model.equations.items():
        for node in unique_pre_traversal(equation.reaction):
            fields = (
                names_in(node).intersection(model.field_names) if isinstance(node, GE | GT | LE | LT) else ()
            )
            if fields:
                gap = substitute(node.ufl_operands[0] - node.ufl_operands[1], dict.fromkeys(fields, 0.0))
                if value_range(gap, {}) != Interval(0.0, 0.0):
                    yield (
                        f"the reactions of {name} switch at a level of {min(fields)}. If they jump there, "
                        "the mesh pins the place of that switch, and the eigenvalues miss its motion. "
                        "Smooth it, as with tanh."
                    )
                    break


def kink_note(equations: SteadyEquations, point: np.ndarray) -> str | None:
    """The note on a state that lies on a kink of a reaction, whose Jacobian holds on one side only."""
    system, state = equations.system, equations.state(point)
    # A field at its bound can be disturbed to one side only.
    free = [name for name in state if name not in system.limits.kept_from(state) or state[name].span[0] > 0]
    for name, balance in system.balances.items():
        for other in free:
            values = state[other].values
            shift = NEARLY_SAME * (state[other].magnitude or 1.0)
            gaps = thresholds(balance.sources, other)
            below, above = (
                system.quantities.evaluate(gaps, balance.graph, state.replaced({other: shifted}), equations.t)
                for shifted in (values - shift, values + shift)
            )
            if any(not anywhere(equations.comm, low * high >= 0) for low, high in zip(below, above)):
                return (
                    f"this state lies on a kink of the reactions of {name}, so the eigenvalues hold only for "
                    f"a disturbance of {other} to one side. Make a run from each side."
                )
    return None
