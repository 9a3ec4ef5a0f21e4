"""Each demo at a tiny size, with a number that it must produce."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, column, python_command, read_rows, spawn


@pytest.fixture
def demo(request, tmp_path, monkeypatch):
    """The `main` of the demo that the test is named after."""
    monkeypatch.chdir(tmp_path)
    yield runpy.run_path(ROOT / "demos" / f"{request.node.name.removeprefix('test_')}.py")["main"]
    assert list(Path("output").rglob("*.png"))


def test_each_demo_has_a_test():
    assert {f"test_{path.stem}" for path in (ROOT / "demos").glob("*.py")} <= set(globals())


def test_paper_one_bulge(demo):
    peak, by_epsilon, errors = demo(cells=50, sizes=(20, 40), reference_size=80)
    assert peak == pytest.approx(34836.42722, rel=1e-7)
    assert by_epsilon[1e-6, "u"][0] == pytest.approx(4.81e-8, rel=0.15)
    assert 1.5 < np.divide(*errors[1e-5, "u"]) < 3


def test_paper_three_bulges(demo):
    assert demo(cells=20, dt=1e-4) == pytest.approx([0.5, 0.5], abs=0.04)


def test_paper_multi_peak(demo):
    assert demo(cells=24, dt=5e-6, table_cells=4).min() > 2e4


def test_own_mobility(demo):
    assert 1.9 < demo(cells=16, end=4.0) <= 2


def test_own_flux(demo):
    assert demo(sizes=(64, 128)) == pytest.approx({"upwind": 1, "centred": 2, "harmonic": 2}, abs=0.15)


def test_own_cahn_hilliard(demo):
    orders, norms = demo(meshes=(8, 16), cells=32, end=0.2)
    assert orders == pytest.approx({"UpwindCahnHilliard": 1, "DGScheme": 1}, abs=0.15)
    assert norms[0] == pytest.approx(norms[1], rel=0.01)


def test_paper_as_weak_form(demo):
    assert demo(cells=20, end=5e-5) < 1e-8


def test_plain_galerkin(demo):
    gains = demo(cells=20, end=3e-5)
    assert gains["Galerkin"] > 1e-3 and abs(gains["dg"]) < 1e-13


def test_falling_plumes(demo):
    rows = demo(cells=6)
    assert np.ptp(column(rows, "n_mass")) < 1e-13
    assert rows[-1]["fluid_speed_max"] > 10 and column(rows, "c_max").max() <= 1 + 1e-12


def test_fit_a_capillary(demo):
    found = demo(cells=60).parameters
    for name, truth in {"motility": 3e-10, "sensitivity": 1.5e-6, "uptake": 2e-17}.items():
        assert abs(found[name].value - truth) < 3 * found[name].standard_error < truth


def test_gmsh_dish(demo):
    rows, place = demo(size=0.15)
    assert np.ptp(column(rows, "u_mass")) < 1e-12
    assert np.hypot(place[0] - 0.45, place[1] - 0.2) == pytest.approx(0.15)


def test_follow_a_collapse(demo):
    assert 1 / 2400 < demo(peak=1e5, threshold=0.7).blow_up_time < 1 / 800


def test_stability_sweep(demo):
    assert demo(sensitivities=(3.4, 3.5), dt=0.1) == pytest.approx(3.4649, rel=1e-3)


def test_compare_snes_options(demo):
    assert demo(cells=50, end=1e-5) == pytest.approx([2469.576906] * 5, rel=1e-7)


def test_a_demo_runs_on_two_ranks_with_petsc_options(tmp_path):
    done = spawn(python_command(ROOT / "demos/own_mobility.py", "-snes_converged_reason", ranks=2), tmp_path)
    assert done.stdout.count("Nonlinear solve converged") >= 120
    assert 1.9 < read_rows(tmp_path / "output/own-mobility")[-1]["u_max"] <= 2


def test_petsc_ts(demo):
    difference, drift = demo(cells=8, end=2.0)
    assert 0 < difference < 1e-4 and abs(drift) < 1e-9


def test_hysteresis_loop(demo):
    diagram, values, up, down = demo(cells=40, stops=8)
    onset, fold = (next(p.value for p in diagram.points if p.kind == kind) for kind in ("branch", "fold"))
    assert list(up > 0.3) == list(values > onset) and list(down > 0.3) == list(values > fold)
    assert (up < down - 0.1).any()


def test_the_notebook_shows_each_result(tmp_path):
    shutil.copy(ROOT / "demos/tour.ipynb", tmp_path)
    spawn(python_command("-m", "jupyter", "execute", "--inplace", "tour.ipynb"), tmp_path)
    cells = json.loads((tmp_path / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    model, *results = (cell["outputs"][-1]["data"] for cell in cells if cell["cell_type"] == "code")
    assert r"\chi\,u\,\left(1 - u\right)\,\nabla v" in "".join(model["text/latex"])
    assert len(results) == 4 and all("image/png" in each for each in results)
    assert float("".join(results[-1]["text/plain"]).split()[6]) == pytest.approx(10, abs=0.3)
