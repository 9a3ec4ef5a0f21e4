import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import scipy
from steady_cases import CONVECTION, CROWDED, LAYER, LOGISTIC, PLATEAU, RECEPTORS, SIGNAL, interval
from support import read_frames, read_rows, said, typed_case

import ks_firedrake as ks
from ks_firedrake.steady import rest, spectrum

RING = "lower=[-10], upper=[10], cells=200, periodic='x'"
# Upwind transport alone has a single mode, which no scaling makes well conditioned.
ONE_WAY = "species.u={diffusion=0, velocity=[1], growth='1 - u', boundary={1=1, 2='outflow'}}"
HOPF_PAIR = (
    "parameters={w=%g}, signals.a={production='0.3*a - w*b', signed=true}, "
    "signals.b={production='0.3*b + w*a', signed=true}, "
    "species.u={diffusion=1e-3, growth='u*(1 - u)'}"  # a hundred stable eigenvalues near 0
)


def steady(*tables, **more):
    return ks.steady_state(typed_case(*tables, **more))


@pytest.mark.quick
def test_a_flat_state_has_the_eigenvalues_of_linear_theory():
    model, initial = "name='keller-segel', parameters={k1=5}", "u='1 + 0.001*cos(0.3*pi*x)', v=1"
    state = steady(model, initial, mesh=interval(10, 30), scheme="degree=6")
    squares = (np.pi / 10 * np.arange(1, 20)) ** 2
    theory = [np.linalg.eigvals([[-k2, 5 * k2], [1, -1 - k2]]) for k2 in squares]
    assert state.unstable == 6 and state.residual < 1e-13 and not state.notes
    np.testing.assert_allclose(state.eigenvalues, np.sort([-1, *np.ravel(theory)])[::-1][:12], rtol=1e-6)
    assert state.diagnostics["u_max"] - state.diagnostics["u_min"] < 1e-10
    assert state.diagnostics["u_mass"] == pytest.approx(10, abs=1e-11)


@pytest.mark.parametrize(("cells", "degree"), [(400, 1), (80, 3)])
def test_a_state_may_be_empty_in_places(cells, degree):
    mesh = f"lower=[-2], upper=[2], cells={cells}"
    state = steady(
        "species.u={diffusion='u', external='x^2'}", "u='1/3'", mesh=mesh, scheme=f"degree={degree}"
    )
    (x,) = state.simulation.scheme.density_graph.positions.T
    assert np.abs(state.fields["u"].dat.data_ro - np.maximum(1 - x**2, 0)).max() < 1e-4
    assert state.diagnostics["u_min"] >= 0 and state.unstable == 0
    for exact in (-2, -6, -12):  # Legendre's
        assert np.abs(state.eigenvalues / exact - 1).min() < 0.06


@pytest.mark.parametrize("uptake", ["-8", "-8*(v > 0)"])
def test_a_dead_zone(uptake):
    state = steady(f"signals.v={{production='{uptake}', boundary={{1=1}}}}", "v=1", mesh="cells=200")
    (x,) = state.simulation.scheme.signal_graph.positions.T
    np.testing.assert_allclose(state.fields["v"].dat.data_ro, np.maximum(1 - 2 * x, 0) ** 2, atol=1e-12)
    assert state.eigenvalues[0] == pytest.approx(-4 * np.pi**2, rel=1e-3)
    assert len(state.notes) == said(state, "v has reached 0") == (uptake == "-8")


def test_a_dead_core_has_the_eigenvalues_of_its_living_shell():
    """At a distance s from the core, u ∝ s⁴. So a mode obeys Bessel's equation of order 5/2."""
    model = "species.u={growth='-100*sqrt(u)', boundary={1=1, 2=1}}"
    simulation = typed_case(model, "u=1", mesh="cells=100").simulation()
    simulation.run(1)
    for state in (steady(model, "u=1", mesh="cells=100"), ks.steady_state(simulation)):
        assert state.stability == "stable" and not state.notes
        assert state.eigenvalues[0].real == pytest.approx(-(5.76346**2) / 0.12, rel=3e-3)


