"""Verifies an integral, tabulated or in closed form, over the values that a field takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..expressions import Expr, Program, Slot, slope, symbol
from .quadrature import Table

# Fluxes take differences between neighbours, which lose digits. These are as close as matters.
_NEIGHBOURS = 1e-3
_PROBES, _DECADES = 4000, 12
# At a jump in the integrand, one piece of a table is inexact however short it is.
_PROBES_AT_JUMPS = 2
_MOST_PIECES = 2**19
_X = Slot.array("x")


@dataclass(frozen=True)
class Integral:
    """F' of a species, or Φ of a signal, as a function of that `field`.

    :param weight: how much an error of the integral counts: the mobility for F', and 1 for Φ.
    """

    field: str
    integrand: Callable[[Expr], Expr]
    function: Callable[[Expr], Expr]
    weight: Callable[[Expr], Expr]

    def error(self, lowest: float, highest: float, harmless: float) -> float:
        """Between two values, relative to the integrand's largest effect there, or to `harmless`."""
        x, lengths = _probes(lowest, highest)
        right, found, value, weight = np.broadcast_arrays(*self._program.run({_X: x}), x)[:4]
        with np.errstate(all="ignore"):
            effects = weight * np.abs(right) * lengths
            errors = weight * (np.abs(found - right) * lengths + np.spacing(np.abs(value)) / _NEIGHBOURS)
        defined = np.isfinite(effects)
        worst = np.sort(np.nan_to_num(errors[defined], nan=np.inf))[:-_PROBES_AT_JUMPS].max(initial=0)
        return float(worst / (max(effects[defined].max(initial=0), harmless) or np.inf))

    def better_table(self, table: Table | None, lowest: float, highest: float) -> Table | None:
        """One around these values, or else a finer one. None if there is no finer one."""
        x, lengths = _probes(lowest, highest)
        # Summed from where it changes least, the integral is nowhere much larger than its own changes.
        changes = np.abs(self._program.run({_X: x})[0]) * lengths
        anchor = float(x[np.argmin(np.where(np.isfinite(changes), changes, np.inf))])
        centred = Table(float(np.abs(x).max()), anchor)
        if table is None or (table.scale, table.anchor) != (centred.scale, anchor):
            return centred
        return replace(table, pieces=4 * table.pieces) if table.pieces < _MOST_PIECES else None

    @cached_property
    def _program(self) -> Program:
        x = symbol(_X)
        return Program([self.integrand(x), slope(self.function, x), self.function(x), self.weight(x)])


def _probes(lowest: float, highest: float) -> tuple[np.ndarray, np.ndarray]:
    """Values between the two, evenly and by decades; and for each, a change that would count as large."""
    size = max(-lowest, highest)
    by_decades = size * np.logspace(-_DECADES, 0, _PROBES)
    x = np.concatenate([-by_decades, by_decades, np.linspace(lowest, highest, _PROBES)])
    x = x[(x > lowest) & (x < highest) & (x != 0)]
    return x, np.abs(x)
