"""Solves a small stage in compiled code, since the overhead of Python and SNES would be most of its cost."""

from collections.abc import Sequence
from ctypes import POINTER, Structure, c_double, c_int64, c_void_p
from importlib.resources import files

import numpy as np
import scipy

from ..expressions import Loop, compiled
from ..system.recorded import Entries, RecordedSystem
from ..system.state import State, inflow_of
from ..system.system import System
from ..system.terms import Stage
from ..tolerances import ROUND_OFF
from .convergence import MASS_TOLERANCE
from .newton import Iterations

_SOURCE = (files(__package__) / "plain_newton.c").read_text(encoding="utf-8")
_POINTERS = ["rate_loops", "jacobian_loops", "fields", "rows", "start", "mass", "is_given"]
_POINTERS += ["y", "rate", "diagonal", "step", "band"]


class _Stage(Structure):
    """The structure `Stage` of the C code."""

    _fields_ = [("size", c_int64), ("width", c_int64), *((name, c_void_p) for name in _POINTERS)]


class PlainNewton:
    """Newton's method for all fields, without bounds or damping. A result within the bounds needs neither."""

    def __init__(self, system: System) -> None:
        self._system, self._recorded = system, RecordedSystem(system)
        self._y, self._parts, size = self._recorded.values, self._recorded.parts, len(self._recorded.values)
        self._firsts = np.array([part.start for part in self._parts.values()])
        self._is_given = np.concatenate([each.constraints.indicator for each in system.balances.values()])
        self._start, self._mass, self._diagonal, step = np.zeros((4, size))
        rows, width = _band_order(self._recorded.entries, size)
        band = np.zeros(size * (2 * width + 1))
        self._into_band = [self._recorded.clearing(band)]
        for part in self._recorded.entries:
            places = 2 * width * rows[part.rows] + rows[part.columns] + width
            weights = part.weights * (1 - self._is_given[part.rows])
            self._into_band.append(self._recorded.adding(band, places, weights, part.values, part.sources))
        self._stage, self._arrays = _Stage(size, width), dict[str, np.ndarray]()
        self._point_to(fields=np.append(self._firsts, size), rows=rows, band=band, step=step)
        self._point_to(start=self._start, mass=self._mass, is_given=self._is_given, diagonal=self._diagonal)
        self._point_to(y=self._y, rate=self._recorded.rates)
        self._solve = compiled(_SOURCE, system.comm).solve
        self._solve.argtypes = (POINTER(_Stage), c_double)

    def _point_to(self, **arrays: np.ndarray) -> None:
        self._arrays |= arrays  # which keeps them alive
        for name, array in arrays.items():
            setattr(self._stage, name, array.ctypes.data)

    def solve(self, stage: Stage, guess: State, count: Iterations) -> State | None:
        """The stage's solution, or None if none was found that keeps the bounds and the masses."""
        balances = self._system.balances
        for name, part in self._parts.items():
            self._y[part] = balances[name].constraints.imposed(guess[name].values, stage.known, stage.t)
            self._start[part] = stage.start[name].values
        if self._recorded.record(stage):
            rates, derivatives = self._recorded.loops
            self._point_to(rate_loops=_table(rates), jacobian_loops=_table(derivatives + self._into_band))
            np.concatenate([each.tau * each.graph.volumes for each in balances.values()], out=self._mass)
        iterations = self._solve(self._stage, stage.dt)
        count.newton += abs(iterations)
        count.linear += abs(iterations)
        gained = self._gained(stage) if iterations > 0 else None
        if gained is None:
            return None
        new = stage.known.replaced({name: self._y[part].copy() for name, part in self._parts.items()}, gained)
        for name, field in new.items():
            low, high = field.span
            is_bounded, (lower, upper) = (
                name in self._system.species or name in stage.non_negative,
                balances[name].bounds,
            )
            if is_bounded and not lower <= low <= high <= upper:
                return None
        return new

    def _gained(self, stage: Stage) -> dict[str, float] | None:
        """The new `State.gained`, or None if a species' mass or a conserved total is off."""
        changes, gained = self._mass * (self._y - self._start), dict(stage.start.gained)
        stored, amounts = (
            dict(zip(self._parts, np.add.reduceat(values, self._firsts).tolist()))
            for values in (changes, self._mass * np.maximum(abs(self._y), abs(self._start)))
        )
        for name in self._system.species:
            added, inflow, turnover = (stage.dt * part for part in self._recorded.sources(name))
            if self._system.balances[name].constraints:
                part, nodes = self._parts[name], self._system.balances[name].constraints.nodes
                drawn = (changes[part] - stage.dt * self._recorded.rates[part])[nodes].sum()
                added, inflow = added + drawn, inflow + drawn
                # The flows at a Dirichlet node don't cancel in pairs, as all others do.
                turnover += stage.dt * abs(self._diagonal[part] * self._y[part]) @ (1 - self._is_given[part])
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
            size = sum(abs(weight) * amounts[name] for name, weight in weights.items())
            if abs(change) > MASS_TOLERANCE * size:
                return None
        return gained


def _band_order(entries: list[Entries], size: int) -> tuple[np.ndarray, int]:
    """Each unknown's row in the reverse Cuthill–McKee order, and the half-bandwidth in that order."""
    rows, columns = np.hstack([(part.rows, part.columns) for part in entries])
    pattern = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    order = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(pattern))
    return order, int(np.abs(order[rows] - order[columns]).max())


def _table(loops: Sequence[Loop]) -> np.ndarray:
    """The list of the C code's `Loop`."""
    return np.array(
        [*((loop.function, loop.length, loop.arrays) for loop in loops), (0, 0, 0)], dtype=np.uint64
    )
