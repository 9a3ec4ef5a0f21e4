"""A diffusion or a sensitivity that is a matrix."""

import firedrake as fd
import numpy as np
import pytest
from support import column, orders, said, solved, typed_case, values

import ks_firedrake as ks
from ks_firedrake.analysis.stability import stability_verdict
from ks_firedrake.steady.symmetries import Symmetries
from ks_firedrake.system.missed_instability import missed_instability

SQUARE = "lower=[0, 0], upper=[1, 1], cells=8"
FIBRES = "[[0.7525, 0.428683], [0.428683, 0.2575]]"


def error_of(model, mesh, degree=1):
    def exact(x, y, t):
        return 2 + fd.exp(-t) * fd.sin(2 * x + y) * fd.cos(x - 2 * y)

    formulas = {"u": exact, "v": lambda x, y: 1 + x * y + fd.sin(x) / 2}
    problem = ks.manufacture(ks.VertexScheme(model, mesh, degree=degree), formulas, end=0.1)
    simulation = ks.Simulation(problem.scheme, problem.initial, dt=0.01, order=4)
    simulation.run(0.1)
    return ks.error_norms(simulation.fields["u"], exact, 0.1).l2


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (lambda n: ks.box_mesh((0, 0), (1, 1), 8 * n, "boxes"), 1),
        (lambda n: ks.box_mesh((0, 0), (1, 1), 8 * n), 1),
        (lambda n: ks.box_mesh((0, 0), (1, 1), 3 * n, "boxes"), 3),
    ],
)
def test_tensors_in_place_time_and_fields_keep_the_order(mesh, degree):
    cells = ks.Species(
        diffusion=lambda u, v, x, t: [[u, (1 + x) * v / 5], [(1 + x) * v / 5, 1 + t]],
        sensitivity={"v": lambda v, y: [[1, -v], [2 * y, 0.5]]},
    )
    model = ks.Model({"u": cells}, {"v": ks.Signal(diffusion=[[2, -1], [-1, 1]], production=lambda u: u)})
    assert degree + 0.75 < orders([error_of(model, mesh(n), degree) for n in (1, 2)])[0] < degree + 1.4


@pytest.mark.parametrize("kind", ["species", "signals"])
@pytest.mark.parametrize(
    "mesh",
    ["lower=[-4, -4], upper=[4, 4], cells=64" + more for more in ("", ", pattern='boxes'")]
    + ["shape='disk', radius=4, cells=32"],
)
def test_a_block_spreads_along_fibres_and_keeps_its_sign(kind, mesh):
    """Its second moments grow by 2 D t: along the fibres at 30°, a hundred times as fast as across them.

    The limit that keeps the sign adds a little to the spread across.
    """
    moments = "integrals={along='u*(0.866025*x + y/2)^2', across='u*(0.866025*y - x/2)^2'}"
    time, block = "dt=0.025, end=0.25", "u='(abs(x) < 0.55)*(abs(y) < 0.55)'"
    case = typed_case(f"{kind}.u.diffusion={FIBRES}", block, mesh=mesh, time=time, output=moments)
    simulation = case.simulation()
    rows = simulation.run(case.end)
    assert column(rows, "u_min").min() >= 0 and simulation.guarantees()["u ≥ 0"]
    assert column(rows, "u_mass") == pytest.approx(rows[0]["u_mass"], rel=1e-12)
    along, across = ((rows[-1][key] - rows[0][key]) / rows[0]["u_mass"] for key in ("along", "across"))
    assert along == pytest.approx(0.5, rel=0.01) and 0 <= across - 0.005 < 0.02 * along


def test_in_three_dimensions_the_covariance_grows_by_twice_the_tensor():
    tensor = np.array([[1, 0.3, -0.2], [0.3, 0.6, 0.1], [-0.2, 0.1, 0.8]])
    scheme = ks.VertexScheme(
        ks.Model({"u": ks.Species(diffusion=tensor)}), ks.box_mesh([-4] * 3, [4] * 3, 16, "boxes")
    )
    simulation = ks.Simulation(scheme, {"u": lambda x, y, z: np.exp(-(x**2 + y**2 + z**2))}, dt=0.05)
    simulation.run(0.1)
    places, amounts = scheme.density_graph.positions, values(simulation) * simulation.volumes("u")
    assert (places.T * amounts) @ places / amounts.sum() == pytest.approx(
        np.eye(3) / 2 + 0.2 * tensor, abs=2e-3
    )


