"""One species' movement in UFL: its regularised potential, and the ends of a link."""

import copy

import numpy as np
import ufl

from ..model.equations import SpeciesEquation
from ..model.integrals import antiderivative
from ..model.potential import Entropy
from ..model.quadrature import Table
from ..model.terms import function_of
from ..pointwise.identities import split_product
from ..pointwise.slot import AT_FIRST, AT_SECOND
from ..pointwise.symbols import Expr, parameter, symbol
from . import slots
from .fluxes import Flux, ScharfetterGummel, Side, Upwind, is_linear

# With ε = 0, μ would be infinite where u underflows. Squares of this floor's inverse still fit a float.
SMALLEST_EPSILON = 1e-100
# Under an upper bound, floats cannot resolve a margin below this share of it.
_SMALLEST_MARGIN = 1e-15

FIRST, SECOND = (
    Side(*(slot.at(end) for slot in (slots.U, slots.MU, slots.DRIFT, slots.FACE)))
    for end in (AT_FIRST, AT_SECOND)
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
        self.margin = parameter(max(epsilon, _SMALLEST_MARGIN * species.upper_bound) if self.bounded else 0)
        self._stretch = 1 - (self.epsilon + self.margin) / self.bound if self.bounded else 1

    def regularised(self, u: Expr) -> Expr:
        """u + ε; under an upper bound, [0, bound] is mapped onto [ε, bound − ε]."""
        return self.epsilon + self._stretch * u

    def energy(self, u: Expr) -> Expr:
        return self.species.potential(self.regularised(u)) / self._stretch

    def potential(self, u: Expr) -> Expr:
        return self.species.potential.derivative(self.regularised(u))

    @property
    def has_linear_mobility(self) -> bool:
        return is_linear(self.species)

    def smooth_flux(self, table: Table | None) -> Expr:
        """A flux for the same equation that doesn't go through μ, and so is tame near the bounds."""
        species, fitted = self.species, ScharfetterGummel()
        if not fitted.objection(species):
            return fitted(FIRST, SECOND, species)
        drop, between = FIRST.drift - SECOND.drift, species.mobility.between
        carried = drop * ufl.conditional(drop > 0, between(FIRST.u, SECOND.u), between(SECOND.u, FIRST.u))
        scale, shape = split_product(species.diffusion(symbol(species.name)), [])
        pressure = antiderivative(function_of(shape, species.name), 0.0, species.upper_bound, table)
        return carried + scale * (pressure(self.regularised(FIRST.u)) - pressure(self.regularised(SECOND.u)))


def with_diffusion(species: SpeciesEquation, diffusion: Expr) -> SpeciesEquation:
    """The species as a flux sees it on one link."""
    return _changed(species, diffusion=lambda u: diffusion)


def with_finite_diffusion(transport: Transport) -> SpeciesEquation:
    """A diffusion M·F'' that follows from a potential is 0·∞ at a bound, so it is taken ε away."""
    species = transport.species
    return _changed(species, diffusion=lambda u: species.diffusion(transport.regularised(u)))


def in_gradient_form(species: SpeciesEquation) -> SpeciesEquation:
    """The species itself, or else one with its mobility that a flux can be tried on."""
    if species.in_gradient_form:
        return species
    return _changed(species, potential=Entropy(), diffusion=lambda u: species.mobility(u) / u)


def _changed(species: SpeciesEquation, **attributes: object) -> SpeciesEquation:
    other = copy.copy(species)
    vars(other).update(attributes)
    return other
