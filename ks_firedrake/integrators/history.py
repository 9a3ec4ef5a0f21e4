"""The states that a run has just passed through."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from ..system.state import State
from ..system.system import System

# States that are closer than this fraction of the coming step would amplify their own errors.
_CLOSEST = 1 / 20


@dataclass(frozen=True)
class History:
    """The `past` that an :class:`Integrator` gets. It never changes, so a failed step needs no undoing."""

    #: The newest first. A run starts with one, and again after a jump in the model.
    states: tuple[State, ...]
    #: The time from each state's predecessor to that state.
    steps: tuple[float, ...] = ()
    #: The order of the formula that gave the newest state.
    order: int = 0

    @property
    def state(self) -> State:
        """The newest state."""
        return self.states[0]

    @property
    def ages(self) -> list[float]:
        """How long before the newest each state lies. Times themselves would round these away."""
        return [0.0, *accumulate(self.steps)]

    def after(self, dt: float, state: State, order: int, depth: int) -> "History":
        """The newest `depth` states, once a step of `dt` has led to `state`."""
        states = [state, *self.states[: depth - 1]]
        if any(state.gained.values()):  # what has been gained counts from the newest state
            states = [
                each.replaced({}, {name: mass - state.gained[name] for name, mass in each.gained.items()})
                for each in states
            ]
        return History(tuple(states), (dt, *self.steps)[: depth - 1], order)

    def newest(self, count: int) -> "History":
        """So many of the states."""
        return replace(self, states=self.states[:count], steps=self.steps[: count - 1])

    def spaced(self, dt: float) -> "History":
        """Without the states that follow each other too closely to tell a trend for a step of `dt`."""
        states, steps, gap = [self.state], [], 0.0
        for state, step in zip(self.states[1:], self.steps):
            gap += step
            if gap >= _CLOSEST * dt:
                states.append(state)
                steps.append(gap)
                gap = 0.0
        return History(tuple(states), tuple(steps), self.order)

    def last_change(self, sizes: Mapping[str, float]) -> float:
        """The largest change of any field in the last step, as a fraction of that field's given size."""
        earlier = self.states[1]
        return max(field.distance(earlier[name]) / (sizes[name] or 1.0) for name, field in self.state.items())

    def combined(self, weights: Sequence[float]) -> State:
        """Σ weight·state over the newest states, for weights that add up to 1."""
        earlier = np.array(weights[1:])
        blocks = {
            name: newest + earlier @ changes[: len(earlier)]
            for name, (newest, changes) in self._changes.items()
        }
        gained = {
            key: sum([w * state.gained[key] for w, state in zip(weights, self.states)])
            for key in self.state.gained
        }
        return self.state.replaced(blocks, gained)

    @cached_property
    def _changes(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A step blends the same states several times."""
        blocks = [state.blocks for state in self.states]
        return {
            name: (newest, _differences([each[name] for each in blocks]))
            for name, newest in blocks[0].items()
        }

    def extrapolated(self, dt: float, count: int) -> State:
        """The value of the polynomial through the newest states.

        :param dt: how long after the newest.
        :param count: of those states.
        """
        if (dt, count) not in self._trends:
            self._trends[dt, count] = self.combined(extrapolation_weights(self.ages[:count], dt))
        return self._trends[dt, count]

    @cached_property
    def _trends(self) -> dict[tuple[float, int], State]:
        """A step's first guess also serves to estimate its error."""
        return {}


def _differences(arrays: list[np.ndarray]) -> np.ndarray:
    """A row for each later array, less the first. A blend of these keeps a steady state exact."""
    rows = np.array(arrays)
    rows[1:] -= arrays[0]
    return rows[1:]


def extrapolation_weights(ages: Sequence[float], dt: float) -> list[float]:
    """Lagrange's."""
    return [math.prod([(dt + other) / (other - age) for other in ages if other != age]) for age in ages]


def off_the_bounds(system: System, guess: State, newest: State, names: Iterable[str]) -> State:
    """Newton is slow near the bounds, so a guess may cover only three quarters of the way there."""
    values = {}
    for name in names:
        quarter, bound = 0.25 * newest[name].values, system.balances[name].upper_bound
        values[name] = np.maximum(guess[name].values, 0.75 * system.balances[name].lower_bound + quarter)
        if math.isfinite(bound):
            np.minimum(values[name], 0.75 * bound + quarter, out=values[name])
    return guess.replaced(values)
