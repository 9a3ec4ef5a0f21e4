"""The steady state that is analysed, the domain's own modes, and the scheme's rate for them."""

import re

import numpy as np
import pytest
from scipy.special import jnp_zeros
from support import CASES, run_case

import ks_firedrake as ks


@pytest.fixture
def check(cli):
    def stability(name, **settings):
        case = CASES / "stability" / f"{name}.toml"
        return cli("check", case if case.exists() else name, **settings).out.partition("Linear stability")[2]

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
