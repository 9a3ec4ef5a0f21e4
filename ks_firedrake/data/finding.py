"""Finds the table in a sheet, among titles, an instrument's settings, sums and remarks.

The table's full columns are those of the most common pattern of numbers. Rows with a label in the first of
them cut the sheet into blocks. The block with the best header is the table, unless another is as likely.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from .column_names import COUNTERS, folded, is_summary, is_unit
from .delimited import SPACES, split
from .notation import Kind, kind_of
from .sheets import Sheet
from .tables import Column, Table

#: Whether a name is that of a coordinate, the time, a field, or a column that the user has named.
Knows = Callable[[str], bool]
# A header is looked for in so many rows above the numbers.
_HEADER_DEPTH = 30


@dataclass
class _Header:
    """A row of names, one for each of the sheet's columns."""

    names: list[str]
    #: None for a comment.
    row: int | None = None
    known: int = 0
    #: The further rows of the header, below this one.
    below: list[int] = field(default_factory=list)


def find_table(sheet: Sheet, knows: Knows, decimal: str | None, header: bool | None = None) -> Table:
    """:param header: whether the first row of numbers is a header, if the user has said so."""
    if not np.any(sheet.kinds == Kind.NUMBER):
        raise InputError("holds no numbers: no grid, and no table of points.")
    finder = _Finder(sheet, knows, header)
    rows, found = finder.table()
    if not len(rows):
        raise InputError("holds no numbers below its header.")
    first = int(sheet.kinds[rows].any(axis=0).argmax())
    columns = [
        Column(index, index + 1 - first, *labels) for index, labels in enumerate(zip(*_labels(sheet, found)))
    ]
    return Table(sheet, rows, columns, finder.span, found.row, decimal)


