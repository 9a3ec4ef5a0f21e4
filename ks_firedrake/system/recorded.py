"""F and ∂F/∂y as lists of compiled loops whose arguments are bound, so that C code can run them."""

from collections.abc import Iterator

import numpy as np

from ..expressions import Loop, recording
from .subsystem import Subsystem
from .system import System
from .terms import Stage, Treatment


def can_record(system: System) -> bool:
    """Whether the loops read the fields as they are, and nothing that NumPy or MPI computes from those."""
    balances, derived = system.balances.values(), system.scheme.derived
    places = {term.places for balance in balances for term in balance.terms}
    return (
        system.comm.size == 1
        and not (system.fluid or system.scheme.model.compartments)
        and not any(each.is_weak_form or len(each.constraints.pinned) for each in balances)
        and not any(each.constraints.depends_on_fields for each in balances)
        and len(places | {balance.graph for balance in balances}) == 1
        and not any(system.quantities.blocks_behind(name) for name in derived)
    )


class RecordedSystem:
    """Records the loops that an ordinary evaluation runs. They can then run again at other `values`."""

    def __init__(self, system: System) -> None:
        self._subsystem, model = (
            Subsystem(list(system.balances.values()), Treatment.TYPED),
            system.scheme.model,
        )
        self._parameters, self._depends_on_time = system.parameters, "t" in model.arguments
        #: The loops read these: a row for each field.
        self.values = np.zeros((len(system.balances), system.scheme.signal_graph.owned))
        #: They add to these, and to the arrays of `entries`.
        self.rates = [rows.rate for rows in self._subsystem.rows.values()]
        #: The loops for F, and those for its Jacobian, which must run after them.
        self.loops: tuple[list[Loop], list[Loop]] = ([], [])
        self._recorded_for: tuple = ()

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The Jacobian's arrays of values, each with its rows and its columns. The row −1 does not count."""
        parts = self._subsystem.parts
        for block in self._subsystem.local_blocks:
            rows = np.where(block.rows < 0, -1, block.rows + parts[block.row_layer.name].start)
            yield block.entries, rows, block.columns + parts[block.column_layer.name].start

    def record(self, stage: Stage) -> bool:
        """Record again if the loops' other inputs differ in this stage. Returns whether they did."""
        inputs = (self._parameters.accepted, stage.t if self._depends_on_time else None, stage.non_negative)
        if inputs == self._recorded_for:
            return False
        self._subsystem.prepare(stage)
        with recording() as rates:
            self._subsystem.evaluate(stage.known.replaced(dict(zip(self._subsystem.parts, self.values))))
        with recording() as derivatives:
            self._subsystem.add_derivatives()
        self.loops, self._recorded_for = (rates, derivatives), inputs
        return True

    def sources(self, name: str) -> tuple[float, float, float]:
        """A field's sources in the last run: their sum, the inflow among them, and their terms' size."""
        added = inflow = turnover = 0.0
        for reactions in self._subsystem.implicit:
            if name in reactions.names:
                source, _, size, _ = reactions.last_sums[reactions.names.index(name)].tolist()
                added, inflow, turnover = (
                    added + source,
                    inflow + source * reactions.is_inflow,
                    turnover + size,
                )
        return added, inflow, turnover
