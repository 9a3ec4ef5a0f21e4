"""Verdicts on both sides of the known thresholds, and error bars against a radial solver."""

from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import diags
from support import CASES, run_case

import ks_firedrake as ks
from ks_firedrake.analysis.rise import Rise
from ks_firedrake.simulation.memory import PeakRecord


@cache
def radial_blow_up_time(mass):
    """For mass·100/π·exp(−100 r²) in a disk of radius ½, with −Δv = u − mean, by the mass within r.

    With s = r², that mass obeys m_t = 4s m_ss + (m − mean·π·s) m_s/π.
    """
    s = np.append(0, np.geomspace(1e-13, 0.25, 3000))
    left, right = np.diff(s)[:-1], np.diff(s)[1:]
    start = mass * -np.expm1(-100 * s)

    def rates(_, inner):
        slopes = np.diff(np.concatenate([[0], inner, start[-1:]])) / np.diff(s)
        first = (slopes[1:] * left + slopes[:-1] * right) / (left + right)
        second = 2 * np.diff(slopes) / (left + right)
        return 4 * s[1:-1] * second + (inner - 4 * start[-1] * s[1:-1]) * first / np.pi

    def is_dense(_, inner):
        return inner[0] / (np.pi * s[1]) - 1e10

    is_dense.terminal = True
    pattern = diags([1.0] * 3, [-1, 0, 1], (len(left),) * 2)
    run = solve_ivp(
        rates, (0, 1), start[1:-1], "BDF", events=is_dense, rtol=1e-7, atol=1e-20, jac_sparsity=pattern
    )
    return run.t[-1]


def test_the_radial_solver_gives_the_known_time():
    assert radial_blow_up_time(10 * np.pi) == pytest.approx(8.4908e-3, rel=5e-4)


def in_a_disk(share, **settings):
    defaults = {
        "mesh__cells": 16,
        "time__tolerance": 1e-2,
        "refine__threshold": 0.6,
        "time__stop_at_density": 3e5,
    }
    initial = {"initial__u": f"{800 * share}*exp(-100*(x^2 + y^2))"}
    return ks.collapse_report(run_case(CASES / "disk-collapse.toml", **defaults | initial | settings)[0])


@pytest.mark.parametrize(
    ("share", "settings"),
    [(1.25, {}), (1.6, {"time__order": 1}), (3, {"time__stop_at_density": 6e4})],
)
def test_above_8_pi_the_estimated_error_covers_the_true_one(share, settings):
    report, right = in_a_disk(share, **settings), radial_blow_up_time(8 * np.pi * share)
    assert report.verdict == "collapse" and report.collapses and " ± " in str(report)
    assert "not a bound" in str(report)
    assert abs(report.blow_up_time - right) < report.blow_up_error < 0.4 * right


def test_below_8_pi_it_stays_bounded():
    assert in_a_disk(0.9, time__end=0.05).verdict == "bounded so far"


def on_a_square(mass, centre, cells=24, **settings):
    """The centre is inside, on a wall or in a corner, where a half or a quarter of the bump is left."""
    (a, b), part = {"inside": ((0, 0), 1), "wall": ((0.5, 0), 2), "corner": ((0.5, 0.5), 4)}[centre]
    u = f"{part * mass}*100/pi*exp(-100*((x - {a})^2 + (y - {b})^2))"
    stepping = {"time__tolerance": 1e-2, "time__end": 0.02, "scheme__name": "vertex"}
    return ks.collapse_report(
        run_case("three-bulges", mesh__cells=cells, initial__u=u, **stepping | settings)[0]
    )


@pytest.mark.parametrize(
    ("centre", "critical"), [("inside", 8 * np.pi), ("wall", 4 * np.pi), ("corner", 2 * np.pi)]
)
def test_each_critical_mass_on_a_fixed_mesh(centre, critical):
    below, above = on_a_square(0.8 * critical, centre), on_a_square(2 * critical, centre)
    assert below.verdict == "bounded so far"
    assert above.verdict == "collapse" and not above.resolved and above.blow_up_time is None


def test_a_peak_that_outruns_the_mesh_gets_no_time(cli):
    """It truly blows up at 1.096e-4, after the run's end."""
    said = cli("run", "one-bulge", "--no-plots", mesh__cells=30, output__frames=0).out
    assert "cannot tell on this mesh" in said and "blow-up" not in said


def bump(model, dimension, height, end, cells):
    scheme = ks.VertexScheme(model, ks.box_mesh([0] * dimension, [1] * dimension, cells, "boxes"))
    initial = {"u": lambda *x: height * np.exp(-20 * np.sum(np.square(x), axis=0))}
    simulation = ks.Simulation(scheme, initial, 1e-5, tolerance=1e-2)
    simulation.run(end)
    return ks.collapse_report(simulation)


