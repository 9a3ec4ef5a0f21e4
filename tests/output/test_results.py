"""Reading runs back, further columns, and snapshots."""

import shutil

import firedrake as fd
import numpy as np
import pytest
from support import DATA, column, points, square, values

import ks_firedrake as ks

MESHES = {
    "interval": lambda: ks.box_mesh(0, 1, 5),
    "triangles": lambda: square(3),
    "periodic quadrilaterals": lambda: square(3, "boxes", periodic="y"),
    "disk": lambda: ks.disk_mesh(1, 6),
    "tetrahedra": lambda: ks.box_mesh([0] * 3, [1] * 3, 2, "tetrahedra"),
    "hexahedra": lambda: ks.box_mesh([0] * 3, [1] * 3, 2),
    "sphere": lambda: ks.sphere_mesh(1, 4),
}


def ramp(mesh, scheme=ks.VertexScheme, **options):
    """u = (2 + x)·(1 + t), exactly."""
    model = ks.Model({"u": ks.Species(diffusion=0, growth=lambda x: 2 + x)})
    return ks.Simulation(scheme(model, mesh), {"u": lambda x, *_: 2 + x}, 0.25, **options)


@pytest.mark.parametrize("mesh", MESHES)
def test_a_stored_run_gives_arrays_functions_samples_and_figures(mesh, tmp_path):
    simulation = ramp(MESHES[mesh]())
    rows = simulation.run(1, ks.OutputFolder(tmp_path, times=[0.6]))
    run = ks.load_run(tmp_path)
    assert run.times.tolist() == [0, 0.6, 1]
    np.testing.assert_array_equal(run.diagnostics["u_mass"], column(rows, "u_mass"))
    nodes, found = run.arrays("u", 0.6)
    np.testing.assert_allclose(found, 1.6 * (2 + nodes[:, 0]), rtol=1e-13)
    corners = run._frame_at(0).corners[..., : nodes.shape[1]]
    inside = np.einsum("k,cki->ci", np.random.default_rng(0).dirichlet(np.ones(corners.shape[1])), corners)
    np.testing.assert_allclose(run.sample("u", 0.6, inside), 1.6 * (2 + inside[:, 0]), rtol=1e-12)
    np.testing.assert_allclose(simulation.sample("u", inside), 2 * (2 + inside[:, 0]), rtol=1e-12)
    last = run.field("u")
    assert fd.assemble(last * fd.dx) == pytest.approx(fd.assemble(simulation.fields["u"] * fd.dx), rel=1e-12)
    assert fd.norm(last - 2 * run.field("u", 0)) < 1e-12
    assert run.figure("u")._repr_png_().startswith(b"\x89PNG")


def test_a_line_and_what_cannot_be_read(tmp_path):
    ramp(square(4, "boxes"), ks.DGScheme).run(1, ks.OutputFolder(tmp_path, frames=2))
    run = ks.load_run(tmp_path)
    distances, found = run.line("u", 0, (-0.375, 0.1), (0.375, 0.1), count=4)
    np.testing.assert_allclose(found, 1.625 + distances)
    for arguments, message in [
        (("u", 0.7, [0, 0]), "nearest are at 0.5 and 1"),
        (("U", 1, [0, 0]), "Did you mean 'u'"),
        (("u", 1, [0, 0.7]), "outside the mesh"),
        (("u", 1, [0, 0, 0]), "needs 2 finite coordinates"),
    ]:
        with pytest.raises(ks.InputError, match=message):
            run.sample(*arguments)
    with pytest.raises(ks.InputError, match="no output folder"):
        ks.load_run(tmp_path / "solution")


@pytest.mark.parametrize(
    "stored", sorted(DATA.glob("format-*/*/diagnostics.csv")), ids=lambda path: "/".join(path.parts[-3:-1])
)
def test_every_stored_format_opens_and_stays_as_it_is(stored, tmp_path):
    folder = shutil.copytree(stored.parent, tmp_path / "run")
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    run = ks.load_run(folder)
    assert run.field("u").dat.data_ro.max() == run.diagnostics["u_max"][-1]
    assert run.summary().axes
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


