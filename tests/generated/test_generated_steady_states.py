"""A sample of the generated steady states, and the mutations that they must catch."""

import pytest

from . import assert_caught, assert_right, steady_states

SEEDS = {
    "rate": [0, 6],
    "diffusion": [2, 3],
    "total": [1, 5],
    "dropped eigenvalue": [4, 9],
    "real parts only": [7],
}


def test_steady_states_and_spectra():
    # Each family once with a full matrix, and once with SLEPc.
    assert_right(steady_states.trial, range(2 * len(steady_states.FAMILIES)))


def test_no_node_of_a_thin_tail_is_held_at_0():
    assert_right(steady_states.trial, [345])


@pytest.mark.parametrize("mutation", steady_states.MUTATIONS)
def test_a_fault_is_caught(mutation):
    assert_caught(steady_states.trial, mutation, SEEDS[mutation])
