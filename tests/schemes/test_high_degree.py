"""Degrees above 1: their orders, the bounds and the mass on any mesh, and all that must work with them."""

import json
from itertools import product
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from gmsh_meshes import write_gmsh
from manufactured import TERMS, manufactured
from scipy.special import j0, jn_zeros
from support import (
    STEPPING,
    assert_guarantees,
    assert_same_numbers,
    column,
    in_turn,
    read_rows,
    said,
    solved,
    spawn_cli,
    typed_case,
    values,
)

import ks_firedrake as ks

END = 0.02
DIFFUSION = ks.Model({"u": ks.Species()})


def scattered(dimension):
    """Between the nodes, where the order is the polynomials' own. At the nodes it is often higher."""
    return np.random.default_rng(0).random((4000, dimension))


def error(simulation, name, exact, radial=1):
    places = scattered(simulation.scheme.mesh.geometric_dimension)
    misses = simulation.sample(name, places) - exact(*places.T)
    return np.sqrt(np.average(misses**2, weights=places[:, 0] ** (radial - 1)))


def assert_order(errors, degree, sizes=(2, 1)):
    found = np.log(np.divide(*errors)) / np.log(np.divide(*sizes))
    assert np.all((found > degree + 0.7) & (found < degree + 1.5)), found


def manufactured_errors(problem, mesh, degree):
    model = problem.model
    initial = {name: problem.values(name, 0) for name in model.field_names if name not in model.elliptic}
    simulation = ks.Simulation(ks.VertexScheme(model, mesh, degree=degree), initial, END / 8, order=4)
    assert_guarantees(simulation, simulation.run(END))
    return [error(simulation, name, problem.values(name, END), problem.radial or 1) for name in initial]


@pytest.mark.parametrize(("kind", "even"), in_turn(TERMS, [4, 2]))
def test_the_order_of_each_term(kind, even):
    for degree in (3, even):
        meshes = [ks.box_mesh(0, 1, cells) for cells in (6, 12)]
        assert_order([manufactured_errors(manufactured(kind, 1), mesh, degree) for mesh in meshes], degree)


@pytest.mark.parametrize("kind", ["flux limitation", "velocity", "boundary fluxes", "fixed values"])
@pytest.mark.parametrize("pattern", ["boxes", "left"])
def test_the_order_in_a_plane(kind, pattern):
    degree = 2 if pattern == "left" and kind in ("velocity", "boundary fluxes") else 3
    meshes = [ks.box_mesh([0, 0], [1, 1], cells, pattern) for cells in (5, 10)]
    assert_order([manufactured_errors(manufactured(kind, 2), mesh, degree) for mesh in meshes], degree)


def test_a_boundary_flux_costs_cubic_triangles_their_order_and_a_note_says_so():
    problem, meshes = (
        manufactured("boundary fluxes", 2),
        [ks.box_mesh([0, 0], [1, 1], n, "left") for n in (5, 10)],
    )
    assert_order([manufactured_errors(problem, mesh, 3) for mesh in meshes], 1.5)
    scheme = ks.VertexScheme(problem.model, meshes[0], degree=3)
    assert said(ks.Simulation(scheme, {"u": 1}, 1), "the boundary flux of u limits the order")


def decay_error(mesh, degree, mode, square, radial=1, **terms):
    model = ks.Model({"u": ks.Species(**terms)})
    scheme, end = ks.VertexScheme(model, mesh, degree=degree), 0.1 / square
    simulation = ks.Simulation(scheme, {"u": lambda *x: 2 + mode(*x)}, end / 10, order=5)
    assert_guarantees(simulation, simulation.run(end))
    return error(simulation, "u", lambda *x: 2 + np.exp(-0.1) * mode(*x), radial)


def cosines(*x):
    return np.prod(np.cos(2 * np.pi * np.array(x)), axis=0)