def test_a_run_can_be_read_while_it_is_written(tmp_path):
    seen = []

    def peek(simulation):
        run = ks.load_run(tmp_path)
        seen.append((len(run.diagnostics["t"]), run.sample("u", None, 0.0).item()))

    ramp(ks.box_mesh(0, 1, 4)).run(0.5, [ks.OutputFolder(tmp_path), peek])
    assert seen == [(2, 2.5), (3, 3)]
    with (tmp_path / "diagnostics.csv").open("a") as table:
        table.write("3,0.7")
    assert ks.load_run(tmp_path).diagnostics["t"].tolist() == [0, 0.25, 0.5]


@pytest.mark.parametrize("stepping", [{}, {"order": 2}, {"tolerance": 1e-3}])
def test_snapshots_are_taken_at_their_times(stepping):
    simulation, snapshots = ramp(ks.box_mesh(0, 1, 4), **stepping), ks.Snapshots([0, 0.1 * 3, 0.5, 1, 7])
    simulation.run(0.5, snapshots)
    simulation.run(1, snapshots)
    assert snapshots.times.tolist() == [0, 0.1 * 3, 0.5, 1]
    np.testing.assert_allclose(
        snapshots.field("u", 0.3).dat.data_ro, 1.3 * (2 + points(simulation)[0]), rtol=1e-10
    )
    assert snapshots.sample("u", 0.5, [0.1, 0.9]) == pytest.approx([3.15, 4.35])


def test_integrals_and_probes_of_a_case_survive_a_resume(cli):
    settings = {
        "mesh__cells": 10,
        "output": "{times=[1.5e-6], probes.centre=[0, 0]}",
        "output__integrals": "{left_mass='u*(x < 0)', slope='dot(grad(v), grad(v))'}",
    }
    cli("run", "one-bulge", "-o", "out", "--no-plots", time__end=2e-6, **settings)
    cli("run", "one-bulge", "-o", "out", "--resume", time__end=3e-6, **settings)
    run = ks.load_run("out")
    table = run.diagnostics
    assert run.times.tolist() == [0, 1.5e-6, 2e-6, 3e-6]
    np.testing.assert_allclose(table["left_mass"], table["u_mass"] / 2, rtol=1e-10)
    np.testing.assert_allclose(table["v_at_centre"], table["v_max"], rtol=1e-12)
    v = run.field("v")
    assert table["slope"][-1] < fd.assemble(fd.grad(v) ** 2 * fd.dx) < 3 * table["slope"][-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probes": {"far": [3]}}, r"output.probes.far: the point \[3.0\] lies outside"),
        ({"probes": {"flat": [0, 0]}}, "needs 1 finite coordinate"),
        ({"integrals": {"u_mass": "u"}}, "has a column u_mass already"),
        ({"integrals": {"up": lambda y: y}}, "output.integrals.up: uses y"),
    ],
)
def test_a_reading_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(ks.InputError, match=message):
        ramp(ks.box_mesh(0, 1, 4), **options)


@pytest.mark.parametrize("order", [1, -1])
def test_what_an_observer_adds_becomes_a_column(order, tmp_path):
    def add(simulation):
        simulation.diagnostics["spread"] = np.ptp(values(simulation))
        if simulation.steps == 2:
            simulation.diagnostics["remark"] = 'half, "or so"'

    simulation = ramp(ks.box_mesh(0, 1, 4))
    simulation.run(0.75, [add, ks.OutputFolder(tmp_path)][::order])
    resumed, folder = ramp(simulation.scheme.mesh), ks.OutputFolder(tmp_path)
    folder.resume(resumed)
    resumed.run(1, [add, folder][::order])
    table = ks.load_run(tmp_path).diagnostics
    np.testing.assert_allclose(table["spread"], [np.nan, 1.25, 1.5, 1.75, 2])
    assert table["remark"].tolist() == ["", "", 'half, "or so"', "", ""]
