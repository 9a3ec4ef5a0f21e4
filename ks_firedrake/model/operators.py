"""What a term may take of a field besides its value: its gradient, and integrals over the domain."""

import ufl

from ..errors import InputError
from ..expressions import Expr, Symbol


class _Gradient(ufl.classes.Grad):
    """UFL's own `abs` would act on each component."""

    __slots__ = ()

    def __abs__(self) -> Expr:
        return length(self)


class OverDomain(Symbol):
    """The result of `integral` or `mean`, until a model gives it a name."""

    def __init__(self, integrand: Expr, is_mean: bool) -> None:
        super().__init__()
        self.integrand, self.is_mean = ufl.as_ufl(integrand), is_mean
        if self.integrand.ufl_shape:
            raise InputError("an integral or a mean takes a number at each point, not a vector.")


def grad(quantity: Expr) -> Expr:
    """The gradient of a field, or of an expression in fields, for use in a term.

    It is UFL's `grad`, except that `abs` of it is its length, as in a case file.

    :param quantity: a scalar.
    :returns: a vector.
    """
    quantity = ufl.as_ufl(quantity)
    return _Gradient(quantity) if ufl.domain.extract_domains(quantity) else ufl.zero(3)


def length(vector: Expr) -> Expr:
    return ufl.sqrt(ufl.dot(vector, vector))


def integral(quantity: Expr) -> Expr:
    """The integral of an expression in the fields over the whole domain, for use in a term.

    :param quantity: a scalar.
    :raises InputError: for a vector.
    """
    return OverDomain(quantity, is_mean=False)


def mean(quantity: Expr) -> Expr:
    """The integral of an expression in the fields, divided by the domain's volume.

    :param quantity: a scalar.
    :raises InputError: for a vector.
    """
    return OverDomain(quantity, is_mean=True)
