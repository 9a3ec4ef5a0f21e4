"""One species' movement in UFL: its regularised potential, and its flux along a link."""

import numpy as np
import ufl

from ..model.equations import SpeciesEquation
from ..model.integrals import antiderivative
from ..model.quadrature import Table
from ..pointwise.kernel import AT_FIRST, AT_SECOND
from ..pointwise.symbols import Expr, derivative, parameter, symbol
from .fluxes import Flux, ScharfetterGummel, Side, Upwind, donor_and_receiver

# With ε = 0, μ would be infinite where u underflows. Squares of this floor's inverse still fit a float.
SMALLEST_EPSILON = 1e-100

FIRST, SECOND = (
    Side(*(symbol(name + end) for name in ("@u", "@mu", "@drift"))) for end in (AT_FIRST, AT_SECOND)
)


class Transport:
    def __init__(self, species: SpeciesEquation, flux: Flux | None, epsilon: float) -> None:
        self.species = species
        #: A weak form has no use for it.
        self.flux = flux or Upwind()
        self.bounded = bool(np.isfinite(species.upper_bound))
        self.bound = parameter(species.upper_bound)
        epsilon = epsilon if self.flux.regularised else 0.0
        self.epsilon = parameter(max(epsilon, SMALLEST_EPSILON))
        # Under an upper bound, floats cannot resolve a smaller margin.
        self.margin = parameter(max(epsilon, 1e-15 * species.upper_bound) if self.bounded else 0)
        self._stretch = 1 - (self.epsilon + self.margin) / self.bound if self.bounded else 1

    def regularised(self, u: Expr) -> Expr:
        """u + ε; under an upper bound, [0, bound] is mapped onto [ε, bound − ε]."""
        return self.epsilon + self._stretch * u

    def energy(self, u: Expr) -> Expr:
        return self.species.potential(self.regularised(u)) / self._stretch

    def potential(self, u: Expr) -> Expr:
        return self.species.potential.derivative(self.regularised(u))

    def link_flux(self, negative_links: bool) -> Expr:
        """The flux from a link's first end to its second, with the link's transmissibility `@T`."""
        return self._along_link(self.flux(FIRST, SECOND, self.species), negative_links)

    def smooth_link_flux(self, negative_links: bool, table: Table | None) -> Expr:
        """A flux for the same equation that doesn't go through μ, and so is tame near the bounds."""
        species, fitted = self.species, ScharfetterGummel()
        if not fitted.objection(species):
            return self._along_link(fitted(FIRST, SECOND, species), negative_links)
        drop, between = FIRST.drift - SECOND.drift, species.mobility.between
        carried = drop * ufl.conditional(drop > 0, between(FIRST.u, SECOND.u), between(SECOND.u, FIRST.u))
        pressure = antiderivative(species.diffusion, 0.0, species.upper_bound, table)
        spread = pressure(self.regularised(FIRST.u)) - pressure(self.regularised(SECOND.u))
        return self._along_link(carried + spread, negative_links)

    def _along_link(self, unit_flux: Expr, negative_links: bool) -> Expr:
        transmissibility = symbol("@T")
        flux = transmissibility * unit_flux
        if not negative_links:
            return flux
        # A negative link reverses the flux, so its true donor must limit it. In smooth regions it doesn't.
        limit = _share(flux > 0, FIRST.u, SECOND.u)
        if self.bounded:
            limit *= _share(flux < 0, self.bound - FIRST.u, self.bound - SECOND.u)
        return ufl.conditional(transmissibility < 0, limit * flux, flux)


def _share(from_first: Expr, first: Expr, second: Expr) -> Expr:
    """1 where the two ends are alike, and 0 where the giving end has nothing."""
    giver, taker = donor_and_receiver(from_first, first, second)
    return ufl.conditional(2 * giver < taker, 2 * giver / taker, 1)


def total_derivative(flux: Expr, end: str) -> Expr:
    """The derivative by one end's density. `@slope` holds dμ/du, so that a link needs no logarithm."""
    direct = derivative(flux, "@u" + end)
    # A mobility such as √u has no finite slope at its zero; Newton does without it there.
    direct = ufl.conditional(abs(direct) < 1e300, direct, 0)
    return direct + derivative(flux, "@mu" + end) * symbol("@slope" + end)
