from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from gmsh_meshes import write_gmsh
from support import read_rows, square

import ks_firedrake as ks
from ks_firedrake.meshes.geometry import largest_angle, orthogonality_defect


def measure(mesh, marker=None):
    return fd.assemble(fd.Constant(1) * (fd.dx(mesh) if marker is None else fd.ds(marker, domain=mesh)))


@pytest.mark.parametrize(
    ("dimension", "pattern"),
    [
        (1, None),
        *((2, p) for p in ("alternating", "crossed", "left", "right", "boxes")),
        (3, "boxes"),
        (3, "tetrahedra"),
    ],
)
@pytest.mark.parametrize("periodic", [[], ["x"]])
def test_boxes_have_their_size_and_boundary_ids(dimension, pattern, periodic):
    lower, sides = np.array([1.0, -2, 5][:dimension]), np.array([2.0, 3, 4][:dimension])
    mesh = ks.box_mesh(lower, lower + sides, 3, pattern, periodic=periodic)
    assert measure(mesh) == pytest.approx(sides.prod())
    assert sorted(mesh.exterior_facets.unique_markers) == list(
        range(1 + 2 * len(periodic), 2 * dimension + 1)
    )
    vertices = fd.FunctionSpace(mesh, "CG", 1)
    positions = ks.VertexScheme(ks.models.keller_segel(), mesh).density_graph.positions
    for marker in mesh.exterior_facets.unique_markers:
        axis, end = divmod(marker - 1, 2)
        on_side = np.flatnonzero(np.isclose(positions[:, axis], lower[axis] + end * sides[axis]))
        assert np.array_equal(np.sort(fd.DirichletBC(vertices, 0, int(marker)).nodes), on_side)


@pytest.mark.parametrize("pattern", ["left", "right"])
def test_diagonals_lean_as_in_firedrake(pattern):
    def moment(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        return fd.assemble(fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x * y) * fd.dx)

    assert moment(ks.box_mesh([0, 0], [1, 1], 2, pattern)) == pytest.approx(
        moment(fd.UnitSquareMesh(2, 2, diagonal=pattern))
    )


def test_both_hypotheses_are_measured():
    assert orthogonality_defect(square(4)) < 1e-14 and largest_angle(square(4)) == pytest.approx(90)
    stretched = ks.box_mesh([0, 0], [1, 1], [2, 6], "crossed")
    assert orthogonality_defect(stretched) > 0.1
    assert largest_angle(stretched) == pytest.approx(2 * np.degrees(np.arctan(3)))


def test_dg_refuses_every_mesh_that_it_would_be_wrong_on(tmp_path):
    sheared = square(4, "boxes")
    sheared.coordinates.dat.data[:, 0] += 0.01 * sheared.coordinates.dat.data_ro[:, 1]
    tetrahedra, odd_seam = ks.box_mesh([0] * 3, [1] * 3, 2, "tetrahedra"), square(5, periodic=["x"])
    gmsh = ks.read_gmsh(write_gmsh(tmp_path / "m.msh"))
    for mesh in (
        sheared,
        tetrahedra,
        odd_seam,
        gmsh,
        ks.sphere_mesh(1, 8),
        ks.box_mesh([0, 0], [1, 1], [4, 5]),
    ):
        with pytest.raises(ks.InputError, match="orthogonal"):
            ks.DGScheme(ks.models.keller_segel(), mesh)


def test_vertex_volumes_are_voronois_on_mesh_1():
    graph = ks.VertexScheme(ks.models.keller_segel(), square(4)).density_graph
    expected = np.where(np.abs(graph.positions) == 0.5, 1 / 8, 1 / 4).prod(axis=1)
    np.testing.assert_allclose(graph.volumes, expected, rtol=1e-13)


def test_volumes_stay_positive_in_very_obtuse_cells():
    graph = ks.VertexScheme(
        ks.models.keller_segel(), ks.box_mesh([0, 0], [1, 1], [2, 60], "crossed")
    ).density_graph
    assert graph.volumes.min() > 0 and graph.total_volume == pytest.approx(1, rel=1e-13)


@pytest.mark.parametrize(
    ("make", "size"),
    [(ks.disk_mesh, 4 * np.pi), (ks.ball_mesh, 32 * np.pi / 3), (ks.sphere_mesh, 16 * np.pi)],
)
def test_round_meshes(make, size):
    centre = [1, 2] if make is ks.disk_mesh else [1, 2, 3]
    mesh = make(2, 32, centre=centre)
    assert measure(mesh) == pytest.approx(size, rel=0.02)
    assert np.linalg.norm(mesh.coordinates.dat.data_ro - centre, axis=1).max() == pytest.approx(2)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"groups": "none"},
        {"ElementOrder": 2},
        {"stray": True},
        {"stray": True, "SaveAll": 1},
        {"RecombineAll": 1},
        {"view": True},
        {"SaveParametric": 1},
        {"ElementOrder": 3, "SecondOrderIncomplete": 1},
        {"FirstNodeTag": 100},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*has lost their elements")
def test_gmsh_files(version, binary, options, tmp_path):
    mesh = ks.read_gmsh(
        write_gmsh(tmp_path / "é t.msh", "square", MshFileVersion=version, Binary=binary, **options)
    )
    assert mesh.geometric_dimension == 2 and measure(mesh) == pytest.approx(1)
    # Format 2.2 drops the groups when it saves all elements.
    unmarked = options.get("groups") == "none" or (version == 2.2 and "SaveAll" in options)
    lengths = {marker: measure(mesh, int(marker)) for marker in mesh.exterior_facets.unique_markers}
    assert lengths == pytest.approx({1: 4} if unmarked else {7: 1, 8: 4})


