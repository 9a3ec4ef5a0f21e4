"""Compartments in the system and in runs: against exact solutions and differences, and on two ranks."""

import json

import compartment_cases
import firedrake as fd
import numpy as np
import pytest
import scipy
from compartment_cases import FEEDBACK, RESERVOIR, SQUARE, UPTAKE
from support import STEPPING, column, in_turn, on_two_ranks, said, solved, typed_case

import ks_firedrake as ks


def reservoir_at(t):
    """R, by the eigenfunctions cos q(1 − x), for which (3q² − 2) tan q = 6q."""

    def characteristic(q):
        return (3 * q**2 - 2) * np.sin(q) - 6 * q * np.cos(q)

    brackets = [(0.5, 2), *((np.pi * k, np.pi * (k + 0.5)) for k in range(1, 30))]
    q = np.array([scipy.optimize.brentq(characteristic, *bracket) for bracket in brackets])
    in_tank = -np.sin(q) / (3 * q)
    return 0.75 + np.sum(
        3 * in_tank**2 / (0.5 + np.sin(2 * q) / (4 * q) + 3 * in_tank**2) * np.exp(-q * q * t)
    )


def error_in_reservoir(cells, time, scheme=""):
    simulation = solved(RESERVOIR, "c=1, R=2", mesh=f"cells={cells}", time=f"end=0.5, {time}", scheme=scheme)
    return abs(simulation.diagnostics["R"] - 1 - reservoir_at(0.5))


@pytest.mark.quick
def test_a_reservoir_converges_at_second_order_in_space():
    coarse, fine = (error_in_reservoir(cells, "dt=2e-3, order=4") for cells in (8, 16))
    assert 3.8 < coarse / fine < 4.2
    assert error_in_reservoir(4, "dt=2e-3, order=5", "degree=4") < 1e-8


@pytest.mark.parametrize("order", [1, 2])
def test_a_reservoir_converges_in_time(order):
    coarse, fine = (error_in_reservoir(6, f"dt={dt}, order={order}", "degree=4") for dt in (0.005, 0.0025))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def one_field(terms, rate, more=""):
    return f"signals.c={{{terms}}}, compartments.R={{rate='{rate}'}}{more}"


WALL = "boundary.1={flux='2*(R - c)'}"
# A model, its mesh and scheme, and the weight of R in the total.
EXCHANGES = {
    "boundary integral": (RESERVOIR, {"mesh": SQUARE}, 3),
    "radial": (RESERVOIR.replace("1", "2"), {"mesh": "cells=9, radial=3", "scheme": "degree=2"}, 3),
    "stiff": (one_field("boundary.1={flux='1e7*(R - c)'}", "1e7*(boundary_integral(c, 1) - R)"), {}, 1),
    "the wall's length": (one_field(WALL, "boundary_integral(2*c, 1) - 4*R"), {"mesh": SQUARE}, 1),
    "a point at the wall": (one_field("boundary.2={flux='R - c^2'}", "at(c, 1)^2 - R"), {}, 1),
    "a source in a patch": (one_field("production='R*(x < 0.25)'", "-R"), {}, 0.25),
    "a mean": (one_field("production='R - c'", "mean(c) - R"), {"mesh": SQUARE}, 2),
    "two graphs": (UPTAKE, {"mesh": "lower=[0, 0], upper=[1, 1], cells=4", "scheme": "name='dg'"}, 1),
    "a depot that runs out": (one_field("boundary.1={flux='3*(R > 0)'}", "-3*(R > 0)"), {}, 1),
    "a wall that is drained": (
        one_field("boundary.1={flux='-9*(c > 0)'}", "boundary_integral(9*(c > 0), 1)"),
        {},
        1,
    ),
    "a level that is held": (one_field("production='(R > 0.6) - c/9'", "mean(c)/9 - (R > 0.6)"), {}, 1),
}


