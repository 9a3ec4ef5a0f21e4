"""Outcomes against linear theory, exact waves, and SciPy's solutions of the kinetics."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import assert_same_numbers, read_rows, said, spawn_cli, typed_case

import ks_firedrake as ks
from ks_firedrake.analysis import course, settling
from ks_firedrake.analysis.cycles import steady_period
from ks_firedrake.analysis.pattern import peaks_and_wavelength
from ks_firedrake.analysis.trends import levels_off
from ks_firedrake.simulation import resting

# On this interval, the flat state is unstable above chi = 4.2124.
FIVE, RIPPLE = "lower=[0], upper=[5], cells=50", "u='1 + 0.01*cos(0.4*pi*x)', v=1"
LONG, EDGE = "lower=[0], upper=[60], cells=200", "u='1/(1 + exp(x - 10))'"


def logistic(chi):
    return f"species.u={{sensitivity.v={chi}, growth='u*(1 - u)'}}, signals.v={{production='u', decay=1}}"


def bistable(a):
    return f"species.u.growth='u*(1 - u)*(u - {a})'"


def brusselator(b):
    return f"species.p.growth='1 - {b + 1}*p + p^2*q', species.q.growth='{b}*p - p^2*q'"


def until(end, tolerance=1e-3, stop=False):
    return f"dt=0.01, end={end}, tolerance={tolerance}, stop_when_steady={str(stop).lower()}"


def ended(*tables, **more):
    case, watch = typed_case(*tables, **more), ks.OutcomeWatch()
    simulation = case.simulation()
    case.run(simulation, watch)
    return watch.outcome, simulation


@cache
def brusselators_period(b):
    def rate(_, y):
        return [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]

    found = solve_ivp(rate, (0, 100), [1.2, 2], "LSODA", events=lambda _, y: y[0] - 1, rtol=1e-10, atol=1e-12)
    return found.t_events[0][-1] - found.t_events[0][-3]


@pytest.mark.quick
@pytest.mark.parametrize("stop", [False, True])
def test_either_side_of_the_onset(stop):
    below, _ = ended(logistic(3.8), RIPPLE, mesh=FIVE, time=until(300, stop=stop))
    above, simulation = ended(logistic(5.4), RIPPLE, mesh=FIVE, time=until(300, stop=stop))
    assert below == ks.Outcome("uniform")
    assert above == ks.Outcome("steady", peaks=2, wavelength=pytest.approx(5, rel=1e-3))
    assert (simulation.t < 100) == stop
    exact = ks.steady_state(simulation).diagnostics["u_max"]
    assert simulation.diagnostics["u_max"] == pytest.approx(exact, rel=2e-6)


@pytest.mark.parametrize("start", ["u='1 + 1e-8*cos(0.4*pi*x)', v=1", "u=1, v=1"])
def test_a_slow_instability_is_not_uniform_and_stops_no_run(start):
    found, simulation = ended(
        logistic(4.25), start, mesh="lower=[0], upper=[5], cells=200", time=until(100, stop=True)
    )
    rate = ks.LinearStability(simulation.scheme.model, {}).growth_rate(0.4 * np.pi)
    assert (found.outcome, simulation.t) == ("unsettled", 100)
    assert float(found.remark.split()[-1]) == pytest.approx(rate, rel=0.02)


def test_a_run_passes_a_saddle_and_stops_at_the_pattern():
    found, simulation = ended(logistic(5), "u='1.2 + 1e-9*x', v=1", mesh=FIVE, time=until(1e4, stop=True))
    assert found.outcome == "steady" and 50 < simulation.t < 1000


def test_looking_for_rest_changes_no_number():
    def rows(stop):
        case = typed_case(logistic(5.4), RIPPLE, mesh=FIVE, time="dt=0.5, end=100")
        return case.simulation().run(100, stop_when_steady=stop)

    short, whole = rows(True), rows(False)
    assert len(short) < len(whole)
    assert_same_numbers(short, whole[: len(short)], rtol=0)


def test_a_later_dose_is_waited_for():
    found, simulation = ended("species.u.growth='(50 < t < 51) + 1 - u'", "u=1", time=until(200, stop=True))
    assert (found.outcome, simulation.t) == ("uniform", 200)
    assert said(simulation, "depends on t") and simulation.memory.scales["u"] > 1.5


@pytest.mark.parametrize(
    ("growth", "end", "expected"),
    [
        # Seasons: the yearly mean of the rate decides, in whichever season the run ends.
        ("u*(0.1 + 2*cos(2*pi*t/36.5) - u)", 60, "unsettled"),
        ("u*(-0.1 + 2*cos(2*pi*t/36.5) - u)", 170, "extinct"),
        ("u*(1 - u)*(1 + 0.5*sin(t))", 30, "uniform"),
        # A therapy that will stop, one that will pause, one that wears off, and one that goes on.
        ("u*(1 - 3*(t < 20) - u)", 15, "unsettled"),
        ("u*(1 - 3*(abs(t - 60) > 40) - u)", 15, "unsettled"),
        ("u*(1e-3 - 30*exp(-t) - u)", 8, "unsettled"),
        ("u*(1 - 3*(t > 1) - u)", 15, "extinct"),
        ("-exp(t/10)*u", 10, "extinct"),
        # A short dose that is still to come, a source that will pass, and a supply that has levelled off.
        ("(300 < t < 300.1) + 1 - u", 30, "unsettled"),
        ("exp(-(x - t + 100)^2) + 1 - u", 30, "unsettled"),
        ("t/(1 + t)*1e-3 + 1 - exp(-t) - u", 30, "uniform"),
    ],
)
def test_a_model_that_depends_on_t_is_judged_by_its_future(growth, end, expected):
    found, _ = ended(f"species.u.growth='{growth}'", "u=0.5", mesh="cells=2", time=until(end, 1e-2))
    assert found.outcome == expected
    assert expected != "unsettled" or "depends on t" in found.remark


def test_a_flat_state_is_not_uniform_if_the_mesh_misses_its_instability():
    """The pattern's wavelength is about 6, and a cell is 10 wide."""
    coarse = "lower=[0], upper=[100], cells=10"
    found, _ = ended(logistic(5.4), RIPPLE, mesh=coarse, time=until(300))
    assert found.outcome == "unsettled" and "misses an instability" in found.remark
    assert ended(logistic(3), RIPPLE, mesh=coarse, time=until(300))[0] == ks.Outcome("uniform")


