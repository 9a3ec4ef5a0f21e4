"""Error against processor time, for the package and for the script. It draws output/race.png.

scripts/env python benchmarks/race.py [PROBLEM...]
"""

import sys
import time
from pathlib import Path

import numpy as np
import script
from matplotlib.figure import Figure
from problems import PROBLEMS
from reference import reference

NAMES = sys.argv[1:] or list(PROBLEMS)
del sys.argv[1:]  # PETSc would read them

import ks_firedrake as ks  # noqa: E402

GOAL = 1e-3
# The reference's modes and steps; and for each rival, the cells and the settings that just reach the goal.
REFERENCES = {"bulge": (192, 100), "merge": (192, 300), "plateaus": (128, 500), "spots": (64, 1000)}
SCRIPT = {
    "bulge": (480, "RK23", 1e-5),
    "merge": (392, "RK23", 1e-5),
    "plateaus": (204, "BDF", 1e-4),
    "spots": (170, "BDF", 1e-4),
}
PACKAGE = {"bulge": (506, 1e-3), "merge": (360, 3e-3), "plateaus": (100, 3e-3), "spots": (156, 3e-3)}
# Where the solution stays in the middle, a mesh can be graded towards it. The last number says how strongly.
GRADED = {"bulge": (146, 1e-3, 3.6)}
# The same on coarser meshes, for the picture.
SHARES = (0.35, 0.6, 1)


def package(problem, cells, tolerance, grading=0):
    species = ks.Species(
        diffusion=problem.diffusion,
        mobility=problem.mobility,
        sensitivity={"v": 1},
        growth=problem.growth or 0,
    )
    signal = ks.Signal(tau=problem.tau, production=lambda u: u, decay=problem.decay)
    corners = ([side] * 2 for side in problem.sides)
    mesh = ks.box_mesh(*corners, cells, "boxes")
    if grading:
        shares = mesh.coordinates.dat.data_ro / problem.sides[1]
        mesh.coordinates.dat.data_wo[:] = problem.sides[1] * np.sinh(grading * shares) / np.sinh(grading)
    simulation = ks.Simulation(
        ks.VertexScheme(ks.Model({"u": species}, {"v": signal}), mesh),
        {"u": problem.u} | ({"v": problem.v} if problem.tau else {}),
        problem.end / 1000,
        tolerance=tolerance,
    )
    simulation.run(problem.end)
    graph = simulation.scheme.graph_of("u")
    return *graph.positions.T, graph.volumes, simulation.fields["u"].dat.data_ro


def measured(solve, problem, exact, *settings):
    """The seconds, set-up included, and the relative L² error."""
    started = time.process_time()
    x, y, areas, u = solve(problem, *settings)
    seconds, right = time.process_time() - started, exact(x, y)
    return seconds, np.sqrt(areas @ (u - right) ** 2 / (areas @ right**2))


def race(name, axes):
    problem, seconds = PROBLEMS[name], {}
    exact = reference(problem, *REFERENCES[name])
    package(problem, 20, 0.1)  # compiles
    rivals = {"script": (script.solve, SCRIPT[name]), "package": (package, PACKAGE[name])}
    if name in GRADED:
        rivals["package, graded mesh"] = package, GRADED[name]
    for label, (solve, (cells, *rest)) in rivals.items():
        runs = [measured(solve, problem, exact, round(share * cells), *rest) for share in SHARES]
        axes.loglog(*np.transpose(runs), "o-", label=label)
        seconds[label], error = runs[-1]
        speed = f"{seconds['script'] / seconds[label]:.2f} times the script's speed"
        print(f"{name}, {label}: error {error:.2e} in {seconds[label]:.2f} s, {speed}", flush=True)
    axes.axhline(GOAL, color="grey", linewidth=0.8, linestyle=":")
    axes.set(title=name, xlabel="processor seconds", xlim=(0.02, 60))


if __name__ == "__main__":
    figure = Figure(figsize=(3.2 * len(NAMES), 3.4), layout="constrained")
    row = figure.subplots(1, len(NAMES), sharey=True, squeeze=False)[0]
    for name, axes in zip(NAMES, row):
        race(name, axes)
    row[0].set_ylabel("relative L² error")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/race.png", dpi=110)
