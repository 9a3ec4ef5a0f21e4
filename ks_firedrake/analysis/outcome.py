"""How a run has ended."""

from dataclasses import replace

import numpy as np

from ..meshes.graph import Graph
from ..runtime.parallel import anywhere, global_maxima
from ..simulation.observer import INTERRUPTED, Observer
from ..simulation.simulation import Simulation
from ..steady.rest import ARRIVED
from ..system.state import Field
from ..tolerances import SAME
from . import collapse
from .course import Course, size_in_a_cycle
from .cycles import steady_period
from .future import extreme_times
from .outcome_record import COLLAPSE, EXTINCT, OSCILLATING, STEADY, TRAVELLING, UNIFORM, UNSETTLED, Outcome
from .pattern import FAINT, peaks_and_wavelength
from .settling import NEAR, populations, settled_outcome
from .travel import first_moving, steady_speed
from .trends import LAST_PART

# A wave's speed times its period is taken for its wavelength if the two agree to this fraction.
_SAME_LENGTH = 0.1
# A front that is no wave train may have this many peaks: its crest, and the plateaus on its two sides.
_PEAKS_OF_A_FRONT = 3
# A rare field is growing if it gains this factor over one cycle.
_GROWING = 1.002
# A field is flat in a direction in which its slope is below this fraction of its steepest.
_ACROSS = 0.1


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
            found = _behaviour(simulation, self.course, self.eigenvalues)
            self.outcome = _with_pattern(found, simulation, self.course)


def _behaviour(simulation: Simulation, course: Course, eigenvalues: bool) -> Outcome:
    verdict = collapse.collapse_report(simulation).verdict if simulation.system.densities else None
    if verdict == collapse.COLLAPSE:
        return Outcome(COLLAPSE)
    if verdict == collapse.CANNOT_TELL:
        return Outcome(UNSETTLED, remark="the mesh cannot tell a narrow peak from a collapse")

    start, end = simulation.memory.start, simulation.t
    since, times = end - LAST_PART * (end - start), np.array(course.times)
    # A field that has all but died out must not count as large.
    means = course.scaled(
        since, NEAR * np.array([simulation.memory.scales[n] for n in simulation.past.state])
    )
    settled = settled_outcome(simulation, eigenvalues)
    # Periodic forcing may keep up an oscillation that is tiny against the field, as for one in kelvin.
    may_be_forced = settled and settled.outcome in (UNIFORM, STEADY) and extreme_times(simulation)
    if settled and settled.outcome != UNSETTLED and not may_be_forced:
        return settled

    period = steady_period(times, means, since, simulation.tolerance or 0.0)
    if period and (name := _recovering(simulation, course, period)):
        return Outcome(UNSETTLED, remark=f"{name} is rare, but grows from cycle to cycle")
    if settled and may_be_forced and not period:
        return settled
    if speed := steady_speed(course.motions, start, end, repeats=bool(period)):
        return Outcome(TRAVELLING, period=period, speed=speed)
    if period:
        return Outcome(OSCILLATING, period=period)
    if settled:
        return settled
    if simulation.pace > ARRIVED:
        return Outcome(UNSETTLED, remark=_still_changing(simulation))
    return Outcome(UNSETTLED, remark="the fields hardly change, but are near no steady state that was found")


def _still_changing(simulation: Simulation) -> str:
    past, memory = simulation.past, simulation.memory
    sizes = memory.sizes(past.state) | dict.fromkeys(simulation.compartments, np.inf)
    if past.last_change(sizes) * (simulation.t - memory.start) > ARRIVED * past.steps[0]:
        return "the fields are still changing"
    return "the fields are at rest, but a compartment keeps changing"


def _recovering(simulation: Simulation, course: Course, period: float) -> str | None:
    """A field that is too rare to count in a cycle, and is growing back."""
    for index, (name, field) in enumerate(simulation.past.state.items()):
        is_rare = field.magnitude < NEAR * simulation.memory.scales[name]
        if is_rare and name in simulation.system.traces.regrowing and course.gain(index, period) > _GROWING:
            return name
    return None


