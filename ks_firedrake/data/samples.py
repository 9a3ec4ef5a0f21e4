"""Values at points and times, from a table in any of its layouts."""

from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..expressions import COORDINATES
from . import column_names as names
from .columns import Request, Roles, are_replicates, header_times
from .delimited import SPACES
from .notation import Kind, marks_of, quantity
from .tables import Column, Table, listed
from .times import in_one_unit


@dataclass
class Samples:
    """One field's measured values."""

    values: np.ndarray
    #: For each value: its coordinates, `t` if there is one, and what further columns were asked for.
    places: dict[str, np.ndarray]
    #: For each value, its row in the table.
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))

    def where(self, chosen: np.ndarray) -> "Samples":
        places = {key: along[chosen] for key, along in self.places.items()}
        return Samples(self.values[chosen], places, self.rows[chosen])


class SampleReader:
    """A row for each point and time; or a column for each time, for each replicate, or for each position.

    :param time_unit: the model's, if the user has given it.
    """

    def __init__(self, table: Table, request: Request, time_unit: str | None) -> None:
        self.table, self.roles = table, Roles(table, request)
        self._request, self._time_unit = request, time_unit
        self._said: dict[str, str] = {}
        self._read: dict[str, np.ndarray] = {}

    def read(self) -> dict[str, Samples]:
        self._complete_roles()
        self._check_cells_are_in_their_columns()
        found = {name: self._samples(name) for name in self._request.wanted if self.roles.values.get(name)}
        found = {name: samples for name, samples in found.items() if len(samples.values)}
        if not found:
            raise InputError(f"has no values of {' or '.join(self._request.wanted)}.")
        return found

    def remarks(self) -> list[str]:
        """Which column became what, and what was left out."""
        keys = [key for key in (*COORDINATES, "t", *self._said) if key in self._said]
        others = [c for name, each in self.roles.values.items() if name not in self._said for c in each]
        unused = sorted(self.roles.unused + others, key=lambda column: column.index)
        found = [", ".join(f"{key} from {self._said[key]}" for key in dict.fromkeys(keys))]
        return found + [f"left out {listed(unused)}"] * bool(unused) + self.table.remarks()

    def _complete_roles(self) -> None:
        """By elimination, where the names leave one reading."""
        roles, request, wanted = self.roles, self._request, self._request.wanted
        has_values = any(roles.values.get(name) for name in wanted)
        lacks_x = request.dimension == 1 and {"x", "t"}.isdisjoint([*roles.places, *request.given])
        if lacks_x and len(roles.spare) == 2 - has_values and self._is_sorted(roles.spare[0]):
            roles.places["x"] = roles.spare[0]
        if has_values or all(name in request.given for name in wanted):
            return
        spare, beyond = (
            roles.spare,
            [axis for axis in COORDINATES[request.dimension :] if axis in roles.places],
        )
        if not spare and len(beyond) == 1:  # as in a plot's X and Y
            spare = [roles.places.pop(beyond[0])]
        if not spare:
            spare = [column for each in roles.values.values() for column in each]
        replicates = [column for column in spare if not names.without_number(column.name) and column.name]
        if len(replicates) > 1 and names.names_replicates(replicates[0].name) and are_replicates(replicates):
            spare = replicates
        is_one_field = len(spare) == 1 or (
            bool(spare) and (self._across(spare) is not None or self._are_called_replicates(spare))
        )
        if len(wanted) == 1 and is_one_field:
            roles.values = {name: [] for name in roles.values} | {wanted[0]: spare}
            return
        several = is_one_field and len(spare) > 1
        raise InputError(
            f"has no column for {' or '.join(wanted)}, among {listed(self._all_columns())}. "
            f"Say which is which, as in columns = {{ {self._example_roles(spare, several)} }}."
        )

    def _example_roles(self, spare: list[Column], several: bool) -> str:
        """Suggest a column for each missing role, in the table's order. Error bars are never suggested."""
        candidates = [self._as_typed(column) for column in spare if not names.is_statistic(column.name)]
        axes = [axis for axis in self._request.axes if axis not in self.roles.places]
        field_name = self._request.wanted[0]
        example = dict.fromkeys([*axes, field_name], '"..."')
        example |= {field_name: '"*"'} if several else dict(zip(example, candidates))
        return ", ".join(f"{role} = {column}" for role, column in example.items())

    def _all_columns(self) -> list[str]:
        is_empty = {column: not self.table.kinds(column).any() for column in self.table.columns}
        return [
            f"{column}{' (empty)' * empty}" for column, empty in is_empty.items() if column.name or not empty
        ]

    @staticmethod
    def _as_typed(column: Column) -> str:
        return f'"{column.name}"' if column.name else str(column.number)

    def _is_sorted(self, column: Column) -> bool:
        steps = np.diff(self.table.numbers(column))
        steps = steps[~np.isnan(steps)]
        return bool(steps.any() and (np.all(steps >= 0) or np.all(steps <= 0)))

    def _are_called_replicates(self, columns: list[Column]) -> bool:
        is_said = all(names.names_replicates(f"{column.name} {column.below}") for column in columns)
        is_one_name = len({column.name for column in columns}) == 1 and bool(columns[0].name)
        return (is_said or is_one_name) and are_replicates(columns)

    def _across(self, columns: list[Column]) -> tuple[str, np.ndarray] | None:
        """What varies from column to column, if the header gives its values: the time, or a coordinate."""
        places = self.roles.places
        missing = [axis for axis in self._request.axes if axis not in places]
        if missing:
            labels = [column.name for column in columns]
            if len(missing) > 1 or not places or not all(map(marks_of, labels)):
                return None
            found = [quantity(label, marks_of(label)[0]) for label in labels]
            is_plain = all(found) and len({each[1] for each in found if each}) == 1 < len(columns)
            return (missing[0], np.array([each[0] for each in found if each])) if is_plain else None
        times = None if "t" in places or self._request.given.get("t") is False else header_times(columns)
        if times is None:
            return None
        values, unit = in_one_unit(
            np.array(times[0]), times[1], names.time_unit_in(columns[0].above), self._time_unit
        )
        self._said["t"] = f"the header{unit}"
        return "t", values

    def _samples(self, name: str) -> Samples:
        columns, table = self.roles.values[name], self.table
        across = self._across(columns)
        is_listed = not isinstance(self._request.given.get(name, ""), str) or "*" in str(
            self._request.given.get(name)
        )
        if not (across or is_listed or are_replicates(columns)):
            raise InputError(
                f"has {len(columns)} columns that may hold {name}: {listed(columns)}. "
                f"Set columns.{name} to one, or to a list of replicates."
            )
        self._said[name] = listed(columns) + " as replicates" * (len(columns) > 1 and not across)
        count = len(table.rows)
        places = {key: np.tile(self._place(key), len(columns)) for key in self.roles.places}
        if across:
            places[across[0]] = np.repeat(across[1], count)
            self._said.setdefault(across[0], "the header")
        values = np.concatenate([table.numbers(column) for column in columns])
        samples = Samples(values, places, np.tile(np.arange(count), len(columns)))
        return self._placed(samples.where(~np.isnan(values)), name)

    def _place(self, key: str) -> np.ndarray:
        if key not in self._read:
            column, unit = self.roles.places[key], ""
            if key == "t":
                stated = names.time_unit_in(column.name) or column.below.strip("()[]")
                values, unit = in_one_unit(*self.table.quantities(column), stated, self._time_unit)
            else:
                values = self.table.numbers(column)
            self._said[key] = f"{column}{unit}"
            self._read[key] = self._filled_down(values, column) if key in (*COORDINATES, "t") else values
        return self._read[key]

    def _filled_down(self, values: np.ndarray, column: Column) -> np.ndarray:
        """Merged cells leave a CSV file with each value in the first row of its group."""
        starts = np.flatnonzero(self.table.kinds(column) != Kind.EMPTY)
        lengths = np.diff(starts, append=len(values))
        if len(starts) == 0 or starts[0] > 0 or lengths.min() < 2:
            return values
        self.table.choices.append(f"an empty cell of {column} repeats the one above")
        return np.repeat(values[starts], lengths)

    def _placed(self, samples: Samples, name: str) -> Samples:
        """Each value needs its place. Only a sum below the table has none."""
        request = self._request
        if name not in request.uniform:
            check_axes(samples, request.dimension)
        is_missing = {
            key: np.isnan(samples.places[key])
            for key in (*request.axes_of(name), "t")
            if key in samples.places
        }
        is_nowhere = np.all(list(is_missing.values()), axis=0)
        is_sum = is_nowhere & (samples.rows > samples.rows[~is_nowhere].max(initial=0))
        if is_sum.any():
            lines = np.unique(self.table.sheet.lines[self.table.rows[samples.rows[is_sum]]]).tolist()
            self.table.choices.append(f"left out line {listed(lines)}, with no place")
        for key, missing in is_missing.items():
            for row in samples.rows[missing & ~is_sum][:1]:
                place = self.table.place(row, self.roles.places[key])
                raise InputError(f"{place}: has a value of {name} without its {key}.")
        return samples.where(~is_sum)

    def _check_cells_are_in_their_columns(self) -> None:
        """A decimal comma adds a cell to its row, and between spaces an empty cell cannot be seen."""
        table, sheet = self.table, self.table.sheet
        named = [column.index for column in table.columns if column.name]
        if not named or sheet.delimiter not in (",", SPACES):
            return
        width, widths = max(named) + 1, sheet.widths[table.rows]
        if table.header is not None and sheet.delimiter == ",":
            width = max(width, sheet.widths[table.header])
        if width < sheet.cells.shape[1]:
            for row in table.rows[sheet.kinds[table.rows, width] == Kind.NUMBER][:1]:
                hint = ' If its commas are decimal marks, set decimal = ",".' * (sheet.delimiter == ",")
                raise InputError(
                    f"line {sheet.lines[row]} has {sheet.widths[row]} cells, "
                    f"and the header has {width}.{hint}"
                )
        numeric = max(column.index for column in table.columns if table.holds_numbers(column)) + 1
        is_short = (widths < numeric) & (widths > len(self.roles.places))
        for row in table.rows[is_short & (sheet.delimiter == SPACES)][:1]:
            raise InputError(
                f"line {sheet.lines[row]} has {sheet.widths[row]} of {numeric} cells, and spaces do not show "
                "which is empty. Write NA there."
            )


def check_axes(samples: Samples, dimension: int) -> None:
    """Refuse data that lack one of the mesh's coordinates, or vary along one that it does not have."""
    for axis in COORDINATES[:dimension]:
        if axis not in samples.places:
            raise InputError(f'has no column for {axis}. Name it, as in columns = {{ {axis} = "..." }}.')
    for axis in COORDINATES[dimension:]:
        along = samples.places.get(axis, np.empty(0))
        if len(np.unique(along[~np.isnan(along)])) > 1:
            raise InputError(
                f"has a column for {axis}, which a {dimension}D mesh does not have. "
                f"Give it its role in columns, or average over it with columns.{axis} = false."
            )
