"""Helpers shared by the tests."""

import atexit
import contextlib
import csv
import os
import signal
import subprocess
import sys
import time
import xml.etree.ElementTree as ET
from itertools import combinations, pairwise, product
from pathlib import Path

import numpy as np
from two_ranks import TwoRanks, kill_tree

import ks_firedrake as ks

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
CASES = ROOT / "tests" / "cases"
# A child of an MPI process would try to join its job, so children get the environment from before.
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
#: The seconds after which another process counts as hung.
TIMEOUT = 300
TWO_RANKS = TwoRanks(ENVIRONMENT)
atexit.register(TWO_RANKS.close)
#: Each way to step, as arguments of a Simulation.
STEPPING = {f"order {order}": {"order": order} for order in range(1, 6)} | {"adaptive": {"tolerance": 1e-3}}


def every_pair(*axes):
    """Rows of the product of three or more axes, in which any two values of different axes meet."""

    def pairs(row):
        return set(combinations(enumerate(row), 2))

    axes = list(map(list, axes))
    rows, chosen = list(product(*(range(len(axis)) for axis in axes))), []
    missing = set().union(*map(pairs, rows))
    while missing:
        chosen.append(max(rows, key=lambda row: len(pairs(row) & missing)))
        missing -= pairs(chosen[-1])
    return [tuple(axis[k] for axis, k in zip(axes, row)) for row in sorted(chosen)]


def in_turn(cases, choices, first=0):
    """Each case with one of the choices, for two axes that have little to do with each other."""
    choices = list(choices)
    return [(case, choices[k % len(choices)]) for k, case in enumerate(cases, first)]


def command_words(words, settings):
    """`mesh__cells=8` stands for `--set mesh.cells=8`."""
    sets = [
        word for key, value in settings.items() for word in ("--set", f"{key.replace('__', '.')}={value}")
    ]
    return [*map(str, words), *sets]


def python_command(*words, ranks=1):
    return (["mpiexec", "-n", str(ranks)] if ranks > 1 else []) + [sys.executable, *map(str, words)]


@contextlib.contextmanager
def started(command, cwd=None, **options):
    """A running process. However the test ends, neither it nor its ranks or workers are left behind."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=cwd, text=True, **{"env": ENVIRONMENT} | streams | options) as process:
        try:
            yield process
        finally:
            kill_tree(process)


def wait_for(condition, process, pause=0.02):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(pause)


def spawn(command, cwd, status=0, timeout=TIMEOUT, **options):
    """Runs a new process, which takes seconds if it imports Firedrake."""
    with started(command, cwd, **options) as process:
        out, err = process.communicate(timeout=timeout)
    assert process.returncode == status, f"{out}{err}"
    return subprocess.CompletedProcess(command, status, out, err)


def on_two_ranks(cwd, *words, status=0):
    """Runs a script with its arguments on a pair of ranks that the tests share. It must undo its patches."""
    return TWO_RANKS.run(list(map(str, words)), Path(cwd).absolute(), status, TIMEOUT)


def spawn_cli(cwd, *words, ranks=1, status=0, **settings):
    """Runs the command in a new process, or with `ranks=2` on the shared pair of ranks."""
    words = ["-m", "ks_firedrake", *command_words(words, settings)]
    if ranks == 2:
        done = on_two_ranks(cwd, *words, status=status)
    else:
        done = spawn(python_command(*words, ranks=ranks), cwd, status)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def before_each_step(monkeypatch, action):
    step = ks.Simulation.step
    monkeypatch.setattr(ks.Simulation, "step", lambda self, until: (action(self), step(self, until))[1])


def signal_once(monkeypatch, number, condition):
    """Signals this process before the first step at which the condition holds for the simulation."""
    sent = []

    def send(simulation):
        if not sent and condition(simulation):
            sent.append(os.kill(os.getpid(), number))

    before_each_step(monkeypatch, send)


@contextlib.contextmanager
def terminal_attached():
    """SIGHUP then reaches this process and its children, even if pytest runs under nohup."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def read_rows(folder):
    with open(Path(folder) / "diagnostics.csv", encoding="utf-8") as stream:
        return [
            {key: float(cell) if cell else None for key, cell in row.items()}
            for row in csv.DictReader(stream)
        ]


