"""One run of a sweep, as a worker makes it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..analysis.outcome_record import COLLAPSE
from ..analysis.stability import Start
from ..cases.build import Case, Recipe
from ..cases.input_files import checksum, input_files
from ..cases.record import CaseRecord
from ..errors import InputError, OutputError, SolverError
from ..linear.unused import unused_option_notes
from ..model.equations import Model
from ..output.contents import remove_results
from ..output.folder import OutputFolder
from ..output.interruption import StopOnSignal
from ..output.sweep_folder import Status
from ..schemes.scheme import Scheme
from ..simulation.simulation import Simulation
from ..storage import files
from ..storage.sweep_table import DONE

Values = Mapping[str, Any]
Result = TypeVar("Result")
_FAILED = "failed: "


class LastResult(Generic[Result]):
    """A cache of one entry. Consecutive tasks of a worker often need the same large object."""

    def __init__(self) -> None:
        self._entry: dict[str, Result] = {}

    def get(self, key: str, compute: Callable[[], Result]) -> Result:
        if key not in self._entry:
            self._entry.clear()
            self._entry[key] = compute()
        return self._entry[key]


# The mesh and its graphs, and the notes from building them.
_LAST_SCHEME = LastResult[tuple[Scheme, list[str]]]()
_LAST_START = LastResult[Start]()


@dataclass(frozen=True)
class CaseFamily:
    """The runs of a case with other values for some keys."""

    recipe: Recipe
    #: For each swept key, where it stands in the case.
    dotted: dict[str, str]
    #: The checksum of each input file when the sweep began.
    checksums: dict[Path, str]

    def case(self, values: Values) -> Case:
        return self.recipe.case({self.dotted[key]: value for key, value in values.items()})

    def simulation(self, values: Values) -> Simulation:
        return _simulation(self.case(values))

    def model_and_start(self, values: Values) -> tuple[Model, Start]:
        """A run's model and its start. Runs with the same mesh and initial data share the start."""
        case = self.case(values)
        tables = repr([case.resolved[name] for name in ("mesh", "initial")])
        used = [float(value) for name, value in case.parameters.items() if name in re.split(r"\W", tables)]
        return case.model, _LAST_START.get(tables + repr(used), lambda: Start.of(_simulation(case)))

    def run(self, values: Values, path: Path, signals: StopOnSignal) -> Status:
        case = self.case(values)
        for file in input_files(case).values():
            if file in self.checksums and self.checksums[file] != checksum(file):
                raise InputError(f"{file} has changed since the sweep began.")
        simulation, folder = _simulation(case), case.output.folder(path, overwrite=True)
        status = _status(
            simulation, folder, lambda: case.run(simulation, [signals, folder, CaseRecord(case, path)])
        )
        status.notes[:0] = case.notes
        return status


def _simulation(case: Case) -> Simulation:
    tables, known = repr([case.resolved[name] for name in ("mesh", "scheme", "solver")]), len(case.notes)
    scheme, case.notes[known:] = _LAST_SCHEME.get(tables, lambda: (case.build_scheme(), case.notes[known:]))
    return case.simulation(scheme.for_model(case.model))


@dataclass(frozen=True)
class FunctionFamily:
    """The runs of the simulations that a function makes."""

    function: Callable[..., Simulation]
    end: float
    stop_when_steady: bool

    def simulation(self, values: Values) -> Simulation:
        simulation = self.function(**values)
        if not isinstance(simulation, Simulation) or simulation.steps:
            raise InputError("the function must return a new Simulation, which has not run yet.")
        return simulation

    def model_and_start(self, values: Values) -> tuple[Model, Start]:
        """A run's model and its start."""
        simulation = self.simulation(values)
        return simulation.scheme.model, Start.of(simulation)

    def run(self, values: Values, path: Path, signals: StopOnSignal) -> Status:
        simulation, folder = self.simulation(values), OutputFolder(path, frames=1, overwrite=True)
        return _status(
            simulation,
            folder,
            lambda: simulation.run(self.end, [signals, folder], stop_when_steady=self.stop_when_steady),
        )


Family = CaseFamily | FunctionFamily


class _CannotResume(Exception):
    """What an earlier try has left is damaged."""


def try_first_step(family: Family, values: Values) -> None:
    """Raise the error that the run would meet by the end of its first step. Nothing is written."""
    try:
        family.simulation(values).step()
    except (InputError, SolverError):
        raise
    except Exception as error:
        raise InputError(f"{type(error).__name__}: {error}") from None


def run_member(family: Family, values: Values, path: Path) -> Status:
    """Whatever goes wrong is its status. It goes on from its checkpoint, if it has one."""
    with StopOnSignal() as signals:
        try:
            try:
                status = family.run(values, path, signals)
            except _CannotResume:
                remove_results(path)
                status = family.run(values, path, signals)
        except Exception as error:
            status = Status(failure_of(error))
    # Ctrl-C also ends a compiler, which is no failure of the run.
    if signals.received or (status.status != DONE and signals.pending()):
        status.status = "was interrupted"
    files.release(path)
    status.write(path)
    return status


def _status(simulation: Simulation, folder: OutputFolder, run: Callable[[], Any]) -> Status:
    notes, status = list(simulation.notes), DONE
    if (folder.path / files.CHECKPOINT).exists():
        try:
            folder.resume(simulation)
        except InputError:
            raise _CannotResume from None
        earlier = Status.read(folder.path)
        if not earlier.status.startswith(_FAILED):  # its notes are about steps that will not be made again
            notes += earlier.notes
    else:
        remove_results(folder.path)
    try:
        run()
    except SolverError as error:  # no solver can follow a blow-up to its end
        status = DONE if folder.outcome and folder.outcome.outcome == COLLAPSE else failure_of(error)
    notes += [*simulation.guarantees().notes, *simulation.notes, *simulation.broken.values()]
    notes += unused_option_notes(simulation.scheme.unused_options())
    return Status(status, vars(folder.outcome), simulation.diagnostics, list(dict.fromkeys(notes)))


def failure_of(error: Exception) -> str:
    """A status, in one line."""
    is_ours = isinstance(error, InputError | SolverError | OutputError)
    cause = str(error.args[0]) if is_ours else f"{type(error).__name__}: {error}"
    return _FAILED + " ".join(cause.split())