@pytest.mark.parametrize("scheme", ["", "degree=2"])
def test_a_multiple_of_the_identity_is_that_number(scheme):
    model = "species.u={diffusion=%s, sensitivity.v=%s, velocity=['y', 0]}, "
    model += "signals.v={diffusion=%s, production='u'}"
    by_matrix, by_number = (
        solved(
            model % terms, "u='2 + x*y', v='x'", mesh=SQUARE, scheme=scheme, time="dt=0.01, end=0.1, order=2"
        )
        for terms in (tuple(f"[[{d}, 0], [0, {d}]]" for d in (2, 3, 0.5)), (2, 3, 0.5))
    )
    assert values(by_matrix) == pytest.approx(values(by_number), rel=1e-3 if scheme else 1e-8)


@pytest.mark.parametrize("scheme", ["", "degree=3"])
def test_layers_that_follow_the_cells_conduct_in_series(scheme):
    model = "signals.u={tau=0, diffusion=[['if(x < 0.5, 1, 0.01)', 0], [0, 1]], boundary={1=1, 2=0}}"
    model += ", signals.w={}"
    simulation = typed_case(model, "w=0", mesh=SQUARE + ", pattern='boxes'", scheme=scheme).simulation()
    assert simulation.sample("u", [(0.75, 0.5)])[0] == pytest.approx(25 / 50.5, rel=1e-8)
    assert not simulation.notes


def test_a_jump_inside_the_cells_gets_a_note():
    model = "species.u.diffusion=[['if(x < 0.43, 1, 0.01)', 0], [0, 1]]"
    assert said(typed_case(model, "u=1", mesh=SQUARE).simulation(), "jumps inside cells")


CIRCLES = "[['0.01 + y^2/(x^2 + y^2 + 1e-9)', '-x*y/(x^2 + y^2 + 1e-9)'], "
CIRCLES += "['-x*y/(x^2 + y^2 + 1e-9)', '0.01 + x^2/(x^2 + y^2 + 1e-9)']]"


@pytest.mark.parametrize(
    ("mesh", "scheme"),
    [("shape='disk', cells=12", ""), ("lower=[-1, -1], upper=[1, 1], cells=5", "degree=2")],
)
def test_diffusion_along_curved_fibres_has_no_growing_mode(mesh, scheme):
    state = ks.steady_state(typed_case(f"species.u.diffusion={CIRCLES}", "u=1", mesh=mesh, scheme=scheme))
    assert state.unstable == 0 and state.eigenvalues[0].real < -0.05


def test_fibres_may_be_given_as_functions():
    mesh = ks.box_mesh((0, 0), (1, 1), 8)
    angle = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(3 * fd.SpatialCoordinate(mesh)[0])

    def run(angle):
        def tensor(u, x):
            along = fd.as_vector([fd.cos(angle(x)), fd.sin(angle(x))])
            return u * (fd.outer(along, along) + fd.Identity(2) / 10)

        simulation = ks.Simulation(
            ks.VertexScheme(ks.Model({"u": ks.Species(diffusion=tensor)}), mesh),
            {"u": lambda x, y: 1 + y},
            0.01,
        )
        simulation.run(0.05)
        assert not simulation.notes
        return values(simulation)

    assert run(lambda x: angle) == pytest.approx(run(lambda x: 3 * x), rel=1e-9)


def test_fibres_that_a_field_turns_too_sharply_stop_the_run():
    turned = "[['0.01 + cos(a)^2', 'cos(a)*sin(a)'], ['cos(a)*sin(a)', '0.01 + sin(a)^2']]"
    model, mesh = f"species.u.diffusion={turned}, signals.a.diffusion=0", SQUARE.replace("8", "10")
    case = typed_case(
        model, "u='1 + x/2 + y/2', a='2*pi + sin(2*pi*x)'", mesh=mesh, time="dt=0.1, end=99, tolerance=1e-2"
    )
    simulation = case.simulation()
    with pytest.raises(ks.SolverError, match="sharpens u"):
        simulation.run(99)
    assert values(simulation).max() < 2 and said(simulation, "amplifies some ripples")


def test_an_absorbing_boundary_keeps_the_threshold_of_growth():
    """The principal eigenvalue of −∇·D∇ is 15.03, by degree 4 and by plain differences."""
    model = (
        "species.u={diffusion=[[1, 0.9], [0.9, 1]], growth='15.5*u*(1 - u)', boundary={1=0, 2=0, 3=0, 4=0}}"
    )
    mesh = "lower=[0, 0], upper=[1, 1], cells=24"
    simulation = solved(
        model, "u='sin(pi*x)*sin(pi*y)/1e4'", mesh=mesh, time="dt=0.01, end=2, tolerance=1e-3"
    )
    before = simulation.diagnostics["u_mass"]
    assert np.log(simulation.run(3)[-1]["u_mass"] / before) == pytest.approx(15.5 - 15.03, abs=0.15)


