"""What an output folder holds, and the one rule for what may become of it.

- Without `--resume` or `--overwrite`, the folder must be empty.
- `--resume` continues work of the command's own kind, and refuses any other. If there is none, it starts.
- `--overwrite` replaces the results of any command, but only once the new work has its first result.

The user's own files are never removed. Call these functions on one rank.
"""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from itertools import islice
from pathlib import Path

from ..errors import InputError
from ..storage import files
from ..storage.series import frame_files, step_of


class Kind(Enum):
    """The kinds of results, each with its name in messages."""

    SWEEP = "a sweep"
    DIAGRAM = "a diagram"
    CONVERGENCE = "a convergence study"
    FIT = "a fit"
    ACCURACY = "a run from --accuracy"
    STEADY = "a steady state"
    RUN = "a run"


# A folder is of the first kind that has a file in it. A run comes last, as several kinds contain one.
_FILES = {
    Kind.SWEEP: (files.SWEEP, files.SWEEP_TABLE, files.SWEEP_FIGURE),
    Kind.DIAGRAM: (
        files.BRANCHES_CHECKPOINT,
        files.DIAGRAM,
        files.BRANCHES,
        files.POINTS,
        files.BRANCHES_FIGURE,
    ),
    Kind.CONVERGENCE: (files.CONVERGENCE, files.CONVERGENCE_FIGURE),
    Kind.FIT: (files.FIT, files.FIT_FIGURE),
    Kind.ACCURACY: (files.ACCURACY,),
    Kind.STEADY: (files.STEADY,),
    Kind.RUN: (files.COURSE, files.STATUS, files.OUTCOME, files.COLLAPSE, files.SUMMARY, files.ANIMATION),
}
# These exist before a run's first step, so they are no results yet. The checkpoint is removed first, so that
# a half-cleared folder cannot be resumed.
_FIRST_FILES = (files.CHECKPOINT, files.TABLE, files.SERIES, files.CHECKSUMS)
_NAMES = (*_FIRST_FILES, *(name for names in _FILES.values() for name in names))
# The kind of work that continues each kind of results. Fits and --accuracy end with an ordinary run.
_CONTINUED_BY = {kind: kind for kind in (Kind.SWEEP, Kind.DIAGRAM, Kind.RUN)}
_CONTINUED_BY |= {Kind.FIT: Kind.RUN, Kind.ACCURACY: Kind.RUN}
_CHECKPOINTS = {Kind.SWEEP: files.SWEEP, Kind.DIAGRAM: files.BRANCHES_CHECKPOINT, Kind.RUN: files.CHECKPOINT}
START_AGAIN = "Choose another folder, or replace it with --overwrite (in Python, overwrite=True)."


def kind_of(folder: Path) -> Kind | None:
    """The kind of results in a folder, or None if there is nothing to lose."""
    for kind, names in _FILES.items():
        if any((folder / name).exists() for name in names):
            return kind
    with suppress(FileNotFoundError, NotADirectoryError), (folder / files.TABLE).open("rb") as table:
        if any(islice(table, 2, None)):  # there is more than the header and step 0
            return Kind.RUN
    return Kind.RUN if any(map(step_of, frame_files(folder))) else None


def can_resume(folder: Path, work: Kind) -> bool:
    """Whether the folder has a checkpoint for this kind of work. If not, the work may start afresh.

    :raises InputError: if the folder holds results that this work cannot continue.
    """
    held, has_checkpoint = kind_of(folder), (folder / _CHECKPOINTS[work]).exists()
    if held is None:
        return has_checkpoint
    if _CONTINUED_BY.get(held) is not work:
        raise InputError(
            f"{folder} holds {held.value}, which cannot be resumed as {work.value}. {START_AGAIN}"
        )
    if not has_checkpoint:
        raise InputError(
            f"{folder} has no checkpoint to resume from, as {_CHECKPOINTS[work]} is missing. {START_AGAIN}"
        )
    return True


def check_is_free(folder: Path, ways_out: str | None) -> None:
    """Refuse a file. If `ways_out` gives advice for that case, also refuse a folder that is not empty."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the output needs a folder.")
    if ways_out and folder.exists() and set(os.listdir(folder)) - {files.PARTIAL}:
        raise InputError(f"{folder} exists and is not empty. {ways_out}, or choose another folder.")


def member_folders(folder: Path) -> list[Path]:
    """The subfolders that are named like the runs of a sweep."""
    return [
        path for path in folder.glob(f"{files.MEMBER}*/") if re.fullmatch(rf"{files.MEMBER}\d+", path.name)
    ]


def is_named_like_a_result(path: Path, folder: Path) -> bool:
    """Whether a command that writes to the folder may replace this file."""
    return path.name in _NAMES and path.parent.resolve() == folder.resolve()


def remove_results(folder: Path, is_kept: Callable[[Path], bool] = lambda _: False) -> None:
    """Remove every file that a command may have written to the folder."""
    with files.writing(folder):
        for member in member_folders(folder) if kind_of(folder) is Kind.SWEEP else ():
            remove_results(member, is_kept)
            for emptied in (member / files.FRAMES, member):
                with suppress(OSError):  # it holds something of the user's
                    emptied.rmdir()
        paths = [*(folder / name for name in _NAMES), *frame_files(folder)]
        if files.is_stored_case(folder / files.CASE):
            paths.append(folder / files.CASE)
        for path in paths:
            if not is_kept(path):
                path.unlink(missing_ok=True)


def replace_results(folder: Path, draft: Path, is_kept: Callable[[Path], bool] = lambda _: False) -> None:
    """Move the files of a draft into the folder, in place of all its results."""
    new = {folder / path.relative_to(draft): path for path in draft.rglob("*") if path.is_file()}
    with files.writing(folder):
        (folder / files.CHECKPOINT).unlink(missing_ok=True)
        remove_results(folder, lambda path: path in new or is_kept(path))
        for path in sorted(new, key=lambda path: path.name == files.CHECKPOINT):
            path.parent.mkdir(exist_ok=True)
            new[path].replace(path)
