"""Looks at what a model that depends on t will do after a run has ended."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..expressions import (
    COORDINATES,
    Expr,
    Interval,
    Program,
    derivative,
    enclose,
    names_in,
    substitute,
    summands,
    value_range,
)
from ..simulation.simulation import Simulation

# The future is searched up to this multiple of the run's length.
_HORIZON = 2.0**30
# An extreme is located by cutting the most promising interval into pieces, until round-off is reached.
_FIRST_PIECES, _PIECES, _ROUNDS = 400, 32, 11
# A mean growth rate is sampled at this many times in each doubling of the time.
_SAMPLES = 8192
# The margin on a sampled integral, in standard errors.
_MARGIN = 3


def extreme_times(simulation: Simulation) -> list[float]:
    """The later times at which a coefficient of the model is highest or lowest, earliest first.

    A time is left out if all coefficients are as they are now, or at another of these times. So the list
    is empty once the last dose has been given.
    """
    expressions, now = simulation.scheme.model.expressions, simulation.t
    coefficients = [
        coefficient
        for names in ({"t"}, {"t", *COORDINATES})
        for expression in expressions
        for coefficient in _coefficients(expression, names)
    ]
    if not coefficients:
        return []
    box = _bounding_box(simulation)
    offsets = np.append(0, np.geomspace(1e-3, _HORIZON, _FIRST_PIECES))
    edges = now + (now - simulation.memory.start) * offsets
    # A loose bound on one summand could hide a short pulse in another.
    parts = {part for whole in coefficients for part in (whole, *summands(whole)) if "t" in names_in(part)}
    found = {_time_of_maximum(Program([part]), sign, box, edges) for part in parts for sign in (1, -1)}
    times = np.array(sorted(found | {now}))
    values = np.concatenate([_bounds(Program([part]), box, times, times) for part in coefficients])
    # Rounding makes the crests of one sine count as the same.
    mantissas, exponents = np.frexp(values)
    firsts = np.unique(np.ldexp(mantissas.round(9), exponents), axis=1, return_index=True)[1]
    return times[np.sort(firsts)[1:]].tolist()


def _coefficients(expression: Expr, names: set[str]) -> Iterator[Expr]:
    """The largest parts of an expression that depend on t, and on nothing but these names."""
    present = names_in(expression)
    if "t" in present and present <= names:
        yield expression
    elif "t" in present:
        for operand in expression.ufl_operands:
            yield from _coefficients(operand, names)


def _bounding_box(simulation: Simulation) -> dict[str, Interval]:
    return dict(zip(COORDINATES, map(Interval, *simulation.scheme.signal_graph.bounding_box)))


def _bounds(
    program: Program, ranges: Mapping[str, Interval], starts: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Two rows, with the lower and the upper bounds of an expression over some intervals of time."""
    unlimited = {node.value: Interval(-np.inf, np.inf) for node in program.of_kind("input")}
    found = enclose(program, {}, unlimited | dict(ranges) | {"t": Interval(starts, ends)})
    return np.array([bound + np.zeros(len(starts)) for bound in found[program.results[0]]])


def _time_of_maximum(program: Program, sign: int, box: Mapping[str, Interval], edges: np.ndarray) -> float:
    """When `sign` times an expression is highest. Interval arithmetic finds a pulse however short it is."""
    best, best_time = -np.inf, edges[0]
    for _ in range(_ROUNDS):
        at_edges, between = (
            np.nan_to_num((sign * _bounds(program, box, starts, ends)).max(axis=0), nan=-np.inf)
            for starts, ends in ((edges, edges), (edges[:-1], edges[1:]))
        )
        if at_edges.max() > best:
            best, best_time = at_edges.max(), edges[at_edges.argmax()]
        piece = between.argmax()
        if best >= between[piece]:
            break
        edges = np.linspace(edges[piece], edges[piece + 1], _PIECES + 1)
    return float(best_time)


def declines_for_good(simulation: Simulation, fraction: float, strictly: bool = True) -> bool:
    """Whether every species is bound to stay below a fraction of its largest density, and to tend to 0.

    If growth ≤ r(t)·u everywhere, the mass grows at most by exp ∫ r dt. This settles a seasonal model, whose
    rate is positive at times but negative on average. False means only that the bound is too weak to tell.

    :param strictly: whether the bound must fall. Otherwise r ≤ 0 will do for a species that has some loss.
    """
    model, now = simulation.scheme.model, simulation.t
    ceilings = {
        name: fraction * simulation.memory.sizes(simulation.past.state)[name] for name in model.species
    }
    densities = {name: simulation.diagnostics[f"{name}_max"] for name in model.species}
    if any(species.bounds[0] != 0 or model.laplacians_of(name) for name, species in model.species.items()):
        return False
    if not model.species or any(densities[name] > ceilings[name] for name in model.species):
        return False
    ranges = _bounding_box(simulation) | {name: Interval(0.0, top) for name, top in ceilings.items()}
    doublings = np.append(0, 2.0 ** np.arange(math.log2(_HORIZON) + 1)) * (now - simulation.memory.start)
    starts = np.linspace(doublings[:-1], doublings[1:], _SAMPLES, endpoint=False, axis=1).ravel()
    widths = np.repeat(np.diff(doublings) / _SAMPLES, _SAMPLES)
    # Evenly spaced samples could all fall into the same season.
    times = now + starts + widths * np.random.default_rng(0).random(len(starts))
    for name, species in model.species.items():
        supplies = [substitute(species.reaction, {name: 0.0})]
        supplies += [term for key, term in species.terms.items() if key.startswith("boundary")]
        if any(any(value_range(term, ranges)) for term in supplies):
            return False
        rates = _bounds(Program([derivative(species.reaction, name)]), ranges, times, times)[1]
        # A death rate may overflow. A milder one is an upper bound too.
        rates = np.maximum(rates, -1 / widths[0])
        if not np.isfinite(rates).all():
            return False
        variances = (widths * np.diff(rates, prepend=rates[0])) ** 2 / 2
        exponents = np.cumsum(widths * rates) + _MARGIN * np.sqrt(np.cumsum(variances))
        is_falling = exponents[-1] < min(exponents[-_SAMPLES], 0)
        if not (strictly or is_falling) and rates.max() <= 0:
            at_ceiling = value_range(substitute(species.reaction, {name: ceilings[name]}), ranges)
            is_falling = at_ceiling[1] < 0 or bool(species.boundary.values)
        room = math.log(ceilings[name]) - math.log(densities[name]) if densities[name] else math.inf
        if not (is_falling and exponents.max() < room):
            return False
    return True
