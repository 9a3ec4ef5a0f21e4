"""Terms that a plain two-point formula would get wrong on every mesh."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf
from support import l2_error, points, said, solved, typed_case, values

import ks_firedrake as ks

OPEN_SQUARE = ", ".join(f"{side}='outflow'" for side in (1, 2, 3, 4))


@pytest.mark.parametrize(
    ("mesh", "velocity", "sides", "rate"),
    [
        *(
            (f"lower=[-1, -1], upper=[1, 1], cells=8, pattern='{each}'", "['x', 'y']", OPEN_SQUARE, 2)
            for each in ("alternating", "crossed", "left", "boxes")
        ),
        ("shape='disk', cells=8", "['x', 'y']", "1='outflow'", 2),
        ("cells=8, radial=3", "['x']", "2='outflow'", 3),
        ("lower=[0, 0], upper=[1, 1], cells=6, radial=2", "['x', 'y']", "2='outflow', 4='outflow'", 3),
        ("lower=[-1, -1], upper=[1, 1], cells=8", "['x*mean(1 + 0*u)', 'y']", OPEN_SQUARE, 2),
    ],
)
@pytest.mark.parametrize("kind", ["species", "signals"])
def test_a_growing_tissue_dilutes_uniformly(kind, mesh, velocity, sides, rate):
    model = f"{kind}.u={{diffusion=0, velocity={velocity}, boundary={{{sides}}}}}"
    simulation = solved(model, "u=1", mesh=mesh, scheme="flux='limited'")
    np.testing.assert_allclose(values(simulation), np.exp(-rate), rtol=1e-3)


def stefan_mass():
    """Of u_t = Δ max(u − 0.6, 0) at t = 0.1, with u = 1 at the wall: Neumann's solution."""
    root = brentq(lambda k: k * np.exp(k**2) * erf(k) * np.pi**0.5 - 0.4 / 0.6, 0.01, 2)
    return 2 * 0.4 * (0.1 / np.pi) ** 0.5 / erf(root)


@pytest.mark.parametrize("kind", ["species", "signals"])
@pytest.mark.parametrize(
    ("diffusion", "end", "mass", "accuracy"),
    [
        ("max(u - 0.6, 0)", 1, 0.3834, 1e-3),
        ("(u - 0.6 + abs(u - 0.6))/2", 1, 0.3834, 1e-3),
        ("u > 0.6", 0.1, stefan_mass(), 2e-3),
        ("if(u > 0.6 + 0*x, 1, 0)", 0.1, stefan_mass(), 2e-3),
        ("(1 + tanh(200*(u - 0.6)))/2", 0.1, stefan_mass(), 0.03),
    ],
)
def test_diffusion_above_a_threshold_invades_from_a_wall(kind, diffusion, end, mass, accuracy):
    model = f"{kind}.u={{diffusion='{diffusion}', boundary.1=1}}"
    simulation = solved(model, "u=0", mesh="cells=100", time=f"dt=1e-3, end={end}, tolerance=1e-2")
    assert simulation.diagnostics["u_mass"] == pytest.approx(mass, rel=accuracy)


def settled(x, t=0.5):
    """Kynch's solution for the flux −u (1 − u)² from 0.3: a fan from the floor, a shock, and clear water."""
    u = np.linspace(0.85, 1, 2000)  # the shock from 0.3 touches the flux at (2 − 0.3)/2
    speeds = -(1 - u) * (1 - 3 * u)
    return np.where(x < speeds[0] * t, np.interp(x, speeds[::-1] * t, u[::-1]), 0.3 * (x < 1 - 0.49 * t))


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        *(
            ("species.u={diffusion=0, velocity=['-(1 - u)^2']}", f"flux='{flux}'")
            for flux in ("limited", "upwind")
        ),
        ("species.u={diffusion=0, velocity=['-(1 - u)^2']}", "name='dg'"),
        ("signals.u={diffusion=0, velocity=['-(1 - u)^2']}", ""),
        ("species.u={diffusion=0, sensitivity.v='(1 - u)^2'}, signals.v.diffusion=0", "flux='limited'"),
    ],
)
def test_hindered_settling_packs_to_one_and_has_the_right_shocks(model, scheme):
    errors, initial = [], "u=0.3" + ", v='1 - x'" * ("signals.v" in model)
    for cells in (50, 200):
        simulation = solved(
            model, initial, mesh=f"cells={cells}", scheme=scheme, time="dt=1e-3, end=0.5, tolerance=1e-2"
        )
        assert 0.95 < simulation.diagnostics["u_max"] < 1.001
        errors.append(simulation.volumes("u") @ np.abs(values(simulation) - settled(*points(simulation))))
    assert errors[1] < 0.45 * errors[0] and errors[1] < (0.004 if "limited" in scheme else 0.01)


