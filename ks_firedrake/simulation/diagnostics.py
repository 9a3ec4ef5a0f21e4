"""The numbers reported after each step."""

from typing import Any, TypeAlias

import numpy as np

from ..integrators.stepping import Advance, source_columns
from ..model.fluid import SPEED
from ..schemes.energy import DISSIPATION_TERMS
from ..schemes.scheme import Scheme
from ..schemes.state import State

#: Values are numbers, or None where they don't apply.
Row: TypeAlias = dict[str, Any]


def field_columns(scheme: Scheme, state: State) -> dict[str, float]:
    local = [
        (
            field.values.min(initial=np.inf),
            field.values.max(initial=-np.inf),
            (field.values * field.graph.volumes).sum(),
        )
        for field in state.values()
    ]
    by_rank = np.array(scheme.comm.allgather(local))
    columns: dict[str, float] = {}
    for index, name in enumerate(state):
        lowest, highest, mass = by_rank[:, index].T
        columns |= {f"{name}_min": lowest.min(), f"{name}_max": highest.max(), f"{name}_mass": mass.sum()}
    return {name: float(value) for name, value in columns.items()}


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