@pytest.mark.parametrize(("cells", "stability"), [(50, "undecided"), (800, "stable")])
def test_a_mesh_that_saves_a_population_from_washout_says_so(cells, stability):
    """The growth rate 20 is below c²/4D = 25. Upwinding on 50 cells lowers that threshold to 13.4."""
    model = "species.u={diffusion=0.01, velocity=[1], growth='20*u*(1 - u)', boundary={1=0, 2='outflow'}}"
    state = steady(model, "u=0", mesh=f"cells={cells}", scheme="flux='upwind'")
    assert state.stability == stability and said(state, "washed out") == (cells == 50)


def test_an_unstable_state_needs_no_note_on_an_eigenvalue_of_0():
    state = steady("species.u.growth='u*(1 - u)', species.w.growth='-w^2'", "u=0, w=0", mesh="cells=4")
    assert state.stability == "unstable" and not state.notes


def test_a_standing_front_is_found_without_a_time_tolerance():
    """It is unstable, as the walls attract it: the rate is 24 exp(−10√2)."""
    front, mesh = "u='1/(1 + exp(x/sqrt(2)))'", "lower=-10, upper=10, cells=100"
    state = steady("species.u.growth='u*(1 - u)*(u - 0.5)'", front, mesh=mesh, time="dt=1, end=1")
    assert state.diagnostics["u_mass"] == pytest.approx(10) and state.unstable == 1
    assert state.eigenvalues[0].real == pytest.approx(24 * np.exp(-10 * 2**0.5), rel=0.02)


def test_thin_tails_leave_the_eigenvalues_alone():
    state = steady("species.u={external='30*x^2'}", "u=1", mesh="lower=[-2], upper=[2], cells=400")
    assert state.diagnostics["u_min"] < 1e-15
    np.testing.assert_allclose(state.eigenvalues[:4], -60 * np.arange(1, 5), rtol=5e-3)


@pytest.mark.quick
@pytest.mark.parametrize(("mobility", "level"), [("u", 1e-6), ("u*(1 - u)", 1 - 1e-4)])
def test_a_sediment_has_the_eigenvalues_of_its_whole_depth(mobility, level):
    # In a full layer, the holes settle upwards. Either way the tail falls to 1e-20 or less.
    state = steady(f"species.u={{mobility='{mobility}', external='50*x'}}", f"u={level}", mesh="cells=400")
    np.testing.assert_allclose(state.eigenvalues[:4], -625 - (np.pi * np.arange(1, 5)) ** 2, rtol=3e-3)
    assert state.stability == "stable" and not state.notes


@pytest.mark.parametrize("cells", [20, 200])
def test_slow_eigenvalues_stay_apart_and_complex_beside_fast_ones(cells):
    model = "species.u={growth='1e-7*(1 - 3.1*u + u^2*v)'}, species.v={growth='1e-7*(2.1*u - u^2*v)'}"
    state, exact = steady(model, "u=1.1, v=2", mesh=f"cells={cells}"), 1e-7 * np.roots([1, -0.1, 1])
    assert state.unstable == 2 and not state.notes
    assert np.all(np.abs(state.eigenvalues[:2] - exact) < state.uncertainties[:2])
    assert state.uncertainties[0] < 1e-9


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        ("species.u={growth='(u - 1)^2'}", "u=1.1"),  # Newton's method leaves an error of 1e-6
        ("species.u={growth='u*(1 - v)'}, species.v={growth='v*(u - 1)'}", "u=1.1, v=1"),
    ],
)
def test_a_real_part_of_zero_decides_nothing(model, initial):
    state = steady(model, initial, mesh="cells=10")
    assert state.stability == "undecided" and state.unstable == 0 and said(state, "do not settle")
    assert "steady state, not known to be stable" in str(state)


def test_a_defective_eigenvalue_is_no_reason_for_doubt():
    model = "species.a={growth='1 - a'}, species.b={growth='a - b'}, species.c={growth='b - c'}"
    state = steady(model, "a=1, b=1, c=1", mesh="cells=10")
    assert state.stability == "stable" and not state.notes
    assert np.all(np.abs(state.eigenvalues[:3] + 1) < state.uncertainties[:3])


