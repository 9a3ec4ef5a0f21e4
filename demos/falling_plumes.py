"""Bacteria swim up to the oxygen at a free surface, form a heavy layer, and fall in plumes.

The model is that of Tuval et al. (2005), in a periodic channel.
"""

import firedrake as fd
import numpy as np

import ks_firedrake as ks

TOP = 4


def main(cells=24, end=0.3, folder="output/falling-plumes"):
    bacteria = ks.Species(sensitivity={"c": 10}, velocity="fluid")
    oxygen = ks.Signal(
        diffusion=5,
        production=lambda n, c: fd.conditional(c > 0.3, -10 * n, 0),
        velocity="fluid",
        boundary={TOP: 1},
    )
    water = ks.Fluid(inertia=1 / 500, force=[0, lambda n: -2000 * n], boundary={TOP: "slip"})
    model = ks.Model({"n": bacteria}, {"c": oxygen}, fluid=water)
    mesh = ks.box_mesh((-2, 0), (2, 1), (4 * cells, cells), "boxes", periodic=["x"])

    def uneven(x, y):
        return 0.75 + 0.02 * y * (np.cos(np.pi * x) + 0.5 * np.sin(1.5 * np.pi * x))

    simulation = ks.Simulation(ks.VertexScheme(model, mesh), {"n": uneven, "c": 1}, dt=1e-3, tolerance=1e-2)
    rows = simulation.run(end, [ks.OutputFolder(folder, overwrite=True), ks.Progress()])
    if mesh.comm.rank == 0:
        print("wrote", ks.plot(folder))
    return rows


if __name__ == "__main__":
    main()
