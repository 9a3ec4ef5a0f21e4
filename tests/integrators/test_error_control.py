"""What a tolerance promises."""

from fractions import Fraction
from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_guarantees, column, read_frames, read_rows, run_case, square, typed_case, values

import ks_firedrake as ks
from ks_firedrake.cases.formulas import parse_formula
from ks_firedrake.expressions.intervals import Interval, enclose
from ks_firedrake.expressions.program import Program
from ks_firedrake.expressions.symbols import symbol


def formula(text):
    return parse_formula(text, {name: symbol(name) for name in "uvwxt"})


def in_a_line(model, initial, cells=10, dt=0.01, length=1, **stepping):
    return ks.Simulation(ks.VertexScheme(model, ks.box_mesh([0], [length], cells)), initial, dt, **stepping)


@pytest.mark.parametrize("order", [None, 2])
@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("one-bulge", {"mesh__cells": 14, "time__end": 4e-5}),
        ("volume-filling", {"mesh__cells": 20, "time__end": 3}),
        ("logistic-growth", {"mesh__cells": 8, "mesh__upper": [1, 1], "time__end": 1}),
    ],
)
def test_ten_times_less_tolerance_gives_four_times_less_error(case, settings, order):
    reference = values(run_case(case, time__tolerance=1e-7, **settings)[0])
    errors = []
    for tolerance in (1e-2, 1e-3, 1e-4):
        chosen = {"time__order": order} if order else {}
        simulation, rows = run_case(case, time__tolerance=tolerance, **settings, **chosen)
        assert_guarantees(simulation, rows)
        errors.append(np.abs(values(simulation) - reference).max() / reference.max())
        assert errors[-1] < 5 * tolerance
    assert all(4 < coarse / fine < 100 for coarse, fine in pairwise(errors)), errors


@pytest.mark.parametrize("dt", [1e-2, 30])
@pytest.mark.parametrize("unit", [1, 1e15])
def test_a_ripple_of_1e_8_grows_at_the_rate_of_linear_theory(unit, dt):
    model = ks.models.keller_segel(k1=4 / unit, tau=0)
    initial = {"u": lambda x: unit * (1 + 1e-8 * np.cos(x))}
    simulation = in_a_line(model, initial, 100, dt, np.pi, tolerance=1e-3)
    rows = simulation.run(12)
    assert np.ptp(values(simulation)) / 2 / unit == pytest.approx(1e-8 * np.exp(12), rel=0.02)
    assert len(rows) < 150 and simulation.run(40)[-1]["u_max"] > 3 * unit


def test_a_faint_ripple_is_followed_across_a_strong_gradient():
    """A well in x holds the cells. In y they are unstable, and at first uniform up to 1e-8."""
    u = ks.Species(sensitivity={"v": 4}, external=lambda x: 20 * x**2)
    model = ks.Model({"u": u}, {"v": ks.Signal(tau=0, production=lambda u: u, decay=1)})
    scheme = ks.VertexScheme(model, ks.box_mesh([0, 0], [0.5, np.pi], [4, 12], "boxes"))
    initial = {"u": lambda x, y: 2.5 * np.exp(-20 * x**2) * (1 + 1e-8 * np.cos(y))}
    ripples = []
    for stepping in ({"tolerance": 1e-3}, {"order": 4}):
        simulation = ks.Simulation(scheme, initial, 0.05, **stepping)
        simulation.run(12)
        ripples.append(np.ptp(values(simulation)[scheme.density_graph.positions[:, 0] == 0]))
    assert ripples[1] > 1e-4 and ripples[0] == pytest.approx(ripples[1], rel=0.05)


def test_cells_grow_back_from_a_trace():
    model = ks.Model({"u": ks.Species(growth=formula("u*(1 - u) - 11*u*(t < 4)"))})
    rows = in_a_line(model, {"u": 1}, 2, tolerance=1e-4).run(44)
    trace = 10 / (11 * np.exp(40) - 1)
    assert rows[-1]["u_max"] == pytest.approx(1 / (1 + np.exp(-40) / trace), rel=0.01)