def test_a_queue_whose_middle_speed_is_zero_still_dissolves():
    """The flux u (1 − 2u) of the fan is 1/8 at the light."""
    model = "species.u={diffusion=0, velocity=['max(1 - 2*u, 0)']}"
    simulation = solved(
        model,
        "u='x < 0.5'",
        mesh="cells=401",
        scheme="flux='limited'",
        time="dt=1e-3, end=0.4, tolerance=1e-2",
    )
    assert simulation.integral(lambda u, x: u * (x > 0.5)) == pytest.approx(0.4 / 8, rel=0.02)


@pytest.mark.parametrize("scheme", ["name='dg', flux='centred'", "", "flux='scharfetter-gummel'"])
@pytest.mark.parametrize("terms", ["external='-5*x'", "external='-100*t*x', diffusion='1 + 0*u*x'"])
def test_a_constant_force_carries_a_wave_round_a_ring(terms, scheme):
    """Either has moved it by 0.5 at t = 0.1."""
    simulation = solved(
        f"species.u={{{terms}}}",
        "u='1 + cos(2*pi*x)/2'",
        mesh="cells=200, periodic=['x']",
        time="dt=1e-3, end=0.1, tolerance=1e-4",
        scheme=scheme,
    )
    assert l2_error(simulation, lambda x: 1 - np.exp(-0.4 * np.pi**2) * np.cos(2 * np.pi * x) / 2) < 2e-5
    assert simulation.diagnostics["energy"] is None


@pytest.mark.parametrize(
    ("external", "note"),
    [("cos(2*pi*x)", None), ("x < 0.5", "read as a step"), ("-x", "pass the seam freely")],
)
def test_a_potential_that_does_not_fit_the_seam_is_explained(external, note):
    simulation = solved(
        f"species.u.external='{external}'", "u=1", mesh="cells=20, periodic=['x']", time="dt=9, end=90"
    )
    assert len(simulation.notes) == bool(note) and all(note in each for each in simulation.notes)
    assert simulation.guarantees()["energy law"].holds == (external != "-x")
    ratio = {"cos(2*pi*x)": np.e**2, "x < 0.5": np.e, "-x": 1}[external]
    assert values(simulation).max() / values(simulation).min() == pytest.approx(ratio, rel=1e-6)


def test_a_velocity_into_a_wall_gets_a_note_and_outflow_lets_it_out():
    def river(far_end):
        model = f"species.u={{diffusion=0.01, velocity=[1.5], boundary={{1.flux=1{far_end}}}}}"
        return solved(model, "u=0", time="dt=1, end=30")

    assert said(river(""), "points into a wall at x = 1")
    assert not said(river(", 2.flux=0"), "wall")
    assert values(river(", 2='Outflow'")) == pytest.approx(1 / 1.5, rel=1e-9)
    spun = solved("species.u.velocity=['-y', 'x']", "u=1", mesh="shape='disk', cells=8")
    upstream = solved("species.u={diffusion=1e-3, velocity=[0.05]}", "u='exp(-200*(x - 0.2)^2)'")
    assert spun.notes == upstream.notes == []
    with pytest.raises(ks.InputError, match='2: is "outflow", but u has no velocity'):
        typed_case("species.u.boundary.2='outflow'", "u=1")


@pytest.mark.parametrize("flux", ["upwind", "centred"])
def test_the_density_steps_by_boltzmanns_factor_where_a_potential_jumps(flux):
    model = "species.u={external='2*(x > 0.5)', boundary.1=1%s}"
    simulation = solved(model % "", "u=1", scheme=f"flux='{flux}'", time="dt=100, end=1000")
    assert simulation.sample("u", [0.9])[0] == pytest.approx(np.exp(-2), rel=1e-6)
    assert said(typed_case(model % ", mobility='u/(1 + u)'", "u=1").simulation(), "no mesh resolves the jump")


@pytest.mark.parametrize("kind", ["species", "signals"])
def test_a_diffusion_that_vanishes_at_one_node_is_no_wall(kind):
    """The steady state is 1 − x^(3/4)."""
    simulation = solved(
        f"{kind}.u={{diffusion='x^0.25', boundary={{1=1, 2=0}}}}", "u=0", time="dt=100, end=500"
    )
    assert simulation.sample("u", [0.5])[0] == pytest.approx(1 - 0.5**0.75, rel=0.01)
