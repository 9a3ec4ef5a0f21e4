"""A sample of the generated outcomes and accuracies, and the mutations that they must catch."""

import pytest

from . import accuracy, assert_caught, assert_right, outcomes


def test_each_family_of_outcomes():
    assert_right(outcomes.trial, range(len(outcomes.FAMILIES)))


def test_a_wave_train_travels_although_its_sampled_slope_wobbles():
    assert_right(outcomes.trial, [125])


@pytest.mark.parametrize(
    ("mutation", "seeds"),
    [("rates 5% wrong", [2, 5]), ("lengths 5% wrong", [7]), ("the therapy never stops", [1])],
)
def test_a_wrong_outcome_is_caught(mutation, seeds):
    assert_caught(outcomes.trial, mutation, seeds)


def test_each_family_of_accuracies():
    assert_right(accuracy.trial, range(len(accuracy.FAMILIES)))


@pytest.mark.parametrize(("mutation", "seeds"), [("a diffusion 5% wrong", [1]), ("a growth 5% wrong", [3])])
def test_a_wrong_claim_of_accuracy_is_caught(mutation, seeds):
    assert_caught(accuracy.trial, mutation, seeds)