def _with_pattern(found: Outcome, simulation: Simulation, course: Course) -> Outcome:
    """Add the peaks and the wavelength: those of the last state, or of a cycle's most pronounced phase."""
    if found.outcome in (EXTINCT, UNIFORM):
        return found
    first, name = next(iter(simulation.fields)), _first_survivor(simulation, course)
    field, pattern = simulation.past.state[name], None
    if not anywhere(field.graph.comm, field.graph.links > 0):  # a weak form's own space tells no neighbours
        return found
    if name != first and found.outcome == OSCILLATING:  # only the first field's crests are on record
        return found
    if found.outcome == TRAVELLING and first_moving(simulation.past) not in (first, name):
        return found  # the pattern of a habitat at rest is not that of the wave
    if found.outcome == OSCILLATING and found.period:
        # A crest is recognised only once it has passed, so the last whole cycle may lie further back.
        pattern = course.crests.strongest(since=simulation.t - 2 * found.period)
    size = size_in_a_cycle(simulation, name) if found.outcome == OSCILLATING else field.magnitude
    least = (ARRIVED if found.outcome == STEADY else FAINT) * size
    if pattern is None and np.ptp(field.span) <= max(least, SAME * simulation.memory.scales[name]):
        return found
    peaks, wavelength = pattern or peaks_and_wavelength(field)
    # A lone peak is half a wave or a whole one at rest, or on a ring. Otherwise it is a front or a blob.
    is_ring = found.outcome != UNSETTLED and _varies_round_a_ring(field)
    is_front = found.outcome == TRAVELLING and not found.period
    repeats = found.outcome == STEADY or is_ring or peaks > (_PEAKS_OF_A_FRONT if is_front else 1)
    if name != first:
        choice = f"{first} dies out, so the pattern is that of {name}"
        found = replace(found, remark=f"{found.remark}; {choice}" if found.remark else choice)
    found = replace(
        found, peaks=peaks, wavelength=wavelength if repeats and found.outcome != COLLAPSE else None
    )
    return _as_wave_train(found, field.graph)


def _varies_round_a_ring(field: Field) -> bool:
    """Whether it varies along a periodic direction, unlike a plane front in a channel with periodic sides."""
    slopes = global_maxima(field.graph.comm, list(np.abs(field.graph.gradient(field.values)).T))
    return bool((slopes[field.graph.periods > 0] > _ACROSS * slopes.max()).any())


def _first_survivor(simulation: Simulation, course: Course) -> str:
    """The first population that is not dying out; or the very first, if all are."""
    names, memory = [name for name in populations(simulation) if name in simulation.fields], simulation.memory
    since = simulation.t - LAST_PART * (simulation.t - memory.start)
    for index, name in enumerate(names):
        is_rare = simulation.past.state[name].magnitude <= NEAR * memory.sizes(simulation.past.state)[name]
        if not (is_rare and course.is_dying_out(index, since, memory.scales[name])):
            return name
    return names[0]


def _as_wave_train(found: Outcome, graph: Graph) -> Outcome:
    """Make wavelength = speed·period hold exactly, by replacing the least accurate of the three.

    A periodic mesh fixes the wavelength, and the period is timed over whole cycles. The speed comes from
    gradients, but it is better known than the distance between peaks that a wall cuts off.
    """
    if not (found.speed and found.period and found.wavelength):
        return found
    distance, wavelength = found.speed * found.period, found.wavelength
    if graph.dimension == 1 and not graph.periods.any():
        return replace(found, wavelength=distance)
    if graph.dimension == 1:  # one wave may have several peaks
        length = float(graph.periods.max())
        wavelength = length / max(round(length / distance), 1)
    if abs(distance / wavelength - 1) > _SAME_LENGTH:  # such as a blob that crosses a torus
        return found
    if graph.periods.any():
        return replace(found, wavelength=wavelength, speed=wavelength / found.period)
    return replace(found, wavelength=distance)
