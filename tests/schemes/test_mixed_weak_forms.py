"""Weak forms with a mixed space, the stage's start, dt or the other fields; and the handle on the SNES."""

import firedrake as fd
import numpy as np
import pytest
from support import values

import ks_firedrake as ks

LUMPED = fd.dx(scheme="KMV", degree=1)
PHASE = ks.Species(
    mobility=1, bounds=[-np.inf, np.inf], potential=lambda u: (1 - u**2) ** 2 / 4, gradient_energy=0.02
)
WAVE = {"u": lambda x: 0.3 * np.cos(np.pi * x)}


def stiffness(first, second):
    return fd.dot(fd.grad(first), fd.grad(second)) * fd.dx


class Mixed(ks.WeakFormScheme):
    """With lumped masses, this is the built-in scheme for a constant mobility."""

    def space(self, mesh):
        return fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1, name="mu")

    def local(self, density, species):
        return density.mu

    def residual(self, density, test, species):
        (mu,), (first, second) = density.auxiliary, test
        balance = density.rate * first * LUMPED + stiffness(mu, first)
        definition = (mu - self.local(density, species)) * second * LUMPED
        return balance + definition - species.gradient_energy * stiffness(density.u, second)


class OwnSplitting(Mixed):
    def local(self, density, species):
        return density.u**3 - density.start


class ByFields(ks.WeakFormScheme):
    def space(self, mesh):
        return fd.FunctionSpace(mesh, "CG", 1)

    def residual(self, density, test, species):
        taxis = 3 * density.u * fd.dot(fd.grad(density.fields["v"]), fd.grad(test)) * fd.dx
        return density.rate * test * fd.dx + stiffness(density.u, test) - taxis


class ByDrift(ByFields):
    def residual(self, density, test, species):
        taxis = density.u * fd.dot(fd.grad(density.drift), fd.grad(test)) * fd.dx
        return density.rate * test * fd.dx + stiffness(density.u, test) + taxis


def run(scheme, model=None, initial=WAVE, **stepping):
    simulation = ks.Simulation(
        scheme(model or ks.Model({"u": PHASE}), ks.box_mesh(0, 1, 20)), initial, 0.01, **stepping
    )
    simulation.run(0.1)
    return simulation


@pytest.mark.parametrize(("scheme", "order"), [(Mixed, 1), (Mixed, 2), (OwnSplitting, 1)])
def test_a_mixed_form_repeats_the_built_in_scheme(scheme, order):
    typed, built_in = (run(kind, order=order) for kind in (scheme, ks.VertexScheme))
    assert values(typed) == pytest.approx(values(built_in), abs=1e-9)
    assert np.ptp(values(typed)) > 1 and typed.diagnostics["newton_iterations"] <= 4
    assert set(typed.fields) == {"u", "u_mu"}


@pytest.mark.parametrize("scheme", [Mixed, OwnSplitting])
def test_its_steady_states_have_the_same_eigenvalues(scheme):
    typed, built_in = (ks.steady_state(run(kind)).eigenvalues[:3] for kind in (scheme, ks.VertexScheme))
    assert typed == pytest.approx(built_in, rel=1e-7)


def test_the_auxiliary_field_is_solved_for_at_the_start_and_resumed(tmp_path):
    scheme = Mixed(ks.Model({"u": PHASE}), ks.box_mesh(0, 1, 20))
    simulation = ks.Simulation(scheme, {"u": 2}, 0.01)
    assert values(simulation, "u_mu") == pytest.approx(6)
    simulation.run(0.02, ks.OutputFolder(tmp_path / "run", frames=1))
    assert ks.load_run(tmp_path / "run").diagnostics["u_mu_max"][-1] == pytest.approx(6)


def test_a_form_with_the_start_keeps_to_first_order():
    assert run(OwnSplitting, tolerance=1e-2).integrator.order == 1
    with pytest.raises(ks.InputError, match="of first order in time"):
        run(OwnSplitting, order=2)


def test_dt_is_that_of_the_stage():
    class Doubled(ByFields):
        """Its further term doubles the mass matrix."""

        def residual(self, density, test, species):
            return (density.rate + (density.u - density.start) / density.dt) * test * fd.dx + 2 * stiffness(
                density.u, test
            )

    model, initial = ks.Model({"u": ks.Species()}), {"u": lambda x: 1 + np.cos(np.pi * x)}
    assert values(run(Doubled, model, initial)) == pytest.approx(values(run(ByDrift, model, initial)))
    with pytest.raises(ks.InputError, match="no limit for dt = 0"):
        ks.steady_state(run(Doubled, model, initial))


@pytest.mark.parametrize("order", [1, 3])
def test_a_form_reads_the_other_fields(order):
    model = ks.Model({"u": ks.Species(sensitivity={"v": 3})}, {"v": ks.Signal(production=lambda u: 5 * u)})
    initial = {"u": lambda x: 1 + x, "v": lambda x: x**2}
    by_fields, by_drift = (run(scheme, model, initial, order=order) for scheme in (ByFields, ByDrift))
    assert values(by_fields) == pytest.approx(values(by_drift), rel=1e-9)
    assert by_fields.diagnostics["newton_iterations"] == by_drift.diagnostics["newton_iterations"]


def test_a_form_that_leaves_out_the_gradient_energy_is_refused():
    with pytest.raises(ks.InputError, match="leaves out the gradient energy"):
        run(ByDrift)


def test_a_space_without_links_reports_no_peaks():
    class ByCells(ks.WeakFormScheme):
        def space(self, mesh):
            return fd.FunctionSpace(mesh, "DG", 0)

        def residual(self, density, test, species):
            return density.rate * test * fd.dx + 20 * fd.jump(density.u) * fd.jump(test) * fd.dS

    scheme, watch = ByCells(ks.Model({"u": ks.Species()}), ks.box_mesh(0, 1, 20)), ks.OutcomeWatch()
    ks.Simulation(scheme, {"u": lambda x: 2 + np.cos(np.pi * x)}, 0.01).run(0.05, watch)
    assert watch.outcome.peaks is None


def test_a_part_in_another_space_is_refused():
    class Quadratic(Mixed):
        def space(self, mesh):
            return fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 2)

    with pytest.raises(ks.InputError, match="each further part"):
        run(Quadratic)


def test_a_scheme_gets_each_snes_before_its_first_solve():
    seen = []

    class Monitored(ks.VertexScheme):
        def configure_snes(self, snes, fields):
            snes.setMonitor(lambda _, iteration, norm: seen.append((tuple(fields), iteration)))

    simulation = run(Monitored, tolerance=1e-3)
    assert seen[0] == (("u",), 0) and simulation.fast_path is None
    assert simulation.snes.getIterationNumber() == seen[-1][1] > 0
