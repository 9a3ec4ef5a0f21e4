"""Notes on what a run does that its user may not expect, though every guarantee holds."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..integrators.history import History
from ..meshes.graph import Graph
from ..meshes.radial import body_dimension
from ..parallel import anywhere, first_place, global_max
from ..schemes.fluxes import Centred
from ..schemes.scheme import Scheme
from ..system.state import State
from ..system.system import System
from .diagnostics import Row, magnitude
from .unsteadiness import Swings

# Beyond this cell Péclet number, a centred flux makes ripples behind a change by this share of the peak.
_PECLET, _STEEP = 2, 0.1
# The first steps are looked at, and then one in so many.
_STEPS_BETWEEN_LOOKS = 8
# A kernel's mean distance must span so many cells.
_CELLS_PER_REACH = 1.4
# A field is at a bound within this share of its largest size, as a guard holds it there.
_AT_BOUND = 1e-6


def notes_at_start(system: System, t: float) -> list[str]:
    return [*_kernel_notes(system.scheme), *_fluid_notes(system), *_boundary_notes(system.scheme, t)]


def _kernel_notes(scheme: Scheme) -> list[str]:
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


def _fluid_notes(system: System) -> list[str]:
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


def _boundary_notes(scheme: Scheme, t: float) -> Iterator[str]:
    """Of a potential that jumps or does not fit a periodic seam, and of a velocity that runs into a wall."""
    for name, links in scheme.links.items():
        if links.seam and (note := links.seam.note(t)):
            yield f"{scheme.model.key(name, 'external')} {note}"
        if getattr(scheme.transport[name], "misses_steps", False):
            yield (
                f"no mesh resolves the jump in {scheme.model.key(name, 'external')} with these other terms, "
                f"so the step in {name} may be off there. Spread the jump over a few cells, as with tanh."
            )
        boundary, graph = scheme.model.equations[name].boundary, links.graph
        if boundary.fluxes and graph.degree > 2 and scheme.mesh.ufl_cell().cellname == "triangle":
            yield f"on triangles of this degree, the boundary flux of {name} limits the order to about 2.5."
        if links.given_flow:
            is_blocked = links.given_flow.blocked([*boundary.values, *boundary.fluxes, *boundary.walls], t)
            if anywhere(scheme.comm, is_blocked):
                yield (
                    f"the velocity of {name} points into a wall at "
                    f"{first_place(scheme.comm, links.graph.positions, is_blocked)}, so it piles up there. "
                    f'To let it out, set {scheme.model.key(name, "boundary")}.ID = "outflow". '
                    "To keep the wall, give it the flux 0."
                )


class Adviser:
    """Looks at the steps, and gives each note once."""

    def __init__(self) -> None:
        self._told: set[tuple[str, str]] = set()
        self._swings: Swings | None = Swings()

    def after_step(
        self, system: System, past: History, row: Row, largest: Mapping[str, float], is_fixed: bool
    ) -> list[str]:
        """:param is_fixed: whether no tolerance controls the steps."""
        found = {}
        for name in system.balances:
            if ("bound", name) not in self._told:
                found["bound", name] = _bound_note(system, name, past.state, row, largest[name])
        is_looked_at = row["step"] == 1 or row["step"] % _STEPS_BETWEEN_LOOKS == 0
        if is_looked_at and (graph := system.scheme.signal_graph).degree > 1:
            for name in system.balances:
                if ("rough", name) not in self._told:
                    found["rough", name] = _roughness_note(graph, name, past.state, row)
        elif is_looked_at and isinstance(system.scheme.flux, Centred):
            for name in system.species:
                if ("overshoot", name) not in self._told:
                    found["overshoot", name] = _overshoot_note(system, name, past.state, row["t"])
        if is_fixed and self._swings and (swinging := self._swings.unstable_field(past)):
            self._swings = None
            found["swings", swinging] = (
                f"the steps are unstable, or too long to follow {swinging}: by t = {row['t']:.6g} it swings "
                "to and fro from one to the next. Give time.tolerance, or a smaller dt."
            )
        self._told.update(key for key, note in found.items() if note)
        return list(filter(None, found.values()))


def _bound_note(system: System, name: str, state: State, row: Row, largest: float) -> str | None:
    """Of a field that stops at a bound, where the typed equation would go on."""
    graph, near, t = state[name].graph, _AT_BOUND * largest, row["t"]
    for bound, push in system.limits.pushes(name).items():
        is_there = abs(row[f"{name}_{'max' if bound else 'min'}"] - bound) <= near
        # A field that never leaves 0 has no size to compare with.
        if not ((is_there or row["step"] == 1) and name in system.limits.kept_from(state)):
            continue
        (outwards,) = system.quantities.evaluate([system.scheme.averaged(push)], graph, state, t)
        gaps, pushed = np.abs(state[name].values - bound), outwards * row["dt"]
        is_held = (gaps <= np.maximum(near, _AT_BOUND * pushed)) & (pushed > near)
        is_held[system.balances[name].fixed_nodes] = False
        if anywhere(graph.comm, is_held):
            condition = f"({name} < {bound:g})" if bound else f"({name} > 0)"
            for_a_signal = (
                "" if name in system.species else f" To let {name} turn negative, set signed = true."
            )
            return (
                f"{name} has reached {bound:g} at {first_place(graph.comm, graph.positions, is_held)}, "
                f"t = {t:.6g}, and stops there although its reactions go on. Other fields follow their own "
                f"equations: to stop a term in those too, multiply it by {condition}.{for_a_signal}"
            )
    return None


def _roughness_note(graph: Graph, name: str, state: State, row: Row) -> str | None:
    """Of a field that the polynomials cannot follow."""
    centres, is_rough = graph.unresolved(state[name].values, magnitude(row, name))
    if not anywhere(graph.comm, is_rough):
        return None
    return (
        f"degree {graph.degree} does not resolve {name} near {first_place(graph.comm, centres, is_rough)}, "
        f"t = {row['t']:.6g}, so it may ripple there. Use more cells. "
        'A shock needs degree 1 and the flux "limited".'
    )


def _overshoot_note(system: System, name: str, state: State, t: float) -> str | None:
    """Of a species whose centred flux meets a steep front with too little diffusion."""
    place = _steep_place(system, name, state, t)
    remedy = '"limited"' if state[name].graph is system.scheme.signal_graph else '"upwind"'
    return place and (
        f"the centred flux is likely to overshoot: at {place}, t = {t:.6g}, {name} is steep and its cell "
        f"Péclet number is above {_PECLET}. Use the flux {remedy}, or a finer mesh."
    )


def _steep_place(system: System, name: str, state: State, t: float) -> str | None:
    balance, graph = system.balances[name], state[name].graph
    values = graph.with_ghosts(state[name].values)
    is_steep = np.abs(values[graph.second] - values[graph.first]) > _STEEP * global_max(graph.comm, values)
    if not anywhere(graph.comm, is_steep):
        return None
    (drift,) = system.quantities.evaluate([system.scheme.drifts[name]], graph, state, t)
    terms = [balance.transport.drift_per_density, balance.transport.terms["diffusion"]]
    speed, diffusion = system.quantities.evaluate_on_links(terms, balance.links, state, t, drift)
    is_steep &= np.abs(speed) > _PECLET * diffusion
    return first_place(graph.comm, graph.link_middles, is_steep) if anywhere(graph.comm, is_steep) else None
