"""What one field loses to another, the other gains."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support import STEPPING, assert_guarantees, column, every_pair, square, values

import ks_firedrake as ks
from ks_firedrake.model.network import Network

SCHEMES = [ks.DGScheme, ks.VertexScheme]


def line(cells=10):
    return ks.box_mesh([0], [1], cells)


def total(rows, **weights):
    return sum(weight * column(rows, f"{name}_mass") for name, weight in weights.items())


def network(signals=None, **growths):
    return Network(ks.Model({name: ks.Species(growth=growth) for name, growth in growths.items()}, signals))


@pytest.mark.parametrize(
    ("growths", "totals"),
    [
        ({"a": lambda a, b: 3 * (b - a), "b": lambda a, b: 6 * a - 6 * b}, [{"a": 1, "b": 0.5}]),
        ({"a": lambda a, b: -((a + b) ** 2), "b": lambda a, b: a * a + 2 * a * b + b**2}, [{"a": 1, "b": 1}]),
        (
            {"a": lambda a, b: -a * b / (1e-20 + a), "b": lambda a, b: 1e30 * b / (1 + 1e-20 / a)},
            [{"a": 1, "b": 1e-30}],
        ),
        (
            {"a": lambda a: -(0.1 + 0.2) * a, "b": lambda a: 0.1 * a, "c": lambda a: 0.2 * a},
            [{"a": 1, "b": 1, "c": 1}, {"a": 1, "c": 1.5}],
        ),
        (
            {"a": lambda a, b: -a * b, "b": lambda a, b: -a * b, "c": lambda a, b: a * b},
            [{"a": 1, "c": 1}, {"b": 1, "c": 1}],
        ),
        (
            {
                "a": lambda a, t: -a * fd.exp(-(((t - 7) / 1e-3) ** 2)),
                "b": lambda a, t: fd.exp(-(((t - 7) / 1e-3) ** 2)) * a,
            },
            [{"a": 1, "b": 1}],
        ),
        ({"a": lambda a: 5 * a * (1 - a) - a, "b": lambda a: a}, []),
        ({"a": lambda a, b: a * (1 - b), "b": lambda a, b: b * (0.5 * a - 1)}, []),
    ],
    ids=["yield", "expanded", "scales", "rounded", "binding", "pulse", "beside growth", "predation"],
)
def test_transfers_and_totals_are_found_however_they_are_written(growths, totals):
    found = network(**growths)
    assert found.exchanging == list(growths)
    assert found.totals == [pytest.approx(weights, rel=1e-13, abs=0) for weights in totals]


@pytest.mark.parametrize(
    "growth", [lambda u: u * (1 - u), lambda u: u * (1 - u) * (u - 0.3), lambda u, v: -u * v / (1e-20 + v)]
)
def test_secretion_is_no_transfer(growth):
    assert network({"v": ks.Signal(production=lambda u: u, decay=1)}, u=growth).exchanging == []


@pytest.mark.parametrize(("scheme", "stepping", "dt"), every_pair(SCHEMES, STEPPING, [1e-2, 1, 1e4]))
def test_a_nutrient_becomes_cells_at_any_yield_and_step(scheme, stepping, dt):
    """Monod growth in SI units: 1e12 cells from each mole, and a signal with tau = 2."""

    def uptake(u, v):
        return 3e-16 * u * v / (1e-3 + v)

    cells = ks.Species(diffusion=1e-10, sensitivity={"v": 1e-9}, growth=lambda u, v: 1e12 * uptake(u, v))
    nutrient = ks.Signal(tau=2, diffusion=1e-9, production=lambda u, v: -uptake(u, v))
    built = scheme(ks.Model({"u": cells}, {"v": nutrient}), ks.box_mesh([0], [1e-2], 20))
    initial = {"u": lambda x: 1e11 * (x < 3e-3), "v": lambda x: 0.5 * (x > 1e-3)}
    simulation = ks.Simulation(built, initial, 3600 * dt, **STEPPING[stepping])
    rows = simulation.run(6 * 3600 * dt)
    assert_guarantees(simulation, rows)
    assert simulation.guarantees()["total u + 2e+12 v"]
    np.testing.assert_allclose(total(rows, u=1, v=2e12), total(rows, u=1, v=2e12)[0], rtol=1e-12)
    assert rows[-1]["u_mass"] > 1.02 * rows[0]["u_mass"]


@pytest.mark.parametrize("stepping", STEPPING)
def test_beside_other_growth(stepping):
    """A source feeds a, which turns into b at once. The bystander c grows on its own."""
    species = {
        "a": ks.Species(growth=lambda a, x: 2 * x - 1e3 * a),
        "b": ks.Species(growth=lambda a: 1e3 * a),
        "c": ks.Species(growth=lambda c: c * (1 - c)),
    }
    scheme = ks.DGScheme(ks.Model(species), line())
    rows = ks.Simulation(scheme, {"a": 1, "b": 0, "c": 0.1}, 0.1, **STEPPING[stepping]).run(1)
    np.testing.assert_allclose(total(rows, a=1, b=1), 1 + column(rows, "t"), rtol=1e-12)


@pytest.mark.parametrize("stepping", STEPPING)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_receiver_stops_when_the_donor_runs_out(scheme, stepping):
    """Uptake at a full rate until the nutrient is gone. Death goes on after that, at t = 2 ln 1.5."""
    species = {
        "u": ks.Species(growth=lambda u, v: u * (v > 0) - 0.5 * u),
        "dead": ks.Species(growth=lambda u: 0.5 * u),
    }
    model = ks.Model(species, {"v": ks.Signal(production=lambda u, v: -u * (v > 0))})
    simulation = ks.Simulation(scheme(model, line()), {"u": 1, "dead": 0, "v": 1}, 0.02, **STEPPING[stepping])
    rows = simulation.run(2)
    assert_guarantees(simulation, rows)
    np.testing.assert_allclose(total(rows, u=1, dead=1, v=1), 2, rtol=1e-12)
    assert rows[-1]["u_mass"] == pytest.approx(1.5 * np.exp(np.log(1.5) - 1), rel=0.02)


def test_steps_recover_after_a_field_has_run_out():
    """Whether they first fall below the round-off of t is a matter of chance, so this tries several."""
    model = ks.Model(
        {"u": ks.Species(growth=lambda u, v: u * (v > 0))},
        {"v": ks.Signal(production=lambda u, v: -u * (v > 0))},
    )
    scheme = ks.DGScheme(model, line())
    for food in (0.7, 1, 1.9):
        simulation = ks.Simulation(scheme, {"u": 1, "v": food}, 0.02, tolerance=1e-2, start=100)
        rows = simulation.run(102)
        assert_guarantees(simulation, rows)
        assert rows[-1]["u_max"] == pytest.approx(1 + food, rel=1e-10)


@pytest.mark.parametrize("stepping", STEPPING)
def test_the_donor_stops_when_the_receiver_is_full(stepping):
    full = ks.Species(mobility=lambda b: b * (1 - b), growth=lambda a, b: 9 * a * (b < 1))
    scheme = ks.VertexScheme(
        ks.Model({"a": ks.Species(growth=lambda a, b: -9 * a * (b < 1)), "b": full}), line()
    )
    simulation = ks.Simulation(scheme, {"a": 3, "b": 0.5}, 0.1, **STEPPING[stepping])
    rows = simulation.run(1)
    assert_guarantees(simulation, rows)
    np.testing.assert_allclose(total(rows, a=1, b=1), 3.5, rtol=1e-12)
    assert rows[-1]["a_mass"] == pytest.approx(2.5, rel=1e-6)


@pytest.mark.parametrize("stepping", STEPPING)
def test_fields_that_stay_in_place_keep_their_total_in_each_volume(stepping):
    signals = {
        "free": ks.Signal(diffusion=0, decay=lambda x: 30 * x**4),
        "bound": ks.Signal(diffusion=0, production=lambda free, x: 30 * x**4 * free),
    }
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}, signals), line())
    simulation = ks.Simulation(scheme, {"u": 1, "free": 1, "bound": 0}, 0.1, **STEPPING[stepping])
    simulation.run(3)
    np.testing.assert_allclose(values(simulation, "free") + values(simulation, "bound"), 1, rtol=1e-12)


def test_switching_cells_follow_the_matrix_exponential():
    species = {
        "a": ks.Species(growth=lambda a, b: b - 10 * a),
        "b": ks.Species(diffusion=3, growth=lambda a, b: 10 * a - b),
    }
    initial = {"a": lambda x: 1 + np.cos(np.pi * x), "b": 0}
    simulation = ks.Simulation(ks.VertexScheme(ks.Model(species), line(200)), initial, 1e-3, tolerance=1e-5)
    simulation.run(0.1)
    ripple = expm(0.1 * (np.array([[-10, 1], [10, -1]]) - np.pi**2 * np.diag([1, 3]))) @ [1, 0]
    assert [np.ptp(values(simulation, name)) / 2 for name in "ab"] == pytest.approx(ripple, rel=2e-4)


def test_refinement_keeps_a_total_that_includes_a_signal():
    cells = ks.Species(sensitivity={"s": 1}, growth=lambda u, v: u * v)
    signals = {"s": ks.Signal(tau=0, production=lambda u: u, decay=1), "v": ks.Signal(decay=lambda u: u)}
    initial = {"u": lambda x, y: 1500 * np.exp(-30 * (x**2 + y**2)), "v": lambda x, y: 9 + 9 * np.sin(9 * x)}
    scheme = ks.VertexScheme(ks.Model({"u": cells}, signals), square(8))
    rows = ks.Simulation(scheme, initial, 1e-5, tolerance=1e-2, refinement=ks.Refinement(0.7)).run(
        1e-3, stop_at_density=2e4
    )
    assert rows[-1]["unknowns"] > rows[0]["unknowns"]
    np.testing.assert_allclose(total(rows, u=1, v=1), total(rows, u=1, v=1)[0], rtol=1e-12)


def random_network(random):
    """Two species, one with an upper bound, and a signal. Each reaction keeps Σ weight·field."""
    weights = dict(zip("abc", 10 ** random.uniform(-2, 2, 3)))
    laws = [
        lambda donor, receiver, other: donor,
        lambda donor, receiver, other: donor * receiver,
        lambda donor, receiver, other: other * donor / (0.05 + donor),
        lambda donor, receiver, other: other * (donor > 0),
    ]
    reactions = [
        (random.permutation(list("abc")), laws[random.integers(4)], 10 ** random.uniform(-1, 3))
        for _ in range(3)
    ]

    def rate_of(name):
        def rate(a, b, c):
            fields, change = {"a": a, "b": b, "c": c}, 0
            for names, law, constant in reactions:
                sign = (names[1] == name) * 1.0 - (names[0] == name)
                amount = law(*(fields[each] for each in names)) * (b < 1 if names[1] == "b" else 1)
                change += sign * constant / weights[name] * amount
            return change

        return rate

    species = {
        "a": ks.Species(sensitivity={"c": 3}, growth=rate_of("a")),
        "b": ks.Species(mobility=lambda b: b * (1 - b), sensitivity={"c": -3}, growth=rate_of("b")),
    }
    return ks.Model(species, {"c": ks.Signal(diffusion=0.1, production=rate_of("c"))}), weights


def run_random_network(seed, scheme, stepping):
    random = np.random.default_rng(seed)
    model, weights = random_network(random)

    def rough(x):
        """Empty, full and in between."""
        return np.clip(random.uniform(-1, 2, len(x)), 0, 1)

    dt = 10 ** random.uniform(-4, 2)
    simulation = ks.Simulation(scheme(model, line(12)), dict.fromkeys("abc", rough), dt, **STEPPING[stepping])
    rows = [simulation.diagnostics, *(simulation.step() for _ in range(6 if stepping != "adaptive" else 40))]
    return simulation, rows, total(rows, **weights)


@pytest.mark.parametrize("stepping", STEPPING)
@settings(max_examples=5)
@given(st.integers(0, 2**32), st.sampled_from(SCHEMES))
def test_random_networks_with_vacuum_and_full_volumes(stepping, seed, scheme):
    simulation, rows, totals = run_random_network(seed, scheme, stepping)
    np.testing.assert_allclose(totals, totals[0], rtol=1e-12)
    assert column(rows, "b_max").max() <= 1
    assert min(column(rows, f"{name}_min").min() for name in "abc") >= 0
    assert any(name.startswith("total") for name in simulation.guarantees())
    assert not simulation.broken


@pytest.mark.parametrize(("seed", "stepping"), [(5958, "order 2"), (700696919, "order 5")])
def test_the_trace_of_a_species_that_has_run_out_raises_no_alarm(seed, stepping):
    simulation, rows, _ = run_random_network(seed, ks.DGScheme, stepping)
    assert rows[-1]["b_max"] < 1e-30 and not simulation.broken


@pytest.mark.parametrize("seed", [100, 115, 117])
def test_a_huge_step_on_rough_fields_takes_few_substeps(seed):
    """These are the hardest of thirty. The step is up to 1e5 times as long as the reactions take."""
    random = np.random.default_rng(seed)
    model, weights = random_network(random)
    initial = dict.fromkeys("abc", lambda x: np.clip(random.uniform(-1, 2, len(x)), 0, 1))
    rows = ks.Simulation(ks.DGScheme(model, line(12)), initial, 100).run(300)
    assert column(rows, "substeps").sum() < 20
    np.testing.assert_allclose(total(rows, **weights), total(rows, **weights)[0], rtol=1e-12)
