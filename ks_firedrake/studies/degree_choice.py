"""Decides whether a search for an accuracy should try a high degree, and on which mesh."""

import math

import numpy as np

from ..cases.build import Case
from ..schemes.fluxes import Centred
from ..schemes.vertex import VertexScheme
from ..simulation.simulation import Simulation

# Degree 1 shows this order only on a smooth solution.
_SMOOTH = 1.7
# If it needs fewer halvings than this, the three further runs would cost more than they save.
_WORTH_HALVINGS = 2
#: A node of a high degree costs about so many of degree 1.
COST_OF_A_NODE = 2


def halvings_needed(reduction: float, order: float) -> int:
    """To divide an error by this factor."""
    return max(1, math.ceil(math.log2(max(reduction, 1)) / order))


def at_high_degree(
    case: Case, judged: Simulation, cells: int | list[int], order: float, halvings: int
) -> Case | None:
    """The case with about as many nodes at a high degree, if that is likely to be cheaper.

    :param judged: a run at degree 1 on these `cells`, which shows this `order` and needs these `halvings`.
    """
    scheme, mesh = judged.scheme, case.resolved["mesh"]
    is_free = case.scheme.degree is None and type(scheme) is VertexScheme and type(scheme.flux) is Centred
    # On a round domain, the polygon's error is of second order at any degree.
    is_suited = mesh["shape"] == "box" and not case.refinement
    if not (is_free and is_suited and order >= _SMOOTH and halvings >= _WORTH_HALVINGS):
        return None
    has_simplices = scheme.mesh.ufl_cell().is_simplex and scheme.mesh.topological_dimension > 1
    # A fluid's factors grow too fast with the degree.
    degree = 2 if scheme.model.fluid else 3 if has_simplices else 4
    coarsest = np.ceil(np.divide(cells, 4 * degree)).astype(int)
    coarsest = np.maximum(coarsest + coarsest % 2, 4) if mesh["periodic"] else np.maximum(coarsest, 2)
    return case.changed(
        ["scheme.name=vertex", f"scheme.degree={degree}", f"mesh.cells={(4 * coarsest).tolist()}"]
    )
