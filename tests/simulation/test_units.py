"""A problem in other units gives the same answer and the same verdicts, at about the same cost."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf
from support import CASES, assert_guarantees, column, points, read_rows, values

import ks_firedrake as ks
from ks_firedrake.expressions.symbols import substitute, symbol
from ks_firedrake.model.catalogue import CATALOGUE
from ks_firedrake.model.derived import Gradient
from ks_firedrake.model.sensing_kernel import DISTANCE


def typed(**terms):
    signal = ks.Signal(production=terms.pop("production", lambda u: u), decay=1)
    return ks.Model({"u": ks.Species(**{"sensitivity": {"v": 8}} | terms)}, {"v": signal})


# A fluid needs a plane, and has its own test of units.
MODELS = {name: make for name, make in CATALOGUE.items() if name != "bioconvection"} | {
    "Hill": lambda: typed(sensitivity={"v": lambda v: 60 * v**2 / (1 + v**3) ** 2}),
    "Hill production": lambda: typed(
        production=lambda u: 3 * u**4 / (0.1 + u**4), growth=lambda u: u * (1 - u)
    ),
    "exponential mobility": lambda: typed(mobility=lambda u: u * fd.exp(-u)),
    "exponential diffusion": lambda: typed(
        diffusion=lambda u: fd.exp(-2 * u), sensitivity={"v": lambda v: 4 * fd.exp(-v)}
    ),
    "exchange": lambda: typed(growth=lambda u, v: u * v / (1 + v), production=lambda u, v: -u * v / (1 + v)),
}


def rescaled(model, units, length, time):
    """The model for fields, places and times that are `units`, `length` and `time` times as large."""
    back = {
        name: symbol(name) / fd.Constant(unit)
        for name, unit in (units | {"x": length, DISTANCE: length, "t": time}).items()
    }
    for name, quantity in model.derived.items():
        if isinstance(quantity, Gradient):
            back[name] = fd.Constant(length) * ks.grad(back[quantity.field])[quantity.axis]

    def term(expr, factor):
        return fd.Constant(factor) * substitute(expr, back)

    species, signals, spread = {}, {}, length**2 / time
    for name, old in model.species.items():
        pulls = {v: old.terms[f"sensitivity.{v}"] for v in [*old.sensitivity, *old.link_sensitivity]}
        species[name] = ks.Species(
            diffusion=term(old.terms["diffusion"], spread),
            mobility=term(old.terms["mobility"], units[name]),
            sensitivity={v: term(pull, spread / units[v]) for v, pull in pulls.items()},
            external=term(old.external, spread),
            growth=term(old.growth, units[name] / time),
        )
    for name, old in model.signals.items():
        if old.kernel:
            signals[name] = ks.Signal(
                kernel=term(old.kernel.profile, 1 / length),
                radius=old.kernel.radius * length,
                production=term(old.terms["production"], units[name]),
            )
            continue
        signals[name] = ks.Signal(
            tau=old.tau,
            diffusion=term(old.diffusion, spread),
            production=term(old.production, units[name] / time),
            decay=term(old.decay, 1 / time),
            boundary={marker: term(value, units[name]) for marker, value in old.boundary.values.items()},
        )
    return ks.Model(species, signals)


def outcome(model, units, length, time, scheme, stepping):
    model = rescaled(model, units, length, time)
    initial = {
        name: lambda x, unit=unit: unit * (0.5 + 0.3 * np.cos(x / length))
        for name, unit in units.items()
        if name not in model.elliptic
    }
    built = scheme(model, ks.box_mesh(0, 6 * length, 24))
    simulation = ks.Simulation(built, initial, 0.02 * time, **stepping)
    rows = simulation.run(0.2 * time)
    assert_guarantees(simulation, rows)
    verdicts = [bool(verdict) for verdict in simulation.guarantees().values()]
    verdicts += [ks.collapse_report(simulation).verdict, len(simulation.notes)]
    try:
        theory = ks.LinearStability(model, {name: 0.5 * unit for name, unit in units.items()})
        unstable = theory.instability()
        numbers = [theory.state[name] / unit for name, unit in units.items()]
        numbers += [unstable.fastest_rate * time, unstable.fastest_wavenumber * length] if unstable else []
    except ks.InputError:
        numbers = []
    fields = [values(simulation, name) / unit for name, unit in units.items()]
    return np.concatenate(fields), verdicts, numbers, column(rows, "newton_iterations").sum()


def assert_same_in_other_units(name, seed):
    random, model = np.random.default_rng(seed), MODELS[name]()
    scheme = random.choice([ks.DGScheme, ks.VertexScheme])
    stepping = random.choice([{}, {"order": 2}, {"tolerance": 1e-3}])
    length, time, *units = 10.0 ** random.integers(-20, 21, 2 + len(model.field_names))
    plain = outcome(model, dict.fromkeys(model.field_names, 1.0), 1.0, 1.0, scheme, stepping)
    fields, verdicts, stability, cost = outcome(
        model, dict(zip(model.field_names, units)), length, time, scheme, stepping
    )
    np.testing.assert_allclose(fields, plain[0], rtol=1e-6, atol=1e-8)
    assert verdicts == plain[1]
    assert stability == pytest.approx(plain[2], rel=1e-5)
    assert cost <= 1.3 * plain[3] + 3


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=2)
@given(st.integers(0, 2**32))
def test_every_field_length_and_time_rescaled(name, seed):
    assert_same_in_other_units(name, seed)


def heat(density, growth=0, **options):
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species(growth=growth)}), ks.box_mesh(0, np.pi, 50), **options)
    return ks.Simulation(scheme, {"u": lambda x: density * (1 + 0.5 * np.cos(x))}, 1e-3, tolerance=1e-4)


def test_the_default_epsilon_follows_a_population_as_it_dies():
    row = heat(1, growth=lambda u: -30 * u).run(1)[-1]
    assert row["u_max"] == pytest.approx(np.exp(-30) * (1 + 0.5 / np.e), rel=1e-3)


def test_the_default_epsilon_follows_a_species_that_starts_from_nothing():
    simulation = heat(0, growth=lambda x: 1e-15 * (1 + fd.cos(x)))
    assert simulation.run(1)[-1]["u_max"] == pytest.approx(1e-15 * (2 - 1 / np.e), rel=1e-3)


def test_a_given_epsilon_is_kept_with_a_note_if_it_matters():
    kept, harmless = heat(1e-12, epsilon=1e-10), heat(1, epsilon=1e-10)
    assert kept.run(1)[-1]["u_max"] > 1.45e-12
    assert len(kept.notes) == 1 and "epsilon = 1e-10 is not small against u" in kept.notes[0]
    assert not harmless.notes


def rising_signal(sensitivity):
    """The signal grows by 30 orders of magnitude, to v = K·x, and stays there."""
    v = ks.Signal(diffusion=0, decay=lambda t: fd.conditional(t < 1, -np.log(1e30), 0))
    model = ks.Model({"u": ks.Species(sensitivity={"v": sensitivity})}, {"v": v})
    return ks.Simulation(
        ks.VertexScheme(model, ks.box_mesh(0, 2, 40)), {"u": 1, "v": lambda x: x}, 1e-3, tolerance=1e-3
    )


def test_a_table_follows_a_signal_beyond_its_end():
    simulation = rising_signal(lambda v: 3e-30 * fd.exp(-((1e-30 * v) ** 2)))
    simulation.run(20)
    shape = np.exp(1.5 * np.sqrt(np.pi) * erf(1e-30 * values(simulation, "v")))
    np.testing.assert_allclose(values(simulation) / values(simulation).max(), shape / shape.max(), rtol=1e-6)


def test_a_table_refines_itself_for_a_steep_response():
    def sensitivity(v):
        return 400 / fd.cosh(fd.min_value(abs(400 * (v - 1)), 50)) ** 2

    model = ks.Model({"u": ks.Species(sensitivity={"v": sensitivity})}, {"v": ks.Signal(diffusion=0)})
    scheme = ks.VertexScheme(model, ks.box_mesh(0, 1, 50))
    simulation = ks.Simulation(scheme, {"u": 1, "v": lambda x: 0.99 + 0.02 * x}, 10)
    simulation.run(100)
    shape = np.exp(np.tanh(8 * points(simulation)[0] - 4))
    np.testing.assert_allclose(values(simulation) / values(simulation).max(), shape / shape.max(), rtol=1e-6)
    assert simulation.scheme.calibration.tables["u.sensitivity.v"].pieces > 2**15 and not simulation.notes


def test_a_checkpoint_keeps_the_tables_and_knows_its_model_at_any_scale(cli):
    run = ("run", CASES / "nanomolar.toml", "--no-plots", "-o")
    cli(*run, "broken", time__end=0.2)
    assert "another model" in cli(*run, "broken", "--resume", status=2, model__parameters__K=1.01e-9).err
    cli(*run, "broken", "--resume", time__end=0.4)
    cli(*run, "unbroken", time__end=0.4)
    assert read_rows("broken")[-1]["u_max"] == pytest.approx(read_rows("unbroken")[-1]["u_max"], rel=1e-11)


def test_verify_works_in_the_pieces_own_units():
    mobility, potential = ks.VolumeFillingMobility(1e18), ks.VolumeFillingEntropy(1e-10, 1e18)
    assert not ks.verify(mobility=mobility, potential=potential).failures
