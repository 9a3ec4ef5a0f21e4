"""What is derived from a model's terms, and which terms are refused."""

import numpy as np
import pytest
import scipy.special
import ufl
from support import assert_guarantees, assert_same_numbers, run_case, square

import ks_firedrake as ks
from ks_firedrake.expressions.program import Program, tabulate
from ks_firedrake.expressions.symbols import slope, symbol
from ks_firedrake.model.gradient_flow import NoEnergyLaw, gradient_flow
from ks_firedrake.model.integrals import Antiderivative
from ks_firedrake.runtime import internals

TYPED = """
[model]
parameters = { c = 1.5, a = 0.5 }
[model.species.u]
diffusion = "a"
mobility = "u"
sensitivity = { v = "c" }
[model.signals.v]
production = "2*u"
decay = 3
[mesh]
lower = [-0.5, -0.5]
upper = [0.5, 0.5]
cells = 12
[initial]
u = "0.9*exp(-10*(x^2 + y^2))"
v = "50*exp(-5*(x^2 + y^2))"
[time]
dt = 1e-3
end = 2e-2
"""


@pytest.fixture
def typed(tmp_path):
    (tmp_path / "typed.toml").write_text(TYPED)
    return tmp_path / "typed.toml"


@pytest.mark.parametrize(
    ("name", "parameters", "terms"),
    [
        ("keller-segel", "k0=0.5, k1=1.5, k3=3, k4=2", {}),
        ("keller-segel", "k0=0.5, k1=1.5, k3=3, k4=2", {"species__u__diffusion": "a*(sin(u)^2 + cos(u)^2)"}),
        ("volume-filling", "D=0.5, chi=1.5", {"species__u__mobility": "u*(1-u)"}),
        ("porous-medium", "m=2.5, chi=1.5, tau=1", {"species__u__diffusion": "2.5*u^1.5"}),
    ],
    ids=["closed form", "quadrature", "volume filling", "porous medium"],
)
def test_formulas_give_the_catalogue_models_numbers(typed, name, parameters, terms):
    if name != "keller-segel":
        terms = terms | {"signals__v__production": "u", "signals__v__decay": 1}
    simulation, rows = run_case(typed, **{f"model__{key}": value for key, value in terms.items()})
    _, expected = run_case(typed, model=f'{{name="{name}", parameters={{{parameters}}}}}')
    assert_guarantees(simulation, rows)
    if "sin" in str(terms):  # an energy by quadrature has another constant
        rows = [row | {"energy": row["energy"] - rows[0]["energy"] + expected[0]["energy"]} for row in rows]
    assert_same_numbers(rows, expected, 1e-9)


