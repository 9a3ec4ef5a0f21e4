"""ks-firedrake steady"""

from argparse import Namespace

from ..cases.build import load_case
from ..cases.record import CaseRecord, protect_users_case_file
from ..output.folder import OutputFolder
from ..runtime.parallel import on_root
from ..storage import files
from ..studies.steady import of_second_order, steady_state
from .console import claim_folder, introduce, say, warn_of_unused_options


def main(arguments: Namespace) -> int:
    case = of_second_order(load_case(arguments.case, arguments.set))
    with claim_folder(case, arguments, f"{case.name}-steady") as claim:
        protect_users_case_file(case, claim.path)
        state = steady_state(case)
        simulation, draft = state.simulation, claim.draft()
        introduce(case, simulation.scheme)
        warn_of_unused_options(simulation.scheme)
        simulation.run(simulation.t, [OutputFolder(draft, frames=1), CaseRecord(case, draft)])

        def complete() -> None:
            for name in (files.COLLAPSE, files.OUTCOME):  # a state at rest has no history to judge
                (draft / name).unlink(missing_ok=True)
            files.write_json(draft / files.STEADY, state.as_json())

        on_root(case.comm, complete)
        claim.publish()
        for note in state.notes:
            say(f"note: {note}")
        say(state)
        if not arguments.no_plots:
            from ..results.plotting import plot

            on_root(case.comm, lambda: plot(claim.path))
    say(f"output in {claim.path}")
    return 0