@pytest.mark.parametrize(
    ("dimension", "pattern", "degree", "cells", "periodic"),
    [
        (1, None, 5, 5, "x"),
        (1, None, 6, 3, "x"),
        (2, "boxes", 6, 3, ""),
        *[(2, "crossed", degree, 6, "xy") for degree in (2, 3, 4)],
        (3, "boxes", 2, 4, "z"),
        (3, "boxes", 4, 3, ""),
        (3, "tetrahedra", 2, 4, ""),
        (3, "tetrahedra", 3, 3, ""),
    ],
)
def test_the_order_on_each_kind_of_cell(dimension, pattern, degree, cells, periodic):
    sides = ([0] * dimension, [1] * dimension)
    meshes = [ks.box_mesh(*sides, count, pattern, periodic=list(periodic)) for count in (cells, 2 * cells)]
    assert_order([decay_error(mesh, degree, cosines, 4 * np.pi**2 * dimension) for mesh in meshes], degree)


def test_the_order_on_distorted_quadrilaterals_and_on_gmsh_triangles(tmp_path):
    def distorted(cells):
        mesh = ks.box_mesh([0, 0], [1, 1], cells, "boxes")
        points = mesh.coordinates.dat.data
        points += 0.05 * np.sin(2 * np.pi * points).prod(axis=1, keepdims=True)
        return mesh

    triangles = [ks.read_gmsh(write_gmsh(tmp_path / "a.msh", "square", size, "sides")) for size in (0.2, 0.1)]
    for meshes in (list(map(distorted, (8, 16))), triangles):
        errors = [decay_error(mesh, 3, cosines, 8 * np.pi**2) for mesh in meshes]
        assert_order(errors, 3, [mesh.num_cells() ** -0.5 for mesh in meshes])


@pytest.mark.parametrize("degree", [2, 3, 4, 6])
def test_the_order_in_a_disk_a_ball_and_a_cylinder(degree):
    k, m = jn_zeros(1, 2)[1], 7.725251836937707  # tan m = m
    counts = (4, 8) if degree == 6 else (5, 10)  # above the error in time
    bodies = [
        (1, 2, lambda x: j0(k * x), k**2),
        (1, 3, lambda x: np.sinc(m * x / np.pi), m**2),
        (2, 2, lambda x, y: j0(k * x) * np.cos(np.pi * y), k**2 + np.pi**2),
    ]
    for dimension, radial, mode, square in bodies:
        meshes = [ks.box_mesh([0] * dimension, [1] * dimension, n, "boxes", radial=radial) for n in counts]
        assert_order([decay_error(mesh, degree, mode, square, radial) for mesh in meshes], degree)


@pytest.mark.parametrize(("degree", "counts"), [(3, (6, 48)), (5, (4, 8))])
def test_the_limit_keeps_the_order_of_a_wave_that_touches_both_bounds(degree, counts):
    errors = []
    for cells in counts:
        simulation = solved(
            "species.u={diffusion=0, mobility='u*(1 - u)', velocity=[1]}",
            "u='sin(pi*x)^2'",
            mesh=f"cells={cells}, periodic=['x']",
            scheme=f"degree={degree}",
            time="dt=4e-4, end=0.3, order=5",
        )
        errors.append(error(simulation, "u", lambda x: np.sin(np.pi * (x - 0.3)) ** 2))
    assert_order(errors, degree, counts[::-1])


@pytest.mark.parametrize(
    ("degree", "stepping"), [*product(range(2, 7), ["order 1", "adaptive"]), (3, "order 3")]
)
def test_a_block_that_collapses_on_seven_cells_keeps_its_sign_and_its_mass(degree, stepping):
    scheme = ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh([0, 0], [1, 1], 7, "boxes"), degree=degree)
    block = {"u": lambda x, y: 1000.0 * (abs(x - 0.5) < 0.2) * (abs(y - 0.45) < 0.2), "v": 0}
    stepping = {"tolerance": 1e-2} if stepping == "adaptive" else STEPPING[stepping]
    simulation = ks.Simulation(scheme, block, 2e-3, **stepping)
    rows = simulation.run(0.02)
    assert_guarantees(simulation, rows)
    assert rows[-1]["u_max"] > 5e3 and rows[-1]["u_mass"] == pytest.approx(160, rel=2e-3)
    assert said(simulation, f"degree {degree} does not resolve u")
    assert not ks.collapse_report(simulation).resolved


