"""Each command on a model with compartments."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy
from compartment_cases import FEEDBACK, RESERVOIR
from support import read_rows

import ks_firedrake as ks

TABLES = "mesh={lower=0, upper=1, cells=100}\nscheme={name='vertex'}\n"


def write(model, initial, more="", time="dt=0.01, end=12, tolerance=1e-5"):
    Path("case.toml").write_text(f"model={{{model}}}\ninitial={{{initial}}}\n{TABLES}time={{{time}}}\n{more}")
    return "case.toml"


def test_check_shows_the_equation_and_the_total(cli):
    out = cli("check", write(RESERVOIR, "c=0, R=1")).out
    assert "∂t R = −boundary_integral(k (R − c), 1)/V" in out and "total c + 3 R" in out
    assert "the model has a compartment" in out


def test_a_run_is_drawn_resumed_and_continued_from(cli):
    case = write(RESERVOIR, "c=0, R=1")
    cli("run", case, "-o", "run", "--no-plots", time__end=1)
    out = cli("run", case, "-o", "run", "--resume").out
    assert "  R: 0.75" in out and "outcome: uniform" in out and out.count("note") == 1
    assert "Compartments" in [axes.get_title() for axes in ks.load_run("run").summary().axes]
    cli("run", case, "-o", "next", "--no-plots", initial="{c={run='run', t=1}, R={run='run', t=1}}")
    at_one = next(row for row in read_rows("run") if row["t"] == 1)
    assert read_rows("next")[0]["R"] == pytest.approx(at_one["R"], rel=1e-12)


def test_a_checkpoint_knows_the_point_of_a_value(cli):
    cli("run", write(FEEDBACK, "c=1.2, R=0.4"), "-o", "run", "--no-plots", time__end=0.1)
    moved = write(FEEDBACK.replace("at(c, 1)", "at(c, 0.9)"), "c=1.2, R=0.4")
    assert "another model" in cli("run", moved, "-o", "run", "--resume", status=2).err


def test_the_steady_state_keeps_the_total_and_has_no_zero_eigenvalue(cli):
    assert "R: 0.75" in cli("steady", write(RESERVOIR, "c=0, R=1"), "-o", "rest").out
    eigenvalues = json.loads(Path("rest/steady.json").read_text())["eigenvalues"]
    assert np.array(eigenvalues[:2]) == pytest.approx(np.array([[-1.5271315, 0], [-13.418132, 0]]), rel=2e-4)


def test_the_hopf_point_of_a_delayed_feedback(cli):
    cli(
        "branches",
        write(FEEDBACK, "c=1.2, R=0.4", "branches={parameter='n', range=[6, 14]}"),
        "-o",
        "diagram",
    )
    diagram = ks.load_branches("diagram")
    (point,) = diagram.points
    assert (point.value, point.frequency) == pytest.approx((10.981509, 1.216657), rel=1e-3)
    assert diagram.complete and diagram.notes == []
    assert diagram.state(0, 6).sample("R", None, 0) == pytest.approx(diagram.table["R"][0])


def test_a_sweep_finds_rest_and_oscillation_around_that_point(cli, shared_workers):
    case = write(FEEDBACK, "c=1.2, R=0.4", "sweep={n=[6, 16]}", "dt=0.01, end=200, tolerance=1e-4")
    cli("sweep", case, "-o", "sweep", mesh__cells=20)
    table = ks.load_sweep("sweep").table
    assert table["outcome"].tolist() == ["steady", "oscillating"] and np.isfinite(table["R"]).all()


@pytest.mark.parametrize("with_profile", [False, True])
def test_a_fit_to_a_compartments_values(cli, with_profile):
    times, case = (
        [0.2, 0.5, 1, 2, 3],
        write(RESERVOIR, "c=0, R=1", "fit={data='data.csv', free=['k', 'V']}", "dt=0.05, end=3"),
    )
    snapshots = ks.Snapshots(times)
    ks.load_case(case, ["model.parameters={k=1.3, V=2}", "mesh.cells=10"]).simulation().run(3, snapshots)
    rows = [
        [t, snapshots.sample("R", t, 0), x, snapshots.sample("c", t, x)] for t in times for x in (0.2, 0.9)
    ]
    table, header = (rows, "t,R,x,c") if with_profile else (np.array(rows)[::2, :2], "t,R")
    np.savetxt("data.csv", table, delimiter=",", header=header, comments="")
    assert "5 values of R" in cli("fit", case, "-o", "fit", mesh__cells=10).out
    found = json.loads(Path("fit/fit.json").read_text())["parameters"]
    assert (found["k"]["value"], found["V"]["value"]) == pytest.approx((1.3, 2), rel=1e-3)


def test_accuracy_and_convergence_cover_a_compartment(cli):
    model = "signals.c={production='R'}, compartments.R.rate='-R'"
    case = write(model, "c=0, R=1", "exact={R='exp(-t)', c='1 - exp(-t)'}", "dt=0.1, end=1")
    cli("run", case, "--accuracy", "1e-5", "-o", "run", "--no-plots", mesh__cells=4)
    assert read_rows("run")[-1]["R"] == pytest.approx(np.exp(-1), rel=1e-5)
    cli("converge", case, "--in", "time", "-o", "orders", mesh__cells=4)
    errors = np.genfromtxt("orders/convergence.csv", delimiter=",", names=True)["R_error"]
    assert np.log2(errors[-2] / errors[-1]) == pytest.approx(1, abs=0.05)


def test_coupled_cells_have_the_hopf_points_of_their_characteristic_equation():
    """A mode is even or odd about the middle, and the signal's profile for it is a cosh or a sinh."""
    alpha, mu, eps = 0.9, 2, 0.15

    def characteristic(unknowns, ratio):
        beta, rate = unknowns[0], 1j * unknowns[1]

        def loss(rate, ratio):
            conductance = np.sqrt(1 + rate) * ratio(np.sqrt(1 + rate))
            return 1 + beta * conductance / (beta + conductance)

        v = mu / loss(0, np.tanh)
        a, b = alpha + v**2, 2 * v * mu / (alpha + v**2)
        determinant = (rate + loss(rate, ratio) - b) * (rate + eps * a) + eps * a * b
        return determinant.real, determinant.imag

    ratios = np.tanh, lambda z: 1 / np.tanh(z)
    roots = [scipy.optimize.root(characteristic, [b, 0.7], ratio) for ratio in ratios for b in (0.2, 1.5)]
    expected = sorted({round(root.x[0], 6) for root in roots if root.success and 0.05 < root.x[0] < 2})
    diagram = ks.branches("coupled-cells")
    assert len(expected) >= 2 and [point.value for point in diagram.points] == pytest.approx(
        expected, rel=2e-3
    )
