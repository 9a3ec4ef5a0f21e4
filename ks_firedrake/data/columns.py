"""Gives a table's columns their roles: the coordinates, the time, and each field's values."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TypeAlias

from ..errors import InputError, unknown
from ..expressions import COORDINATES
from . import column_names as names
from .column_names import Match, folded
from .tables import Column, Table, listed
from .times import time_in, times_in_names

#: For a coordinate, the time or a field: a name in the header, or a number from 1; or False for none.
#: A field may have several, in a list or by a pattern such as "rep*".
Columns: TypeAlias = Mapping[str, str | int | Sequence[str | int]]


@dataclass(frozen=True)
class Request:
    """What a table is read for."""

    #: The fields whose values are wanted, and all of the model's.
    wanted: Sequence[str]
    fields: Collection[str]
    dimension: int
    given: Columns
    #: The fields that are compartments, whose values need no coordinates.
    uniform: Collection[str] = ()

    def __post_init__(self) -> None:
        for key, given in self.given.items():
            for name in _as_list(given) or [None] * (given is not False):
                if name is True or not (isinstance(name, str) or (isinstance(name, int) and name >= 1)):
                    raise InputError(f"columns.{key}: expected a name in the header, or a number from 1.")

    @property
    def axes(self) -> Sequence[str]:
        return COORDINATES[: self.dimension]

    def axes_of(self, name: str) -> Sequence[str]:
        """The coordinates that a value of this field needs."""
        return () if name in self.uniform else self.axes

    def knows(self, name: str) -> bool:
        chosen = [each for given in self.given.values() for each in _as_list(given) if isinstance(each, str)]
        matches = [names.match_name(name, other) for other in (*self.fields, *chosen)]
        matches += [names.match_axis(name, axis, self.dimension) for axis in COORDINATES]
        return any(match is not None for match in (*matches, names.match_time(name)))


def _as_list(given: object) -> list:
    return [] if given is False else list(given) if isinstance(given, list | tuple) else [given]


class Roles:
    """Each role goes to the column that the user has named, or else to the one whose name says it best."""

    def __init__(self, table: Table, request: Request) -> None:
        self._table, self._request = table, request
        #: By coordinate, `t`, or any further key of the user's; and by field.
        self.places: dict[str, Column] = {}
        self.values: dict[str, list[Column]] = {}
        for key, given in sorted(request.given.items(), key=lambda item: item[0] in request.fields):
            columns = [column for name in _as_list(given) for column in self._called(key, name)]
            if key in request.fields:
                self.values[key] = columns
            elif columns:
                self.places[key] = self._only(key, columns)
        for key in (key for key in (*COORDINATES, "t") if key not in request.given):
            best = self._plainest(lambda column, key=key: self._match_place(column, key))  # type: ignore[misc]
            self.places |= {key: self._only(key, best)} if best else {}
        for name in sorted(request.fields, key=lambda name: name not in [c.name for c in table.columns]):
            if name not in request.given:
                self.values[name] = self._plainest(lambda column, name=name: self._match_field(column, name))  # type: ignore[misc]

    @property
    def unused(self) -> list[Column]:
        """Those that hold anything, and have no role."""
        taken = {*self.places.values(), *(column for each in self.values.values() for column in each)}
        return [c for c in self._table.columns if c not in taken and self._table.kinds(c).any()]

    @property
    def spare(self) -> list[Column]:
        """The unused ones that could hold a field."""
        table = self._table
        found = [c for c in self.unused if table.holds_numbers(c)]
        found = [c for c in found if c.index in table.span] or found
        if any(column.name for column in table.columns):
            found = [c for c in found if folded(c.name) not in names.COUNTERS]
        return found

    def _called(self, key: str, name: str | int) -> list[Column]:
        columns = self._table.columns
        if isinstance(name, int):
            found = [column for column in columns if column.number == name]
            if not found:
                raise InputError(f"columns.{key}: the table has only {columns[-1].number} columns.")
            return found
        tests: list[Callable[[Column], bool]] = [
            lambda column: column.name == name,
            lambda column: folded(column.name) == folded(name),
            lambda column: folded(names.split_unit(column.name)[0]) == folded(names.split_unit(name)[0]),
            lambda column: folded(name) in map(folded, (column.above, column.below, _stem(column.name))),
            lambda column: column in spare and fnmatchcase(folded(column.name), folded(name)),
        ]
        spare = [c for c in self.spare if self._could_be_a_field(c)] if "*" in name else []
        for test in tests:
            if found := [column for column in columns if column.name and test(column)]:
                if len(found) > 1 and test is not tests[-1] and not self._belong_together(found):
                    self._only(key, found)
                return found
        raise InputError(f"columns.{key}: {unknown('column', name, filter(None, [c.name for c in columns]))}")

    def _could_be_a_field(self, column: Column) -> bool:
        return all(self._match_place(column, key) is None for key in (*COORDINATES, "t"))

    def _only(self, key: str, columns: list[Column]) -> Column:
        if len(columns) > 1:
            raise InputError(
                f"has {len(columns)} columns that may hold {key}: {listed(columns)}. "
                f"Set columns.{key} to the name or the number of one."
            )
        return columns[0]

    def _plainest(self, match: Callable[[Column], Match | None]) -> list[Column]:
        """Those inside the table come before those beside it."""
        table = self._table
        taken = {*self.places.values(), *(column for each in self.values.values() for column in each)}
        matches = {column: match(column) for column in table.columns if column.name and column not in taken}
        ranks = {c: (c.index not in table.span, rank) for c, rank in matches.items() if rank is not None}
        best = min(ranks.values(), default=None)
        return [column for column, rank in ranks.items() if rank == best]

    def _match_place(self, column: Column, key: str) -> Match | None:
        table, name = self._table, column.name
        if names.split_unit(name)[0] in self._request.fields:
            return None
        # The corner of a matrix: y\x names its rows, and then its columns.
        name = name.partition("\\")[0].strip()
        if key != "t":
            match = names.match_axis(name, key, self._request.dimension)
        elif name == "T" and len(set(table.cells(column))) == 1 and not self._is_in_capitals():
            return None  # more likely a temperature
        else:
            match = None if time_in(name) else names.match_time(name, column.below)
        return match if match == Match.EXACT or table.holds_numbers(column) else None

    def _is_in_capitals(self) -> bool:
        return all(column.name == column.name.upper() for column in self._table.columns)

    def _match_field(self, column: Column, field: str) -> Match | None:
        if column.name != field and column.name in self._request.fields:
            return None
        match = names.match_name(column.name, field)
        if match is not None:  # pandas calls a second u "u.1"
            is_first = any(other.name == f"{column.name}.1" for other in self._table.columns)
            return Match.DESCRIBED if is_first else match
        stems = (_stem(column.name), column.above if self._could_be_a_field(column) else "")
        return Match.DESCRIBED if any(names.match_name(stem, field) is not None for stem in stems) else None

    def _belong_together(self, columns: list[Column]) -> bool:
        return are_replicates(columns) or header_times(columns) is not None


def _stem(name: str) -> str:
    """A field's name, without the time or the replicate's number beside it."""
    time = time_in(name)
    rest = name if time is None else name[: time.start()] + name[time.end() :]
    return names.without_number(names.split_unit(rest.replace("()", "").strip(" _@,-"))[0])


def are_replicates(columns: Sequence[Column]) -> bool:
    """Whether their labels are the same, or differ by a count."""
    labels = [[getattr(column, part) for column in columns] for part in ("above", "name", "below")]
    return all(names.are_numbered(each) for each in labels)


def header_times(columns: Sequence[Column]) -> tuple[list[float], list[str]] | None:
    """The time and its unit for each column, if its labels give them and no other difference."""
    for part in ("name", "above", "below"):
        labels = [getattr(column, part) for column in columns]
        found = times_in_names(labels)
        numbers = set(labels) - {str(count + 1) for count in range(len(set(labels)))}
        # Beside a name, numbers that count or never change are no times.
        if found is None or (
            part != "name" and labels[0][-1].isdigit() and (len(set(labels)) == 1 or not numbers)
        ):
            continue
        if len({_stem(label) for label in labels}) > 1:
            return None
        groups: dict[tuple[float, str], list[Column]] = {}
        for column, time in zip(columns, zip(*found)):
            groups.setdefault(time, []).append(column)
        if all(map(are_replicates, groups.values())):
            return found
    return None
