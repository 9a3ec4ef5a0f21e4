"""The default linear solvers, and when each is used."""

from dataclasses import dataclass, replace

from petsc4py import PETSc

from ..options import OptionValue, SolverOptions
from ..schemes.graph import Graph

Preset = dict[str, OptionValue]
# Unknowns up to which a factorisation beats multigrid; and up to which it beats any iteration.
_FACTORISED_IN_3D, _FACTORISED_IN_2D, _TINY = 20_000, 2_000_000, 300
# Stiffnesses up to which Jacobi, and then incomplete Cholesky, are the fastest for a signal.
_FOR_JACOBI, _FOR_INCOMPLETE = 20, 2000


def direct(kind: str) -> Preset:
    """PETSc's own factorisation on one rank and MUMPS on several, each with its fastest ordering."""
    return {
        "ksp_type": "preonly",
        "pc_type": kind,
        "pc_factor_mat_ordering_type": "nd",
        "mat_mumps_icntl_7": 2,
    }


def _can_factorise(graph: Graph) -> bool:
    """Fill-in makes direct solvers lose to multigrid in 3D, except on small meshes."""
    is_3d = graph.space.mesh().topological_dimension == 3
    return graph.size <= (_FACTORISED_IN_3D if is_3d else _FACTORISED_IN_2D)


def density_preconditioners(graph: Graph, options: SolverOptions) -> list[Preset]:
    """From the cheapest to the most robust. A solver moves on when its linear solves are slow or fail."""
    if options.value("pc_type") not in (None, "fieldsplit"):
        return [{"ksp_type": "gmres", "ksp_max_it": 1000}]
    incomplete: Preset = {
        "ksp_type": "bcgs",
        "ksp_pc_side": "right",
        "ksp_max_it": 60,
        "pc_type": "ilu" if graph.comm.size == 1 else "bjacobi",
    }
    if options.is_set("ksp_type"):
        del incomplete["ksp_pc_side"]  # not every method can precondition from the right
    block = "" if graph.comm.size == 1 else "sub_"
    fuller = incomplete | {
        f"{block}pc_factor_levels": 1 if graph.space.mesh().topological_dimension == 3 else 2,
        f"{block}pc_factor_mat_ordering_type": "rcm",
    }
    if _can_factorise(graph):
        return [incomplete, fuller, direct("lu")]
    # Smoothed aggregation, GAMG's default, breaks down where drift dominates.
    multigrid: Preset = {
        "ksp_type": "gmres",
        "ksp_pc_side": "right",
        "ksp_max_it": 500,
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "bjacobi",
    }
    return [incomplete, fuller, multigrid]


@dataclass(frozen=True)
class Rung:
    """The options of one linear solver; for `FieldByField`, those of its species too."""

    options: Preset
    for_species: Preset | None = None
    #: Whether it is PETSc's own `fieldsplit`.
    splits_fields: bool = False


def for_far_coupling(rung: Rung) -> Rung:
    """Even exact factors of a Jacobian's near part are only a preconditioner for the whole."""
    krylov: Preset = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_max_it": 300}
    return replace(
        rung, options={name: value for name, value in rung.options.items() if name != "ksp_pc_side"} | krylov
    )


def coupled_preconditioners(
    graph: Graph, options: SolverOptions, signal_options: SolverOptions
) -> list[Rung]:
    """The same for several fields: field by field, and at last as a whole."""
    chosen = options.value("pc_type")
    if chosen == "fieldsplit":
        return [Rung({"ksp_type": "fgmres", "ksp_max_it": 1000}, splits_fields=True)]
    signals_alone = options is signal_options
    if (chosen == "lu" and not signal_options.names()) or (chosen and signals_alone):
        return [Rung({"ksp_type": "gmres", "ksp_max_it": 1000})]
    outer: Preset = {"ksp_type": "fgmres", "ksp_max_it": 60, "ksp_gmres_restart": 60}
    alone = density_preconditioners(graph, options)
    by_field = [Rung(outer, preset | {"ksp_type": "preonly"}) for preset in alone]
    if chosen:
        return [Rung(outer | {"ksp_max_it": 1000}, {"pc_type": chosen})]

    # PETSc's own factorisation doesn't pivot, and nested dissection fills in a coupled matrix badly.
    whole = banded = direct("lu") | {"pc_factor_mat_ordering_type": "rcm"}
    if not _can_factorise(graph):
        whole = alone[1] | {"ksp_max_it": 1000}
    elif graph.comm.size == 1 and PETSc.Sys.hasExternalPackage("umfpack"):
        whole = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "umfpack"}
    # A direct solve would leave the user's options for Krylov methods and signals without effect.
    is_tuned = signal_options.names() or any(name.startswith("ksp_") for name in options.names())
    if signals_alone or (is_cheap_to_factorise(graph) and not is_tuned):
        is_line = graph.space.mesh().topological_dimension == 1
        return [Rung(banded)] * is_line + [Rung(whole)]
    return [*by_field, Rung(whole)]


def is_cheap_to_factorise(graph: Graph) -> bool:
    return graph.size <= _TINY or graph.space.mesh().topological_dimension == 1


def signal_preconditioner(graph: Graph, stiffness: float, reused: bool) -> Preset:
    """`stiffness` is the largest ratio of diffusion to the other terms on the matrix's diagonal."""
    if stiffness <= _FOR_JACOBI:
        return {"ksp_type": "cg", "pc_type": "jacobi"}
    if stiffness <= _FOR_INCOMPLETE and not (reused and _can_factorise(graph)):
        return {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"}
    if _can_factorise(graph):
        return direct("cholesky")
    return {"ksp_type": "cg", "pc_type": "gamg"}
