"""Species with a gradient energy, a potential that is not convex, or bounds of their own."""

import firedrake as fd
import numpy as np
import pytest
import scipy
from support import assert_guarantees, column, orders, points, said, solved, typed_case, values

import ks_firedrake as ks
from ks_firedrake.analysis.stability import stability_verdict

QUARTIC = "potential='u^2*(1 - u)^2/4', gradient_energy=1e-3"
LOGARITHMIC = "potential='0.3*((1 + u)*log(1 + u) + (1 - u)*log(1 - u)) - u^2/2', gradient_energy=2e-3"
OBSTACLE = "mobility=1, bounds=[0, 1], potential='u*(1 - u)/2', gradient_energy=2e-3"
MODELS = {
    "degenerate": (f"mobility='u*(1 - u)', {QUARTIC}", 0.4),
    "constant": (f"mobility=1, bounds=[-inf, inf], {QUARTIC}", 0.4),
    "logarithmic": (f"mobility=1, bounds=[-1, 1], {LOGARITHMIC}", -0.1),
    "logarithmic, degenerate": (f"mobility='1 - u^2', bounds=[-1, 1], {LOGARITHMIC}", 0),
    "obstacle": (OBSTACLE, 0.4),
    "degenerate below, obstacle above": (OBSTACLE.replace("mobility=1", "mobility='u'"), 0.4),
}
MESHES = {
    "vertex": ("cells=60", ""),
    "dg": ("cells=60", "name='dg'"),
    "periodic square": ("lower=[0, 0], upper=[0.6, 0.6], cells=16, periodic=['x', 'y']", ""),
    "radial": ("cells=60, radial=3", ""),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("mesh", "dt"), list(zip(MESHES, (1e3, 1, 0.3, 30))))
def test_the_guarantees_hold_at_any_dt(model, mesh, dt):
    (species, mean), (mesh, scheme) = MODELS[model], MESHES[mesh]
    case = typed_case(
        f"species.u={{{species}}}",
        f"u='{mean} + 0.2*random()'",
        mesh=mesh,
        scheme=scheme,
        time=f"dt={dt}, end={25 * dt}",
    )
    simulation = case.simulation()
    rows = simulation.run(case.end)
    assert not simulation.guarantees().failures and not simulation.broken
    assert_guarantees(simulation, rows)
    assert np.ptp(values(simulation)) > 0.8


def test_backward_euler_without_the_splitting_would_raise_the_energy():
    species = f"species.u={{{MODELS['constant'][0]}}}"
    simulation = typed_case(species, "u='0.5 + 0.01*cos(2*pi*x)'", time="dt=3, end=3").simulation()
    problem, state = simulation._stepper.problem, simulation.past.state
    assert simulation.system.energy.rise(problem.solve(state, 3, 3), state, 3, 3) > 0
    assert simulation.system.energy.rise(problem.solve_split(state, 3, 3), state, 3, 3) == 0


@pytest.mark.parametrize("scheme", ["", "name='dg', flux='centred'", "degree=4"])
def test_a_wave_grows_at_the_rate_of_linear_theory(scheme):
    k, cells = 4 * np.pi, 20 if "degree" in scheme else 300
    simulation = solved(
        f"species.u={{{MODELS['degenerate'][0]}}}",
        "u='0.5 + 1e-4*cos(4*pi*x)'",
        mesh=f"cells={cells}",
        scheme=scheme,
        time="dt=0.01, end=0.5, tolerance=1e-5",
    )
    rate = k**2 * (1 / 4 - 1e-3 * k**2) / 4
    assert np.log(np.ptp(values(simulation)) / 2e-4) / 0.5 == pytest.approx(rate, rel=1e-3)
    theory = ks.LinearStability(simulation.scheme.model, {"u": 0.5})
    assert theory.growth_rate(k) == pytest.approx(rate, rel=1e-9)
    assert theory.instability().fastest_wavenumber == pytest.approx((1 / 8e-3) ** 0.5, rel=1e-4)


