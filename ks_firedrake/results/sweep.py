"""Reads a sweep's folder."""

import math
import os
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from ..analysis.outcome_record import OUTCOMES
from ..errors import InputError, unknown
from ..storage import files
from ..storage.archive import check_version
from ..storage.sweep_table import DONE
from ..storage.table import read_table
from .run import Run, load_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


def load_sweep(folder: str | os.PathLike) -> "Sweep":
    """Read the folder of a sweep, finished or not, and change nothing in it.

    :param folder: that of `ks-firedrake sweep`, or of :func:`sweep`.
    :raises InputError: if it holds no sweep, or is damaged.
    """
    return Sweep(Path(folder))


def run_folder(sweep: Path, index: int, count: int) -> Path:
    return sweep / f"{files.MEMBER}{index:0{len(str(count - 1))}d}"


class Sweep:
    """What :func:`sweep` and :func:`load_sweep` return. `print` counts its outcomes.

    :param folder: where it is stored.
    :param keeper: keeps a temporary folder alive.
    """

    def __init__(self, folder: Path, keeper: object = None) -> None:
        stored = files.read_json(folder / files.SWEEP)
        if stored is None:
            raise InputError(f"{folder} holds no sweep: it has no {files.SWEEP}.")
        #: Where it is stored.
        self.folder, self._keeper = folder.absolute(), keeper
        try:
            check_version(stored["format_version"], FORMAT_VERSION)
            #: The swept values, by key.
            self.keys: dict[str, list[Any]] = stored["keys"]
            #: Where the constant state loses its stability in linear theory: arrays with a row for each point
            #: of a curve, and a column for each key that is drawn. With one key, each is a single point.
            self.onset = [np.array(curve, dtype=float) for curve in stored["onset"] or []]
            #: For each curve of `onset`: "stationary", "wave", "uniform" or "hopf"; or "" if not stored.
            self.onset_kinds: list[str] = stored.get("onset_kinds") or [""] * len(self.onset)
            #: What you should know about its runs.
            self.notes: list[str] = stored["notes"]
            self._shape = [len(values) for values in self.keys.values()]
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{folder / files.SWEEP} is damaged: {error!r}.") from None
        #: The columns of sweep.csv, with an entry for each run. An empty cell is NaN, or "" in text.
        self.table = read_table(folder / files.SWEEP_TABLE, key=None)
        if not {"status", "outcome"} <= set(self.table) or len(self.table["status"]) != math.prod(
            self._shape
        ):
            raise InputError(f"{folder / files.SWEEP_TABLE} is damaged. `sweep --resume` writes it again.")
        for name in ("outcome", "remark"):
            if self.table[name].dtype == float:  # all its cells are empty
                self.table[name] = np.full(len(self), "")

    def __len__(self) -> int:
        return len(self.table["status"])

    def __repr__(self) -> str:
        return (
            f"<Sweep over {', '.join(self.keys)}: {np.sum(self.table['status'] == DONE)} of {len(self)} done>"
        )

    def __str__(self) -> str:
        is_done = self.table["status"] == DONE
        counts = Counter(self.table["outcome"][is_done].tolist())
        parts = [f"{counts[each]} {each}" for each in OUTCOMES if counts[each]]
        lines = [f"{is_done.sum()} of {len(self)} runs done" + f": {', '.join(parts)}" * bool(parts)]
        return "\n".join(lines + [f"note: {note}" for note in self.notes])

    def grid(self, column: str, over_cycle: bool = False) -> np.ndarray:
        """A column of `table`, with an axis for each key.

        :param column: its name.
        :param over_cycle: for a column such as `u_max` or `u_min`, and each run that has a period, take the
            extreme over the last cycle. The table's own value is from the phase at which the run ended.
        """
        if column not in self.table:
            raise unknown("column", column, self.table)
        values = self.table[column]
        if over_cycle and column.endswith(("_max", "_min")) and self._is_measured(column):
            values = values.copy()
            for index in np.flatnonzero(self.table["period"] > 0):
                values[index] = self._cycle_extreme(int(index), column)
        return values.reshape(self._shape)

    def _is_measured(self, column: str) -> bool:
        """Whether a column comes from the runs. The swept keys stand before `status`."""
        names = list(self.table)
        return names.index(column) > names.index("status")

    def _cycle_extreme(self, index: int, column: str) -> float:
        """The extreme of a column over a run's last period; NaN if the run's own table is gone."""
        path = run_folder(self.folder, index, len(self)) / files.TABLE
        rows = read_table(path) if path.exists() else {}
        if column not in rows:
            return math.nan
        cycle = rows[column][rows["t"] >= rows["t"][-1] - self.table["period"][index]]
        return float(cycle.max() if column.endswith("_max") else cycle.min())

    def run(self, which: int | Mapping[str, Any]) -> Run:
        """One of its runs, as :func:`load_run` gives it.

        :param which: its row in `table`, or the value of each key that has several.
        :raises InputError: if there is no such run, or it has never started.
        """
        if isinstance(which, Mapping):
            for key in set(which).difference(self.keys):
                raise unknown("key", key, self.keys)
            which = int(np.ravel_multi_index([self._place(key, which) for key in self.keys], self._shape))
        if which not in range(-len(self), len(self)):
            raise InputError(f"there is no run {which}; the sweep has 0 to {len(self) - 1}.")
        folder = run_folder(self.folder, which % len(self), len(self))
        if not (folder / files.TABLE).exists():
            raise InputError(f"run {which} has no results. Its status is: {self.table['status'][which]}")
        return load_run(folder, comm=MPI.COMM_SELF)

    def _place(self, key: str, chosen: Mapping[str, Any]) -> int:
        values = self.keys[key]
        value = chosen.get(key, values[0] if len(values) == 1 else None)
        for place, each in enumerate(values):
            are_numbers = isinstance(each, Real) and isinstance(value, Real)
            if math.isclose(each, value) if are_numbers else each == value:
                return place
        raise InputError(f"{key}: expected one of {values}, not {value!r}.")

    def figure(self, column: str | None = None) -> "Figure":
        """The Matplotlib figure of sweep.png, which shows in a notebook and has `savefig`.

        :param column: of `table`, to be drawn in place of the first field's extremes.
        """
        from ..figures.sweep import sweep_figure

        return sweep_figure(self, column)

    def _repr_png_(self) -> bytes:
        return self.figure()._repr_png_()  # type: ignore[attr-defined]
