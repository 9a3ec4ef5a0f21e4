"""The built-in cases `tumour` and `fibres` against spectral solvers that share no code with the package.

`python tests/model/test_tumours.py` compares the whole cases, which gives the figures in the gallery.
"""

from functools import cache

import numpy as np
import pytest
from scipy.fft import dct, irfft2, rfft2
from scipy.integrate import solve_ivp

import ks_firedrake as ks

TUMOUR = {"eps": 0.02, "chi": 0.05, "r": 400, "death": 0.3, "uptake": 2000, "supply": 5}
FIBRES = {"along": 0.1, "across": 0.01, "r": 1, "bend": 0.9, "k": 1.25}


def spectral_tumour(end, count, dt, *, eps, chi, r, death, uptake, supply):
    """Points and u there, on a quarter of the square: cosine series, and exponential steps of order 2."""
    centres, k = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi
    # From values to coefficients, and from coefficients to the derivative's values.
    cosines, slopes = dct(np.eye(count), axis=0, norm="ortho"), -k * np.sin(np.outer(centres, k))
    slopes, squares = np.sqrt(2 / count) * slopes, k[:, None] ** 2 + k**2
    damping = 1 + np.array([eps**2 / 4 * squares**2, squares])

    def rest(series):
        """The rates, without the damping that the steps take exactly."""
        u, n = cosines.T @ series @ cosines
        mu = cosines @ (u * (1 - u) * (1 - 2 * u) / 2 - chi * n) @ cosines.T + eps**2 * squares * series[0]
        mobility = np.maximum(u * (1 - u), 0)
        reactions = [r * n * u**2 * (1 - u) - death * u, supply * (1 - n) - uptake * u**2 * n]
        rates = cosines @ np.array(reactions) @ cosines.T
        rates[0] -= slopes.T @ (mobility * (slopes @ mu @ cosines)) @ cosines.T
        rates[0] -= cosines @ (mobility * (cosines.T @ mu @ slopes.T)) @ slopes
        rates[1] -= squares * series[1]
        return rates + damping * series

    x, y = np.meshgrid(centres, centres, indexing="ij")
    u = 0.5 - 0.5 * np.tanh((np.hypot(x, y) - 0.3 - 0.04 * np.cos(6 * np.arctan2(y, x))) / 0.05)
    series, z = cosines @ np.array([u, np.full_like(u, 0.3)]) @ cosines.T, -dt * damping
    kept, first, second = np.exp(z), dt * np.expm1(z) / z, dt * (np.expm1(z) - z) / z**2
    for _ in range(round(end / dt)):
        before = rest(series)
        series = kept * series + first * before
        series += second * (rest(series) - before)
    return np.c_[x.ravel(), y.ravel()], (cosines.T @ series[0] @ cosines).ravel()


def spectral_fibres(end, count, half_side, *, along, across, r, bend, k):
    """Points and u there, by a Fourier series. It holds as long as no cells come near a wall."""
    centres = half_side * ((2 * np.arange(count) + 1) / count - 1)
    x, y = np.meshgrid(centres, centres, indexing="ij")
    waves = np.fft.fftfreq(count, 1 / count) * np.pi / half_side
    waves[count // 2] = 0
    nabla = 1j * np.array(np.meshgrid(waves, waves[: count // 2 + 1], indexing="ij"))
    fibre = np.array([np.cos(bend * np.cos(k * x)), np.sin(bend * np.cos(k * x))])

    def rate(_, values):
        u = values.reshape(x.shape)
        gradient = irfft2(nabla * rfft2(u))
        flux = across * gradient + (along - across) * fibre * (fibre * gradient).sum(axis=0)
        return np.ravel(irfft2((nabla * rfft2(flux)).sum(axis=0)) + r * u * (1 - u))

    start = np.exp(-(x**2 + y**2) / 0.1).ravel()
    run = solve_ivp(rate, (0, end), start, t_eval=[end], rtol=1e-6, atol=1e-9)
    return np.c_[x.ravel(), y.ravel()], run.y[:, -1]


@cache
def finished(name, *settings):
    case = ks.load_case(name, list(settings))
    simulation = case.simulation()
    simulation.run(case.end)
    return simulation


def distance(simulation, points, right):
    """∫|u − right| / ∫right."""
    return np.abs(simulation.sample("u", points) - right).sum() / right.sum()


def distance_of_a_young_tumour(parameters):
    simulation = finished(
        "tumour", "mesh.lower=[0, 0]", "mesh.cells=64", "time.end=0.8", "time.tolerance=1e-3"
    )
    return distance(simulation, *spectral_tumour(0.8, 48, 4e-4, **parameters))


def distance_of_a_young_glioma(parameters):
    box = "mesh.lower=[-2.5, -2.5]", "mesh.upper=[2.5, 2.5]", "mesh.cells=128"
    return distance(finished("fibres", *box, "time.end=1.5"), *spectral_fibres(1.5, 64, 2.5, **parameters))


def test_a_tumour_agrees_with_a_cosine_series():
    assert distance_of_a_young_tumour(TUMOUR) < 0.005


@pytest.mark.parametrize("name", TUMOUR)
def test_a_tumour_with_a_wrong_coefficient_does_not(name):
    assert distance_of_a_young_tumour(TUMOUR | {name: 0.95 * TUMOUR[name]}) > 0.005


def test_a_glioma_agrees_with_a_fourier_series():
    assert distance_of_a_young_glioma(FIBRES) < 0.0025


@pytest.mark.parametrize("name", FIBRES)
def test_a_glioma_with_a_wrong_coefficient_does_not(name):
    assert distance_of_a_young_glioma(FIBRES | {name: 0.95 * FIBRES[name]}) > 0.0025


if __name__ == "__main__":
    for name, right in {
        "tumour": spectral_tumour(1.2, 72, 2e-4, **TUMOUR),
        "fibres": spectral_fibres(8, 128, 5, **FIBRES),
    }.items():
        print(f"{name}: {distance(finished(name), *right):.2%}")
