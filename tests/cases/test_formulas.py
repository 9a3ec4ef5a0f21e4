import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ks_firedrake import InputError
from ks_firedrake.cases.formulas import parse_formula
from ks_firedrake.expressions.kernel import Kernel
from ks_firedrake.expressions.program import evaluate
from ks_firedrake.expressions.symbols import Slot, as_constant, derivative, symbol


def parsed(text):
    return parse_formula(text, {"x": symbol("x"), "lambda": as_constant(3), "χ": as_constant(5)})


def value(text):
    return float(evaluate(parsed(text), {"x": 2.0}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("2^3^2", 512),
        ("2**-x", 0.25),
        ("8/x/2*3", 6),
        ("1 - x - 3", -4),
        ("(1 < x <= 2) + (x == 3) + (x ≠ 3)", 2),
        ("max(1,5) + min(x, 7, 0.5)", 5.5),
        ("−3·x² × π", -12 * math.pi),
        ("x⁻¹ + .5 + 1.E1", 11),
        ("EXP(0)*Pi + X", math.pi + 2),
        ("lambda*χ", 15),
        ("if(x > 1, log10(100), log(e))", 2),
        ("(-x)^3 + (-2)^10", 1016),
        ("1+" * 1900 + "x", 1902),
    ],
    ids=lambda item: str(item)[:30],
)
def test_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", "operator is missing"),
        ("2(x + 1)", "operator is missing"),
        ("x(x + 1)", "operator is missing"),
        ("1 000", "operator is missing"),
        ("0,5*x", "decimal comma"),
        ("exp(-0,5)", "decimal comma"),
        ("max(0,5*x, 1)", "decimal comma"),
        ("exq(x)", "Did you mean 'exp'"),
        ("sin x", "is a function"),
        ("(x", "ends too early"),
        ("", "ends too early"),
        ("1e999", "too large"),
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected '.'"),
        ("x" + " " * 4000, "limit is 4000"),
        ("(" * 99 + "x" + ")" * 99, "nested deeper"),
        ("-" * 999 + "x", "nested deeper"),
    ],
    ids=lambda item: item[:30],
)
def test_refusal(text, cause):
    with pytest.raises(InputError, match=cause):
        parsed(text)


LEAVES = st.sampled_from(["x", "1", "2", "0.5", "3e-1", "pi"])
FORMULAS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "tanh", "abs"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("({})**2/{}".format, inner, LEAVES)
    ),
    max_leaves=12,
)


@given(FORMULAS)
def test_agrees_with_python(text):
    expected = eval(text, {"x": 2.0, "pi": math.pi, "sin": math.sin, "tanh": math.tanh})
    assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@settings(max_examples=400)
@given(
    st.text(max_size=20)
    | st.lists(st.sampled_from([*"x019.e+-*/^(),<=² ", "max", "sqrt", "if"]), max_size=14).map("".join)
)
def test_any_text_gives_a_formula_or_an_input_error(text):
    try:
        expr = parsed(text)
    except InputError as error:
        assert str(error).startswith('in "')
    else:
        assert evaluate(expr, {"x": 2.0}).shape == evaluate(derivative(expr, "x"), {"x": 2.0}).shape == ()


def test_compiled_loops_agree_with_numpy_on_every_function():
    from mpi4py import MPI

    from ks_firedrake.cases.formulas import FUNCTIONS

    calls = [
        f"{name}({', '.join(['x', '0.3', '1 - x'][: count or 3])})" for name, (_, count) in FUNCTIONS.items()
    ]
    exprs = [parsed(text) for text in [*calls, "(x < 0.5) + (x >= 0.2) + (x != 1)", "max(0, log(-x))"]]
    x, results = np.linspace(0.05, 0.95, 130), np.zeros((len(exprs), 130))
    stores = [(f"out[{130 * row} + i] = {{}}", expr) for row, expr in enumerate(exprs)]
    out = Slot.array("out")
    (total,) = Kernel(MPI.COMM_WORLD, stores, [symbol("x")], [out])(130, {"x": x, out: results})
    np.testing.assert_allclose(results, [evaluate(expr, {"x": x}) for expr in exprs], rtol=1e-14)
    assert total == pytest.approx(65, rel=1e-15)
