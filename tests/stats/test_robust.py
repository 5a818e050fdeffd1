import numpy as np
import pytest
from scipy import stats

from claimcast.stats import robust


@pytest.mark.parametrize("row_count", [3, 4, 9])
def test_medians_ignore_nan(row_count):
    values = np.random.default_rng(0).normal(size=(row_count, 3))
    values[0, 1] = values[:, 2] = np.nan
    expected = [*np.nanmedian(values[:, :2], axis=0), np.nan]
    np.testing.assert_array_equal(robust.compute_column_medians(values), expected)
    assert robust.compute_median(values) == np.nanmedian(values)


@pytest.mark.parametrize(
    ("values", "expected"), [([], np.nan), ([np.nan], np.nan), ([np.inf, np.nan, 1, 2, np.inf, -np.inf], 2)]
)
def test_median_of_empty_or_non_finite_input(values, expected):
    np.testing.assert_equal(robust.compute_median(values), expected)


def test_mad_does_not_centre_deviations():
    assert robust.compute_mad([4, -5, 6, np.nan]) == 5


def test_scale_estimators_recover_normal_sd_despite_outlier():
    deviations = np.append(stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000, scale=3), [1e9, np.nan])
    estimates = [
        robust.estimate_sd_from_mad(deviations),
        robust.estimate_sd_from_quantile(np.abs(deviations), 0.95),
        robust.estimate_sd_from_order_statistic(np.abs(deviations)),
    ]
    np.testing.assert_allclose(estimates, 3, rtol=0.003)