def test_a_relaxation_oscillator_has_the_period_of_its_kinetics():
    found, _ = ended(brusselator(6), "p=1.2, q=2", mesh="cells=2", time=until(70))
    assert found == ks.Outcome("oscillating", period=pytest.approx(brusselators_period(6), rel=2e-3))


def test_a_sweep_measures_a_cycle_alike_at_any_phase(tmp_path, shared_workers):
    """The solution tends to 2 + a·sin(t − lag)·cos(2πx). The runs end at its crest, a zero and its trough."""
    damping = 1 + 4 * np.pi**2
    amplitude, lag = 30 / np.hypot(damping, 1), np.arctan(1 / damping)
    ends = (7 * np.pi + lag + np.array([1.5, 2, 2.5]) * np.pi).tolist()
    case = typed_case("species.u.growth='2 + 30*sin(t)*cos(2*pi*x) - u'", "u=2", time=until(30))
    result = ks.sweep(case, {"time.end": ends}, folder=tmp_path / "out", workers=1, progress=False)
    assert result.table["u_max"] == pytest.approx(2 + amplitude * np.array([1, 0, 1]), abs=5e-3)
    assert result.grid("u_max", over_cycle=True) == pytest.approx(2 + amplitude, abs=1e-2)
    assert result.grid("u_min", over_cycle=True) == pytest.approx(2 - amplitude, abs=1e-2)
    assert result.table["peaks"].tolist() == [2, 2, 2] and result.table["wavelength"] == pytest.approx(1)


def test_the_measures_of_a_wave_from_an_inlet_agree():
    model = "species.u={velocity=[2], diffusion=0, boundary={1='2 + sin(2*pi*t/1.5)', 2='outflow'}}"
    found, _ = ended(model, "u=2", mesh="lower=[0], upper=[5], cells=10", time=until(9), scheme="degree=4")
    assert (found.wavelength, found.period, found.speed) == pytest.approx((3, 1.5, 2), rel=5e-3)


def test_the_measures_of_a_wave_on_a_ring_agree():
    """Two competitors with one attractant. A Fourier series gives the speed 0.722523."""
    found, _ = ended(
        "species.u={diffusion=5, sensitivity.w=68, growth='u*(1 - u - v/2)'}, "
        "species.v={diffusion=0.1, sensitivity.w=0.1, growth='v*(1 - u/2 - v)'}, "
        "signals.w={production='u + v', decay=5}",
        "u='2/3 + 0.1*cos(pi*x/3)', v='2/3 + 0.03*sin(pi*x/3)', w='4/15'",
        mesh="lower=[0], upper=[6], cells=8, periodic=['x']",
        time=until(150),
        scheme="degree=4",
    )
    assert (found.wavelength, found.speed * found.period) == pytest.approx((6, 6))
    assert found.speed == pytest.approx(0.722523, rel=1e-3)


