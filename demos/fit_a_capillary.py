"""Three parameters of bacteria in a capillary, in SI units, from noisy counts.

The bacteria climb an attractant that enters at one end, and eat it. The counts are made up here, by a run
with known parameters on a finer mesh.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ks_firedrake as ks

LENGTH, DENSITY, SUPPLY = 2e-3, 1e14, 1e-3  # m, cells/m³, mol/m³
TRUTH = {"motility": 3e-10, "sensitivity": 1.5e-6, "uptake": 2e-17}  # m²/s, m⁵/(mol s), m³/(cell s)


def simulation(mesh, motility, sensitivity, uptake):
    bacteria = ks.Species(diffusion=motility, sensitivity={"c": sensitivity})
    attractant = ks.Signal(diffusion=8e-10, decay=lambda b: uptake * b, boundary={1: SUPPLY})
    scheme = ks.VertexScheme(ks.Model({"b": bacteria}, {"c": attractant}), mesh)
    initial = {"b": DENSITY, "c": lambda x: SUPPLY * np.exp(-20 * x / LENGTH)}
    return ks.Simulation(scheme, initial, dt=1, tolerance=1e-3)


def made_up_counts(cells):
    times, places = np.array([100, 300, 900]), np.linspace(0, LENGTH, 25)
    snapshots = ks.Snapshots(times)
    simulation(ks.box_mesh(0, LENGTH, 3 * cells), **TRUTH).run(times[-1], snapshots)
    counts = np.array([snapshots.sample("b", t, places) for t in times])
    noise = np.random.default_rng(0).normal(0, 0.05 * DENSITY, counts.shape)
    return {"t": times[:, None], "x": places, "b": counts + noise}


def main(cells=100, folder=Path("output/fit-a-capillary")):
    mesh = ks.box_mesh(0, LENGTH, cells)
    guesses = {"motility": 1e-9, "sensitivity": 5e-7, "uptake": 6e-17}
    result = ks.fit(lambda **values: simulation(mesh, **values), made_up_counts(cells), guesses)
    if mesh.comm.rank == 0:
        print(result)
        figure, data = Figure(layout="constrained"), result.data
        axes = figure.add_subplot(xlabel="x (m)", ylabel="cells/m³", title="Counts, and the fitted model")
        for t in np.unique(data.times):
            rows = data.times == t
            (line,) = axes.plot(data.points[rows], result.model[rows], label=f"{t:g} s")
            axes.plot(data.points[rows], data.values[rows], ".", color=line.get_color())
        axes.legend()
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "fit.png")
        print("wrote", folder / "fit.png")
    return result


if __name__ == "__main__":
    main()
