"""The default linear solvers, as plain PETSc options, and when each is used."""

import math
from dataclasses import dataclass, replace

from petsc4py import PETSc

from ..meshes.graph import Graph, Numbering
from .options import OptionValue, SolverOptions

Preset = dict[str, OptionValue]

_KRYLOV: Preset = {"ksp_type": "bcgs", "ksp_max_it": 60, "ksp_pc_side": "right"}
# PETSc calls a pivot 0 by its absolute size, and the volumes near an axis are tiny.
_DIRECT: Preset = {
    "ksp_type": "preonly",
    "pc_factor_mat_ordering_type": "nd",
    "mat_mumps_icntl_7": 2,
    "pc_factor_zeropivot": 0.0,
}
_FULLER: Preset = _KRYLOV | {"pc_type": "ilu", "pc_factor_mat_ordering_type": "rcm"}
_FLUID: Preset = {"ksp_type": "fgmres", "ksp_rtol": 1e-6, "ksp_gmres_restart": 100, "ksp_max_it": 1000}
# One sweep on each level costs less than GAMG's default, Chebyshev's iteration, and needs no eigenvalues.
_MULTIGRID: Preset = {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
}

#: The options of each linear solver. A change holds for the solvers that are made after it.
PRESETS: dict[str, Preset] = {
    "ilu": _KRYLOV | {"pc_type": "ilu"},
    "fuller ilu": _FULLER | {"pc_factor_levels": 2},
    "fuller ilu in 3D": _FULLER | {"pc_factor_levels": 1},
    "multigrid": _KRYLOV | _MULTIGRID | {"ksp_type": "gmres", "ksp_max_it": 40},
    # Where drift dominates, smoothed coarse spaces break down, and only plain ones serve.
    "plain multigrid": _KRYLOV
    | _MULTIGRID
    | {"ksp_type": "gmres", "ksp_max_it": 500, "pc_gamg_agg_nsmooths": 0},
    "lu": _DIRECT | {"pc_type": "lu"},
    "banded lu": _DIRECT | {"pc_type": "lu", "pc_factor_mat_ordering_type": "rcm"},
    # PETSc's own factorisation doesn't pivot, and its nested dissection fills in a coupled matrix badly.
    "pivoting lu": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "umfpack"},
    "fourth order": {"ksp_type": "fgmres", "ksp_max_it": 120, "ksp_gmres_restart": 60},
    "block ilu": {"pc_type": "bjacobi"},
    "field by field": {"ksp_type": "fgmres", "ksp_max_it": 60, "ksp_gmres_restart": 60},
    "far coupling": {"ksp_type": "fgmres", "ksp_max_it": 300, "ksp_gmres_restart": 100},
    "your preconditioner": {"ksp_type": "gmres", "ksp_max_it": 1000},
    "jacobi": {"ksp_type": "cg", "pc_type": "jacobi"},
    "icc": {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"},
    "cholesky": _DIRECT | {"pc_type": "cholesky"},
    "symmetric multigrid": _MULTIGRID | {"ksp_type": "cg", "mg_levels_pc_type": "sor"},
    "poisson cholesky": _DIRECT | {"pc_type": "cholesky"},
    "poisson multigrid": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8, "ksp_max_it": 200},
    # An unstable state's matrix is indefinite, so it needs pivoting, and room for that.
    "steady lu": _DIRECT | {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200},
    "small steady lu": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu"},
    # Near a bifurcation, Gram and Schmidt's method loses all digits unless it is applied twice.
    "bordered": {
        "ksp_type": "fgmres",
        "ksp_max_it": 200,
        "ksp_gmres_restart": 200,
        "ksp_orthogonalization_cgs_refinement_type": "refine_always",
    },
    # Old factors that need more iterations than this are replaced at once.
    "fluid lu": _FLUID | {"pc_type": "lu", "ksp_rtol": 1e-9, "ksp_max_it": 30},
    "fluid fieldsplit": _FLUID
    | {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "fieldsplit_velocity_ksp_type": "preonly",
        "fieldsplit_velocity_pc_type": "gamg",
        "fieldsplit_velocity_mg_levels_ksp_type": "richardson",
        "fieldsplit_velocity_mg_levels_pc_type": "sor",
        "fieldsplit_pressure_ksp_type": "preonly",
    },
}

# By dimension, the unknowns up to which factors fit and beat multigrid: of a scalar, and of a fluid.
_FACTORISED = {1: math.inf, 2: 2_000_000, 3: 20_000}
_FLUID_FACTORISED = {2: 1_000_000, 3: 60_000}
# Unknowns up to which factors beat any iteration; from which multigrid pays; and from which it beats even a
# signal's factors, unless they last long.
_TINY, _FOR_MULTIGRID, _LARGE = 300, 20_000, 200_000
_FOR_SUPERLU = 4000
# Stiffnesses up to which Jacobi, and then incomplete Cholesky, are the fastest for a signal.
_FOR_JACOBI, _FOR_INCOMPLETE, _FOR_INCOMPLETE_IF_SMALL = 20, 500, 2000
# The stiffness up to which incomplete Cholesky serves even where its error is squared.
_FOR_INCOMPLETE_SQUARED = 8
# A preconditioner that is applied once must be as strong as for a matrix so many times as stiff.
_ONE_SWEEP = 10
# A signal's matrix that has served so many times unchanged is worth its factors; and a large one.
_WORTH_FACTORS, _WORTH_LARGE_FACTORS = 3, 20


