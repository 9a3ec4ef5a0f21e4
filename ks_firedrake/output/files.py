"""The names in an output folder, its lock, and writing that survives a kill or a full disk."""

import fcntl
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, OutputError

CASE, TABLE, SERIES, FRAMES = "case.toml", "diagnostics.csv", "solution.pvd", "solution"
CHECKPOINT, COLLAPSE, SUMMARY, ANIMATION = "checkpoint.npz", "collapse.json", "summary.png", "animation.gif"
ACCURACY, FIT, FIT_FIGURE = "accuracy.json", "fit.json", "fit.png"
#: What frames call the fluid's arrays.
VELOCITY, PRESSURE = "fluid_velocity", "fluid_pressure"
PARTIAL = ".partial"
# The locks, by folder. A later run of this process takes over from one that an exception has cut short.
_HELD: dict[Path, int] = {}


def plain_numbers(text: str) -> str:
    """Format 1 wrote np.float64(0.01) for a time or a step that came from NumPy."""
    return re.sub(r"np\.(?:float|int)\d+\(([^()]*)\)", r"\1", text)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns an OSError into an OutputError."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"cannot write {path}: {error.strerror or error}. What was written before is intact."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to. The file takes the place of `path` only once it is complete."""
    partial = path.with_name(path.name + PARTIAL)
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("rb") as stream:
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=1))


def write_figure(path: Path, figure: Any) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi=110)


def lock(folder: Path) -> None:
    """Keep other runs out. The system ends a lock with its process, so none goes stale."""
    release(folder)
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError:  # there is no folder yet
        return
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(
            f"another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError:  # some network file systems cannot lock a folder
        pass
    _HELD[folder.resolve()] = descriptor


def release(folder: Path) -> None:
    descriptor = _HELD.pop(folder.resolve(), None)
    if descriptor is not None:
        os.close(descriptor)
