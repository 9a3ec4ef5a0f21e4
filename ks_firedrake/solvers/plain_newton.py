"""Solves a small stage in compiled code, since the overhead of Python and SNES would be most of its cost."""

import ctypes
from collections.abc import Sequence
from importlib.resources import files

import numpy as np
import scipy

from ..expressions import Loop, compiled
from ..system.recorded import RecordedSystem
from ..system.state import State, inflow_of
from ..system.system import System
from ..system.terms import Stage
from ..tolerances import ROUND_OFF
from .convergence import MASS_TOLERANCE
from .newton import Iterations

_SOURCE = (files(__package__) / "plain_newton.c").read_text(encoding="utf-8")
_INTEGERS = ["size", "fields", "width"]
_POINTERS = ["rate_loops", "jacobian_loops", "rate_outputs", "jacobian_outputs", "rows"]
_POINTERS += ["start", "mass", "is_given", "y", "rate", "diagonal", "step", "band"]


class _Stage(ctypes.Structure):
    """The structure `Stage` of the C code."""

    _fields_ = [(name, ctypes.c_int64) for name in _INTEGERS] + [
        (name, ctypes.c_void_p) for name in _POINTERS
    ]


class PlainNewton:
    """Newton's method for all fields, on the equations as they were typed: without bounds, damping or ramps.

    A solution that it finds within the bounds has no need of those.
    """

    def __init__(self, system: System) -> None:
        self._system, self._recorded = system, RecordedSystem(system)
        self._balances, self._y = list(system.balances.values()), self._recorded.values
        self._volumes, size = self._balances[0].graph.volumes, self._y.size
        self._is_given = np.array([balance.constraints.indicator for balance in self._balances])
        self._start, self._mass, self._rate, self._diagonal, step = np.zeros((5, *self._y.shape))
        values, rows, columns = zip(*self._recorded.entries())
        order, width, places = _band_layout(rows, columns, self._is_given.ravel())
        self._stage, self._arrays = _Stage(size, len(self._balances), width), dict[str, np.ndarray]()
        self._places = [*np.arange(size).reshape(self._y.shape), *places]
        self._point_to(
            rate_outputs=_outputs(self._recorded.rates, self._places[: len(self._y)]),
            jacobian_outputs=_outputs(values, places),
            band=np.zeros(size * (2 * width + 1) + 1),
        )
        self._point_to(rows=order, start=self._start, mass=self._mass, is_given=self._is_given, y=self._y)
        self._point_to(rate=self._rate, diagonal=self._diagonal, step=step)
        self._solve = compiled(_SOURCE, system.comm).solve
        self._solve.argtypes = (ctypes.POINTER(_Stage), ctypes.c_double)

    def _point_to(self, **arrays: np.ndarray) -> None:
        self._arrays |= arrays  # which keeps them alive
        for name, array in arrays.items():
            setattr(self._stage, name, array.ctypes.data)

    def solve(self, stage: Stage, guess: State, count: Iterations) -> State | None:
        """The stage's solution, or None if none was found that keeps the bounds and the masses."""
        for index, balance in enumerate(self._balances):
            self._y[index] = balance.constraints.imposed(guess[balance.name].values, stage.known, stage.t)
            self._start[index] = stage.start[balance.name].values
        if self._recorded.record(stage):
            rates, derivatives = self._recorded.loops
            self._point_to(rate_loops=_table(rates), jacobian_loops=_table(derivatives))
            np.outer([balance.tau for balance in self._balances], self._volumes, out=self._mass)
        iterations = self._solve(self._stage, stage.dt)
        count.newton += abs(iterations)
        count.linear += abs(iterations)
        gained = self._gained(stage) if iterations > 0 else None
        if gained is None:
            return None
        new = stage.known.replaced(dict(zip(self._system.balances, self._y.copy())), gained)
        for balance in self._balances:
            low, high = new[balance.name].span
            if high > balance.upper_bound or (low < 0 and balance.name in stage.non_negative):
                return None
        return new

    def _gained(self, stage: Stage) -> dict[str, float] | None:
        """The new `State.gained`, or None if a species' mass or a conserved total is off."""
        changes, names = self._mass * (self._y - self._start), self._system.balances
        stored = dict(zip(names, changes.sum(axis=1).tolist()))
        amounts = dict(zip(names, (self._mass * (abs(self._y) + abs(self._start))).sum(axis=1).tolist()))
        gained = dict(stage.start.gained)
        for index, name in enumerate(self._system.species):
            added, inflow, turnover = (stage.dt * part for part in self._recorded.sources(name))
            if names[name].constraints:
                nodes, is_free = names[name].constraints.nodes, 1 - self._is_given[index]
                drawn = (changes[index, nodes] - stage.dt * self._rate[index, nodes]).sum()
                added, inflow = added + drawn, inflow + drawn
                turnover += stage.dt * abs(self._diagonal[index] * self._y[index]) @ is_free
            excess = stored[name] - added
            if not abs(excess) <= MASS_TOLERANCE * amounts[name] + ROUND_OFF * turnover:
                return None
            # Fast terms that cancel are known only to their round-off. Within that, the mass knows better.
            correction = min(max(excess, -ROUND_OFF * turnover), ROUND_OFF * turnover)
            gained[name] += added + correction
            if inflow_of(name) in gained:
                gained[inflow_of(name)] += inflow + correction
        for weights in self._system.totals:
            change = sum(weight * stored[name] for name, weight in weights.items())
            if abs(change) > MASS_TOLERANCE * sum(
                abs(weight) * amounts[name] for name, weight in weights.items()
            ):
                return None
        return gained


def _band_layout(
    rows: tuple[np.ndarray, ...], columns: tuple[np.ndarray, ...], is_given: np.ndarray
) -> tuple[np.ndarray, int, list[np.ndarray]]:
    """Each unknown's row in the reverse Cuthill–McKee order, the half-bandwidth, and the entries' places.

    An entry that does not count, such as one in the row of a Dirichlet value, goes to a spare place.
    """
    row, column, size = np.concatenate(rows), np.concatenate(columns), len(is_given)
    counts = (row >= 0) & (is_given[row] == 0)
    pattern = scipy.sparse.csr_array((np.ones(counts.sum()), (row[counts], column[counts])), (size, size))
    order = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(pattern))
    width = int(np.abs(order[row] - order[column])[counts].max(initial=0))
    places = np.where(counts, 2 * width * order[row] + order[column] + width, size * (2 * width + 1))
    return order, width, np.split(places, np.cumsum(list(map(len, rows)))[:-1])


def _outputs(arrays: Sequence[np.ndarray], places: Sequence[np.ndarray]) -> np.ndarray:
    """The list of the C code's `Output`."""
    rows = [(values.ctypes.data, len(values), place.ctypes.data) for values, place in zip(arrays, places)]
    return np.array([*rows, (0, 0, 0)], dtype=np.uint64)


def _table(loops: Sequence[Loop]) -> np.ndarray:
    """The list of the C code's `Loop`."""
    return np.array(
        [*((loop.function, loop.length, loop.arrays) for loop in loops), (0, 0, 0)], dtype=np.uint64
    )
