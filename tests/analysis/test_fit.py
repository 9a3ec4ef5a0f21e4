"""Fits to data that are made up here, from exact solutions or from SciPy's, with seeded noise."""

import json
import os
import signal
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from support import spawn_cli, typed_case

import ks_firedrake as ks

MODE = """
model = {parameters = {D = 3e-10, r = 1e-5}, species.u = {diffusion = "D", growth = "r*u"}}
mesh = {lower = [0], upper = [1e-3], cells = 100}
initial = {u = "1e12*(1 + a*cos(1000*pi*x))", parameters.a = 0.2}
scheme.name = "vertex"
time = {dt = 1, end = 2000, tolerance = 1e-4}
fit = {data = "counts.csv", columns = {t = "Time (s)", u = "Cells"}, free = ["D", "r", "a"]}
"""
ROUGH = ["mesh.cells=10", "time.dt=100", "time.tolerance=0.03"]


def mode(where, D, r, a):
    t, x = where
    return 1e12 * np.exp(r * t) * (1 + a * np.exp(-D * (1000 * np.pi) ** 2 * t) * np.cos(1000 * np.pi * x))


def write_mode():
    t, x = (np.ravel(part) for part in np.meshgrid([300, 1000, 2000], np.linspace(0, 1e-3, 15)))
    u = mode((t, x), 1e-10, 1e-4, 0.6) + 1e10 * np.random.default_rng(0).standard_normal(len(t))
    rows = "".join(f"{row[0]},{row[1]},{row[2]}\n" for row in zip(t, x, u))
    Path("counts.csv").write_text(f"Time (s),x,Cells\n{rows}500,0,\n")
    Path("mode.toml").write_text(MODE)
    return curve_fit(mode, (t, x), u, [1e-10, 1e-4, 0.6])


def test_the_command_agrees_with_a_fit_of_the_exact_solution(cli, tmp_path):
    best, covariance = write_mode()
    assert "standard error" in cli("fit", "mode.toml", "-o", "out").out
    found = json.loads(Path("out/fit.json").read_text())
    values, errors = (
        [each[key] for each in found["parameters"].values()] for key in ("value", "standard_error")
    )
    np.testing.assert_allclose(values, best, rtol=5e-4)
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=5e-3)
    assert found["correlations"]["D"]["a"] == pytest.approx(
        covariance[0, 2] / (errors[0] * errors[2]), rel=1e-2
    )
    assert found["converged"] and not found["notes"] and Path("out/fit.png").exists()
    assert ks.load_run("out").sample("u", 1000, 0.0) == pytest.approx(mode((1000, 0), *best), rel=1e-4)
    assert float(ks.load_case("out/case.toml").parameters["a"]) == values[2]
    spawn_cli(
        tmp_path,
        "fit",
        "out/case.toml",
        "--set",
        "initial.parameters.a=0.59",
        "-o",
        "two",
        "--no-plots",
        ranks=2,
    )
    on_two = json.loads(Path("two/fit.json").read_text())["parameters"]["D"]
    assert on_two == pytest.approx(found["parameters"]["D"], rel=1e-4)


def chemotaxis(D, chi, decay, times, cells=200):
    """By central differences in space, and SciPy's BDF."""
    x = (np.arange(cells) + 0.5) * 4 / cells

    def rates(t, fields):
        u, v = fields.reshape(2, -1)
        fluxes = np.array([D * np.diff(u) - chi * (u[1:] + u[:-1]) / 2 * np.diff(v), np.diff(v)])
        spreading = np.diff(np.pad(fluxes, ((0, 0), (1, 1)))) * (cells / 4) ** 2
        return (spreading + np.array([0 * u, u - decay * v])).ravel()

    start = np.append(1 + np.exp(-(x**2)), 0 * x)
    u, v = solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-8, atol=1e-10).y.reshape(
        2, cells, -1
    )
    return {"x": x[5::10, None], "t": np.array(times), "u": u[5::10], "v": v[5::10]}


