"""Phase fields, obstacles, Laplacians and tensors, against series, active sets and a known interface.

Each oracle solves its model without units. The package gets it in random units of time, length, amounts and
energy. The error must be small against the pattern, the bounds must hold, and so must a mass without growth.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.fft import dct, fft2, ifft2
from scipy.integrate import solve_ivp
from scipy.linalg import solve_banded

from . import Inconclusive, load, log_uniform

#: Each is a coefficient that the package gets 5% too large, in the kinds of problem that have it.
MUTATIONS = ("tension", "mobility", "depth", "sensitivity", "growth", "along", "turn")
_TOLERANCE, _ALLOWED = 1e-5, 3e-3
#: A plane of degree 1 has only 64 cells a side, and an error of the second order in them.
_ALLOWED_ON_A_PLANE = 1e-2


@dataclass(frozen=True)
class Units:
    """The package's u is `zero + amount·w`, where w is the oracle's."""

    time: float
    length: float
    amount: float
    signal: float
    energy: float
    zero: float = 0.0

    @property
    def w(self):
        return f"((u + {-self.zero!r})/{self.amount!r})" if self.zero else f"(u/{self.amount!r})"

    @property
    def spreading(self):
        return self.length**2 / self.time


@dataclass(frozen=True)
class Kind:
    """How to draw the numbers of a problem, type its model and solve it."""

    draw: Callable
    model: Callable
    oracle: Callable


@dataclass(frozen=True)
class Answer:
    """An oracle's w at points. Its own `error` is about this large."""

    points: np.ndarray
    values: np.ndarray
    error: float = 0.0
    columns: dict = field(default_factory=dict)


def _start(p, length=1.0):
    """The initial w, as a formula."""
    k = np.pi / p["side"] / length
    first, second = p["ripples"]
    if "along" in p:
        return f"1 + {first!r}*cos({2 * k!r}*x + 1) + {second!r}*sin({2 * k!r}*(y - x))"
    return f"{p['mean']!r} + {first!r}*cos({k!r}*x) + {second!r}*cos({2 * k!r}*x)"


def _start_at(p, x, y=None):
    return eval(_start(p), {"cos": np.cos, "sin": np.sin, "x": x, "y": y})


def _signal(units):
    """0 = Δv + w − v."""
    production = f"{units.signal / units.time!r}*{units.w}"
    terms = {"tau": 0, "diffusion": units.spreading, "decay": 1 / units.time, "signed": True}
    return {"v": terms | {"production": production}}


class CosineSeries:
    """Collocation at the centres of equal cells, between walls."""

    def __init__(self, side, count=64):
        self.x, k = (np.arange(count) + 0.5) * side / count, np.arange(count) * np.pi / side
        transform = dct(np.eye(count), axis=0, norm="ortho")
        #: Minus its transpose is a divergence.
        self.gradient = -np.sqrt(2 / count) * k * np.sin(np.outer(self.x, k)) @ transform
        self.laplacian = -self.gradient.T @ self.gradient
        self.signal = np.linalg.inv(np.eye(count) - self.laplacian)

    def descent(self, mobility, mu):
        return -self.gradient.T @ (mobility * (self.gradient @ mu))

    def answer(self, p, rate):
        start = _start_at(p, self.x)
        run = solve_ivp(lambda _, w: rate(w), (0, p["end"]), start, "LSODA", rtol=1e-8, atol=1e-10)
        if not run.success or not np.isfinite(w := run.y[:, -1]).all():
            raise Inconclusive(f"the series breaks down for {p}")
        return Answer(self.x[:, None], w, np.abs(dct(w, norm="forward")[-8:]).sum())


# Cahn–Hilliard: w_t = (mobility m(w) (depth f′(w) − tension w_xx − sensitivity v)_x)_x + growth w (1 − w),
# where m is 1 or 4w(1 − w). f″(1/2) = −1, and f is logarithmic if it has a temperature.


