"""Puts a species' terms and a Flux together, to what passes along a link."""

from functools import cached_property

import ufl

from ..model.quadrature import Table
from ..pointwise.slot import AT_FIRST, AT_SECOND, ENDS, Slot
from ..pointwise.symbols import Expr, names_in, parameter
from . import slots
from .fluxes import Flux, Side, Upwind, donor_and_receiver
from .link_loops import LinkFlux
from .links import Links
from .transport import FIRST, SECOND, Transport, with_diffusion

_FACTOR = Slot.array("factor")
_DROP = Slot.array("drop")
_T, _DIFFUSION, _FLOW = slots.TRANSMISSIBILITY.here, slots.DIFFUSION.here, slots.FLOW.here


class Movement:
    """In gradient form, the Flux acts on μ. If not, it acts on the drift alone, and diffusion is linear."""

    def __init__(self, transport: Transport, links: Links) -> None:
        self._transport, self._links, self._species = transport, links, transport.species
        self._has_negative_links = links.graph.negative_links > 0

    def flux(self) -> LinkFlux:
        if not self._species.in_gradient_form:
            return self._term_by_term(self._transport.flux)
        return self._scaled(self._transport.flux(FIRST, SECOND, self._species))

    def smooth_flux(self, table: Table | None) -> LinkFlux:
        if not self._species.in_gradient_form:
            return self._term_by_term(Upwind())
        return self._scaled(self._transport.smooth_flux(table))

    @cached_property
    def terms(self) -> dict[str, Expr]:
        """The terms that vary from link to link, by their keys. A sensitivity comes with its rise."""
        species, links = self._species, self._links
        found = {"mobility": links.middle(species.mobility_factor)}
        found |= {f"sensitivity.{w}": links.pull(w, term) for w, term in species.link_sensitivity.items()}
        # A diffusion M·F'' that follows from a potential is 0·∞ at a bound.
        density = {species.name: self._transport.regularised((FIRST.u + SECOND.u) / 2)}
        found["diffusion"] = links.coefficient_of(species.name, species.terms["diffusion"], density)
        return found | ({"velocity": links.flow()} if species.velocity else {})

    @cached_property
    def drift_per_density(self) -> Expr:
        """The speed of taxis and flow, times the link's length."""
        mean = self._transport.regularised((FIRST.u + SECOND.u) / 2)
        taxis = self._species.mobility(mean) / mean * self.terms["mobility"] * self._drop
        return taxis + self.terms.get("velocity", 0)

    @property
    def _drop(self) -> Expr:
        pulls = (self.terms[f"sensitivity.{other}"] for other in self._species.link_sensitivity)
        return sum(pulls, FIRST.drift - SECOND.drift)

    def _scaled(self, unit_flux: Expr) -> LinkFlux:
        if not names_in(self._species.mobility_factor):
            return self._with_faces(self._along_link(unit_flux), {})
        factor = _positive_part(self.terms["mobility"])
        return self._with_faces(self._along_link(_FACTOR.here * unit_flux), {_FACTOR: factor})

    def _term_by_term(self, flux: Flux) -> LinkFlux:
        species = self._species
        # Newton's iterates may pass through a negative diffusion. A solution that does is refused.
        coefficients: dict[str, Expr] = {
            _DROP: self._taxis(),
            slots.DIFFUSION: _positive_part(self.terms["diffusion"]),
        }
        drop, carried, zero = _DROP.here, ufl.zero(), parameter(0.0)
        if species.velocity:
            coefficients[slots.FLOW] = self.terms["velocity"]
            if flux.regularised or not self._transport.has_linear_mobility:
                forwards, backwards = (
                    flux.carried(FIRST, SECOND, species),
                    flux.carried(SECOND, FIRST, species),
                )
                carried = _T * _FLOW * ufl.conditional(_T * _FLOW > 0, forwards, backwards)
            else:
                drop = drop + _FLOW / species.mobility(parameter(1.0))
        K, L = Side(FIRST.u, drop, drop, FIRST.face), Side(SECOND.u, zero, zero, SECOND.face)
        if flux.regularised:
            unit_flux = flux(K, L, with_diffusion(species, zero)) + _DIFFUSION * (K.u - L.u)
        else:  # it does without μ, and so diffuses by itself
            unit_flux = flux(K, L, with_diffusion(species, _DIFFUSION))
        return self._with_faces(self._along_link(unit_flux) + carried, coefficients)

    def _taxis(self) -> Expr:
        """The drop that drives the mobility's own part. A volume that is full of others receives nothing."""
        species, links, factor = self._species, self._links, self.terms["mobility"]
        if species.can_overfill:
            fields = names_in(species.mobility_factor).intersection(links.quantities.model.field_names)
            at_receiver = {
                name: donor_and_receiver(self._drop > 0, *(links.at_end(name, end) for end in ENDS))[1]
                for name in sorted(fields)
            }
            room = 2 * _positive_part(links.middle(species.mobility_factor, at_receiver))
            factor = ufl.conditional(room < factor, room, factor)
        return factor * self._drop

    def _with_faces(self, formula: Expr, coefficients: dict[str, Expr]) -> LinkFlux:
        for end, side in ((AT_FIRST, FIRST), (AT_SECOND, SECOND)):
            if slots.FACE + end in names_in(formula):
                coefficients[slots.FACE + end] = side.u + self._links.to_the_face(end)
        return LinkFlux(formula, coefficients)

    def _along_link(self, unit_flux: Expr) -> Expr:
        flux, transport = _T * unit_flux, self._transport
        if not self._has_negative_links:
            return flux
        # A negative link reverses the flux, so its true donor must limit it. In smooth regions it doesn't.
        limit = _share(flux > 0, FIRST.u, SECOND.u)
        if transport.bounded:
            limit *= _share(flux < 0, transport.bound - FIRST.u, transport.bound - SECOND.u)
        return ufl.conditional(_T < 0, limit * flux, flux)


def _positive_part(term: Expr) -> Expr:
    """NaN stays."""
    return ufl.conditional(term < 0, 0, term)


def _share(from_first: Expr, first: Expr, second: Expr) -> Expr:
    """1 where the two ends are alike, and 0 where the giving end has nothing."""
    giver, taker = donor_and_receiver(from_first, first, second)
    return ufl.conditional(2 * giver < taker, 2 * giver / taker, 1)
