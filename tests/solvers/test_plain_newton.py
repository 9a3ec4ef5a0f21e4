"""The solver for small adaptive stages, against SNES."""

import numpy as np
import pytest
from support import assert_guarantees, typed_case

from ks_firedrake.solvers.newton import NewtonSolver
from ks_firedrake.system.recorded import RecordedSystem

CELLS = "species.u={sensitivity.v='chi', growth='u*(1 - u)'%s}, parameters.chi=5"
SIGNAL = "signals.v={production='u', decay=1%s}"
LINE, VERTEX = "lower=0, upper=5, cells=20", "name='vertex'"
CASES = {
    "logistic": ("", "", LINE, VERTEX),
    "elliptic": ("", ", tau=0", LINE, VERTEX),
    "boundary values": (", boundary.1=0.5", ", boundary.2='1 + sin(t)/2'", LINE, VERTEX),
    "a flux and a flow in time": (
        ", boundary.1={flux='1 - u'}, velocity=['sin(t)*x*(5 - x)/9']",
        "",
        LINE,
        VERTEX,
    ),
    "a diffusion that depends on the fields": ("", ", diffusion='1 + u'", LINE, VERTEX),
    "a ring at degree 3": ("", "", "lower=0, upper=5, cells=8, periodic='x'", f"{VERTEX}, degree=3"),
    "two graphs": ("", "", LINE, "name='dg'"),
    "two graphs in a square": ("", ", boundary.1=0.5", "lower=[0, 0], upper=[5, 5], cells=4", "name='dg'"),
    "an uptake between two graphs": ("", "", LINE, "name='dg'"),
    "a square": ("", "", "lower=[0, 0], upper=[5, 2], cells=6", VERTEX),
}


@pytest.fixture
def snes_solves(monkeypatch):
    solves, run = [], NewtonSolver._run
    monkeypatch.setattr(NewtonSolver, "_run", lambda *args: solves.append(1) or run(*args))
    return solves


def rows_of(name, solver=""):
    """A parameter changes halfway."""
    species, signal, mesh, scheme = CASES[name]
    model, initial = f"{CELLS % species}, {SIGNAL % signal}", "u='1 + cos(0.4*pi*x)/4', v=1"
    if "uptake" in name:
        model = model.replace("growth='", "growth='u*v/4 + ").replace(
            "production='u", "production='u - u*v/4"
        )
    time = "dt=0.01, end=2, tolerance=1e-3"
    simulation = typed_case(model, initial, mesh=mesh, scheme=scheme, time=time, solver=solver).simulation()
    rows = simulation.run(1)
    assert_guarantees(simulation, rows)
    simulation.system.parameters["chi"] = 3
    return np.array(
        [[row[key] for key in ("t", "u_max", "u_mass", "v_min")] for row in rows + simulation.run(2)]
    )


@pytest.mark.parametrize("name", CASES)
def test_it_solves_all_stages_as_snes_does_which_any_option_calls_in(name, snes_solves):
    found = rows_of(name)
    assert not snes_solves
    expected = rows_of(name, solver="density.snes_max_it=50")
    assert len(snes_solves) >= len(expected) - 2
    assert found == pytest.approx(expected, rel=1e-8)


def test_a_solution_whose_mass_is_off_is_not_accepted(snes_solves, monkeypatch):
    expected, sources = rows_of("logistic"), RecordedSystem.sources
    monkeypatch.setattr(RecordedSystem, "sources", lambda *args: 1.001 * np.array(sources(*args)))
    assert rows_of("logistic") == pytest.approx(expected, rel=1e-8)
    assert len(snes_solves) >= len(expected) - 2


def test_snes_takes_over_where_the_typed_equation_would_pass_a_bound(snes_solves):
    simulation = typed_case(
        "species.u.growth=-1", "u=0.5", time="dt=0.01, end=1, tolerance=1e-3"
    ).simulation()
    simulation.run(0.4)
    assert simulation.fast_path == "plain Newton" and not snes_solves
    assert 0 <= simulation.run(1)[-1]["u_max"] < 1e-9 and snes_solves