@dataclass(frozen=True)
class LinearMethod:
    """One way to solve Newton's linear systems."""

    options: Preset
    #: If it sweeps over the fields: the options of each species' own preconditioner.
    for_species: Preset | None = None
    #: Whether it is PETSc's own `fieldsplit`.
    splits_fields: bool = False
    #: Whether the species' preconditioner is `Multigrid`.
    uses_multigrid: bool = False
    #: Whether the preconditioner of a field of fourth order is `SquaredLaplacian`.
    squares_laplacian: bool = False
    #: Whether its cost is about the same however far diffusion reaches in a stage.
    suits_stiff: bool = False


def _can_factorise(graph: Graph) -> bool:
    return graph.size * graph.degree <= _FACTORISED[graph.dimension]


def is_cheap_to_factorise(graph: Graph) -> bool:
    return graph.size <= _TINY or graph.dimension == 1


def _suits_multigrid(graph: Graph) -> bool:
    return graph.size > _FOR_MULTIGRID and not is_cheap_to_factorise(graph)


def for_one_field(graph: Graph, options: SolverOptions, by_links: bool) -> list[LinearMethod]:
    """From the cheapest to the most robust. Newton moves on when its linear solves are slow or fail.

    :param by_links: whether a species moves along the graph's links, and not by a weak form.
    """
    if options.value("pc_type") not in (None, "fieldsplit"):
        return [LinearMethod(PRESETS["your preconditioner"])]

    def fitted(name: str) -> Preset:
        preset = dict(PRESETS[name])
        if options.is_set("ksp_type"):  # not every method can precondition from the right
            preset.pop("ksp_pc_side", None)
        if graph.comm.size > 1 and preset["pc_type"] == "ilu":  # each rank factorises its own block
            preset = {"sub_" * key.startswith("pc_factor") + key: value for key, value in preset.items()}
            preset["pc_type"] = "bjacobi"
        return preset

    multigrid = LinearMethod(fitted("multigrid"), uses_multigrid=True, suits_stiff=True)
    return [
        LinearMethod(fitted("ilu")),
        *[multigrid] * (by_links and _suits_multigrid(graph)),
        LinearMethod(fitted("fuller ilu in 3D" if graph.dimension == 3 else "fuller ilu")),
        LinearMethod(fitted("lu" if _can_factorise(graph) else "plain multigrid"), suits_stiff=True),
    ]


def for_several_fields(
    graph: Graph,
    options: SolverOptions,
    signal_options: SolverOptions,
    by_links: bool,
    is_banded: bool = True,
) -> list[LinearMethod]:
    """Field by field, with the methods for one field, and at last as a whole.

    :param is_banded: whether the matrix has no dense row or column, as a compartment gives it.
    """
    chosen, signals_alone = options.value("pc_type"), options is signal_options
    can_pivot = _can_pivot(graph)
    yours = PRESETS["your preconditioner"]
    patient = {"ksp_max_it": yours["ksp_max_it"]}
    if chosen == "fieldsplit":
        return [LinearMethod(yours | {"ksp_type": "fgmres"}, splits_fields=True)]
    if (chosen == "lu" and not signal_options.names()) or (chosen and signals_alone):
        is_bare_lu = chosen == "lu" and not any(name.startswith("pc_factor") for name in options.names())
        return [LinearMethod(PRESETS["pivoting lu"] | yours if is_bare_lu and can_pivot else yours)]
    sweep = PRESETS["field by field"]
    if chosen:
        return [LinearMethod(sweep | patient, {"pc_type": chosen})]

    alone = for_one_field(graph, options, by_links)
    whole = PRESETS["pivoting lu" if can_pivot else "banded lu"]
    if not _can_factorise(graph):
        whole = alone[-2].options | patient
    # A direct solve would leave the user's options for Krylov methods and signals without effect.
    is_tuned = signal_options.names() or any(name.startswith("ksp_") for name in options.names())
    if signals_alone or (is_cheap_to_factorise(graph) and not is_tuned):
        banded = LinearMethod(PRESETS["banded lu"])
        return [*[banded] * (graph.dimension == 1 and is_banded), LinearMethod(whole, suits_stiff=True)]
    by_field = [
        replace(each, options=sweep, for_species=each.options | {"ksp_type": "preonly"}) for each in alone
    ]
    return [*by_field, LinearMethod(whole)]