@pytest.mark.parametrize("dt", [1e-2, 1, 1e3])
@pytest.mark.parametrize("pattern", ["boxes", "left"])
def test_both_bounds_hold_at_any_dt(dt, pattern):
    simulation = solved(
        "species.u={diffusion=0.01, mobility='u*(1 - u)', sensitivity.v=50}, "
        "signals.v={production='u', decay=1}",
        "u='x + y < 0.9', v=0",
        mesh=f"lower=[0, 0], upper=[1, 1], cells=3, pattern='{pattern}'",
        scheme="degree=3",
        time=f"dt={dt}, end={3 * dt}",
    )
    assert values(simulation).min() >= 0 and values(simulation).max() <= 1


def test_a_front_moves_into_a_vacuum():
    simulation = solved(
        "species.u.diffusion='2*u'",
        "u='max(1 - x^2/12, 0)'",
        mesh="lower=[-10], upper=[10], cells=40",
        scheme="degree=4",
        time="start=1, end=8, dt=1e-3, tolerance=1e-4",
    )
    np.testing.assert_allclose(simulation.sample("u", [0, 4, 8]), [0.5, 1 / 3, 0], rtol=1e-3, atol=1e-9)


def test_a_nutrient_that_runs_out_leaves_the_exact_dead_zone():
    """In SI units: oxygen enters a tissue that takes it up at a constant rate, and reaches √(2 D c/k)."""
    simulation = solved(
        "signals.c={diffusion=2e-9, production=-0.02, boundary.1=0.2}",
        "c=0.2",
        mesh="lower=[0], upper=[5e-4], cells=28",
        scheme="degree=4",
        time="dt=0.1, end=200, tolerance=1e-3",
    )
    assert simulation.guarantees()["c ≥ 0"] and simulation.steps < 600
    np.testing.assert_allclose(simulation.sample("c", [5e-5, 1e-4, 4e-4]), [0.1125, 0.05, 0], atol=2e-5)


def test_a_signal_that_starts_negative_is_not_limited():
    model, time = "signals.v.production='-v'", "dt=0.01, end=0.1, order=5"
    simulation = solved(model, "v='cos(pi*x)'", mesh="cells=4", scheme="degree=5", time=time)
    assert error(simulation, "v", lambda x: np.exp(-0.1 * (1 + np.pi**2)) * np.cos(np.pi * x)) < 1e-5


def test_keller_and_segels_band_keeps_its_shape_where_the_signal_vanishes():
    """With χ = 2 D/v, and uptake at the rate u, it travels at the speed of its mass."""
    simulation = solved(
        "species.u.sensitivity.v='2/v', signals.v={diffusion=0, production='-u'}",
        "u='exp(x)/(1 + exp(x))^2', v='1/(1 + exp(-x))'",
        mesh="lower=[-12], upper=[24], cells=24",
        scheme="degree=4",
        time="dt=0.01, end=2, tolerance=1e-6",
    )
    x = np.linspace(-2, 8, 50)
    np.testing.assert_allclose(simulation.sample("u", x), np.exp(x - 2) / (1 + np.exp(x - 2)) ** 2, atol=1e-4)


def test_it_says_what_it_does_not_guarantee():
    scheme = ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, 1, 8), degree=4)
    simulation = ks.Simulation(scheme, {"u": lambda x: 9 + np.cos(np.pi * x), "v": 0}, 0.01, tolerance=1e-4)
    assert set(simulation.guarantees().failures) == {"v ≥ 0", "energy law"}
    assert np.all(np.diff(column(simulation.run(1), "energy")) < 0) and not simulation.notes


