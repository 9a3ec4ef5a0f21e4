"""The note on a field whose boundary condition reaches less than a cell into the domain."""

import numpy as np

from ..meshes.boundary import boundary_nodes
from ..meshes.graph import Graph
from .subject import Subject

# Against this multiple of its range, a layer exp(−x/δ) is unresolved if δ < h. Its flux is then 12% off.
_LAYER = 2
# A growth rate that changes by this multiple of diffusion/h² across a cell makes a layer of about that width.
_THIN = 0.5
# Below these fractions of its size, a field's range is no layer, and the field itself is rare.
_FLAT, _RARE = 1e-4, 1e-3


def layer_note(subject: Subject, name: str) -> str | None:
    """A layer may show in the field. Or the mesh may hide it, so that only the terms tell of it."""
    equation, balance = subject.system.scheme.model.equations[name], subject.system.balances[name]
    # A layer at the end of a flow is usually thin, and does not act upstream.
    if not (
        balance.is_open and subject.spreads(name) and not equation.velocity and balance.graph.degree == 1
    ):
        return None
    graph = balance.graph
    if place := subject.place(graph.positions, _is_visible(subject, name) | _is_driven_unseen(subject, name)):
        return (
            f"a boundary layer of {name} near {place}, is thinner than a cell. Its value at the wall, or the "
            "amount that crosses the wall, may be far off. Use more cells."
        )
    place = subject.place(graph.positions, _may_grow_unseen(subject, name))
    return place and (
        f"{name} is rare on this mesh, but may persist near {place}, in a boundary layer that is thinner "
        "than a cell. Use more cells."
    )


def _on_boundaries(graph: Graph, markers: list[int]) -> np.ndarray:
    found = np.zeros(graph.owned, dtype=bool)
    for marker in markers:
        found[boundary_nodes(graph, marker)] = True
    return found


def _is_visible(subject: Subject, name: str) -> np.ndarray:
    field, boundary = subject.state[name], subject.system.scheme.model.equations[name].boundary
    graph, extent = field.graph, float(np.ptp(field.span))
    is_on_boundary = _on_boundaries(graph, [*boundary.values, *boundary.fluxes])
    is_beside = graph.with_ghosts(1.0 * is_on_boundary)[graph.neighbours].any(axis=1)
    is_steep = graph.unresolved(field.values, _LAYER * extent)[1]
    return is_beside & is_steep & (extent > _FLAT * subject.sizes[name])


def _is_driven_unseen(subject: Subject, name: str) -> np.ndarray:
    """Where a condition varies in time, and diffusion has not carried it across a cell in the whole run.

    The field is flat whenever such a condition passes through the value of the interior.
    """
    system, graph, model = subject.system, subject.state[name].graph, subject.system.scheme.model
    conditions = model.equations[name].boundary.values | model.equations[name].boundary.fluxes
    varying = [marker for marker, term in conditions.items() if "t" in model.derived.names_in(term)]
    if not varying or system.balances[name].is_elliptic:
        return np.zeros(graph.owned, dtype=bool)
    diffusion = subject.rate_and_diffusion(name)[1]
    reach = diffusion * subject.age / system.balances[name].tau
    return _on_boundaries(graph, varying) & (diffusion > 0) & (reach < graph.resolutions**2)


@np.errstate(all="ignore")
def _may_grow_unseen(subject: Subject, name: str) -> np.ndarray:
    """Where a rare field grows so much faster at the wall than beside it that its layer is below a cell.

    A flux k·u at the wall supports a layer exp(−k x/D), which adds k²/D to the growth rate of the interior.
    """
    system, field, boundary = (
        subject.system,
        subject.state[name],
        subject.system.scheme.model.equations[name].boundary,
    )
    graph, widths = field.graph, field.graph.resolutions
    if not (name in system.traces.regrowing and 0 < field.magnitude < _RARE * subject.sizes[name]):
        return np.zeros(graph.owned, dtype=bool)
    rate, diffusion = subject.rate_and_diffusion(name)
    beside = graph.with_ghosts(rate)[graph.neighbours].min(axis=1)
    by_flux = _on_boundaries(graph, list(boundary.fluxes)) & (
        ((rate - beside) * widths) ** 2 > -beside * diffusion
    )
    by_growth = _on_boundaries(graph, list(boundary.values)) & (rate > 0)
    return (by_flux | by_growth) & (diffusion > 0) & ((rate - beside) * widths**2 > _THIN * diffusion)
