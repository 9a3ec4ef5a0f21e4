"""A long step must pass over no dose and no growing mode. If dt is fixed, a note must say that it does."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import said, solved, typed_case

import ks_firedrake as ks
from ks_firedrake.steady.equations import SteadyEquations
from ks_firedrake.steady.linearisation import Linearisation
from ks_firedrake.steady.spectrum import spectrum

BRUSSELATOR = "species.p.growth='1 - ({b} + 1)*p + p^2*q', species.q.growth='({b})*p - p^2*q'"
FAINT, TOO_LONG, FROZEN = "smaller than the errors", "too long to follow it", "dt sets the pace"


def total(source, time):
    simulation = solved(f"signals.v.production='{source}'", "v=0", mesh="cells=4", time=time)
    return simulation.diagnostics["v_max"], simulation.notes


@pytest.mark.quick
@pytest.mark.parametrize(
    ("source", "right"),
    [
        ("62 < t < 65", 3),  # it spans a power of 2, where the spacing of floats changes
        ("sin(2*pi*t/24) > 0.9", 240 * np.arccos(0.9) / np.pi),
        ("if(t > 100, 100*exp(-100*(t - 100)), 0)", 1),  # it is over before the middle of the planned step
        ("exp(t/1e6 + 0.01*exp(-(t - 150)^2))", 1e6 * np.expm1(240e-6) + 0.017790),
    ],
)
def test_a_dose_is_delivered(source, right):
    found, notes = total(source, "dt=0.1, end=240, tolerance=1e-6")
    assert found == pytest.approx(right, rel=1e-5) and not notes


def test_step_doubling_sees_a_term_that_ends_early_in_a_step():
    found, _ = total("1 - tanh(1000*(t - 37))", "dt=0.1, end=200, tolerance=1e-3, order=1")
    assert found == pytest.approx(74, rel=2e-3)


def test_a_comparison_that_cannot_be_bounded_is_sampled_and_says_so():
    source = "(exp(t) > exp(t - 1e-9*(t - 2)*(2.5 - t)))"
    found, notes = total(source, "dt=1, end=4, tolerance=1e-3")
    assert found == pytest.approx(0.5, rel=1e-3) and "was sampled" in notes[0]


@pytest.mark.parametrize(
    ("source", "time", "words"),
    [
        ("62 < t < 65", "dt=1", "act for a time of 2 instead of 3"),
        ("62.1 < t < 62.2", "dt=1", "act for a time of 0 instead of 0.1"),
        ("exp(-((t - 62.4)/0.05)^2)", "dt=1, order=2", "a dose or a pulse is missed"),
        ("if(t > 62, exp(-20*(t - 62)), 0)", "dt=1, order=2", "a dose or a pulse is missed"),
        ("abs(x + 0.503 - t/35) < 0.25", "dt=1", None),
        ("62 < t < 65", "dt=1, order=2", None),
        ("(20 < t < 60) + 1 - cos(t/3)", "dt=1", None),
    ],
)
def test_a_fixed_step_that_misjudges_a_dose_says_so(source, time, words):
    _, notes = total(source, time + ", end=70")
    assert [words in note for note in notes] == [True] if words else not notes


@pytest.mark.parametrize(
    "model",
    [
        BRUSSELATOR.format(b="1 + t/100"),
        BRUSSELATOR.format(b="b") + ", signals.b.production=0.01",
        # With a gradient in another field, the state is not uniform, and only its eigenvalues can tell.
        BRUSSELATOR.format(b="1 + t/100") + ", signals.b={boundary={1=0, 2=1}}",
    ],
)
def test_a_slow_passage_through_a_hopf_point_ends_on_the_cycle(model):
    """The state (1, b) is unstable from t = 100 on. By t = 207 there is a cycle, which keeps far from it."""
    initial = "p=1, q=1" + (", b=1" if "signals" in model else "")
    simulation = solved(model, initial, mesh="cells=2", time="dt=0.01, end=235, tolerance=1e-2")
    row = simulation.diagnostics
    assert abs(row["p_max"] - 1) + abs(row["q_max"] - 3.35) > 0.3 and said(simulation, FAINT)


def test_fixed_steps_that_damp_a_growing_oscillation_say_so():
    model, initial = BRUSSELATOR.format(b=2.2), "p=1.001, q=2.2"
    assert said(solved(model, initial, mesh="cells=2", time="dt=0.5, end=20"), TOO_LONG)
    assert not solved(model, initial, mesh="cells=2", time="dt=0.25, end=20, order=3").notes


def test_a_pattern_that_forms_late_has_the_right_height():
    """Finite differences on 400 cells give 3.240, and this mesh gives 3.269 at a tolerance of 1e-7."""
    model = "species.u={sensitivity.v=8, growth='0.1*u*(1 - u)'}, signals.v={production='u', decay=1}"
    simulation = solved(
        model,
        "u='1e-3*exp(-x^2)', v=0",
        mesh="lower=0, upper=10, cells=100",
        time="dt=0.01, end=120, tolerance=1e-3",
    )
    assert simulation.diagnostics["u_max"] == pytest.approx(3.269, rel=0.015) and not simulation.notes


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        ("species.u.growth='u*(1 - u)', species.w.growth='w*(u - w)'", "u=0.5, w=0"),
        (
            "species.u.growth='u*(1 - u)', species.w.growth='w*(u - w)', signals.v.boundary={1=0, 2=1}",
            "u=0.5, w=0, v=0",
        ),
        ("species.u.sensitivity.v=20, signals.v={production='u', decay=1}", "u=1, v=1"),
    ],
)
def test_a_mode_that_the_data_do_not_hold_costs_no_steps(model, initial):
    simulation = solved(model, initial, mesh="cells=8", time="dt=0.01, end=1e5, tolerance=1e-2")
    assert simulation.steps < 200 and not said(simulation, FAINT)


@pytest.mark.parametrize(("time", "is_frozen"), [("", True), (", order=2", False)])
def test_a_split_step_that_freezes_a_growth_says_so(time, is_frozen):
    """(v − u)/d stands for a Laplacian. The mode grows at 0.1133, and its peak should reach 0.530."""
    model = (
        "species.u={diffusion='1e-3 + u*(1 - u)*(4000/3 - 0.16)', mobility='u*(1 - u)',"
        "sensitivity.v='4000/3'}, signals.v={tau=0, diffusion=1e-5, decay=1, production='u'}"
    )
    mesh = "lower=0, upper=10, cells=100"
    simulation = solved(model, "u='0.5 + 0.001*cos(0.8*pi*x)'", mesh=mesh, time="dt=0.5, end=30" + time)
    assert simulation.diagnostics["u_max"] == pytest.approx(0.501 if is_frozen else 0.530, abs=5e-4)
    assert said(simulation, FROZEN) == is_frozen


@pytest.mark.parametrize(("dt", "is_slow"), [(2, True), (0.25, False)])
def test_fixed_steps_that_slow_a_front_say_so(dt, is_slow):
    mesh, time = "lower=0, upper=40, cells=150", f"dt={dt}, end=60"
    simulation = solved("species.u.growth='u*(1 - u)*(u - 0.3)'", "u='x < 10'", mesh=mesh, time=time)
    speed = (simulation.diagnostics["u_mass"] - 10) / 60
    assert said(simulation, FROZEN) == is_slow == (speed < 0.85 * 0.4 / 2**0.5)


def test_a_fast_signal_that_lags_by_a_step_gets_no_such_note():
    model = "species.u.growth='u*(1 - v)', signals.v={production='1000*u', decay=1000}"
    simulation = solved(model, "u=0.1, v=0.1", mesh="cells=2", time="dt=0.05, end=4")
    right = solve_ivp(lambda _, u: u * (1 - u), (0, 4), [0.1], rtol=1e-8).y[0, -1]
    assert simulation.diagnostics["u_max"] == pytest.approx(right, rel=0.02) and not simulation.notes


@pytest.mark.parametrize("scheme", ["dg", "vertex"])
def test_balanced_fronts_stand_still(scheme):
    """Allen–Cahn with equal wells, whose two fronts attract each other at a speed of about 1e-12."""
    simulation = solved(
        "species.u.growth='4*u*(1 - u)*(u - 0.5)'",
        "u='19 < x < 41'",
        mesh="lower=0, upper=60, cells=300",
        time="dt=0.01, end=3000, tolerance=1e-3",
        scheme=f"name='{scheme}'",
    )
    assert simulation.diagnostics["u_mass"] == pytest.approx(22, rel=1e-3)


def test_steps_do_not_follow_the_noise_of_loose_solves():
    """The ripple dies away faster than the mean settles. The mesh is large enough for loose solves."""
    case = typed_case(
        "species.u={sensitivity.v=1, growth='u*(1 - u)'}, signals.v={production='u', decay=1}",
        "u='0.8 + 0.1*cos(pi*x/2)*cos(pi*y/4)', v=1",
        mesh="lower=[0, 0], upper=[4, 4], cells=100, pattern='boxes'",
        time="dt=0.01, end=12, tolerance=1e-2",
    )
    simulation = case.simulation()
    simulation.run(case.end, lambda simulation: simulation.steps > 120 and simulation.stop("it crawls"))
    assert simulation.t == 12


def test_a_growth_with_an_infinite_slope_starts_from_an_empty_region():
    """Diffusion seeds every place at once, and a seed obeys u^(1/4) = 1 − exp(−t/4)."""
    mesh, time = "lower=0, upper=20, cells=20", "dt=1e-3, end=2, tolerance=1e-3"
    simulation = typed_case("species.u.growth='u^(3/4) - u'", "u='x < 1'", mesh=mesh, time=time).simulation()
    assert simulation.run(2)[-1]["u_min"] == pytest.approx((1 - np.exp(-0.5)) ** 4, rel=0.01)
    assert not simulation.broken


@pytest.mark.parametrize("growth", ["-u*log(u)", "2*u*log(1/u)", "u*(1 - 2*log(e^0.5*u))"])
def test_gompertzs_law_holds_in_an_empty_region(growth):
    tables = {"mesh": "lower=0, upper=10, cells=20", "time": "dt=1e-3, end=20, tolerance=1e-4"}
    simulation = solved(f"species.u.growth='{growth}'", "u='x < 1'", **tables)
    assert simulation.diagnostics["u_min"] == pytest.approx(1, rel=1e-4)


def test_the_advice_on_a_limit_in_an_empty_region_works():
    """The limit of this term is 1, so its logarithm must not make it 0."""
    tables = {"mesh": "lower=0, upper=2, cells=4", "time": "dt=1e-3, end=1e-2, order=2"}
    with pytest.raises(ks.InputError, match=r"write if\(u > 0, TERM, LIMIT\)"):
        solved("species.u={diffusion=0, growth='u*(1/u - log(u))'}", "u='x < 1'", **tables)
    simulation = solved("species.u={diffusion=0, growth='if(u > 0, u*(1/u - log(u)), 1)'}", "u=0", **tables)
    assert simulation.diagnostics["u_min"] == pytest.approx(0.01026, rel=3e-3)


HEATING = "signals.T.production='0.1*(100 - T)', species.u.growth='-u*{window}'"


@pytest.mark.parametrize(
    ("window", "right"),
    [
        ("(55 < T < 57)", (43 / 45) ** 10),
        ("(T > 55)*(T < 57)", (43 / 45) ** 10),
        ("(55 < mean(T) < 57)", (43 / 45) ** 10),
        ("exp(-((T - 60)/0.1)^2)", np.exp(-(np.pi**0.5) / 40)),
    ],
)
def test_a_term_that_acts_in_a_window_of_a_field_is_not_passed_over(window, right):
    time = "dt=0.01, end=200, tolerance=1e-4"
    simulation = solved(HEATING.format(window=window), "T=20, u=1", mesh="cells=4", time=time)
    assert simulation.diagnostics["u_max"] == pytest.approx(right, rel=2e-4) and not simulation.notes


@pytest.mark.parametrize(("dt", "is_missed"), [(2, True), (0.02, False)])
def test_a_fixed_step_that_passes_over_a_window_says_so(dt, is_missed):
    model = HEATING.format(window="(55 < T < 57)")
    simulation = solved(model, "T=20, u=1", mesh="cells=4", time=f"dt={dt}, end=10")
    is_right = simulation.diagnostics["u_max"] == pytest.approx((43 / 45) ** 10, rel=0.02)
    assert said(simulation, "passes over a range of values") == is_missed != is_right


def test_a_field_follows_the_far_flank_of_a_window_in_few_steps():
    """There the last digit of T changes the source by more than Newton's method may lose."""
    model = "signals.T.production=1, signals.v.production='exp(-((T - 60)/0.1)^2)'"
    simulation = solved(model, "T=20, v=0", mesh="cells=4", time="dt=1e-3, end=80, tolerance=1e-4")
    assert simulation.diagnostics["v_max"] == pytest.approx(0.1 * np.pi**0.5, rel=1e-4)
    assert simulation.steps < 1000


