"""M y′ = F(t, y; p) for every kind of term: against SciPy, against differences, and on two ranks."""

import json

import firedrake as fd
import numpy as np
import pytest
import scipy
import system_cases
from support import on_two_ranks, square, values
from system_cases import INITIAL, KINDS, each_kind_once, rough, scheme_of

import ks_firedrake as ks


class Galerkin(ks.WeakFormScheme):
    def space(self, mesh):
        return fd.FunctionSpace(mesh, "CG", 1)

    def residual(self, density, test, species):
        flux = species.mobility(density.u) * fd.grad(density.mu)
        return (density.rate * test + fd.dot(flux, fd.grad(test))) * fd.dx


def dense(matrix):
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size).toarray()


def assert_close(found, expected, share):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


def by_scipy(mass, rate, y, end):
    """Radau's method of order 5 in two steps, with SciPy's root finder. It takes a singular mass as it is."""
    nodes = (4 + np.array([-1, 1, 0]) * 6**0.5) / 10
    nodes[-1], powers, dt = 1, np.arange(1, 4), end / 2
    slopes = (powers * nodes[:, None] ** (powers - 1)) @ np.linalg.inv(nodes[:, None] ** powers) / dt
    for t in (0, dt):

        def residual(changes, t=t, y=y):
            changes = changes.reshape(3, -1)
            return (
                slopes @ changes @ mass.T - [rate(t + dt * c, y + z) for c, z in zip(nodes, changes)]
            ).ravel()

        by_y = scipy.optimize.approx_fprime(y, lambda at, t=t: rate(t, at))
        factors = scipy.linalg.lu_factor(np.kron(slopes, mass) - np.kron(np.eye(3), by_y))
        changes = scipy.optimize.anderson(
            lambda z, factors=factors: scipy.linalg.lu_solve(factors, residual(z)),
            np.zeros(3 * len(y)),
            alpha=-1,
            f_tol=1e-10,
            line_search=None,
        )
        y = y + changes[-len(y) :]
    return y


def assert_scipy_agrees(scheme):
    simulation, end = ks.Simulation(scheme, INITIAL, 1e-6, tolerance=1e-7), 2e-4
    simulation.run(end)  # from here on, a fluid and the boundary values change smoothly
    system = simulation.system
    start = system.vector(simulation.fields).array.copy()
    found = by_scipy(dense(system.mass), lambda t, y: system.rate(end + t, y).array.copy(), start, end)
    simulation.run(2 * end)
    fields = system.fields(found)
    for name, function in simulation.fields.items():
        change = function.dat.data_ro - system.fields(start)[name].dat.data_ro
        np.testing.assert_allclose(
            fields[name].dat.data_ro, function.dat.data_ro, rtol=0, atol=1e-3 * np.abs(change).max()
        )
    if simulation.fluid_velocity:
        assert_close(fields["fluid_velocity"].dat.data_ro, simulation.fluid_velocity.dat.data_ro, 1e-4)
        assert_close(fields["fluid_pressure"].dat.data_ro, simulation.fluid_pressure.dat.data_ro, 1e-4)


@pytest.mark.parametrize(("kind", "scheme"), each_kind_once("vertex", "dg"))
def test_scipy_reaches_the_packages_answer_from_mass_and_rate(kind, scheme):
    assert_scipy_agrees(scheme_of(kind, scheme))


def test_solve_ivp_follows_a_pattern_in_si_units():
    """Cells whose receptors saturate, in cells/m², mol/m³ and seconds."""
    chi = fd.Constant(4e-5, name="chi")
    cells = ks.Species(diffusion=1e-11, sensitivity={"c": lambda c: chi / (1 + c / 1e-5) ** 2})
    model = ks.Model(
        {"n": cells}, {"c": ks.Signal(diffusion=4e-10, decay=0.02, production=lambda n: 2e-17 * n)}
    )
    initial = {"n": lambda x: 2e9 * (1 + np.cos(np.pi * x / 5e-4) / 10), "c": 2e-6}
    scheme = ks.VertexScheme(model, ks.box_mesh(0, 5e-4, 24))
    system, simulation = ks.System(scheme), ks.Simulation(scheme, initial, 1.0, tolerance=1e-7)
    y, mass = system.vector(initial).array, system.mass.getDiagonal().array
    found = scipy.integrate.solve_ivp(
        lambda t, y: system.rate(t, y).array / mass, (0, 6000), y, "LSODA", rtol=1e-9, atol=1e-12 * y
    )
    assert simulation.run(6000)[-1]["n_max"] > 4e9
    y = found.y[:, -1]
    assert_close(system.fields(y)["n"].dat.data_ro, values(simulation, "n"), 1e-5)
    slope, rate = system.derivative("chi", 0, y), system.rate(0, y)
    system.parameters["chi"] = 4.00004e-5
    assert_close(slope.array, (system.rate(0, y) - rate).array / 4e-10, 1e-4)


def assert_jacobian_is_the_derivative(system):
    y, direction = rough(system)
    jacobian = system.jacobian(0.3, y)
    system.jacobian(0.1, 1.1 * y)  # must leave the first as it is
    expected = (system.rate(0.3, y + 1e-6 * direction) - system.rate(0.3, y - 1e-6 * direction)) / 2e-6
    for name, found in system.fields(jacobian * direction).items():
        assert_close(found.dat.data_ro, system.fields(expected)[name].dat.data_ro, 1e-6)
    sparse = dense(system.jacobian(0.3, y, sparse=True))
    if jacobian.type != "python":
        np.testing.assert_array_equal(sparse, dense(jacobian))
    assert np.linalg.matrix_rank(dense(system.mass) - 1e-3 * sparse) == len(sparse)


