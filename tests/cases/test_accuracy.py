"""`run --accuracy` against known answers, and where it must not claim one."""

import json
from pathlib import Path

import numpy as np
import pytest
from gmsh_meshes import write_gmsh
from scipy.integrate import solve_ivp
from scipy.special import erf
from support import CASES

import ks_firedrake as ks


def case(species, mesh, initial, end, rest=""):
    lines = [f"model.species.u = {species}", f"mesh = {mesh}", f"initial.u = '{initial}'", rest]
    return "\n".join([*lines, f"time = {{dt = {end / 10}, end = {end}}}"])


LINE, SQUARE = "{lower = [-10], upper = [10], cells = 10}", "{lower = [0, 0], upper = [1, 1], cells = 3}"
KNOWN = {
    "Fisher's wave": (
        case("{growth = '6*u*(1 - u)'}", LINE, "(1 + exp(x + 3))^-2", 1),
        1e-4,
        lambda x: (1 + np.exp(x - 2)) ** -2,
    ),
    "Barenblatt": (
        case("{diffusion = '2*u'}", LINE, "max(1 - x^2/12, 0)", 7),
        1e-3,
        lambda x: np.maximum(1 - x**2 / 48, 0) / 2,
    ),
    "a drift with dg": (
        case("{external = 'x^2/2'}", LINE, "exp(-(x - 2)^2/2)", 1, "scheme.name = 'dg'"),
        1e-2,
        lambda x: np.exp(-((x - 2 / np.e) ** 2) / 2),
    ),
    "a mode in SI units": (
        case(
            "{diffusion = 1e-10, growth = '1e-4*u'}",
            "{lower = [0, 0], upper = [1e-3, 1e-3], cells = 3}",
            "1e12*(1 + cos(2000*pi*x)*cos(1000*pi*y))",
            200,
        ),
        3e-3,
        lambda x, y: (
            1e12
            * np.exp(0.02)
            * (1 + np.exp(-0.1 * np.pi**2) * np.cos(2000 * np.pi * x) * np.cos(1000 * np.pi * y))
        ),
    ),
    "a carried wave": (
        case(
            "{diffusion = 0.02, velocity = [1, 0.5]}",
            "{lower = [0, 0], upper = [1, 1], cells = 8, periodic = ['x', 'y']}",
            "1 + sin(2*pi*(x + y))",
            0.5,
        ),
        1e-2,
        lambda x, y: 1 + np.exp(-0.08 * np.pi**2) * np.sin(2 * np.pi * (x + y - 0.75)),
    ),
    "a patch, whose error falls erratically": (
        case("{diffusion = 0.01}", "{lower = [0], upper = [10], cells = 40}", "abs(x - 4.3) < 0.11", 2),
        1e-3,
        lambda x: (erf((x - 4.19) / 0.08**0.5) - erf((x - 4.41) / 0.08**0.5)) / 2,
    ),
    "a jump that stays": (
        case(
            "{diffusion = 0, growth = 'u*(1 - u)'}",
            "{lower = [0], upper = [1], cells = 32}",
            "0.1*(x < 0.3)",
            2,
        ),
        2e-2,
        lambda x: (x < 0.3) / (1 + 9 * np.exp(-2)),
    ),
    "a disk": (
        case("{growth = '16*(x^2 + y^2)', boundary.1 = 0}", "{shape = 'disk', cells = 4}", "0", 3),
        1e-2,
        lambda x, y: 1 - (x**2 + y**2) ** 2,
    ),
}


def searched(cli, path, accuracy, status=0, **settings):
    settings = {"output__frames": 1} | settings
    printed = cli(
        "run", path, "--accuracy", accuracy, "-o", "out", "--no-plots", status=status, **settings
    ).out
    found = json.loads(Path("out/accuracy.json").read_text())
    assert found["reached"] == (status == 0) == ("NOT reached" not in printed)
    return found | {"printed": printed}


def true_error(name, exact):
    nodes, values = ks.load_run("out").arrays(name)
    return np.linalg.norm(values - exact(*nodes.T)) / np.linalg.norm(exact(*nodes.T))


