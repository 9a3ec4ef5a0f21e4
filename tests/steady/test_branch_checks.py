"""Invasions, slow reactions and the ends of branches; and the notes of a diagram that may lack something."""

import numpy as np
import pytest
from steady_cases import diagram, found, interval
from support import said, typed_case

import ks_firedrake as ks
from ks_firedrake.continuation import events, explorer, junctions


def one_equation(rate, start=0, signed="true"):
    model = f"parameters={{p=0}}, signals.a={{production='{rate}', signed={signed}}}"
    return typed_case(model, f"a={start}", mesh="cells=2")


def last_row(result, branch):
    return {name: column[result.rows(branch)[-1]] for name, column in result.table.items()}


def assert_no_doubt(result):
    assert result.complete and not result.notes, str(result)


def test_a_predator_invades_and_then_oscillates():
    model = (
        "parameters={K=1}, species.n={growth='n*(1 - n/K) - n*p/(1 + n)'}, "
        "species.p={growth='n*p/(1 + n) - p/3'}"
    )
    result = diagram(typed_case(model, "n=0.4, p=0", mesh="cells=30"), "K", [0.4, 2.2])
    assert_no_doubt(result)
    assert found(result, "branch") + found(result, "hopf", 1) == pytest.approx([0.5, 2], rel=1e-5)
    rows = result.rows(1)
    np.testing.assert_allclose(
        result.table["p_max"][rows], 1.5 - 0.75 / result.table["value"][rows], atol=1e-5
    )


def test_an_infection_invades_a_habitat_with_hostile_ends():
    """The infected leave through the ends, so the threshold is D·π² = the net growth rate."""
    model = (
        "parameters={D=1}, species.S={diffusion=1e3, growth='1e6 - S - 3e-6*S*I'}, "
        "species.I={diffusion='D', growth='3e-6*S*I - I', boundary={1=0, 2=0}}"
    )
    result = diagram(typed_case(model, "S=1e6, I=0", mesh="cells=3", scheme="degree=5"), "D", [0.25, 0.15])
    assert_no_doubt(result)
    assert found(result, "branch") == pytest.approx([2 / np.pi**2], rel=1e-5) and len(result.branches) == 2
    end = last_row(result, 1)
    assert end["I_max"] > 1e4 and (end["value"], end["unstable"]) == (0.15, 0)


def test_a_washout_is_the_same_point_on_both_branches():
    """The population of a river is lost at c² = 4 (1 − π²/L²), where the empty state becomes stable."""
    model = "parameters={c=1}, species.u={velocity=['c'], growth='u*(1 - u)', boundary={1=0, 2=0}}"
    result = diagram(typed_case(model, "u='sin(pi*x/10)'", mesh=interval(10, 50)), "c", [1.7, 2.1])
    assert_no_doubt(result)
    assert found(result, "branch") == pytest.approx([2 * (1 - np.pi**2 / 100) ** 0.5], rel=5e-3)


def test_an_invader_whose_eigenvalue_overtakes_a_slow_one():
    model = "parameters={b=0}, species.s.growth='0.01 - 0.01*s - b*s*i', species.i.growth='b*s*i - 50*i'"
    result = diagram(
        typed_case(model, "s=1, i=0", mesh="lower=0, upper=0.01, cells=1"), "b", [0, 1000], depth=0
    )
    assert found(result, "branch") == pytest.approx([50], rel=2e-6)


def test_a_branch_that_only_tends_to_the_end_of_the_range():
    """p = a·exp(−a) has a fold at 1/e, and then falls towards 0 for ever."""
    case = one_equation("p*exp(a) - a").changed(["mesh.upper=[0.01]"])
    result = diagram(case, "p", [0, 1])
    assert_no_doubt(result)
    assert found(result, "fold") == pytest.approx([1 / np.e]) and "it tends to p = 0" in str(result)


def test_an_invasion_without_diffusion_follows_the_uniform_branch():
    model = "parameters={r=0}, species.u={diffusion=0, growth='u*(r - u)'}"
    result = diagram(typed_case(model, "u=0", mesh="cells=20"), "r", [-1, 1.1])
    assert found(result, "branch") == pytest.approx([0] * 21, abs=1e-6) and len(result.branches) == 2
    assert last_row(result, 1)["u_min"] == pytest.approx(1.1) and said(result, "nothing couples the nodes")


def test_both_halves_of_the_empty_branch_leave_an_extinction_at_the_parameter_0():
    model = "parameters={r=1}, species.u.growth='r*u - u^2'"
    result = diagram(typed_case(model, "u=1", mesh="cells=8"), "r", [1, -1])
    assert_no_doubt(result)
    ends = sorted(
        (last_row(result, branch)["value"], last_row(result, branch)["unstable"]) for branch in (1, 2)
    )
    assert ends == [(-1, 0), (1, 1)]


