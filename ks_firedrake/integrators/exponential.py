"""Krogstad's (2005) exponential Runge–Kutta method of order 4, with an estimate of its defect."""

import math

import numpy as np
import ufl
from mpi4py import MPI

from ..errors import SolverError
from ..expressions import Kernel, Slot
from ..runtime.parallel import global_max, global_min, total
from ..solvers.problem import Problem
from ..system.forcing import just_after
from ..system.semilinear import Semilinear
from ..system.state import State, inflow_of
from ..system.system import System
from ..tolerances import NEARLY_SAME, SAME
from .history import History
from .integrator import ErrorMeasure, Integrator, Step, Trial, growth_factor

# The defect is sampled at this fraction of the step, and is taken to act for the second fraction of it.
_SAMPLED_AT, _ACTS_FOR = 0.75, 0.5
# Beyond this value of dt times the Lipschitz constant of N, implicit steps are cheaper. The limit of
# stability is about 2.8.
_STIFF = 1.5
_MOST_GROWTH = 4
# Below this |z|, the recurrence for the φ functions would lose digits, and a short series is exact.
_SMALL_ARGUMENT, _TERMS_OF_THE_SERIES = 0.2, 10

_RATE, _DT = Slot.array("rate"), Slot.number("dt")
_WEIGHTS = [Slot.array(f"weight{k}") for k in range(9)]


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
        return self.trial(problem, past, t, dt, lambda error, new: 0.0, self.order).parts[0]

    @np.errstate(all="ignore")
    def trial(
        self, problem: Problem, past: History, t: float, dt: float, measure: ErrorMeasure, order: int
    ) -> Trial:
        # A parameter may have changed a Dirichlet value, or a switch in time an elliptic signal.
        old, start = past.state, just_after(t - dt, t)
        if len(past.states) == 1:
            old = self._equations.settled(self._system.constrained(old, start), start)
        self._check_tails(old)
        change, error, gained = self._stages(old, t, dt)
        new = self._equations.changed(old, change).replaced({}, gained)
        size = measure(self._equations.changed(new, error) - new, new)
        if not math.isfinite(size + sum(field.magnitude for field in new.values())):
            raise SolverError("a term is not finite")
        if size <= 1:
            new = self._with_drawn_mass(past.state, self._checked(past.state, new, t, dt))
        # The estimate is of order 3, and so errs on the safe side.
        growth = min(growth_factor(size, self.order - 1), _MOST_GROWTH)
        return Trial([Step(new, self.order)], size, growth, self.order)

    def _stages(self, old: State, t: float, dt: float) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
        """The modes of the step's change and of its error; and the mass that each species gains.

        N is interpolated by a parabola in time. The error is what a further sample of N differs from that.
        """
        equations = self._equations
        half, sampled, whole = self._weights(dt)
        first, gains = equations.begin(old, just_after(t - dt, t)), [equations.gains()]

        def rise_of_n(change: np.ndarray, fraction: float) -> np.ndarray:
            """How far N has changed since the start. F is not defined beyond the bounds."""
            time = t - (1 - fraction) * dt
            state = equations.settled(self._within_bounds(old, equations.changed(old, change)), time)
            rise = equations.rise(state, time, change)
            gains.append(equations.gains())
            return rise

        euler = half[0] * first
        second = rise_of_n(euler, 0.5)
        correction = 4 * half[1] * second
        third = rise_of_n(euler + correction, 0.5)
        self._check_not_stiff(old, whole[0] * (third - second), correction)
        fourth = rise_of_n(whole[0] * first + 2 * whole[1] * third, 1.0)
        linear = 2 * (second + third) - fourth
        parabola = [first, linear, fourth - linear]

        defect = rise_of_n(_combined(sampled, parabola), _SAMPLED_AT)
        defect -= _SAMPLED_AT * (parabola[1] + _SAMPLED_AT * parabola[2])
        by_stage = np.array([list(found.values()) for found in gains[:4]])
        added = total(self._system.comm, dt / 6 * np.array([1, 2, 2, 1]) @ by_stage)
        gained = {key: old.gained[key] + mass for key, mass in zip(gains[0], added.tolist())}
        return _combined(whole, parabola), _ACTS_FOR * whole[0] * defect, gained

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
        noise = SAME**2 * self._system.scheme.signal_graph.total_volume
        if not response_squared <= _STIFF**2 * cause_squared + noise:
            raise SolverError("the explicit terms are stiff")

    def _check_tails(self, state: State) -> None:
        """The transforms spread round-off over the whole domain, where a field could grow from it."""
        for name in self._system.traces.regrowing:
            field = state[name]
            if not global_min(self._system.comm, abs(field.values)) >= NEARLY_SAME * field.magnitude:
                raise SolverError(f"{name} could grow from round-off")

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

    def _with_drawn_mass(self, old: State, new: State) -> State:
        """What the sources do not explain has come in at the nodes with Dirichlet values."""
        for name in self._system.species:
            if self._system.balances[name].constraints.has_values:
                drawn = new[name].mass - old[name].mass - (new.gained[name] - old.gained[name])
                new = new.replaced({}, {key: new.gained[key] + drawn for key in (name, inflow_of(name))})
        return new

    def _checked(self, old: State, new: State, t: float, dt: float) -> State:
        """The new state with its elliptic signals, and without the round-off that lies beyond a bound."""
        system = self._system
        new = self._equations.settled(new, t)
        dipping = [
            name for name in system.scheme.model.elliptic if new[name].span[0] < 0 <= old[name].span[0]
        ]
        kept = system.limits.limited(new, old).replaced({name: new[name].values.clip(0) for name in dipping})
        for name, field in new.items():
            removed = (
                0.0 if kept[name] is field else global_max(system.comm, abs(kept[name].values - field.values))
            )
            if not removed <= SAME * max(old[name].magnitude, field.magnitude):
                raise SolverError(f"{name} would pass a bound")
        self._check_tails(kept)
        before, after = system.energy.of(old, t - dt), system.energy.budget(kept, old, t, dt)
        if before is not None and after and not after.energy <= before + after.round_off:
            raise SolverError("the energy would rise")
        return kept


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