@pytest.mark.parametrize("cells", [20, 200])
def test_an_elliptic_signal_may_make_an_eigenvalue_faster_than_any_term(cells):
    model = (
        "signals.u={production='w - u'}, "
        "signals.w={tau=0, diffusion=0, decay=1, production='1 + 1e7*(mean(u) - 1)'}"
    )
    state = steady(model, "u=1", mesh=f"cells={cells}")
    assert state.unstable == 1 and state.eigenvalues[0] == pytest.approx(1e7 - 1)


@pytest.mark.parametrize(("off", "ligand"), [(1, 2), (1e-9, 2), (1e8, 2), (1, 0)])
def test_immobile_receptors_keep_their_total_at_each_node(off, ligand):
    state = steady(RECEPTORS.replace("off=1", f"off={off}"), f"L='{2 * ligand}*x', R='1 + cos(pi*x)/2', C=0")
    (x,) = state.simulation.scheme.density_graph.positions.T
    free = max(np.roots([1, off + 1 - ligand, -off * ligand]))  # L + L/(L + off) is the total
    for name, fraction in (("R", off / (free + off)), ("C", free / (free + off))):
        expected = fraction * (1 + np.cos(np.pi * x) / 2)
        np.testing.assert_allclose(state.fields[name].dat.data_ro, expected, rtol=1e-6)
    assert state.stability == "stable" and not state.notes


@pytest.mark.parametrize(
    ("terms", "exact"),
    [
        ("boundary={1={flux=1}, 2={flux=-1}}", lambda x: 1.5 - x),
        ("growth=1, boundary.2.flux=-1", lambda x: 7 / 6 - x**2 / 2),
        ("growth='cos(pi*x)'", lambda x: 1 + np.cos(np.pi * x) / np.pi**2),
        ("growth='1e-9*(1 - u)', boundary={1={flux=1e-6}, 2={flux=-1e-6}}", None),
    ],
)
def test_a_total_whose_sources_cancel_over_the_domain(terms, exact):
    state = steady(f"species.u={{{terms}}}", "u=1")
    (x,) = state.simulation.scheme.density_graph.positions.T
    assert state.stability == "stable" and not state.notes
    assert state.eigenvalues[0] == pytest.approx(-(np.pi**2) if exact else -1e-9, rel=1e-3)
    assert not exact or np.abs(state.fields["u"].dat.data_ro - exact(x)).max() < 1e-4


def test_a_large_exchange_does_not_make_a_total_look_kept():
    """For a trace w of 0.1 in these units, the infection would hide the births and the deaths."""
    model = "species.u.growth='1 + x - u - 1e15*u*w', species.v.growth='1e15*u*w - v'"
    state = steady(model + ", species.w.growth='1e-16*v - w'", "u=1, v=0, w=0")
    assert state.diagnostics["u_mass"] == pytest.approx(1.5) and state.stability == "stable"


def test_an_exchange_at_a_wall_keeps_the_total():
    model = "species.a={growth='b', boundary.1.flux='-5*a*b'}"
    state = steady(model + ", species.b={growth='-b', boundary.1.flux='5*a*b'}", "a=0.5, b=0.5")
    assert state.diagnostics["a_mass"] + state.diagnostics["b_mass"] == pytest.approx(1, abs=1e-11)
    assert state.stability == "stable" and not state.notes


def test_totals_that_integrals_and_kernels_keep():
    model = "species.u={diffusion=0.01, growth='u*(integral(x^2*u)/integral(u) - x^2)'}"
    state = steady(model, "u=0.25", mesh="lower=[-2], upper=[2], cells=200")  # a Gaussian of variance 0.1
    assert state.diagnostics["u_max"] == pytest.approx((0.2 * np.pi) ** -0.5, rel=2e-3) and not state.notes
    np.testing.assert_allclose(state.eigenvalues[:3], [-0.2, -0.4, -0.6], rtol=3e-3)
    model = "species.u={diffusion=0, growth='w - u'}, signals.w={production='u', kernel='1 - r', radius=1}"
    state = steady(model, "u='1 + cos(pi*x/2)'", mesh=interval(4, 52, ", periodic='x'"))
    assert state.diagnostics["u_max"] == pytest.approx(1) and not state.notes
    assert state.eigenvalues[0] == pytest.approx(8 / np.pi**2 - 1, rel=0.01)


