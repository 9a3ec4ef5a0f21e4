"""The norms and the notes of `converge`."""

from pathlib import Path

import numpy as np
import pytest

STILL = """
model.species.u.diffusion = 0
mesh = {lower = [0], upper = [1], cells = 8}
initial.u = "x"
scheme.name = "dg"
time = {dt = 1, end = 1}
"""


def study(cli, text, **settings):
    Path("a.toml").write_text(text)
    said = cli("converge", "a.toml", "--levels", 3, "-o", "out", **settings).out
    return np.genfromtxt("out/convergence.csv", delimiter=",", names=True), said


def test_piecewise_constants_are_exact_at_the_nodes_and_of_first_order_between_them(cli):
    table, said = study(cli, STILL + "exact.u = 'x'")
    assert table.dtype.names[3:7] == ("u_error", "u_order", "u_l2_error", "u_l2_order")
    assert table["u_error"].max() < 1e-14 and "nodal error" in said and "note" not in said
    np.testing.assert_allclose(table["u_l2_error"], table["h"] / np.sqrt(12), rtol=1e-12)
    np.testing.assert_allclose(table["u_l2_order"][1:], 1, rtol=1e-12)
    np.testing.assert_allclose(table["u_linf_error"], table["h"] / 2, rtol=1e-12)
    assert np.isnan(table["u_h1_error"]).all()


def test_the_norm_of_the_difference_from_a_finer_run(cli):
    table, _ = study(cli, STILL)
    np.testing.assert_allclose(table["u_l2_error"], table["h"] / 4, rtol=1e-12)


def test_the_norm_on_a_radial_mesh_is_that_of_the_body(cli):
    table, _ = study(cli, STILL + "exact.u = 2", initial__u=1, mesh__radial=3, scheme__name="vertex")
    np.testing.assert_allclose(table["u_l2_error"], np.sqrt(4 * np.pi / 3), rtol=1e-12)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_study_gives_the_notes_of_its_finest_run(workers, cli, shared_workers):
    Path("a.toml").write_text(STILL)
    said = cli("converge", "a.toml", "--levels", 3, "-j", workers, initial__u="abs(x - 0.3) < 1e-3").out
    assert said.count("on the finest level, the mesh does not resolve initial.u") == 1
