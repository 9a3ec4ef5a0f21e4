"""Integrators of one's own, and what stands behind the built-in ones."""

import numpy as np
import own_integrator
import pytest
from own_integrator import TwoStage
from support import (
    assert_guarantees,
    assert_same_numbers,
    column,
    orders,
    read_rows,
    run_case,
    square,
    values,
)

import ks_firedrake as ks


def aggregation(dt, **stepping):
    u = ks.Species(sensitivity={"v": 3}, growth=lambda u, t: u * (1 + t - u))
    scheme = ks.VertexScheme(
        ks.Model({"u": u}, {"v": ks.Signal(production=lambda u: u)}), ks.box_mesh([0], [3], 12)
    )
    simulation = ks.Simulation(scheme, {"u": lambda x: 1 + 0.5 * np.cos(x), "v": 1}, dt, **stepping)
    assert_guarantees(simulation, simulation.run(1))
    return values(simulation)


def test_an_own_integrator_has_its_order_and_takes_a_tolerance():
    reference = aggregation(1e-3, tolerance=1e-7)
    errors = [np.abs(aggregation(dt, integrator=TwoStage()) - reference).max() for dt in (0.02, 0.01)]
    assert 1.9 < orders(errors)[0] < 2.1
    assert np.abs(aggregation(0.5, integrator=TwoStage(), tolerance=1e-3) - reference).max() < 2e-3


def test_an_own_integrator_runs_from_a_case_file_and_resumes(cli):
    settings = {"time__integrator": f"{own_integrator.__file__}:TwoStage", "mesh__cells": 8}
    said = cli("run", "one-bulge", "-o", "out", "--no-plots", time__end=3e-6, **settings).out
    assert "energy law is not guaranteed: only monitored: TwoStage does not promise it" in said
    cli("run", "out/case.toml", "-o", "out", "--no-plots", "--resume", time__end=6e-6)
    assert_same_numbers(read_rows("out"), run_case("one-bulge", time__end=6e-6, **settings)[1], 1e-9)


class Overstated(TwoStage):
    order = 3


class Leaky(ks.SplitStep):
    def step(self, problem, past, t, dt):
        return ks.Step(0.99 * super().step(problem, past, t, dt).state, 1)


class Negative(ks.SplitStep):
    def step(self, problem, past, t, dt):
        return ks.Step(-1 * past.state, 1)


def test_verify_checks_an_integrator():
    assert not ks.verify(integrator=ks.BDF(2)).failures
    assert "order" not in ks.verify(integrator=TwoStage()).failures
    assert "order" in ks.verify(integrator=Overstated()).failures
    assert "mass" in ks.verify(integrator=Leaky()).failures
    assert "positivity" in ks.verify(integrator=Negative()).failures


def start(**stepping):
    return ks.Simulation(ks.DGScheme(ks.models.keller_segel(), square(4)), {"u": 1, "v": 0}, 0.1, **stepping)


def test_a_subclass_inherits_no_promise_and_is_watched():
    simulation = start(integrator=Leaky())
    assert simulation.guarantees().failures == ["mass of u", "v ≥ 0", "energy law"]
    simulation.run(0.3)
    assert simulation.notes == [simulation.broken["mass of u"]]
    assert "at step 1, t = 0.1: it has changed by -1.0e-02" in simulation.notes[0]
    with pytest.raises(ks.SolverError, match="takes u beyond its bounds"):
        start(integrator=Negative()).step()


def test_a_scheme_cannot_bring_its_own_step():
    class Stepping(ks.DGScheme):
        def step(self, *arguments): ...

    with pytest.raises(ks.InputError, match="steps belong to an Integrator"):
        Stepping(ks.models.keller_segel(), square(2))


@pytest.mark.parametrize(
    ("stepping", "cause"),
    [
        (lambda: {"order": 6}, "from 1 to 5"),
        (lambda: {"order": 1.5}, "from 1 to 5"),
        (lambda: {"order": 2, "integrator": TwoStage()}, "not both"),
        (lambda: {"integrator": TwoStage}, "an instance"),
        (lambda: {"max_dt": 0}, "max_dt must be positive"),
        (lambda: {"start": np.nan}, "start must be finite"),
    ],
)
def test_wrong_settings_are_refused(stepping, cause):
    with pytest.raises(ks.InputError, match=cause):
        start(**stepping())


def test_the_papers_step_stands_in_where_the_energy_would_rise():
    """At such a dt, the formula of order 2 swings past the steady state of the heat equation."""
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}), ks.box_mesh([0], [np.pi], 20))
    simulation = ks.Simulation(scheme, {"u": lambda x: 2 + np.cos(x)}, 1.0, order=2)
    rows = simulation.run(14)
    assert_guarantees(simulation, rows)
    assert set(column(rows, "order")[2:]) == {1, 2}


def test_limiting_the_tails_of_a_history_costs_no_order():
    simulation, rows = run_case("three-bulges", mesh__cells=20, time__dt=2e-5, time__end=1e-3, time__order=2)
    assert_guarantees(simulation, rows)
    assert set(column(rows, "order")[2:]) == {2}


def test_the_dissipation_of_a_high_order_step_is_the_true_one():
    """For the heat equation it is ∫|∇u|²/u, which is π(2 − √(4 − a²)) for u = 2 + a cos x."""
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}), ks.box_mesh([0], [np.pi], 200))
    row = ks.Simulation(scheme, {"u": lambda x: 2 + np.cos(x)}, 0.01, order=2).run(0.5)[-1]
    assert row["dissipation_flux"] == pytest.approx(np.pi * (2 - np.sqrt(4 - np.exp(-0.99))), rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"solver__density": "{pc_type='lu', ksp_type='preonly'}"},
        {"solver__density": "{snes_type='vinewtonssls'}"},
        {"solver__density": "{ksp_type='gmres'}"},
        {"solver__signal": "{ksp_type='cg', pc_type='gamg'}"},
    ],
)
def test_other_solvers_give_the_same_coupled_step(options):
    settings = {
        "mesh__cells": 20,
        "time__end": 5e-6,
        "time__order": 2,
        "initial__u": "1000*(x^2 + y^2 < 0.02)",
    }
    simulation, rows = run_case("one-bulge", **options, **settings)
    assert_same_numbers(rows, run_case("one-bulge", **settings)[1], 1e-9)
    assert simulation.scheme.unused_options() == []