def test_three_parameters_of_chemotaxis_from_a_factor_of_three_off():
    truth, noise = {"k0": 0.5, "k1": 2.0, "k3": 1.5}, np.random.default_rng(1)
    data = chemotaxis(*truth.values(), [0.3, 1, 2])
    data["u"] += 0.05 * noise.standard_normal(data["u"].shape)
    data["v"] += 0.002 * noise.standard_normal(data["v"].shape)
    settings = [
        "mesh={lower=[0], upper=[4], cells=100}",
        "initial={u='1 + exp(-x^2)', v=0}",
        "scheme={name='vertex'}",
    ]
    case = ks.load_case("one-bulge", [*settings, "time={dt=0.01, end=2, tolerance=1e-3}"])
    result = ks.fit(case, data, {"k0": 1.5, "k1": 2 / 3, "k3": 4.5}, progress=False)
    assert result.converged and result.rms_residuals == pytest.approx({"u": 0.05, "v": 0.002}, rel=0.25)
    for name, value in truth.items():
        assert (
            abs(result.parameters[name].value - value)
            < 3 * result.parameters[name].standard_error
            < 0.15 * value
        )


LINE = {"t": np.array([[0.5], [1], [2]]), "x": np.array([0.2, 0.7])}


def uniform(growth, dt=0.01):
    """For `fit`: a function of the parameters that makes a simulation of du/dt = growth."""
    mesh = ks.box_mesh(0, 1, 2)

    def simulate(**parameters):
        model = ks.Model(
            {
                "u": ks.Species(
                    growth=lambda u, t: growth(u, t, **{k: fd.Constant(v) for k, v in parameters.items()})
                )
            }
        )
        return ks.Simulation(ks.VertexScheme(model, mesh), {"u": 1}, dt, tolerance=1e-3)

    return simulate


def test_parameters_that_the_data_cannot_tell_apart():
    data = LINE | {"u": 1.25 ** (-4 * LINE["t"]) + np.array([0.01, -0.01])}
    result = decay_fit("growth='-a*b*u'", {"a": 2, "b": 1, "idle": 1}, data)
    assert result.values["a"] * result.values["b"] == pytest.approx(1, rel=1e-3)
    assert all(each["standard_error"] is None for each in result.as_json()["parameters"].values())
    assert "cannot tell a and b apart" in str(result) and "do not depend on idle" in str(result)


def test_a_trial_that_blows_up_is_stepped_back_from():
    tried = []

    def simulate(a):
        tried.append(a)
        return uniform(lambda u, t, a: a * u**2)(a=a)

    result = ks.fit(simulate, LINE | {"u": 1 / (1 - 0.45 * LINE["t"])}, {"a": 0.3}, progress=False)
    assert max(tried) > 0.5 and result.converged and result.values["a"] == pytest.approx(0.45, rel=1e-3)


def test_the_time_of_a_dose_is_found():
    simulate = uniform(lambda u, t, start: -u * fd.conditional(t > start, 1, 0))
    result = ks.fit(
        simulate, LINE | {"u": np.exp(-np.maximum(LINE["t"] - 0.8, 0))}, {"start": 0.3}, progress=False
    )
    assert result.values["start"] == pytest.approx(0.8, rel=1e-3)


def test_bounds_signs_and_weights():
    simulate = uniform(lambda u, t, a: a, dt=0.5)  # any step is exact
    data = LINE | {"u": 1 + LINE["t"] * np.array([-0.1, -0.4]), "trust": np.array([1, 2**0.5])}

    def fitted(**options):
        return ks.fit(simulate, data, {"a": 0.1}, progress=False, **options)

    assert 0 < fitted().values["a"] < 1e-3
    assert fitted(bounds={"a": (-1, 1)}).values["a"] == pytest.approx(-0.25, rel=1e-4)
    assert fitted(bounds={"a": (-1, 1)}, weights={"u": "trust"}).values["a"] == pytest.approx(-0.3, rel=1e-4)
    assert "a has ended on a bound" in str(fitted(bounds={"a": (-0.1, 1)}))


def test_an_interrupted_fit_keeps_its_best_values(cli, monkeypatch):
    write_mode()
    printed = []

    def interrupt(result):
        printed.append(result.values)
        if len(printed) == 2:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr("ks_firedrake.commands.fit.print_progress", interrupt)
    assert "interrupted" in cli("fit", "mode.toml", "-o", "out", time__tolerance=0.03, status=130).out
    found = json.loads(Path("out/fit.json").read_text())
    assert not found["converged"] and found["parameters"]["D"]["value"] == printed[1]["D"] != printed[0]["D"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fit.free=['d']", "Did you mean 'D'"),
        ("fit.columns.u=Cels", "Did you mean 'Cells'"),
        ("fit.columns.t=false", "has no column for t"),
        ("fit.bounds.D=[1, 2]", "must hold the first guess"),
        ("time.start=400", "the data begin at t = 300"),
        ("mesh.upper=[5e-4]", "lies outside the mesh"),
        ("fit=", "needs data and free parameters"),
    ],
)
def test_refusals(cli, setting, message):
    write_mode()
    assert message in cli("fit", "mode.toml", "--set", setting, status=2).err


