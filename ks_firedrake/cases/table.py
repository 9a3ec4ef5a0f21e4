"""Typed, forgiving access to one table of a case file, which records the values as used."""

import math
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError, about, unknown
from ..expressions import Expr, as_constant, evaluate
from ..model.operators import MATRIX_FOR_NUMBER
from .document import fold
from .formulas import parse_formula

REQUIRED: Any = object()
# Beyond this, floats no longer hold every whole number.
_LARGEST_COUNT = 1e15

_INFINITE = {
    sign + word: sign.strip("+") + "inf" for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")
}


class Table:
    """Keys match in any letter case and with - for _. `resolved` collects what was read, and defaults."""

    def __init__(self, content: Any, path: str, folder: Path, notes: list[str]) -> None:
        if not isinstance(content, dict):
            raise InputError(f"{path}: expected a table, as in [{path}], not {_shown(content)}.")
        self.path, self.folder, self.notes = path, folder, notes
        self.content: dict[str, Any] = {
            unicodedata.normalize("NFC", key): value for key, value in content.items()
        }
        self.resolved: dict[str, Any] = {}

    def restrict(self, known: Iterable[str], kind: str = "key") -> "Table":
        """Refuse other keys, and respell these."""
        known, respelt = list(known), dict[str, Any]()
        for key, value in self.content.items():
            alike = [key] if key in known else [name for name in known if fold(name) == fold(key)]
            if len(alike) != 1:
                raise InputError(f"{self._dotted(key)}: {unknown(kind, key, known)}")
            if alike[0] in respelt:
                raise InputError(f"{self._dotted(alike[0])}: is given twice, in different spellings.")
            respelt[alike[0]] = value
        self.content = respelt
        return self

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def _dotted(self, key: str) -> str:
        return f"{self.path}.{key}".lstrip(".")

    @contextmanager
    def value(self, key: str, default: Any = REQUIRED) -> Iterator[Any]:
        with about(self._dotted(key)):
            if default is REQUIRED and key not in self.content:
                raise InputError("is missing.")
            yield self.content.get(key, default)

    def keep(self, key: str, value: Any) -> Any:
        if value is not None:
            self.resolved[key] = value
        return value

    def table(self, key: str, known: Iterable[str] | None = None, required: bool = False) -> "Table":
        with self.value(key, REQUIRED if required else {}) as content:
            pass
        inner = Table(content, self._dotted(key), self.folder, self.notes)
        self.resolved[key] = inner.resolved
        return inner if known is None else inner.restrict(known)

    def number(self, key: str, default: Any = REQUIRED, above: float = -math.inf) -> Any:
        with self.value(key, default) as value:
            value = None if value is None else as_number(value)
            if value is not None and value <= above:
                raise InputError(f"must be above {above:g}; it is {value:g}.")
            return self.keep(key, value)

    def numbers(self, key: str, default: Any = REQUIRED) -> list[float]:
        with self.value(key, default) as value:
            if isinstance(value, list) and not 1 <= len(value) <= 3:
                raise InputError(
                    f"expected one to three coordinates, not {len(value)}. A decimal comma? Write 0.5."
                )
            return self.keep(
                key, [as_number(item) for item in (value if isinstance(value, list) else [value])]
            )

    def series(self, key: str) -> list[float]:
        """Any number of numbers."""
        with self.value(key) as value:
            return self.keep(
                key, [as_number(item) for item in (value if isinstance(value, list) else [value])]
            )

    def count(self, key: str, default: Any = REQUIRED, least: int = 1, several: bool = False) -> Any:
        with self.value(key, default) as value:
            if several and isinstance(value, list):
                return self.keep(key, [_count(item, least) for item in value])
            return None if value is None else self.keep(key, _count(value, least))

    def flag(self, key: str, default: bool) -> bool:
        with self.value(key, default) as value:
            if str(value).lower() not in ("true", "false"):
                raise InputError(f"expected true or false, not {_shown(value)}.")
            return self.keep(key, str(value).lower() == "true")

    def text(self, key: str, default: Any = REQUIRED) -> Any:
        with self.value(key, default) as value:
            if value is not None and not isinstance(value, str):
                raise InputError(f"expected text in quotes, not {_shown(value)}.")
            return self.keep(key, value)

    def choice(self, key: str, choices: Iterable[str], default: Any = REQUIRED, kind: str = "") -> Any:
        given = self.text(key, default)
        if given is None:
            return None
        by_fold = {fold(choice): choice for choice in choices}
        with self.value(key, default):
            if fold(given) not in by_fold:
                raise unknown(kind or key, given, by_fold.values())
        return self.keep(key, by_fold[fold(given)])

    def file(self, key: str) -> Path:
        return Path(self.keep(key, str(self.locate(self.text(key)))))

    def locate(self, name: str) -> Path:
        """Relative to the case file. An accent may be stored composed or not, by the system that saved it."""
        forms = [
            name,
            *(unicodedata.normalize(form, name) for form in ("NFC", "NFD")),
            name.replace("\\", "/"),
        ]
        paths = [(self.folder / form).absolute() for form in forms]
        return next((path for path in paths if path.exists()), paths[0])

    def formula(
        self, key: str, names: Mapping[str, Expr], default: Any = REQUIRED, random: bool = False
    ) -> Expr:
        with self.value(key, default) as value:
            return self._parsed(self.keep(key, _as_written(value)), names, random=random)

    def term(self, key: str, names: Mapping[str, Expr], default: Any = REQUIRED) -> Expr:
        """A formula that may hold gradients and integrals."""
        with self.value(key, default) as value:
            if isinstance(value, list) and any(isinstance(row, list) for row in value):
                raise InputError(MATRIX_FOR_NUMBER)
            if isinstance(value, list):
                raise InputError("is a vector, where a number or a formula belongs.")
            return self._parsed(self.keep(key, _as_written(value)), names, operators=True)

    def coefficient(
        self, key: str, names: Mapping[str, Expr], default: Any = REQUIRED
    ) -> Expr | list[list[Expr]]:
        """Such a formula, or a list of rows of them."""
        rows = self.content.get(key)
        if not (isinstance(rows, list) and rows and all(isinstance(row, list) for row in rows)):
            return self.term(key, names, default)
        with self.value(key):
            rows = self.keep(key, [[_as_written(entry) for entry in row] for row in rows])
            return [[self._parsed(entry, names, operators=True) for entry in row] for row in rows]

    def limits(self, key: str, names: Mapping[str, Expr]) -> list[Expr]:
        """A list of formulas, any of which may be inf or -inf instead."""
        with self.value(key) as value:
            if not isinstance(value, list):
                raise InputError(f"expected a list, as in [0, 1], not {_shown(value)}.")
            # As text, they can stand in JSON too.
            infinite = [_INFINITE.get(str(end).lower().replace("−", "-")) for end in value]
            ends = self.keep(key, [text or _as_written(end) for text, end in zip(infinite, value)])
            return [self._parsed(float(end) if text else end, names) for text, end in zip(infinite, ends)]

    def vector(self, key: str, names: Mapping[str, Expr]) -> list[Expr] | Expr:
        """A list of such formulas, or one alone."""
        with self.value(key) as value:
            if not isinstance(value, list):
                whole = self._parsed(self.keep(key, _as_written(value)), names, operators=True)
                return whole if whole.ufl_shape else [whole]
            parts = self.keep(key, [_as_written(part) for part in value])
            return [self._parsed(part, names, operators=True) for part in parts]

    def _parsed(self, value: str | float, names: Mapping[str, Expr], **allowed: bool) -> Expr:
        return (
            parse_formula(value, names, self.notes, **allowed)
            if isinstance(value, str)
            else as_constant(value)
        )


def _as_written(value: Any) -> str | float:
    return value if isinstance(value, str) else as_number(value)


def _shown(value: Any) -> str:
    return "a table" if isinstance(value, dict) else "a list" if isinstance(value, list) else repr(value)[:60]


def as_number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"expected a number, not {_shown(value)}.")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError("is too large.")
    number = float(evaluate(parse_formula(value, {})) if isinstance(value, str) else value)
    if not math.isfinite(number):
        raise InputError(f"must be finite; it is {number}.")
    return number


def _count(value: Any, least: int) -> int:
    number = as_number(value)
    if number != int(number) or number < least:
        raise InputError(f"must be a whole number from {least} up; it is {number:g}.")
    if number > _LARGEST_COUNT:
        raise InputError(f"is too large: {number:g}.")
    return int(number)
