import runpy

import firedrake as fd
import numpy as np
import pytest
import steady_cases
from steady_cases import CONVECTION, CROWDED, LAYER, LOGISTIC, MAINI, diagram, found, interval
from support import ROOT, on_two_ranks, said, typed_case

import ks_firedrake as ks

BETWEEN_ZEROS = "boundary={1=0, 2=0}"


def endings(result):
    return [branch.ending for branch in result.branches]


def one_equation(rate, start=0):
    return typed_case(
        f"parameters={{p=0}}, signals.a={{production='{rate}', signed=true}}", f"a={start}", mesh="cells=2"
    )


def test_the_fold_of_bratu_and_gelfand():
    model = f"parameters={{lam=1}}, species.u={{growth='lam*exp(u)', {BETWEEN_ZEROS}}}"
    result = diagram(typed_case(model, "u=0", mesh="cells=12", scheme="degree=5"), "lam", [1, 5])
    assert [each.kind for each in result.points] == ["fold"] and endings(result) == ["it reaches lam = 1"]
    assert result.points[0].value == pytest.approx(3.513830719, rel=1e-8)
    fold, unstable = result.points[0].row, result.table["unstable"]
    assert not unstable[: fold + 1].any() and (unstable[fold + 1 :] == 1).all()
    lower, upper = (result.state(0, 2, crossing).sample("u", None, 0.5) for crossing in (None, 2))
    assert (lower, upper) == pytest.approx((0.3289524, 2.8955313), rel=2e-5)


def test_hopf_points_of_the_brusselator():
    model = (
        "parameters={L=0.3}, "
        "species.a={diffusion='0.008/L^2', growth='2 - 6.45*a + a^2*b', boundary={1=2, 2=2}}, "
        "species.b={diffusion='0.004/L^2', growth='5.45*a - a^2*b', boundary={1=2.725, 2=2.725}}"
    )
    result = diagram(typed_case(model, "a=2, b=2.725", mesh="cells=20", scheme="degree=4"), "L", [0.3, 1.2])
    assert found(result, "hopf") == pytest.approx([0.5130199, 1.0260398], rel=3e-6)
    assert [each.frequency for each in result.points] == pytest.approx([2.139509] * 2, rel=3e-6)
    assert set(result.table["unstable"]) == {0, 2, 4}


def test_a_tubular_reactor_oscillates_between_two_hopf_points():
    """Heinemann and Poore's, with a flow through it. Runs say on which side of each it comes to rest."""
    moves = "diffusion=0.2, velocity=[1], boundary={1={flux=1}, 2='outflow'}"
    model = (
        f"parameters={{Da=0.1}}, species.c={{{moves}, growth='-Da*c*exp(25 - 25/T)'}}, "
        f"signals.T={{{moves}, production='2.5*(1 - T) + 0.5*Da*c*exp(25 - 25/T)'}}"
    )
    case = typed_case(model, "c=1, T=1", mesh="cells=50")
    result = diagram(case, "Da", [0.15, 0.2])
    first, second = found(result, "hopf")
    for value, is_stable in (
        (first - 2e-3, True),
        (first + 2e-3, False),
        (second - 2e-3, False),
        (second + 2e-3, True),
    ):
        case.assign({"Da": value})
        state = result.state(0, value)
        start = {"c": state.field("c"), "T": fd.assemble(1.0001 * state.field("T"))}
        rows = ks.Simulation(case.build_scheme(), start, dt=0.05, order=3).run(16)
        early, late = (np.ptp([row["c_mass"] for row in part]) for part in (rows[40:140], rows[-100:]))
        assert (late < early) == is_stable == (state.unstable == 0)


def test_close_points_and_a_closed_loop():
    result = diagram(
        typed_case(MAINI, "u=1, v=0.5", mesh=interval(4, 16), scheme="degree=5"), "chi", [11, 18]
    )
    assert found(result, "branch", 0) == pytest.approx([12.01153, 13.72682, 17.55338, 17.56564], rel=2e-6)
    assert result.branches[1].ending == "it closes a loop at chi = 12.01153"
    assert sum(branch.start == result.points[0].value for branch in result.branches) == 1
    assert found(result, "fold", 1) == pytest.approx([11.99381] * 2, rel=1e-5)
    assert sorted(found(result, "hopf", 1)) == pytest.approx([12.09238, 17.01457, 17.01457], rel=1e-4)
    assert min(found(result, "branch", 1)) == pytest.approx(14.56948, rel=1e-4)


