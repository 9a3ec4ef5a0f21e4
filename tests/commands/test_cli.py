import io
import json
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import (
    DATA,
    assert_guarantees,
    assert_same_numbers,
    column,
    python_command,
    read_frames,
    read_rows,
    spawn,
    spawn_cli,
)

import ks_firedrake as ks
from ks_firedrake.cases.library import builtin_cases
from ks_firedrake.model.catalogue import CATALOGUE

SMALL = {"mesh__cells": 8, "time__end": 4e-6}


def test_help_and_cases_load_no_firedrake(tmp_path):
    for words in (["--help"], ["run", "--help"], ["cases"]):
        done = spawn(python_command("-X", "importtime", "-m", "ks_firedrake", *words), tmp_path)
        assert "run" in done.stdout or "one-bulge" in done.stdout
        assert "numpy" not in done.stderr and "petsc" not in done.stderr


def test_plot_loads_no_firedrake(cli, tmp_path):
    cli("run", "one-bulge", "-o", "run", "--no-plots", **SMALL)
    for name in ("sweep", "diagram"):
        shutil.copytree(DATA / f"{name}-format-1", name)
    script = """
import sys
from ks_firedrake.cli import main

sys.modules["firedrake"] = sys.modules["petsc4py"] = None
sys.exit(main() or main(["plot", "sweep"]) or main(["plot", "diagram"]))
"""
    done = spawn(python_command("-c", script, "plot", "run", "--animate"), tmp_path)
    assert done.stdout.split()[1::2] == ["run/animation.gif", "sweep/sweep.png", "diagram/branches.png"]
    assert not done.stderr


def test_a_run_writes_its_folder_and_the_written_case_repeats_it(cli):
    assert "100%  step 4" in cli("run", "one-bulge", **SMALL).out
    rows = read_rows("output/one-bulge")
    fields = [f"{name}_{what}" for name in "uv" for what in ("min", "max", "mass")]
    counts = ["unknowns", "newton_iterations", "linear_iterations", "wall_time"]
    assert list(rows[0])[:14] == ["step", "t", "dt", *fields, "energy", *counts]
    assert Image.open("output/one-bulge/summary.png").width > 1000
    cli("run", "output/one-bulge/case.toml", "-o", "again é", "--no-plots")
    assert_same_numbers(read_rows("again é"), rows, 0)
    assert not Path("again é/summary.png").exists()


@pytest.mark.parametrize("pattern", ["boxes", "tetrahedra"])
def test_vtk_itself_reads_the_frames(pattern, cli, tmp_path):
    import vtk

    settings = SMALL | {
        "mesh__lower": [0, 0, 0],
        "mesh__upper": [1, 1, 2],
        "mesh__pattern": pattern,
        "mesh__cells": 3,
        "initial": "{u='3 + x', v=0}",
    }
    cli("run", "one-bulge", "-o", "one", "--no-plots", **settings)
    spawn_cli(tmp_path, "run", "one-bulge", "-o", "two", "--no-plots", ranks=2, **settings)
    for folder in ("one", "two"):
        reader, integrals = vtk.vtkXMLGenericDataObjectReader(), vtk.vtkIntegrateAttributes()
        reader.SetFileName(f"{folder}/{read_frames(folder)[-1][1]}")
        integrals.SetInputConnection(reader.GetOutputPort())
        integrals.Update()
        cells = integrals.GetOutput().GetCellData()
        assert cells.GetArray("Volume").GetValue(0) == pytest.approx(2)
        u = cells.GetArray("u") or integrals.GetOutput().GetPointData().GetArray("u")
        assert u.GetValue(0) == pytest.approx(2 * 3.5, rel=1e-3)


def test_nothing_is_overwritten_unasked(cli):
    cli("run", "one-bulge", "-o", "out", "--no-plots", **SMALL)
    Path("out/notes.txt").write_text("mine")
    assert "--overwrite" in cli("run", "one-bulge", "-o", "out", status=2, **SMALL).err
    cli("run", "one-bulge", "-o", "out", "--overwrite", status=2, initial__u=-1)
    assert len(read_rows("out")) == 5
    cli("run", "one-bulge", "-o", "out", "--overwrite", "--no-plots", output__frames=0, **SMALL)
    assert Path("out/notes.txt").read_text() == "mine" and not list(Path("out").rglob("*.vtu"))
    Path("case.toml").write_text(cli("cases", "one-bulge").out)
    assert "would be lost" in cli("run", "case.toml", "-o", ".", "--overwrite", status=2).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "one-bulg"], "Did you mean 'one-bulge'"),
        (["run", "none.toml"], "none.toml: cannot be read"),
        (["run", "one-bulge", "--set", "cells"], "KEY=VALUE"),
        (["run", "one-bulge", "-options_file", "none"], "no file 'none'"),
        (["check", "one-bulge", "--set", "mesh.pattern=left", "--set", "scheme.name=dg"], "vertex scheme"),
        (["run", "one-bulge", "--set", "a." * 3000 + "b=1"], "nested too deeply"),
        (["run", "one-bulge", "--set", "scheme.degree=0"], "scheme.degree: must be a whole number from 1 up"),
        (["check", "hysteresis", "--set", "model.species.u.growth=[[1, 0], [0, 2]]"], "is a matrix"),
        (["cases", "colapse"], "Did you mean 'collapse'"),
        (["plot", "."], "no output folder"),
        (["converge", "one-bulge", "--levels", "2"], "--levels"),
    ],
)
@pytest.mark.quick
def test_bad_input_has_status_2(words, message, cli):
    assert message in cli(*words, status=2).err
    assert not Path("output").exists()