@pytest.mark.parametrize(("degree", "meshes"), [(1, (40, 80)), (3, (10, 20))])
def test_an_interface_has_the_profile_and_the_energy_of_theory(degree, meshes):
    errors = []
    for cells in meshes:
        species = (
            "species.u={mobility=1, bounds=[-inf, inf], potential='(1 - u^2)^2/4', gradient_energy=0.0025}"
        )
        mesh, time = f"lower=-1, upper=1, cells={2 * cells}", "dt=1, end=40"
        simulation = solved(species, "u='tanh(10*x)'", mesh=mesh, scheme=f"degree={degree}", time=time)
        errors.append(np.abs(values(simulation) - np.tanh(points(simulation)[0] / 0.05 / 2**0.5)).max())
    assert degree + 0.8 < orders(errors)[0] < degree + 2.3
    assert simulation.diagnostics["energy"] == pytest.approx(2**1.5 * 0.05 / 3, rel=2e-3)


@pytest.mark.parametrize("scheme", ["", "name='dg'", "degree=2"])
def test_an_obstacle_gives_half_a_sine_wave_and_its_multiplier(scheme):
    simulation = solved(
        "species.u={mobility=1, bounds=[0, 1], potential='u*(1 - u)/2', gradient_energy=0.01}",
        "u='x > 0'" if scheme == "name='dg'" else "u='0.5 + 0.5*tanh(4*x)'",
        mesh="lower=-1, upper=1, cells=200",
        scheme=scheme,
        time="dt=0.1, end=10",
    )
    (x,) = points(simulation)
    assert values(simulation) == pytest.approx(
        0.5 + np.sin(np.clip(10 * x, -np.pi / 2, np.pi / 2)) / 2, abs=1e-3
    )
    assert set(values(simulation)[np.abs(x) > 0.2]) == {0, 1}
    # There μ = 0, so the multiplier cancels F′.
    assert values(simulation, "u_multiplier")[np.abs(x) > 0.2] == pytest.approx(
        np.sign(x[np.abs(x) > 0.2]) / 2
    )
    assert simulation.diagnostics["energy"] == pytest.approx(np.pi / 80, rel=1e-3)


def test_growth_against_an_obstacle_pushes_the_phase_aside():
    """The mass grows as exp(t), although u cannot rise where it is 1."""
    simulation = solved(
        f"species.u={{{OBSTACLE}, growth='u'}}", "u='0.5 + 0.5*tanh(30*(0.25 - x))'", mesh="cells=100"
    )
    assert simulation.diagnostics["u_mass"] == pytest.approx(0.25 * np.e, rel=1e-3)
    assert values(simulation).max() == 1 and not simulation.notes


def test_growth_stops_at_a_lower_bound_other_than_zero_and_says_so():
    simulation = solved(
        f"species.u={{{MODELS['logarithmic, degenerate'][0]}, growth=-1}}", "u=-0.5", time="dt=0.1, end=1"
    )
    assert values(simulation) == pytest.approx(-1, abs=1e-5) and said(simulation, "u has reached -1")


def test_a_phase_follows_its_own_signal_with_an_energy_law():
    simulation = solved(
        f"species.u={{{MODELS['degenerate'][0]}, sensitivity.v=0.2}}, "
        "signals.v={production='u', decay=1, diffusion=0.01}",
        "u='0.4 + 0.1*cos(3*pi*x)', v=0",
        time="dt=0.5, end=10",
    )
    assert simulation.guarantees()["energy law"]


def test_a_flow_carries_a_drop_without_changing_it():
    model = f"species.u={{mobility='0.1*(1 - u^2)', bounds=[-1, 1], {LOGARITHMIC}, velocity=[%d]}}"
    at_rest, carried = (
        solved(model % speed, "u='0.8*cos(2*pi*x)'", mesh="cells=200, periodic='x'") for speed in (0, 1)
    )
    assert values(carried) == pytest.approx(values(at_rest), abs=0.01)


def test_a_fixed_value_also_holds_the_slope_at_zero():
    """u_t = −u'''' with both ends clamped decays at the rate β⁴, where cos β cosh β = 1."""
    species = "mobility=1, bounds=[-inf, inf], potential=0, gradient_energy=1, boundary={1=0, 2=0}"
    case = typed_case(f"species.u={{{species}}}", "u='sin(pi*x)^2'", mesh="cells=100")
    beta = scipy.optimize.brentq(lambda b: np.cos(b) * np.cosh(b) - 1, 4, 5)
    assert ks.steady_state(case).eigenvalues[0] == pytest.approx(-(beta**4), rel=2e-3)


