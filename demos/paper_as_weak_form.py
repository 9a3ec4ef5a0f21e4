"""The paper's scheme, typed as its weak form, beside the built-in `dg`."""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import ks_firedrake as ks


class PapersForm(ks.WeakFormScheme):
    """Across each facet, the drop in μ carries the mobility of the cell that μ falls from."""

    promises = frozenset({"mass", "energy"})  # the paper proves both

    def space(self, mesh):
        return fd.FunctionSpace(mesh, "DG", 0)

    def residual(self, density, test, species):
        mesh = test.function_space().mesh()
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
        distance = fd.sqrt(fd.dot(fd.jump(centres), fd.jump(centres)))
        drop, plus, minus = fd.jump(density.mu), density.u("+"), density.u("-")
        between = species.mobility.between
        upwind = fd.conditional(drop > 0, between(plus, minus), between(minus, plus))
        return density.rate * test * fd.dx + upwind * drop / distance * fd.jump(test) * fd.dS(degree=0)


def main(cells=50, end=1e-4, picture=Path("output/paper-as-weak-form.png")):
    fd.PETSc.Sys.Print(ks.verify(scheme=PapersForm))
    mesh = ks.box_mesh((-0.5, -0.5), (0.5, 0.5), cells)
    x = fd.SpatialCoordinate(mesh)
    initial = {"u": 1000 * fd.exp(-100 * fd.dot(x, x)), "v": 500 * fd.exp(-50 * fd.dot(x, x))}
    typed, built_in = (
        ks.Simulation(scheme(ks.models.keller_segel(), mesh), initial, dt=1e-6)
        for scheme in (PapersForm, ks.DGScheme)
    )

    times, peaks, differences = [], [], []
    while typed.t < end:
        peaks.append([simulation.step(end)["u_max"] for simulation in (typed, built_in)])
        times.append(typed.t)
        u, expected = typed.fields["u"], built_in.fields["u"]
        differences.append(fd.errornorm(expected, u) / fd.norm(expected))

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "t", "yscale": "log"})
    left.plot(times, np.array(peaks)[:, 1], linewidth=5, color="lightgrey", label="dg")
    left.plot(times, np.array(peaks)[:, 0], label="its weak form")
    left.set_title("Peak of u")
    left.legend()
    right.plot(times, differences)
    right.set_title("Relative L² difference in u")
    for axes in (left, right):
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    if mesh.comm.rank == 0:
        picture.parent.mkdir(exist_ok=True)
        figure.savefig(picture)
        print("wrote", picture)
    return max(differences)


if __name__ == "__main__":
    main()
