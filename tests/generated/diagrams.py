"""Bifurcation diagrams of random kinetics, against the ODE's own bifurcations and the dispersion relation.

Each family of models gives its uniform steady states in closed form, as curves. The oracle counts the
unstable eigenvalues of each cosine mode along those curves, and bisects wherever a count changes. It has no
units, and the package gets the same model in random units of time, length, amount and the parameter.
"""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from . import Inconclusive, load, log_uniform

MUTATIONS = ("wrong coefficient", "dropped point", "dropped branch", "wrong stability")
NAMES = "uvw"
# Points must agree to this fraction of the range, and states to this fraction of their size.
TOLERANCE = 1e-4


@dataclass
class Problem:
    """A model on the unit interval with no flux, whose parameter is p."""

    #: For each species, its growth as a formula.
    kinetics: list[str]
    numbers: dict[str, float]
    ends: tuple[float, float]
    #: Each maps an array of numbers from 0 to 1 to the rows u, v, … and p. The first begins at `ends[0]`.
    curves: list[Callable]
    #: Without these, diffusion is so fast that only the uniform mode can be unstable.
    diffusions: list[float] | None = None
    #: Of the first species to the second, as a formula.
    sensitivity: str | None = None
    conserves_total: bool = False
    rates: list[float] = field(default_factory=list)


class Expected(NamedTuple):
    kind: str
    value: float
    frequency: float


def along(first, last, state):
    """The curve on which `state(p)` is steady, for p from first to last."""
    return lambda s: np.array(np.broadcast_arrays(*state(p := first + s * (last - first)), p))


def predator(random):
    """Rosenzweig and MacArthur's: an invasion and then a Hopf point."""
    h, prey = random.uniform(0.3, 2), random.uniform(0.2, 1)
    ends = prey * random.uniform(0.1, 0.9), (h + 2 * prey) * random.uniform(1.1, 2)
    curves = [
        along(*ends, lambda p: (p, 0)),
        along(prey, ends[1], lambda p: (prey, (1 - prey / p) * (h + prey))),
    ]
    kinetics = ["u*(1 - u/p) - u*v/(h + u)", "v*(u/(h + u) - m)"]
    return Problem(kinetics, {"h": h, "m": prey / (h + prey)}, ends, curves)


def epidemic(random):
    """SIS with a treatment that saturates, so that the infection may invade backwards and turn at a fold."""
    a, h, most = random.uniform(0.2, 2), log_uniform(random, 0.05, 2), random.uniform(0.7, 0.9)

    def endemic(s):
        infected = s * most
        return np.array([1 - infected, infected, (1 + a / (1 + infected / h)) / (1 - infected)])

    ends = random.uniform(0.3, 0.9), endemic(1.0)[-1]
    infection = "p*u*v - v - a*v/(1 + v/h)"
    curves = [along(*ends, lambda p: (1, 0)), endemic]
    return Problem([f"-({infection})", infection], {"a": a, "h": h}, ends, curves, conserves_total=True)


def toggle(random):
    """Gardner's switch, which has a pitchfork. On its prongs, u·v = 1 and u + v = p."""
    ends = random.uniform(0.5, 1.8), random.uniform(2.2, 4)
    highest = (ends[1] + (ends[1] ** 2 - 4) ** 0.5) / 2
    first, last = (max(np.roots([1, 0, 1, -end]).real) for end in ends)

    def symmetric(s):
        u = first + s * (last - first)
        return np.array([u, u, u + u**3])

    def prong(sign):
        return lambda s: np.array([u := highest ** (sign * s), 1 / u, u + 1 / u])

    return Problem(["p/(1 + v^2) - u", "p/(1 + u^2) - v"], {}, ends, [symmetric, prong(1), prong(-1)])


def relaxation(random):
    """FitzHugh and Nagumo's, shifted to positive values. It has two folds or none, and often Hopf points."""
    a = random.choice([random.uniform(0.4, 0.98), random.uniform(1.1, 2)])

    def curve(s):
        x = 4 * s - 2 + 0.0123
        return np.array([3 + x, 7 + a * x, 9 + (a - 1) * x + x**3 / 3])

    kinetics = ["u - (u - 3)^3/3 - v + p - 5", "a*(u - 3) - (v - 7)"]
    return Problem(kinetics, {"a": a}, (curve(0.0)[-1], curve(1.0)[-1]), [curve])


