"""Stiff steps on large meshes, against a direct solver."""

import numpy as np
import pytest
from support import (
    assert_guarantees,
    assert_same_numbers,
    column,
    read_rows,
    run_case,
    spawn_cli,
    square,
    values,
)

import ks_firedrake as ks
from ks_firedrake.linear import presets
from ks_firedrake.solvers.stage import StageEquations

STIFF = {"scheme__name": "vertex", "model__parameters__k1": 0.01, "time__dt": 0.5, "time__end": 1.5}
CUBE = "{lower=[-0.5, -0.5, -0.5], upper=[0.5, 0.5, 0.5], cells=12}"
IN_SI = {
    "model__parameters": "{k0=1e-10, k1=1e-12, k2=1e-10, k3=1e-4, k4=1e-19}",
    "mesh": "{lower=[0, 0, 0], upper=[1e-3, 1e-3, 1e-3], cells=12}",
    "initial": "{u='1e15*(1 + cos(1e3*pi*x))', v=0}",
    "time": "{dt=2e4, end=6e4}",
}


@pytest.fixture
def all_meshes_are_large(monkeypatch):
    monkeypatch.setattr(presets, "_FOR_MULTIGRID", 0)
    monkeypatch.setattr(presets, "_can_factorise", lambda graph: False)


def used_multigrid(simulation):
    (newton,) = simulation._stepper.problem.newton_solvers.values()
    return newton._methods[newton._level].uses_multigrid


@pytest.mark.parametrize(
    "settings",
    [
        {"mesh__cells": 40},
        {"mesh__cells": 40, "scheme__name": "dg", "initial__u": "50.0*(x < 0)"},
        {"mesh__cells": 40, "model": "{species.u.boundary={1=5}, signals.v.production='u'}"},
        {"mesh": CUBE, "time__order": 2, "time__dt": 3, "time__end": 9},
        IN_SI,
    ],
    ids=["from a vacuum", "dg", "a fixed value", "coupled in 3D", "SI units"],
)
def test_it_agrees_with_factors_in_a_few_iterations(settings, all_meshes_are_large):
    simulation, rows = run_case("one-bulge", **STIFF | settings)
    assert used_multigrid(simulation)
    assert_guarantees(simulation, rows)
    assert column(rows, "linear_iterations")[2:].sum() < 10 * column(rows, "newton_iterations")[2:].sum()
    expected = run_case("one-bulge", **STIFF | settings, solver__density__pc_type="lu")[1]
    assert_same_numbers(rows, expected, 1e-9)


def test_it_serves_while_unknowns_rest_on_their_bound(all_meshes_are_large):
    """Degenerate diffusion leaves a part of the domain empty."""
    model = ks.Model({"u": ks.Species(diffusion=lambda u, x: 1.0 * (x < 0.2))})
    results = []
    for options in ({"pc_type": "lu"}, {}):
        scheme = ks.VertexScheme(model, square(40, "boxes"), density_options=options)
        simulation = ks.Simulation(scheme, {"u": lambda x, y: (1 + y) * (x < 0)}, 1.0)
        simulation.run(2)
        results.append(values(simulation))
    assert used_multigrid(simulation) and results[1].min() == 0
    np.testing.assert_allclose(*results, rtol=1e-9, atol=1e-20)


def test_a_strong_drift_moves_on_to_plain_coarse_spaces(all_meshes_are_large):
    settings = {"model": "{species.u.external='3000*(x^2 + y^2)'}", "initial": "{u=1}"}
    settings |= {"mesh__cells": 60, "time__dt": 1, "time__end": 2}
    simulation, rows = run_case("three-bulges", **settings)
    assert not used_multigrid(simulation)
    assert_guarantees(simulation, rows)
    assert_same_numbers(rows, run_case("three-bulges", **settings, solver__density__pc_type="lu")[1], 1e-9)


def test_two_ranks_agree_with_one(tmp_path):
    settings = STIFF | {"mesh__cells": 145, "mesh__pattern": "boxes", "output__frames": 0}
    words = ["run", "one-bulge", "-o", "out", "--no-plots", "-ksp_view"]
    assert "type: gamg" in spawn_cli(tmp_path, *words, ranks=2, **settings).stdout
    assert_same_numbers(read_rows(tmp_path / "out"), run_case("one-bulge", **settings)[1], 1e-9)


@pytest.mark.parametrize("growth", [0, lambda u: u * (1 - u)], ids=["closed", "growing"])
def test_restoring_the_mass_after_a_loose_solve_changes_next_to_nothing(growth, monkeypatch):
    shares, conserve = [], StageEquations._conserve

    def watched(equations, step):
        u, before = equations.fields[0], step.copy()
        conserve(equations, step)
        shares.append(np.abs((step - before)[u.part] / (u.unknowns - step[u.part])).max())

    monkeypatch.setattr(StageEquations, "_conserve", watched)
    u = ks.Species(sensitivity={"v": 8}, growth=growth)
    model = ks.Model({"u": u}, {"v": ks.Signal(production=lambda u: u, decay=1)})
    initial = {"u": lambda x, y: 1 + np.cos(x) * np.cos(y) / 2, "v": 1}
    scheme = ks.VertexScheme(model, ks.box_mesh((0, 0), (np.pi, np.pi), 100))
    ks.Simulation(scheme, initial, 1e-3, tolerance=1e-3, order=5).run(0.5)
    assert 0 < max(shares) < 1e-6
