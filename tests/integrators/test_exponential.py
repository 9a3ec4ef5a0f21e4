"""Exponential steps: their order, their guarantees, and when BDF takes over."""

import numpy as np
import pytest
from support import (
    assert_guarantees,
    assert_same_numbers,
    column,
    l2_error,
    orders,
    said,
    solved,
    typed_case,
    values,
)

import ks_firedrake as ks
from ks_firedrake.integrators.exponential import Exponential

BOX = {"mesh": "lower=[0, 0], upper=[6, 6], cells=10, pattern='boxes'", "scheme": "degree=4"}
CROWDED = "species.u={mobility='u*(1 - u)', sensitivity.v='chi'}, signals.v={production='u', decay=1}"
CROWDED += ", parameters.chi=10"
RIPPLES = "u='0.45 + 0.1*cos(pi*x/6)*cos(pi*y/6)', v=0.45"


def started(model=CROWDED, initial=RIPPLES, time="dt=0.01, end=4, tolerance=1e-2", **more):
    return typed_case(model, initial, time=time, **BOX | more).simulation()


def exponential_steps(rows):
    return (column(rows, "newton_iterations") == 0)[1:]


def test_the_method_has_order_4():
    def last(steps):
        simulation = started(time=f"dt={1 / steps}, end=1")
        simulation.integrator = simulation._stepper.integrator = Exponential(simulation.system)
        simulation.run(1)
        return values(simulation)

    right = last(256)
    assert orders([np.abs(last(steps) - right).max() for steps in (16, 32, 64)]) == pytest.approx(4, abs=0.4)


@pytest.mark.quick
def test_a_pattern_forms_in_exponential_steps_that_keep_the_guarantees():
    simulation = started()
    rows = simulation.run(4)
    assert simulation.fast_path == "exponential steps" and exponential_steps(rows).all()
    assert rows[-1]["u_max"] > 0.6 and (np.diff(column(rows, "energy")) < 0).all()
    assert_guarantees(simulation, rows, mass=1e-14)


def test_a_source_that_varies_in_time_has_its_error_controlled():
    """Its stages agree with each other at any dt, so only a further sample shows the error."""
    model = "signals.v={production='cos(9*t)*cos(pi*x/6)', signed=true, diffusion=1}"
    simulation = solved(model, "v=0", time="dt=0.5, end=3, tolerance=1e-3", **BOX)
    rate = (np.pi / 6) ** 2
    height = ((np.exp(27j) - np.exp(-3 * rate)) / (rate + 9j)).real
    assert l2_error(simulation, lambda x, y: height * np.cos(np.pi * x / 6), "v") < 1e-3 * abs(height)
    assert simulation.diagnostics["order"] == 4


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "density.snes_max_it=50"},
        {"solver": "signal.ksp_rtol=1e-12"},
        {"time": "dt=0.01, end=1, tolerance=1e-2, order=5"},
        {"time": "dt=0.1, end=1"},
        {"model": CROWDED.replace("decay=1", "decay=1, diffusion='1 + x'")},
        {"model": CROWDED.replace("decay=1", "decay='1 + (u > 0.5)'")},
        {"model": CROWDED.replace("decay=1", "decay=1, boundary.1='0.45 + t'")},
    ],
)
def test_options_and_other_models_get_implicit_steps(settings):
    simulation = started(**settings)
    assert simulation.fast_path is None and simulation.step()["newton_iterations"]


def test_a_tail_from_which_a_species_could_grow_is_not_seeded_by_round_off():
    """Far from the colony, the density is that of a Gaussian that spreads and grows: about 1e-31."""
    model, time = "species.u={diffusion=0.01, growth='4*u*(1 - u)'}", "dt=0.01, end=2, tolerance=1e-2"
    simulation = started(model, "u='0.1*exp(-(x^2 + y^2))'", time)
    assert not exponential_steps(simulation.run(0.1)).any()
    assert simulation.sample("u", [6, 6]) < 1e-25


def test_a_tail_that_cannot_grow_keeps_its_sign_and_its_mass():
    simulation = started("species.u.diffusion=0.1", "u='exp(-3*(x^2 + y^2))'")
    rows = simulation.run(1)
    assert exponential_steps(rows).any()
    assert_guarantees(simulation, rows, mass=1e-14)


def test_a_sink_that_empties_a_field_is_left_to_implicit_steps():
    simulation = started("species.u.growth=-1", "u='1 + cos(pi*x/6)/2'")
    rows = simulation.run(2)
    assert exponential_steps(rows)[0] and 0 <= rows[-1]["u_max"] < 1e-9
    assert_guarantees(simulation, rows)


def test_implicit_steps_take_over_on_the_way_to_rest():
    rows = started(CROWDED.replace("chi=10", "chi=3").replace("'chi'", "'chi', growth='u*(1 - 2*u)'")).run(
        1e5
    )
    assert len(rows) < 150 and rows[-1]["u_max"] == pytest.approx(0.5, rel=1e-6)


