"""The numbers reported after each step."""

from typing import Any, TypeAlias

from ..integrators.stepping import Advance, source_columns
from ..model.fluid import SPEED
from ..parallel import global_max, global_min, global_sum
from ..schemes.energy import DISSIPATION_TERMS
from ..schemes.scheme import Scheme
from ..schemes.state import State

#: Values are numbers, or None where they don't apply.
Row: TypeAlias = dict[str, Any]


def field_columns(scheme: Scheme, state: State) -> dict[str, float]:
    comm, columns = scheme.comm, {}
    for name, field in state.items():
        columns[f"{name}_min"] = global_min(comm, field.values)
        columns[f"{name}_max"] = global_max(comm, field.values)
        columns[f"{name}_mass"] = global_sum(comm, field.values * field.graph.volumes)
    return columns


def diagnostics_row(
    scheme: Scheme,
    state: State,
    step: int,
    t: float,
    advance: Advance,
    energy: float | None,
    wall_time: float,
) -> Row:
    """A row with every column; the caller fills in those that compare with the state before."""
    row: Row = {"step": step, "t": t, "dt": advance.dt, **field_columns(scheme, state)}
    if scheme.fluid and state.fluid is not None:
        row[f"{SPEED}_max"] = scheme.fluid.top_speed(state.fluid)
        row[f"{SPEED}_rms"] = scheme.fluid.rms_speed(state.fluid)
    row |= {
        "energy": energy,
        "unknowns": scheme.density_graph.size,
        "newton_iterations": advance.iterations.newton,
        "linear_iterations": advance.iterations.linear,
        "wall_time": wall_time,
        "substeps": advance.substeps,
        "rejections": advance.rejections,
    }
    row |= dict.fromkeys([*source_columns(scheme), "energy_rate", *DISSIPATION_TERMS])
    row |= {"transfer_energy": None, "order": advance.order}
    return row | advance.rates
