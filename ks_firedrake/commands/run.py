"""ks-firedrake run"""

from argparse import Namespace

from ..cases.build import Case, load_case
from ..cases.input_files import check_inputs_unchanged
from ..cases.record import CaseRecord, protect_users_case_file
from ..errors import SolverError
from ..output.claim import Claim
from ..output.progress import Progress
from ..simulation.observer import Observer
from ..simulation.simulation import Simulation
from .accuracy import run_to_accuracy
from .console import claim_folder, conclude, introduce, note_failures, say, warn_of_unused_options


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


def main(arguments: Namespace) -> int:
    case = load_case(arguments.case, arguments.set)
    if arguments.accuracy is not None:
        return run_to_accuracy(case, arguments)
    with claim_folder(case, arguments, case.path.stem, "Use --resume or --overwrite") as claim:
        return _run(case, claim, arguments)


def _run(case: Case, claim: Claim, arguments: Namespace) -> int:
    path, signals = claim.path, claim.signals
    folder = case.output.folder(path, arguments.overwrite)
    protect_users_case_file(case, path)
    if arguments.resume:
        check_inputs_unchanged(case, path, ("mesh",))
    simulation = case.simulation()
    guarantees = simulation.guarantees()
    resumed = arguments.resume and folder.resume(simulation, case.end)
    introduce(case, simulation.scheme, simulation.fast_path)
    if case.sweep:
        say("note: this is one run, with the case's own values. `ks-firedrake sweep` makes those of [sweep].")
    note_failures(guarantees)
    if resumed:
        say(f"resuming from step {simulation.steps}, t = {simulation.t:.9g}")
    elif arguments.resume:
        say("no checkpoint yet: starting afresh")

    failure = None
    with signals:
        observers = [signals, folder, CaseRecord(case, path), _OptionWatch(), Progress()]
        try:
            case.run(simulation, observers)
        except SolverError as error:
            if folder.outcome is None:  # the first step has failed, and the folder keeps its earlier results
                say(f"the earlier results in {path} are kept.")
                raise
            failure = error
    if signals.received:
        say(f"interrupted at step {simulation.steps}, with a checkpoint: go on with --resume.")
        return signals.status

    conclude(simulation, path, plots=not arguments.no_plots)
    if failure:
        raise failure
    return 0
