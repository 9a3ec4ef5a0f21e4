"""Steady states and their eigenvalues, against dense linear algebra on Legendre–Gauss–Lobatto nodes.

Each model is drawn without units, on the unit interval. The oracle solves it in that form. The package
gets it in random units of time, length and amount.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import scipy

import ks_firedrake as ks

from . import Inconclusive, load, log_uniform

MUTATIONS = ("rate", "diffusion", "total", "dropped eigenvalue", "real parts only")
# So many stable eigenvalues are compared, after all unstable ones.
STABLE = 4
# The error that is allowed beyond an estimate of the mesh's.
TOLERANCE = 3e-3
COARSE_CELLS = 40


@dataclass
class Problem:
    """u′ = (diffusion·u_x − u·sensitivity·v_x + u·diffusion·potential_x)_x + rate·reaction, between walls."""

    #: By field: its diffusion, its reaction and its initial data.
    fields: dict[str, tuple[float, str, str]]
    numbers: dict[str, float]
    rate: float = 1.0
    signals: tuple[str, ...] = ()
    sensitivity: float = 0.0
    potential: str = ""
    #: The weights of each conserved total, over the domain and at each node.
    totals: list[dict[str, float]] = field(default_factory=list)
    nodal_totals: list[dict[str, float]] = field(default_factory=list)
    least_cells: int = 30


def brusselator(rng):
    """Complex pairs and Turing modes, with reactions up to 1e7 times slower than diffusion."""
    a = rng.uniform(0.7, 2)
    fields = {
        "u": (1.0, "a*(1 + g*cos(pi*x)) - (b + 1)*u + u^2*v", "a"),
        "v": (log_uniform(rng, 0.3, 10), "b*u - u^2*v", "b/a"),
    }
    numbers = {"a": a, "b": (1 + a**2) * rng.uniform(0.3, 1.7), "g": rng.uniform(0, 0.3)}
    return Problem(fields, numbers, log_uniform(rng, 1e-6, 10))


def receptors(rng):
    """A ligand binds to immobile receptors, whose total is kept at each node."""
    fields = {
        "u": (1.0, "b*w - u*v", "a*(1 + cos(pi*x)/2)"),
        "v": (0.0, "b*w - u*v", "1 + g*cos(pi*x)"),
        "w": (0.0, "u*v - b*w", "0"),
    }
    numbers = {"a": log_uniform(rng, 0.1, 10), "b": log_uniform(rng, 1e-8, 1e4), "g": rng.uniform(0, 0.9)}
    totals = {"totals": [{"u": 1, "w": 1}], "nodal_totals": [{"v": 1, "w": 1}]}
    return Problem(fields, numbers, log_uniform(rng, 1e-5, 100), **totals)


def sediment(rng):
    """A density in a potential, whose tail falls as low as 1e-50 of its peak."""
    height, bent = log_uniform(rng, 3, 120), rng.uniform(0, 1)
    numbers = {"a": height * (1 - bent), "b": height * bent}
    more = {"potential": "a*x + b*x^2", "totals": [{"u": 1}], "least_cells": round(12 * height) + 30}
    return Problem({"u": (1.0, "0", "1")}, numbers, **more)


def aggregate(rng):
    """Keller and Segel's model, from a peak at one wall, on either side of the onset."""
    fields = {
        "u": (1.0, "0", "1 + 0.9*cos(pi*x)"),
        "v": (log_uniform(rng, 0.3, 3), "u - v", "1 + cos(pi*x)/3"),
    }
    rate = log_uniform(rng, 1, 30)
    sensitivity = (1 + np.pi**2 * fields["v"][0] / rate) * rng.uniform(0.5, 1.6)
    return Problem(fields, {}, rate, ("v",), sensitivity, totals=[{"u": 1}], least_cells=50)


def oscillator(rng):
    """A pair far up the imaginary axis, which the slow eigenvalues of a third field could hide."""
    fields = {
        "u": (log_uniform(rng, 1e-2, 1), "u*(1 - u)", "1"),
        "v": (1.0, "a*v - b*w", "0"),
        "w": (1.0, "a*w + b*v", "0"),
    }
    numbers = {"a": rng.choice([-1, 1, 1]) * log_uniform(rng, 1e-3, 3), "b": log_uniform(rng, 1, 1e6)}
    return Problem(fields, numbers, log_uniform(rng, 1e-2, 10), ("v", "w"))


def replicator(rng):
    """Selection against the mean fitness keeps the total, although no formula shows that."""
    fields = {"u": (1.0, "u*(mean((x - g)^2*u)/mean(u) - (x - g)^2)", "1")}
    numbers = {"g": rng.uniform(0, 0.4)}
    return Problem(fields, numbers, log_uniform(rng, 1e-3, 3e3), totals=[{"u": 1}], least_cells=50)


