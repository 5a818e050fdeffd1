"""The default model of `claimcast inflation` and `Repricing`, on simulated claims with known levels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import claimcast as cc

CASES = Path(__file__).parent / "cases"
FIRST_LEVELS = pd.Series([1500.0, 1300, 1700, 1400, 1600, 1500], [f"P{number}" for number in range(1, 7)])
SHORT_RUN = ["--seed", 1, "--chains", 1, "--warmup", 200, "--draws", 400]


def test_repricing_defaults_to_medical_trend():
    assert cc.Repricing().model == cc.MedicalTrend()


@pytest.mark.parametrize(
    ("name", "growth", "benefit_factor", "max_error"),
    [
        ("newprod", 0.03, 1, 0.05),  # undisturbed claims, and a product without any
        ("outlier", 0.03, 1, 0.05),  # P4's last claim is doubled
        ("benefit", 0.03, 1.2, 0.06),  # P1's benefits rise
        ("exp10", 0.1, 1, 0.05),
        ("covid_first", 0.03, 1, 0.1),
        ("covid_last", 0.03, 1, 0.12),  # the claims alone cannot show that the last two years will reverse
    ],
)
def test_default_forecast_covers_true_levels(run, name, growth, benefit_factor, max_error):
    path = CASES / f"{name}.csv"
    output = json.loads(run("inflation", path, *SHORT_RUN, "--json").stdout)
    forecast = pd.DataFrame(output["tables"]["forecast"]).set_index("product")
    expected = FIRST_LEVELS * (1 + growth) ** (forecast["year"].max() - pd.read_csv(path)["year"].min())
    expected["P1"] *= benefit_factor
    error = forecast["trend"] - expected
    assert (error.abs() / forecast["trend_sd"]).max() < 2
    # The persistent errors of 3,000 insured or fewer are too large for a relative bound.
    np.testing.assert_array_less((error.abs() / expected)[["P1", "P2"]], max_error)
    assert forecast.loc["P1", "lower"] < expected["P1"] < forecast.loc["P1", "upper"]
    if name == "outlier":
        assert forecast.loc["P4", "mean"] == pytest.approx(expected["P4"], rel=max_error)
    if name == "newprod":
        assert expected.min() < forecast.loc["NEW", "mean"] < expected.max()
