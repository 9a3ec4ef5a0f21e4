"""Decides whether a stage of high order solves for species and signals together."""

from functools import cached_property

import ufl

from ..model.equations import Model
from ..parallel import global_maxima
from ..pointwise.program import Program
from ..pointwise.symbols import derivative, names_in, symbol
from ..schemes.scheme import Scheme
from ..schemes.state import Inputs, State
from ..solvers.preconditioners import is_cheap_to_factorise

# Up to this gain, a split stage is about as accurate as a coupled one.
_MOST_GAIN = 0.5


class Coupling:
    """A split stage costs about half as much, but takes its signals from extrapolated densities."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        is_covered = scheme.model.is_classical and not _reactions_feed_back(scheme.model)
        self._always = is_cheap_to_factorise(scheme.density_graph) or not is_covered

    def pays(self, state: State, t: float, dt: float, adaptive: bool) -> bool:
        scheme = self._scheme
        if scheme.density_options.value("pc_type") == "fieldsplit":
            return True
        # Without error control, nothing would notice a splitting that has become unstable.
        if self._always or not adaptive:
            return True
        rates = self._feedback.run(Inputs(scheme.density_graph, state, {"t": t}))
        return bool(dt * global_maxima(scheme.comm, rates)[0] > _MOST_GAIN)

    @cached_property
    def _feedback(self) -> Program:
        """An error in a density passes through the signals, and comes back at most dt·this times as large.

        The bound is that of linear theory, over all wavelengths.
        """
        model, rate = self._scheme.model, ufl.zero()
        for name, species in model.species.items():
            u = symbol(name)
            for signal in (model.signals[steering] for steering in species.sensitivity):
                pull = species.mobility(u) * derivative(species.drift, signal.name)
                supply = sum(abs(derivative(signal.reaction, source)) for source in model.species)
                rate += abs(pull) * supply / (signal.diffusion + signal.tau * species.diffusion(u))
        return Program([rate])


def _reactions_feed_back(model: Model) -> bool:
    """Whether a reaction depends on another field in a way that the bound above does not cover."""
    for name, species in model.species.items():
        if names_in(species.growth).intersection(model.field_names) - {name}:
            return True
    for name, signal in model.signals.items():
        lagged = (names_in(signal.production) - {name}) | names_in(signal.decay)
        if lagged.intersection(model.signals):
            return True
    return False
