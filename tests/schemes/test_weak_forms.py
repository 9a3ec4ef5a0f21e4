"""Schemes given as a UFL weak form. As a script, it runs both demos' schemes into a folder."""

import runpy
import sys

import firedrake as fd
import numpy as np
import pytest
from support import (
    ROOT,
    STEPPING,
    assert_guarantees,
    assert_same_numbers,
    column,
    l2_error,
    on_two_ranks,
    orders,
    read_rows,
    square,
    values,
)

import ks_firedrake as ks


def demo_scheme(name):
    file = {"PapersForm": "paper_as_weak_form.py", "Galerkin": "plain_galerkin.py"}[name]
    return runpy.run_path(ROOT / "demos" / file)[name]


def two_kinds():
    """With an upper bound, a nonlinear sensitivity, growth, and exchange with a signal."""
    a = ks.Species(
        mobility=lambda u: u * (4 - u), sensitivity={"v": lambda v: 3 / (1 + v)}, growth=lambda u: -u
    )
    b = ks.Species(potential=ks.PorousMedium(2), external=lambda x: x, growth=lambda b, v: b * v)
    return ks.Model({"u": a, "b": b}, {"v": ks.Signal(decay=lambda b: b)})


def run(scheme, model, observers=(), **stepping):
    data = {"u": lambda x, y: 3 * np.exp(-20 * (x**2 + y**2) + x), "b": 1, "v": lambda x, y: 1 + y}
    simulation = ks.Simulation(
        scheme(model, square(8)), {name: data[name] for name in model.field_names}, 2e-3, **stepping
    )
    return simulation, simulation.run(0.01, observers)


@pytest.mark.parametrize("stepping", ["order 1", "order 2", "adaptive"])
@pytest.mark.parametrize("model", [lambda: ks.models.keller_segel(k1=9), two_kinds])
def test_the_papers_weak_form_equals_dg(model, stepping):
    typed, rows = run(demo_scheme("PapersForm"), model(), **STEPPING[stepping])
    built_in, expected = run(ks.DGScheme, model(), **STEPPING[stepping])
    assert_guarantees(typed, rows)
    assert_same_numbers(rows, expected, 1e-9)
    np.testing.assert_allclose(values(typed), values(built_in), rtol=1e-8)
    np.testing.assert_allclose(
        column(rows, "dissipation_flux"), column(expected, "dissipation_flux"), rtol=1e-7
    )


def test_galerkin_has_order_two_on_any_triangles():
    errors = []
    for cells in (8, 16):
        scheme = demo_scheme("Galerkin")(ks.Model({"u": ks.Species()}), fd.UnitSquareMesh(cells, cells))
        simulation = ks.Simulation(scheme, {"u": lambda x, y: 2 + np.cos(np.pi * x)}, 1e-3, tolerance=1e-4)
        simulation.run(0.1)
        errors.append(l2_error(simulation, lambda x, y: 2 + np.cos(np.pi * x) * np.exp(-0.1 * np.pi**2)))
    assert 1.8 < orders(errors)[0] < 2.2


def test_galerkin_promises_its_bound_alone_and_says_when_that_adds_mass(cli):
    name = f"{ROOT / 'demos/plain_galerkin.py'}:Galerkin"
    settings = {"scheme__name": name, "mesh__cells": 12, "time__end": 5e-6}
    said = cli("run", "one-bulge", "-o", "out", **settings).out
    assert "mass of u is not guaranteed" in said and "energy law is not guaranteed" in said
    assert "note: mass of u failed at step 1" in said and "warning: mass of u failed" in said
    assert column(read_rows("out"), "u_min")[1:].max() == 0
    cli("run", "out/case.toml", "-o", "out", "--resume", "--no-plots", time__end=6e-6)
    assert ks.verify(scheme=demo_scheme("Galerkin")).failures == ["mass"]


def test_petsc_options_reach_a_weak_form(capfd):
    options = {"snes_monitor": None, "snes_type": "vinewtonssls", "pc_type": "lu"}
    _, rows = run(
        lambda *given: demo_scheme("PapersForm")(*given, density_options=options), ks.models.keller_segel()
    )
    assert "SNES Function norm" in capfd.readouterr().out
    assert_same_numbers(rows, run(ks.DGScheme, ks.models.keller_segel())[1], 1e-9)


def test_a_new_residual_inherits_no_promise():
    class Changed(demo_scheme("PapersForm")):
        def residual(self, density, test, species):
            return super().residual(density, test, species) + density.u * test * fd.ds

    simulation, rows = run(Changed, ks.models.keller_segel())
    assert simulation.guarantees().failures == ["mass of u", "energy law"]
    assert rows[-1]["u_mass"] < rows[0]["u_mass"] and "mass of u" in simulation.broken


@pytest.mark.parametrize(
    ("residual", "options", "cause"),
    [
        (lambda density, test: density.u * test * fd.dx, {}, "lacks the time derivative"),
        (lambda density, test: density.rate * fd.dx, {}, "linear in the test function"),
        (lambda density, test: density.rate * test * fd.dx, {"flux": "centred"}, "takes no flux"),
    ],
)
def test_wrong_forms_are_refused(residual, options, cause):
    class Wrong(demo_scheme("Galerkin")):
        def residual(self, density, test, species):
            return residual(density, test)

    with pytest.raises(ks.InputError, match=cause):
        Wrong(ks.models.keller_segel(), square(2), **options)


def test_two_ranks_agree_with_one(tmp_path):
    on_one = {name: run(demo_scheme(name), two_kinds(), order=2)[1] for name in ("PapersForm", "Galerkin")}
    on_two_ranks(tmp_path, __file__, tmp_path)
    for name, expected in on_one.items():
        assert_same_numbers(read_rows(tmp_path / name), expected, 1e-9)


if __name__ == "__main__":
    for name in ("PapersForm", "Galerkin"):
        run(demo_scheme(name), two_kinds(), [ks.OutputFolder(f"{sys.argv[1]}/{name}")], order=2)
