from itertools import pairwise

import numpy as np
import pytest
import ufl
from support import assert_guarantees, column, read_frames, read_rows, run_case, values

import ks_firedrake as ks


def test_the_papers_step_takes_a_tolerance_too():
    settings = {"mesh__cells": 12, "time__end": 4e-5}
    reference = values(run_case("one-bulge", time__dt=2e-7, time__order=2, **settings)[0])
    errors = []
    for tolerance in (1e-2, 1e-3, 1e-4):
        simulation, rows = run_case("one-bulge", time__tolerance=tolerance, time__order=1, **settings)
        assert_guarantees(simulation, rows)
        assert rows[-1]["t"] == 4e-5 and set(column(rows, "order")[1:]) == {1}
        errors.append(np.abs(values(simulation) - reference).max())
    assert all(3.5 < coarse / fine < 6 for coarse, fine in pairwise(errors))


def test_steps_grow_towards_a_steady_state():
    simulation, rows = run_case(
        "one-bulge", mesh__cells=10, initial__u="2 + x", time__end=50, time__tolerance=1e-3
    )
    assert len(rows) < 1000
    np.testing.assert_allclose(values(simulation), 2, rtol=1e-6)


def test_a_first_step_that_is_too_large_is_undone():
    simulation, rows = run_case("one-bulge", mesh__cells=10, time__dt=1, time__tolerance=1e-3)
    assert rows[1]["rejections"] > 0 and rows[1]["dt"] < 1e-5
    assert_guarantees(simulation, rows)


def test_adaptive_steps_hit_each_frame(cli):
    cli("run", "one-bulge", "-o", "out", "--no-plots", mesh__cells=8, time__tolerance=1e-2, output__frames=7)
    times = [t for t, _ in read_frames("out")]
    assert times == pytest.approx(np.linspace(0, 1e-4, 8), rel=1e-15)
    assert set(times) <= set(column(read_rows("out"), "t"))


@pytest.mark.parametrize(
    ("end", "frames", "steps"), [(1e-5, 3, [0, 3, 7, 10]), (3.2e-6, 50, [0, 1, 2, 3, 4])]
)
def test_frames_leave_fixed_steps_alone(cli, end, frames, steps):
    cli("run", "one-bulge", "-o", "out", "--no-plots", mesh__cells=4, time__end=end, output__frames=frames)
    rows = read_rows("out")
    assert set(column(rows, "dt")[1:-1]) == {1e-6} and rows[-1]["t"] == end
    assert [t for t, _ in read_frames("out")] == [rows[step]["t"] for step in steps]


def test_a_failed_fixed_step_is_retried_in_substeps_and_reported():
    simulation, rows = run_case("one-bulge", mesh__cells=10, time__dt=1e-4, solver__density__snes_max_it=2)
    assert len(rows) == 2 and rows[1]["substeps"] > 1 and rows[1]["t"] == 1e-4
    assert f"took {rows[1]['substeps']} substeps" in simulation.notes[-1]
    assert_guarantees(simulation, rows)


@pytest.mark.parametrize("snes_type", ["vinewtonrsls", "vinewtonssls"])
@pytest.mark.parametrize("height", [1e12, 3e12])
def test_a_residual_that_turns_nan_is_never_taken_for_a_solution(snes_type, height):
    """PETSc calls a failed line search converged if the unknowns are large."""

    def fails_above_2e12(K, L, species):
        return ks.Upwind()(K, L, species) * ufl.conditional(ufl.max_value(K.u, L.u) > 2e12, np.nan, 1)

    model = ks.Model({"u": ks.Species(growth=lambda u: 1e4 * u)})
    options = {"flux": fails_above_2e12, "density_options": {"snes_type": snes_type}}
    simulation = ks.Simulation(ks.DGScheme(model, ks.box_mesh([0], [1], 4), **options), {"u": height}, 1)
    with pytest.raises(ks.SolverError):
        simulation.step()
    assert np.all(values(simulation) == height)


@pytest.mark.parametrize("tolerance", [[], ["time.tolerance=1e-3"]])
def test_a_step_that_cannot_be_solved_leaves_the_last_good_state(tolerance):
    settings = ["mesh.cells=6", "solver.density.snes_max_it=0", *tolerance]
    simulation = ks.load_case("one-bulge", settings).simulation()
    before = {name: values(simulation, name).copy() for name in "uv"}
    with pytest.raises(ks.SolverError, match=r"step 1, from t = 0: .*DIVERGED_MAX_IT.*Try"):
        simulation.step()
    assert simulation.t == 0 and all(np.array_equal(values(simulation, name), before[name]) for name in "uv")
