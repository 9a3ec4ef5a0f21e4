"""A few of the random models, and proof that their check can fail."""

import copy
import random

import numpy as np
import pytest
from random_models import checks
from random_models.grammar import random_case, smooth_case
from random_models.plain_solver import PlainSolver
from random_models.rewrites import REWRITES, Rewritten
from random_models.shrinking import shrunk

LINE = {"lower": [0], "upper": [1], "cells": 40}
DECAYING = {
    "model": {
        "species": {"u": {"diffusion": "0.01", "growth": "1 + -0.5*u", "sensitivity": {"v": "0.1"}}},
        "signals": {"v": {"diffusion": "0.01", "decay": "1", "boundary": {"1": "1"}}},
    },
    "mesh": LINE,
    "initial": {"u": "1", "v": "1 + cos(pi*x)"},
    "time": {"dt": 2e-3, "end": 0.4, "tolerance": 2e-3},
}


@pytest.mark.parametrize("rewrite", REWRITES)
def test_a_random_model_in_each_other_way(rewrite):
    first = random.Random(rewrite).randrange(10**6)
    cases = map(random_case, range(first, first + 100))
    case = next(
        each for each in cases if len(each["mesh"]["lower"]) == 1 and rewrite in checks.rewrites_of(each)
    )
    assert checks.check(case, rewrite) is None


@pytest.mark.parametrize("seed", range(4))
def test_a_random_model_at_a_high_degree(seed):
    cases = (random_case(each, degree=3 + seed % 2) for each in range(1000 * seed, 1000 * seed + 100))
    case = next(each for each in cases if len(each["mesh"]["lower"]) == 1 and "radial" not in each["mesh"])
    assert checks.check(case) is None


@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_a_smooth_random_model(seed):
    degree = 2 + seed % 3
    assert degree + 0.7 < checks.observed_order(smooth_case(seed, degree)) < degree + 1.5


def test_the_plain_solver_carries_and_damps_a_wave():
    terms = {"diffusion": "0.02", "velocity": ["0.5"], "growth": "-u"}
    case = {
        "model": {"species": {"u": terms}},
        "mesh": LINE | {"periodic": ["x"]},
        "initial": {"u": "1 + cos(2*pi*x)"},
    }
    solver = PlainSolver(case, 96)
    wave = np.exp(-0.032 * np.pi**2) * np.cos(2 * np.pi * (solver.centres["x"] - 0.2))
    np.testing.assert_allclose(solver.run(0.4)["u"], np.exp(-0.4) * (1 + wave), atol=5e-3)


def test_a_wrong_term_is_found_and_shrunk_to(monkeypatch):
    """The package is given a tenth more growth than the plain solver."""
    solve = checks._solved

    def with_more_growth(case, halvings):
        case = copy.deepcopy(case)
        for terms in case["model"].get("species", {}).values():
            terms["growth"] = f"1.1*({terms.get('growth', 0)})"
        return solve(case, halvings)

    assert checks.check(DECAYING) is None
    monkeypatch.setattr(checks, "_solved", with_more_growth)
    assert checks.check(DECAYING).kind == "differs: the plain solver"
    small = shrunk(DECAYING, lambda case: checks.check(case) is not None)
    assert small["model"]["signals"] == {} and small["model"]["species"]["u"]["growth"] == "1"


def test_a_rewrite_that_changes_the_answer_is_found(monkeypatch):
    monkeypatch.setitem(REWRITES, "off", lambda case, _: Rewritten(case, factors={"u": 1.01}))
    assert checks.check(DECAYING, "off").kind == "differs: off"
