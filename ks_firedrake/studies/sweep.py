"""A run for each combination of some values."""

import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..analysis.outcome_record import Outcome
from ..cases.build import Case, load_case
from ..cases.input_files import changed_files, refuse_changed_files, stored_checksums
from ..cases.record import protect_users_case_file, write_case
from ..errors import InputError, Interrupted, SolverError
from ..linear.unused import leave_options_to_workers
from ..output.claim import Claim, folder_or_temporary
from ..output.contents import member_folders
from ..output.sweep_folder import Status, SweepFolder
from ..results.plotting import plot
from ..results.sweep import Sweep
from ..runtime.parallel import on_each_rank, on_root
from ..runtime.workers import WorkerLost, Workers, check_count
from ..simulation.simulation import Simulation
from ..storage import files
from ..storage.sweep_table import DONE
from .members import Family, run_member, try_first_step
from .onset import find_onset
from .sweep_plan import Plan, require_one_success, sample_of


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
    :param overwrite: replace what it holds, once a run has taken its first step.
    :param progress: whether to print each run's outcome.
    :raises InputError: for a key that the case does not have, too many runs, or a folder that is not empty.
    """
    source = load_case(case) if isinstance(case, str | os.PathLike) else case
    plan = Plan.of(source, None if values is None else _plain(values), end, stop_when_steady)
    comm = source.comm if isinstance(source, Case) else MPI.COMM_WORLD
    path, keeper = folder_or_temporary(folder, comm)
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


def check_sweep(case: Case) -> None:
    """Raise the InputError with which `sweep` would refuse the case's `[sweep]`, if it has one."""
    if case.sweep:
        Plan.of(case)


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
    path, signals, seconds = comm.bcast(claim.path.absolute()), claim.signals, time_limit or math.inf
    if not all(comm.allgather(path.is_dir())):
        raise InputError(f"not all ranks can see {path}. Choose a folder that all machines share.")
    folder = SweepFolder(path, plan.keys, plan.identity)
    is_resumed = on_root(comm, lambda: _prepare(plan, folder, resume))

    def work() -> bool:
        """Returns whether the folder holds this sweep, which only rank 0 knows."""
        has_begun = False
        with (
            Workers(min(count, len(folder.missing()) or count), comm, signals.pending) as pool,
            suppress(Interrupted),
        ):
            if comm.rank == 0:
                if not is_resumed:
                    if folder.has_results():
                        _try_before_replacing(plan, pool, seconds, say)
                    folder.clear()
                has_begun = True
                _complete(plan, folder, pool, seconds, say)
        return has_begun

    leave_options_to_workers()
    with signals:
        has_begun = comm.bcast(on_each_rank(comm, work))
        signals.has_come(comm)
    if not has_begun:
        raise Interrupted(signals.received)


def _complete(
    plan: Plan, folder: SweepFolder, pool: Workers, seconds: float, say: Callable[[str], None]
) -> None:
    """Make the missing runs, and keep the folder's own files up to date."""
    path, missing = folder.path, folder.missing()
    with files.writing(path):
        (path / files.SWEEP_FIGURE).unlink(missing_ok=True)
    folder.save()
    if plan.case and not (path / files.CASE).exists():
        write_case(plan.case, path, plan.checksums)
    elif plan.checksums:
        files.write_json(path / files.CHECKSUMS, plan.checksums)
    try:
        say(_opening(folder, pool.count))
        _make_runs(plan.family, folder, pool, seconds, say)
        if folder.onset is None:
            folder.onset, folder.onset_kinds = find_onset(plan.family, plan.keys, pool)
    finally:
        pool.stop()
        folder.reread(folder.missing())  # those that were under way have written their own
        folder.save()
        # A resumed sweep may have other solver options. They are recorded once they have worked.
        if plan.case and folder.missing() != missing:
            write_case(plan.case, path, plan.checksums)


def _prepare(plan: Plan, folder: SweepFolder, resume: bool) -> bool:
    """Check the folder against the input files. Returns whether a sweep in it is resumed."""
    written = [path.resolve() for path in (folder.path, *member_folders(folder.path))]
    for key, path in plan.inputs.items():
        if path.resolve() in written:
            raise InputError(
                f"{key}: the sweep would replace {path}, which its runs read. Choose another folder."
            )
    if not (resume and folder.resume()):
        return False
    _compare_inputs(plan, folder)
    return True


def _compare_inputs(plan: Plan, folder: SweepFolder) -> None:
    """Refuse to mix runs from old and new data. A file that no stored run has read may be mended."""
    stored, begun = stored_checksums(folder.path), folder.begun_runs()
    read = [stored_checksums(run).values() for run in begun]
    inputs = {
        key: path
        for key, path in plan.inputs.items()
        if any(not sums or stored.get(key) in sums for sums in read)
    }
    refuse_changed_files(inputs, folder.path)
    runs = f"{len(begun)} of the {len(folder.values)} runs"
    for path in changed_files(inputs, folder.path):
        folder.input_notes.append(f"{path} has changed since {runs} were made.")
    if inputs and not stored:
        folder.input_notes.append(
            f"an earlier release made {runs}, so it is not known whether their input files have changed."
        )


def _try_before_replacing(plan: Plan, pool: Workers, seconds: float, say: Callable[[str], None]) -> None:
    """Raise an error unless some run can take its first step."""

    def attempt(values: dict[str, Any]) -> None:
        try:
            pool.result(pool.submit(try_first_step, plan.family, values, seconds=seconds))
        except WorkerLost as error:
            raise SolverError(f"a run {error}.") from None

    try:
        require_one_success(attempt, sample_of(plan.keys))
    except BaseException:
        say("no run has taken a first step, so the folder keeps its earlier results.")
        raise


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