def test_the_slowest_mode_of_an_interface_between_obstacles():
    """On |x| < a it is made of sin(k x) and sinh(p x), with σ = −κ k² p², and u = μ′ = 0 at the ends."""
    simulation = solved(
        "species.u={mobility=1, bounds=[0, 1], potential='u*(1 - u)/2', gradient_energy=0.01}",
        "u='0.5 + 0.5*tanh(10*x)'",
        mesh="lower=-1, upper=1, cells=2000",
        time="dt=0.1, end=1",
    )
    a = np.pi / 20
    p = scipy.optimize.brentq(lambda p: (k := np.hypot(10, p)) * np.tan(k * a) + p * np.tanh(p * a), 1, 17)
    state = ks.steady_state(simulation)
    assert state.unstable == 0
    assert state.eigenvalues[0] == pytest.approx(-0.01 * (100 + p**2) * p**2, rel=0.02)


@pytest.mark.parametrize(("cells", "is_noted"), [(10, True), (32, False)])
def test_an_interface_that_is_thinner_than_a_cell_gets_a_note(cells, is_noted):
    model = f"species.u={{{MODELS['constant'][0]}}}"
    simulation = solved(model, "u='x < 0.53'", mesh=f"cells={cells}")
    assert said(simulation, "Use cells that are narrower than 0.032") == is_noted


SINE = "u='0.5 + 0.5*sin(max(-pi/2, min(pi/2, (0.5 - x)/0.1)))'"
ONE_INTERFACE = "mobility=1, bounds=[0, 1], potential='u*(1 - u)/2', gradient_energy=0.01"


def test_the_search_for_a_steady_state_stays_on_the_obstacles_of_its_start():
    state = ks.steady_state(typed_case(f"species.u={{{ONE_INTERFACE}}}", SINE))
    assert state.unstable == 0 and state.diagnostics["energy"] == pytest.approx(np.pi / 80, rel=3e-3)


def test_a_branch_goes_on_where_a_crowd_meets_its_obstacle():
    """In the potential 5x, u is min(b, C·exp(−5x)), and its free peak is 2.517."""
    model = "parameters.b=3, species.u={bounds=[0, 'b'], external='5*x'}"
    case = typed_case(model, "u=0.5", mesh="cells=20", branches="parameter='b', range=[3, 1.5]")
    table = ks.branches(case).table
    assert table["value"][-1] == 1.5
    assert table["u_max"] == pytest.approx(np.minimum(table["value"], 2.517), rel=0.01)


@pytest.mark.parametrize("time", ["dt=0.01, end=9, tolerance=1e-3", "dt=0.1, end=9"])
def test_a_mass_that_outgrows_its_bounds_stops_the_run(time):
    simulation = typed_case(
        "species.u={bounds=[0, 0.5], growth='u*(1 - u)'}", "u=0.1", time=time
    ).simulation()
    with pytest.raises(ks.SolverError, match=r"has reached its bound 0\.5 everywhere"):
        simulation.run(9)
    assert simulation.t == pytest.approx(np.log(9), abs=0.2)
    with pytest.raises(ks.InputError, match="beyond its bounds"):
        ks.LinearStability(simulation.scheme.model, {"u": 0.1})


def test_a_phase_of_either_sign_is_refined_by_its_size_and_has_no_collapse(tmp_path):
    species = "species.u={mobility=1, bounds=[-inf, inf], potential='(1 - u^2)^2/4', gradient_energy=0.002}"
    case = typed_case(species, "u='tanh((x - 0.6)/0.063)'", mesh="cells=10", refine="threshold=0.2")
    simulation = case.simulation()
    simulation.run(1, ks.OutputFolder(tmp_path / "run", frames=1))
    assert 11 < simulation.scheme.density_graph.size < 40
    assert not (tmp_path / "run" / "collapse.json").exists()


@pytest.mark.parametrize(("dt", "is_noted"), [(5e-3, True), (1e-4, False)])
def test_a_splitting_that_slows_a_drop_gets_a_note(dt, is_noted):
    species = "mobility=1, bounds=[-inf, inf], potential='(1 - u^2)^2/4', gradient_energy=1e-3, velocity=[1]"
    initial, mesh = "u='tanh((0.3 - abs(x - 0.5))/0.0447)'", "cells=100, periodic='x'"
    simulation = solved(f"species.u={{{species}}}", initial, mesh=mesh, time=f"dt={dt}, end={200 * dt}")
    assert said(simulation, "dt sets the pace") == is_noted


