"""Checks that the fields which a nearby steady state lacks are really on their way to 0.

The eigenvalues tell only of the faintest trace, at that very state. But an Allee threshold may lie far below
a field's largest size, and the other fields may pass through a niche before they arrive.
"""

from collections.abc import Iterator

import numpy as np

from ..tolerances import SAME
from .equations import SteadyEquations
from .linearisation import Linearisation

# The fractions of its present level at which a dying field must still decline.
_LEVELS = 3.0 ** -np.arange(12)
# The other fields are tried at points that are this fraction of their size apart, and at no more than these.
_SPACING, _MOST_POINTS = 1e-3, 64

Names = tuple[str, ...]


def regrowing_field(linear: Linearisation, limit: np.ndarray, is_absent: np.ndarray) -> str | None:
    """A field that is absent in the steady state `limit`, but grows somewhere on the way there."""
    equations = linear.equations
    masses = equations.system.mass.getRowSum().array_r.copy()
    for base, changes, judged in _trials(equations, limit, is_absent):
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
    equations: SteadyEquations, limit: np.ndarray, is_absent: np.ndarray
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
    if species:
        way = start - limit - next(put_back(species, _LEVELS))
        distance = (equations.largest(way) / np.where(sizes > 0, sizes, np.inf)).max()
        for fraction in np.linspace(1, 0, int(min(distance / _SPACING, _MOST_POINTS)), endpoint=False):
            yield limit + fraction * way, put_back(species, _LEVELS[:1]), species
