"""What people type by mistake, or by habit, in Python."""

import math
import shutil
import warnings

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from support import DATA, read_frames, read_rows, square, values

import ks_firedrake as ks
from ks_firedrake.runtime.internals import unsupported


def model(**terms):
    return ks.Model({"u": ks.Species(**terms)}, {"v": ks.Signal(production=lambda u: u)})


def start(dt=0.01, u=1):
    return ks.Simulation(ks.DGScheme(model(), square(2)), {"u": u, "v": 0}, dt)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"growth": lambda u: math.exp(-u)}, "growth: .*UFL's functions"),
        ({"growth": lambda u: np.exp(-u)}, "growth: .*UFL's functions"),
        ({"growth": lambda u: np.where(u < 1, u, 0)}, "growth: .*UFL's functions"),
        ({"growth": lambda u: max(u, 0)}, "growth: .*UFL's functions"),
        ({"external": lambda x: x[0]}, "external: "),
        ({"growth": lambda u: fd.assemble(u * fd.dx)}, "growth: "),
        ({"mobility": lambda u: math.sqrt(u)}, "mobility: .*UFL's functions"),
        ({"sensitivity": 5}, "sensitivity: .*by name"),
        ({"growth": lambda u: fd.grad(u)}, "growth: is a vector"),
        ({"growth": lambda u: fd.div(fd.grad(u))}, "growth: may hold no second derivative but laplacian"),
    ],
)
def test_a_term_that_is_not_pointwise_ufl_is_named(terms, message):
    with pytest.raises(ks.InputError, match=f"species.u.{message}"):
        model(**terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"diffusion": lambda x: 1 + 10 * x}, "'x' is read as u.*lambda u"),
        ({"sensitivity": {"v": lambda u: 5 / (1 + u)}}, "'u' is read as v.*lambda v"),
    ],
)
def test_a_lone_argument_with_anothers_name_gets_a_warning(terms, message):
    with pytest.warns(UserWarning, match=message):
        model(**terms)
    with warnings.catch_warnings(action="error"):
        model(diffusion=lambda density: 1 + density)


def test_swapped_coordinates_get_a_warning():
    with pytest.warns(UserWarning, match="in the order x, y"):
        start(u=lambda y, x: 1 + x)


def test_constants_numbers_and_lone_observers_work(capsys):
    dt, seen = fd.Constant(0.1), []
    simulation = start(dt)
    simulation.run(0.2, lambda running: seen.append(running.t))
    dt.assign(0.05)
    simulation.run(0.3, ks.Progress())
    assert seen == [0.1, 0.2] and simulation.steps == 4 and "100%" in capsys.readouterr().out
    assert ks.box_mesh(0, 1, 10).cell_set.size == 10
    with pytest.raises(ks.InputError, match="an instance of an Observer"):
        simulation.run(1, [ks.Progress])


def test_numpys_numbers_are_written_as_numbers(tmp_path):
    dt = np.logspace(-2, -3, 2)[0]
    start(dt).run(2 * dt, [ks.OutputFolder(tmp_path / "out")])
    assert read_rows(tmp_path / "out")[-1]["dt"] == 0.01 and read_frames(tmp_path / "out")[-1][0] == 0.02


def test_a_stored_folder_with_numpys_numbers_is_read_and_repaired(cli, tmp_path):
    folder = shutil.copytree(DATA / "format-1/dg", tmp_path / "old")
    for name in ("diagnostics.csv", "solution.pvd"):
        (folder / name).write_text((folder / name).read_text().replace("3e-06", "np.float64(3e-06)"))
    cli("plot", "old")
    cli("run", "old/case.toml", "-o", "old", "--resume", "--no-plots", time__end=6e-6)
    assert read_rows(folder)[3]["t"] == read_frames(folder)[1][0] == 3e-6


def test_a_step_on_pyadjoints_tape_says_that_it_records_nothing():
    simulation = start()
    pyadjoint.continue_annotation()
    try:
        with pytest.warns(UserWarning, match="records nothing"):
            simulation.step()
    finally:
        pyadjoint.pause_annotation()


@pytest.mark.parametrize(
    ("mobility", "stepping", "scheme"),
    [  # each pair of choices occurs once
        (lambda u: u * fd.sqrt(1 - u), {}, ks.DGScheme),
        (lambda u: u * fd.sqrt(1 - u), {"tolerance": 1e-2}, ks.VertexScheme),
        (lambda u: u * (u < 1), {}, ks.VertexScheme),
        (lambda u: u * (u < 1), {"tolerance": 1e-2}, ks.DGScheme),
    ],
)
def test_a_mobility_that_ends_abruptly_under_a_strong_drift(mobility, stepping, scheme):
    """The cells end up packed against the right wall."""
    packed = ks.Model({"u": ks.Species(mobility=mobility, external=lambda x: -200 * x)})
    simulation = ks.Simulation(scheme(packed, ks.box_mesh(0, 1, 50)), {"u": 0.4}, 1e-3, **stepping)
    row = simulation.run(0.05)[-1]
    x = simulation.scheme.graph_of("u").positions[:, 0]
    assert row["u_mass"] == pytest.approx(0.4, rel=1e-12) and row["u_max"] <= 1
    assert values(simulation)[x > 0.7].min() > 0.999 and values(simulation)[x < 0.5].max() < 1e-3


def test_an_unsupported_firedrake_is_named():
    assert unsupported("2026.10.0", np.float64) is None and unsupported("2027.4.dev0", np.float64) is None
    assert "2026.10 or later; this is 2026.4.1" in unsupported("2026.4.1", np.float64)
    assert "real numbers" in unsupported("2026.10.0", np.complex128)
