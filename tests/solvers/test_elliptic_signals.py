"""Signals with tau = 0 that are nonlinear, or depend on each other."""

import firedrake as fd
import numpy as np
import pytest
from support import STEPPING, assert_guarantees, column, l2_error, orders, points, values

import ks_firedrake as ks


def start(signals, u=1, cells=20, length=1, scheme=ks.VertexScheme, growth=0, **stepping):
    model = ks.Model({"u": ks.Species(growth=growth)}, signals)
    return ks.Simulation(scheme(model, ks.box_mesh([0], [length], cells)), {"u": u}, 0.1, **stepping)


@pytest.mark.parametrize("root", [1e-12, 2, 1e15])
@pytest.mark.parametrize("diffusion", [0, 1])
def test_a_signal_that_decays_by_its_square_is_found_from_nothing(root, diffusion):
    v = ks.Signal(tau=0, diffusion=diffusion, production=lambda u: root * u, decay=lambda v: v / root)
    np.testing.assert_allclose(values(start({"v": v}), "v"), root, rtol=1e-10)


@pytest.mark.parametrize("scheme", [ks.DGScheme, ks.VertexScheme])
def test_a_nonlinear_profile_has_order_two(scheme):
    """v = 6/(1 + x)² solves v'' = v²."""
    v = ks.Signal(tau=0, decay=lambda v: v, boundary={1: 6, 2: 1.5})
    errors = [
        l2_error(start({"v": v}, cells=n, scheme=scheme), lambda x: 6 / (1 + x) ** 2, "v") for n in (20, 40)
    ]
    assert 1.9 < orders(errors)[0] < 2.1


@pytest.mark.parametrize(
    ("uptake", "profile"),
    [
        (lambda v: -48 * fd.sqrt(v), lambda x: np.maximum(1 - 2 * x, 0) ** 4),
        (lambda v: -8 * v / (1e-9 + v), lambda x: np.maximum(1 - 2 * x, 0) ** 2),
    ],
    ids=["half order", "saturated"],
)
def test_a_dead_core(uptake, profile):
    simulation = start({"v": ks.Signal(tau=0, production=uptake, boundary={1: 1})}, cells=200)
    assert values(simulation, "v").min() >= 0
    np.testing.assert_allclose(values(simulation, "v"), profile(*points(simulation)), atol=1e-4)


@pytest.mark.parametrize("stepping", STEPPING)
def test_oxygen_follows_a_drop_in_its_supply_at_once(stepping):
    """In SI units: Michaelis–Menten uptake in a millimetre of tissue."""

    def oxygen(supply):
        def uptake(u, v):
            return -4e-18 * u * v / (1e-2 + v)

        return {"v": ks.Signal(tau=0, diffusion=2e-9, production=uptake, boundary={1: supply})}

    dropping = oxygen(lambda t: fd.conditional(t > 0.25, 0.04, 0.2))
    simulation = start(dropping, 2e14, length=1e-3, **STEPPING[stepping])
    rows = simulation.run(0.3)
    assert_guarantees(simulation, rows)
    assert simulation.guarantees()["v ≥ 0"]
    np.testing.assert_allclose(
        values(simulation, "v"), values(start(oxygen(0.04), 2e14, length=1e-3), "v"), rtol=1e-8
    )


@pytest.mark.parametrize("stepping", STEPPING)
def test_two_signals_that_turn_into_each_other(stepping):
    """v + w = u, and v − w = u/(1 + 2k). The paper's step takes the u of the step before."""
    signals = {
        "v": ks.Signal(tau=0, production=lambda u, w: u + 1e3 * w, decay=1 + 1e3),
        "w": ks.Signal(tau=0, production=lambda v: 1e3 * v, decay=1 + 1e3),
    }
    rows = start(signals, growth=lambda u: u, **STEPPING[stepping]).run(0.5)
    u, v, w = (column(rows, f"{name}_mass") for name in "uvw")
    source = np.append(u[0], u[:-1]) if stepping == "order 1" else u
    np.testing.assert_allclose([v + w, v - w], [source, source / 2001], rtol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_a_chain_and_a_signal_that_feeds_itself(order):
    """v = 1 + t from its own growth, w = −v, and s = w has no bound, as its source is negative."""
    signals = {
        "s": ks.Signal(tau=0, production=lambda w: w, decay=1),
        "w": ks.Signal(tau=0, production=lambda v: -v, decay=1),
        "v": ks.Signal(tau=0, production=lambda v, t: 1 + t + 9 * v, decay=10),
        "lone": ks.Signal(tau=0, production=lambda lone, t: 1 + t + 9 * lone, decay=10),
    }
    row = start(signals, order=order).run(0.3)[-1]
    assert [row[f"{name}_mass"] for name in signals] == pytest.approx([-1.3, -1.3, 1.3, 1.3], rel=1e-10)


def test_a_signal_without_a_solution_is_refused():
    with pytest.raises(ks.InputError, match="found no solution for v"):
        start({"v": ks.Signal(tau=0, production=lambda v: 1 + v**2)}, cells=4)