@pytest.mark.parametrize("mesh", ["cells=5", "lower=[0, 0], upper=[1, 1], cells=5, pattern='left'"])
def test_a_patch_inside_a_cell_has_its_size(mesh):
    simulation = solved(
        "species.u.growth='0.23 < x < 0.31'", "u=0", mesh=mesh, scheme="degree=3", time="dt=1, end=1"
    )
    assert simulation.diagnostics["u_mass"] == pytest.approx(0.08, rel=2e-3)


def test_a_membrane_inside_a_cell_has_its_resistance():
    model = "species.u={diffusion='1 - 0.99*(0.5 < x < 0.51)', boundary={1=1, 2=0}}"
    simulation = solved(model, "u=0", mesh="cells=7", scheme="degree=3", time="dt=100, end=500")
    assert simulation.sample("u", [0.25]) == pytest.approx(1 - 0.25 / 1.99, rel=1e-3)


def test_a_function_that_jumps_between_cells_is_exact():
    for mesh in (ks.box_mesh([0, 0], [1, 1], 4, pattern) for pattern in ("boxes", "left")):
        x = fd.SpatialCoordinate(mesh)[0]
        layers = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0.1))
        model = ks.Model({"u": ks.Species(diffusion=layers, boundary={1: 1, 2: 0})})
        simulation = ks.Simulation(ks.VertexScheme(model, mesh, degree=3), {"u": 0}, 1e4)
        simulation.run(3e4)
        assert simulation.sample("u", [0.5, 0.3]) == pytest.approx(10 / 11, rel=1e-6)


@pytest.mark.parametrize(
    "mesh",
    [
        "cells=3, periodic=['x']",
        "lower=[0, 0], upper=[1, 1], cells=3, pattern='boxes', periodic=['y']",
        "lower=[0, 0], upper=[1, 1], cells=2, pattern='left', radial=2",
        "lower=[0, 0, 0], upper=[1, 1, 1], cells=2",
        "lower=[0, 0, 0], upper=[1, 1, 1], cells=1, pattern='tetrahedra'",
    ],
)
def test_frames_hold_the_polynomials_and_start_another_run(mesh, tmp_path):
    case = typed_case("species.u={}", "u='2 + sin(2*pi*x)'", mesh=mesh, scheme="degree=3")
    simulation = case.simulation()
    simulation.run(0.01, ks.OutputFolder(tmp_path, frames=1))
    run, dimension = ks.load_run(tmp_path), simulation.scheme.mesh.geometric_dimension
    places = scattered(dimension)[:200]
    np.testing.assert_allclose(run.sample("u", 0.01, places), simulation.sample("u", places), rtol=1e-12)
    assert set(run.arrays("u")[1]) == set(values(simulation))
    if dimension == 3:
        piece = meshio.read(min((tmp_path / "solution").iterdir()))
        corners = piece.points[piece.cells[0].data]
        neighbours = [1, 2, 3] if corners.shape[1] == 4 else [1, 3, 4]
        assert np.linalg.det(corners[:, neighbours] - corners[:, :1]).min() > 0
    for degree in (1, 3, 2):
        scheme = ks.VertexScheme(DIFFUSION, simulation.scheme.mesh, degree=degree)
        other = ks.Simulation(scheme, {"u": run.field("u")}, 1)
        assert other.diagnostics["u_mass"] == pytest.approx(simulation.diagnostics["u_mass"], rel=1e-10)
        if degree == 3:
            np.testing.assert_allclose(values(other), values(simulation), rtol=1e-9)
    assert run.summary().axes


