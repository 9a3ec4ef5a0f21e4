"""How a run has ended."""

from dataclasses import replace

import numpy as np

from ..errors import InputError, SolverError
from ..simulation.diagnostics import magnitude
from ..simulation.observer import INTERRUPTED, Observer
from ..simulation.resting import AT_REST, pace, rest_of
from ..simulation.simulation import Simulation
from ..steady.rest import ARRIVED, Rest
from . import collapse
from .course import Course
from .cycles import steady_period
from .outcome_record import (  # noqa: F401
    COLLAPSE,
    EXTINCT,
    MEASURES,
    OSCILLATING,
    OUTCOMES,
    STEADY,
    TRAVELLING,
    UNIFORM,
    UNSETTLED,
    Outcome,
)
from .pattern import peaks_and_wavelength
from .stability import stability_verdict
from .travel import steady_speed
from .trends import LAST_PART

# Fields within this share of a stable state have settled there. A fainter ripple is no pattern yet.
_NEAR = 1e-3
# By dimension, the unknowns up to which the eigenvalues take less than about a minute.
_MOST_UNKNOWNS = {1: 2_000_000, 2: 300_000, 3: 30_000}


class OutcomeWatch(Observer):
    """Follows a run, and then has its `outcome`. An :class:`OutputFolder` holds one of its own.

    >>> scheme = ks.VertexScheme(ks.models.keller_segel(k1=3), ks.box_mesh(0, 3, 30))
    >>> simulation = ks.Simulation(scheme, {"u": lambda x: 1 + x / 10, "v": 1}, dt=0.1, tolerance=1e-3)
    >>> watch = ks.OutcomeWatch()
    >>> _ = simulation.run(1000, watch, stop_when_steady=True)
    >>> print(watch.outcome)
    steady, 1 peak, wavelength 6

    :param eigenvalues: whether to compute the stability of a state at rest. That takes LU factorisations,
        which can need more memory than the run. Without it, only linear theory can confirm such a state.
    """

    def __init__(self, eigenvalues: bool = True) -> None:
        self.eigenvalues = eigenvalues
        #: The :class:`Outcome` of the last run, or None before it has ended.
        self.outcome: Outcome | None = None
        self.course = Course()

    def start(self, simulation: Simulation, end: float) -> None:
        if self.course.times and self.course.times[-1] > simulation.t:  # it is another run
            self.course = Course()
        self.outcome, self._end = None, end
        self.handle(simulation)

    def handle(self, simulation: Simulation) -> None:
        self.course.record(simulation, self._end)

    def finish(self, simulation: Simulation) -> None:
        if simulation.stop_reason == INTERRUPTED or not simulation.steps:
            self.outcome = Outcome(UNSETTLED, remark="the run has not ended")
        else:
            self.outcome = _with_pattern(_behaviour(simulation, self.course, self.eigenvalues), simulation)


def _behaviour(simulation: Simulation, course: Course, eigenvalues: bool) -> Outcome:
    verdicts = [collapse.collapse_report(simulation).verdict] if simulation.system.species else []
    if collapse.COLLAPSE in verdicts:
        return Outcome(COLLAPSE)
    if collapse.CANNOT_TELL in verdicts:
        return Outcome(UNSETTLED, remark="the mesh cannot tell a narrow peak from a collapse")

    start, end = simulation.memory.start, simulation.t
    since, times = end - LAST_PART * (end - start), np.array(course.times)
    # A field that has all but died out must not count as large.
    means = course.scaled(since, _NEAR * np.array([simulation.memory.scales[n] for n in simulation.fields]))
    # Where the model depends on t, the fields may follow a state that is steady only for the moment.
    is_driven = (
        "t" in simulation.scheme.model.arguments and np.ptp(means[times >= since], axis=0).max() > _NEAR
    )
    rest = _rest(simulation, is_driven, eigenvalues)
    if rest.is_stable and rest.absent.issuperset(_populations(simulation)):
        return Outcome(EXTINCT)
    if rest.is_stable and rest.distance <= _NEAR:
        remark = rest.unresolved and f"the mesh is too coarse for {rest.unresolved}"
        return Outcome(UNIFORM if rest.is_uniform else STEADY, remark=remark)

    period = steady_period(times, means, since, simulation.tolerance or 0.0)
    if speed := steady_speed(course.motions, start, end):
        return Outcome(TRAVELLING, period=period, speed=speed)
    if period:
        return Outcome(OSCILLATING, period=period)
    if rest.distance <= _NEAR:
        return Outcome(UNSETTLED, remark=rest.doubt)
    change = (
        "are still changing"
        if pace(simulation) > ARRIVED
        else "hardly change, but are near no steady state that was found"
    )
    return Outcome(UNSETTLED, remark=f"the fields {change}")


