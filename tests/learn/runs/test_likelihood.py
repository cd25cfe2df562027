import numpy as np
import pytest
from scipy.stats import binom

from memkern.learn.runs.likelihood import signed_deviance


@pytest.mark.parametrize("counts", [(1, 0), (0, 1), (3, 7), (990, 10), (50, 0)])
def test_squares_follow_the_binomial_likelihood(counts):
    means = np.linspace(-0.95, 0.95, 39)
    residuals, _ = signed_deviance(means, np.tile(counts, (len(means), 1)).astype(float))
    expected = -2 * binom.logpmf(counts[0], sum(counts), (1 + means) / 2)
    np.testing.assert_allclose(np.diff(residuals**2), np.diff(expected), atol=1e-8)
    assert (np.diff(residuals) > 0).all()


@pytest.mark.parametrize("counts", [(1, 0), (3, 7), (999, 1), (1000, 0)])
def test_slopes_hold_beyond_the_range_of_a_state(counts):
    means = np.append(
        np.linspace(-1.2, 1.2, 241) + 1e-4, (counts[0] - counts[1]) / sum(counts) - 1e-5
    )
    table = np.tile(counts, (len(means), 1)).astype(float)
    ahead, behind = (signed_deviance(means + step, table)[0] for step in (1e-7, -1e-7))
    np.testing.assert_allclose(signed_deviance(means, table)[1], (ahead - behind) / 2e-7, rtol=1e-3)
