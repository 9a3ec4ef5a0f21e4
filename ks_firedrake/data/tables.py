"""A table in a sheet: its columns' names, and the numbers below them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..errors import InputError
from .notation import CLOCK, FAILED, Kind, decimal_marks, marks_of, plain_numbers, quantity
from .sheets import Sheet
from .times import on_a_clock


@dataclass(frozen=True)
class Column:
    """`index` is its place in the sheet, and `number` what the user counts, from 1."""

    index: int
    number: int
    name: str = ""
    #: What stands over the name, as a group's does; and under it, as a unit or a replicate's number does.
    above: str = ""
    below: str = ""

    def __str__(self) -> str:
        return repr(self.name) if self.name else f"column {self.number}"


@dataclass
class Table:
    """:param decimal: the decimal mark, if the user has given one."""

    sheet: Sheet
    #: The sheet's rows that hold the data.
    rows: np.ndarray
    columns: list[Column]
    #: The sheet's columns that are the table proper, without remarks beside it.
    span: range
    #: The row that holds the names, unless there is none or it is a comment.
    header: int | None
    decimal: str | None
    #: What was guessed about its numbers, for the user.
    choices: list[str] = field(default_factory=list)

    def kinds(self, column: Column) -> np.ndarray:
        return self.sheet.kinds[self.rows, column.index]

    def cells(self, column: Column) -> np.ndarray:
        return self.sheet.texts(self.rows, column.index)

    def holds_numbers(self, column: Column) -> bool:
        kinds = self.kinds(column)
        return bool(np.sum(kinds == Kind.NUMBER) >= max(1, np.sum(kinds == Kind.TEXT)))

    def place(self, row: int, column: Column) -> str:
        """:param row: among the table's, from 0."""
        return self.sheet.place(self.rows[row], column.index)

    def numbers(self, column: Column) -> np.ndarray:
        """With NaN for what was not measured."""
        values, units = self.quantities(column)
        used = sorted(set(filter(None, units)))
        if any(":" in unit for unit in used):
            raise InputError(f"has clock times in {column}, where numbers belong.")
        if len(used) > 1:
            raise InputError(
                f"has numbers in {' and '.join(used[:3])} in {column}. Give them all in one unit."
            )
        self.choices += [f"{column} is in {unit}" for unit in used]
        return values

    def quantities(self, column: Column) -> tuple[np.ndarray, Sequence[str]]:
        """The numbers, and the units in their cells: one for each, or one for all."""
        kinds, values = self.kinds(column), self.sheet.numbers[self.rows, column.index]
        filled = np.flatnonzero((kinds >= Kind.NUMBER) & np.isnan(values))
        texts = self.sheet.cells[self.rows[filled], column.index].tolist()
        mark = self._mark(texts, column)
        plain = None if np.any(kinds == Kind.TEXT) else plain_numbers(texts, mark)
        if plain is not None:
            values[filled] = plain
            return values, [""]
        units = [""] * len(values)
        for row, cell in zip(filled.tolist(), texts):
            values[row], units[row] = self._quantity(cell, mark, row, column)
        return values, units

    def _quantity(self, cell: str, mark: str, row: int, column: Column) -> tuple[float, str]:
        if CLOCK.fullmatch(cell):
            return on_a_clock(cell)
        found = quantity(cell, mark)
        if not found and not self.sheet.delimiter and marks_of(cell):  # beside a workbook's true numbers
            found = quantity(cell, marks_of(cell)[0])
        if found and self.sheet.kinds[self.rows[row], column.index] == Kind.NUMBER:
            return found
        place = self.place(row, column)
        if FAILED.fullmatch(cell) and cell.startswith("="):
            raise InputError(
                f"{place}: the formula {cell[:40]} has no stored value. "
                "Open the file in a spreadsheet, and save it."
            )
        has_other_mark = bool(marks_of(cell)) and mark not in marks_of(cell)
        hint = f" The decimal mark is {mark!r} here; the key decimal sets it." * has_other_mark
        raise InputError(f"{place}: {cell[:40]!r} is not a number.{hint}")

    def _mark(self, cells: list[str], column: Column) -> str:
        """The decimal mark: the user's, or the one that the column proves, or else the table."""
        if self.decimal or not self._has_commas:
            return self.decimal or "."
        own = decimal_marks(cells)
        marks = own or self._proven_marks
        if len(marks) != 1:
            for cell in (cell for cell in cells if "," in cell or "," in marks):
                if len({quantity(cell, mark) for mark in ".,"} - {None}) > 1:
                    place = self.place(self.cells(column).tolist().index(cell), column)
                    raise InputError(
                        f"{place}: {cell!r} may or may not hold a decimal mark. "
                        'Say which mark the file has: decimal = "," or decimal = ".".'
                    )
        mark = "," if marks == {","} else "."
        if "," in "".join(cells):
            self.choices.append(f"a comma is {'the decimal mark' if mark == ',' else 'between thousands'}")
        return mark

    @cached_property
    def _numeric_cells(self) -> list[str]:
        sheet, rows = self.sheet, self.rows
        return sheet.cells[rows][(sheet.kinds[rows] == Kind.NUMBER) & np.isnan(sheet.numbers[rows])].tolist()

    @cached_property
    def _has_commas(self) -> bool:
        is_possible = self.sheet.delimiter != "," or '"' in self.sheet.text
        return is_possible and "," in "".join(self._numeric_cells)

    @cached_property
    def _proven_marks(self) -> set[str]:
        return decimal_marks(self._numeric_cells)

    def remarks(self) -> list[str]:
        """What was chosen, and which rows were left out."""
        sheet = self.sheet
        is_skipped = np.arange(len(sheet.lines)) != self.header
        is_skipped[self.rows] = False
        skipped = sheet.lines[is_skipped].tolist()
        found = [] if sheet.delimiter else [f"sheet {sheet.text!r}"]
        found += [f"left out line{'s' * (len(skipped) > 1)} {listed(skipped)}"] * bool(skipped)
        return found + list(dict.fromkeys(self.choices))


def listed(things: Sequence[object]) -> str:
    """With the middle of a long list left out."""
    return ", ".join(map(str, things if len(things) <= 6 else [*things[:3], "…", *things[-2:]]))
