"""The steady state nearest to some fields, however far that is."""

from contextlib import suppress

import numpy as np

from ..errors import SolverError
from ..linear.solvers import times
from ..model.switches import integral_comparisons
from ..runtime.parallel import global_sum, total
from ..solvers.problem import Problem
from ..system.notes import leak_notes
from ..tolerances import SAME
from .equations import SteadyEquations
from .linearisation import Linearisation
from .newton import Solution, Stalls, Travels, solve
from .remarks import threshold_notes

# From the start, and from a state on the way.
_FIRST_ITERATIONS, _LATER_ITERATIONS = 80, 12
# If Newton's method has moved the fields by more than this fraction, another state may be nearer.
_NEAR = 0.1
# A field is on its way to 0 if Newton's method has taken it below this fraction of its start.
_FALLEN = 0.1
# A step in pseudo-time aims at the first change, and is made again above the second. Its length changes by
# at most the factor.
_AIMED_AT, _TOO_MUCH, _FACTOR = 0.15, 0.6, 4
_MOST_STEPS, _STEPS_BETWEEN_TRIES = 400, 8
# The search ends once so many tries have found a travelling pattern next to the fields.
_ARRIVALS = 3
# Fields that still grow in a step so many times as long as the slowest diffusion will never rest.
_FOR_EVER = 1e10
# A step that is so many times as long as the fastest row's time smooths over a cell or two, and no further.
_SHORT_STEP = 100
# Fields travel if a rigid motion explains their rate of change up to this fraction. It must change them by
# this fraction of their gradient.
_RIGID, _VISIBLE = 0.05, 1e-2
_ON_A_SWITCH = (
    "A state that rests on a switch in the reactions, which is then partly on, cannot be found. Smooth the "
    "switch, as with tanh. There may also be no steady state."
)


