"""A quick sample of the generated models with compartments, and proof that their trials can fail."""

import pytest

from . import assert_caught, assert_right, compartments


@pytest.mark.parametrize("seed", range(len(compartments.FAMILIES)))
def test_a_run_and_its_steady_state_agree_with_a_spectral_method(seed):
    assert_right(compartments.trial, [seed])


@pytest.mark.parametrize(("mutation", "seed"), list(zip(compartments.MUTATIONS, (3, 1, 2))))
def test_a_wrong_model_does_not(mutation, seed):
    assert_caught(compartments.trial, mutation, [seed])
