"""Samples and checks initial data."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..data.measured import Measured
from ..data.other_fields import transferred
from ..errors import InputError, TermError, about, unknown
from ..integrators.problem import Problem
from ..parallel import global_max, global_min, on_each_rank
from ..pointwise.program import evaluate
from ..pointwise.symbols import Expr
from ..schemes.graph import Graph
from ..schemes.scheme import Scheme
from ..schemes.state import Inputs, State
from ..schemes.term_errors import require

InitialData: TypeAlias = float | Expr | Measured | Callable[..., Any]


def initial_state(problem: Problem, initial: Mapping[str, InitialData], t: float) -> tuple[State, list[str]]:
    """The state at the start `t`, and notes for the user."""
    scheme, model = problem.scheme, problem.scheme.model
    notes, sampled = [], {}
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
            elif isinstance(data, Measured):
                bounds = (
                    (0.0, model.species[name].upper_bound) if name in model.species else (-np.inf, np.inf)
                )
                values, read = data.on(graph, name, t, bounds)
                notes += [f"initial.{name}: {note}" for note in read]
            elif name in initial:
                values = sample(initial[name], graph)
            else:
                raise InputError("is missing.")
            lowest = global_min(graph.comm, values)
            if name in model.signals and lowest < 0:
                notes.append(
                    f"initial.{name} is negative in places (to {lowest:.3g}), so {name} ≥ 0 may fail."
                )
        sampled[name] = values
    state = scheme.state(sampled)
    with about("initial", "."):
        check_densities(scheme, state)
    try:
        state = problem.solver.settle(state, t)
    except TermError as error:
        raise InputError(f"{error}.") from None
    _check_model_is_defined(problem, state, t)
    return state, notes


def sample(data: InitialData, graph: Graph) -> np.ndarray:
    """The values of `data` at the graph's nodes: barycentres or vertices."""
    if isinstance(data, ufl.classes.Expr):
        if data.ufl_shape != ():
            raise InputError("must be a scalar.")
        moved = transferred(data, graph) if isinstance(data, fd.Function) else None
        values = fd.Function(graph.space).interpolate(data).dat.data_ro.copy() if moved is None else moved
    elif isinstance(data, Real):
        values = np.full(graph.owned, float(data))
    elif callable(data):
        function, coordinates = data, graph.coordinates
        values = on_each_rank(graph.comm, lambda: _call(function, coordinates))
    else:
        raise InputError(f"expected a number, a UFL expression, a Function or a callable, not {data!r}.")
    places = [
        place for part in graph.comm.allgather(graph.positions[~np.isfinite(values)][:1]) for place in part
    ]
    if places:
        raise InputError(f"is not finite at [{', '.join(f'{x:.6g}' for x in places[0])}].")
    return values


def _call(function: Callable[..., Any], coordinates: dict[str, np.ndarray]) -> np.ndarray:
    arguments = list(coordinates.values())
    parameters = inspect.signature(function).parameters.values()
    if not any(p.kind is p.VAR_POSITIONAL for p in parameters):
        needed = [p.name for p in parameters if p.default is p.empty or p.name in coordinates]
        if len(needed) != len(arguments):
            raise InputError(f"on this mesh the function must take the coordinates {', '.join(coordinates)}.")
        if set(needed) <= set("xyzt") and needed != list(coordinates):
            warnings.warn(
                f"initial data get the coordinates in the order {', '.join(coordinates)}, whatever their "
                f"names. To mean {', '.join(needed)} by name, write `lambda {', '.join(coordinates)}: ...`.",
                stacklevel=2,
            )
    try:
        result = function(*arguments)
    except InputError:
        raise
    except (TypeError, ValueError):  # written for one point at a time, with `math` or `if`
        result = np.vectorize(function, otypes=[float])(*arguments)
    if np.iscomplexobj(result) or np.shape(result) not in ((), arguments[0].shape):
        raise InputError("the function must return one real number for each point.")
    return np.zeros(len(arguments[0])) + np.asarray(result, dtype=float)


def check_densities(scheme: Scheme, state: State) -> None:
    for name, species in scheme.model.species.items():
        lowest, highest = (extreme(scheme.comm, state[name].values) for extreme in (global_min, global_max))
        if not lowest >= 0:
            raise InputError(f"{name}: a density cannot be negative, and this goes down to {lowest:.3g}.")
        if highest > species.upper_bound:
            raise InputError(
                f"{name}: goes up to {highest:.6g}, beyond the mobility's zero at {species.upper_bound:.6g}."
            )


def _check_model_is_defined(problem: Problem, state: State, t: float) -> None:
    scheme = problem.scheme
    try:
        problem.solver.terms.check_all(state, t)
        # A signal may underflow to 0 later on, where 1/v is infinite, but must not start there.
        for name, species in scheme.model.species.items():
            graph = scheme.graph_of(name)
            for signal in species.sensitivity:
                key = f"sensitivity.{signal}"
                values = evaluate(species.terms[key], Inputs(graph, state, {"t": t}))
                require(
                    np.isfinite(values),
                    "is not finite",
                    graph.comm,
                    scheme.model.key(name, key),
                    graph.positions,
                    t,
                )
    except TermError as error:
        raise InputError(f"{error}, so the model is not defined for these initial data.") from None