def chemotaxis(production=lambda u: u, **terms):
    u = ks.Species(**{"sensitivity": {"v": 1}} | terms)
    return ks.Model({"u": u}, {"v": ks.Signal(tau=0, decay=1, production=production)})


@pytest.mark.parametrize(
    ("dimension", "bounded", "unbounded"),
    [
        (1, {}, {"production": lambda u: u**2.5 / 1e3}),
        (2, {"diffusion": lambda u: u**0.1}, {"diffusion": lambda u: (1 + u) ** -0.1}),
        (2, {"production": lambda u: 3 * u**0.9}, {"production": lambda u: u**1.1}),
        (2, {"growth": lambda u: -0.01 * u**2}, {"growth": lambda u: -0.01 * u**1.5}),
        (
            2,
            {"mobility": lambda u: u**1.5 / 30, "growth": lambda u: -1e-5 * u**2.6},
            {"mobility": lambda u: u**1.5 / 30, "growth": lambda u: -1e-5 * u**2.5},
        ),
        (3, {"diffusion": lambda u: u**0.4 / 20}, {"diffusion": lambda u: u**0.3 / 10}),
    ],
)
def test_critical_exponents(dimension, bounded, unbounded):
    """The mesh cannot follow either peak. Where theory does not bound it, nothing is claimed."""
    arguments = (dimension, 2000, 0.01, 16 if dimension < 3 else 8)
    assert bump(chemotaxis(**bounded), *arguments).verdict == "bounded so far"
    assert bump(chemotaxis(**unbounded), *arguments).verdict == "cannot tell on this mesh"


def on_the_axis(model):
    mesh = ks.box_mesh(0, 1, 100, radial=2)
    initial = {"u": lambda x: 500 * np.exp(-30 * x**2)}
    simulation = ks.Simulation(
        ks.VertexScheme(model, mesh), initial, 1e-5, tolerance=1e-2, refinement=ks.Refinement()
    )
    simulation.run(0.1, stop_at_density=1e7)
    return ks.collapse_report(simulation)


def test_the_verdict_is_the_same_with_a_signals_sign_flipped():
    def report(sign):
        signal = ks.Signal(tau=0, production=lambda u: sign * u, signed=True, boundary={2: 0})
        return on_the_axis(ks.Model({"u": ks.Species(sensitivity={"v": sign})}, {"v": signal}))

    usual, flipped = report(1), report(-1)
    assert usual.collapses and flipped.collapses
    assert flipped.blow_up_time == pytest.approx(usual.blow_up_time, rel=1e-3)


def test_an_attraction_of_a_higher_power_beats_logistic_death():
    assert on_the_axis(chemotaxis(mobility=lambda u: u**2 / 10, growth=lambda u: u * (1 - u))).collapses


def test_a_peak_that_runs_away_is_not_called_bounded_for_what_the_terms_do_far_beyond_it():
    assert on_the_axis(chemotaxis(lambda u: u / (1 + u / 1e10))).verdict == "cannot tell on this mesh"


def test_growth_that_levels_off_brings_no_talk_of_a_blow_up():
    for end in (3, 30):
        report = bump(ks.Model({"u": ks.Species(growth=lambda u: u * (1 - u))}), 1, 1e-3, end, 40)
        assert "bounded so far" in str(report) and "blow" not in str(report)


def records(heights, times):
    return [
        PeakRecord(float(t), float(t - Fraction(float(t))), height, height**-0.5, 0.1 * height**-0.5, 0.0, 2)
        for height, t in zip(heights, times)
    ]


def test_a_core_that_jitters_late_in_a_collapse_still_collapses_and_ends_the_run():
    """The peak is 1/(1 − t) for 70 doublings. Then it goes up and down, for as long as the last five took."""
    heights = [2.0**k for k in range(70)] + [2.0**69 * factor for factor in (0.8, 1.2, 0.9, 1.3, 0.7)]
    times = [1 - Fraction(1, 2**k) for k in range(70)]
    times += [times[-1] + Fraction(6 * k, 2**69) for k in range(1, 6)]
    past = records(heights, times)
    assert Rise(past[:-1]).keeps_accelerating() and Rise(past[:-1]).time_left() < 1e-15
    assert not Rise([*past, *records([2.0**69], [Fraction(2)])]).keeps_accelerating()

    simulation = ks.load_case("radial-collapse").simulation()
    simulation.memory.peaks["u"] = past[:-1]
    simulation.step()
    simulation.memory.peaks["u"] = past
    with pytest.raises(ks.SolverError, match="u has blown up"):
        simulation.step()