@pytest.mark.parametrize("periodic", ["[]", "['x', 'y']"])
@pytest.mark.parametrize(("cells", "is_missed"), [(11, True), (96, False)])
def test_an_oblique_instability_that_the_mesh_misses_is_noted(cells, is_missed, periodic):
    model = "species.u={diffusion=[[0.505, 0.495], [0.495, 0.505]], sensitivity.v=0.09}, "
    model += "signals.v={tau=0, production='u', decay=1}"
    mesh = f"lower=[0, 0], upper=[20, 20], cells={cells}, pattern='boxes', periodic={periodic}"
    simulation = typed_case(model, "u=1", mesh=mesh).simulation()
    assert bool(missed_instability(simulation.system, simulation.past.state, 0)) == is_missed


def test_a_wave_that_does_not_fit_a_periodic_box_is_not_missed():
    """The best wave that fits, k = (1, −1), has the rate −0.3 + 0.4 · 2/3."""
    model = "species.u={diffusion=[[1, 0.6], [0.6, 0.5]], sensitivity.v=0.4}, "
    model += "signals.v={tau=0, production='u', decay=1}"
    mesh = "lower=[0, 0], upper=['2*pi', '2*pi'], cells=16, periodic=['x', 'y']"
    simulation = typed_case(model, "u=1", mesh=mesh).simulation()
    assert not missed_instability(simulation.system, simulation.past.state, 0)


@pytest.mark.parametrize(
    ("matrix", "turns"),
    [("[[1, 0], [0, 0.7]]", False), ("[[1, 0], [0, 1]]", True), ("[[1, -2], [2, 1]]", True)],
)
def test_a_matrix_with_axes_takes_its_symmetry_from_a_disk(matrix, turns):
    model = f"species.u.sensitivity.v={matrix}, signals.v={{production='u', decay=1}}"
    simulation = typed_case(model, "u=1, v=1", mesh="shape='disk', cells=12").simulation()
    assert Symmetries(simulation.system, is_anchored=False).are_turns == turns


def test_stable_plane_waves_do_not_vouch_for_the_walls():
    """Between walls, this state has the eigenvalues 0.34 ± 1.15i."""
    model = "species.u.sensitivity.v=[[0.9, -8], [8, 0.9]], signals.v={production='u', decay=1}"
    simulation = typed_case(model, "u=1, v=1", mesh="lower=[0, 0], upper=[5, 5], cells=8").simulation()
    assert "may still grow along a wall" in stability_verdict(simulation).lines()[-1]


@pytest.mark.parametrize("scheme", ["", "name='dg', flux='centred'"])
def test_cells_swim_at_an_angle_to_the_gradient(scheme):
    simulation = solved(
        "species.u={diffusion=0.3, sensitivity.v=[[0, -1], [1, 0]]}, signals.v.diffusion=0",
        "u='exp(-2*(x^2 + y^2))', v='9 + x + y/2'",
        mesh="lower=[-4, -4], upper=[4, 4], cells=48, pattern='boxes'",
        scheme=scheme,
        time="dt=0.1, end=0.5",
    )
    centre = [
        simulation.integral(term) / simulation.integral("u")
        for term in (lambda u, x: u * x, lambda u, y: u * y)
    ]
    assert centre == pytest.approx([-0.25, 0.5], rel=2e-3)


def test_the_dispersion_relation_depends_on_the_direction():
    """With tau = 0, σ = k² (χ/(1 + k²) − n·D n). So only waves across the fibres grow."""
    model = (
        f"species.u={{diffusion={FIBRES}, sensitivity.v=0.04}}, signals.v={{tau=0, production='u', decay=1}}"
    )
    simulation = typed_case(model, "u=1", mesh=SQUARE).simulation()
    theory = ks.LinearStability(simulation.scheme.model, {"u": 1})
    assert theory.direction == pytest.approx((-0.5, 0.75**0.5), abs=1e-3)
    assert theory.instability().fastest_rate == pytest.approx(0.01, rel=1e-3)
    along_x = ks.LinearStability(simulation.scheme.model, {"u": 1}, direction=(2, 0))
    assert along_x.instability() is None and along_x.growth_rate(1) == pytest.approx(0.02 - 0.7525)
    assert "Waves grow fastest along (-0.5, 0.866)" in " ".join(stability_verdict(simulation).lines())


