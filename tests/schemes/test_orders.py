"""Orders in space, against a manufactured solution of the full nonlinear system."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
import sympy
import ufl
from gmsh_meshes import write_gmsh
from support import assert_guarantees, l2_error, orders, run_case, values

import ks_firedrake as ks

X, Y, Z = sympy.symbols("x y z")
PROFILES = {
    "line": (sympy.cos(2 * sympy.pi * X), [X]),
    "square": (sympy.cos(sympy.pi * X) * sympy.cos(2 * sympy.pi * Y), [X, Y]),
    "seam": (sympy.cos(sympy.pi * X) * sympy.sin(2 * sympy.pi * Y + 1), [X, Y]),
    "cube": (sympy.cos(sympy.pi * X) * sympy.cos(sympy.pi * Y) * sympy.cos(sympy.pi * Z), [X, Y, Z]),
    "disk": (X * (3 - X**2 - Y**2) / 2, [X, Y]),
    "ball": (X * (3 - X**2 - Y**2 - Z**2) / 2, [X, Y, Z]),
    # Constant along rays, so that the ordinary operators give the surface's.
    "sphere": (X * Z / (X**2 + Y**2 + Z**2), [X, Y, Z]),
}


@cache
def manufactured(domain):
    """A model whose steady state is known, with diffusion that varies in x."""
    shape, axes = PROFILES[domain]
    u, v, spread = 2 + shape, 3 - shape, 1 + shape / 4
    for_u = -sum(sympy.diff(u.diff(a) - u * v.diff(a) / 2, a) for a in axes) + 20 * u
    for_v = -sum(sympy.diff(spread * v.diff(a), a) for a in axes) + 20 * v - u
    source_u, source_v, diffusion = (
        sympy.lambdify(axes, f, [ufl, {"pi": np.pi}]) for f in (for_u, for_v, spread)
    )
    count = len(axes)
    species = ks.Species(
        sensitivity={"v": 0.5}, growth=lambda u, x, y, z: source_u(*(x, y, z)[:count]) - 20 * u
    )
    signal = ks.Signal(
        tau=0,
        diffusion=lambda x, y, z: diffusion(*(x, y, z)[:count]),
        production=lambda u, x, y, z: u + source_v(*(x, y, z)[:count]),
        decay=20,
    )
    return ks.Model({"u": species}, {"v": signal}), sympy.lambdify(axes, u)


def measured_order(domain, meshes, scheme, flux=None):
    model, exact = manufactured(domain)
    errors, sizes = [], []
    for mesh in meshes:
        simulation = ks.Simulation(scheme(model, mesh, flux=flux), {"u": exact}, 1.0)
        simulation.run(12)
        errors.append(l2_error(simulation, exact))
        sizes.append(fd.FunctionSpace(mesh, "DG", 0).dim() ** (-1 / mesh.topological_dimension))
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def unit(dimension, pattern=None, **options):
    return lambda n: ks.box_mesh([0] * dimension, [1] * dimension, n, pattern, **options)


SECOND_ORDER = {
    "default rectangle": ("square", lambda n: fd.UnitSquareMesh(n, n), (16, 32, 64)),
    "mesh 1": ("square", unit(2), (16, 32, 64)),
    "interval": ("line", unit(1), (16, 32, 64)),
    "seam": ("seam", unit(2, periodic=["y"]), (16, 32)),
    "Firedrake's seam": ("seam", lambda n: fd.PeriodicUnitSquareMesh(n, n, "y"), (16, 32)),
    "negative links": ("square", lambda n: ks.box_mesh([0, 0], [1, 1], [n, 3 * n], "crossed"), (16, 32)),
    "quadrilaterals": ("square", unit(2, "boxes"), (16, 32)),
    "hexahedra": ("cube", unit(3), (6, 12)),
    "tetrahedra": ("cube", unit(3, "tetrahedra"), (8, 16)),
    "disk": ("disk", lambda n: ks.disk_mesh(1, n), (16, 32, 64)),
    "sphere": ("sphere", lambda n: ks.sphere_mesh(1, n), (16, 32)),
}


@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_vertex_with_centred_has_order_two(kind):
    domain, make, sizes = SECOND_ORDER[kind]
    assert 1.8 < measured_order(domain, map(make, sizes), ks.VertexScheme) < 2.3


@pytest.mark.parametrize("options", [{}, {"RecombineAll": 1}], ids=["triangles", "quadrilaterals"])
def test_order_two_on_a_gmsh_disk(options, tmp_path):
    meshes = (
        ks.read_gmsh(write_gmsh(tmp_path / "m.msh", size=size, **options)) for size in (0.2, 0.1, 0.05, 0.025)
    )
    assert 1.8 < measured_order("disk", meshes, ks.VertexScheme) < 2.3


def twisted_bricks(n):
    mesh = unit(3)(n)
    x = mesh.coordinates.dat.data
    x += 0.08 * np.prod(np.sin(np.pi * x), axis=1, keepdims=True)
    return mesh


@pytest.mark.parametrize("kind", ["gmsh", "ball", "twisted", "extruded"])
def test_converges_on_general_3d_meshes(kind, tmp_path):
    domain, meshes = {
        "gmsh": (
            "cube",
            (ks.read_gmsh(write_gmsh(tmp_path / "m.msh", "cube", size)) for size in (0.2, 0.1, 0.06)),
        ),
        "ball": ("ball", (ks.ball_mesh(1, n) for n in (16, 32))),
        "twisted": ("cube", map(twisted_bricks, (5, 10))),
        "extruded": ("cube", (fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), n) for n in (5, 10))),
    }[kind]
    assert 1.5 < measured_order(domain, meshes, ks.VertexScheme) < 2.5


@pytest.mark.parametrize(
    ("domain", "make", "sizes"),
    [
        ("line", unit(1), (128, 256)),
        ("square", unit(2), (32, 64)),
        ("square", unit(2, "crossed"), (32, 64)),
        ("seam", unit(2, "boxes", periodic=["y"]), (64, 128)),
    ],
)
def test_dg_with_upwind_has_order_one(domain, make, sizes):
    assert 0.85 < measured_order(domain, map(make, sizes), ks.DGScheme) < 1.2


@pytest.mark.parametrize("flux", ["centred", "scharfetter-gummel"])
def test_dg_has_order_two_on_boxes_with_the_other_fluxes(flux):
    assert 1.8 < measured_order("square", map(unit(2, "boxes"), (16, 32)), ks.DGScheme, flux) < 2.3
    assert 1.8 < measured_order("cube", map(unit(3), (6, 12)), ks.DGScheme, flux) < 2.3


def test_vertex_is_five_times_more_accurate_than_the_papers_scheme_on_one_bulge():
    reference = run_case(
        "one-bulge", mesh__cells=360, mesh__pattern="boxes", scheme__name="vertex", time__end=1e-5
    )[0]
    errors = {}
    for name in ("dg", "vertex"):
        simulation, _ = run_case("one-bulge", mesh__cells=120, scheme__name=name, time__end=1e-5)
        # Every barycentre and vertex of the coarse mesh is a vertex of the reference.
        fine = np.zeros((361, 361))
        fine[tuple(np.rint((reference.scheme.density_graph.positions.T + 0.5) * 360).astype(int))] = values(
            reference
        )
        errors[name] = l2_error(
            simulation, lambda *x, fine=fine: fine[tuple(np.rint((np.array(x) + 0.5) * 360).astype(int))]
        )
    assert errors["dg"] > 5 * errors["vertex"]
    assert_guarantees(simulation, simulation.run(1e-4))
    assert simulation.diagnostics["u_max"] > 1e5


def test_order_one_in_time():
    finals = [
        values(run_case("one-bulge", mesh__cells=12, time__dt=dt, time__end=2e-5)[0])
        for dt in (1e-6, 5e-7, 2.5e-7)
    ]
    assert 0.9 < orders(np.linalg.norm(np.diff(finals, axis=0), axis=1))[0] < 1.1