DECAY = {"t": np.array([[0.25], [0.5], [1]]), "x": np.array([0, 1])}
DECAY["u"] = np.exp(-DECAY["t"]) + 0.005 * np.random.default_rng(2).standard_normal((3, 2))


def decay_fit(growth, guesses, data=DECAY, **options):
    parameters = ", ".join(f"{name}={guess}" for name, guess in guesses.items())
    model = f"parameters={{{parameters}}}, species.u={{{growth}}}"
    case = typed_case(model, "u=1", mesh="cells=2", time="dt=0.25, end=1")
    return ks.fit(case, data, list(guesses), progress=False, **options)


@pytest.mark.parametrize(
    ("guess", "bounds"),
    [(0, None), (0, (0, 1e9)), (1e-8, (-5, 5)), (1e-20, None), (1e6, None), (-3, (-1e12, 1e12))],
)
def test_neither_the_guess_nor_the_bounds_matter(guess, bounds):
    """Backward Euler's steps have a closed form."""
    times = DECAY["t"].repeat(2)
    (best,), ((variance,),) = curve_fit(lambda t, k: (1 + 0.25 * k) ** (-t / 0.25), times, DECAY["u"].ravel())
    result = decay_fit("growth='-k*u'", {"k": guess}, bounds={"k": bounds} if bounds else None)
    assert result.converged and not result.notes and result.values["k"] == pytest.approx(best, rel=1e-5)
    assert result.parameters["k"].standard_error == pytest.approx(variance**0.5, rel=1e-3)


def test_rates_that_are_all_far_too_large_are_brought_down_together():
    data = DECAY | {"u": 0.5 + 0.5 * 1.5 ** (-DECAY["t"] / 0.25) + 0 * DECAY["x"]}
    result = decay_fit("growth='a - b*u'", {"a": 1e8, "b": 1e9}, data)
    assert result.values == pytest.approx({"a": 1, "b": 2}, rel=1e-4)


def test_a_parameter_without_effect_gets_that_note_alone_after_few_runs():
    result = decay_fit("growth='-u', diffusion='D'", {"D": 1})
    assert result.notes == ["the data do not depend on D at any value that was tried, so it is undetermined."]
    assert result.converged and result.runs < 30


def test_a_parameter_that_matters_in_a_window_alone_is_found():
    result = decay_fit("growth='-2*exp(-log(K)^2/4)*u'", {"K": 1e9})
    assert result.converged and result.rms_residuals["u"] < 0.01


@pytest.mark.quick
def test_a_search_does_not_drift_along_a_flat_direction():
    result = decay_fit("growth='-a*b^3*u'", {"a": 3, "b": 1})
    assert result.converged and result.values == pytest.approx({"a": 1.14, "b": 1}, rel=0.02)


def test_a_small_part_in_a_flat_direction_leaves_a_parameter_open():
    """Only a + b and b*c matter. The first hardly depends on b, which can still take any value up to 1."""
    t = np.repeat([0.25, 0.5, 0.75, 1], 3)
    exact = 0.001 / 1.001 + (1 - 0.001 / 1.001) * (1 + 0.25 * 1.001) ** (-t / 0.25)
    data = {"t": t, "x": 0, "u": exact + 1e-6 * np.random.default_rng(0).standard_normal(t.shape)}
    result = decay_fit("growth='b*c - (a + b)*u'", {"a": 1.2, "b": 0.001, "c": 1}, data)
    assert result.converged and "cannot tell a, b and c apart. Fix one" in str(result)
    assert [parameter.standard_error for parameter in result.parameters.values()] == [np.inf] * 3


