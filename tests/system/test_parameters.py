"""A changed parameter gives what a new model would, and compiles and rebuilds nothing."""

import firedrake as fd
import numpy as np
import pytest
from support import assert_same_numbers, values
from system_cases import INITIAL, each_kind_once, rough, scheme_of

import ks_firedrake as ks
from ks_firedrake.expressions import Kernel


@pytest.mark.parametrize(("kind", "scheme"), each_kind_once("dg", "vertex"))
def test_wherever_it_stands(kind, scheme, monkeypatch):
    simulation = ks.Simulation(scheme_of(kind, scheme), INITIAL, 1e-3, order=2)
    system, first = simulation.system, simulation.scheme
    y = rough(system)[0].array
    system.jacobian(0, y)
    simulation.run(2e-3)
    solvers = dict(simulation._stepper.problem.newton_solvers)

    for p in (2.5, 1.0, 3.0):  # a power's integral has another shape for each
        with monkeypatch.context() as patch:
            patch.setattr(Kernel, "__init__", lambda *_, **__: pytest.fail("a loop was made"))
            system.parameters["p"] = p
            rate = system.rate(0.3, y).array
            system.jacobian(0.3, y)
            simulation.step()
        expected = ks.System(scheme_of(kind, scheme, p)).rate(0.3, y).array
        np.testing.assert_allclose(rate, expected, rtol=0, atol=1e-9 * np.abs(expected).max())
    assert simulation.system is system and simulation.scheme is first
    assert simulation._stepper.problem.newton_solvers == solvers


@pytest.mark.parametrize(
    "kind", ["receptors", "volume filling", "porous medium", "exchange", "tau and decay"]
)
def test_the_steps_and_the_energy_follow_it(kind):
    changed, new = (ks.Simulation(scheme_of(kind, "vertex", p), INITIAL, 1e-2) for p in (2.0, 2.5))
    changed.system.parameters["p"] = 2.5
    assert_same_numbers(changed.run(0.05)[1:], new.run(0.05)[1:], 1e-9)


def test_an_exponent_in_si_units():
    def system_for(m):
        model = ks.Model({"u": ks.Species(diffusion=lambda u: 1e-9 * (u / 1e-12) ** m)})
        return ks.System(ks.VertexScheme(model, ks.box_mesh(0, 1e-3, 20)))

    changed, new = system_for(fd.Constant(1, name="m")), system_for(1.5)
    y, _ = (system.vector({"u": lambda x: 1e-12 * (2 + np.cos(3e3 * x))}) for system in (changed, new))
    changed.parameters["m"] = 1.5
    assert (changed.rate(0, y) - new.rate(0, y)).norm() < 1e-6 * new.rate(0, y).norm()


def test_a_term_may_appear_and_a_signal_become_elliptic():
    simulation = ks.Simulation(
        ks.VertexScheme(ks.models.keller_segel(k3=0), ks.box_mesh(0, 1, 4)), {"u": 3, "v": 0}, 0.1
    )
    system = simulation.system
    system.parameters["k3"], system.parameters["tau"] = 2, 0
    assert system.mass.getDiagonal().sum() == pytest.approx(1)
    assert simulation.step()["v_max"] == pytest.approx(1.5) and simulation.system is system


def test_a_bound_reaches_a_flux_that_read_it_as_a_number():
    def flux(K, L, species):
        return (K.mu - L.mu) * fd.conditional(
            K.mu > L.mu, K.u * (1 - L.u / species.upper_bound), L.u * (1 - K.u / species.upper_bound)
        )

    changed, new = (
        ks.System(ks.VertexScheme(ks.models.volume_filling(u_max=top), ks.box_mesh(0, 1, 4), flux=flux))
        for top in (1, 2)
    )
    y = new.vector({"u": lambda x: 0.2 + x / 2, "v": 0})
    changed.parameters["u_max"] = 2
    np.testing.assert_allclose(changed.rate(0, y).array, new.rate(0, y).array, rtol=1e-12)


def test_a_value_that_cannot_be_used_is_refused_and_can_be_taken_back():
    system = ks.System(scheme_of("volume filling", "vertex"))
    y = system.vector(INITIAL)
    before = system.rate(0, y)
    system.parameters["p"] = 1e-11
    with pytest.raises(ks.InputError, match="epsilon must be far below"):
        system.rate(0, y)
    system.parameters["p"] = 2
    assert system.rate(0, y).equal(before)


def test_asking_for_a_derivative_leaves_a_run_as_it_is():
    def asking(simulation):
        simulation.system.derivative("p", simulation.t, simulation.system.vector(simulation.fields))

    asked, alone = (ks.Simulation(scheme_of("receptors", "vertex"), INITIAL, 1e-2, order=3) for _ in range(2))
    asked.run(0.05, asking)
    alone.run(0.05)
    np.testing.assert_array_equal(values(asked), values(alone))


@pytest.mark.parametrize(
    "model", ["{name='keller-segel', parameters.k4=2}", "{name='mine.py:make', parameters.k4=2}"]
)
def test_the_names_of_a_case_reach_named_models_and_integrals(model, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import math\nimport ks_firedrake as ks\n\n"
        "def make(k4):\n    return ks.models.keller_segel(k4=math.fabs(k4))\n"
    )
    settings = [
        f"model={model.replace('mine.py', str(tmp_path / 'mine.py'))}",
        "mesh.cells=2",
        "initial={u=1, v=0}",
    ]
    simulation = ks.load_case("one-bulge", [*settings, "output.integrals.supply=k4*u"]).simulation()
    system = simulation.system
    system.parameters["k4"] = 5
    assert system.rate(0, system.vector(simulation.fields)).sum() == pytest.approx(5)
    assert simulation.step()["supply"] == pytest.approx(5)
