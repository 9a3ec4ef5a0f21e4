"""ks-firedrake fit"""

import re
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..cases.build import Case, load_case
from ..cases.record import CaseRecord, protect_users_case_file, write_case
from ..data.observations import Observations
from ..errors import SolverError
from ..output.claim import Claim
from ..output.folder import OutputFolder
from ..results.fit import FitResult
from ..results.run import load_run
from ..runtime.parallel import on_root
from ..storage import files
from ..studies.fitting import Fitting, print_progress
from .console import claim_folder, conclude, introduce, say, warn_of_unused_options

# The best run gets a frame at each time of a field's data, unless those are more.
_MOST_FRAMES = 50


def main(arguments: Namespace) -> int:
    case = load_case(arguments.case, arguments.set)
    with claim_folder(case, arguments, f"{case.path.stem}-fit") as claim:
        protect_users_case_file(case, claim.path)
        fitting = Fitting(case, case.fit)
        introduce(case, fitting.scheme)
        for note in fitting.notes:
            say(f"note: {note}")

        def keep(result: FitResult) -> None:
            print_progress(result)
            _drafted(result, case, claim)
            claim.publish()

        with claim.signals:
            result = fitting.solve(keep, claim.signals, arguments.workers)
            _drafted(result, case, claim)
            claim.publish()
        try:
            if not result.was_interrupted:
                _run_the_best(result, case, claim, fitting.notes, plots=not arguments.no_plots)
        finally:  # whatever has become of that run
            say(f"\n{result}")
    if claim.signals.received:
        say(f"interrupted: the values are in {claim.path / files.FIT}")
        return claim.signals.status
    return 0 if result.converged else 1


def _drafted(result: FitResult, case: Case, claim: Claim) -> Path:
    """A draft with the result, and the case that has its values."""
    case.assign(result.values)
    draft = claim.draft()
    on_root(case.comm, lambda: _write(result, case, draft))
    return draft


def _write(result: FitResult, case: Case, folder: Path) -> None:
    files.write_json(folder / files.FIT, result.as_json())
    write_case(case, folder)


def _run_the_best(result: FitResult, case: Case, claim: Claim, said: list[str], plots: bool) -> None:
    draft, times = claim.draft(), [*(case.output.times or []), *_frame_times(result.data)]
    folder = OutputFolder(draft, frames=case.output.frames, times=times)
    simulation, failure = case.simulation(), None
    with claim.signals:
        try:
            simulation.run(
                max(case.end, result.data.times.max()), [claim.signals, folder, CaseRecord(case, draft)]
            )
        except SolverError as error:
            failure = error
        on_root(case.comm, lambda: _write(result, case, draft))
        claim.publish()
    if claim.signals.received:
        return
    warn_of_unused_options(simulation.scheme)
    # This run may go on beyond the data, and gain more notes. Its steps differ, and so do its notes' numbers.
    known = [_without_numbers(note) for note in (*said, *result.notes)]
    for note in simulation.notes:
        if _without_numbers(note) not in known:
            say(f"note: {note}")
    if plots:
        path = claim.path / files.FIT_FIGURE
        on_root(case.comm, lambda: files.write_figure(path, result.figure(load_run(claim.path))))
    conclude(simulation, claim.path, plots)
    if failure:
        raise failure


def _without_numbers(note: str) -> str:
    return re.sub(r"(?<!\w)-?\d[\d.e+-]*", "", note)


def _frame_times(data: Observations) -> list[float]:
    by_field = [np.unique(data.times[data.fields == name]).tolist() for name in data.names]
    return [t for times in by_field if len(times) <= _MOST_FRAMES for t in times]