@pytest.mark.parametrize(("power", "is_noted"), [(3, True), (2, False)])
def test_a_contact_line_that_cannot_move_gets_a_note(power, is_noted):
    species, time = f"species.u={{mobility='u^{power}', potential=0, gradient_energy=1}}", "dt=1e-4, end=1e-3"
    assert said(solved(species, "u='max(1 - 4*x^2, 0)'", time=time), "precursor film") == is_noted


SYMMETRIC = "species.u={mobility=1, bounds=[-inf, inf], potential='(1 - u^2)^2/4', gradient_energy=0.01}"


@pytest.mark.parametrize(("dt", "notes"), [(1e-3, 0), (0.02, 1)])
def test_only_a_splitting_that_slows_an_instability_gets_a_note(dt, notes):
    """The mass is round-off here, and its swings are no oscillation."""
    simulation = solved(SYMMETRIC, "u='0.001*cos(pi*x)'", time=f"dt={dt}, end=0.4")
    assert len(simulation.notes) == notes
    assert (values(simulation).max() < 0.8 * 0.001 * np.exp(0.4 * 8.896)) == bool(notes)


def test_a_high_degree_at_a_degenerate_bound_gets_a_note():
    species = "species.u={mobility='1 - u^2', bounds=[-1, 1], potential='(1 - u^2)/2', gradient_energy=0.01}"
    case = typed_case(
        species, "u='0.9*cos(pi*x)'", mesh="cells=12", scheme="degree=3", time="dt=1e-3, end=0.3"
    )
    simulation = case.simulation()
    simulation.run(case.end)
    assert said(simulation, "Use degree 1")


@pytest.mark.parametrize("length", [1e-6, 1e4])
def test_the_units_do_not_matter(length):
    def run(length, amount, energy):
        potential = f"{energy}*(u/{amount})*(1 - u/{amount})/2"
        species = f"mobility={amount**2 * length**2 / energy}, bounds=[0, {amount}], potential='{potential}'"
        species += f", gradient_energy={2e-3 * energy * length**2 / amount**2}"
        initial, mesh = (
            f"u='{amount}*(0.45 + 0.1*cos(3*pi*x/{length}))'",
            f"lower=0, upper={length}, cells=60",
        )
        return (
            values(solved(f"species.u={{{species}}}", initial, mesh=mesh, time="dt=0.01, end=0.2")) / amount
        )

    assert run(length, length**-2, length) == pytest.approx(run(1, 1, 1), abs=1e-8)


def test_changed_parameters_change_the_splitting():
    depth = fd.Constant(0.1, name="depth")
    species = ks.Species(
        mobility=1,
        bounds=[-np.inf, np.inf],
        potential=lambda u: depth * (1 - u**2) ** 2,
        gradient_energy=1e-2,
    )
    scheme = ks.VertexScheme(ks.Model({"u": species}), ks.box_mesh(0, 1, 40))
    simulation = ks.Simulation(scheme, {"u": lambda x: 0.01 * np.cos(np.pi * x)}, dt=10)
    depth.assign(5)
    rows = simulation.run(100)[1:]
    assert (np.diff(column(rows, "energy")) <= 1e-13).all() and np.ptp(values(simulation)) > 1.9


