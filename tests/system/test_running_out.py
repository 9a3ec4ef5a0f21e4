"""Switches such as (R > 0), once a sink has emptied their field: against exact solutions."""

import numpy as np
import pytest
from support import said, solved

ADAPTIVE, FIXED = "dt=0.01, end=4, tolerance=1e-4", "dt=0.01, end=4"
# Each runs out at t = 2.
DEPOTS = {
    "a compartment": "compartments.R.rate='-0.5'",
    "a compartment with a switch": "compartments.R.rate='-0.5*(R > 0)'",
    "a signal": "signals.R.production='-0.5'",
}


@pytest.mark.parametrize("time", [ADAPTIVE, FIXED])
@pytest.mark.parametrize("depot", DEPOTS)
def test_a_production_stops_when_its_source_has_run_out(depot, time):
    model = f"{DEPOTS[depot]}, signals.c={{production='(R > 0)*cos(t)^2'}}"
    row = solved(model, "c=0, R=1", mesh="cells=2", time=time).diagnostics
    assert row["c_max"] == pytest.approx(1 + np.sin(4) / 4, rel=1e-3 if time == ADAPTIVE else 0.03)


@pytest.mark.parametrize("switch", ["mean(R > 0)", "mean(R) > 0", "0 < at(R, 0)", "if(integral(R), 1, 0)"])
def test_integrals_and_point_values_see_it(switch):
    model = f"{DEPOTS['a signal']}, signals.c.production='{switch}'"
    row = solved(model, "c=0, R=1", mesh="lower=0, upper=3, cells=2", time=ADAPTIVE).diagnostics
    assert row["c_max"] == pytest.approx(2, rel=1e-3)


def test_a_boundary_value_and_a_diffusion_see_it():
    model = f"{DEPOTS['a compartment']}, signals.c.boundary.1='R > 0', signals.d.diffusion='0.02*(R > 0)'"
    row = solved(model, "c=1, d='1 + cos(pi*x)', R=1", mesh="cells=20", time=ADAPTIVE).diagnostics
    assert row["c_max"] == pytest.approx(4 / np.pi * np.exp(-(np.pi**2) / 2), rel=0.01)
    assert row["d_max"] == pytest.approx(1 + np.exp(-0.04 * np.pi**2), rel=1e-3)


@pytest.mark.parametrize("kind", ["compartments.R.rate", "signals.R.production"])
def test_a_depot_that_is_empty_hands_on_its_supply(kind):
    """The switch is on until t = 2, and then for 0.2 of the time."""
    model = f"{kind}='0.125 - 0.625*(R > 0)', signals.c.production='(R > 0)*t'"
    simulation = solved(model, "c=0, R=1", mesh="cells=2", time=ADAPTIVE)
    assert simulation.diagnostics["c_max"] == pytest.approx(2 + 0.2 * 6, rel=1e-3)
    assert simulation.steps < 300


@pytest.mark.parametrize(
    ("oxygen", "time"),
    [
        ("production='-8*(c > 0)'", ADAPTIVE),
        ("production='-8'", ADAPTIVE),
        ("production='-8*(c > 0)', tau=0", ADAPTIVE),
        ("production='-8*(c > 0)'", FIXED),
    ],
)
def test_nothing_grows_in_a_dead_core(oxygen, time):
    """The oxygen reaches to x = 0.5."""
    model = f"signals.c={{{oxygen}, boundary.1=1}}, signals.d={{diffusion=0, production='(c > 0)*cos(t)^2'}}"
    simulation = solved(
        model, "c='max(1 - 2*x, 0)^2', d=0", mesh="cells=40", time=time, output="integrals.alive='c > 0'"
    )
    near, far = simulation.sample("d", [0.25, 0.6])
    assert near == pytest.approx(2 + np.sin(8) / 4, rel=0.01)
    # The paper's step takes the sink from the last values, so it is off at first where those are 0.
    assert far < (1e-6 if time == ADAPTIVE else 5 * 0.01)
    assert simulation.diagnostics["alive"] == pytest.approx(0.5, abs=0.03)


def test_a_dead_core_recedes_from_an_empty_start():
    """At rest c = (X − x)²/2, where X + X²/2 = 1."""
    model = "signals.c={production='-1*(c > 0)', boundary.1={flux='1 - c'}}"
    row = solved(model, "c=0", mesh="cells=20", time="dt=0.002, end=3, tolerance=1e-3").diagnostics
    assert row["c_max"] == pytest.approx(2 - 3**0.5, rel=2e-3)


def test_a_field_that_only_decays_never_switches_off():
    model = "compartments.R.rate='-20*R', signals.c.production='R > 0'"
    row = solved(model, "c=0, R=1", mesh="cells=2", time=FIXED).diagnostics
    assert row["R"] < 1e-30 and row["c_max"] == pytest.approx(4)


def test_a_rate_that_vanishes_within_an_integral_gets_no_note():
    model = "signals.c.production='R^(2/3)*(2 - c)', compartments.R.rate='-integral(R^(2/3)*(2 - c))'"
    simulation = solved(model, "c=0, R=1", mesh="cells=2", time=ADAPTIVE)
    assert simulation.diagnostics["R"] < 1e-12 and not said(simulation, "has reached 0")


@pytest.mark.parametrize(("dose", "end", "is_noted"), [(300, 9, True), (300, 4, False), (100, 9, False)])
def test_a_population_that_could_grow_back_from_below_the_floor_is_noted(dose, end, is_noted):
    """The trough is near exp(−dose), and the drug lets u grow again from t = log(2·dose)."""
    model = "species.u.growth='u*(0.5 - u - c)', signals.c.decay=1"
    simulation = solved(model, f"u=0.5, c={dose}", mesh="cells=2", time=f"dt=1e-3, end={end}, tolerance=0.1")
    assert said(simulation, "can grow again") == is_noted


@pytest.mark.parametrize("kind", ["compartments.a.rate", "signals.a.production"])
@pytest.mark.parametrize("rate", ["-1/a", "-1/(a + 1e-14)", "if(a > 0, -1/a, 0)", "-(a < 2)/(a + 1e-14)"])
def test_a_sink_that_is_singular_at_0_is_followed_as_any_other(kind, rate):
    time = "dt=0.005, end=0.48, tolerance=1e-5"
    simulation = solved(f"{kind}='{rate}', signals.c.decay=0", "a=1, c=1", mesh="cells=2", time=time)
    assert simulation.past.state["a"].span[1] == pytest.approx(0.2, rel=2e-4) and not simulation.notes
