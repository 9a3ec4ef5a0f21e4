"""Follows a branch and those that leave it, one step at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from .curve import FIRST_STEP, Metric, Sample, at_value, on_plane, step_from, way_to_extinction
from .equations import Parameter, SteadyEquations
from .events import ENCLOSED, Event, examined
from .junctions import Junction, departures
from .newton import Solution
from .records import BRANCH, WORDS, Branch, Point
from .remarks import DOUBTFUL, NEUTRAL, threshold_notes, unresolved_state
from .search import nearest_state

_MOST_STEPS, _MOST_BRANCHES = 2000, 200
# With so many times as much detail as the mesh resolves, or after so many steps with too much, a branch would
# go on with states that only the mesh has.
_HOPELESS, _MOST_UNRESOLVED = 3, 60
# A branch leaves for infinity if a field grows so many times within this share of the parameter's unit.
_GROWTH, _STANDSTILL = 30, 2e-3


class Visit(NamedTuple):
    """A state that is to become a row."""

    branch: int
    point: np.ndarray
    unstable: int


@dataclass
class Trail:
    """Where the present branch has got to."""

    #: The last two samples, or the only one.
    samples: list[Sample]
    sizes: np.ndarray
    length: float
    #: The sizes and the parameter's value, when the fields last were far smaller.
    milestone: tuple[list[float], float]
    steps: int = 0
    #: For how many steps the mesh has been too coarse.
    unresolved: int = 0


@dataclass
class Explorer:
    """Its fields are all that a checkpoint needs.

    :param depth: the most switches from branch 0.
    """

    equations: SteadyEquations
    depth: int
    branches: list[Branch] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    junctions: list[Junction] = field(default_factory=list)
    #: For the user, by subject.
    notes: dict[str, str] = field(default_factory=dict)
    rows: int = 0
    #: Whether the mesh has been fine enough anywhere. It never is for a jump that the model prescribes.
    was_resolved: bool = False
    trail: Trail | None = None

    @property
    def parameter(self) -> Parameter:
        return self.equations.parameter

    def steps(self) -> Iterator[list[Visit]]:
        """The new rows of each step. Between two steps, the work may be stored or left."""
        if not self.branches:
            yield self._begin()
        yield from self._follow()
        for junction in self.junctions:  # it grows meanwhile
            if not junction.is_explored and self.branches[junction.branch].depth < self.depth:
                yield from self._explore(junction)

    def _begin(self) -> list[Visit]:
        equations, parameter = self.equations, self.equations.parameter
        self.notes |= {note: note for note in threshold_notes(equations)}
        point = nearest_state(equations, equations.start).point
        first = Sample.of(*at_value(equations, point, parameter.last - parameter.first))
        self.branches.append(Branch(0, None, first.value, 0))
        self._set_out(first, np.zeros(len(equations.parts)))
        return [self._visit(first)]

    def _set_out(self, first: Sample, sizes: np.ndarray) -> None:
        sizes = Metric(self.equations, sizes, first.value).at(first).sizes
        self.trail = Trail([first], sizes, FIRST_STEP, (sizes.tolist(), first.value))

    def _explore(self, junction: Junction) -> Iterator[list[Visit]]:
        value, tried = float(junction.point[-1]), []
        try:
            for departure in departures(self.equations, junction):
                tried.append(departure is not None)
                visits = self._leave(junction, *departure) if departure else []
                yield visits
                yield from self._follow()
        except SolverError as error:
            self.notes[f"lost {value}"] = f"branches that leave {self.where(value)} may be missing: {error}."
        if tried and not any(tried):
            self.notes[f"lost {value}"] = (
                f"found no branch that leaves the branch point at {self.where(value)}."
            )
        junction.is_explored = True

    def _leave(self, junction: Junction, solution: Solution, tangent: np.ndarray) -> list[Visit]:
        """Begin a branch with this state, unless one is known to go that way."""
        equations, linear, value = self.equations, solution.steps.linear, float(junction.point[-1])
        low, high = equations.parameter.range
        way, sizes = solution.point - junction.point, np.where(linear.is_zero, 0, linear.field_scales)
        metric = Metric(equations, np.where(junction.sizes > 0, junction.sizes, sizes), value)
        if not low < solution.point[-1] < high or not junction.take(metric, way, solution.steps.is_pinning):
            return []
        if len(self.branches) >= _MOST_BRANCHES:
            self.notes["too many"] = (
                f"only {_MOST_BRANCHES} branches were followed. Narrow the range, or lower the depth."
            )
            return []
        first, parent = Sample.of(solution, tangent), self.branches[junction.branch]
        self.branches.append(Branch(len(self.branches), parent.number, value, parent.depth + 1))
        self._set_out(first, junction.sizes)
        return [self._row(junction.point, first.spectrum.unstable), self._visit(first)]

    def _follow(self) -> Iterator[list[Visit]]:
        while self.trail:
            visits: list[Visit] = []
            try:
                ending = self._step(self.trail, visits)
            except SolverError as error:
                ending = f"it cannot go on from {self.where(self.trail.samples[-1].value)}: {error}"
            if ending:
                self.branches[-1].ending, self.trail = ending, None
            yield visits

    def _step(self, trail: Trail, visits: list[Visit]) -> str | None:
        """Adds to the visits. Returns why the branch ends there, if it does."""
        last = trail.samples[-1]
        metric = Metric(self.equations, trail.sizes, last.value)
        new, trail.length = step_from(metric, last, trail.length)
        passed = list(examined(metric, trail.samples[0] if len(trail.samples) > 1 else None, last, new))
        for place, each in enumerate(passed):
            if isinstance(each, Sample):
                visits.append(self._visit(each))
                trail.samples = [trail.samples[-1], each]
                continue
            after = next(later for later in passed[place:] if isinstance(later, Sample))
            unstable = min(trail.samples[-1].spectrum.unstable, after.spectrum.unstable)
            visits.append(self._row(each.point, unstable))
            if ending := self._pass(metric, each, after):
                return ending
        if last.spectrum.neutral and new.spectrum.neutral and trail.length > 4 * FIRST_STEP:
            self.notes.setdefault(
                "neutral", f"at {self.where(new.value)} on branch {len(self.branches) - 1}, {NEUTRAL}"
            )
        trail.steps, metric = trail.steps + 1, metric.at(new)
        trail.sizes = metric.sizes
        if new.value in self.parameter.range:
            return f"it reaches {self.where(new.value)}"
        return self._extinction(metric, trail, visits) or self._too_fine(trail) or self._endless(trail)

    def _extinction(self, metric: Metric, trail: Trail, visits: list[Visit]) -> str | None:
        """Where a whole field and an eigenvalue reach 0, the branch meets one without that field."""
        equations, last = self.equations, trail.samples[-1]
        way, name = way_to_extinction(metric, last)
        before, now = (np.abs(each.spectrum.values).min(initial=np.inf) for each in trail.samples)
        if not (way < ENCLOSED / 2 and now < before / 2):
            return None
        change = last.tangent * (way / metric.length(last.tangent))
        if not self.parameter.range[0] < last.value + change[-1] < self.parameter.range[1]:
            return None
        point = equations.moved(last.point, change)
        survives = (
            equations.largest(point) > equations.largest(last.point) / 10
        )  # fields that it feeds go too
        point[:-1] *= equations.spread(survives)
        visits.append(self._row(point, last.spectrum.unstable))
        self._pass(metric, Event(BRANCH, point, last.tangent), last)
        return f"{name} dies out at {self.where(point[-1])}"

    def _too_fine(self, trail: Trail) -> str | None:
        before, last = trail.samples
        trail.unresolved = trail.unresolved + 1 if last.unresolved else 0
        self.was_resolved |= not before.unresolved
        if not (self.was_resolved and last.unresolved):
            return None
        is_hopeless = unresolved_state(self.equations, last.point, last.scales, _HOPELESS)
        if is_hopeless or trail.unresolved > _MOST_UNRESOLVED:
            return f"the mesh cannot follow it beyond {self.where(last.value)}"
        return None

    def _endless(self, trail: Trail) -> str | None:
        value, (sizes, earlier) = trail.samples[-1].value, trail.milestone
        if any(now > _GROWTH * then > 0 for now, then in zip(trail.sizes, sizes)):
            if abs(value - earlier) < _STANDSTILL * self.parameter.unit(earlier):
                return f"it grows without bound near {self.where(value)}"
            trail.milestone = trail.sizes.tolist(), value
        if trail.steps >= _MOST_STEPS:
            return f"it was left at {self.where(value)}, after {_MOST_STEPS} steps"
        return None

    def _pass(self, metric: Metric, event: Event, beside: Sample) -> str | None:
        """Note an event in the last row, next to a sample. Returns why the branch ends there, if it does."""
        branch, value = self.branches[-1], float(event.point[-1])
        reach = ENCLOSED if event.is_tip else ENCLOSED / 4
        near = (each for each in self.junctions if metric.length(each.point - event.point) < reach)
        nearest = min(near, key=lambda each: metric.length(each.point - event.point), default=None)
        # A branch's own points may lie as close, and it has passed those only just now.
        if event.kind == BRANCH and nearest and (nearest.branch != branch.number or event.is_tip):
            if not event.is_tip and nearest.is_along_parent(metric, event.tangent):
                return f"it runs into branch {nearest.branch} at {self.where(value)}"
            nearest.take(metric, -event.tangent, beside.is_mobile)
            if nearest.take(metric, event.tangent, beside.is_mobile):
                return None
            if (branch.parent, branch.start) == (nearest.branch, nearest.point[-1]):
                return f"it closes a loop at {self.where(value)}"
            return f"it joins branch {nearest.branch} at {self.where(value)}, and what lies beyond is known"
        self.points.append(
            Point(event.kind, branch.number, value, event.multiplicity, event.frequency, self.rows - 1)
        )
        if event.unresolved:
            self.notes.setdefault(
                f"mode {branch.number}",
                f"the mesh is too coarse for the mode of the {WORDS[event.kind]} at {self.where(value)} on "
                f"branch {branch.number}, so its place may be off. Use more cells.",
            )
        if event.kind == BRANCH:
            self.junctions.append(
                Junction(event.point, event.tangent, branch.number, metric.sizes, event.multiplicity)
            )
        if event.kind == BRANCH and beside.unresolved and self.was_resolved and branch.depth < self.depth:
            self.junctions[-1].is_explored = True
            self.notes["left"] = "where the mesh is too coarse for a branch, none that leaves it is followed."
        if event.is_tip and beside.is_mobile:
            return f"beyond {self.where(value)} it repeats itself in another place"
        return None

    def _visit(self, sample: Sample) -> Visit:
        number, where = self.branches[-1].number, self.where(sample.value)
        if sample.unresolved:
            self.notes.setdefault(
                f"pattern {number}",
                f"on branch {number} the mesh is too coarse for {sample.unresolved}, "
                f"first at {where}. Use more cells.",
            )
        if sample.spectrum.is_doubtful:
            self.notes.setdefault("doubtful", f"from {where} on branch {number}, {DOUBTFUL}")
        return self._row(sample.point, sample.spectrum.unstable)

    def _row(self, point: np.ndarray, unstable: int) -> Visit:
        self.rows += 1
        return Visit(self.branches[-1].number, point, unstable)

    def where(self, value: float) -> str:
        """As "chi = 7.5"."""
        return f"{self.equations.parameter.name} = {value:.7g}"

    def sample_again(self, point: np.ndarray, tangent: np.ndarray, sizes: np.ndarray) -> Sample:
        """One that a checkpoint holds."""
        normal = Metric(self.equations, sizes, point[-1]).normal(tangent)
        solution, _ = on_plane(self.equations, point, normal)
        return Sample.of(solution._replace(point=point), tangent)
