"""Finds out when a run has arrived at a state that is at rest and stable."""

import math

from ..errors import InputError
from ..integrators.history import History
from ..steady.rest import ARRIVED, Rest, nearest_rest
from ..system.system import System
from .memory import Memory

AT_REST = "the fields are at rest"
# Fields that would still move by more than this fraction in as long again are not worth a look.
_SLOW = 1e-3


def pace(past: History, memory: Memory, t: float) -> float:
    """How far the last step's speed would take a field in as long again, relative to its largest size."""
    if not past.steps:
        return 0.0
    return past.last_change(memory.sizes(past.state)) * (t - memory.start) / past.steps[0]


class RestWatch:
    """Serves `stop_when_steady`. A look costs several steps, so it waits until the fields may have arrived.

    :param notes: receives a note if the run can never be stopped in this way.
    """

    def __init__(self, system: System, notes: list[str]) -> None:
        # The next look is due at this age of the run, or once the pace has fallen to this.
        self._age, self._pace, self._notes = 0.0, _SLOW, notes
        if "t" in system.scheme.model.arguments:
            self._give_up("the model depends on t, so a state at rest need not stay so.")

    def arrival(self, system: System, past: History, memory: Memory, t: float) -> Rest | None:
        """The stable steady state that the run has reached, or None."""
        age, now = t - memory.start, pace(past, memory, t)
        if self._age == math.inf or not (now < self._pace or (age >= self._age and now < _SLOW)):
            return None
        try:
            rest = nearest_rest(system, past.state, t, memory.sizes(past.state), ARRIVED)
        except InputError as error:
            self._give_up(str(error))
            return None
        self._age, self._pace = 2 * age, now * ARRIVED / rest.distance / 2 if rest.distance > ARRIVED else 0.0
        return rest if rest.is_stable else None

    def _give_up(self, cause: str) -> None:
        self._age = math.inf
        self._notes.append(f"stop_when_steady will not end this run: {cause}")
