"""Cahn–Hilliard in the unit square: a step's cost on ever finer meshes, and a race with a Firedrake script.

scripts/env python benchmarks/phase_fields.py [scaling] [race]
"""

import sys
import time

import numpy as np
from scipy.fft import dctn, idctn
from spectral import phi

PARTS = sys.argv[1:] or ["scaling", "race"]
del sys.argv[1:]  # PETSc would read them

import firedrake as fd  # noqa: E402

import ks_firedrake as ks  # noqa: E402

KAPPA, MOBILITY, END, ERROR = 2e-4, 0.25, 0.4, 1e-2
# The ripples from which the phases separate: amplitudes, and half waves along x and y.
RIPPLES = [(0.02, 7, 3), (0.02, 2, 8), (-0.015, 5, 6), (0.01, 9, 1), (0.01, 3, 4)]
REFERENCE_CELLS = 256


def model(is_degenerate=False):
    mobility = (
        {"mobility": lambda u: u * (1 - u)}
        if is_degenerate
        else {"mobility": MOBILITY, "bounds": [-np.inf, np.inf]}
    )
    return ks.Model(
        {"u": ks.Species(**mobility, potential=lambda u: u**2 * (1 - u) ** 2 / 4, gradient_energy=KAPPA)}
    )


def first_derivative(u):
    return u * (1 - u) * (1 - 2 * u) / 2


def ripples(x, y, cos=np.cos):
    return 0.45 + sum(size * cos(m * np.pi * x) * cos(n * np.pi * y) for size, m, n in RIPPLES)


def scaling():
    """Steps of order 1, with the default solvers, while broad interfaces sharpen and move."""

    def phases(x, y):
        return 0.5 + 0.49 * np.tanh(
            2.5 * np.cos(3 * np.pi * x) * np.cos(2 * np.pi * y) + np.cos(4 * np.pi * x)
        )

    for is_degenerate in (False, True):
        for cells in (100, 316, 1000):
            scheme = ks.VertexScheme(model(is_degenerate), ks.box_mesh((0, 0), (1, 1), cells, "boxes"))
            simulation = ks.Simulation(scheme, {"u": phases}, dt=0.01)
            simulation.run(0.02)
            start = time.process_time()
            rows = simulation.run(0.07)[1:]
            cost = (time.process_time() - start) / len(rows) / scheme.density_graph.size
            newton, linear = (
                np.mean([row[f"{kind}_iterations"] for row in rows]) for kind in ("newton", "linear")
            )
            print(
                f"{'degenerate' if is_degenerate else 'constant':10} {scheme.density_graph.size:8} unknowns: "
                f"{cost * 1e6:.1f} µs each, {newton:.1f} Newton and {linear:.0f} linear iterations a step",
                flush=True,
            )


def reference(steps=800):
    """Points, and u there at the end, by a cosine series and Cox and Matthews' second-order steps."""
    axis = (np.arange(REFERENCE_CELLS) + 0.5) / REFERENCE_CELLS
    x, y = np.meshgrid(axis, axis, indexing="ij")
    squares = np.add.outer(*[(np.pi * np.arange(REFERENCE_CELLS)) ** 2] * 2)
    dt, modes = END / steps, dctn(ripples(x, y))
    linear = -dt * MOBILITY * KAPPA * squares**2
    decay, first, second = np.exp(linear), phi(1, linear), phi(2, linear)

    def rest(modes):
        return -dt * MOBILITY * squares * dctn(first_derivative(idctn(modes)))

    for _ in range(steps):
        before = rest(modes)
        modes = decay * modes + first * before
        modes += second * (rest(modes) - before)
    return np.stack([x[::4, ::4].ravel(), y[::4, ::4].ravel()], axis=1), idctn(modes)[::4, ::4].ravel()


def by_script(degree, cells, steps):
    """The usual mixed form, with Crank–Nicolson steps and Firedrake's default solver."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    space = fd.FunctionSpace(mesh, "CG", degree)
    new, old = fd.Function(space * space), fd.Function(space)
    (u, mu), (first, second) = fd.split(new), fd.TestFunctions(space * space)
    new.sub(0).interpolate(ripples(*fd.SpatialCoordinate(mesh), fd.cos))
    middle, dt = (u + old) / 2, fd.Constant(END / steps)
    form = ((u - old) * first + dt * MOBILITY * fd.dot(fd.grad(mu), fd.grad(first))) * fd.dx
    form += (
        (mu - first_derivative(middle)) * second - KAPPA * fd.dot(fd.grad(middle), fd.grad(second))
    ) * fd.dx
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(form, new))
    for _ in range(steps):
        old.assign(new.sub(0))
        solver.solve()
    return lambda points: fd.PointEvaluator(mesh, points).evaluate(new.sub(0))


def by_package(degree, cells, tolerance):
    scheme = ks.VertexScheme(model(), ks.box_mesh((0, 0), (1, 1), cells, "boxes"), degree=degree)
    simulation = ks.Simulation(scheme, {"u": ripples}, dt=1e-3, tolerance=tolerance)
    simulation.run(END)
    return lambda points: simulation.sample("u", points)


#: For each degree, the cheapest settings found that reach the error.
ENTRANTS = [
    (by_script, 1, 112, 30),
    (by_script, 2, 26, 25),
    (by_script, 4, 11, 22),
    (by_package, 1, 100, 1e-1),
    (by_package, 4, 12, 3e-2),
]


def race(entrants=ENTRANTS):
    points, expected = reference()
    for solve, *settings in entrants:
        solve(settings[0], 8, settings[2])  # compiles the kernels
        start = time.process_time()
        sample = solve(*settings)
        seconds, error = time.process_time() - start, np.abs(sample(points) - expected).max()
        verdict = "" if error <= ERROR else f", above {ERROR:g}"
        print(f"{solve.__name__} {settings}: {seconds:.2f} s, largest error {error:.1e}{verdict}", flush=True)


if __name__ == "__main__":
    for part in PARTS:
        {"scaling": scaling, "race": race}[part]()