@pytest.mark.parametrize("name", KNOWN)
def test_the_true_error_is_what_was_asked_for(cli, name):
    text, accuracy, exact = KNOWN[name]
    Path("a.toml").write_text(text)
    found = searched(cli, "a.toml", accuracy)
    assert accuracy / 100 < true_error("u", exact) < 2 * accuracy and found["error"] <= accuracy
    again = ks.load_case("out/case.toml")
    if name == "a mode in SI units":  # one repetition shows that the stored case gives the stored run
        stored = ks.load_run("out").diagnostics["u_max"][-1]
        assert again.simulation().run(again.end)[-1]["u_max"] == pytest.approx(stored, rel=accuracy)
    assert (again.resolved["mesh"]["cells"], again.time.tolerance) == (found["cells"], found["tolerance"])


def weak_pattern(modes=64):
    """By a cosine series, with SciPy's LSODA."""
    k, x = np.pi * np.arange(modes), (np.arange(2 * modes) + 0.5) / (2 * modes)
    cosines, sines = np.cos(np.outer(x, k)), np.sin(np.outer(x, k))
    weights = np.where(k > 0, 2, 1) / len(x)
    block = np.where(k > 0, 2, 1) * (0.6 * np.sinc(0.6 * k / np.pi) - 0.3 * np.sinc(0.3 * k / np.pi))

    def rates(t, series):
        a, b = series.reshape(2, -1)
        n, slope = cosines @ a, -sines @ (k * b)
        da = -0.001 * k**2 * a + weights * (-3.8 * k * ((n * slope) @ sines) + 2.64 * (n * (1 - n)) @ cosines)
        return np.append(da, -(k**2 + 3) * b + weights * ((3 * n / (n + 1)) @ cosines))

    start = np.append((k == 0) + 0.05 * block, 0.5 * ((k == 0) + 0.0005 * block))
    last = solve_ivp(rates, (0, 200), start, "LSODA", [200], rtol=1e-8, atol=1e-11).y[:modes, 0]
    return lambda x: np.cos(np.outer(x, k)) @ last


@pytest.mark.parametrize("settings", [{}, {"scheme__name": "dg"}])
def test_a_weak_instability_is_not_missed(cli, settings):
    searched(cli, CASES / "stability/weak-instability.toml", 1e-2, **settings)
    assert true_error("n", weak_pattern()) < 2e-2


def test_noise_is_not_called_accurate(cli):
    found = searched(
        cli, "porous-medium", 1e-2, status=1, initial__u="1 + random()", time__end=0.1, mesh__cells=20
    )
    assert "random()" in found["reason"] and found["error"] is None and found["error_in_time"] < 1e-2


def test_nor_is_a_collapse(cli):
    found = searched(cli, "radial-collapse", 1e-2, status=1, time__stop_at_density=1e7)
    assert "collapses" in found["reason"] and found["error"] is None


def test_nor_chaos(cli, monkeypatch):
    monkeypatch.setattr("ks_firedrake.studies.accuracy._PATIENCE", 1)  # each further try doubles the time
    Path("lorenz.toml").write_text(
        "mesh = {lower = [0], upper = [1], cells = 1}\ntime = {dt = 0.01, end = 14}\n"
        "initial = {a = 0.01, b = 0.01, c = 15}\n[model.signals]\n"
        "a = {production = '10*(b - a)', signed = true}\n"
        "b = {production = 'a*(28 - c) - b', signed = true}\n"
        "c = {production = 'a*b - 8/3*c', signed = true}\n"
    )
    assert "chaos" in searched(cli, "lorenz.toml", 0.05, status=1)["reason"]


def test_a_field_that_ends_at_a_zero_crossing_is_no_chaos(cli):
    signal = "model.signals.v = {signed = true, production = 'cos(t)'}\ninitial.v = 0"
    Path("a.toml").write_text(case("{}", LINE, "1", np.pi, signal))
    assert "v ends near 0" in searched(cli, "a.toml", 1e-3, status=1)["reason"]


def test_nor_a_mesh_from_a_file(cli, tmp_path):
    mesh = write_gmsh(tmp_path / "dish.msh", groups="none")
    found = searched(cli, "consumption", 1e-2, status=1, mesh=f"{{file='{mesh}'}}", time__end=0.01)
    assert "from a file" in found["reason"] and found["error"] > 1e-2


