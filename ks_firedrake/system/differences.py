"""A derivative by one number, from differences whose step is found by trial."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..runtime.parallel import global_max
from ..tolerances import SAME

# Steps are this fraction of the number, times a power of the factor. The powers are tried from 0 outwards:
# a few if the number gives a scale, and else enough for any units.
_FIRST_SHARE, _FACTOR, _FEW, _MANY = 2.0**-17, 8.0, 5, 24
# Two steps whose quotients agree to the first share end the search. The best two must agree to the second.
_ACCURATE, _USABLE = 1e-8, 1e-3


def derivative_by_differences(
    function: Callable[[float], np.ndarray], at: float, comm: MPI.Comm
) -> np.ndarray | None:
    """None if no two steps agree. Where `function` raises InputError on one side, the other one is used."""

    def size(values: np.ndarray) -> float:
        return max(global_max(comm, np.abs(values)), 0.0)

    def step_of(power: int) -> float:
        return (abs(at) or 1.0) * _FIRST_SHARE * _FACTOR**power

    @lru_cache
    def quotient(power: int) -> np.ndarray:
        step = step_of(power)
        with suppress(InputError):
            return (function(at + step) - function(at - step)) / (2 * step)
        for side in (step, -step):
            with suppress(InputError):
                return (4 * (function(at + side) - here) - (function(at + 2 * side) - here)) / (2 * side)
        return np.full_like(here, np.nan)

    here, best, least = function(at), None, _USABLE
    is_flat, reach = size(quotient(0)) == 0, _FEW if at else _MANY
    for power in sorted(range(0 if is_flat else -reach, reach + 1), key=abs):
        error = size(quotient(power) - quotient(power - 1)) / (size(quotient(power)) or np.nan)
        # A quotient that the first step would have shown, and did not, belongs to some other place.
        is_afar = is_flat and size(quotient(power)) * step_of(0) > SAME * size(here)
        if error < least and not is_afar:
            best, least = quotient(power), error
        if least <= _ACCURATE:
            break
    return quotient(0) if best is None and is_flat else best
