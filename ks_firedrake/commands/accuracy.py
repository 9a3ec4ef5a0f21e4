"""ks-firedrake run --accuracy"""

from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path

from ..cases.build import Case
from ..cases.record import CaseRecord, protect_users_case_file
from ..errors import InputError, SolverError
from ..output.claim import Claim
from ..output.contents import kind_of
from ..runtime.parallel import on_root
from ..simulation.diagnostics import Row
from ..simulation.simulation import Simulation
from ..storage import files
from ..studies.accuracy import AccuracySearch, Estimate
from ..studies.compared_run import VANISHED
from ..system.notes import UNRESOLVED
from .console import claim_folder, conclude, introduce, note_failures, say, warn_of_unused_options


class _Rounds:
    """Keeps the last finished round in the folder, while the next one is written into a draft."""

    def __init__(self, claim: Claim) -> None:
        self._claim = claim
        self._drafted: tuple[Simulation, Path] | None = None
        #: The run that the folder holds, and its estimate.
        self.kept: tuple[Simulation, Estimate] | None = None
        self.failures: list[SolverError] = []

    def run(self, variant: Case, simulation: Simulation, is_judged: bool) -> list[Row]:
        observers: list[object] = [self._claim.signals]
        if is_judged:
            introduce(variant, simulation.scheme, simulation.fast_path)
            draft = self._claim.draft()
            observers += [variant.output.folder(draft, overwrite=True), CaseRecord(variant, draft)]
            self._drafted = simulation, draft
        try:
            # Runs are compared at time.end, so stop_when_steady is left out: each would stop at another time.
            return simulation.run(variant.end, observers, stop_at_density=variant.stop_at_density)
        except SolverError as error:  # the search sees that the run has stopped
            self.failures.append(error)
            return []

    def keep(self, estimate: Estimate) -> None:
        assert self._drafted
        simulation, draft = self._drafted
        on_root(simulation.scheme.comm, lambda: files.write_json(draft / files.ACCURACY, asdict(estimate)))
        self._claim.publish()
        self.kept, self._drafted = (simulation, estimate), None

    def finish(self, last: Estimate, has_collapsed: bool) -> tuple[Simulation, Estimate]:
        """An unfinished round is kept only if it is the first, or shows a collapse."""
        if self._drafted and (self.kept is None or has_collapsed):
            # A run that failed at once must not replace the results of an earlier command.
            if self.failures and not self._drafted[0].steps and kind_of(self._claim.path):
                raise self.failures[-1]
            self.keep(last)
        if self.kept is None:
            raise InputError(f"--accuracy: {last.reason}.")
        simulation, estimate = self.kept[0], replace(self.kept[1], reason=last.reason)
        path = self._claim.path / files.ACCURACY
        on_root(simulation.scheme.comm, lambda: files.write_json(path, asdict(estimate)))
        return simulation, estimate


def run_to_accuracy(case: Case, arguments: Namespace) -> int:
    if arguments.resume:
        raise InputError("--accuracy starts each run afresh, and cannot --resume. Use --overwrite.")
    with claim_folder(case, arguments, _default_name(case)) as claim:
        protect_users_case_file(case, claim.path)
        if case.stop_when_steady:
            say("note: --accuracy compares runs at time.end, so it does not stop when they are steady.")
        rounds, signals = _Rounds(claim), claim.signals
        search = AccuracySearch(case, arguments.accuracy, rounds.run)

        def report(estimate: Estimate) -> None:
            rounds.keep(estimate)
            say(f"  {estimate}")

        with signals:
            simulation, estimate = rounds.finish(search.search(report), search.has_collapsed)
        warn_of_unused_options(simulation.scheme)
        note_failures(simulation.guarantees())
        # An estimate that has reached the accuracy shows that no ripple matters at the end.
        outdated = [simulation.note_on(UNRESOLVED, name) for name in simulation.fields if estimate.reached]
        for note in [*simulation.notes, *_vanished_notes(simulation), *rounds.failures]:
            if note not in outdated:
                say(f"note: {note}")
        conclude(simulation, claim.path, plots=not (arguments.no_plots or signals.received))
    if estimate.reached:
        say(f"accuracy {estimate.accuracy:g} reached with {estimate}")
        return 0
    say(f"accuracy {estimate.accuracy:g} NOT reached: {estimate.reason}. The folder holds {estimate}")
    return signals.status if signals.received else 1


def _vanished_notes(simulation: Simulation) -> list[str]:
    state, scales = simulation.past.state, simulation.memory.scales
    return [
        f"{name} has fallen below {VANISHED:g} of its largest size. It counts as 0, and its relative error "
        "is not estimated."
        for name in state
        if 0 < state[name].magnitude <= VANISHED * scales[name]
    ]


def _default_name(case: Case) -> str:
    """The folder's name: the case's own, unless the case is stored in that very folder."""
    is_taken = Path("output", case.name).resolve() == case.path.parent.resolve()
    return f"{case.name}-accuracy" if is_taken else case.name
