"""The notes on a state that every command shares: where it is less than it seems.

Each kind of note has a key, such as "bound v", by which a run, a diagram or a fit gives it only once.
"""

import math
from collections.abc import Callable, Collection, Iterator

import numpy as np

from ..expressions import Expr, names_in
from ..model.network import total_name
from ..runtime.parallel import anywhere, global_max
from ..schemes.fluxes import Centred, ScharfetterGummel, Upwind
from ..tolerances import ALMOST_ZERO, NEARLY_SAME
from .boundary_layers import layer_note
from .interface_notes import (
    contact_line_note,
    degenerate_bound_note,
    indefinite_note,
    interface_note,
    obstacle_note,
)
from .missed_instability import missed_instability
from .state import State
from .subject import Subject
from .system import System

# Beyond this cell Péclet number, a centred flux makes ripples behind a change by this fraction of the peak.
_PECLET, _STEEP = 2, 0.1
# A field is at a bound within this fraction of its size, as a guard holds it there.
_AT_BOUND = 1e-6
# A sink that is below this fraction of its largest value belongs to a tail, which round-off may empty.
_TAIL = 1e-4
# Beyond this value of growth rate × h²/diffusion, a front's speed is off by several percent, or is 0.
_DAMKOHLER = 1
# Within a front, a field passes these fractions of its range, although no node may have such a value.
_LEVELS_IN_A_FRONT = (0.05, 0.25, 0.5, 0.75, 0.95)
# A switch in the sources is sought in this many parts of the difference between two neighbours.
_PARTS_OF_A_LINK = 8
# Any mesh shifts a threshold a little. A shift by more than this fraction gets a note.
_WRONG_THRESHOLD = 0.1


@np.errstate(all="ignore")  # a push may be infinite
def _bound_note(subject: Subject, name: str) -> str | None:
    """The note on a field that stops at a bound, where the typed equation would go on."""
    system, field, near = subject.system, subject.state[name], _AT_BOUND * subject.sizes[name]
    compartments = system.scheme.model.compartments
    for bound, push in system.limits.pushes(name).items():
        is_upper = bound == system.balances[name].upper_bound
        is_there = abs(field.span[is_upper] - bound) <= near
        # After the first step, a field that never leaves 0 has no size to compare with.
        if not (
            (is_there or subject.age <= subject.dt) and name in system.limits.bounded_from(subject.state)
        ):
            continue
        # A compartment may stand within an integral, where the push still has its trace.
        emptied = subject.state.replaced({name: 0 * field.values} if name in compartments else {})
        outwards, noise = _with_noise(subject, system.scheme.averaged(push), name, emptied)
        # A push counts if it adds up over the run, unless it is a thin tail's; or if it matters in one step.
        adds_up = outwards > max(near / subject.age, _TAIL * global_max(system.comm, outwards))
        is_held = (adds_up | (outwards * subject.dt > near)) & (outwards > noise)
        taken = subject.dt * np.fmin(
            outwards, system.limits.present_push(name, bound, subject.state, subject.t)
        )
        is_held &= np.abs(field.values - bound) <= np.fmax(near, _AT_BOUND * taken)
        is_held[system.balances[name].constraints.nodes] = False
        if place := subject.place(field.graph.positions, is_held):
            condition = f"({name} {'<' if is_upper else '>'} {bound:g})"
            remedy = "" if name in system.species else f" To let {name} turn negative, set signed = true."
            return (
                f"{name} has reached {bound:g} at {place}, and stops there although its reactions go on. "
                f"Other fields follow their own equations: to stop a term in those too, multiply it by "
                f"{condition}.{remedy}"
            )
    return None


def _with_noise(subject: Subject, term: Expr, name: str, state: State) -> tuple[np.ndarray, np.ndarray]:
    """A term at the nodes of a field, and how much it would change if the fields were slightly off."""
    quantities, graph = subject.system.quantities, state[name].graph
    derivatives = {key: part for key, part in quantities.derivatives(term).items() if key in state}
    values, *parts = quantities.evaluate([term, *derivatives.values()], graph, state, subject.t)
    changes = [np.abs(part) * subject.sizes[key] for key, part in zip(derivatives, parts)]
    return values, NEARLY_SAME * sum(changes, np.zeros(graph.owned))


