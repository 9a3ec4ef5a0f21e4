"""A command's hold on its output folder. Each command that writes one goes through this."""

import os
import platform
import shutil
import tempfile
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from ..runtime.parallel import on_root
from ..storage import files
from .contents import check_is_free, remove_results, replace_results
from .interruption import StopOnSignal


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
        on_root(self._comm, lambda: remove_results(self.path, self._is_source))

    def publish(self) -> None:
        """Replace all results in the folder by the draft's. Other files stay."""
        with StopOnSignal():
            on_root(self._comm, lambda: replace_results(self.path, self._draft, self._is_source))

    def _is_source(self, path: Path) -> bool:
        return path.resolve() == self._source.resolve()


def folder_or_temporary(folder: str | os.PathLike | None, comm: MPI.Comm) -> tuple[Path, object]:
    """The given folder, or else a temporary one. The second item keeps a temporary folder alive."""
    if folder is not None:
        return Path(folder), None
    # Each machine has its own /tmp, whereas a cluster shares the working directory.
    parent = Path.cwd() if len(set(comm.allgather(platform.node()))) > 1 else None
    keepers = []

    def make() -> str:
        with files.writing(parent or Path(tempfile.gettempdir())):
            keepers.append(tempfile.TemporaryDirectory(prefix="ks-firedrake-", dir=parent))
        return keepers[0].name

    return Path(on_root(comm, make)), keepers