def test_the_systems_jacobian_is_the_derivative_of_its_rate():
    problem, random = manufactured("flux limitation", 2), np.random.default_rng(0)
    system = ks.System(ks.VertexScheme(problem.model, ks.box_mesh([0, 0], [1, 1], 2, "boxes"), degree=3))
    y = system.vector({name: problem.values(name, 0) for name in "uv"})
    y.array[:] += 0.1 * random.random(y.size)  # a link that is exactly flat has a rule of its own
    direction = y.duplicate()
    direction.array[:] = random.standard_normal(y.size)
    expected = (system.rate(0, y + 1e-7 * direction) - system.rate(0, y - 1e-7 * direction)).array / 2e-7
    np.testing.assert_allclose((system.jacobian(0, y) * direction).array, expected, atol=1e-5)


def test_check_counts_the_nodes_of_a_wavelength(cli):
    settings = {
        "model": "{name='keller-segel', parameters.k1=5}",
        "initial": "{u=1, v=1}",
        "scheme": "{degree=4}",
    }
    printed = cli("check", "one-bulge", "--no-plots", mesh="{lower=[0], upper=[10], cells=6}", **settings).out
    assert "does not resolve" not in printed and "100% of the true one" in printed


def test_a_picture_keeps_its_mass_and_its_bounds(tmp_path):
    np.save(tmp_path / "a.npy", grid := np.random.default_rng(0).random((90, 70)) > 0.8)
    scheme = ks.VertexScheme(DIFFUSION, ks.box_mesh([0, 0], [1, 1], 4, "boxes"), degree=4)
    row = ks.Simulation(scheme, {"u": ks.Measured(tmp_path / "a.npy")}, 1).diagnostics
    assert row["u_mass"] == pytest.approx(grid.mean()) and 0 <= row["u_min"] < row["u_max"] <= 1


def test_a_fit_needs_two_cells():
    mesh, x = ks.box_mesh(0, np.pi, 2), np.linspace(0, 3, 7)

    def simulate(D):
        scheme = ks.VertexScheme(ks.Model({"u": ks.Species(diffusion=D)}), mesh, degree=6)
        return ks.Simulation(scheme, {"u": lambda x: 1 + np.cos(x)}, dt=0.01, tolerance=1e-6)

    found = ks.fit(simulate, {"t": 1, "x": x, "u": 1 + np.exp(-0.5) * np.cos(x)}, {"D": 2}, progress=False)
    assert found.parameters["D"].value == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize(("pattern", "degree"), [("boxes", 2), ("boxes", 3), ("left", 2)])
def test_the_order_of_a_flow_that_a_density_drives(pattern, degree):
    """The density pushes along x, and varies along y. So the shear flow leaves it as it is."""
    errors = []
    for cells in (4, 8):
        simulation = solved(
            "species.u={diffusion=0, velocity='fluid'}, fluid={inertia=0, force=['u - 2', 0]}",
            "u='2 + sin(2*pi*y)'",
            mesh=f"lower=[0, 0], upper=[1, 1], cells={cells}, pattern='{pattern}', periodic=['x']",
            scheme=f"degree={degree}",
            time="dt=0.01, end=0.02",
        )
        y = fd.SpatialCoordinate(simulation.scheme.mesh)[1]
        exact = fd.as_vector([fd.sin(2 * np.pi * y) / (4 * np.pi**2), 0])
        errors.append(
            [
                fd.norm(simulation.fluid_velocity - exact),
                error(simulation, "u", lambda _, y: 2 + np.sin(2 * np.pi * y)),
            ]
        )
    speed, density = np.transpose(errors)
    assert_order(density, degree)
    assert degree + 0.7 < np.log2(speed[0] / speed[1]) < degree + 3


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("one-bulge", {"mesh__cells": 6, "mesh__periodic": "['x']", "time__dt": 1e-6, "time__order": 2}),
        ("bioconvection", {"mesh__cells": "[4, 3]", "time__dt": 1e-3, "time__tolerance": ""}),
    ],
)
def test_two_ranks_and_a_resumed_run_agree_with_one_unbroken(case, settings, cli, tmp_path):
    settings = settings | {"scheme": "{degree=2}", "output": "{frames=2, probes={a=[0.11, 0.23]}}"}
    run, end = ("run", case, "--no-plots", "-o"), 6 * settings["time__dt"]
    cli(*run, "unbroken", **settings, time__end=end)
    spawn_cli(tmp_path, *run, "broken", ranks=2, **settings, time__end=end / 2)
    cli(*run, "broken", "--resume", **settings, time__end=end)
    rows, expected = read_rows("broken"), read_rows("unbroken")
    assert_same_numbers(rows, expected, 1e-7)
    name = next(key for key in rows[0] if key.endswith("_at_a"))
    np.testing.assert_allclose(column(rows, name), column(expected, name), rtol=1e-7)
    stored = ks.load_run("broken").sample(name.partition("_")[0], end / 2, [[0.11, 0.23]])
    assert stored == pytest.approx(expected[3][name], rel=1e-7)


