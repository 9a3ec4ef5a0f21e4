"""Checks random cases, and writes a small case file for each failure."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from .trial import try_seed

# The workers are replaced after so many cases each, since they keep all that they have compiled.
_CASES_PER_WORKER = 40


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.random_models", description=__doc__)
    parser.add_argument("count", type=int, help="how many cases")
    parser.add_argument("--first", type=int, default=0, help="the first one's seed")
    parser.add_argument("-j", "--workers", type=int, default=os.cpu_count())
    parser.add_argument("-o", "--output", type=Path, default=Path("output/random-models"))
    parser.add_argument("--seconds", type=float, default=120, help="of CPU time for one case")
    parser.add_argument("--degree", type=int, default=1)
    parser.add_argument("--no-shrinking", action="store_true")
    arguments, failures = parser.parse_args(), 0
    seeds = range(arguments.first, arguments.first + arguments.count)
    attempt = partial(
        try_seed,
        folder=arguments.output,
        shrinks=not arguments.no_shrinking,
        seconds=arguments.seconds,
        degree=arguments.degree,
    )
    at_once = _CASES_PER_WORKER * arguments.workers
    for batch in (seeds[start : start + at_once] for start in range(0, len(seeds), at_once)):
        with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
            for seed, line in zip(batch, pool.map(attempt, batch)):
                failures += line is not None
                print(line or f"{seed}: right", flush=True)
    print(f"{len(seeds) - failures} of {len(seeds)} right")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
