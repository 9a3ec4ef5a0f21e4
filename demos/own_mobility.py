"""A mobility of one's own: cells that stop moving as their density nears 2.

The bound u ≤ 2 and the potential for linear diffusion both follow from the one formula.
"""

import numpy as np

import ks_firedrake as ks


class Crowding(ks.Mobility):
    def __call__(self, u):
        return u * (1 - (u / 2) ** 2)


def main(cells=60, end=6.0, folder="output/own-mobility"):
    cells_that_crowd = ks.Species(mobility=Crowding(), sensitivity={"v": 15})
    model = ks.Model({"u": cells_that_crowd}, {"v": ks.Signal(decay=1, production=lambda u: u)})
    scheme = ks.VertexScheme(model, ks.box_mesh((0, 0), (10, 10), cells))
    initial = {"u": lambda x, y: 0.6 + 0.05 * np.cos(x + np.sin(1.3 * y)) * np.cos(1.1 * y), "v": 0.6}

    simulation = ks.Simulation(scheme, initial, dt=0.05)
    rows = simulation.run(end, [ks.OutputFolder(folder, overwrite=True), ks.Progress()])
    guarantees = simulation.guarantees()
    if scheme.comm.rank == 0:
        print(guarantees)
        print("wrote", ks.plot(folder))
    return max(row["u_max"] for row in rows)


if __name__ == "__main__":
    main()