def competition(random):
    """Two competitors. The second invades, and either coexists or makes the system bistable."""
    b = random.uniform(0.5, 1.5)
    c = random.choice([random.uniform(0.3, 0.9), random.uniform(1.1, 2)]) / b
    ends = random.uniform(0.3, 0.9) * min(c, 1 / b), random.uniform(1.1, 1.5) * max(c, 1 / b)
    return lotka_volterra([1, 0], [0, 1], [[1, b], [c, 1]], ends)


def food_chain(random):
    """A resource that grows at the rate p, its consumer, and a predator that may eat both."""
    a, b, c, d = random.uniform(0.5, 1.5, 4)
    first, second, omnivory = random.uniform(0.3, 1), log_uniform(random, 0.003, 1), random.uniform(0.01, 0.1)
    matrix = [[1, a, omnivory], [-b, 0.1, c], [-omnivory * second / 4, -d, 0.1]]
    return lotka_volterra([0, -first, -second], [1, 0, 0], matrix, (0.5 * first / b, 5.0))


def lotka_volterra(constants, slopes, matrix, ends):
    """Species i grows at the rate constants[i] − (matrix·y)[i], with p for the constant where slopes[i] is 1.

    Branch 0 has the first species alone.
    """
    count, matrix, curves = len(constants), np.array(matrix), []
    supports = (itertools.combinations(range(count), size) for size in range(1, count + 1))
    for present in map(list, itertools.chain(*supports)):
        offset, slope = np.zeros((2, count))
        offset[present], slope[present] = np.linalg.solve(
            matrix[np.ix_(present, present)], np.transpose([constants, slopes])[present]
        ).T
        rising, falling = slope > 1e-12, slope < -1e-12
        first = max([ends[0], *(-offset[rising] / slope[rising])])
        last = min([ends[1], *(-offset[falling] / slope[falling])])
        if first < last and (offset + slope * (first + last) / 2)[present].min() > 0:
            curves.append(along(first, last, lambda p, a=offset, b=slope: a[:, None] + b[:, None] * p))
    numbers = {f"a{i}{j}": matrix[i, j] for i in range(count) for j in range(count)}
    numbers |= {f"b{i}": constants[i] for i in range(count)}
    losses = [" - ".join(f"a{i}{j}*{NAMES[j]}" for j in range(count)) for i in range(count)]
    kinetics = [f"{NAMES[i]}*({'p' if slopes[i] else f'b{i}'} - {losses[i]})" for i in range(count)]
    return Problem(kinetics, numbers, ends, curves)


def turing(random):
    """The Brusselator, with Turing's branch points and Hopf points of several modes."""
    a, ratio = random.uniform(1, 2.5), random.uniform(3, 10)
    onset = min((1 + a / ratio**0.5) ** 2, 1 + a**2)
    ends = onset * random.uniform(0.5, 0.9), onset * random.uniform(1.2, 1.6)
    diffusion = a / ratio**0.5 / (np.pi * random.uniform(1, 3)) ** 2
    kinetics, curve = ["a - (p + 1)*u + u^2*v", "p*u - u^2*v"], along(*ends, lambda p: (a, p / a))
    return Problem(kinetics, {"a": a}, ends, [curve], [diffusion, ratio * diffusion])


def chemotaxis(random):
    """Keller and Segel's with logistic growth, along the sensitivity."""
    r, d = log_uniform(random, 0.2, 3), log_uniform(random, 0.3, 3)
    onset, unit = (1 + (r * d) ** 0.5) ** 2, (r / d) ** 0.5 / (np.pi * random.uniform(1, 3)) ** 2
    ends = unit * onset * random.uniform(0.3, 0.9), unit * onset * random.uniform(1.3, 1.6)
    curve = along(*ends, lambda p: (1, 1))
    return Problem(["r*u*(1 - u)", "u - v"], {"r": r}, ends, [curve], [unit, unit * d], "p")


def slow_invader(random):
    """A competitor that diffuses so slowly that several of its modes begin to grow, one after another."""
    c, diffusion = random.uniform(0.3, 0.9), log_uniform(random, 3e-3, 3e-2)
    problem = lotka_volterra([1, 0], [0, 1], [[1, 0.5], [c, 1]], (0.5 * c, c + 120 * diffusion))
    return Problem(problem.kinetics, problem.numbers, problem.ends, problem.curves[:1], [0.1, diffusion])