@pytest.mark.parametrize(
    ("name", "stepping"), [*in_turn(EXCHANGES, STEPPING), *in_turn(EXCHANGES, ["order 1", "adaptive"])]
)
def test_an_exchanged_total_is_recognised_and_kept_to_round_off(name, stepping):
    model, tables, weight = EXCHANGES[name]
    case = typed_case(model, "c='1 + x', R=1" + ", u='1 + y'" * ("species" in model), **tables)
    simulation = case.simulation(dt=0.1, **{"tolerance": None} | STEPPING[stepping])
    rows = simulation.run(3)
    totals = column(rows, "c_mass") + weight * column(rows, "R")
    assert np.ptp(totals) < 1e-12 * totals[0] and np.ptp(column(rows, "R")) > 0.05
    label = "total c + R" if weight == 1 else f"total c + {weight} R"
    assert simulation.system.invariants[-1].getName() == label
    assert simulation.guarantees()[label].holds and not simulation.broken
    assert min(column(rows, "R").min(), column(rows, "c_min").min()) >= 0


@pytest.mark.parametrize(
    "model",
    [
        one_field(WALL, "-boundary_integral(2*(R - c), 2)"),
        one_field(WALL, "-boundary_integral(2*(R - c), 1) - R*(t > 100)"),
        one_field(WALL, "-2*(R - at(c, 0.01))"),
        one_field("production='R - c^2'", "integral(c)^2 - R"),
        one_field(WALL + ", boundary.2=0", "-boundary_integral(2*(R - c), 1)"),
    ],
)
def test_what_only_looks_like_an_exchange_is_no_invariant(model):
    assert typed_case(model, "c=1, R=1").simulation().system.invariants == []


def test_a_total_keeps_up_with_a_parameter():
    system = typed_case(RESERVOIR, "c=0, R=1").simulation().system
    system.parameters["V"] = 5
    assert [total.getName() for total in system.invariants] == ["total c + 5 R"]


def test_a_depot_delivers_its_content_and_no_more():
    model = one_field("production='2*(R > 0)', decay=1", "-2*(R > 0)")
    simulation = solved(model, "c=0, R=1", mesh="cells=2", time="dt=0.01, end=2, tolerance=1e-6")
    assert simulation.diagnostics["c_max"] == pytest.approx(2 * (1 - np.exp(-0.5)) * np.exp(-1.5), rel=1e-4)
    assert simulation.notes == []


@pytest.mark.parametrize(("signed", "expected"), [("false", 0), ("true", -1)])
def test_a_compartment_stops_at_zero_unless_it_is_signed(signed, expected):
    simulation = solved(f"signals.c={{}}, compartments.R={{rate=-2, signed={signed}}}", "c=1, R=1")
    assert simulation.diagnostics["R"] == pytest.approx(expected, abs=1e-9)
    assert said(simulation, "R has reached 0 at t = ") == (signed == "false")


TERMS = {
    "growth": "species.u={growth='R*u*(1 - u)'}",
    "diffusion": "species.u={diffusion='R + u'}",
    "mobility": "species.u={mobility='R*u', external='x'}",
    "external": "species.u={external='R^2*x'}",
    "velocity": "species.u={velocity=['R*x*(1 - x)']}",
    "boundary value": "species.u={boundary.1='R^2'}",
    "sensitivity": "species.u={sensitivity.v='R'}, signals.v={tau=0, production='u', decay='R'}",
    "a signal's diffusion": "signals.u={diffusion='R', production='dot(grad(R*u), grad(u))'}",
    "kernel": "species.u={growth='v'}, signals.v={kernel='1 - r', radius=0.5, production='R*u'}",
}


@pytest.mark.parametrize("key", TERMS)
def test_any_term_may_read_a_compartment(key):
    """The Jacobian is exact, and a constant compartment acts as a parameter does."""
    rate = "at(u, 0.33)^2*integral(R*u^2) - boundary_integral(u*R, 2) + mean(abs(grad(u))^2 + u*mean(u))"
    tables = {"mesh": "cells=12", "time": "dt=0.01, end=0.05, order=2"}
    initial = "u='1 + x^2'"
    simulation = typed_case(
        f"{TERMS[key]}, compartments.R.rate='{rate}'", f"{initial}, R=1.5", **tables
    ).simulation()
    system = simulation.system
    y = system.vector(simulation.fields | simulation.compartments)
    change, product = y.duplicate(), y.duplicate()
    change.array[:] = np.random.default_rng(0).uniform(0.5, 1, y.size)
    system.jacobian(0, y).mult(change, product)
    difference = (system.rate(0, y + 1e-6 * change) - system.rate(0, y - 1e-6 * change)).array / 2e-6
    np.testing.assert_allclose(product.array, difference, atol=1e-7 * np.abs(difference).max())

    held = solved(f"{TERMS[key]}, compartments.R.rate=0", f"{initial}, R=1.5", **tables)
    given = solved(f"{TERMS[key]}, parameters.R=1.5", initial, **tables)
    assert held.diagnostics["u_max"] == pytest.approx(given.diagnostics["u_max"], rel=2e-3)


