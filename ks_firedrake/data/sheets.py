"""The cells of a CSV file or of a spreadsheet, and the numbers in them."""

import csv
import io
import re
import unicodedata
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, unknown
from .text import LARGEST_DATA_FILE, decode, read_bytes

SHEETS = (".csv", ".tsv", ".txt", ".xlsx")
_COMMENT = re.compile(r"\s*#(\s|$)")  # but not a spreadsheet's #N/A
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WITH_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}", re.ASCII)
_NOT_MEASURED = ("", "na", "n/a", "#n/a", "nan")


@dataclass(frozen=True)
class Row:
    """One line of a sheet."""

    line: int
    cells: list[str]

    @property
    def has_numbers(self) -> bool:
        return any(re.fullmatch(r"[-+.]?\d[\d.,\s']*([eE][-+]?\d+)?|(?i:nan|inf)", c) for c in self.cells)


class Sheet:
    """The rows that are not blank, without the columns at either side that are.

    :param decimal: the decimal mark. By default it is a comma only if the numbers leave no doubt.
    :param sheet: of a workbook that has data on several.
    """

    def __init__(self, path: Path, decimal: str | None = None, sheet: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f'decimal: must be "." or ","; it is {decimal!r}.')
        content = read_bytes(path, LARGEST_DATA_FILE)
        rows = (
            _from_workbook(content, sheet) if path.suffix.lower() == ".xlsx" else _from_text(content, decimal)
        )
        rows = [row for row in rows if any(row.cells)]
        body = [row for row in rows if row.has_numbers]
        #: Whether each row of numbers ends in an empty cell.
        self.ends_empty = bool(body) and all(not row.cells[-1] for row in body)
        blank = min((_first_filled(row.cells) for row in body), default=0)
        self.rows = [Row(row.line, _trimmed(row.cells[blank:])) for row in rows]
        self._decimal = decimal or _likely_decimal([cell for row in body for cell in row.cells])

    def number(self, cell: str, row: Row) -> float:
        plain = cell.replace(self._decimal, ".")
        if (
            _NUMBER.fullmatch(plain)
            and not (self._decimal == "," and "." in cell)
            and np.isfinite(float(plain))
        ):
            return float(plain)
        has_comma = self._decimal == "." and ("," in cell or re.search(r"\d \d", cell))
        hint = ' If the comma is a decimal mark, set decimal = ",".' if has_comma else ""
        raise InputError(f"line {row.line}: {cell[:40]!r} is not a number.{hint}")

    def header_with(self, names: list[str]) -> Row | None:
        """The first row that holds all these names."""
        return next((row for row in self.rows if all(find_column(row, name) for name in names)), None)

    @property
    def title_rows(self) -> list[Row]:
        """Those above the first number. The last of them is usually the header."""
        count = next((index for index, row in enumerate(self.rows) if row.has_numbers), len(self.rows))
        return self.rows[:count]

    def column(self, index: int, header: Row | None) -> np.ndarray:
        """The numbers below the header, with NaN for what was not measured."""
        values = []
        for row in self.body(header):
            cell = row.cells[index] if index < len(row.cells) else ""
            values.append(np.nan if cell.lower() in _NOT_MEASURED else self.number(cell, row))
        return np.array(values)

    def body(self, header: Row | None) -> list[Row]:
        """The rows below the header, and below any row of units."""
        rows = [row for row in self.rows if header is None or row.line > header.line]
        rows = rows[next((index for index, row in enumerate(rows) if row.has_numbers), len(rows)) :]
        for row in rows:
            if header and len(row.cells) > len(header.cells):
                raise InputError(
                    f"line {row.line} has {len(row.cells)} cells, and the header has {len(header.cells)}. "
                    'If its commas are decimal marks, set decimal = ",".'
                )
        return [row for row in rows if header is None or row.cells != header.cells]


def find_column(header: Row, name: str) -> list[int]:
    """The places of a name: as it is, else in any letter case, else without a unit in brackets."""
    for simplified in (str.strip, _folded, lambda text: _folded(re.sub(r"\s*[(\[].*[)\]]$", "", text))):
        found = [i for i, cell in enumerate(header.cells) if simplified(cell) == simplified(name)]
        if found:
            return found
    return []


def _folded(text: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", text)).strip().casefold()


def _first_filled(cells: list[str]) -> int:
    return next(index for index, cell in enumerate(cells) if cell)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: len(cells) - _first_filled(cells[::-1])] if any(cells) else []


def _likely_decimal(cells: list[str]) -> str:
    """1,234 alone may be a thousand and more."""
    with_comma = [cell for cell in cells if _WITH_COMMA.fullmatch(cell)]
    has_point = any("." in cell and _NUMBER.fullmatch(cell) for cell in cells)
    return "," if not (has_point or all(map(_THOUSANDS.fullmatch, with_comma))) else "."


def _from_text(content: bytes, decimal: str | None) -> list[Row]:
    lines = decode(content).replace("−", "-").split("\n")
    lines = ["" if _COMMENT.match(line) or line.lower().startswith("sep=") else line for line in lines]
    filled = [line for line in lines if line.strip(' \t,;"\xa0')]
    last = re.sub(r'"[^"]*"', "0", filled[-1]).strip(" \t") if filled else ""
    delimiter = next((sign for sign in ";\t|" + "," * (decimal != ",") if sign in last), None)
    if delimiter is None:
        return [
            Row(number, [cell.strip('"') for cell in line.split()]) for number, line in enumerate(lines, 1)
        ]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip().strip('"') for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}.") from None


def _from_workbook(content: bytes, name: str | None) -> list[Row]:
    import openpyxl  # it takes a while, and is seldom needed

    def text(value: object) -> str:
        return "" if value is None else str(value).strip().replace("−", "-")

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it leaves out
            workbook = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
        sheets = {
            sheet.title: [Row(line, list(map(text, cells))) for line, cells in enumerate(sheet.values, 1)]
            for sheet in workbook.worksheets
        }
    except Exception as error:  # openpyxl fails in many ways on a damaged file
        raise InputError(f"is damaged, or is no .xlsx file ({type(error).__name__}).") from None
    if name is not None:
        if name not in sheets:
            raise unknown("sheet", name, sheets)
        return sheets[name]
    used = [title for title, rows in sheets.items() if any(row.has_numbers for row in rows)]
    if len(used) > 1:
        raise InputError(
            f'has numbers on the sheets {", ".join(used)}. Choose one, as in sheet = "{used[0]}".'
        )
    return sheets[used[0]] if used else []