def test_errors_cover_the_values_at_the_far_end_of_a_plateau():
    """For a large K only V/K matters, and A seems well determined. A small K fits too, with another A."""

    def exact(V, K, A):
        levels = [A]
        for _ in range(8):
            levels.append(levels[-1] / (1 + V / (K + levels[-1]) / 8))
        return np.repeat(levels[4:], 4)

    measured = exact(1e6, 1e6, 1) + 0.01 * np.random.default_rng(0).standard_normal(20)
    data = {"t": np.repeat(np.arange(4, 9) / 8, 4), "x": 0, "u": measured}
    model = "parameters={V=1e6, K=1e6, A=1}, signals.u.decay='V/(K + u)'"
    case = typed_case(model, "u='A'", mesh="cells=2", time="dt=0.125, end=1")
    result = ks.fit(case, data, ["V", "K", "A"], progress=False)
    found, least = result.parameters["A"], np.sum((result.model - measured) ** 2)
    assert "A has a widened standard error" in str(result)
    for K in (0.01, 0.1, 1, 10):
        (V, A), _ = curve_fit(lambda _, V, A, K=K: exact(V, K, A), None, measured, [K + 1, 1])
        rise = (np.sum((exact(V, K, A) - measured) ** 2) / least - 1) * 17
        assert abs(A - found.value) < 1.2 * found.standard_error * max(rise, 1) ** 0.5


def test_a_search_that_ends_short_of_a_minimum_gives_no_errors():
    result = decay_fit("growth='-k*u', mobility='u*sqrt(1 - 2*k)'", {"k": 0.1})
    assert not result.converged and np.isnan(result.parameters["k"].standard_error)
    assert "short of a minimum" in str(result)


def test_the_notes_of_the_best_run_are_given_once(cli):
    Path("sink.csv").write_text("t,x,v\n0.25,0,0.74\n0.5,0,0.51\n2,0,0\n")
    case = {"model": "{parameters.k=0.3, signals.v={production='-k', decay=0}}", "initial": "{v=1}"}
    case |= {"mesh": "{lower=[0], upper=[1], cells=2}", "time": "{dt=0.25, end=2}", "fit": "{free=['k']}"}
    said = cli("fit", "one-bulge", "-o", "out", "--no-plots", **case, fit__data="sink.csv").out
    (note,) = json.loads(Path("out/fit.json").read_text())["notes"]
    assert "v has reached 0" in note and said.count("v has reached 0") == 1


def test_a_parameter_that_the_data_only_bound_is_not_called_idle():
    result = decay_fit("growth='-k*u'", {"k": 1e9}, DECAY | {"u": 0 * DECAY["u"] - 0.01})
    (note,) = result.notes
    assert "the data only bound k: any value above" in note


def test_a_guess_on_a_bound_is_not_moved_to_where_the_model_fails():
    result = decay_fit("growth='-k*u', mobility='u*(1 - u/K)'", {"k": 2, "K": 1.05}, bounds={"K": (0, 1.05)})
    assert result.converged and result.values == pytest.approx({"k": 1.14, "K": 1.05}, rel=0.02)


def test_fields_measured_at_different_rates_are_drawn(cli):
    rows = "".join(
        f"{t:.2f},0.5,{np.exp(-t) if t in (0.34, 1) else ''},{1 - np.exp(-t)}\n"
        for t in np.arange(1, 52) / 50
    )
    Path("two.csv").write_text("t,x,u,v\n" + rows)
    model = "{parameters.k=1.1, species.u.growth='-k*u', signals.v={production='k*u', decay=0}}"
    case = {"model": model, "initial": "{u=1, v=0}", "mesh": "{lower=[0], upper=[1], cells=2}"}
    said = cli(
        "fit",
        "one-bulge",
        "-o",
        "out",
        fit="{free=['k']}",
        fit__data="two.csv",
        time="{dt=0.02, end=1}",
        **case,
    ).out
    assert "read 2 values of u, 51 values of v at 51 times from 0.02 to 1.02" in said
    assert "standard error" in said and Path("out/fit.png").exists()


def test_weights_that_are_all_0_are_refused():
    with pytest.raises(ks.InputError, match="all are 0"):
        decay_fit("growth='-k*u'", {"k": 1}, weights={"u": 0})


def test_workers_change_no_result(cli, shared_workers):
    write_mode()
    cases = (ks.load_case("mode.toml", ROUGH) for _ in range(2))
    alone, shared = (ks.fit(case, workers=count, progress=False) for case, count in zip(cases, (1, 2)))
    assert shared.values == pytest.approx(alone.values, rel=1e-9) and shared.runs == alone.runs
