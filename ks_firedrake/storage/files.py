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
CONVERGENCE, CONVERGENCE_FIGURE, INITIAL_FIGURE = "convergence.csv", "convergence.png", "initial.png"
STEADY, BRANCHES, POINTS, DIAGRAM = "steady.json", "branches.csv", "points.json", "diagram.json"
BRANCHES_FIGURE, BRANCHES_CHECKPOINT = "branches.png", "branches.npz"
OUTCOME, COURSE = "outcome.json", "course.npz"
SWEEP, SWEEP_TABLE, SWEEP_FIGURE, STATUS = "sweep.json", "sweep.csv", "sweep.png", "status.json"
CHECKSUMS = "input-checksums.json"
#: The folder of a sweep's run is called so, with its number.
MEMBER = "run-"
#: The files that a run outdates by taking another step.
DERIVED = (STATUS, OUTCOME, COLLAPSE, SUMMARY, ANIMATION, ACCURACY)
#: A stored case begins with this, and goes on with its name.
CASE_HEADER, CASE_NAME = (
    "# Written by ks-firedrake: the case as run, with every default filled in.\n",
    "# Name: ",
)
#: What frames call the fluid's arrays.
VELOCITY, PRESSURE = "fluid_velocity", "fluid_pressure"
PARTIAL = ".partial"
# The locks and their owners, by folder. A later run of this process takes over from one that an exception has
# cut short; but a lock that has an owner stays until that one releases it.
_HELD: dict[Path, tuple[int, object]] = {}


def is_stored_case(path: Path) -> bool:
    """Whether a run has written it, and not the user."""
    return path.is_file() and path.read_bytes().startswith(CASE_HEADER.encode())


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


def read_json(path: Path) -> Any:
    """None if there is no such file."""
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}.") from None


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=1), encoding="utf-8")


def write_figure(path: Path, figure: Any, dpi: int = 110) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi=dpi)


def lock(folder: Path, owner: object = None) -> None:
    """Keep other runs out. The system ends a lock with its process, so none goes stale."""
    release(folder)
    if folder.resolve() in _HELD:
        return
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
    _HELD[folder.resolve()] = descriptor, owner


def release(folder: Path, owner: object = None) -> None:
    descriptor, holder = _HELD.get(folder.resolve(), (None, None))
    if descriptor is not None and holder is owner:
        del _HELD[folder.resolve()]
        os.close(descriptor)
