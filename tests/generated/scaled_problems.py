"""What the generators of outcomes and of accuracies share: random units, and a spectral solver."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from . import Inconclusive, log_uniform


@dataclass(frozen=True)
class Units:
    """A problem is drawn without units, and typed in these. Its formulas may use T, L and A."""

    time: float
    length: float
    amount: float

    @classmethod
    def random(cls, random):
        return cls(*(log_uniform(random, 1e-5, 1e5) for _ in range(3)))

    def tables(self, model, initial, numbers, *, size, cells, end, tolerance, **mesh):
        """The tables of a case. `size` and `end` have no units, and `numbers` are further parameters."""
        parameters = {"T": self.time, "L": self.length, "A": self.amount} | numbers
        upper = (np.atleast_1d(size) * self.length).tolist()
        return {
            "model": model | {"parameters": {name: float(value) for name, value in parameters.items()}},
            "initial": initial,
            "mesh": {"lower": [0] * len(upper), "upper": upper, "cells": cells} | mesh,
            "scheme": {"name": "vertex"},
            "time": {"dt": 0.01 * self.time, "end": float(end * self.time), "tolerance": tolerance},
        }


#: u_t = u_xx − chi (u v_x)_x + u (1 − u) and v_t = v_xx + u − v, from u = 1 + ripple cos(k x) and v = 1.
CHEMOTAXIS = {
    "species": {"u": {"diffusion": "L^2/T", "sensitivity": {"v": "chi*L^2/T/A"}, "growth": "u*(1 - u/A)/T"}},
    "signals": {"v": {"diffusion": "L^2/T", "production": "u/T", "decay": "1/T"}},
}
RIPPLE = {"u": "A*(1 + ripple*cos(k*x/L))", "v": "A"}


def chemotaxis_by_cosines(chi, size, half_waves, ripple, end, modes=32):
    """The solution of `CHEMOTAXIS` at `end`: a function from places to a row for u and a row for v."""
    k, x = np.pi / size * np.arange(modes), size * (np.arange(2 * modes) + 0.5) / (2 * modes)
    cosines, sines = np.cos(np.outer(x, k)), np.sin(np.outer(x, k))
    weights = np.where(k > 0, 2, 1) / len(x)

    def rates(_, series):
        a, b = series.reshape(2, -1)
        u, slope = cosines @ a, -sines @ (k * b)
        da = -(k**2) * a + weights * (-chi * k * ((u * slope) @ sines) + (u * (1 - u)) @ cosines)
        return np.append(da, a - (k**2 + 1) * b)

    start = np.zeros((2, modes))
    start[:, 0], start[0, half_waves] = 1, ripple
    found = solve_ivp(rates, (0, end), start.ravel(), "LSODA", [end], rtol=1e-9, atol=1e-12)
    series = found.y[:, -1].reshape(2, -1)
    if np.abs(series[:, -4:]).max() > 1e-6:
        raise Inconclusive("the cosine series has not converged")
    return lambda places: series @ np.cos(np.outer(k, places))
