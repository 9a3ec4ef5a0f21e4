"""Formulas with jumps or fine detail are integrated, wherever they stand. Smooth ones are sampled."""

import math

import firedrake as fd
import numpy as np
import pytest
from support import points, said, solved, typed_case, values

import ks_firedrake as ks

SQUARE = "lower=[0, 0], upper=[1, 1], cells=10"
CUBE = "lower=[0, 0, 0], upper=[1, 1, 1], cells=4"
ONE_SECOND = "dt=0.5, end=1"
DISK = "(x - 0.43)^2 + (y - 0.5)^2 < 0.09"


@pytest.mark.parametrize("scheme", ["dg", "vertex"])
@pytest.mark.parametrize(
    ("formula", "size"),
    [
        ("0.3 < x < 0.5", 0.2),
        ("0.3 <= x <= 0.5", 0.2),
        ("if(x < 0.511, x, 0)", 0.511**2 / 2),
        ("abs(x - 0.507) < 1e-5", 2e-5),
        ("(1 + sign(x - 0.333))/2", 0.667),
        ("exp(-((x - 0.507)/1e-4)^2)", 1e-4 * math.pi**0.5),
        ("exp(-((x - 0.5)/0.005)^2)", 0.005 * math.pi**0.5),
        ("1 + cos(200*pi*x)", 1),
    ],
)
def test_sources_and_initial_data_have_their_true_size(scheme, formula, size):
    simulation = solved(
        f"species.u={{}}, species.w.growth='{formula}', signals.v.production='{formula}'",
        f"u='{formula}', v=0, w=0",
        time=ONE_SECOND,
        scheme=f"name='{scheme}'",
    )
    for name in "uvw":
        assert simulation.diagnostics[f"{name}_mass"] == pytest.approx(size, rel=1e-3)


@pytest.mark.parametrize(
    ("mesh", "formula", "size", "accuracy"),
    [
        *(
            (f"{SQUARE}, pattern='{each}'", DISK, 0.09 * math.pi, 1e-4)
            for each in ("alternating", "boxes", "left")
        ),
        (f"{SQUARE}, periodic=['x', 'y']", "(x > 0.83)*(y <= 0.2)", 0.034, 1e-3),
        (SQUARE, "(x - 0.43)^2 + (y - 0.57)^2 < 1e-6", 1e-6 * math.pi, 1e-3),
        ("shape='disk', cells=10", DISK, 0.09 * math.pi, 2e-3),
        (f"{SQUARE}0, radial=2", "x^2 + (y - 0.5)^2 < 0.09", 0.036 * math.pi, 1e-3),
        ("cells=7, radial=3", "x < 0.3", 0.036 * math.pi, 1e-8),
        (CUBE, f"{DISK} - (z - 0.5)^2", 0.036 * math.pi, 1e-3),
        (f"{CUBE}, pattern='tetrahedra'", f"{DISK} - (z - 0.5)^2", 0.036 * math.pi, 3e-3),
    ],
)
def test_on_any_mesh(mesh, formula, size, accuracy):
    simulation = typed_case("species.u={}", f"u='{formula}'", mesh=mesh).simulation()
    assert simulation.diagnostics["u_mass"] == pytest.approx(size, rel=accuracy)
    assert 0 <= simulation.diagnostics["u_min"] < simulation.diagnostics["u_max"] <= 1


@pytest.mark.parametrize(
    ("terms", "rate"),
    [
        ("production='v*(x > 0.305)*(x < 0.31)'", 0.01),
        ("production='if(x < 0.305, v, v^2)'", 0.305 * 2 + 0.695 * 4),
        ("production='v/(v + 4*(x < 0.305))'", 0.305 / 3 + 0.695),
        ("production='(x < 0.305)*((x < 0.305) - v)'", -0.305),
        ("production='if(x < 0.305, v*sqrt(0.305 - x), 0)'", 4 / 3 * 0.305**1.5),
        ("production='integral(v*(x < 0.305))'", 0.61),
        ("decay='100*(abs(x - 0.507) < 1e-3)'", -0.4),
        ("production='t*(abs(x - 0.207 - t) < 1e-3)'", 6e-4),
    ],
)
def test_the_place_may_be_mixed_with_the_fields(terms, rate):
    system = typed_case(f"signals.v={{{terms}}}", "v=2").simulation().system
    assert system.rate(0.3, system.vector({"v": 2})).sum() == pytest.approx(rate, rel=1e-5)


