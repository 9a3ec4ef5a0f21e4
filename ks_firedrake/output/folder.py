"""An observer that keeps a whole output folder: table, frames, checkpoint and verdicts."""

import math
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

from ..analysis.collapse import collapse_report
from ..analysis.outcome import OutcomeWatch
from ..analysis.outcome_record import Outcome
from ..errors import InputError
from ..runtime.parallel import on_root
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from ..storage import files
from ..storage.archive import read_arrays, write_archive
from ..storage.files import lock, release
from ..storage.series import frame_files, read_series, step_of, write_series
from ..storage.table import TableWriter
from .checkpoint import load_checkpoint, save_checkpoint
from .contents import Kind, can_resume, check_is_free, kind_of, remove_results, replace_results
from .frames import FrameWriter, check_writable
from .space_time import SpaceTime

DEFAULT_FRAMES = 20
_SECONDS_BETWEEN_CHECKPOINTS = 60
_WAYS_OUT = "Call resume(simulation) first, pass overwrite=True"
# Checkpoints take at most this fraction of a run's time.
_CHECKPOINT_SHARE = 0.05


def has_failed(simulation: Simulation) -> bool:
    """Whether the run is ending with a SolverError."""
    return simulation.stop_reason in ("a term went wrong", "the solver gave up")


