"""Fits to noisy samples of exact solutions, in any units, some with directions that the data leave flat.

The truth must lie within the reported errors, or no error may be reported. An unlucky draw of the noise
cannot fail a trial: in a linear model, the truth lies at most √Δχ² standard errors from the best values, and
the oracle knows the Δχ² of the truth from the exact solution.

One form of model takes adaptive steps on a fine mesh. The others need many runs, so they take four fixed
steps, for which the exact solutions have closed forms too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import ks_firedrake as ks

from . import Inconclusive, load, log_uniform

MUTATIONS = ("coefficient", "tight errors", "errors of a flat direction")
# Allows for a model that is not linear in its parameters.
_NONLINEARITY = 2.0
_CELLS, _DT = 60, 0.25


@dataclass
class Problem:
    """A model whose length, time and amount are of order 1."""

    diffusion: str
    decay: str
    initial: str
    truth: dict[str, float]
    #: The exact solution, as a function of t, x and the parameters.
    exact: Callable
    #: The parameters that must have no standard error, and those that must have one.
    flat: tuple[str, ...] = ()
    determined: tuple[str, ...] = ()


def _continuous_mode(t, x, D, k, A):
    return A * np.exp(-k * t) * (1 + 0.8 * np.exp(-D * np.pi**2 * t) * np.cos(np.pi * x))


def _mode(t, x, D, rate, A):
    eigenvalue = (2 * _CELLS * np.sin(np.pi / 2 / _CELLS)) ** 2
    mean, wave = ((1 + _DT * decay) ** (-t / _DT) for decay in (rate, rate + D * eigenvalue))
    return A * (mean + 0.8 * wave * np.cos(np.pi * x))


def _uptake(t, x, V, K, A):
    """The split step takes the rate of decay from the start of each step."""
    levels = [A]
    for _ in range(round(1 / _DT)):
        levels.append(levels[-1] / (1 + _DT * V / (K + levels[-1])))
    return np.array(levels)[np.round(t / _DT).astype(int)]


def _problem(generator, kind):
    mode = "A*(1 + 0.8*cos(pi*x/L))"
    truth = {"D": log_uniform(generator, 0.05, 0.2), "k": log_uniform(generator, 0.7, 2), "A": 1.0}
    if kind == 0:
        return Problem("D", "k", mode, truth, _continuous_mode, (), (*truth,))
    if kind == 1:  # only a product matters
        truth["n"] = log_uniform(generator, 0.7, 1.4)
        return Problem(
            "D",
            "k*n^2",
            mode,
            truth,
            lambda t, x, D, k, A, n: _mode(t, x, D, k * n**2, A),
            ("k", "n"),
            ("D",),
        )
    if kind == 2:  # only a sum matters, and one of its parts may be very small
        truth["m"] = log_uniform(generator, 1e-4, 1)
        return Problem(
            "D",
            "k + m",
            mode,
            truth,
            lambda t, x, D, k, A, m: _mode(t, x, D, k + m, A),
            ("k", "m"),
            ("D",),
        )
    if kind == 3:  # the mode may be gone before the first measurement, so that the data only bound D
        truth["D"] = log_uniform(generator, 0.5, 1e4)
        return Problem("D", "k", mode, truth, lambda t, x, D, k, A: _mode(t, x, D, k, A))

    # Saturated uptake hardly depends on K, and uptake far from saturation depends on V/K alone.
    saturation = log_uniform(generator, 0.01, 100)
    return Problem("0", "V/(K + u)", "A", {"V": 0.7 * (1 + saturation), "K": saturation, "A": 1.0}, _uptake)


def trial(seed, mutation=None):
    generator = np.random.default_rng(seed)
    problem = _problem(generator, seed % 5)
    length, time, amount = (log_uniform(generator, 1e-6, 1e6) for _ in range(3))
    units = {"D": length**2 / time, "k": 1 / time, "m": 1 / time, "n": 1, "V": amount / time}
    units |= {"A": amount, "K": amount}
    t, x = (
        np.ravel(part) for part in np.meshgrid([0.25, 0.5, 0.75, 1], generator.choice(_CELLS + 1, 8) / _CELLS)
    )
    measured = problem.exact(t, x, **problem.truth)
    measured += log_uniform(generator, 0.002, 0.01) * generator.standard_normal(len(t))
    guesses = {
        name: value * units[name] * log_uniform(generator, 0.5, 2) for name, value in problem.truth.items()
    }

    decay = f"1.05*({problem.decay})" if mutation == "coefficient" else problem.decay
    is_adaptive = problem.exact is _continuous_mode
    steps = {"dt": time / 100, "tolerance": 1e-3} if is_adaptive else {"dt": _DT * time}
    case = load(
        {
            "model": {
                "parameters": guesses | {"L": length},
                "signals": {"u": {"diffusion": problem.diffusion, "decay": decay}},
            },
            "mesh": {"lower": [0], "upper": [length], "cells": _CELLS},
            "initial": {"u": problem.initial},
            "scheme": {"name": "vertex"},
            "time": {"end": time} | steps,
        }
    )
    result = ks.fit(
        case, {"t": t * time, "x": x * length, "u": measured * amount}, list(guesses), progress=False
    )
    if not result.converged:
        raise Inconclusive(result.notes)

    values = {name: value / units[name] for name, value in result.values.items()}
    errors = {name: parameter.standard_error / units[name] for name, parameter in result.parameters.items()}
    if mutation == "tight errors":
        errors = {name: error / 10 for name, error in errors.items()}
    if mutation == "errors of a flat direction":
        errors = {name: min(error, 0.1 * values[name]) for name, error in errors.items()}
    return _fault(problem, values, errors, lambda **given: problem.exact(t, x, **given) - measured)


def _fault(problem, values, errors, residuals):
    at_best, at_truth = residuals(**values), residuals(**problem.truth)
    variance = at_best @ at_best / (len(at_best) - len(values))
    rise = (at_truth @ at_truth - at_best @ at_best) / variance
    if rise < -1:
        return f"the truth {problem.truth} fits better than {values}, by a χ² of {-rise:.3g}"
    for name, error in errors.items():
        found = f"{name} = {values[name]:.5g} ± {error:.3g}"
        if name in problem.flat and math.isfinite(error):
            return f"{found}, but the data cannot determine it"
        if name in problem.determined and not error < values[name] / 2:
            return f"{found}, but the data determine it well"
        if abs(values[name] - problem.truth[name]) > _NONLINEARITY * error * math.sqrt(max(rise, 1)):
            return f"{found}, but the true {problem.truth[name]:.5g} raises χ² by only {rise:.3g}"
    return None