def test_sliding_is_no_instability():
    state = steady(CROWDED, PLATEAU, mesh=RING)
    assert state.diagnostics["u_max"] == pytest.approx(0.83135, rel=2e-3)
    assert state.diagnostics["u_mass"] == pytest.approx(4, abs=1e-11)
    assert state.eigenvalues[0].real < -1e-3 and not state.notes


def test_a_travelling_pattern_is_not_passed_off_as_steady():
    carried = CROWDED.replace("}}", "}, velocity=[0.01]}").replace("decay=1", "decay=1, velocity=[0.01]")
    with pytest.raises(ks.SolverError, match="travels once round the domain in a time of 2000"):
        steady(carried, PLATEAU, mesh=RING.replace("200", "100"))


def test_a_state_that_is_found_from_a_travelling_pattern_says_so():
    model, mesh = "species.u={diffusion=%g, velocity=[0.25]}", "cells=60, periodic='x'"
    state = steady(model % 1e-4, "u='1 + cos(2*pi*x)/2'", mesh=mesh)
    assert said(state, "travels once round the domain in a time of 4.")
    assert not steady(model % 0.1, "u='1 + cos(2*pi*x)/2'", mesh=mesh).notes


@pytest.mark.parametrize("growth", ["growth='4*exp(u)', boundary={1=0, 2=0}", "growth=1", "growth=1e-9"])
def test_where_there_is_none_it_says_so(growth):
    with pytest.raises(ks.SolverError, match="found no steady state"):
        steady(f"species.u={{{growth}}}", "u=0", mesh="cells=20")


def test_a_very_slow_decay_is_not_growth_without_bound():
    state = steady("species.u={growth='-1e-9*u'}", "u=1", mesh="cells=20")
    assert state.diagnostics["u_max"] < 1e-12 and state.eigenvalues[0] == pytest.approx(-1e-9, rel=1e-3)


@pytest.mark.parametrize("initial", ["u='1e6*(x < 1)', v='1e3*x'", "u='2*random()', v=0"])
def test_a_poor_start_gets_there(initial):
    case = typed_case(LOGISTIC.replace("chi=4", "chi=6"), initial, mesh=interval(10, 100))
    state = ks.steady_state(case)
    simulation = ks.Simulation(state.simulation.scheme, state.fields, dt=0.1, order=2)
    assert simulation.run(1)[-1]["u_max"] == pytest.approx(state.diagnostics["u_max"], rel=1e-9)
    assert state.diagnostics["u_max"] > 0.9


@pytest.mark.parametrize(("start", "nearest"), [(0.1, 0), (0.2, 0.3), (0.55, 0.3), (0.7, 1), (50, 1)])
def test_the_nearest_state_is_taken(start, nearest):
    state = steady("species.u={growth='u*(1 - u)*(u - 0.3)'}", f"u={start}", mesh="cells=4")
    assert state.diagnostics["u_max"] == pytest.approx(nearest, abs=1e-12)
    assert state.unstable == (nearest == 0.3)


@pytest.mark.parametrize(
    ("terms", "level"), [("growth='-u*mean(u)'", 0), ("mobility='u*(2 - u)', growth='1 + x'", 2)]
)
def test_a_state_at_a_bound_that_is_reached_slowly_or_by_force(terms, level):
    state = steady(f"species.u={{{terms}}}", "u='1 + x/2'", mesh="cells=10")
    assert state.diagnostics["u_min"] == state.diagnostics["u_max"] == level and not state.unstable


def test_a_field_that_does_not_move_has_one_eigenvalue_many_times():
    state = steady("species.u={diffusion=0, growth='u*(1 - u)'}", "u='0.9 + x/5'", mesh="cells=130")
    np.testing.assert_allclose(state.eigenvalues, [-1] * 6)
    assert steady("species.u={diffusion=0, growth='u*(1 - u)'}", "u=0", mesh="cells=130").unstable == 131


def test_a_total_that_fields_share_is_kept():
    model = "species.a={growth='3*b - a^2'}, species.b={growth='(a^2 - 3*b)/2'}"
    state = steady(model, "a='2*x', b=4")  # a + 2b = 9, and 3b = a²
    assert (state.diagnostics["a_max"], state.diagnostics["b_min"]) == pytest.approx((3, 3), rel=1e-11)
    assert state.eigenvalues[0] == pytest.approx(-7.5)