@pytest.mark.parametrize("b", [1.995, 2])
def test_a_damped_oscillation_is_no_clock(b):
    assert ended(brusselator(b), "p=1.2, q=2", mesh="cells=2", time=until(100))[0].outcome == "unsettled"


def test_the_errors_of_loose_steps_do_not_make_a_fading_cycle_last():
    model = "species.n.growth='n*(1 - n/500 - p)', species.p.growth='p*(n - 1)'"
    assert ended(model, "n=1.5, p=1", mesh="cells=8", time=until(50, 1e-2))[0].outcome == "unsettled"


@pytest.mark.parametrize(("supply", "peaks"), [(0, 1), (1e-6, 2)])
def test_the_pattern_is_not_that_of_a_species_which_dies_out(supply, peaks):
    """The survivor peaks in the middle, and so leaves its competitor more room at the two walls."""
    model = f"species.u.growth='{supply} + u*(0.2 - u - v)', species.v.growth='v*(1 + exp(-(x - 5)^2) - v)'"
    found, _ = ended(model, "u=0.5, v=0.5", mesh="lower=0, upper=10, cells=50", time=until(60))
    assert (found.outcome, found.peaks) == ("steady", peaks)
    assert found.remark == (None if supply else "u dies out, so the pattern is that of v")


def test_a_loose_tolerance_gives_no_multiple_of_the_period():
    found, _ = ended(
        brusselator(2.05), "p='1.2 + 0.1*cos(pi*x)', q=2", mesh="cells=10", time=until(150, 1e-2)
    )
    assert found.period in (None, pytest.approx(6.30, rel=1e-2))


@pytest.mark.parametrize(
    ("drive", "period"),
    [
        ("0.8*sin(2*t) + 0.1*sin(t)", 2 * np.pi),
        ("sin(t)*cos(pi*x)", 2 * np.pi),  # its extremes and its mass have half that period, or none
        ("0.5*sin(t) + 0.5*sin(1.618*t)", None),
    ],
)
def test_a_driven_field_has_the_period_of_the_drive(drive, period):
    found, _ = ended(f"species.u.growth='50*(2 + {drive} - u)'", "u=2", mesh="cells=8", time=until(30))
    assert (found.outcome, found.period) == (
        ("oscillating", pytest.approx(period, rel=1e-3)) if period else ("unsettled", None)
    )


def test_a_drive_counts_although_it_is_faint_against_an_offset():
    found, _ = ended(
        "signals.T.boundary.1='310 + 0.2*sin(2*pi*t)'", "T=310", mesh="cells=20", time=until(20, 1e-4)
    )
    assert found.outcome == "oscillating" and found.period == pytest.approx(1, rel=1e-2)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_peak_may_rise_from_nothing():
    model = "species.T={growth='exp(T/(1 + 0.2*T))', boundary.2=0}"
    found, _ = ended(model, "T=0", mesh="lower=0, upper=2, cells=20", time=until(2))
    assert found.remark == "the fields are still changing"


def test_a_resumed_run_remembers_the_crests_of_its_cycle(cli):
    """The field is all but flat from the first end to the second."""
    case = typed_case("species.u.growth='2 + 30*sin(t)*cos(2*pi*x) - u'", "u=2", time=until(25.1))
    Path("a.toml").write_text(case.as_toml())
    cli("run", "a.toml", "-o", "out", "--no-plots", output__frames=0)
    cli("run", "a.toml", "-o", "out", "--no-plots", "--resume", output__frames=0, time__end=25.157)
    assert (ks.load_run("out").outcome.peaks, ks.load_run("out").outcome.wavelength) == (2, 1)


def test_a_long_record_is_thinned_out_without_harm(monkeypatch):
    monkeypatch.setattr(course, "_MOST_STEPS", 800)
    case, watch = typed_case("species.u.growth='2 + sin(t) - u'", "u=1.5", mesh="cells=2"), ks.OutcomeWatch()
    case.simulation(tolerance=None, dt=0.025).run(28, watch)
    assert len(watch.course.times) <= 800
    assert watch.outcome.period == pytest.approx(2 * np.pi, rel=1e-5)


@pytest.mark.parametrize(
    ("start", "more"),
    [
        ("u='abs(x - 30) < 5'", {"mesh": LONG}),
        (EDGE, {"mesh": "lower=[0], upper=[60], cells=20", "scheme": "degree=4"}),
        (EDGE, {"mesh": "lower=[0, 0], upper=[60, 2], cells=[180, 2]"}),
    ],
)
def test_a_bistable_front_has_its_exact_speed(start, more):
    found, _ = ended(bistable(0.3), start, time=until(60), **more)
    assert found == ks.Outcome("travelling", peaks=1, speed=pytest.approx(0.4 / 2**0.5, rel=3e-3))


