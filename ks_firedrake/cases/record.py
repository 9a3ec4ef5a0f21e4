"""case.toml in an output folder."""

import re
from pathlib import Path

from petsc4py import PETSc

from ..errors import InputError
from ..linear.options import OF_A_SOLVER
from ..output import files
from ..parallel import on_root
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from .build import Case, without_empty_tables
from .document import read_document


class CaseRecord(Observer):
    """Writes case.toml once the folder is ready."""

    def __init__(self, case: Case, folder: Path) -> None:
        self._case, self._path = case, folder / files.CASE

    def start(self, simulation: Simulation, end: float) -> None:
        simulation.notes += on_root(self._case.comm, self._write)

    def _write(self) -> list[str]:
        resolved, notes = self._case.resolved, []
        if self._path.exists():
            first = read_document(self._path).get("initial")
            if first != without_empty_tables(resolved["initial"]):
                notes.append("a resumed run keeps the initial data that it started from.")
                resolved["initial"] = first
        write_case(self._case, self._path.parent)
        return notes


def write_case(case: Case, folder: Path) -> None:
    """With the command line's solver options. Call it on rank 0."""
    for name, value in PETSc.Options().getAll().items():
        prefix, _, rest = name.partition("_")
        key, option = (prefix, rest) if prefix in ("signal", "fluid") else ("density", name)
        # Monitors and viewers don't change the result.
        if re.match(OF_A_SOLVER, option) and not re.search("monitor|view|reason", option):
            case.resolved["solver"][key][option] = True if value in (None, "") else value
    with files.replacing(folder / files.CASE) as partial:
        partial.write_text(case.as_toml(), encoding="utf-8")


def protect_users_case_file(case: Case, folder: Path) -> None:
    """Refuse a folder whose case.toml the user wrote."""

    def check() -> None:
        path = folder / files.CASE
        if path.is_file() and not files.is_stored_case(path):
            raise InputError(
                f"{path} was not written by a run, and would be lost. Choose another output folder."
            )

    on_root(case.comm, check)
