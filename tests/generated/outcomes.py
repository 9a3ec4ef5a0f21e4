"""A run's outcome, with its period, speed, peaks and wavelength, against exact theory or SciPy.

Each family draws a problem without units. It returns the case's tables, and the true outcome and measures.
"""

import math
from dataclasses import replace
from random import Random

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import find_peaks

from . import Inconclusive, load, log_uniform
from .scaled_problems import CHEMOTAXIS, RIPPLE, Units, chemotaxis_by_cosines

MUTATIONS = ("rates 5% wrong", "lengths 5% wrong", "the therapy never stops")
#: The relative error that a measure may have.
ALLOWED = 0.015


def seasons(random, units):
    """Logistic growth whose rate has a yearly cycle. Its mean alone decides whether the population lasts."""
    mean, swing = random.choice([-1, 1]) * log_uniform(random, 0.1, 1), log_uniform(random, 0.3, 4)
    year = random.uniform(5, 20)
    end = year * random.uniform(4, 6) + 15 / abs(mean)
    growth = "u*(mean + swing*cos(2*pi*t/T/year) - u/A)/T"
    model = {"species": {"u": {"diffusion": "L^2/T", "growth": growth}}}
    numbers = {"mean": mean, "swing": swing, "year": year}
    tables = units.tables(model, {"u": "A"}, numbers, size=1, cells=2, end=end, tolerance=1e-3)
    return (tables, "extinct", {}) if mean < 0 else (tables, "oscillating", {"period": year})


def therapy(random, units):
    """A therapy stops before or after the run's end. The population then recovers, if it can grow at all."""
    rate, kill, stop = random.choice([-1, 1, 1]), random.uniform(2, 4), random.uniform(15, 30)
    end = stop * random.choice([0.95, 0.95, 1.05, 6])
    model = {"species": {"u": {"diffusion": "L^2/T", "growth": "u*(rate - kill*(t < stop*T) - u/A)/T"}}}
    numbers = {"rate": rate, "kill": kill, "stop": stop}
    tables = units.tables(model, {"u": "A"}, numbers, size=1, cells=2, end=end, tolerance=1e-3)
    return tables, "extinct" if rate < 0 else "uniform" if end > 2 * stop else "unsettled", {}


def front(random, units):
    """Nagumo's bistable front, which has the speed |1 − 2a|/√2."""
    a = random.uniform(0.1, 0.35)
    speed = (1 - 2 * a) / math.sqrt(2)
    model = {"species": {"u": {"diffusion": "L^2/T", "growth": "u*(1 - u/A)*(u/A - a)/T"}}}
    initial, end = {"u": "A/(1 + exp(x/L - 10))"}, random.uniform(12, 20) / speed
    tables = units.tables(model, initial, {"a": a}, size=45, cells=150, end=end, tolerance=1e-3)
    return tables, "travelling", {"peaks": 1, "speed": speed}


def clock(random, units):
    """The Brusselator, on either side of its Hopf point at b = 2."""
    b = random.choice([random.uniform(0.5, 1.5), random.uniform(2.4, 4), random.uniform(2.4, 4)])
    growths = {"p": "(A - (b + 1)*p + p^2*q/A^2)/T", "q": "(b*p - p^2*q/A^2)/T"}
    model = {"species": {name: {"diffusion": "L^2/T", "growth": text} for name, text in growths.items()}}
    initial, end = {"p": "1.2*A", "q": "2*A"}, random.uniform(55, 70)
    tables = units.tables(model, initial, {"b": b}, size=1, cells=2, end=end, tolerance=1e-3)
    if b < 2:
        return tables, "uniform", {}

    def rates(_, y):
        return [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]

    run = solve_ivp(rates, (0, 120), [1.2, 2], "LSODA", events=lambda _, y: y[0] - 1, rtol=1e-9, atol=1e-12)
    return tables, "oscillating", {"period": run.t_events[0][-1] - run.t_events[0][-3]}


def pattern(random, units):
    """Chemotaxis on either side of its onset. Some meshes are too coarse to show the instability."""
    half_waves, k = random.choice([1, 2, 3]), random.uniform(0.95, 1.05)
    size, onset = half_waves * math.pi / k, (k + 1 / k) ** 2
    chi = onset * random.choice(
        [random.uniform(0.5, 0.9), random.uniform(1.1, 1.25), random.uniform(1.1, 1.25)]
    )
    is_coarse = chi > onset and random.random() < 0.3
    if is_coarse:
        size *= 40
    numbers, cells = {"chi": chi, "ripple": 0.05, "k": half_waves * math.pi / size}, 24 * half_waves
    tables = units.tables(
        CHEMOTAXIS,
        RIPPLE,
        numbers,
        size=size,
        cells=cells // 2 if is_coarse else cells,
        end=300,
        tolerance=1e-3,
    )
    tables["time"]["stop_when_steady"] = random.random() < 0.5
    if is_coarse:  # what such a mesh shows has no true measures
        return tables, "unsettled", None
    x = np.linspace(0, size, 601)
    u = chemotaxis_by_cosines(chi, size, half_waves, 0.05, 300)(x)[0]
    if np.ptp(u) < 1e-6:
        return tables, "uniform", {}
    peaks = find_peaks(np.pad(u, 1))[0]
    return tables, "steady", {"peaks": len(peaks), "wavelength": 2 * size / half_waves}


