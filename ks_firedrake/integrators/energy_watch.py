"""The energies of the last few states, which the integrator, the stepper and the table all ask for."""

from collections import deque
from typing import NamedTuple

from ..schemes.energy import Budget
from ..schemes.scheme import Scheme
from ..schemes.state import Field, State


class _Entry(NamedTuple):
    new: list[Field]
    old: list[Field]
    dt: float
    budget: Budget


class EnergyWatch:
    def __init__(self, scheme: Scheme) -> None:
        self._energy = scheme.energy
        self._should_fall = not any("energy" in scheme.faults(name) for name in scheme.species)
        self._entries: deque[_Entry] = deque(maxlen=2)

    def of(self, state: State) -> float | None:
        """None for a model without an energy law."""
        for entry in self._entries:
            if entry.new == list(state.values()):
                return entry.budget.energy
        budget = self.budget(state, state, 1.0)
        return budget.energy if budget else None

    def budget(self, new: State, old: State, dt: float) -> Budget | None:
        if self._energy is None:
            return None
        step = (list(new.values()), list(old.values()), dt)
        for entry in self._entries:
            if entry[:3] == step:
                return entry.budget
        self._entries.appendleft(_Entry(*step, self._energy.budget(new, old, dt)))
        return self._entries[0].budget

    def rise(self, new: State, old: State, dt: float) -> float:
        """How much it rises beyond its round-off; 0 too if the scheme does not promise that it falls."""
        before, budget = self.of(old), self.budget(new, old, dt)
        if before is None or budget is None or not self._should_fall:
            return 0.0
        return max(0.0, budget.energy - before - budget.round_off)
