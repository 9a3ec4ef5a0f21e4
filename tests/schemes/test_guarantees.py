"""Positivity, mass and the energy law, for any step, data, parameters, flux and mesh."""

import firedrake as fd
import numpy as np
import pytest
from gmsh_meshes import write_gmsh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import STEPPING, assert_guarantees, column, every_pair, square

import ks_firedrake as ks

FLUXES = ["upwind", "centred", "scharfetter-gummel"]
ORTHOGONAL = {
    "interval": lambda: ks.box_mesh([0], [1], 20),
    "ring": lambda: ks.box_mesh([0], [1], 20, periodic=["x"]),
    "alternating": lambda: square(8),
    "crossed": lambda: square(6, "crossed"),
    "periodic triangles": lambda: square(8, periodic=["x", "y"]),
    "flat quadrilaterals": lambda: ks.box_mesh([0, 0], [1, 1], [4, 20], "boxes", periodic=["y"]),
    "flat hexahedra": lambda: ks.box_mesh([0, 0, 0], [1, 1, 1], [3, 4, 9], periodic=["z"]),
}
OTHER = {
    "default rectangle": lambda: fd.UnitSquareMesh(8, 8),
    "disk": lambda: ks.disk_mesh(1, 10),
    "tetrahedra": lambda: ks.box_mesh([0, 0, 0], [1, 1, 1], 4, "tetrahedra"),
    "sphere": lambda: ks.sphere_mesh(1, 8),
}


def patch(x, *others):
    return 60.0 * (np.abs(x - 0.3) < 0.2) * (np.cos(5 * sum(others)) > 0)


def assert_runs_keep_guarantees(scheme, steps=(1e-5, 1e-2, 1), height=1):
    for dt in steps:
        simulation = ks.Simulation(
            scheme, {"u": lambda *x: height * patch(*x), "v": lambda *x: patch(*x) / 10}, dt
        )
        assert_guarantees(simulation, simulation.run(4 * dt))
    return simulation.guarantees()


@pytest.mark.parametrize(
    ("scheme", "kind"),
    [(ks.DGScheme, kind) for kind in ORTHOGONAL] + [(ks.VertexScheme, kind) for kind in ORTHOGONAL | OTHER],
)
def test_all_hold_for_each_scheme_flux_and_mesh(scheme, kind):
    mesh = (ORTHOGONAL | OTHER)[kind]()
    for flux in FLUXES:
        assert not assert_runs_keep_guarantees(scheme(ks.models.keller_segel(), mesh, flux=flux)).failures


@pytest.mark.parametrize("kind", ["ball", "gmsh tetrahedra", "gmsh quadrilaterals", "stretched crossed"])
def test_negative_links_keep_bounds_and_mass_and_say_what_is_monitored(kind, tmp_path):
    mesh = {
        "ball": lambda: ks.ball_mesh(1, 8),
        "gmsh tetrahedra": lambda: ks.read_gmsh(write_gmsh(tmp_path / "m.msh", "cube", 0.2)),
        "gmsh quadrilaterals": lambda: ks.read_gmsh(write_gmsh(tmp_path / "m.msh", size=0.2, RecombineAll=1)),
        "stretched crossed": lambda: ks.box_mesh([0, 0], [1, 1], [5, 15], "crossed"),
    }[kind]()
    for flux in FLUXES:
        claims = assert_runs_keep_guarantees(
            ks.VertexScheme(ks.models.keller_segel(), mesh, flux=flux), (1e-4, 1e-1)
        )
        assert claims.failures == ["v ≥ 0", "energy law"]
        assert "only monitored" in claims["energy law"].reason
    assert_runs_keep_guarantees(
        ks.VertexScheme(ks.models.volume_filling(), mesh), (1e-4, 1e-1), height=1 / 60
    )


@pytest.mark.parametrize("dt", [10.0**power for power in range(-8, 1)])
@pytest.mark.parametrize(("tau", "epsilon"), [(1, 1e-10), (0, 1e-10), (1, 0)])
def test_any_step_from_data_that_are_mostly_zero(dt, tau, epsilon):
    scheme = ks.DGScheme(ks.models.keller_segel(tau=tau), square(20), epsilon=epsilon)
    simulation = ks.Simulation(scheme, {"u": lambda x, y: 1000.0 * (np.hypot(x - 0.1, y) < 0.12), "v": 0}, dt)
    assert_guarantees(simulation, simulation.run(10 * dt))


@pytest.mark.parametrize("height", [100, 1000])
def test_on_into_a_steady_state(height):
    initial = {"u": lambda x, y: height * np.exp(-100 * (x**2 + y**2) + x + y), "v": 0}
    simulation = ks.Simulation(ks.DGScheme(ks.models.keller_segel(), square(16)), initial, 1.0)
    rows = simulation.run(200)
    assert_guarantees(simulation, rows)
    assert rows[-1]["u_max"] == pytest.approx(rows[-20]["u_max"], rel=1e-11)
    assert column(rows, "rejections")[-50:].sum() == 0


def some_steps(simulation):
    count = 8 if simulation.tolerance is None else 25
    return [simulation.diagnostics, *(simulation.step() for _ in range(count))]


@pytest.mark.parametrize("stepping", STEPPING)
@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([ks.DGScheme, ks.VertexScheme]))
def test_random_data_with_vacuum_and_full_volumes(stepping, seed, scheme):
    random = np.random.default_rng(seed)
    model = ks.models.volume_filling(chi=10 ** random.uniform(0, 2), u_max=2, tau=random.choice([0, 1]))

    def rough(x):
        return np.clip(random.uniform(-2, 4, len(x)), 0, 2)

    built = scheme(model, ks.box_mesh([0], [3], 16), epsilon=random.choice([0, 1e-10]))
    simulation = ks.Simulation(
        built, {"u": rough, "v": rough}, 10 ** random.uniform(-6, 0), **STEPPING[stepping]
    )
    assert_guarantees(simulation, some_steps(simulation))
    assert not simulation.guarantees().failures