@pytest.mark.parametrize(("shape", "scheme"), [("cube", ks.VertexScheme), ("bricks", ks.DGScheme)])
def test_gmsh_volumes(shape, scheme, tmp_path):
    mesh = ks.read_gmsh(write_gmsh(tmp_path / "m.msh", shape, 0.4, ElementOrder=2))
    assert scheme(ks.models.keller_segel(), mesh).density_graph.total_volume == pytest.approx(1)
    assert measure(mesh, 7) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "edit", "message"),
    [
        ({"groups": "boundary"}, None, "Physical Surface"),
        ({"groups": "boundary", "MshFileVersion": 2.2}, None, "Physical Surface"),
        ({"groups": "boundary", "shape": "cube"}, None, "Physical Volume"),
        ({"RecombineAll": 1, "RecombinationAlgorithm": 0}, None, "mixes quad and triangle"),
        ({}, lambda content: content[:-200], "damaged"),
        ({"Binary": 1}, lambda content: content[:900] + content[1200:], "damaged"),
        ({}, lambda content: b"Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        ({"MshFileVersion": 4.0}, None, "msh41"),
    ],
)
def test_gmsh_accidents_are_named(options, edit, message, tmp_path):
    path = write_gmsh(tmp_path / "m.msh", **options)
    if edit:
        path.write_bytes(edit(path.read_bytes()))
    with pytest.raises(ks.InputError, match=f"m.msh: .*{message}"):
        ks.read_gmsh(path)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_a_periodic_gmsh_file_has_no_walls_there(version, binary, tmp_path):
    """sin(2πx) is a mode of the seam, and no mode between walls."""
    path = write_gmsh(
        tmp_path / "m.msh", "square", 0.05, periodic=True, MshFileVersion=version, Binary=binary
    )
    scheme = ks.VertexScheme(ks.Model({"u": ks.Species()}), ks.read_gmsh(path))
    assert measure(scheme.mesh, 8) == pytest.approx(2) and scheme.density_graph.total_volume == pytest.approx(
        1
    )
    simulation = ks.Simulation(scheme, {"u": lambda x, y: 2 + np.sin(2 * np.pi * x)}, 1e-3, order=2)
    assert simulation.run(0.05)[-1]["u_max"] - 2 == pytest.approx(np.exp(-0.2 * np.pi**2), rel=0.03)


def test_a_network_of_lines_is_solved_and_drawn(cli):
    """Three arms of length 1 meet at the origin. What starts in one spreads evenly."""
    arms = [
        (0.05 * k * a, 0.05 * k * b) for a, b in ((1, 0), (-0.6, 0.8), (-0.6, -0.8)) for k in range(1, 21)
    ]
    nodes = [f"{tag} {x} {y} 0" for tag, (x, y) in enumerate([(0, 0), *arms], start=1)]
    lines = [f"{k} 1 2 0 1 {k if k % 20 != 1 else 1} {k + 1}" for k in range(1, 61)]
    sections = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "61", *nodes, "$EndNodes"]
    Path("star.msh").write_text("\n".join([*sections, "$Elements", "60", *lines, "$EndElements", ""]))
    case = {"model": "{species.u={}}", "initial": "{u='6*max(x, 0)'}", "time": "{dt=1, end=30}"}
    cli("check", "one-bulge", mesh__file="star.msh", **case)
    cli("run", "one-bulge", "-o", "out", mesh__file="star.msh", **case)
    last = read_rows("out")[-1]
    assert (last["u_min"], last["u_max"]) == pytest.approx((1, 1), rel=1e-9)


def test_a_periodic_direction_needs_three_cells():
    with pytest.raises(ks.InputError, match="at least 3"):
        square(2, periodic=["y"])


def checked(cli, path, boundary="{}", **options):
    case = {"model": f"{{species.u.boundary={boundary}}}", "initial": "{u=1}", "scheme__name": "vertex"}
    return cli("check", "one-bulge", "--no-plots", mesh__file=path, **case, **options)


def test_a_case_says_what_its_mesh_file_holds(cli):
    said = checked(cli, write_gmsh("m.msh", "square", 1)).out
    assert "m.msh: read 4 triangles, 2D, in 1 piece; its boundary ids are 7 (inlet), 8." in said


def test_groups_that_the_file_has_lost_cannot_be_used(cli):
    path = write_gmsh("m.msh", "square", MshFileVersion=2.2, SaveAll=1)
    assert "Save it in format 4.1" in checked(cli, path).out
    assert "names the groups inlet, but has lost" in checked(cli, path, "{1=0}", status=2).err


def format_2(path, points, elements):
    """An element is its type, its physical group and its nodes."""
    nodes = [f"{tag} {x} {y} 0" for tag, (x, y) in enumerate(points, 1)]
    lines = [f"{tag} {kind} 2 {group} 1 {corners}" for tag, (kind, group, corners) in enumerate(elements, 1)]
    sections = ["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes", len(nodes), *nodes, "$EndNodes\n$Elements"]
    path.write_text("\n".join(map(str, [*sections, len(lines), *lines, "$EndElements\n"])))
    return path


def test_a_mesh_that_may_not_be_meant_gives_a_warning(tmp_path):
    corners = [(0, 0), (1, 0), (0, 1), (1, 0), (1, 1), (0, 1)]
    with pytest.warns(match="same place 2 times.*pieces touch"):
        ks.read_gmsh(format_2(tmp_path / "a.msh", corners, [(2, 0, "1 2 3"), (2, 0, "4 5 6")]))
    with pytest.warns(match="holds curves alone.*Physical Surface"):
        ks.read_gmsh(format_2(tmp_path / "b.msh", corners, [(1, 5, "1 3")]))
