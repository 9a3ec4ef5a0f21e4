"""Finds the growing modes of the state that a run follows, so that its steps can resolve them.

The error control sees only what is in the solution. A mode that is still faint is damped by a long implicit
step, and a run would then follow an unstable state for ever.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, SolverError
from ..integrators.stepper import Advance
from ..solvers.fast_paths import is_large
from ..steady.equations import SteadyEquations
from ..steady.linearisation import Linearisation
from ..steady.spectrum import spectrum
from ..system.state import State
from ..system.system import System
from ..tolerances import NEARLY_SAME, ROUND_OFF, SAME

# A mode counts if it would grow by this many e-folds in the time that the run has taken so far.
_LEAST_GROWTH = 0.1
# A faint mode that has grown by this many e-folds would have emerged from round-off, so it is absent.
_ABSENT = -math.log(ROUND_OFF) + 5
# After this many e-folds of a faint mode, the eigenvalues must confirm the rate of the local theory.
_CONFIRMED_AFTER = 2
# A mode that ends a pattern must have grown by this many e-folds, however loose the tolerance.
_LEAST_E_FOLDS = 2
# The bound of the local theory overestimates the rates of a pattern about tenfold. So the eigenvalues are
# computed only for steps that are this many times longer than its inverse.
_LONG_STEP = 3
# On a large mesh in 2D or 3D they cost more than this many steps. A short run stays below that length
# instead, by a factor that leaves the bound room to rise.
_STEPS_FOR_EIGENVALUES, _SHORTER = 100, 0.8
# Eigenvalues cost as much as 5 steps or more. So they are computed again only once the fields have changed
# by this fraction, and then after a wait of this many steps, which grows by this factor while no mode grows.
_CHANGED, _FIRST_WAIT, _LONGER_WAIT = 0.05, 4, 1.5
# While a mode grows, the steps are short against its time, and its rate lasts for this many of them.
_UNSTABLE_WAIT = 24
# The wait also ends once dt has grown by this factor; or, in a model that depends on t, the run's age has.
_LONGER_STEP, _OLDER = 4, 1.1
# Without a local theory, a slow field may act as t does. There the age must have grown by this factor.
_MUCH_OLDER = 1.3
# Where only the bound of the local theory is used, a change of the fields counts by this fraction.
_ROUGH_BOUND = 0.1
# By dimension, the unknowns up to which eigenvalues are computed during a run.
_MOST_UNKNOWNS = {1: 200_000, 2: 30_000, 3: 5000}
# The limit for a model with nonlocal terms or a fluid, whose eigenvalues need iterative solves.
_MOST_UNKNOWNS_IF_NONLOCAL = 1000
# An eigenvalue with a larger relative uncertainty comes from nearly parallel modes, and is no growth rate.
_ONE_DIGIT = 0.1
# Below this fraction of its peak, a field without a supply is a trace.
_TRACE = 1e-2
# A long step of a model that depends on t could pass over a whole window of instability.
_FRACTIONS_OF_A_STEP = (0.25, 0.5, 0.75)


@dataclass(frozen=True)
class _Estimate:
    """The growing modes of one state."""

    state: State
    t: float
    dt: float
    rates: np.ndarray
    #: The upper bound on the rates.
    bound: float = math.inf
    #: Whether the rates come from the local theory.
    is_local: bool = False


@dataclass(frozen=True)
class _Arrival:
    """A state that a run has reached, and near which it may linger."""

    state: State
    t: float
    #: The relative error that a step could make at that time.
    error: float


class GrowthWatch:
    """Uses the local theory for a nearly uniform state, and the eigenvalues of the system for any other."""

    def __init__(self) -> None:
        #: The rate of the growing mode that needs the shortest steps, at the last state that was asked about.
        self.rate = 0j
        # The e-folds by which a mode has grown while it was too faint for the error control, and since when.
        self._faint_growth, self._faint_since = 0.0, 0.0
        self._has_varied, self._trusts_theory, self._has_failed = False, True, False
        # How often `_unstable_since` has computed eigenvalues.
        self._looks = 0
        self._told: set[str] = set()
        self._notes: list[str] = []

    def begin(self, system: System, start: float) -> None:
        """Forget the estimates, since the equations or the fields have been replaced."""
        self._system, self._start = system, start
        model = system.scheme.model
        # A compartment that no term reads only accumulates, and cannot make anything unstable.
        read = model.fields_in(*model.expressions) if model.compartments else set()
        self._has_active_compartment = not read.isdisjoint(model.compartments)
        self._local: _Estimate | None = None
        self._exact: _Estimate | None = None
        self._without_mode: State | None = None
        self._arrivals: list[_Arrival] = []
        self._previous: State | None = None
        self._wait, self._waited = float(_FIRST_WAIT), 0

    def __call__(self, old: State, new: State, t: float, dt: float) -> float:
        """The modulus of the `rate` for a step that ends at `t`, or 0 if no mode grows."""
        self.rate = 0j
        if self._without_mode and _change(self._without_mode, new) < _CHANGED:
            return 0.0
        self._without_mode, local = None, self._local_estimate(old, new, t, dt)
        rates = local.rates
        if not self._is_local(new):
            rates = self._exact_rates(new, t, dt, local.bound)
        self.rate = self._fastest(rates, t)
        return abs(self.rate)

    def longest_step(self, end: float) -> float:
        """The step that needs no eigenvalues, if it reaches this time at less cost than they would have."""
        graph, local = self._system.scheme.signal_graph, self._local
        are_costly = (
            graph.dimension > 1 and is_large(graph) and self._system.size <= _MOST_UNKNOWNS[graph.dimension]
        )
        if not (are_costly and local and not local.is_local and 0 < local.bound < math.inf):
            return math.inf
        step = _SHORTER * _LONG_STEP / local.bound
        return step if end - self._start < _STEPS_FOR_EIGENVALUES * step else math.inf

    def for_fixed_steps(self, old: State, new: State, t: float, dt: float) -> complex:
        """The rate by the local theory, which costs little; or 0 where that does not apply.

        No local theory covers a compartment that reads a field, so the eigenvalues are used there.
        """
        if self._is_local(new):
            return self._fastest(self._local_estimate(old, new, t, dt).rates, t)
        is_beyond_theory = self._has_active_compartment and not self._system.local_theory.is_complete
        return self._fastest(self._exact_rates(new, t, dt, math.inf), t) if is_beyond_theory else 0j

    def confirms(self, rate: complex, state: State, t: float) -> bool:
        """Whether the system has such a mode, or is too large to tell. If not, the theory is dropped."""
        exact = self._eigenvalues(state, t)
        self._trusts_theory = exact is None or 2 * abs(self._fastest(exact, t)) > abs(rate)
        return self._trusts_theory

    def after_step(self, state: State, t: float, advance: Advance, tolerance: float) -> list[str]:
        """Takes note of an accepted step, and returns any new notes.

        :param tolerance: the relative error that one step may make.
        """
        self._waited += 1
        before = self._faint_growth
        if advance.follows_faint_mode:
            self._faint_since = self._faint_since if before else t - advance.dt
            self._faint_growth += self.rate.real * advance.dt
        elif not self.rate:
            self._faint_growth = 0.0
        is_to_confirm = before < _CONFIRMED_AFTER <= self._faint_growth and self._is_local(state)
        if is_to_confirm and not self.confirms(self.rate, state, t):
            self._faint_growth = 0.0
        since = self._unstable_since(state, t, advance.dt, tolerance)
        if self._faint_growth > -math.log(tolerance):
            since = self._faint_since
        if since is not None:
            self._tell(
                "faint",
                f"the solution is unstable from about t = {since:.4g}, to a disturbance that is "
                "smaller than the errors that the tolerance allows. The steps follow its growth, but the "
                "time at which it shows, and its phase, may come from those errors. Compare with a smaller "
                "time.tolerance, or put a disturbance into the data.",
            )
        if self._faint_growth > _ABSENT:
            self._without_mode, self._faint_growth = state, 0.0
        notes, self._notes = self._notes, []
        return notes

    def _unstable_since(self, state: State, t: float, dt: float, tolerance: float) -> float | None:
        """Detect that the run leaves an unstable pattern through a mode that grew from numerical error.

        Returns the time at which the run reached that pattern, or None. `_exact_rates` misses such a mode
        if other transients keep the steps short, as when round-off breaks a symmetry.
        """
        arrivals, previous, self._previous = self._arrivals, self._previous, state
        if "faint" in self._told or previous is None:
            return None
        if arrivals and _change(arrivals[-1].state, state) < _CHANGED:
            return None
        speed = _change(previous, state) / dt
        # The pattern may lie at the edge of one arrival's range, so the one before it is kept too.
        self._arrivals = [*arrivals[-1:], _Arrival(state, t, tolerance * min(speed * (t - self._start), 1))]
        if not arrivals or self._has_failed or self._is_local(arrivals[-1].state):
            return None
        first, last = arrivals[0], arrivals[-1]
        if not 0 < first.error < _CHANGED:
            return None
        # A mode that has grown from that error to this change took a step or more for each e-fold, and
        # now moves the fields far faster than they have moved on average.
        e_folds, duration = max(math.log(_CHANGED / first.error), _LEAST_E_FOLDS), t - first.t
        if duration < e_folds * dt * 2**self._looks or speed * duration < e_folds * _CHANGED:
            return None
        if self._system.local_theory.growth_bound(last.state, last.t) * duration <= e_folds:
            return None
        rates = self._eigenvalues(last.state, last.t, is_brief=True)
        # A shock passes the tests above at every node that it reaches, so each look doubles the least stay.
        self._looks += 1
        return first.t if rates is not None and (rates.real * duration > e_folds).any() else None

    def _tell(self, key: str, note: str) -> None:
        if key not in self._told:
            self._told.add(key)
            self._notes.append(note)

    def _fastest(self, rates: np.ndarray, t: float) -> complex:
        growing = (rate for rate in rates.tolist() if rate.real * (t - self._start) > _LEAST_GROWTH)
        return complex(max(growing, key=abs, default=0))

    def _is_local(self, state: State) -> bool:
        theory = self._system.local_theory
        return self._trusts_theory and theory.is_complete and theory.is_nearly_uniform(state)

    def _local_estimate(self, old: State, new: State, t: float, dt: float) -> _Estimate:
        theory, last, is_local = self._system.local_theory, self._local, self._is_local(new)
        depends_on_time = self._system.forcing.depends_on_time
        # Fields that have always been uniform hold no wave that could grow.
        self._has_varied = self._has_varied or any(_variation(field.span) > SAME for field in new.values())
        if last and not theory.is_complete:
            return last
        if last and not depends_on_time and last.is_local == is_local:
            # A longer step is sensitive to a smaller change of the rates. The bound alone need not be sharp.
            change = _change(last.state, new) * (max(1, dt * last.bound) if is_local else _ROUGH_BOUND)
            if change < _CHANGED:
                return last
        bound, rates = theory.growth_bound(new, t), [np.empty(0)]
        if is_local:
            fractions = _FRACTIONS_OF_A_STEP if depends_on_time and dt * bound > 1 else ()
            rates = [
                theory.rates(old + fraction * (new - old), t - (1 - fraction) * dt, self._has_varied)
                for fraction in fractions
            ]
            rates.append(theory.rates(new, t, self._has_varied))
        self._local = _Estimate(new, t, dt, np.concatenate(rates), bound, is_local)
        return self._local

    def _exact_rates(self, state: State, t: float, dt: float, bound: float) -> np.ndarray:
        last, depends_on_time = self._exact, self._system.forcing.depends_on_time
        known = last.rates if last else np.empty(0)
        was_unstable = bool(self._fastest(known, t))
        # Without a bound, the eigenvalues are sought only where faint modes are common.
        is_suspect = bound < math.inf or depends_on_time or self._system.local_theory.is_nearly_uniform(state)
        is_suspect = is_suspect or self._has_active_compartment
        if not (was_unstable or (is_suspect and dt * bound >= _LONG_STEP)) or self._has_failed:
            return np.empty(0)
        if last:
            is_due = self._waited >= self._wait or dt >= _LONGER_STEP * last.dt
            if depends_on_time and bound < math.inf:
                is_due = is_due or t - self._start > _OLDER * (last.t - self._start)
            elif bound == math.inf:
                is_due = is_due or t - self._start > _MUCH_OLDER * (last.t - self._start)
            if not (is_due and (depends_on_time or _change(last.state, state) > _CHANGED)):
                return known
        rates = self._eigenvalues(state, t)
        self._has_failed = rates is None
        if rates is None and depends_on_time and bound < math.inf:
            self._tell(
                "unknown",
                f"from t = {t:.4g} the steps are long enough to damp a faint instability, and the "
                "eigenvalues that would show one could not be computed. To rule it out, set "
                f"time.max_dt = {1 / bound:.2g}.",
            )
        self._exact = _Estimate(state, t, dt, np.empty(0) if rates is None else rates)
        rate = self._fastest(self._exact.rates, t)
        if (
            last and abs(rate) * dt > 1 and not was_unstable
        ):  # the steps since the last look may have damped it
            self._faint_since = self._faint_since if self._faint_growth else last.t
            self._faint_growth += min(rate.real * max(t - dt - last.t, 0) / 2, _ABSENT / 2)
        self._waited, self._wait = 0, _UNSTABLE_WAIT if rate else _LONGER_WAIT * self._wait
        return self._exact.rates

    def _eigenvalues(self, state: State, t: float, is_brief: bool = False) -> np.ndarray | None:
        """The unstable eigenvalues of the system at this state, or None if they cannot be had.

        :param is_brief: do not try where that is slow, as iterative solves are far from rest.
        """
        system = self._system
        unknowns = system.size
        most = _MOST_UNKNOWNS[system.scheme.signal_graph.dimension]
        may_iterate = not is_brief and system.local_theory.is_complete
        # The integrals in a compartment's rate are rows of the sparse Jacobian.
        may_be_sparse = system.local_theory.is_complete or system.scheme.model.compartments
        if unknowns > (most if may_be_sparse else _MOST_UNKNOWNS_IF_NONLOCAL):
            return None
        try:
            with np.errstate(all="ignore"):
                equations = SteadyEquations(system, self._without_noise(state), t, is_frozen=True)
                linear = Linearisation(equations, equations.start)
                if not (may_iterate or linear.is_assembled or unknowns <= _MOST_UNKNOWNS_IF_NONLOCAL):
                    return None
                found = spectrum(linear, stable=1, is_brief=is_brief)
        except (InputError, SolverError):
            return None
        if found.is_doubtful:
            return None
        # A species that is absent could invade, but the equations keep it absent. Where it is a trace, the
        # error control follows it on its own scale.
        is_trace = np.zeros(len(linear.scales), dtype=bool)
        for name in system.traces.regrowing:
            low, high = state[name].span
            is_low = (low >= 0) & (state[name].values < _TRACE * high)
            is_unsupplied = (system.traces.pace(name, state, t) > 0) | (state[name].values == 0)
            is_trace[equations.parts[name]] = is_low & is_unsupplied
        rates = [
            value
            for value, error, shape in zip(
                found.values[: found.unstable], found.uncertainties, found.shapes.T
            )
            if error < _ONE_DIGIT * abs(value)
            and equations.largest(shape)[linear.is_absent].max(initial=0) < NEARLY_SAME
            and equations.largest(shape * is_trace).max() < equations.largest(shape).max()
        ]
        return np.array(rates, dtype=complex)

    def _without_noise(self, state: State) -> State:
        """The state with a floor under the tails that the error control does not follow.

        Their ratios from node to node are noise, which a sensitivity such as 1/v turns into false modes.
        """
        raised, floors = {}, {name: SAME * field.magnitude for name, field in state.items()}
        for name in set(state).difference(self._system.traces.regrowing, self._system.species):
            values = state[name].values
            raised[name] = np.where(values > 0, np.maximum(values, floors[name]), values)
        return state.replaced(raised)


def _variation(span: tuple[float, float]) -> float:
    low, high = span
    return (high - low) / (max(high, -low) or 1.0)


def _change(old: State, new: State) -> float:
    """The largest difference between two states, relative to the size of the field in which it lies."""
    return max(
        field.distance(old[name]) / (max(old[name].magnitude, field.magnitude) or 1.0)
        for name, field in new.items()
    )