def _draw_phases(generator):
    draw, is_coupled = generator.uniform, generator.random() < 0.5
    return {
        "side": draw(5, 10),
        "mean": draw(0.42, 0.55),
        "ripples": (draw(0.05, 0.15), draw(-0.05, 0.05)),
        "end": draw(4, 15),
        "mobility": draw(0.7, 1.4),
        "tension": draw(0.7, 1.4),
        "depth": 1.0,
        "is_degenerate": generator.random() < 0.5,
        "is_symmetric": generator.random() < 0.5,
        "temperature": generator.choice([0.0, draw(0.5, 1)]),
        "sensitivity": is_coupled * draw(-0.4, 0.2),
        "growth": is_coupled * draw(0.01, 0.04),
    }


def _phase_field(p, units, potential):
    """A species with this potential of w, a constant mobility, and the bounds w = 0 and w = 1."""
    return {
        "mobility": p["mobility"] * units.amount**2 * units.spreading / units.energy,
        "potential": f"{p['depth'] * units.energy!r}*({potential})",
        "gradient_energy": p["tension"] * units.energy * (units.length / units.amount) ** 2,
        "bounds": [units.zero, units.zero + units.amount],
    }


def _phases(p, units):
    w, heat = units.w, p["temperature"]
    mixing = f"{heat!r}*({w}*log({w}) + (1 - {w})*log(1 - {w})) + {0.5 + 2 * heat!r}*{w}*(1 - {w})"
    species = _phase_field(p, units, mixing if heat else f"{w}^2*(1 - {w})^2")
    if p["is_degenerate"]:
        species["mobility"] = f"{4 * species['mobility']!r}*{w}*(1 - {w})"
        if not p["is_symmetric"]:
            del species["bounds"]
    elif not heat:
        species["bounds"] = [-np.inf, np.inf]
    if not p["growth"]:
        return {"species": {"u": species}}
    species["sensitivity"] = {"v": p["sensitivity"] * units.energy / units.amount / units.signal}
    species["growth"] = f"{p['growth'] * units.amount / units.time!r}*{w}*(1 - {w})"
    return {"species": {"u": species}, "signals": _signal(units)}


def _solve_phases(p):
    series, heat = CosineSeries(p["side"]), p["temperature"]

    def rate(w):
        slope = heat * np.log(w / (1 - w)) if heat else 0
        slope += (0.5 + 2 * heat if heat else 2 * w * (1 - w)) * (1 - 2 * w)
        mu = p["depth"] * slope - p["tension"] * series.laplacian @ w - p["sensitivity"] * series.signal @ w
        mobility = p["mobility"] * (np.maximum(4 * w * (1 - w), 0) if p["is_degenerate"] else 1)
        return series.descent(mobility, mu) + p["growth"] * w * (1 - w)

    return series.answer(p, rate)


# The double obstacle: the same with m = 1, f = w(1 − w)/2 and 0 ≤ w ≤ 1.


def _draw_obstacle(generator):
    draw = generator.uniform
    return {
        "side": draw(6, 7.5),
        "mean": draw(0.44, 0.56),
        "ripples": (draw(0.33, 0.38), draw(-0.05, 0.05)),
        "end": draw(2, 3),
        "mobility": draw(0.7, 1.4),
        "tension": draw(0.7, 1.2),
        "depth": 1.0,
        "is_symmetric": generator.random() < 0.5,
    }


def _obstacle(p, units):
    return {"species": {"u": _phase_field(p, units, f"{units.w}*(1 - {units.w})/2")}}


