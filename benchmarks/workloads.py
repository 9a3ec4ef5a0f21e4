"""What the benchmark times. Each call runs in a fresh process: `workloads.py NAME ARGUMENTS-AS-JSON`."""

import gc
import json
import resource
import sys
import tempfile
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
    set_up, simulation = timed(lambda: bulge(cells=cells, **settings))
    return {"set_up": set_up, "step": np.median([timed(simulation.step)[0] for _ in range(steps)])}


def scaling(dimension, cells, degree):
    """By dt, the mean wall time of the steps after the first, and the most memory, for each unknown."""
    # So that no step ends in a collapse.
    weak_drift = {"scheme": "vertex", "scheme__degree": degree, "model__parameters__k1": 1e-3}
    bulge(dimension, 4, **weak_drift).step()
    before, first, found = peak_bytes(), bulge(dimension, cells, **weak_drift), {}
    unknowns = first.diagnostics["unknowns"]
    for dt in (1e-7, 1e-3, 1e-1):
        simulation = ks.Simulation(first.scheme, first.fields, dt)
        times = [timed(simulation.step, time.perf_counter)[0] for _ in range(7)]
        found[dt] = {"step": np.mean(times[1:]) / unknowns, "bytes": (peak_bytes() - before) / unknowns}
        del simulation
        gc.collect()
    return found


def collapse(case, peak, **settings):
    def solve():
        loaded = load(case, **settings)
        simulation = loaded.simulation()
        return simulation, simulation.run(loaded.end, stop_at_density=peak)

    seconds, (simulation, rows) = timed(solve)
    return rows[-1] | {
        "seconds": seconds,
        "drift": max(abs(row["u_mass"] / rows[0]["u_mass"] - 1) for row in rows),
        "blow_up_time": ks.collapse_report(simulation).blow_up_time,
    }


def balance(cells):
    """For each rank: the processor time and the most memory of a short run, with its output folder."""
    simulation = bulge(2, cells, "vertex")
    comm = simulation.scheme.comm
    with tempfile.TemporaryDirectory() as folder:
        simulation.run(2 * simulation.dt, ks.OutputFolder(comm.bcast(folder), frames=0))
    return comm.allgather([time.process_time(), peak_bytes()])


def fitting(dimension, cells, seeds):
    from fits import fits

    seconds, errors = zip(*fits(dimension, cells, seeds))
    return {"seconds": np.median(seconds), "covered": np.mean(np.abs(errors) < 2)}


def branch_points(dimension, cells):
    """Logistic Keller–Segel in a box that is half a wave long."""
    from firedrake import Constant

    chi = Constant(5, name="chi")
    species = ks.Species(sensitivity={"v": chi}, growth=lambda u: u * (1 - u))
    model = ks.Model({"u": species}, {"v": ks.Signal(production=lambda u: u, decay=1)})
    mesh = ks.box_mesh(
        [0] * dimension, [np.pi, 2, 1.5][:dimension], cells, "boxes" if dimension > 1 else None
    )
    scheme = ks.VertexScheme(model, mesh)
    initial = {"u": lambda x, *_: 0.8 + 0.7 * np.cos(x), "v": lambda x, *_: 0.8 + 0.35 * np.cos(x)}
    state = ks.steady_state(scheme, initial)
    assert state.diagnostics["u_max"] > 1.2
    seconds, diagram = timed(
        lambda: ks.branches(scheme, state.fields, parameter=chi, range=(5, 6), depth=0, progress=False)
    )
    return {
        "unknowns": 2 * scheme.density_graph.size,
        "seconds": seconds / len(diagram.table["value"]),
        "bytes": peak_bytes(),
    }


if __name__ == "__main__":
    # In one write, since the ranks share the stream.
    sys.stdout.write("RESULT " + json.dumps(globals()[NAME](**ARGUMENTS)) + "\n")