def _roughness_note(subject: Subject, name: str) -> str | None:
    """The note on a field that polynomials of a high degree cannot follow."""
    field = subject.state[name]
    if field.graph.degree == 1:
        return None
    if note := degenerate_bound_note(subject, name):
        return note
    if subject.goes_on and _is_still_spreading(subject, name):
        return None
    place = subject.place(*field.graph.unresolved(field.values, max(map(abs, field.span))))
    return place and (
        f"degree {field.graph.degree} does not resolve {name} near {place}, so it may ripple there. "
        'Use more cells. A shock needs degree 1 and the flux "limited".'
    )


def _is_still_spreading(subject: Subject, name: str) -> bool:
    """Whether diffusion has yet to cross a node's spacing, and so may soon smooth a sudden start."""
    graph, diffusion = subject.state[name].graph, subject.rate_and_diffusion(name)[1]
    return not anywhere(graph.comm, (diffusion <= 0) | (diffusion * subject.age > graph.resolutions**2))


def _front_note(subject: Subject, name: str) -> str | None:
    """The note on a steep field whose own growth makes fronts that are thinner than a cell."""
    system, field = subject.system, subject.state[name]
    graph, (low, high), balance = field.graph, field.span, system.balances[name]
    is_reacting = subject.spreads(name) and not balance.is_elliptic and name in names_in(balance.sources)
    if not (is_reacting and graph.degree == 1 and high - low > _STEEP * subject.sizes[name]):
        return None
    is_steep, is_thin = graph.unresolved(field.values, high - low)[1], np.zeros(graph.owned, dtype=bool)
    for fraction in _LEVELS_IN_A_FRONT if anywhere(system.comm, is_steep) else ():
        rate, diffusion = subject.rate_and_diffusion(
            name, np.full(graph.owned, low + fraction * (high - low))
        )
        is_thin |= (diffusion > 0) & (rate * graph.resolutions**2 > _DAMKOHLER * diffusion)
    remedy = "Use cells that are narrower than √(diffusion/growth rate)."
    if not (place := subject.place(graph.positions, is_steep & is_thin)):
        place = subject.place(graph.positions, _switches_within_a_cell(subject, name))
        remedy = "Its growth switches on between two nodes. Use more cells, or a smoother switch."
    return place and (
        f"a front of {name} near {place}, is thinner than a cell. The mesh may give it the wrong speed, "
        f"pin it or lose it. {remedy}"
    )


def _switches_within_a_cell(subject: Subject, name: str) -> np.ndarray:
    """The nodes at which a field's sources rise in a step, on the way to its highest neighbour's value."""
    system, field, graph = subject.system, subject.state[name], subject.state[name].graph
    step = (graph.with_ghosts(field.values)[field.extreme_neighbours(True)] - field.values) / _PARTS_OF_A_LINK
    levels = field.values + np.arange(_PARTS_OF_A_LINK + 1)[:, None] * step
    term = system.scheme.averaged(system.balances[name].sources)
    (sources,) = system.quantities.evaluate([term], graph, subject.state, subject.t, {name: levels})
    sources = np.broadcast_to(sources, levels.shape)
    rises, middle = np.sort(np.diff(sources, axis=0), axis=0), _PARTS_OF_A_LINK // 2
    jump = rises[-1] - (rises[middle - 1] + rises[middle]) / 2
    is_large = jump > _STEEP * global_max(system.comm, np.abs(sources))
    if not anywhere(system.comm, is_large):
        return is_large
    diffusion = subject.rate_and_diffusion(name, levels[middle])[1]
    return is_large & (diffusion > 0) & (jump * graph.resolutions**2 > _DAMKOHLER * diffusion * step)


