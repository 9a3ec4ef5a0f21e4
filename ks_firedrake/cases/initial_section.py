"""[initial]: formulas, seeded noise, measurements and earlier runs."""

import math
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.formulas import Formula
from ..data.measured import SUFFIXES, Measured
from ..data.times import SECONDS_IN
from ..errors import InputError, about
from ..expressions import Expr, as_constant, names_in, substitute, symbol
from ..model.equations import Model, check_name
from ..model.terms import PLACE_AND_TIME
from ..results.diagram import load_branches
from ..results.run import load_run
from ..schemes.scheme import Scheme
from ..simulation.initial import InitialData
from .formulas import RANDOM
from .table import Table

_FILE_KEYS = [
    *("file", "columns", "channel", "page", "sheet", "scale", "offset", "clip"),
    *("origin", "decimal", "header", "row_labels", "range", "time_unit", "missing"),
]
_RUN_KEYS = ["run", "field", "t", "branch", "value", "crossing"]


class _Stored(NamedTuple):
    """A field in an output folder: of a run at a time, or of a diagram's branch at a value."""

    folder: Path
    field: str
    t: float | None
    branch: int | None = None
    value: float = 0.0
    crossing: int | None = None


class InitialSection:
    """:param parameters: the model's, which formulas may use beside the section's own."""

    def __init__(self, case: Table, model: Model, parameters: Mapping[str, Expr]) -> None:
        fields = model.field_names
        section = case.table("initial", dict.fromkeys([*fields, "seed", "parameters"]), required=True)
        self._seed = 0 if "seed" in fields else section.count("seed", 0, least=0)
        self.parameters = {} if "parameters" in fields else _own_parameters(section, parameters)
        names = {**parameters, **self.parameters, **{name: symbol(name) for name in PLACE_AND_TIME}}
        self._formulas: dict[str, Expr] = {}
        self._measured: dict[str, Measured] = {}
        self._runs: dict[str, _Stored] = {}
        #: What was read from those, with notes. Each is read once, as a command may replace its folder.
        self.stored: dict[_Stored, tuple[InitialData, list[str]]] = {}
        self._models = parameters
        self._notes = case.notes
        for name in fields:
            value = section.content.get(name)
            if isinstance(value, str) and value.lower().endswith(SUFFIXES):
                value = section.content[name] = {"file": value}
            if isinstance(value, dict) and "run" in map(str.lower, value):
                self._runs[name] = _stored(section.table(name, _RUN_KEYS), name)
            elif isinstance(value, dict):
                self._measured[name] = _measured(section.table(name, _FILE_KEYS), name)
            elif value is not None or name not in model.elliptic:
                self._formulas[name] = section.formula(name, names, random=True)

    @property
    def is_noisy(self) -> bool:
        """Whether the data are drawn anew at each node, and so differ from mesh to mesh."""
        return any(name.startswith(RANDOM) for expr in self._formulas.values() for name in names_in(expr))

    @property
    def points(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By field, the points and values that were taken from its table."""
        return {name: each.points for name, each in self._measured.items() if each.points}

    def data(self, scheme: Scheme, t: float) -> dict[str, InitialData]:
        found: dict[str, InitialData] = dict(self._measured)
        for name, expr in self._formulas.items():
            found[name] = _typed(expr, f"{self._seed} {name}", scheme, t)
        for name, source in self._runs.items():
            if source not in self.stored:
                with about(f"initial.{name}"):
                    self.stored[source] = self._read(source, scheme)
            found[name], notes = self.stored[source]
            self._notes += [note for each in notes if (note := f"initial.{name}: {each}") not in self._notes]
        return found

    def _read(self, source: _Stored, scheme: Scheme) -> tuple[InitialData, list[str]]:
        folder, field, time, branch, value, crossing = source
        if branch is None:
            run = load_run(folder, comm=scheme.comm)
            function, time = run.field(field, time), run.times[-1] if time is None else time
            return function, [f"read {field} at t = {time:.6g} from {folder}."]
        diagram = load_branches(folder, comm=scheme.comm)
        state, parameter = diagram.state(branch, value, crossing), diagram.parameter
        notes = [f"read {field} from {folder}: {state}."]
        if parameter in self._models and not math.isclose(
            float(self._models[parameter]), value, rel_tol=1e-6
        ):
            notes.append(
                f"this case has {parameter} = {float(self._models[parameter]):.7g}, so it is not at rest."
            )
        return state.field(field), notes


def _stored(table: Table, name: str) -> _Stored:
    is_of_a_diagram = any(key in table for key in ("branch", "value", "crossing"))
    if is_of_a_diagram and "t" in table:
        raise InputError(f"{table.path}: give t for a run, or branch and value for a diagram, not both.")
    source = _Stored(table.file("run"), table.text("field", name), table.number("t", None))
    if is_of_a_diagram:
        branch, value = table.count("branch", least=0), table.number("value")
        return source._replace(branch=branch, value=value, crossing=table.count("crossing", None))
    return source


def _own_parameters(section: Table, models: Mapping[str, Expr]) -> dict[str, Expr]:
    table = section.table("parameters")
    for name in table.content:
        with about(table.path):
            check_name(name)
            if name in models:
                raise InputError(f"the model has a parameter {name} already.")
    return {name: as_constant(table.number(name)) for name in table.content}


def read_table_keys(section: Table, fields: list[str]) -> dict[str, Any]:
    """Those that say how a table is read, for initial data and fits alike."""
    columns = section.table("columns", [*PLACE_AND_TIME, *fields])
    return {
        "columns": {key: columns.keep(key, name) for key, name in columns.content.items()},
        "sheet": section.text("sheet", None),
        "range": section.text("range", None),
        "decimal": section.choice("decimal", ".,", None),
        "time_unit": section.choice("time_unit", SECONDS_IN, None),
    }


def _measured(table: Table, name: str) -> Measured:
    channel = table.keep("channel", table.content.get("channel"))
    options = {
        **read_table_keys(table, [name]),
        "channel": channel.strip().lower() if isinstance(channel, str) else channel,
        "page": table.count("page", None),
        "scale": table.number("scale", 1),
        "offset": table.number("offset", 0),
        "origin": table.choice("origin", ["upper", "lower"], "upper"),
        "missing": table.number("missing", None),
    }
    options |= {key: table.flag(key, False) for key in ("clip", "header", "row_labels") if key in table}
    path = table.file("file")
    with about(table.path):
        return Measured(path, **options)


def _typed(expr: Expr, stream: str, scheme: Scheme, t: float) -> Formula:
    lower, upper = (corner[:, None] for corner in scheme.signal_graph.bounding_box)

    def noise(name: str, points: np.ndarray) -> np.ndarray:
        return _noise((points - lower) / np.where(upper > lower, upper - lower, 1), stream + name)

    randoms = {name: partial(noise, name) for name in names_in(expr) if name.startswith(RANDOM)}
    return Formula(substitute(expr, {"t": float(t)}), randoms)


def _noise(fractions: np.ndarray, stream: str) -> np.ndarray:
    """Uniform in [0, 1), as a hash of the place, so that it doesn't depend on the ranks."""
    state = np.full(fractions.shape[1], zlib.crc32(stream.encode()), dtype=np.uint64)
    # The odd offset keeps the mesh's simple fractions away from the edges that round-off could cross.
    for lattice in np.floor(fractions * 2**26 + 0.318309886).astype(np.uint64):
        # The finaliser of SplitMix64.
        state += (lattice + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53
