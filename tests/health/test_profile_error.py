"""The variance of an estimated age profile, against the actual errors in simulated portfolios."""

import numpy as np
import pandas as pd
import pytest

from claimcast.health.profile_error import estimate_profile_variance
from claimcast.health.profiles import ProfileEstimator
from claimcast.health.simulation.persons import PROFILE, Illness, simulate_cover

YEARS = np.arange(2020, 2025)


def simulate_rows(size, seed):
    rng = np.random.default_rng(seed)
    rows = simulate_cover(size, YEARS, 0.05, rng)
    costs = Illness(0.3, 0.65, 1.3).simulate_costs(rows["person"].max() + 1, len(YEARS), rng)
    relative_costs = costs[rows["person"], rows["year"] - YEARS[0]]
    rows = rows.assign(product="A", claims=1500 * rows["exposure"] * rows["profile"] * relative_costs)
    return rows.groupby(["product", "year", "age"], as_index=False)[["exposure", "claims"]].sum()


@pytest.mark.long
def test_80_percent_band_covers_true_relative_profile():
    estimator, is_covered = ProfileEstimator(), []
    for seed in range(200):
        rows = simulate_rows(5000, seed)
        exposure = rows.groupby("age")["exposure"].sum()
        estimate, truth = (
            profile / (profile * exposure).sum()
            for profile in (estimator.estimate_profile(rows)["profile"], PROFILE.mean(axis=1))
        )
        sd = np.sqrt(np.log1p(estimate_profile_variance(rows, estimator)["A"]))
        scores = ((np.log(truth / estimate) + sd**2 / 2) / sd).reindex([25, 60, 80])
        is_covered.append(scores.abs().lt(1.2816).where(scores.notna()))
    # The standard error of each share is about 0.03.
    np.testing.assert_allclose(pd.DataFrame(is_covered).mean().astype(float), 0.8, atol=0.08)


@pytest.mark.parametrize("smoothing", [None, 1000])
@pytest.mark.parametrize("ages", [[40], [40, 41], [30, 40, 50]])
def test_claims_without_noise_have_negligible_variance(ages, smoothing):
    rows = pd.MultiIndex.from_product([["A"], YEARS, ages], names=["product", "year", "age"]).to_frame(
        index=False
    )
    rows = rows.assign(exposure=100.0, claims=1000.0 * rows["age"])
    variance = estimate_profile_variance(rows, ProfileEstimator(smoothing=smoothing))
    np.testing.assert_allclose(variance.loc[ages], 0, atol=1e-3)


def test_new_product_takes_age_mix_of_its_peers():
    rows = simulate_rows(2000, 1)
    planned = rows.query("year == 2024").assign(product="New", year=2025, claims=np.nan)
    variance = estimate_profile_variance(pd.concat([rows, planned], ignore_index=True), ProfileEstimator())
    np.testing.assert_allclose(variance["New"], variance["A"])
