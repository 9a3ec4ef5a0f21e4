"""Where a field is next to 0, its error may matter far more than its size suggests, or not at all."""

import numpy as np

from ..solvers.problem import Problem
from ..system.state import State
from ..system.system import System

# A trace that changes so many times faster than it reacts is being overrun.
_OVERRUN = 3
# One that grows by this factor in a step starts from nothing, and no shorter step would follow it better.
_FROM_NOTHING = 100
# A step that is this short against the reactions' time follows them, and any error is the solvers' noise.
_RESOLVED = 0.02
# A sink leaves at most this fraction of a field's largest size, or of what it takes in a step.
_RUN_OUT = 1e-9


def living_traces(
    system: System, name: str, old: State, new: State, speed: np.ndarray, t: float, dt: float
) -> np.ndarray:
    """The volumes in which what is there now decides what will be there later, however little it is."""
    pace, values = system.traces.pace(name, new, t), new[name].values
    lives = (speed <= _OVERRUN * pace) & (pace * dt > _RESOLVED * values)
    return lives & (values < _FROM_NOTHING * old[name].values)


def left_by_a_sink(
    problem: Problem, name: str, old: State, new: State, t: float, dt: float
) -> np.ndarray | None:
    """The largest value that a sink leaves in each volume where it holds a field at 0; elsewhere −∞."""
    system = problem.system
    if name in new.ramps:  # it rests on its ramp, whose place changes with dt
        return np.full(
            new[name].graph.owned, max(_RUN_OUT * problem.largest.get(name, 0.0), new.ramps[name][1])
        )
    push = system.limits.pushes(name).get(0.0)
    if push is None or name not in system.limits.kept_from(old):
        return None
    sink = system.quantities.means(push, new[name].graph, new, t)
    taken = dt * np.fmin(sink, system.limits.present_push(name, 0.0, new, t))
    return np.where(sink > 0, _RUN_OUT * np.maximum(problem.largest.get(name, 0.0), taken), -np.inf)
