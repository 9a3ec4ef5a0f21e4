"""Notes on a mesh or a flux that suits the problem badly, though every guarantee holds."""

from functools import cached_property

import numpy as np

from ..meshes.radial import body_dimension
from ..parallel import anywhere, global_max
from ..pointwise.program import Program
from ..schemes import slots
from ..schemes.flux_balance import FluxBalance
from ..schemes.fluxes import Centred
from ..schemes.scheme import Scheme
from ..schemes.state import Inputs, State
from ..schemes.term_errors import first_place

# Beyond this cell Péclet number, a centred flux makes ripples behind a change by this share of the peak.
_PECLET, _STEEP = 2, 0.1
# The first steps are looked at, and then one in so many.
_STEPS_BETWEEN_LOOKS = 8
# A kernel's mean distance must span so many cells.
_CELLS_PER_REACH = 1.4


def kernel_notes(scheme: Scheme) -> list[str]:
    notes = []
    for name, signal in scheme.model.signals.items():
        if signal.kernel:
            reach = signal.kernel.mean_distance(body_dimension(scheme.mesh))
            spacing = global_max(scheme.comm, scheme.signal_graph.spacings)
            if reach < _CELLS_PER_REACH * spacing:
                notes.append(
                    f"the kernel of {name} reaches {reach:.3g} on average, and a cell is up to {spacing:.3g} "
                    f"wide, so {name} may be far off. Use a finer mesh."
                )
    return notes


def fluid_notes(scheme: Scheme) -> list[str]:
    notes = []
    if scheme.fluid and not any(each.is_in_fluid for each in scheme.model.equations.values()):
        notes.append('the fluid carries nothing: give a species or a signal velocity = "fluid".')
    if scheme.fluid and len(scheme.fluid.free_motions):
        notes.append(
            "no wall holds the fluid in place, and it has no inertia. So its mean motion is taken to be 0, "
            "and a net force that would move it as a whole is left out."
        )
    return notes


class OvershootWatch:
    """Tells once of each species whose centred flux meets a steep front with too little diffusion."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme

    def notes(self, state: State, t: float, step: int, told: list[str]) -> list[str]:
        """:param told: the species that need no note any more. It is added to."""
        if not isinstance(self._scheme.flux, Centred) or (step > 1 and step % _STEPS_BETWEEN_LOOKS):
            return []
        notes = []
        for name, (balance, program) in self._programs.items():
            place = name not in told and _steep_place(balance, program, state, t)
            if place:
                told.append(name)
                remedy = '"limited"' if balance.graph is self._scheme.signal_graph else '"upwind"'
                notes.append(
                    f"the centred flux is likely to overshoot: at {place}, t = {t:.6g}, "
                    f"{name} is steep and its cell Péclet number is above {_PECLET}. "
                    f"Use the flux {remedy}, or a finer mesh."
                )
        return notes

    @cached_property
    def _programs(self) -> dict[str, tuple[FluxBalance, Program]]:
        found = {}
        for name, balance in self._scheme.species.items():
            if isinstance(balance, FluxBalance):
                movement = balance.movement
                terms = [movement.drift_per_density, movement.terms["diffusion"]]
                found[name] = balance, Program(terms)
        return found


def _steep_place(balance: FluxBalance, program: Program, state: State, t: float) -> str | None:
    graph, values = balance.graph, balance.graph.with_ghosts(state[balance.name].values)
    is_steep = np.abs(values[graph.second] - values[graph.first]) > _STEEP * global_max(graph.comm, values)
    if not anywhere(graph.comm, is_steep):
        return None
    drift = Program([balance.transport.species.drift]).run(Inputs(graph, state, {"t": t}))[0]
    extras: dict[str, np.ndarray] = {slots.DRIFT: graph.with_ghosts(drift + np.zeros(graph.owned))}
    speed, diffusion = balance.links.evaluate(program, state, t, extras)
    is_steep &= np.abs(speed) > _PECLET * diffusion
    return first_place(graph.comm, graph.link_middles, is_steep) if anywhere(graph.comm, is_steep) else None
