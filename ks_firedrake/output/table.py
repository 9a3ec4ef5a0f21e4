"""diagnostics.csv"""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import plain_numbers, replacing, writing


def _line(row: Mapping[str, float | None]) -> str:
    return ",".join("" if value is None else str(value) for value in row.values()) + "\n"


def start_table(path: Path, row: Mapping[str, float | None]) -> None:
    with replacing(path) as partial:
        partial.write_text(",".join(row) + "\n" + _line(row), encoding="utf-8")


def append_row(path: Path, row: Mapping[str, float | None]) -> None:
    with writing(path), path.open("ab", buffering=0) as stream:
        size, line = stream.tell(), _line(row).encode()
        try:
            while line:
                line = line[stream.write(line) :]
        except OSError:
            stream.truncate(size)  # no half row
            raise


def sync_table(path: Path) -> None:
    with writing(path), path.open("rb") as stream:
        os.fsync(stream.fileno())


def _complete_lines(path: Path) -> list[str]:
    try:
        return plain_numbers(path.read_text(encoding="utf-8-sig")).split("\n")[:-1]
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None


def cut_table(path: Path, row: Mapping[str, float | None]) -> None:
    """Drop the rows after `row`, which a resumed run will write again."""
    header, *lines = _complete_lines(path) or [""]
    steps = [line.partition(",")[0] for line in lines]
    if [*header.split(","), "order"] == list(row):  # format 1, whose steps were all of first order
        header += ",order"
        lines = [line + ("," if step == "0" else ",1") for step, line in zip(steps, lines)]
    if str(row["step"]) not in steps or header.split(",") != list(row):
        raise InputError(
            f"{path} is damaged: it lacks the checkpoint's step {row['step']}, or has other columns."
        )
    with replacing(path) as partial:
        kept = [header, *lines[: steps.index(str(row["step"])) + 1]]
        partial.write_text("\n".join(kept) + "\n", encoding="utf-8")


def read_table(path: Path) -> dict[str, np.ndarray]:
    """The columns by name, with NaN for empty cells."""
    header, *lines = _complete_lines(path) or [""]
    try:
        values = np.array([[float(cell or "nan") for cell in line.split(",")] for line in lines])
        columns = dict(zip(header.split(","), values.T, strict=True))
    except ValueError:
        columns = {}
    if "t" not in columns:
        raise InputError(f"{path} is damaged, or has no rows yet.")
    return columns