def test_a_fluid_feels_a_compartment():
    model = "signals.c={velocity='fluid'}, fluid={force=[0, 'R*c']}"
    tables = {"mesh": SQUARE, "time": "dt=0.01, end=0.02, order=2"}
    held = solved(f"{model}, compartments.R.rate=0", "c='x', R=3", **tables)
    given = solved(f"{model}, parameters.R=3", "c='x'", **tables)
    assert held.diagnostics["fluid_speed_max"] == pytest.approx(
        given.diagnostics["fluid_speed_max"], rel=1e-6
    )


@pytest.mark.parametrize("scheme", ["degree=1", "degree=3"])
def test_boundary_integrals_and_point_values_are_exact_for_a_linear_field(scheme):
    rates = "P.rate='at(c, 0.3, 1.1)', Q.rate='boundary_integral(c, 2)'"
    model = f"signals.c={{diffusion=0}}, compartments={{{rates}}}"
    row = solved(model, "c='x + 2*y', P=0, Q=0", mesh=SQUARE, scheme=scheme).diagnostics
    assert (row["P"], row["Q"]) == pytest.approx((2.5, 6), rel=1e-10)


def test_the_point_of_a_value_may_be_a_parameter():
    model = "parameters={at=0.2}, signals.c={diffusion=0}, compartments.R.rate='at*at(c, at)'"
    simulation = typed_case(model, "c='x', R=0").simulation()
    assert simulation.run(1)[-1]["R"] == pytest.approx(0.04)
    simulation.system.parameters["at"] = 0.5
    assert simulation.run(2)[-1]["R"] == pytest.approx(0.29)


def test_python_has_the_same_names():
    k = fd.Constant(2, name="k")
    model = ks.Model(
        signals={"c": ks.Signal(boundary={1: {"flux": lambda R, c: k * (R - c)}})},
        compartments={"R": ks.Compartment(rate=lambda R, c: -k * (R - ks.at(c, 0)) / 3)},
    )
    assert repr(model) == "<Model of the signal c and the compartment R>"
    scheme, snapshots = ks.VertexScheme(model, ks.box_mesh(0, 1, 40)), ks.Snapshots([0.5])
    simulation = ks.Simulation(scheme, {"c": 0, "R": 2}, dt=1e-3, tolerance=1e-6)
    simulation.compartments["R"].assign(1)
    simulation.run(0.5, snapshots)
    assert list(simulation.fields) == ["c"]
    assert float(simulation.compartments["R"]) == pytest.approx(reservoir_at(0.5), rel=1e-4)
    assert snapshots.sample("R", 0.5, 0.3) == pytest.approx(simulation.diagnostics["R"])


def test_refinement_keeps_the_total():
    model = one_field(
        "production='u - c + R', diffusion=0.1", "mean(c - u) - R", ", species.u={sensitivity.c=9}"
    )
    case = typed_case(model, "u='9*exp(-50*x^2)', c=1, R=1", mesh="cells=10", refine="threshold=0.05")
    rows = case.simulation().run(0.2)
    assert rows[-1]["unknowns"] > rows[0]["unknowns"]
    assert np.ptp(column(rows, "c_mass") + column(rows, "R")) < 1e-12


