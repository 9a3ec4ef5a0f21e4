"""The rows of an .xlsx file, as text."""

import datetime
import io
import re
import warnings
import zipfile
from itertools import product
from typing import Any

from ..errors import InputError, unknown
from .notation import Kind, kind_of
from .text import LARGEST_DATA_FILE, check_count

#: By their numbers, the rows that hold anything.
Rows = dict[int, list[str]]


def read_workbook(content: bytes, name: str | None) -> tuple[str, list[tuple[int, list[str]]]]:
    """The name and the rows of the sheet `name`, or of the only one with data."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings(action="ignore"):
            unpacked = sum(member.file_size for member in archive.infolist())
            check_count(unpacked, LARGEST_DATA_FILE, "bytes once it is unpacked")
            sheets = _sheets(content, archive, name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl fails in many ways on a damaged file
        raise InputError(f"is damaged, or is no .xlsx file ({type(error).__name__}).") from None
    used = [title for title, rows in sheets.items() if any(map(_numbers_in, rows.values()))]
    used = [title for title in used if not all(map(_is_remark, sheets[title].values()))] or used
    if len(used) > 1:
        raise InputError(
            f'has numbers on the sheets {", ".join(used)}. Choose one, as in sheet = "{used[0]}".'
        )
    return (used[0], sorted(sheets[used[0]].items())) if used else ("", [])


def _numbers_in(row: list[str]) -> int:
    return sum(kind_of(cell) in (Kind.NUMBER, Kind.QUANTITY) for cell in row)


def _is_remark(row: list[str]) -> bool:
    """Text, with a number at most."""
    return _numbers_in(row) <= 1 and any(kind_of(cell) == Kind.TEXT for cell in row)


def _sheets(content: bytes, archive: zipfile.ZipFile, name: str | None) -> dict[str, Rows]:
    import openpyxl  # it takes a while, and is seldom needed

    workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    titles = [sheet.title for sheet in workbook.worksheets]
    if name is not None and name not in titles:
        raise unknown("sheet", name, titles)
    found = {}
    for title in titles if name is None else [name]:
        cells, xml = _cells(workbook[title]), archive.read(workbook[title]._worksheet_path)
        texts = {place: _text(cell.value) for place, cell in cells.items() if cell.value is not None}
        if re.search(rb"<(\w+:)?f[ >/]", xml):
            as_typed = _cells(openpyxl.load_workbook(io.BytesIO(content), read_only=True)[title])
            asks_to_compute = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
            texts |= _not_computed(cells, as_typed, asks_to_compute)
        last_row, last_column = (max((place[axis] for place in texts), default=0) for axis in (0, 1))
        for merged in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
            left, top, right, bottom = openpyxl.utils.range_boundaries(merged.decode())
            places = product(range(top, min(bottom, last_row) + 1), range(left, min(right, last_column) + 1))
            texts |= dict.fromkeys(places, texts[top, left]) if (top, left) in texts else {}
        found[title] = _rows(texts)
    return found


def _cells(sheet: Any) -> dict[tuple[int, int], Any]:
    sheet.reset_dimensions()  # a formatted cell far away would widen every row
    return {(cell.row, cell.column): cell for row in sheet.rows for cell in row if hasattr(cell, "row")}


def _not_computed(cells: dict, as_typed: dict, asks_to_compute: bool) -> dict[tuple[int, int], str]:
    """The formulas that a script has stored with no value, or with 0 for all of them."""
    formulas = {place: cell.value for place, cell in as_typed.items() if cell.data_type == "f"}
    are_all_zero = asks_to_compute and all(cells[place].value == 0 for place in formulas)
    return {
        place: str(getattr(formula, "text", formula))
        for place, formula in formulas.items()
        if are_all_zero or (cells[place].value is None and cells[place].data_type == "n")  # not empty text
    }


def _rows(texts: dict[tuple[int, int], str]) -> Rows:
    rows: Rows = {}
    for (line, column), text in texts.items():
        row = rows.setdefault(line, [])
        row += [""] * (column - len(row))
        row[column - 1] = text
    return rows


def _text(value: object) -> str:
    if isinstance(value, float):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))  # so that 1.234 cannot be taken for 1234
    if isinstance(value, datetime.datetime) and value.year == 1900:  # a duration of a day or more
        value -= datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value).strip()
