"""ks-firedrake run"""

import re
from argparse import Namespace
from pathlib import Path

from petsc4py import PETSc

from ..analysis.collapse import collapse_report
from ..cases.build import HEADER, Case, load_case
from ..cases.document import read_document
from ..errors import InputError, SolverError
from ..output import files
from ..output.folder import OutputFolder
from ..output.interruption import StopOnSignal
from ..output.progress import Progress
from ..parallel import on_root
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from .console import introduce, say, warn_of_unused_options


class _CaseRecord(Observer):
    """Writes case.toml once the folder is ready, with the command line's solver options."""

    def __init__(self, case: Case, folder: Path) -> None:
        self._case, self._path = case, folder / files.CASE

    def start(self, simulation: Simulation, end: float) -> None:
        solver = self._case._root.resolved["solver"]
        for name, value in PETSc.Options().getAll().items():
            key, option = (
                ("signal", name.removeprefix("signal_")) if name.startswith("signal_") else ("density", name)
            )
            # Monitors and viewers don't change the result.
            if re.match("(snes|ksp|pc|sub|mg|mat)_", option) and not re.search("monitor|view|reason", option):
                solver[key][option] = True if value in (None, "") else value
        on_root(self._case.comm, self._write)

    def _write(self) -> None:
        resolved = self._case._root.resolved
        if self._path.exists() and (first := read_document(self._path).get("initial")) != resolved["initial"]:
            say("note: a resumed run keeps the initial data that it started from.")
            resolved["initial"] = first
        with files.replacing(self._path) as partial:
            partial.write_text(self._case.as_toml(), encoding="utf-8")


class _OptionWatch(Observer):
    """Reports the options that PETSc has not read by the end of its first Newton iteration."""

    def start(self, simulation: Simulation, end: float) -> None:
        self._first_step, self._warned = simulation.steps, False

    def handle(self, simulation: Simulation) -> None:
        if simulation.diagnostics["newton_iterations"]:
            self.finish(simulation)

    def finish(self, simulation: Simulation) -> None:
        if not self._warned and (simulation.stop_reason or simulation.steps > self._first_step):
            warn_of_unused_options(simulation.scheme)
        self._warned = True


def _protect_users_case_file(folder: Path) -> None:
    path = folder / files.CASE
    if path.is_file() and not path.read_bytes().startswith(HEADER.encode()):
        raise InputError(f"{path} was not written by a run, and would be lost. Choose another output folder.")


def main(arguments: Namespace) -> int:
    case = load_case(arguments.case, arguments.set)
    path = arguments.output or Path("output", case.path.stem)
    folder = OutputFolder(
        path, frames=case.frames, checkpoint_every=case.checkpoint_every, overwrite=arguments.overwrite
    )
    if not arguments.resume:
        folder.check_is_free(case.comm, "Use --resume or --overwrite")
    on_root(case.comm, lambda: _protect_users_case_file(path))

    simulation = case.simulation()
    guarantees = simulation.guarantees()
    resumed = arguments.resume and folder.resume(simulation, case.end)
    introduce(case, simulation.scheme)
    for name in guarantees.failures:
        say(f"note: {name} is not guaranteed: {guarantees[name].reason}.")
    if resumed:
        say(f"resuming from step {simulation.steps}, t = {simulation.t:.9g}")
    elif arguments.resume:
        say("no checkpoint yet: starting afresh")

    failure = None
    with StopOnSignal() as signals:
        observers = [signals, folder, _CaseRecord(case, path), _OptionWatch(), Progress()]
        try:
            simulation.run(case.end, observers, stop_at_density=case.stop_at_density)
        except SolverError as error:
            failure = error
    if signals.received:
        say(f"interrupted at step {simulation.steps}, with a checkpoint: go on with --resume.")
        return 128 + signals.received

    row = simulation.diagnostics
    ending = f"stopped, as {simulation.stop_reason}," if simulation.stop_reason else "done"
    say(f"{ending} at t = {simulation.t:.9g} after {row['step']} steps and {row['wall_time']:.1f} s")
    for name in simulation.fields:
        lowest, highest, mass = (row[f"{name}_{what}"] for what in ("min", "max", "mass"))
        say(f"  {name}: min {lowest:.6g}, max {highest:.6g}, mass {mass:.12g}")
    say(collapse_report(simulation))
    for message in simulation.broken.values():
        say(f"warning: {message}")
    if not arguments.no_plots:
        from ..output.figures.summary import plot

        on_root(case.comm, lambda: plot(path))
    say(f"output in {path}")
    if failure:
        raise failure
    return 0
