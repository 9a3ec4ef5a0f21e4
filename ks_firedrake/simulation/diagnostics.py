"""The numbers reported after each step."""

from typing import Any, TypeAlias

from ..errors import InputError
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
    of_blocks = [column for block in system.blocks.values() for column in block.columns(state).items()]
    row |= of_blocks
    rest = {
        "energy": energy,
        "unknowns": system.scheme.density_graph.size,
        "newton_iterations": advance.iterations.newton,
        "linear_iterations": advance.iterations.linear,
        "wall_time": wall_time,
        "substeps": advance.substeps,
        "rejections": advance.rejections,
    }
    rest |= dict.fromkeys([*system.source_columns, "energy_rate", *DISSIPATION_TERMS])
    rest |= {"transfer_energy": None, "order": advance.order}
    for name in system.scheme.model.compartments if not step else ():
        if ["step", "t", "dt", *rest, *(column for column, _ in of_blocks)].count(name) > 1:
            raise InputError(
                f"compartments.{name}: the table has such a column already. Choose another name."
            )
    return row | rest | advance.rates
