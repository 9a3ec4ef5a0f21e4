"""ks-firedrake fit"""

import signal
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..analysis.fit_result import FitResult
from ..cases.build import load_case
from ..cases.record import CaseRecord, protect_users_case_file
from ..output import files
from ..output.folder import OutputFolder
from ..output.stored_run import load_run
from ..parallel import on_root
from ..studies.fitting import fit, print_progress, write_result
from .console import conclude, introduce, say, warn_of_unused_options

# The best run gets a frame at each time of the data, unless those are more.
_MOST_FRAMES = 50


def main(arguments: Namespace) -> int:
    case = load_case(arguments.case, arguments.set)
    path = arguments.output or Path("output", f"{case.path.stem}-fit")
    case.output.folder(path, arguments.overwrite).check_is_free(case.comm, "Use --overwrite")
    protect_users_case_file(case, path)

    def keep(result: FitResult) -> None:
        print_progress(result)
        write_result(result, path, case.comm)

    result = fit(case, progress=keep)
    write_result(result, path, case.comm)
    if result.was_interrupted:
        say(f"{result}\nthe values are in {path / files.FIT}")
        return 128 + signal.SIGINT

    measured, output = np.unique(result.data.times).tolist(), case.output
    times = [*(output.times or []), *(measured if len(measured) <= _MOST_FRAMES else [])]
    folder = OutputFolder(path, frames=output.frames, times=times, overwrite=True)
    simulation = case.simulation()
    introduce(case, simulation.scheme)
    simulation.run(max(case.end, measured[-1]), [folder, CaseRecord(case, path)])
    write_result(result, path, case.comm)
    warn_of_unused_options(simulation.scheme)
    for note in simulation.notes:
        say(f"note: {note}")
    if not arguments.no_plots:
        from ..output.figures.fit import plot_fit

        on_root(case.comm, lambda: plot_fit(path / files.FIT_FIGURE, result, load_run(path)))
    conclude(simulation, path, plots=not arguments.no_plots)
    say(f"\n{result}")
    return 0 if result.converged else 1