def _populations(simulation: Simulation) -> list[str]:
    """The fields that can become extinct."""
    return simulation.system.species or list(simulation.fields)


def _rest(simulation: Simulation, is_driven: bool, eigenvalues: bool) -> Rest:
    row, scales, graph = simulation.diagnostics, simulation.memory.scales, simulation.scheme.signal_graph
    # Once the species are gone, it does not matter how far the signals are from rest.
    has_faded = all(magnitude(row, name) <= ARRIVED * scales[name] for name in _populations(simulation))
    if not has_faded and (is_driven or pace(simulation) > 1):
        return Rest(np.inf)
    unknowns = sum(field.graph.size for field in simulation.past.state.values())
    unknowns += simulation.system.fluid.size if simulation.system.fluid else 0
    try:
        if not eigenvalues and simulation.stop_reason != AT_REST:
            raise InputError("output.eigenvalues is false")
        if unknowns > _MOST_UNKNOWNS[graph.dimension] and simulation.stop_reason != AT_REST:
            raise InputError(f"{unknowns} unknowns are too many. `ks-firedrake steady` has no such limit")
        return rest_of(simulation, np.inf if has_faded else _NEAR)
    except (InputError, SolverError, MemoryError) as error:
        doubt = f"the stability of this state was not computed: {str(error).rstrip('.')}"
        return _uniform_by_theory(simulation) or Rest(
            0.0 if pace(simulation) < _NEAR else np.inf, doubt=doubt
        )


def _uniform_by_theory(simulation: Simulation) -> Rest | None:
    """If the fields are near a constant state that linear theory calls stable on this domain."""
    row, model = simulation.diagnostics, simulation.scheme.model
    sizes = simulation.memory.scales
    moving = [name for name in model.field_names if name not in model.elliptic]
    if any(row[f"{name}_max"] - row[f"{name}_min"] > 2 * _NEAR * sizes[name] for name in moving):
        return None
    theory = stability_verdict(simulation)
    if theory.obstacle or (theory.instability and (theory.mode or theory.nearest is None)):
        return None
    distance = max(
        abs(row[f"{name}_{end}"] - theory.state[name]) / (abs(theory.state[name]) or sizes[name] or 1.0)
        for name in moving
        for end in ("min", "max")
    )
    absent = frozenset(name for name, value in theory.state.items() if not value)
    return Rest(distance, distance <= _NEAR, absent=absent, is_uniform=True)


def _with_pattern(found: Outcome, simulation: Simulation) -> Outcome:
    name, field = next(iter(simulation.past.state.items()))
    least = (ARRIVED if found.outcome == STEADY else _NEAR) * magnitude(simulation.diagnostics, name)
    if found.outcome in (EXTINCT, UNIFORM) or np.ptp(field.span) <= least:
        return found
    peaks, wavelength = peaks_and_wavelength(field)
    # A lone peak is half a wave or a whole one at rest, or on a ring. Otherwise it is a front or a blob.
    repeats = (
        peaks > 1 or found.outcome == STEADY or (found.outcome != UNSETTLED and field.graph.periods.any())
    )
    return replace(
        found, peaks=peaks, wavelength=wavelength if repeats and found.outcome != COLLAPSE else None
    )
