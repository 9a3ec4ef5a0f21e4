"""Orders in time, against exact solutions and against finer steps on the same mesh."""

import firedrake as fd
import numpy as np
import pytest
from support import assert_guarantees, column, every_pair, orders, values

import ks_firedrake as ks

SCHEMES = [ks.DGScheme, ks.VertexScheme]


def chemotaxis(tau, growth=0, **signal):
    u = ks.Species(diffusion=0.3, sensitivity={"v": 1}, growth=growth)
    v = ks.Signal(**{"tau": tau, "diffusion": 0.2, "production": lambda u: u, "decay": 1} | signal)
    return ks.Model({"u": u}, {"v": v})


MODELS = {
    "tau = 1": lambda: chemotaxis(1),
    "tau = 0": lambda: chemotaxis(0),
    "reactions": lambda: chemotaxis(1, lambda u, v: u * (2 - u) - u * v**2, decay=lambda u, v: u + v),
    "exchange": lambda: chemotaxis(1, lambda u, v: u * v / (1 + v), production=lambda u, v: -u * v / (1 + v)),
    "terms in time": lambda: chemotaxis(
        1, lambda u, t: u * fd.sin(3 * t), diffusion=lambda t: 0.2 + t, production=lambda u, t: u * fd.exp(t)
    ),
    "boundary, tau = 1": lambda: chemotaxis(1, boundary={1: lambda t: 1 + fd.sin(2 * t) ** 2}),
    "boundary, tau = 0": lambda: chemotaxis(0, decay=lambda v: v, boundary={1: lambda t: 1 + t**2}),
}


def final_values(scheme, steps, uneven=False, **stepping):
    """Steps from t = 0.25 to 0.75. Uneven ones vary smoothly by a factor of 3, and jump by one of 1.5."""
    initial = {
        "u": lambda x: 1 + 0.5 * np.cos(np.pi * x),
        "v": lambda x: 1.23 + 0.5 * np.sin(np.pi * x / 2) ** 2,
    }
    simulation = ks.Simulation(scheme, initial, 1.0 if uneven else 0.5 / steps, start=0.25, **stepping)
    if uneven:
        sizes = np.linspace(1, 3, steps) * np.resize([1, 1.5], steps)
        rows = [simulation.diagnostics]
        rows += [simulation.step(t) for t in 0.25 + 0.5 * np.cumsum(sizes) / sizes.sum()]
    else:
        rows = simulation.run(0.75)
    assert_guarantees(simulation, rows)
    assert set(column(rows, "order")[steps // 2 :]) == {simulation.integrator.order}
    return np.concatenate([values(simulation, name) for name in "uv"])


def measured_order(scheme, steps=(40, 80, 160), **stepping):
    finals = [final_values(scheme, count, **stepping) for count in steps]
    return orders(np.linalg.norm(np.diff(finals, axis=0), axis=1))[0]


def built(scheme, model):
    # The upwind flux has a kink where it turns, which no formula above the second order gets over.
    return scheme(MODELS[model](), ks.box_mesh([0], [1], 8), flux="centred")


@pytest.mark.parametrize(("scheme", "model", "order"), every_pair(SCHEMES, MODELS, [1, 2, 3]))
def test_fixed_steps(scheme, model, order):
    assert order - 0.15 < measured_order(built(scheme, model), order=order) < order + 0.3


@pytest.mark.parametrize("tau", [0, 1])
def test_the_papers_flux_at_order_two(tau):
    assert 1.85 < measured_order(ks.DGScheme(chemotaxis(tau), ks.box_mesh([0], [1], 8)), order=2) < 2.3


@pytest.mark.parametrize(
    ("scheme", "model", "order"),
    every_pair(SCHEMES, ["tau = 0", "reactions", "terms in time", "boundary, tau = 1"], [2, 3]),
)
def test_variable_steps(scheme, model, order):
    assert order - 0.15 < measured_order(built(scheme, model), uneven=True, order=order) < order + 0.3


@pytest.mark.parametrize("model", MODELS)
def test_split_stages_keep_the_order(model):
    measured = measured_order(built(ks.DGScheme, model), integrator=ks.BDF(2, coupled=False))
    assert 1.85 < measured < 2.3


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_every_order_against_an_exact_solution(order):
    """u = 1/(2 + sin t), and v = u² by its boundary value and its source."""
    u = ks.Species(growth=lambda u, t: -fd.cos(t) * u**2)
    v = ks.Signal(
        production=lambda u, t: -2 * fd.cos(t) * u**3, boundary={1: lambda t: (2 + fd.sin(t)) ** -2}
    )
    scheme, errors = ks.VertexScheme(ks.Model({"u": u}, {"v": v}), ks.box_mesh([0], [1], 4)), []
    for steps in (100, 200):
        simulation = ks.Simulation(scheme, {"u": 0.5, "v": 0.25}, 4 / steps, order=order)
        rows = simulation.run(4)
        exact = 1 / (2 + np.sin(column(rows, "t")))
        errors.append(np.abs([column(rows, "u_max") - exact, column(rows, "v_mass") - exact**2]).max())
    assert order - 0.3 < orders(errors)[0] < order + 0.5


@pytest.mark.parametrize("switch", [0.5, 0.4321])
def test_a_jump_in_time_costs_a_fixed_step_no_order(switch):
    u = ks.Species(growth=lambda u, t: u * fd.conditional(t >= switch, -2, 1))
    scheme = ks.DGScheme(ks.Model({"u": u}), ks.box_mesh([0], [1], 2))
    errors = [
        abs(ks.Simulation(scheme, {"u": 1}, 1 / steps, order=2).run(1)[-1]["u_max"] - np.exp(3 * switch - 2))
        for steps in (40, 640)
    ]
    assert 1.7 < orders(errors)[0] / 4 < 2.5


def test_all_orders_tend_to_one_answer():
    scheme = built(ks.DGScheme, "exchange")
    coarse, fine = (final_values(scheme, steps, order=1) for steps in (200, 400))
    np.testing.assert_allclose(final_values(scheme, 80, order=4), 2 * fine - coarse, rtol=1e-5)