def test_a_source_that_moves_or_narrows_is_followed():
    moving = solved(
        "signals.v.production='abs(x - 0.2 - t/2) < 0.003'", "v=0", time="dt=0.01, end=1, tolerance=1e-2"
    )
    assert moving.diagnostics["v_mass"] == pytest.approx(0.006, rel=1e-5)
    case = typed_case("parameters.w=0.05, signals.v.production='exp(-((x - 0.507)/w)^2)/w'", "v=0")
    system = case.simulation().system
    for width in (0.05, 1e-4):
        system.parameters["w"] = width
        assert system.rate(0, system.vector({"v": 0})).sum() == pytest.approx(math.pi**0.5, rel=1e-3)


@pytest.mark.parametrize("kind", ["species", "signals"])
@pytest.mark.parametrize(
    "diffusion",
    [
        "1 - 0.999*(abs(x - 0.503) < 0.002)",
        "if(abs(x - 0.503) < 0.002, 0.001, 1 + 0*u)",
        "1/(1 + 3.996*exp(-((x - 0.503)/0.001)^2)/(0.001*sqrt(pi)))",
    ],
)
def test_a_membrane_thinner_than_a_cell_has_its_resistance(kind, diffusion):
    """That of the rest is 1, and the membrane adds 3.996."""
    model = f"{kind}.u={{diffusion='{diffusion}', boundary={{1=1, 2=0}}}}"
    simulation = solved(model, "u=0", time="dt=1e3, end=3e3")
    assert simulation.sample("u", [0.25])[0] == pytest.approx(1 - 0.25 / 4.996, rel=1e-4)
    assert said(simulation, f"does not resolve {kind}.u.diffusion")


@pytest.mark.parametrize("scheme", ["dg", "vertex"])
def test_a_thin_wall_lets_nothing_through(scheme):
    model = "species.u.diffusion='abs(x - 0.503) > 0.002'"
    simulation = solved(model, "u='x < 0.4'", time=ONE_SECOND, scheme=f"name='{scheme}'")
    assert simulation.sample("u", [0.6])[0] < 1e-50


def test_a_membrane_that_slows_taxis_too_leaves_the_equilibrium_as_it_is():
    membrane = "(1 - 0.999*(abs(x - 0.503) < 0.002))"
    model = f"species.u={{diffusion='{membrane}', mobility='u*{membrane}', external='x', boundary.1=1}}"
    simulation = solved(model, "u=1", time="dt=1e3, end=4e3")
    np.testing.assert_allclose(values(simulation), np.exp(-points(simulation)[0]), rtol=1e-4)


def test_part_of_a_boundary():
    model = "species.u.boundary.1.flux='0.3 < y < 0.55', signals.v.boundary.4='x <= 0.5'"
    simulation = solved(model, "u=0, v=0", mesh=SQUARE, time=ONE_SECOND)
    assert simulation.diagnostics["u_mass"] == pytest.approx(0.25, rel=1e-8)
    assert simulation.sample("v", [[0.4, 1], [0.5, 1], [0.6, 1]]) == pytest.approx([1, 0.5, 0], abs=1e-8)


def test_a_velocity_and_an_output_integral():
    """A stream of unit flux takes 0.507 + 0.493/4 to cross, and so holds that much."""
    model = "species.u={diffusion=0, velocity=['1 + 3*(x > 0.507)'], boundary={1.flux=1, 2='outflow'}}"
    simulation = solved(
        model,
        "u=0",
        mesh="cells=200",
        scheme="flux='limited'",
        time="dt=1, end=20",
        output="integrals.left='u*(x < 0.255)'",
    )
    assert simulation.diagnostics["u_mass"] == pytest.approx(0.507 + 0.493 / 4, rel=4e-3)
    assert simulation.diagnostics["left"] == pytest.approx(0.255, rel=1e-4)


@pytest.mark.parametrize(
    "block",
    [
        lambda x: (x > 0.3) & (x < 0.5),
        lambda x: np.where(abs(x - 0.4) <= 0.1, 1.0, 0.0),
        lambda x: 1.0 if 0.3 < x < 0.5 else 0.0,
        "ufl",
    ],
)
def test_initial_data_in_python(block):
    mesh = ks.box_mesh(0, 1, 50)
    data = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.4) < 0.1, 1, 0) if block == "ufl" else block
    simulation = ks.Simulation(ks.VertexScheme(ks.Model({"u": ks.Species()}), mesh), {"u": data}, 1)
    assert simulation.diagnostics["u_mass"] == pytest.approx(0.2, rel=1e-8)


