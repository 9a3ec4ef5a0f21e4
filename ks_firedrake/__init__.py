"""Positive, mass-conserving, energy-stable chemotaxis solvers on Firedrake."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, OutputError, SolverError, require_firedrake
from .runtime.process import find_writable_caches

__version__ = "0.4.0"

if TYPE_CHECKING:
    from ._api import *  # noqa: F403

__all__ = [  # noqa: F405
    "BDF",
    "Branch",
    "BranchState",
    "Case",
    "Centred",
    "CollapseReport",
    "Compartment",
    "DGScheme",
    "Diagram",
    "Entropy",
    "ErrorNorms",
    "Field",
    "FitResult",
    "Fluid",
    "Flux",
    "Graph",
    "History",
    "InputError",
    "Instability",
    "Integrator",
    "Limited",
    "LinearMobility",
    "LinearStability",
    "Manufactured",
    "Measured",
    "Mobility",
    "Model",
    "Observer",
    "Outcome",
    "OutcomeWatch",
    "OutputError",
    "OutputFolder",
    "Point",
    "PorousMedium",
    "Potential",
    "Problem",
    "Progress",
    "Refinement",
    "Report",
    "Run",
    "SaturatingMobility",
    "ScharfetterGummel",
    "Scheme",
    "Signal",
    "Simulation",
    "Snapshots",
    "SolverError",
    "Species",
    "SplitStep",
    "State",
    "SteadyState",
    "Step",
    "Sweep",
    "System",
    "Upwind",
    "Verdict",
    "VertexScheme",
    "VolumeFillingEntropy",
    "VolumeFillingMobility",
    "WeakFormScheme",
    "at",
    "ball_mesh",
    "boundary_integral",
    "box_mesh",
    "branches",
    "collapse_report",
    "disk_mesh",
    "error_norms",
    "fit",
    "grad",
    "integral",
    "laplacian",
    "load_branches",
    "load_case",
    "load_run",
    "load_sweep",
    "manufacture",
    "mean",
    "models",
    "plot",
    "presets",
    "radial",
    "read_gmsh",
    "sphere_mesh",
    "steady_state",
    "sweep",
    "verify",
]


def __getattr__(name: str) -> Any:
    """Load Firedrake on first use, so that `ks-firedrake --help` answers at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_firedrake()
    find_writable_caches()
    import_module(".runtime.internals", __name__).check_firedrake()
    globals()[name] = getattr(import_module("._api", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
