"""A well-mixed compartment, as a user gives it and as an equation."""

from dataclasses import KW_ONLY, dataclass

from ..errors import InputError, about
from ..expressions import COORDINATES, Expr, names_in
from .derived import DomainIntegral, Gradient, Laplacian
from .signal import Signal, SignalEquation
from .terms import Term, TermReader


@dataclass(frozen=True)
class Compartment:
    """One well-mixed number R that obeys dR/dt = rate: a reservoir, a drug's level, or a cell at a wall.

    >>> wall = {1: {"flux": lambda R, c: 2 * (R - c)}}
    >>> tank = ks.Compartment(rate=lambda R, c: -ks.boundary_integral(2 * (R - c), 1))
    >>> print(ks.Model(signals={"c": ks.Signal(boundary=wall)}, compartments={"R": tank}))
    ∂t c = Δc
      on boundary 1: inflow of c = 2 (R − c)
    ∂t R = −boundary_integral(2 (R − c), 1)

    :param rate: a function of compartments and `t`. Fields may stand in it only inside :func:`integral`,
        :func:`mean`, :func:`boundary_integral` or :func:`at`. Arguments are matched by name.
    :param signed: let a negative rate drive R below 0, instead of stopping there.
    """

    rate: Term = 0
    _: KW_ONLY
    signed: bool = False


class CompartmentEquation(SignalEquation):
    """A compartment is a signal that does not move, and whose production is the same everywhere."""

    def __init__(self, name: str, given: Compartment, reader: TermReader) -> None:
        if not isinstance(given, Compartment):
            raise InputError(f"rate: expected a Compartment that holds it, not {given!r}.")
        with about("rate"):
            rate = reader.number(given.rate)
            _check_is_one_number(rate, reader)
        super().__init__(name, Signal(diffusion=0, production=rate, signed=given.signed), reader)


def _check_is_one_number(rate: Expr, reader: TermReader) -> None:
    for name in sorted(names_in(rate).difference(reader.compartments, "t")):
        quantity = reader.derived.get(name)
        if isinstance(quantity, DomainIntegral):
            continue
        kind = "a derivative" if isinstance(quantity, Gradient | Laplacian) else "a Function"
        what = kind if quantity else name
        inner = "…" if quantity or name in COORDINATES else name
        raise InputError(
            f"holds {what}, which differs from place to place, but a compartment is one number. Use "
            f"integral({inner}), mean({inner}), boundary_integral({inner}, ID) or at({inner}, x)."
        )
