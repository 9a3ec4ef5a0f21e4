"""An expert's script, which also gives the references: cosine series, and exponential Runge–Kutta.

It needs a square and constant diffusion, and promises no positivity.
"""

from math import factorial

import numpy as np


def phi(order, z):
    """Σ z^j/(j + order)!, by its series where the closed form would cancel."""
    small, large = np.where(abs(z) < 1, z, 0), np.where(abs(z) < 1, 1, z)
    closed = (np.exp(large) - sum(large**j / factorial(j) for j in range(order))) / large**order
    series = np.polyval([1 / factorial(j + order) for j in reversed(range(18))], small)
    return np.where(abs(z) < 1, series, closed)


def solve(problem, modes, steps):
    """A function that gives the last density at any points."""
    (lower, upper), dt = problem.sides, problem.end / steps
    offsets = (np.arange(modes) + 0.5) * (upper - lower) / modes
    k = np.pi * np.arange(modes) / (upper - lower)
    norms = np.sqrt(np.where(k > 0, 2, 1) / modes)
    # From the series' coefficients to values and slopes at the points. The first matrix is orthogonal.
    values, slopes = norms * np.cos(np.outer(offsets, k)), -norms * k * np.sin(np.outer(offsets, k))
    squares = k[:, None] ** 2 + k**2

    def rest(series):
        """All but diffusion and decay."""
        u = values @ series[0] @ values.T
        signal = series[1] if problem.tau else series[0] / (squares + problem.decay)
        mobility = problem.mobility(u)
        rate = slopes.T @ (mobility * (slopes @ signal @ values.T)) @ values
        rate += values.T @ (mobility * (values @ signal @ slopes.T)) @ slopes
        if problem.growth:
            rate += values.T @ problem.growth(u) @ values
        return np.array([rate, series[0] / (problem.tau or np.inf)])

    z = -dt * np.array([problem.diffusion * squares, (squares + problem.decay) / (problem.tau or 1)])
    first, second, third = (dt * phi(order, z) for order in (1, 2, 3))
    half, half_first, half_second = np.exp(z / 2), dt / 2 * phi(1, z / 2), dt * phi(2, z / 2)
    x, y = np.meshgrid(lower + offsets, lower + offsets, indexing="ij")
    series = np.array([values.T @ field(x, y) @ values for field in (problem.u, problem.v)])
    for _ in range(steps):  # Krogstad's method
        a = rest(series)
        b = rest(half * series + half_first * a)
        c = rest(half * series + half_first * a + half_second * (b - a))
        euler = half**2 * series + first * a
        d = rest(euler + 2 * second * (c - a))
        series = euler + second * (2 * (b + c) - 3 * a - d) + 4 * third * (a - b - c + d)

    def density(x, y):
        (across, columns), (along, rows) = (np.unique(axis, return_inverse=True) for axis in (x, y))
        left, right = (norms * np.cos(np.outer(axis - lower, k)) for axis in (across, along))
        return (left @ series[0] @ right.T)[columns, rows]

    return density