def test_a_branch_that_is_known_is_not_followed_again():
    model = (
        "parameters={d=0.04}, species.w={diffusion='d', growth='w*(2 - u - 3*w)'}, "
        "species.u={diffusion='d + 3*w', sensitivity={w=-3}, growth='u*(5 - 3*u - w)'}"
    )
    result = diagram(typed_case(model, "u='13/8', w='1/8'", mesh="cells=150"), "d", [0.04, 0.015], depth=2)
    assert found(result, "branch") == pytest.approx([0.03278842, 0.02049456, 0.01944170], rel=2e-4)
    assert found(result, "fold") == pytest.approx([0.01922681] * 2, rel=2e-4) and len(result.branches) == 4


def test_a_range_may_end_where_a_total_begins_to_be_kept():
    model = (
        "parameters={s=0.1}, signals.v={production='u', decay=1}, "
        "species.u={diffusion='1/(1 + v^9)', sensitivity={v='9*v^8/(1 + v^9)^2'}, growth='s*u*(1 - u)'}"
    )
    result = diagram(
        typed_case(model, "u=1, v=1", mesh=interval("3*pi", 20), scheme="degree=5"), "s", [0.7, 0], 0
    )
    assert found(result, "branch") == pytest.approx([0.625, 0.551111, 0.470085, 0.265523, 0.169444], rel=5e-6)
    assert said(result, "so the range ends at 7e-07")


def test_mittelmanns_published_diagram():
    """The values are those of BifurcationKit's tutorial, with the same mesh width."""
    square = "lower=[0, 0], upper=[1, 1], cells=30, pattern='boxes'"
    case = typed_case("parameters={lam=0.25}, species.u={growth='10*(lam*exp(u) - u)'}", "u=1.6", mesh=square)
    result = diagram(case, "lam", [0.3, 0.26])
    assert found(result, "branch", 0) == pytest.approx([0.272555] * 2, rel=2e-5)
    assert len(result.branches) == 9 and found(result, "fold") == pytest.approx([0.278687] * 4, rel=2e-5)


@pytest.mark.parametrize(("unit", "length", "rate"), [(1e15, 1e-3, 1e-4), (1e-12, 1e4, 1e7)])
def test_a_branch_leaves_an_empty_state_in_any_units(unit, length, rate):
    terms = f"diffusion={rate * length**2}, growth='r*u*(1 - u/{unit})', {BETWEEN_ZEROS}"
    case = typed_case(
        f"parameters={{r=1}}, species.u={{{terms}}}", "u=0", mesh=interval(length, 8), scheme="degree=4"
    )
    result = diagram(case, "r", [5 * rate, 50 * rate])
    assert found(result, "branch") == pytest.approx(rate * np.pi**2 * np.array([1, 4]), rel=1e-5)
    # No density can follow the second mode, nor the first one downwards.
    assert (
        len(result.branches) == 2 and not result.notes and not result.table["unstable"][result.rows(1)].any()
    )
    onset = result.state(1, 1.01 * np.pi**2 * rate).sample("u", None, length / 2)
    assert onset == pytest.approx(3 * np.pi / 8 * 0.01 / 1.01 * unit, rel=2e-3)


def test_a_branch_ends_where_a_species_dies_out():
    model = (
        "parameters={a=0.2}, species.u={growth='u*(1 - u - 0.5*w)'}, species.w={growth='w*(1 - w - a*u)'}, "
        "signals.v={production='w', decay=1}"
    )
    result = diagram(typed_case(model, "u=0.6, w=0.8, v=1", mesh="cells=4"), "a", [0.2, 1.6])
    assert found(result, "branch") == pytest.approx([1], rel=1e-6) and result.branches[0].ending.startswith(
        "w dies"
    )
    for end, unstable in ((1.6, 0), (0.2, 1)):
        (row,) = np.flatnonzero((result.table["value"] == end) & (result.table["w_max"] == 0))
        assert result.table["unstable"][row] == unstable and result.table["u_min"][row] == pytest.approx(1)


