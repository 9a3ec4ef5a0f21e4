"""Puts a species' terms and a Flux together, to what passes along a link."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl

from ..expressions import (
    AT_FIRST,
    AT_SECOND,
    ENDS,
    Expr,
    Slot,
    as_constant,
    is_internal,
    names_in,
    split_product,
    symbol,
)
from ..meshes.means import means_on
from ..model.averages import means_in
from ..model.quadrature import Table
from ..model.species import SpeciesEquation
from ..model.terms import PLACE_AND_TIME
from ..tolerances import ALMOST_ZERO
from . import slots
from .fluxes import FLUXES, Flux, ScharfetterGummel, Side, Uncapped, Upwind, donor_and_receiver, is_linear
from .limiter import NEARLY_EMPTY, NEARLY_EMPTY_AT_HIGH_DEGREE, NEARLY_EMPTY_WITH_A_TENSOR, limited
from .link_flux import LinkFlux
from .links import Links
from .waves import GODUNOV, SHARE, blended, godunov, share_of_godunov

#: The two ends of a link, as a Flux sees them.
FIRST, SECOND = (
    Side(*(slot.at(end) for slot in (slots.U, slots.MU, slots.DRIFT, slots.FACE))) for end in ENDS
)
_FACTOR, _DROP = Slot.array("factor"), Slot.array("drop")
_T, _DIFFUSION, _FLOW = slots.TRANSMISSIBILITY.here, slots.DIFFUSION.here, slots.FLOW.here
_ANISOTROPIC = slots.CONDUCTANCE.here * (FIRST.u - SECOND.u)
# Under an upper bound, floats cannot resolve a margin below this fraction of it.
_SMALLEST_MARGIN = 1e-15
# The smooth flux integrates the diffusion from this fraction of the typical density.
_ANCHOR = 1e-6
# Newton's method has less trouble with a gentler limit, which so gives it a first guess.
_NEARLY_EMPTY_IN_A_GUESS = 1e-2
# The same share, for the room that other species leave at a high degree.
_NEARLY_FULL_OF_OTHERS = 1e-4


class Regularisation:
    """A species' potential, taken ε away from the bounds, where it may be singular."""

    def __init__(self, species: SpeciesEquation, epsilon: float) -> None:
        self.species, (lower, upper) = species, species.bounds
        #: With ε = 0, μ would be infinite where u underflows.
        self.epsilon = as_constant(
            max(epsilon, ALMOST_ZERO, _SMALLEST_MARGIN * abs(np.nan_to_num(lower, neginf=0)))
        )
        self._shift, self._stretch = self.epsilon if np.isfinite(lower) else 0, 1
        if np.isfinite(upper):
            top = as_constant(upper) if species.has_given_bounds else species.bound
            margin = ufl.max_value(as_constant(epsilon), _SMALLEST_MARGIN * abs(top))
            if np.isinf(lower):
                self._shift = -margin
            else:
                bottom = lower and as_constant(lower)
                self._stretch = 1 - (self.epsilon + margin) / (top - bottom)
                self._shift = self.epsilon + bottom * (1 - self._stretch)

    @property
    def margins(self) -> tuple[float, float]:
        """How far the singularities of μ lie beyond the lower and the upper bound."""
        return float(self.epsilon), max(float(self.epsilon), _SMALLEST_MARGIN * abs(self.species.bounds[1]))

    def density(self, u: Expr) -> Expr:
        """u + ε; under an upper bound, [lower, upper] is mapped onto [lower + ε, upper − ε]."""
        return self._shift + self._stretch * u

    def energy(self, u: Expr) -> Expr:
        """F(u)."""
        return self.species.potential(self.density(u)) / self._stretch

    def potential(self, u: Expr) -> Expr:
        """F'(u)."""
        return self.species.potential.derivative(self.density(u))

    def split_potential(self, u: Expr, old: Expr, is_split: Expr) -> Expr:
        """F'(u); but if `is_split` is 1, with its concave part at the old density."""
        concave = self.species.concave_part
        if concave is None:
            return self.potential(u)
        lag = concave.derivative(self.density(old)) - concave.derivative(self.density(u))
        return self.potential(u) + is_split * lag


