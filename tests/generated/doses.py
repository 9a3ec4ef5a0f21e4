"""Schedules of doses, against their exact integrals.

A signal adds up the doses, and they kill a species in proportion to it. A run with a tolerance must deliver
all of them. A run with a fixed dt must do so, or else say that it has not.
"""

import math
import random

from . import Inconclusive, load, log_uniform

MUTATIONS = ("skipped dose", "weaker doses")
_COUNT, _TOLERANCE = 3, 1e-4
# For each shape, a formula in the start a, the width w and the end b = a + w; and its integral over w.
_SINGLE = {
    "infusion": ("({a} < t < {b})", 1.0),
    "two steps": ("((t >= {a}) - (t >= {b}))", 1.0),
    "gaussian": ("exp(-((t - {a})/{w})^2)", math.sqrt(math.pi)),
    "bolus": ("if(t > {a}, exp(-(t - {a})/{w}), 0)", 1.0),
    "oral": ("(exp(-max(t - {a}, 0)/{w}) - exp(-2*max(t - {a}, 0)/{w}))", 0.5),
    "hat": ("max(0, 1 - abs(t - {a})/{w})", 1.0),
    "smoothed": ("(tanh(20*(t - {a})/{w}) - tanh(20*(t - {b})/{w}))", 2.0),
}
_SHAPES = (*_SINGLE, "daily", "daily, smooth")
_STEPPING = (
    *[{"tolerance": _TOLERANCE}] * 4,
    {"tolerance": _TOLERANCE, "order": 2},
    {"tolerance": 10 * _TOLERANCE, "order": 1},
    {"order": 1},
    {"order": 3},
)


def _schedule(generator, shape, start, duration, skips):
    """A formula whose integral over the run is 1, unless it `skips` one of its doses."""
    if shape in _SINGLE:
        doses = []
        for _ in range(_COUNT):
            a, w = (
                start + duration * generator.uniform(0.15, 0.7),
                duration * log_uniform(generator, 1e-6, 2e-2),
            )
            formula, area = _SINGLE[shape]
            doses.append(f"{formula.format(a=f'({a!r})', b=f'({a + w!r})', w=repr(w))}/{area * w * _COUNT!r}")
        return " + ".join(doses[skips:])
    days, on = generator.randint(3, 8), log_uniform(generator, 1e-3, 0.4)
    day = duration / days
    phase = f"(2*pi*t/{day!r} + {generator.uniform(0, 6)!r})"
    rest = f"*(t > {start + day!r})" if skips else ""
    if shape == "daily":
        return f"(cos{phase} > {math.cos(math.pi * on)!r})/{on * duration!r}{rest}"
    sharpness = 1 / (10 * on) ** 2
    mean = sum(math.exp(sharpness * (math.cos(2 * math.pi * i / 20_000) - 1)) for i in range(20_000)) / 20_000
    return f"exp({sharpness!r}*(cos{phase} - 1))/{mean * duration!r}{rest}"


def trial(seed, mutation=None):
    generator = random.Random(seed)
    duration, length = log_uniform(generator, 1e-4, 1e7), log_uniform(generator, 1e-6, 1e3)
    amount, density = log_uniform(generator, 1e-9, 1e9), log_uniform(generator, 1e-6, 1e12)
    start = generator.choice([0.0, 0.0, duration * generator.uniform(-1, 30)])
    shape, stepping = _SHAPES[seed % len(_SHAPES)], generator.choice(_STEPPING)
    schedule = _schedule(generator, shape, start, duration, skips=mutation == "skipped dose")
    strength, kill = 0.95 if mutation == "weaker doses" else 1.0, generator.uniform(0.1, 1)
    is_fixed = "tolerance" not in stepping
    dt = duration * (log_uniform(generator, 3e-3, 3e-2) if is_fixed else log_uniform(generator, 1e-6, 1))
    diffusion = length**2 / duration * log_uniform(generator, 1e-4, 1e4)
    case = load(
        {
            "model": {
                "species": {"u": {"diffusion": diffusion, "growth": f"-{strength * kill!r}*u*({schedule})"}},
                "signals": {
                    "v": {"diffusion": diffusion, "production": f"{strength * amount!r}*({schedule})"}
                },
            },
            "mesh": {"lower": 0, "upper": length, "cells": 2},
            "scheme": {"name": "vertex"},
            "initial": {"u": density, "v": 0},
            "time": {"start": start, "dt": dt, "end": start + duration} | stepping,
        }
    )
    simulation = case.simulation()
    row = simulation.run(case.end)[-1]
    errors = row["v_max"] / amount - 1, row["u_max"] / density / math.exp(-kill) - 1
    allowed = 0.15 if is_fixed else {1: 0.04}.get(stepping.get("order"), 10 * _TOLERANCE)
    label = f"{shape} with {stepping}"
    if max(map(abs, errors)) < allowed:
        return (
            f"{label} is right, but says: {simulation.notes}" if simulation.notes and not is_fixed else None
        )
    if is_fixed and any("time.tolerance" in note for note in simulation.notes):
        raise Inconclusive(f"{label} says that its steps are too long")
    return f"{label}: the dose is off by {errors[0]:.2g}, and the survivors by {errors[1]:.2g}"