@pytest.mark.parametrize(
    ("rate", "initial", "message"),
    [
        ("at(c, 1.5)", "R=1", r"compartments.R.rate: at: the point \[1.5\] lies outside the mesh"),
        ("at(c, 0.5, 0.5)", "R=1", "a point needs 1 finite coordinate"),
        ("at(c, t)", "R=1", "coordinates of a fixed point"),
        ("boundary_integral(c, 7)", "R=1", "compartments.R.rate: boundary_integral: .*boundary id.*7"),
        ("boundary_integral(c, 1.5)", "R=1", "a boundary id is a whole number"),
        ("c - R", "R=1", r"compartments.R.rate: holds c, .*Use integral\(c\)"),
        ("x", "R=1", "holds x, which differs from place to place"),
        ("abs(grad(c))", "R=1", "holds a derivative"),
        ("log(R)", "R=0", "compartments.R.rate: is not finite at t = 0"),
        ("1", "R='x'", "initial.R: must be one number"),
        ("1", "seed=1", "initial.R: is missing"),
    ],
)
def test_bad_input_is_named(rate, initial, message):
    with pytest.raises(ks.InputError, match=message):
        typed_case(one_field("", rate), f"c=1, {initial}").simulation()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("species.c={sensitivity.R=1}, compartments.R={}", "has no gradient to follow"),
        ("signals.c={}, signals.R={}, compartments.R={}", "compartments.R: a field has this name too"),
        ("signals.c={}, signals.R={}, compartments.energy={}", "the table has such a column"),
    ],
)
def test_a_compartment_is_not_taken_for_a_field(model, message):
    with pytest.raises(ks.InputError, match=message):
        typed_case(model, "c=1, R=1" + ", energy=1" * ("energy" in model)).simulation()


@pytest.mark.parametrize("rate", ["at(u, 0.5)", "boundary_integral(u, 1)"])
def test_an_empty_compartment_reads_an_empty_field(rate):
    simulation = solved(f"species.u.growth='1 - u', compartments.P.rate='{rate}'", "u=0, P=0")
    assert simulation.diagnostics["P"] == pytest.approx(np.exp(-1), rel=1e-4)


def test_a_very_stiff_wall_keeps_the_mass_balance():
    model = "species.u.boundary.1.flux='1e9*(R - u)', compartments.R.rate='-1e9*(R - at(u, 0))'"
    simulation = typed_case(model, "u=0, R=1").simulation()
    assert simulation.run(9)[-1]["R"] == pytest.approx(0.5) and simulation.notes == []


@pytest.mark.parametrize("capacity", [1.7, 2.1319, 2.9, 4])
def test_a_well_mixed_predator_has_the_eigenvalues_of_its_kinetics(capacity):
    """At rest, the derivative of its rate by itself is 0 up to round-off."""
    model = f"species.u.growth='u*(1 - u/{capacity}) - P*u/(1 + u)', "
    model += "compartments.P.rate='P*(mean(u/(1 + u)) - 0.5)'"
    predators = 2 * (1 - 1 / capacity)
    state = ks.steady_state(typed_case(model, f"u=1.01, P={predators}", mesh="cells=200"))
    expected = np.linalg.eigvals([[1 - 2 / capacity - predators / 4, -0.5], [predators / 4, 0]])
    assert state.eigenvalues[:2] == pytest.approx(expected, rel=1e-6) and state.notes == []


def test_a_steady_state_with_a_compartment_that_has_run_out():
    state = ks.steady_state(
        typed_case("species.u.growth='1 - u + Q', compartments.Q.rate='0.5 - mean(u)'", "u=1, Q=1")
    )
    assert state.diagnostics["Q"] == 0 and "Q has reached 0 at rest" in state.notes[0]


@pytest.mark.parametrize(
    ("source", "is_noted"),
    [
        ("exp(-((x - X)/0.004)^2)", True),
        ("u*(abs(x - X) < 0.045)", True),
        ("if(x < X, 1, u)", True),
        ("1 + tanh((X - x)/0.04)", False),
        ("X*(x < 0.5) + u/(X + x)", False),
    ],
)
def test_a_feature_that_a_compartment_places_is_noted_if_the_nodes_miss_it(source, is_noted):
    simulation = solved(
        f"species.u.growth='{source}', compartments.X={{}}", "u=1, X=0.51", time="dt=0.01, end=0.02"
    )
    assert said(simulation, "whose place is set by a compartment") == is_noted


@pytest.mark.parametrize(("perimeter", "leaks"), [("2*pi", True), ("boundary_integral(1, 1)", False)])
def test_a_typed_perimeter_leaks_on_a_polygon_and_is_noted(perimeter, leaks):
    model = one_field("boundary.1={flux='R - c'}", f"boundary_integral(c, 1) - {perimeter}*R")
    simulation = typed_case(model, "c=1, R=2", mesh="shape='disk', cells=8").simulation()
    assert said(simulation, "is nearly conserved") == leaks == (not simulation.system.invariants)