class _Finder:
    """Holds what the steps share: the full columns, and the span between the empty ones around them."""

    def __init__(self, sheet: Sheet, knows: Knows, header: bool | None) -> None:
        self._sheet, self._knows, self._has_header = sheet, knows, header
        self._is_number = sheet.kinds == Kind.NUMBER
        self._full, self.span = _full_columns(sheet)

    def table(self) -> tuple[np.ndarray, _Header]:
        tables: list[tuple[np.ndarray, _Header]] = []
        for above, rows in self._blocks():
            if tables and all(self._repeats(row, tables[-1][1]) for row in above):
                tables[-1] = np.append(tables[-1][0], rows), tables[-1][1]
                continue
            header = self._header(above, rows)
            if not header.known:
                trimmed = self._without_settings(rows)
                if not len(trimmed):
                    continue
                rows, header = trimmed, self._header(range(above.start, trimmed[0]), trimmed)
            tables.append(
                (rows[rows > max([-1 if header.row is None else header.row, *header.below])], header)
            )
        if not tables:
            return np.empty(0, dtype=int), _Header([])
        rows, header = max(tables, key=lambda table: (table[1].known, len(table[0])))
        for other_rows, other in tables:
            is_other_table = other.known < header.known and (other_rows[:1] < rows[:1] or any(other.names))
            if other is not header and len(other_rows) and len(rows) and not is_other_table:
                self._refuse_second_table(rows, other_rows)
        return rows, header

    def _refuse_second_table(self, rows: np.ndarray, others: np.ndarray) -> None:
        sheet, (upper, lower) = self._sheet, sorted([rows, others], key=min)
        between = next(row for row in range(upper[-1] + 1, lower[0] + 1) if Kind.TEXT in sheet.kinds[row])
        text = sheet.cells[between][sheet.kinds[between] == Kind.TEXT][0]
        raise InputError(
            f"line {sheet.lines[between]}: {text[:40]!r} is not a number, and has numbers above and "
            "below it. If it is a remark, begin its line with #. If a second table begins there, "
            f'choose one, as in range = "1:{sheet.lines[upper[-1]]}".'
        )

    def _blocks(self) -> Iterator[tuple[range, np.ndarray]]:
        """For each run of data: the rows above it, back to the run before; and its own."""
        sheet, full = self._sheet, self._full
        kinds = sheet.kinds[:, full]
        has_numbers, has_text = ((kinds == kind).any(axis=1) for kind in (Kind.NUMBER, Kind.TEXT))
        is_break = (kinds[:, 0] == Kind.TEXT) | (has_text & ~has_numbers)
        for row in np.flatnonzero(is_break & (kinds[:, 1:] == Kind.NUMBER).all(axis=1) & has_numbers):
            is_break[row] = not re.search(r"\d", sheet.cells[row, full[0]])  # "about 5" is no label
        is_sum = np.zeros(len(kinds), dtype=bool)
        for column in range(self.span.start, full[0] + 1):
            rows = np.flatnonzero((sheet.kinds[:, column] == Kind.TEXT) & has_numbers)
            labels = {
                label for label in set(sheet.cells[rows, column]) if len(label) > 1 and is_summary(label)
            }
            is_sum[rows] |= np.isin(sheet.cells[rows, column], list(labels))
        is_data = (has_numbers | (kinds == Kind.NOT_MEASURED).any(axis=1)) & ~is_break & ~is_sum
        is_inside = sheet.kinds[:, self.span].any(axis=1) & ~is_sum
        data, start = np.flatnonzero(is_data), 0
        for run in np.split(data, 1 + np.flatnonzero(np.diff(np.cumsum(is_break & ~is_sum)[data]))):
            if has_numbers[run].any():
                yield range(start, run[0]), run[0] + np.flatnonzero(is_inside[run[0] : run[-1] + 1])
                start = run[-1] + 1

    def _repeats(self, row: int, header: _Header) -> bool:
        """As where files have been joined."""
        own = [] if header.row is None else [header.row, *header.below]
        return any((self._sheet.cells[row] == self._sheet.cells[other]).all() for other in own)

    def _without_settings(self, rows: np.ndarray) -> np.ndarray:
        """Without those at either end that have a label and few numbers, as "Wavelength, 600" does."""
        kinds = self._sheet.kinds[rows]
        label_first = (kinds == Kind.TEXT).argmax(axis=1) < (kinds == Kind.NUMBER).argmax(axis=1)
        label_first &= (kinds == Kind.TEXT).any(axis=1)
        count = np.isin(kinds[:, self._full], (Kind.NUMBER, Kind.NOT_MEASURED)).sum(axis=1)
        kept = np.flatnonzero((count > 0) & ~(label_first & (2 * count <= len(self._full))))
        return rows[kept[0] : kept[-1] + 1] if len(kept) else rows[:0]

    def _header(self, above: range, rows: np.ndarray) -> _Header:
        """The row with the most known names; of equal ones, the nearest that does not hold units."""
        sheet, width = self._sheet, self._width(rows)
        candidates = [_Header(self._names(row, rows, width), row) for row in above[-_HEADER_DEPTH:]]
        if sheet.delimiter:
            start = (
                sheet.lines[above[-1]] + 1
                if above
                else sheet.lines[above.start - 1] + 1
                if above.start
                else 1
            )
            comments = [sheet.line(line) for line in range(start, sheet.lines[rows[0]])[-_HEADER_DEPTH:]]
            candidates[:0] = [_Header(self._resplit(line, width)) for line in comments if line.strip()]
        candidates = [each for each in candidates if self._is_header(each, rows[0])]
        best = max(
            reversed(candidates),
            key=lambda each: (each.known, not all(map(is_unit, filter(None, each.names)))),
            default=_Header([""] * sheet.cells.shape[1]),
        )
        best.below = [] if best.row is None else list(range(best.row + 1, rows[0]))
        if self._begins_with_header(rows, best):
            if not best.known:
                return _Header(sheet.cells[rows[0]].tolist(), rows[0])
            best.below.append(rows[0])
        return best

    def _is_header(self, header: _Header, first_row: int) -> bool:
        names = [header.names[column] for column in self._full]
        header.known = sum(bool(name) and self._knows(name) for name in header.names)
        has_numbers = any(kind_of(name) == Kind.NUMBER for name in names)
        if has_numbers and header.row not in (None, first_row - 1):
            return False
        if header.row is None and all(kind_of(name) != Kind.TEXT for name in names):  # data, put aside
            return False
        return header.known > 1 or (any(names) and all(names[1:])) or (header.known > 0 and all(names[:2]))

    def _begins_with_header(self, rows: np.ndarray, above: _Header) -> bool:
        """Whether the first row numbers the columns: it has no label of its own, or it counts."""
        names = [above.names[column] for column in self._full]
        is_named = above.row is not None and all(names[1:]) and len(set(names)) == len(names)
        if is_named or len(rows) < 2 or self._has_header is not None:
            return bool(self._has_header) and not is_named
        first = int(self._sheet.kinds[rows][:, self.span].any(axis=0).argmax()) + self.span.start
        corner, labels = self._sheet.cells[rows[0], first], self._sheet.kinds[rows[1:], first]
        cells = self._sheet.cells[rows[0], self._full].tolist()
        counts = len(cells) > 2 and cells == [str(count + 1) for count in range(len(cells))]
        has_labels = first < self._full[0] and bool(np.all(labels == Kind.TEXT))
        is_corner = folded(corner) in COUNTERS or corner == above.names[first]
        is_numbering = len(cells) > 1 or (cells == ["0"] and not corner)  # pandas calls a lone column 0
        return bool(labels.all()) and is_numbering and (is_corner or (has_labels and counts))

    def _width(self, rows: np.ndarray) -> int:
        """Up to the last column with a number."""
        return 1 + int(np.flatnonzero(self._is_number[rows].any(axis=0)).max())

    def _names(self, row: int, rows: np.ndarray, width: int) -> list[str]:
        sheet = self._sheet
        names, count = sheet.cells[row].tolist(), sheet.widths[row]
        if not sheet.delimiter or sheet.first_column > 1:
            return names
        if self._lacks_corner(names[:count], rows):
            return ["", *names[:-1]]  # as R writes them
        if count == 1 or (sheet.delimiter == SPACES and count > width):
            resplit = self._resplit(sheet.line(sheet.lines[row]), width)
            # Spaces inside a name would put those after it over the wrong columns.
            is_shifted = any(self._knows(name) or is_unit(name) for name in names[width:] if name)
            is_shifted |= sheet.delimiter == SPACES and any(map(is_unit, filter(None, names)))
            return resplit if any(resplit) or is_shifted else names
        return names

    def _lacks_corner(self, names: list[str], rows: np.ndarray) -> bool:
        """Whether each row begins with a name of its own, for which the header has no cell."""
        sheet = self._sheet
        if sheet.widths[rows].min() != len(names) + 1 or not sheet.kinds[rows, len(names)].any():
            return False
        if len(names) == 1 and not self._knows(names[0]):  # a title
            return False
        labels = sheet.texts(rows[:_HEADER_DEPTH], 0).tolist()
        is_quoted = sheet.line(sheet.lines[rows[0]]).startswith('"') and "".join(labels).isdigit()
        may_be_decimal_comma = sheet.delimiter == "," and any(map(self._knows, names))
        counts = labels == [str(count + 1) for count in range(len(labels))] and not may_be_decimal_comma
        return bool(np.all(sheet.kinds[rows, 0] == Kind.TEXT)) or is_quoted or counts

    def _resplit(self, line: str, width: int) -> list[str]:
        """A header need not have its table's delimiter. No names, unless each column gets one."""
        bare, size = line.strip().lstrip("#% "), self._sheet.cells.shape[1]
        ways = [next(iter(split(bare, sign)), (0, []))[1] for sign in ",;\t"]
        ways.append(re.split(r"\s{2,}", bare))
        # Any title has words, so these need a known name. The second serves a first column called #.
        loose = [
            re.findall(r'"[^"]*"|\S+(?: ?[(\[].*?[)\]]| ?[/@] \S+)*', bare),
            line.split(self._sheet.delimiter),
        ]
        ways += [names for names in loose if any(self._knows(name.strip().strip('"')) for name in names)]
        for names in ways:
            if width <= len(names) <= size:
                return [name.strip().strip('"') for name in names] + [""] * (size - len(names))
        return [""] * size