def epidemic(rng):
    """An infection with two stages is absent, so that no value tells the scale of either."""
    fields = {
        "u": (1.0, "1 + g*cos(pi*x) - u - a*u*w", "1"),
        "v": (log_uniform(rng, 0.1, 10), "a*u*w - v", "0"),
        "w": (log_uniform(rng, 0.1, 10), "v - b*w", "0"),
    }
    numbers = {"a": log_uniform(rng, 0.1, 10), "b": log_uniform(rng, 0.1, 10), "g": rng.uniform(0, 0.9)}
    return Problem(fields, numbers, log_uniform(rng, 1e-6, 10))


FAMILIES = (brusselator, receptors, sediment, aggregate, oscillator, replicator, epidemic)


class Grid:
    """Nodes with their weights, and the values and derivatives at quadrature points as matrices."""

    def __init__(self, degree=0, cells=0):
        if cells:
            self.nodes, units = np.linspace(0, 1, cells + 1), np.eye(cells + 1)
            self.values, self.derivative = (units[1:] + units[:-1]) / 2, np.diff(units, axis=0) * cells
            self.quadrature = np.full(cells, 1 / cells)
            self.weights = self.quadrature @ self.values
            return
        legendre = np.polynomial.Legendre.basis(degree)
        points = np.concatenate([[-1], scipy.special.roots_jacobi(degree - 1, 1, 1)[0], [1]])
        heights, self.nodes, self.values = legendre(points), (points + 1) / 2, np.eye(degree + 1)
        self.weights = self.quadrature = 1 / (degree * (degree + 1) * heights**2)
        self.derivative = heights[:, None] / heights / (self.nodes[:, None] - self.nodes + self.values)
        self.derivative -= np.diag(self.derivative.sum(axis=1))

    def evaluate(self, formula, names):
        """The formula as a column, or as a column for each column of the fields."""
        known = {"x": self.nodes[:, None], "pi": np.pi, "cos": np.cos, "mean": lambda f: self.weights @ f}
        return eval(formula.replace("^", "**"), known | names) + np.zeros((len(self.nodes), 1))


def time_derivative(problem, grid, y):
    fields, rates = dict(zip(problem.fields, np.split(y, len(problem.fields)))), []
    for name, (diffusion, reaction, _) in problem.fields.items():
        flux = -diffusion * (grid.derivative @ fields[name])
        if name == "u" and problem.sensitivity:
            flux += problem.sensitivity * (grid.values @ fields["u"]) * (grid.derivative @ fields["v"])
        transport = grid.derivative.T @ (grid.quadrature[:, None] * flux) / grid.weights[:, None]
        rates.append(transport + problem.rate * grid.evaluate(reaction, problem.numbers | fields))
    return np.concatenate(rates)


def solve(problem, grid, guess):
    """The state near a guess that has the totals of the initial data, and all its other eigenvalues."""
    if problem.potential:
        return solve_in_potential(problem, grid)
    start = np.concatenate([grid.evaluate(terms[2], problem.numbers) for terms in problem.fields.values()])
    kept = [np.zeros((1, len(start)))]
    for totals, block in (
        (problem.totals, grid.weights[None]),
        (problem.nodal_totals, np.eye(len(grid.nodes))),
    ):
        kept += [np.hstack([weights.get(name, 0) * block for name in problem.fields]) for weights in totals]
    free = scipy.linalg.null_space(np.concatenate(kept))
    y = start + free @ (
        free.T @ (np.concatenate([guess(name, grid.nodes) for name in problem.fields])[:, None] - start)
    )
    for _ in range(30):
        jacobian = free.T @ time_derivative(problem, grid, y + 1e-30j * free).imag / 1e-30
        step = free @ np.linalg.solve(jacobian, free.T @ time_derivative(problem, grid, y))
        y -= step
        if np.abs(step).max() < 1e-6:
            return np.reshape(y, (len(problem.fields), -1)), rightmost_first(np.linalg.eigvals(jacobian))
    raise Inconclusive("the oracle's Newton iteration does not converge")


def solve_in_potential(problem, grid):
    """With u = φ·exp(−V/2) the operator is symmetric, and its eigenvalues are well conditioned."""
    potential = grid.evaluate(problem.potential, problem.numbers)[:, 0]
    gradient = grid.derivative + (grid.derivative @ potential)[:, None] / 2 * grid.values
    values = scipy.linalg.svdvals(np.sqrt(grid.quadrature)[:, None] * gradient / np.sqrt(grid.weights))
    density = np.exp(-potential) / (grid.weights @ np.exp(-potential))
    return density[None], rightmost_first(-(values[: len(grid.nodes) - 1] ** 2) + 0j)


def rightmost_first(values):
    return values[np.lexsort((-values.imag, -values.real))]