def ignition(random):
    """Semenov's, from the hot end. Both folds lie decades below the first temperature."""
    a = random.uniform(0.09, 0.2)
    hottest, coldest = 3 ** (1 / a) * random.uniform(0.7, 2), 1e-6

    def curve(s):
        u = hottest * (coldest / hottest) ** s
        return np.array([u, u / 3 ** (u / (1 + a * u))])

    return Problem(["p*3^(u/(1 + a*u)) - u"], {"a": a}, (curve(0.0)[-1], curve(1.0)[-1]), [curve])


FAMILIES = (
    predator,
    epidemic,
    toggle,
    relaxation,
    competition,
    food_chain,
    turing,
    chemotaxis,
    slow_invader,
    ignition,
)


def drawn(seed):
    """The problem of a seed, and the generator for its units."""
    random = np.random.default_rng(seed)
    problem = FAMILIES[seed % len(FAMILIES)](random)
    problem.rates = [1.0] * len(problem.kinetics)
    if not (problem.diffusions or problem.conserves_total):
        problem.rates[1:] = [log_uniform(random, 1e-4, 1e2) for _ in problem.rates[1:]]
    return problem, random


def growth(problem, rows):
    names = problem.numbers | dict(zip(NAMES, rows[:-1])) | {"p": rows[-1]}
    formulas = zip(problem.rates, problem.kinetics)
    return np.array([rate * eval(formula.replace("^", "**"), names) for rate, formula in formulas])


def jacobians(problem, rows):
    """By the complex step, for each column of `rows`."""
    steps = 1e-30j * np.eye(len(rows))[:-1, :, None]
    return np.transpose([growth(problem, rows + step).imag / 1e-30 for step in steps])


def eigenvalues(problem, rows, mode):
    matrices = jacobians(problem, rows)
    if mode:
        matrices -= (mode * np.pi) ** 2 * np.diag(problem.diffusions)
        if problem.sensitivity:
            matrices[:, 0, 1] += (mode * np.pi) ** 2 * rows[0] * eval(problem.sensitivity, {"p": rows[-1]})
    elif problem.conserves_total:  # the other eigenvalue is 0
        return np.trace(matrices, axis1=1, axis2=2)[:, None]
    return np.linalg.eigvals(matrices)


def modes(problem):
    return range(30 if problem.diffusions else 1)


def unstable(problem, rows, mode):
    return np.count_nonzero(eigenvalues(problem, rows, mode).real > 0, axis=1)


def expected_points(problem):
    found, places = [], np.linspace(1e-4, 1 - 1e-4, 1500)
    for curve, mode in itertools.product(problem.curves, modes(problem)):
        counts = unstable(problem, curve(places), mode)
        brackets = [places[index : index + 2] for index in np.flatnonzero(np.diff(counts))]
        while brackets:
            low, high = brackets.pop()
            if high - low > 1e-12:
                thirds = np.array([low, (low + high) / 2, high])
                changes = np.flatnonzero(np.diff(unstable(problem, curve(thirds), mode)))
                brackets += [thirds[index : index + 2] for index in changes]
                continue
            rows = curve(low + np.array([-1e-5, 0, 1e-5]))
            values = eigenvalues(problem, rows, mode)[1]
            frequency = abs(values[np.argmin(np.abs(values.real))].imag)
            turns = mode == 0 and np.diff(rows[-1]).prod() < 0
            found.append(
                Expected("hopf" if frequency else "fold" if turns else "branch", rows[-1, 1], frequency)
            )
    return found


def short(number):
    """Round to two digits, which keeps the package's exact analysis of the reactions quick."""
    return float(f"{number:.2g}")


class Units(NamedTuple):
    rate: float
    length: float
    amounts: list[float]
    parameter: float