class OutputFolder(Observer):
    """Writes diagnostics.csv, solution.pvd and checkpoint.npz as the run goes, and outcome.json at its end.

    :param path: the folder.
    :param frames: how many frames follow the first, evenly spaced in time; 0 for none at all. The
        default is 20, or with `times` just the last.
    :param times: further frames. Steps end exactly at these, even fixed ones.
    :param checkpoint_every: steps between checkpoints. By default there is one a minute, or fewer
        if they would take over 5% of the time. The first and the last state always get one.
    :param overwrite: replace earlier results, once the first step has succeeded. Without it, the folder must
        be empty or resumed.
    :param eigenvalues: whether the outcome may compute them; see :class:`OutcomeWatch`.
    :raises InputError: at the start of a run, if the folder is in use or not empty.
    :raises OutputError: during a run, if a file cannot be written.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        *,
        frames: int | None = None,
        times: Iterable[float] | None = None,
        checkpoint_every: int | None = None,
        overwrite: bool = False,
        eigenvalues: bool = True,
    ) -> None:
        if frames is None:
            frames = DEFAULT_FRAMES if times is None else 1
        if frames < 0 or (checkpoint_every is not None and checkpoint_every < 1):
            raise InputError("frames must be at least 0, and checkpoint_every at least 1.")
        self.path = Path(path)
        self._table, self._frames = TableWriter(self.path / files.TABLE), Observer()
        if frames or times is not None:
            self._frames = FrameWriter(self.path, max(frames, 1), () if times is None else times)
        self._checkpoint_every, self._overwrite = checkpoint_every, overwrite
        self._last_row: dict | None = None
        # Where the files go: to a draft, for as long as the folder's earlier results must be kept.
        self._destination = self.path
        self._watch, self._space_time = OutcomeWatch(eigenvalues), SpaceTime()

    @property
    def outcome(self) -> Outcome | None:
        """The :class:`Outcome` of the last run, or None before it has ended."""
        return self._watch.outcome

    def resume(self, simulation: Simulation, end: float = math.inf) -> bool:
        """Load the checkpoint, and drop the rows and frames that came after it.

        :param simulation: one for the same model, mesh and scheme. It takes the checkpoint's state.
        :param end: the time that the run is to reach.
        :returns: False if no run has got as far as its first step here; the next run then starts afresh.
        :raises InputError: if the checkpoint is damaged, is another case's, or lies beyond `end`.
        """
        with self._claimed(simulation.scheme.comm):
            return self._resume(simulation, end)

    def _resume(self, simulation: Simulation, end: float) -> bool:
        comm = simulation.scheme.comm
        if not on_root(comm, lambda: can_resume(self.path, Kind.RUN)):
            self._overwrite = True
            return False
        load_checkpoint(simulation, self.path / files.CHECKPOINT)
        if end < simulation.t:
            raise InputError(f"time.end: {end:g} is before the checkpoint's time {simulation.t:g}.")
        self._write_to(self.path)
        on_root(comm, lambda: self._cut_back(simulation.diagnostics))
        self._last_row = simulation.diagnostics
        self._watch, self._space_time = OutcomeWatch(self._watch.eigenvalues), SpaceTime()
        if course := on_root(comm, lambda: read_arrays(self.path / files.COURSE)):
            self._watch.course.restore(course, simulation.t)
            self._space_time.restore(course, simulation.t)
        return True

    @contextmanager
    def _claimed(self, comm: MPI.Comm) -> Iterator[None]:
        """Lock the folder until the run finishes, unless it is refused."""
        on_root(comm, lambda: lock(self.path))
        try:
            yield
        except Exception:
            release(self.path)
            raise

    def start(self, simulation: Simulation, end: float) -> None:
        check_writable(simulation.scheme.mesh)
        comm = simulation.scheme.comm
        fresh = self._last_row is not simulation.diagnostics or self._destination != self.path
        if fresh:
            on_root(comm, self._make)
        on_root(comm, lambda: lock(self.path))
        if fresh:
            self._write_to(on_root(comm, self._empty_destination))
            on_root(comm, lambda: self._table.start(simulation.diagnostics))
            self._last_row = simulation.diagnostics
            self._watch, self._space_time = OutcomeWatch(self._watch.eigenvalues), SpaceTime()
        self._has_stepped = False
        self._frames.start(simulation, end)
        self._watch.start(simulation, end)
        self._space_time.record(simulation)
        self._checkpoint_due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS
        if fresh:
            self._checkpoint(simulation)

    def next_time(self, simulation: Simulation) -> float:
        return self._frames.next_time(simulation)

    def next_stop(self, simulation: Simulation) -> float:
        return self._frames.next_stop(simulation)

    def handle(self, simulation: Simulation) -> None:
        def append() -> bool:
            self._table.append(simulation.diagnostics)
            return time.monotonic() >= self._checkpoint_due

        if not self._has_stepped:
            self._publish_draft(simulation.scheme.comm)
            on_root(simulation.scheme.comm, lambda: self._remove(self.path / name for name in files.DERIVED))
            self._has_stepped = True
        overdue = on_root(simulation.scheme.comm, append)
        self._last_row = simulation.diagnostics
        self._frames.handle(simulation)
        self._watch.handle(simulation)
        self._space_time.record(simulation)
        if self._checkpoint_every:
            overdue = simulation.steps % self._checkpoint_every == 0
        if overdue:
            self._checkpoint(simulation)

    def finish(self, simulation: Simulation) -> None:
        if self._destination != self.path and has_failed(simulation):
            on_root(simulation.scheme.comm, lambda: shutil.rmtree(self._destination, ignore_errors=True))
            release(self.path)
            return
        self._publish_draft(simulation.scheme.comm)
        self._frames.finish(simulation)
        self._space_time.record(simulation, is_last=True)
        self._checkpoint(simulation)
        if simulation.system.densities:
            report = collapse_report(simulation)
            content = asdict(report) | {"text": str(report)}
            on_root(simulation.scheme.comm, lambda: files.write_json(self.path / files.COLLAPSE, content))
        self._watch.finish(simulation)
        on_root(
            simulation.scheme.comm, lambda: files.write_json(self.path / files.OUTCOME, vars(self.outcome))
        )
        release(self.path)

    def _checkpoint(self, simulation: Simulation) -> None:
        started = time.monotonic()
        on_root(simulation.scheme.comm, self._table.sync)
        if isinstance(self._frames, FrameWriter):
            on_root(simulation.scheme.comm, self._frames.list_all)
        if simulation.steps:
            on_root(simulation.scheme.comm, self._write_course)
        save_checkpoint(simulation, self._destination / files.CHECKPOINT)
        self._checkpoint_due = started + max(
            _SECONDS_BETWEEN_CHECKPOINTS, (time.monotonic() - started) / _CHECKPOINT_SHARE
        )

    def _write_course(self) -> None:
        arrays = self._watch.course.arrays() | self._space_time.arrays()
        write_archive(self._destination / files.COURSE, arrays)

    def _make(self) -> None:
        with files.writing(self.path):
            check_is_free(self.path, None if self._overwrite else _WAYS_OUT)
            self.path.mkdir(parents=True, exist_ok=True)

    def _empty_destination(self) -> Path:
        """A new draft if the folder has results to lose, and otherwise the folder itself."""
        if kind_of(self.path) is None:
            remove_results(self.path)
            return self.path
        shutil.rmtree(self.path / files.PARTIAL, ignore_errors=True)
        return self.path / files.PARTIAL

    def _write_to(self, destination: Path) -> None:
        self._destination, self._table.path = destination, destination / files.TABLE
        if isinstance(self._frames, FrameWriter):
            self._frames.folder = destination

    def _publish_draft(self, comm: MPI.Comm) -> None:
        def publish() -> None:
            replace_results(self.path, self._destination)
            shutil.rmtree(self._destination, ignore_errors=True)

        if self._destination != self.path:
            on_root(comm, publish)
            self._write_to(self.path)

    def _cut_back(self, row: dict) -> None:
        entries = read_series(self.path)
        self._table.resume(row)
        if entries:
            write_series(self.path, [entry for entry in entries if entry.step <= row["step"]])
        self._remove(path for path in frame_files(self.path) if step_of(path) > row["step"])

    def _remove(self, paths: Iterable[Path]) -> None:
        with files.writing(self.path):
            for path in paths:
                path.unlink(missing_ok=True)
