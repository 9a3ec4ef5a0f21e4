"""Case files whose `# expect: EXPRESSION = VALUE ± TOLERANCE` lines give their right answers.

Those in `models/` are from central finite volumes with SciPy's BDF, extrapolated in h.
"""

import re
from dataclasses import asdict

import pytest
from support import CASES, assert_guarantees, run_case

import ks_firedrake as ks


@pytest.mark.parametrize(
    "path", sorted([*CASES.glob("*.toml"), *CASES.glob("models/*.toml")]), ids=lambda path: path.stem
)
def test_case(path):
    expected = re.findall(r"(?m)^# expect: (.+) = (\S+) ± (\S+)", path.read_text(encoding="utf-8"))
    simulation, rows = run_case(path)
    assert_guarantees(simulation, rows)
    found = asdict(ks.collapse_report(simulation)) | rows[-1]
    assert expected
    for expression, value, tolerance in expected:
        allowed = {"rel": float(tolerance[:-1]) / 100} if "%" in tolerance else {"abs": float(tolerance)}
        assert float(eval(expression, found)) == pytest.approx(float(value), **allowed), expression


def test_check_names_the_conserved_totals(cli):
    assert re.search(r"total a \+ b +yes +conserved", cli("check", CASES / "switching.toml").out)
    assert re.search(r"total u \+ v +yes +conserved", cli("check", CASES / "yield.toml").out)
    assert "total" not in cli("check", "logistic-growth", mesh__cells=4).out
