"""Each catalogue model against linear theory or an exact solution, derived here on its own."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import CASES, assert_guarantees, column, l2_error, orders, points, run_case, square, values

import ks_firedrake as ks


def theory(k, diffusion, drift, growth, decay, tau=1):
    """The larger rate of u_t = diffusion Δu − drift Δv + growth·u, tau v_t = Δv + u − decay·v."""
    if tau == 0:
        return growth - diffusion * k**2 + drift * k**2 / (k**2 + decay)
    return np.linalg.eigvals([[growth - diffusion * k**2, drift * k**2], [1, -(k**2) - decay]]).real.max()


def measured_rate(model, state, k, scheme, settle):
    mesh = ks.box_mesh([0], [np.pi / k], 200)
    initial = state | {"u": lambda x: state["u"] * (1 + 1e-6 * np.cos(k * x))}
    simulation = ks.Simulation(scheme(model, mesh), initial, settle / 40, order=3)
    amplitudes = []
    for end in (settle, 1.5 * settle):
        row = simulation.run(end)[-1]
        amplitudes.append(row["u_max"] - row["u_min"])
    return np.log(amplitudes[1] / amplitudes[0]) / (settle / 2)


K_LOGISTIC, K_SATURATING = (7 * 32 / 0.0625) ** 0.25, 0.1**0.25
MODES = {
    "classical, unstable": (ks.models.keller_segel, {}, 4, 4, 1, theory(1, 1, 4, 0, 1), 2),
    "classical, stable": (ks.models.keller_segel, {}, 1, 1, 1, theory(1, 1, 1, 0, 1), 3),
    "elliptic, unstable": (ks.models.keller_segel, {"tau": 0}, 4, 4, 1, theory(1, 1, 4, 0, 1, 0), 0.4),
    "elliptic, stable": (ks.models.keller_segel, {"tau": 0}, 1, 1, 1, theory(1, 1, 1, 0, 1, 0), 0.4),
    **{
        f"logistic, beta {beta}": (
            ks.models.logistic_growth,
            {"beta": beta},
            *(1, 1 / 32, K_LOGISTIC, theory(K_LOGISTIC, 0.0625, beta, -7, 32), 0.3),
        )
        for beta in (16, 17)
    },
    **{
        f"saturating, c {c}": (
            ks.models.saturating_mobility,
            {"c": c},
            *(1, 10, K_SATURATING, theory(K_SATURATING, 1, c / 2, -1, 0.1), 8),
        )
        for c in (3.3, 3.6)
    },
    **{
        f"receptor, chi {chi}": (
            ks.models.receptor_saturation,
            {"chi": chi},
            *(1, 1, 1, theory(1, 1, chi / 1.5**2, 0, 1), 3),
        )
        for chi in (4, 5)
    },
}


@pytest.mark.quick
@pytest.mark.parametrize("name", MODES)
def test_growth_rate_of_a_small_mode(name):
    make, parameters, u, v, k, expected, settle = MODES[name]
    model = make(**parameters)
    assert ks.LinearStability(model, {"u": u, "v": v}).growth_rate(k) == pytest.approx(expected, rel=1e-8)
    for scheme in (ks.DGScheme, ks.VertexScheme):
        assert measured_rate(model, {"u": u, "v": v}, k, scheme, settle) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("make", "key", "threshold", "k"),
    [
        (ks.models.logistic_growth, "beta", 9 + 2 * np.sqrt(14), K_LOGISTIC),
        (ks.models.saturating_mobility, "c", 2 * (1.1 + 2 * np.sqrt(0.1)), K_SATURATING),
    ],
)
def test_thresholds_of_instability(make, key, threshold, k):
    below, above = (
        ks.LinearStability(make(**{key: threshold * f}), {"u": 0.3, "v": 2}) for f in (1 - 1e-6, 1 + 1e-6)
    )
    assert below.instability() is None
    ((low, high),) = above.instability().bands
    assert low < k < high < 1.01 * low


@pytest.mark.parametrize(
    ("scheme", "lowest", "highest"), [(ks.DGScheme, 0.8, 1.3), (ks.VertexScheme, 1.2, 2.3)]
)
def test_barenblatt(scheme, lowest, highest):
    """The kink at the front keeps even the centred flux below order 2."""

    def barenblatt(x, t):
        return np.maximum(1 - x**2 / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)

    errors = []
    for cells in (40, 80, 160):
        built = scheme(ks.models.porous_medium(chi=0), ks.box_mesh([-6], [6], cells))
        simulation = ks.Simulation(built, {"u": lambda x: barenblatt(x, 1)}, 0.05 * (40 / cells) ** 2)
        assert_guarantees(simulation, simulation.run(1))
        errors.append(l2_error(simulation, lambda x: barenblatt(x, 2)))
    assert lowest < orders(errors).mean() < highest
    assert values(simulation)[np.abs(points(simulation)[0]) > np.sqrt(12) * 2 ** (1 / 3) + 0.5].max() < 1e-12


def test_porous_medium_steady_state():
    root = np.sqrt(3)
    edge = brentq(lambda l: np.tan(root * l) / root - np.tanh(l - np.pi), 1, 1.8)  # noqa: E741
    assert edge == pytest.approx(1.22003, abs=1e-5)
    mass = np.sin(root * edge) / root - edge * np.cos(root * edge)
    errors = []
    for cells in (25, 100, 400):
        # Δu² − 8∇·(u∇v) is twice (u u_x − 4u v_x)_x, so it has the same steady state.
        simulation, _ = run_case("porous-medium", mesh__cells=cells, time__dt=0.5, time__end=60)
        errors.append(
            l2_error(
                simulation, lambda x: np.pi / mass * (np.cos(root * x) - np.cos(root * edge)) * (x < edge)
            )
        )
    assert 1.5 < orders(errors).mean() / 2 < 2.3


def test_travelling_band():
    D, chi, k, speed = 0.5, 1.5, 2.0, 0.8
    d = chi / D

    def band(x, t):
        E = np.exp(-speed * (x - speed * t) / D)
        return speed**2 * E * (1 + E) ** (-d / (d - 1)) / (k * (chi - D)), (1 + E) ** (-1 / (d - 1))

    errors = []
    for level in range(3):
        scheme = ks.VertexScheme(
            ks.models.logarithmic_sensitivity(D=D, chi=chi, k=k), ks.box_mesh([-14], [12], 80 << level)
        )
        initial = {"u": lambda x: band(x, 0)[0], "v": lambda x: band(x, 0)[1]}
        simulation = ks.Simulation(scheme, initial, 0.04 / 4**level)
        assert_guarantees(simulation, simulation.run(1))
        errors.append(
            [l2_error(simulation, lambda x, i=i: band(x, 1)[i], name) for i, name in enumerate("uv")]
        )
    assert np.all(np.abs(orders(np.transpose(errors)) - 2.05) < 0.25)


@pytest.mark.parametrize("dt", [1e-4, 10])
def test_consumed_signal_stays_within_its_data(dt):
    scheme = ks.DGScheme(ks.models.consumption(supply=2, boundary=4), square(10))
    simulation = ks.Simulation(
        scheme, {"u": lambda x, y: 50.0 * (x > 0), "v": lambda x, y: 1.0 * (y < 0)}, dt
    )
    rows = simulation.run(10 * dt)
    assert_guarantees(simulation, rows)
    assert column(rows, "v_max").max() == 2
    assert np.array_equal(values(simulation, "v") == 2, points(simulation, "v")[1] == 0.5)


def test_fixed_boundary_value_gives_the_exact_profile():
    model = ks.Model(
        {"u": ks.Species()}, {"v": ks.Signal(tau=0, decay=lambda u: u, boundary={2: lambda t: 1 + t})}
    )
    errors = []
    for cells in (10, 20):
        simulation = ks.Simulation(ks.DGScheme(model, ks.box_mesh([0], [1], cells)), {"u": 4}, 0.5)
        simulation.run(1)
        errors.append(l2_error(simulation, lambda x: 2 * np.cosh(2 * x) / np.cosh(2), "v"))
    assert 1.8 < orders(errors)[0] < 2.3


def bump(x, y):
    return 1 + 30 * np.exp(-20 * ((x - 0.1) ** 2 + y**2))


def final_density(model, initial, name="u"):
    simulation = ks.Simulation(ks.DGScheme(model, square(10), epsilon=0), initial, 1e-3)
    rows = simulation.run(0.02)
    assert_guarantees(simulation, rows)
    return sum(values(simulation, species) for species in model.species)


def test_equal_attraction_and_repulsion_leave_the_heat_equation():
    balanced = final_density(ks.models.attraction_repulsion(chi=5, xi=5), {"u": bump, "v": bump, "w": bump})
    np.testing.assert_allclose(
        balanced, final_density(ks.Model({"u": ks.Species()}), {"u": bump}), rtol=1e-10
    )


def test_equal_species_add_up_to_one():
    parts = {"u1": lambda x, y: 0.3 * bump(x, y), "u2": lambda x, y: 0.7 * bump(x, y), "v": 0}
    together = final_density(ks.models.keller_segel(), {"u": bump, "v": 0})
    np.testing.assert_allclose(final_density(ks.models.two_species(), parts), together, rtol=1e-10)


def test_unequal_species_have_a_weighted_energy():
    simulation, rows = run_case("two-species", mesh__cells=12, time__dt=0.1)
    assert simulation.guarantees()["energy law"]
    assert_guarantees(simulation, rows)


@pytest.mark.parametrize("scheme", ["dg", "vertex"])
def test_haptotaxis(scheme):
    simulation = ks.load_case("haptotaxis", ["mesh.cells=20", f"scheme.name={scheme}"]).simulation()
    first = simulation.diagnostics
    for _ in range(10):
        before = values(simulation, "f").copy()
        row = simulation.step()
        assert np.all(values(simulation, "f") <= before)
    assert row["n_mass"] == pytest.approx(first["n_mass"], rel=1e-12)
    assert row["m_mass"] == pytest.approx(first["m_mass"] + 0.1 * first["n_mass"] * row["t"], rel=1e-10)
    assert row["f_mass"] < first["f_mass"] and row["energy"] is None


@pytest.mark.parametrize("flux", ["upwind", "centred", "scharfetter-gummel"])
@pytest.mark.parametrize("scheme", [ks.DGScheme, ks.VertexScheme])
def test_external_potential_keeps_its_steady_state(scheme, flux):
    def steady(x):
        return np.exp(-2 * (x**2 - 1) ** 2)

    built = scheme(ks.models.external_potential(), ks.box_mesh([-2], [2], 50), flux=flux, epsilon=0)
    simulation = ks.Simulation(built, {"u": steady}, 0.1)
    simulation.run(2)
    np.testing.assert_allclose(values(simulation), steady(*points(simulation)), rtol=1e-12)


@pytest.mark.parametrize("scheme", [ks.DGScheme, ks.VertexScheme])
def test_elliptic_signal_without_decay_has_mean_zero(scheme):
    errors = []
    for cells in (20, 40):
        built = scheme(ks.models.keller_segel(k3=0, tau=0), ks.box_mesh([0], [1], cells))
        simulation = ks.Simulation(built, {"u": lambda x: 3 + np.cos(np.pi * x)}, 0.01)
        errors.append(l2_error(simulation, lambda x: np.cos(np.pi * x) / np.pi**2, "v"))
    rows = simulation.run(0.1)
    assert 1.8 < orders(errors)[0] < 2.3
    assert simulation.guarantees().failures == ["v ≥ 0"]
    assert np.abs(column(rows, "v_mass")).max() < 1e-15
    assert_guarantees(simulation, rows)


def test_local_sensing_settles_where_motility_times_density_is_uniform():
    errors = []
    for cells in (40, 80):
        scheme = ks.VertexScheme(ks.models.local_sensing(alpha=2, r=0), ks.box_mesh(0, 4, cells))
        simulation = ks.Simulation(scheme, {"u": lambda x: 1 + 0.5 * np.cos(np.pi * x / 4), "v": 1}, 5)
        assert_guarantees(simulation, simulation.run(2000))
        assert np.ptp(values(simulation)) > 2
        errors.append(np.ptp(np.log(values(simulation)) - 2 * values(simulation, "v")))
    assert 1.8 < orders(errors)[0] < 2.2


def rate_of_a_ripple(model, state, k):
    mesh = ks.box_mesh(0, 2 * np.pi / k, 200, periodic="x")
    initial = state | {"u": lambda x: state["u"] * (1 + 1e-7 * np.cos(k * x))}
    simulation = ks.Simulation(ks.VertexScheme(model, mesh), initial, 1e-3, tolerance=1e-4)
    first, second = (row["u_max"] - row["u_min"] for row in (simulation.run(end)[-1] for end in (3, 4)))
    return np.log(second / first)


def test_cross_diffusion_breaks_a_stable_coexistence():
    (u, w), k, model = (13 / 8, 1 / 8), 6, ks.models.cross_diffusion()
    reactions = np.array([[-3 * u, -u], [-w, -3 * w]])
    spreading = np.array([[0.005 + 3 * w, 3 * u], [0, 0.005]])
    expected = np.linalg.eigvals(reactions - k**2 * spreading).max()
    assert np.linalg.eigvals(reactions).max() < 0 < expected
    assert ks.LinearStability(model, {"u": 1, "w": 1}).growth_rate(k) == pytest.approx(expected, rel=1e-8)
    assert rate_of_a_ripple(model, {"u": u, "w": w}, k) == pytest.approx(expected, rel=2e-3)


def test_a_limited_speed_bounds_the_slope_of_a_steady_peak():
    simulation, _ = run_case("flux-limitation", mesh__upper=[1], mesh__cells=200)
    (x,) = points(simulation)
    steepest = np.abs(np.diff(np.log(values(simulation)[x.argsort()])) * 200).max()
    assert 0.95 * 10 < steepest < 10 and not simulation.notes
    assert ks.LinearStability(simulation.scheme.model, {"u": 1}).growth_rate(2) == pytest.approx(
        theory(2, 0.1, 5, 0, 1), rel=1e-8
    )


def test_a_bacterial_pulse_has_the_speed_of_a_stiff_response():
    """Saragosti et al. 2010."""
    expected = brentq(lambda speed: 1 - speed - speed / np.sqrt(4 * 2 * 0.5 + speed**2), 0, 1)
    simulation, centres = ks.load_case("bacterial-pulse", ["time.tolerance=3e-2"]).simulation(), []
    for end in (20, 30):
        simulation.run(end)
        centres.append(np.average(points(simulation)[0], weights=values(simulation) ** 4))
    assert np.diff(centres)[0] / 10 == pytest.approx(expected, rel=0.01) and not simulation.notes


def test_adhesion_grows_by_the_kernels_transform_and_loses_energy():
    k, model = 2, ks.models.adhesion(alpha=8)
    expected = -(k**2) + 8 * 0.3 * 0.7 * 2 * (1 - np.cos(k))
    assert rate_of_a_ripple(model, {"u": 0.3}, k) == pytest.approx(expected, rel=2e-3)
    simulation, rows = run_case(CASES / "models/adhesion.toml", time__tolerance="", time__dt=0.2)
    assert simulation.guarantees()["energy law"]
    assert_guarantees(simulation, rows)


def test_a_collapse_in_a_ball_has_six_over_the_time_left():
    """Brenner et al. 1999."""
    simulation, rows = run_case("radial-collapse")
    assert_guarantees(simulation, rows)
    report = ks.collapse_report(simulation)
    assert all(note.startswith("refined") for note in simulation.notes)
    assert report.collapses and report.peak * report.time_left == pytest.approx(6, rel=0.02)
