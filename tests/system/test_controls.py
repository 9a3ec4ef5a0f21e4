"""On/off controls that read an integral or a point value: against exact solutions."""

import numpy as np
import pytest
from support import solved, typed_case

import ks_firedrake as ks

ADAPTIVE, FIXED = "dt=0.01, end=3, tolerance=1e-4", "dt=0.01, end=3"


@pytest.mark.parametrize("time", [ADAPTIVE, FIXED])
@pytest.mark.parametrize(
    "switch", ["mean(c) < 1", "1 >= integral(c^2)", "at(c, 0.5) < L", "-1 < mean(c) < 1"]
)
def test_a_control_holds_its_level_and_is_partly_on(switch, time):
    """The level is reached at t = log 2, and the supply then balances the decay."""
    rate = f"2*({switch})"
    model = f"signals.c={{production='{rate}', decay=1}}, compartments={{Q.rate='{rate}', L.rate=0}}"
    simulation = solved(model, "c=0, Q=0, L=1", mesh="cells=4", time=time)
    row = simulation.diagnostics
    assert row["c_max"] == pytest.approx(1, rel=2e-6)
    assert row["Q"] == pytest.approx(3 + np.log(2), rel=3e-4 if time == ADAPTIVE else 3e-3)
    assert simulation.steps <= 300


@pytest.mark.parametrize("source", ["boundary.1.flux='5*(mean(c) < 1)'", "boundary.1='5*(mean(c) < 1)'"])
def test_a_control_at_a_wall_gives_the_profile_with_that_mean(source):
    simulation = solved(f"signals.c={{{source}, decay=1}}", "c=0", mesh="cells=40", time=ADAPTIVE)
    assert simulation.diagnostics["c_max"] == pytest.approx(1 / np.tanh(1), rel=1e-3)
    assert simulation.steps < 400


def test_a_harvest_holds_a_population_and_an_integral_of_it_counts_the_catch():
    """The population reaches 0.5 at t = log 4, and then yields 0.25 in a unit of time."""
    model = (
        "species.u.growth='u*(1 - u) - u*(mean(u) > 0.5)', compartments.Q.rate='integral(u*(mean(u) > 0.5))'"
    )
    row = solved(model, "u=0.2, Q=0", mesh="cells=4", time=ADAPTIVE).diagnostics
    assert row["Q"] == pytest.approx(0.25 * (3 - np.log(4)), rel=1e-3)


@pytest.mark.parametrize("time", [ADAPTIVE, FIXED])
def test_a_switch_that_pushes_on_is_passed(time):
    model = "signals.c.production='1 + 3*(mean(c) > 1.003)', compartments.Q.rate='mean(c)'"
    row = solved(model, "c=0, Q=0", mesh="cells=4", time=time).diagnostics
    assert row["c_max"] == pytest.approx(1.003 + 4 * 1.997, rel=3e-4 if time == ADAPTIVE else 4e-3)


def test_a_control_that_hides_its_level_stops_the_run_and_the_advice_works():
    model = "signals.c={{production='{}', decay=1}}"
    with pytest.raises(ks.SolverError, match=r"no longer change.*tanh"):
        solved(model.format("2*(mean(c - 1) < 0)"), "c=0", mesh="cells=2", time=ADAPTIVE)
    row = solved(model.format("1 - tanh(mean(c - 1)/1e-3)"), "c=0", mesh="cells=2", time=ADAPTIVE).diagnostics
    assert row["c_max"] == pytest.approx(1)


@pytest.mark.parametrize("time", [f"{FIXED}, tolerance=1e-6", FIXED])
@pytest.mark.parametrize(
    ("model", "column", "right"),
    [
        ("species.u.growth='2*u*(u < K)', compartments={K.rate='2 - K', A.rate=0}", "u_max", 2),
        ("signals.u.decay=1, compartments={K.rate='-(K > A)', A.rate='(K > A)'}", "A", 1),
    ],
)
def test_a_compartment_may_be_the_level_of_a_switch(model, column, right, time):
    row = solved(model, "u=0.1, K=2, A=0", mesh="cells=4", time=time).diagnostics
    assert row[column] == pytest.approx(right, rel=1e-5)


def test_a_steady_state_on_a_switch_is_not_found_and_the_advice_works():
    def rest(valve):
        model = f"signals.c={{production='R', decay=1}}, compartments.R.rate='{valve} - R*mean(c)'"
        return ks.steady_state(typed_case(model, "c=0.9, R=0.9", mesh="cells=4"))

    with pytest.raises(ks.SolverError, match="rests on a switch"):
        rest("2*(R < 1)")
    assert rest("1 - tanh((R - 1)/0.01)").diagnostics["R"] == pytest.approx(1)
