"""Runs on a fast path, against SNES with BDF at a far tighter tolerance, on the same mesh.

The models are drawn term by term, in random units of time, length and amounts.
"""

import random

import numpy as np

from . import Inconclusive, load, log_uniform

MUTATIONS = ("sensitivity", "diffusion")
_TOLERANCES, _TIGHT = (1e-2, 1e-3, 1e-4), 1e-6
# Just large enough for exponential steps: the dimension, the cells along a side, and the degree.
_MESHES = [(1, 60, 1), (1, 12, 4), (2, 10, 4), (2, 14, 3), (2, 10, 4), (2, 100, 1), (3, 3, 4)]
_GENERAL = {"solver": {"density": {"snes_max_it": 50}}}


def _tables(generator, dimension, cells, degree, wrong):
    draw, maybe = generator.uniform, lambda chance: generator.random() < chance
    time, length, amount, signal = (log_uniform(generator, 1e-6, 1e6) for _ in range(4))
    side, spreading = draw(4, 8) if dimension < 3 else 3, length**2 / time
    x, y = (f"({axis}/{length * side!r})" for axis in ("x", "y" if dimension > 1 else "x"))
    u, t, rate = f"(u/{amount!r})", f"(t/{time!r})", f"{amount / time!r}"
    mover = {
        "diffusion": draw(0.3, 2) * spreading * wrong.get("diffusion", 1),
        "sensitivity": {"v": draw(0.5, 4) * spreading / signal * wrong.get("sensitivity", 1)},
    }
    chemical = {"diffusion": draw(0.5, 3) * spreading, "production": f"{signal / time!r}*{u}"}
    chemical |= {"decay": draw(0.5, 3) / time, "tau": generator.choice([0, 0.01, 1, 3])}
    species, growth = {"u": mover}, []
    is_periodic = maybe(0.25)
    if maybe(0.4):
        mover["mobility"] = f"u*(1 - {u}/3)"
    if maybe(0.4):
        growth.append(f"{draw(0.1, 2)}*{u}*(1 - {u})")
    if maybe(0.25):
        growth.append(f"{draw(0.1, 1)}*{u}*(sin({draw(1, 9)}*{t}) - {generator.choice([0, 1])})*({t} > 0.7)")
    if maybe(0.25):
        species["w"] = {"diffusion": generator.choice([0, 0.1 * spreading])}
        exchange = f"{log_uniform(generator, 0.1, 100)}*({u} - 2*w/{amount!r})"
        growth.append(f"-{exchange}")
        species["w"]["growth"] = f"{rate}*{exchange}"
    if growth:
        mover["growth"] = f"{rate}*({' + '.join(growth)})"
    if maybe(0.3) and is_periodic:
        mover["velocity"] = [draw(-3, 3) * length / time, 0, 0][:dimension]
    if maybe(0.3) and not is_periodic:
        condition = {"flux": f"{draw(0.1, 3) * length / time!r}*({amount!r} - u)"}
        mover["boundary"] = {"1": generator.choice([condition, amount])}
    ripple = f"1 + {draw(0.02, 0.4)}*cos(2*pi*{x})*cos(pi*{y}) + {draw(0, 0.1)}*sin(2*pi*{x})"
    bump = f"2*exp(-{draw(40, 100)}*(({x} - 0.5)^2 + ({y} - 0.45)^2))"
    initial = {"u": f"{amount!r}*({bump if maybe(0.3) else ripple})"}
    initial |= {"w": amount / 4} if "w" in species else {}
    initial |= {"v": generator.choice([0, signal])} if chemical["tau"] else {}
    mesh = {
        "lower": [0] * dimension,
        "upper": [side * length] * dimension,
        "cells": cells,
        "pattern": "boxes",
    }
    return {
        "model": {"species": species, "signals": {"v": chemical}},
        "mesh": mesh | ({"periodic": ["x"]} if is_periodic else {}),
        "scheme": {"name": "vertex", "degree": degree},
        "initial": initial,
        "time": {"dt": time / 100, "end": draw(1, 4) * time},
    }


def _run(tables, tolerance):
    case = load(tables | {"time": tables["time"] | {"tolerance": tolerance}})
    simulation = case.simulation()
    return simulation, simulation.run(case.end)


def _error(simulation, right):
    """The largest, against each field's range, or against a hundredth of its size if it is flatter."""
    pairs = [(simulation.past.state[name], field) for name, field in right.past.state.items()]
    return max(abs(a.values - b.values).max() / max(np.ptp(b.span), b.magnitude / 100) for a, b in pairs)


def trial(seed, mutation=None):
    mesh, tolerance = _MESHES[seed % len(_MESHES)], _TOLERANCES[seed % len(_TOLERANCES)]
    tables = _tables(random.Random(seed), *mesh, {})
    fast, rows = _run(_tables(random.Random(seed), *mesh, {mutation: 1.05}), tolerance)
    if not fast.fast_path:
        raise Inconclusive("this model has no fast path")
    right, _ = _run(tables | _GENERAL, _TIGHT)
    label = f"{fast.fast_path} at the tolerance {tolerance}, for {tables}"
    if set(fast.broken) - set(right.broken):
        return f"{label}: {fast.broken}"
    added = sum(row["dt"] * row["u_source"] for row in rows[1:])
    if abs(rows[-1]["u_mass"] - rows[0]["u_mass"] - added) > 1e-12 * max(row["u_mass"] for row in rows):
        return f"{label}: the mass balance is off"
    # A model that amplifies errors does so on any path.
    error = _error(fast, right)
    if error > tolerance and error > 3 * _error(_run(tables | _GENERAL, tolerance)[0], right):
        return f"{label}: the error is {error:.2g}"
    return None
