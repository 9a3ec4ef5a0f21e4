"""What the benchmark times. Each call runs in a fresh process: `workloads.py NAME ARGUMENTS-AS-JSON`."""

import json
import resource
import sys
import time

import numpy as np

NAME, ARGUMENTS = sys.argv[1], json.loads(sys.argv[2])
del sys.argv[1:]  # PETSc would read them

import ks_firedrake as ks  # noqa: E402


def load(case, **settings):
    return ks.load_case(case, [f"{key.replace('__', '.')}={value}" for key, value in settings.items()])


def bulge(dimension, cells, scheme, **settings):
    """The paper's one bulge, in any dimension. The vertex scheme gets boxes."""
    squared = " + ".join(f"{axis}^2" for axis in "xyz"[:dimension])
    if scheme == "vertex" and dimension > 1:
        settings["mesh__pattern"] = "boxes"
    box = f"{{lower={[-0.5] * dimension}, upper={[0.5] * dimension}, cells={cells}}}"
    initial = f"{{u='1000*exp(-100*({squared}))', v='500*exp(-50*({squared}))'}}"
    return load("one-bulge", mesh=box, initial=initial, scheme__name=scheme, **settings).simulation()


def timed(action, clock=time.process_time):
    started = clock()
    result = action()
    return clock() - started, result


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def stepping(steps, cells, **settings):
    """The set-up and a step, after a small run has loaded what both need."""
    bulge(cells=4, **settings).step()
    before = peak_bytes()
    set_up, simulation = timed(lambda: bulge(cells=cells, **settings))
    clock = time.perf_counter if simulation.scheme.comm.size > 1 else time.process_time
    times = [timed(simulation.step, clock)[0] for _ in range(steps)]
    return {
        "set_up": set_up,
        "step": np.median(times[1:] or times),
        "unknowns": simulation.diagnostics["unknowns"],
        "bytes": peak_bytes() - before,
    }


def collapse(case, peak, **settings):
    def solve(peak):
        loaded = load(case, **settings)
        simulation = loaded.simulation()
        return simulation, simulation.run(loaded.end, stop_at_density=peak)

    seconds, (simulation, rows) = timed(lambda: solve(peak))
    report = ks.collapse_report(simulation)
    return rows[-1] | {
        "seconds": seconds,
        "drift": max(abs(row["u_mass"] / rows[0]["u_mass"] - 1) for row in rows),
        "blow_up_time": report.blow_up_time,
    }


def fitting(dimension, cells, seeds):
    from fits import fits

    seconds, errors = zip(*fits(dimension, cells, seeds))
    return {"seconds": np.median(seconds), "covered": np.mean(np.abs(errors) < 2)}


if __name__ == "__main__":
    # In one write, since the ranks share the stream.
    sys.stdout.write("RESULT " + json.dumps(globals()[NAME](**ARGUMENTS)) + "\n")