DOSES = {
    "sharp": "2*(5.1 < t < 5.6)",
    "brief": "1e6*(50 <= t)*(t <= 50 + 1e-6)",
    "smooth": "exp(-((t - 61.3)/0.01)^2)/(0.01*sqrt(pi))",
    "smooth, expanded": "exp(-(t*t - 60*t + 900)/0.25)/(0.5*sqrt(pi))",
    "ramps": "(tanh((t - 40)/0.01) - tanh((t - 40.1)/0.01))/0.2",
    "hat": "max(0, 1 - abs(t - 77)/0.1)/0.1",
    "periodic": "(sin(2*pi*(t + 1)/25) > cos(0.01*pi))",
    "travelling": "100*exp(-((x - 100*(t - 33))/0.3)^2)/(0.3*sqrt(pi))",
}


@pytest.mark.parametrize("background", [0, 1])
@pytest.mark.parametrize("dose", DOSES)
def test_no_dose_is_stepped_over(dose, background):
    """Each dose is 1 in all. With a background, it rides on a ramp that long steps solve exactly."""
    source = formula(f"{DOSES[dose]} + {background}*t/5000")
    model = ks.Model({"u": ks.Species(sensitivity={"v": 1})}, {"v": ks.Signal(production=source)})
    rows = in_a_line(model, {"u": 1, "v": 0}, tolerance=1e-4).run(100)
    assert rows[-1]["v_mass"] == pytest.approx(1 + background, rel=1e-3)
    assert len(rows) < 1000


@pytest.mark.parametrize("tau", [0, 1])
@pytest.mark.parametrize("pulse", ["(70 < t < 70.5)", "exp(-((t - 70)/0.1)^2)/(0.2*sqrt(pi))"])
def test_no_change_of_a_boundary_value_is_stepped_over(pulse, tau):
    """Over time, v adds up to ½ everywhere, and a counter keeps its integral."""
    signals = {
        "v": ks.Signal(tau=tau, boundary={1: formula(pulse)}),
        "w": ks.Signal(diffusion=0, production=lambda v: v),
    }
    initial = {"u": 1, "w": 0} | ({"v": 0} if tau else {})
    simulation = in_a_line(ks.Model({"u": ks.Species()}, signals), initial, tolerance=1e-4)
    simulation.run(100)
    np.testing.assert_allclose(values(simulation, "w"), 0.5, rtol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "sin(3*t)*cos(t)/(2 + t^2) - tan(t/3)",
        "abs(t - 1)^1.5 + (t - 0.5)^3 + (t - 0.3)^-2 + 2^t",
        "if(t > 0.2, sqrt(t), cosh(t)) + min(t, 1 - t)*(t != 1) + sign(t)",
        "atan2(t, 0.5 - t) + erf(t)*log(t^2) + acos(t/3) + 1/(t - 0.1)",
    ],
)
def test_intervals_hold_every_value_and_shrink_to_it(text):
    program, random = Program([formula(text)]), np.random.default_rng(0)
    lower = random.uniform(-2, 2, 500)
    widths = {}
    for width in (1, 1e-9):
        found = enclose(program, {}, {"t": Interval(lower, lower + width)})[program.results[0]]
        (samples,) = program.run({"t": lower + width * random.random((50, 1))})
        slack = 1e-12 * (1 + np.abs(samples))
        assert np.all((found.lower - slack <= samples) & (samples <= found.upper + slack))
        widths[width] = np.median(found.upper - found.lower)
    assert widths[1e-9] < 1e-6


def test_predators_and_prey_against_an_ode_solver():
    """Rosenzweig and MacArthur's cycle, whose prey falls very low."""

    def rates(u, w):
        return u * (1 - u / 4) - u * w / (0.5 + u), 0.8 * u * w / (0.5 + u) - 0.3 * w

    species = {name: ks.Species(growth=lambda u, w, k=k: rates(u, w)[k]) for k, name in enumerate("uw")}
    row = in_a_line(ks.Model(species), {"u": 1, "w": 1}, 2, tolerance=1e-4).run(60)[-1]
    right = solve_ivp(lambda t, y: rates(*y), (0, 60), [1, 1], "DOP853", rtol=1e-11, atol=1e-30).y[:, -1]
    assert [row["u_max"], row["w_max"]] == pytest.approx(right, rel=2e-3)


