import numpy as np
import pytest
from scipy import stats

from claimcast.stats.calibration import compute_ks_critical_value, compute_ks_distance, compute_pit
from claimcast.stats.importance import compute_loo_weights
from claimcast.stats.scoring import compute_sample_crps


@pytest.mark.parametrize("draw_count", [1, 2, 25])
def test_crps_equals_pairwise_definition(draw_count):
    draws, observed = np.sort(np.random.default_rng(0).normal(size=(draw_count, 2)), axis=0), np.array([0, 3])
    expected = np.abs(draws - observed).mean(axis=0) - np.abs(draws[:, None] - draws).mean(axis=(0, 1)) / 2
    np.testing.assert_allclose(compute_sample_crps(draws, observed), expected)
    assert compute_sample_crps(draws[:, 1], 3) == pytest.approx(expected[1])


def test_ks_distance_and_critical_value_equal_closed_forms():
    percentiles = np.random.default_rng(0).random(30)
    expected = stats.kstest(percentiles, "uniform").statistic
    assert compute_ks_distance(percentiles, percentiles) == pytest.approx(expected)
    assert compute_ks_distance(np.array([0, 0.5]), np.array([0.5, 1])) == 0
    assert compute_ks_critical_value(1) == pytest.approx(0.975)


def test_loo_weights_are_truncated_inverse_likelihoods():
    log_likelihood = np.log([[0.01], [1], [1], [0.5]])
    np.testing.assert_allclose(compute_loo_weights(log_likelihood)[:, 0], [0.52, 0.01, 0.01, 0.02])
    arguments, rng = (np.array([0.5]), np.arange(4.0)[:, None]), np.random.default_rng(0)
    np.testing.assert_allclose(compute_pit(*arguments, None, rng), 0.25)
    np.testing.assert_allclose(compute_pit(*arguments, log_likelihood, rng), 0.52 / 0.56)