def _active_sets(p, count, steps):
    """Finite differences and BDF2. A cell's unknown is w if it is free, and its multiplier if it is held."""
    x, dt = (np.arange(count) + 0.5) * p["side"] / count, p["end"] / steps
    difference = np.diff(np.eye(count), axis=0) * count / p["side"]
    laplacian = -difference.T @ difference
    of_multiplier = -dt * p["mobility"] * laplacian
    of_w = -of_multiplier @ (p["depth"] * np.eye(count) + p["tension"] * laplacian)
    w_bands, multiplier_bands = (
        np.array([np.pad(np.diag(matrix, k), (max(k, 0), max(-k, 0))) for k in range(2, -3, -1)])
        for matrix in (of_w, of_multiplier)
    )
    w = older = _start_at(p, x)
    held = np.zeros(count)  # −1 at the lower bound, and 1 at the upper
    for step in range(steps):
        weight, known = (1.5, 2 * w - older / 2) if step else (1.0, w)
        older, free_bands = w, w_bands + weight * np.eye(5)[:, 2:3]
        for _ in range(count):
            full = 1.0 * (held > 0)
            bands = np.where(held, multiplier_bands, free_bands)
            unknowns = solve_banded((2, 2), bands, known - weight * full - of_w @ full)
            w = np.where(held, full, unknowns)
            before, held = held, np.where(held, held * (held * unknowns > 0), 1.0 * (w > 1) - (w < 0))
            if (before == held).all():
                break
        else:
            raise Inconclusive(f"the active sets cycle for {p}")
    return x, w


def _solve_obstacle(p):
    (x, fine), (_, coarse) = _active_sets(p, 300, 900), _active_sets(p, 100, 300)
    return Answer(x[:, None], fine, np.abs(fine[1::3] - coarse).max() / 8)


def _draw_interface(generator):
    return _draw_obstacle(generator) | {"end": log_uniform(generator, 300, 1e6)}


def _solve_interface(p):
    """At rest it is half a sine wave, whose place the mass gives."""
    x, width = np.linspace(0, p["side"], 202)[1:-1], np.sqrt(p["tension"] / p["depth"])
    phase = np.clip((x - p["mean"] * p["side"]) / width, -np.pi / 2, np.pi / 2)
    return Answer(x[:, None], (1 - np.sin(phase)) / 2, columns={"energy": np.pi * p["depth"] * width / 8})


# A thin film on a wavy floor: w_t = (mobility w³ (gravity w − tension w_xx + depth cos(2πx/side))_x)_x.


def _draw_film(generator):
    draw = generator.uniform
    return {
        "side": draw(4, 6),
        "mean": 1.0,
        "ripples": (draw(0.3, 0.6), draw(-0.2, 0.2)),
        "end": draw(0.5, 3),
        "mobility": draw(0.7, 1.4),
        "tension": draw(0.7, 1.4),
        "gravity": generator.choice([0.0, draw(0.1, 0.5)]),
        "depth": draw(0.1, 0.3),
    }


def _film(p, units):
    head = units.energy / units.amount
    floor = f"{p['depth'] * head!r}*cos({2 * np.pi / p['side'] / units.length!r}*x)"
    diffusion = p["gravity"] * p["mobility"] * units.spreading
    species = {
        "mobility": f"{p['mobility'] * units.spreading * units.amount / head!r}*{units.w}^3",
        "diffusion": f"{diffusion!r}*{units.w}^3" if diffusion else 0,
        "external": f"{floor} - {p['tension'] * head * units.length**2 / units.amount!r}*laplacian(u)",
    }
    return {"species": {"u": species}}


def _solve_film(p):
    series = CosineSeries(p["side"])
    floor = p["depth"] * np.cos(2 * np.pi * series.x / p["side"])

    def rate(w):
        pressure = p["gravity"] * w - p["tension"] * series.laplacian @ w + floor
        return series.descent(p["mobility"] * w**3, pressure)

    return series.answer(p, rate)


# Swift–Hohenberg: w_t = (growth − 1) w − 2 w_xx − tension w_xxxx + square w² − w³.


def _draw_stripes(generator):
    draw = generator.uniform
    return {
        "side": draw(5.5, 7),
        "mean": draw(-0.1, 0.1),
        "ripples": (draw(-0.2, 0.2), draw(0.05, 0.2)),
        "end": draw(3, 30),
        "growth": draw(0.2, 0.6),
        "tension": 1.0,
        "square": draw(-0.8, 0.8),
    }


