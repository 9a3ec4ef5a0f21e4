"""Samples and checks initial data."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..data.formulas import Formula
from ..data.measured import Measured
from ..data.other_fields import values_and_formula
from ..errors import InputError, TermError, about, unknown
from ..expressions import Expr
from ..meshes.graph import Graph
from ..runtime.parallel import global_max, global_min
from ..schemes.scheme import Scheme
from ..solvers.problem import Problem
from ..system.state import State
from ..system.system import System

# Of the largest value: the round-off of a formula whose terms or arguments are some times larger than that.
_ROUNDING = 1e-14

InitialData: TypeAlias = float | Expr | Measured | Callable[..., Any]


class Start(NamedTuple):
    """A run's first state, notes for the user, and those of the initial data that are formulas."""

    state: State
    notes: list[str]
    formulas: dict[str, Formula]


def initial_state(problem: Problem, initial: Mapping[str, InitialData], t: float) -> Start:
    """Sample the initial data at the time `t`, and solve for the elliptic signals."""
    scheme, model = problem.system.scheme, problem.system.scheme.model
    notes, sampled, formulas = [], {}, dict[str, Formula]()
    for name in initial:
        if name not in model.field_names:
            raise InputError(f"initial: {unknown('field', name, model.field_names)}")
    for name in model.field_names:
        graph, data = scheme.graph_of(name), initial.get(name)
        with about(f"initial.{name}"):
            if name in model.signals and model.signals[name].elliptic:
                if name in initial:
                    why = "by its kernel" if model.signals[name].kernel else "with tau = 0"
                    notes.append(f"initial.{name} is ignored: {why}, {name} follows from its equation.")
                values = np.zeros(graph.owned)
            elif isinstance(data, Measured) and name not in model.compartments:
                bounds = model.species[name].bounds if name in model.species else (-np.inf, np.inf)
                values, read = data.on(graph, name, t, bounds, model.field_names)
                notes += [f"initial.{name}: {note}" for note in read]
            elif name in initial:
                values, formula = values_and_formula(initial[name], graph)
                formulas |= {name: formula} if formula else {}
            else:
                raise InputError("is missing.")
            values = _within_bounds(values, problem.system.balances[name].bounds, graph)
            lowest = global_min(graph.comm, values)
            if name in model.signals and lowest < 0 and not model.signals[name].signed:
                where = "" if name in model.compartments else f" in places (to {lowest:.3g})"
                notes.append(f"initial.{name} is negative{where}, so {name} ≥ 0 may fail.")
        sampled[name] = values
    state = problem.system.state(sampled)
    with about("initial", "."):
        check_densities(scheme, state)
    try:
        state = problem.settled(state, t)
    except TermError as error:
        raise InputError(f"{error}.") from None
    _check_model_is_defined(problem.system, state, t)
    return Start(state, notes, formulas)


def _within_bounds(values: np.ndarray, bounds: tuple[float, float], graph: Graph) -> np.ndarray:
    """Undo the round-off by which a formula misses a bound, as sin(πx) does at x = 1."""
    lowest, highest = global_min(graph.comm, values), global_max(graph.comm, values)
    (lower, upper), margin = bounds, _ROUNDING * max(highest, -lowest)
    return np.clip(
        values, lower if lowest >= lower - margin else -np.inf, upper if highest <= upper + margin else np.inf
    )


def check_densities(scheme: Scheme, state: State) -> None:
    """Raises InputError if a species is beyond its bounds."""
    for name, species in scheme.model.species.items():
        lowest, highest = (extreme(scheme.comm, state[name].values) for extreme in (global_min, global_max))
        lower, upper = species.bounds
        if not lowest >= lower:
            cause = (
                f"its lower bound is {lower:.6g}"
                if species.has_given_bounds
                else "a density cannot be negative"
            )
            raise InputError(f"{name}: {cause}, and this goes down to {lowest:.3g}.")
        if highest > upper:
            raise InputError(f"{name}: goes up to {highest:.6g}, beyond {species.upper_bound_in_words}.")


def _check_model_is_defined(system: System, state: State, t: float) -> None:
    try:
        system.checks.everywhere(state, t)
        # A signal may underflow to 0 later on, where 1/v is infinite, but must not start there.
        for name, species in system.scheme.model.species.items():
            for key in (f"sensitivity.{signal}" for signal in species.sensitivity):
                system.checks.at_nodes(name, key, species.terms[key], state, t)
    except TermError as error:
        is_undefined = "is not finite" in str(error)
        empty = [name for name in state if is_undefined and state[name].span[0] == 0]
        hint = (
            f" If it has a limit where {empty[0]} is 0, write if({empty[0]} > 0, TERM, LIMIT)."
            if empty
            else ""
        )
        raise InputError(f"{error}, so the model is not defined for these initial data.{hint}") from None
