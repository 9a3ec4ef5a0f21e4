"""`error_norms`, against interpolation errors that are known in closed form."""

import firedrake as fd
import numpy as np
import pytest

import ks_firedrake as ks

MESHES = {
    "interval": lambda: ks.box_mesh(0, 1, 4),
    "triangles": lambda: ks.box_mesh((0, 0), (1, 1), 4),
    "squares": lambda: ks.box_mesh((0, 0), (1, 1), 4, "boxes", periodic=["y"]),
    "cubes": lambda: ks.box_mesh((0, 0, 0), (1, 1, 1), 4),
    "tetrahedra": lambda: ks.box_mesh((0, 0, 0), (1, 1, 1), 4, "tetrahedra"),
}
H = 1 / 4


def interpolated(mesh, family, degree, formula, **options):
    space = fd.FunctionSpace(mesh, family, degree, **options)
    return fd.Function(space).interpolate(formula(fd.SpatialCoordinate(mesh)[0]))


@pytest.mark.parametrize("name", MESHES)
def test_the_linear_interpolant_of_a_parabola(name):
    """Between two nodes the error is s (h − s)."""
    function = interpolated(MESHES[name](), "CG", 1, lambda x: 3 * x**2)
    found = ks.error_norms(function, lambda x, t: t * x**2, t=3)
    assert found == pytest.approx([3 * H**2 / np.sqrt(30), 3 * H**2 / 4, 3 * H / np.sqrt(3)], rel=1e-10)


def test_the_largest_error_of_a_quadratic_interpolant_lies_between_the_samples():
    """The error s (s − h/2)(s − h) has its extremes at irrational places."""
    l2, linf, h1 = ks.error_norms(interpolated(MESHES["interval"](), "CG", 2, lambda x: x**3), lambda x: x**3)
    assert (l2, h1) == pytest.approx([H**3 / np.sqrt(840), H**2 / np.sqrt(20)], rel=1e-10)
    assert 0.998 < linf / (H**3 * np.sqrt(3) / 36) < 1


def test_the_broken_seminorm_ignores_jumps():
    function = interpolated(MESHES["interval"](), "DG", 1, lambda x: x + fd.conditional(x > 0.5, 1, 0))
    assert ks.error_norms(function, lambda x: 3 * x).h1 == pytest.approx(2, rel=1e-12)


def test_the_norms_on_a_radial_mesh_are_those_of_the_ball():
    zero = interpolated(ks.radial(MESHES["interval"](), 3), "CG", 1, lambda x: 0 * x)
    expected = [np.sqrt(4 * np.pi / 5), 1, np.sqrt(4 * np.pi / 3)]
    assert ks.error_norms(zero, lambda x: x) == pytest.approx(expected, rel=1e-12)


def test_on_a_surface_the_gradient_is_tangential():
    function = interpolated(ks.sphere_mesh(1, 4), "CG", 1, lambda x: x)
    assert max(ks.error_norms(function, lambda x: x)) < 1e-13
