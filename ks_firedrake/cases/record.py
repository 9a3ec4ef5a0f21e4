"""case.toml in an output folder."""

import re
from pathlib import Path

from petsc4py import PETSc

from ..errors import InputError
from ..output import files
from ..parallel import on_root
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from .build import HEADER, Case, without_empty_tables
from .document import read_document


class CaseRecord(Observer):
    """Writes case.toml once the folder is ready, with the command line's solver options."""

    def __init__(self, case: Case, folder: Path) -> None:
        self._case, self._path = case, folder / files.CASE

    def start(self, simulation: Simulation, end: float) -> None:
        solver = self._case.resolved["solver"]
        for name, value in PETSc.Options().getAll().items():
            prefix, _, rest = name.partition("_")
            key, option = (prefix, rest) if prefix in ("signal", "fluid") else ("density", name)
            # Monitors and viewers don't change the result.
            is_for_a_solver = re.match("(snes|ksp|pc|sub|mg|mat|fieldsplit)_", option)
            if is_for_a_solver and not re.search("monitor|view|reason", option):
                solver[key][option] = True if value in (None, "") else value
        simulation.notes += on_root(self._case.comm, self._write)

    def _write(self) -> list[str]:
        resolved, notes = self._case.resolved, []
        if self._path.exists():
            first = read_document(self._path).get("initial")
            if first != without_empty_tables(resolved["initial"]):
                notes.append("a resumed run keeps the initial data that it started from.")
                resolved["initial"] = first
        with files.replacing(self._path) as partial:
            partial.write_text(self._case.as_toml(), encoding="utf-8")
        return notes


def protect_users_case_file(case: Case, folder: Path) -> None:
    """Refuse a folder whose case.toml the user wrote."""

    def check() -> None:
        path = folder / files.CASE
        if path.is_file() and not path.read_bytes().startswith(HEADER.encode()):
            raise InputError(
                f"{path} was not written by a run, and would be lost. Choose another output folder."
            )

    on_root(case.comm, check)
