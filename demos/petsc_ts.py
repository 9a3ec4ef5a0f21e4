"""Hands the system M y′ = F(t, y) to PETSc's TS, and compares that with the package's own steps.

Any TS option works, as in: python demos/petsc_ts.py -ts_type rosw -ts_monitor
TS knows nothing of the bounds, so this suits a solution that stays clear of them.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import ks_firedrake as ks

INITIAL = {"u": lambda x, y: 0.5 + 0.1 * np.cos(np.pi * x / 2) * np.cos(np.pi * y / 4), "v": 0.5}


def integrate(system, y, end, tolerance):
    """Advance y in place. TS takes the equations as G(t, y, y′) = M y′ − F(t, y) = 0."""

    def residual(ts, t, y, y_dot, result):
        system.mass.mult(y_dot, result)
        result -= system.rate(t, y)

    def jacobian(ts, t, y, y_dot, shift, matrix, _):
        system.jacobian(t, y).copy(matrix)
        matrix.scale(-1)
        matrix.axpy(shift, system.mass)

    ts = fd.PETSc.TS().create(system.comm)
    ts.setType("bdf")
    ts.setIFunction(residual, y.duplicate())
    ts.setIJacobian(jacobian, system.jacobian(0, y))
    ts.setTolerances(atol=tolerance, rtol=tolerance)
    ts.setTimeStep(1e-4)
    ts.setMaxTime(end)
    ts.setExactFinalTime(fd.PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setFromOptions()
    ts.solve(y)
    return ts.getStepNumber()


def draw(fields):
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, len(fields)), fields.items()):
        figure.colorbar(tripcolor(field, axes=axes, cmap="magma"))
        axes.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/petsc-ts.png", dpi=110)


def main(cells=24, end=4.0, tolerance=1e-7):
    scheme = ks.VertexScheme(ks.models.volume_filling(chi=22), ks.box_mesh((0, 0), (4, 4), cells))
    system = ks.System(scheme)
    y = system.vector(INITIAL)
    (cell_count,) = system.invariants
    before = cell_count.dot(y)
    steps = integrate(system, y, end, tolerance)

    simulation = ks.Simulation(scheme, INITIAL, dt=1e-4, tolerance=tolerance)
    simulation.run(end)
    difference = (y - system.vector(simulation.fields)).norm() / y.norm()
    drift = cell_count.dot(y) / before - 1
    if system.comm.rank == 0:
        print(f"TS: {steps} steps, and the {cell_count.getName()} has changed by {drift:.0e} of itself")
        print(f"ks: {simulation.steps} steps, to a peak of {simulation.diagnostics['u_max']:.4f}")
        print(f"The two differ by {difference:.1e}.")
    if system.comm.size == 1:
        draw({"u by PETSc's TS": system.fields(y)["u"], "u by ks.Simulation": simulation.fields["u"]})
    return difference, drift


if __name__ == "__main__":
    main()
