"""The accepted past of a run, and what all step controllers share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

from ..solvers.newton import Iterations
from ..solvers.problem import Problem
from ..system.energy import DISSIPATION_TERMS
from .exponential import Exponential
from .history import History
from .integrator import Integrator, Step, Trial


@dataclass(frozen=True)
class Taken:
    """An adaptive step, as far as another run needs to know it in order to make the same."""

    end: Fraction
    #: Whether it ended at a switch in time.
    switches: bool
    #: The order that was asked of the integrator, and the size that was planned for the step after it.
    order: int
    next_dt: float


@dataclass
class Advance:
    """One accepted step, which may consist of several equal or unequal substeps."""

    dt: float = 0.0
    substeps: int = 0
    rejections: int = 0
    iterations: Iterations = field(default_factory=Iterations)
    #: The lowest order of a substep.
    order: int | None = None
    #: Each species' source and the terms of the energy law, averaged over the substeps.
    rates: dict[str, float] = field(default_factory=dict)
    energy_round_off: float = 0.0
    note: str | None = None
    taken: Taken | None = None
    #: Whether there is a growing mode that is too faint for the error estimate.
    follows_faint_mode: bool = False
    #: For each species whose mobility is negative somewhere, the place.
    overfull: dict[str, str] = field(default_factory=dict)


@dataclass
class Plan:
    """What the step control remembers from one step to the next."""

    dt: float
    order: int = 1
    #: See `onset_floors`.
    floors: dict[str, float] = field(default_factory=dict)
    #: A relative error that the coming steps may make, as the mesh has just made it. It fades.
    leeway: float = 0.0
    #: The number of implicit steps after the last switch from exponential ones, and how many are left.
    #: The second counts on below 0.
    pause: int = 0
    pause_left: int = 0


@dataclass(frozen=True)
class Span:
    """A step's size and exact end, and the time at which its terms are evaluated."""

    dt: float
    end: Fraction
    t: float
    #: Whether a term jumps at the end.
    switches: bool = False


class Stepper:
    """Holds the accepted past. A step that fails or is rejected leaves it as it is.

    Times are fractions, since near a blow-up dt falls far below the round-off of t.
    """

    def __init__(self, problem: Problem, integrator: Integrator, clock: Fraction, past: History) -> None:
        self.problem, self.integrator, self.clock, self.past = problem, integrator, clock, past
        self.forcing = problem.system.forcing
        #: How many steps in a row have moved neither the time nor a field.
        self.frozen_steps = 0

    @property
    def clock(self) -> Fraction:
        """The exact time. `t` is that as a float."""
        return self._clock

    @clock.setter
    def clock(self, clock: Fraction) -> None:
        self._clock, self.t = clock, float(clock)

    @cached_property
    def exponential(self) -> Exponential:
        return Exponential(self.problem.system)

    def accept_trial(self, past: History, span: Span, trial: Trial, advance: Advance) -> History:
        advance.dt, advance.rates, advance.substeps, advance.order = span.dt, {}, 0, None
        count = len(trial.parts)
        for done, part in enumerate(trial.parts, start=1):
            past = self.accept(
                past, span.t - (count - done) * span.dt / count, span.dt / count, part, advance
            )
        return past

    def span_to(self, end: Fraction) -> Span:
        return Span(float(end - self.clock), end, float(end))

    def new_advance(self, dt: float) -> Advance:
        advance = Advance(dt)
        self.problem.iterations = advance.iterations
        return advance

    def mind_switches(
        self, clock: Fraction, past: History, span: Span, margin: float
    ) -> tuple[History, Span]:
        """Cut `span` short at a switch, and forget the past if there has just been one.

        A switch within `margin` of the span's end is taken to lie at that end.
        """
        now = float(clock)
        if self.forcing.switches_at(now, span.t - now):
            past = past.newest(1)
        switch = self.forcing.next_switch(now + margin, span.t + margin)
        if switch is None:
            return past, span
        if switch.after >= span.t - margin:
            return past, Span(span.dt, span.end, switch.before, switches=True)
        end = Fraction(switch.after)
        return past, Span(float(end - clock), end, switch.before, switches=True)

    def accept(self, past: History, t: float, dt: float, step: Step, advance: Advance) -> History:
        """Check a step, and enter it into `advance`. Returns the past that it leads to."""
        system = self.problem.system
        system.limits.check(step.state, "the integrator takes {} beyond its bounds")
        advance.overfull = system.checks.on_links(step.state, t)
        rates = {column: step.state.gained[key] / dt for column, key in system.source_columns.items()}
        before = system.energy.at(past.state, t - dt)
        budget = system.energy.budget(step.state, past.state, t, dt, step.is_papers)
        if before and budget:
            budget = budget if step.is_papers else budget.over_the_step(before)
            advance.energy_round_off += budget.round_off
            rates |= dict(zip(DISSIPATION_TERMS, budget.dissipation))
        for name, rate in rates.items():
            advance.rates[name] = advance.rates.get(name, 0) + dt / advance.dt * rate
        advance.substeps += 1
        advance.order = min(advance.order or step.order, step.order)
        return past.after(dt, step.state, step.order, max(2, self.integrator.memory))


@dataclass
class StepController(ABC):
    """Chooses the size of a step, and decides what to do if it fails. Its fields are all of its state."""

    stepper: Stepper

    @abstractmethod
    def advance(self, until: float) -> Advance:
        """Move the stepper on by one accepted step that does not pass `until`, or raise SolverError."""
