"""The internal energy F(u), whose derivative drives diffusion."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import ufl

from ..errors import InputError
from ..expressions import Expr, Scalar, as_constant, slope
from ..runtime.display import call_of
from .integrals import Antiderivative
from .quadrature import Table


class Potential(ABC):
    """Subclass this and define `__call__` in UFL. The scheme keeps its argument off the bounds."""

    @abstractmethod
    def __call__(self, u: Expr) -> Expr:
        """F(u), which must be convex. The diffusion coefficient is M(u) F''(u).

        :param u: the density, in UFL.
        """

    def derivative(self, u: Expr) -> Expr:
        """F'(u), up to a constant. Override it only to give a cheaper form.

        :param u: the density, in UFL.
        """
        return slope(self, u)

    def __repr__(self) -> str:
        return call_of(self)


class Entropy(Potential):
    """F = diffusion · u log u: linear diffusion for the mobility u.

    :param diffusion: its coefficient.
    """

    def __init__(self, diffusion: Scalar = 1.0) -> None:
        self.diffusion = as_constant(diffusion)

    def __call__(self, u: Expr) -> Expr:
        return self.diffusion * u * ufl.ln(u)

    def derivative(self, u: Expr) -> Expr:
        return self.diffusion * ufl.ln(u)


class PorousMedium(Potential):
    """F = u^m / (m − 1): the diffusion Δ(u^m) for the mobility u.

    :param m: the exponent.
    :raises InputError: unless it is positive, and not 1.
    """

    def __init__(self, m: Scalar = 2.0) -> None:
        if float(m) <= 0 or float(m) == 1:
            raise InputError(
                f"the exponent m must be positive and not 1 (that is Entropy); it is {float(m):g}."
            )
        self.m = as_constant(m)

    def __call__(self, u: Expr) -> Expr:
        return u**self.m / (self.m - 1)


class VolumeFillingEntropy(Potential):
    """The entropy of cells and of vacancies: linear diffusion for the volume-filling mobility.

    :param diffusion: its coefficient.
    :param u_max: the density of a full volume.
    """

    def __init__(self, diffusion: Scalar = 1.0, u_max: Scalar = 1.0) -> None:
        self.diffusion, self.u_max = as_constant(diffusion), as_constant(u_max)

    def __call__(self, u: Expr) -> Expr:
        vacancy = self.u_max - u
        return self.diffusion * (u * ufl.ln(u) + vacancy * ufl.ln(vacancy))

    def derivative(self, u: Expr) -> Expr:
        return self.diffusion * ufl.ln(u / (self.u_max - u))


class FunctionPotential(Potential):
    """One that a user gave as a function."""

    def __init__(self, function: Callable[[Expr], Expr]) -> None:
        self.function = function

    def __call__(self, u: Expr) -> Expr:
        return ufl.as_ufl(self.function(u))


class IntegratedPotential(Potential):
    """The potential with F'' = scale·shape(u) on (0, upper_bound)."""

    def __init__(
        self, scale: Expr, shape: Callable[[Expr], Expr], upper_bound: Expr, table: Table | None
    ) -> None:
        self._scale, self._shape = scale, shape
        self._derivative = Antiderivative(shape, 0.0, upper_bound, table)
        self._energy = Antiderivative(shape, 0.0, upper_bound, table, of=self._derivative)
        self.antiderivatives = [self._derivative, self._energy]

    def curvature(self, u: Expr) -> Expr:
        return self._scale * self._shape(u)

    def __call__(self, u: Expr) -> Expr:
        return self._scale * self._energy(u)

    def derivative(self, u: Expr) -> Expr:
        return self._scale * self._derivative(u)
