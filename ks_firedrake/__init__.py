"""Positive, mass-conserving, energy-stable chemotaxis solvers on Firedrake."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .errors import InputError, OutputError, SolverError

if TYPE_CHECKING:
    from ._api import *  # noqa: F403

__all__ = [  # noqa: F405
    "Centred",
    "DGScheme",
    "Entropy",
    "Flux",
    "Graph",
    "InputError",
    "LinearMobility",
    "Mobility",
    "Model",
    "Observer",
    "OutputError",
    "PorousMedium",
    "Potential",
    "Refinement",
    "SaturatingMobility",
    "ScharfetterGummel",
    "Scheme",
    "Side",
    "Signal",
    "Simulation",
    "SolverError",
    "Species",
    "Upwind",
    "VertexScheme",
    "VolumeFillingEntropy",
    "VolumeFillingMobility",
    "ball_mesh",
    "box_mesh",
    "disk_mesh",
    "models",
    "read_gmsh",
    "sphere_mesh",
]


def __getattr__(name: str) -> Any:
    """Load Firedrake on first use, so that `ks-firedrake --help` answers at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("._api", __name__), name)
