"""Random problems for each question that the package answers, each with an independent oracle.

    scripts/env python -m tests.generated --help

A generator is a module of this package with two names:

- `trial(seed, mutation=None)` returns None if the package is right, and a description of the fault if it
  is wrong. It raises `Inconclusive` if the oracle cannot tell, or the package says that it does not know.
- `MUTATIONS` names deliberate faults, such as a coefficient that is 5% wrong. Trials must fail with each.

Generators use relative imports, and keep to a few forms of model, so that few kernels are compiled.
"""

import tempfile
from pathlib import Path

import tomli_w


class Inconclusive(Exception):
    """A trial that can show neither a right answer nor a wrong one."""


def log_uniform(generator, lowest, highest):
    """A random number whose logarithm is uniform, from a `random.Random` or a NumPy generator."""
    return lowest * (highest / lowest) ** float(generator.random())


def load(tables):
    """The case whose file has these tables."""
    import ks_firedrake as ks

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "generated.toml")
        path.write_text(tomli_w.dumps(tables))
        return ks.load_case(path)


def assert_right(trial, seeds):
    """Each of these seeds must be right. One that is inconclusive fails too, as it would test nothing."""
    faults = {seed: fault for seed in seeds if (fault := trial(seed))}
    assert not faults, faults


def assert_caught(trial, mutation, seeds):
    """The mutation must make each of these seeds fail."""
    missed = [seed for seed in seeds if not trial(seed, mutation)]
    assert not missed, f"{mutation} passes with the seeds {missed}"
