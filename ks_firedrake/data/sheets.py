"""The cells of a text file or of a workbook's sheet, as they are written."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .delimited import DITTO, SPACES, Rows, find_delimiter, lines_without_comments, stretches
from .notation import Kind, kinds_in
from .text import LARGEST_DATA_FILE, check_count, decode, read_bytes
from .workbooks import read_workbook

SHEETS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
_MOST_CELLS = 50_000_000
_WIDE_FORMS = {0xFF01 + place: 0x21 + place for place in range(94)}
_PLAIN_FORMS = _WIDE_FORMS | str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
)
_UNUSUAL = re.compile(f"[{''.join(map(chr, _PLAIN_FORMS))}]")


@dataclass
class Sheet:
    """The rows that are not blank, all made as wide as the widest."""

    cells: np.ndarray
    kinds: np.ndarray
    #: Where a long file holds plain numbers, those; and NaN elsewhere. Their `cells` are empty.
    numbers: np.ndarray
    #: For each row, its line in the file, and how many cells that has.
    lines: np.ndarray
    widths: np.ndarray
    #: None for a workbook.
    delimiter: str | None
    #: Of a text file, the whole of it. Of a workbook, the sheet's name.
    text: str
    #: The number of the first column, which a range may have changed.
    first_column: int = 1

    def line(self, number: int) -> str:
        """As the file has it, even if it is a comment."""
        return self.text.split("\n", number)[number - 1] if self.delimiter and number >= 1 else ""

    def texts(self, rows: np.ndarray, column: int) -> np.ndarray:
        """The cells, with those that were read as numbers spelt out again."""
        cells, numbers = self.cells[rows, column], self.numbers[rows, column]
        is_number = ~np.isnan(numbers)
        distinct, which = np.unique(numbers[is_number], return_inverse=True)
        cells[is_number] = np.array([f"{number:.15g}" for number in distinct.tolist()], dtype=object)[which]
        return cells

    def address(self, row: int, column: int) -> str:
        """As in B3."""
        letters, number = "", column + self.first_column
        while number:
            number, letter = divmod(number - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.lines[row]}"

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}" if self.delimiter else f"cell {self.address(row, column)}"


def read_sheet(path: Path, name: str | None, decimal: str | None, cells: str | None) -> Sheet:
    """:param cells: the range to keep, such as "B3:M10" or "3:10"."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal: must be "." or ","; it is {decimal!r}.')
    content, limits = read_bytes(path, LARGEST_DATA_FILE), _limits(cells)
    if path.suffix.lower() == ".xlsx":
        title, rows = read_workbook(content, name)
        return _joined(
            [_of_rows(((line, list(map(_plain, row))) for line, row in rows), limits)], None, title, limits
        )
    text = _plain(decode(content))
    lines = lines_without_comments(text)
    delimiter = find_delimiter(lines, decimal)
    check_count(len(lines) + text.count(delimiter) * (delimiter != SPACES), _MOST_CELLS, "cells")
    has_points = decimal == "." or (not decimal and (delimiter == "," or not re.search(r",\d", text)))
    parts = [
        _of_numbers(part[0], part[1], limits) if isinstance(part, tuple) else _of_rows(part, limits)
        for part in stretches(lines, delimiter, has_points)
    ]
    return _joined(parts, delimiter, text, limits)


def _plain(text: str) -> str:
    return text if text.isascii() else _UNUSUAL.sub(lambda match: match[0].translate(_PLAIN_FORMS), text)


class _Part(NamedTuple):
    """Some rows of a sheet. `values` holds their cells in one row, or their numbers."""

    values: np.ndarray
    lines: np.ndarray
    widths: np.ndarray


class _Limits(NamedTuple):
    """The columns and the lines that are kept."""

    columns: slice
    top: float
    bottom: float


def _of_rows(rows: Rows, limits: _Limits) -> _Part:
    (columns, top, bottom), flat, found = limits, list[str](), list[int]()
    for line, cells in rows:
        if top <= line <= bottom and any(cells):
            flat += (cells := cells[columns])
            found += line, len(cells)
    return _Part(
        np.fromiter(map(str.strip, flat), object, len(flat)), *np.reshape(found, (-1, 2)).astype(int).T
    )


def _of_numbers(first_line: int, numbers: np.ndarray, limits: _Limits) -> _Part:
    lines = first_line + np.arange(len(numbers))
    kept = (limits.top <= lines) & (lines <= limits.bottom)
    numbers = numbers[kept, limits.columns]
    return _Part(numbers, lines[kept], np.full(len(numbers), numbers.shape[1]))


def _joined(parts: list[_Part], delimiter: str | None, text: str, limits: _Limits) -> Sheet:
    lines, widths = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
    shape = len(lines), widths.max(initial=1)
    check_count(shape[0] * shape[1], _MOST_CELLS, "cells")
    cells, numbers, kinds = np.full(shape, "", object), np.full(shape, np.nan), np.zeros(shape, np.int8)
    is_text, start = np.zeros(len(lines), dtype=bool), 0
    for part in parts:
        rows = slice(start, start := start + len(part.lines))
        is_filled, is_text[rows] = np.arange(shape[1]) < part.widths[:, None], part.values.dtype == object
        (cells if part.values.dtype == object else numbers)[rows][is_filled] = part.values.ravel()
    kinds[~np.isnan(numbers)] = Kind.NUMBER
    sheet = Sheet(cells, kinds, numbers, lines, widths, delimiter, text, limits.columns.start + 1)
    if not delimiter or '"' in text or DITTO in text:
        for row, column in np.argwhere((cells == DITTO) | (cells == '"')):
            cells[row, column] = sheet.texts(np.array([row - 1]), column)[0] if row else '"'
    kinds[is_text] = np.transpose([kinds_in(column.tolist()) for column in cells[is_text].T])
    kept = kinds.any(axis=1)
    if kept.all():
        return sheet
    return replace(
        sheet,
        cells=cells[kept],
        kinds=kinds[kept],
        numbers=numbers[kept],
        lines=lines[kept],
        widths=widths[kept],
    )


def _limits(cells: str | None) -> _Limits:
    if cells is None:
        return _Limits(slice(0, None), 1, np.inf)
    from openpyxl.utils import range_boundaries

    try:
        left, top, right, bottom = range_boundaries(cells.strip())
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f'range: expected cells as in "B3:M10", or lines as in "3:10"; not {cells!r}.'
        ) from None
    return _Limits(slice((left or 1) - 1, right), top or 1, bottom or np.inf)