def test_time_stays_exact_below_its_round_off():
    """u = 1/(1 − t), so the time left is 1/u."""
    simulation = in_a_line(ks.Model({"u": ks.Species(growth=lambda u: u**2)}), {"u": 1}, 2, tolerance=1e-4)
    rows = simulation.run(2, stop_at_density=1e30)
    assert rows[-1]["t"] == rows[-100]["t"] == pytest.approx(1, rel=1e-3)
    assert simulation.clock == sum(Fraction(row["dt"]) for row in rows)
    elapsed = column(rows, "dt")[-99:].sum()
    assert elapsed == pytest.approx(1 / rows[-100]["u_max"] - 1 / rows[-1]["u_max"], rel=1e-3)
    with pytest.raises(ks.SolverError, match="as at a blow-up"):
        simulation.run(2)


def test_a_term_that_ends_in_nan_ends_the_run():
    simulation = in_a_line(
        ks.Model({"u": ks.Species(growth=lambda t: fd.sqrt(1 - t))}), {"u": 1}, tolerance=1e-3
    )
    with pytest.raises(ks.SolverError):
        simulation.run(2)
    assert simulation.diagnostics["u_max"] == pytest.approx(5 / 3, rel=1e-3)


@pytest.mark.parametrize("stepping", [{}, {"time__tolerance": 1e-4}, {"time__order": 2}])
def test_start_and_max_dt(stepping, cli):
    model = "{species.u.growth='-2*t'}"
    times = {"time__start": -3, "time__end": -1, "time__dt": 0.5, "time__max_dt": 0.01} | stepping
    settings = {"model": model, "initial": "{u='10 - t^2'}", "mesh__cells": 2, "output__frames": 4}
    assert " 50%" in cli("run", "one-bulge", "-o", "out", "--no-plots", **settings, **times).out
    rows = read_rows("out")
    assert rows[0]["t"] == -3 and rows[0]["u_max"] == 1
    assert column(rows, "dt").max() == pytest.approx(0.01, rel=1e-9) and len(rows) < 230
    assert rows[-1]["u_max"] == pytest.approx(9, abs=1e-3 if stepping else 0.05)
    assert [t for t, _ in read_frames("out")] == pytest.approx([-3, -2.5, -2, -1.5, -1])


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_assigning_to_the_time(tolerance):
    scheme = ks.DGScheme(ks.Model({"u": ks.Species(growth=lambda t: t)}), square(2))
    simulation = ks.Simulation(scheme, {"u": 0}, 0.01, tolerance=tolerance)
    simulation.t = 5
    rows = simulation.run(5.02)
    assert rows[1]["t"] > 5 and rows[-1]["u_max"] == pytest.approx(0.1002, rel=2e-3)


def test_large_problems_save_iterations_and_keep_mass_and_accuracy():
    def solved(**options):
        mesh = ks.box_mesh((0, 0), (10, 10), 104, "boxes")
        scheme = ks.VertexScheme(ks.models.volume_filling(chi=20), mesh, density_options=options)
        start = {"u": lambda x, y: 0.4 + 0.1 * np.cos(0.3 * np.pi * x) * np.cos(0.2 * np.pi * y), "v": 0.4}
        simulation = ks.Simulation(scheme, start, 1e-2, tolerance=1e-3)
        rows = simulation.run(4)
        assert_guarantees(simulation, rows)
        return values(simulation), column(rows, "linear_iterations").sum()

    (quick, few), (thorough, many) = solved(), solved(snes_rtol=1e-11)
    assert np.ptp(quick) > 0.5 and np.abs(quick - thorough).max() < 1e-4
    assert few < 0.7 * many


def test_the_order_rises_where_the_error_of_a_trace_jumps_with_dt():
    """At order 1, steps would alternate between one that ignores the trace and one that is rejected."""
    case = typed_case(
        "species.I={diffusion=0, growth='V'}, signals.V.production='I'", "I=0, V='x < 0.2'", mesh="cells=20"
    )
    simulation = case.simulation()
    while simulation.t < 1 and simulation.steps < 1500:
        simulation.step(1)
    assert simulation.diagnostics["V_mass"] == pytest.approx(0.2 * np.cosh(1), rel=1e-4)
