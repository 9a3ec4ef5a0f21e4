"""A command's hold on its output folder. Each command that writes one goes through this."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from ..errors import InputError
from ..parallel import on_root
from . import files
from .interruption import StopOnSignal
from .series import frame_files

# The checkpoint comes first, so that a half-cleared folder cannot be resumed.
_RESULTS = (
    *(files.CHECKPOINT, files.BRANCHES_CHECKPOINT, files.TABLE, files.SERIES, *files.DERIVED),
    *(files.COURSE, files.FIT, files.CONVERGENCE, files.CONVERGENCE_FIGURE),
    *(files.BRANCHES, files.POINTS, files.DIAGRAM, files.BRANCHES_FIGURE),
    *(files.SWEEP, files.SWEEP_TABLE, files.SWEEP_FIGURE),
)


class Claim:
    """Inside `with`, the folder is locked and known to be writable. Left empty, it is removed again.

    Work that takes several runs is written into a `draft`, which `publish` puts in place once it is whole.

    :param ways_out: what to advise if the folder is not empty; None if it need not be.
    :param source: the case file, which stays even if an earlier run wrote it.
    """

    def __init__(self, path: Path, comm: MPI.Comm, ways_out: str | None, source: Path) -> None:
        self.path, self._comm, self._ways_out, self._source = path, comm, ways_out, source
        #: Inside `with claim.signals`, a run that has this observer ends in order on a signal.
        self.signals = StopOnSignal()
        self._draft = path / files.PARTIAL
        self._made: list[Path] = []

    def __enter__(self) -> Self:
        on_root(self._comm, self._take)
        return self

    def _take(self) -> None:
        with files.writing(self.path):
            check_is_free(self.path, None)
            self._made = list(takewhile(lambda folder: not folder.exists(), [self.path, *self.path.parents]))
            self.path.mkdir(parents=True, exist_ok=True)
            files.lock(self.path, self)
            try:
                check_is_free(self.path, self._ways_out)
                shutil.rmtree(self._draft, ignore_errors=True)  # a killed command's
                tempfile.TemporaryFile(dir=self.path).close()
            except BaseException:
                files.release(self.path, self)
                raise

    def __exit__(self, *exception: Any) -> None:
        if self._comm.rank == 0:
            shutil.rmtree(self._draft, ignore_errors=True)
            with suppress(OSError):  # it holds something
                for folder in self._made:
                    folder.rmdir()
            files.release(self.path, self)

    def draft(self) -> Path:
        """An empty folder, in place of the last draft."""

        def make() -> None:
            shutil.rmtree(self._draft, ignore_errors=True)
            with files.writing(self._draft):
                self._draft.mkdir()

        on_root(self._comm, make)
        return self._draft

    def clear(self) -> None:
        """Remove all results from the folder. Other files stay."""
        on_root(self._comm, self._remove_results)

    def _remove_results(self, kept: Collection[Path] = ()) -> None:
        source = self._source.resolve()
        remove_results(self.path, lambda path: path in kept or path.resolve() == source)

    def publish(self) -> None:
        """Replace all results in the folder by the draft's. Other files stay."""
        with StopOnSignal():
            on_root(self._comm, self._move_in)

    def _move_in(self) -> None:
        new = {
            self.path / path.relative_to(self._draft): path
            for path in self._draft.rglob("*")
            if path.is_file()
        }
        with files.writing(self.path):
            (self.path / files.CHECKPOINT).unlink(missing_ok=True)
            self._remove_results(new)
            for path in sorted(new, key=lambda path: path.name == files.CHECKPOINT):
                path.parent.mkdir(exist_ok=True)
                new[path].replace(path)


def check_is_free(folder: Path, ways_out: str | None) -> None:
    """Refuse a file; and a folder that holds anything, if there are `ways_out` of that."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the output needs a folder.")
    if ways_out and folder.exists() and set(os.listdir(folder)) - {files.PARTIAL}:
        raise InputError(f"{folder} exists and is not empty. {ways_out}, or choose another folder.")


def remove_results(folder: Path, is_kept: Callable[[Path], bool] = lambda _: False) -> None:
    """All that a command may have written there."""
    with files.writing(folder):
        for member in folder.glob(f"{files.MEMBER}[0-9]*/") if (folder / files.SWEEP).exists() else ():
            remove_results(member, is_kept)
            for emptied in (member / files.FRAMES, member):
                with suppress(OSError):  # it holds something of the user's
                    emptied.rmdir()
        stored_case = [folder / files.CASE] * files.is_stored_case(folder / files.CASE)
        for path in [*(folder / name for name in _RESULTS), *stored_case, *frame_files(folder)]:
            if not is_kept(path):
                path.unlink(missing_ok=True)
