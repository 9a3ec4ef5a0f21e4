"""The package against a script, for five models: small runs on a line, and large ones in a square or a cube.

scripts/env python benchmarks/side_by_side.py [line] [square] [cube]
"""

import inspect
import sys
import time
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp
from spectral import phi

SHAPES = sys.argv[1:] or ["line", "square", "cube"]
del sys.argv[1:]  # PETSc would read them

import firedrake as fd  # noqa: E402

import ks_firedrake as ks  # noqa: E402

SECRETED = {"diffusion": 1, "production": lambda u: u, "decay": 1}


@dataclass(frozen=True)
class Problem:
    """One species u that diffuses at the rate 1, and its signals. All start near `mean`."""

    sensitivity: dict
    mobility: object = lambda u: u
    growth: object = 0
    signals: dict = field(default_factory=lambda: {"v": SECRETED})
    mean: float = 1
    #: In a box: the end, the relative size of the first ripples, and the script's steps.
    end: float = 30
    ripples: float = 0.067
    steps: int = 40

    def model(self):
        species = ks.Species(mobility=self.mobility, sensitivity=self.sensitivity, growth=self.growth)
        return ks.Model({"u": species}, {name: ks.Signal(**terms) for name, terms in self.signals.items()})

    def as_functions(self):
        """For each field its reaction without the decay, and for each signal its sensitivity."""
        reactions = [self.growth, *(terms["production"] for terms in self.signals.values())]
        return [list(map(self._of_fields, terms)) for terms in (reactions, self.sensitivity.values())]

    def _of_fields(self, term):
        if not callable(term):
            return lambda fields: term
        places = [["u", *self.signals].index(name) for name in inspect.signature(term).parameters]
        return lambda fields: term(*[fields[place] for place in places])

    def coefficients(self, key, of_u):
        return np.array([of_u, *(terms[key] for terms in self.signals.values())], dtype=float)


PROBLEMS = {
    "volume filling": Problem({"v": 10}, mobility=lambda u: u * (1 - u), mean=0.45),
    "logistic growth": Problem({"v": 4.5}, growth=lambda u: u * (1 - u), steps=60),
    "receptor saturation": Problem(
        {"v": lambda v: 13 / (1 + v) ** 2}, growth=lambda u: u * (1 - u) / 2, steps=60
    ),
    "attraction and repulsion": Problem(
        {"v": 12, "w": -5},
        mobility=lambda u: u * (1 - u),
        signals={"v": SECRETED, "w": SECRETED | {"diffusion": 4}},
        mean=0.45,
        steps=60,
    ),
    "consumption": Problem(
        {"v": 5},
        signals={"v": {"diffusion": 1, "production": lambda u, v: -u * v, "decay": 0}},
        end=4,
        ripples=0.15,
        steps=10,
    ),
}
# The dimension and the side; the modes of the reference and of the script; the package's cells of degree 4.
BOXES = {"square": (2, 120, 288, 192, 52), "cube": (3, 30, 64, 48, 12)}


def timed(solve, *arguments, repeats=1):
    """The result, and the least processor time."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        result = solve(*arguments)
        seconds.append(time.process_time() - started)
    return result, min(seconds)


def on_a_line(problem, length=10, cells=200, end=100):
    """The script has central differences and SciPy's banded LSODA. The mesh and the model are made once."""
    (reactions, sensitivities), h, count = problem.as_functions(), length / cells, 1 + len(problem.signals)
    diffusion, decay = (
        problem.coefficients("diffusion", 1)[:, None],
        problem.coefficients("decay", 0)[:, None],
    )

    def ripple(x):
        return problem.mean * (1 + 0.05 * np.cos(0.3 * np.pi * x) + 0.03 * np.cos(0.4 * np.pi * x))

    def rates(t, y):
        fields, flux = y.reshape(cells, count).T, np.zeros((count, cells + 1))
        rises, middles = np.diff(fields), (fields[:, 1:] + fields[:, :-1]) / 2
        flux[:, 1:-1] = diffusion * rises
        flux[0, 1:-1] -= problem.mobility(middles[0]) * sum(
            f(middles) * d for f, d in zip(sensitivities, rises[1:])
        )
        found = np.diff(flux) / h**2 - decay * fields
        for row, reaction in zip(found, reactions):
            row += reaction(fields)
        return found.T.ravel()

    def script():
        start, band = (
            np.full((cells, count), float(problem.mean)),
            {"lband": 2 * count - 1, "uband": 2 * count - 1},
        )
        start[:, 0] = ripple((np.arange(cells) + 0.5) * h)
        return (
            solve_ivp(rates, (0, end), start.ravel(), "LSODA", [end], rtol=1e-6, atol=1e-8, **band)
            .y[::count]
            .max()
        )

    def package(model, mesh):
        initial = {"u": ripple} | dict.fromkeys(problem.signals, problem.mean)
        return ks.Simulation(ks.VertexScheme(model, mesh), initial, 1e-2, tolerance=1e-3).run(end)[-1][
            "u_max"
        ]

    ours, our_time = timed(package, problem.model(), ks.box_mesh(0, length, cells), repeats=6)
    theirs, their_time = timed(script, repeats=6)
    return our_time, their_time, f"peaks {ours:.4f} and {theirs:.4f}"


def transformed(array, matrices):
    for matrix in matrices:
        array = (array.reshape(matrix.shape[1], -1).T @ matrix.T).reshape(*array.shape[1:], len(matrix))
    return array