@pytest.mark.parametrize(
    ("more", "holds"),
    [
        ("potential='u^2 - u^1.5'", True),  # F″ has no lower limit, and one summand is concave
        ("potential='u^1.5*(sqrt(u) - 1)*exp(u/9)'", True),
        ("potential='sin(u^2)'", False),
        ("potential='max(u - 1, 0)^2 - min(u, 2)^2*(3 - min(u, 2))'", True),  # F′ is continuous
        ("potential='u^4 - u^2', concave_part='-u^2'", True),
    ],
)
def test_the_energy_law_is_claimed_only_with_a_splitting(more, holds):
    verdict = (
        typed_case(f"species.u={{gradient_energy=0.1, {more}}}", "u=1")
        .simulation()
        .guarantees()["energy law"]
    )
    assert bool(verdict) == holds and (holds or "concave_part" in verdict.reason)


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ("mobility='u*(1 - u)', potential='u^2*(1 - u)^2'", "Backward diffusion is ill-posed"),
        ("mobility=1, bounds=[-1, 1], potential='-u^2'", "Backward diffusion is ill-posed"),
        ("potential='u^2', gradient_energy=-1", "gradient_energy: is negative"),
        ("potential='u^2', gradient_energy='x'", "gradient_energy: may not depend on x"),
        ("mobility=1, bounds=[-inf, inf], potential='(abs(u) - 1)^2', gradient_energy=1", "kink near u = 0,"),
        ("potential='min(u^2, (u - 3)^2)'", r"concave kink near u = 1\.5"),
        ("gradient_energy=1", "give it or a potential"),
        ("mobility=1, potential='u^2'", "give the species `bounds`"),
        ("bounds=[-1, 1]", "mobility: is negative at u = -"),
        ("bounds=[1, 0]", "bounds: the lower one must be below"),
        ("bounds=[0]", r"bounds: expected \[lower, upper\]"),
        ("mobility=1, bounds=[-1, 1], potential='u*log(u)'", "potential: is not defined at u = -"),
        (
            "potential='u^4 - u^2', gradient_energy=1, concave_part='-u^2/2'",
            "leaves a rest that is not convex",
        ),
        ("potential='u^4', gradient_energy=1, concave_part='u^4/2'", "concave_part: is not concave"),
        (f"{ONE_INTERFACE}, boundary.1=1", "boundary.1: lies on an obstacle"),
        ("mobility=1, bounds=[0.6, 1]", "its lower bound is 0.6"),
        ("mobility='1 - u^2', bounds=[-1, 1], velocity=[1]", "may compress u beyond its bound -1"),
    ],
)
def test_bad_input_is_refused(species, message):
    with pytest.raises(ks.InputError, match=message):
        typed_case(f"species.u={{{species}}}", "u=0.5").simulation()


def test_the_equations_are_printed():
    model = typed_case(
        "species.u={mobility=1, bounds=[0, inf], potential='-u^2', gradient_energy=3}", "u=1"
    ).model
    assert str(model) == "∂t u = Δμ_u\n  μ_u = −2 u + u_multiplier − 3 Δu\n  0 ≤ u"


def test_the_iterations_do_not_grow_with_the_mesh():
    def iterations(cells):
        mesh = f"lower=[0, 0], upper=[1, 1], cells={cells}, pattern='boxes'"
        initial = "u='0.5 + 0.4*cos(3*pi*x)*cos(2*pi*y)'"
        simulation = solved(
            f"species.u={{{MODELS['degenerate'][0]}}}", initial, mesh=mesh, time="dt=0.02, end=0.04"
        )
        return simulation.diagnostics["linear_iterations"] / simulation.diagnostics["newton_iterations"]

    assert 2 < iterations(128) < 1.5 * iterations(32) < 30


def test_a_narrow_concave_range_far_from_zero_is_split_off():
    def energies(centre):
        potential = f"potential='((u - {centre})^2 - 1)^2/4', gradient_energy=1e-3"
        model, initial = (
            f"species.u={{mobility=1, bounds=[-inf, inf], {potential}}}",
            f"u='{centre} + 0.1*cos(7*pi*x)'",
        )
        simulation = typed_case(
            model, initial, mesh="lower=0, upper=1, cells=100", time="dt=0.1, end=1"
        ).simulation()
        return [row["energy"] for row in simulation.run(1)]

    assert energies(301) == pytest.approx(energies(0), rel=1e-5)


def test_a_growth_that_vanishes_at_an_obstacle_fills_the_domain():
    model = "species.u={bounds=[0, 1], growth='u*(1 - u)'}"
    simulation = solved(model, "u='0.1 + 0.05*cos(pi*x)'", time="dt=0.05, end=50, tolerance=1e-3")
    assert values(simulation) == pytest.approx(1, abs=1e-8)


def test_a_state_that_lies_on_an_obstacle_is_not_called_unstable():
    """The mass falls as exp(−t) and u ≥ 0, so u = 0 is stable, although F″ < 0 there."""
    case = typed_case(f"species.u={{{OBSTACLE}, growth='-u'}}", "u=0")
    assert ks.steady_state(case).stability == "undecided"
    assert "lies on a bound" in stability_verdict(case.simulation()).obstacle
