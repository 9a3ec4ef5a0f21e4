"""The notes on phase fields, thin films and diffusion tensors that their mesh does not serve."""

import math
from functools import partial

import numpy as np

from ..expressions import evaluate, names_in, slope, tabulate
from ..runtime.parallel import global_max, global_sum
from ..schemes.scheme import Scheme
from ..tolerances import NEARLY_SAME
from .state import State
from .subject import Subject

# A field is at a bound within the first fraction of its size. It has phases if it varies by the second.
_AT_BOUND, _SEPARATED = 1e-6, 0.1
# A potential's curvature is sampled at so many values of a phase field's range.
_LEVELS_IN_AN_INTERFACE = 33
# A mobility that grows by more than this when u doubles is of the third power at least.
_CUBIC = 7.9
# So many iterations look for a ripple that a diffusion tensor amplifies.
_CONJUGATE_GRADIENTS = 300


@np.errstate(all="ignore")  # F″ may be infinite at a bound
def interface_note(subject: Subject, name: str) -> str | None:
    """The note on a phase field whose interfaces are thinner than its cells."""
    species, field = subject.system.scheme.model.species.get(name), subject.state[name]
    if not (species and species.concave_part and field.graph.degree == 1):
        return None
    graph, (low, high) = field.graph, field.span
    curvatures = tabulate(
        partial(slope, species.potential.derivative), np.linspace(low, high, _LEVELS_IN_AN_INTERFACE)
    )
    if not (high - low > _SEPARATED * subject.sizes[name] and (concavity := -np.fmin.reduce(curvatures)) > 0):
        return None
    width = math.sqrt(evaluate(species.gradient_energy) / concavity)
    is_thin = graph.unresolved(field.values, high - low)[1] & (graph.resolutions > width) & (width > 0)
    place = subject.place(graph.positions, is_thin)
    return place and (
        f"an interface of {name} near {place}, is thinner than a cell. The mesh may pin it, or give it the "
        f"wrong energy. Use cells that are narrower than {width / 2:.2g}."
    )


def contact_line_note(subject: Subject, name: str) -> str | None:
    """The note on a film that ends on a dry surface, with a mobility that vanishes as u³ or faster."""
    species, field = subject.system.scheme.model.species.get(name), subject.state[name]
    if not (species and species.is_of_fourth_order and species.lower_bound == 0):
        return None
    dry = _AT_BOUND * field.magnitude
    thinner, thin = tabulate(species.mobility, np.array([dry, 2 * dry]))
    place = subject.place(field.graph.positions, (field.values < dry) & (thin > _CUBIC * thinner))
    return place and (
        f"{name} is dry at {place}, and its mobility vanishes as {name}^3 or faster. Such a film's edge "
        "cannot move, but on any mesh it slips. Add a precursor film, or a slip length."
    )


def obstacle_reached(scheme: Scheme, state: State, name: str) -> float | None:
    """The obstacle on which a field lies everywhere, or None."""
    if name not in scheme.model.multipliers:
        return None
    margin = _AT_BOUND * scheme.calibration.densities[name]
    return scheme.model.species[name].obstacle_near(*state[name].span, margin)


def obstacle_note(subject: Subject, name: str) -> str | None:
    """The note on a steady state that lies on an obstacle everywhere, where it has no linearisation."""
    if (
        subject.age < math.inf
        or (bound := obstacle_reached(subject.system.scheme, subject.state, name)) is None
    ):
        return None
    return (
        f"{name} lies on its bound {bound:g} everywhere, so the eigenvalues do not decide its "
        "stability: their modes cross that bound. A run from nearby data shows what happens."
    )


def indefinite_note(subject: Subject, name: str) -> str | None:
    """The note on a diffusion tensor that the fields turn so sharply that its matrix is indefinite.

    The conjugate gradient method finds a direction of negative curvature.
    """
    links = subject.system.balances[name].links
    if not links.tensor_weights or not any(map(names_in, links.tensor_weights.factors.values())):
        return None
    graph, quantities = links.graph, subject.system.quantities
    (conductances,) = quantities.evaluate_on_links(
        [links.tensor_conductance], links, subject.state, subject.t
    )
    shift = NEARLY_SAME * global_max(graph.comm, np.abs(conductances))
    residual = np.sin(graph.numbers.astype(float) ** 2)
    residual = direction = residual - global_sum(graph.comm, residual) / graph.size
    square = first = global_sum(graph.comm, residual**2)
    for _ in range(_CONJUGATE_GRADIENTS if shift > 0 else 0):
        ghosted = graph.with_ghosts(direction)
        product = (
            graph.outflow(conductances * (ghosted[graph.first] - ghosted[graph.second])) + shift * direction
        )
        if (curvature := global_sum(graph.comm, direction * product)) < 0:
            return (
                f"the diffusion matrix of {name} changes so much from link to link that it amplifies some "
                "ripples. Use more cells, or give its directions as formulas in the place and not as fields."
            )
        residual, before = residual - square / curvature * product, square
        if (square := global_sum(graph.comm, residual**2)) <= NEARLY_SAME**2 * first:
            break
        direction = residual + square / before * direction
    return None


def degenerate_bound_note(subject: Subject, name: str) -> str | None:
    """The note on a field of fourth order and of a high degree that lies where its mobility vanishes."""
    species, field = subject.system.scheme.model.species.get(name), subject.state[name]
    if species and species.is_of_fourth_order:
        gaps = np.minimum(field.values - species.lower_bound, species.upper_bound - field.values)
        if place := subject.place(field.graph.positions, gaps < _AT_BOUND * subject.sizes[name]):
            return (
                f"{name} has reached a bound at which its mobility vanishes, at {place}. There degree "
                f"{field.graph.degree} may move mass the wrong way, and be far off. Use degree 1."
            )
    return None