def test_a_changed_parameter_takes_effect_in_the_linear_part_and_at_a_fixed_side():
    model = "signals.v={diffusion='D', decay=1, boundary.1='b'}, parameters={D=1, b=0}"
    simulation = started(model, "v='sin(pi*x/12)'", "dt=0.01, end=1, tolerance=1e-3")
    simulation.run(1)
    simulation.system.parameters["D"] = 4
    assert simulation.run(2)[-1]["v_max"] == pytest.approx(np.exp(-2 - 5 * (np.pi / 12) ** 2), rel=1e-6)
    simulation.system.parameters["b"] = 1
    simulation.run(40)
    assert l2_error(simulation, lambda x, y: np.cosh((6 - x) / 2) / np.cosh(3), "v") < 1e-6


def test_a_resumed_run_makes_the_same_steps(tmp_path):
    whole, first, second = (started() for _ in range(3))
    whole.run(2)
    first.run(2, ks.OutputFolder(tmp_path, frames=0))
    ks.OutputFolder(tmp_path).resume(second)
    assert_same_numbers(second.run(4), whole.run(4), 1e-10)


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        ("species.u={diffusion=0.01, growth='r*u*(1 - u)'}, parameters.r=0", "u='exp(-(x^2 + y^2))'"),
        ("species={s.diffusion=0.01, u.growth='(t > 1)*s + u*(1 - u)'}", "s='exp(-(x^2 + y^2))', u=0"),
    ],
    ids=["a growth that is off for now", "spores that will germinate"],
)
def test_nor_is_a_tail_that_may_matter_later(model, initial):
    assert not exponential_steps(started(model, initial).run(0.05)).any()


def test_a_decay_is_followed_in_relative_terms_although_any_step_would_be_exact():
    rows = started("signals.v.decay=1", "v='1 + x'", "dt=32, end=32, tolerance=1e-3").run(32)
    assert rows[-1]["v_mass"] == pytest.approx(rows[0]["v_mass"] * np.exp(-32), rel=1e-3, abs=0)
    assert len(rows) > 8


def test_the_rows_follow_a_linear_problem_closely_enough_to_draw_it():
    rows = started("species.u={}", "u='1 + cos(pi*x/6)'", "dt=0.01, end=20, tolerance=1e-3").run(20)
    times = np.linspace(0, 20, 200)
    drawn = np.interp(times, column(rows, "t"), column(rows, "u_max") - 1)
    assert drawn == pytest.approx(np.exp(-times * (np.pi / 6) ** 2), rel=0.15)


@pytest.mark.parametrize(("ripple", "is_noted"), [("0", True), ("1e-6*cos(pi*x/3)", False)])
def test_a_pattern_that_grows_from_round_off_gets_a_note(ripple, is_noted):
    model = "species.u={sensitivity.v=12, growth='u*(1 - u)'}, signals.v={production='u', decay=1}"
    simulation = started(model, f"u='0.5 + {ripple}', v=0", "dt=0.01, end=40, tolerance=0.03")
    simulation.run(40, stop_at_density=1.1)
    assert simulation.stop_reason and said(simulation, "has grown from round-off") == is_noted


def test_a_tail_that_is_sensed_by_its_logarithm_gets_implicit_steps():
    model = "species.u.sensitivity.v='1/v', signals.v.diffusion=1e-3"
    assert not exponential_steps(started(model, "u=1, v='exp(-4*x)'").run(0.02)).any()


def test_the_rows_show_the_peak_after_a_dose():
    """With the decay 1, the area under the amount is the whole dose."""
    model = "signals.v={production='(24 < t < 24.5)*(1 + cos(pi*x/6))', decay=1}"
    rows = started(model, "v=0", "dt=0.01, end=30, tolerance=1e-3").run(30)
    assert np.trapezoid(column(rows, "v_mass"), column(rows, "t")) == pytest.approx(18, rel=0.03)


@pytest.mark.parametrize("forcing", ["1 + sin(2*pi*t)/10", "(sin(2*pi*t) > 0)*exp(-x^2)"])
def test_the_rows_show_a_forced_oscillation(forcing):
    watch, time = ks.OutcomeWatch(), "dt=0.01, end=8, tolerance=1e-3"
    started(f"signals.v={{production='{forcing}', decay=3}}", "v=0.3", time).run(8, watch)
    assert watch.outcome.period == pytest.approx(1, rel=0.01)


def test_a_loose_solver_for_the_signal_does_not_stall_the_steps():
    simulation = started(solver="signal.ksp_rtol=1e-8", time="dt=0.01, end=1, tolerance=1e-3")
    assert [simulation.step(1e3) for _ in range(20)][-1]["t"] > 0.2


def test_implicit_steps_on_such_a_mesh_follow_a_faint_ripple_at_a_tight_tolerance():
    model = "species.u.sensitivity.v=2, signals.v={production='u', decay=1}"
    initial, time = "u='1 + 0.01*cos(pi*x/6)*cos(pi*y/3)', v=1", "dt=0.001, end=0.5, tolerance=1e-7, order=5"
    assert len(started(model, initial, time).run(0.5)) < 400