def cosines(x, side, modes):
    return np.cos(np.outer(x, np.pi * np.arange(modes) / side)) * np.where(np.arange(modes), np.sqrt(2), 1)


def first_series(problem, dimension, side):
    """Random waves that are 5 or more long."""
    count = round(side / 2.5)
    series = (
        problem.ripples * np.random.default_rng(1).normal(size=[count] * dimension) / count ** (dimension / 2)
    )
    series.flat[0] = 1
    return problem.mean * series


def by_series(problem, dimension, side, modes, steps):
    """The last cosine series of u, by Krogstad's method with fixed steps."""
    (reactions, sensitivities), dt = problem.as_functions(), problem.end / steps
    x, k = (np.arange(modes) + 0.5) * side / modes, np.pi * np.arange(modes) / side
    values, slopes = cosines(x, side, modes), -np.sqrt(2) * k * np.sin(np.outer(x, k))
    along = [[slopes if axis == other else values for other in range(dimension)] for axis in range(dimension)]
    back = [[matrix.T / modes for matrix in matrices] for matrices in [*along, [values] * dimension]]
    # Where only u matters at the points, an expert leaves the signals in their series.
    is_secreted = [terms["production"] is SECRETED["production"] for terms in problem.signals.values()]
    needed = 1 if all(is_secreted) and not any(map(callable, problem.sensitivity.values())) else None

    def rest(series):
        fields = [transformed(part, [values] * dimension) for part in series[:needed]]
        found, mobility = np.zeros_like(series), problem.mobility(fields[0])
        pulled = (
            series[1:] if needed is None else [sum(f(None) * s for f, s in zip(sensitivities, series[1:]))]
        )
        factors = [mobility * f(fields) for f in sensitivities] if needed is None else [mobility]
        for forth, backwards in zip(along, back):
            flux = sum(factor * transformed(signal, forth) for factor, signal in zip(factors, pulled))
            found[0] += transformed(flux, backwards)
        if problem.growth:
            found[0] += transformed(reactions[0](fields), back[-1])
        for index, is_linear in enumerate(is_secreted, start=1):
            found[index] = series[0] if is_linear else transformed(reactions[index](fields), back[-1])
        return found

    squares, where = np.unique(sum(np.ix_(*[k**2] * dimension)), return_inverse=True)
    z = -dt * (
        np.outer(problem.coefficients("diffusion", 1), squares) + problem.coefficients("decay", 0)[:, None]
    )
    tables = [
        np.exp(z / 2),
        dt / 2 * phi(1, z / 2),
        dt * phi(2, z / 2),
        *(dt * phi(order, z) for order in (1, 2, 3)),
    ]
    half, half_first, half_second, first, second, third = (table[:, where] for table in tables)
    series, start = np.zeros(half.shape), first_series(problem, dimension, side)
    series[0][tuple(map(slice, start.shape))] = start
    series.reshape(len(series), -1)[1:, 0] = problem.mean
    for _ in range(steps):
        a = rest(series)
        midway = half * series + half_first * a
        b = rest(midway)
        c = rest(midway + half_second * (b - a))
        euler = half**2 * series + first * a
        d = rest(euler + 2 * second * (c - a))
        series = euler + second * (2 * (b + c) - 3 * a - d) + 4 * third * (a - b - c + d)
    return series[0]


def at_nodes(series, side, graph):
    ticks, places = zip(*(np.unique(along.round(9), return_inverse=True) for along in graph.positions.T))
    return transformed(series, [cosines(along, side, len(series)) for along in ticks])[places]


def in_a_box(problem, dimension, side, finest, modes, cells):
    """The errors are in L², against the pattern's departure from its mean. The time includes the set-up."""

    def package(cells, end):
        mesh = ks.box_mesh([0] * dimension, [side] * dimension, cells, "boxes")
        scheme = ks.VertexScheme(problem.model(), mesh, degree=4)
        graph = scheme.graph_of("u")
        start = fd.Function(graph.space, val=at_nodes(first_series(problem, dimension, side), side, graph))
        initial = {"u": start} | dict.fromkeys(problem.signals, problem.mean)
        simulation = ks.Simulation(scheme, initial, 1e-2, tolerance=3e-3)
        simulation.run(end)
        return graph, simulation.fields["u"].dat.data_ro

    package(cells, 0.05)  # compiles
    (graph, ours), our_time = timed(package, cells, problem.end, repeats=2)
    theirs, their_time = timed(by_series, problem, dimension, side, modes, problem.steps, repeats=2)
    right = at_nodes(by_series(problem, dimension, side, finest, 2 * problem.steps), side, graph)
    size = graph.mean((right - graph.mean(right)) ** 2)
    errors = [np.sqrt(graph.mean((u - right) ** 2) / size) for u in (ours, at_nodes(theirs, side, graph))]
    return our_time, their_time, "errors {:.1e} and {:.1e}".format(*errors)


if __name__ == "__main__":
    for shape in SHAPES:
        for name, problem in PROBLEMS.items():
            ours, theirs, check = on_a_line(problem) if shape == "line" else in_a_box(problem, *BOXES[shape])
            print(
                f"{shape}, {name}: {ours:.3f} s against {theirs:.3f} s, {ours / theirs:.1f} times; {check}",
                flush=True,
            )
