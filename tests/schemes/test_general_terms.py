"""What the general model promises with its terms, alone and combined."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import erfc
from support import (
    STEPPING,
    assert_guarantees,
    assert_same_numbers,
    column,
    l2_error,
    orders,
    points,
    read_rows,
    square,
    values,
)

import ks_firedrake as ks


def line(model, initial, dt, cells=100, upper=1, flux=None, **stepping):
    return ks.Simulation(
        ks.VertexScheme(model, ks.box_mesh(0, upper, cells), flux=flux), initial, dt, **stepping
    )


CHOICES = {
    "diffusion": [0.01, lambda u, w: 0.1 + w, lambda u, v, x: fd.exp(-v) * (1 + x), lambda u, w: u * w],
    "mobility": [lambda u: u, lambda u, x: u * (1 + x), lambda u, w: u / (1 + u + w)],
    "sensitivity": [{"w": -2}, {"v": lambda v: 3 / (1 + abs(ks.grad(v)))}, {"k": 4, "v": lambda v, t: 1 + t}],
    "growth": [0, lambda u: -(abs(ks.grad(u)) ** 1.5), lambda u, w: u * (1 - ks.mean(u * w))],
    "velocity": [None, [1, 0], lambda x, y: [-5 * y, 5 * x], lambda v: [v, 0]],
    "boundary": [{}, {1: 0, 2: 3}, {1: {"flux": 1}, 4: {"flux": lambda u, v: -u * v}}, {3: {"flux": -1}}],
}


@settings(max_examples=12)
@given(st.integers(0, 2**32))
def test_any_terms_keep_the_bounds_and_the_mass_at_any_dt(seed):
    random = np.random.default_rng(seed)
    u = ks.Species(**{key: options[random.integers(len(options))] for key, options in CHOICES.items()})
    signals = {
        "v": ks.Signal(diffusion=lambda w: 1 + w, production=lambda u: u, decay=1),
        "k": ks.Signal(kernel=lambda r: 0.4 - r, radius=0.4, production=lambda w: w),
    }
    model = ks.Model({"u": u, "w": ks.Species(sensitivity={"u": 1})}, signals)
    scheme = ks.VertexScheme(model, square(6), flux=str(random.choice(["upwind", "centred", "limited"])))
    initial = {"u": lambda x, y: 2.0 * (x > y), "w": lambda x, y: 1.0 * (y > 0), "v": 0}
    dt = 10.0 ** random.integers(-4, 1)
    simulation = ks.Simulation(scheme, initial, dt, order=int(random.integers(1, 3)))
    assert_guarantees(simulation, simulation.run(3 * dt))


@pytest.mark.parametrize("stepping", STEPPING)
def test_the_limited_flux_makes_no_new_peak_in_a_rotating_flow(stepping):
    def whirl(x, y):
        return [-fd.cos(np.pi * x) * fd.sin(np.pi * y), fd.sin(np.pi * x) * fd.cos(np.pi * y)]

    model = ks.Model({"u": ks.Species(diffusion=1e-5, velocity=whirl)})
    scheme = ks.VertexScheme(model, square(20), flux="limited", density_options={"snes_rtol": 1e-13})
    simulation = ks.Simulation(scheme, {"u": lambda x, y: 1.0 * (x > 0)}, 0.02, **STEPPING[stepping])
    rows = simulation.run(0.2)
    assert_guarantees(simulation, rows)
    assert column(rows, "u_max").max() < 1 + 1e-10 and not simulation.notes


def test_the_limited_flux_has_order_two_without_diffusion():
    model, errors = ks.Model({"u": ks.Species(diffusion=0, velocity=[1])}), []
    for cells in (50, 100, 200):
        scheme = ks.VertexScheme(model, ks.box_mesh(0, 1, cells, periodic="x"), flux="limited")
        simulation = ks.Simulation(scheme, {"u": lambda x: 2 + np.sin(2 * np.pi * x)}, 0.5 / cells, order=2)
        simulation.run(0.5)
        errors.append(l2_error(simulation, lambda x: 2 - np.sin(2 * np.pi * x)))
    assert np.all((orders(errors) > 1.8) & (orders(errors) < 2.3))


@pytest.mark.parametrize(("diffusion", "overshoots"), [(1e-4, True), (1e-2, False)])
def test_a_note_says_when_the_centred_flux_overshoots(diffusion, overshoots):
    model = ks.Model({"u": ks.Species(diffusion=diffusion, velocity=[1])})
    simulation = line(model, {"u": lambda x: 1.0 * (abs(x - 0.2) < 0.1)}, 1e-3)
    assert (column(simulation.run(0.1), "u_max").max() > 1.01) == overshoots
    assert sum("likely to overshoot" in note for note in simulation.notes) == overshoots


def test_a_solute_enters_a_column_in_si_units():
    """Ogata and Banks 1961."""
    D, speed, supply, end = 1e-9, 2e-6, 1e15, 2000
    model = ks.Model({"u": ks.Species(diffusion=D, velocity=[speed], boundary={1: supply})})
    simulation = line(model, {"u": 0}, 1, cells=400, upper=0.02, tolerance=1e-3)
    rows = simulation.run(end)
    assert_guarantees(simulation, rows)
    (x,), spread = points(simulation), 2 * np.sqrt(D * end)
    exact = erfc((x - speed * end) / spread) + np.exp(speed * x / D) * erfc((x + speed * end) / spread)
    np.testing.assert_allclose(values(simulation), supply / 2 * exact, atol=5e-4 * supply)
    np.testing.assert_allclose(column(rows[1:], "u_inflow"), column(rows[1:], "u_source"), rtol=1e-12)


def test_the_inflow_is_reported_apart_from_the_growth():
    model = ks.Model({"u": ks.Species(growth=2, boundary={1: {"flux": 3}})})
    row = line(model, {"u": 1}, 0.1).run(1)[-1]
    assert (row["u_inflow"], row["u_source"], row["u_mass"]) == pytest.approx((3, 5, 6), rel=1e-12)


def test_an_upper_bound_is_kept_in_a_whirl_and_watched_against_a_wall():
    def packed(velocity):
        model = ks.Model(
            {"u": ks.Species(mobility=ks.VolumeFillingMobility(), diffusion=0.01, velocity=velocity)}
        )
        return ks.Simulation(ks.VertexScheme(model, square(10)), {"u": lambda x, y: 1.0 * (x > 0)}, 0.05)

    whirl = packed(
        lambda x, y: [-fd.cos(np.pi * x) * fd.sin(np.pi * y), fd.sin(np.pi * x) * fd.cos(np.pi * y)]
    )
    assert whirl.guarantees()["u ≥ 0 and ≤ 1"]
    assert_guarantees(whirl, whirl.run(0.5))
    pushed = packed([1, 0])
    assert "may compress u beyond 1" in pushed.guarantees()["mobility of u ≥ 0"].reason
    assert pushed.run(0.5)[-1]["u_max"] > 1 and list(pushed.broken) == ["mobility of u ≥ 0"]


@pytest.mark.parametrize("dt", [1e-3, 10])
def test_a_mobility_that_varies_in_space_keeps_the_energy_law(dt):
    u = ks.Species(
        diffusion=lambda u, x: 1 + 9 * x, mobility=lambda u, x: (1 + 9 * x) * u, sensitivity={"v": 30}
    )
    model = ks.Model({"u": u}, {"v": ks.Signal(production=lambda u: u, decay=1)})
    simulation = line(model, {"u": lambda x: 2.0 * (x < 0.3), "v": 0}, dt)
    assert simulation.guarantees()["energy law"]
    assert_guarantees(simulation, simulation.run(10 * dt))


def convolved(mesh, density, **kernel):
    model = ks.Model(
        {"u": ks.Species(sensitivity={"v": 1})}, {"v": ks.Signal(production=lambda u: u, **kernel)}
    )
    return ks.Simulation(ks.VertexScheme(model, mesh), {"u": density}, 0.1)


@pytest.mark.parametrize("radius", [0.23, 1.7])
def test_a_kernel_reaches_around_a_periodic_domain(radius):
    mesh = ks.box_mesh(0, 1, 200, periodic="x")
    simulation = convolved(mesh, lambda x: 1 + np.cos(2 * np.pi * x), kernel=1, radius=radius)
    exact = 2 * radius + np.sin(2 * np.pi * radius) / np.pi * np.cos(2 * np.pi * points(simulation)[0])
    np.testing.assert_allclose(values(simulation, "v"), exact, atol=1e-4)
    assert "not positive definite" in simulation.guarantees()["energy law"].reason


def test_a_kernel_stops_at_a_wall():
    simulation = convolved(ks.box_mesh(0, 1, 100), lambda x: x**2, kernel=lambda r: 0.3 - r, radius=0.3)
    (x,) = points(simulation)
    exact = [quad(lambda y, at=at: max(0.3 - abs(at - y), 0) * y**2, 0, 1, points=[at])[0] for at in x]
    np.testing.assert_allclose(values(simulation, "v"), exact, atol=3e-5)


@pytest.mark.parametrize("radius", [0.1, 2, 50])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_narrow_kernel_around_the_axis_needs_no_tight_radius(dimensions, radius):
    """Gaussians convolve to a Gaussian, whose variance is the sum."""

    def gaussian(r, variance, exp=np.exp):
        return exp(-(r**2) / (2 * variance)) / (2 * np.pi * variance) ** (dimensions / 2)

    mesh, own = ks.box_mesh(0, 1, 400, radial=dimensions), 0.02**2
    simulation = convolved(
        mesh, lambda x: gaussian(x, 0.04), kernel=lambda r: gaussian(r, own, fd.exp), radius=radius
    )
    (x,) = points(simulation)
    np.testing.assert_allclose(values(simulation, "v")[x < 0.8], gaussian(x[x < 0.8], 0.04 + own), rtol=5e-3)


def in_walls(boundary, kind=ks.VertexScheme):
    u = ks.Species(sensitivity={"v": 5}, boundary=boundary)
    model = ks.Model({"u": u}, {"v": ks.Signal(production=lambda u: u, decay=1, boundary=boundary)})
    scheme = kind(model, ks.box_mesh(0, 4, 20))
    return ks.Simulation(scheme, {"u": lambda x: 1 + np.cos(x) / 2, "v": 1}, 0.05)


@pytest.mark.parametrize("kind", [ks.VertexScheme, ks.DGScheme])
def test_a_flux_of_0_is_the_default_spelt_out(kind):
    plain, stated = (in_walls(boundary, kind=kind).run(1)[-1] for boundary in ({}, {1: {"flux": 0}}))
    assert stated.pop("u_inflow") == 0 and stated["energy"] is not None
    assert stated | {"wall_time": 0} == plain | {"wall_time": 0}
    with pytest.raises(ks.InputError, match="7"):
        in_walls({7: {"flux": 0}}, kind=kind)


def test_a_flux_that_is_0_for_now_can_be_turned_on():
    flux = fd.Constant(0)
    simulation = in_walls({1: {"flux": flux}})
    before = simulation.step()["u_mass"]
    flux.assign(2)
    assert simulation.step()["u_mass"] - before == pytest.approx(2 * 0.05)


def test_newtons_kernel_gives_the_potential_of_a_ball():
    simulation = convolved(
        ks.box_mesh(0, 1, 100, radial=3), 1, kernel=lambda r: 1 / (4 * np.pi * r), radius=3
    )
    np.testing.assert_allclose(values(simulation, "v"), (3 - points(simulation)[0] ** 2) / 6, rtol=5e-3)


@pytest.mark.parametrize(
    ("dimensions", "whole"), [(2, lambda: ks.disk_mesh(1, 60)), (3, lambda: ks.ball_mesh(1, 16))]
)
def test_a_radial_run_agrees_with_the_whole_body(dimensions, whole):
    def last_row(mesh):
        initial = {"u": lambda *x: 2 + 2 * np.cos(np.pi * np.linalg.norm(x, axis=0)), "v": 0}
        scheme = ks.VertexScheme(ks.models.keller_segel(k1=10), mesh)
        return ks.Simulation(scheme, initial, 0.01, order=2).run(0.1)[-1]

    radial, full = last_row(ks.box_mesh(0, 1, 100, radial=dimensions)), last_row(whole())
    for name in ("u_max", "u_mass", "v_max", "v_mass"):
        assert radial[name] == pytest.approx(full[name], rel=3e-3 if dimensions == 2 else 4e-2)


def test_a_function_is_a_coefficient_and_assigning_rebuilds_nothing():
    mesh = ks.box_mesh(0, 1, 20)
    (x,), supply = fd.SpatialCoordinate(mesh), fd.Constant(1)
    tissue = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 3))
    model = ks.Model({"u": ks.Species(diffusion=tissue, boundary={1: supply * (1 - x), 2: 0})})
    scheme = ks.VertexScheme(model, mesh)
    simulation = ks.Simulation(scheme, {"u": 0}, 1e3)
    simulation.run(1e4)
    (nodes,) = points(simulation)
    np.testing.assert_allclose(values(simulation), np.interp(nodes, [0, 0.5, 1], [1, 0.25, 0]), atol=1e-10)
    tissue.assign(2)
    supply.assign(4)
    simulation.run(2e4)
    np.testing.assert_allclose(values(simulation), 4 - 4 * nodes, atol=1e-10)
    assert simulation.scheme is scheme


@pytest.mark.parametrize("stepping", ["order 1", "order 2", "adaptive"])
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            {"diffusion": lambda u, x, t: 1.5 - x - t},
            r"species.u.diffusion: is negative at x = 0.9\d*, t = 0.5",
        ),
        ({"growth": lambda x, t: fd.sqrt(1.5 - x - t)}, r"species.u.growth: is not finite at x = 1, t = 0.5"),
        ({"boundary": {1: lambda t: 0.5 - t}}, r"species.u.boundary.1: is negative at x = 0, t = 0.5"),
    ],
)
def test_a_term_that_goes_wrong_stops_the_run(terms, message, stepping):
    simulation = line(
        ks.Model({"u": ks.Species(**terms)}), {"u": lambda x: 1 + x}, 0.05, 20, **STEPPING[stepping]
    )
    with pytest.raises(ks.SolverError, match=message):
        simulation.run(1)
    assert 0.44 < simulation.t < 0.53
    assert simulation.diagnostics["u_max"] == values(simulation).max() > 0


CASE = ("run", "one-bulge", "--no-plots", "--set", "mesh.cells=4", "--set", "time.end=2e-6")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("growth='grad(u)'", "species.u.growth: is a vector, where a number belongs"),
        ("diffusion='1 + grad(v)'", "is a vector, where a number belongs"),
        ("growth=[1, 2]", "species.u.growth: is a vector"),
        ("velocity=[1]", "species.u.velocity: has 1 component(s), on a 2D mesh"),
        ("boundary={7=1}", "unknown boundary id '7'"),
    ],
)
def test_a_misshapen_term_is_refused_before_the_run(cli, term, message):
    assert message in cli(*CASE, model=f"{{species.u={{{term}}}, signals.v={{}}}}", status=2).err


@pytest.mark.parametrize("term", ["growth='-abs(grad(u))'", "boundary={1=0}"])
def test_dg_says_what_it_cannot_serve_and_vertex_is_the_default(cli, term):
    model = f"{{species.u={{{term}}}, signals.v={{}}}}"
    assert "Use the vertex scheme" in cli(*CASE, model=model, scheme__name="dg", status=2).err
    assert "scheme vertex" in cli(*CASE, model=model, scheme="{}").out


def test_parameters_may_still_be_called_mean_and_r():
    model = "model={parameters={mean=3, r=2}, species.u.growth='r*(mean - mean(u))', signals.v={}}"
    case = ks.load_case("one-bulge", [model, "mesh.cells=2", "initial.u=1", "time.tolerance=1e-5"])
    assert case.simulation().run(1)[-1]["u_max"] == pytest.approx(3 - 2 * np.exp(-2), rel=1e-5)


def test_linear_stability_says_what_it_does_not_cover(cli):
    assert "not analysed: the model has a kernel" in cli("check", "adhesion", mesh__cells=20).out


def test_a_refined_radius_resumes_as_an_unbroken_run(cli):
    run = ("run", "radial-collapse", "--no-plots", "-o")
    cli(*run, "broken", time__stop_at_density=1e5, output__frames=0)
    cli(*run, "broken", "--resume", time__stop_at_density=1e6, output__frames=0)
    cli(*run, "unbroken", time__stop_at_density=1e6, output__frames=0)
    broken, unbroken = read_rows("broken"), read_rows("unbroken")
    assert max(abs(row.pop("v_mass")) for row in broken + unbroken) < 1e-14
    assert_same_numbers(broken, unbroken, 1e-8)
