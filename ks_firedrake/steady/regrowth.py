"""Checks that the fields which a nearby steady state lacks are really on their way to 0.

The eigenvalues tell only of the faintest trace, at that very state. But an Allee threshold may lie far below
a field's largest size, and the other fields may pass through a niche before they arrive.
"""

from collections.abc import Iterator

import numpy as np

from ..errors import SolverError
from ..solvers.problem import Problem
from ..tolerances import SAME
from .equations import SteadyEquations
from .linearisation import Linearisation

# The fractions of its present level at which a dying field must still decline.
_LEVELS = 3.0 ** -np.arange(12)
# A step on the other fields' path aims at changing them by the first fraction, until they are within the
# second of their limit. Its length changes by at most the factor.
_CHANGE, _ARRIVED, _FACTOR, _MOST_STEPS = 0.03, 1e-3, 4, 400

Names = tuple[str, ...]


def regrowing_field(linear: Linearisation, limit: np.ndarray, is_absent: np.ndarray) -> str | None:
    """A field that is absent in the steady state `limit`, but grows somewhere on the way there."""
    equations = linear.equations
    masses = equations.system.mass.getRowSum().array_r.copy()
    for base, changes, judged in _trials(equations, limit, is_absent, linear.slowest):
        without = equations.rate(base)
        for change in changes:
            gains = equations.rate(base + change) - without - SAME * linear.fastest * masses * change[:-1]
            # The total shows a narrow peak that will spread. The square shows a patch amid a wide decline.
            grows = (equations.sums(gains) > 0) | (equations.sums(gains * change[:-1]) > 0)
            for name, is_growing in zip(equations.parts, grows):
                if is_growing and name in judged:
                    return name
    return None


def _trials(
    equations: SteadyEquations, limit: np.ndarray, is_absent: np.ndarray, slowest: float
) -> Iterator[tuple[np.ndarray, Iterator[np.ndarray], Names]]:
    """Points, each with the changes that put dying fields back, and the fields that must then decline."""
    start, system = equations.start, equations.system
    state, sizes = equations.state(start), equations.largest(start)
    is_dying = is_absent & (sizes > 2 * equations.largest(limit))
    dying = tuple(name for name, dies in zip(state, is_dying) if dies and state[name].span[0] >= 0)
    species = tuple(name for name in dying if name in system.species)

    def put_back(names: Names, levels: np.ndarray) -> Iterator[np.ndarray]:
        present = start * np.append(equations.spread(np.isin(list(equations.parts), names)), 0)
        return (level * present for level in levels)

    groups: dict[Names, Names] = {(name,): (name,) for name in dying if not system.balances[name].is_elliptic}
    groups |= {species: species, dying: species} if species else {}
    for group, judged in groups.items():
        yield limit, put_back(group, _LEVELS), judged
    model = system.scheme.model
    if model.fields_in(*(system.balances[name].sources for name in species)).difference(species):
        for point in _path(equations, start - next(put_back(species, _LEVELS)), limit, slowest):
            yield point, put_back(species, _LEVELS[:1]), species


def _path(
    equations: SteadyEquations, point: np.ndarray, limit: np.ndarray, slowest: float
) -> Iterator[np.ndarray]:
    """The points that the flow passes on its way to `limit`, by implicit steps that change it little.

    :param slowest: the rate of the slowest diffusion.
    :raises SolverError: if the flow does not get there.
    """
    system, sizes = equations.system, np.maximum(equations.largest(point), equations.largest(limit))
    problem, dt = (
        Problem(system, dict(zip(system.balances, sizes.tolist())), adaptive=True),
        _CHANGE / slowest,
    )

    def distance(first: np.ndarray, second: np.ndarray) -> float:
        ratios = equations.largest(first - second) / np.where(sizes > 0, sizes, np.inf)
        return float(ratios[: len(system.balances)].max())

    point = equations.point(problem.settled(equations.state(point), equations.t), point[-1])
    for _ in range(_MOST_STEPS):
        yield point
        if distance(point, limit) < _ARRIVED:
            return
        try:
            new = equations.point(problem.solve(equations.state(point), equations.t, dt), point[-1])
        except SolverError:
            dt /= _FACTOR
            continue
        change = distance(new, point)
        dt /= np.clip(change / _CHANGE, 1 / _FACTOR, _FACTOR)
        if change < 2 * _CHANGE:
            point, sizes = new, np.maximum(sizes, equations.largest(new))
    raise SolverError("the other fields do not reach it soon, and the dying ones may grow back meanwhile")