@pytest.mark.parametrize("frequency", [1e2, 1e6])
def test_an_unstable_pair_far_up_is_not_missed(frequency):
    state = steady(HOPF_PAIR % frequency, "a=0, b=0, u=1", mesh=interval(10, 200))
    assert state.unstable == 4
    np.testing.assert_allclose(
        state.eigenvalues[:4].real, np.repeat([0.3, 0.3 - np.pi**2 / 100], 2), rtol=1e-4
    )
    np.testing.assert_allclose(state.eigenvalues[:4].imag, frequency * np.array([1, -1, 1, -1]), rtol=1e-9)


def test_slepcs_options_work_or_are_refused(cli):
    Path("pair.toml").write_text(
        f"model = {{{HOPF_PAIR % 300}}}\ninitial = {{a=0, b=0, u=1}}\nmesh = {{lower=0, upper=10, cells=60}}"
    )
    command = ["steady", "pair.toml", "-o", "out", "--overwrite", "--no-plots"]
    cli(*command, "-eps_nev", 20, "-eps_ncv", 25, "-eps_tol", 1e-8)
    stored = json.loads(Path("out/steady.json").read_text())
    assert stored["unstable"] == 4 and len(stored["eigenvalues"]) >= 24
    assert stored["eigenvalues"][0] == pytest.approx([0.3, 300])
    for option in (["-eps_largest_real"], ["-st_type", "sinvert"], ["-eps_tol", 0.1], ["-eps_nev", "all"]):
        assert option[0] in cli(*command, *option, status=2).err


def test_each_copy_of_a_multiple_eigenvalue_counts():
    torus = "lower=[0, 0], upper=['2*pi', '2*pi'], cells=16, pattern='boxes', periodic=['x', 'y']"
    # The wavenumbers 0, 1, √2, 2 and √5 occur 1, 4, 4, 4 and 8 times.
    assert steady("species.u={growth='6*u*(1 - u)'}", "u=0", mesh=torus).unstable == 21


@pytest.mark.parametrize("kind", ["species.u={growth=", "signals.u={production="])
def test_a_flow_between_boundaries(kind):
    model = kind + "'%g*u*(1 - u)', diffusion=%g, velocity=[1], boundary={1=0, 2=0}}"
    state = steady(model % (14, 0.02), "u=0", mesh="cells=1000")
    np.testing.assert_allclose(state.eigenvalues[:3], 1.5 - 0.02 * (np.pi * np.arange(1, 4)) ** 2, atol=3e-3)
    assert not state.notes
    state = steady(model % (20, 0.005), "u=0", mesh="cells=600")
    np.testing.assert_allclose(state.eigenvalues[:3], -30 - 0.005 * (np.pi * np.arange(1, 4)) ** 2, rtol=0.02)
    assert said(state, "amplify a disturbance by many digits") and state.stability == "stable"


def test_a_flow_without_diffusion_leaves_the_stability_undecided():
    state = steady(ONE_WAY, "u=1", scheme="flux='upwind'", mesh="cells=200")
    assert said(state, "not to be trusted") and state.stability == "undecided"


def test_a_species_that_is_empty_or_full_still_diffuses():
    empty = steady("species.u={boundary={1=0, 2=0}}", "u=1", mesh="cells=100")
    assert empty.diagnostics["u_max"] == 0 and empty.eigenvalues[0] == pytest.approx(-(np.pi**2), rel=1e-3)
    full = steady(
        "species.u={mobility='u*(1 - u)', sensitivity={v=3}, growth='u*(1 - u)'}, " + SIGNAL, "u=1, v=1"
    )
    np.testing.assert_allclose(full.eigenvalues[:4], [-1, -1, -1 - np.pi**2, -1 - np.pi**2], rtol=2e-3)


def test_a_kernel():
    model = "species.u={sensitivity={w=3}}, signals.w={production='u', kernel='1 - r', radius=1}"
    state, k = steady(model, "u=1", mesh=interval(6, 300, ", periodic='x'")), np.pi / 3 * np.arange(1, 6)
    theory = np.sort(np.repeat(6 * (1 - np.cos(k)) - k**2, 2))[::-1]
    assert state.unstable == 6
    np.testing.assert_allclose(state.eigenvalues[:8], theory[:8], rtol=5e-3)