def for_fourth_order(
    graph: Graph, options: SolverOptions, fields: int, is_monolithic: bool
) -> list[LinearMethod]:
    """The methods for a stage in which a Laplacian is differentiated again, or that has an obstacle.

    :param is_monolithic: whether the fields cannot have a preconditioner each.
    """
    chosen = options.value("pc_type")
    if chosen == "fieldsplit":
        return [LinearMethod(PRESETS["your preconditioner"] | {"ksp_type": "fgmres"}, splits_fields=True)]
    if chosen:
        return [LinearMethod(PRESETS["your preconditioner"])]
    pivoting = PRESETS["pivoting lu"] if _can_pivot(graph) else PRESETS["steady lu"]
    direct = [LinearMethod(PRESETS["banded lu" if graph.dimension == 1 else "lu"]), LinearMethod(pivoting)]
    if is_monolithic:  # beyond 1D, nested dissection fills in a coupled matrix badly
        return direct if graph.dimension == 1 else direct[::-1]
    if is_cheap_to_factorise(graph):
        return direct
    sweep: Preset | None = {"ksp_type": "preonly"} if fields > 1 else None
    return [LinearMethod(PRESETS["fourth order"], sweep, squares_laplacian=True), *direct]


def for_fourth_order_factor(graph: Graph, stiffness: float) -> Preset:
    """For the matrix of second order that `SquaredLaplacian` inverts twice in each iteration."""
    once: Preset = {"ksp_type": "preonly"}
    if stiffness <= _FOR_INCOMPLETE_SQUARED and not graph.negative_links:
        return PRESETS["icc"] | once
    if not _can_factorise(graph):
        return PRESETS["symmetric multigrid"] | once
    # CHOLMOD's dense kernels factorise a large matrix faster.
    if graph.size > _FOR_MULTIGRID and graph.comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod"):
        return PRESETS["cholesky"] | {"pc_factor_mat_solver_type": "cholmod"}
    return PRESETS["cholesky"]


def _can_pivot(graph: Graph) -> bool:
    return graph.comm.size == 1 and PETSc.Sys.hasExternalPackage("umfpack")


def with_nonlocal_part(method: LinearMethod) -> LinearMethod:
    """Even exact factors of a Jacobian's near part are only a preconditioner for the whole."""
    kept = {name: value for name, value in method.options.items() if name != "ksp_pc_side"}
    return replace(method, options=kept | PRESETS["far coupling"])


def for_signal(graph: Graph, options: SolverOptions, stiffness: float, reuses: int) -> Preset:
    """The fastest for a signal's symmetric matrix.

    :param stiffness: the largest ratio of diffusion to the other terms on its diagonal.
    :param reuses: how many solves it has served unchanged.
    """
    if options.is_set("pc_type"):
        return {"ksp_type": "cg"}
    if options.value("ksp_type") == "preonly":
        return PRESETS["cholesky"]
    if stiffness <= _FOR_JACOBI:
        return PRESETS["jacobi"]
    is_large = graph.size > _LARGE and _suits_multigrid(graph)
    if _can_factorise(graph) and reuses >= (_WORTH_LARGE_FACTORS if is_large else _WORTH_FACTORS):
        return PRESETS["cholesky"]
    if stiffness <= (_FOR_INCOMPLETE if _suits_multigrid(graph) else _FOR_INCOMPLETE_IF_SMALL):
        return PRESETS["icc"]
    if _can_factorise(graph) and not is_large and stiffness > _FOR_INCOMPLETE_IF_SMALL:
        return PRESETS["cholesky"]
    return PRESETS["symmetric multigrid"]


def for_signal_in_a_sweep(
    graph: Graph, options: SolverOptions, stiffness: float, is_symmetric: bool
) -> Preset:
    """One application is enough there, unless the user has options for a Krylov method."""
    iterates = any(name.startswith("ksp_") for name in options.names())
    preset = for_signal(graph, options, _ONE_SWEEP * stiffness, _WORTH_FACTORS)
    preset = preset | {"ksp_type": "cg" if iterates else "preonly"}
    unsymmetric = {} if is_symmetric else {"cholesky": "lu", "icc": "ilu", "cg": "gmres"}
    return {name: unsymmetric.get(str(value), value) for name, value in preset.items()}


def for_poisson(unknowns: int, dimension: int) -> Preset:
    """For a Laplacian without boundary values."""
    return PRESETS["poisson cholesky" if unknowns <= _FACTORISED[dimension] else "poisson multigrid"]


def for_steady_states(unknowns: int, graph: Graph) -> Preset:
    """MUMPS has the better factors, and an overhead in each solve."""
    is_small = graph.comm.size == 1 and (graph.dimension == 1 or unknowns <= _FOR_SUPERLU)
    return PRESETS["small steady lu" if is_small and PETSc.Sys.hasExternalPackage("superlu") else "steady lu"]


def for_fluid(unknowns: Numbering, dimension: int, options: SolverOptions) -> Preset:
    """Factors where they fit, and else a block preconditioner."""
    chosen = options.value("pc_type") or (
        "lu" if unknowns.size <= _FLUID_FACTORISED[dimension] else "fieldsplit"
    )
    # PETSc's own factors are the faster to apply, and MUMPS's the faster to make, which counts in 3D.
    package = "petsc" if dimension == 2 and unknowns.comm.size == 1 else "mumps"
    factors: Preset = {"pc_factor_mat_solver_type": package} if chosen == "lu" else {}
    return factors | PRESETS.get(f"fluid {chosen}", _FLUID)