@pytest.mark.parametrize(
    ("divisor", "leaks"),
    [("(2/pi)", True), ("((1 - cos(pi))/pi)", True), ("integral(sin(pi*x))", False), ("2", False)],
)
def test_a_profile_with_its_exact_integral_leaks_and_is_noted(divisor, leaks):
    model = one_field(f"production='R*sin(pi*x)/{divisor} - c'", "integral(c) - R")
    assert said(typed_case(model, "c=0, R=1").simulation(), "is nearly conserved") == leaks


@pytest.mark.parametrize(("outlet", "leaks"), [("'outflow'", True), ("{flux='-6*y*(1 - y)*u'}", False)])
def test_a_tank_that_collects_a_sheared_outflow_leaks_and_is_noted(outlet, leaks):
    model = f"species.u={{velocity=['6*y*(1 - y)', 0], boundary.2={outlet}}}"
    model += ", compartments.R.rate='boundary_integral(6*y*(1 - y)*u, 2)'"
    mesh = "lower=[0, 0], upper=[1, 1], cells=4"
    simulation = solved(model, "u=1, R=0", mesh=mesh, time="dt=0.1, end=1")
    is_kept = simulation.diagnostics["R"] + simulation.diagnostics["u_mass"] == pytest.approx(1, abs=1e-12)
    assert said(simulation, "is not exactly what leaves") == leaks == (not is_kept)


def test_the_jacobian_of_point_values_is_a_matrix():
    simulation = typed_case(FEEDBACK, "c=1.2, R=0.4").simulation()
    y = simulation.system.vector(simulation.fields | simulation.compartments)
    assert simulation.system.jacobian(0, y).type == "seqaij"


def test_two_ranks_agree_with_one(tmp_path):
    on_one = {
        name: compartment_cases.results(name, tmp_path / "one" / name) for name in compartment_cases.CASES
    }
    on_two_ranks(tmp_path, compartment_cases.__file__, tmp_path)
    for name, found in json.loads((tmp_path / "results.json").read_text()).items():
        assert found["numbers"] == pytest.approx(on_one[name]["numbers"], rel=1e-7), name
        assert found["totals"] == on_one[name]["totals"]


def test_a_slow_compartment_takes_the_others_through_a_hopf_point():
    """B passes 2 at t = 250. Long steps would stay on the unstable state."""
    rates = "X.rate='1 - (B + 1)*X + X^2*Y', Y.rate='B*X - X^2*Y', B.rate='0.002*at(c, 0.5)'"
    model = f"signals.c={{production='20*X', decay=20}}, compartments={{{rates}}}"
    case = typed_case(
        model, "c='1 + x', X=1.1, Y=1.5, B=1.5", mesh="cells=1100", time="dt=0.1, end=550, tolerance=1e-2"
    )
    rows = case.simulation().run(case.end)
    assert np.ptp([row["X"] for row in rows if row["t"] > 535]) > 1.5


@pytest.mark.parametrize(("dt", "is_noted"), [(0.8, True), (0.02, False)])
def test_fixed_steps_that_misjudge_the_growth_of_a_compartment_are_noted(dt, is_noted):
    model = "signals.c={}, compartments.P.rate='P*mean(c)'"
    simulation = solved(model, "c=1, P=1e-6", mesh="cells=4", time=f"dt={dt}, end=8")
    is_far_off = abs(np.log(simulation.diagnostics["P"] / 1e-6) - 8) > 1
    assert said(simulation, "too long to follow it") == is_noted == is_far_off


def test_a_detector_counts_a_pulse_that_is_carried_past_it():
    model = "species.u={diffusion=1e-3, velocity=[1], boundary.2='outflow'}, compartments.A.rate='at(u, 7)'"
    start, mesh = "u='exp(-((x - 1)/0.3)^2)', A=0", "lower=0, upper=10, cells=500"
    simulation = solved(model, start, mesh=mesh, time="dt=0.01, end=8, tolerance=1e-3")
    assert simulation.diagnostics["A"] == pytest.approx(0.3 * np.pi**0.5, rel=1e-3)
    # With a decay, the eigenvalues are sought, and they underflow in the pulse's tails.
    fading = solved(model.replace("7)", "7) - A"), start, mesh=mesh, time="dt=0.01, end=0.01, tolerance=1e-3")
    assert fading.diagnostics["u_mass"] == pytest.approx(0.3 * np.pi**0.5, rel=1e-5)


