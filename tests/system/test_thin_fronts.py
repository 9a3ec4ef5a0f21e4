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
