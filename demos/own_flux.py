"""A flux of one's own, checked and then compared with two built-in ones on the heat equation."""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import ks_firedrake as ks


def harmonic(K, L, species):
    """The harmonic mean of the mobilities is of second order, and 0 next to an empty volume.

    So nothing enters an empty volume either: this flux is for strictly positive densities.
    """
    left, right = species.mobility(K.u), species.mobility(L.u)
    return 2 * left * right / (left + right + 1e-100) * (K.mu - L.mu)


def heat_error(flux, cells, dt=1e-2):
    mesh = ks.box_mesh([0], [1], cells)
    (x,) = fd.SpatialCoordinate(mesh)
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}), mesh, flux=flux)
    simulation = ks.Simulation(scheme, {"u": 2 + fd.cos(fd.pi * x)}, dt)
    simulation.run(10 * dt)
    # Exact in space, with the damping of ten implicit steps.
    return fd.errornorm(2 + fd.cos(fd.pi * x) / (1 + dt * np.pi**2) ** 10, simulation.fields["u"])


def main(sizes=(16, 32, 64, 128, 256), picture=Path("output/own-flux.png")):
    fd.PETSc.Sys.Print(ks.verify(flux=harmonic))
    figure, orders = Figure(layout="constrained"), {}
    axes = figure.subplots(subplot_kw={"xlabel": "cells", "ylabel": "L² error", "title": "The heat equation"})
    for name, flux in (("upwind", "upwind"), ("centred", "centred"), ("harmonic", harmonic)):
        errors = [heat_error(flux, cells) for cells in sizes]
        orders[name] = np.log2(errors[-2] / errors[-1])
        axes.loglog(sizes, errors, "o-", label=f"{name}: order {orders[name]:.2f}")
    axes.legend()
    if fd.COMM_WORLD.rank == 0:
        picture.parent.mkdir(exist_ok=True)
        figure.savefig(picture)
        print("wrote", picture)
    return orders


if __name__ == "__main__":
    main()