def test_fishers_front_approaches_its_speed_algebraically():
    mesh = "lower=[0], upper=[100], cells=400"
    found, _ = ended("species.u.growth='u*(1 - u)'", "u='x < 5'", mesh=mesh, time=until(40))
    assert found.speed == pytest.approx(2 - 1.5 / 37 + 1.5 * np.pi**0.5 / 37**1.5, rel=5e-3)


def test_a_blob_is_carried_across_a_torus():
    torus = "lower=[0, 0], upper=['2*pi', '2*pi'], cells=6, periodic=['x', 'y'], pattern='boxes'"
    model, blob = "species.u={velocity=[0.8, 0.6], diffusion=0}", "u='1 + exp(cos(x) + cos(y))'"
    found, _ = ended(model, blob, mesh=torus, time=until(10, 1e-4), scheme="degree=4")
    assert (found.outcome, found.peaks, found.speed) == ("travelling", 1, pytest.approx(1, rel=1e-3))


@pytest.mark.parametrize("diffusion", [0, 0.02])
def test_a_wave_travels_unless_it_fades(diffusion):
    found, _ = ended(
        f"species.u={{velocity=[-2], diffusion={diffusion}}}",
        "u='1 + 0.5*sin(2*pi*x/25)'",
        mesh="lower=[0], upper=[100], cells=20, periodic=['x']",
        time=until(60, 1e-4),
        scheme="degree=4",
    )
    assert (found.peaks, found.wavelength) == (4, pytest.approx(25, rel=1e-3))
    moving = ("travelling", pytest.approx(12.5, rel=1e-3), pytest.approx(2, rel=1e-3))
    assert (found.outcome, found.period, found.speed) == (("unsettled", None, None) if diffusion else moving)


def test_spreading_by_diffusion_is_not_travelling():
    assert ended("species.u={}", "u='x < 30'", mesh=LONG, time=until(20))[0].outcome == "unsettled"


@pytest.mark.parametrize(("supply", "expected"), [(0.005, "extinct"), (0.02, "unsettled")])
def test_a_trace_that_will_grow_back_is_not_extinct(supply, expected):
    model = f"species.u.growth='u*(v - 1)', signals.v={{production={supply}, decay=0.01}}"
    found, simulation = ended(model, "u=1, v=0", mesh="cells=2", time=until(60))
    assert simulation.diagnostics["u_max"] < 1e-10 and found.outcome == expected


@pytest.mark.parametrize(("store", "expected"), [(0.2, "extinct"), (2, "unsettled")])
def test_a_trace_that_a_passing_excess_will_feed_is_not_extinct(store, expected):
    """On its way to 0.5, the resource w rises above the 1 that u needs if the store q is large."""
    model = f"species.u.growth='u*(w - 1 - u)', signals.w.production='0.01*(0.5 + {store}*q - w)'"
    found, _ = ended(f"{model}, signals.q.decay=0.001", "u=1, w=0, q=1", mesh="cells=2", time=until(30))
    assert found.outcome == expected


@pytest.mark.parametrize(("rate", "expected"), [(0.1, "unsettled"), (-0.1, "oscillating")])
def test_a_rare_species_that_grows_back_is_no_part_of_a_cycle(rate, expected):
    model = f"{brusselator(3)}, species.w.growth='w*({rate} - w - g)', signals.g.decay=1"
    found, _ = ended(model, "p=1.2, q=2, w=1, g=25", mesh="cells=2", time=until(80))
    assert found.outcome == expected


@pytest.mark.parametrize("harvest", ["0.3", "0.3*(n > 0)"])
def test_a_population_that_is_harvested_to_0_is_extinct(harvest):
    found, _ = ended(
        f"species.n.growth='n*(1 - n) - {harvest}'", "n=1", mesh="cells=10", time=until(100, 1e-4)
    )
    assert (found.outcome, found.peaks) == ("extinct", None)


def test_a_population_in_a_compartment_outlives_its_drug():
    model = "signals.c.decay=1, compartments.N.rate='N*(1 - N) - mean(c)*N'"
    assert ended(model, "c=1, N=0.1", mesh="cells=2", time=until(40))[0].outcome == "uniform"


def test_a_chemostat_with_a_well_mixed_substrate_comes_to_rest():
    model = "species.u.growth='u*(N - 0.5)', compartments.N.rate='0.5*(3 - N) - mean(u*N)'"
    found, simulation = ended(model, "u=0.1, N=3", mesh="cells=2", time=until(50))
    assert found.outcome == "uniform" and simulation.diagnostics["u_max"] == pytest.approx(2.5)


