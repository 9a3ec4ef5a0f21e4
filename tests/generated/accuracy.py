"""The error that a search for an accuracy claims, against exact solutions or a tight cosine series.

Each family draws a smooth problem without units. It returns the case's tables, and a function from places to
the true fields at the end. The search must reach the accuracy, and must not understate its error by much.
"""

import math
from random import Random

import numpy as np
from scipy.integrate import quad

from . import load, log_uniform
from .scaled_problems import CHEMOTAXIS, RIPPLE, Units, chemotaxis_by_cosines

MUTATIONS = ("a diffusion 5% wrong", "a growth 5% wrong")
#: The true error may be this multiple of the accuracy, as the manual says; and this multiple of the estimate.
OF_THE_ACCURACY, OF_THE_ESTIMATE = 2, 3


def inoculum(random, units):
    """A Gaussian that may be far narrower than a cell spreads and grows."""
    width, centre = log_uniform(random, 0.003, 0.05), random.uniform(0.3, 0.7)
    rate, end = random.uniform(-10, 10), random.uniform(0.02, 0.1)
    model = {"species": {"u": {"diffusion": "L^2/T", "growth": "rate*u/T"}}}
    initial = {"u": "A*(1 + exp(-((x/L - centre)/width)^2)/width)"}
    numbers = {"width": width, "centre": centre, "rate": rate}
    tables = units.tables(
        model, initial, numbers, size=1, cells=random.choice([10, 32, 48]), end=end, tolerance=0.1
    )
    k = np.pi * np.arange(1, 60)
    series = 2 * math.sqrt(math.pi) * np.cos(k * centre) * np.exp(-((k * width / 2) ** 2) - k**2 * end)
    return tables, lambda x: [
        math.exp(rate * end) * (1 + math.sqrt(math.pi) + series @ np.cos(np.outer(k, x)))
    ]


def fisher_wave(random, units):
    """Ablowitz and Zeppetella's exact front of Fisher's equation."""
    end, size = random.uniform(0.5, 2), random.uniform(36, 50)
    model = {"species": {"u": {"diffusion": "L^2/T", "growth": "6*u*(1 - u/A)/T"}}}
    initial = {"u": "A/(1 + exp(x/L - 15))^2"}
    tables = units.tables(
        model, initial, {}, size=size, cells=random.choice([32, 64, 100]), end=end, tolerance=0.1
    )
    return tables, lambda x: [(1 + np.exp(x - 15 - 5 * end)) ** -2]


def aggregation(random, units):
    """Chemotaxis from a faint ripple, which may grow a hundredfold."""
    half_waves, k = random.choice([1, 2, 3]), random.uniform(0.8, 1.3)
    chi, ripple, end = random.uniform(3, 6), log_uniform(random, 1e-3, 0.1), random.uniform(3, 15)
    size, numbers = half_waves * math.pi / k, {"chi": chi, "ripple": ripple, "k": k}
    tables = units.tables(CHEMOTAXIS, RIPPLE, numbers, size=size, cells=32, end=end, tolerance=0.1)
    return tables, chemotaxis_by_cosines(chi, size, half_waves, ripple, end, modes=48)


def capped_steps(random, units):
    """Seasonal logistic growth, often with steps that max_dt limits, so that no tolerance changes them."""
    swing, end = random.uniform(0.5, 2), random.uniform(3, 8)
    model = {"species": {"u": {"diffusion": "L^2/T", "growth": "u*(0.5 + swing*cos(t/T) - u/A)/T"}}}
    tables = units.tables(model, {"u": "0.01*A"}, {"swing": swing}, size=1, cells=32, end=end, tolerance=0.1)
    tables["time"]["max_dt"] = units.time * log_uniform(random, 0.05, 1)

    def growth(t):
        return math.exp(t / 2 + swing * math.sin(t))

    density = growth(end) / (100 + quad(growth, 0, end, epsrel=1e-12)[0])
    return tables, lambda x: [np.full(len(x), density)]


FAMILIES = (inoculum, fisher_wave, aggregation, capped_steps)


def trial(seed, mutation=None):
    from ks_firedrake.studies.accuracy import AccuracySearch

    random, family = Random(seed), FAMILIES[seed % len(FAMILIES)]
    units, accuracy = Units.random(random), log_uniform(random, 1e-3, 3e-2)
    tables, solution = family(random, units)
    if mutation:
        term, species = mutation.split()[1], tables["model"]["species"]["u"]
        tables["model"]["species"] = {"u": species | {term: f"1.05*({species[term]})"}}

    def run(case, simulation, _):
        return simulation.run(case.end)

    search = AccuracySearch(load(tables), accuracy, run)
    estimate = search.search(lambda _: None)
    if not estimate.reached:
        return f"{family.__name__} is smooth, but the search for {accuracy:.2g} gave up: {estimate.reason}"
    simulation, errors = search.simulation, []
    x = simulation.scheme.signal_graph.positions[:, 0] / units.length
    for (name, field), exact in zip(simulation.fields.items(), solution(x)):
        volumes, values = simulation.volumes(name), field.dat.data_ro / units.amount
        errors.append(math.sqrt(volumes @ (values - exact) ** 2 / (volumes @ exact**2)))
    # Far below the accuracy, an estimate need only say that the error is small.
    if max(errors) > min(OF_THE_ACCURACY * accuracy, OF_THE_ESTIMATE * estimate.error + accuracy / 10):
        return f"{family.__name__} has the error {max(errors):.2g}, for {accuracy:.2g} and {estimate}"
    return None
