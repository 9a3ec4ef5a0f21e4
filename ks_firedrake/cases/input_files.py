"""The files that a case reads, and checksums that show whether they have changed."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..output.contents import START_AGAIN
from ..runtime.parallel import on_root
from ..storage import files
from ..storage.series import frame_files, step_of
from .build import Case
from .table import Table

# The tables on which a stored state depends.
_OF_A_STATE = ("model", "mesh", "initial", "scheme", "time", "sweep")


def input_files(case: Case, tables: tuple[str, ...] = _OF_A_STATE) -> dict[str, Path]:
    """The data files, mesh files, Python files and earlier output folders that these tables name, by key."""
    found, locate = {}, Table({}, "", case.path.parent, []).locate
    for table in tables:
        for key, text in _texts(case.resolved.get(table), table):
            name = text.rpartition(":")[0] if ".py:" in text else text
            # Reading a table makes its paths absolute, except among the values of [sweep].
            is_relative_path = table == "sweep" and (Path(name).suffix or key.endswith(".run"))
            if os.path.isabs(name) or (is_relative_path and os.path.exists(case.path.parent / name)):
                found[key] = locate(name)
    return found


def _texts(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _texts(inner, f"{key}.{name}")


def checksum(path: Path) -> str:
    """The SHA-256 of a file. An output folder is represented by its list of frames and its last frame."""
    parts = [path]
    if path.is_dir():
        frames = frame_files(path)
        last = max(map(step_of, frames), default=0)
        parts = [path / files.SERIES, *sorted(frame for frame in frames if step_of(frame) == last)]
    digest = hashlib.sha256()
    for part in filter(Path.is_file, parts):
        with part.open("rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    return digest.hexdigest()


def checksums(paths: Mapping[str, Path]) -> dict[str, str]:
    return {key: checksum(path) for key, path in paths.items()}


def stored_checksums(folder: Path) -> dict[str, str]:
    """A folder has none if its case reads no file, or if a release up to 0.3.0 wrote it."""
    stored = files.read_json(folder / files.CHECKSUMS) or {}
    if not isinstance(stored, dict):
        raise InputError(f"{folder / files.CHECKSUMS} is damaged: it is no JSON object.")
    return stored


def changed_files(paths: Mapping[str, Path], folder: Path) -> list[Path]:
    """Those of the files whose content differs from what the folder's results were made from."""
    stored = stored_checksums(folder)
    return [path for key, path in paths.items() if key in stored and stored[key] != checksum(path)]


def refuse_changed_files(paths: Mapping[str, Path], folder: Path) -> None:
    """Python files are left out, since mending the code that has failed is a reason to resume."""
    for path in changed_files(paths, folder):
        if path.suffix != ".py":
            raise InputError(
                f"{path} has changed since the results in {folder} were made from it, so they cannot be "
                f"resumed unless you restore it. {START_AGAIN}"
            )


def check_inputs_unchanged(case: Case, folder: Path, tables: tuple[str, ...] = ("mesh", "initial")) -> None:
    """Refuse to resume if a data or mesh file of these tables has changed. Call it on all ranks."""
    on_root(case.comm, lambda: refuse_changed_files(input_files(case, tables), folder))