def test_a_failed_solve_has_status_1_and_leaves_readable_output(cli):
    model = "{species.u.growth='sqrt(2.5e-6 - t)', signals.v={}}"
    error = cli("run", "one-bulge", "-o", "out", status=1, model=model, **SMALL).err
    assert "step 3, from t = 2e-06: species.u.growth: is not finite at x = " in error
    assert len(read_rows("out")) == len(read_frames("out")) == 3 and Path("out/summary.png").exists()


@pytest.mark.parametrize("name", builtin_cases())
def test_each_builtin_case_prints_checks_and_runs(name, cli):
    Path("case.toml").write_text(cli("cases", name).out, encoding="utf-8")
    # These cover the kinds of pictures: a plane, a radius, a fluid, and several species.
    plots = [] if name in ("one-bulge", "radial-collapse", "bioconvection", "two-species") else ["--no-plots"]
    assert "Guarantees" in cli("check", "case.toml", *plots, mesh__cells=8).out
    case = ks.load_case("case.toml", ["mesh.cells=16"])
    simulation = case.simulation()
    assert_guarantees(simulation, simulation.run(5 * case.dt))


def test_each_catalogue_model_has_a_builtin_case():
    assert {
        tomllib.loads(path.read_text("utf-8"))["model"].get("name") for path in builtin_cases().values()
    } - {None} == set(CATALOGUE)


def test_check_reports_guarantees_and_stability(cli):
    fine, coarse = (
        cli("check", "saturating-mobility", "--no-plots", mesh__cells=cells).out for cells in (110, 20)
    )
    # The band's ends solve k⁴ − 0.9 k² + 0.1 = 0.
    assert "{:.5g} < k < {:.5g}".format(*np.sqrt(np.sort(np.roots([1, -0.9, 0.1])))) in fine
    assert "the mesh resolves it" in fine and "does not resolve" in coarse
    assert "NO   none is recognised, as u grows" in fine
    assert (
        "stable: no wavenumber grows"
        in cli("check", "saturating-mobility", "--no-plots", model__parameters__c=3, mesh__cells=4).out
    )
    assert "not analysed" in cli("check", "haptotaxis", "--no-plots", mesh__cells=4).out


@pytest.mark.parametrize(
    ("words", "settings", "order"),
    [
        (["logarithmic-sensitivity"], {"time__end": 0.2, "time__dt": 0.05, "mesh__cells": 90}, 2),
        (["consumption", "--in", "time"], {"time__end": 0.01, "mesh__cells": 10}, 1),
        (
            ["volume-filling"],
            {"time__end": 0.2, "mesh__cells": 12, "initial__u": "0.4 + 0.1*cos(pi*x/10)"},
            2,
        ),
    ],
)
def test_converge(words, settings, order, cli):
    assert "order" in cli("converge", *words, "--levels", 3, "-o", "out", **settings).out
    table = np.genfromtxt("out/convergence.csv", delimiter=",", names=True)
    assert table[table.dtype.names[4]][-1] == pytest.approx(order, abs=0.25)
    assert Image.open("out/convergence.png").width > 500


@pytest.mark.parametrize(
    "mesh",
    [
        "{lower=[-1], upper=[1], cells=9}",
        "{lower=[-1, -1], upper=[1, 1], cells=3, pattern='boxes', periodic='x'}",
        "{lower=[-1, -1, -1], upper=[1, 1, 1], cells=3}",
        "{shape='ball', cells=4}",
        "{shape='sphere', cells=4}",
    ],
)
def test_plot_and_animation_for_each_kind_of_mesh(mesh, cli):
    cli("run", "one-bulge", "-o", "out", "--no-plots", mesh=mesh, initial="{u='2 + x', v=0}", time__end=2e-6)
    cli("plot", "out", "--animate")
    assert Image.open("out/animation.gif").n_frames == 3
    assert (
        np.ptp(np.asarray(Image.open("out/summary.png").convert("RGB"))[:300].astype(int), axis=2).max() > 100
    )


def test_a_collapse_is_reported_in_the_log_and_the_folder(cli):
    assert "collapse of u" in cli("run", "three-bulges", "-o", "out", mesh__cells=20, time__dt=1e-4).out
    assert json.loads(Path("out/collapse.json").read_text())["collapses"]
    assert column(read_rows("out"), "u_max")[-1] > 3e4


def test_the_default_scheme_is_named_as_of_first_order(cli):
    assert "dg is of first order" in cli("check", "one-bulge", "--no-plots", mesh__cells=4).out
    assert "first order" not in cli("check", "one-bulge", "--no-plots", mesh__cells=4, scheme__name="dg").out


def test_a_terminal_gets_a_bar():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    terminal = Terminal()
    ks.load_case("one-bulge", ["mesh.cells=12"]).simulation().run(3e-6, [ks.Progress(terminal)])
    assert "\r100%|" in terminal.getvalue() and terminal.getvalue().count("\n") == 1


def test_without_firedrake_the_error_says_how_to_get_it(tmp_path):
    # -S leaves out every installed package.
    done = spawn([sys.executable, "-S", "-m", "ks_firedrake", "run", "one-bulge"], tmp_path, status=2)
    assert "firedrakeproject.org/install" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("ksp_monitor=':nowhere/log.txt'", "nowhere/log.txt"),
        ("snes_lag_jacobian=-1", "lag"),
        ("pc_type=python", "Python"),
    ],
)
def test_any_option_that_petsc_cannot_follow_is_bad_input(option, cause, cli):
    said = cli("run", "one-bulge", "--set", f"solver.density.{option}", status=2, **SMALL).err
    assert "PETSc refuses the solver options" in said and cause in said


def test_a_path_that_the_system_refuses_is_named(cli):
    assert "File name too long" in cli("plot", "a" * 300, status=1).err
