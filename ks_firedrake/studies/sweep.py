"""A run for each combination of some values."""

import math
import os
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..analysis.outcome import Outcome
from ..cases.build import Case, load_case, without_empty_tables
from ..cases.record import protect_users_case_file, write_case
from ..cases.sweep_section import swept_values
from ..cases.table import Table
from ..errors import InputError, Interrupted
from ..linear.unused import leave_options_to_workers
from ..output import files
from ..output.claim import Claim
from ..output.figures.summary import plot
from ..output.sweep import DONE, Sweep
from ..output.sweep_folder import Status, SweepFolder
from ..parallel import on_each_rank, on_root
from ..simulation.simulation import Simulation
from ..workers import WorkerLost, Workers, check_count
from .members import CaseFamily, Family, FunctionFamily, run_member
from .onset import find_onset

# If none of so many cases can be read, the mistake is not in their values.
_TRIED_FIRST = 30


def sweep(
    case: Case | str | os.PathLike | Callable[..., Simulation],
    values: Mapping[str, Any] | None = None,
    *,
    end: float | None = None,
    stop_when_steady: bool = False,
    folder: str | os.PathLike | None = None,
    workers: int | None = None,
    time_limit: float | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Sweep:
    """Make a run for each combination of values, and say how each has ended.

    A run that fails stops no other. Ctrl-C ends the work, and returns the sweep so far.

    :param case: a case or its file; or a function that takes the values by name and returns a new Simulation.
    :param values: in place of the case's `[sweep]`: by parameter or dotted key, a list, an array, or a range
        such as `{"from": 1, "to": 10, "count": 5, "log": True}`. The last key varies fastest.
    :param end: of the runs; a function needs it.
    :param stop_when_steady: end each run at a state that is at rest and stable.
    :param folder: where to store the sweep. By default it is a temporary one, which goes with the result.
    :param workers: how many processes; by default one for each core. Under `mpiexec` the ranks decide.
    :param time_limit: the seconds that a run may take.
    :param resume: make only the runs that are not done in that folder.
    :param overwrite: replace what it holds.
    :param progress: whether to print each run's outcome.
    :raises InputError: for a key that the case does not have, too many runs, or a folder that is not empty.
    """
    source = load_case(case) if isinstance(case, str | os.PathLike) else case
    plan = Plan.of(source, None if values is None else _plain(values), end, stop_when_steady)
    comm = source.comm if isinstance(source, Case) else MPI.COMM_WORLD
    keeper = tempfile.TemporaryDirectory(prefix="ks-sweep-") if folder is None and comm.rank == 0 else None
    path = Path(folder or comm.bcast(keeper and keeper.name))
    ways_out = None if resume or overwrite else "Pass resume=True or overwrite=True"
    say = partial(print, flush=True) if progress else lambda _: None
    with Claim(path, comm, ways_out, getattr(source, "path", path)) as claim:
        run_sweep(plan, claim, comm, workers, time_limit, resume, say)
    if folder is not None:
        on_root(comm, lambda: plot(path))
    return Sweep(path, keeper)


def _plain(given: Any) -> Any:
    """As a case file would hold it."""
    if isinstance(given, Mapping):
        return {str(key): _plain(each) for key, each in given.items()}
    if isinstance(given, np.ndarray | np.generic):
        return given.tolist()
    if isinstance(given, list | tuple | range):
        return list(map(_plain, given))
    if not isinstance(given, str | int | float | os.PathLike):
        raise InputError(f"sweep: a value must be a number, a text, a list or a table; not {given!r}.")
    return os.path.abspath(given) if isinstance(given, os.PathLike) else given


@dataclass(frozen=True)
class Plan:
    """A sweep whose input has been checked."""

    family: Family
    keys: dict[str, list[Any]]
    #: With the `[sweep]`; None for a function.
    case: Case | None = None

    @classmethod
    def of(
        cls,
        source: Case | Callable[..., Simulation],
        values: dict[str, Any] | None = None,
        end: float | None = None,
        stop_when_steady: bool = False,
    ) -> "Plan":
        if not isinstance(source, Case):
            if not callable(source) or values is None or end is None:
                raise InputError("sweep: needs a case; or a function, its values and the end of the runs.")
            keys = swept_values(Table(values, "sweep", Path(), []))
            return cls(FunctionFamily(source, float(end), stop_when_steady), keys)
        changes = {"sweep": values, "time.end": end, "time.stop_when_steady": stop_when_steady or None}
        # Frames would take most of a small run's time, and most of a large one's disk.
        changes["output.frames"] = None if source.output.has_own_frames else 1
        recipe = source.recipe().changed({key: each for key, each in changes.items() if each is not None})
        case = recipe.case(comm=source.comm)
        if not case.sweep:
            raise InputError(
                f"{recipe.label}: sweep: is missing. Give it a key and values, as in chi = [1, 2]."
            )
        dotted = {key: case.key_of(key) if key in case.parameters else key for key in case.sweep}
        if len(set(dotted.values())) < len(dotted):
            raise InputError(f"{recipe.label}: sweep: has a parameter twice, by its name and by its key.")
        family = CaseFamily(
            recipe.changed({"sweep": None, "scheme.name": case.resolved["scheme"]["name"]}), dotted
        )
        # Parameters are known to exist, and a user's function might crash on one of their values.
        known = set(map(case.key_of, case.parameters))
        _check_some_case_is_read(family, {key: case.sweep[key] for key in dotted if dotted[key] not in known})
        return cls(family, case.sweep, case)

    @property
    def identity(self) -> dict[str, Any]:
        if isinstance(self.family, FunctionFamily):
            return {"time": [self.family.end, self.family.stop_when_steady]}
        assert self.case
        tables = without_empty_tables(self.case.resolved)
        return {key: each for key, each in tables.items() if key not in ("sweep", "solver")}


def _check_some_case_is_read(family: CaseFamily, keys: dict[str, list[Any]]) -> None:
    """A misspelt key fails them all, and is no reason to start."""
    shape, errors = [len(values) for values in keys.values()], []
    for index in np.random.default_rng(0).permutation(math.prod(shape))[:_TRIED_FIRST]:
        try:
            _ = family.case({key: keys[key][k] for key, k in zip(keys, np.unravel_index(index, shape))}).end
            return
        except InputError as error:
            errors.append(error)
    raise errors[0]


def run_sweep(
    plan: Plan,
    claim: Claim,
    comm: MPI.Comm,
    workers: int | None,
    time_limit: float | None,
    resume: bool,
    say: Callable[[str], None],
) -> None:
    """Write a sweep into the claim's folder, until it is complete or a signal comes."""
    count = check_count(workers)
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be above 0 seconds; it is {time_limit}.")
    if plan.case:
        protect_users_case_file(plan.case, claim.path)
    folder = SweepFolder(claim.path.absolute(), plan.keys, plan.identity)
    if not resume:
        claim.clear()

    def begin() -> None:
        if resume:
            folder.resume()
        with files.writing(claim.path):
            (claim.path / files.SWEEP_FIGURE).unlink(missing_ok=True)
        folder.save()
        if plan.case:
            write_case(plan.case, claim.path)

    def work() -> None:
        missing, signals = folder.missing(), claim.signals
        try:
            with (
                Workers(min(count, len(missing) or count), comm, signals.pending) as pool,
                suppress(Interrupted),
            ):
                if comm.rank == 0:
                    say(_opening(folder, pool.count))
                    _make_runs(plan.family, folder, pool, time_limit or math.inf, say)
                    if folder.onset is None:
                        folder.onset = find_onset(plan.family, plan.keys, pool)
        finally:
            if comm.rank == 0:
                folder.reread(folder.missing())  # those that were under way have written their own
                folder.save()

    on_root(comm, begin)
    leave_options_to_workers()
    with claim.signals:
        on_each_rank(comm, work)
        claim.signals.has_come(comm)


def _opening(folder: SweepFolder, workers: int) -> str:
    runs, missing = len(folder.values), len(folder.missing())
    words = f"{runs} run{'s' * (runs > 1)} over {', '.join(folder.keys)}"
    words += f", with {runs - missing} done already" * (missing < runs)
    return words + f", on {workers} worker{'s' * (workers > 1)}" * bool(missing)


def _make_runs(
    family: Family, folder: SweepFolder, pool: Workers, seconds: float, say: Callable[[str], None]
) -> None:
    tasks = {
        pool.submit(run_member, family, folder.values[index], folder.of_run(index), seconds=seconds): index
        for index in folder.missing()
    }
    count = len(folder.values) - len(tasks)
    for ended in pool.completed(tasks):
        for future in ended:
            index, count = tasks.pop(future), count + 1
            status = _status_of(future, folder.of_run(index))
            folder.enter(index, status)
            values = ", ".join(f"{key} = {_shown(value)}" for key, value in folder.values[index].items())
            verdict = Outcome(**status.outcome) if status.status == DONE else status.status
            say(f"{count:{len(str(len(folder.values)))}}/{len(folder.values)}  {values}: {verdict}")
        folder.save_if_due()


def _status_of(future: Future, path: Path) -> Status:
    try:
        return future.result()
    except WorkerLost as error:
        status = Status.read(path)  # it may have ended in order
        if status.status != DONE:
            status.status = str(error)
            status.write(path)
        return status


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
