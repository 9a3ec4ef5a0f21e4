"""The integrator that an order stands for."""

from numbers import Real

from ..errors import InputError
from .bdf import BDF, HIGHEST_ORDER
from .integrator import Integrator
from .split_step import SplitStep


def choose_integrator(order: int | None, given: Integrator | None, adaptive: bool) -> Integrator:
    if given is not None:
        if not isinstance(given, Integrator):
            raise InputError(f"integrator must be an instance of an Integrator, not {given!r}.")
        if order is not None:
            raise InputError("give an order or an integrator, not both: an integrator has its own order.")
        return given
    if order is None:
        order = HIGHEST_ORDER if adaptive else 1
    if isinstance(order, bool) or not isinstance(order, Real) or order not in range(1, HIGHEST_ORDER + 1):
        raise InputError(f"order must be a whole number from 1 to {HIGHEST_ORDER}; it is {order!r}.")
    return SplitStep() if order == 1 else BDF(int(order))