def test_noise_is_drawn_once_and_left_as_it_is():
    generator, scheme = (
        np.random.default_rng(0),
        ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, 1, 9)),
    )
    simulation = ks.Simulation(scheme, dict.fromkeys("uv", lambda x: generator.random(len(x))), 1)
    assert [*values(simulation), *values(simulation, "v")] == list(np.random.default_rng(0).random(20))
    scaled = ks.Simulation(scheme, {"u": lambda x: generator.random() * (x < 0.3), "v": 0}, 1)
    assert set(values(scaled)) == {0, np.random.default_rng(0).random(21)[-1]}
    patch = typed_case("species.u={}", "u='(x <= 0.5)*(1 + 1e-3*random())'").simulation()
    assert 0.5 < patch.diagnostics["u_mass"] < 0.5005


@pytest.mark.parametrize("cells", [8, 20])
@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("exp(-100*(x - 0.5)^2)", lambda x: np.exp(-100 * (x - 0.5) ** 2)),
        ("max(0, 1 - 9*x^2)", lambda x: np.maximum(0, 1 - 9 * x**2)),
        ("if(x < 0.51, 0.51 - x, 0)", lambda x: np.maximum(0, 0.51 - x)),
        ("1 + x*(1 - x)*cos(3*pi*x)", lambda x: 1 + x * (1 - x) * np.cos(3 * np.pi * x)),
        ("x == 0", lambda x: x == 0),
    ],
)
def test_formulas_without_a_jump_are_sampled(formula, function, cells):
    model = f"species.u.diffusion='x', signals.v={{diffusion=0, production='{formula}'}}"
    simulation = typed_case(
        model, f"u='{formula}', v=0", mesh=f"cells={cells}", time="dt=1, end=1"
    ).simulation()
    np.testing.assert_allclose(values(simulation), function(*points(simulation)), rtol=1e-13)
    simulation.step()
    np.testing.assert_allclose(values(simulation, "v"), function(*points(simulation)), rtol=1e-13)
    assert not simulation.notes


@pytest.mark.parametrize(
    ("model", "initial", "keys"),
    [
        ("species.u.growth='(0.2 < x < 0.6)*(0.2 < y < 0.6)'", f"u='{DISK}'", []),
        ("species.u.external='(y > 0.5) + 9*(abs(x - 0.53) < 0.01)'", "u=1", ["species.u.external"]),
        ("species.u.boundary.1.flux='abs(y - 0.53) < 0.01'", "u=1", ["species.u.boundary.1.flux"]),
        ("species.u={}", "u='(x < 0.3) + (abs(x - 0.73) < 0.01)'", ["initial.u"]),
        ("species.u.diffusion='1 - 0.999*exp(-100*(x - 0.53)^2)'", "u=1", ["species.u.diffusion"]),
    ],
)
def test_detail_that_the_mesh_does_not_resolve_is_named(model, initial, keys):
    assert list(typed_case(model, initial, mesh=SQUARE).simulation().unresolved) == keys


@pytest.mark.parametrize(
    ("mesh", "size"),
    [("cells=50", 0.2), ("cells=100, radial=2", 0.03 * math.pi), (f"{SQUARE}0", 0.03 * math.pi)],
)
def test_a_kernel_that_jumps_within_its_radius(mesh, size):
    model = "signals.v={kernel='0.1 <= r <= 0.2', radius=0.3, production=1}"
    simulation = typed_case(model, "", mesh=mesh).simulation()
    middle = [[0.5] * simulation.scheme.mesh.geometric_dimension]
    assert simulation.sample("v", middle)[0] == pytest.approx(size, rel=5e-3)


@pytest.mark.parametrize("length", [1e-5, 3e-4, 0.7, 1e3])
def test_round_off_hides_no_jump_on_the_border_of_a_piece(length):
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}), ks.box_mesh(0, length, 50))
    system = ks.System(scheme)
    for end in np.arange(8, 1600, 24) / 1600:
        block = system.vector({"u": lambda x, end=end: x / length <= end})
        assert block.array @ scheme.density_graph.volumes == pytest.approx(end * length, rel=1e-8)