@pytest.mark.parametrize(
    "model",
    [
        "species.u.growth='u*(1 - u)', signals.w={production='u*(1 - u)', decay=1}",
        "species.u.sensitivity.w=0.1, signals.w={production='u - 0.3', decay=1, signed=true}",
        "species.u.sensitivity.w=1, signals.w={production='u', kernel='cos(r)', radius='pi', signed=true}",
    ],
    ids=["a heat of reaction", "a deviation", "a kernel of mean 0"],
)
def test_a_field_whose_sources_cancel_does_not_keep_the_steps_short(model):
    start, ring = "u='0.3 + 0.03*cos(x)'" + ", w=0" * ("kernel" not in model), "upper='2*pi', periodic='x'"
    case = typed_case(model, start, mesh=f"lower=0, {ring}, cells=24", time="dt=0.01, end=1, tolerance=1e-4")
    simulation = case.simulation()
    while simulation.t < 1e4 and simulation.steps < 1000:
        simulation.step()
    assert simulation.t >= 1e4 and abs(simulation.diagnostics["w_max"]) < 1e-11


@pytest.mark.parametrize("asymmetry", [0, 1e-3])
def test_a_symmetry_that_round_off_breaks_gets_a_note(asymmetry):
    """Two equal spikes stay equal in the exact solution, although that is unstable."""
    model = "species.a={diffusion=0.005, growth='a^2/h - a'}"
    model += ", signals.h={tau=0.1, diffusion=2, decay=1, production='a^2'}"
    initial, mesh = f"a='1 - 0.5*cos(2*pi*x) + {asymmetry}*x', h=1", "lower=0, upper=2, cells=120"
    simulation = solved(model, initial, mesh=mesh, time="dt=0.02, end=70, tolerance=1e-4")
    halves = np.array_split(simulation.fields["a"].dat.data_ro, 2)
    assert min(half.max() for half in halves) < simulation.diagnostics["a_max"] / 2
    assert sum(FAINT in note for note in simulation.notes) == (not asymmetry)


