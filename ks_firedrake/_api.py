"""The public names that need Firedrake; the package imports this module on first use."""

# ruff: noqa: F401
from .analysis.collapse import CollapseReport, collapse_report
from .analysis.outcome import Outcome, OutcomeWatch
from .analysis.verification import verify
from .cases.build import Case, load_case
from .continuation.records import Branch, Point
from .data.measured import Measured
from .integrators.bdf import BDF
from .integrators.history import History
from .integrators.integrator import Integrator, Step
from .integrators.split_step import SplitStep
from .linear.presets import PRESETS as presets
from .meshes.gmsh import read_gmsh
from .meshes.graph import Graph
from .meshes.radial import radial
from .meshes.round import ball_mesh, disk_mesh, sphere_mesh
from .meshes.structured import box_mesh
from .model import catalogue as models
from .model.compartment import Compartment
from .model.equations import Model
from .model.fluid import Fluid
from .model.mobility import LinearMobility, Mobility, SaturatingMobility, VolumeFillingMobility
from .model.operators import at, boundary_integral, grad, integral, laplacian, mean
from .model.potential import Entropy, PorousMedium, Potential, VolumeFillingEntropy
from .model.signal import Signal
from .model.species import Species
from .model.stability import Instability, LinearStability
from .output.folder import OutputFolder
from .output.progress import Progress
from .output.snapshots import Snapshots
from .results.diagram import BranchState, Diagram, load_branches
from .results.fit import FitResult
from .results.plotting import plot
from .results.run import Run, load_run
from .results.sweep import Sweep, load_sweep
from .schemes.dg import DGScheme
from .schemes.fluxes import Centred, Flux, Limited, ScharfetterGummel, Upwind
from .schemes.scheme import Scheme
from .schemes.vertex import VertexScheme
from .schemes.weak_form import WeakFormScheme
from .simulation.observer import Observer
from .simulation.refinement import Refinement
from .simulation.simulation import Simulation
from .solvers.problem import Problem
from .studies.branches import branches
from .studies.error_norms import ErrorNorms, error_norms
from .studies.fitting import fit
from .studies.manufactured import Manufactured, manufacture
from .studies.steady import SteadyState, steady_state
from .studies.sweep import sweep
from .system.state import Field, State
from .system.system import System
from .verdicts import Report, Verdict
