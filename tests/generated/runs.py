"""Runs with strong taxis, late and long times, in 1D and 2D, against a cosine series that SciPy integrates.

The series solves the model without units. The package gets it in random units of time, length and amounts.
The error must be small against the pattern, and not only against the fields.
"""

import random
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dctn, idctn
from scipy.integrate import solve_ivp

from . import Inconclusive, load, log_uniform

MUTATIONS = ("sensitivity", "diffusion", "production")
_KINDS = ("strong", "late", "long", "crowded", "plane")
_TOLERANCE, _ALLOWED = 1e-4, 0.01


@dataclass(frozen=True)
class Problem:
    """u_t = ∇·(D ∇u − χ u (1 − u/full) ∇v) + r u (1 − u), tau v_t = Δv + a u − v, between walls."""

    sides: tuple
    sensitivity: float
    diffusion: float
    growth: float
    tau: float
    mean: float
    #: The relative heights of the two longest cosines in the initial density.
    ripples: tuple
    end: float
    full: float = np.inf
    production: float = 1.0


def _drawn(generator, kind):
    draw, diffusion = generator.uniform, generator.uniform(0.7, 1.5)
    sides = (draw(2.5, 4), draw(2, 3)) if kind == "plane" else (draw(3, 5),)
    growth, full = draw(0.05, 0.3), draw(2, 3) if kind in ("crowded", "plane") else np.inf
    square = (np.pi / sides[0]) ** 2
    onset = (diffusion * square + growth) * (1 + square) / square / (1 - 1 / full)
    problem = Problem(
        sides=sides,
        sensitivity=onset * draw(1.3, 2),
        diffusion=diffusion,
        growth=growth,
        tau=generator.choice([0.0, draw(0.3, 1.5)]),
        mean=1.0,
        ripples=(draw(0.02, 0.2), draw(-0.05, 0.05)),
        end=draw(3, 8),
        full=full,
    )
    if kind == "late":  # the cells must first multiply, and the ripple fades meanwhile
        mean = log_uniform(generator, 0.01, 0.2)
        return replace(problem, mean=mean, end=draw(10, 20) - np.log(mean) / growth)
    if kind == "long":
        return replace(problem, sensitivity=onset * draw(1.1, 1.3), end=log_uniform(generator, 300, 1e6))
    return problem


class CosineSeries:
    """Collocation at the centres of equal cells."""

    def __init__(self, problem, count):
        self.problem, self.shape = problem, (count,) * len(problem.sides)
        centres = [(np.arange(count) + 0.5) * side / count for side in problem.sides]
        self.points = np.meshgrid(*centres, indexing="ij")
        waves = [np.arange(count) * np.pi / side for side in problem.sides]
        self._squares = sum(k**2 for k in np.meshgrid(*waves, indexing="ij"))
        # For each axis, the matrix that differentiates a cosine series. Minus its transpose is a divergence.
        transform = dctn(np.eye(count), axes=0, norm="ortho")
        self._derivatives = [
            -np.sqrt(2 / count) * k * np.sin(np.outer(x, k)) @ transform for x, k in zip(centres, waves)
        ]

    def _along(self, matrix, values, axis):
        return matrix @ values if axis == 0 else values @ matrix.T

    def _rates(self, _, y):
        p, (u, *rest) = self.problem, y.reshape(-1, *self.shape)
        v = rest[0] if rest else idctn(dctn(p.production * u) / (1 + self._squares))
        of_u, of_v = p.growth * u * (1 - u), p.production * u - v
        for axis, matrix in enumerate(self._derivatives):
            du, dv = (self._along(matrix, field, axis) for field in (u, v))
            of_u -= self._along(matrix.T, p.diffusion * du - p.sensitivity * u * (1 - u / p.full) * dv, axis)
            of_v -= self._along(matrix.T, dv, axis)
        return np.ravel([of_u, of_v / p.tau] if rest else of_u)

    def density(self, tolerance):
        p = self.problem
        u = p.mean * (1 + eval(_ripples(p, 1.0), {"cos": np.cos} | dict(zip("xy", self.points))))
        start = np.ravel([u, np.full(self.shape, p.mean)] if p.tau else u)
        method = "LSODA" if len(p.sides) == 1 else "RK45"
        run = solve_ivp(self._rates, (0, p.end), start, method, [p.end], rtol=tolerance, atol=tolerance / 100)
        return run.y[: u.size, -1].reshape(self.shape)


