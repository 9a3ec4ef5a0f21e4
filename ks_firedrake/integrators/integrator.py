"""The abstract integrator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from ..errors import InputError
from ..solvers.problem import Problem
from ..system.state import State
from .history import History

#: Judges an error of a new state: 1 is as much as the tolerance allows.
ErrorMeasure = Callable[[State, State], float]
# A step aims at this fraction of the size that would just meet the tolerance.
_SAFETY = 0.85
# Stands for an error of 0, whose growth factor would be infinite.
_NO_ERROR = 1e-100


@dataclass(frozen=True)
class Step:
    """What an integrator's step gives.

    :param state: the new one.
    :param order: of the formula that gave it.
    :param is_papers: whether it is the paper's step, whose energy law has known terms.
    """

    state: State
    order: int
    is_papers: bool = False


@dataclass(frozen=True)
class Trial:
    """A step that may be rejected, in one or more equal parts."""

    parts: list[Step]
    #: At most 1 if the step is good enough.
    error: float
    #: The factor by which the next try should be longer.
    growth: float
    #: The order for the next try, for an integrator that has a choice.
    next_order: int = 1


class Integrator(ABC):
    """Subclass this, set `order` and define `step`. It then runs with a fixed dt or with a tolerance."""

    #: The error after a given time falls as dt to this power.
    order: int = 1
    #: How many states `step` needs to see. That many survive refinement and checkpoints.
    depth: int = 1
    #: Which of "mass", "energy" and "signs", those of the signals, your step keeps if the scheme does.
    #: A subclass with a new `step` inherits none. A step beyond the species' bounds is never accepted.
    promises: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "promises" not in vars(cls) and {"step", "trial"}.intersection(vars(cls)):
            cls.promises = frozenset()

    @abstractmethod
    def step(self, problem: Problem, past: History, t: float, dt: float) -> Step:
        """Make one step.

        :param problem: solves implicit stages, with `solve`, `solve_split` and `limited`.
        :param past: has the last `state`, and the earlier `states` with their `ages`.
        :param t: the time at the step's end.
        :param dt: its size.
        :returns: a :class:`Step`.
        :raises SolverError: the step is then tried again with a smaller dt.
        """

    @property
    def memory(self) -> int:
        """How many states `past` holds at most. Those beyond `depth` may serve first guesses only."""
        return self.depth

    def is_ready(self, past: History, dt: float) -> bool:
        """Whether a fixed step of `dt` would reach the order. If not, it is made in shorter parts."""
        return True

    def trial(
        self, problem: Problem, past: History, t: float, dt: float, measure: ErrorMeasure, order: int
    ) -> Trial:
        """A step with an estimate of its error. This one compares a whole step with two halves.

        :param order: the `next_order` of the trial before.
        """
        whole = checked(self.step(problem, past, t, dt))
        first = checked(self.step(problem, past, t - dt / 2, dt / 2))
        halfway = past.after(dt / 2, first.state, first.order, self.memory)
        second = checked(self.step(problem, halfway, t, dt / 2))
        lowest = min(whole.order, first.order, second.order)
        error = measure(whole.state - second.state, second.state) / (2**lowest - 1)
        return Trial([first, second], error, growth_factor(error, lowest))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(order={self.order})"


def checked(step: Step) -> Step:
    """What a user's integrator returned, unless it is no step."""
    if not (isinstance(step, Step) and isinstance(step.state, State) and step.order >= 1):
        raise InputError(
            "an integrator's step() must return ks.Step(state, order), with an order of 1 or more."
        )
    return step


def growth_factor(error: float, order: int) -> float:
    """The change of dt that would bring the error of one step just below 1."""
    return _SAFETY * max(error, _NO_ERROR) ** (-1 / (order + 1))