def test_nor_what_memory_cannot_hold(cli):
    Path("a.toml").write_text(case("{}", SQUARE, "1 + cos(pi*x)", 1e-9))
    found = searched(cli, "a.toml", 1e-8, status=1, scheme__name="dg")
    assert "memory" in found["reason"] and found["error"] > 1e-8


def test_meshes_that_would_sample_a_block_alike_do_not_agree_on_a_wrong_mass(cli):
    Path("a.toml").write_text(case("{}", "{lower = [0], upper = [10], cells = 64}", "3 < x < 5", 5))
    searched(cli, "a.toml", 1e-3)
    k = np.pi * np.arange(1, 20) / 10
    series = 0.2 * (np.sin(5 * k) - np.sin(3 * k)) / k * np.exp(-5 * k**2)
    assert true_error("u", lambda x: 0.2 + np.cos(np.outer(x, k)) @ series) < 1e-3


def test_a_point_source_is_resolved_before_its_place_is_trusted(cli):
    """The meshes of 8, 16 and 32 cells all put it at x = 0.5."""
    source = "{growth = '250*(abs(x - 0.51) < 0.002)', boundary = {1 = 0, 2 = 0}}"
    Path("a.toml").write_text(case(source, "{lower = [0], upper = [1], cells = 32}", "x*(1 - x)*2", 1))
    assert searched(cli, "a.toml", 2e-3)["cells"] > 250
    assert true_error("u", lambda x: np.minimum(0.49 * x, 0.51 * (1 - x))) < 2e-3


def test_the_error_of_a_fluid_counts(cli):
    """The cells are uniform on any mesh. The force drives a shear flow with the speed sin(2πy)."""
    fluid = "model.fluid.force = ['4*pi^2*sin(2*pi*y)', 0]"
    mesh = "{lower = [0, 0], upper = [1, 1], cells = 4, periodic = ['x']}"
    Path("a.toml").write_text(case("{velocity = 'fluid'}", mesh, "1", 0.01, fluid))
    found = searched(cli, "a.toml", 2e-2)
    nodes, velocity = ks.load_run("out").arrays("fluid_velocity")
    exact = np.sin(2 * np.pi * nodes[:, 1])
    assert found["error"] / 5 < np.linalg.norm(velocity[:, 0] - exact) / np.linalg.norm(exact) < 2e-2


def test_a_pulse_that_coarse_meshes_smear_on_its_way_is_no_chaos(cli):
    mesh = "{lower = [-3], upper = [3], cells = 60}"
    Path("a.toml").write_text(case("{external = 'x^2/2', diffusion = 1e-3}", mesh, "exp(-(x - 2)^2/0.02)", 2))
    searched(cli, "a.toml", 0.03)
    variance = 1e-3 + 9e-3 * np.exp(-4)
    peak, centre = (0.01 / variance) ** 0.5, 2 * np.exp(-2)
    assert true_error("u", lambda x: peak * np.exp(-((x - centre) ** 2) / (2 * variance))) < 0.03


def test_a_narrow_inoculum_is_no_chaos(cli):
    """Meshes that are too coarse for it agree better than the first ones that sample it."""
    inoculum = "1 + 100*exp(-((x - 0.33)/0.002)^2)"
    Path("a.toml").write_text(case("{}", "{lower = [0], upper = [1], cells = 32}", inoculum, 0.1))
    searched(cli, "a.toml", 1e-2)
    k = np.pi * np.arange(1, 9)
    series = 0.4 * np.pi**0.5 * np.cos(0.33 * k) * np.exp(-0.1 * k**2)
    assert true_error("u", lambda x: 1 + 0.2 * np.pi**0.5 + np.cos(np.outer(x, k)) @ series) < 1e-2


