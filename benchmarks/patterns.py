"""Three stiff problems in a square, for u_t = D Δu − ∇·(M ∇v) + growth and tau v_t = Δv − decay·v + u."""

from numpy import cos, exp, pi

import ks_firedrake as ks


def secreted(tau=1, decay=1):
    return ks.Signal(tau=tau, decay=decay, production=lambda u: u)


def plateaus():
    """Volume filling: ripples grow into flat-topped islands."""

    def ripples(x, y):
        return (
            0.4 + 0.05 * cos(0.3 * pi * x) * cos(0.2 * pi * y) + 0.03 * cos(0.1 * pi * x) * cos(0.4 * pi * y)
        )

    u = ks.Species(mobility=lambda u: 20 * u * (1 - u), sensitivity={"v": 1})
    return u, secreted(), {"u": ripples, "v": 0.4}, (0, 10), 64, 10


def merge():
    """The paper's three bulges, until they have met."""

    def bulges(x, y):
        peaks = [(900, 0.2, 0), (800, 0, 0.2), (1000, 0.3, 0.3)]
        return sum(height * exp(-100 * ((x - a) ** 2 + (y - b) ** 2)) for height, a, b in peaks)

    return ks.Species(sensitivity={"v": 1}), secreted(tau=0), {"u": bulges}, (-0.5, 0.5), 100, 3e-3


def spots():
    """Logistic growth, after Mimura and Tsujikawa."""

    def ripples(x, y):
        return 1 + 0.1 * cos(2 * pi * x) * cos(1.5 * pi * y) + 0.1 * cos(2.5 * pi * y)

    u = ks.Species(diffusion=1 / 16, sensitivity={"v": 19}, growth=lambda u: 7 * u * (1 - u))
    return u, secreted(decay=32), {"u": ripples, "v": 1 / 32}, (0, 2), 64, 10


def solve(name, **stepping):
    """The number of steps, the volumes and the last density."""
    u, v, initial, (lower, upper), cells, end = {"plateaus": plateaus, "merge": merge, "spots": spots}[name]()
    mesh = ks.box_mesh([lower] * 2, [upper] * 2, cells, "boxes")
    scheme = ks.VertexScheme(ks.Model({"u": u}, {"v": v}), mesh)
    simulation = ks.Simulation(scheme, initial, end / 1000, **stepping)
    simulation.run(end)
    return simulation.steps, scheme.graph_of("u").volumes, simulation.fields["u"].dat.data_ro
