"""The stated error against the real spread, on data simulated from each model. `-s` prints the figures."""

import numpy as np
import pandas as pd
import pytest

from claimcast.excess.counts import COUNT_MODELS
from claimcast.excess.design import LayerData
from claimcast.excess.estimate import estimate_surcharge
from claimcast.excess.severity import fit_severity

REPLICATES, TARIFF_YEAR = 4000, 11
YEARS = np.arange(10)
# The truth is the fit to the Swiss data.
Q = 140.9
RATES, GROWTH = np.array([24.18, 7.08, 5.93, 10.82]) / 1e6, 1.2014
ALPHAS, NU = np.array([-10.816, 0.298, 0.156, 0.288]), 0.2076
VARIANCES = np.array([11754, 5929, 1537, 8401])


def simulate_additive(rng, volume):
    counts = rng.poisson(np.outer(volume * GROWTH**YEARS, RATES)).cumsum(axis=1)
    return counts, Q * RATES.sum() * GROWTH**TARIFF_YEAR


def simulate_multiplicative(rng, volume):
    logs = rng.normal(ALPHAS, np.sqrt(VARIANCES / volume[:, None])).cumsum(axis=1)
    counts = volume[:, None] * np.exp(logs + NU * YEARS[:, None])
    return counts, Q * np.exp(ALPHAS.sum() + NU * TARIFF_YEAR)


@pytest.mark.parametrize(
    ("model_name", "simulate"), [("additive", simulate_additive), ("multiplicative", simulate_multiplicative)]
)
def test_rmse_matches_sd_of_estimates(model_name, statistics, simulate):
    rng = np.random.default_rng(1)
    volume = statistics["volume"].to_numpy(float)
    rows = []
    for _ in range(REPLICATES):
        counts, truth = simulate(rng, volume)
        counts = np.where(YEARS[:, None] + np.arange(4) <= 9, counts, np.nan)
        latest = counts[YEARS, np.minimum(3, 9 - YEARS)]
        amounts = rng.gamma(latest, Q)  # a sum of exponential claims
        table = {"volume": volume, "average_claim": 1.0, "excess_count": latest, "excess_amount": amounts}
        data = LayerData(YEARS, (0, 1, 2, 3), counts, pd.DataFrame(table))
        fitted = fit_severity(data), COUNT_MODELS[model_name](data, 3), np.array([float(TARIFF_YEAR)])
        narrow, wide = estimate_surcharge(*fitted, 0.8), estimate_surcharge(*fitted, 0.95)
        covered = [each["lower"] <= truth <= each["upper"] for each in (narrow, wide)]
        rows.append(np.concatenate([narrow["value"], narrow["rmse"], *covered]))
    estimates, errors, in_80, in_95 = np.transpose(rows)
    ratio = np.sqrt(np.mean(errors**2) / np.mean((estimates - truth) ** 2))
    baseline = np.mean(abs(estimates - truth) <= 1.96 * errors)
    print(
        f"\n{model_name}: bias {estimates.mean() / truth - 1:+.1%}, stated / real error {ratio:.2f}, "
        f"80% covers {in_80.mean():.1%}, 95% covers {in_95.mean():.1%}, 1.96 rmse covers {baseline:.1%}"
    )
    # The coverages may be off by four standard errors of this simulation.
    assert ratio == pytest.approx(1, abs=0.06)
    assert in_80.mean() == pytest.approx(0.8, abs=0.025)
    assert in_95.mean() == pytest.approx(0.95, abs=0.014)


def test_standard_error_allows_for_overdispersed_counts(statistics):
    """Claims arrive in clusters of five, so the Poisson variance alone would give a ratio of 0.45."""
    rng = np.random.default_rng(1)
    volume = statistics["volume"].to_numpy(float)
    growths, variances = [], []
    for _ in range(1000):
        counts = 5 * simulate_additive(rng, volume)[0]
        counts = np.where(YEARS[:, None] + np.arange(4) <= 9, counts, np.nan)
        fit = COUNT_MODELS["additive"](
            LayerData(YEARS, (0, 1, 2, 3), counts, pd.DataFrame({"volume": volume})), 3
        )
        growths.append(fit.growth)
        variances.append(fit.covariance[0, 0])
    assert np.sqrt(np.mean(variances)) / np.std(growths) == pytest.approx(1, abs=0.1)