@pytest.mark.parametrize(
    ("integrand", "exact", "interval", "closed"),
    [
        (lambda u: (1 + u**2) / u, lambda u: np.log(u) + u**2 / 2, (0, np.inf), True),
        (lambda u: 1 / (u * (2 - u)), lambda u: np.log(u / (2 - u)) / 2, (0, 2), True),
        (lambda u: 1 / (1 + u**2), np.arctan, (-np.inf, np.inf), True),
        (lambda u: u**-0.5, lambda u: 2 * np.sqrt(u), (0, np.inf), True),
        (lambda u: ufl.exp(u) / u, scipy.special.expi, (0, np.inf), False),
        (
            lambda u: ufl.exp(-(u**2)),
            lambda u: np.sqrt(np.pi) / 2 * scipy.special.erf(u),
            (-np.inf, np.inf),
            False,
        ),
        (
            lambda u: np.pi / 2 / ufl.sin(np.pi * u / 2),
            lambda u: np.log(np.tan(np.pi * u / 4)),
            (0, 2),
            False,
        ),
    ],
)
def test_antiderivatives(integrand, exact, interval, closed):
    integral = Antiderivative(integrand, *interval)
    x = np.array([1e-60, 1e-9, 1e-3, 0.3, 1.0, 1.7, 1.999] + [-0.2, -4] * (interval[0] < 0))
    found = tabulate(integral, x)
    assert bool(Program([integral(symbol("u"))]).of_kind("spline")) != closed
    np.testing.assert_allclose(found - found[4], exact(x) - exact(1.0), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(
        tabulate(lambda u: slope(integral, u), x[1:7]), tabulate(integrand, x[1:7]), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("mobility", "bound"),
    [
        (lambda u: u / (1 + u**2), np.inf),
        (lambda u: u * ufl.exp(-u), np.inf),
        (lambda u: u * (1 - u / 0.3), 0.3),
        (lambda u: u * (1.7 - u) ** 2, 1.7),
        (lambda u: u * ufl.max_value(2500 - u, 0), 2500),
        (lambda u: u * ufl.sqrt(3 - u), 3),
        (lambda u: ufl.sin(u), np.pi),
    ],
)
def test_the_upper_bound_is_the_mobilitys_first_zero(mobility, bound):
    model = ks.Model({"u": ks.Species(mobility=mobility)})
    assert model.species["u"].upper_bound == pytest.approx(bound, rel=1e-13)


@pytest.mark.parametrize("mobility", ["u*(1-u)^2", "u*sqrt(1-u)", "sin(pi*u)", "u^2", "sqrt(u)", "u*exp(-u)"])
def test_unusual_mobilities_keep_the_guarantees(typed, mobility):
    assert_guarantees(*run_case(typed, model__species__u__mobility=mobility))


@pytest.mark.parametrize(
    ("key", "formula", "cause"),
    [
        ("species.u.growth", "u*(1 - q)", "unknown name 'q'"),
        ("species.u.mobility", "-u", "negative"),
        ("species.u.mobility", "u*(u - 1)", "negative"),
        ("species.u.mobility", "1", "must be 0 where"),
        ("species.u.mobility", "v", "must be 0 where"),
        ("species.u.diffusion", "1 - u", "negative at u = 1"),
        ("species.u.diffusion", "sqrt(u - 1)", "not defined"),
        ("species.u.sensitivity.u", "1", "a part of its diffusion"),
        ("species.u.sensitivity.w", "1", "unknown field"),
        ("species.u.external", "u", "may not depend on u"),
        ("signals.v.diffusion", "-a", "negative"),
        ("signals.v.diffusion", "x", "negative"),
        ("signals.v.tau", "t", "constant"),
        ("signals.v.decay", "1/0", "finite"),
        ("signals.v.production", "random()", r"\[initial\] alone"),
    ],
)
def test_a_wrong_term_is_refused_with_its_key(typed, key, formula, cause):
    with pytest.raises(ks.InputError, match=rf"typed.toml.*{key}: .*{cause}"):
        ks.load_case(typed, [f'model.{key}="{formula}"']).simulation()


@pytest.mark.parametrize(
    ("species", "signal", "reason"),
    [
        ({"growth": lambda u: u}, {}, "grows"),
        ({"sensitivity": {"v": lambda v: 1 / (1 + v)}}, {}, "nonlinear"),
        ({"sensitivity": {"v": -1}}, {}, "repelled"),
        ({"external": lambda x, t: x * t}, {}, "time"),
        ({}, {"decay": lambda u: u}, "consumed"),
        ({}, {"production": lambda u: u**2}, "fixed combination"),
        ({}, {"production": lambda u, x: u * (1 + x)}, "fixed combination"),
        ({}, {"production": lambda u: u + ufl.conditional(u > 1, 1, 0)}, "fixed combination"),
        ({}, {"production": 1}, "does not produce"),
    ],
)
def test_models_without_an_energy_law(species, signal, reason):
    u, v = (
        ks.Species(**{"sensitivity": {"v": 1}} | species),
        ks.Signal(**{"production": lambda u: u} | signal),
    )
    with pytest.raises(NoEnergyLaw, match=reason):
        gradient_flow(ks.Model({"u": u}, {"v": v}))


@pytest.mark.parametrize("tau", [0, 1])
def test_the_energy_law_survives_fixed_values_and_coefficients_in_x(typed, tau):
    terms = {
        "tau": tau,
        "production": "u + 3 + x",
        "decay": "1 + y",
        "diffusion": "1 + x",
        "boundary__1": "2 + y",
    }
    simulation, rows = run_case(
        typed, model__species__u__external="4*x*y", **{f"model__signals__v__{k}": v for k, v in terms.items()}
    )
    assert not simulation.guarantees().failures
    assert_guarantees(simulation, rows)


def test_a_sink_that_must_be_stopped_voids_the_energy_law(typed):
    claims = ks.load_case(typed, ["model.signals.v.production=u - 1"]).simulation().guarantees()
    assert claims.failures == ["energy law"] and "runs out" in claims["v ≥ 0"].reason
    simulation, rows = run_case(
        typed, model__signals__v__production="u - 900", model__signals__v__signed="true"
    )
    assert simulation.guarantees().failures == ["v ≥ 0"] and rows[-1]["v_min"] < 0
    assert_guarantees(simulation, rows)


def test_coefficients_in_time_against_an_exact_solution():
    species = ks.Species(growth=lambda u, t: -2 * t * u)
    model = ks.Model({"u": species}, {"v": ks.Signal(diffusion=lambda t: t / np.pi**2, signed=True)})
    scheme = ks.VertexScheme(model, ks.box_mesh([0], [1], 50))
    row = ks.Simulation(scheme, {"u": 1, "v": lambda x: np.cos(np.pi * x)}, 2e-3).run(1)[-1]
    assert (row["u_mass"], row["v_max"]) == pytest.approx((np.exp(-1), np.exp(-0.5)), rel=2e-3)


def test_a_changed_parameter_or_step_compiles_nothing(typed, monkeypatch):
    sources, load = set(), internals.compilation.load
    monkeypatch.setattr(internals, "_LOADED", {})  # earlier tests may have loaded these kernels
    monkeypatch.setattr(
        internals.compilation,
        "load",
        lambda code, *rest, **named: sources.add(code) or load(code, *rest, **named),
    )

    def run(c, a, dt):
        run_case(
            typed,
            model__parameters__c=c,
            model__parameters__a=a,
            time__dt=dt,
            time__end=dt,
            scheme__epsilon=dt,
        )
        model = ks.models.keller_segel(k0=a, k1=c, k2=a, k3=c, k4=a, tau=c)
        ks.Simulation(ks.DGScheme(model, square(4)), {"u": lambda x, y: 1 + x, "v": 1}, dt).step()
        return len(sources)

    assert run(1, 1, 1e-5) == run(2.5, 0.1, 1e-6) == run(0.3, 7, 3e-6) > 0
