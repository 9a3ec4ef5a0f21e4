"""The numbers reported after each step."""

from typing import Any, TypeAlias

from ..integrators.stepper import Advance
from ..model.fluid import SPEED
from ..parallel import global_sum
from ..system.energy import DISSIPATION_TERMS
from ..system.state import State
from ..system.system import System

#: Values are numbers, or None where they don't apply.
Row: TypeAlias = dict[str, Any]


def magnitude(row: Row, name: str) -> float:
    """A field's largest, of either sign."""
    return max(row[f"{name}_max"], -row[f"{name}_min"])


def field_columns(state: State) -> dict[str, float]:
    """Each field's extremes and mass."""
    columns = {}
    for name, field in state.items():
        columns[f"{name}_min"], columns[f"{name}_max"] = field.span
        columns[f"{name}_mass"] = global_sum(field.graph.comm, field.values * field.graph.volumes)
    return columns


def diagnostics_row(
    system: System,
    state: State,
    step: int,
    t: float,
    advance: Advance,
    energy: float | None,
    wall_time: float,
) -> Row:
    """A row with every column; the caller fills in those that compare with the state before."""
    row: Row = {"step": step, "t": t, "dt": advance.dt, **field_columns(state)}
    if system.fluid and state.fluid is not None:
        row[f"{SPEED}_max"] = system.fluid.top_speed(state.fluid)
        row[f"{SPEED}_rms"] = system.fluid.rms_speed(state.fluid)
    row |= {
        "energy": energy,
        "unknowns": system.scheme.density_graph.size,
        "newton_iterations": advance.iterations.newton,
        "linear_iterations": advance.iterations.linear,
        "wall_time": wall_time,
        "substeps": advance.substeps,
        "rejections": advance.rejections,
    }
    row |= dict.fromkeys([*system.source_columns, "energy_rate", *DISSIPATION_TERMS])
    row |= {"transfer_energy": None, "order": advance.order}
    return row | advance.rates
