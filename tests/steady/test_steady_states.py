import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import scipy
from steady_cases import CONVECTION, CROWDED, LAYER, LOGISTIC, PLATEAU, SIGNAL, interval
from support import read_frames, read_rows, said, typed_case

import ks_firedrake as ks
from ks_firedrake.steady import spectrum

RING = "lower=[-10], upper=[10], cells=200, periodic='x'"


def steady(*tables, **more):
    return ks.steady_state(typed_case(*tables, **more))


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
    assert state.eigenvalues[0] == pytest.approx(-4 * np.pi**2, rel=1e-3) and not state.notes


def test_thin_tails_leave_the_eigenvalues_alone():
    state = steady("species.u={external='30*x^2'}", "u=1", mesh="lower=[-2], upper=[2], cells=400")
    assert state.diagnostics["u_min"] < 1e-15
    np.testing.assert_allclose(state.eigenvalues[:4], -60 * np.arange(1, 5), rtol=5e-3)


def test_sliding_is_no_instability():
    state = steady(CROWDED, PLATEAU, mesh=RING)
    assert state.diagnostics["u_max"] == pytest.approx(0.83135, rel=2e-3)
    assert state.diagnostics["u_mass"] == pytest.approx(4, abs=1e-11)
    assert state.eigenvalues[0].real < -1e-3 and not state.notes


def test_a_travelling_pattern_is_not_passed_off_as_steady():
    carried = CROWDED.replace("}}", "}, velocity=[0.01]}").replace("decay=1", "decay=1, velocity=[0.01]")
    with pytest.raises(ks.SolverError, match="travels once round the domain in a time of 2000"):
        steady(carried, PLATEAU, mesh=RING.replace("200", "100"))


@pytest.mark.parametrize("growth", ["growth='4*exp(u)', boundary={1=0, 2=0}", "growth=1", "growth=1e-9"])
def test_where_there_is_none_it_says_so(growth):
    with pytest.raises(ks.SolverError, match="found no steady state"):
        steady(f"species.u={{{growth}}}", "u=0", mesh="cells=20")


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
    assert state.diagnostics["u_min"] == state.diagnostics["u_max"] == level and "stable" in str(state)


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
    model = (
        f"signals.a={{production='0.3*a - {frequency}*b', signed=true}}, "
        f"signals.b={{production='0.3*b + {frequency}*a', signed=true}}, "
        "species.u={diffusion=1e-3, growth='u*(1 - u)'}"  # a hundred stable ones near 0
    )
    state = steady(model, "a=0, b=0, u=1", mesh=interval(10, 200))
    assert state.unstable == 4
    np.testing.assert_allclose(
        state.eigenvalues[:4].real, np.repeat([0.3, 0.3 - np.pi**2 / 100], 2), rtol=1e-4
    )
    np.testing.assert_allclose(state.eigenvalues[:4].imag, frequency * np.array([1, -1, 1, -1]), rtol=1e-9)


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
    assert said(steady(model % (60, 0.002), "u=0", mesh="cells=1000"), "not to be trusted")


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
    family = steady("species.s={growth='-s*i'}, species.i={growth='s*i - 2*i'}", "s=1, i=0")
    assert said(family, "do not settle the stability") and family.diagnostics["s_mass"] == pytest.approx(1)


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
    assert stored["unstable"] == 1 and stored["eigenvalues"][0][0] > 0 == stored["eigenvalues"][0][1]
    assert len(read_rows("out")) == len(read_frames("out")) == 1 and Path("out/summary.png").exists()
    assert ks.load_run("out").sample("u", None, 3) == pytest.approx(0.2)
    assert "Guarantees" in cli("check", "out/case.toml", "--no-plots").out
    for command in ("run", "converge"):
        assert "time: is missing" in cli(command, "out/case.toml", status=2).err
    cli("steady", "out/case.toml", "-o", "out", "--overwrite", status=1, model__signals__v__decay=0)
    assert json.loads(Path("out/steady.json").read_text()) == stored
