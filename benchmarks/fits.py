"""Fits of three Keller–Segel parameters to made-up noisy data, from first guesses a factor of 3 off."""

import time

import numpy as np

import ks_firedrake as ks

TRUTH = {"k0": 0.5, "k1": 2.0, "k3": 1.5}
GUESSES = {"k0": 1.5, "k1": 2 / 3, "k3": 4.5}
TIMES, NOISE = [0.3, 1.0, 2.0], {"u": 0.05, "v": 0.01}


def case(dimension, cells, tolerance):
    bump = "x^2" if dimension == 1 else "x^2 + 2*y^2"
    settings = [
        f"mesh={{lower={[0] * dimension}, upper={[4] * dimension}, cells={cells}, pattern='boxes'}}",
        f"initial={{u='1 + exp(-({bump}))', v=0}}",
        "scheme={name='vertex'}",
        f"time={{dt=0.01, end=2, tolerance={tolerance}}}",
    ]
    return ks.load_case("one-bulge", settings)


def exact_data(dimension, cells):
    """From a mesh three times as fine as the fit's."""
    fine, snapshots = case(dimension, 3 * cells, 1e-5), ks.Snapshots(TIMES)
    fine.assign(TRUTH)
    fine.simulation().run(fine.end, snapshots)
    points = np.random.default_rng(0).uniform(0, 4, (20 * dimension, dimension))
    data = {name: np.array([snapshots.sample(name, t, points) for t in TIMES]) for name in NOISE}
    return data | dict(zip("xy", points.T)) | {"t": np.array(TIMES)[:, None]}


def fits(dimension, cells, seeds):
    """For each seed, the seconds, and each parameter's error in units of its standard error."""
    exact, fitted = exact_data(dimension, cells), case(dimension, cells, 1e-3)
    for seed in range(seeds):
        noise, started = np.random.default_rng(seed), time.process_time()
        data = exact | {name: noise.normal(exact[name], size) for name, size in NOISE.items()}
        found = ks.fit(fitted, data, GUESSES, progress=False).parameters
        errors = [(found[name].value - value) / found[name].standard_error for name, value in TRUTH.items()]
        yield time.process_time() - started, errors
