"""A case: read and checked as a whole, before any mesh is built."""

import copy
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w
import ufl
from mpi4py import MPI

from ..errors import InputError, about
from ..expressions import Expr, symbol
from ..model.equations import Model
from ..model.terms import PLACE_AND_TIME
from ..runtime.parallel import on_each_rank
from ..schemes.scheme import Scheme
from ..simulation.diagnostics import Row
from ..simulation.refinement import Refinement
from ..simulation.simulation import Simulation
from ..storage import files
from .branches_section import read_branches
from .document import apply_setting, check_depth, name_of_case, read_document, set_key
from .fit_section import read_fit
from .initial_section import InitialSection
from .library import find_case
from .mesh_section import read_mesh
from .model_section import read_model
from .output_section import OutputSection
from .scheme_section import SchemeSection
from .sweep_section import read_sweep
from .table import Table
from .time_section import TimeSection

_OF_A_RUN = ["model", "mesh", "initial", "scheme", "time", "refine", "output", "solver"]
_SECTIONS = [*_OF_A_RUN, "exact", "fit", "branches", "sweep"]


def load_case(
    case: str | os.PathLike, settings: Sequence[str] = (), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> "Case":
    """Read a built-in case or a case file.

    >>> case = ks.load_case("one-bulge", ["mesh.cells=10", "time.end=3e-6"])
    >>> len(case.simulation().run(case.end))
    4

    :param case: a name that `ks-firedrake cases` lists, or a path.
    :param settings: changes to it, such as "mesh.cells=200".
    :param comm: the ranks that share its mesh.
    :returns: a :class:`Case`.
    :raises InputError: with the file, the key and the cause.
    """
    path = find_case(os.fspath(case))
    with about(os.fspath(case)):
        document = on_each_rank(comm, lambda: read_document(path))
    return _changed(document, settings, path, os.fspath(case), comm)


def _changed(
    document: dict[str, Any], settings: Sequence[str], path: Path, label: str, comm: MPI.Comm
) -> "Case":
    with about(label):
        check_depth(document)
        document = copy.deepcopy(document)
        for setting in settings:
            apply_setting(document, setting)
        check_depth(document)
        return on_each_rank(comm, lambda: Case(document, path, label, comm))


@dataclass(frozen=True)
class Recipe:
    """What another process needs to read the same case."""

    document: dict[str, Any]
    path: Path
    label: str
    name: str

    def changed(self, values: Mapping[str, Any]) -> "Recipe":
        """:param values: by dotted key. None removes one."""
        document = copy.deepcopy(self.document)
        for dotted, value in values.items():
            set_key(document, dotted, value)
        return replace(self, document=document)

    def case(self, values: Mapping[str, Any] | None = None, comm: MPI.Comm = MPI.COMM_SELF) -> "Case":
        case = _changed(self.changed(values or {}).document, (), self.path, self.label, comm)
        case.name = self.name
        return case


class Case:
    """What :func:`load_case` returns: the content of a case file. `case.run(case.simulation())` runs it."""

    def __init__(self, document: dict[str, Any], path: Path, label: str, comm: MPI.Comm) -> None:
        self.path, self.comm, self._label, self._document = path, comm, label, document
        #: Its file's; or for the case.toml of an output folder, that of the case that was run.
        self.name = name_of_case(path)
        #: Messages about keys that were ignored or respelt, and files that were read.
        self.notes: list[str] = []
        root = Table(document, "", path.parent, self.notes).restrict(_SECTIONS)
        #: The nested tables, as they were read and with their defaults.
        self.resolved = root.resolved
        self._make_model, parameters = read_model(root)
        #: Its :class:`Model`.
        self.model = self._make_model()
        self._make_mesh = read_mesh(root)
        self.initial = _read_initial(root, self.model, parameters)
        #: Those of the model and of the initial data, as Constants.
        self.parameters = parameters | self.initial.parameters
        is_plain = "radial" not in self.resolved["mesh"] and "refine" not in root
        is_plain &= "time" in root and "branches" not in root and "sweep" not in root
        self.scheme = SchemeSection(
            root, suits_dg=is_plain and self.model.is_classical and bool(self.model.species)
        )
        self.time = time = TimeSection(root)
        #: The time of the initial data.
        self.start = time.start
        #: The density at which a run ends, or None.
        self.stop_at_density = time.stop_at_density
        #: Whether a run ends at a state that is at rest and stable.
        self.stop_when_steady = time.stop_when_steady
        self.dt, self.tolerance = time.dt, time.tolerance
        self.refinement = _read_refinement(root) if "refine" in root else None
        names = self.parameters | {name: symbol(name) for name in PLACE_AND_TIME}
        fields = self.model.field_names
        self.output = OutputSection(
            root, names | {name: symbol(name) for name in fields}, time.start, time.end
        )
        self.frames, self.checkpoint_every = self.output.frames, self.output.checkpoint_every
        exact = root.table("exact", fields)
        self.exact = {name: exact.formula(name, names) for name in exact.content}
        self.fit = read_fit(root, fields, self.parameters)
        self.branches = read_branches(root, self.parameters)
        #: The values of each key of `[sweep]`.
        self.sweep = read_sweep(root, self.parameters, _OF_A_RUN)
        self._as_read = {name: float(each) for name, each in self.parameters.items()}

    @property
    def end(self) -> float:
        """The time at which a run ends."""
        self._require_time()
        return self.time.end

    def _require_time(self) -> None:
        if not self.dt:
            raise InputError(f"{self._label}: time: is missing. A run needs time.dt and time.end.")

    def __repr__(self) -> str:
        fields = ", ".join(self.model.field_names)
        span = f" from t = {self.start:g} to {self.end:g}" if self.dt else ""
        return f"<Case {self._label}: {fields}{span}>"

    def _repr_latex_(self) -> str:
        return self.model._repr_latex_()

    def changed(self, settings: Sequence[str]) -> "Case":
        """Another case, which differs from the file and its first settings by some more.

        :param settings: such as "mesh.cells=200".
        """
        other = _changed(self._document, settings, self.path, self._label, self.comm)
        other.name, other.initial.stored = self.name, self.initial.stored
        return other

    def recipe(self) -> Recipe:
        """With the parameters' present values."""
        present = {name: float(each) for name, each in self.parameters.items()}
        assigned = {
            self.key_of(name): value for name, value in present.items() if value != self._as_read[name]
        }
        return Recipe(self._document, self.path.absolute(), self._label, self.name).changed(assigned)

    def key_of(self, parameter: str) -> str:
        return f"{'initial' if parameter in self.initial.parameters else 'model'}.parameters.{parameter}"

    def assign(self, values: Mapping[str, float]) -> None:
        """Give some parameters other values.

        :param values: by name.
        """
        for name, value in values.items():
            self.parameters[name].assign(value)
            self.resolved[self.key_of(name).partition(".")[0]]["parameters"][name] = value
        self.model = self._make_model()

    def build_scheme(self, halvings: int = 0) -> Scheme:
        """Build the mesh, with its cells halved so many times, and the scheme."""
        with about(self._label):
            return self.scheme.build(self.model, self._make_mesh(halvings, self.comm))

    def simulation(self, scheme: Scheme | None = None, **changes: Any) -> Simulation:
        """Build the mesh, the scheme and the initial state.

        :param scheme: one from `build_scheme`, to save building it again.
        :param changes: other arguments for the Simulation than the case's.
        """
        if "dt" not in changes:
            self._require_time()
        scheme, time = scheme or self.build_scheme(), self.time
        # A named model has Constants of its own, which the integrals must follow.
        models_own = {self.parameters[name]: c for name, c in scheme.model.named if name in self.parameters}
        arguments: dict[str, Any] = {
            "dt": time.dt,
            "tolerance": time.tolerance,
            "order": time.order,
            "integrator": time.integrator,
            "start": time.start,
            "max_dt": time.max_dt,
            "refinement": self.refinement,
            "integrals": {
                name: ufl.replace(term, models_own) for name, term in self.output.integrals.items()
            },
            "probes": self.output.probes,
        }
        with about(self._label):
            if "initial" not in changes:
                arguments["initial"] = self.initial.data(scheme, time.start)
            simulation = Simulation(scheme, **arguments | changes)
        self.scheme.record_epsilon(simulation.scheme)
        return simulation

    def run(self, simulation: Simulation, observers: Any = ()) -> list[Row]:
        """Run to the case's end, or until one of its reasons to stop.

        :param simulation: from `simulation()`.
        :param observers: as for :meth:`Simulation.run`.
        """
        return simulation.run(
            self.end, observers, stop_at_density=self.stop_at_density, stop_when_steady=self.stop_when_steady
        )

    def as_toml(self) -> str:
        """The case with every default filled in, and paths made absolute."""
        return f"{files.CASE_HEADER}{files.CASE_NAME}{json.dumps(self.name)}\n" + tomli_w.dumps(
            without_empty_tables(self.resolved)
        )


def without_empty_tables(table: dict[str, Any]) -> dict[str, Any]:
    pruned = {
        key: without_empty_tables(value) if isinstance(value, dict) else value for key, value in table.items()
    }
    return {key: value for key, value in pruned.items() if value != {}}


def _read_initial(case: Table, model: Model, parameters: Mapping[str, Expr]) -> InitialSection:
    """Read [initial]. A field that is missing there starts from its formula in [exact]."""
    exact, missing = case.table("exact", model.field_names).content, {}
    if exact:
        initial = case.table("initial", dict.fromkeys([*model.field_names, "seed", "parameters"])).content
        missing = {name: exact[name] for name in exact if name not in (*initial, *model.elliptic)}
        case.content["initial"] = initial | missing
        case.notes += [f"initial.{name} is not given, so it is taken from exact.{name}." for name in missing]
    try:
        return InitialSection(case, model, parameters)
    except InputError as error:
        if str(error).startswith(tuple(f"initial.{name}:" for name in missing)):
            raise InputError(str(error).replace("initial", "exact", 1)) from None
        raise


def _read_refinement(case: Table) -> Refinement:
    refine = case.table("refine", ["threshold", "max_unknowns"])
    threshold = refine.number("threshold", Refinement.threshold)
    return Refinement(threshold, refine.count("max_unknowns", Refinement.max_unknowns))
