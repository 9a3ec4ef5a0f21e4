"""Linear theory and the note on a missed instability, against hand-written dispersion matrices.

The oracle works without dimensions. The package gets each model in random units of time, length and amount.
"""

import random
from dataclasses import dataclass, field

import numpy as np

import ks_firedrake as ks
from ks_firedrake.analysis.stability import stability_verdict
from ks_firedrake.system.missed_instability import missed_instability

from . import Inconclusive, load, log_uniform

MUTATIONS = ["a diffusion 5% too large", "no frequency", "a finer mesh", "a coarser mesh"]
# The oracle's rates are right to about this fraction of the largest eigenvalue.
NOISE = 1e-13


@dataclass
class Problem:
    """The formulas use the fields' ratios to their units, as U for u. The first field has the diffusion 1."""

    fields: dict
    state: list
    jacobian: list
    transport: list
    #: A wavenumber near which the instability is expected.
    wavenumber: float
    velocities: list = field(default_factory=list)

    def __post_init__(self):
        self.tau = np.array([terms.get("tau", 1.0) for terms in self.fields.values()])
        self.is_species = np.array(["tau" not in terms for terms in self.fields.values()])

    def eigenvalues(self, k, h=0.0, is_dg=False):
        """Rightmost first, of the equations or of their finite differences with the spacing h."""
        k = np.asarray(k, dtype=float)[..., None, None]
        squares = (k * np.sinc(k * h / (2 * np.pi))) ** 2
        matrices = np.array(self.jacobian) - squares * np.array(self.transport)
        if self.velocities:
            upwind = (1 - np.exp(-1j * k * h)) / (h or 1)
            matrices = matrices - np.diag(self.velocities) * (
                upwind if is_dg else 1j * k * np.sinc(k * h / np.pi)
            )
        if is_dg:  # species on cells and signals on vertices see each other's means
            matrices = matrices * np.where(self.is_species[:, None] == self.is_species, 1, np.cos(k * h / 2))
        if self.tau[-1] == 0:
            matrices = (
                matrices[..., :-1, :-1]
                - matrices[..., :-1, -1:] * matrices[..., -1:, :-1] / matrices[..., -1:, -1:]
            )
        return -np.sort_complex(-np.linalg.eigvals(matrices / self.tau[self.tau > 0, None]))

    def rate(self, k, *scheme):
        return self.eigenvalues(k, *scheme)[..., 0].real

    def fastest(self):
        k = np.append(0, self.wavenumber * np.logspace(-4, 4, 4001))
        best = int(self.rate(k).argmax())
        if best in (0, 1, len(k) - 1):
            return k[best]
        for _ in range(4):
            k = np.linspace(k[max(best - 1, 0)], k[min(best + 1, len(k) - 1)], 101)
            best = int(self.rate(k).argmax())
        return k[best]


def taxis(draw):
    """Logistic growth with an attractant, often just beside the threshold, and a far slower bystander."""
    r, d, slow = log_uniform(draw, 1e-6, 1e2), log_uniform(draw, 1e-2, 1e4), log_uniform(draw, 1e-9, 1)
    excess = draw.choice([-0.3, 1, 1, 1]) * log_uniform(draw, draw.choice([1e-6, 0.1]), 3)
    chi = (1 + (r * d) ** 0.5) ** 2 * (1 + excess)
    tau = draw.choice([0, log_uniform(draw, 1e-3, 1e3)])
    fields = {
        "u": {"diffusion": 1, "sensitivity": {"v": chi}, "growth": f"{r}*U*(1 - U)"},
        "w": {"diffusion": 0, "growth": f"{slow * r}*(U - W)"},
        "v": {"tau": tau, "diffusion": d, "production": "U - V"},
    }
    jacobian = [[-r, 0, 0], [slow * r, -slow * r, 0], [1, 0, -1]]
    return Problem(fields, [1, 1, 1], jacobian, [[1, 0, -chi], [0, 0, 0], [0, 0, d]], (r / d) ** 0.25)