def test_a_slow_loss_beside_a_fast_exchange_conserves_nothing():
    model = one_field("boundary.1.flux='1e6*(R - c)'", "-boundary_integral(1e6*(R - c), 1) - 1e-5*R")
    found = ks.steady_state(typed_case(model, "c=0, R=1"))
    assert found.eigenvalues[0].real == pytest.approx(-5e-6, rel=1e-3)


def test_a_failed_search_names_the_leak_and_its_advice_works():
    def rest(divisor):
        model = one_field(f"production='(0.45 < x < 0.55)*R/{divisor} - c'", "integral(c) - R")
        return ks.steady_state(typed_case(model, "c=0, R=1", mesh="cells=33"))

    with pytest.raises(ks.SolverError, match=r"divide a profile f by integral\(f\)"):
        rest(0.1)
    assert rest("integral(0.45 < x < 0.55)").diagnostics["R"] == pytest.approx(0.5)


def test_a_tank_that_has_drained_by_torricellis_law_is_stable():
    model = one_field("boundary.1={flux='sqrt(R)'}", "-sqrt(R)")
    state = ks.steady_state(typed_case(model, "c=0, R=1", mesh="cells=60"))
    assert state.stability == "stable" and state.eigenvalues[0] == pytest.approx(-(np.pi**2), rel=1e-3)


@pytest.mark.parametrize(("supply", "rests"), [(0, True), (1e-9, False)])
def test_a_counter_is_at_rest_only_if_its_rate_vanishes(supply, rests):
    model = one_field(f"production={supply}, decay=1", "at(c, 1)")
    simulation = typed_case(model, "c=1, R=0", time="dt=0.2, end=200, tolerance=1e-4").simulation()
    simulation.run(200, stop_when_steady=True)
    assert (simulation.t < 50) == rests


@pytest.mark.parametrize(("end", "is_noted"), [(1e-6, True), (0.1, False)])
def test_a_sudden_start_at_a_high_degree_is_noted_only_if_the_run_ends_in_it(end, is_noted):
    time, scheme = f"dt=1e-8, end={end}, tolerance=1e-3", "name='vertex', degree=4"
    simulation = solved(RESERVOIR, "c=0, R=1", mesh="cells=4", time=time, scheme=scheme)
    assert said(simulation, "does not resolve") == is_noted


def test_a_pool_that_only_an_absent_species_drains_leaves_the_invasion_rate():
    model = "species.u.growth='u*(S - 1)', compartments.S.rate='-mean(u)*S'"
    state = ks.steady_state(typed_case(model, "u=0, S=2"))
    assert state.eigenvalues[:3] == pytest.approx([1, 0, 1 - np.pi**2], rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(("decay", "words"), [(0, "a compartment keeps"), (1, "the fields are still")])
def test_an_outcome_tells_a_changing_compartment_from_changing_fields(decay, words):
    case, watch = typed_case(one_field(f"decay={decay}", "R"), "c=1, R=1"), ks.OutcomeWatch()
    case.run(case.simulation(), watch)
    assert words in watch.outcome.remark


def test_a_tablet_that_has_dissolved_is_at_rest():
    model = one_field("production='3*R^(2/3)*(2 - c)'", "-3*R^(2/3)*integral(2 - c)")
    case, watch = typed_case(model, "c=0, R=1", time="dt=0.01, end=10, tolerance=1e-4"), ks.OutcomeWatch()
    case.run(case.simulation(), watch)
    assert watch.outcome.outcome == "uniform"


def test_a_resolved_source_that_leaves_the_domain_gets_no_note():
    model = one_field("diffusion=0.01, production='exp(-((x - R)/0.1)^2)'", "0.5")
    simulation = solved(model, "c=0, R=0.5", time="dt=0.006, end=6, tolerance=1e-3")
    assert (
        simulation.diagnostics["c_mass"] == pytest.approx(0.1 * np.pi**0.5, rel=1e-3) and not simulation.notes
    )
