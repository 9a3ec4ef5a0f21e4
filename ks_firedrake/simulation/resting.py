"""Ends a run at a state that is at rest and stable."""

import math
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from ..errors import InputError
from ..steady.rest import ARRIVED, Rest, nearest_rest
from .observer import Observer

if TYPE_CHECKING:
    from .simulation import Simulation

AT_REST = "the fields are at rest"
# Fields that would still move by more than this share in as long again are not worth a look.
_SLOW = 1e-3
# The state at which each run was stopped. Its outcome would otherwise compute the eigenvalues again.
_ARRIVALS: WeakKeyDictionary["Simulation", Rest] = WeakKeyDictionary()


def pace(simulation: "Simulation") -> float:
    """How far the last step's speed would take a field in as long again, as a share of its largest size."""
    past, memory = simulation.past, simulation.memory
    return (
        past.last_change(memory.scales) * (simulation.t - memory.start) / past.steps[0] if past.steps else 0.0
    )


def rest_of(simulation: "Simulation", t: float, within: float) -> Rest:
    """The steady state nearest to the present fields, for the model as it is at the time `t`."""
    return nearest_rest(simulation.system, simulation.past.state, t, simulation.memory.scales, within)


def arrival_of(simulation: "Simulation") -> Rest | None:
    """The steady state at which `stop_when_steady` has just ended the run, if it has."""
    return _ARRIVALS.get(simulation) if simulation.stop_reason == AT_REST else None


class StopWhenSteady(Observer):
    """A look costs as much as several steps. So after one, it waits until the fields may have arrived."""

    def start(self, simulation: "Simulation", end: float) -> None:
        # The next look is due at this age of the run, or once the pace has fallen to this.
        self._age, self._pace = 0.0, _SLOW
        if "t" in simulation.scheme.model.arguments:
            self._give_up(simulation, "the model depends on t, so a state at rest need not stay so.")

    def handle(self, simulation: "Simulation") -> None:
        if self._age == math.inf or simulation.stop_reason:
            return
        age, now = simulation.t - simulation.memory.start, pace(simulation)
        if not (now < self._pace or (age >= self._age and now < _SLOW)):
            return
        try:
            rest = rest_of(simulation, simulation.t, ARRIVED)
        except InputError as error:
            self._give_up(simulation, str(error))
            return
        if rest.is_stable:
            _ARRIVALS[simulation] = rest
            simulation.stop(AT_REST)
        self._age, self._pace = 2 * age, now * ARRIVED / rest.distance / 2 if rest.distance > ARRIVED else 0.0

    def _give_up(self, simulation: "Simulation", cause: str) -> None:
        self._age = math.inf
        simulation.notes.append(f"stop_when_steady will not end this run: {cause}")
