"""Cuts a text file into rows and cells: by the csv module, and by NumPy where it holds numbers alone."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ..errors import InputError
from .notation import Kind, kind_of

#: The delimiter of a file whose columns stand apart by spaces.
SPACES = " "
#: Stands for a cell that holds a lone quotation mark, and so repeats the one above.
DITTO = "〃"
#: Each row's line, and its cells.
Rows = Iterable[tuple[int, list[str]]]
# The delimiter is judged on so many characters of each of so many lines, from all over the file.
_JUDGED_LENGTH, _JUDGED_LINES = 1000, 500
# So many lines at either end may be remarks. Those between are tried as plain numbers, in stretches.
_AT_THE_ENDS, _STRETCH = 100, 5000
# Not #N/A or #DIV/0!, a sample #3, or a column called #.
_COMMENT = re.compile(r"\n[ \t]*(?:#(?!N/A|[A-Z/0]+[!?]|[\d,;|])|%|sep=|```).*")


def lines_without_comments(text: str) -> list[str]:
    """Those become empty."""
    may_have_some = any(mark in text for mark in ("#", "%", "=", "`"))
    return (_COMMENT.sub("\n", "\n" + text)[1:] if may_have_some else text).split("\n")


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The one that gives the most numbers."""
    lines = [line[:_JUDGED_LENGTH] for line in lines[:: 1 + len(lines) // _JUDGED_LINES]]
    lines = [line for line in lines if re.search(r"\d", line)]
    text = "\n".join(lines)
    may_be_comma = decimal != "," or re.search(r'"-?[\d.]*,\d+"', text)
    signs = [sign for sign in "\t;|" + "," * bool(may_be_comma) if sign in text]
    rows = {sign: [cells for line in lines for _, cells in split(line, sign)] for sign in (*signs, SPACES)}

    def merit(delimiter: str) -> float:
        cells = (cell for row in rows[delimiter] if len(row) > 1 for cell in row)
        return sum(_merit(cell.strip()) for cell in cells if re.search(r"\d", cell))

    def rows_of_one_width(delimiter: str) -> int:
        return max(Counter(len(row) for row in rows[delimiter] if len(row) > 1).values(), default=0)

    best = max(signs, key=merit, default=SPACES)
    if merit(best) <= 0:
        return SPACES
    # Spaces also cut "1 500" and "about 5" in two, so more numbers alone don't speak for them.
    joined = [cell.strip() for row in rows[best] for cell in row if re.search(r"\d\s+[-+]?\d", cell)]
    do_better = merit(SPACES) > merit(best) and any(kind_of(cell) == Kind.TEXT for cell in joined)
    return SPACES if do_better and rows_of_one_width(SPACES) >= rows_of_one_width(best) else best


@lru_cache(maxsize=1000)
def _merit(cell: str) -> float:
    """A number counts for its delimiter. Numbers that another one would have freed count against it."""
    if kind_of(cell) in (Kind.NUMBER, Kind.QUANTITY):
        return 1
    return -0.1 - sum(kind_of(part.strip()) == Kind.NUMBER for part in re.split(r"[,;|\t]", cell))


def stretches(lines: list[str], delimiter: str, has_points: bool) -> Iterator[Rows | tuple[int, np.ndarray]]:
    """The file in parts: rows of text; or a first line, and the numbers from there on.

    :param has_points: whether the decimal mark is known to be a point.
    """
    done, last = 0, len(lines) - _AT_THE_ENDS
    for start in range(_AT_THE_ENDS, last if has_points else 0, _STRETCH):
        stretch = lines[start : min(start + _STRETCH, last)]
        if (numbers := _plain_numbers(stretch, delimiter)) is not None:
            yield split("\n".join(lines[done:start]), delimiter, done + 1)
            yield start + 1, numbers
            done = start + len(stretch)
    yield split("\n".join(lines[done:]), delimiter, done + 1)


def _plain_numbers(lines: list[str], delimiter: str) -> np.ndarray | None:
    if not lines[0].strip():  # NumPy would warn if all are blank
        return None
    try:
        numbers = np.loadtxt(
            lines, delimiter=None if delimiter == SPACES else delimiter, comments=None, ndmin=2
        )
    except ValueError:
        return None
    return numbers if len(numbers) == len(lines) and np.isfinite(numbers).all() else None


def split(text: str, delimiter: str, first_line: int = 1) -> Rows:
    if delimiter == SPACES:
        return enumerate(map(_words if '"' in text else str.split, text.split("\n")), first_line)
    return _by_csv(text, delimiter, first_line)


def _words(line: str) -> list[str]:
    return [DITTO if word == '"' else word.strip('"') for word in re.findall(r'"[^"\s][^"]*"|\S+', line)]


def _by_csv(text: str, delimiter: str, first_line: int) -> Rows:
    sign = re.escape(delimiter)
    if '"' in text:  # the csv module would take a ditto mark for the start of a quotation
        text = re.sub(rf'(?m)(^|(?<={sign})) *" *(?={sign}|$)', DITTO, text)
    reader, done = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and re.search(rf"\n(.*\d{sign}|.*{sign}-?\d)", "\0".join(cells)):
                raise csv.Error("a quotation mark is not closed, and takes in the rows below")
            yield first_line + done, cells
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f"line {first_line + done}: {error}.") from None
