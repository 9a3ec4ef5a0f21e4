"""No guess about a model changes its answer, and a run says where it departs from the typed equation."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import STEPPING, column, points, run_case, said, solved, typed_case, values

import ks_firedrake as ks

FEW = "cells=4"


@pytest.mark.parametrize("scheme", ["dg", "vertex"])
@pytest.mark.parametrize(
    ("growth", "sink", "first", "last"),
    [
        ("1 - u", "-0.5", 0, 1 - np.exp(-5)),
        ("u*(1 - u)", "-u", 0.1, 1 / (1 + 9 * np.exp(-5))),
        ("0.1*u", "-2*u", 1, np.exp(0.5)),
        ("sin(t)^2", "-sin(t)^2", 0, 2.5 - np.sin(10) / 4),
    ],
)
def test_cells_do_not_stop_with_a_signal_that_runs_out(scheme, growth, sink, first, last):
    model = f"species.u.growth='{growth}', signals.v.production='{sink}'"
    time = "dt=0.01, end=5, tolerance=1e-4"
    simulation = solved(model, f"u={first}, v=0.1", mesh=FEW, time=time, scheme=f"name='{scheme}'")
    assert values(simulation) == pytest.approx(last, rel=2e-4)
    assert values(simulation, "v") == pytest.approx(0, abs=1e-11)
    assert said(simulation, "v has reached 0 at")


def test_cells_do_not_stop_dying_when_another_species_is_full():
    model = "species.u.growth='-u', species.w={mobility='w*(1 - w)', growth='u'}"
    simulation = solved(model, "u=3, w=0.5", mesh=FEW)
    assert values(simulation) == pytest.approx(3 / np.e, rel=1e-4)
    assert said(simulation, "w has reached 1 at") and not simulation.guarantees()["total u + w"]


@pytest.mark.parametrize("stepping", ["order=1", "order=2", "tolerance=1e-4"])
def test_a_signal_that_starts_negative_never_gains_a_bound(stepping):
    time = f"dt=0.002, end={1.5 * np.pi}, {stepping}"
    simulation = solved("signals.v.production='cos(t)'", "v=-0.5", mesh=FEW, time=time)
    assert values(simulation, "v") == pytest.approx(-1.5, rel=2e-3)
    assert not simulation.broken


def test_nor_does_one_whose_boundary_has_been_negative(tmp_path):
    """Also after a checkpoint, at which it is positive."""
    case = typed_case("signals.v={production='-9*(t > 2)', boundary.1='1 - 2*(t < 0.2)'}", "v=0", mesh=FEW)
    first, resumed = case.simulation(), case.simulation()
    assert first.run(2, ks.OutputFolder(tmp_path, frames=1))[-1]["v_min"] > 0
    ks.OutputFolder(tmp_path, frames=1).resume(resumed, 12)
    assert resumed.run(12)[-1]["v_min"] == pytest.approx(1 - 4.5, rel=1e-4)


def test_a_dip_across_negative_links_does_not_free_a_sink():
    mesh, initial = "shape='ball', cells=4", "v='max(0, 1 - 9*(x^2 + y^2 + z^2))'"
    simulation = solved("signals.v.production=-1", initial, mesh=mesh, time="dt=1e-2, end=1")
    assert simulation.scheme.signal_graph.negative_links
    assert abs(simulation.diagnostics["v_min"]) < 0.01


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_a_field_that_runs_out_costs_a_few_steps(tolerance):
    case = typed_case(
        "signals.v.production=-0.5", "v=0.1", mesh=FEW, time=f"dt=0.01, end=5, tolerance={tolerance}"
    )
    rows = case.simulation().run(5)
    assert len(rows) < 20 and rows[-1]["v_max"] < 1e-12


@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("time", ["dt=0.01, tolerance=1e-4", "dt=0.05, order=3"])
def test_a_trace_crosses_a_hostile_strip(unit, time):
    """The mass is that of Runge–Kutta steps on two meshes."""
    model = f"species.u.growth='u*(1 - u/{unit}) - 40*u*exp(-(x - 15)^2/8)'"
    simulation = solved(
        model, f"u='{unit}*exp(-x^2)'", mesh="lower=[0], upper=[40], cells=400", time=f"end=60, {time}"
    )
    assert simulation.diagnostics["u_mass"] == pytest.approx(27.41 * unit, rel=3e-3)


@pytest.mark.parametrize(
    ("initial", "scheme", "tolerance"),
    [(1e15, "", 1e-6), (1e15, "epsilon=0", 1e-3), (1e15, "epsilon=1e-10", 1e-4)],
)
def test_nothing_ignites_ahead_of_a_front(initial, scheme, tolerance):
    """The mass is that of fourth-order differences."""
    simulation = solved(
        "species.u.growth='u*(1 - u/1e15)'",
        f"u='{initial}*exp(-x^2)'",
        mesh="lower=[0], upper=[180], cells=1800",
        time=f"dt=0.01, end=70, tolerance={tolerance}",
        scheme=scheme,
    )
    assert simulation.diagnostics["u_mass"] == pytest.approx(1.3223e17, rel=2e-3)


def test_a_trace_that_grows_through_another_field_beside_a_settled_population():
    """The two halves are cut off from each other. On the right, a and b follow linear theory."""
    diffusion = "diffusion='0.01*(abs(x - 0.5) > 0.1)'"
    model = f"species.a={{{diffusion}, growth='3*b - a - 2*a^2'}}, species.b={{{diffusion}, growth='a - b'}}"
    initial = "a='if(x < 0.5, 1, 1e-20)', b='if(x < 0.5, 1, 0)'"
    simulation = solved(model, initial, mesh="cells=10", time="dt=0.01, end=40, tolerance=1e-4")
    expected = 1e-20 * expm(40 * np.array([[-1, 3], [1, -1]]))[0, 0]
    assert simulation.sample("a", [0.9])[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("model", "initial", "dt", "is_unstable"),
    [
        ("name='keller-segel', parameters.k1=-5", "u='1 + 0.05*cos(0.3*pi*x)', v=1", 100, True),
        ("name='keller-segel', parameters.k1=-5", "u='1 + 0.05*cos(0.3*pi*x)', v=1", 0.1, False),
        ("name='keller-segel', parameters.k1=3", "u='1 + 0.05*cos(0.3*pi*x)', v=1", 100, False),
        ("species.u.growth='u*(1 - v)', signals.v={production='u^3', decay=1}", "u=0.5, v=1", 5, True),
        ("species.u.growth='sin(t) - u + 1'", "u=1", 0.3, False),
    ],
)
def test_fixed_steps_that_swing_are_called_unstable(model, initial, dt, is_unstable):
    simulation = solved(
        model, initial, mesh="lower=[0], upper=[10], cells=100", time=f"dt={dt}, end={40 * dt}"
    )
    assert said(simulation, "unstable") == is_unstable


def test_a_collapse_in_a_ball_goes_on_while_its_core_loses_its_mass():
    simulation = solved(
        "name='keller-segel', parameters={k3=0, tau=0}",
        "u='900*exp(-30*x^2)'",
        mesh="cells=200, radial=3",
        time="dt=1e-7, end=0.02, tolerance=1e-5, stop_at_density=1e20",
        refine="threshold=0.05",
    )
    assert simulation.diagnostics["u_max"] >= 1e20 and simulation.steps < 1500


@pytest.mark.parametrize("stepping", STEPPING)
@pytest.mark.parametrize("kinds", [("species", "species"), ("species", "signals"), ("signals", "species")])
def test_a_boundary_value_may_depend_on_another_field(kinds, stepping):
    """At the steady state u = 1 + x, so w falls from 3u²/4 = 3 at the far wall to 1 at the near one."""
    model = f"{kinds[0]}.u.boundary={{1=1, 2.flux=1}}, {kinds[1]}.w.boundary={{1='u', 2='3*u^2/4'}}"
    simulation = typed_case(model, "u=1, w=0", mesh="cells=8").simulation(
        dt=1, **{"tolerance": None} | STEPPING[stepping]
    )
    rows = simulation.run(40)
    assert rows[0]["w_max"] == 1 and not simulation.broken
    np.testing.assert_allclose(values(simulation, "w"), 1 + 2 * points(simulation, "w")[0], rtol=1e-6)


@pytest.mark.parametrize("tau", [0, 1])
def test_a_membrane_with_a_partition_coefficient(tau):
    """Two layers, folded at x = 0. There v = 2u, and the flux is continuous: u = 2 + x, v = 4 − x."""
    model = "species.u.boundary={1.flux='dot(grad(v), grad(x))', 2=3}, "
    model += f"signals.v={{tau={tau}, boundary={{1='2*u', 2=3}}}}"
    simulation = solved(model, "u=1" + ", v=1" * tau, mesh="cells=8", time="dt=1, end=30")
    assert simulation.sample("u", [0])[0] == pytest.approx(2, rel=1e-8)
    assert simulation.sample("v", [0])[0] == pytest.approx(4, rel=1e-8)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("species.u.boundary.1='u/2'", "cannot depend on u"),
        ("species.u.boundary.1='v', signals.v.boundary.1='2*u'", "given by each other"),
        ("species.u.boundary.1='v - 2', signals.v={}", "boundary.1: is negative"),
        ("species.u.boundary.1='v - t', signals.v={}", r"boundary.1: is negative at x = 0, t = 1"),
    ],
)
def test_boundary_values_that_make_no_sense_are_refused(model, message):
    with pytest.raises(ks.InputError, match=message):
        solved(model, "u=1" + ", v=1" * ("signals" in model), mesh=FEW, time="dt=0.1, end=2")


@pytest.mark.parametrize("stepping", ["order=1", "tolerance=1e-4"])
@pytest.mark.parametrize("scheme", ["dg", "vertex"])
def test_signals_alone(scheme, stepping):
    model = "signals.a={production='b', decay=3}, signals.b={tau=0, production='a', decay=1}"
    simulation = solved(
        model, "a='cos(pi*x)'", time=f"dt=1e-4, end=0.1, {stepping}", scheme=f"name='{scheme}'"
    )
    rate = 1 / (1 + np.pi**2) - 3 - np.pi**2
    assert simulation.diagnostics["a_max"] == pytest.approx(np.exp(0.1 * rate), rel=2e-3)


def test_signals_alone_from_the_command_line(cli, tmp_path):
    settings = {"model": "{signals.v={production='v*(1 - v)'}}", "initial": "{v='x < 0'}", "mesh__cells": 6}
    assert "unknowns per signal" in cli("run", "one-bulge", "-o", "out", **settings).out
    assert (tmp_path / "out" / "summary.png").exists()
    assert "constant steady state: v = 1" in cli("check", "one-bulge", **settings).out
    assert "has none" in cli("run", "one-bulge", refine="{}", scheme="{}", status=2, **settings).err


@pytest.mark.parametrize("stepping", ["order=2", "tolerance=1e-4"])
def test_above_first_order_the_dissipation_is_measured_and_balances_the_energy(stepping):
    """By linear theory, a ripple of amplitude a on u = 1 dissipates (a π)²/2 as it diffuses."""
    case = typed_case("species.u={}", "u='1 + 1e-3*cos(pi*x)'", time=f"dt=1e-3, end=0.1, {stepping}")
    row = case.simulation().run(0.1)[-1]
    amplitude = 1e-3 * np.exp(-(np.pi**2) * (0.1 - row["dt"] / 2))
    assert row["dissipation_flux"] == pytest.approx((amplitude * np.pi) ** 2 / 2, rel=0.01)
    assert row["dissipation_flux"] != -row["energy_rate"]
    _, rows = run_case("one-bulge", mesh__cells=10, time=f"{{dt=1e-7, end=1e-5, {stepping}}}")
    spent = sum(column(rows[1:], f"dissipation_{each}") for each in ("flux", "signal"))
    np.testing.assert_allclose(spent, -column(rows[1:], "energy_rate"), rtol=0.01)


@pytest.mark.parametrize("time", ["order=2", "tolerance=1e-3"])
@pytest.mark.parametrize(
    ("switch", "level"),
    [("v > 0.3", 0.3), ("v/1e3 - 3e-4 > 0", 0.3), ("v^2 > 0.09", 0.3), ("v > u/2", 0.5), ("v > 0", 0)],
)
def test_a_sink_holds_a_field_at_its_threshold_however_that_is_written(switch, level, time):
    model = f"species.u={{}}, signals.v={{production='1 - 3*({switch})', signed=true}}"
    simulation = solved(model, "u=1, v='1 + x/9'", mesh=FEW, time=f"dt=0.05, end=1, {time}")
    assert values(simulation, "v") == pytest.approx(level, abs=1e-6) and simulation.steps < 200


def test_a_field_that_can_grow_may_start_from_nothing():
    simulation = solved("species.u.growth='v', signals.v={tau=0, production='u', boundary.2='t'}", "u=0")
    assert 0.5 < simulation.diagnostics["u_mass"] < 0.6 and simulation.steps < 300


@pytest.mark.parametrize("scheme", ["flux='upwind'", "flux='limited'"])
def test_a_kernel_of_a_species_that_flows_into_an_empty_domain(scheme):
    model = (
        "species.u={sensitivity.s=-1, boundary.2.flux=1}, signals.s={kernel=4, radius=0.25, production='u'}"
    )
    simulation = solved(model, "u=0", scheme=scheme, time="dt=0.01, end=0.1, tolerance=1e-2")
    assert simulation.diagnostics["u_mass"] == pytest.approx(0.1, rel=1e-10)


def test_a_field_whose_sink_exceeds_its_supply_from_the_start_costs_no_steps():
    simulation = solved("species.u.growth=1, signals.v.production='u/9 - 1'", "u='x', v=0", mesh=FEW)
    assert simulation.steps < 200 and said(simulation, "v has reached 0")
    assert values(simulation, "v") == pytest.approx(0, abs=1e-11)
