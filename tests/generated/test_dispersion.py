import pytest

from . import assert_caught, assert_right
from .dispersion import MUTATIONS, trial

# The last three have a narrow band beneath a slower mode, or reactions that differ by a factor of 1e14.
SEEDS = [*range(15), 40, 45, 58]
CAUGHT_BY = dict(zip(MUTATIONS, [[0, 1, 2], [7], [1, 3, 4], [6, 10, 14]]))


def test_linear_theory_and_its_note_are_right():
    assert_right(trial, SEEDS)


@pytest.mark.parametrize("mutation", MUTATIONS)
def test_a_fault_is_caught(mutation):
    assert_caught(trial, mutation, CAUGHT_BY[mutation])
