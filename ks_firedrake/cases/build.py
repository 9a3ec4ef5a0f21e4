"""A case: read and checked as a whole, before any mesh is built."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from mpi4py import MPI

from ..errors import InputError, about
from ..integrators.bdf import HIGHEST_ORDER
from ..integrators.integrator import Integrator
from ..model.equations import PLACE_AND_TIME
from ..options import SolverOptions
from ..parallel import on_each_rank
from ..pointwise.symbols import symbol
from ..schemes.dg import DGScheme, NotOrthogonal
from ..schemes.fluxes import FLUXES, Upwind
from ..schemes.scheme import Scheme
from ..schemes.suitability import NeedsVertices
from ..schemes.vertex import VertexScheme
from ..simulation.refinement import Refinement
from ..simulation.simulation import Simulation
from .document import apply_setting, read_document
from .initial_section import Sampler, read_initial
from .library import find_case
from .mesh_section import read_mesh
from .model_section import is_python, python_object, read_model, users_code
from .table import Table

_SECTIONS = ["model", "mesh", "initial", "scheme", "time", "refine", "output", "solver", "exact"]
_SCHEMES: dict[str, type[Scheme]] = {"dg": DGScheme, "vertex": VertexScheme}
HEADER = "# Written by ks-firedrake: the case as run, with every default filled in.\n"


def load_case(
    case: str | os.PathLike, settings: Sequence[str] = (), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> "Case":
    """Read a built-in case or a case file, changed by `settings` such as "mesh.cells=200"."""
    path = find_case(os.fspath(case))
    with about(os.fspath(case)):
        document = on_each_rank(comm, lambda: read_document(path))
        for setting in settings:
            apply_setting(document, setting)
        return on_each_rank(comm, lambda: Case(document, path, os.fspath(case), comm))


class Case:
    """The content of a case file. `simulation().run(case.end)` runs it."""

    def __init__(self, document: dict[str, Any], path: Path, label: str, comm: MPI.Comm) -> None:
        self.path, self.comm, self._label = path, comm, label
        #: Messages about keys that were ignored or respelt.
        self.notes: list[str] = []
        self._root = root = Table(document, "", path.parent, self.notes).restrict(_SECTIONS)
        self.model, parameters = read_model(root)
        self._make_mesh = read_mesh(root)
        self._initial = read_initial(root, self.model, parameters)
        self._read_scheme(root.table("scheme", ["name", "flux", "epsilon", "truncated"]))

        keys = ["dt", "end", "tolerance", "order", "integrator", "start", "max_dt", "stop_at_density"]
        self._read_time(root.table("time", keys, required=True))

        self.refinement = None
        if "refine" in root:
            refine = root.table("refine", ["threshold", "max_unknowns"])
            threshold = refine.number("threshold", Refinement.threshold)
            self.refinement = Refinement(threshold, refine.count("max_unknowns", Refinement.max_unknowns))
        output = root.table("output", ["frames", "checkpoint_every"])
        self.frames: int = output.count("frames", 20, least=0)
        self.checkpoint_every: int | None = output.count("checkpoint_every", None)

        solver = root.table("solver", ["density", "signal"])
        for key in ("density", "signal"):
            options = solver.table(key)
            with about(options.path):
                options.resolved |= SolverOptions("", options.content).given
        exact = root.table("exact", self.model.field_names)
        names = parameters | {name: symbol(name) for name in PLACE_AND_TIME}
        self._exact = {name: exact.formula(name, names) for name in exact.content}

    def _read_time(self, time: Table) -> None:
        self.start: float = time.number("start", 0)
        self.dt: float = time.number("dt", above=0)
        self.end: float = time.number("end", above=self.start)
        self.max_dt: float | None = time.number("max_dt", None, above=0)
        self.tolerance: float | None = time.number("tolerance", None, above=0)
        self.stop_at_density: float | None = time.number("stop_at_density", None, above=0)
        if self.tolerance is not None and not 1e-10 <= self.tolerance < 1:
            raise InputError(f"time.tolerance: must lie between 1e-10 and 1; it is {self.tolerance:g}.")
        if self.tolerance is None and (steps := (self.end - self.start) / self.dt) > 1e12:
            raise InputError(f"time.dt: would take {steps:.0e} steps. Raise it, or set time.tolerance.")
        if self.max_dt and (steps := (self.end - self.start) / self.max_dt) > 1e12:
            raise InputError(f"time.max_dt: would take {steps:.0e} steps. Raise it.")

        # The default is not recorded, so that it follows a tolerance that is set or removed later.
        order = time.number("order", None)
        if order is not None and order not in range(1, HIGHEST_ORDER + 1):
            raise InputError(
                f"time.order: must be a whole number from 1 to {HIGHEST_ORDER}; it is {order:g}."
            )
        self.order: int | None = time.keep("order", order and int(order))
        self._integrator: Integrator | None = None
        if "integrator" in time:
            if self.order:
                raise InputError("time.order: give it or time.integrator, which has its own order, not both.")
            kind = python_object(time, "integrator")
            if not (isinstance(kind, type) and issubclass(kind, Integrator)):
                raise InputError("time.integrator: must name a subclass of Integrator.")
            with about("time.integrator"), users_code():
                self._integrator = kind()

    def _read_scheme(self, section: Table) -> None:
        self._scheme_type: Any = None
        #: Whether the case names no scheme and has got `dg` with its upwind flux.
        self.defaults_to_first_order = False
        self._runs_users_code = is_python(section, "name") or is_python(section, "flux")
        if is_python(section, "name"):
            self._scheme_type = python_object(section, "name")
            if not (isinstance(self._scheme_type, type) and issubclass(self._scheme_type, Scheme)):
                raise InputError("scheme.name: must name a subclass of Scheme.")
        elif name := section.choice("name", _SCHEMES, None if self._suits_dg() else "vertex"):
            self._scheme_type = _SCHEMES[name]
        if is_python(section, "flux"):
            flux = python_object(section, "flux")
            with about("scheme.flux"), users_code():
                self._flux: Any = flux() if isinstance(flux, type) else flux
        else:
            self._flux = section.choice("flux", FLUXES, None)
        if section.flag("truncated", False):
            if self._flux not in (None, "upwind"):
                raise InputError("scheme.truncated: is an option of the upwind flux alone.")
            self._flux = Upwind(truncated=True)
            section.keep("flux", "upwind")
        self._epsilon = section.number("epsilon", None)
        if self._epsilon is not None and self._epsilon < 0:
            raise InputError(f"scheme.epsilon: must not be negative; it is {self._epsilon:g}.")

    def _suits_dg(self) -> bool:
        """Whether the case holds no more than what the paper's scheme was made for."""
        is_radial = "radial" in self._root.resolved["mesh"]
        return self.model.is_classical and not (is_radial or "refine" in self._root)

    def simulation(self) -> Simulation:
        """Build the mesh, the scheme and the initial state."""
        return self._simulation(self._scheme(0), self.dt, self.tolerance, self.refinement, self.max_dt)

    def as_toml(self) -> str:
        """The case with every default filled in, and paths made absolute."""

        def pruned(table: dict[str, Any]) -> dict[str, Any]:
            return {key: pruned(v) if isinstance(v, dict) else v for key, v in table.items() if v != {}}

        return HEADER + tomli_w.dumps(pruned(pruned(self._root.resolved)))

    def _scheme(self, halvings: int) -> Scheme:
        resolved = self._root.resolved
        options = {f"{key}_options": given for key, given in resolved["solver"].items()}
        with about(self._label):
            mesh = self._make_mesh(halvings, self.comm)

            def build(kind: type[Scheme]) -> Scheme:
                with users_code() if self._runs_users_code else nullcontext():
                    return kind(self.model, mesh, flux=self._flux, epsilon=self._epsilon, **options)

            try:
                scheme = build(self._scheme_type or DGScheme)
            except (NotOrthogonal, NeedsVertices) as error:
                if self._scheme_type:
                    raise InputError(f"scheme.name: {error}") from None
                scheme = build(VertexScheme)
        if self._scheme_type is None:
            self.defaults_to_first_order = isinstance(scheme, DGScheme) and isinstance(scheme.flux, Upwind)
        self._scheme_type = type(scheme)
        resolved["scheme"].setdefault("name", "dg" if isinstance(scheme, DGScheme) else "vertex")
        if scheme.default_flux:
            resolved["scheme"].setdefault("flux", scheme.default_flux)
        return scheme

    def _simulation(
        self,
        scheme: Scheme,
        dt: float,
        tolerance: float | None,
        refinement: Refinement | None,
        max_dt: float | None = None,
    ) -> Simulation:
        lower, upper = (corner[:, None] for corner in scheme.signal_graph.bounding_box)
        extent = np.where(upper > lower, upper - lower, 1)

        def on_mesh(sampler: Sampler) -> Any:
            return lambda *x: sampler(np.array(x), (np.array(x) - lower) / extent, self.start)

        with about(self._label):
            initial = {name: on_mesh(sampler) for name, sampler in self._initial.items()}
            simulation = Simulation(
                scheme,
                initial,
                dt,
                tolerance=tolerance,
                order=self.order,
                integrator=self._integrator,
                start=self.start,
                max_dt=max_dt,
                refinement=refinement,
            )
        # An ε that follows the data cannot be written down as one number.
        scheme = simulation.scheme
        if all(
            scheme.epsilon_of(name) == scheme.epsilon and not (each.grows or each.boundary)
            for name, each in self.model.species.items()
        ):
            self._root.resolved["scheme"].setdefault("epsilon", scheme.epsilon)
        return simulation
