"""The sources and boundary data that `converge` and `manufacture` derive from an exact solution."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from support import orders, spawn_cli

import ks_firedrake as ks
from ks_firedrake.expressions import evaluate

BASE = """
mesh = {lower = [0], upper = [1], cells = 8}
scheme.name = "vertex"
time = {dt = 0.025, end = 0.1}
"""
SIGNAL = "model.signals.v = {production = 'u', decay = 1}\n"
CHEMOTAXIS = "model.species.u.sensitivity.v = 1\n" + SIGNAL
FLAT = "exact = {u = '2 + cos(pi*x)*exp(-t)', v = 'cos(pi*x)*(1 + t)'}\n"
SLOPED = "exact = {u = '2 + sin(2*x + t)', v = 'exp(x - t)'}\n"
HEAT = "model.species.u.diffusion = 1\n"
PLANE = "exact = {u = '2 + sin(x + 2*y - t)', v = 'exp(x*y - t)'}\n"
SQUARE = {"mesh": "{lower=[0, 0], upper=[1, 1], cells=6}"}
GALERKIN = """
import firedrake as fd
import ks_firedrake as ks

class Galerkin(ks.WeakFormScheme):
    def space(self, mesh):
        return fd.FunctionSpace(mesh, "CG", 2)

    def residual(self, density, test, species):
        u = density.u
        return (density.rate * test + species.diffusion(u) * fd.dot(fd.grad(u), fd.grad(test))) * fd.dx

class InteriorPenalty(Galerkin):
    def space(self, mesh):
        return fd.FunctionSpace(mesh, "DG", 1)

    def residual(self, density, test, species):
        u, n, h = density.u, fd.FacetNormal(self.mesh), fd.CellDiameter(self.mesh)
        facets = 10 / fd.avg(h) * fd.jump(u) * fd.jump(test)
        for first, second in ((u, test), (test, u)):
            facets -= fd.dot(fd.avg(fd.grad(first)), fd.jump(second, n))
        return super().residual(density, test, species) + facets * fd.dS
