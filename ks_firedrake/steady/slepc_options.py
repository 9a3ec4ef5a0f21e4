"""The SLEPc options that a user may give.

SLEPc sees only transforms of the Jacobian. An option that selects eigenvalues would select the wrong ones.
"""

import re
from dataclasses import dataclass

from ..errors import OptionsError
from ..linear.options import SolverOptions

# SLEPc reads these itself. They do not change which eigenvalues it seeks.
_HARMLESS = (
    r"eps_(monitor.*|view.*|converged_reason|error_.*|max_it|largest_magnitude|non_hermitian|true_residual"
    r"|krylovschur_(restart|locking))"
)
#: The options that `SlepcOptions` applies, and which SLEPc must not see.
APPLIED_HERE = ("eps_nev", "eps_ncv", "eps_mpd", "eps_tol")
# With a looser tolerance, the search cannot set aside the modes that it has found.
_LOOSEST = 1e-6
_MOST_LISTED = 100


@dataclass(frozen=True)
class SlepcOptions:
    """The user's choices, with 0 for each that was not made."""

    #: The number of stable eigenvalues that `steady` lists.
    stable: int
    #: The least size of a Krylov space.
    vectors: int
    tolerance: float


def slepc_options() -> SlepcOptions:
    """Read the options. Raises OptionsError for one that could change a verdict."""
    options = SolverOptions("", None)
    for name in options.names():
        is_allowed = name in APPLIED_HERE or re.fullmatch(_HARMLESS, name)
        is_arnoldi = name == "eps_type" and options.value(name) in ("krylovschur", "arnoldi")
        if re.match("(eps|st|rg)_", name) and not (is_allowed or is_arnoldi):
            raise OptionsError(
                f"-{name} cannot be used: the rightmost eigenvalues are already sought, with shifts and "
                "transforms of which SLEPc knows nothing. Leave it out. -eps_nev N lists N stable "
                "eigenvalues, and -eps_ncv, -eps_tol, -eps_max_it and -eps_monitor work too."
            )

    def number(name: str, kind: type, most: float) -> float:
        try:
            value = kind(options.value(name)) if options.is_set(name) else None
        except (TypeError, ValueError):
            value = 0
        if value is not None and not 0 < value <= most:
            what = "a whole number" if kind is int else "a number"
            raise OptionsError(f"-{name} must be {what} above 0 and up to {most:g}.")
        return value or 0

    vectors = max(number("eps_ncv", int, 10 * _MOST_LISTED), number("eps_mpd", int, 10 * _MOST_LISTED))
    return SlepcOptions(
        int(number("eps_nev", int, _MOST_LISTED)), int(vectors), number("eps_tol", float, _LOOSEST)
    )
