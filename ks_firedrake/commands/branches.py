"""ks-firedrake branches"""

from argparse import Namespace
from functools import partial

from ..cases.build import load_case
from ..runtime.parallel import on_root
from ..studies.branches import follow_branches
from ..studies.steady import of_second_order
from .console import claim_folder, introduce, say, warn_of_unused_options


def main(arguments: Namespace) -> int:
    case = of_second_order(load_case(arguments.case, arguments.set))
    with claim_folder(case, arguments, f"{case.name}-branches", "Use --resume or --overwrite") as claim:
        scheme = follow_branches(
            case, None, case.branches, claim, arguments.resume, say, partial(introduce, case)
        )
        if claim.signals.received:
            say("interrupted, with a checkpoint: go on with --resume.")
            return claim.signals.status
        warn_of_unused_options(scheme)
        if not arguments.no_plots:
            from ..results.plotting import plot

            on_root(case.comm, lambda: plot(claim.path))
    say(f"output in {claim.path}")
    return 0