def test_the_tail_of_a_consumed_signal_is_not_taken_for_an_instability():
    """Keller and Segel's band. Its peak is from SciPy's BDF method, with log s as the unknown."""
    model = "species.b.sensitivity.s='2/s', signals.s={diffusion=0, production='-b*s/(s + 1e-6)'}"
    mesh, time = "lower=0, upper=60, cells=300", "dt=0.004, end=40, tolerance=1e-4"
    simulation = solved(model, "b='exp(-x^2)', s=1", mesh=mesh, time=time)
    assert simulation.diagnostics["b_max"] == pytest.approx(0.1973, rel=2e-3)
    assert simulation.steps < 3000 and simulation.notes == []


def test_a_count_that_nothing_reads_adds_no_eigenvalues_to_the_search_for_growing_modes():
    model = "signals.c={production='0.5*c', boundary.1=0}, signals.w={diffusion=0, production='c'}"
    simulation = solved(model, "c='x', w=0", mesh="cells=100", time="dt=0.01, end=0.01, tolerance=1e-3")
    equations = SteadyEquations(simulation.system, simulation.past.state, simulation.t, is_frozen=True)
    values = spectrum(Linearisation(equations, equations.start), stable=1).values
    assert values[0] == pytest.approx(0.5 - np.pi**2 / 4, rel=1e-3)


