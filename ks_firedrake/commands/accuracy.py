"""ks-firedrake run --accuracy"""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from ..cases.build import Case
from ..cases.record import CaseRecord, protect_users_case_file
from ..errors import InputError, SolverError
from ..output import files
from ..output.interruption import StopOnSignal
from ..parallel import on_root
from ..simulation.simulation import Simulation
from ..studies.accuracy import AccuracySearch
from .console import conclude, introduce, note_failures, say, warn_of_unused_options


def run_to_accuracy(case: Case, path: Path, arguments: Namespace) -> int:
    if arguments.resume:
        raise InputError("--accuracy starts each run afresh, and cannot --resume. Use --overwrite.")
    case.output.folder(path, arguments.overwrite).check_is_free(case.comm, "Use --overwrite")
    protect_users_case_file(case, path)
    signals, failures = StopOnSignal(), list[str]()

    def run(variant: Case, simulation: Simulation, is_judged: bool) -> None:
        if is_judged:
            introduce(variant, simulation.scheme)
        stored = [variant.output.folder(path, overwrite=True), CaseRecord(variant, path)] * is_judged
        try:
            simulation.run(variant.end, [signals, *stored], stop_at_density=variant.stop_at_density)
        except SolverError as error:  # the search sees that the run has stopped
            failures.append(str(error))

    search = AccuracySearch(case, arguments.accuracy, run)
    with signals:
        estimate = search.search(lambda found: say(f"  {found}"))
    on_root(case.comm, lambda: files.write_json(path / files.ACCURACY, asdict(estimate)))
    simulation = search.simulation
    warn_of_unused_options(simulation.scheme)
    note_failures(simulation.guarantees())
    for note in simulation.notes + failures:
        say(f"note: {note}")
    conclude(simulation, path, plots=not (arguments.no_plots or signals.received))
    if estimate.reached:
        say(f"accuracy {estimate.accuracy:g} reached with {estimate}")
        return 0
    say(f"accuracy {estimate.accuracy:g} NOT reached: {estimate.reason}. The folder holds {estimate}")
    return 128 + signals.received if signals.received else 1