@pytest.mark.parametrize("inertia", [0, 0.5])
def test_convection_between_free_surfaces(inertia):
    model = CONVECTION.replace("fluid={", f"fluid={{inertia={inertia}, ")
    state = steady(model, "T='1 - y'", mesh=LAYER + ", cells=[2, 2]", scheme="degree=4")
    square = 1.5 * np.pi**2  # Rayleigh: (λ + k²)(inertia·λ + k²) = Ra/3
    theory = np.roots([inertia, (1 + inertia) * square, square**2 - 700 / 3]).max()
    assert state.unstable == 1 and state.eigenvalues[0] == pytest.approx(theory, rel=0.01)


def test_in_si_units():
    model = (
        "species.b={diffusion=2.5e-10, sensitivity={c=3e-7}}, "
        "signals.c={diffusion=9e-10, production='1e-19*b', decay=5e-3}"
    )
    state, k2 = steady(model, "b='1e14*(0.99 + 10*x)', c=0", mesh=interval(2e-3, 200)), (np.pi / 2e-3) ** 2
    theory = np.linalg.eigvals([[-2.5e-10 * k2, 3e7 * k2], [1e-19, -5e-3 - 9e-10 * k2]]).max()
    assert state.unstable == 1 and state.eigenvalues[0] == pytest.approx(theory, rel=1e-4)
    assert state.diagnostics["c_min"] == pytest.approx(2e-3, rel=1e-9)


def test_a_pattern_has_the_eigenvalues_of_its_full_matrices():
    state = steady(
        LOGISTIC.replace("chi=4", "chi=8").replace("decay=1", "decay=1, tau=0"),
        "u='1 + 0.8*cos(0.6*pi*x)'",
        mesh=interval(10, 150),
    )
    system = state.simulation.system
    y = system.vector(state.fields)
    matrices = (each.convert("dense").getDenseArray() for each in (system.jacobian(0, y), system.mass.copy()))
    exact = scipy.linalg.eigvals(*matrices)
    assert np.ptp(state.fields["u"].dat.data_ro) > 0.5
    np.testing.assert_allclose(
        state.eigenvalues.real[:6], np.sort(exact[np.isfinite(exact)].real)[::-1][:6], rtol=1e-7
    )


def test_without_slepc_small_problems_are_solved_and_large_ones_refused(monkeypatch):
    case = typed_case(CROWDED, PLATEAU, mesh=RING)
    by_slepc = ks.steady_state(case).eigenvalues
    monkeypatch.setattr(spectrum, "find_spec", lambda _: None)
    np.testing.assert_allclose(ks.steady_state(case).eigenvalues, by_slepc, rtol=1e-6)
    with pytest.raises(ks.InputError, match="3001 unknowns need SLEPc"):
        steady("species.u={}", "u=1", mesh="cells=3000")


def test_runs_leave_an_unstable_state_at_its_rate_and_return_to_a_stable_one():
    def rate_of_a_run(state, time):
        mode, scheme = state.mode(0), state.simulation.scheme
        start = {name: fd.assemble(field + 1e-5 * mode[name]) for name, field in state.fields.items()}
        simulation = ks.Simulation(scheme, start, dt=time / 40, order=3)
        simulation.run(time)
        distances = [fd.errornorm(state.fields["u"], each["u"]) for each in (start, simulation.fields)]
        return np.log(distances[1] / distances[0]) / time

    for amplitude, is_stable in ((0.1, False), (0.19, True)):
        bump = f"0.2 + {amplitude}*cos(0.1*pi*x) + {2 * amplitude**2}*cos(0.2*pi*x)"
        state = steady(CROWDED.replace("7.5", "6.72"), f"u='{bump}', v='{bump}'", mesh=interval(10, 60))
        assert state.diagnostics["u_max"] > 0.25 and (state.unstable == 0) == is_stable
        rate = state.eigenvalues[0].real
        assert rate_of_a_run(state, 1 / abs(rate)) == pytest.approx(rate, rel=2e-3)