def _stripes(p, units):
    w, area = units.w, units.length**2
    production = (
        f"({p['growth'] - 1!r}*u - {2 * area!r}*laplacian(u)"
        f" - {p['tension'] * area**2!r}*laplacian(laplacian(u))"
        f" + {units.amount!r}*({p['square']!r}*{w}^2 - {w}^3))/{units.time!r}"
    )
    return {"signals": {"u": {"diffusion": 0, "signed": True, "production": production}}}


def _solve_stripes(p):
    series = CosineSeries(p["side"], 48)
    linear = -2 * series.laplacian - p["tension"] * series.laplacian @ series.laplacian
    return series.answer(p, lambda w: linear @ w + w * (p["growth"] - 1 + p["square"] * w - w**2))


# Tensors on a periodic square: w_t = ∇·(D ∇w − sensitivity w R ∇v). R turns by the angle `turn`, and D has
# the eigenvalues `along` and `across`, with the first at the angle `tilt` + `bend` sin(x + y).


def _draw_tensors(generator):
    draw = generator.uniform
    return {
        "side": 2 * np.pi,
        "ripples": (draw(0.2, 0.5), draw(0.1, 0.3)),
        "end": draw(0.7, 1.5),
        "along": draw(0.7, 1.4),
        "across": log_uniform(generator, 0.1, 0.7),
        "tilt": draw(0, np.pi),
        "bend": draw(0.1, 0.4),
        "sensitivity": draw(0.5, 1.5),
        "turn": draw(-np.pi, np.pi),
    }


def _tensors(p, units):
    angle = f"2*({p['tilt']!r} + {p['bend']!r}*sin((x + y)/{units.length!r}))"
    mean, half = ((p["along"] + sign * p["across"]) / 2 * units.spreading for sign in (1, -1))
    shear, size = f"{half!r}*sin({angle})", p["sensitivity"] * units.spreading / units.signal
    c, s = float(size * np.cos(p["turn"])), float(size * np.sin(p["turn"]))
    diffusion = [[f"{mean!r} + {half!r}*cos({angle})", shear], [shear, f"{mean!r} - {half!r}*cos({angle})"]]
    species = {"diffusion": diffusion, "sensitivity": {"v": [[c, -s], [s, c]]}}
    return {"species": {"u": species}, "signals": _signal(units)}


