"""Makes a SNES with bounds from the user's options, so that each takes effect or is refused."""

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError
from ..linear.options import SolverOptions
from ..linear.presets import LinearMethod, Preset
from .convergence import DEFAULT_RTOL

_DEFAULTS: Preset = {
    "snes_type": "vinewtonrsls",
    # PETSc's 1e-8 would freeze every volume below that density, and leak mass.
    "snes_vi_zero_tolerance": 0.0,
    # Steps are damped volume by volume instead. One factor for all would stall at a front.
    "snes_linesearch_type": "none",
    "snes_rtol": DEFAULT_RTOL,
    "snes_atol": 0.0,
    "snes_stol": 1e-10,
    "snes_max_it": 60,
    "ksp_atol": 0.0,
}
_REFUSED = {
    "snes_convergence_test": "the mass is conserved by a test of our own. Loosen it with snes_rtol",
    "snes_mf": "the bounds need the Jacobian's rows. Use snes_mf_operator",
    "npc_snes_type": "a nonlinear preconditioner would ignore the bounds",
    "snes_grid_sequence": "there is no hierarchy of meshes",
}
#: `Differences` serves these, since PETSc's own would see the function that a bounded solver puts in ours.
DIFFERENCE_OPTIONS = ("snes_fd", "snes_fd_color", "snes_mf_operator")
TEST_OPTIONS = ("snes_test_jacobian", "snes_test_jacobian_view")


def bounded_snes(comm: MPI.Comm, options: SolverOptions, method: LinearMethod) -> PETSc.SNES:
    """Raises InputError for options that would lose the bounds or the mass."""
    for name, reason in _REFUSED.items():
        if options.is_set(name):
            raise InputError(f"-{options.prefix}{name} is not supported: {reason}.")
    snes = PETSc.SNES().create(comm)
    snes.setOptionsPrefix(options.prefix)
    with options.inserted(_DEFAULTS | method.options, hidden_options(options, method)):
        snes.setFromOptions()
    if snes.getType() not in ("vinewtonrsls", "vinewtonssls"):
        raise InputError(f"snes_type {snes.getType()} ignores bounds: use vinewtonrsls or vinewtonssls.")
    return snes


def refuse_for_far_coupling(options: SolverOptions) -> None:
    needing = [name for name in ("snes_fd", "snes_fd_color", *TEST_OPTIONS) if options.is_on(name)]
    if options.value("snes_type") == "vinewtonssls":
        needing.append("snes_type vinewtonssls")
    if needing:
        raise InputError(
            f"-{options.prefix}{needing[0]} needs the whole Jacobian as a matrix. Here a kernel, an "
            "integral, a gradient or a limiter couples distant nodes, and that part is only multiplied with."
        )


def hidden_options(options: SolverOptions, method: LinearMethod) -> list[str]:
    """Those that a bounded SNES must not read itself. A preconditioner may read them later."""
    hidden = [*DIFFERENCE_OPTIONS, *TEST_OPTIONS]
    if method.for_species or options.value("pc_type") == "fieldsplit":
        hidden.append("pc_type")
    if method.for_species and options.value("ksp_type") == "preonly":
        hidden.append("ksp_type")  # it holds for the species, and one sweep over the fields is no solve
    return hidden
