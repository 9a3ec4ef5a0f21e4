"""Reads a diagram's folder."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy
from mpi4py import MPI

from ..continuation.records import Branch, Point
from ..errors import InputError
from ..storage import files
from ..storage.archive import check_version
from ..storage.series import Frame, read_frame, read_series
from ..storage.table import read_table
from .run import StoredFrames

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The version of a diagram's folder.
FORMAT_VERSION = 1
INCOMPLETE = "the diagram is incomplete"
# A value names a row up to this fraction of itself, so that it may be typed as it was printed.
_SAME_VALUE = 5e-7
# So many further rows on each side serve for interpolating, if they lie this fraction of the gap apart.
_BEYOND, _APART = 2, 0.3


def load_branches(folder: str | os.PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> "Diagram":
    """Read the folder of a diagram, finished or not, and change nothing in it.

    :param folder: that of `ks-firedrake branches`, or of :func:`branches`.
    :param comm: for the meshes of the Functions.
    :raises InputError: if it holds no diagram, or is damaged.
    """
    return Diagram(Path(folder), comm)


class Diagram:
    """What :func:`branches` and :func:`load_branches` return. `print` lists its branches and points.

    :param folder: where it is stored.
    :param comm: for the meshes of the Functions.
    :param keeper: keeps a temporary folder alive.
    """

    def __init__(self, folder: Path, comm: MPI.Comm, keeper: object = None) -> None:
        if not (folder / files.DIAGRAM).exists():
            raise InputError(f"{folder} holds no diagram: it has no {files.DIAGRAM}.")
        self.folder, self._comm, self._keeper = folder.absolute(), comm, keeper
        try:
            summary, points = (
                json.loads((folder / name).read_bytes()) for name in (files.DIAGRAM, files.POINTS)
            )
            check_version(summary["format_version"], FORMAT_VERSION)
            #: The name of the parameter.
            self.parameter: str = summary["parameter"]
            #: False if the work was interrupted, or a note says that branches or points may be missing.
            self.complete: bool = summary["complete"]
            #: A :class:`Branch` for each, in order.
            self.branches = [Branch(**each) for each in summary["branches"]]
            #: A :class:`Point` for each fold, branch point and Hopf point.
            self.points = [Point(**each) for each in points]
            #: What you should know about it.
            self.notes: list[str] = summary["notes"]
            self.ends, self.fields, self._radial = summary["ends"], summary["fields"], summary["radial"]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"the diagram in {folder} is damaged: {error!r}.") from None
        #: The columns of branches.csv, as arrays.
        self.table = read_table(folder / files.BRANCHES, "value")
        self._entries = read_series(folder)
        if any(each.row >= len(self.table["value"]) for each in self.points):
            raise InputError(f"{folder / files.BRANCHES} is damaged: it lacks the rows of some points.")

    def __repr__(self) -> str:
        return f"<Diagram along {self.parameter}: {len(self.branches)} branches, {len(self.points)} points>"

    def __str__(self) -> str:
        lines = [line for branch in self.branches for line in branch.lines(self.parameter, self.points)]
        lines += [f"note: {note}" for note in self.notes]
        return "\n".join(lines if self.complete else [*lines, INCOMPLETE])

    def rows(self, branch: int) -> np.ndarray:
        """The numbers of a branch's rows in `table`.

        :param branch: its number.
        """
        found = np.flatnonzero(self.table["branch"] == branch)
        if not len(found):
            raise InputError(f"there is no branch {branch}; the diagram has 0 to {len(self.branches) - 1}.")
        return found

    def frame(self, row: int) -> Frame:
        if row >= len(self._entries):
            raise InputError(f"{self.folder / files.SERIES} is damaged: it lacks row {row}.")
        return read_frame(self.folder, self._entries[row])

    def state(self, branch: int, value: float, crossing: int | None = None) -> "BranchState":
        """The state on a branch, with the methods of :class:`Snapshots`. Between rows, it is interpolated.

        :param branch: its number.
        :param value: of the parameter.
        :param crossing: where the branch passes that value several times, which: 1 for the first.
            By default it is the first of those with the fewest unstable eigenvalues.
        :raises InputError: if the branch does not get there.
        """
        rows = self.rows(branch)
        values, unstable = self.table["value"][rows], self.table["unstable"][rows]
        gaps = np.where(np.abs(values - value) <= _SAME_VALUE * abs(value), 0, values - value)
        hits = [(k, k) for k in np.flatnonzero(gaps == 0) if k == 0 or gaps[k - 1]]
        passes = sorted(
            hits + [(k, k + 1) for k in np.flatnonzero(np.sign(gaps[:-1]) * np.sign(gaps[1:]) < 0)]
        )
        if not passes:
            raise InputError(
                f"branch {branch} does not reach {self.parameter} = {value:.7g}: "
                f"it spans {values.min():.7g} to {values.max():.7g}."
            )
        counts = [int(unstable[list(each)].max()) for each in passes]
        crossing = 1 + int(np.argmin(counts)) if crossing is None else crossing
        if crossing not in range(1, len(passes) + 1):
            raise InputError(
                f"crossing: branch {branch} has {len(passes)} at this value, and not {crossing}."
            )
        first, second = passes[crossing - 1]
        frame = self.frame(rows[first]) if first == second else self._interpolated(rows, int(first), value)
        words = f"branch {branch} at {self.parameter} = {value:.7g}"
        words += f", crossing {crossing} of {len(passes)}" * (len(passes) > 1)
        return BranchState(frame, counts[crossing - 1], words, self._radial, self._comm)

    def _interpolated(self, rows: np.ndarray, place: int, value: float) -> Frame:
        """By a polynomial in the arclength, through the rows around the value."""
        base, values = self.frame(rows[place]), self.table["value"][rows]
        fields = {place: base.fields, place + 1: _on_cells_of(base, self.frame(rows[place + 1]))}
        sizes = {name: max(np.abs(each[name]).max() for each in fields.values()) or 1 for name in self.fields}

        def distance(first: int, second: int) -> float:
            squares = [
                np.mean((fields[first][name] - fields[second][name]) ** 2) / sizes[name] ** 2
                for name in sizes
            ]
            return float(np.sqrt(sum(squares) + ((values[first] - values[second]) / np.ptp(self.ends)) ** 2))

        gap = distance(place, place + 1)
        lengths = {place: 0.0, place + 1: 1.0}
        for end, side in ((place, -1), (place + 1, 1)):
            most = len(lengths) + _BEYOND
            for other in range(end + side, len(rows) if side > 0 else -1, side):
                if len(lengths) == most:
                    break
                fields[other] = _on_cells_of(base, self.frame(rows[other]))
                if distance(end, other) > _APART * gap:
                    lengths[other], end = lengths[end] + side * distance(end, other) / gap, other
        chosen, basis = list(lengths), np.linalg.inv(np.vander(list(lengths.values())))
        roots = np.roots(basis @ (values[chosen] - value))
        straight = (value - values[place]) / (values[place + 1] - values[place])
        weights = np.vander([roots[np.abs(roots - straight).argmin()].real], len(chosen))[0] @ basis
        blended = {}
        for name in base.fields:
            known = np.array([fields[each][name] for each in chosen])
            curved = np.tensordot(weights, known, 1)
            # A polynomial may swing through a bound, which a straight line cannot.
            is_within = known.min() <= curved.min() and curved.max() <= known.max()
            blended[name] = curved if is_within else (1 - straight) * known[0] + straight * known[1]
        return replace(base, fields=blended)

    def figure(self, column: str | None = None) -> "Figure":
        """The Matplotlib figure of branches.png, which shows in a notebook and has `savefig`.

        :param column: of `table`, for the upright axis. By default it is the first field's maximum.
        """
        from ..figures.diagram import diagram_figure

        return diagram_figure(self, column)

    def _repr_png_(self) -> bytes:
        return self.figure()._repr_png_()  # type: ignore[attr-defined]


class BranchState(StoredFrames):
    """What :meth:`Diagram.state` returns. It has the methods of a :class:`Run` with one frame."""

    def __init__(self, frame: Frame, unstable: int, words: str, radial: int | None, comm: MPI.Comm) -> None:
        super().__init__(comm)
        self.times = np.zeros(1)
        #: How many of its eigenvalues are unstable.
        self.unstable = unstable
        self._only, self.occasion, self._radial = frame, words, radial

    def __repr__(self) -> str:
        return f"{self.occasion}, {'unstable' if self.unstable else 'stable'}"

    def _frame_at(self, index: int) -> Frame:
        return self._only

    def _radial_dimensions(self) -> int | None:
        return self._radial


def _on_cells_of(base: Frame, frame: Frame) -> dict[str, np.ndarray]:
    """A frame's fields. Another number of ranks has written its cells and their corners in another order."""
    if np.array_equal(base.corners, frame.corners):
        return frame.fields

    # A corner is moved towards its cell's centre, so that each has a place of its own.
    ours, theirs = (
        (9 * each.corners + each.corners.mean(axis=1, keepdims=True)).reshape(-1, 3) for each in (base, frame)
    )
    places = scipy.spatial.KDTree(theirs).query(ours)[1]
    return {
        name: values.reshape(-1, *values.shape[2:])[places].reshape(values.shape)
        for name, values in frame.fields.items()
    }