def read_frames(folder):
    return [
        (float(item.get("timestep")), item.get("file"))
        for item in ET.parse(Path(folder) / "solution.pvd").iter("DataSet")
    ]


def column(rows, name):
    return np.array([row[name] for row in rows], dtype=float)


def square(cells, pattern=None, **options):
    return ks.box_mesh((-0.5, -0.5), (0.5, 0.5), cells, pattern, **options)


def run_case(name, **settings):
    case = ks.load_case(name, command_words([], settings)[1::2])
    simulation = case.simulation()
    return simulation, simulation.run(case.end, stop_at_density=case.stop_at_density)


def typed_case(model, initial, *, mesh="cells=50", time="dt=0.01, end=1, tolerance=1e-4", scheme="", **more):
    """From the insides of TOML's inline tables. The mesh is the unit interval, unless it says otherwise."""
    mesh += "" if "shape" in mesh or "lower" in mesh else ", lower=[0], upper=[1]"
    scheme += "" if "name" in scheme else ", name='vertex'"
    tables = {"model": model, "initial": initial, "mesh": mesh, "time": time, "scheme": scheme.lstrip(", ")}
    return ks.load_case("one-bulge", [f"{key}={{{text}}}" for key, text in (tables | more).items()])


def solved(*tables, **more):
    """The simulation of a `typed_case`, at its end."""
    case = typed_case(*tables, **more)
    simulation = case.simulation()
    assert_guarantees(simulation, simulation.run(case.end, stop_at_density=case.stop_at_density))
    return simulation


def said(simulation, words):
    return any(words in note for note in simulation.notes)


def values(simulation, name="u"):
    return simulation.fields[name].dat.data_ro


def points(simulation, name="u"):
    return simulation.scheme.graph_of(name).positions.T


def l2_error(simulation, exact, name="u"):
    difference = values(simulation, name) - exact(*points(simulation, name))
    return np.sqrt(simulation.scheme.graph_of(name).volumes @ difference**2)


def orders(errors):
    return -np.diff(np.log2(errors))


def assert_energy_law(rows, is_papers=True):
    """Only the paper's step has a law with the dissipation in it."""
    for before, row in pairwise(rows):
        terms = [value for name, value in row.items() if name.startswith("dissipation")]
        round_off = 1e-12 * max(abs(row["energy"]), abs(before["energy"]), row.get("u_mass", 0))
        change = row["energy"] - before["energy"] - (row["transfer_energy"] or 0)
        assert min(terms) * row["dt"] >= -round_off
        assert change <= round_off
        # Where u hardly moves the law is an equality, which holds only as exactly as the solves.
        assert not is_papers or change + (1 - 1e-8) * row["dt"] * sum(terms) <= round_off


def assert_guarantees(simulation, rows, mass=1e-12):
    """Checks all that the simulation claims."""
    claims = simulation.guarantees()
    for name, species in simulation.scheme.model.species.items():
        lowest, highest = column(rows, f"{name}_min").min(), column(rows, f"{name}_max").max()
        assert species.bounds[0] <= lowest <= highest <= species.bounds[1]
        masses, added = (
            column(rows, f"{name}_mass"),
            np.nancumsum(column(rows, "dt") * column(rows, f"{name}_source")),
        )
        size = max(masses.max(), -lowest * simulation.scheme.density_graph.total_volume)
        assert np.abs(masses - masses[0] - added).max() <= mass * size
    for name in simulation.scheme.model.signals:
        if name not in simulation.scheme.model.auxiliaries and claims[f"{name} ≥ 0"]:
            assert column(rows, name if name in simulation.compartments else f"{name}_min").min() >= 0
    if claims["energy law"]:
        assert_energy_law(rows, isinstance(simulation.integrator, ks.SplitStep))
    assert set(simulation.broken) <= set(claims.failures)


def assert_same_numbers(rows, expected, rtol):
    assert len(rows) == len(expected)
    for name in expected[0]:
        if name in ("step", "t", "energy", "unknowns") or name.endswith(("_max", "_mass")):
            np.testing.assert_allclose(column(rows, name), column(expected, name), rtol=rtol, err_msg=name)