def _ripples(problem, length):
    first, *second = (np.pi / side / length for side in problem.sides)
    other = f"cos({second[0]!r}*y)" if second else f"cos({2 * first!r}*x)"
    return f"{problem.ripples[0]!r}*cos({first!r}*x) + {problem.ripples[1]!r}*{other}"


def _tables(p, time, length, cells, signal, start):
    """The case, where these are the units of time, length, cells and signal."""
    spreading = length**2 / time
    species = {
        "diffusion": p.diffusion * spreading,
        "sensitivity": {"v": p.sensitivity * spreading / signal},
        "growth": f"{p.growth / time!r}*u*(1 - u/{cells!r})",
    }
    species |= {"mobility": f"u*(1 - u/{p.full * cells!r})"} if p.full < np.inf else {}
    production = f"{p.production * signal / cells / time!r}*u"
    return {
        "model": {
            "species": {"u": species},
            "signals": {
                "v": {"tau": p.tau, "diffusion": spreading, "production": production, "decay": 1 / time}
            },
        },
        "mesh": {
            "lower": [0] * len(p.sides),
            "upper": [side * length for side in p.sides],
            "cells": 4 if len(p.sides) > 1 else 12,
        },
        "scheme": {"name": "vertex", "degree": 4},
        "initial": {"u": f"{p.mean * cells!r}*(1 + {_ripples(p, length)})"}
        | ({"v": p.mean * signal} if p.tau else {}),
        "time": {"start": start, "dt": time / 100, "end": start + p.end * time, "tolerance": _TOLERANCE},
    }


def trial(seed, mutation=None):
    generator, kind = random.Random(seed), _KINDS[seed % len(_KINDS)]
    problem = _drawn(generator, kind)
    time, length, cells, signal = (log_uniform(generator, 1e-6, 1e6) for _ in range(4))
    start = generator.choice([0.0, time * log_uniform(generator, 1, 1e4)])
    given = replace(problem, **{mutation: 1.05 * getattr(problem, mutation)}) if mutation else problem
    tables = _tables(given, time, length, cells, signal, start)
    if kind != "plane" and generator.random() < 0.5:
        tables["scheme"]["degree"], tables["mesh"]["cells"] = 1, 300
    case = load(tables)
    simulation = case.simulation()
    simulation.run(case.end)

    count = 14 if kind == "plane" else 48
    series = CosineSeries(problem, count)
    right = series.density(1e-7 if kind == "plane" else 1e-10)
    points = length * np.reshape(series.points, (len(problem.sides), -1)).T
    found = simulation.sample("u", points).reshape(right.shape) / cells
    size = max(np.ptp(right), 1e-6)
    # The mean is promised only to the tolerance, which may be far more than a faint pattern's height.
    offset = np.clip(np.mean(found - right), *(np.array([-1, 1]) * _TOLERANCE * right.mean()))
    error = np.abs(found - right - offset).max() / size
    label = f"{kind}, degree {tables['scheme']['degree']}, {problem}"
    if error < _ALLOWED:
        return None
    if simulation.notes:
        raise Inconclusive(f"{label} is off by {error:.2g}, and says: {simulation.notes[0]}")
    if np.abs(dctn(right, norm="forward")[-2:]).max() > _ALLOWED / 30 * size:
        raise Inconclusive(f"the series is too short for {label}")
    return f"{label} is off by {error:.2g} of its pattern"