def schnakenberg(draw):
    """Turing's instability, and for small b the Hopf instability of the kinetics."""
    a, b, d = draw.uniform(0.05, 0.2), draw.uniform(0.5, 1.5), log_uniform(draw, 5, 1e4)
    u, v = a + b, b / (a + b) ** 2
    fields = {
        "u": {"diffusion": 1, "growth": f"{a} - U + U^2*V"},
        "v": {"diffusion": d, "growth": f"{b} - U^2*V"},
    }
    jacobian = [[2 * u * v - 1, u * u], [-2 * u * v, -u * u]]
    return Problem(fields, [u, v], jacobian, np.diag([1, d]), (u * u / d) ** 0.25)


def competitors(draw):
    """Two competitors that make one attractant. If the second is slow, the instability is a wave."""
    chi, d, pull = draw.uniform(50, 120), log_uniform(draw, 0.003, 0.2), 0.1
    fields = {
        "u": {"diffusion": 1, "sensitivity": {"v": chi / 5}, "growth": "U*(1 - U - W/2)"},
        "w": {"diffusion": d, "sensitivity": {"v": pull / 5}, "growth": "W*(1 - U/2 - W)"},
        "v": {"tau": 1, "diffusion": 0.2, "production": "U + W - 5*V"},
    }
    jacobian = [[-2 / 3, -1 / 3, 0], [-1 / 3, -2 / 3, 0], [1, 1, -5]]
    transport = [[1, 0, -chi * 2 / 15], [0, d, -pull * 2 / 15], [0, 0, 0.2]]
    return Problem(fields, [2 / 3, 2 / 3, 4 / 15], jacobian, transport, 2.0)


def klausmeier(draw):
    """Vegetation bands on a slope, down which water flows."""
    m, speed = draw.uniform(0.3, 0.6), log_uniform(draw, 30, 1000)
    rain = 2 * m * draw.uniform(1.2, 2.5)
    u = (rain + (rain**2 - 4 * m * m) ** 0.5) / (2 * m)
    fields = {
        "u": {"diffusion": 1, "growth": f"W*U^2 - {m}*U"},
        "w": {"diffusion": 0.1, "velocity": [speed], "growth": f"{rain} - W - W*U^2"},
    }
    jacobian = [[m, u * u], [-2 * m, -1 - u * u]]
    return Problem(fields, [u, m / u], jacobian, np.diag([1, 0.1]), 0.3, [0, speed])


def model_tables(problem, time, length, amounts, mutation):
    """The model in these units."""
    tables = {"species": {}, "signals": {}}
    for name, given in problem.fields.items():
        terms = dict(given, diffusion=given["diffusion"] * length**2 / time)
        if name == "u" and mutation == "a diffusion 5% too large":
            terms["diffusion"] *= 1.05
        reaction = "production" if "tau" in terms else "growth"
        for other, unit in amounts.items():
            terms[reaction] = terms[reaction].replace(other.upper(), f"({other}/{unit})")
        terms[reaction] = f"{amounts[name] / time}*({terms[reaction]})"
        if "sensitivity" in terms:
            terms["sensitivity"] = {"v": terms["sensitivity"]["v"] * length**2 / time / amounts["v"]}
        if "velocity" in terms:
            terms["velocity"] = [terms["velocity"][0] * length / time]
        tables["signals" if "tau" in terms else "species"][name] = terms
    return tables


def theory_fault(problem, theory, time, length, mutation):
    k, found = problem.fastest(), theory.instability()
    value, *others = problem.eigenvalues(k)
    noise = NOISE * np.abs([value, *others]).max()
    if abs(value.real) < 10 * noise:
        raise Inconclusive("the fastest rate is round-off")
    if (found is not None) != (value.real > 0):
        return f"{found}, but the fastest rate is {value.real:.6g}"
    probes = problem.wavenumber * np.array([0.1, 1, 10])
    expected, rates = problem.eigenvalues(probes), theory.growth_rate(probes / length) * time
    if not np.allclose(rates, expected[:, 0].real, rtol=1e-6, atol=NOISE * np.abs(expected).max(axis=1)):
        return f"the rates are {rates}, not {expected[:, 0].real}"
    if found is None:
        return None
    frequency = 0 if mutation == "no frequency" else found.fastest_frequency * time
    kind = [["uniform", "hopf"], ["stationary", "wave"]][bool(k > problem.wavenumber / 1e3)][bool(value.imag)]
    if not np.isclose(found.fastest_rate * time, value.real, rtol=1e-6, atol=noise):
        return f"{found}, but the fastest rate is {value.real / time:.9g}"
    if found.kind != kind or not np.isclose(frequency, abs(value.imag), rtol=1e-3, atol=0):
        return f"{found} is {found.kind}, but the fastest mode is {kind}, with {value / time:.6g}"
    for edge in np.ravel(found.bands) * length:
        inside, outside = problem.rate(edge * np.array([1 - 1e-4, 1 + 1e-4])) if 0 < edge < np.inf else (0, 0)
        if inside * outside > 0:
            return f"{found}, but the rate keeps its sign at {edge / length:.6g}"
    return None


