import pytest

from . import assert_caught, assert_right, diagrams


@pytest.mark.parametrize("seed", [6, 7, 9, 11, 12, 65])
def test_random_diagrams_are_right(seed):
    assert_right(diagrams.trial, [seed])


@pytest.mark.parametrize("mutation", diagrams.MUTATIONS)
def test_a_wrong_diagram_is_caught(mutation):
    assert_caught(diagrams.trial, mutation, [7])