def test_notes_say_what_is_in_doubt():
    spike = steady("species.u={external='3000*(x - 0.5)^2'}", "u=1", mesh="cells=40")
    assert said(spike, "the mesh is too coarse for u near x = 0.4")
    assert said(
        steady("species.u={growth='1000*u*(1 - u)'}", "u=0", mesh="cells=20"), "an unstable mode of u"
    )
    assert said(steady("species.u={growth='(u > 0.5) - u'}", "u=1"), "switch at a level of u")
    outflow = "species.u={diffusion=0, velocity=[1], growth=1, boundary.2='outflow'}"
    assert said(steady(outflow, "u=0"), "the eigenvalues may be the mesh's own")
    held = steady("signals.u={production='-1 - u'}", "u=1")
    assert said(held, "signed") and "held at a bound" in str(held)
    family = steady("species.s={growth='-s*i'}, species.i={growth='s*i - 2*i'}", "s=1, i=0")
    assert said(family, "do not settle the stability") and family.diagnostics["s_mass"] == pytest.approx(1)


def test_a_run_near_rest_is_told_what_is_unknown(monkeypatch):
    def nearest(*tables, **more):
        simulation = typed_case(*tables, **more).simulation()
        return rest.nearest_rest(simulation.system, simulation.present_state(), 0, {"u": 1.0}, within=0.5)

    far = nearest("species.u={growth='100 - u'}", "u=1")
    assert far.distance == pytest.approx(99) and not far.gave_up
    failed = nearest("species.u={growth='1e-4 + (u - 1)^2'}", "u=1.1")
    assert failed.gave_up and not failed.is_stable and "gave up" in failed.doubt
    assert nearest("species.u={growth='1 - u'}", "u=1").is_stable
    monkeypatch.setattr(spectrum.Spectrum, "is_doubtful", True)
    doubtful = nearest("species.u={growth='1 - u'}", "u=1")
    assert not doubtful.is_stable and "round-off" in doubtful.doubt


def test_a_case_keeps_its_scheme_and_gives_its_present_parameters():
    case = ks.load_case("one-bulge", ["scheme={}", "mesh.cells=4", "initial={u=1, v=1}"])
    case.assign({"k4": 3})
    state = ks.steady_state(case)
    assert state.diagnostics["v_max"] == pytest.approx(3) and isinstance(
        state.simulation.scheme, ks.VertexScheme
    )
    assert isinstance(case.simulation().scheme, ks.DGScheme)


def test_a_simulation_is_read_and_left_alone():
    simulation = typed_case(CROWDED, PLATEAU, mesh=RING, output="probes={middle=0}").simulation()
    before = simulation.run(1)[-1]["u_max"]
    state = ks.steady_state(simulation)
    assert state.diagnostics["u_at_middle"] == pytest.approx(0.83135, rel=2e-3)
    assert simulation.fields["u"].dat.data_ro.max() == before and state.figure("u").axes


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("species.u={growth='sin(t) - u'}", "depends on t"),
        ("signals.u={tau=0, decay=1}", "no field has a time"),
    ],
)
def test_models_without_steady_states_or_stability_are_refused(model, message):
    with pytest.raises(ks.InputError, match=message):
        steady(model, "u=1")


def test_the_command_needs_no_time(cli):
    printed = cli("steady", "hysteresis", "-o", "out", time="", branches="", mesh__cells=50).out
    assert "scheme vertex" in printed and "unstable in 1 direction" in printed
    stored = json.loads(Path("out/steady.json").read_text())
    assert stored["stability"] == "unstable" and stored["uncertainties"][0] < 1e-9
    assert stored["unstable"] == 1 and stored["eigenvalues"][0][0] > 0 == stored["eigenvalues"][0][1]
    assert len(read_rows("out")) == len(read_frames("out")) == 1 and Path("out/summary.png").exists()
    assert ks.load_run("out").sample("u", None, 3) == pytest.approx(0.2)
    assert "Guarantees" in cli("check", "out/case.toml", "--no-plots").out
    for command in ("run", "converge"):
        assert "time: is missing" in cli(command, "out/case.toml", status=2).err
    unbounded = {"model__signals__v__decay": 0, "model__species__u__sensitivity": "{}", "mesh__cells": 4}
    cli("steady", "out/case.toml", "-o", "out", "--overwrite", status=1, **unbounded)
    assert json.loads(Path("out/steady.json").read_text()) == stored