def test_times_that_differ_by_round_off_leave_the_period_as_it_is():
    times = np.sort(np.append(np.linspace(0, 100, 2000), [3e-15, np.nextafter(3e-15, 1)])) - 1
    assert steady_period(times, np.sin(times)[:, None], 60, 1e-3) == pytest.approx(2 * np.pi)


@pytest.mark.parametrize(
    ("model", "start", "expected"),
    [
        ("species.u.growth='u*(1 - 1e8*u)'", "u=1", "uniform"),
        ("species.u.growth=-1", "u='1 + x'", "extinct"),
        ("species.s.growth='-2*s*i', species.i.growth='2*s*i - i'", "s=1, i='0.01*x'", "uniform"),
        ("species.u.sensitivity.v=1, signals.v={production='u', tau=0}", "u='1 + x'", "uniform"),
        ("species.u={diffusion='u', external='8*x^2'}", "u=1", "steady"),
        ("signals.v={boundary={1=1, 2=0}}", "v=0", "steady"),
    ],
)
def test_other_ways_to_come_to_rest(model, start, expected):
    found, simulation = ended(model, start, mesh="cells=20", time=until(200, stop=True))
    assert found.outcome == expected and simulation.t < 100


@pytest.mark.parametrize("is_switched_off", [False, True])
def test_without_eigenvalues_there_is_linear_theory(monkeypatch, tmp_path, is_switched_off):
    def found(chi, start):
        output = f"frames=0, eigenvalues={str(not is_switched_off).lower()}"
        case = typed_case(logistic(chi), start, mesh=FIVE, time=until(100), output=output)
        case.run(case.simulation(), folder := case.output.folder(tmp_path, overwrite=True))
        return folder.outcome

    if not is_switched_off:
        monkeypatch.setitem(settling._MOST_UNKNOWNS, 1, 10)
    monkeypatch.setattr(resting, "nearest_rest", lambda *_: pytest.fail("the Jacobian was factorised"))
    assert found(3, RIPPLE).outcome == "uniform"
    patterned = found(5.4, RIPPLE if is_switched_off else "u=1, v=1")
    assert patterned.outcome == "unsettled" and "not computed" in patterned.remark


def test_a_run_that_stops_at_rest_finds_its_steady_state_once(monkeypatch):
    found, nearest_rest = [], resting.nearest_rest
    monkeypatch.setattr(
        resting, "nearest_rest", lambda *given: found.append(nearest_rest(*given)) or found[-1]
    )
    assert ended(logistic(5.4), RIPPLE, mesh=FIVE, time=until(300, stop=True))[0].outcome == "steady"
    assert sum(rest.is_stable for rest in found) == 1


def test_a_collapse(cli):
    assert "outcome: collapse" in cli("run", "radial-collapse", "--no-plots", time__stop_at_density=1e8).out


def test_units_and_frames_do_not_matter(cli):
    length, time, density = 2e-5, 300, 1e14

    def found(frames, model, start, **more):
        Path("case.toml").write_text(typed_case(model, start, **more).as_toml())
        cli("run", "case.toml", "-o", "out", "--overwrite", "--no-plots", output__frames=frames)
        return json.loads(Path("out/outcome.json").read_text())

    plain = found(20, bistable(0.3), EDGE, mesh=LONG, time=until(60))
    model = (
        f"species.u={{diffusion={length**2 / time}, growth='u*(1 - u/{density})*(u/{density} - 0.3)/{time}'}}"
    )
    in_si = found(
        0,
        model,
        f"u='{density}/(1 + exp(x/{length} - 10))'",
        mesh=f"lower=[0], upper=[{60 * length}], cells=200",
        time=until(60 * time),
    )
    assert in_si == plain | {"speed": pytest.approx(plain["speed"] * length / time, rel=1e-3)}
    assert len(ks.load_run("out").summary().axes) > 4  # space against time needs no frames


def test_a_resumed_run_on_two_ranks_remembers_its_course(cli, tmp_path):
    case = typed_case(brusselator(3), "p=1.2, q=2", mesh="cells=4", time=until(40))
    Path("clock.toml").write_text(case.as_toml())
    assert "outcome: oscillating, period 7.15" in cli("run", "clock.toml", "-o", "out", "--no-plots").out
    spawn_cli(tmp_path, "run", "clock.toml", "-o", "out", "--resume", ranks=2, time__end=42)
    assert ks.load_run("out").outcome.period == pytest.approx(brusselators_period(3), rel=2e-3)
    assert read_rows("out")[-1]["t"] == 42