def schnakenberg(end, cells=1600):
    """The field u of the case below, by finite differences with SciPy's LSODA."""
    x = np.linspace(0, 400, cells + 1)

    def rates(_, y):
        fields = y.reshape(-1, 2)
        u, v = fields.T
        laplacians = np.diff(np.pad(fields, [(1, 1), (0, 0)], "reflect"), 2, axis=0) / x[1] ** 2
        change = laplacians * [1, 10] + np.transpose([0.1 - u + u**2 * v, 0.9 - u**2 * v])
        change[0, 0] = 0
        return change.ravel()

    start = np.transpose([1 + 0.05 * np.exp(-x / 50) * (x > 0), np.full(len(x), 0.9)]).ravel()
    u = solve_ivp(rates, (0, end), start, "LSODA", [end], rtol=1e-7, atol=1e-9, lband=2, uband=2).y[::2, 0]
    return lambda places: np.interp(places, x, u)


def test_a_pattern_that_the_first_meshes_cannot_hold_is_reached(cli):
    """The wavelength is 11, and a cell is 12.5 wide."""
    v = "model.species.v = {diffusion = 10, growth = '0.9 - u^2*v'}\ninitial.v = 0.9"
    u, mesh = "{growth = '0.1 - u + u^2*v', boundary.1 = 1}", "{lower = [0], upper = [400], cells = 32}"
    Path("a.toml").write_text(case(u, mesh, "1 + 0.05*exp(-x/50)", 160, v))
    searched(cli, "a.toml", 0.04)
    assert true_error("u", schnakenberg(160)) < 0.04 < true_error("u", np.ones_like) / 2


@pytest.mark.quick
def test_runs_with_the_same_steps_do_not_show_an_error_of_0(cli):
    """max_dt limits every step, at any tolerance."""
    Path("a.toml").write_text(case("{growth = 'u'}", "{lower = [0], upper = [1], cells = 32}", "1", 1))
    found = searched(cli, "a.toml", 0.1, time__order=1, time__dt=1 / 64, time__max_dt=1 / 64)
    assert found["error_in_time"] == pytest.approx(true_error("u", lambda x: np.e + 0 * x), rel=0.6)


def test_meshes_that_refinement_has_capped_prove_nothing(cli):
    Path("a.toml").write_text(case("{}", "{lower = [0], upper = [1], cells = 32}", "exp(-1e4*x^2)", 1e-5))
    found = searched(cli, "a.toml", 1e-2, status=1, refine__max_unknowns=36)
    assert "refine.max_unknowns" in found["reason"] and found["error"] is None


def test_a_signal_that_has_fallen_to_round_off_is_no_chaos(cli):
    v = "model.signals.v = {tau = 0, production = 'u'}"
    mesh = "{lower = [0], upper = [1], cells = 32}"
    Path("a.toml").write_text(case("{sensitivity.v = 1}", mesh, "1 + 0.5*cos(pi*x)", 10, v))
    searched(cli, "a.toml", 1e-2)
    assert true_error("u", np.ones_like) < 1e-8


def test_meshes_that_all_flatten_a_wave_do_not_reach_the_accuracy(cli, monkeypatch):
    """Without diffusion the wave lasts, but upwinding leaves e^-20 of it or less on these meshes."""
    monkeypatch.setattr("ks_firedrake.studies.accuracy._MOST_HALVINGS", 0)
    ring, flux = "{lower = [0], upper = [1], cells = 32, periodic = 'x'}", "scheme.flux = 'upwind'"
    Path("a.toml").write_text(case("{diffusion = 0, velocity = [1]}", ring, "2 + sin(4*pi*x)", 10, flux))
    assert "numerical diffusion flattens u" in searched(cli, "a.toml", 1e-2, status=1)["reason"]


def test_ripples_after_a_switch_get_no_note_once_the_accuracy_is_reached(cli):
    mesh = "{lower = [0], upper = [0.01], cells = 40}"
    text = case("{diffusion = 1e-9, boundary.1 = 't > 300'}", mesh, "0", 900)
    Path("case.toml").write_text(text.replace("species", "signals"))
    printed = cli("run", "case.toml", "--accuracy", 1e-3, "--no-plots").out
    assert "degree = 4" in printed.splitlines()[-1] and "does not resolve" not in printed
    assert "does not resolve" in cli("run", "output/case/case.toml", "--no-plots", "-o", "again").out