def test_a_saturating_loss_is_not_extrapolated_away():
    """From above, the infected seem to die out at b = 1. The treatment acts only on the last few."""
    model = "parameters={b=5}, species.u.growth='b*u*(1 - u/1e8) - u - 2*u/(1 + u/10)'"
    result = diagram(typed_case(model, "u=8e7", mesh="cells=2"), "b", [5, 0.5])
    assert_no_doubt(result)
    infected = np.geomspace(1e4, 1e5, 1001)
    fold = ((1 + 2 / (1 + infected / 10)) / (1 - infected / 1e8)).min()
    assert [point.kind for point in result.points] == ["fold", "branch"]
    assert [point.value for point in result.points] == pytest.approx([fold, 3], rel=1e-6)


def test_the_folds_of_an_ignition_far_below_the_hot_state():
    model = "parameters={d=1}, signals.u={production='d*exp(u/(1 + u/20))', decay=1}"
    result = diagram(typed_case(model, "u='exp(20)'", mesh="cells=2"), "d", [1, 0])
    assert_no_doubt(result)
    u = np.sort(np.roots([1 / 400, 0.1 - 1, 1]))[::-1]
    assert [point.kind for point in result.points] == ["fold", "fold"]
    assert [point.value for point in result.points] == pytest.approx(u / np.exp(u / (1 + u / 20)), rel=1e-5)
    assert result.branches[0].ending == "it reaches d = 0, where u is 0"


def test_two_species_invade_at_once():
    model = (
        "parameters={r=0}, species.u={growth='u*(r - 1 - u - w/2)'}, species.w={growth='w*(r - 1 - w - u/2)'}"
    )
    result = diagram(typed_case(model, "u=0, w=0", mesh="cells=2"), "r", [0, 1.15])
    assert_no_doubt(result)
    ends = sorted(
        tuple(last_row(result, branch)[name] for name in ("u_max", "w_max")) for branch in (1, 2, 3)
    )
    np.testing.assert_allclose(ends, [(0, 0.15), (0.1, 0.1), (0.15, 0)], atol=1e-9)


@pytest.mark.quick
def test_a_toggle_switch_whose_reactions_are_far_slower_than_diffusion():
    model = (
        "parameters={a=1}, species.u={diffusion=8, growth='6e-4*(a/(1 + w^2) - u)'}, "
        "species.w={diffusion=8, growth='6e-4*(a/(1 + u^2) - w)'}"
    )
    result = diagram(typed_case(model, "u=0.9, w=0.9", mesh=interval(2, 20)), "a", [1.7, 2.5])
    assert_no_doubt(result)
    assert [(point.kind, point.value) for point in result.points] == [("branch", pytest.approx(2, rel=1e-5))]
    ends = [last_row(result, branch) for branch in (1, 2)]
    assert sorted(end["u_max"] for end in ends) == pytest.approx([0.5, 2]) and not any(
        end["unstable"] for end in ends
    )


def test_a_slow_mode_crosses_beside_very_stiff_ones():
    """Swift and Hohenberg's equation, with stiff stand-ins for its Laplacians."""
    helper = "tau=0, decay=1, signed=true"
    smoothed = helper + ", diffusion=1e-6, boundary={1=0, 2=0}"
    model = (
        "parameters={lam=0}, "
        "signals.u={diffusion=0, signed=true, production='lam*u + 2*u^3 - u^5 - w - (q - w)/1e-6'}, "
        f"signals.w={{{helper}, diffusion=0, production='u + (v - u)/1e-6'}}, "
        f"signals.v={{{smoothed}, production='u'}}, signals.q={{{smoothed}, production='w'}}"
    )
    result = diagram(typed_case(model, "u=0", mesh=interval(12.06, 201)), "lam", [0.005, 0.012], 0)
    wave = (2 * np.sin(2 * np.pi / 201) / 0.06) ** 2
    assert found(result, "branch") == pytest.approx([(1 - wave) ** 2], rel=1e-3)


def test_receptors_that_stay_in_place_have_no_bifurcation():
    model = (
        "parameters={D=1}, species.L={diffusion='D', growth='C - L*R'}, "
        "species.R={diffusion=0, growth='C - L*R'}, species.C={diffusion=0, growth='L*R - C'}"
    )
    result = diagram(typed_case(model, "L='4*x', R='1 + 0.5*cos(pi*x)', C=0", mesh="cells=20"), "D", [1, 2])
    assert_no_doubt(result)
    assert not result.points and not result.table["unstable"].any()