def test_a_pattern_on_two_ranks(tmp_path):
    mesh = "lower=[0, 0], upper=[5, 1], cells=[30, 4]"
    case = typed_case(logistic(5.4), RIPPLE, mesh=mesh, time=until(300, stop=True))
    (tmp_path / "case.toml").write_text(case.as_toml())
    printed = spawn_cli(tmp_path, "run", "case.toml", "-o", "out", "--no-plots", ranks=2).stdout
    assert "at rest" in printed and "outcome: steady, 2 peaks, wavelength 5\n" in printed


def modulated_stripes(x, y, z=0):
    return 2 + np.cos(2 * np.pi * x / 5) + 0.05 * np.cos(np.pi * x / 200)


def spikes(x, y):
    return np.exp(8 * hexagons(x, y))


def hexagons(x, y):
    return 3 + np.cos(2 * y) + 2 * np.cos(3**0.5 * x) * np.cos(y)


@pytest.mark.parametrize(
    ("mesh", "degree", "density", "peaks", "length"),
    [
        (lambda: ks.box_mesh(0, 6, 90), 1, lambda x: np.exp(9 * np.cos(np.pi * x)), 4, 2),
        (lambda: ks.box_mesh(0, 6, 90, periodic=["x"]), 1, lambda x: 2 + np.sin(np.pi * x), 3, 2),
        (lambda: ks.box_mesh(0, 6, 90), 1, lambda x: 2 + np.cos(np.pi * x) * (x < 4.5), 3, 2),
        (lambda: ks.box_mesh(0, 6, 90), 1, lambda x: 2 + np.tanh(9 * np.cos(np.pi * x)) + x / 1e3, 4, 2),
        (lambda: ks.box_mesh(0, 6, 3), 10, lambda x: 2 + np.cos(np.pi * x), 4, 2),
        (lambda: ks.box_mesh(0, 6, 90), 1, lambda x: 2 + np.cos(np.pi * x / 6) + np.cos(40 * x) / 50, 1, 12),
        (lambda: ks.box_mesh((0, 0), (4 * np.pi / 3**0.5, 2 * np.pi), 40), 1, hexagons, 8, np.pi),
        (lambda: ks.box_mesh((0, 0), (2, 2), 24, "boxes"), 1, lambda x, y: 2 + np.cos(6 * (x + y)), 5, 0.74),
        (lambda: ks.box_mesh((0, 0), (4 * np.pi / 3**0.5, 2 * np.pi), 60), 1, spikes, 8, np.pi),
        (lambda: ks.sphere_mesh(1, 8), 1, lambda x, y, z: z**2, 2, None),
        (lambda: ks.disk_mesh(1, 60), 1, lambda x, y: 2 + np.cos(4 * np.pi * x + 1.5), 5, 0.5),
        # A pattern that has invaded part of the line, with a plateau ahead of it.
        (lambda: ks.box_mesh(0, 60, 600), 1, lambda x: 2 + np.cos(np.pi * x) * (x < 11.5), 6, 2),
        # A wave that the walls cut off on its flanks.
        (lambda: ks.box_mesh(0, 10, 100), 1, lambda x: 2 + np.cos(2 * np.pi * (x - 2) / 3), 5, 3),
        # Many waves along one side, and a faint modulation of them.
        (lambda: ks.box_mesh((0, 0), (750, 2), (3000, 2), "boxes"), 1, modulated_stripes, 151, 5),
        (lambda: ks.box_mesh((0, 0, 0), (200, 1, 1), (400, 1, 1), "boxes"), 1, modulated_stripes, 41, 5),
    ],
)
def test_peaks_and_wavelengths(mesh, degree, density, peaks, length):
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}), mesh(), degree=degree)
    field = ks.Simulation(scheme, {"u": density}, 1).past.state["u"]
    assert peaks_and_wavelength(field) == (peaks, length and pytest.approx(length, rel=0.04))


@pytest.mark.quick
def test_a_trend_that_does_not_shrink_never_levels_off():
    t = np.linspace(20, 30, 8)
    assert levels_off(t, 2 - 1.5 / t, 1e-3) and levels_off(t, 1 + np.exp(-t / 5), 1e-3)
    assert not levels_off(t, np.exp(-t / 2000), 1e-3) and not levels_off(t, t**-0.1, 1e-3)


def test_a_bacterial_pulse_has_about_the_speed_of_its_theory(cli):
    speed = brentq(lambda speed: 1 - speed - speed / (4 + speed**2) ** 0.5, 0, 1)
    cli("run", "bacterial-pulse", "-o", "out", "--no-plots", output__frames=0)
    assert ks.load_run("out").outcome == ks.Outcome("travelling", 1, speed=pytest.approx(speed, rel=0.04))


def test_what_is_left_around_a_droplet_is_no_instability():
    simulation = ks.load_case("porous-medium").simulation()
    for end in (2, 6):
        simulation.run(end)
        assert ks.steady_state(simulation).eigenvalues[0].real < -1
    simulation.run(50, watch := ks.OutcomeWatch(), stop_when_steady=True)
    assert watch.outcome.outcome == "steady" and simulation.t < 20


