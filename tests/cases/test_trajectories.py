"""The first steps of each built-in case, on a coarse mesh, against stored values and iteration counts.

A fixed dt keeps its numbers from release to release. After a deliberate change of the adaptive steps or of
the solvers, or to add a case, store them again: `python tests/cases/test_trajectories.py`.
"""

import json
from pathlib import Path

import pytest

import ks_firedrake as ks

STORED = Path(__file__).with_name("trajectories.json")
BUILT_IN = sorted(path.stem for path in Path(ks.__file__).with_name("cases").glob("builtin/*.toml"))
STEPS = 10


def trajectory(name, settings=()):
    """The sum of each column over the steps, which changes if any step does."""
    case = ks.load_case(name)
    is_line = case.resolved["mesh"]["shape"] == "box" and len(case.resolved["mesh"]["lower"]) == 1
    simulation = case.changed([f"mesh.cells={60 if is_line else 14}", *settings]).simulation()
    rows = [dict(simulation.step()) for _ in range(STEPS)]
    columns = ["t", "newton_iterations", "linear_iterations", "rejections"]
    columns += [f"{field}_{part}" for field in simulation.fields for part in ("max", "mass")]
    columns += simulation.compartments
    return {column: sum(abs(row[column]) for row in rows) for column in columns}


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_case_keeps_its_first_steps(name):
    found, stored = trajectory(name), json.loads(STORED.read_text())[name]
    assert found.keys() == stored.keys()
    for column, value in stored.items():
        # Another compiler rounds otherwise, and then a solve may take one iteration more or fewer.
        allowed = {"abs": 2, "rel": 0.15} if column.endswith("iterations") else {"rel": 1e-6, "abs": 1e-12}
        assert found[column] == pytest.approx(value, **allowed), column


def test_a_slightly_different_model_does_not_pass():
    found, stored = trajectory("one-bulge", ["model.parameters.k1=1.001"]), json.loads(STORED.read_text())
    assert found["u_max"] != pytest.approx(stored["one-bulge"]["u_max"], rel=1e-6)


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(trajectory(name))}" for name in BUILT_IN]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