def case_of(problem, units, random, factor):
    """:param factor: multiplies the parameter in the equations."""

    def with_units(formula):
        scales = dict(zip(NAMES, units.amounts)) | {"p": units.parameter / factor}
        return re.sub(r"\b[uvwp]\b", lambda name: f"({name[0]}/{scales[name[0]]!r})", formula)

    fastest = max(np.abs(jacobians(problem, curve(np.linspace(0, 1, 50)))).max() for curve in problem.curves)
    speed = log_uniform(random, 1, 1e9 * min(problem.rates) / fastest / 1e2) * fastest
    diffusions = problem.diffusions or [speed * random.uniform(1, 2) for _ in problem.rates]
    spreading, start = units.rate * units.length**2, problem.curves[0](np.zeros(1))[:-1, 0]
    species = {
        name: {
            "diffusion": float(diffusion * spreading),
            "growth": f"{rate * units.rate * amount!r}*({with_units(formula)})",
        }
        for name, formula, rate, diffusion, amount in zip(
            NAMES, problem.kinetics, problem.rates, diffusions, units.amounts
        )
    }
    if problem.sensitivity:
        species["u"]["sensitivity"] = {
            "v": f"{spreading / units.amounts[1]!r}*{with_units(problem.sensitivity)}"
        }
    ends = [float(end * units.parameter) for end in problem.ends]
    numbers = {name: float(number) for name, number in problem.numbers.items()}
    return {
        "model": {"parameters": numbers | {"p": ends[0]}, "species": species},
        "mesh": {"lower": [0], "upper": [units.length], "cells": 8 if problem.diffusions else 4},
        "scheme": {"name": "vertex", "degree": 6 if problem.diffusions else 1},
        "initial": {
            name: float(value * amount) for name, value, amount in zip(species, start, units.amounts)
        },
        "branches": {"parameter": "p", "range": ends, "depth": 0 if problem.diffusions else 5},
    }


def fault_of_points(problem, units, points, expected):
    listed = [
        Expected(point.kind, point.value / units.parameter, (point.frequency or 0) / units.rate)
        for point in points
        for _ in range(point.multiplicity)
    ]
    for wanted in expected:
        matches = [
            point
            for point in listed
            if point.kind == wanted.kind
            and abs(point.value - wanted.value) < TOLERANCE * np.ptp(problem.ends)
            and abs(point.frequency - wanted.frequency) <= 10 * TOLERANCE * wanted.frequency
        ]
        if not matches:
            return f"{wanted} is not among {listed}"
        listed.remove(matches[0])
    return f"these points do not exist: {listed}" if listed else None


def fault_of_rows(problem, rows, counts, expected):
    """:param rows: u, v, … and p for each row of the diagram, without units."""
    sizes = np.abs(jacobians(problem, rows)).max(axis=(0, 2))
    if (np.abs(growth(problem, rows)).max(axis=1) > TOLERANCE * sizes * np.abs(rows).max()).any():
        return "a row is not a steady state"
    right = sum(unstable(problem, rows, mode) for mode in modes(problem))
    gaps = np.abs(rows[-1, :, None] - [point.value for point in expected]).min(axis=1, initial=np.inf)
    if len(wrong := np.flatnonzero((counts != right) & (gaps > TOLERANCE * np.ptp(problem.ends)))):
        return f"row {wrong[0]} has {counts[wrong[0]]} unstable eigenvalues, and not {right[wrong[0]]}"
    for curve in problem.curves:
        for end in curve(np.array([0.0, 1.0])).T:
            if np.abs(rows.T - end).max(axis=1).min() > 10 * TOLERANCE * np.abs(end).max():
                return f"no branch reaches {end}"
    return None


def trial(seed, mutation=None):
    import ks_firedrake as ks

    problem, random = drawn(seed)
    expected = expected_points(problem)
    amounts = [short(log_uniform(random, 1e-6, 1e6)) for _ in problem.kinetics]
    if problem.conserves_total:
        amounts[1] = amounts[0]
    rate, length, parameter = (short(log_uniform(random, 1e-5, 1e5)) for _ in range(3))
    units = Units(rate, length, amounts, parameter)
    tables = case_of(problem, units, random, 1.05 if mutation == "wrong coefficient" else 1)
    diagram = ks.branches(load(tables), progress=False)
    if not diagram.complete:
        raise Inconclusive("; ".join(diagram.notes))
    table, points = diagram.table, diagram.points[1 if mutation == "dropped point" else 0 :]
    columns = [table[f"{name}_max"] / amount for name, amount in zip(NAMES, amounts)]
    rows, counts = np.array([*columns, table["value"] / units.parameter]), table["unstable"].astype(int)
    if mutation == "dropped branch":
        kept = table["branch"] < table["branch"].max() if len(diagram.branches) > 1 else slice(2)
        rows, counts = rows[:, kept], counts[kept]
    if mutation == "wrong stability":
        counts[-1] += 1
    notes = [note for note in diagram.notes if not (problem.diffusions and "set depth = 1" in note)]
    fault = fault_of_points(problem, units, points, expected) or fault_of_rows(
        problem, rows, counts, expected
    )
    fault = fault or (notes and f"a right diagram has the notes {notes}")
    return f"{FAMILIES[seed % len(FAMILIES)].__name__}: {fault}" if fault else None
