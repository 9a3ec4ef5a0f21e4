"""Draws a bifurcation diagram, and over it a run whose sensitivity is turned slowly up and down again."""

from pathlib import Path

import firedrake as fd
import numpy as np

import ks_firedrake as ks

LOW, HIGH = 6.2, 7.6


def main(cells=100, stops=15, picture=Path("output/hysteresis-loop.png")):
    chi = fd.Constant(LOW, name="chi")
    model = ks.Model(
        {"u": ks.Species(mobility=lambda u: u * (1 - u), sensitivity={"v": chi})},
        {"v": ks.Signal(production=lambda u: u, decay=1)},
    )
    scheme = ks.VertexScheme(model, ks.box_mesh(0, 10, cells))
    diagram = ks.branches(scheme, {"u": 0.2, "v": 0.2}, parameter="chi", range=(LOW, HIGH))

    simulation = ks.Simulation(scheme, {"u": 0.2, "v": 0.2}, dt=1, tolerance=1e-4)
    (x,) = fd.SpatialCoordinate(scheme.mesh)
    values, peaks = np.linspace(LOW, HIGH, stops), {"up": [], "down": []}
    for way, order in (("up", values), ("down", values[::-1])):
        for value in order:
            chi.assign(value)
            signal = simulation.fields["v"]
            signal.interpolate(signal + 1e-3 * fd.cos(np.pi * x / 10))  # nothing leaves an exact rest
            peaks[way].append(simulation.run(simulation.t + 2e4)[-1]["u_max"])

    figure = diagram.figure()
    axes = figure.axes[0]
    axes.plot(values, peaks["up"], ">", color="tab:red", fillstyle="none")
    axes.plot(values[::-1], peaks["down"], "<", color="tab:green", fillstyle="none")
    axes.text(0.02, 0.95, "▷ a run on the way up\n◁ and on the way down", transform=axes.transAxes, va="top")
    if fd.COMM_WORLD.rank == 0:
        picture.parent.mkdir(exist_ok=True)
        figure.savefig(picture, dpi=150)
        print("wrote", picture)
    return diagram, values, np.array(peaks["up"]), np.array(peaks["down"][::-1])


if __name__ == "__main__":
    main()