def in_units(problem, cells, time, length, amounts, mutation):
    """The tables of the case file."""
    parameters = (
        problem.numbers | {"T": time, "L": length} | {f"U{name}": unit for name, unit in amounts.items()}
    )
    parameters["k"] = problem.rate * (1.05 if mutation == "rate" else 1)

    def scaled(formula):
        return re.sub(r"\b[uvw]\b", r"(\g<0>/U\g<0>)", re.sub(r"\bx\b", "(x/L)", formula))

    model, initial = {"parameters": parameters, "species": {}, "signals": {}}, {}
    for name, (diffusion, reaction, start) in problem.fields.items():
        terms = {"diffusion": diffusion * length**2 / time * (1.05 if mutation == "diffusion" else 1)}
        if name in problem.signals:
            terms["signed"] = not problem.sensitivity
        if reaction != "0":
            terms["production" if name in problem.signals else "growth"] = f"k*U{name}/T*({scaled(reaction)})"
        model["signals" if name in problem.signals else "species"][name] = terms
        initial[name] = f"{1.05 if mutation == 'total' else 1}*U{name}*({scaled(start)})"
    if problem.sensitivity:
        model["species"]["u"]["sensitivity"] = {"v": problem.sensitivity * length**2 / time / amounts["v"]}
    if problem.potential:
        model["species"]["u"]["external"] = f"L^2/T*({scaled(problem.potential)})"
    used = set(re.findall(r"\w+", str([model["species"], model["signals"], initial])))
    model["parameters"] = {name: float(value) for name, value in parameters.items() if name in used}
    return {"model": model, "initial": initial, "mesh": {"lower": 0, "upper": length, "cells": cells}}


def trial(seed, mutation=None):
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    problem = family(rng)
    # Up to 120 unknowns the package uses a full matrix, and beyond that SLEPc.
    cells = problem.least_cells + int(
        rng.integers(100, 250) if seed // len(FAMILIES) % 2 else rng.integers(9)
    )
    time, length = log_uniform(rng, 1e-5, 1e5), log_uniform(rng, 1e-6, 1e4)
    amounts = {name: log_uniform(rng, 1e-8, 1e8) for name in problem.fields}
    try:
        state = ks.steady_state(load(in_units(problem, cells, time, length, amounts, mutation)))
    except ks.SolverError as error:
        return f"{family.__name__}: {error}"

    positions = state.simulation.scheme.signal_graph.positions[:, 0] / length
    order = np.argsort(positions)

    def found(name, nodes):
        values = state.fields[name].dat.data_ro[order] / amounts[name]
        return scipy.interpolate.CubicSpline(positions[order], values)(nodes)

    eigenvalues = state.eigenvalues * time
    if mutation == "dropped eigenvalue":
        eigenvalues = eigenvalues[1:]
    if mutation == "real parts only":
        eigenvalues = eigenvalues.real
    fault = compare(problem, cells, found, eigenvalues, state)
    return fault and f"{family.__name__} on {cells} cells: {fault}"


def compare(problem, cells, found, eigenvalues, state):
    """What is wrong with the package's answer, if anything is."""
    grid, coarse_cells = (
        Grid(degree=80 if problem.potential else 36),
        max(COARSE_CELLS, problem.least_cells // 4),
    )
    fields, exact = solve(problem, grid, found)
    count = np.count_nonzero(exact.real > 0) + STABLE
    # A second-order scheme on a coarse mesh shows how large the package's own error may be.
    coarse = solve(problem, Grid(cells=coarse_cells), found)[1]
    of_mesh = (
        3 * (coarse_cells / cells) ** 2 * np.abs(np.sort(coarse.real)[::-1][:count] - exact[:count].real)
    )
    allowed = of_mesh + TOLERANCE * np.abs(exact[:count].real)
    if (np.abs(exact[:count].real) < 2 * of_mesh).any():
        raise Inconclusive("the mesh decides the sign of an eigenvalue")
    if np.abs(exact[:count].real).min() < 1e-13 * np.abs(exact).max():
        raise Inconclusive("the oracle's eigenvalues are lost in round-off")
    for name, values in zip(problem.fields, fields):
        error = np.abs(found(name, grid.nodes) - values).max()
        if error > 1e-2 * np.abs(values).max() + 1e-9:
            return f"{name} is off by {error:.3g}, and its largest value is {values.max():.3g}"
    if state.stability == "undecided":
        raise Inconclusive(f"the package does not know: {state.notes}")
    if state.notes:
        return f"needless notes {state.notes}"
    if state.unstable != count - STABLE:
        return f"{state.unstable} unstable eigenvalues in {eigenvalues}, against {exact[:count]}"
    if len(eigenvalues) < count or (np.abs(eigenvalues[:count].real - exact[:count].real) > allowed).any():
        return f"the real parts of {eigenvalues} differ from those of {exact[:count]}"
    for value, margin in zip(exact[:count], allowed):
        if np.abs(eigenvalues - value).min() > 2 * margin + TOLERANCE * abs(value):
            return f"{value} is not among {eigenvalues}"
    return None