def test_a_signal_that_a_kernel_of_mean_zero_makes_round_off():
    """The noisy Kuramoto model. Its first mode has the rate −1 + K/2."""
    model = "species.u.sensitivity.w=1, signals.w={production='u', kernel='cos(r)', radius='pi', signed=true}"
    case = typed_case(model, "u='1/(2*pi)'", mesh="lower=0, upper='2*pi', cells=48, periodic='x'")
    assert ks.steady_state(case).eigenvalues[:2] == pytest.approx([-0.5, -0.5], rel=5e-3)


@pytest.mark.parametrize(("growth", "start"), [("u^2*(1 - u)", 1e-4), ("-u^3", 0.1)])
def test_a_multiple_root_at_zero_is_found(growth, start):
    state = ks.steady_state(typed_case(f"species.u.growth='{growth}'", f"u={start}", mesh="cells=20"))
    assert state.diagnostics["u_max"] == 0 and state.stability == "undecided"


@pytest.mark.parametrize(
    ("terms", "mean"),
    [("production=1e-8, decay=1e-8", 1), ("production=1, boundary.2.flux='-1e-9*c'", 1e9 + 1 / 3)],
)
def test_a_slow_reaction_costs_no_digits(terms, mean):
    state = ks.steady_state(typed_case(f"signals.c={{{terms}}}", "c=0", mesh="cells=200"))
    assert state.diagnostics["c_mass"] == pytest.approx(mean, rel=1e-9) and state.stability == "stable"


def test_the_search_follows_a_front_that_ignites_node_by_node():
    model, mesh = "signals.u={production='u > 0.3', decay=1}", "lower=-10, upper=10, cells=400"
    state = ks.steady_state(typed_case(model, "u='0.37*exp(-x^2/2)'", mesh=mesh))
    assert state.diagnostics["u_min"] == pytest.approx(1)


def test_a_kernel_whose_integral_almost_cancels():
    """Kuramoto's model below its threshold, with π typed to nine digits."""
    signal = "kernel='cos(r)', radius=3.14159265, production='u', signed=true"
    model = f"species.u.sensitivity.v=1, signals.v={{{signal}}}"
    mesh = "lower=0, upper=6.2831853, cells=64, periodic='x'"
    state = ks.steady_state(typed_case(model, "u='1/(2*pi)'", mesh=mesh))
    assert state.stability == "stable" and state.eigenvalues[0] == pytest.approx(-0.5, rel=2e-3)


@pytest.mark.parametrize(
    ("slope", "stability"), [("abs(u - 1)", "undecided"), ("(abs(u - 0.5) - 0.5)", "stable")]
)
def test_a_state_on_a_kink_is_not_judged_from_one_side(slope, stability):
    """Under the growth −|u − 1|, a density just below 1 falls further."""
    assert steady(f"species.u.growth='-u*{slope}'", "u=1").stability == stability


@pytest.mark.parametrize("length", [60, 100])
@pytest.mark.parametrize("start", ["exp(-(x - 50)^2)/sqrt(pi)", "1/L"])
def test_a_sensitivity_that_is_steep_in_a_deep_tail_does_not_hide_the_residual(length, start):
    """With the sensitivity 1/v, the steady density of mass 1 is v = exp(−x). It is stable."""
    model = f"species.u.sensitivity.v='1/v', signals.v={{decay=1, boundary.1=1}}, parameters.L={length}"
    state = steady(model, f"u='{start}', v='exp(-x)'", mesh=f"lower=0, upper={length}, cells={5 * length}")
    assert state.diagnostics["u_max"] == pytest.approx(1, rel=0.01) and state.stability == "stable"


@pytest.mark.parametrize(("diffusion", "stability"), [(0.01, "undecided"), (0.05, "stable")])
def test_cells_behind_a_high_barrier_are_not_called_stable(diffusion, stability):
    """By symmetry, the only steady state has half of the cells in each well."""
    model = f"species.u={{diffusion={diffusion}, external='x^4/4 - x^2/2'}}"
    state = steady(model, "u='exp(-80*(x + 1)^2)'", mesh="lower=-2, upper=2, cells=400")
    left, right = state.simulation.sample("u", [-1, 1])
    assert state.stability == stability and (left == pytest.approx(right, rel=1e-3)) == (
        stability == "stable"
    )
