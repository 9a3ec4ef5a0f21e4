"""Refuses a diffusion that is negative or undefined for some density, of whatever size."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..expressions import Expr, Program, Slot, symbol
from .mobility import sample_densities

_NOISE_SAMPLES = 100
_U = Slot.array("u")


def check_sign(function: Callable[[Expr], Expr], name: str, upper_bound: float, fault: str) -> None:
    densities, program = sample_densities(upper_bound), Program([function(symbol(_U))])
    values = program.run({_U: densities})[0] + np.zeros_like(densities)
    # Far out, 0/0 and inf/inf are the floats' doing, and round-off may change a sign here and there.
    is_sound = ~program.leaves_floats({_U: densities})
    for wrong, cause in ((values < 0, fault), (np.isnan(values), "is not defined")):
        start = _first_run(wrong & is_sound)
        if start is not None and not _is_noise(values[start:]):
            raise InputError(f"{cause} at {name} = {densities[start]:.3g}.")


def _first_run(flags: np.ndarray) -> int | None:
    """Where the first three flags in a row begin."""
    starts = np.flatnonzero(flags[:-2] & flags[1:-1] & flags[2:])
    return int(starts[0]) if len(starts) else None


def _is_noise(values: np.ndarray) -> bool:
    """Whether these values jump about as round-off does, and are often exactly 0."""
    return int(np.count_nonzero(values[:_NOISE_SAMPLES] == 0)) > _NOISE_SAMPLES / 10