def test_an_oscillation_that_fixed_steps_have_damped_is_not_at_rest(cli):
    """The orbits of Lotka and Volterra's model are closed."""
    model = "{species.u.growth='u*(1 - v)', species.v.growth='v*(u - 1)'}"
    tables = {"model": model, "mesh": "{lower=0, upper=1, cells=2}", "initial": "{u=2, v=1}"}
    printed = cli("run", "one-bulge", "--no-plots", time="{dt=0.4, end=100}", **tables).out
    assert "unsettled: the fields are near a steady state that is neither stable nor unstable" in printed


def test_an_algebraic_decay_ends_in_extinction():
    assert ended("species.u.growth='-u^2'", "u='1 + x'", time=until(1e7))[0] == ks.Outcome("extinct")


def test_a_resting_level_behind_a_pulse_is_no_second_peak():
    pulse = "u='1 + exp(-(x - 30)^2) - 0.3*exp(-(x - 25)^2/9)'"
    field = typed_case("species.u={}", pulse, mesh=LONG).simulation().past.state["u"]
    assert peaks_and_wavelength(field)[0] == 1


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        ("species.b.growth='a*b^2', species.a.growth='-a*b^2'", "a=1, b=0.001", 2000),
        ("species.u.growth='u^2*(1 - u)'", "u=1e-4", 2e4),
    ],
)
def test_an_ignition_that_has_burnt_out_is_no_collapse(model, start, end):
    found, simulation = ended(model, start, mesh="cells=4", time=until(end, stop=True))
    assert found == ks.Outcome("uniform") and not ks.collapse_report(simulation).growing


def test_a_substrate_that_runs_out_rules_out_a_collapse_early_on():
    model = "species.b.growth='a*b^2', species.a.growth='-a*b^2'"
    _, simulation = ended(model, "a=1, b=0.001", mesh="cells=4", time=until(995))
    assert ks.collapse_report(simulation, "b").verdict == "bounded so far"


@pytest.mark.parametrize(
    ("model", "initial", "mesh"),
    [
        ("signals.u={signed=true, boundary={1={flux=1}, 2={flux=-0.9}}}", "u=0", "cells=20"),
        ("signals.u={decay=10, production='100 + 80*sin(2*pi*t) + t/2'}", "u=10", "cells=2"),
        (bistable("0.2 - 0.005*x"), "u='x < 8'", "lower=0, upper=80, cells=160"),
    ],
    ids=["a slope that rises in place", "seasons on a trend", "a front that slows down"],
)
def test_a_steady_drift_is_unsettled(model, initial, mesh):
    assert ended(model, initial, mesh=mesh, time=until(20, 1e-4))[0].outcome == "unsettled"


def test_a_front_travels_through_a_habitat_at_rest():
    model = "species.m.growth='2 + cos(x) - m', " + bistable(0.25)
    found, _ = ended(model, "m=1, " + EDGE, mesh=LONG, time=until(80))
    assert (found.outcome, found.wavelength) == ("travelling", None)
    assert found.speed == pytest.approx(0.5 / 2**0.5, rel=0.01)


def test_a_front_has_no_wavelength():
    """The prey is highest at the two walls."""
    model = "species.h.growth='h*(1 - h) - 3*h*p', species.p.growth='p*(3*h - 1)'"
    found, _ = ended(model, "h=1, p='0.1*(x < 5)'", mesh="lower=0, upper=250, cells=400", time=until(75))
    assert (found.outcome, found.peaks, found.wavelength) == ("travelling", 2, None)


def test_a_front_travels_although_the_first_species_is_flat():
    found, _ = ended("species.w={}, " + bistable(0.3), "w=1, " + EDGE, mesh=LONG, time=until(60))
    assert found.outcome == "travelling" and found.speed == pytest.approx(0.4 / 2**0.5, rel=0.01)


ALLEE = "u^2/(100 + u^2) - 0.2 - u/1e9"  # its threshold is 5


@pytest.mark.parametrize(("therapy", "expected"), [(7.5, "unsettled"), (14, "extinct")])
def test_a_remnant_above_its_allee_threshold_is_not_extinct(therapy, expected):
    model = f"species.u.growth='u*({ALLEE} - 2.7*(t < {therapy}))'"
    outcome, simulation = ended(model, "u=8e8", mesh="cells=4", time=until(therapy + 0.5))
    assert simulation.diagnostics["u_max"] < 800 and outcome.outcome == expected


