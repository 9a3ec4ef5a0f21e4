"""Sweeps the sensitivity c across the threshold of instability, beside linear theory."""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import ks_firedrake as ks

WAVENUMBER = 0.1**0.25  # the first to grow
THRESHOLD = 2 * (1.1 + 2 * np.sqrt(0.1))
STEADY = {"u": 1.0, "v": 10.0}


def measured_rate(model, mesh, dt):
    initial = STEADY | {"u": lambda x: 1 + 1e-4 * np.cos(WAVENUMBER * x)}
    simulation = ks.Simulation(ks.VertexScheme(model, mesh), initial, dt)
    # By t = 8 the faster-decaying part of the disturbance has gone.
    early, late = (simulation.run(end)[-1] for end in (8, 12))
    return np.log((late["u_max"] - late["u_min"]) / (early["u_max"] - early["u_min"])) / 4


def main(
    sensitivities=(2.8, 3.0, 3.2, 3.4, 3.6, 3.8, 4.0, 4.2),
    dt=0.02,
    picture=Path("output/stability-sweep.png"),
):
    mesh = ks.box_mesh([0], [np.pi / WAVENUMBER], 50)
    models = [ks.models.saturating_mobility(c=c) for c in sensitivities]
    measured = [measured_rate(model, mesh, dt) for model in models]
    theory = [ks.LinearStability(model, STEADY).growth_rate(WAVENUMBER) for model in models]
    crossing = np.interp(0, measured, sensitivities)

    figure = Figure(layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "sensitivity c", "ylabel": "growth rate"})
    axes.plot(sensitivities, theory, label="linear theory")
    axes.plot(sensitivities, measured, "o", label="measured")
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set_title(f"Unstable above c = {crossing:.4f} (theory: {THRESHOLD:.4f})")
    axes.legend()
    if fd.COMM_WORLD.rank == 0:
        picture.parent.mkdir(exist_ok=True)
        figure.savefig(picture)
        print("wrote", picture)
    return crossing


if __name__ == "__main__":
    main()