def note_fault(problem, simulation, modes, h, is_dg, time):
    """A note is due below 40% of the true rate, and wrong above 60%. Its advice must work."""
    rates = problem.rate(modes)
    held = modes[modes * h < np.pi * (1 + 1e-9)]
    true, shown = rates.max(), problem.rate(held, h, is_dg).max()
    simulation.step()
    notes = [note for note in simulation.notes if "instability" in note]
    if true > 0 and shown < 0.4 * true and not notes:
        return f"no note, although the scheme has the rate {shown / time:.3g} for {true / time:.3g}"
    if notes and (true <= 0 or shown > 0.6 * true):
        return f"the scheme has the rate {shown / time:.3g} for {true / time:.3g}, and yet: {notes[0]}"
    if notes:
        factor = missed_instability(simulation.system, simulation.past.state, simulation.t).refinement
        if problem.rate(modes[rates.argmax()], h / factor, is_dg) < 0.75 * true:
            return f"the advice fails: {notes[0]}"
    return None


def trial(seed, mutation=None):
    draw = random.Random(seed)
    problem = (taxis, schnakenberg, competitors, taxis, klausmeier)[seed % 5](draw)
    time, length = log_uniform(draw, 1e-6, 1e6), log_uniform(draw, 1e-6, 1e6)
    amounts = {name: log_uniform(draw, 1e-6, 1e9) for name in problem.fields}
    state = {name: value * amounts[name] for name, value in zip(amounts, problem.state)}
    cells, is_dg, is_ring = draw.choice([16, 32, 64]), draw.random() < 0.5, bool(problem.velocities)
    h = 2 * np.pi / problem.wavenumber / log_uniform(draw, 0.3, 20)
    model = model_tables(problem, time, length, amounts, mutation)
    # With a boundary value the modes are no cosines, which matters little where many fit into the band.
    has_boundary_value = seed % 10 == 1 and cells * h * problem.wavenumber > 100 and not is_dg
    if has_boundary_value:
        model["species"]["u"]["boundary"] = {"1": state["u"]}
    factor = {"a finer mesh": 16, "a coarser mesh": 1 / 8}.get(mutation, 1)
    mesh = {"lower": 0, "upper": cells * h * length, "cells": max(int(cells * factor), 4)}
    case = load(
        {
            "model": model,
            "mesh": mesh | ({"periodic": "x"} if is_ring else {}),
            "initial": state,
            "scheme": {"name": "dg" if is_dg else "vertex"},
            "time": {"dt": 1e-3 * time, "end": time},
        }
    )
    simulation = case.simulation()
    modes = np.arange(1, 100 * cells) * np.pi * (2 if is_ring else 1) / (cells * h)
    if not (is_ring or has_boundary_value):
        is_attracting = problem.rate(0) < -1e-2 * np.abs(problem.eigenvalues(0).imag).max()
        near = {
            name: value * (draw.uniform(0.9, 1.1) if is_attracting else 1) for name, value in state.items()
        }
        try:
            theory = ks.LinearStability(case.model, near)
        except ks.InputError as error:
            raise Inconclusive(str(error)) from None
        if not np.allclose(list(map(theory.state.get, state)), list(state.values()), rtol=1e-9, atol=0):
            return f"the state is {theory.state}, not {state}"
        if fault := theory_fault(problem, theory, time, length, mutation):
            return fault
        verdict, rate = stability_verdict(simulation), max(problem.rate(modes).max(), problem.rate(0), 0)
        stated = verdict.mode[1] * time if verdict.mode else 0
        if verdict.nearest and not np.isclose(stated, rate, rtol=1e-4, atol=0):
            return f"the domain's fastest rate is {rate / time:.6g}, but check says {verdict.lines()}"
    return note_fault(problem, simulation, modes, h, is_dg, time)