def _overshoot_note(subject: Subject, name: str) -> str | None:
    """The note on a species whose centred flux meets a steep front with too little diffusion."""
    system, state, t = subject.system, subject.state, subject.t
    balance, graph = system.balances[name], state[name].graph
    if not (balance.is_species and graph.degree == 1 and isinstance(system.scheme.flux, Centred)):
        return None
    if not system.scheme.model.species[name].is_classical:  # its fronts are held by more than diffusion
        return None
    values = graph.with_ghosts(state[name].values)
    is_steep = np.abs(values[graph.second] - values[graph.first]) > _STEEP * global_max(graph.comm, values)
    if not anywhere(graph.comm, is_steep):
        return None
    (drift,) = system.quantities.evaluate([system.scheme.drifts[name]], graph, state, t)
    terms = [balance.transport.drift_per_density, balance.transport.terms["diffusion"]]
    speed, diffusion = system.quantities.evaluate_on_links(terms, balance.links, state, t, drift)
    place = subject.place(graph.link_middles, is_steep & (np.abs(speed) > _PECLET * np.abs(diffusion)))
    remedy = '"limited"' if graph is system.scheme.signal_graph else '"upwind"'
    return place and (
        f"the centred flux is likely to overshoot: at {place}, {name} is steep and its cell "
        f"Péclet number is above {_PECLET}. Use the flux {remedy}, or a finer mesh."
    )


def _washout_note(subject: Subject, name: str) -> str | None:
    """The note on a species that a flow washes out of the model but not out of the mesh, or the reverse.

    A rare species with the growth rate r resists a flow of speed c if r > c²/4D. If its nodes pass it on at
    the rates a downstream and b upstream, the threshold of the mesh is (√a − √b)² instead.
    """
    system, balance, graph = subject.system, subject.system.balances[name], subject.state[name].graph
    species, flux = system.scheme.model.species.get(name), system.scheme.flux
    if not (species and species.grows and species.velocity and balance.is_open and graph.degree == 1):
        return None
    terms = [*system.local_theory.own_terms(name), sum(part**2 for part in species.velocity)]
    rare = subject.state.replaced({name: np.zeros(graph.owned)})
    rate, diffusion, squared_speed = system.quantities.evaluate(terms, graph, rare, subject.t)
    with np.errstate(all="ignore"):  # without diffusion the values are NaN, and count for nothing
        peclet = np.sqrt(squared_speed) * graph.resolutions / diffusion
        if isinstance(flux, ScharfetterGummel):
            upstream = peclet / np.expm1(peclet)
        else:
            upstream = 1.0 if isinstance(flux, Upwind) else np.maximum(1 - peclet / 2, 0)
        true = squared_speed / (4 * diffusion)
        discrete = diffusion * ((np.sqrt(upstream + peclet) - np.sqrt(upstream)) / graph.resolutions) ** 2
        is_off = np.abs(discrete / true - 1) > _WRONG_THRESHOLD
    persists, seems_to_persist = (anywhere(system.comm, rate > threshold) for threshold in (true, discrete))
    if persists == seems_to_persist or not anywhere(system.comm, is_off & (rate > np.fmin(true, discrete))):
        return None
    model, mesh = ("resists", "is washed out") if persists else ("is washed out by", "may persist")
    return (
        f"in the model a rare {name} {model} the flow, but on this mesh it {mesh}. "
        "Use cells that are several times narrower than diffusion/speed."
    )


def _wall_note(subject: Subject, name: str) -> str | None:
    """The note on a field that a given velocity has carried to a boundary without a condition."""
    model, field = subject.system.scheme.model, subject.state[name]
    flow, boundary = subject.system.balances[name].links.given_flow, model.equations[name].boundary
    if not flow:
        return None
    is_blocked = flow.blocked([*boundary.values, *boundary.fluxes, *boundary.walls], subject.t)
    has_arrived = np.abs(field.values) > _TAIL * field.magnitude
    place = subject.place(field.graph.positions, is_blocked & has_arrived)
    return place and (
        f"the velocity of {name} points into a wall at {place}, so it piles up there. To let it out, set "
        f'{model.key(name, "boundary")}.ID = "outflow". To keep the wall, give it the flux 0.'
    )


