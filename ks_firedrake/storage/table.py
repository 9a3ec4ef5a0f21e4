"""diagnostics.csv, and other tables of results."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .files import plain_numbers, replacing, writing

# A spreadsheet computes a cell that begins so, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*\s*[-+=@]")


def _line(cells: Iterable[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_as_cell, cells))
    return text.getvalue().encode()


def _as_cell(value: Any) -> str:
    if isinstance(value, str) and _FORMULA.match(value) and not _is_number(value):
        return f"'{value}"
    return "" if value is None else str(value)


def _from_cell(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """All at once. The rows have the same columns."""
    with replacing(path) as partial:
        partial.write_bytes(b"".join(map(_line, [rows[0], *(row.values() for row in rows)])))


class TableWriter:
    """An observer may add to a row, even after it has been written. The table then gains that column."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._columns: list[str] = []
        # The last row itself, its content when it was written, and where in the file it begins.
        self._row: Mapping[str, Any] = {}
        self._written: dict[str, Any] = {}
        self._offset = 0

    def start(self, row: Mapping[str, Any]) -> None:
        self._rewrite(list(row), [list(row.values())], row)

    def resume(self, row: dict[str, Any]) -> None:
        """Drop the rows after `row`, which a resumed run will write again."""
        header, *lines = _complete_rows(self.path) or [[]]
        if "order" not in header:  # format 1, whose steps were all of first order
            lines = [[*line[: len(header)], "" if line[0] == "0" else "1"] for line in lines]
            header = [*header, "order"]
        steps = [line[0] for line in lines]
        if str(row["step"]) not in steps or not set(row) <= set(header):
            raise InputError(
                f"{self.path} is damaged: it lacks the checkpoint's step {row['step']}, or some columns."
            )
        lines = lines[: steps.index(str(row["step"])) + 1]
        self._rewrite(header, lines, {})

    def append(self, row: Mapping[str, Any]) -> None:
        self._amend()
        self._write(row, replace_last=False)

    def sync(self) -> None:
        self._amend()
        with writing(self.path), self.path.open("rb") as stream:
            os.fsync(stream.fileno())

    def _amend(self) -> None:
        if any(self._written.get(name) is not value for name, value in self._row.items()):
            self._write(self._row, replace_last=True)

    def _write(self, row: Mapping[str, Any], replace_last: bool) -> None:
        new = [name for name in row if name not in self._columns]
        if new:
            lines = [line + [""] * len(new) for line in _complete_rows(self.path)[1:]]
            columns = self._columns + new
            self._rewrite(columns, [*lines[: len(lines) - replace_last], list(map(row.get, columns))], row)
            return
        with writing(self.path), self.path.open("r+b", buffering=0) as stream:
            size, line = stream.seek(0, os.SEEK_END), _line(map(row.get, self._columns))
            self._offset = stream.truncate(stream.seek(self._offset)) if replace_last else size
            try:
                while line:
                    line = line[stream.write(line) :]
            except OSError:
                stream.truncate(self._offset)  # no half row
                raise
        self._row, self._written = row, dict(row)

    def _rewrite(self, columns: list[str], lines: list[list[Any]], last: Mapping[str, Any]) -> None:
        content = [_line(columns), *map(_line, lines)]
        with replacing(self.path) as partial:
            partial.write_bytes(b"".join(content))
        self._columns, self._offset = columns, sum(map(len, content[:-1]))
        self._row, self._written = last, dict(last)


def _complete_rows(path: Path) -> list[list[str]]:
    try:
        content = path.read_bytes()
        text = content[: content.rfind(b"\n") + 1].decode("utf-8-sig")
        rows = [row for row in csv.reader(io.StringIO(plain_numbers(text))) if row]
        return [list(map(_from_cell, row)) for row in rows] if "'" in text else rows
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None


def read_table(path: Path, key: str | None = "t") -> dict[str, np.ndarray]:
    """The columns by name, with NaN for empty cells. A column that holds any text is text.

    :param key: a column of numbers that it must have.
    """
    header, *lines = _complete_rows(path) or [[]]
    # Format 1 wrote what an observer had added beyond the header's last column.
    if (key and key not in header) or not lines or any(len(line) < len(header) for line in lines):
        raise InputError(f"{path} is damaged, or has no rows yet.")
    columns = {name: _numbers_or_text(cells) for name, cells in zip(header, zip(*lines))}
    if key and columns[key].dtype != float:
        raise InputError(f"{path} is damaged: its {'times' if key == 't' else key + 's'} are not numbers.")
    return columns


def _numbers_or_text(cells: tuple[str, ...]) -> np.ndarray:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return np.array(cells)
