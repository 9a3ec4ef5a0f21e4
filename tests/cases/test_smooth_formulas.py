"""Smooth formulas that look difficult: 0/0 at a node, sums of many waves, and second derivatives."""

import firedrake as fd
import numpy as np
import pytest
from support import l2_error, points, said, solved, typed_case, values

import ks_firedrake as ks
from ks_firedrake.cases.formulas import parse_formula
from ks_firedrake.expressions import evaluate, symbol
from ks_firedrake.meshes import means


def value_at(formula, x):
    expr = parse_formula(formula, {axis: symbol(axis) for axis in "xy"})
    return evaluate(expr, {"x": np.array([x, 0.5]), "y": np.zeros(2)})[0]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("formula", "x", "limit"),
    [
        ("sin(pi*1e9*x)/x", 0, np.pi * 1e9),
        ("sin(pi*1e-6*x)*x^-1", 0, np.pi * 1e-6),
        ("(x - sin(x))/x^3", 0, 1 / 6),
        ("(1 - cos(x))/x^2", 1e-17, 0.5),
        ("(1 - cos(x - 0.3))/(x - 0.3)^2", 0.1 + 0.2, 0.5),
        ("x^2/(1 - cos(x))", 0, 2),
        ("sin(pi*x)/(1 - x)", 1, np.pi),
        ("1/x - 1/sin(x)", 0, 0),
        ("(x - 1)*log(x - 1)", 1, 0),
        ("erf(sqrt(x^2 + y^2))/sqrt(x^2 + y^2)", 0, 2 / np.sqrt(np.pi)),
        # A formula that has a value keeps it.
        ("erf(x)/erf(1)", 1, 1),
        ("sin(x)/(x + 1e-30)", 0, 0),
        ("if(x == 0, 7, sin(x)/x)", 0, 7),
    ],
)
def test_a_removable_singularity_takes_its_limit(formula, x, limit):
    assert value_at(formula, x) == pytest.approx(limit, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    "formula",
    ["1/x^2", "1 + 1e-20/x", "x^-0.01", "log(x)", "x/abs(x)", "sin(1/x)", "exp(1/x)", "x*y/(x^2 + y^2)"],
)
def test_no_limit_is_invented(formula):
    assert not np.isfinite(value_at(formula, 0))


def test_a_mode_of_the_sphere_decays_on_the_axis_too():
    simulation = solved(
        "species.u.boundary.2='exp(-t)*sin(1)'",
        "u='sin(x)/x'",
        mesh="cells=20, radial=3",
        time="dt=0.01, end=1, tolerance=1e-5",
    )
    assert simulation.sample("u", [0])[0] == pytest.approx(np.exp(-1), rel=2e-4) and not simulation.notes


def test_every_term_may_have_a_removable_singularity():
    def run(f):
        species = f"growth='-u*{f}', diffusion='1 + {f}', external='{f}'"
        signal = f"production='u*{f}', diffusion='1 + {f}', boundary.1='{f}'"
        model = f"species.u={{{species}}}, signals.v={{{signal}}}"
        return solved(model, f"u='{f}', v=0", mesh="cells=10", time="dt=0.5, end=1")

    singular, regular = run("(1 - cos(x))/x^2"), run("2*(sin(x/2 + 1e-30)/(x + 2e-30))^2")
    for name in "uv":
        np.testing.assert_allclose(values(singular, name), values(regular, name), rtol=1e-7)
    assert not singular.notes


def test_a_singularity_that_involves_a_field_is_not_passed_over():
    assert said(typed_case("species.u.growth='sin(u*x)/x'", "u=1").simulation(), "resolve species.u.growth")
    with pytest.raises(ks.InputError, match=r"growth.*not finite"):
        typed_case("species.u.growth='u/x'", "u=1").simulation()


def test_a_sum_of_many_resolved_waves_is_sampled_without_a_search(monkeypatch):
    searches, integrate = [], means.integrate
    monkeypatch.setattr(means, "integrate", lambda *given: searches.append(1) or integrate(*given))
    waves = np.random.default_rng(0).uniform(-12, 12, (60, 3)).round(2)
    formula = "1 + 0.01*(" + " + ".join(f"cos({a}*x + {b}*y + {c})" for a, b, c in waves) + ")"
    square = {"mesh": "lower=[0, 0], upper=[1, 1], cells=8, pattern='boxes'", "scheme": "degree=4"}
    simulation = typed_case("species.u={}", f"u='{formula}'", **square).simulation()
    expected = 1 + 0.01 * np.cos(waves[:, :2] @ points(simulation) + waves[:, 2:]).sum(axis=0)
    np.testing.assert_allclose(values(simulation), expected, rtol=1e-13)
    assert not searches
    spike = "exp(-((x - 0.507)/1e-4)^2)/1e-4"
    along_a_line = formula.replace("*y", "*0")
    masses = [
        typed_case("species.u={}", f"u='{along_a_line} + {size}*{spike}'").simulation().diagnostics["u_mass"]
        for size in (0, 1)
    ]
    assert masses[1] - masses[0] == pytest.approx(np.sqrt(np.pi), rel=1e-3)


@pytest.mark.parametrize("cells", [128, 256])
def test_a_narrow_peak_that_is_sampled_gets_a_note(cells):
    case = typed_case("species.u={}", "u='1 + 100*exp(-((x - 0.33)/0.002)^2)'", mesh=f"cells={cells}")
    assert list(case.simulation().unresolved) == ["initial.u"]


@pytest.mark.parametrize("uses_the_mesh", [False, True])
def test_a_manufactured_source_may_hold_second_derivatives(uses_the_mesh):
    mesh = ks.box_mesh(0, 1, 40)

    def source(x, t):
        exact = 2 + fd.exp(-t) * fd.cos(np.pi * (fd.SpatialCoordinate(mesh)[0] if uses_the_mesh else x))
        return fd.diff(exact, t) - fd.div(fd.grad(exact))

    scheme = ks.VertexScheme(ks.Model({"u": ks.Species(growth=source)}), mesh)
    simulation = ks.Simulation(scheme, {"u": lambda x: 2 + np.cos(np.pi * x)}, 0.01, tolerance=1e-4)
    simulation.run(0.5)
    assert l2_error(simulation, lambda x: 2 + np.exp(-0.5) * np.cos(np.pi * x)) < 5e-4


def test_the_advice_on_second_derivatives_works():
    with pytest.raises(ks.InputError, match=r"no second derivative but laplacian\(field\)"):
        ks.Model({"u": ks.Species(growth=lambda u: fd.div(fd.grad(u)))})
    model = "species.u={diffusion=0, growth='laplacian(u)'}"
    simulation = solved(model, "u='2 + cos(pi*x)'", time="dt=1e-3, end=0.1, tolerance=1e-4")
    assert l2_error(simulation, lambda x: 2 + np.exp(-0.1 * np.pi**2) * np.cos(np.pi * x)) < 1e-3


@pytest.mark.parametrize("matrix", [[[1, 0], [0, 2]], np.eye(2), fd.as_matrix([[1, 0], [0, 2]])])
def test_a_matrix_is_called_a_matrix(matrix):
    with pytest.raises(ks.InputError, match="growth: is a matrix"):
        ks.Model({"u": ks.Species(growth=matrix)})
