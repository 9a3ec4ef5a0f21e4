"""Notices PETSc options that have had no effect."""

from collections.abc import Iterator
from difflib import get_close_matches

from petsc4py import PETSc

# PETSc reads these when it shuts down.
_READ_LAST = ("options_", "memory_", "malloc_", "citations", "objects_")
# The options that a misspelt one is compared with.
_OF_SNES = [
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
_OF_KSP = ["ksp_monitor", "ksp_type", "ksp_view", "ksp_rtol", "ksp_max_it", "ksp_converged_reason", "pc_type"]
_COMMON = ["pc_factor_levels", "pc_factor_mat_solver_type", "log_view", "options_file"]
_COMMON += [f"snes_{name}" for name in _OF_SNES]
_COMMON += [prefix + name for prefix in ("", "signal_", "fluid_") for name in _OF_KSP]


def unused_option_notes(given: list[str]) -> Iterator[str]:
    """:param given: the unused ones that did not come from the command line."""
    table = PETSc.Options()
    typed = [name for name in table.getAll() if not table.used(name) and not name.startswith(_READ_LAST)]
    for name in dict.fromkeys(typed + given):
        nearest = [other for other in get_close_matches(name, _COMMON, n=1, cutoff=0.8) if other != name]
        hint = f"Did you mean -{nearest[0]}?" if nearest else "It is misspelt, or for another solver."
        yield f"PETSc has not used the option -{name}. {hint}"


def leave_options_to_workers() -> None:
    """PETSc would warn of them all at its exit, as this process solves nothing."""
    table = PETSc.Options()
    for name in table.getAll():
        table.hasName(name)
