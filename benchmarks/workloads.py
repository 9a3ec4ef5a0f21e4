"""What the benchmark times. Each call runs in a fresh process: `workloads.py NAME ARGUMENTS-AS-JSON`."""

import json
import resource
import sys
import time

import numpy as np
from scipy.ndimage import map_coordinates

NAME, ARGUMENTS = sys.argv[1], json.loads(sys.argv[2])
del sys.argv[1:]  # PETSc would read them

import ks_firedrake as ks  # noqa: E402


def start(case="one-bulge", **settings):
    return ks.load_case(
        case, [f"{key.replace('__', '.')}={value}" for key, value in settings.items()]
    ).simulation()


def timed(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def against_plain(cells, steps):
    """The two take turns, so that a change in the machine's speed meets both."""
    from plain_firedrake import PlainScheme

    ours = start(mesh__cells=cells)
    plain = PlainScheme(ours.scheme.mesh, ours.dt)
    times = {ours: [], plain: []}
    for _ in range(steps // 10):
        for rival, taken in times.items():
            taken += [timed(rival.step) for _ in range(10)]
    u = plain.u.dat.data_ro
    difference = np.abs(ours.fields["u"].dat.data_ro - u).max() / u.max()
    return {"ours": times[ours][1:], "plain": times[plain][1:], "difference": difference}


def stepping(steps, **settings):
    simulation, rows = start(**settings), []
    times = [timed(lambda: rows.append(simulation.step())) for _ in range(steps)]
    return {
        "seconds": np.median(times[1:]),
        "unknowns": rows[-1]["unknowns"],
        "bytes": peak_bytes(),
        **{
            name: sum(row[name] for row in rows)
            for name in ("newton_iterations", "linear_iterations", "rejections")
        },
    }


def plain_memory(cells):
    from plain_firedrake import PlainScheme

    plain = PlainScheme(ks.box_mesh((-0.5, -0.5), (0.5, 0.5), cells), 4e-4 / cells)
    for _ in range(3):
        plain.step()
    return peak_bytes()


def second_order(cells):
    return start(mesh__cells=cells, mesh__pattern="boxes", scheme__name="vertex")


def save_reference(path, cells):
    simulation, grid = second_order(cells), np.zeros((cells + 1, cells + 1))
    simulation.run(1e-5)
    indices = np.rint((simulation.scheme.density_graph.positions.T + 0.5) * cells).astype(int)
    grid[tuple(indices)] = simulation.fields["u"].dat.data_ro
    np.save(path, grid)


def to_accuracy(reference, cells, repeats, fipy_setting=None):
    """One-bulge to t = 1e-5: the L² error, and the seconds to set up and to step, after a warm-up."""

    def ours(cells):
        simulation = second_order(cells)
        graph = simulation.scheme.density_graph
        yield
        lowest = min(row["u_min"] for row in simulation.run(1e-5))
        yield graph.positions.T, graph.volumes, simulation.fields["u"].dat.data_ro, lowest

    def fipy(cells):
        import fipy_rival

        return fipy_rival.solve(cells, *fipy_setting)

    solve, times = fipy if fipy_setting else ours, []
    list(solve(10))
    for _ in range(repeats):
        stages, results = solve(cells), []
        times.append([timed(lambda s=stages, r=results: r.append(next(s))) for _ in range(2)])
    points, volumes, u, lowest = results[-1]
    grid = np.load(reference)
    exact = map_coordinates(grid, (points + 0.5) * (len(grid) - 1), order=3, mode="mirror")
    set_up, steps = np.median(times, axis=0)
    return {"error": np.sqrt(volumes @ (u - exact) ** 2), "lowest": lowest, "set_up": set_up, "steps": steps}


def patterns(name):
    from patterns import solve

    def ways():
        yield "order 1, tolerance 1e-4", {"order": 1, "tolerance": 1e-4}
        for tolerance in (1e-2, 1e-3):
            yield f"default, tolerance {tolerance:g}", {"tolerance": tolerance}
        for label, integrator in (
            ("order 2", ks.BDF(2)),
            ("split", ks.BDF(5, False)),
            ("coupled", ks.BDF(5, True)),
        ):
            yield f"{label}, tolerance 0.001", {"integrator": integrator, "tolerance": 1e-3}

    solve(name, integrator=ks.BDF(2, coupled=True), tolerance=0.1)  # compiles
    _, volumes, right = solve(name, tolerance=1e-6)
    found = {}
    for label, stepping in ways():
        started = time.process_time()
        steps, _, u = solve(name, **stepping)
        error = np.sqrt(volumes @ (u - right) ** 2 / (volumes @ right**2))
        found[label] = steps, time.process_time() - started, error
    return found


def collapse(peak, **settings):
    started = time.perf_counter()
    simulation = start("collapse", **settings)
    rows = simulation.run(0.02, stop_at_density=peak)
    report = ks.collapse_report(simulation)
    return rows[-1] | {
        "seconds": time.perf_counter() - started,
        "lowest": min(row["u_min"] for row in rows),
        "drift": max(abs(row["u_mass"] / rows[0]["u_mass"] - 1) for row in rows),
        "blow_up_time": report.blow_up_time,
        "core_mass": report.core_mass,
    }


if __name__ == "__main__":
    # In one write, since the ranks share the stream.
    sys.stdout.write("RESULT " + json.dumps(globals()[NAME](**ARGUMENTS)) + "\n")
