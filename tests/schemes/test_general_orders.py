"""Orders in space and time for each term of the general model, and the Jacobians behind them."""

import numpy as np
import pytest
from gmsh_meshes import write_gmsh
from manufactured import TERMS, manufactured
from support import assert_guarantees, l2_error, orders, values

import ks_firedrake as ks
from ks_firedrake.solvers.stage import StageEquations

END = 0.2


def started(problem, scheme, steps, order=2):
    model = problem.model
    initial = {name: problem.values(name, 0) for name in model.field_names if name not in model.elliptic}
    return ks.Simulation(scheme, initial, END / steps, order=order)


def solved(*arguments):
    simulation = started(*arguments)
    assert_guarantees(simulation, simulation.run(END))
    return simulation


def measured_order(problem, meshes, scheme=ks.VertexScheme, flux=None):
    """With dt in proportion to h, so of the lower of the two orders."""
    errors, sizes = [], []
    for level, mesh in enumerate(meshes):
        simulation = solved(problem, scheme(problem.model, mesh, flux=flux), 4 << level)
        errors.append([l2_error(simulation, problem.values(name, END), name) for name in simulation.fields])
        sizes.append(mesh.num_cells() ** (-1 / mesh.topological_dimension))
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def intervals(coarsest=20, **options):
    return [ks.box_mesh(0, 1, coarsest << level, **options) for level in range(3)]


@pytest.fixture(scope="module")
def unstructured(tmp_path_factory):
    path = tmp_path_factory.mktemp("meshes") / "square.msh"
    return lambda: [
        ks.read_gmsh(write_gmsh(path, "square", size, "sides")) for size in (0.125, 0.0625, 0.03125)
    ]


def assert_second(found):
    assert np.all((found > 1.8) & (found < 2.4)), found


@pytest.mark.parametrize("kind", TERMS)
def test_second_order_on_an_unstructured_mesh(kind, unstructured):
    assert_second(measured_order(manufactured(kind, 2), unstructured()))


@pytest.mark.parametrize("kind", TERMS)
def test_orders_on_an_interval_in_space_and_in_time(kind):
    problem = manufactured(kind, 1)
    # With shared space, w's errors in space and in time partly cancel on the coarsest mesh.
    assert_second(measured_order(problem, intervals(40 if kind == "shared space" else 20)))
    scheme = ks.VertexScheme(problem.model, ks.box_mesh(0, 1, 20))
    for order in (1, 2):
        results = [values(solved(problem, scheme, steps, order)) for steps in (16, 32, 64)]
        (found,) = orders(np.linalg.norm(np.diff(results, axis=0), axis=1))
        assert order - 0.2 < found < order + 0.3


@pytest.mark.parametrize(
    ("kind", "flux"),
    [("velocity", "limited"), ("mobility in space", "limited"), ("velocity", "scharfetter-gummel")],
)
def test_the_other_fluxes_have_order_two(kind, flux, unstructured):
    assert_second(measured_order(manufactured(kind, 2), unstructured(), flux=flux))


@pytest.mark.parametrize("kind", ["cross-diffusion", "flux limitation", "signal's diffusion"])
def test_dg_serves_these_too(kind):
    meshes = [ks.box_mesh([0, 0], [1, 1], cells, "boxes") for cells in (8, 16, 32)]
    assert_second(measured_order(manufactured(kind, 2), meshes, scheme=ks.DGScheme, flux="centred"))


@pytest.mark.parametrize("dimensions", [2, 3, 5])
@pytest.mark.parametrize("scheme", [ks.VertexScheme, ks.DGScheme])
def test_radial_symmetry(dimensions, scheme):
    problem = manufactured("flux limitation", 1, dimensions)
    assert_second(measured_order(problem, intervals(radial=dimensions), scheme=scheme, flux="centred"))


@pytest.mark.parametrize("kind", ["cross-diffusion", "boundary fluxes"])
def test_bodies_of_revolution(kind, unstructured):
    problem = manufactured(kind, 2, 2)
    assert_second(measured_order(problem, [ks.radial(mesh, 2) for mesh in unstructured()]))
    boxes = [ks.box_mesh([0, 0], [1, 1], cells, "boxes", radial=2) for cells in (8, 16, 32)]
    assert_second(measured_order(problem, boxes))


@pytest.mark.parametrize("kind", TERMS)
def test_the_jacobian_is_the_residuals_derivative(kind):
    problem = manufactured(kind, 2)
    simulation = started(problem, ks.VertexScheme(problem.model, ks.box_mesh([0, 0], [1, 1], 4)), 1)
    system, state, random = simulation.system, simulation.past.state, np.random.default_rng(0)
    fields = {name: 1 + random.random(len(state[name].values)) for name in state}
    stage = StageEquations(system, list(state), lagged=False, adaptive=False)
    unknowns = stage.prepare(system.limits.stage(state, 0.1, 0.1, state), state.replaced(fields)).copy()

    def residual(at):
        result = np.empty_like(at)
        stage.residual(at, result)
        return result

    direction = random.standard_normal(len(unknowns))
    expected = (residual(unknowns + 1e-7 * direction) - residual(unknowns - 1e-7 * direction)) / 2e-7
    residual(unknowns)
    stage.assemble_jacobian()
    np.testing.assert_allclose(stage.multiply(direction), expected, atol=1e-6 * np.abs(expected).max())
