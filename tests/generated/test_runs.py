"""A quick sample of the generated runs and doses, and proof that their trials can fail."""

import pytest

from . import assert_caught, assert_right, doses, runs


@pytest.mark.parametrize("seed", range(5))
def test_a_run_agrees_with_a_cosine_series(seed):
    assert_right(runs.trial, [seed])


@pytest.mark.parametrize(("mutation", "seed"), list(zip(runs.MUTATIONS, (2, 3, 4))))
def test_a_run_with_a_wrong_coefficient_does_not(mutation, seed):
    assert_caught(runs.trial, mutation, [seed])


@pytest.mark.parametrize("seed", (0, 1, 3, 4, 7, 121, 330))
def test_a_schedule_delivers_its_doses(seed):
    assert_right(doses.trial, [seed])


@pytest.mark.parametrize("mutation", doses.MUTATIONS)
def test_a_schedule_with_a_wrong_dose_does_not(mutation):
    assert_caught(doses.trial, mutation, [0])
