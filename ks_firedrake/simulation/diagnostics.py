"""The numbers reported after each step."""

from typing import Any, TypeAlias

from ..integrators.stepper import Advance
from ..system.energy import DISSIPATION_TERMS
from ..system.state import State
from ..system.system import System

#: Values are numbers, or None where they don't apply.
Row: TypeAlias = dict[str, Any]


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
    row: Row = {"step": step, "t": t, "dt": advance.dt}
    for block in system.blocks.values():
        row |= block.columns(state)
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