@pytest.mark.parametrize(("kind", "scheme"), KINDS)
def test_the_derivatives_by_the_fields_and_by_a_parameter_agree_with_differences(kind, scheme):
    """The differences in the parameter are between models that are made anew."""
    system = ks.System(scheme_of(kind, scheme))
    assert_jacobian_is_the_derivative(system)
    y, step = rough(system)[0].array, 1e-5
    above, below = (ks.System(scheme_of(kind, scheme, 2 + side)).rate(0.3, y).array for side in (step, -step))
    assert_close(system.derivative("p", 0.3, y).array, (above - below) / (2 * step), 1e-6)
    assert system.parameters["p"] == 2


@pytest.mark.quick
@pytest.mark.parametrize("flux", ["upwind", "limited", "scharfetter-gummel"])
def test_the_jacobian_does_so_for_each_flux(flux):
    assert_jacobian_is_the_derivative(
        ks.System(ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh((0, 0), (1, 1), 4), flux=flux))
    )


def test_a_weak_form_has_its_own_mass():
    scheme = Galerkin(ks.models.logistic_growth(), square(4))
    assert np.count_nonzero(dense(ks.System(scheme).mass)) > 100
    assert_jacobian_is_the_derivative(ks.System(scheme))
    assert_scipy_agrees(scheme)


@pytest.mark.parametrize(
    ("growth", "value", "slope"),
    [
        (lambda p: 1e15 * (1 + p / 1e15), 0, 1),
        (lambda p: 1 + fd.sin(1e12 * p), 0, 1e12),
        (lambda p: 1 + fd.max_value(p - 5, 0), 0, 0),
        (lambda p: 1 + 1e-5 * p**2, 1, 2e-5),
        (lambda p: 1 + fd.sqrt(p) ** 4 + p, 0, 1),
    ],
    ids=["large units", "small units", "a far hinge", "a faint effect", "one side"],
)
def test_the_derivative_by_a_parameter_finds_its_step(growth, value, slope):
    model = ks.Model({"u": ks.Species(growth=growth(fd.Constant(value, name="p")))})
    system = ks.System(ks.DGScheme(model, ks.box_mesh(0, 1, 2)))
    assert system.derivative("p", 0, system.vector({"u": 1})).sum() == pytest.approx(slope, rel=1e-6, abs=0)


def test_two_ranks_agree_with_one(tmp_path):
    expected = [system_cases.measures(*each) for each in KINDS]
    on_two_ranks(tmp_path, system_cases.__file__, "found.json")
    for kind, found, wanted in zip(
        KINDS, json.loads((tmp_path / "found.json").read_text()), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-9, err_msg=str(kind))


@pytest.mark.quick
def test_reactions_are_as_typed_even_where_a_step_would_stop_them():
    model = ks.Model(
        {"u": ks.Species(growth=-3)}, {"v": ks.Signal(tau=2, production=lambda u, v: u - (v > 1))}
    )
    system = ks.System(ks.VertexScheme(model, ks.box_mesh(0, 1, 1)))
    assert system.rate(0, system.vector({"u": 0, "v": 1 + 1e-9})).array.tolist() == [-1.5, -1.5, -0.5, -0.5]
    assert system.mass.getDiagonal().array.tolist() == [0.5, 0.5, 1, 1]
    assert repr(system.terms[:2]) == "[<Term u.transport: transport>, <Term u.growth: may_lag>]"


def test_bounds():
    signals = {
        "v": ks.Signal(),
        "s": ks.Signal(signed=True),
        "e": ks.Signal(tau=0, decay=1),
        "n": ks.Signal(),
    }
    scheme = ks.VertexScheme(
        ks.Model({"u": ks.Species(mobility=lambda u: u * (3 - u))}, signals), ks.box_mesh(0, 1, 1)
    )
    lower, upper = ks.Simulation(scheme, {"u": 1, "v": 0, "s": 1, "n": -1}, 1.0).system.bounds
    assert lower.array[::2].tolist() == [0, 0, -np.inf, -np.inf, -np.inf]
    assert upper.array[::2].tolist() == [3, *[np.inf] * 4]


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("sensitivity", ["total u"]),
        ("exchange", ["total u + 0.5 v"]),
        ("growth", []),
        ("species' boundary", []),
    ],
)
def test_a_run_keeps_the_invariants(kind, names):
    simulation = ks.Simulation(scheme_of(kind, "vertex"), INITIAL, 0.1)
    system = simulation.system
    before = system.vector(simulation.fields)
    simulation.run(0.3)
    assert [c.getName() for c in system.invariants] == names
    for c in system.invariants:
        assert c.dot(system.vector(simulation.fields)) == pytest.approx(c.dot(before), rel=1e-13)


def test_without_a_simulation_epsilon_follows_the_data_too():
    system = ks.System(ks.VertexScheme(ks.Model({"u": ks.Species()}), ks.box_mesh(0, 1, 100)))
    y = system.vector({"u": lambda x: 1e-14 * (2 + np.cos(np.pi * x))})
    assert_close((system.rate(0, y) / system.mass.getDiagonal()).array, -(np.pi**2) * (y.array - 2e-14), 1e-3)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda system: system.vector({"u": 1}), "v: is missing"),
        (lambda system: system.vector({"u": 1, "v": 1, "U": 1}), "unknown field 'U'"),
        (lambda system: system.rate(0, np.ones(3)), "must have 6 entries"),
        (lambda system: system.derivative("K1", 0, np.ones(6)), "Did you mean 'k1'"),
        (lambda system: system.parameters.__setitem__("k1", np.nan), "must be a finite number"),
    ],
)
def test_slips(slip, cause):
    with pytest.raises(ks.InputError, match=cause):
        slip(ks.System(ks.VertexScheme(ks.models.keller_segel(), ks.box_mesh(0, 1, 2))))
