"""What moves between two neighbouring control volumes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl

from ..errors import InputError, unknown
from ..expressions import Expr, as_constant, names_in, tabulate
from ..model.mobility import sample_densities
from ..model.species import SpeciesEquation
from ..runtime.display import call_of
from ..tolerances import NEARLY_SAME

# Beyond this, exp(−Péclet) underflows.
_LARGEST_PECLET = 800
# Below this, 1 − exp(−Péclet) would lose digits, and a series is exact to round-off.
_SMALL_PECLET = 0.05


@dataclass(frozen=True)
class Side:
    """One end of a link: its density `u`, its `drift` W − ΣΦ(v), and `mu` = F'(u) + drift.

    `face` is the density at the link's middle, as this end's neighbourhood suggests it. It needs `vertex`.
    """

    u: Expr
    mu: Expr
    drift: Expr
    face: Expr


class Flux(ABC):
    """Subclass this and define `__call__` in UFL. A plain function of the same arguments works too."""

    #: Whether μ is regularised by the scheme's ε. A flux that does not use μ has no need of it.
    regularised: bool = True

    @abstractmethod
    def __call__(self, K: Side, L: Side, species: SpeciesEquation) -> Expr:
        """The flux from K to L per unit of transmissibility. Swapping K and L must negate it.

        :param K: one end, with `u`, `mu`, `drift` and `face`.
        :param L: the other.
        :param species: has `mobility`, `potential`, `diffusion(u)` and `upper_bound`.
        """

    def carried(self, donor: Side, receiver: Side, species: SpeciesEquation) -> Expr:
        """The density that a velocity carries: the mean, as far as the donor's cells and room allow.

        :param donor: the end that the velocity comes from.
        :param receiver: the other.
        :param species: as above.
        """
        density = (donor.u + receiver.u) / 2
        if species.floor is not None:
            density = ufl.min_value(density, 2 * donor.u - species.floor)
        return density if species.ceiling is None else ufl.max_value(density, 2 * donor.u - species.ceiling)

    def objection(self, species: SpeciesEquation) -> str | None:
        """Why this flux cannot serve a species, or None if it can.

        :param species: as above.
        """
        return None

    def __str__(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return call_of(self)


class FunctionFlux(Flux):
    """A flux that a user gave as a plain function."""

    def __init__(self, function: Callable[[Side, Side, SpeciesEquation], Expr]) -> None:
        self.function = function

    def __call__(self, K: Side, L: Side, species: SpeciesEquation) -> Expr:
        return self.function(K, L, species)

    def __str__(self) -> str:
        return getattr(self.function, "__name__", "function")


def donor_and_receiver(forwards: Expr, K: Expr, L: Expr) -> tuple[Expr, Expr]:
    """Two values, that of the giving end first. `forwards` is the condition that K gives."""
    return ufl.conditional(forwards, K, L), ufl.conditional(forwards, L, K)


class Upwind(Flux):
    """The paper's first-order flux: the drop in μ times the mobility of the side that μ falls from.

    :param truncated: use the positive part of u in the mobility, as in the paper's auxiliary scheme.
    """

    def __init__(self, truncated: bool = False) -> None:
        self.truncated = truncated

    def __call__(self, K: Side, L: Side, species: SpeciesEquation) -> Expr:
        donor, receiver = donor_and_receiver(K.mu > L.mu, K.u, L.u)
        if self.truncated and species.lower_bound == 0:
            donor = ufl.conditional(donor >= 0, donor, 0)
        return species.mobility.between(donor, receiver) * (K.mu - L.mu)

    def carried(self, donor: Side, receiver: Side, species: SpeciesEquation) -> Expr:
        return donor.u


class Limited(Flux):
    """Upwind, between densities that are extrapolated to the link's middle as far as is safe.

    It is of second order on smooth data, and makes no new extreme at any cell Péclet number.
    """

    def __call__(self, K: Side, L: Side, species: SpeciesEquation) -> Expr:
        return species.mobility.between(*donor_and_receiver(K.mu > L.mu, K.face, L.face)) * (K.mu - L.mu)

    def carried(self, donor: Side, receiver: Side, species: SpeciesEquation) -> Expr:
        return donor.face


class Centred(Flux):
    """Second order: the mobility of the mean density, but at most twice the upwind mobility."""

    def __call__(self, K: Side, L: Side, species: SpeciesEquation) -> Expr:
        upwind = species.mobility.between(*donor_and_receiver(K.mu > L.mu, K.u, L.u))
        return ufl.min_value(species.mobility((K.u + L.u) / 2), 2 * upwind) * (K.mu - L.mu)


class Uncapped(Flux):
    """The centred flux at a high degree. Only a smooth flux keeps that order, so the links limit it."""

    def __call__(self, K: Side, L: Side, species: SpeciesEquation) -> Expr:
        return species.mobility((K.u + L.u) / 2) * (K.mu - L.mu)

    def carried(self, donor: Side, receiver: Side, species: SpeciesEquation) -> Expr:
        return (donor.u + receiver.u) / 2


class Fickian(Flux):
    """Linear diffusion, for a species that `only_diffuses`."""

    regularised = False

    def __call__(self, K: Side, L: Side, species: SpeciesEquation) -> Expr:
        return species.diffusion(K.u) * (K.u - L.u)


def only_diffuses(species: SpeciesEquation) -> bool:
    """Whether a growing species moves by a constant diffusion and by nothing else."""
    is_steered = names_in(species.drift) or species.has_link_terms or not species.is_classical
    return species.grows and not (is_steered or names_in(species.terms["diffusion"]))


class ScharfetterGummel(Flux):
    """Exponential fitting, for linear diffusion and mobility. It is linear in u.

    Second order while the drift across a cell is small against the diffusion, else first.
    """

    regularised = False

    def __call__(self, K: Side, L: Side, species: SpeciesEquation) -> Expr:
        diffusion, speed = (term(as_constant(1.0)) for term in (species.diffusion, species.mobility))
        velocity = speed * (K.drift - L.drift)
        # Written as upwind transport plus damped diffusion, so that no term can overflow.
        peclet = ufl.conditional(
            abs(velocity) < _LARGEST_PECLET * diffusion, abs(velocity) / diffusion, _LARGEST_PECLET
        )
        series = 1 - peclet / 2 + peclet**2 / 12 - (peclet**2) ** 2 * (1 / 720 - peclet**2 / 30240)
        decay = ufl.exp(-peclet)
        bernoulli = ufl.conditional(peclet < _SMALL_PECLET, series, peclet * decay / (1 - decay))
        return velocity * ufl.conditional(velocity > 0, K.u, L.u) + diffusion * bernoulli * (K.u - L.u)

    def objection(self, species: SpeciesEquation) -> str | None:
        if not is_linear(species):
            return "it needs a mobility proportional to the density"
        if species.is_phase_field or "diffusion" in species.tensors:
            return "it needs a diffusion that is one positive number on each link"
        if not species.in_gradient_form:  # then each link has a diffusion of its own
            return None
        diffusion = tabulate(species.diffusion, sample_densities(species.upper_bound))
        if not (diffusion[0] > 0 and np.allclose(diffusion, diffusion[0], rtol=NEARLY_SAME, atol=0)):
            return "it needs a constant, positive diffusion"
        return None


def is_linear(species: SpeciesEquation) -> bool:
    """Whether the mobility is proportional to the density."""
    if species.lower_bound != 0:
        return False
    u = sample_densities(species.upper_bound)
    speed = tabulate(species.mobility, u) / u
    return bool(np.allclose(speed, speed[0], rtol=NEARLY_SAME, atol=0))


FLUXES: dict[str, type[Flux]] = {
    "upwind": Upwind,
    "centred": Centred,
    "limited": Limited,
    "scharfetter-gummel": ScharfetterGummel,
}
FluxChoice = Flux | str | Callable[[Side, Side, SpeciesEquation], Expr]


def as_flux(flux: FluxChoice) -> Flux:
    if isinstance(flux, str):
        if flux not in FLUXES:
            raise unknown("flux", flux, FLUXES)
        return FLUXES[flux]()
    if isinstance(flux, type) or not callable(flux):
        raise InputError(f"flux must be a name, a function or an instance of a Flux, not {flux!r}.")
    return flux if isinstance(flux, Flux) else FunctionFlux(flux)
