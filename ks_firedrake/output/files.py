"""The names in an output folder, and writing that survives a kill or a full disk."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import OutputError

CASE, TABLE, SERIES, FRAMES = "case.toml", "diagnostics.csv", "solution.pvd", "solution"
CHECKPOINT, COLLAPSE, SUMMARY, ANIMATION = "checkpoint.npz", "collapse.json", "summary.png", "animation.gif"
ACCURACY, FIT, FIT_FIGURE = "accuracy.json", "fit.json", "fit.png"
#: What frames call the fluid's arrays.
VELOCITY, PRESSURE = "fluid_velocity", "fluid_pressure"
PARTIAL = ".partial"


def plain_numbers(text: str) -> str:
    """Format 1 wrote np.float64(0.01) for a time or a step that came from NumPy."""
    return re.sub(r"np\.(?:float|int)\d+\(([^()]*)\)", r"\1", text)


@contextmanager
def writing(path: Path) -> Iterator[None]:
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
            yield partial
            with partial.open("rb") as stream:
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()
