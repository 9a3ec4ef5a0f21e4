"""laplacian(field) in a model's terms."""

import numpy as np
import pytest
from support import l2_error, orders, points, said, solved, typed_case, values

import ks_firedrake as ks

SWIFT_HOHENBERG = {
    "in one line": "signals.u={diffusion=0, signed=true, "
    "production='-0.8*u - u^3 - laplacian(2*u + laplacian(u))'}",
    "with a second signal": "signals.u={diffusion=0, signed=true, "
    "production='0.2*u - u^3 - w - laplacian(w)'}, "
    "signals.w={tau=0, diffusion=0, decay=1, signed=true, production='u + laplacian(u)'}",
}


@pytest.mark.parametrize("model", SWIFT_HOHENBERG)
@pytest.mark.parametrize("time", ["dt=2, end=200", "dt=0.1, end=200, tolerance=1e-3"])
def test_swift_hohenberg_reaches_the_amplitude_of_theory(model, time):
    mesh = "lower=0, upper='4*pi', cells=16"
    simulation = solved(SWIFT_HOHENBERG[model], "u='0.01*cos(x)'", mesh=mesh, time=time, scheme="degree=4")
    # The amplitude equation gives 3A²/4 = r, and the third harmonic changes that by 0.1%.
    assert values(simulation).max() == pytest.approx((0.8 / 3) ** 0.5, rel=2e-3)
    theory = ks.LinearStability(simulation.scheme.model, {"u": 0})
    assert theory.growth_rate(np.array([0.5, 1, 2])) == pytest.approx(0.2 - np.array([0.75, 0, 3]) ** 2)


@pytest.mark.parametrize("form", ["diffusion=0, external='-laplacian(u)'", "potential=0, gradient_energy=1"])
def test_a_thin_film_spreads_as_the_source_solution(form):
    """Smyth and Hill's solution of u_t = −(u u_xxx)_x is (4 − x²/s²)²/(120 s), with s = t^(1/5)."""
    simulation = solved(
        f"species.u={{{form}}}",
        "u='max(4 - x^2, 0)^2/120'",
        mesh="lower=-4, upper=4, cells=200",
        time="dt=1e-3, end=4, tolerance=1e-4",
    )
    s = 5**0.2
    assert l2_error(simulation, lambda x: np.maximum(4 - (x / s) ** 2, 0) ** 2 / 120 / s) < 1e-4
    assert bool(simulation.guarantees()["energy law"]) == ("gradient_energy" in form)


@pytest.mark.parametrize(
    ("mesh", "scheme"),
    [
        ("cells=30", ""),
        ("cells=30, radial=2", ""),
        ("cells=8, radial=3", "degree=3"),
        ("shape='disk', cells=6", ""),
    ],
)
def test_a_laplacian_in_a_production_is_a_diffusion(mesh, scheme):
    typed, usual = (
        solved(
            f"signals.u={{{terms}}}", "u='2 + cos(pi*x)'", mesh=mesh, scheme=scheme, time="dt=0.01, end=0.05"
        )
        for terms in ("diffusion=0.5, production='1.5*laplacian(u)'", "diffusion=2")
    )
    assert values(typed) == pytest.approx(values(usual), rel=1e-8)


@pytest.mark.parametrize(("scheme", "least", "most"), [("", 0.9, 1.1), ("degree=3", 1.8, 3.2)])
@pytest.mark.parametrize("condition", ["'exp(x)'", "{flux='exp(1)'}"])
def test_at_a_boundary_with_a_condition_it_comes_from_the_interior(scheme, least, most, condition):
    """With ∂v/∂n = 0 there, the error would grow as 1/h."""
    errors = []
    for cells in (10, 20):
        model = f"signals.v={{tau=0, decay=1, boundary={{1=1, 2={condition}}}}}, "
        model += (
            "signals.w={tau=0, diffusion=0, decay=1, signed=true, production='laplacian(v)'}, signals.u={}"
        )
        simulation = typed_case(model, "u=1", mesh=f"cells={cells}", scheme=scheme).simulation()
        errors.append(np.abs(values(simulation, "w") - np.exp(points(simulation, "w")[0])).max())
    assert least < orders(errors)[0] < most


def test_a_flux_into_a_field_that_spreads_by_its_laplacian_is_all_that_comes_in():
    simulation = solved("signals.u={diffusion=0, production='laplacian(u)', boundary.1.flux=1}", "u=1")
    assert simulation.diagnostics["u_mass"] == pytest.approx(2)


@pytest.mark.parametrize(
    "terms", ["production='w - laplacian(laplacian(u))/100'", "diffusion=0, production='w + laplacian(u)'"]
)
def test_an_elliptic_signal_that_its_laplacians_leave_open_has_the_mean_zero(terms):
    model = f"signals.u={{tau=0, signed=true, {terms}}}, signals.w.diffusion=0"
    simulation = typed_case(model, "w='1 + cos(pi*x)'").simulation()
    symbol = np.pi**2 + (0 if "diffusion" in terms else np.pi**4 / 100)
    assert values(simulation) == pytest.approx(np.cos(np.pi * points(simulation)[0]) / symbol, abs=1e-4)


def test_a_steady_state_is_judged_at_the_mass_that_a_laplacian_conserves():
    state = ks.steady_state(
        typed_case("signals.u={diffusion=0, production='-laplacian(laplacian(u))'}", "u='1 + x'")
    )
    assert state.diagnostics["u_mass"] == pytest.approx(1.5)
    assert state.eigenvalues[0] == pytest.approx(-(np.pi**4), rel=1e-3)


