"""A quick sample of the generated comparisons of the fast paths with SNES, and proof that they can fail."""

import pytest

from . import assert_caught, assert_right
from .fast_paths import MUTATIONS, trial


@pytest.mark.parametrize("seed", (0, 1, 2, 3, 4, 6))
def test_a_fast_path_agrees_with_the_general_one(seed):
    assert_right(trial, [seed])


@pytest.mark.parametrize(("mutation", "seed"), list(zip(MUTATIONS, (1, 2))))
def test_one_with_a_wrong_coefficient_does_not(mutation, seed):
    assert_caught(trial, mutation, [seed])
