"""An upwind DG scheme for Cahn–Hilliard as a mixed weak form: its order, and the built-in `dg` beside it."""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import ks_firedrake as ks


class UpwindCahnHilliard(ks.WeakFormScheme):
    """The phase u is constant on each cell. Its smoothed copy w and the potential μ are continuous."""

    promises = frozenset({"mass"})

    def space(self, mesh):
        parts = [("DG", 0, "u"), ("CG", 1, "w"), ("CG", 1, "mu")]
        return fd.MixedFunctionSpace([fd.FunctionSpace(mesh, *part[:2], name=part[2]) for part in parts])

    def residual(self, density, test, species):
        u, (w, mu), (for_u, for_w, for_mu) = density.u, density.auxiliary, test
        normal, between = fd.FacetNormal(self.mesh), species.mobility.between
        speed = -fd.dot(fd.avg(fd.grad(mu)), normal("+"))
        upwind = fd.conditional(speed > 0, between(u("+"), u("-")), between(u("-"), u("+")))
        # Eyre's splitting: the concave part of the potential is taken from the stage's start.
        concave = species.concave_part.derivative
        local = species.potential.derivative(u) - concave(u) + concave(density.start) + density.drift
        return (
            density.rate * for_u * fd.dx
            + upwind * speed * fd.jump(for_u) * fd.dS(degree=0)
            + (w - u) * for_w * fd.dx(scheme="KMV", degree=1)
            + (mu - local) * for_mu * fd.dx
            - species.gradient_energy * fd.dot(fd.grad(w), fd.grad(for_mu)) * fd.dx
        )


def cahn_hilliard(kappa):
    phase = ks.Species(
        mobility=lambda u: u * (1 - u), potential=lambda u: u**2 * (1 - u) ** 2 / 4, gradient_energy=kappa
    )
    return ks.Model({"u": phase})


def unit_square(cells):
    """With the pattern "alternating", the lumped projection w is too rough, and the order falls to 1/4."""
    return ks.box_mesh((0, 0), (1, 1), cells, pattern="boxes")


def error_on(scheme, cells):
    """The L² error against a manufactured solution, with dt in proportion to the cells' size."""

    def exact(x, y, t):
        return 0.5 + 0.3 * fd.exp(-t) * fd.cos(np.pi * x) * fd.cos(np.pi * y)

    problem = ks.manufacture(scheme(cahn_hilliard(0.05), unit_square(cells)), {"u": exact}, end=0.2)
    simulation = ks.Simulation(problem.scheme, problem.initial, dt=0.4 / cells)
    simulation.run(0.2)
    return ks.error_norms(simulation.fields["u"], exact, 0.2).l2


def merged_drops(scheme, cells, end):
    """Two drops that touch, and the rows of their run."""

    def drops(x, y):
        distance = np.hypot(np.abs(x - 0.5) - 0.19, y - 0.5)
        return 0.5 + 0.5 * np.tanh((0.19 - distance) / 0.04)

    simulation = ks.Simulation(scheme(cahn_hilliard(2e-4), unit_square(cells)), {"u": drops}, dt=0.05)
    return simulation, simulation.run(end)


def main(meshes=(8, 16, 32), cells=48, end=2, picture=Path("output/own-cahn-hilliard.png")):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    convergence, *panels = figure.subplots(1, 3)
    orders, phases = {}, []
    for scheme, axes in zip((UpwindCahnHilliard, ks.DGScheme), panels):
        errors = [error_on(scheme, count) for count in meshes]
        name = scheme.__name__
        orders[name] = np.log(errors[-2] / errors[-1]) / np.log(meshes[-1] / meshes[-2])
        convergence.loglog(meshes, errors, "o-", label=f"{name}, order {orders[name]:.2f}")
        simulation, rows = merged_drops(scheme, cells, end)
        lowest, highest = min(row["u_min"] for row in rows), max(row["u_max"] for row in rows)
        drift = rows[-1]["u_mass"] / rows[0]["u_mass"] - 1
        fd.PETSc.Sys.Print(
            f"{name}: order {orders[name]:.2f}, {lowest:.1e} ≤ u ≤ {highest:.6f}, mass {drift:+.0e}"
        )
        phases.append(simulation.fields["u"])
        points = np.stack(np.meshgrid(*[(np.arange(120) + 0.5) / 120] * 2), axis=-1).reshape(-1, 2)
        axes.imshow(simulation.sample("u", points).reshape(120, 120), origin="lower", extent=(0, 1, 0, 1))
        axes.set_title(f"{name}, t = {end}")
    convergence.set(xlabel="cells along a side", ylabel="L² error of u")
    convergence.set_xticks(meshes, labels=map(str, meshes))
    convergence.minorticks_off()
    convergence.legend()
    if fd.COMM_WORLD.rank == 0:
        picture.parent.mkdir(exist_ok=True)
        figure.savefig(picture)
        print("wrote", picture)
    return orders, [ks.error_norms(phase, 0).l2 for phase in phases]


if __name__ == "__main__":
    main()
