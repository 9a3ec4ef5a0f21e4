"""What passes along a link of a signal: its diffusion, and what a velocity carries."""

from functools import cached_property

import ufl

from ..expressions import ENDS, Expr, Slot, names_in, substitute
from ..model.signal import SignalEquation
from . import slots
from .link_flux import LinkFlux
from .links import Links
from .transport import FIRST, SECOND, positive_part
from .waves import GODUNOV, SHARE, blended, godunov, share_of_godunov

_TO_THE_FACE = Slot.array("to the face")
_T, _DIFFUSION, _FLOW = slots.TRANSMISSIBILITY.here, slots.DIFFUSION.here, slots.FLOW.here


class SignalTransport:
    """A velocity carries the mean as far as diffusion damps its ripples, and a limited value beyond."""

    def __init__(self, signal: SignalEquation, links: Links) -> None:
        self._signal, self._links = signal, links

    @cached_property
    def terms(self) -> dict[str, Expr]:
        """The terms that vary from link to link, by their keys."""
        found = {"diffusion": self._links.diffusion(self._signal.diffusion)}
        return found | ({"velocity": self._links.flow()} if self._signal.velocity else {})

    @cached_property
    def flux(self) -> LinkFlux:
        signal, links, conductance = self._signal, self._links, slots.CONDUCTANCE.here
        coefficients: dict[str, Expr] = {}
        if signal.diffusion_depends_on_fields:
            conductance = _T * _DIFFUSION
            coefficients[slots.DIFFUSION] = positive_part(self.terms["diffusion"])
        rise = links.rise(signal.name)
        formula = -conductance * rise
        if signal.velocity and links.graph.degree > 1:  # only the mean keeps a high order
            formula += _T * _FLOW * (FIRST.u + SECOND.u) / 2
            return LinkFlux(links.graph.comm, formula, coefficients | {slots.FLOW: self.terms["velocity"]})
        if signal.velocity:
            flow, damping = _T * _FLOW, 2 * ufl.conditional(conductance > 0, conductance, 0)
            centred = ufl.conditional(damping < abs(flow), damping / abs(flow), 1)
            faces = [
                links.at_end(signal.name, end) + centred * half + (1 - centred) * _TO_THE_FACE.at(end)
                for end, half in zip(ENDS, (rise / 2, -rise / 2))
            ]
            formula += flow * ufl.conditional(flow > 0, *faces)
            coefficients |= {_TO_THE_FACE + end: links.to_the_face(end) for end in ENDS}
            coefficients[slots.FLOW] = self.terms["velocity"]
        if any(signal.name in names_in(part) for part in signal.velocity):
            coefficients |= self._for_shocks(substitute(conductance, coefficients))
            formula = blended(formula, GODUNOV.here - conductance * rise)
        return LinkFlux(links.graph.comm, formula, coefficients)

    def _for_shocks(self, conductance: Expr) -> dict[str, Expr]:
        name, links = self._signal.name, self._links
        faces = [links.at_end(name, end) + links.to_the_face(end) for end in ENDS]
        return {
            SHARE: share_of_godunov(lambda v: _T * links.flow({name: v}), FIRST.u, SECOND.u, conductance),
            GODUNOV: godunov(lambda v: _T * v * links.flow({name: v}), *faces),
        }
