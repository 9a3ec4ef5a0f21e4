"""The paper's scheme against values computed with its authors' program."""

import csv

import firedrake as fd
import numpy as np
import pytest
from support import (
    DATA,
    assert_guarantees,
    assert_same_numbers,
    column,
    read_rows,
    run_case,
    spawn_cli,
    square,
)

import ks_firedrake as ks

ENDS = {"one-bulge": 1e-4, "three-bulges": 1e-3, "multi-peak": 2.5e-4}


def assert_matches_reference(name, rows):
    with open(DATA / "paper-cases.csv") as stream:
        reference = [
            row for row in csv.DictReader(line for line in stream if line[0] != "#") if row["case"] == name
        ]
    assert len(reference) == 11
    for expected in reference:
        for key in ("t", "u_max", "u_mass", "v_max", "v_mass"):
            assert rows[int(expected["step"])][key] == pytest.approx(float(expected[key]), rel=1e-7)


@pytest.mark.parametrize("name", ENDS)
def test_reference_values_on_one_rank_and_two(name, tmp_path):
    simulation, rows = run_case(name, mesh__cells=50, time__end=ENDS[name])
    spawn_cli(tmp_path, "run", name, "-o", "two", "--no-plots", ranks=2, mesh__cells=50, time__end=ENDS[name])
    assert not simulation.guarantees().failures
    for table in (rows, read_rows(tmp_path / "two")):
        assert_matches_reference(name, table)
        assert_guarantees(simulation, table)
    assert_same_numbers(read_rows(tmp_path / "two"), rows, 1e-9)


@pytest.mark.parametrize("epsilon", [0, 1e-12])
def test_multi_peak_runs_4000_steps(epsilon):
    simulation, rows = run_case("multi-peak", mesh__cells=50, time__end=0.01, scheme__epsilon=epsilon)
    assert column(rows, "substeps").sum() == 4000
    assert_guarantees(simulation, rows, mass=1e-10)
    if epsilon:
        assert 1e-167 < rows[-1]["u_min"] < 1e-166


@pytest.mark.parametrize("dt", [1e-6, 1e-2])
@pytest.mark.parametrize(
    "change", [{"scheme__truncated": "true"}, {"solver__density__snes_type": "vinewtonssls"}]
)
@pytest.mark.parametrize("u", ["1000*exp(-100*(x^2 + y^2))", "1000*(x^2 + y^2 < 0.02)"])
def test_variants_of_the_solve_agree(change, dt, u):
    settings = {"mesh__cells": 20, "time__dt": dt, "time__end": 10 * dt, "initial__u": u}
    simulation, rows = run_case("one-bulge", **settings, **change)
    assert_guarantees(simulation, rows)
    assert_same_numbers(rows, run_case("one-bulge", **settings)[1], 1e-9)


@pytest.mark.parametrize("pattern", ["alternating", "crossed"])
@pytest.mark.parametrize("tau", [0, 0.7])
def test_a_step_solves_the_papers_forms_and_reports_their_energy_law(pattern, tau):
    """Firedrake assembles the paper's equations, with its formula for the distance between barycentres."""
    k0, k1, k2, k3, k4, epsilon, dt, cells = 0.5, 2.0, 1.5, 3.0, 0.8, 1e-3, 1e-2, 6
    mesh = square(cells, pattern)
    x, y = fd.SpatialCoordinate(mesh)
    model = ks.models.keller_segel(k0=k0, k1=k1, k2=k2, k3=k3, k4=k4, tau=tau)
    simulation = ks.Simulation(
        ks.DGScheme(model, mesh, epsilon=epsilon), {"u": 9 * fd.exp(x - y), "v": 1 + x * y}, dt
    )
    simulation.step()
    u, v = simulation.fields.values()
    u_old, v_old = u.copy(deepcopy=True), v.copy(deepcopy=True)
    row = simulation.step()

    lumped, exact, facets = fd.dx(scheme="KMV", degree=1), fd.dx(degree=2), fd.dS(degree=0)
    mu = fd.Function(u.function_space()).interpolate(k0 * fd.ln(u + epsilon) - k1 * v)
    distance = {"alternating": 2, "crossed": 1}[pattern] / (3 * cells**2 * fd.FacetArea(mesh))
    flux = (fd.max_value(fd.jump(mu), 0) * u("+") + fd.min_value(fd.jump(mu), 0) * u("-")) / distance
    w, z, rate = fd.TestFunction(u.function_space()), fd.TestFunction(v.function_space()), (v - v_old) / dt
    density = (u - u_old) / dt * w * exact + flux * fd.jump(w) * facets
    signal = (tau * rate + k3 * v) * z * lumped + (
        k2 * fd.dot(fd.grad(v), fd.grad(z)) - k4 * u_old * z
    ) * exact
    for residual in (density, signal):
        assert np.abs(fd.assemble(residual).dat.data_ro).max() < 1e-9

    def squared_gradient(f):
        return fd.dot(fd.grad(f), fd.grad(f))

    entropy, c = k0 * (u + epsilon) * fd.ln(u + epsilon), k1 / k4
    expected = {
        "energy": (entropy - k1 * u * v + c * k2 / 2 * squared_gradient(v)) * exact
        + c * k3 / 2 * v**2 * lumped,
        "dissipation_flux": flux * fd.jump(mu) * facets,
        "dissipation_signal": fd.Constant(tau) * c * rate**2 * lumped,
        "dissipation_gradient": dt * c * k2 / 2 * squared_gradient(rate) * exact,
        "dissipation_decay": dt * c * k3 / 2 * rate**2 * lumped,
    }
    for name, form in expected.items():
        assert row[name] == pytest.approx(fd.assemble(form), rel=1e-10), name


def test_dg_refuses_firedrakes_default_rectangle():
    with pytest.raises(ks.InputError, match=r"orthogonal.*vertex scheme"):
        ks.DGScheme(ks.models.keller_segel(), fd.UnitSquareMesh(4, 4))