"""


def table(folder="out"):
    return np.genfromtxt(f"{folder}/convergence.csv", delimiter=",", names=True)


@pytest.fixture
def converge(cli):
    def run(text, *words, **settings):
        Path("a.toml").write_text(BASE + text)
        Path("mine.py").write_text(GALERKIN)
        return cli("converge", "a.toml", "--levels", 3, "-o", "out", "--overwrite", *words, **settings)

    return run


def assert_orders(degree, fields="uv"):
    found = [table()[f"{name}_{norm}_order"][-1] for name in fields for norm in ("l2", "linf", "h1")]
    assert found == pytest.approx([degree + 1, degree + 1, degree] * len(fields), abs=0.25)


def test_the_source_and_the_inflow_are_those_derived_by_hand():
    """For u = 1 + t x² and v = x³, the flux is −2 t x + 6 x² u. The source of v is −6 x + v − u."""
    cells, signal = ks.Species(sensitivity={"v": 2}), ks.Signal(production=lambda u: u, decay=1)
    scheme = ks.VertexScheme(ks.Model({"u": cells}, {"v": signal}), ks.box_mesh(0, 1, 4))
    problem = ks.manufacture(scheme, {"u": lambda x, t: 1 + t * x**2, "v": lambda x: x**3}, end=1)
    u, v = problem.scheme.model.equations.values()
    x, t = 0.3, 0.7
    assert evaluate(u.growth, {"x": x, "t": t}) == pytest.approx(x**2 - 2 * t + 12 * x + 24 * t * x**3)
    assert evaluate(v.terms["production"], {"x": x, "t": t, "u": 5}) == pytest.approx(
        5 - 6 * x + x**3 - (1 + t * x**2)
    )
    assert list(u.boundary.fluxes) == list(v.boundary.fluxes) == [2]
    assert evaluate(u.boundary.fluxes[2], {"x": 1, "t": t}) == pytest.approx(2 * t - 6 * (1 + t))
    assert problem.added["signals.v.boundary.2"] == "an inflow of up to 3"
    assert not scheme.model.species["u"].grows


ALL_TERMS = """
[model.species.u]
diffusion = "1 + x*u/4"
mobility = "u*(1 - u/5)"
sensitivity.v = "1/sqrt(1 + dot(grad(v), grad(v)))"
external = "x^2*t"
growth = "u*(1 - u)"
velocity = ["v/2"]
boundary = {1 = "v", 2 = {flux = "-u^2"}}
[model.signals.v]
tau = 0
diffusion = "1 + u/4"
decay = "u"
boundary.2 = 0
"""
PHASES = """
[model.species.u]
potential = "(1 - u^2)^2/4"
gradient_energy = 0.05
mobility = 1
bounds = [-inf, inf]
"""
WAVE = "exact.u = 'cos(pi*x)*(1 + t)/2'\n"
SWIFT_HOHENBERG = """
[model.signals.u]
diffusion = 0
signed = true
production = "-laplacian(laplacian(u) + 2*u)/50 - u^3"
"""
TENSORS = """
model.species.u = {diffusion = [["1 + x", 0.3], [0.3, 2]], sensitivity.v = [[1, 0.5], [-0.5, "y"]]}
model.signals.v = {production = "u", diffusion = [[2, -0.4], [-0.4, 1]]}
"""
RADIAL = "exact = {u = '2 + cos(x^2 + t)', v = 'exp(-t - x^2)'}\n"


@pytest.mark.parametrize(
    ("text", "settings", "degree"),
    [
        (CHEMOTAXIS + FLAT, {}, 1),
        (SLOPED + ALL_TERMS, {}, 1),
        (CHEMOTAXIS + SLOPED, {"scheme__degree": 3, "mesh__cells": 3}, 3),
        (CHEMOTAXIS + RADIAL, {"mesh__radial": 3}, 1),
        (CHEMOTAXIS + PLANE, SQUARE, 1),
        (CHEMOTAXIS + FLAT.replace("pi", "2*pi"), {"mesh__periodic": "x", "mesh__cells": 16}, 1),
        (CHEMOTAXIS + FLAT, {"model__signals__v": "{tau=0, production='u'}"}, 1),
    ],
    ids=["walls", "all terms", "cubic", "radial", "square", "periodic", "mean 0"],
)
def test_a_manufactured_solution_shows_the_order(text, settings, degree, converge):
    done = converge(text, **settings)
    assert done.out.count("MANUFACTURED") == 1 and "species.u.growth: a source of up to" in done.out
    assert "initial.u is not given, so it is taken from exact.u" in done.out and not done.err
    assert "could not be bounded" not in done.out
    assert_orders(degree)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (WAVE + PHASES, {}),
        (WAVE + PHASES, {"model__species__u__bounds": "[-1, 1]"}),
        (WAVE + PHASES, {"mesh__radial": 2, "exact__u": "cos(pi*x^2)*(1 + t)/2", "mesh__cells": 16}),
        (WAVE + SWIFT_HOHENBERG, {}),
        ("model.species.u.external = '-laplacian(u)/20'\nexact.u = '2 + cos(pi*x)*(1 + t)'", {}),
    ],
    ids=["Cahn-Hilliard", "obstacles", "radial", "Swift-Hohenberg", "external"],
)
def test_equations_of_fourth_order(text, settings, converge):
    assert not converge(text, **settings).err
    assert_orders(1, "u")


def test_tensors(converge):
    converge(TENSORS + PLANE, **SQUARE)
    for name in "uv":
        assert [table()[f"{name}_{norm}_order"][-1] for norm in ("l2", "h1")] == pytest.approx(
            [2, 1], abs=0.2
        )


def test_a_curved_wall_gets_its_flux(converge):
    converge(CHEMOTAXIS + PLANE, mesh="{shape='disk', cells=8}")
    for name in "uv":
        assert [table()[f"{name}_{norm}_order"][-1] for norm in ("l2", "h1")] == pytest.approx(
            [2, 1], abs=0.2
        )


def test_without_the_source_the_errors_do_not_fall(converge):
    assert "MANUFACTURED" not in converge(CHEMOTAXIS + FLAT, "--no-manufacture").out
    assert table()["u_l2_error"].min() > 0.1 and abs(table()["u_l2_order"][-1]) < 0.2


@pytest.mark.parametrize(("name", "degree"), [("Galerkin", 2), ("InteriorPenalty", 1)])
def test_a_users_weak_form(name, degree, converge):
    converge(HEAT + "exact.u = '2 + cos(pi*x)*exp(-t)'", scheme__name=f"mine.py:{name}")
    assert_orders(degree, "u")


def test_the_dg_scheme_and_a_study_in_time(converge):
    converge(CHEMOTAXIS + FLAT, scheme__name="dg", mesh__cells=32)
    assert table()["u_l2_order"][-1] == pytest.approx(1, abs=0.1) and np.isnan(table()["u_h1_error"]).all()
    assert "MANUFACTURED" in converge(CHEMOTAXIS + FLAT, "--in", "time", time__order=2, time__dt=0.005).out
    assert table()["u_l2_order"][-1] == pytest.approx(2, abs=0.2)


def test_a_compartment_gets_a_source(converge):
    model = "model = {signals.v.production = 'R', compartments.R.rate = '-R'}\n"
    assert "compartments.R.rate" in converge(model + "exact = {v = 'cos(pi*x + t)', R = '1 + sin(t)'}").out
    assert_orders(1, "v")
    assert table()["R_order"][-1] == pytest.approx(2, abs=0.1)


def test_a_true_solution_is_left_alone_and_a_slightly_wrong_one_is_not(converge):
    true = HEAT + "exact.u = '2 + cos(pi*x)*exp(-pi^2*t)'"
    done, errors = converge(true), table()["u_l2_error"]
    assert "MANUFACTURED" not in done.out and not done.err
    converge(true, "--no-manufacture")
    assert list(table()["u_l2_error"]) == list(errors)
    assert "a source of up to 4.4e-06" in converge(true.replace("pi^2", "9.8696")).out


def test_a_slight_mismatch_at_a_wall_is_corrected_only_on_request(converge):
    text = HEAT + "exact.u = '2 + cos(pi*x)*exp(-pi^2*t) + 1e-4*x'"
    done = converge(text)
    assert "MANUFACTURED" not in done.out and done.err.count("misses that by up to 0.0001") == 2
    assert "boundary.1: an inflow of up to 0.0001" in converge(text, "--manufacture").out


def test_other_initial_data_are_named(converge):
    assert "initial.u is not exact.u" in converge(HEAT + "exact.u = 2\ninitial.u = 1").err
    assert "initial.u: replaced by exact.u" in converge(CHEMOTAXIS + FLAT + "initial.u = 1").out
    assert_orders(1)


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        (CHEMOTAXIS + SLOPED, {"scheme__name": "dg"}, "cannot serve the boundary conditions of u"),
        (
            HEAT + "exact.u = '1 + x'",
            {"scheme__name": "mine.py:Galerkin"},
            "exact needs species.u.boundary.1",
        ),
        (HEAT + "exact.u = 'cos(pi*x)'", {}, "ranges from -0.99"),
        (HEAT + "exact.u = '1 + t + abs(x - 0.4)'", {}, "may jump"),
        (HEAT + "exact.u = '1 + x'", {"mesh__periodic": "x"}, "u must be periodic in x"),
        (HEAT + "exact.u = '1 + x*(1 - x)'", {"mesh__periodic": "x"}, "flux of u must be periodic in x"),
        ("exact.u = 'x/2'" + PHASES, {}, "the normal derivative of u must be 0"),
        ("exact.u = 'x^2*(3 - 2*x)'" + SWIFT_HOHENBERG, {}, "the normal derivative of Δu must be 0"),
        ("exact.u = '2*cos(pi*x)'" + PHASES, {"model__species__u__bounds": "[-1, 1]"}, "between -1 and 1"),
        (HEAT + "exact.u = '1 + y'", {}, "exact.u: uses y"),
        (HEAT + "exact.u = '2x'", {}, "exact.u: "),
        ("model.signals.v.tau = 0\nexact.v = '1 + cos(pi*x)'", {}, "the mean of v must be 0"),
        (
            "model.species.u = {velocity = [1], boundary.2 = 'outflow'}\nexact.u = '1 + x'",
            {},
            "only the velocity may carry u across boundary.2",
        ),
    ],
)
def test_what_cannot_be_made_a_solution_is_refused(text, settings, cause, converge):
    assert cause in converge(text, status=2, **settings).err


def test_an_outflow_that_the_solution_meets(converge):
    converge("model.species.u = {velocity = [1], boundary.2 = 'outflow'}\nexact.u = '2 + t + (1 - x)^3'")
    assert_orders(1, "u")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("model.species.u.growth = 'mean(u)'\nexact.u = 1", "species.u.growth holds an integral"),
        (CHEMOTAXIS + "exact.u = 1\ninitial.v = 1", "holds v, which has no exact formula"),
        (HEAT + "model.signals.v = {kernel = 1, radius = 0.3}\nexact = {u = 1, v = 0}", "v has a kernel"),
    ],
)
def test_where_no_source_can_be_derived_the_typed_case_runs_with_a_warning(text, cause, converge):
    assert cause in converge(text, "--manufacture", status=2).err
    assert converge(text, "--levels", 2).err.count(cause) == 1


def test_from_python_with_terms_that_are_functions():
    cells = ks.Species(growth=lambda u: -(u**2), boundary={1: lambda t: t, 2: {"flux": lambda u: -u}})
    exact, errors = (lambda x, t: 2 + fd.sin(3 * x + t)), []
    for count in (8, 16):
        scheme = ks.VertexScheme(ks.Model({"u": cells}), ks.box_mesh(0, 1, count))
        problem = ks.manufacture(scheme, {"u": exact}, end=1.2, start=1)
        simulation = ks.Simulation(problem.scheme, problem.initial, dt=0.01, order=3, start=1)
        simulation.run(1.2)
        errors.append(ks.error_norms(simulation.fields["u"], exact, simulation.t))
    assert np.concatenate(list(map(orders, zip(*errors)))) == pytest.approx([2, 2, 1], abs=0.15)


def test_a_flux_through_facets_without_an_id_is_refused():
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}), fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3))
    with pytest.raises(ks.InputError, match="a boundary that has no id"):
        ks.manufacture(scheme, {"u": lambda y: 1 + y}, end=1)


def test_two_ranks_and_workers_agree_with_one_process(converge, shared_workers):
    settings = {"mesh": "{shape='disk', cells=4}"}
    said, one = converge(CHEMOTAXIS + PLANE, **settings).out, table()
    converge(CHEMOTAXIS + PLANE, "-j", 2, **settings)
    done = spawn_cli(".", "converge", "a.toml", "--levels", 3, "-o", "two", ranks=2, **settings)
    assert done.stdout.partition("unknowns")[0] == said.partition("unknowns")[0]
    for name in one.dtype.names:
        np.testing.assert_allclose(table()[name], one[name], rtol=1e-12)
        np.testing.assert_allclose(table("two")[name], one[name], rtol=1e-6)
