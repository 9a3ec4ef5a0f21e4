"""A quick sample of the generated interfaces, Laplacians and tensors, and proof that its trials can fail."""

import pytest

from . import assert_caught, assert_right, interfaces

#: For each mutation, a seed of each kind of problem that it changes.
CAUGHT = {
    "tension": (0, 1, 2, 3, 4),
    "mobility": (0, 1, 3),
    "depth": (0, 1, 2, 3),
    "sensitivity": (5, 14),
    "growth": (4, 8),
    "along": (5,),
    "turn": (5,),
}


@pytest.mark.parametrize("seed", range(9))
def test_a_run_agrees_with_its_oracle(seed):
    assert_right(interfaces.trial, [seed])


@pytest.mark.parametrize("mutation", interfaces.MUTATIONS)
def test_a_run_with_a_wrong_coefficient_does_not(mutation):
    assert_caught(interfaces.trial, mutation, CAUGHT[mutation])
