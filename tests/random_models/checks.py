"""Runs a case in the package, and says what is wrong with the answer."""

import copy
import random
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w

import ks_firedrake as ks

from .plain_solver import PlainSolver
from .rewrites import REWRITES, Rewritten, equations

# Fields are compared by their means over so many bins along each side, by dimension.
_BINS = {1: 16, 2: 8}
# The plain solver's cells, at first and once there is a doubt.
_PLAIN_CELLS = {1: (96, 192), 2: (32, 64)}
# As shares of what a field does: an error that needs no finer mesh, and what exact rewrites may differ by.
_SMALL, _SAME = {1: 0.02, 2: 0.05}, 5e-3
# A larger error must fall to this share of itself, each time that the cells and the steps are halved.
_FALLS, _MOST_HALVINGS = 0.75, {1: 4, 2: 2}
_MOST_STEPS = 4000


@dataclass(frozen=True)
class Failure:
    kind: str
    detail: str


@dataclass
class _Run:
    means: dict
    verdicts: dict


class _Failed(Exception):
    pass


def check(case, rewrite=None, seed=0):
    """None if the case converges to the plain solver's answer, and so does the named rewrite of it."""
    try:
        comparison = _Comparison(case)
        first = comparison.converges(Rewritten(case), "the plain solver")
        other = REWRITES[rewrite](copy.deepcopy(case), random.Random(seed)) if rewrite else None
        if other and other.is_exact:
            comparison.is_same(first, other, rewrite)
        elif other:
            comparison.converges(other, rewrite)
    except _Failed as failure:
        return Failure(*failure.args)
    return None


def observed_order(case):
    """From three meshes, by the fields' values between the nodes. The steps are the same on all."""
    points, samples = (np.arange(1000) + 0.5) / 1000, []
    for cells in (12, 24, 48):
        time = {"dt": 2e-3, "end": 0.04, "order": 2}
        simulation = _solved(case | {"mesh": case["mesh"] | {"cells": cells}, "time": time}, 0)
        samples.append([simulation.sample(name, points) for name in simulation.fields])
    coarse, fine = np.linalg.norm(np.diff(samples, axis=0), axis=(1, 2))
    return np.log2(coarse / fine)


def rewrites_of(case):
    """The names of those that apply."""
    return [name for name, rewrite in REWRITES.items() if rewrite(copy.deepcopy(case), random.Random(0))]


class _Comparison:
    def __init__(self, case):
        self._case, self._dimension = case, len(case["mesh"]["lower"])
        self._names = [name for _, name, _ in equations(case)]
        count = {1: 1536, 2: 96}[self._dimension]
        grid = np.meshgrid(*[(np.arange(count) + 0.5) / count] * self._dimension, indexing="ij")
        self._points, self._weights = (
            np.reshape(grid, (self._dimension, -1)).T,
            grid[0] ** (case["mesh"].get("radial", 1) - 1),
        )
        self._plain = {}

    def converges(self, written, label):
        """Returns the run on the case's own mesh."""
        errors, first = [], None
        for halvings in range(_MOST_HALVINGS[len(written.case["mesh"].get("lower", "xy"))] + 1):
            run = self._run(written, halvings, label)
            first = first or run
            errors.append(self._distance(run.means, self._reference(halvings > 0)[0]))
            error, name = errors[-1]
            falls = len(errors) > 2 and all(b[0] < _FALLS * a[0] for a, b in zip(errors[-3:], errors[-2:]))
            if error < _SMALL[self._dimension] or (falls and error < 3 * _SMALL[self._dimension]):
                return first
        if not falls:
            raise _Failed(f"differs: {label}", f"{name} by {', '.join(f'{each:.3f}' for each, _ in errors)}")
        return first

    def is_same(self, first, written, label):
        run = self._run(written, 0, label)
        error, name = self._distance(run.means, first.means)
        # The two may take other steps, and so differ by their tolerance.
        if not error < max(_SAME, 2 * self._case["time"].get("tolerance", 0)):
            raise _Failed(f"differs: {label}", f"{name} by {error:.4f}")
        if run.verdicts != first.verdicts:
            raise _Failed(f"verdict differs: {label}", f"{first.verdicts} and {run.verdicts}")

    def _reference(self, is_fine):
        """The plain solver's means, and for each field the size of what it does in space and time."""
        if is_fine not in self._plain:
            solver = PlainSolver(self._case, _PLAIN_CELLS[self._dimension][is_fine])
            first = {name: self._binned(each, solver.volumes) for name, each in solver.fields.items()}
            last = {
                name: self._binned(each, solver.volumes)
                for name, each in solver.run(self._case["time"]["end"]).items()
            }
            sizes = {
                name: max(
                    self._size(each - each.mean()),
                    self._size(each - first[name]),
                    0.2 * self._size(each),
                    0.05,
                )
                for name, each in last.items()
            }
            self._plain[is_fine] = last, sizes
        return self._plain[is_fine]

    def _distance(self, means, others):
        sizes = self._reference(False)[1]
        return max(
            (np.nan_to_num(self._size(means[name] - others[name]) / sizes[name], nan=np.inf), name)
            for name in self._names
        )

    def _size(self, means):
        return np.average(np.abs(means), weights=self._sums(self._weights))

    def _sums(self, values):
        bins = _BINS[self._dimension]
        return values.reshape([bins, len(values) // bins] * self._dimension).sum(
            axis=(1, 3)[: self._dimension]
        )

    def _binned(self, values, weights):
        return self._sums(values * weights) / self._sums(weights)

    def _run(self, written, halvings, label):
        try:
            simulation = _solved(written.case, halvings)
        except (ks.InputError, ks.SolverError) as error:
            raise _Failed(f"{type(error).__name__}: {label}", str(error)) from None
        claims = simulation.guarantees()
        if simulation.stop_reason:
            raise _Failed(f"crawls: {label}", f"at t = {simulation.t:.6g} on {halvings} halvings")
        for name in set(simulation.broken).difference(claims.failures):
            if not (name.startswith("mobility") or ("≥ 0" in name and name not in claims)):
                raise _Failed(f"breaks a guarantee: {label}", simulation.broken[name])
        means = {}
        for name in self._names:
            values = simulation.sample(name, written.place(self._points)).reshape(self._weights.shape)
            values = (values - written.shifts.get(name, 0)) / written.factors.get(name, 1)
            means[name] = self._binned(values, self._weights)
        verdicts = {"energy": simulation.diagnostics["energy"] is not None}
        verdicts |= {name: ks.collapse_report(simulation, name).verdict for name in simulation.system.species}
        return _Run(means, verdicts)


def _solved(case, halvings):
    """With the vertex scheme or the centred flux, if the case's own are refused as unsuited."""
    case = copy.deepcopy(case)
    case["mesh"]["cells"] = (np.array(case["mesh"]["cells"]) * 2**halvings).tolist()
    case["time"] |= {
        key: case["time"][key] / 2**halvings for key in ("dt", "tolerance") if key in case["time"]
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.toml")
        path.write_text(tomli_w.dumps(case))
        settings = []
        while True:
            try:
                simulation = ks.load_case(path, settings).simulation()
                break
            except ks.InputError as error:
                remedies = {
                    "Use the vertex scheme": "scheme.name=vertex",
                    "or centred": "scheme.flux=centred",
                }
                found = [
                    each for words, each in remedies.items() if words in str(error) and each not in settings
                ]
                if not found:
                    raise
                settings += found

    def limit(simulation):
        if simulation.steps > _MOST_STEPS * 2 ** (halvings / 2):
            simulation.stop("it crawls")

    simulation.run(case["time"]["end"], limit)
    return simulation
