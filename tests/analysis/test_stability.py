"""The steady state that is analysed, the domain's own modes, and the scheme's rate for them."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from scipy.special import jnp_zeros
from support import CASES, run_case

import ks_firedrake as ks
from ks_firedrake.studies import onset
from ks_firedrake.studies.sweep import Plan

WAVE = CASES / "stability" / "wave.toml"


@pytest.fixture
def check(cli):
    def stability(name, **settings):
        case = CASES / "stability" / f"{name}.toml"
        said = cli("check", case if case.exists() else name, "--no-plots", **settings).out
        return said.partition("Linear stability")[2]

    return stability


def number(pattern, text):
    return float(re.search(pattern + r" ([-+.\de]*\d)", text)[1])


def test_the_steady_state_is_the_one_that_the_data_reach(check):
    assert "u = 0\n  stable" in check("allee")
    assert "u = 0\n  stable" in check("allee", initial__u=0.29)
    assert "u = 1\n  stable" in check("allee", initial__u=0.31)
    assert "u = 1e+18\n  stable" in check("allee", initial__u=0.31e18, model__parameters__U=1e18)
    assert "k = 0" in check("allee", initial__u=0.3, mesh__cells=2, mesh__upper=[2])


def test_the_steady_state_keeps_the_datas_totals(check):
    assert "a = 0.0909091, b = 0.909091, s = 0.0909091\n  stable" in check(CASES / "switching.toml")
    assert "u = 1.01, v = 0\n" in check(CASES / "yield.toml")
    assert "u = 4, v = 2\n" in check(CASES / "elliptic-square.toml")
    assert "no constant steady state" in check(CASES / "elliptic-pair.toml")


@pytest.mark.parametrize("length", [1e-6, 1, 1e5])
def test_lengths_in_any_unit(check, length):
    """The rate is the largest of −1 − k² + ½ ± √(¼ + 5k²), at k² = 1.2."""
    said = check("long-lengths", model__parameters__L=length, mesh__upper=[10 * length])
    assert number("fastest: k =", said) == pytest.approx(1.2**0.5 / length, rel=0.01)
    assert number("growth rate", said) == pytest.approx(0.8, rel=0.01)


def test_si_units(check):
    said = check("si-units")
    assert number("fastest: k =", said) == pytest.approx(3530, rel=2e-3)
    assert number("growth rate", said) == pytest.approx(1.37e-3, rel=5e-3)


def test_a_ring_has_half_the_modes_of_an_interval(check):
    assert "no mode grows. Its nearest has k = 1," in check("ring")
    assert number("fastest mode: k =", check("ring", mesh__periodic="[]")) == 0.5


def test_a_disk_has_bessels_modes(check):
    first = jnp_zeros(1, 1)[0]
    small, large = (
        check("ring", mesh=f"{{shape='disk', radius={f * first / 0.8}, cells=24}}", initial__u=1)
        for f in (0.97, 1.2)
    )
    assert "no mode grows" in small
    assert number("fastest mode: k =", large) == pytest.approx(0.8 / 1.2, rel=0.01)


def test_a_coarse_disk_is_compared_with_the_true_mode_and_not_with_itself(check):
    """On six cells across, the mesh's own wavenumber for this mode is 4% too low."""
    radius = jnp_zeros(2, 1)[0] / 0.55
    said = check(
        "ring", mesh=f"{{shape='disk', radius={radius}, cells=6}}", initial__u=1, scheme__name="vertex"
    )
    assert number("fastest mode: k =", said) == pytest.approx(0.55, rel=3e-3)
    true, own = (
        number(words, said.partition("fastest mode")[2]) for words in ("growth rate", "on this mesh:")
    )
    assert own != pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize("B", [3, 6])
def test_the_uniform_mode_counts(check, B):
    said = check("uniform-oscillation", model__parameters__B=B)
    assert f"u = 1, w = {B}" in said and "grows on any domain" in said
    assert number("growth rate", said) == pytest.approx(np.roots([1, 2 - B, 1]).real.max(), rel=1e-4)