def _solve_tensors(p, count=31):
    x, y = (np.indices((count, count)) + 0.5) * p["side"] / count
    waves = np.array(np.meshgrid(*[np.fft.fftfreq(count, 1 / count)] * 2, indexing="ij"))
    fibre = np.exp(1j * (p["tilt"] + p["bend"] * np.sin(x + y)))

    def rate(_, values):
        """Vectors are complex numbers here, so that a turn is a product."""
        w, nabla = values.reshape(x.shape), 1j * waves[0] - waves[1]
        of_w, of_v = ifft2(nabla * fft2(w)), ifft2(nabla * fft2(w) / (1 + np.abs(nabla) ** 2))
        flux = p["across"] * of_w + (p["along"] - p["across"]) * fibre * (of_w / fibre).real
        flux -= p["sensitivity"] * w * np.exp(1j * p["turn"]) * of_v
        return ifft2(1j * (waves[0] * fft2(flux.real) + waves[1] * fft2(flux.imag))).real.ravel()

    w = solve_ivp(rate, (0, p["end"]), _start_at(p, x, y).ravel(), rtol=1e-7, atol=1e-9).y[:, -1]
    tail = np.abs(fft2(w.reshape(x.shape), norm="forward"))[np.abs(waves).max(axis=0) == count // 2]
    return Answer(np.c_[x.ravel(), y.ravel()], w, tail.sum())


_KINDS = {
    "phases": Kind(_draw_phases, _phases, _solve_phases),
    "obstacle": Kind(_draw_obstacle, _obstacle, _solve_obstacle),
    "interface": Kind(_draw_interface, _obstacle, _solve_interface),
    "film": Kind(_draw_film, _film, _solve_film),
    "stripes": Kind(_draw_stripes, _stripes, _solve_stripes),
    "tensors": Kind(_draw_tensors, _tensors, _solve_tensors),
}
#: A seed's kind, by its remainder. Cahn–Hilliard has the most forms, and so gets the most seeds.
_TURNS = (*_KINDS, "phases", "phases")


def drawn(seed, mutation=None):
    """The kind of this seed's problem, its numbers, their units, and the tables of its case."""
    generator, kind = random.Random(seed), _TURNS[seed % len(_TURNS)]
    p = _KINDS[kind].draw(generator)
    time, length, amount, signal, energy = (log_uniform(generator, 1e-5, 1e5) for _ in range(5))
    units = Units(time, length, amount, signal, energy, -amount / 2 if p.get("is_symmetric") else 0.0)
    # An obstacle's solution has kinks, where a high degree gains nothing and a fine tolerance is costly.
    has_kinks = kind in ("obstacle", "interface")
    degree, tolerance = (1, 1e-3) if has_kinks else (generator.choice([1, 4]), _TOLERANCE)
    mesh = {"lower": [0], "upper": [p["side"] * length], "cells": 300 if degree == 1 else 24}
    if kind == "tensors":
        mesh = {"lower": [0, 0], "upper": 2 * mesh["upper"], "periodic": ["x", "y"]}
        mesh["cells"] = 64 if degree == 1 else 8
    tables = {
        "model": _KINDS[kind].model(p | ({mutation: 1.05 * p[mutation]} if mutation in p else {}), units),
        "mesh": mesh,
        "scheme": {"name": "vertex", "degree": degree},
        "initial": {"u": f"{units.zero!r} + {amount!r}*({_start(p, length)})"},
        "time": {"dt": time / 100, "end": p["end"] * time, "tolerance": tolerance},
    }
    return kind, p, units, tables


def trial(seed, mutation=None):
    kind, p, units, tables = drawn(seed, mutation)
    if mutation and not p.get(mutation):
        raise Inconclusive(f"this problem has no {mutation}")
    case, degree = load(tables), tables["scheme"]["degree"]
    simulation, label = case.simulation(), f"{kind}, degree {degree}, {p}, {units}"
    rows = simulation.run(case.end)

    if species := tables["model"].get("species"):
        default = [0, units.amount * (1 + 1e-12) if kind == "phases" else np.inf]
        lower, upper = species["u"].get("bounds", default)
        if not all(lower <= row["u_min"] and row["u_max"] <= upper for row in rows):
            return f"{label} leaves its bounds"
        drift = np.ptp([row["u_mass"] for row in rows]) / units.amount / np.prod(tables["mesh"]["upper"])
        if not p.get("growth") and drift > 1e-10:
            return f"{label} changes its mass by {drift:.2g}"

    right = _KINDS[kind].oracle(p)
    found = (simulation.sample("u", units.length * right.points) - units.zero) / units.amount
    # The fields are promised only to the tolerance, which may be far more than a faint pattern's height.
    size = max(np.ptp(right.values), 10 * _TOLERANCE / _ALLOWED)
    errors = {"pattern": np.abs(found - right.values).max() / size}
    for column, value in right.columns.items():
        errors[column] = abs(rows[-1][column] / units.energy / units.length / value - 1)
    allowed = _ALLOWED_ON_A_PLANE if (kind, degree) == ("tensors", 1) else _ALLOWED
    worst = max(errors, key=errors.get)
    if errors[worst] < allowed:
        return None
    if right.error > allowed / 10 * size:
        raise Inconclusive(f"the oracle is too coarse for {label}")
    if simulation.notes:
        raise Inconclusive(f"{label} is off by {errors[worst]:.2g}, and says: {simulation.notes[0]}")
    return f"{label} is off by {errors[worst]:.2g} of its {worst}"