class SpeciesTransport:
    """In gradient form, the Flux acts on μ. If not, it acts on the drift alone, and diffusion is linear.

    For a phase field it always acts on μ, since its diffusion M·F″ may be negative.
    """

    def __init__(self, regularised: Regularisation, links: Links, flux: Flux, typical_density: float) -> None:
        self._regularised, self._species, self._links = regularised, regularised.species, links
        self._typical_density, self._second = typical_density, SECOND
        if links.seam:
            self._second = replace(
                SECOND, mu=SECOND.mu - slots.TILT.here, drift=SECOND.drift - slots.TILT.here
            )
        #: Whether the density's step at a jump of the external potential is wrong on any mesh.
        self.misses_steps = False
        self._is_high = links.graph.degree > 1
        if self._is_high:
            self.flux = self._of_high_degree(NEARLY_EMPTY_AT_HIGH_DEGREE)
            self.misses_steps = self._potential_jumps
        elif self._species.in_gradient_form:
            unit_flux = flux(FIRST, self._second, self._species)
            self.flux = self._scaled(unit_flux + self._tail if flux.regularised else unit_flux)
        else:
            # No other flux gives the right step in the density where the potential jumps.
            can_fit = type(flux) in FLUXES.values() and not ScharfetterGummel().objection(self._species)
            is_fitted = can_fit and self._potential_jumps
            self.flux = self._term_by_term(ScharfetterGummel() if is_fitted else flux)
            self.misses_steps = self._potential_jumps and not (
                is_fitted or isinstance(flux, ScharfetterGummel)
            )
        self.misses_steps &= not self._species.is_phase_field

    @property
    def _potential_jumps(self) -> bool:
        means = means_in(self._species.external)
        return any(means_on(self._links.graph).jumps(mean, 0.0) for mean in means)

    @cached_property
    def smooth_flux(self) -> LinkFlux:
        """One with no logarithm and a gentle limit, tame near the bounds: a first guess for hard stages."""
        species, fitted, density = self._species, ScharfetterGummel(), self._typical_density
        if self._is_high:
            return self._of_high_degree(_NEARLY_EMPTY_IN_A_GUESS)
        if not species.is_classical:
            return replace(self.flux, is_monotone=True)
        if not species.in_gradient_form:
            return self._term_by_term(Upwind())
        if not fitted.objection(species):
            return self._scaled(fitted(FIRST, self._second, species))
        drop, between = FIRST.drift - self._second.drift, species.mobility.between
        carried = drop * ufl.conditional(drop > 0, between(FIRST.u, SECOND.u), between(SECOND.u, FIRST.u))
        scale, shape = split_product(species.diffusion(symbol(species.name)), [])
        table = None if density == 1 else Table(density, anchor=_ANCHOR * min(density, species.upper_bound))
        pressure = species.antiderivative(shape, table)
        here, there = (pressure(self._regularised.density(side.u)) for side in (FIRST, SECOND))
        return self._scaled(carried + scale * (here - there))

    @cached_property
    def terms(self) -> dict[str, Expr]:
        """The terms that vary from link to link, by their keys. A sensitivity comes with its rise."""
        if self._species.is_phase_field:
            return self._carrying({})
        # A diffusion M·F'' that follows from a potential is 0·∞ at a bound.
        diffusion = self._links.diffusion(self._species.terms["diffusion"], self._regularised.density)
        return self._carrying({}) | {"diffusion": diffusion}

    def _carrying(self, known: Mapping[str, Expr]) -> dict[str, Expr]:
        """All those but the diffusion. `known` may replace the mean of a field."""
        species, links = self._species, self._links
        found = {"mobility": links.middle(species.mobility_factor, known)}
        found |= {
            f"sensitivity.{w}": links.pull(w, term, known) for w, term in species.link_sensitivity.items()
        }
        return found | ({"velocity": links.flow(known)} if species.velocity else {})

    @cached_property
    def drift_per_density(self) -> Expr:
        """The speed of taxis and flow, times the link's length."""
        return self._speed(self.terms)

    def _speed(self, terms: Mapping[str, Expr]) -> Expr:
        mean = self._regularised.density((FIRST.u + SECOND.u) / 2)
        taxis = self._species.mobility(mean) / mean * terms["mobility"] * self._drop(terms)
        return taxis + terms.get("velocity", 0)

    def _drop(self, terms: Mapping[str, Expr]) -> Expr:
        pulls = (terms[f"sensitivity.{other}"] for other in self._species.link_sensitivity)
        if self._species.is_phase_field:
            return sum(pulls, FIRST.mu - self._second.mu)
        return sum(pulls, FIRST.drift - self._second.drift)

    @property
    def _tail(self) -> Expr:
        """The diffusion that ε takes from densities below it, from which a species may grow back."""
        species, mean = self._species, (FIRST.u + SECOND.u) / 2
        if not species.grows or species.is_phase_field:
            return ufl.zero()
        near, shifted = mean + ALMOST_ZERO, mean + self._regularised.epsilon
        diffusion = ufl.min_value(species.diffusion(near), species.diffusion(shifted))
        missing = diffusion * (1 - species.mobility(mean) / species.mobility(shifted))
        return ufl.conditional(mean < species.bound / 2, missing * (FIRST.u - SECOND.u), 0)

    def _scaled(self, unit_flux: Expr) -> LinkFlux:
        if not names_in(self._species.mobility_factor):
            return self._with_faces(self._along_link(unit_flux), {})
        factor = positive_part(self.terms["mobility"])
        return self._with_faces(self._along_link(_FACTOR.here * unit_flux), {_FACTOR: factor})

    def _parts(self, flux: Flux) -> tuple[Expr, Expr, dict[str, Expr]]:
        """Diffusion and taxis per transmissibility; what a velocity carries; and their coefficients."""
        species = self._species
        # Newton's iterates may pass through a negative diffusion. A solution that does is refused.
        drop, carried, zero = _DROP.here, ufl.zero(), as_constant(0.0)
        is_apart = species.is_phase_field or "diffusion" in species.tensors
        coefficients: dict[str, Expr] = {
            _DROP: self._taxis(self.terms),
            slots.DIFFUSION: zero if is_apart else positive_part(self.terms["diffusion"]),
        }
        if species.velocity:
            coefficients[slots.FLOW] = self.terms["velocity"]
            if flux.regularised or not is_linear(species):
                forwards = flux.carried(FIRST, SECOND, species)
                backwards = flux.carried(SECOND, FIRST, species)
                carried = _T * _FLOW * ufl.conditional(_T * _FLOW > 0, forwards, backwards)
            else:
                drop = drop + _FLOW / species.mobility(as_constant(1.0))
        K, L = Side(FIRST.u, drop, drop, FIRST.face), Side(SECOND.u, zero, zero, SECOND.face)
        if flux.regularised:
            unit_flux = flux(K, L, with_diffusion(species, lambda u: zero)) + _DIFFUSION * (K.u - L.u)
        else:  # it does without μ, and so diffuses by itself
            unit_flux = flux(K, L, with_diffusion(species, lambda u: _DIFFUSION))
        return unit_flux, carried, coefficients

    def _of_high_degree(self, least: float) -> LinkFlux:
        unit_flux, carried, coefficients = self._parts(Uncapped())
        formula = _T * unit_flux + carried
        if "diffusion" in self._species.tensors:
            coefficients[slots.CONDUCTANCE] = self._links.tensor_conductance
            formula += _ANISOTROPIC
        return self._with_faces(self._limited(formula, least), coefficients)

    def _term_by_term(self, flux: Flux) -> LinkFlux:
        species, (unit_flux, carried, coefficients) = self._species, self._parts(flux)
        formula = self._along_link(unit_flux) + carried
        steering = [*species.velocity, *species.link_sensitivity.values()]
        steering += [species.mobility_factor] * (not species.can_overfill)
        if species.is_classical and any(species.name in names_in(term) for term in steering):
            coefficients |= self._for_shocks(has_faces=slots.FACE + AT_FIRST in names_in(formula))
            at_shock = GODUNOV.here + self._along_link(_DIFFUSION * (FIRST.u - SECOND.u))
            formula = blended(formula, at_shock)
        if "diffusion" in species.tensors:
            coefficients[slots.CONDUCTANCE] = self._links.tensor_conductance
            safe = limited(
                _ANISOTROPIC,
                NEARLY_EMPTY_WITH_A_TENSOR,
                species.floor,
                species.ceiling,
                spares_fixed=bool(species.boundary.values),
                is_smooth=True,
            )
            formula += ufl.conditional(slots.CONDUCTANCE.here < 0, safe, _ANISOTROPIC)
        return self._with_faces(formula, coefficients)

    def _for_shocks(self, has_faces: bool) -> dict[str, Expr]:
        name, links = self._species.name, self._links

        def carried(u: Expr) -> Expr:
            terms = self._carrying({name: u})
            return _T * (self._species.mobility(u) * self._taxis(terms) + u * terms.get("velocity", 0))

        ends = [links.at_end(name, end) + (links.to_the_face(end) if has_faces else 0) for end in ENDS]
        share = share_of_godunov(
            lambda u: _T * self._speed(self._carrying({name: u})),
            FIRST.u,
            SECOND.u,
            _T * self.terms["diffusion"],
        )
        return {SHARE: share, GODUNOV: godunov(carried, *ends)}

    def _taxis(self, terms: Mapping[str, Expr]) -> Expr:
        """The drop that drives the mobility's own part. A volume that is full of others receives nothing."""
        species, links, factor, drop = self._species, self._links, terms["mobility"], self._drop(terms)
        if species.can_overfill:
            fields = {name for name in names_in(species.mobility_factor) if not is_internal(name)}
            forwards, least = (_T * drop, _NEARLY_FULL_OF_OTHERS) if self._is_high else (drop, NEARLY_EMPTY)
            at_receiver = {
                name: donor_and_receiver(forwards > 0, *(links.at_end(name, end) for end in ENDS))[1]
                for name in sorted(fields.difference(PLACE_AND_TIME))
            }
            room = positive_part(links.middle(species.mobility_factor, at_receiver)) / least
            factor = ufl.conditional(room < factor, room, factor)
        return factor * drop

    def _with_faces(self, formula: Expr, coefficients: dict[str, Expr]) -> LinkFlux:
        for end, side in ((AT_FIRST, FIRST), (AT_SECOND, SECOND)):
            if slots.FACE + end in names_in(formula):
                coefficients[slots.FACE + end] = side.u + self._links.to_the_face(end)
        return LinkFlux(self._links.graph.comm, formula, coefficients)

    def _along_link(self, unit_flux: Expr) -> Expr:
        """A negative link reverses the flux, so its true donor must limit it."""
        flux = _T * unit_flux
        if not self._links.graph.negative_links:
            return flux
        return ufl.conditional(_T < 0, self._limited(flux, NEARLY_EMPTY), flux)

    def _limited(self, flux: Expr, least: float) -> Expr:
        species = self._species
        spares_fixed = self._is_high and bool(species.boundary.values)
        return limited(flux, least, species.floor, species.ceiling, spares_fixed)


def with_diffusion(species: SpeciesEquation, diffusion: Callable[[Expr], Expr]) -> SpeciesEquation:
    """The species as a flux or a weak form is to see it."""
    other = copy.copy(species)
    vars(other)["diffusion"] = diffusion
    return other


def positive_part(term: Expr) -> Expr:
    """NaN stays."""
    return ufl.conditional(term < 0, 0, term)