def test_a_scheme_that_would_miss_the_instability_is_named(check):
    missed, seen = check("weak-instability"), check("weak-instability", scheme__name="vertex")
    assert "would miss the instability" in missed and "the mesh resolves" not in missed
    assert "would miss" not in seen


@pytest.mark.parametrize("scheme", ["dg", "vertex"])
def test_the_schemes_own_rate_is_the_one_that_a_run_shows(check, scheme):
    settings = {
        "mesh": "{lower=[0], upper=[3.2], cells=6}",
        "model__parameters__k1": 4,
        "scheme__name": scheme,
    }
    stated = number("on this mesh:", check("ring", initial__u=1, **settings))
    run = {"initial__u": "1 + 1e-6*cos(pi*x/3.2)", "time__order": 3, "time__dt": 0.01, "time__end": 2}
    rows = run_case(CASES / "stability/ring.toml", **settings, **run)[1]
    early, late = (row["u_max"] - row["u_min"] for row in (rows[100], rows[200]))
    assert np.log(late / early) == pytest.approx(stated, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-17, 0.37, 1e15])
def test_a_cycle_of_conversions_keeps_its_total(unit):
    """Round-off must not move the state along its family."""
    species = {
        "a": ks.Species(growth=lambda a, c: 0.7 * c - 0.3 * a),
        "b": ks.Species(growth=lambda a, b: (0.3 * a - 1.1 * b / unit) * unit),
        "c": ks.Species(growth=lambda b, c: 1.1 * b / unit - 0.7 * c),
    }
    state = ks.LinearStability(ks.Model(species), {"a": 1, "b": 0, "c": 0}).state
    shares = 1 / np.array([0.3, 1.1, 0.7])
    assert list(state.values()) == pytest.approx(shares / shares.sum() * [1, unit, 1], rel=1e-9, abs=0)


def test_an_unknown_field_is_refused():
    with pytest.raises(ks.InputError, match="unknown field 'U'"):
        ks.LinearStability(ks.models.keller_segel(), {"U": 5})


def test_a_rate_for_each_wavenumber():
    theory = ks.LinearStability(ks.models.keller_segel(k1=4, k3=0, tau=0), {"u": 1})
    np.testing.assert_allclose(theory.growth_rate(np.array([0, 1.0, 3.0])), [0, 3, -5], atol=1e-13)


def wave_rates(chi, d):
    """The rightmost eigenvalue of wave.toml, for each mode of its interval."""
    reactions = np.array([[-2 / 3, -1 / 3, 0], [-1 / 3, -2 / 3, 0], [1, 1, -5]])
    spreading = np.array([[5, 0, -chi * 2 / 3], [0, d, -0.1 * 2 / 3], [0, 0, 1]])
    squares = (np.arange(1, 12)[:, None, None] * np.pi / 6) ** 2
    return np.sort_complex(np.linalg.eigvals(reactions - squares * spreading))[:, -1]


def test_a_wave_instability_is_told_from_a_stationary_one(check):
    wave, stationary = (check("wave", model__parameters__d=d).partition("fastest mode")[2] for d in (0.1, 1))
    assert "a wave instability" in wave and "a stationary instability" in stationary
    assert number("frequency", wave) == pytest.approx(max(wave_rates(66, 0.1)).imag, rel=1e-4)
    assert "frequency" not in stationary


def test_each_kind_of_onset_is_a_line_of_its_own(monkeypatch):
    monkeypatch.setitem(onset._GRIDS, 2, (5, 1, 1e-3))  # a third of the usual points will do
    plan = Plan.of(ks.load_case(WAVE))
    in_this_process = SimpleNamespace(map=lambda function, tasks: [function(*task) for task in tasks])
    curves, kinds = onset.find_onset(plan.family, plan.keys, in_this_process)
    assert sorted(kinds) == ["stationary", "wave"]
    for curve, kind in zip(curves, kinds):
        for chi, d in curve:
            below, above = (max(wave_rates(chi * factor, d)) for factor in (0.9995, 1.0005))
            assert below.real < 0 < above.real and bool(above.imag) == (kind == "wave")