def test_gompertzs_law_holds_in_a_tail_where_its_quotient_overflows():
    model = "species.u={diffusion=0, growth='if(u > 0, u*log(1e6/u), 0)'}"
    simulation = solved(model, "u='1e3*exp(-800*x^2)'", mesh="cells=200", time="dt=0.001, end=0.1")
    assert simulation.diagnostics["u_max"] == pytest.approx(1e6 * 1e-3 ** np.exp(-0.1), rel=0.01)


@pytest.mark.parametrize(
    ("crowding", "time", "is_noted"),
    [(0, "dt=0.05", True), (0, "dt=0.05, order=2", False), (0.5, "dt=0.02", False)],
)
def test_fixed_steps_that_damp_a_neutral_oscillation_say_so(crowding, time, is_noted):
    model = f"species.u.growth='u*(1 - {crowding}*u - v)', species.v.growth='v*(u - 1)'"
    simulation = solved(model, "u=2, v=1", mesh="cells=2", time=f"{time}, end=40")
    assert said(simulation, "its decay or growth may be theirs") == is_noted


@pytest.mark.parametrize("order", ["", ", order=5"])
def test_an_unstable_level_ahead_of_a_front_stays_at_rest_on_a_large_mesh(order):
    """Any error there would grow by e^20. The front itself gets about 40 far."""
    mesh, time = "lower=[0, 0], upper=[120, 16], cells=[300, 40]", f"dt=0.01, end=20, tolerance=1e-2{order}"
    simulation = solved("species.u.growth='-u*(1 - u)'", "u='1 - exp(-x^2)/2'", mesh=mesh, time=time)
    assert simulation.sample("u", [115, 1]) == pytest.approx(1, abs=1e-9)
