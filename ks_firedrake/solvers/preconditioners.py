"""The default linear solvers, and when each is used."""

from dataclasses import dataclass, replace

from petsc4py import PETSc

from ..options import OptionValue, SolverOptions
from ..schemes.graph import Graph

Preset = dict[str, OptionValue]
# Unknowns up to which a factorisation beats multigrid; and up to which it beats any iteration.
_FACTORISED_IN_3D, _FACTORISED_IN_2D, _TINY = 20_000, 2_000_000, 300
# Stiffnesses up to which Jacobi, and then incomplete Cholesky, are the fastest for a signal.
_FOR_JACOBI, _FOR_INCOMPLETE, _FOR_INCOMPLETE_IF_SMALL = 20, 500, 2000
# Unknowns from which multigrid pays; and from which it beats even a signal's factors, unless they last long.
_FOR_MULTIGRID, _LARGE = 20_000, 200_000
# A signal's matrix that has served so many times unchanged is worth its factors: a small one, and a large.
WORTH_FACTORS, _WORTH_LARGE_FACTORS = 3, 20
#: One sweep on each level costs less than GAMG's default, Chebyshev's iteration, and needs no eigenvalues.
MULTIGRID: Preset = {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


@dataclass(frozen=True)
class Rung:
    """The options of one linear solver; for `FieldByField`, those of its species too."""

    options: Preset
    for_species: Preset | None = None
    #: Whether it is PETSc's own `fieldsplit`.
    splits_fields: bool = False
    #: Whether the species' preconditioner is `Multigrid`.
    uses_multigrid: bool = False
    #: Whether its cost is about the same however far diffusion reaches in a stage.
    suits_stiff: bool = False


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


def _suits_multigrid(graph: Graph) -> bool:
    return graph.size > _FOR_MULTIGRID and not is_cheap_to_factorise(graph)


def density_preconditioners(graph: Graph, options: SolverOptions, by_links: bool) -> list[Rung]:
    """From the cheapest to the most robust. A solver moves on when its linear solves are slow or fail.

    :param by_links: whether the species move along the graph's links, and not by a weak form.
    """
    if options.value("pc_type") not in (None, "fieldsplit"):
        return [Rung({"ksp_type": "gmres", "ksp_max_it": 1000})]
    dimension, is_serial = graph.space.mesh().topological_dimension, graph.comm.size == 1
    krylov: Preset = {"ksp_max_it": 60}
    if not options.is_set("ksp_type"):  # not every method can precondition from the right
        krylov["ksp_pc_side"] = "right"
    incomplete = krylov | {"ksp_type": "bcgs", "pc_type": "ilu" if is_serial else "bjacobi"}
    block = "" if is_serial else "sub_"
    fuller = incomplete | {
        f"{block}pc_factor_levels": 1 if dimension == 3 else 2,
        f"{block}pc_factor_mat_ordering_type": "rcm",
    }
    # Where drift dominates, smoothed coarse spaces break down, and only plain ones serve.
    plain: Preset = krylov | MULTIGRID | {"ksp_type": "gmres", "ksp_max_it": 500}
    plain |= {"pc_gamg_agg_nsmooths": 0, "mg_levels_pc_type": "bjacobi"}
    last = direct("lu") if _can_factorise(graph) else plain
    rungs = [Rung(incomplete), Rung(fuller), Rung(last, suits_stiff=True)]
    if by_links and _suits_multigrid(graph):
        multigrid = Rung(
            krylov | {"ksp_type": "gmres", "ksp_max_it": 40}, uses_multigrid=True, suits_stiff=True
        )
        rungs.insert(1, multigrid)
    return rungs


def for_far_coupling(rung: Rung) -> Rung:
    """Even exact factors of a Jacobian's near part are only a preconditioner for the whole."""
    krylov: Preset = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_max_it": 300}
    return replace(
        rung, options={name: value for name, value in rung.options.items() if name != "ksp_pc_side"} | krylov
    )


def coupled_preconditioners(
    alone: list[Rung], graph: Graph, options: SolverOptions, signal_options: SolverOptions
) -> list[Rung]:
    """For several fields: field by field, with the rungs for a species `alone`, and at last as a whole."""
    chosen = options.value("pc_type")
    if chosen == "fieldsplit":
        return [Rung({"ksp_type": "fgmres", "ksp_max_it": 1000}, splits_fields=True)]
    signals_alone = options is signal_options
    if (chosen == "lu" and not signal_options.names()) or (chosen and signals_alone):
        is_bare_lu = chosen == "lu" and not any(name.startswith("pc_factor") for name in options.names())
        factors = _pivoting(graph) if is_bare_lu else {}
        return [Rung({"ksp_type": "gmres", "ksp_max_it": 1000, **factors})]
    outer: Preset = {"ksp_type": "fgmres", "ksp_max_it": 60, "ksp_gmres_restart": 60}
    by_field = [
        replace(rung, options=outer, for_species=rung.options | {"ksp_type": "preonly"}) for rung in alone
    ]
    if chosen:
        return [Rung(outer | {"ksp_max_it": 1000}, {"pc_type": chosen})]

    whole = banded = direct("lu") | {"pc_factor_mat_ordering_type": "rcm"}
    if not _can_factorise(graph):
        whole = [rung for rung in alone if not rung.suits_stiff][-1].options | {"ksp_max_it": 1000}
    elif _pivoting(graph):
        whole = {"ksp_type": "preonly", "pc_type": "lu", **_pivoting(graph)}
    # A direct solve would leave the user's options for Krylov methods and signals without effect.
    is_tuned = signal_options.names() or any(name.startswith("ksp_") for name in options.names())
    if signals_alone or (is_cheap_to_factorise(graph) and not is_tuned):
        is_line = graph.space.mesh().topological_dimension == 1
        return [Rung(banded)] * is_line + [Rung(whole, suits_stiff=True)]
    return [*by_field, Rung(whole)]


def _pivoting(graph: Graph) -> Preset:
    """PETSc's own factorisation doesn't pivot, and its nested dissection fills in a coupled matrix badly."""
    has_umfpack = graph.comm.size == 1 and PETSc.Sys.hasExternalPackage("umfpack")
    return {"pc_factor_mat_solver_type": "umfpack"} if has_umfpack else {}


def is_cheap_to_factorise(graph: Graph) -> bool:
    return graph.size <= _TINY or graph.space.mesh().topological_dimension == 1


def signal_preconditioner(graph: Graph, stiffness: float, reuses: int) -> Preset:
    """The fastest for a signal's matrix.

    :param stiffness: the largest ratio of diffusion to the other terms on its diagonal.
    :param reuses: how many solves it has served unchanged.
    """
    if stiffness <= _FOR_JACOBI:
        return {"ksp_type": "cg", "pc_type": "jacobi"}
    is_large = graph.size > _LARGE and _suits_multigrid(graph)
    if _can_factorise(graph) and reuses >= (_WORTH_LARGE_FACTORS if is_large else WORTH_FACTORS):
        return direct("cholesky")
    if stiffness <= (_FOR_INCOMPLETE if _suits_multigrid(graph) else _FOR_INCOMPLETE_IF_SMALL):
        return {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"}
    if _can_factorise(graph) and not is_large and stiffness > _FOR_INCOMPLETE_IF_SMALL:
        return direct("cholesky")
    return MULTIGRID | {"ksp_type": "cg"}
