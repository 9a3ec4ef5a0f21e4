import numpy as np
import pytest

from ks_firedrake.analysis.cycles import steady_period


@pytest.mark.parametrize(("ratio", "period"), [(1.4, 10 * np.pi), (2**0.5, None), (np.pi, None)])
def test_two_frequencies_have_a_period_only_if_they_are_commensurate(ratio, period):
    for end in (250, 400):
        times = np.linspace(0, end, 6000)
        means = (np.sin(times) + np.sin(ratio * times) / ratio)[:, None]
        assert steady_period(times, means, 2 * end / 3, 1e-4) == (period and pytest.approx(period, rel=1e-4))