def test_nor_does_it_stop_a_run():
    model = f"species.u.growth='u*({ALLEE} - c)', signals.c.decay=10"
    outcome, simulation = ended(model, "u=8e8, c=160", mesh="cells=4", time=until(100, stop=True))
    assert outcome.outcome == "uniform" and simulation.diagnostics["u_max"] == pytest.approx(8e8, rel=1e-3)


@pytest.mark.parametrize(("best", "expected"), [(2, "unsettled"), (0.9, "extinct")])
def test_a_season_may_act_through_a_field_whose_extremes_both_kill(best, expected):
    model = (
        f"species.u.growth='u*({best}*exp(-((T - 20)/12)^2) - 1 - u)', "
        "signals.T={production='20 - 15*sin(2*pi*t/365)', decay=1}"
    )
    assert ended(model, "u=1, T=20", mesh="cells=4", time=until(110))[0].outcome == expected


def test_a_pulse_that_is_a_few_cells_wide_has_the_speed_of_its_source():
    model = "signals.c={production='exp(-((x - t)/0.2)^2)', decay=5, diffusion=0.01}"
    outcome, _ = ended(
        model, "c=0", mesh="lower=0, upper=10, cells=100", time="dt=8e-4, end=8, tolerance=1e-4"
    )
    assert outcome.speed == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
@pytest.mark.parametrize(
    ("model", "end", "period"),
    [
        ("species.u.growth='u*(1 - u) - 0.5*u*(sin(2*pi*t/7) > 0.9)'", 100, 7),
        ("signals.u={decay=1, boundary.1='sin(2*pi*t) > 0'}", 12, 1),
    ],
)
def test_on_off_forcing_gives_an_oscillation(model, end, period, tolerance):
    outcome, _ = ended(model, "u=1", mesh="cells=10", time=until(end, tolerance))
    assert (outcome.outcome, outcome.period) == ("oscillating", pytest.approx(period, rel=1e-3))


@pytest.mark.parametrize("sides", ["", ", periodic='y'"])
def test_a_front_that_has_straightened_in_a_channel_travels(sides):
    mesh = f"lower=[0, 0], upper=[60, 4], cells=[120, 8]{sides}"
    outcome, _ = ended(bistable(0.3), "u='x < 8 + y/2'", mesh=mesh, time=until(100))
    assert outcome == ks.Outcome("travelling", 1, speed=pytest.approx(0.4 / 2**0.5, rel=5e-3))


def test_a_shortened_last_step_does_not_change_a_fronts_speed():
    mesh = "lower=0, upper=150, cells=300"
    whole, shortened = (
        ended("species.u.growth='u*(1 - u)'", "u='x < 5'", mesh=mesh, time=f"dt=0.3, end={end}")[0]
        for end in (50.1, 50)
    )
    assert shortened.outcome == "travelling" and shortened.speed == pytest.approx(whole.speed, rel=2e-3)


def test_a_faint_ripple_is_no_peak_where_a_signed_oscillation_passes_through_0():
    model = "signals.v={signed=true, production='w', diffusion=0}"
    model += ", signals.w={signed=true, production='-v', diffusion=0}"
    outcome, _ = ended(
        model, "v='1 + 2e-4*cos(pi*x)', w='2e-4*cos(pi*x)'", mesh="cells=8", time=until(40, 1e-5)
    )
    assert (outcome.outcome, outcome.peaks) == ("oscillating", None)


@pytest.mark.parametrize(("end", "outcome"), [(50, "unsettled"), (1000, "extinct")])
def test_a_release_that_has_spread_out_is_extinct_only_once_its_cells_have_died(end, outcome):
    """By t = 50 the peak has fallen by a factor of 4000, and 61% of the cells are alive."""
    model, mesh = "species.u={diffusion=100, growth='-0.01*u'}", "lower=0, upper=500, cells=250, radial=2"
    assert ended(model, "u='x < 3'", mesh=mesh, time=until(end))[0].outcome == outcome


def test_the_errors_of_loose_steps_do_not_pass_for_a_longer_period():
    model, mesh = "signals.v={production='1 + 0.1*sin(2*pi*t)', decay=1}", "lower=0, upper=4, cells=40"
    found, _ = ended(model, "v='1 + 0.5*cos(pi*x/4)'", mesh=mesh, time="dt=0.04, end=40, tolerance=0.01")
    assert found.period is None or found.period == pytest.approx(1, rel=0.02)


def test_a_fading_drift_does_not_bias_the_period():
    """The rises alone would give 0.9991."""
    times = np.linspace(0, 5, 400)
    means = np.sin(2 * np.pi * times) + 0.1 * np.exp(-times)
    assert steady_period(times, means[:, None], since=10 / 3, tolerance=1e-4) == pytest.approx(1, abs=4e-4)
