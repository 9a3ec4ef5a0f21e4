"""The paper's second experiment: three bulges merge into a peak, whose fate depends on the mesh.

python demos/paper_three_bulges.py          # n = 50: the peak moves to a corner
python demos/paper_three_bulges.py -full    # and n = 200: it stays where it formed
"""

import firedrake as fd
import numpy as np

import ks_firedrake as ks

BULGES = [(900, 0.2, 0.0), (800, 0.0, 0.2), (1000, 0.3, 0.3)]


def density(x, y):
    return sum(height * np.exp(-100 * ((x - a) ** 2 + (y - b) ** 2)) for height, a, b in BULGES)


def main(cells=50, dt=1e-5, end=0.012):
    mesh, folder = ks.box_mesh((-0.5, -0.5), (0.5, 0.5), cells), f"output/paper-three-bulges-{cells}"
    simulation = ks.Simulation(ks.DGScheme(ks.models.keller_segel(tau=0), mesh), {"u": density}, dt)
    simulation.run(end, [ks.OutputFolder(folder, frames=6, overwrite=True), ks.Progress()])
    report = ks.collapse_report(simulation)
    if mesh.comm.rank == 0:
        print(report)
        print("wrote", ks.plot(folder))
    return report.place


if __name__ == "__main__":
    full = fd.PETSc.Options().getBool("full", False)
    main()
    if full:
        main(200)
