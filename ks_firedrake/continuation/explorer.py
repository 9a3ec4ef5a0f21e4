"""Follows a branch and those that leave it, one step at a time."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from .crossings import unclear_count
from .curve import FIRST_STEP, Metric, Sample, at_value, step_from, way_to_extinction
from .events import ENCLOSED, Event, Stretch, examined
from .extinction import AT_THE_END, DEEPEST, extinction_ahead
from .junctions import Direction, Junction, departures, directions, nearer_state
from .problem import ContinuationProblem, Corrected
from .records import BRANCH, WORDS, Branch, Point
from .stability import DOUBTFUL, NEUTRAL
from .unknowns import Parameter

_MOST_STEPS, _MOST_BRANCHES = 2000, 200
# With so many times as much detail as the mesh resolves, or after so many steps with too much, a branch would
# go on with states that only the mesh has.
_HOPELESS, _MOST_UNRESOLVED = 3, 60
# A branch leaves for infinity if a field grows so many times within this fraction of the parameter's unit.
_GROWTH, _STANDSTILL = 30, 2e-3
# A branch needs at least this many steps to turn round and come back.
_SHORTEST_LOOP = 8
# A step that ends too near a crossing to tell the eigenvalue's sign is made again, with this fraction of it.
_SHORTER = 0.6
# The subject of a note begins with this if the note says that something may be missing from the diagram.
_GAP = "gap: "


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
    #: The largest `sizes` on this branch. Earlier releases stored none.
    largest: list[float] = field(default_factory=list)


@dataclass
class Explorer:
    """Pseudo-arclength continuation with branch switching. A checkpoint needs only its attributes.

    :param depth: the most switches from branch 0.
    """

    problem: ContinuationProblem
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
        return self.problem.parameter

    @property
    def has_gaps(self) -> bool:
        """Whether a note says that branches or points within the range and the depth may be missing."""
        return any(subject.startswith(_GAP) or subject in self.problem.gap_notes for subject in self.notes)

    def _note_gap(self, subject: str, note: str) -> None:
        self.notes.setdefault(_GAP + subject, note)

    def steps(self) -> Iterator[list[Visit]]:
        """The new rows of each step. Between two steps, the work may be stored or left."""
        self.notes.pop("depth", None)  # a diagram may be resumed with a greater depth
        if not self.branches:
            yield self._begin()
        yield from self._follow()
        for junction in self.junctions:  # it grows meanwhile
            if not junction.is_explored and self.branches[junction.branch].depth < self.depth:
                yield from self._explore(junction)
        self._note_depth()

    def _note_depth(self) -> None:
        unknown = [junction for junction in self.junctions if not (junction.is_explored or junction.taken)]
        if left := [junction for junction in unknown if self._may_be_left(junction)]:
            others = f" and at {len(left) - 1} more" if len(left) > 1 else ""
            self.notes["depth"] = (
                f"the branches that leave at the branch point {self.where(left[0].point[-1])} of branch "
                f"{left[0].branch}{others} were not followed. For those, set depth = {self.depth + 1}."
            )

    def _may_be_left(self, junction: Junction) -> bool:
        try:
            return bool(directions(self.problem, junction))
        except SolverError:
            return True

    def _begin(self) -> list[Visit]:
        problem, parameter = self.problem, self.problem.parameter
        self.notes |= {note: note for note in problem.notes_at_start()}
        first = Sample.of(problem, at_value(problem, problem.first_point(), parameter.last - parameter.first))
        self.branches.append(Branch(0, None, first.value, 0))
        self._set_out(first, Metric(problem, np.zeros(len(problem.parts)), first.value).at(first).sizes)
        return [self._visit(first)]

    def _set_out(self, first: Sample, sizes: np.ndarray) -> None:
        self.trail = Trail([first], sizes, FIRST_STEP, (sizes.tolist(), first.value))

    def _explore(self, junction: Junction) -> Iterator[list[Visit]]:
        where, found = self.where(junction.point[-1]), list[bool]()
        subject = f"switch {junction.branch} {where}"
        try:
            for departure in departures(self.problem, junction):
                found.append(departure is not None)
                yield self._leave(junction, *departure) if departure else []
                yield from self._follow()
        except SolverError as error:
            self._note_gap(subject, f"branches that leave {where} may be missing: {error}.")
        if self.problem.is_at_every_node(junction.multiplicity):
            self._note_gap(
                "every node",
                f"at {where} each node can switch on its own, since nothing couples the nodes. "
                "Only the branches on which all do so together are followed.",
            )
        elif found and not any(found):
            self._note_gap(subject, f"found no branch that leaves the branch point at {where}.")
        elif junction.multiplicity == 1 and not all(found):
            self._note_gap(subject, f"found only one half of the branch that crosses at {where}.")
        elif junction.multiplicity > 2 and found:
            self.notes.setdefault(
                "directions",
                f"at {where}, {junction.multiplicity} modes cross together. Branches were sought in "
                f"{len(found)} directions there, and others may exist.",
            )
        junction.is_explored = True

    def _leave(self, junction: Junction, direction: Direction, solution: Corrected) -> list[Visit]:
        """Begin a branch that leads through this state, unless one is known to go that way."""
        problem, value = self.problem, float(junction.point[-1])
        way, sizes = solution.point - junction.point, np.where(solution.is_zero, 0, solution.scales)
        metric = Metric(problem, np.where(junction.sizes > 0, junction.sizes, sizes), value)
        if not junction.take(metric, way, solution.is_mobile):
            return []
        if len(self.branches) >= _MOST_BRANCHES:
            self._note_gap(
                "too many",
                f"only {_MOST_BRANCHES} branches were followed. Narrow the range, or lower the depth.",
            )
            return []
        first = Sample.of(problem, solution)
        sizes = Metric(problem, junction.sizes, first.value).at(first).sizes
        if nearer := nearer_state(problem, junction, direction, first.point):
            sample = Sample.of(problem, nearer, first.spectrum.unstable)
            first = sample if unclear_count(sample.spectrum) <= unclear_count(first.spectrum) else first
        low, high = problem.parameter.range
        if not low < first.value < high:
            return []
        parent = self.branches[junction.branch]
        self.branches.append(Branch(len(self.branches), parent.number, value, parent.depth + 1))
        self._set_out(first, sizes)
        return [self._row(junction.point, first.spectrum.unstable), self._visit(first)]

    def _follow(self) -> Iterator[list[Visit]]:
        while self.trail:
            visits: list[Visit] = []
            try:
                ending = self._step(self.trail, visits)
            except SolverError as error:
                ending = self._given_up(f"it cannot go on from {self._where_now()}: {error}")
            if ending:
                self.branches[-1].ending, self.trail = ending, None
            yield visits

    def _given_up(self, ending: str) -> str:
        """Note that the present branch is not followed to its end, and return the reason."""
        self._note_gap(
            "ending",
            f"not every branch could be followed to its end, first branch {self.branches[-1].number} at "
            f"{self._where_now()}. States and points beyond are missing.",
        )
        return ending

    def _where_now(self) -> str:
        assert self.trail
        return self.where(self.trail.samples[-1].value)

    def _step(self, trail: Trail, visits: list[Visit]) -> str | None:
        """Take one step, and add its rows to the visits. Returns why the branch ends there, if it does."""
        last = trail.samples[-1]
        metric = Metric(self.problem, trail.sizes, last.value)
        new, trail.length = step_from(metric, last, trail.length)
        new = _clear_of_crossings(metric, last, new)
        for stretch in examined(metric, trail.samples[0] if len(trail.samples) > 1 else None, last, new):
            self._check(stretch)
            unstable = min(stretch.left.spectrum.unstable, stretch.right.spectrum.unstable)
            for event in stretch.events:
                visits.append(self._row(event.point, unstable))
                if ending := self._pass(metric, event, stretch.right):
                    return ending
            visits.append(self._visit(stretch.right))
            trail.samples = [stretch.left, stretch.right]
        is_neutral = last.spectrum.neutral and new.spectrum.neutral and not new.spectrum.unstable
        if is_neutral and trail.length > 4 * FIRST_STEP:
            self.notes.setdefault(
                "neutral", f"at {self.where(new.value)} on branch {len(self.branches) - 1}, {NEUTRAL}"
            )
        trail.largest = np.maximum(trail.sizes, trail.largest or 0).tolist()
        trail.steps, metric = trail.steps + 1, metric.at(new, least=DEEPEST * np.array(trail.largest))
        trail.sizes = metric.sizes
        if new.value in self.parameter.range:
            return f"it reaches {self.where(new.value)}"
        return (
            self._extinction(metric, trail, visits) or self._too_fine(trail) or self._endless(metric, trail)
        )

    def _check(self, stretch: Stretch) -> None:
        """Note where the listed points may not be the whole story."""
        left, right = stretch.left, stretch.right
        where = f"between {self.where(left.value)} and {right.value:.7g} on branch {self.branches[-1].number}"
        if not stretch.is_explained:
            self._note_gap(
                "unexplained",
                f"{where}, the number of unstable eigenvalues goes from {left.spectrum.unstable} to "
                f"{right.spectrum.unstable}, and no listed point explains that. The eigenvalues are too near "
                "the imaginary axis for their accuracy, here and perhaps further on.",
            )
        if stretch.is_too_wide:
            self._note_gap(
                f"location {self.branches[-1].number}",
                f"{where}, no further state could be computed accurately, so a point there may be misplaced "
                "or missing.",
            )

    def _extinction(self, metric: Metric, trail: Trail, visits: list[Visit]) -> str | None:
        before, last = trail.samples
        if not (end := extinction_ahead(metric, np.array(trail.largest), before, last)):
            return None
        value = end.point[-1]
        visits.append(self._row(end.point, last.spectrum.unstable))
        if value in self.parameter.range:
            return f"it reaches {self.where(value)}, where {end.name} is 0"
        if not end.is_branch_point:
            return f"{end.name} reaches 0 at {self.where(value)}, and beyond that it would be negative"
        self._pass(metric, Event(BRANCH, end.point, last.tangent), last)
        return f"{end.name} dies out at {self.where(value)}"

    def _too_fine(self, trail: Trail) -> str | None:
        before, last = trail.samples
        trail.unresolved = trail.unresolved + 1 if last.unresolved else 0
        self.was_resolved |= not before.unresolved
        if not (self.was_resolved and last.unresolved):
            return None
        is_hopeless = self.problem.unresolved(last.point, last.scales, _HOPELESS)
        if is_hopeless or trail.unresolved > _MOST_UNRESOLVED:
            return self._given_up(f"the mesh cannot follow it beyond {self.where(last.value)}")
        return None

    def _endless(self, metric: Metric, trail: Trail) -> str | None:
        value, (sizes, earlier) = trail.samples[-1].value, trail.milestone
        if any(now > _GROWTH * then > 0 for now, then in zip(trail.sizes, sizes)):
            if abs(value - earlier) < _STANDSTILL * self.parameter.unit(earlier):
                return f"it grows without bound near {self.where(value)}"
            trail.milestone = trail.sizes.tolist(), value
        end = min(self.parameter.range, key=lambda end: abs(end - value))
        is_near = (
            abs(value - end) < abs(trail.samples[0].value - end) < AT_THE_END * self.parameter.unit(value)
        )
        # A field that shrinks may yet turn the branch round.
        if is_near and not ENCLOSED < way_to_extinction(metric, trail.samples[-1])[0] < np.inf:
            return f"it tends to {self.where(end)}, and was followed to {value:.3g}"
        if trail.steps >= _MOST_STEPS:
            return self._given_up(f"it was left at {self.where(value)}, after {_MOST_STEPS} steps")
        return None

    def _pass(self, metric: Metric, event: Event, beside: Sample) -> str | None:
        """Note an event in the last row, next to a sample. Returns why the branch ends there, if it does."""
        branch, value = self.branches[-1], float(event.point[-1])
        reach = ENCLOSED if event.is_tip else ENCLOSED / 4
        distances = [metric.length(junction.point - event.point) for junction in self.junctions]
        nearest = self.junctions[np.argmin(distances)] if min(distances, default=reach) < reach else None
        if nearest and nearest.point[-1] == branch.start and self.trail and self.trail.steps < _SHORTEST_LOOP:
            if event.is_tip:  # round-off has turned the tangent, next to the branch's own origin
                return None
            nearest = None  # the branch has only just left it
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
                "mode",
                f"the mesh is too coarse for the mode of the {WORDS[event.kind]} at {self.where(value)} on "
                f"branch {branch.number}, so its place may be off. Use more cells.",
            )
        if event.kind == BRANCH:
            self.junctions.append(
                Junction(event.point, event.tangent, branch.number, metric.sizes, event.multiplicity)
            )
        if event.kind == BRANCH and beside.unresolved and self.was_resolved and branch.depth < self.depth:
            self.junctions[-1].is_explored = True
            self._note_gap(
                "left", "where the mesh is too coarse for a branch, none that leaves it is followed."
            )
        if event.is_tip and beside.is_mobile:
            return f"beyond {self.where(value)} it repeats itself in another place"
        return None

    def _visit(self, sample: Sample) -> Visit:
        number, where = self.branches[-1].number, self.where(sample.value)
        if sample.unresolved:
            self.notes.setdefault(
                "pattern",
                f"on branch {number} the mesh is too coarse for {sample.unresolved}, "
                f"first at {where}. Use more cells.",
            )
        if sample.spectrum.is_doubtful:
            self._note_gap("doubtful", f"from {where} on branch {number}, {DOUBTFUL}")
        found = self.problem.notes(sample.point, sample.scales, self.notes)
        for subject, note in found.items():
            self.notes[subject] = f"first at {where} on branch {number}, {note}"
        return self._row(sample.point, sample.spectrum.unstable)

    def _row(self, point: np.ndarray, unstable: int) -> Visit:
        self.rows += 1
        return Visit(self.branches[-1].number, point, unstable)

    def where(self, value: float) -> str:
        """A value of the parameter in words, such as "chi = 7.5"."""
        return f"{self.problem.parameter.name} = {value:.7g}"

    def sample_again(self, point: np.ndarray, tangent: np.ndarray, sizes: np.ndarray) -> Sample:
        """One that a checkpoint holds."""
        normal = Metric(self.problem, sizes, point[-1]).normal(tangent)
        return Sample.of(
            self.problem, replace(self.problem.corrected(point, normal), point=point, tangent=tangent)
        )


def _clear_of_crossings(metric: Metric, last: Sample, new: Sample) -> Sample:
    """Take a shorter step in place of one that ends so near a crossing that a sign is in doubt."""
    unclear = unclear_count(new.spectrum)
    if unclear > unclear_count(last.spectrum) and new.value not in metric.problem.parameter.range:
        with suppress(SolverError):
            shorter, _ = step_from(metric, last, _SHORTER * metric.length(new.point - last.point))
            return shorter if unclear_count(shorter.spectrum) < unclear else new
    return new
