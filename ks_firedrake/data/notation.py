"""How people write a number in a cell: decimal marks, thousands, units and clock times."""

import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np


class Kind(IntEnum):
    """What a cell holds."""

    EMPTY = 0
    NOT_MEASURED = 1
    NUMBER = 2
    #: A number with a unit. It counts as a number in a column of such, and else as text.
    QUANTITY = 3
    TEXT = 4


def _decimals(mark: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+"
    return rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+| ?[x×*] ?10\^[-+]?\d+)?"


_UNIT = r"(?: ?(?P<unit>(?![eE][-+]?\d)(?:[^\W\d_]|[°/])[^\s;|]*))?"
#: By decimal mark. A minus may follow the number.
_NUMBER = {
    mark: re.compile(rf"(?P<number>[-+]?{_decimals(mark, other)}|{_decimals(mark, other)}-){_UNIT}")
    for mark, other in (".,", ",.")
}
CLOCK = re.compile(r"-?\d+:\d\d(?::\d\d)?(?:[.,]\d+)?")
#: These stand where a number belongs: an infinity, a spreadsheet's error, or its formula.
FAILED = re.compile(r"[-+]?(?i:inf|infinity)|#[A-Z/0-9]+[!?]|=[-+(\w].*")
_NOT_MEASURED = ("na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "—")
_AS_ONES = bytes.maketrans(b"0123456789\1", b"11111111110")


def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.EMPTY
    if cell.lower() in _NOT_MEASURED:
        return Kind.NOT_MEASURED
    found = [match for pattern in _NUMBER.values() if (match := pattern.fullmatch(cell))]
    if found:
        return Kind.QUANTITY if all(match["unit"] for match in found) else Kind.NUMBER
    return Kind.NUMBER if CLOCK.fullmatch(cell) or FAILED.fullmatch(cell) else Kind.TEXT


def kinds_in(column: Sequence[str]) -> np.ndarray:
    """Of each cell, with no `QUANTITY` left."""
    shapes = _shapes(column)
    by_shape = {shape: int(kind_of(shape.decode())) for shape in set(shapes)}
    kinds = np.fromiter(map(by_shape.__getitem__, shapes), np.int8, len(shapes))
    has_unit = kinds == Kind.QUANTITY
    is_usual = has_unit.sum() > max(1, np.sum(kinds == Kind.NUMBER))
    kinds[has_unit] = Kind.NUMBER if is_usual else Kind.TEXT
    return kinds


def _shapes(cells: Sequence[str]) -> list[bytes]:
    """The cells with 1 for each digit but a 0 that matters. A million numbers have few such shapes."""
    joined = ("\0" + "\0".join(cells)).encode()
    for zero in (b"\0" + b"0", b"-0", b"0^"):
        joined = joined.replace(zero, zero.replace(b"0", b"\1"))
    return joined.translate(_AS_ONES).split(b"\0")[1 : 1 + len(cells)]


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Those that some cell proves. 1,234 and 1.234 prove none."""
    marks = [marks_of(shape.decode()) for shape in set(_shapes(cells))]
    return {found[0] for found in marks if len(found) == 1}


def marks_of(cell: str) -> list[str]:
    """The decimal marks with which a cell is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def plain_numbers(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """The fast way, for cells that hold no more than digits, a sign, the mark and an exponent."""
    if mark == ",":
        joined = "\0".join(cells)
        if "." in joined:
            return None
        cells = joined.replace(",", ".").split("\0")
    try:
        values = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def quantity(cell: str, mark: str) -> tuple[float, str] | None:
    """The number, and its unit or ""."""
    match = _NUMBER[mark].fullmatch(cell)
    if not match:
        return None
    text = re.sub(r"(?i)d| ?[x×*] ?10\^", "e", match["number"])
    text = re.sub(r"[,' ]", "", text) if mark == "." else re.sub(r"[.' ]", "", text).replace(",", ".")
    value = -float(text[:-1]) if text.endswith("-") else float(text)
    return (value, match["unit"] or "") if np.isfinite(value) else None
