"""case.toml in an output folder."""

import re
from pathlib import Path

from petsc4py import PETSc

from ..errors import InputError
from ..linear.options import OF_A_SOLVER
from ..output.contents import is_named_like_a_result, kind_of
from ..output.folder import has_failed
from ..runtime.parallel import on_root
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from ..storage import files
from .build import Case, without_empty_tables
from .document import read_document
from .input_files import changed_files, checksums, input_files, stored_checksums


class CaseRecord(Observer):
    """Writes case.toml. Beside earlier results it waits for the first step, which shows that the case works.

    It must follow the folder's own observer in the list.
    """

    def __init__(self, case: Case, folder: Path) -> None:
        self._case, self._folder, self._is_written = case, folder, False

    def start(self, simulation: Simulation, end: float) -> None:
        if on_root(self._case.comm, lambda: kind_of(self._folder)) is None:
            self.handle(simulation)

    def handle(self, simulation: Simulation) -> None:
        if not self._is_written:
            simulation.notes += on_root(self._case.comm, self._write)
            self._is_written = True

    def finish(self, simulation: Simulation) -> None:
        if not has_failed(simulation):
            self.handle(simulation)

    def _write(self) -> list[str]:
        case, folder = self._case, self._folder
        if not (folder / files.CASE).exists():
            write_case(case, folder)
            return []
        note = "a resumed run keeps the initial data that it started from."
        changed = changed_files(input_files(case, ("initial",)), folder)
        notes = [f"{path} has changed, but {note}" for path in changed]
        first = read_document(folder / files.CASE).get("initial")
        if first != without_empty_tables(case.resolved["initial"]):
            notes, case.resolved["initial"] = [note], first
        kept = {key: value for key, value in stored_checksums(folder).items() if key.startswith("initial.")}
        write_case(case, folder, checksums(input_files(case)) | kept)
        return notes


def write_case(case: Case, folder: Path, known_checksums: dict[str, str] | None = None) -> None:
    """Store the case, the command line's solver options and the input files' checksums. Call it on rank 0."""
    if sums := known_checksums or checksums(input_files(case)):
        files.write_json(folder / files.CHECKSUMS, sums)
    for name, value in PETSc.Options().getAll().items():
        prefix, _, rest = name.partition("_")
        key, option = (prefix, rest) if prefix in ("signal", "fluid") else ("density", name)
        # Monitors and viewers don't change the result.
        if re.match(OF_A_SOLVER, option) and not re.search("monitor|view|reason", option):
            case.resolved["solver"][key][option] = True if value in (None, "") else value
    with files.replacing(folder / files.CASE) as partial:
        partial.write_text(case.as_toml(), encoding="utf-8")


def protect_users_case_file(case: Case, folder: Path) -> None:
    """Refuse a folder in which the results would replace a case file or a data file of the user's."""

    def check() -> None:
        path = folder / files.CASE
        if path.is_file() and not files.is_stored_case(path):
            raise InputError(
                f"{path} was not written by a run, and would be lost. Choose another output folder."
            )
        for key, path in input_files(case, ("mesh", "initial", "fit", "sweep")).items():
            if is_named_like_a_result(path, folder):
                raise InputError(f"{key}: the results would replace {path}. Choose another output folder.")

    on_root(case.comm, check)
