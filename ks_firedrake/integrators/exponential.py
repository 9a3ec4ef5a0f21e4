"""Krogstad's (2005) exponential Runge–Kutta method of order 4, with an estimate of its defect."""

import math
from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from ..errors import SolverError
from ..expressions import Kernel, Slot
from ..runtime.parallel import global_min, total
from ..solvers.problem import Problem
from ..system.forcing import just_after
from ..system.semilinear import Semilinear
from ..system.state import State, inflow_of
from ..system.system import System
from ..tolerances import NEARLY_SAME, SAME
from .history import History
from .integrator import Integrator, Step

# The defect is sampled at this fraction of the step, and is taken to act for the second fraction of it.
_SAMPLED_AT, _ACTS_FOR = 0.75, 0.5
# Beyond this value of dt times the Lipschitz constant of N, implicit steps are cheaper. The limit of
# stability is about 2.8.
_STIFF = 1.5
# Below this |z|, the recurrence for the φ functions would lose digits, and a short series is exact.
_SMALL_ARGUMENT, _TERMS_OF_THE_SERIES = 0.2, 10

_RATE, _DT = Slot.array("rate"), Slot.number("dt")
_WEIGHTS = [Slot.array(f"weight{k}") for k in range(9)]


class Attempt(NamedTuple):
    """A step that has not been judged yet."""

    new: State
    error: State
    #: How far the fields are, within the step, from the straight line between its two ends.
    bend: State


