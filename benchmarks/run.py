"""Measures the package beside its rivals. Run it on an idle machine with two cores or more.

scripts/env python benchmarks/run.py [step fipy ranks scaling stiff start patterns collapse]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean, median

HERE = Path(__file__).parent


def measure(workload, ranks=1, environment=None, **arguments):
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, HERE / "workloads.py"]
    done = subprocess.run(
        [*command, workload, json.dumps(arguments)], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return json.loads(done.stdout.split("RESULT ")[1].splitlines()[0])


def step():
    """One-bulge, a step with diagnostics, against the plain script. Targets: 2.5 times, and 2 times."""
    for cells, steps in ((400, 50), (50, 100)):
        found = measure("against_plain", cells=cells, steps=steps)
        ours, plain = median(found["ours"]), median(found["plain"])
        yield (
            f"n = {cells}: {1e3 * ours:.1f} ms against {1e3 * plain:.1f} ms, {plain / ours:.2f} times faster "
            f"({mean(found['plain']) / mean(found['ours']):.2f} by the means); "
            f"answers differ by {found['difference']:.0e}"
        )


def fipy():
    """Time to an L² error of 0.5 for one-bulge at t = 1e-5. Target: 10 times faster than FiPy."""
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, "fipy==4.0.3"]
        subprocess.run(pip, check=True, capture_output=True)
        reference = f"{folder}/reference.npy"
        measure("save_reference", path=reference, cells=600)

        def attempt(cells, setting=None, repeats=1):
            paths = os.pathsep.join([folder, os.environ.get("PYTHONPATH", "")])
            environment = os.environ | {"PYTHONPATH": paths, "FIPY_SOLVERS": setting[0] if setting else ""}
            arguments = {"cells": cells, "repeats": repeats, "fipy_setting": setting and setting[1:]}
            return measure("to_accuracy", environment=environment, reference=reference, **arguments)

        def accurate(cells, setting=None):
            """Refine from `cells` until the error is met, guessing that the order is 2."""
            while (found := attempt(cells, setting, 5 if cells < 300 else 1))["error"] > 0.5:
                cells = 2 + 2 * int(cells * (found["error"] / 0.5) ** 0.5 / 2)
            return found | {"cells": cells, "total": found["set_up"] + found["steps"]}

        def described(found):
            return (
                f"n = {found['cells']}, error {found['error']:.3f}, least u {found['lowest']:.0e}, "
                f"{found['set_up']:.2f} s set-up + {found['steps']:.2f} s steps"
            )

        solvers = [("scipy", "bicgstab"), ("scipy", "gmres"), ("scipy", "lu"), ("petsc", "gmres")]
        suite, solver = min(solvers, key=lambda s: attempt(150, (s[0], "central", s[1]))["steps"])
        for term in ("hybrid", "power-law", "van-leer"):
            yield f"FiPy {term} at n = 150: error {attempt(150, (suite, term, solver))['error']:.2f}"
        ours = accurate(140)
        yield f"vertex, centred: {described(ours)}"
        for term, cells in (("central", 140), ("exponential", 760)):
            rival = accurate(cells, (suite, term, solver))
            yield f"FiPy {term}, {suite} {solver}: {described(rival)}"
            yield f"  {rival['total'] / ours['total']:.1f} times our time in all"
            yield f"  {rival['steps'] / ours['steps']:.1f} times our time in the steps"


def ranks():
    """One-bulge, n = 400. Target: two ranks 1.6 times as fast as one."""
    pairs = [
        [measure("stepping", count, steps=50, mesh__cells=400)["seconds"] for count in (1, 2)]
        for _ in range(3)
    ]
    one, two = map(median, zip(*pairs))
    yield f"{1e3 * one:.0f} ms on one, {1e3 * two:.0f} ms on two: {one / two:.2f} times"


def scaling():
    """Ten times the cells, dt = 4e-4/n. Targets: 1.5 times the time per cell and step; 1.1 kB a cell."""
    for tau in (1, 0):
        small, large = (
            measure(
                "stepping", steps=50, mesh__cells=cells, time__dt=4e-4 / cells, model__parameters__tau=tau
            )
            for cells in (200, 632)
        )
        costs = [1e9 * found["seconds"] / found["unknowns"] for found in (small, large)]
        memory = (large["bytes"] - small["bytes"]) / (large["unknowns"] - small["unknowns"]) / 1e3
        yield (
            f"tau = {tau}: {costs[0]:.0f} ns at n = 200, {costs[1]:.0f} ns at n = 632, "
            f"{costs[1] / costs[0]:.2f} times; {memory:.2f} kB per added cell"
        )
    added = measure("plain_memory", cells=632) - measure("plain_memory", cells=200)
    yield f"the plain script: {added / (large['unknowns'] - small['unknowns']) / 1e3:.2f} kB per added cell"


def stiff():
    """One-bulge, three steps of dt = 1e-2. Target: Krylov counts stay level."""
    for cells in (100, 200, 400):
        found = measure("stepping", steps=3, mesh__cells=cells, time__dt=1e-2)
        yield (
            f"n = {cells}: {found['newton_iterations'] / 3:.1f} Newton iterations a step, "
            f"{found['linear_iterations'] / found['newton_iterations']:.1f} Krylov iterations in each, "
            f"{found['rejections']} retries, {found['seconds']:.1f} s a step"
        )


def start():
    """A whole one-step run at n = 100 with its output, warm. Target: `import firedrake` + 2 s."""

    def seconds(*words):
        started = time.perf_counter()
        subprocess.run([sys.executable, *words], check=True, capture_output=True)
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as folder:
        run = f"-m ks_firedrake run one-bulge --set time.end=1e-6 --no-plots --overwrite -o {folder}".split()
        pairs = [(seconds("-c", "import firedrake"), seconds(*run)) for _ in range(8)]
    bare, ours = map(median, zip(*pairs[1:]))
    yield f"{ours:.2f} s against {bare:.2f} s: {ours - bare:.2f} s more"


def patterns():
    """CPU time against the error in time, for each way to step, set-up included."""
    for name in ("plateaus", "merge", "spots"):
        for label, (steps, seconds, error) in measure("patterns", name=name).items():
            yield f"{name}, {label}: error {error:.1e} in {steps} steps and {seconds:.2f} s"


def collapse():
    """Targets: a peak of 1e12 in ten minutes with under 200 000 unknowns; blow-up time within 2%."""
    found = measure("collapse", peak=1e12)
    yield (
        f"peak {found['u_max']:.3g} in {found['seconds']:.0f} s, {found['step']} steps, "
        f"{found['unknowns']} unknowns; least u {found['lowest']:.0e}, mass drift {found['drift']:.0e}, "
        f"core mass {found['core_mass']:.4g}, blow-up time {found['blow_up_time']:.5e}"
    )
    # By a peak of 1e7 the time left is under 0.1% of the whole.
    tighter = measure("collapse", peak=1e7, time__tolerance=5e-4, refine__threshold=0.28)["blow_up_time"]
    change = tighter / found["blow_up_time"] - 1
    yield f"tolerance 5e-4 and threshold 0.28: {tighter:.5e}, a change of {change:.2%}"


if __name__ == "__main__":
    benchmarks = {
        function.__name__: function
        for function in (step, fipy, ranks, scaling, stiff, start, patterns, collapse)
    }
    if set(sys.argv[1:]).difference(benchmarks):
        sys.exit(__doc__)
    for name in sys.argv[1:] or benchmarks:
        print(f"{name}: {benchmarks[name].__doc__}", flush=True)
        for line in benchmarks[name]():
            print(f"  {line}", flush=True)