def test_a_free_boundary_moves_along_a_branch():
    case = typed_case(
        "parameters={k=8}, signals.v={production='-k', boundary={1=1}}", "v=1", mesh="cells=100"
    )
    result = diagram(case, "k", [1, 20])
    k = result.table["value"]
    np.testing.assert_allclose(
        result.table["v_mass"], np.where(k < 2, 1 - k / 3, np.sqrt(2 / k) / 3), rtol=1e-3
    )
    assert k[-1] == 20 and not result.points


def test_what_happens_within_one_step_is_found():
    window = diagram(one_equation("(1e-4 - (p - 0.537)^2)*a - a^3"), "p", [0.1, 1], 0)
    assert found(window, "branch") == pytest.approx([0.527, 0.547], rel=1e-5)
    cusp = diagram(one_equation("p + 1e-3*(a - 1) - (a - 1)^3"), "p", [-1, 1])
    assert found(cusp, "fold") == pytest.approx(2 * (1e-3 / 3) ** 1.5 * np.array([1, -1]), rel=1e-4)
    opposite = (
        "parameters={p=0}, signals.a={production='(p - 0.5)*a', signed=true}, "
        "signals.b={production='(0.503 - p)*b', signed=true}"
    )
    swap = diagram(typed_case(opposite, "a=0, b=0", mesh="cells=2"), "p", [0.1, 1], 0)
    assert found(swap, "branch") == pytest.approx([0.5, 0.503])


def test_a_branch_that_cannot_go_on_says_why_and_the_others_go_on():
    result = diagram(one_equation("a*(p - 0.5 - a) + 1e-30*a*sqrt(0.2 - a)"), "p", [0.2, 1])
    assert endings(result)[0] == "it reaches p = 1" and "it reaches p = 0.2" in endings(result)
    (stuck,) = (each for each in endings(result) if "cannot go on" in each)
    assert (
        float(stuck.split("p = ")[1].split(":")[0]) == pytest.approx(0.7, abs=1e-5) and "not finite" in stuck
    )
    runaway = diagram(one_equation("1 + (p - 0.5)*a", 3), "p", [0.2, 1])
    assert endings(runaway)[0].startswith("it grows without bound near p = 0.49")


def test_a_total_varies_through_the_initial_data_on_a_disk():
    case = typed_case(
        "name='keller-segel', parameters={tau=0}", "parameters={m=3}, u='m'", mesh="shape='disk', cells=16"
    )
    result = diagram(case, "m", [4.2, 4.6])
    assert found(result, "branch") == pytest.approx([1 + 1.8411838**2] * 2, rel=3e-3)
    # All its turned copies are one branch, and turning is no instability.
    assert len(result.branches) == 2 and set(result.table["unstable"][result.rows(1)]) == {1}
    np.testing.assert_allclose(np.ptp(result.table["u_mass"] / result.table["value"]), 0, atol=1e-10)
    assert float(case.parameters["m"]) == 3


def test_a_ring_has_the_branches_of_half_its_length():
    half, ring = (
        diagram(typed_case(CROWDED, "u=0.2, v=0.2", mesh=mesh), "chi", [6, 7.2])
        for mesh in (interval(10, 50), interval(20, 100, ", periodic='x'"))
    )
    assert found(ring, "branch") == pytest.approx(found(half, "branch") * 2, rel=1e-7)
    assert found(ring, "fold") * 2 == pytest.approx(found(half, "fold"), rel=1e-7)
    assert found(half, "fold")[0] == pytest.approx(6.653806, rel=3e-4) and ring.table["unstable"][-1] == 0


def test_a_kernels_branch():
    model = (
        "parameters={a=1}, species.u={mobility='u*(1 - u)', sensitivity={w='a'}}, "
        "signals.w={production='u', kernel='1 - r', radius=1}"
    )
    result, k = (
        diagram(typed_case(model, "u=0.5", mesh=interval(6, 60, ", periodic='x'")), "a", [4, 4.5]),
        np.pi / 3,
    )
    assert found(result, "branch") == pytest.approx([2 * k**2 / (1 - np.cos(k))] * 2, rel=3e-3)
    assert result.table["u_max"][-1] > 0.6 and result.table["unstable"][-1] == 0