def test_a_hopf_point_between_a_fast_and_a_slow_field():
    """The pair is complex only within 1e-4 of the point, and is two real eigenvalues on both sides."""
    model = (
        "parameters={p=0}, signals.a={production='(p - 0.53)*a - b - a^3', signed=true, diffusion=0.1}, "
        "signals.b={production='2.5e-9*a', signed=true}"
    )
    (point,) = diagram(typed_case(model, "a=0, b=0", mesh="cells=2"), "p", [0.1, 1], 0).points
    assert point.kind == "hopf" and (point.value, point.frequency) == pytest.approx((0.53, 5e-5), rel=1e-4)


@pytest.mark.quick
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("lowest", "ending"),
    [(0, "it reaches h = 0, where u is 0"), (-0.1, "and beyond that it would be negative")],
)
def test_a_harvested_population_ends_at_0(lowest, ending):
    case = typed_case("parameters={h=0}, species.u={growth='u*(1 - u) - h'}", "u=1", mesh="cells=4")
    result = diagram(case, "h", [lowest, 0.5])
    assert_no_doubt(result)
    assert found(result, "fold") == pytest.approx([0.25]) and ending in result.branches[0].ending
    assert (last_row(result, 0)["value"], last_row(result, 0)["u_max"]) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.parametrize("rate", ["p^2 - a", "a*(p - a)"])
def test_a_field_that_vanishes_just_at_the_end_of_the_range(rate):
    result = diagram(one_equation(rate, 1, "false"), "p", [1, 0])
    assert_no_doubt(result)
    assert result.branches[0].ending.startswith("it reaches p = 0") and len(result.table["value"]) < 150
    assert last_row(result, 0)["a_max"] == 0


def test_a_narrow_window_is_found_where_no_parabola_fits():
    result = diagram(one_equation("(0.002 - sqrt(1e-8 + (p - 0.537)^2))*a - a^3"), "p", [0.1, 1], 0)
    assert found(result, "branch") == pytest.approx(
        0.537 + np.array([-1, 1]) * (4e-6 - 1e-8) ** 0.5, rel=1e-5
    )


def test_a_point_just_after_a_branch_point_is_found():
    model = "parameters={r=0}, species.u={growth='u*(r - 1 - u)'}, species.w={growth='w*(u - 0.001 - w)'}"
    result = diagram(typed_case(model, "u=0, w=0", mesh="cells=2"), "r", [0.5, 1.5])
    assert found(result, "branch") == pytest.approx([1, 1.001], rel=1e-6)


def test_the_depth_is_noted_until_a_resumed_diagram_goes_deeper(tmp_path):
    case = one_equation("a*(p - 0.5 - a)")
    shallow = diagram(case, "p", [0.2, 1], 0, folder=tmp_path)
    assert shallow.complete and said(
        shallow, "p = 0.5 of branch 0 were not followed. For those, set depth = 1"
    )
    assert_no_doubt(diagram(case, "p", [0.2, 1], 1, folder=tmp_path, resume=True))


@pytest.mark.parametrize(
    ("module", "limits", "note"),
    [
        (explorer, {"_MOST_STEPS": 15}, "not every branch could be followed to its end"),
        (explorer, {"_MOST_BRANCHES": 2}, "only 2 branches were followed"),
        (events, {"_MOST_SAMPLES": 2, "_SAMPLES_PER_CROSSING": 0}, "may be misplaced or missing"),
    ],
)
def test_each_limit_leaves_a_note(module, limits, note, monkeypatch, tmp_path):
    for name, value in limits.items():
        monkeypatch.setattr(module, name, value)
    result = diagram(one_equation("a*(p - 0.5 - a)"), "p", [0.2, 1], folder=tmp_path)
    assert said(result, note) and not ks.load_branches(tmp_path).complete
    assert str(result).endswith("the diagram is incomplete")


def test_a_change_of_stability_that_no_point_explains_is_noted():
    """The eigenvalue is hardly above the round-off of diffusion, so its crossing cannot be located."""
    result = diagram(one_equation("3e-13*(p - 0.5)*a - a^3"), "p", [0.1, 1], 0)
    assert set(result.table["unstable"]) == {0, 1}
    assert said(result, "no listed point explains that") and not result.complete


def test_a_half_of_a_branch_that_is_not_found_is_noted():
    result = diagram(one_equation("a*(p - 0.5 - a) + 1e-30*a*sqrt(1e-50 - a)"), "p", [0.2, 1])
    assert said(result, "found only one half") and not result.complete


