"""Plain Galerkin elements as a weak form, beside the paper's scheme.

Galerkin is of second order, but undershoots next to a narrow peak. SNES then holds u at 0, which adds
mass. So this scheme promises the bound alone.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import ks_firedrake as ks


class Galerkin(ks.WeakFormScheme):
    def space(self, mesh):
        return fd.FunctionSpace(mesh, "CG", 1)

    def residual(self, density, test, species):
        u = density.u
        flux = -species.diffusion(u) * fd.grad(u) - species.mobility(u) * fd.grad(density.drift)
        return (density.rate * test - fd.dot(flux, fd.grad(test))) * fd.dx


def main(cells=50, end=3e-5, picture=Path("output/plain-galerkin.png")):
    fd.PETSc.Sys.Print(ks.verify(scheme=Galerkin))
    mesh = ks.box_mesh((-0.5, -0.5), (0.5, 0.5), cells)
    x = fd.SpatialCoordinate(mesh)
    initial = {"u": 1000 * fd.exp(-100 * fd.dot(x, x)), "v": 500 * fd.exp(-50 * fd.dot(x, x))}

    figure, gains = Figure(figsize=(9, 3.5), layout="constrained"), {}
    peak, mass = figure.subplots(1, 2, subplot_kw={"xlabel": "t"})
    for name, scheme in (("Galerkin", Galerkin), ("dg", ks.DGScheme)):
        simulation = ks.Simulation(scheme(ks.models.keller_segel(), mesh), initial, dt=1e-6, tolerance=1e-3)
        rows = simulation.run(end)
        fd.PETSc.Sys.Print(f"{name} guarantees", simulation.guarantees(), *simulation.notes, sep="\n")
        t, heights, masses = (np.array([row[key] for row in rows]) for key in ("t", "u_max", "u_mass"))
        peak.semilogy(t, heights, label=name)
        mass.plot(t, 100 * (masses / masses[0] - 1), label=name)
        gains[name] = masses[-1] / masses[0] - 1
    peak.set_title("Peak of u")
    mass.set_title("Mass gained, in per cent")
    for axes in (peak, mass):
        axes.legend()
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    if mesh.comm.rank == 0:
        picture.parent.mkdir(exist_ok=True)
        figure.savefig(picture)
        print("wrote", picture)
    return gains


if __name__ == "__main__":
    main()
