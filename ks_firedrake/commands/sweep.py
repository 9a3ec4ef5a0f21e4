"""ks-firedrake sweep"""

from argparse import Namespace

from ..cases.build import load_case
from ..results.plotting import plot
from ..results.sweep import load_sweep
from ..runtime.parallel import on_root
from ..storage.sweep_table import DONE
from ..studies.sweep import run_sweep
from ..studies.sweep_plan import Plan
from .console import claim_folder, say


def main(arguments: Namespace) -> int:
    case = load_case(arguments.case, arguments.set)
    plan = Plan.of(case)
    if arguments.workers and case.comm.size > 1:
        say("note: under mpiexec each rank but the first has a worker, so -j is ignored.")
    with claim_folder(case, arguments, f"{case.name}-sweep", "Use --resume or --overwrite") as claim:
        run_sweep(plan, claim, case.comm, arguments.workers, arguments.time_limit, arguments.resume, say)
        result = on_root(case.comm, lambda: load_sweep(claim.path))
        say(result)
        if claim.signals.received:
            say("interrupted: go on with --resume.")
            return claim.signals.status
        if not arguments.no_plots:
            on_root(case.comm, lambda: plot(claim.path))
    say(f"output in {claim.path}")
    return 0 if DONE in result.table["status"] else 1