class Exponential(Integrator):
    """Takes diffusion and decay exactly, and all other terms explicitly, so it solves no equations.

    The method itself keeps only the mass. So a step raises SolverError if it would break another guarantee,
    or if the explicit terms are stiff. The step control then makes an implicit step instead.
    """

    order = 4
    promises = frozenset({"mass", "energy", "signs"})

    def __init__(self, system: System) -> None:
        self._equations, self._system = Semilinear(system), system
        self._tabulate = _compile_weights(system.comm)
        self._table = np.empty((len(_WEIGHTS), len(self._equations.linear_rates())))
        self._tabulated_for: tuple = ()

    def step(self, problem: Problem, past: History, t: float, dt: float) -> Step:
        return self.checked(past.state, self.attempt(past, t, dt).new, t, dt)

    @np.errstate(all="ignore")
    def attempt(self, past: History, t: float, dt: float) -> Attempt:
        """N is interpolated by a parabola in time. A further sample of N then gives the error."""
        equations, old, start = self._equations, past.state, just_after(t - dt, t)
        if len(past.states) == 1:
            # A parameter may have changed a Dirichlet value, or a switch may have changed a signal.
            old = equations.settled(self._system.constrained(old, start), start)
        half, sampled, whole = self._weights(dt)
        first, gains = equations.begin(old, start), [equations.gains()]

        def stage(change: np.ndarray, fraction: float) -> tuple[np.ndarray, State]:
            """How far N has changed since the start, and the state. F is not defined beyond the bounds."""
            time = t - (1 - fraction) * dt
            state = equations.settled(self._within_bounds(old, equations.changed(old, change)), time)
            rise = equations.rise(state, time, change)
            gains.append(equations.gains())
            return rise, state

        euler = half[0] * first
        second, _ = stage(euler, 0.5)
        correction = 4 * half[1] * second
        third, _ = stage(euler + correction, 0.5)
        self._check_not_stiff(old, whole[0] * (third - second), correction)
        fourth, _ = stage(whole[0] * first + 2 * whole[1] * third, 1.0)
        linear = 2 * (second + third) - fourth
        parabola = [first, linear, fourth - linear]
        by_stage = np.array([list(found.values()) for found in gains])
        added = total(self._system.comm, dt / 6 * np.array([1, 2, 2, 1]) @ by_stage)
        gained = {key: old.gained[key] + mass for key, mass in zip(gains[0], added.tolist())}
        new = equations.changed(old, _combined(whole, parabola)).replaced({}, gained)

        defect, between = stage(_combined(sampled, parabola), _SAMPLED_AT)
        defect -= _SAMPLED_AT * (parabola[1] + _SAMPLED_AT * parabola[2])
        error = equations.changed(new, _ACTS_FOR * whole[0] * defect) - new
        if not math.isfinite(sum(field.magnitude for field in error.values())):
            raise SolverError("a term is not finite")
        return Attempt(new, error, between - old - _SAMPLED_AT * (new - old))

    def checked(self, old: State, new: State, t: float, dt: float) -> Step:
        """The step to an attempt's state: with its elliptic signals, and without round-off beyond a bound."""
        system, new = self._system, self._equations.settled(new, t)
        dipping = [
            name
            for name in new
            if system.balances[name].is_elliptic and new[name].span[0] < 0 <= old[name].span[0]
        ]
        kept = system.limits.limited(new, old).replaced({name: new[name].values.clip(0) for name in dipping})
        for name in (name for name in new if kept[name] is not new[name]):
            if not kept[name].distance(new[name]) <= SAME * max(old[name].magnitude, new[name].magnitude):
                raise SolverError(f"{name} would pass a bound")
        self._check_tails(old, kept)
        before, after = system.energy.of(old, t - dt), system.energy.budget(kept, old, t, dt)
        if before is not None and after and not after.energy <= before + after.round_off:
            raise SolverError("the energy would rise")
        for name in system.species:
            if system.balances[name].constraints.has_values:  # the rest has come in at those nodes
                drawn = kept[name].mass - old[name].mass - (kept.gained[name] - old.gained[name])
                kept = kept.replaced({}, {key: kept.gained[key] + drawn for key in (name, inflow_of(name))})
        return Step(kept, self.order)

    def _weights(self, dt: float) -> np.ndarray:
        """By fraction c of the step and by power k: the response of each mode, at c·dt, to N = (t/dt)^k."""
        rates = self._equations.linear_rates()
        if self._tabulated_for != (dt, self._system.parameters.accepted):
            self._tabulated_for = dt, self._system.parameters.accepted
            self._tabulate(len(rates), {_RATE: rates, _DT: dt, **dict(zip(_WEIGHTS, self._table))})
        return self._table.reshape(3, 3, -1)

    def _check_not_stiff(self, old: State, response: np.ndarray, cause: np.ndarray) -> None:
        """Hairer and Wanner's test, from the two stages that share their time."""
        squares = np.zeros(2)
        for name, part in self._equations.parts.items():
            size = old[name].magnitude or np.inf
            squares += [modes[part] @ modes[part] / size / size for modes in (response, cause)]
        response_squared, cause_squared = total(self._system.comm, squares)
        noise = SAME**2 * next(iter(old.values())).graph.total_volume
        if not response_squared <= _STIFF**2 * cause_squared + noise:
            raise SolverError("the explicit terms are stiff")

    def _check_tails(self, old: State, new: State) -> None:
        """The transforms spread round-off over the whole domain. The model could amplify it.

        That matters ahead of a front, where a field is next to 0, or rests at another level.
        """
        for name, field in new.items() if self._system.traces.could_matter else ():
            free, largest = self._system.balances[name].evolving, field.distance(old[name])
            least, slowest = (
                global_min(self._system.comm, abs(values[free]))
                for values in (field.values, field.values - old[name].values)
            )
            rests_in_places = slowest < NEARLY_SAME * largest and largest > SAME * field.magnitude
            if least < NEARLY_SAME * field.magnitude or rests_in_places:
                raise SolverError(f"round-off in {name} could grow")

    def _within_bounds(self, old: State, new: State) -> State:
        bounded = {
            name: self._system.balances[name].upper_bound for name in self._system.limits.kept_from(old)
        }
        return new.replaced(
            {
                name: new[name].values.clip(0, bound)
                for name, bound in bounded.items()
                if new[name].span[0] < 0 or new[name].span[1] > bound
            }
        )


def _combined(weights: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    return weights[0] * parts[0] + weights[1] * parts[1] + weights[2] * parts[2]


def _compile_weights(comm: MPI.Comm) -> Kernel:
    """The weights are dt·c^(k + 1)·k!·φ_(k + 1)(c·dt·rate), with φ_k(z) = Σ_j z^j/(j + k)!."""
    weights = []
    for fraction in (0.5, _SAMPLED_AT, 1.0):
        z, series = fraction * _DT.here * _RATE.here, ufl.zero()
        for j in reversed(range(_TERMS_OF_THE_SERIES)):
            series = series * z + 1 / math.factorial(j + 3)
        second = 1 / 2 + z * series
        by_recurrence, inverse = ufl.exp(z), 1 / z
        for k, by_series in enumerate([1 + z * second, second, series]):
            by_recurrence = (by_recurrence - 1 / math.factorial(k)) * inverse
            phi = ufl.conditional(abs(z) < _SMALL_ARGUMENT, by_series, by_recurrence)
            weights.append(fraction ** (k + 1) * math.factorial(k) * _DT.here * phi)
    stores = [(f"{slot.variable}[i] = {{}}", weight) for slot, weight in zip(_WEIGHTS, weights)]
    return Kernel(comm, stores, targets=_WEIGHTS)
