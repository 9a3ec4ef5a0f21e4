"""Finds Laplacians whose signs make ever shorter waves grow ever faster, as in backward diffusion."""

import numpy as np

from ..errors import TermError
from ..model.dispersion import eigenvalues_with_errors
from ..model.steady_state import slaved
from ..runtime.parallel import anywhere, first_place, global_min
from .local_theory import LocalTheory
from .state import State

# Two wavenumbers far beyond any mesh's reach, as multiples of its highest.
_WAVENUMBERS = np.array([1e3, 1e4])
# A rate that grows as k² is a hundred times as large at the second.
_UNBOUNDED = 30
# So many of each rank's nodes are tried, besides those of each field's extremes.
_SAMPLES = 64


def check_well_posed(theory: LocalTheory, state: State, t: float) -> None:
    """Raise TermError if, with the coefficients frozen at some node, the growth rates have no upper limit."""
    graph = theory.graph
    nodes = [np.linspace(0, graph.owned - 1, min(graph.owned, _SAMPLES)).astype(int)]
    for values in (state[name].on(graph) for name in theory.names):
        nodes += [np.array([values.argmin(), values.argmax()])] if graph.owned else []
    sampled = np.unique(np.concatenate(nodes))
    wavenumbers = _WAVENUMBERS * np.pi / global_min(graph.comm, graph.spacings)
    is_unbounded = np.zeros(len(sampled), dtype=bool)
    systems = theory.symbols(state, t, wavenumbers, sampled)
    try:
        matrices = slaved(systems, theory.taus)
        if matrices.size:
            values, errors = eigenvalues_with_errors(matrices, np.abs(matrices))
            rates = np.where(values.real > errors, values.real, 0).max(axis=-1, initial=0)
            is_unbounded = (rates[0] > 0) & (rates[1] > _UNBOUNDED * rates[0])
    except np.linalg.LinAlgError:  # an elliptic signal is singular, and its own solve says so
        pass
    if anywhere(graph.comm, is_unbounded):
        raise TermError(
            f"the model is ill-posed at {first_place(graph.comm, graph.positions[sampled], is_unbounded)}, "
            f"t = {t:.6g}: the shorter a wave, the faster it grows, as in backward diffusion. Check the "
            "signs of its Laplacians, or add a term that damps short waves, such as a gradient_energy or "
            "-laplacian(laplacian(u))"
        )