def _trough_note(subject: Subject, name: str) -> str | None:
    """The note on a population that has fallen too low to be followed, and could now grow back."""
    system, field, largest = subject.system, subject.state[name], subject.sizes[name]
    floor = ALMOST_ZERO * max(largest, 1)
    if subject.age == math.inf or not (field.magnitude < floor < largest and name in system.traces.regrowing):
        return None
    empty, trace = (
        system.balances[name].sources_at(value, subject.state, subject.t) for value in (0.0, floor)
    )
    place = subject.place(field.graph.positions, (empty == 0) & (trace > 0))
    return place and (
        f"{name} can grow again at {place}, but has fallen below {floor:.0e}, where its size is not "
        "followed. So it may come back at the wrong time, or never. A small supply would keep it above that."
    )


def leak_notes(system: System) -> Iterator[str]:
    """A note on each total that would be conserved if the mesh's integrals were exact."""
    for weights in system.exchanges.nearly_conserved():
        yield (
            f"the {total_name(system.scheme.model, weights)} is nearly conserved, but only as far as the "
            "mesh's integrals are exact, so late and steady states may lose it. "
            "If a rate holds the domain's area or perimeter as a number, write "
            "integral(1) or boundary_integral(1, ID) instead: the mesh's own differ slightly. Likewise, "
            "divide a profile f by integral(f), and not by its exact integral."
        )
    for name, marker in dict.fromkeys(system.exchanges.inexact_outflows()):
        yield (
            f"a boundary_integral of {name} over boundary {marker} samples its formula at the nodes, and the "
            "outflow there does not. So it is not exactly what leaves, and a total that holds both leaks. "
            "To keep it, give that boundary the flux that the integral reads, with a minus sign."
        )


KINDS = (
    "bound",
    "unresolved",
    "front",
    "interface",
    "dry",
    "obstacle",
    "indefinite",
    "overshoot",
    "washout",
    "layer",
    "wall",
    "trough",
    "sampled",
    "instability",
)
(
    BOUND,
    UNRESOLVED,
    FRONT,
    INTERFACE,
    DRY,
    OBSTACLE,
    INDEFINITE,
    OVERSHOOT,
    WASHOUT,
    LAYER,
    WALL,
    TROUGH,
    SAMPLED,
    INSTABILITY,
) = KINDS
_FOR_EACH_FIELD: dict[str, Callable[[Subject, str], str | None]] = {
    BOUND: _bound_note,
    UNRESOLVED: _roughness_note,
    FRONT: _front_note,
    INTERFACE: interface_note,
    DRY: contact_line_note,
    OBSTACLE: obstacle_note,
    INDEFINITE: indefinite_note,
    OVERSHOOT: _overshoot_note,
    WASHOUT: _washout_note,
    LAYER: layer_note,
    WALL: _wall_note,
    TROUGH: _trough_note,
}


def state_notes(
    subject: Subject, told: Collection[str] = (), kinds: Collection[str] = KINDS
) -> dict[str, str]:
    """The notes on a state, by key. Call this on all ranks.

    :param told: the keys of the notes that have been given, which are not looked for again.
    :param kinds: the kinds of note to look for.
    """
    notes = {}
    for kind, find in _FOR_EACH_FIELD.items():
        for name in subject.system.local_theory.names if kind in kinds else ():
            if (key := f"{kind} {name}") not in told and (note := find(subject, name)):
                notes[key] = note
    is_due = SAMPLED in kinds and SAMPLED not in told
    if is_due and (note := subject.system.moving_features.note(subject.state, subject.t)):
        notes[SAMPLED] = note
    if INSTABILITY in kinds and INSTABILITY not in told:
        missed = missed_instability(subject.system, subject.state, subject.t)
        if missed and not (missed.is_marginal and subject.is_on_branch):
            notes[INSTABILITY] = str(missed)
    return notes
