"""Reads an output folder."""

import json
import os
from abc import abstractmethod
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ..analysis.outcome_record import Outcome
from ..errors import InputError
from ..storage import files
from ..storage.series import Frame, read_frame, read_series
from ..storage.table import read_table
from .base import Results

if TYPE_CHECKING:
    import firedrake as fd
    from firedrake.mesh import MeshGeometry
    from matplotlib.figure import Figure


def load_run(folder: str | os.PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> "Run":
    """Read an output folder, and change nothing in it. Of a run that goes on, this is what it has so far.

    >>> _ = ks.load_case("one-bulge", ["mesh.cells=4"]).simulation().run(2e-6, ks.OutputFolder("first"))
    >>> run = ks.load_run("first")
    >>> run.times.tolist(), run.sample("v", 0, [[0, 0]]).tolist()
    ([0.0, 1e-06, 2e-06], [500.0])

    :param folder: the run's.
    :param comm: for the meshes of the Functions.
    :returns: a :class:`Run`.
    :raises InputError: if it is no output folder, or is damaged.
    """
    return Run(Path(folder), comm)


def read_outcome(folder: Path) -> Outcome | None:
    """None if the run has not ended, or an earlier release wrote the folder."""
    stored = files.read_json(folder / files.OUTCOME)
    try:
        return stored and Outcome(**stored)
    except TypeError as error:
        raise InputError(f"{folder / files.OUTCOME} is damaged: {error}.") from None


class StoredFrames(Results):
    """Frames from files, which have no mesh of their own.

    :param comm: for the meshes of the Functions.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._mesh: tuple[np.ndarray, MeshGeometry] | None = None

    @abstractmethod
    def _radial_dimensions(self) -> int | None: ...

    def field(self, name: str, t: float | None = None) -> "fd.Function":
        """The field as a Firedrake Function, which can also start another run.

        Its mesh has the boundary id 1 all round, and is cut open where the run's was periodic.

        :param name: the field.
        :param t: one of `times`; None for the last.
        """
        from .frame_functions import function_of, mesh_of  # only this method needs Firedrake

        frame = self._frame(name, t)
        # Frames on the same mesh share it, so that their Functions can be combined.
        if self._mesh is None or not np.array_equal(self._mesh[0], frame.corners):
            self._mesh = frame.corners, mesh_of(frame, self._radial_dimensions(), self._comm)
        return function_of(frame, name, self._mesh[1])


class Run(StoredFrames):
    """What :func:`load_run` returns. It reads frames as they are asked for. A notebook shows its summary."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        if (folder / files.DIAGRAM).exists():
            raise InputError(
                f"{folder} holds a diagram. Name a branch and a value, or read it with load_branches."
            )
        if (folder / files.SWEEP).exists():
            raise InputError(f"{folder} holds a sweep. Name one of its runs, or read it with load_sweep.")
        if not (folder / files.TABLE).exists():
            raise InputError(f"{folder} is no output folder: it has no {files.TABLE}.")
        super().__init__(comm)
        #: Where it is stored.
        self.folder = folder.absolute()
        # The frames first: a row is written before its frame, so each then has its row.
        self._entries = read_series(folder)
        #: The times of the frames.
        self.times = np.array([entry.t for entry in self._entries])
        #: The table: an array for each column, with NaN for empty cells.
        self.diagnostics = read_table(folder / files.TABLE)
        #: The :class:`Outcome`; None if the run has not ended, or version 0.2 wrote it.
        self.outcome = read_outcome(folder)
        self._read = lru_cache(maxsize=4)(read_frame)

    def __repr__(self) -> str:
        t = self.diagnostics["t"]
        return f"<Run in {self.folder}: {len(t) - 1} steps to t = {t[-1]:.6g}, {len(self.times)} frames>"

    def _frame_at(self, index: int) -> Frame:
        return self._read(self.folder, self._entries[index])

    def summary(self) -> "Figure":
        """The figure of summary.png."""
        from ..figures.summary import summary_figure

        return summary_figure(self.folder, self.diagnostics, self._entries, self.outcome)

    def _repr_png_(self) -> bytes:
        return self.summary()._repr_png_()  # type: ignore[attr-defined]

    def _radial_dimensions(self) -> int | None:
        """Only the checkpoint says so. A folder that has lost it still opens."""
        try:
            with np.load(self.folder / files.CHECKPOINT, allow_pickle=False) as archive:
                stored = json.loads(str(archive["header"]))["identity"]["mesh"].get("radial")
            return stored[0] if stored else None
        except Exception:  # zipfile and NumPy fail in many ways on a damaged file
            return None
