"""A user's own integrator, through the public API alone."""

import math

import ks_firedrake as ks


class TwoStage(ks.Integrator):
    """Alexander's L-stable, diagonally implicit Runge–Kutta method."""

    order = 2

    def step(self, problem, past, t, dt):
        share = 1 - math.sqrt(0.5)
        old = past.state
        first = problem.solve(old, t - (1 - share) * dt, share * dt)
        start = problem.limited(old + (1 - share) / share * (first - old), first)
        return ks.Step(problem.solve(start, t, share * dt, guess=first), order=2)
