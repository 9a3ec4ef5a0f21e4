"""The short script that a user would write instead: finite differences and SciPy's solve_ivp.

It needs a square, and promises no positivity.
"""

import numpy as np
from scipy import fft, integrate, sparse


def solve(problem, cells, method, rtol):
    """The cells' centres, their areas and the last density."""
    (lower, upper), shape = problem.sides, (cells, cells)
    h = (upper - lower) / cells
    x, y = lower + h * (np.indices(shape) + 0.5)
    waves = (2 / h * np.sin(np.pi * np.arange(cells) / (2 * cells))) ** 2
    screened = waves[:, None] + waves + problem.decay

    def rates(t, unknowns):
        u, *others = unknowns.reshape(-1, *shape)
        v = others[0] if problem.tau else fft.idctn(fft.dctn(u) / screened)
        du, dv = np.zeros((2, *shape))
        for behind, ahead in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
            rise = v[ahead] - v[behind]
            flux = problem.mobility((u[ahead] + u[behind]) / 2) * rise - problem.diffusion * (
                u[ahead] - u[behind]
            )
            du[behind] -= flux
            du[ahead] += flux
            if problem.tau:
                dv[behind] += rise
                dv[ahead] -= rise
        du = du / h**2 + (problem.growth(u) if problem.growth else 0)
        return np.append(du, (dv / h**2 + u - problem.decay * v) / problem.tau) if problem.tau else du.ravel()

    start = np.ravel([problem.u(x, y), problem.v(x, y)] if problem.tau else problem.u(x, y))
    options = {"rtol": rtol, "atol": rtol * start.max() / 100}
    if method == "BDF":
        line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=shape)
        stencil = sparse.kronsum(line, line)
        options["jac_sparsity"] = sparse.block_array(
            [[stencil, stencil], [sparse.eye_array(cells**2), stencil]]
        )
    last = integrate.solve_ivp(rates, (0, problem.end), start, method, [problem.end], **options).y[:, -1]
    return x.ravel(), y.ravel(), np.full(cells**2, h**2), last[: cells**2]