def test_a_band_ends_although_another_field_never_changes():
    species = {"u": ks.Species(sensitivity={"v": 5}), "w": ks.Species(diffusion=0)}
    model = ks.Model(species, {"v": ks.Signal(production=lambda u: u, decay=1)})
    assert ks.LinearStability(model, {}).instability().bands == [(0, pytest.approx(2))]


def test_a_slow_instability_is_not_lost_beside_a_fast_signal():
    model = ks.models.keller_segel(k0=1e-18, k1=5e-18)
    assert ks.LinearStability(model, {}).instability().bands == [(0, pytest.approx(2))]


def test_data_far_above_several_states_reach_the_highest():
    model = ks.Model({"u": ks.Species(growth=lambda u: -u * (u - 1) * (u - 2) / (1 + u**2))})
    assert ks.LinearStability(model, {"u": 1e5}).state["u"] == pytest.approx(2)


def test_a_stable_state_inside_a_cycle_is_not_said_to_be_reached(check):
    gain = "(-0.1 + (v^2 + w^2) - (v^2 + w^2)^2)"
    signals = f"signals.v={{signed=true, production='{gain}*v - w'}}"
    signals += f", signals.w={{signed=true, production='{gain}*w + v'}}"
    near, far = (check("ring", model=f"{{{signals}}}", initial=f"{{v={v}, w=0}}") for v in (0.1, 1))
    assert "stable: no" in near and "circling" not in near and "circling" in far


def test_a_narrow_band_may_hold_only_an_oblique_mode(check):
    """The mode (120, 240) has k = 1, and those along the sides miss it by more than the band's width."""
    model = "{species.u={sensitivity.v=4.000001, growth='u*(1 - u)'}, signals.v={production='u', decay=1}}"
    sides = [np.pi * 180.3, np.pi * 240 / (1 - (120 / 180.3) ** 2) ** 0.5]
    said = check("ring", model=model, initial="{u=1, v=1}", mesh=f"{{lower=[0, 0], upper={sides}, cells=4}}")
    assert number("fastest mode: k =", said) == pytest.approx(1, rel=1e-4)


def test_a_disk_is_not_called_stable_because_its_mesh_is_coarse(check):
    settings = {"mesh": "{shape='disk', radius=500, cells=6}", "scheme__name": "vertex"}
    model = "{species.u={sensitivity.v=5, growth='u*(1 - u)'}, signals.v={production='u', decay=1}}"
    assert "would miss this mode" in check("ring", model=model, initial="{u=1, v=1}", **settings)


@pytest.mark.parametrize(
    ("table", "settings"),
    [
        ("sweep", "{'mesh.cels'=[4, 8]}"),
        ("branches", "{parameter='unused', range=[1, 2]}"),
        ("fit", "{data='data.csv', free=['chi']}"),
    ],
)
def test_check_refuses_what_the_tables_own_command_refuses(cli, table, settings):
    Path("data.csv").write_text("t,x,u\n1,100,1\n")
    changes = {table: settings, "model__parameters__unused": 1}
    assert cli("check", WAVE, status=2, **changes).err == cli(table, WAVE, status=2, **changes).err


def test_check_does_not_draw_over_its_input(cli):
    Image.new("L", (2, 2), 100).save("initial.png")
    picture = Path("initial.png").read_bytes()
    settings = {"initial__u": Path("initial.png").absolute(), "mesh": "{lower=[0, 0], upper=[1, 1], cells=2}"}
    assert "is not drawn" in cli("check", WAVE, "-o", ".", **settings).out
    assert Path("initial.png").read_bytes() == picture