def wave_train(random, units):
    """A plane wave of the complex Ginzburg–Landau equation on a ring, with the frequency c (1 − k²)."""
    waves, k, c = random.choice([1, 2, 3]), random.uniform(0.15, 0.3), random.uniform(0.4, 0.8)
    productions = {
        "p": "(p - (p^2 + q^2)*(p - c*q)/A^2)/T",
        "q": "(q - (p^2 + q^2)*(q + c*p)/A^2)/T",
    }
    signals = {
        name: {"diffusion": "L^2/T", "production": f, "signed": True} for name, f in productions.items()
    }
    wavelength, period = 2 * math.pi / k, 2 * math.pi / (c * (1 - k**2))
    tables = units.tables(
        {"signals": signals},
        {"p": "A*cos(k*x/L)", "q": "A*sin(k*x/L)"},
        {"k": k, "c": c},
        size=waves * wavelength,
        cells=20 * waves,
        end=period * random.uniform(4.5, 6),
        tolerance=1e-3,
        periodic=["x"],
    )
    measures = {"peaks": waves, "wavelength": wavelength, "period": period, "speed": wavelength / period}
    return tables, "travelling", measures


def standing_wave(random, units):
    """A driven standing wave. The run ends at any phase, and half of the time at one where it is flat."""
    half_waves, period = random.choice([2, 3, 4, 5]), random.uniform(10, 20)
    growth = "(A*(2 + sin(2*pi*t/T/period)*cos(pi*x/L)) - u)/T"
    frequency = 2 * math.pi / period
    lag = math.atan(frequency / (1 + math.pi**2)) / frequency
    end = 5 * period + random.choice([lag, random.uniform(0, period)])
    model = {"species": {"u": {"diffusion": "L^2/T", "growth": growth}}}
    tables = units.tables(
        model,
        {"u": "2*A"},
        {"period": period},
        size=half_waves,
        cells=8 * half_waves,
        end=end,
        tolerance=1e-3,
    )
    return tables, "oscillating", {"period": period, "peaks": half_waves // 2 + 1, "wavelength": 2}


def stripes(random, units):
    """Up to 300 stripes on a strip, above a gentle slope, after a run too short to change them."""
    size, per_wave = log_uniform(random, 4, 300), random.uniform(6, 10)
    cells, axis = [round(size * per_wave), 2], random.choice([0, 1])
    along = "xy"[axis]
    initial = {"u": f"A*(2 + cos(2*pi*{along}/L) + slope*{along}/L)"}
    order = slice(None, None, -1 if axis else 1)
    tables = units.tables(
        {"species": {"u": {"diffusion": "L^2/T"}}},
        initial,
        {"slope": random.uniform(0, 0.1) / size},
        size=[round(size), 0.5][order],
        cells=cells[order],
        end=1e-4,
        tolerance=1e-2,
        pattern="boxes",
    )
    return tables, "unsettled", {"peaks": round(size) + 1, "wavelength": 1}


FAMILIES = (seasons, therapy, front, clock, pattern, wave_train, standing_wave, stripes)


def trial(seed, mutation=None):
    import ks_firedrake as ks

    random, family = Random(seed), FAMILIES[seed % len(FAMILIES)]
    units = typed = Units.random(random)
    if mutation == "rates 5% wrong":
        typed = replace(units, time=units.time / 1.05)
    if mutation == "lengths 5% wrong":
        typed = replace(units, length=units.length * 1.05)
    tables, kind, measures = family(random, typed)
    if mutation == "the therapy never stops":
        tables["model"]["parameters"]["stop"] = 1e300
    case, watch = load(tables), ks.OutcomeWatch()
    case.run(case.simulation(), watch)

    found = watch.outcome
    if found.outcome == "unsettled" != kind:
        raise Inconclusive(f"{family.__name__} is {kind}, and was called {found}")
    if found.outcome != kind:
        return f"{family.__name__} is {kind}, and was called {found}"
    scales = {
        "peaks": 1,
        "wavelength": units.length,
        "period": units.time,
        "speed": units.length / units.time,
    }
    for name, scale in scales.items() if measures is not None else ():
        value, right = getattr(found, name), measures.get(name)
        if value is None and right is None:
            continue
        if None in (value, right) or abs(value / scale / right - 1) > (0 if name == "peaks" else ALLOWED):
            return f"{family.__name__} has the {name} {right}, and not {value and value / scale}"
    return None
