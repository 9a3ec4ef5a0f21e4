"""Notes on a mesh or a flux that suits the problem badly, though every guarantee holds."""

import numpy as np

from ..meshes.radial import body_dimension
from ..parallel import anywhere, first_place, global_max
from ..schemes.fluxes import Centred
from ..schemes.scheme import Scheme
from ..system.state import State
from ..system.system import System

# Beyond this cell Péclet number, a centred flux makes ripples behind a change by this share of the peak.
_PECLET, _STEEP = 2, 0.1
# The first steps are looked at, and then one in so many.
_STEPS_BETWEEN_LOOKS = 8
# A kernel's mean distance must span so many cells.
_CELLS_PER_REACH = 1.4


def kernel_notes(scheme: Scheme) -> list[str]:
    """Of each kernel that the mesh does not resolve."""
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


def fluid_notes(system: System) -> list[str]:
    """Of a fluid that carries nothing, or that nothing holds."""
    notes = []
    if system.fluid and not any(each.is_in_fluid for each in system.scheme.model.equations.values()):
        notes.append('the fluid carries nothing: give a species or a signal velocity = "fluid".')
    if system.fluid and len(system.fluid.free_motions):
        notes.append(
            "no wall holds the fluid in place, and it has no inertia. So its mean motion is taken to be 0, "
            "and a net force that would move it as a whole is left out."
        )
    return notes


def overshoot_notes(system: System, state: State, t: float, step: int, told: list[str]) -> list[str]:
    """Of each species whose centred flux meets a steep front with too little diffusion.

    :param told: the species that need no note any more. It is added to.
    """
    if not isinstance(system.scheme.flux, Centred) or (step > 1 and step % _STEPS_BETWEEN_LOOKS):
        return []
    notes = []
    for name in system.species:
        place = name not in told and _steep_place(system, name, state, t)
        if place:
            told.append(name)
            remedy = '"limited"' if state[name].graph is system.scheme.signal_graph else '"upwind"'
            notes.append(
                f"the centred flux is likely to overshoot: at {place}, t = {t:.6g}, "
                f"{name} is steep and its cell Péclet number is above {_PECLET}. "
                f"Use the flux {remedy}, or a finer mesh."
            )
    return notes


def _steep_place(system: System, name: str, state: State, t: float) -> str | None:
    balance, graph = system.balances[name], state[name].graph
    values = graph.with_ghosts(state[name].values)
    is_steep = np.abs(values[graph.second] - values[graph.first]) > _STEEP * global_max(graph.comm, values)
    if not anywhere(graph.comm, is_steep):
        return None
    (drift,) = system.quantities.evaluate([system.scheme.model.species[name].drift], graph, state, t)
    terms = [balance.transport.drift_per_density, balance.transport.terms["diffusion"]]
    speed, diffusion = system.quantities.evaluate_on_links(terms, balance.links, state, t, drift)
    is_steep &= np.abs(speed) > _PECLET * diffusion
    return first_place(graph.comm, graph.link_middles, is_steep) if anywhere(graph.comm, is_steep) else None
