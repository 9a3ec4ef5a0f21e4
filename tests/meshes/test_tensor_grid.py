"""Fast diagonalisation, against the known eigenvalues of boxes."""

import numpy as np
import pytest

import ks_firedrake as ks
from ks_firedrake.meshes.tensor_grid import tensor_grid


def graph_of(mesh, degree=1):
    return ks.VertexScheme(ks.models.keller_segel(), mesh, degree=degree).signal_graph


@pytest.mark.quick
@pytest.mark.parametrize(
    ("periodic", "fixed", "lowest"),
    [("", None, [0, 1, 4, 4]), ("x", None, [0, 4, 4, 4]), ("", 0, [1 / 4, 9 / 4, 17 / 4, 25 / 4])],
)
def test_a_rectangle_has_the_eigenvalues_of_its_cosines(periodic, fixed, lowest):
    graph = graph_of(ks.box_mesh([0, 0], [np.pi, np.pi / 2], [5, 3], "boxes", periodic=periodic), degree=5)
    grid = tensor_grid(graph, graph.positions[:, 0] == fixed)
    is_mode = np.abs(grid.modes(np.random.default_rng(0).normal(size=graph.owned))) > 0
    assert np.sort(grid.eigenvalues[is_mode])[:4] == pytest.approx(lowest, rel=1e-5)


def test_no_mode_but_the_constant_one_holds_mass_on_a_stretched_grid():
    mesh = ks.box_mesh([0, 0], [1, 1], [60, 10], "boxes")
    mesh.coordinates.dat.data[:, 0] **= 1.5
    graph = graph_of(mesh, degree=4)
    grid = tensor_grid(graph, np.zeros(graph.owned, dtype=bool))
    values = grid.values(1.0 * (grid.eigenvalues > 0))
    assert abs(graph.mean(values)) < 1e-14 * graph.mean(np.abs(values))


def test_what_is_no_product_of_lines_has_no_grid():
    square, sheared = (ks.box_mesh([0, 0], [1, 1], 4, "boxes") for _ in range(2))
    sheared.coordinates.dat.data[:, 0] += sheared.coordinates.dat.data[:, 1] / 4
    tetrahedra = ks.box_mesh([0] * 3, [1] * 3, 2, "tetrahedra")
    for graph in map(graph_of, (sheared, tetrahedra, ks.box_mesh([0, 0], [1, 1], 4, "crossed"))):
        assert tensor_grid(graph, np.zeros(graph.owned, dtype=bool)) is None
    graph = graph_of(square)
    x, y = graph.positions.T
    assert tensor_grid(graph, x == 0) and not tensor_grid(graph, (x == 0) & (y < 0.6))
