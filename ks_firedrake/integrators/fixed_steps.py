"""The step controller for a fixed dt."""

import math
from dataclasses import dataclass
from fractions import Fraction

from ..errors import SolverError, TermError
from .history import History
from .integrator import checked
from .stepper import Advance, Span, StepController

_MOST_HALVINGS = 10
# Where a reaction runs away, its implicit step exists only below the reaction's own time. Likewise, limited
# flows of a high degree and phase fields may need steps as short as the fields' own changes.
_MOST_HALVINGS_IF_HARD = 40
# A fixed step that starts a formula of high order begins with this fraction of dt.
_SHORTEST_START = 2.0**-10
# A time this close to the end of a fixed step, as a fraction of dt, is that end.
_SAME_TIME = 1e-6


@dataclass
class FixedSteps(StepController):
    """Steps end at the multiples of `dt` after `origin`. A step that fails is made in halves."""

    dt: float
    origin: float

    def advance(self, until: float) -> Advance:
        """Step to the next multiple of `dt` after `origin`, or to `until` if that comes first."""
        dt, size = self.dt, Fraction(self.dt)
        to_go = size - (self.stepper.clock - Fraction(self.origin)) % size
        end = self.stepper.clock + (to_go if float(to_go) > _SAME_TIME * dt else to_go + size)
        if until < math.inf and end + Fraction(_SAME_TIME * dt) > until:
            end = Fraction(until)
        # Round-off in the times must not change dt, or matrices could not be reused.
        length = float(end - self.stepper.clock)
        is_whole = abs(length - dt) <= min(4 * math.ulp(end), _SAME_TIME * dt)
        advance = self.stepper.new_advance(dt if is_whole else length)
        clock, past = self.stepper.clock, self.stepper.past
        while clock < end:
            span = Span(advance.dt if clock == self.stepper.clock else float(end - clock), end, float(end))
            if self.stepper.integrator.order > 1:
                past, span = self.stepper.mind_switches(clock, past, span, margin=_SAME_TIME * dt)
            past = self._subdivide(past, span.t, span.dt, advance)
            clock, past = span.end, past.newest(1) if span.switches else past
        self.stepper.clock, self.stepper.past = clock, past
        return advance

    def _subdivide(self, past: History, t: float, dt: float, advance: Advance, failures: int = 0) -> History:
        """Make the step that ends at `t`, in halves if it fails or the integrator is not ready for it."""
        if dt <= _SHORTEST_START * advance.dt or self.stepper.integrator.is_ready(past, dt):
            try:
                step = checked(self.stepper.integrator.step(self.stepper.problem, past, t, dt))
                return self.stepper.accept(past, t, dt, step, advance)
            except SolverError as error:
                problem = self.stepper.problem
                is_limited = not isinstance(error, TermError) and (
                    problem.degree > 1 or not problem.system.is_classical
                )
                is_hard = is_limited or problem.system.coupling.has_exchange
                if failures >= (_MOST_HALVINGS_IF_HARD if is_hard else _MOST_HALVINGS):
                    raise type(error)(f"{error}, even in substeps of {dt:.3g}") from None
                advance.note = advance.note or str(error)
                advance.rejections += 1
                failures += 1
        halfway = self._subdivide(past, t - dt / 2, dt / 2, advance, failures)
        return self._subdivide(halfway, t, dt / 2, advance, failures)
