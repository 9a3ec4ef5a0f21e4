"""The fluid against known flows, and what it promises for the fields that it carries."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
import sympy
import ufl
from scipy.optimize import brentq
from support import (
    STEPPING,
    assert_guarantees,
    assert_same_numbers,
    column,
    l2_error,
    orders,
    points,
    read_rows,
    spawn_cli,
    values,
)

import ks_firedrake as ks


def unit_square(cells, pattern="boxes", **options):
    return ks.box_mesh([0, 0], [1, 1], cells, pattern, **options)


def velocity_error(simulation, exact):
    x = fd.SpatialCoordinate(simulation.scheme.mesh)
    return fd.norm(simulation.fluid_velocity - fd.as_vector(exact(*x)))


def dye(fluid, mesh, initial=1, dt=0.05, options=None, **stepping):
    model = ks.Model({"u": ks.Species(diffusion=0.01, velocity="fluid")}, fluid=fluid)
    return ks.Simulation(ks.VertexScheme(model, mesh, fluid_options=options), {"u": initial}, dt, **stepping)


def heated(rayleigh, boundary, walls, inertia):
    heat = ks.Signal(velocity="fluid", boundary=boundary)
    fluid = ks.Fluid(inertia=inertia, force=[0, lambda T: rayleigh * T], boundary=walls)
    return ks.Model({"u": ks.Species()}, {"T": heat}, fluid)


@pytest.mark.parametrize(
    ("walls", "wavenumber", "critical"),
    [({3: "slip", 4: "slip"}, np.pi / 2**0.5, 657.5), ({}, 3.117, 1707.8)],
)
def test_the_onset_of_convection(walls, wavenumber, critical):
    """Rayleigh 1916, and Chandrasekhar 1961."""
    rayleigh, rates = fd.Constant(0), []
    model = heated(rayleigh, {3: 1, 4: 0}, walls | {1: "slip", 2: "slip"}, inertia=0)
    scheme = ks.VertexScheme(model, ks.box_mesh([0, 0], [np.pi / wavenumber, 1], 32, "boxes"))
    initial = {"u": 1, "T": lambda x, y: 1 - y + 1e-6 * np.sin(np.pi * y) * np.cos(wavenumber * x)}
    for factor in (0.99, 1.01):
        rayleigh.assign(factor * critical)
        rows = ks.Simulation(scheme, initial, 0.05, order=2).run(0.6)
        rates.append(np.log(rows[-1]["fluid_speed_rms"] / rows[-2]["fluid_speed_rms"]))
    assert rates[0] < 0 < rates[1]


@pytest.mark.parametrize(
    ("rayleigh", "nusselt", "cells"), [(1e3, 1.118, 16), (1e4, 2.243, 24), (1e5, 4.519, 32)]
)
def test_the_heated_cavity(rayleigh, nusselt, cells):
    """De Vahl Davis 1983."""
    mesh = unit_square(cells)
    corners = mesh.coordinates.dat.data
    corners -= 0.08 * np.sin(2 * np.pi * corners)
    scheme = ks.VertexScheme(heated(rayleigh, {1: 1, 2: 0}, {}, inertia=1 / 0.71), mesh)
    simulation = ks.Simulation(scheme, {"u": 1, "T": lambda x, y: 1 - x}, 1e-3, tolerance=0.1)
    rows = simulation.run(0.4)
    slope = simulation.fields["T"].dx(0)
    assert -fd.assemble(slope * fd.ds(1)) == pytest.approx(nusselt, rel=0.01)
    assert column(rows, "T_min").min() == 0 and column(rows, "T_max").max() < 1 + 1e-12


@cache
def manufactured(inertia):
    """Cells follow a signal, both are carried, and both drive a fluid whose viscosity they raise."""
    x, y, t = sympy.symbols("x y t")
    stream = (sympy.sin(sympy.pi * x) * sympy.sin(sympy.pi * y)) ** 2 * sympy.sin(3 * t)
    a = sympy.Matrix([stream.diff(y), -stream.diff(x)])
    wave = sympy.cos(sympy.pi * x) * sympy.cos(sympy.pi * y)
    n, c, p = 2 + wave * sympy.exp(-t), 1 + wave * t / 2, wave * sympy.cos(t)

    def grad(f):
        return sympy.Matrix([f.diff(x), f.diff(y)])

    def div(f):
        return f[0].diff(x) + f[1].diff(y)

    def term(expr):
        return sympy.lambdify([x, y, t], expr, [ufl, {"pi": np.pi}], cse=True)

    slopes = a.jacobian([x, y])
    stress = (1 + n / 4) * (slopes + slopes.T)
    lacking = inertia * (a.diff(t) + slopes * a) + grad(p) - sympy.Matrix([5 * c, -5 * n])
    pushes = [term(lacking[i] - div(stress[i, :])) for i in range(2)]
    growth = term(n.diff(t) + div(a * n - grad(n) + n * grad(c)))
    supply = term(c.diff(t) + div(a * c - grad(c)) + n * c)
    fluid = ks.Fluid(
        inertia=inertia,
        viscosity=lambda n: 1 + n / 4,
        force=lambda n, c, x, y, t: [5 * c + pushes[0](x, y, t), -5 * n + pushes[1](x, y, t)],
    )
    model = ks.Model(
        {"n": ks.Species(sensitivity={"c": 1}, velocity="fluid", growth=growth)},
        {"c": ks.Signal(velocity="fluid", decay=lambda n: n, production=supply)},
        fluid,
    )

    end = 0.25

    @cache
    def scheme_on(mesh):
        return ks.VertexScheme(model, mesh)

    def solved(mesh, steps, **stepping):
        initial = {"n": sympy.lambdify([x, y], n.subs(t, 0)), "c": 1}
        simulation = ks.Simulation(scheme_on(mesh), initial, end / steps, **stepping)
        assert_guarantees(simulation, simulation.run(end))
        return simulation

    def errors_of(simulation):
        errors = [
            l2_error(simulation, sympy.lambdify([x, y], f.subs(t, end)), name)
            for name, f in (("n", n), ("c", c))
        ]
        return [*errors, velocity_error(simulation, lambda *at: [term(f)(*at, end) for f in a])]

    return solved, errors_of


@pytest.mark.parametrize(("inertia", "pattern"), [(0, "boxes"), (2, "left")])
def test_a_manufactured_coupled_solution_has_order_two(inertia, pattern):
    solved, errors_of = manufactured(inertia)
    errors = [errors_of(solved(unit_square(cells, pattern), cells, order=2)) for cells in (12, 24)]
    found = orders(np.transpose(errors))
    assert np.all((found > 1.8) & (found < 2.4)), found


@pytest.mark.parametrize(
    ("inertia", "order", "fewest"), [(0, 1, 12), (0, 3, 25), (2, 1, 12), (2, 2, 25), (2, 3, 25)]
)
def test_its_orders_in_time(inertia, order, fewest):
    solved, mesh = manufactured(inertia)[0], unit_square(5)
    runs = [solved(mesh, fewest << level, order=order) for level in range(3)]
    for results in (
        [values(run, "n") for run in runs],
        [run.fluid_velocity.dat.data_ro.ravel() for run in runs],
    ):
        (found,) = orders(np.linalg.norm(np.diff(results, axis=0), axis=1))
        assert order - 0.25 < found < order + 0.35


def test_with_a_weak_force_the_layer_settles_and_the_fluid_rests():
    """Hillesdon, Pedley and Kessler 1995."""
    half = brentq(lambda k: 2 * k * np.tan(k) / (10 * 2) - 0.75, 0.1, 1.57)
    scheme = ks.VertexScheme(ks.models.bioconvection(weight=10), unit_square([6, 80], "left"))
    initial = {"n": lambda x, y: 0.75 + 0.25 * np.cos(np.pi * x) * np.cos(np.pi * y), "c": 1}
    simulation = ks.Simulation(scheme, initial, 1e-3, tolerance=0.05)
    rows = simulation.run(5)
    assert_guarantees(simulation, rows)
    y = points(simulation, "n")[1]
    np.testing.assert_allclose(values(simulation, "n"), half**2 / 10 / np.cos(half * y) ** 2, rtol=1e-2)
    np.testing.assert_allclose(
        values(simulation, "c"), 1 - np.log(np.cos(half * y) / np.cos(half)) / 5, rtol=2e-3
    )
    assert rows[-1]["fluid_speed_max"] < 1e-9 * column(rows, "fluid_speed_max").max()


@pytest.mark.parametrize("stepping", ["order 1", "order 2", "adaptive"])
@pytest.mark.parametrize("velocity", [[0], [1e-9]])
def test_oxygen_comes_to_rest_at_the_threshold_of_its_uptake(stepping, velocity):
    oxygen = ks.Signal(production=lambda n, c: -20 * n * (c > 0.3), velocity=velocity, boundary={2: 1})
    scheme = ks.VertexScheme(ks.Model({"n": ks.Species()}, {"c": oxygen}), ks.box_mesh(0, 1, 50))
    simulation = ks.Simulation(scheme, {"n": 1, "c": 1}, 0.01, **STEPPING[stepping])
    simulation.run(1)
    exact = 0.3 + 10 * np.maximum(points(simulation, "c")[0] - 1 + 0.07**0.5, 0) ** 2
    np.testing.assert_allclose(values(simulation, "c")[exact > 0.3], exact[exact > 0.3], atol=2e-3)
    assert simulation.steps < 500


@pytest.mark.parametrize("stepping", STEPPING)
def test_the_guarantees_hold_in_a_strong_flow(stepping):
    species = {
        "n": ks.Species(
            diffusion=0.01, mobility=ks.VolumeFillingMobility(), sensitivity={"c": 1}, velocity="fluid"
        ),
        "even": ks.Species(diffusion=0.01, velocity="fluid"),
    }
    oxygen = ks.Signal(diffusion=0.01, decay=lambda n: 5 * n, velocity="fluid", boundary={1: 2})
    model = ks.Model(species, {"c": oxygen}, ks.Fluid(inertia=0.1, force=[0, lambda n: -300 * n]))
    initial = {"n": lambda x, y: 1.0 * (x > 0.1), "even": 3, "c": lambda x, y: 2.0 * (y > 0)}
    simulation = ks.Simulation(
        ks.VertexScheme(model, ks.disk_mesh(1, 8)), initial, 0.01, **STEPPING[stepping]
    )
    rows = simulation.run(0.06)
    assert_guarantees(simulation, rows)
    assert simulation.guarantees()["n ≥ 0 and ≤ 1"] and rows[-1]["fluid_speed_max"] > 5
    assert np.abs(values(simulation, "even") - 3).max() < 1e-12
    assert column(rows, "c_max").max() < 2 + 1e-12


def test_dg_is_carried_too():
    case = ks.load_case(
        "bioconvection", ["mesh.cells=[24, 4]", "scheme.name=dg", "model.parameters.chi=0", "initial.n=2"]
    )
    simulation = case.simulation()
    x, y = fd.SpatialCoordinate(simulation.scheme.mesh)
    simulation.fluid_velocity.interpolate(fd.as_vector([100 * (y - 0.5), 10 * x]))
    rows = simulation.run(1e-4)
    assert rows[-1]["fluid_speed_max"] > 10 and np.abs(values(simulation, "n") - 2).max() < 1e-12


def test_water_flushes_a_channel_in_si_units():
    height, speed, viscosity = 1e-4, 1e-3, 1e-3

    def parabola(x, y):
        return [4 * speed * y * (height - y) / height**2, 0]

    fluid = ks.Fluid(inertia=1e3, viscosity=viscosity, boundary={1: parabola, 2: "open"})
    species = {
        "even": ks.Species(diffusion=1e-9, velocity="fluid"),
        "fed": ks.Species(diffusion=1e-8, velocity="fluid", boundary={1: 1e15}),
    }
    mesh = ks.box_mesh([0, 0], [3 * height, height], [12, 8], "left")
    scheme = ks.VertexScheme(ks.Model(species, fluid=fluid), mesh)
    simulation = ks.Simulation(scheme, {"even": 1e15, "fed": 0}, 0.5, order=2)
    assert_guarantees(simulation, simulation.run(10))
    assert velocity_error(simulation, parabola) < 1e-10 * speed * height
    drop = 8 * viscosity * speed / height**2 * 3 * height
    assert simulation.fluid_pressure.dat.data_ro.max() == pytest.approx(drop, rel=1e-9)
    np.testing.assert_allclose(values(simulation, "even"), 1e15, rtol=1e-12)
    np.testing.assert_allclose(values(simulation, "fed"), 1e15, rtol=1e-6)


def test_a_lid_drives_a_watertight_cavity():
    """Ghia, Ghia and Shin 1982, at Re = 100."""
    simulation = dye(ks.Fluid(inertia=100, boundary={4: [1, 0]}), unit_square(24), lambda x, y: y, dt=2)
    rows = simulation.run(40)
    assert np.ptp(column(rows, "u_mass")) < 1e-13
    along = fd.PointEvaluator(simulation.scheme.mesh, [[0.5, 0.4531]]).evaluate(simulation.fluid_velocity)
    assert along[0, 0] == pytest.approx(-0.2109, rel=0.03)


def test_a_vortex_decays_in_a_periodic_box():
    """Taylor and Green 1937."""

    def vortex(x, y, size=1):
        return [size * fd.sin(x) * fd.cos(y), -size * fd.cos(x) * fd.sin(y)]

    mesh = ks.box_mesh([0, 0], [2 * np.pi] * 2, 16, "boxes", periodic=["x", "y"])
    simulation = dye(ks.Fluid(inertia=1, viscosity=0.5), mesh, tolerance=1e-3)
    simulation.fluid_velocity.interpolate(fd.as_vector(vortex(*fd.SpatialCoordinate(mesh))))
    simulation.run(1)
    assert velocity_error(simulation, lambda x, y: vortex(x, y, np.exp(-1))) < 5e-3


def test_a_fluid_slips_along_a_curved_wall():
    simulation = dye(
        ks.Fluid(inertia=1, force=lambda x, y: [-y, x], boundary={1: "slip"}), ks.disk_mesh(1, 12), order=2
    )
    simulation.run(0.5)
    assert velocity_error(simulation, lambda x, y: [-y / 2, x / 2]) < 1e-3


def test_stokes_flow_that_no_wall_holds_has_no_mean_motion():
    fluid = ks.Fluid(force=[lambda y: 3 + fd.cos(np.pi * y), 0], boundary={3: "slip", 4: "slip"})
    simulation = dye(fluid, unit_square([4, 32], periodic="x"))
    assert velocity_error(simulation, lambda x, y: [fd.cos(np.pi * y) / np.pi**2, 0]) < 1e-4
    assert "no wall holds the fluid" in simulation.notes[0]


@pytest.mark.parametrize("inertia", [0, 1])
def test_the_block_preconditioner_agrees_with_factors_in_3d(inertia):
    fluid = ks.Fluid(inertia=inertia, force=[0, 0, lambda u: -100 * u], boundary={6: "slip"})
    mesh, last = ks.box_mesh([0] * 3, [1] * 3, 4, "tetrahedra"), []
    for options in ({}, {"pc_type": "fieldsplit", "ksp_max_it": 80}):
        simulation = dye(fluid, mesh, lambda x, y, z: x * y, options=options)
        rows = simulation.run(0.1)
        assert_guarantees(simulation, rows)
        assert not simulation.scheme.unused_options()
        last.append([rows[-1][name] for name in ("fluid_speed_rms", "u_max")])
    assert last[0][0] > 0.05 and last[1] == pytest.approx(last[0], rel=1e-5)


def test_stokes_flow_is_factorised_once():
    simulation = dye(ks.Fluid(force=[0, lambda u: -100 * u]), unit_square(6), lambda x, y: x, tolerance=1e-2)
    simulation.run(0.5)
    assert simulation.steps > 5 and simulation._stepper.problem.fluid.renewals == 1


SMALL = {"mesh__cells": "[30, 6]", "output__frames": 2, "time__end": 0.04}


def test_two_ranks_and_a_resumed_run_agree_with_one_unbroken(cli, tmp_path):
    run = ("run", "bioconvection", "--no-plots", "-o")
    cli(*run, "unbroken", **SMALL)
    half = SMALL | {"time__end": 0.02, "output__frames": 1}
    printed = spawn_cli(tmp_path, *run, "broken", "-fluid_ksp_converged_reason", ranks=2, **half).stdout
    assert "Linear fluid_ solve converged" in printed
    cli(*run, "broken", "--resume", **SMALL)
    rows, expected = read_rows("broken"), read_rows("unbroken")
    assert_same_numbers(rows, expected, 1e-7)
    frames = [
        ks.load_run(name).sample("fluid_velocity", 0.02, [[0.1, 0.6]]) for name in ("broken", "unbroken")
    ]
    np.testing.assert_allclose(*frames, rtol=1e-6)
    assert (
        "another model" in cli(*run, "broken", "--resume", model__parameters__weight=9, status=2, **SMALL).err
    )


TYPED = "model={species.n.velocity='fluid', signals.c={}, fluid={}}"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.fluid="], 'species.n.velocity: is "fluid", but the model has no fluid'),
        (["model.fluid.viscosity=0"], "fluid.viscosity: must be positive"),
        (["model.fluid.viscosity=x"], "fluid.viscosity: is not positive at x = -3"),
        (["model.fluid.force=[1]"], r"fluid.force: has 1 component\(s\), on a 2D mesh"),
        (["model.fluid.boundary.4=slipp"], "Did you mean 'slip'"),
        (["model.fluid.boundary.9=open"], "unknown boundary id '9'"),
        (["model.fluid.boundary.1=[1, 0]"], "let 1 in and 0 out"),
        (["model.fluid.boundary.1=['n', 0]"], "may depend on x, y, z and t alone"),
        (["mesh.lower=[0]", "mesh.upper=[1]", "mesh.cells=4"], "needs a flat 2D mesh or a 3D one"),
        (["mesh.lower=[0, 0]", "mesh.radial=2"], "radial symmetry is not supported"),
        (["refine={}", "mesh.pattern=left"], "refine: cannot move a fluid"),
        (
            ["solver.fluid={ksp_type='preonly', pc_type='jacobi'}", "model.fluid.force=[0, 'x']"],
            "leave the fluid unsolved",
        ),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ks.InputError, match=message):
        ks.load_case("bioconvection", [TYPED, "mesh.cells=[6, 2]", *settings]).simulation()
