"""A reaction front or a boundary layer that is thinner than a cell gets a note."""

import math

import pytest
from support import read_rows, said, solved

NAGUMO = "species.u={diffusion=1e-4, growth='u*(1 - u)*(u - 0.4)'}"
# The exact front moves at sqrt(2 D)·(1/2 − 0.4).
TRAVELLED = 100 * 2e-4**0.5 * 0.1


@pytest.mark.quick
@pytest.mark.parametrize(("cells", "is_pinned"), [(10, True), (160, False)])
def test_a_pinned_front_gets_a_note(cells, is_pinned):
    simulation = solved(NAGUMO, "u='x < 0.5'", mesh=f"cells={cells}", time="dt=0.01, end=100, tolerance=1e-3")
    is_right = simulation.diagnostics["u_mass"] - 0.5 == pytest.approx(TRAVELLED, rel=0.05)
    assert said(simulation, "thinner than a cell") == is_pinned != is_right


def test_the_accuracy_is_not_reached_on_meshes_that_all_pin_a_front(cli):
    tables = {"model": f"{{{NAGUMO}}}", "mesh": "{lower=0, upper=10, cells=32}", "initial": "{u='x < 5'}"}
    cli(
        "run", "one-bulge", "--accuracy", 0.01, "-o", "out", "--no-plots", time="{dt=0.01, end=100}", **tables
    )
    assert read_rows("out")[-1]["u_mass"] - 5 == pytest.approx(TRAVELLED, rel=0.1)


@pytest.mark.parametrize("switch", ["(u > 0.45)", "u^40/(0.45^40 + u^40)"])
@pytest.mark.parametrize(("cells", "is_pinned"), [(40, True), (500, False)])
def test_a_front_that_a_switch_drives_gets_a_note_if_it_is_pinned(switch, cells, is_pinned):
    """McKean's front has the speed (1 − 2a)/√(a(1 − a))."""
    mesh, time = f"lower=0, upper=20, cells={cells}", "dt=0.01, end=10, tolerance=1e-2"
    simulation = solved(
        f"species.u.growth='{switch} - u'", "u='1/(1 + exp(2*(x - 8)))'", mesh=mesh, time=time
    )
    is_right = simulation.diagnostics["u_mass"] - 8 == pytest.approx(1 / 0.2475**0.5, rel=0.15)
    assert said(simulation, "switches on between two nodes") == is_pinned != is_right


@pytest.mark.parametrize("diffusion", [1e-6, 1e-2])
@pytest.mark.parametrize("is_flux", [True, False])
def test_a_boundary_layer_gets_a_note_if_it_is_thinner_than_a_cell(diffusion, is_flux):
    """By t = 1, a flux 1 gives the wall the value 2/√(πD), and a value 1 lets in the amount 2√(D/π)."""
    model = f"signals.c={{diffusion={diffusion}, boundary.1={'{flux=1}' if is_flux else 1}}}"
    simulation = solved(model, "c=0", time="dt=1e-4, end=1, tolerance=1e-3")
    row = simulation.diagnostics
    found = row["c_max"] * diffusion if is_flux else row["c_mass"]
    is_right = found == pytest.approx(2 * (diffusion / math.pi) ** 0.5, rel=0.02)
    assert said(simulation, "a boundary layer of c") == (diffusion < 1e-4) != is_right


@pytest.mark.parametrize("diffusion", [1e-6, 1e-2])
def test_a_layer_under_a_periodic_wall_value_gets_a_note_even_when_the_field_is_flat(diffusion):
    """After whole periods, the layer's lowest value is 0.68 for any diffusion."""
    model = f"species.u={{diffusion={diffusion}, boundary.1='1 + sin(2*pi*t)'}}"
    simulation = solved(model, "u=1", mesh="cells=100", time="dt=0.01, end=5, tolerance=1e-3")
    is_right = simulation.diagnostics["u_min"] == pytest.approx(0.68, rel=0.02)
    assert said(simulation, "a boundary layer of u") == (diffusion < 1e-4) != is_right


@pytest.mark.parametrize(
    ("terms", "cells", "persists", "is_noted"),
    [
        ("growth='-u', boundary.1={flux='0.05*u*(1 - u)'}", 10, False, True),
        ("growth='-u', boundary.1={flux='0.05*u*(1 - u)'}", 200, True, False),
        ("growth='-u', boundary.1={flux='0.005*u*(1 - u)'}", 10, False, False),
        ("growth='u*(1 - 6*x - u)', boundary.1=0", 10, False, True),
        ("growth='u*(1 - 6*x - u)', boundary.1=0", 200, True, False),
    ],
)
def test_a_population_that_could_persist_within_a_cell_of_the_wall_gets_a_note(
    terms, cells, persists, is_noted
):
    """A flux k·u outweighs the death rate 1 if k² > D."""
    mesh, time = f"lower=0, upper=2, cells={cells}", "dt=0.01, end=60, tolerance=1e-2"
    simulation = solved(f"species.u={{diffusion=1e-3, {terms}}}", "u=0.1", mesh=mesh, time=time)
    assert (simulation.diagnostics["u_max"] > 0.05, said(simulation, "may persist")) == (persists, is_noted)
