"""A sample of the generated fits, and the faults that they must catch."""

import pytest

from . import assert_caught, assert_right
from .fits import MUTATIONS, trial


def test_the_truth_lies_within_the_errors():
    assert_right(trial, range(5))


@pytest.mark.parametrize(("mutation", "seed"), list(zip(MUTATIONS, [6, 6, 1], strict=True)))
def test_a_deliberate_fault_is_caught(mutation, seed):
    assert_caught(trial, mutation, [seed])