@pytest.mark.parametrize(
    "other",
    [
        ("w", "production='1 - laplacian(laplacian(u))', decay=50"),
        ("1 - laplacian(w)", "tau=1e-6, production='laplacian(u)', decay=1"),
    ],
)
def test_fixed_values_clamp_a_beam_whose_fourth_order_passes_through_another_field(other):
    model = "signals.u={diffusion=0, signed=true, production='%s', boundary={1=0, 2=0}}, "
    model += "signals.w={diffusion=0, signed=true, %s}"
    simulation = solved(model % other, "u=0, w=0", time="dt=0.1, end=5")
    assert values(simulation).max() == pytest.approx(1 / 384, rel=0.005)


def test_a_laplacian_that_a_boundary_flux_would_falsify_is_refused():
    model = "signals.u={diffusion=0, production='laplacian(u)', boundary.1.flux=1}, "
    model += "signals.w.production='laplacian(u)'"
    with pytest.raises(ks.InputError, match="Write the spreading of u as its diffusion"):
        typed_case(model, "u=0, w=0").simulation()


def test_a_corner_takes_it_from_the_interior_too():
    model = "signals.v={boundary={1='x^2 + y^2', 2='x^2 + y^2', 3='x^2 + y^2', 4='x^2 + y^2'}}"
    mesh = "lower=[0, 0], upper=[1, 1], cells=4, pattern='boxes'"
    simulation = typed_case(model, "v='x^2 + y^2'", mesh=mesh).simulation()
    assert simulation.integral(lambda v: (ks.laplacian(v) - 4) ** 2) == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("scheme", ["", "name='dg'"])
def test_the_jacobian_is_exact_and_sparse(scheme):
    model = "species.u={growth='u*laplacian(v)/50', external='laplacian(v - u)/50', sensitivity.v=1}, "
    model += "signals.v={production='u + laplacian(u)/9 - laplacian(laplacian(v))/99', signed=true}"
    simulation = typed_case(
        model, "u='2 + cos(3*x)', v='sin(2*x)'", mesh="cells=8", scheme=scheme
    ).simulation()
    system = simulation.system
    y = system.vector(simulation.fields).array
    matrix = system.jacobian(0, y)
    columns = [
        (system.rate(0, y + step) - system.rate(0, y - step)).array / 2e-6 for step in 1e-6 * np.eye(len(y))
    ]
    assert matrix.type == "seqaij"
    assert matrix[:, :] == pytest.approx(np.transpose(columns), abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        "signals.u={production='-2*laplacian(u)', signed=true}",
        "signals.u={production='laplacian(laplacian(u))', signed=true}",
        "species.u={external='laplacian(u)'}",
        "signals.u.production='-laplacian(laplacian(u))', "
        "signals.v={tau=1, diffusion=0, production='u - laplacian(v)/1000'}",
        SWIFT_HOHENBERG["with a second signal"].replace("- laplacian(w)", "+ laplacian(w)"),
    ],
)
def test_an_ill_posed_model_is_refused(model):
    with pytest.raises(ks.InputError, match=r"ill-posed.*the shorter a wave"):
        typed_case(model, "u=1, v=1" if "signals.v" in model else "u=1").simulation()


def test_a_run_stops_where_the_model_becomes_ill_posed():
    simulation = typed_case("signals.u={production='-2*t*laplacian(u)'}", "u='2 + cos(pi*x)'").simulation()
    with pytest.raises(ks.SolverError, match="ill-posed"):
        simulation.run(1)
    assert simulation.t == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("formula", ["laplacian(u^2)", "laplacian(x*u)", "abs(grad(laplacian(u)))"])
def test_other_formulas_are_refused_with_a_way_out(formula):
    with pytest.raises(ks.InputError, match="make it the production of a signal"):
        typed_case(f"signals.u={{production='{formula}'}}", "u=1")


def test_that_way_out_works():
    way_out = "signals.u={diffusion=0, production='laplacian(w)'}, "
    way_out += "signals.w={tau=0, diffusion=0, decay=1, signed=true, production='u^2'}"
    typed, usual = (
        solved(model, "u='2 + cos(pi*x)'", time="dt=0.01, end=0.05")
        for model in (way_out, "signals.u.diffusion='2*u'")
    )
    assert values(typed) == pytest.approx(values(usual), rel=1e-9)


def test_a_parameter_may_be_called_laplacian():
    simulation = solved("parameters.laplacian=2, signals.u.production='laplacian'", "u=0")
    assert values(simulation) == pytest.approx(2)


@pytest.mark.parametrize(("cells", "is_coarse"), [(10, True), (400, False)])
@pytest.mark.parametrize(
    ("terms", "words"),
    [("+ v - v^3 + 0.1'", "a front of v"), ("- v', boundary.1.flux=1", "a boundary layer of v")],
)
def test_a_diffusion_typed_as_a_laplacian_gets_the_notes_on_the_mesh(terms, words, cells, is_coarse):
    model = f"signals.v={{diffusion=0, signed=true, production='1e-4*laplacian(v) {terms}}}"
    initial = "v='tanh((0.3 - x)/0.014)'" if "front" in words else "v=0"
    simulation = solved(model, initial, mesh=f"lower=0, upper=1, cells={cells}", time="dt=0.1, end=5")
    assert bool(said(simulation, words)) == is_coarse
