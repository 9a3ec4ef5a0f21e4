"""The default linear solvers, and when each is used."""

from .graph import Graph
from .options import OptionValue, SolverOptions

Preset = dict[str, OptionValue]


def _can_factorise(graph: Graph) -> bool:
    """Fill-in makes direct solvers lose to multigrid in 3D, except on small meshes."""
    return graph.size <= (20_000 if graph.space.mesh().topological_dimension == 3 else 2_000_000)


def density_preconditioners(graph: Graph, options: SolverOptions) -> list[Preset]:
    """From the cheapest to the most robust. A solver moves on when a linear solve fails."""
    if options.is_set("pc_type"):
        return [{"ksp_type": "gmres", "ksp_max_it": 1000}]
    serial = graph.comm.size == 1
    incomplete: Preset = {"ksp_type": "bcgs", "ksp_pc_side": "right", "pc_type": "ilu" if serial else "bjacobi", "ksp_max_it": 100}
    direct: Preset = {"ksp_type": "preonly", "pc_type": "lu"}
    return [incomplete, direct]


def signal_preconditioner(graph: Graph, stiffness: float, reused: bool) -> Preset:
    """`stiffness` is the largest ratio of diffusion to the other terms on the matrix's diagonal."""
    if stiffness <= 20:
        return {"ksp_type": "cg", "pc_type": "jacobi"}
    if stiffness <= 2000 and not (reused and _can_factorise(graph)):
        return {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"}
    if _can_factorise(graph):
        return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    return {"ksp_type": "cg", "pc_type": "gamg"}