def test_convection_sets_in():
    case = typed_case(CONVECTION, "T='1 - y'", mesh=LAYER + ", cells=1", scheme="degree=4")
    result = diagram(case, "Ra", [600, 670])
    (onset,) = found(result, "branch")
    assert (
        onset == pytest.approx(27 * np.pi**4 / 4, rel=0.02) and endings(result) == ["it reaches Ra = 670"] * 3
    )
    rolls = result.rows(1)[2:]
    amplitudes = result.table["fluid_speed_rms"][rolls] ** 2 / (result.table["value"][rolls] - onset)
    assert not result.table["unstable"][rolls].any() and np.ptp(amplitudes) < 0.05 * amplitudes.mean()


def test_a_mesh_that_is_too_coarse_is_noted_and_ends_the_branch():
    model = "parameters={lam=1}, species.u={growth='lam*exp(u)', boundary={2=0}}"
    result = diagram(typed_case(model, "u=0", mesh=interval(1, 60, ", radial=3")), "lam", [1, 4])
    assert found(result, "fold")[:2] == pytest.approx([3.32199, 1.6642], rel=1e-2)
    assert said(result, "too coarse for u near x = 0") and "the mesh cannot follow it" in endings(result)[0]


def test_a_scheme_and_a_constant_of_its_initial_data():
    mean, mesh = fd.Constant(1), ks.box_mesh(0, np.pi, 8)
    scheme = ks.VertexScheme(ks.models.keller_segel(), mesh, degree=4)
    result = ks.branches(
        scheme, {"u": 1 * mean, "v": 1}, parameter=mean, range=(1, 3), depth=0, progress=False
    )
    assert found(result, "branch") == pytest.approx([2]) and float(mean) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("chy", [1, 2]), "Did you mean 'chi'"),
        (("chi", [1, 1]), "two different numbers"),
        (("chi", [1, np.inf]), "two different numbers"),
        (("chi", [1, 2], -1), "depth"),
        (("m", [1, 2]), "changes no conserved total"),
        ((None, [1, 2]), "needs a parameter"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ks.InputError, match=message):
        diagram(typed_case(LOGISTIC, "parameters={m=1}, u='m', v=1"), *arguments)


def test_two_ranks_agree_with_one(tmp_path):
    eigenvalues = steady_cases.for_any_ranks(tmp_path / "one")
    on_two_ranks(tmp_path, steady_cases.__file__, tmp_path / "two")
    for name, values in np.load(tmp_path / "two/eigenvalues.npz").items():
        np.testing.assert_allclose(values, eigenvalues[name], rtol=1e-6, err_msg=name)
    for name, count in (("ring", 2), ("square", 9)):
        one, two = (ks.load_branches(tmp_path / ranks / name) for ranks in ("one", "two"))
        assert endings(one) == endings(two) and len(one.branches) == count
        assert [each.value for each in two.points] == pytest.approx(
            [each.value for each in one.points], rel=1e-7
        )
        for branch in range(count):
            states = [each.state(branch, one.ends[1]) for each in (one, two)]
            first, second = (each.sample("u", None, states[0].arrays("u")[0]) for each in states)
            np.testing.assert_allclose(first, second, rtol=1e-6)


def test_a_weak_form():
    galerkin = runpy.run_path(ROOT / "demos/plain_galerkin.py")["Galerkin"]
    scheme = galerkin(ks.models.keller_segel(), ks.box_mesh(0, np.pi, 20))
    result = ks.branches(scheme, {"u": 1, "v": 1}, parameter="k1", range=(1.9, 2.05), progress=False)
    assert found(result, "branch") == pytest.approx([2], rel=3e-3)
    assert result.table["u_max"][-1] > 1.2 and result.table["unstable"][-1] == 0
    np.testing.assert_allclose(result.table["u_mass"], np.pi, rtol=1e-11)
