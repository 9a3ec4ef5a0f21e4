"""F and ∂F/∂y of a subsystem as recorded calls of its compiled loops, whose inputs are already bound."""

import numpy as np
from petsc4py import PETSc

from ..expressions import recording
from .subsystem import Subsystem
from .terms import Stage


def can_record(subsystem: Subsystem) -> bool:
    """Whether the loops read the unknowns as they are, and nothing that NumPy or MPI computes from those."""
    balances = subsystem.balances.values()
    places = {term.places for balance in balances for term in balance.terms}
    is_plain = not any(each.is_weak_form or len(each.constraints.pinned) for each in balances)
    return (
        subsystem.comm.size == 1
        and is_plain
        and not (subsystem.is_nonlocal or subsystem.compartments or subsystem.lagged)
        and len(places | {balance.graph for balance in balances}) == 1
    )


class RecordedSubsystem:
    """Records the loops that an ordinary evaluation runs, and runs them again at other `values`."""

    def __init__(self, subsystem: Subsystem) -> None:
        self._subsystem, model = subsystem, subsystem.quantities.scheme.model
        #: The unknowns. Write into them.
        self.values = np.zeros(subsystem.owned)
        self._rates = [rows.rate for rows in subsystem.rows.values()]
        self._depends_on_time = "t" in model.arguments
        self._depends_on_known = (
            len(subsystem.balances) < len(model.field_names)
            or bool(model.fluid)
            or any(signal.diffusion_depends_on_fields for signal in model.signals.values())
        )
        self._recorded_for: tuple = ()

    def prepare(self, stage: Stage) -> None:
        """Record again, if the loops' other inputs differ in this stage."""
        subsystem = self._subsystem
        time = stage.t if self._depends_on_time else None
        inputs = (subsystem.quantities.parameters.accepted, time, stage.non_negative, stage.known.ramps)
        if self._depends_on_known or inputs != self._recorded_for:
            subsystem.prepare(stage)
            state = stage.known.replaced({name: self.values[part] for name, part in subsystem.parts.items()})
            with recording() as self._rate_loops:
                subsystem.evaluate(state)
            with recording() as self._derivative_loops:
                subsystem.differentiate()
            self._recorded_for = inputs

    def rates(self) -> np.ndarray:
        """The sums of the terms, before the constraints."""
        for rate in self._rates:
            rate.fill(0)
        for loop in self._rate_loops:
            loop()
        return np.concatenate(self._rates)

    def derivatives(self) -> PETSc.Mat:
        """Their Jacobian, at the values of the last `rates`."""
        for entries in self._subsystem.entries:
            entries.fill(0)
        for loop in self._derivative_loops:
            loop()
        return self._subsystem.matrix