def _full_columns(sheet: Sheet) -> tuple[np.ndarray, range]:
    """The columns that have a number in most rows; and the span around them, up to an empty column."""
    is_number = sheet.kinds == Kind.NUMBER
    starts = np.flatnonzero(np.append(True, (is_number[1:] != is_number[:-1]).any(axis=1)))
    patterns, which = np.unique(np.packbits(is_number[starts], axis=1), axis=0, return_inverse=True)
    counts = np.bincount(which.ravel(), np.diff(starts, append=len(is_number)))
    patterns = np.unpackbits(patterns, axis=1, count=is_number.shape[1]).astype(bool)
    # Many settings of one number each must not outweigh a short table.
    usual = patterns[np.argmax(counts * (patterns.sum(axis=1) - 0.9))]
    has_text = (sheet.kinds[:, usual] == Kind.TEXT).any(axis=1)
    alike = np.flatnonzero((3 * is_number[:, usual].sum(axis=1) > usual.sum()) & ~has_text)
    numbers = is_number[alike].sum(axis=0) * usual
    is_empty = ~sheet.kinds[max(alike[0] - 1, 0) : alike[-1] + 1].any(axis=0)
    parts = np.cumsum(is_empty)
    span = np.flatnonzero((parts == np.bincount(parts, numbers).argmax()) & ~is_empty)
    full = [column for column in span if 2 * numbers[column] > numbers[span].max()]
    return np.array(full), range(span[0], span[-1] + 1)


def _labels(sheet: Sheet, header: _Header) -> tuple[list[str], list[str], list[str]]:
    """Each column's name, and what stands above and below that. A group's name reaches to the next one."""
    names, nothing = list(header.names), [""] * len(header.names)
    below = [" ".join(dict.fromkeys(filter(None, cells))) for cells in sheet.cells[header.below].T]
    above = sheet.cells[header.row - 1].tolist() if header.row else nothing
    if header.row and (not any(above[1:]) or sheet.lines[header.row - 1] + 1 < sheet.lines[header.row]):
        above = nothing
    for column in range(1, len(names)):
        names[column] = names[column] or (names[column - 1] if below[column] else "")
        above[column] = above[column] or (above[column - 1] if column > 1 else "")
    return names, above, ["" if text == name else text for text, name in zip(below, names)]