WAVE = """
model.species.u.growth = "6*u*(1 - u)"
mesh = {lower = [-15], upper = [15], cells = 40}
initial.u = "(1 + exp(x + 3))^-2"
time = {dt = 0.01, end = 0.5}
"""


@pytest.mark.parametrize(
    ("settings", "degree"), [({}, 4), ({"scheme__degree": 1}, 1), ({"scheme__degree": 2}, 2)]
)
def test_an_accuracy_is_reached_by_a_high_degree_unless_the_case_fixes_one(settings, degree, cli):
    Path("a.toml").write_text(WAVE)
    cli("run", "a.toml", "--accuracy", 1e-5, "-o", "out", "--no-plots", **settings)
    assert json.loads(Path("out/accuracy.json").read_text())["degree"] == degree
    assert ks.load_case("out/case.toml").simulation().scheme.degree == degree
    x = np.linspace(-15, 15, 999)
    exact = (1 + np.exp(x + 0.5)) ** -2
    assert np.linalg.norm(ks.load_run("out").sample("u", 0.5, x) - exact) < 2e-5 * np.linalg.norm(exact)


def test_converge_shortens_the_steps_to_show_the_order(cli):
    Path("a.toml").write_text(WAVE + "exact.u = '(1 + exp(x + 3 - 5*t))^-2'\nscheme.degree = 2")
    cli("converge", "a.toml", "--levels", 3, "-o", "out")
    assert 2.8 < np.genfromtxt("out/convergence.csv", delimiter=",", names=True)["u_order"][-1] < 4.3


TETRAHEDRA = "lower=[0, 0, 0], upper=[1, 1, 1], cells=1, pattern='tetrahedra'"


@pytest.mark.parametrize(
    ("species", "tables", "message"),
    [
        ("", {"scheme": "degree=0"}, "scheme.degree"),
        ("", {"scheme": "degree=2, name='dg'"}, 'needs scheme.name = "vertex"'),
        ("", {"scheme": "degree=2, flux='upwind'"}, "Upwind cannot serve a degree above 1"),
        ("", {"scheme": "degree=4", "mesh": TETRAHEDRA}, "at most 3 on tetrahedra"),
        ("", {"scheme": "degree=2", "refine": ""}, "refine: needs scheme.degree = 1"),
        ("", {"scheme": "degree=2", "mesh": "cells=4, radial=4"}, "radial > 3"),
        (
            "diffusion=0, velocity=['x']",
            {"scheme": "degree=2", "mesh": "cells=4, radial=2"},
            "u needs a diffusion",
        ),
        ("boundary.1.flux=1", {"scheme": "degree=3", "mesh": TETRAHEDRA}, "boundary flux of u"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(species, tables, message):
    with pytest.raises(ks.InputError, match=message):
        typed_case(f"species.u={{{species}}}", "u=1", **tables).simulation()