def nearest_state(equations: SteadyEquations, start: np.ndarray) -> Solution:
    """By Newton's method, and by following the flow. Raises SolverError if neither finds one."""
    found, failures = list[Solution](), list[SolverError]()
    if equations.system.scheme.model.multipliers:
        start = _with_multipliers(equations, start)
    try:
        solution = _by_newton(equations, start)
        if _distance(equations, start, solution.point) <= _NEAR:
            return solution
        found.append(solution)
    except SolverError as error:
        failures.append(error)
    try:
        found.append(_by_pseudo_time(equations, start, _MOST_STEPS // (4 if found else 1)))
    except SolverError as error:
        failures.append(error)
    if not found:
        causes = "; and in pseudo-time ".join(dict.fromkeys(map(str, failures)))
        failure = SolverError(f"found no steady state: {causes}")
        system = equations.system
        notes = [system.moving_features.note(equations.state(start), equations.t), *leak_notes(system)]
        model = system.scheme.model
        if any(threshold_notes(equations)) or integral_comparisons(model.expressions, model.derived):
            notes.append(_ON_A_SWITCH)
        failure.advice = " ".join(note[0].upper() + note[1:] for note in notes if note) or (
            "There may be none. A run shows where the fields go, and its end may be a better start."
        )
        raise failure
    points = [solution.point for solution in found]
    return min(found, key=lambda solution: round(_distance(equations, start, solution.point, points), 6))


def _with_multipliers(equations: SteadyEquations, point: np.ndarray) -> np.ndarray:
    """The point after a very short step. That gives the obstacles their multipliers, which initial data lack.

    With those at 0, Newton's method would release every node from its bound.
    """
    system, sizes = equations.system, equations.largest(point).tolist()
    problem = Problem(system, dict(zip(system.balances, sizes)), adaptive=True)
    with suppress(SolverError), np.errstate(all="ignore"):
        dt = _SHORT_STEP / Linearisation(equations, point).fastest
        return equations.point(problem.solve(equations.state(point), equations.t, dt), point[-1])
    return point


def _by_newton(equations: SteadyEquations, start: np.ndarray) -> Solution:
    """At a multiple root such as that of u² at 0, each step takes off only a fraction, until round-off wins.

    So if Newton's method stalls after some fields have fallen, it goes on with those at 0.
    """
    try:
        return solve(equations, start, None, _FIRST_ITERATIONS)
    except Stalls as error:
        assert error.point is not None
        emptied = equations.without_traces(error.point, _FALLEN / SAME * equations.largest(start))
        if emptied is error.point:
            raise
        return solve(equations, emptied, None, _LATER_ITERATIONS)


def travel_time(equations: SteadyEquations, start: np.ndarray, found: Solution) -> float | None:
    """The time in which the start travels once round the domain, if it does so and is far from the state."""
    scales = equations.largest(start)
    scales[scales == 0] = np.inf
    motions = equations.symmetries.directions(equations.state(start), scales, _VISIBLE)
    if not motions.shape[1] or _distance(equations, start, found.point) <= _RIGID * _NEAR:
        return None
    mass = equations.mass()
    masses = mass.getRowSum().array_r
    weights = np.sqrt(equations.shares) / equations.spread(scales) / np.where(masses > 0, masses, np.inf)
    columns = weights[:, None] * np.column_stack(
        [*(times(mass, motion) for motion in motions.T), equations.rate(start)]
    )
    products = total(equations.comm, columns.T @ columns)
    speeds = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0]
    if not speeds @ products[:-1, -1] > (1 - _RIGID**2) * products[-1, -1]:
        return None
    return equations.symmetries.round_trip / float(np.linalg.norm(speeds))


def _distance(
    equations: SteadyEquations, start: np.ndarray, point: np.ndarray, others: list[np.ndarray] | None = None
) -> float:
    """The root mean square of the difference, with each field of the model as a fraction of its largest."""
    scales = np.max([equations.largest(fields) for fields in (start, point, *(others or []))], axis=0)
    scales[[variable.is_multiplier for variable in equations.system.variables]] = np.inf
    scales[(scales == 0) | (np.arange(len(scales)) >= len(equations.system.balances))] = np.inf
    return (
        global_sum(equations.comm, equations.shares * ((point - start)[:-1] / equations.spread(scales)) ** 2)
        ** 0.5
    )


def _by_pseudo_time(equations: SteadyEquations, point: np.ndarray, most: int) -> Solution:
    """Implicit steps that grow without limit, and so are not put off by an oscillation either."""
    system, seen = equations.system, equations.largest(point)
    with np.errstate(all="ignore"):
        linear = Linearisation(equations, point)
    dt, elapsed, arrivals, has_failed = _AIMED_AT / linear.slowest / _FACTOR, 0.0, 0, False
    cause, problem, scheme = f"the fields do not come to rest in {most} steps", None, None
    for step in range(1, most + 1):
        if problem is None or system.scheme is not scheme:
            problem, scheme = (
                Problem(system, dict(zip(system.balances, seen.tolist())), adaptive=True),
                system.scheme,
            )
        try:
            new = equations.point(problem.solve(equations.state(point), equations.t, dt), point[-1])
        except SolverError:
            dt, has_failed = dt / _FACTOR, True
            if dt < SAME * elapsed:
                raise SolverError("the steps become too short to go on, as at a blow-up") from None
            continue
        # Against all that a field has been, so that one which dies out does not hold the steps back.
        largest = np.maximum(seen, equations.largest(new))
        changes = equations.largest(new - point)[seen > 0] / largest[seen > 0]
        change = changes[: len(system.balances)].max(initial=0)
        taken, dt = dt, dt / np.clip(change / _AIMED_AT, 1 if has_failed else 1 / _FACTOR, _FACTOR)
        has_failed = False
        if change > _TOO_MUCH and step < most / 4:
            continue
        if dt * linear.slowest > _FOR_EVER and (largest > (1 + _AIMED_AT / _FACTOR) * seen).any():
            raise SolverError(f"the fields still grow after {_FOR_EVER:g} diffusion times")
        point, seen, elapsed = equations.without_traces(new, largest), largest, elapsed + taken
        equations.recalibrate(point)
        if step % _STEPS_BETWEEN_TRIES == 0 or change < _AIMED_AT / _FACTOR**4:
            try:
                found = solve(equations, point, None, _LATER_ITERATIONS)
                if _distance(equations, point, found.point) <= _NEAR or step > most / 2:
                    return found
            except Travels as error:
                cause = str(error)
                arrivals += _distance(equations, point, error.point) <= _NEAR
                if arrivals == _ARRIVALS:
                    raise
            except SolverError:
                pass
    raise SolverError(cause)
