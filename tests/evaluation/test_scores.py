import numpy as np
import pandas as pd
import pytest

from claimcast.evaluation.scores import compute_coverage_indicators, describe_crps_ranking, rank_errors


@pytest.mark.parametrize(
    ("scores", "expected"),
    [
        ([0.5, 1.6, 2.4, 3.5], "new has the lowest CRPS, 20.0% below old."),
        ([2, 1, 1, 4], "new has the lowest CRPS, but its lead over old could be chance."),
        # Failing on the hard triangles lowers the mean, which must not rank the model first.
        ([1.5, 2.5, np.nan, np.nan], "old has the lowest CRPS on the 2 outcomes"),
    ],
)
def test_ranking_allows_for_chance_and_failures(scores, expected):
    assert describe_crps_ranking(pd.DataFrame({"new": scores, "old": [1, 2, 3, 4]})).startswith(expected)


def test_ranking_needs_two_scored_models():
    assert not describe_crps_ranking(pd.DataFrame({"new": np.nan, "old": [1, 2, 3, 4]}))


def test_coverage_includes_bounds_and_is_nan_without_interval():
    indicators = compute_coverage_indicators([1, 3, 1], [1, 1, np.nan], [2, 2, np.nan])
    np.testing.assert_array_equal(indicators, [1, 0, np.nan])


def test_rounding_differences_tie_and_missing_errors_rank_last():
    errors = pd.Series([0.1 + 0.2, np.nan, 0.3, 0.4])
    assert rank_errors(errors, [pd.Series([0] * 4)]).tolist() == [1, 4, 1, 3]