@pytest.mark.parametrize("stepping", STEPPING)
@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([ks.DGScheme, ks.VertexScheme]), st.sampled_from(FLUXES))
def test_random_parameters_data_and_steps(stepping, seed, scheme, flux):
    random = np.random.default_rng(seed)
    parameters = {f"k{i}": 10 ** random.uniform(-1, 1) for i in range(5)}
    model = ks.models.keller_segel(**parameters, tau=random.choice([0, 0.1, 1]))

    def rough(x, y):
        return (
            10 ** random.uniform(-3, 2)
            * random.random(len(x))
            * (random.random(len(x)) < random.uniform(0.1, 1))
        )

    dt, epsilon = 10 ** random.uniform(-8, 0), random.choice([0, 1e-14, 1e-10, 1e-3])
    simulation = ks.Simulation(
        scheme(model, square(8), flux=flux, epsilon=epsilon),
        {"u": rough, "v": rough},
        dt,
        **STEPPING[stepping],
    )
    assert_guarantees(simulation, some_steps(simulation))


# Growth, production and decay.
REACTIONS = {
    "logistic": (lambda u: 50 * u * (1 - u), lambda u: u, 1),
    "sinks": (lambda u, v: -30 * u * v, lambda u: -5 * u, 0),
    "signs vary": (lambda u, x, t: fd.sin(9 * x + t) - fd.sqrt(u), lambda v, y: y - v**2, lambda u: u - 0.01),
}


@pytest.mark.parametrize(("kind", "dt", "order"), every_pair(REACTIONS, [1e-4, 1e-1, 100], [1, 2, 3]))
def test_reactions_keep_signs_and_balance_the_mass(kind, dt, order):
    growth, production, decay = REACTIONS[kind]
    species = ks.Species(sensitivity={"v": 2}, growth=growth)
    model = ks.Model({"u": species}, {"v": ks.Signal(production=production, decay=decay)})
    simulation = ks.Simulation(
        ks.DGScheme(model, square(8)), {"u": patch, "v": lambda x, y: 1.0 * (y > 0)}, dt, order=order
    )
    rows = simulation.run(6 * dt)
    assert simulation.guarantees().failures == ["energy law"]
    # A step's round-off scales with the mass that it turns over, which is up to 50 dt times what stays.
    assert_guarantees(simulation, rows, mass=1e-13 * (1 + 50 * dt))
    assert rows[-1]["energy"] is None


@pytest.mark.quick
@pytest.mark.parametrize("scheme", [ks.DGScheme, ks.VertexScheme])
def test_volume_filling_stays_under_its_bound(scheme):
    model = ks.models.volume_filling(chi=200, u_max=2)
    claims = assert_runs_keep_guarantees(scheme(model, square(12)), (1e-6, 1e-3, 1, 1e3), height=2 / 60)
    assert claims["u ≥ 0 and ≤ 2"] and claims["energy law"]
    growing = ks.Species(
        mobility=lambda u: u * (2 - u), growth=lambda u: 40 * u * (2 - u), sensitivity={"v": 9}
    )
    model = ks.Model({"u": growing}, {"v": ks.Signal(production=lambda u: u)})
    assert_runs_keep_guarantees(scheme(model, square(12)), (1e-3, 1), height=1 / 60)


@pytest.mark.parametrize("epsilon", [0, 1e-14, 1e-10])
@pytest.mark.parametrize("flux", ["upwind", "centred"])
@pytest.mark.parametrize("snes_type", ["vinewtonrsls", "vinewtonssls"])
def test_a_full_region_spreads_however_small_epsilon_is(epsilon, flux, snes_type):
    """Newton's first steps off the upper bound are tiny, and must not pass for convergence."""
    model, options = ks.models.volume_filling(chi=0), {"snes_type": snes_type}
    scheme = ks.DGScheme(
        model, ks.box_mesh([0], [1], 20), flux=flux, epsilon=epsilon, density_options=options
    )
    row = ks.Simulation(scheme, {"u": lambda x: 1.0 * (x < 0.5), "v": 0}, 1.0).step()
    # One implicit step of the heat equation.
    assert row["u_max"] == pytest.approx(1 - 0.5 / np.cosh(0.5), rel=1e-3) and row["substeps"] == 1


@pytest.mark.parametrize("snes_type", ["vinewtonrsls", "vinewtonssls"])
@pytest.mark.parametrize("dt", [1e-3, 1])
def test_strongly_degenerate_diffusion_with_large_steps(snes_type, dt):
    model = ks.models.porous_medium(m=3, chi=1)
    scheme = ks.DGScheme(model, square(10, "boxes"), density_options={"snes_type": snes_type})
    simulation = ks.Simulation(scheme, {"u": lambda x, y: 30 * np.exp(-200 * x**2)}, dt)
    assert_guarantees(simulation, simulation.run(3 * dt))


@pytest.mark.quick
def test_an_empty_density_stays_empty():
    simulation = ks.Simulation(ks.DGScheme(ks.models.keller_segel(), square(4)), {"u": 0, "v": 0}, 0.1)
    assert simulation.run(0.3)[-1]["u_max"] == 0
    assert not ks.collapse_report(simulation).collapses
