"""Measures steps, collapses, scaling and fits. Run it on an idle machine with two cores or more."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
# By dimension, the cells along a side for 1e5 and for 1e6 vertices.
SIDES = {2: (315, 999), 3: (45, 99)}
#: The folder of each version of the package that is measured.
versions = {"this tree": HERE.parent}


def measure(workload, ranks=1, version="this tree", **arguments):
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, HERE / "workloads.py"]
    environment = os.environ | {"PYTHONPATH": f"{versions[version]}{os.pathsep}{os.getenv('PYTHONPATH', '')}"}
    environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"  # if the cores are fewer
    done = subprocess.run(
        [*command, workload, json.dumps(arguments)], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return json.loads(done.stdout.split("RESULT ")[1].splitlines()[0])


def step():
    """One bulge with the paper's step and its diagnostics."""
    for label, settings in (
        ("dg, 100 intervals", {"dimension": 1, "cells": 100, "scheme": "dg", "steps": 100}),
        ("dg, 400² squares", {"dimension": 2, "cells": 400, "scheme": "dg", "steps": 30}),
        ("vertex, 64³ bricks", {"dimension": 3, "cells": 64, "scheme": "vertex", "steps": 5}),
    ):
        for version in versions:
            found = measure("stepping", version=version, **settings)
            yield f"{label}, {version}: set-up {found['set_up']:.2f} s, a step {1e3 * found['step']:.2f} ms"


def described(found):
    return (
        f"peak {found['u_max']:.3g} in {found['seconds']:.0f} s, {found['step']} steps, "
        f"{found['unknowns']} unknowns; mass drift {found['drift']:.0e}, "
        f"blow-up time {found['blow_up_time']:.5e}"
    )


def collapse():
    """The case `collapse`."""
    for version in versions:
        yield f"{version}: {described(measure('collapse', version=version, case='collapse', peak=1e12))}"


def blow_up_time():
    """The same with a finer mesh and finer steps. By a peak of 1e7, under 0.1% of the time is left."""
    for threshold in (0.28, 0.2):
        settings = {"refine__threshold": threshold, "mesh__cells": 64, "time__tolerance": 5e-4}
        found = measure("collapse", case="collapse", peak=1e7, **settings)
        yield f"threshold {threshold}: {described(found)}"


def radial():
    """The case `radial-collapse`."""
    yield described(measure("collapse", case="radial-collapse", peak=1e20))


def cube():
    """A collapse in 3D, with local refinement."""
    yield described(measure("collapse", case=str(HERE / "cube.toml"), peak=1e8))


def cost(found):
    return f"{1e9 * found['step']:.0f} ns and {found['bytes']:.0f} B"


def scaling(degree=1):
    """The vertex scheme at 1e5 and 1e6 unknowns, and the latter on two ranks; for each unknown and step."""
    for dimension, (few, many) in SIDES.items():
        small, large, shared = (
            measure("scaling", ranks, dimension=dimension, cells=round(cells / degree), degree=degree)
            for ranks, cells in ((1, few), (1, many), (2, many))
        )
        for dt in small:
            gain = large[dt]["step"] / shared[dt]["step"]
            yield (
                f"{dimension}D, dt = {dt}: {cost(small[dt])} at 1e5, {cost(large[dt])} at 1e6; "
                f"two ranks are {gain:.2f} times as fast"
            )


def high_degree():
    """The same at degree 4."""
    return scaling(degree=4)


def balance():
    """Four ranks at 1e6 vertices, from the mesh to the checkpoint and the outcome."""
    for rank, (seconds, most) in enumerate(measure("balance", ranks=4, cells=999)):
        yield f"rank {rank}: {seconds:.0f} s, {most / 1e6:.0f} MB"


def fits():
    """Three parameters from noisy data."""
    for dimension, cells in ((1, 100), (2, 64)):
        found = measure("fitting", dimension=dimension, cells=cells, seeds=1)
        yield f"{dimension}D, {cells} cells a side: {found['seconds']:.1f} s"


def coverage():
    """The 1D fit on 80 intervals, with 50 seeds for the noise."""
    found = measure("fitting", dimension=1, cells=80, seeds=50)
    yield f"{found['covered']:.1%} of the intervals of two standard errors hold the truth"


def branches():
    """A point on a patterned branch, with its eigenvalues and its frame; and the most memory."""
    for dimension, sizes in ((1, (500, 5000, 50_000)), (2, (21, 70, 222)), (3, (7, 16))):
        for cells in sizes:
            found = measure("branch_points", dimension=dimension, cells=cells)
            cost = f"{found['seconds']:.3g} s, {found['bytes'] / 1e6:.0f} MB"
            yield f"{dimension}D, {found['unknowns']} unknowns: {cost}"


PARTS = {
    part.__name__: part
    for part in (
        step,
        collapse,
        blow_up_time,
        radial,
        cube,
        scaling,
        high_degree,
        balance,
        fits,
        coverage,
        branches,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--against", metavar="COMMIT", help="measure `step` and `collapse` there too")
    arguments = parser.parse_args()
    if set(arguments.parts) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.against:
            archive = ["git", "-C", HERE.parent, "archive", arguments.against, "ks_firedrake"]
            subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
            versions[arguments.against] = folder
        for name in arguments.parts or PARTS:
            print(f"{name}: {PARTS[name].__doc__}", flush=True)
            for line in PARTS[name]():
                print(f"  {line}", flush=True)
