"""Four problems in a closed square: u_t = D Δu − ∇·(M(u) ∇v) + growth(u),  tau v_t = Δv + u − decay·v."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy import cos, exp, pi


@dataclass(frozen=True)
class Problem:
    sides: tuple[float, float]
    end: float
    mobility: Callable
    u: Callable
    v: Callable = lambda x, y: 0 * x
    growth: Callable | None = None
    diffusion: float = 1
    decay: float = 1
    tau: float = 1


def bump(height, x, y):
    return height * exp(-100 * (x**2 + y**2))


PROBLEMS = {
    # The paper's first experiment, while it is still smooth. It is not stiff.
    "bulge": Problem(
        sides=(-0.5, 0.5),
        end=2e-5,
        mobility=lambda u: u,
        u=lambda x, y: bump(1000, x, y),
        v=lambda x, y: 500 * exp(-50 * (x**2 + y**2)),
    ),
    # The paper's three bulges, until they have met.
    "merge": Problem(
        sides=(-0.5, 0.5),
        end=3e-3,
        mobility=lambda u: u,
        u=lambda x, y: bump(900, x - 0.2, y) + bump(800, x, y - 0.2) + bump(1000, x - 0.3, y - 0.3),
        tau=0,
    ),
    # Volume filling: ripples grow into flat-topped islands.
    "plateaus": Problem(
        sides=(0, 10),
        end=10,
        mobility=lambda u: 20 * u * (1 - u),
        u=lambda x, y: (
            0.4 + 0.05 * cos(0.3 * pi * x) * cos(0.2 * pi * y) + 0.03 * cos(0.1 * pi * x) * cos(0.4 * pi * y)
        ),
        v=lambda x, y: 0.4 + 0 * x,
    ),
    # Logistic growth, after Mimura and Tsujikawa.
    "spots": Problem(
        sides=(0, 2),
        end=10,
        mobility=lambda u: 19 * u,
        u=lambda x, y: 1 + 0.1 * cos(2 * pi * x) * cos(1.5 * pi * y) + 0.1 * cos(2.5 * pi * y),
        v=lambda x, y: 1 / 32 + 0 * x,
        growth=lambda u: 7 * u * (1 - u),
        diffusion=1 / 16,
        decay=32,
    ),
}
