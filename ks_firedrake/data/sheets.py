"""The cells of a text file or of a workbook's sheet, as they are written."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..errors import InputError
from .notation import Kind, kind_of, kinds_in
from .text import LARGEST_DATA_FILE, check_count, decode, read_bytes
from .workbooks import read_workbook

SHEETS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
#: The delimiter of a file whose columns stand apart by spaces.
SPACES = " "
_MOST_CELLS = 50_000_000
# The delimiter is judged on so many characters of each of so many lines, from all over the file.
_JUDGED_LENGTH, _JUDGED_LINES = 1000, 500
# Not #N/A or #DIV/0!, a sample #3, or a column called #.
_COMMENT = re.compile(r"\n[ \t]*(?:#(?!N/A|[A-Z/0]+[!?]|[\d,;|])|%|sep=|```).*")
_DITTO = "〃"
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
    content = read_bytes(path, LARGEST_DATA_FILE)
    if path.suffix.lower() == ".xlsx":
        text, rows = read_workbook(content, name)
        return _sheet(((line, list(map(_plain, row))) for line, row in rows), None, text, cells)
    text = _plain(decode(content))
    without_comments = _COMMENT.sub("\n", "\n" + text)[1:]
    delimiter = _delimiter(without_comments, decimal)
    check_count(text.count("\n") + text.count(delimiter) * (delimiter != SPACES), _MOST_CELLS, "cells")
    return _sheet(split(without_comments, delimiter), delimiter, text, cells)


def _plain(text: str) -> str:
    return text if text.isascii() else _UNUSUAL.sub(lambda match: match[0].translate(_PLAIN_FORMS), text)


def split(text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    """Each row's line and cells."""
    if delimiter == SPACES:
        cells_of = re.compile(r'"[^"\s][^"]*"|\S+').findall if '"' in text else str.split
        for line, cells in enumerate(map(cells_of, text.split("\n")), 1):
            yield (
                line,
                cells if cells_of is str.split else [cell.strip('"') or _ditto(cell) for cell in cells],
            )
        return
    has_quotes, sign = '"' in text, re.escape(delimiter)
    if has_quotes:  # the csv module would take a ditto mark for the start of a quotation
        text = re.sub(rf'(?m)(^|(?<={sign})) *" *(?={sign}|$)', _DITTO, text)
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line and re.search(rf"\n(.*\d{sign}|.*{sign}-?\d)", "\0".join(cells)):
                raise csv.Error("a quotation mark is not closed, and takes in the rows below")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}.") from None


def _ditto(quotes: str) -> str:
    return _DITTO if quotes == '"' else ""


def _delimiter(text: str, decimal: str | None) -> str:
    """The one that gives the most numbers, and cuts the fewest in two."""
    lines = text.split("\n")
    lines = [line[:_JUDGED_LENGTH] for line in lines[:: 1 + len(lines) // _JUDGED_LINES]]

    def merit(delimiter: str) -> float:
        rows = [cells for line in lines for _, cells in split(line, delimiter) if len(cells) > 1]
        return sum(_merit(cell.strip()) for row in rows for cell in row if re.search(r"\d", cell))

    may_be_comma = decimal != "," or re.search(r'"-?[\d.]*,\d+"', text)
    possible = [sign for sign in "\t;|" + "," * bool(may_be_comma) if sign in text]
    return max([*possible, SPACES], key=lambda sign: (merit(sign), sign == SPACES and not merit(sign)))


@lru_cache(maxsize=1000)
def _merit(cell: str) -> float:
    """A number counts for its delimiter. Numbers that another one would have freed count against it."""
    if kind_of(cell) in (Kind.NUMBER, Kind.QUANTITY):
        return 1
    return -0.1 - sum(kind_of(part.strip()) == Kind.NUMBER for part in re.split(r"[,;|\t]", cell))


def _sheet(
    rows: Iterable[tuple[int, Sequence[str]]], delimiter: str | None, text: str, wanted: str | None
) -> Sheet:
    left, top, right, bottom = _limits(wanted)
    flat, found = list[str](), list[int]()
    for line, cells in rows:
        if top <= line <= bottom and any(cells):
            flat += (cells := cells[left:right])
            found += line, len(cells)
    lines, widths = np.reshape(found, (-1, 2)).astype(int).T
    check_count(len(widths) * widths.max(initial=0), _MOST_CELLS, "cells")
    table = np.full((len(widths), widths.max(initial=1)), "", dtype=object)
    table[np.arange(table.shape[1]) < widths[:, None]] = np.fromiter(map(str.strip, flat), object, len(flat))
    if not delimiter or '"' in text or _DITTO in text:
        for row, column in np.argwhere((table == _DITTO) | (table == '"')):
            table[row, column] = table[row - 1, column] if row else '"'
    kinds = np.transpose([kinds_in(column.tolist()) for column in table.T])
    kept = kinds.any(axis=1)
    return Sheet(table[kept], kinds[kept], lines[kept], widths[kept], delimiter, text, left + 1)


def _limits(cells: str | None) -> tuple[int, int, int | None, float]:
    """The columns as for a slice, and the first and the last line."""
    if cells is None:
        return 0, 1, None, np.inf
    from openpyxl.utils import range_boundaries

    try:
        left, top, right, bottom = range_boundaries(cells.strip())
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f'range: expected cells as in "B3:M10", or lines as in "3:10"; not {cells!r}.'
        ) from None
    return (left or 1) - 1, top or 1, right, bottom or np.inf
