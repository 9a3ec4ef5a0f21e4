"""A reaction front that is thinner than a cell gets a note, and `--accuracy` does not accept it."""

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
