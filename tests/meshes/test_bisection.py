"""Local refinement, against PETSc's and against the geometry."""

import firedrake as fd
import numpy as np
import pytest
from scipy.spatial import Delaunay

import ks_firedrake as ks
from ks_firedrake.meshes.arrays import MeshArrays, build_mesh, ids_from
from ks_firedrake.meshes.bisection import Bisection, PetscBisection
from ks_firedrake.meshes.geometry import cell_corners


def sorted_centres(mesh):
    centres = cell_corners(mesh).mean(axis=1).round(9)
    return centres[np.lexsort(centres.T)]


def test_it_equals_petscs_where_no_edges_tie():
    random = np.random.default_rng(0)
    points = random.random((80, 2))
    mesh = build_mesh(lambda: MeshArrays(2, points, Delaunay(points).simplices, ids_from({})), fd.COMM_WORLD)
    marks = random.random(mesh.num_cells()) < 0.2
    ours, petscs = (method(mesh, marks).build()[0] for method in (Bisection, PetscBisection))
    assert ours.num_cells() > mesh.num_cells() + 3 * marks.sum()
    np.testing.assert_allclose(sorted_centres(ours), sorted_centres(petscs), atol=2e-9)


@pytest.mark.parametrize(("dimension", "pattern"), [(1, None), (2, "alternating"), (3, "tetrahedra")])
def test_the_finer_mesh_conforms_and_keeps_its_sides(dimension, pattern):
    random, mesh = np.random.default_rng(0), ks.box_mesh([0] * dimension, [1] * dimension, 4, pattern)
    for _ in range(2):
        marks = random.random(mesh.num_cells()) < 0.3
        mesh, parents = Bisection(mesh, marks).build()
        assert (np.bincount(parents)[marks] >= 2**dimension).all()
    one = fd.Constant(1)
    assert fd.assemble(one * fd.dx(mesh)) == pytest.approx(1, rel=1e-12)
    # A hanging vertex would add facets to the boundary.
    assert fd.assemble(one * fd.ds(mesh)) == pytest.approx(2 * dimension, rel=1e-12)
    for side in range(1, 2 * dimension + 1):
        assert fd.assemble(one * fd.ds(side, domain=mesh)) == pytest.approx(1, rel=1e-12)
