"""Fields with compartments, against SciPy's Radau method and dense eigenvalues on a spectral grid.

Each model is drawn without units, on the unit interval. The package gets it in random units.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import scipy

import ks_firedrake as ks

from . import Inconclusive, load, log_uniform
from .steady_states import Grid

MUTATIONS = ("rate", "flux", "point")
TOLERANCE, CELLS = 3e-3, 120


@dataclass
class Problem:
    """u′ = u_xx + reaction, with inflows at the walls. In a rate, left(f) and right(f) are wall integrals."""

    reaction: str
    inflows: tuple[str, str]
    rates: dict[str, str]
    numbers: dict[str, float]
    #: The weights of the one conserved total, if there is one.
    total: dict[str, float] = field(default_factory=dict)
    #: If there are several steady states, the start is near these values.
    guess: dict[str, float] = field(default_factory=dict)


def reservoirs(rng):
    """Two tanks behind membranes, one of which may be far stiffer than diffusion."""
    numbers = {
        "a": log_uniform(rng, 0.1, 1e6),
        "b": log_uniform(rng, 0.1, 10),
        "g": log_uniform(rng, 0.1, 10),
    }
    rates = {"P": "-g*left(a*(P - u))", "Q": "-right(b*(Q - u))"}
    return Problem("0", ("a*(P - u)", "b*(Q - u)"), rates, numbers, {"u": 1, "P": 1 / numbers["g"], "Q": 1})


def recycling(rng):
    """A saturable uptake fills a pool, which a second one returns through a wall."""
    numbers = {name: log_uniform(rng, 0.3, 5) for name in "abg"}
    rates = {"P": "mean(a*u/(1 + u)) - b*P", "Q": "b*P - g*Q"}
    return Problem("-a*u/(1 + u)", ("g*Q", "0"), rates, numbers, {"u": 1, "P": 1, "Q": 1})


def repression(rng):
    """A secretion is repressed by its own value at a distance, on either side of a Hopf point."""
    numbers = {"a": log_uniform(rng, 0.5, 5), "b": rng.uniform(2, 12), "g": log_uniform(rng, 1, 10)}
    rates = {"P": "g*(2/(1 + sensed(u)^b) - P)", "Q": "g*(P - Q)"}
    return Problem("-a*u", ("a*Q", "0"), rates, numbers)


def therapy(rng):
    """A drug passes from the gut to the blood, and kills a population that clears it."""
    numbers = {name: log_uniform(rng, 0.3, 3) for name in "abg"}
    rates = {"P": "1 - g*P", "Q": "g*P - Q*(1 + b*mean(u))"}
    return Problem("u*(3 - u) - a*x*Q*u", ("0", "0"), rates, numbers)


def predator(rng):
    """A well-mixed predator, whose rate at rest does not depend on itself."""
    numbers = {"a": rng.uniform(1.5, 2.8), "b": log_uniform(rng, 0.3, 3), "g": log_uniform(rng, 0.3, 3)}
    rates = {"P": "b*P*(mean(u/(1 + u)) - 0.5)", "Q": "g*(sensed(u) - Q)"}
    return Problem("u*(1 - u/a) - P*u/(1 + u)", ("0", "0"), rates, numbers, guess={"u": 1, "P": 1, "Q": 1})


FAMILIES = (reservoirs, recycling, repression, therapy, predator)
POINT = 0.7


def time_derivative(problem, grid, y):
    """For a column y, or several."""
    u, names = y[: len(grid.nodes)], problem.numbers | dict(zip(problem.rates, y[len(grid.nodes) :]))
    basis = scipy.interpolate.BarycentricInterpolator(grid.nodes, np.eye(len(grid.nodes)))(POINT)
    names |= {"u": u, "left": lambda f: f[0], "right": lambda f: f[-1], "sensed": lambda f: basis @ f}
    amounts = -grid.derivative.T @ (grid.weights[:, None] * (grid.derivative @ u))
    for node, inflow in zip((0, -1), problem.inflows):
        amounts[node] += grid.evaluate(inflow, names)[node]
    rates = [grid.evaluate(rate, names)[0] for rate in problem.rates.values()]
    return np.vstack([amounts / grid.weights[:, None] + grid.evaluate(problem.reaction, names), *rates])


def jacobian(problem, grid, y):
    return time_derivative(problem, grid, y[:, None] + 1e-30j * np.eye(len(y))).imag / 1e-30


def in_units(problem, start, time, length, amounts, mutation):
    """The tables of the case file, without [time] and [scheme]."""
    parameters = problem.numbers | {"T": time, "L": length} | {f"U{name}": x for name, x in amounts.items()}

    def scaled(formula, factor="1"):
        formula = re.sub(r"\b[uPQ]\b", r"(\g<0>/U\g<0>)", formula)
        formula = re.sub(r"left\((.*)\)", r"boundary_integral(\1, 1)", formula)
        formula = re.sub(r"right\((.*)\)", r"boundary_integral(\1, 2)", formula)
        point = POINT * (0.8 if mutation == "point" else 1)
        formula = formula.replace("sensed((u/Uu))", f"at(u/Uu, {point}*L)")
        return f"{factor}/T*({re.sub(r'(?<![a-z])x', '(x/L)', formula)})"

    wrong = {name: 1.05 if mutation == name else 1 for name in MUTATIONS}
    boundary = {
        str(marker): {"flux": scaled(inflow, f"{wrong['flux']}*Uu*L")}
        for marker, inflow in enumerate(problem.inflows, 1)
        if inflow != "0"
    }
    species = {"diffusion": "L^2/T", "growth": scaled(problem.reaction, "Uu"), "boundary": boundary}
    rates = {name: {"rate": scaled(rate, f"{wrong['rate']}*U{name}")} for name, rate in problem.rates.items()}
    return {
        "model": {"parameters": parameters, "species": {"u": species}, "compartments": rates},
        "initial": {name: value * amounts[name] for name, value in start.items()},
        "mesh": {"lower": 0, "upper": length, "cells": CELLS},
    }


def trial(seed, mutation=None):
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    problem, grid, end = family(rng), Grid(degree=24), log_uniform(rng, 0.3, 3)
    start = {name: rng.uniform(0.2, 2) for name in ("u", *problem.rates)}
    start |= {name: value * rng.uniform(0.9, 1.1) for name, value in problem.guess.items()}
    time, length = log_uniform(rng, 1e-5, 1e5), log_uniform(rng, 1e-6, 1e4)
    amounts = {name: log_uniform(rng, 1e-8, 1e8) for name in start}
    tables = in_units(problem, start, time, length, amounts, mutation)
    tables["time"] = {"dt": 1e-4 * time, "end": end * time, "tolerance": 1e-5}
    case = load(tables | {"scheme": {"name": "vertex", "flux": "centred"}})

    def unitless(row):
        values = {name: row[name] / amounts[name] for name in problem.rates}
        return {"u": row["u_mass"] / length / amounts["u"]} | values

    def fault_in(row, y):
        expected = dict(zip(start, [grid.weights @ y[: len(grid.nodes)], *y[len(grid.nodes) :]]))
        errors = [abs(unitless(row)[name] - value) / max(value, 0.1) for name, value in expected.items()]
        return max(errors) > TOLERANCE and f"{family.__name__}: {unitless(row)}, against {expected}"

    simulation = case.simulation()
    rows = simulation.run(case.end)
    y = np.concatenate([np.full(len(grid.nodes), start["u"]), [start[name] for name in problem.rates]])
    y = scipy.integrate.solve_ivp(
        lambda _, y: time_derivative(problem, grid, y),
        (0, end),
        y,
        "Radau",
        vectorized=True,
        jac=lambda _, y: jacobian(problem, grid, y),
        rtol=1e-7,
        atol=1e-10,
    ).y[:, -1]
    if fault := fault_in(rows[-1], y):
        return fault
    totals = [sum(weight * unitless(row)[name] for name, weight in problem.total.items()) for row in rows]
    if np.ptp(totals) > 1e-12 * totals[0] or len(simulation.system.invariants) != bool(problem.total):
        return f"{family.__name__}: the total changes by {np.ptp(totals):.2g}, or is not recognised"
    if simulation.notes:
        return f"{family.__name__}: needless notes {simulation.notes}"
    return steady_fault(problem, grid, y, ks.steady_state(simulation), time, fault_in)


def steady_fault(problem, grid, y, state, time, fault_in):
    kept = [
        *problem.total.get("u", 0) * grid.weights,
        *(problem.total.get(name, 0) for name in problem.rates),
    ]
    free = scipy.linalg.null_space([kept])
    for _ in range(40):
        reduced = free.T @ jacobian(problem, grid, y) @ free
        step = free @ np.linalg.solve(reduced, free.T @ time_derivative(problem, grid, y[:, None])[:, 0])
        y = y - step * min(1, 0.3 / np.abs(step / np.maximum(y, 0.01)).max(initial=1e-9))
    if np.abs(step).max() > 1e-7 or y.min() < 1e-3:
        raise Inconclusive("the oracle finds no positive steady state")
    leading = max(np.linalg.eigvals(reduced), key=lambda value: (value.real, value.imag))
    if abs(state.eigenvalues[0] * time - leading) > TOLERANCE * max(abs(leading), 1):
        return f"the rightmost eigenvalue is {state.eigenvalues[0] * time}, against {leading}"
    return fault_in(state.diagnostics, y) or (f"needless notes {state.notes}" if state.notes else None)
