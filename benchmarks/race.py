"""Error against processor time, for the package and for two scripts. It draws output/race.png.

scripts/env python benchmarks/race.py [PROBLEM...]
"""

import sys
import time
from pathlib import Path

import numpy as np
import script
import spectral
from matplotlib.figure import Figure
from problems import PROBLEMS

NAMES = sys.argv[1:] or list(PROBLEMS)
del sys.argv[1:]  # PETSc would read them

import ks_firedrake as ks  # noqa: E402

GOALS = (1e-3, 1e-4)
# The reference's modes and steps.
REFERENCES = {"bulge": (256, 100), "merge": (192, 300), "plateaus": (128, 500), "spots": (64, 1000)}
# For each rival, settings that just reach the first goal, and then the second.
# Cells, SciPy's method and its tolerance:
DIFFERENCES = {
    "bulge": [(480, "RK23", 1e-5)],
    "merge": [(392, "RK23", 1e-5)],
    "plateaus": [(204, "BDF", 1e-4)],
    "spots": [(170, "BDF", 1e-4)],
}
# Modes and steps:
SPECTRAL = {
    "bulge": [(84, 8), (96, 10)],
    "merge": [(58, 24), (80, 70)],
    "plateaus": [(48, 50), (68, 100)],
    "spots": [(36, 200), (44, 400)],
}
# Cells, degree and tolerance:
LOW = {
    "bulge": [(506, 1, 1e-3)],
    "merge": [(360, 1, 3e-3)],
    "plateaus": [(100, 1, 3e-3)],
    "spots": [(156, 1, 3e-3)],
}
HIGH = {
    "bulge": [(36, 4, 3e-3), (36, 6, 3e-4)],
    "merge": [(16, 4, 3e-3), (17, 6, 3e-4)],
    "plateaus": [(13, 4, 3e-3), (13, 6, 3e-4)],
    "spots": [(11, 4, 3e-3), (9, 6, 3e-4)],
}
# The first on coarser meshes, for the picture.
SHARES = (0.5, 0.7)
# A short run is repeated, and its least time counts.
SHORT, REPEATS = 2, 5


def package(problem, cells, degree, tolerance):
    species = ks.Species(
        diffusion=problem.diffusion,
        mobility=problem.mobility,
        sensitivity={"v": 1},
        growth=problem.growth or 0,
    )
    signal = ks.Signal(tau=problem.tau, production=lambda u: u, decay=problem.decay)
    mesh = ks.box_mesh(*([side] * 2 for side in problem.sides), cells, "boxes")
    simulation = ks.Simulation(
        ks.VertexScheme(ks.Model({"u": species}, {"v": signal}), mesh, degree=degree),
        {"u": problem.u} | ({"v": problem.v} if problem.tau else {}),
        problem.end / 1000,
        tolerance=tolerance,
    )
    simulation.run(problem.end)
    graph = simulation.scheme.graph_of("u")
    return *graph.positions.round(12).T, graph.volumes, simulation.fields["u"].dat.data_ro


def by_series(problem, modes, steps):
    ticks = np.interp(np.arange(modes) + 0.5, [0, modes], problem.sides)
    x, y = (each.ravel() for each in np.meshgrid(ticks, ticks))
    return x, y, np.ones(len(x)), spectral.solve(problem, modes, steps)(x, y)


RIVALS = {
    "finite differences": (script.solve, DIFFERENCES),
    "spectral script": (by_series, SPECTRAL),
    "degree 1": (package, LOW),
    "degree 4, then 6": (package, HIGH),
}


def measured(solve, problem, exact, settings):
    """The seconds, set-up included, and the relative L² error."""
    times = []
    while len(times) < REPEATS and sum(times) < SHORT:
        started = time.process_time()
        x, y, areas, u = solve(problem, *settings)
        times.append(time.process_time() - started)
    right = exact(x, y)
    return min(times), np.sqrt(areas @ (u - right) ** 2 / (areas @ right**2))


def race(name, axes):
    problem = PROBLEMS[name]
    exact = spectral.solve(problem, *REFERENCES[name])
    package(problem, 20, 1, 0.1)  # compiles
    for label, (solve, table) in RIVALS.items():
        cells, *rest = table[name][0]
        ladder = [(round(share * cells), *rest) for share in SHARES] + table[name]
        runs = [measured(solve, problem, exact, settings) for settings in ladder]
        axes.loglog(*np.transpose(runs), "o-", label=label)
        for settings, (seconds, error) in list(zip(ladder, runs))[len(SHARES) :]:
            print(f"{name}, {label} {settings}: error {error:.1e} in {seconds:.3f} s", flush=True)
    for goal in GOALS:
        axes.axhline(goal, color="grey", linewidth=0.8, linestyle=":")
    axes.set(title=name, xlabel="processor seconds", xlim=(0.003, 60), ylim=(2e-5, 0.1))


if __name__ == "__main__":
    figure = Figure(figsize=(3.2 * len(NAMES), 3.4), layout="constrained")
    row = figure.subplots(1, len(NAMES), sharey=True, squeeze=False)[0]
    for name, axes in zip(NAMES, row):
        race(name, axes)
    row[0].set_ylabel("relative L² error")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(RIVALS))
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/race.png", dpi=110)
