"""The notes that all commands share: each is given where it has a cause, once, and nowhere else."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy
from support import said, spawn_cli, typed_case

import ks_firedrake as ks
from ks_firedrake.cases.library import builtin_cases
from ks_firedrake.system.missed_instability import missed_instability
from ks_firedrake.system.notes import state_notes
from ks_firedrake.system.subject import Subject

MISSED, HELD = "this mesh misses an instability", "has reached 0"
# Turing's waves have the length 11, which is less than a cell. Nothing supplies the signal s.
FLAWED = """
[model]
parameters = { b = 0.9 }
species.u = { growth = "0.1 - u + u^2*v", boundary = { 1 = "0.1 + b" } }
species.v = { diffusion = 10, growth = "b - u^2*v" }
signals.s = { production = "-u" }
[mesh]
lower = 0
upper = 400
cells = 16
[initial]
u = "1 + 0.05*exp(-x/50)"
v = 0.9
s = 0
[scheme]
name = "vertex"
[time]
dt = 0.1
end = 20
tolerance = 1e-3
[sweep]
b = [0.9, 0.92]
[branches]
parameter = "b"
range = [0.9, 0.92]
[fit]
data = "u.csv"
free = ["b"]
"""
SCHNAKENBERG = "species.u={growth='0.1 - u + u^2*v'}, species.v={diffusion=10, growth='0.9 - u^2*v'}"
# Cahn and Hilliard's equation, with a mode that grows at the rate 4.26.
SPINODAL = """species.u={diffusion='u*(1 - u)*(900 + 3*u^2 - 3*u + 0.5)', mobility='u*(1 - u)', \
sensitivity.v=900}, signals.v={tau=0, diffusion=1e-6, decay=1, production='u'}"""


def count(notes, words):
    return sum(words in note for note in notes)


def missed_at_start(*tables, **more):
    simulation = typed_case(*tables, **more).simulation()
    return missed_instability(simulation.system, simulation.past.state, 0)


@pytest.fixture
def flawed(cli):
    Path("case.toml").write_text(FLAWED)
    Path("u.csv").write_text("t,x,u\n20,100,1.01\n20,200,1.01\n20,300,1.01\n")
    return "case.toml"


@pytest.mark.parametrize("command", ["run", "steady", "branches", "sweep", "fit"])
def test_each_command_gives_each_note_once(command, flawed, cli, shared_workers):
    lines = cli(command, flawed, "--no-plots", *(["-j1"] if command == "sweep" else [])).out.splitlines()
    assert count(lines, MISSED) == count(lines, HELD) == 1
    assert "outcome: uniform" not in lines and not count(lines, "steady state, stable;")


@pytest.mark.parametrize("function", [ks.steady_state, ks.branches, ks.sweep, ks.fit])
def test_each_function_gives_each_note_once(function, flawed, shared_workers):
    notes = function(flawed, **({"workers": 1} if function is ks.sweep else {})).notes
    assert count(notes, MISSED) == count(notes, HELD) == 1


def test_accuracy_goes_on_to_a_mesh_that_shows_the_instability(flawed, cli):
    lines = cli("run", flawed, "--accuracy", 0.05, "--no-plots", "-o", "out").out.splitlines()
    assert count(lines, HELD) == 1 and not count(lines, MISSED)
    assert json.loads(Path("out/accuracy.json").read_text())["cells"] >= 128


def test_check_gives_the_notes_too(flawed, cli):
    assert MISSED in cli("check", flawed, "--no-plots").out
    nerve = "{signals.v={production='v - v^3/3 - w'}, signals.w={production='0.08*(v + 0.7 - 0.8*w)'}}"
    settings = {"model": nerve, "initial": "{v=0, w=0}", "mesh__cells": 4}
    assert "set signed = true" in cli("check", "one-bulge", "--no-plots", **settings).out


@pytest.mark.quick
@pytest.mark.parametrize("steps", ["dt=0.001, end=0.002", "dt=0.001, end=0.1, tolerance=1e-3"])
def test_a_run_says_that_its_scheme_flattens_a_growing_mode(steps):
    case = typed_case(
        SPINODAL, "u='0.5 + 0.001*cos(2*pi*x)'", mesh="cells=100", time=steps, scheme="name='dg'"
    )
    simulation = case.simulation()
    simulation.run(case.end)
    assert count(simulation.notes, "a wave of length 0.5 should grow at the rate 4.26") == 1


def test_the_advice_on_the_mesh_works():
    def growth(cells, scheme):
        start, steps = "u='0.5 + 1e-6*cos(4*pi*x)'", "dt=0.01, end=0.1, order=2"
        simulation = typed_case(
            SPINODAL, start, mesh=f"cells={cells}", time=steps, scheme=f"name='{scheme}'"
        ).simulation()
        first, *_, last = (row["u_max"] - row["u_min"] for row in simulation.run(0.1))
        assert not said(simulation, "instability")
        return np.log(last / first) / 0.1

    factor = missed_at_start(SPINODAL, "u=0.5", mesh="cells=100", scheme="name='dg'").refinement
    assert growth(100 * factor, "dg") == pytest.approx(4.26, rel=0.2)
    assert growth(100, "vertex") == pytest.approx(4.26, rel=0.2)


def test_a_uniform_state_that_is_reached_in_the_last_step():
    """The population is far too thin to aggregate until the last of a few steps."""
    model = "species.u={sensitivity.v=50, growth='10*(t > 0.45)*(1 - u)'}"
    model += ", signals.v={tau=0, production='u', decay=1}"
    simulation = typed_case(
        model, "u=0.001", mesh="lower=0, upper=400, cells=16", time="dt=0.1, end=1"
    ).simulation()
    simulation.run(0.4)
    assert not said(simulation, MISSED)
    simulation.run(0.7)
    assert said(simulation, MISSED)


@pytest.mark.parametrize(
    "mesh",
    [
        "lower=[0, 0], upper=[200, 3], cells=[16, 4]",
        "shape='disk', radius=100, cells=8",
        "lower=0, upper=200, cells=16, radial=3",
    ],
)
def test_a_state_that_is_uniform_over_most_of_any_domain(mesh):
    assert missed_at_start(SCHNAKENBERG, "u='1 + 5*(abs(x) < 20)', v=0.9", mesh=mesh).rate == pytest.approx(
        0.0589, rel=0.03
    )


def test_no_note_without_a_mode_that_has_time_and_room_to_grow():
    coarse = "lower=0, upper=400, cells=16"
    assert missed_at_start(SCHNAKENBERG, "u=1, v=0.9", mesh=coarse)
    # This domain is shorter than half a wave.
    assert not missed_at_start(SCHNAKENBERG, "u=1, v=0.9", mesh="lower=0, upper=3, cells=2")
    # This state is unstable for a moment, on its way to a stable one.
    assert not missed_at_start(SCHNAKENBERG.replace("10", "7"), "u=1, v=1.05", mesh=coarse)
    assert not missed_at_start(SCHNAKENBERG, "u='1 + 2*(x > 150)', v=0.9", mesh=coarse)


def test_upwinding_hides_the_bands_on_a_slope():
    model = "species.u={growth='w*u^2 - 0.45*u'}"
    model += ", species.w={diffusion=0, velocity=[70], growth='2 - w - w*u^2'}"
    tables, mesh = (model, "u=4.2067, w=0.10697"), "lower=0, upper=200, periodic='x', cells="
    assert missed_at_start(*tables, mesh=mesh + "200", scheme="name='dg'")
    assert not missed_at_start(*tables, mesh=mesh + "200")


@pytest.mark.parametrize(
    ("mesh", "weight", "transform"),
    [
        ("lower=0, upper=14, cells=%d, periodic='x'", "1/2", lambda k: np.sin(k) / k),
        ("lower=0, upper=14, cells=%d, radial=2", "1/pi", lambda k: 2 * scipy.special.j1(k) / k),
    ],
)
def test_a_kernel_acts_by_its_fourier_transform(mesh, weight, transform):
    """Nonlocal competition within the distance 1 gives a wave the rate −Dk² − K̂(k)."""
    model = "species.u={diffusion=0.004, growth='u*(1 - c)'}"
    model += f", signals.c={{kernel='{weight}', radius=1, production='u'}}"
    k = np.linspace(1, 10, 1000)

    def missed_at_rest(model, cells):
        rest = ks.steady_state(typed_case(model, "u=1", mesh=mesh % cells, scheme="name='dg'")).simulation
        return missed_instability(rest.system, rest.past.state, 0)

    missed = missed_at_rest(model, 30)
    assert missed.rate == pytest.approx((-0.004 * k**2 - transform(k)).max(), rel=0.1)
    assert not missed_at_rest(model, 30 * missed.refinement)
    assert not missed_at_rest(model.replace("0.004", "0.02"), 30)


def test_accuracy_starts_on_a_mesh_that_resolves_the_kernel(cli):
    kernel = "kernel='exp(-(r/0.01)^2)/(0.01*sqrt(pi))', radius=0.05, production='u'"
    settings = {"model": f"{{species.u.growth='c - u^2', signals.c={{{kernel}}}}}", "initial": "{u=0.5}"}
    settings |= {"mesh": "{lower=0, upper=1, cells=32, periodic='x'}", "time": "{dt=0.01, end=1}"}
    out = cli("run", "one-bulge", "--accuracy", 0.01, "--no-plots", "-o", "out", **settings).out
    assert "mesh.cells = 256" in out and "mesh.cells = 128" not in out and "kernel of" not in out
    assert ks.load_run("out").diagnostics["u_max"][-1] == pytest.approx(1 / (1 + np.exp(-1)), rel=0.01)


def test_a_rate_that_levels_off_for_short_waves():
    """The rate 0.1 − 1/(1 + k²) is positive from k = 3 on."""
    model = "signals.u={signed=true, diffusion=0, production='0.1*u - u^3 + w'}"
    model += ", signals.w={tau=1e-3, signed=true, production='-u', decay=1}"
    assert missed_at_start(model, "u=0, w=0", mesh="lower=0, upper=400, cells=100").wavenumber < 15
    assert not missed_at_start(model, "u=0, w=0", mesh="cells=100")


def test_two_ranks_give_the_same_notes(flawed, cli):
    alone, shared = (
        cli("run", flawed, "--no-plots").out,
        spawn_cli(".", "run", flawed, "--no-plots", "--overwrite", ranks=2).stdout,
    )
    assert count(shared.splitlines(), MISSED) == 1
    assert [line for line in shared.splitlines() if HELD in line] == [
        line for line in alone.splitlines() if HELD in line
    ]


def test_an_ill_posed_model_gets_no_advice_to_refine():
    model = "species.u={sensitivity.v=2}, signals.v={tau=0, diffusion=0, production='u', decay=1}"
    assert "no mesh can show" in str(missed_at_start(model, "u=1"))


def test_a_diagram_passes_a_threshold_that_its_mesh_shifts_a_little():
    """The model's is 2, and that of this mesh 2.0083."""
    scheme = ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, np.pi, 10))
    assert not count(
        ks.branches(scheme, {"u": 1, "v": 1}, parameter="k1", range=(1.99, 2.01), depth=0).notes, MISSED
    )


