"""Finds the formulas of a model and its initial data that the mesh does not resolve."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..data.formulas import Formula
from ..expressions import evaluate
from ..meshes.graph import Graph
from ..meshes.means import means_on
from ..model.averages import means_in, resistance
from ..model.derived import Mean
from ..runtime.parallel import anywhere, first_place
from ..schemes.scheme import Scheme


def examine_formulas(scheme: Scheme, initial: Mapping[str, Formula], t: float) -> tuple[dict[str, str], bool]:
    """A note on each unresolved formula by key, and whether any formula is discontinuous in space."""
    places: dict[str, str] = {}
    has_jumps = False
    for key, graph, means in _formulas(scheme, initial):
        for mean in means:
            has_jumps = has_jumps or means_on(graph).jumps(mean, t)
            if key not in places and (
                place := means_on(graph).unresolved(mean, t) or _pole(key, graph, mean, t)
            ):
                places[key] = place
    notes = {
        key: f"the mesh does not resolve {key}, which has detail narrower than a cell near {place}. "
        "Check the result on a finer mesh."
        for key, place in places.items()
    }
    return notes, has_jumps


def _pole(key: str, graph: Graph, mean: Mean, t: float) -> str | None:
    """Find a node at which a part of a reaction is infinite although the whole is not, as in sin(u*x)/x.

    The part is averaged on its own, so the term's value at that node is wrong.
    """
    if mean.is_weighted or not key.endswith((".growth", ".production", ".decay")):
        return None
    is_pole = np.isinf(evaluate(mean.formula, {**graph.coordinates, "t": t}, graph.owned))
    return first_place(graph.comm, graph.positions, is_pole) if anywhere(graph.comm, is_pole) else None


def _formulas(scheme: Scheme, initial: Mapping[str, Formula]) -> Iterator[tuple[str, Graph, list[Mean]]]:
    model = scheme.model
    for name, formula in initial.items():
        yield f"initial.{name}", scheme.graph_of(name), formula.means
    for name, equation in model.equations.items():
        graph = scheme.signal_graph if name in model.compartments else scheme.graph_of(name)
        for key, term in equation.terms.items():
            kind, *words = key.split(".")
            marker = int(words[0]) if kind == "boundary" and words[0].isdigit() else None
            means = means_in(term, marker)
            if key == "diffusion" and (barrier := resistance(term, floor=0)) is not None:
                means.append(Mean(barrier))
            for integral, integrand in model.derived.integrands().items():
                region = model.derived[integral]
                if integral in model.derived.names_in(term) and not getattr(region, "point", ()):
                    means += means_in(integrand, getattr(region, "marker", None))
            yield model.key(name, key), graph, means
    for key, term in model.fluid.terms.items() if model.fluid else ():
        yield f"fluid.{key}", scheme.signal_graph, [] if key.startswith("boundary") else means_in(term)
