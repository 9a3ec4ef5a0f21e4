"""What passes along a link of a signal: its diffusion, and what a velocity carries."""

from functools import cached_property

import numpy as np
import ufl

from ..expressions import ENDS, Expr, Interval, Slot, names_in, substitute, tabulate, value_range
from ..model.equations import Model
from ..model.signal import SignalEquation
from . import slots
from .limiter import NEARLY_EMPTY_AT_HIGH_DEGREE, NEARLY_EMPTY_WITH_A_TENSOR, limited
from .link_flux import LinkFlux
from .links import Links
from .transport import FIRST, SECOND, positive_part
from .waves import GODUNOV, SHARE, blended, godunov, share_of_godunov

_TO_THE_FACE = Slot.array("to the face")
_T, _DIFFUSION, _FLOW = slots.TRANSMISSIBILITY.here, slots.DIFFUSION.here, slots.FLOW.here


class SignalTransport:
    """A velocity carries the mean as far as diffusion damps its ripples, and a limited value beyond."""

    def __init__(self, signal: SignalEquation, links: Links, model: Model) -> None:
        self._signal, self._links = signal, links
        #: Whether its flows are limited as a species' are. That makes them nonlinear, and so costs time.
        self.is_limited = links.graph.degree > 1 and _needs_its_sign(signal, model)
        if signal.tensors and links.graph.degree == 1:
            self.is_limited = not (signal.signed or signal.mean_zero)

    @cached_property
    def terms(self) -> dict[str, Expr]:
        """The terms that vary from link to link, by their keys."""
        found = {"diffusion": self._links.diffusion(self._signal.diffusion)}
        return found | ({"velocity": self._links.flow()} if self._signal.velocity else {})

    @cached_property
    def flux(self) -> LinkFlux:
        signal, links, conductance = self._signal, self._links, slots.CONDUCTANCE.here
        coefficients: dict[str, Expr] = {}
        if signal.tensors:
            coefficients[slots.CONDUCTANCE] = links.tensor_conductance
        elif signal.has_link_diffusion:
            conductance = _T * _DIFFUSION
            coefficients[slots.DIFFUSION] = positive_part(self.terms["diffusion"])
        rise = links.rise(signal.name)
        formula = -conductance * rise
        if links.graph.degree > 1:
            return self._of_high_degree(formula, coefficients)
        if self.is_limited:
            needs_limit = ufl.And(slots.BOUNDED.here > 0, conductance < 0)
            formula = ufl.conditional(
                needs_limit,
                limited(
                    formula,
                    NEARLY_EMPTY_WITH_A_TENSOR,
                    spares_fixed=bool(signal.boundary.values),
                    is_smooth=True,
                ),
                formula,
            )
        diffused = formula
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
            formula = blended(formula, GODUNOV.here + diffused)
        return LinkFlux(links.graph.comm, formula, coefficients)

    def _of_high_degree(self, formula: Expr, coefficients: dict[str, Expr]) -> LinkFlux:
        if self._signal.velocity:  # only the mean keeps the order
            formula += _T * _FLOW * (FIRST.u + SECOND.u) / 2
            coefficients[slots.FLOW] = self.terms["velocity"]
        if self.is_limited:
            safe = limited(
                formula, NEARLY_EMPTY_AT_HIGH_DEGREE, spares_fixed=bool(self._signal.boundary.values)
            )
            formula = ufl.conditional(slots.BOUNDED.here > 0, safe, formula)
        return LinkFlux(self._links.graph.comm, formula, coefficients)

    def _for_shocks(self, conductance: Expr) -> dict[str, Expr]:
        name, links = self._signal.name, self._links
        faces = [links.at_end(name, end) + links.to_the_face(end) for end in ENDS]
        return {
            SHARE: share_of_godunov(lambda v: _T * links.flow({name: v}), FIRST.u, SECOND.u, conductance),
            GODUNOV: godunov(lambda v: _T * v * links.flow({name: v}), *faces),
        }


def _needs_its_sign(signal: SignalEquation, model: Model) -> bool:
    """Whether it is used up or carried, or a species could not sense a negative value."""
    if signal.elliptic or signal.signed or not model.moves(signal.name):
        return False
    ranges = dict.fromkeys(model.signals, Interval(0.0, np.inf)) | model.species_ranges()
    is_used_up = model.fields_in(signal.decay) or not value_range(signal.production, ranges).lower >= 0
    sensed = [
        each.sensitivity[signal.name] for each in model.species.values() if signal.name in each.sensitivity
    ]
    return bool(is_used_up or signal.velocity or not all(np.isfinite(tabulate(each, 0.0)) for each in sensed))