@pytest.mark.parametrize(
    "sensitivity",
    [
        "[[4, 0], [0, 4]]",
        "'4/(1 + abs(grad(v)))'",
        "'4*tanh(abs(grad(v)))/abs(grad(v))'",
        "[['4/(1 + abs(grad(v)))', 0], [0, 4]]",
    ],
)
def test_a_uniform_state_has_the_eigenvalues_of_the_sensitivity_at_no_gradient(sensitivity):
    model = "species.u={sensitivity.v=%s, growth='u*(1 - u)/9'}, signals.v={production='u', decay=1}"
    mesh = "lower=[0, 0], upper=[3, 2], cells=8"
    found, expected = (
        ks.steady_state(typed_case(model % term, "u=1, v=1", mesh=mesh)) for term in (sensitivity, 4)
    )
    assert expected.unstable and found.eigenvalues[:2] == pytest.approx(expected.eigenvalues[:2], rel=1e-6)


def test_the_slowest_mode_of_a_periodic_square():
    mesh = "lower=[0, 0], upper=[1, 1], cells=5, pattern='boxes', periodic=['x', 'y']"
    case = typed_case(f"species.u.diffusion={FIBRES}", "u=1", mesh=mesh, scheme="degree=5")
    expected = -4 * np.pi**2 * min(np.array(k) @ eval(FIBRES) @ k for k in [(0, 1), (1, -1), (1, -2)])
    assert ks.steady_state(case).eigenvalues[0].real == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("species", "scheme", "message"),
    [
        ("diffusion=[[1, 0.5], [0.4, 1]]", "", "must be symmetric"),
        ("diffusion=[[1, 'x'], ['y', 1]]", "", "must be symmetric"),
        ("diffusion=[[1, 2], [2, 1]]", "", "has the eigenvalue -1"),
        ("diffusion=[[1, '2*x'], ['2*x', 1]]", "", "diffusion: is not positive semidefinite at x = 0.5"),
        ("diffusion=[[1, 0], [0]]", "", "a row and a column for each direction"),
        ("diffusion=[[1, 0, 0], [0, 1, 0], [0, 0, 1]]", "", "has 3 rows, on a 2D mesh"),
        ("growth=[[1, 0], [0, 1]]", "", "Only a diffusion or a sensitivity"),
        ("diffusion=[[1, 0], [0, 2]]", "name='dg'", "Use the vertex scheme"),
    ],
)
def test_bad_input_is_refused(species, scheme, message):
    with pytest.raises(ks.InputError, match=message):
        typed_case(f"species.u={{{species}}}", "u=1", mesh=SQUARE, scheme=scheme).simulation()


def test_a_tensor_is_printed():
    assert str(ks.Model({"u": ks.Species(diffusion=[[2, 1], [1, 3]])})) == "∂t u = ∇·(((2, 1), (1, 3)) ∇u)"


@pytest.mark.parametrize(("axis", "is_thin"), [("x", False), ("y", True)])
def test_a_front_is_judged_by_the_diffusion_across_it(axis, is_thin):
    model = "species.u={diffusion=[[0.01, 0], [0, 1e-4]], growth='u*(1 - u)'}"
    mesh = "lower=[0, 0], upper=[1, 1], cells=20"
    simulation = solved(model, f"u='1*({axis} < 0.2)'", mesh=mesh, time="dt=0.1, end=3")
    assert bool(said(simulation, "a front of u")) == is_thin


def test_no_mesh_is_advised_for_backward_diffusion_along_one_direction():
    model = "signals.v={diffusion=[[1, 0.9], [0.9, 1]], signed=true, production='-0.5*laplacian(v)'}"
    simulation = typed_case(model, "v=1", mesh=SQUARE).simulation()
    assert "no mesh can show" in str(missed_instability(simulation.system, simulation.past.state, 0))


@pytest.mark.parametrize(("pattern", "is_missed"), [("alternating", False), ("boxes", True)])
def test_a_wave_is_not_missed_if_the_mesh_has_its_eigenvalue(pattern, is_missed):
    """Theory has the rate 0.00132, and the alternating triangles have the eigenvalue 0.00126."""
    model = "species.u={diffusion=[[0.505, 0.495], [0.495, 0.505]], sensitivity.v=0.02}, "
    model += "signals.v={tau=0, production='u', decay=1}"
    mesh = f"lower=[0, 0], upper=[20, 20], cells=16, pattern='{pattern}', periodic=['x', 'y']"
    simulation = typed_case(model, "u=1", mesh=mesh).simulation()
    assert bool(missed_instability(simulation.system, simulation.past.state, 0)) == is_missed
