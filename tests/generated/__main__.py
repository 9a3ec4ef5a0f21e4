"""Runs many seeds of a generator, prints each one that is not right, and ends with a tally."""

import argparse
import importlib
import signal
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

from . import Inconclusive

GENERATORS = sorted(
    path.stem for path in Path(__file__).parent.glob("*.py") if "\nMUTATIONS = " in path.read_text()
)


def verdict(trial, seed, mutation, seconds):
    """A word for the tally and its reason, for a trial that may take so many seconds of CPU time."""
    is_late = False

    def give_up(*_):
        nonlocal is_late
        is_late = True
        raise TimeoutError

    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        fault = trial(seed, mutation)
    except Inconclusive as reason:
        return "inconclusive", str(reason)
    except Exception:  # PETSc turns the TimeoutError into an error of its own
        return ("too slow", f"over {seconds:g} s") if is_late else ("crashed", traceback.format_exc())
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return ("wrong", fault) if fault else ("right", "")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
    parser.add_argument("generator", choices=GENERATORS)
    parser.add_argument("count", type=int, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--mutation", help="a deliberate fault, with which the trials should be wrong")
    parser.add_argument("--seconds", type=float, default=60, help="of CPU time for one seed")
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would read them
    generator = importlib.import_module(f".{arguments.generator}", __package__)
    if arguments.mutation not in (None, *generator.MUTATIONS):
        parser.error(f"the mutations of {arguments.generator} are: {', '.join(generator.MUTATIONS)}")
    tally = Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        word, reason = verdict(generator.trial, seed, arguments.mutation, arguments.seconds)
        tally[word] += 1
        if reason:
            print(f"seed {seed}, {word}: {reason}", flush=True)
    counts = ", ".join(f"{count} {word}" for word, count in tally.most_common())
    print(f"{arguments.generator}: {counts}, in {time.process_time():.0f} s of CPU time")
    return bool(tally.keys() - {"right", "inconclusive"})


if __name__ == "__main__":
    sys.exit(main())
