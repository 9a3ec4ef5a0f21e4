"""One seed, from its case to a small case file if it fails."""

import random
import sys
import traceback

import tomli_w

from .grammar import random_case
from .shrinking import shrunk


def try_seed(seed, folder, shrinks):
    """A line on the failure, or None."""
    sys.argv[1:] = []  # PETSc would read them
    from .checks import Failure, check, rewrites_of

    def failure_of(case):
        try:
            return check(case, rewrite, seed)
        except Exception as error:
            return Failure(f"crashes with {type(error).__name__}", traceback.format_exc(limit=-3))

    case = random_case(seed)
    rewrite = random.Random(seed).choice(rewrites_of(case))
    failure = failure_of(case)
    if failure is None:
        return None
    if shrinks:
        case = shrunk(case, lambda simpler: getattr(failure_of(simpler), "kind", None) == failure.kind)
        failure = failure_of(case)
    path, line = folder / f"{seed}.toml", f"{failure.kind}: {failure.detail}"
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"# {each}\n" for each in line.splitlines()) + tomli_w.dumps(case))
    return f"{path}: {line}"
