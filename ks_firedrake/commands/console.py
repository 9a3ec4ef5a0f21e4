"""What the subcommands print, from rank 0 alone."""

import sys
from difflib import get_close_matches

from mpi4py import MPI
from petsc4py import PETSc

from ..cases.build import Case
from ..schemes.scheme import Scheme

# PETSc reads these when it shuts down.
_READ_LAST = ("options_", "memory_", "malloc_", "citations", "objects_")
_COMMON = [
    *(
        f"snes_{name}"
        for name in [
            "monitor",
            "type",
            "view",
            "rtol",
            "atol",
            "stol",
            "max_it",
            "converged_reason",
            "linesearch_type",
        ]
    ),
    *(
        f"{prefix}ksp_{name}"
        for prefix in ("", "signal_")
        for name in ["monitor", "type", "view", "rtol", "max_it", "converged_reason"]
    ),
    *(
        "pc_type",
        "signal_pc_type",
        "pc_factor_levels",
        "pc_factor_mat_solver_type",
        "log_view",
        "options_file",
    ),
]


def say(text: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def introduce(case: Case, scheme: Scheme) -> None:
    chosen, ranks = case._root.resolved["scheme"], scheme.comm.size
    flux = f"flux {chosen['flux']}" if "flux" in chosen else "a weak form"
    say(
        f"{case.path.stem}: scheme {chosen['name']}, {flux}, "
        f"{scheme.density_graph.size} unknowns per species, {scheme.mesh.ufl_cell().cellname} cells, "
        f"{ranks} rank{'s' * (ranks > 1)}"
    )
    if case.defaults_to_first_order:
        say(
            "note: the default scheme dg is of first order in space. "
            'scheme.name = "vertex" is of second order, and usually far more accurate.'
        )
    for note in case.notes:
        say(f"note: {note}")


def warn_of_unused_options(scheme: Scheme) -> None:
    table = PETSc.Options()
    typed = [name for name in table.getAll() if not table.used(name) and not name.startswith(_READ_LAST)]
    for name in dict.fromkeys(typed + scheme.unused_options()):
        nearest = [other for other in get_close_matches(name, _COMMON, n=1, cutoff=0.8) if other != name]
        hint = f"Did you mean -{nearest[0]}?" if nearest else "It is misspelt, or for another solver."
        if scheme.comm.rank == 0:
            print(f"warning: PETSc has not used the option -{name}. {hint}", file=sys.stderr, flush=True)
