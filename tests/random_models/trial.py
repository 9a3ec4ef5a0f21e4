"""One seed, from its case to a small case file if it fails."""

import random
import signal
import sys
import traceback

import tomli_w

from .grammar import random_case
from .shrinking import shrunk


def try_seed(seed, folder, shrinks, seconds, degree):
    """A line on the failure, or None. What a degree refuses by name is no failure."""
    sys.argv[1:] = []  # PETSc would read them
    from .checks import rewrites_of

    case = random_case(seed, degree)
    rewrite = random.Random(seed).choice(rewrites_of(case))

    def failure_of(case):
        return _checked(case, rewrite, seed, seconds)

    failure = failure_of(case)
    if failure is None or (failure.kind.startswith("InputError") and "degree: " in failure.detail):
        return None
    if shrinks:
        case = shrunk(case, lambda simpler: getattr(failure_of(simpler), "kind", None) == failure.kind)
    path, line = folder / f"{seed}.toml", f"{failure.kind}: {failure.detail}"
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"# {each}\n" for each in line.splitlines()) + tomli_w.dumps(case))
    return f"{path}: {line}"


def _checked(case, rewrite, seed, seconds):
    """A crash is a failure too, and so is a check that takes more than these seconds of CPU time."""
    from .checks import Failure, check

    late = []

    def give_up(_, frame):
        late.append(traceback.extract_stack(frame))
        raise TimeoutError

    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        return check(case, rewrite, seed)
    except Exception as error:  # PETSc turns the TimeoutError into one of its own
        if late:
            return Failure(
                "takes too long", " > ".join(each.name for each in late[0] if "checks" in each.filename)
            )
        return Failure(f"crashes with {type(error).__name__}", traceback.format_exc())
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
