"""Solves one-bulge with several sets of PETSc options, and compares their costs.

An option on the command line, such as -snes_rtol 1e-8, applies to all of them.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import ks_firedrake as ks

CHOICES = {
    "default": {},
    "semismooth": {"snes_type": "vinewtonssls"},
    "backtracking": {"snes_linesearch_type": "bt"},
    "GMRES with SOR": {"ksp_type": "gmres", "pc_type": "sor"},
    "direct": {"ksp_type": "preonly", "pc_type": "lu"},
}


def main(cells=100, end=3e-5, picture=Path("output/compare-snes-options.png")):
    mesh = ks.box_mesh((-0.5, -0.5), (0.5, 0.5), cells)
    x = fd.SpatialCoordinate(mesh)
    initial = {"u": 1000 * fd.exp(-100 * fd.dot(x, x)), "v": 500 * fd.exp(-50 * fd.dot(x, x))}

    costs, peaks = {"Newton iterations": [], "Krylov iterations": [], "milliseconds": []}, []
    for options in CHOICES.values():
        scheme = ks.DGScheme(ks.models.keller_segel(), mesh, density_options=options)
        rows = ks.Simulation(scheme, initial, dt=1e-6).run(end)[1:]
        costs["Newton iterations"].append(np.mean([row["newton_iterations"] for row in rows]))
        costs["Krylov iterations"].append(np.mean([row["linear_iterations"] for row in rows]))
        costs["milliseconds"].append(1e3 * np.median(np.diff([row["wall_time"] for row in rows])))
        peaks.append(rows[-1]["u_max"])

    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(1, 3, sharey=True), costs.items()):
        axes.barh(list(CHOICES), values)
        axes.set_xlabel(f"{name} per step")
    figure.suptitle(
        f"One bulge, n = {cells}: the peaks differ by {np.ptp(peaks) / peaks[0]:.0e} of their height"
    )
    if mesh.comm.rank == 0:
        picture.parent.mkdir(exist_ok=True)
        figure.savefig(picture)
        print("wrote", picture)
    return peaks


if __name__ == "__main__":
    main()
