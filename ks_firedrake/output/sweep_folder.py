"""Writes a sweep's folder. Each run keeps a status.json in its own, and the table is made from those."""

import itertools
import json
import re
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..analysis.outcome_record import Outcome
from ..errors import InputError
from ..results.sweep import FORMAT_VERSION, run_folder
from ..storage import files
from ..storage.archive import check_version
from ..storage.sweep_table import DONE, WAITING
from ..storage.table import write_table
from .contents import START_AGAIN, Kind, can_resume, kind_of, member_folders, remove_results

# Writing the table anew takes at most this fraction of the time.
_WRITING_SHARE = 0.01


@dataclass
class Status:
    """What has become of one run."""

    status: str = WAITING
    #: The entries of its outcome.json, and the last row of its diagnostics.
    outcome: dict[str, Any] = field(default_factory=dict)
    row: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def write(self, folder: Path) -> None:
        files.write_json(folder / files.STATUS, vars(self))

    @classmethod
    def read(cls, folder: Path) -> "Status":
        """One that is missing or damaged leaves the run to be made again."""
        with suppress(InputError, TypeError):
            return cls(**files.read_json(folder / files.STATUS))
        return cls()


class SweepFolder:
    """Use it on one rank.

    :param identity: what the runs have in common, by part. A resumed sweep must have the same.
    """

    def __init__(self, path: Path, keys: dict[str, list[Any]], identity: Mapping[str, Any]) -> None:
        self.path, self.keys = path, keys
        self._identity = json.loads(json.dumps({"sweep": list(keys.items()), **identity}, default=str))
        #: For each run, its values by key and its status.
        self.values = [dict(zip(keys, each)) for each in itertools.product(*keys.values())]
        self.statuses = [Status() for _ in self.values]
        #: None until it has been computed.
        self.onset: list[Any] | None = None
        self.onset_kinds: list[str] | None = None
        #: Notes on input files that may differ between the runs. They last when the sweep is resumed.
        self.input_notes: list[str] = []
        self._is_saved, self._saving_due = False, 0.0

    def of_run(self, index: int) -> Path:
        return run_folder(self.path, index, len(self.values))

    def missing(self) -> list[int]:
        return [index for index, each in enumerate(self.statuses) if each.status != DONE]

    def begun_runs(self) -> list[Path]:
        """The folders of the runs that are done, or would go on from a checkpoint."""
        return [
            self.of_run(index)
            for index, status in enumerate(self.statuses)
            if status.status == DONE or (self.of_run(index) / files.CHECKPOINT).exists()
        ]

    def has_results(self) -> bool:
        """Whether starting afresh would replace anything, be it only a run in a subfolder."""
        return bool(kind_of(self.path)) or any(map(kind_of, self._present_runs()))

    def clear(self) -> None:
        """Remove all results, including those from which one of this sweep's runs would resume."""
        for folder in (self.path, *self._present_runs()):
            remove_results(folder)

    def _present_runs(self) -> set[Path]:
        return set(member_folders(self.path)).intersection(map(self.of_run, range(len(self.values))))

    def resume(self) -> bool:
        """Take up what the runs have written. Returns whether there is a sweep to resume."""
        if not can_resume(self.path, Kind.SWEEP):
            if self.has_results():
                raise InputError(f"{self.path} holds runs, but no sweep to resume. {START_AGAIN}")
            return False
        stored = files.read_json(self.path / files.SWEEP)
        if not isinstance(stored, dict):
            raise InputError(f"{self.path / files.SWEEP} is damaged: it is no JSON object.")
        check_version(stored.get("format_version"), FORMAT_VERSION)
        earlier = stored.get("identity", {})
        if changed := [
            key for key in earlier | self._identity if earlier.get(key) != self._identity.get(key)
        ]:
            raise InputError(
                f"{self.path} holds another sweep: it differs in [{'], ['.join(changed)}]. "
                "Resume with the case that wrote it, or start again."
            )
        self.onset, self.onset_kinds = stored.get("onset"), stored.get("onset_kinds")
        self.input_notes = stored.get("input_notes", [])
        self.reread(range(len(self.values)))
        return True

    def reread(self, indices: Any) -> None:
        for index in indices:
            self.enter(index, Status.read(self.of_run(index)))

    def enter(self, index: int, status: Status) -> None:
        self.statuses[index], self._is_saved = status, False

    def save_if_due(self) -> None:
        if not self._is_saved and time.monotonic() >= self._saving_due:
            self.save()

    def save(self) -> None:
        started = time.monotonic()
        rows, renamed = self._rows()
        summary = {"format_version": FORMAT_VERSION, "keys": self.keys, "onset": self.onset}
        summary["onset_kinds"] = self.onset_kinds
        summary |= {"notes": self.input_notes + renamed + self._notes(), "input_notes": self.input_notes}
        summary |= {"identity": self._identity}
        files.write_json(self.path / files.SWEEP, summary)
        write_table(self.path / files.SWEEP_TABLE, rows)
        self._is_saved, self._saving_due = True, started + (time.monotonic() - started) / _WRITING_SHARE

    def _rows(self) -> tuple[list[dict[str, Any]], list[str]]:
        """And notes on the columns that needed another name, as a parameter may be called u_max."""
        entries = [each.name for each in fields(Outcome)]
        own = ["status", *entries, "folder"]
        columns = {name: name for each in self.statuses for name in each.row}
        columns |= {name: f"diagnostics.{name}" for name in own if name in columns}
        keys = {key: f"sweep.{key}" if key in own or key in columns else key for key in self.keys}
        rows = [
            {keys[key]: _as_cell(value) for key, value in values.items()}
            | {"status": each.status}
            | {name: each.outcome.get(name) for name in entries}
            | {column: each.row.get(name) for name, column in columns.items()}
            | {"folder": self.of_run(index).name}
            for index, (values, each) in enumerate(zip(self.values, self.statuses))
        ]
        renamed = [new for old, new in [*keys.items(), *columns.items()] if old != new]
        return rows, [f"two columns would have the same name, so one is called {name}." for name in renamed]

    def _notes(self) -> list[str]:
        """Those of the runs. Of several that differ in their numbers alone, the first stands for all."""
        kinds = defaultdict[str, dict[int, str]](dict)
        for index, each in enumerate(self.statuses):
            for note in each.notes:
                kinds[re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "", note)].setdefault(index, note)
        notes, begun = [], sum(bool(each.row) for each in self.statuses)
        for alike in kinds.values():
            (index, note), *others = alike.items()
            more = f" and {len(others)} more" * bool(others)
            is_general = len(alike) == begun and len(set(alike.values())) == 1
            notes.append(note if is_general else f"in run {index}{more}: {note}")
        return notes


def _as_cell(value: Any) -> Any:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, bool | list | dict) else value
