"""[initial]: formulas, seeded noise, measurements and earlier runs."""

import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.formulas import Formula
from ..data.measured import SUFFIXES, Measured
from ..data.times import SECONDS_IN
from ..errors import InputError, about
from ..expressions import Expr, as_constant, names_in, substitute, symbol
from ..model.equations import Model, check_name
from ..model.terms import PLACE_AND_TIME
from ..output.stored_run import load_run
from ..schemes.scheme import Scheme
from ..simulation.initial import InitialData
from .formulas import RANDOM
from .table import Table

_FILE_KEYS = [
    *("file", "columns", "channel", "page", "sheet", "scale", "offset", "clip"),
    *("origin", "decimal", "header", "row_labels", "range", "time_unit", "missing"),
]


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
        self._runs: dict[str, tuple[Path, str, float | None]] = {}
        #: The fields and times read from those runs. Each is read once, as a command may replace its folder.
        self.stored: dict[tuple[Path, str, float | None], tuple[InitialData, float]] = {}
        self._notes = case.notes
        for name in fields:
            value = section.content.get(name)
            if isinstance(value, str) and value.lower().endswith(SUFFIXES):
                value = section.content[name] = {"file": value}
            if isinstance(value, dict) and "run" in map(str.lower, value):
                table = section.table(name, ["run", "field", "t"])
                self._runs[name] = table.file("run"), table.text("field", name), table.number("t", None)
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
            folder, field, time = source
            if source not in self.stored:
                with about(f"initial.{name}"):
                    run = load_run(folder, comm=scheme.comm)
                    self.stored[source] = run.field(field, time), run.times[-1] if time is None else time
            found[name], time = self.stored[source]
            note = f"initial.{name}: read {field} at t = {time:.6g} from {folder}."
            self._notes += [note] * (note not in self._notes)
        return found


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