def test_the_parent_is_not_followed_again_as_a_new_branch(monkeypatch):
    def along_the_parent(equations, junction):
        way = junction.tangent / junction.tangent[-1]
        return [junctions.Direction(way, np.append(0 * way[:-1], 1), is_invasion=False)]

    monkeypatch.setattr(junctions, "directions", along_the_parent)
    result = diagram(one_equation("(a - p^2)*(p - 0.5 - a + p^2)", 0.04), "p", [0.2, 1])
    assert len(result.branches) == 1 and said(result, "found no branch that leaves") and not result.complete


def test_a_field_that_a_bound_holds_is_noted_once():
    model = "parameters={p=0}, signals.a={production='p - 10*x', decay=1, diffusion=0.01}"
    result = diagram(typed_case(model, "a=0", mesh="cells=40"), "p", [9, 6])
    assert sum("stops there" in note for note in result.notes) == 1, result.notes


@pytest.mark.parametrize("zero", [0, 273])
def test_a_narrow_pair_of_folds_is_found_in_celsius_and_in_kelvin(zero):
    case = one_equation(f"p - a + 2/(1 + exp(-5*(a - {zero + 37})))", start=zero + 1)
    fractions = (1 + np.array([-1, 1]) * 0.6**0.5) / 2
    right = zero + 37 + np.log(fractions / (1 - fractions)) / 5 - 2 * fractions
    assert found(diagram(case, "p", [zero + 1, zero + 100]), "fold") == pytest.approx(right, abs=2e-3)


def test_fields_that_feed_each_other_die_out_at_the_epidemic_threshold():
    model = (
        "parameters={b=4}, species.S.growth='0.1 - 0.1*S - b*S*I', "
        "species.E.growth='b*S*I - 0.6*E', species.I.growth='0.5*E - 1.1*I'"
    )
    result = diagram(typed_case(model, "S=0.3, E=0.1, I=0.05", mesh="cells=8"), "b", [4, 0.5])
    assert found(result, "branch") == pytest.approx([0.6 * 1.1 / 0.5], rel=1e-5)
    assert len(result.branches) == 3


@pytest.mark.parametrize(
    ("rate", "folds", "last"),
    [
        ("min(p, 1) - a", [], (2, 1)),
        ("p - a + 2*max(0, a - 1) - 2*max(0, a - 1.5)", [1, 0.5], (2, 3)),
        ("p - a - 50*max(0, a - 1)", [], (2, 52 / 51)),
    ],
)
def test_a_branch_turns_the_corners_of_min_and_max(rate, folds, last):
    result = diagram(one_equation(rate), "p", [0, 2])
    assert_no_doubt(result)
    assert found(result, "fold") == pytest.approx(folds, abs=1e-4) and not found(result, "branch")
    assert (last_row(result, 0)["value"], last_row(result, 0)["a_max"]) == pytest.approx(last)


def test_a_branch_ends_where_an_integral_controller_reaches_0():
    model = "parameters={a=2}, compartments.E.rate='a - at(c, 1)'"
    model += ", signals.c={production=1, decay=1, boundary.1.flux='E'}"
    result = diagram(typed_case(model, "E=1, c=2", mesh="cells=10"), "a", [1.7, 0.2])
    assert_no_doubt(result)
    assert "E reaches 0 at a = 1," in result.branches[0].ending


@pytest.mark.parametrize(
    ("rate", "ends", "folds"),
    [("p - a*abs(1 - a)", [-0.1, 0.4], [0.25, 0]), ("min(max(2*a + p - 3, 0), 1) - a", [1, 4], [3, 2])],
)
def test_a_corner_is_turned_where_its_field_hardly_counts_in_the_arclength(rate, ends, folds):
    result = diagram(one_equation(rate), "p", ends)
    assert_no_doubt(result)
    assert found(result, "fold") == pytest.approx(folds, abs=1e-4) and len(result.points) == 2


def test_a_branch_passes_over_a_hump_that_is_narrow_against_the_range():
    """The species persists where 1.01·exp(−(p − 5)²) > 1."""
    case = typed_case(
        "parameters.p=0, species.u.growth='u*(1.01*exp(-(p - 5)^2) - 1 - u)'", "u=0", mesh="cells=2"
    )
    result, reach = diagram(case, "p", [0, 40]), np.log(1.01) ** 0.5
    assert_no_doubt(result)
    assert len(result.branches) == 2 and not found(result, "branch", 1)
    assert found(result, "branch") == pytest.approx([5 - reach, 5 + reach], rel=1e-4)