def test_a_patch_of_an_immobile_field_is_no_fault_of_the_mesh():
    model = "species.r={diffusion=0}, signals.v={production='r', decay=1}"
    assert not ks.steady_state(typed_case(model, "r='1.0*(x < 0.5)', v=0")).notes


def test_a_weak_sink_is_noted_however_short_the_steps():
    simulation = typed_case(
        "signals.v={diffusion=0, production=-1e-3}", "v='1.0*(x > 0.5)'", time="dt=1e-4, end=1"
    ).simulation()
    simulation.run(0.005)
    assert count(simulation.notes, HELD) == 1


@pytest.mark.parametrize("name", builtin_cases())
def test_a_builtin_case_has_no_note(name):
    """A case that takes about a second is run to its end. Of the others, the initial state is examined."""
    case = ks.load_case(name)
    simulation = case.simulation()
    if name in ("consumption", "hysteresis", "logarithmic-sensitivity", "phase-diagram", "turing-space"):
        simulation.run(case.end)
    subject = Subject(
        simulation.system, simulation.past.state, simulation.t, simulation.memory.scales, case.dt, case.dt
    )
    assert not simulation.notes and not state_notes(subject)


def test_a_signal_that_is_declared_signed_needs_no_note_on_its_sign():
    claims = typed_case("signals.v={production=-1, signed=true}", "v=0").simulation().guarantees()
    assert "v ≥ 0" in claims.failures and not any("v ≥ 0" in note for note in claims.notes)


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        # It is stable below 1 + 1.8412², although half a cosine across the disk would grow.
        ("species.u.sensitivity.v=4, signals.v={tau=0, decay=1, production='u'}", "u=1"),
        ("species.u={growth='u*(2.7 - u)', boundary.1=0}", "u=0"),
    ],
)
def test_a_wave_that_is_no_mode_of_a_disk_is_not_missed(model, initial):
    state = ks.steady_state(typed_case(model, initial, mesh="shape='disk', cells=6"))
    assert state.stability == "stable" and not state.notes
