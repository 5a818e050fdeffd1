"""The least-squares methods, against R 4.2.2 with nlme 3.1-162. gnls.R gives the figures."""

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from tests.health.findings import get_locations

# Estimates and standard errors of the nine levels (in thousands) and of the inflation, then sigma.
GNLS_DEFAULT = (
    [1.49634892879, 1.16626776082, 1.60500434654, 1.34778159628, 1.55513457573, 1.15541148951, 1.41312896138,
     1.79697388237, 3.61119869110, 0.02199033386],
    [0.045010632878, 0.050512177160, 0.068907873622, 0.088270656562, 0.122248631558, 0.128321223647,
     0.160901558336, 0.202699492102, 0.331709025190, 0.005545835171],
    3.731198905,
)  # fmt: skip
GNLS_WITH_GAPS = (
    [1.50329915604, 1.17093500796, 1.57823497553, 1.33806222610, 1.49587170646, 1.13453419586, 1.47336572404,
     1.78332046516, 3.59505979052, 0.02064164411],
    [0.062284640431, 0.071008328652, 0.094656279569, 0.120115637261, 0.159991144424, 0.174390602063,
     0.222965198545, 0.277875984362, 0.458021344908, 0.006449567148],
    5.374304586,
)  # fmt: skip
GAPS = ["T2 2013", "T2 2014", "T4 2015", "T7 2017"]


@pytest.fixture
def nine_products():
    return pd.read_csv(cc.example_path("nine_products_simulated"))


@pytest.mark.parametrize(
    ("settings", "gaps", "expected"),
    [({}, [], GNLS_DEFAULT), ({"rho": 0.7, "lam": 0.35, "iota": 0.04}, GAPS, GNLS_WITH_GAPS)],
)
def test_gls_agrees_with_gnls(nine_products, settings, gaps, expected):
    selected = nine_products[~(nine_products["product"] + " " + nine_products["year"].astype(str)).isin(gaps)]
    summary = cc.PooledGLS(**settings).fit(selected).summary().set_index("parameter")
    rows = summary.loc[[*(f"level[T{i}]" for i in range(1, 10)), "inflation"]]
    units = np.array([1000] * 9 + [1])
    np.testing.assert_allclose(rows["estimate"], units * expected[0], rtol=1e-6)
    np.testing.assert_allclose(rows["sd"], units * expected[1], rtol=1e-6)
    assert summary.loc["sd_per_person", "estimate"] == pytest.approx(1000 * expected[2], rel=1e-6)


def test_separate_line_agrees_with_lm(nine_products):
    row = cc.SeparateLines().fit(nine_products).forecast().set_index("product").loc["T8"]
    actual = row[["year", "mean", "trend_lower", "trend_upper", "lower", "upper"]].to_numpy(dtype=float)
    np.testing.assert_allclose(actual, [2019, 1766.86, 1359.96017, 2173.75983, 1259.366749, 2274.353251])


def test_gls_intervals_cover_claims_drawn_from_its_model():
    rng, times = np.random.default_rng(1), np.arange(-5, 2)
    exposure = np.geomspace(100, 3000, 30)[:, None] * (1.1**times)
    correlation = 0.75 * 0.6 ** np.abs(times[:, None] - times) + 0.25
    scores = []
    for _ in range(12):
        noise = rng.multivariate_normal(np.zeros(7), correlation, 30)
        claims = 1500 * (1 + 0.03 * times) + 2000 * (1 + 0.05 * times) * noise / np.sqrt(exposure)
        frame = pd.DataFrame(
            {
                "product": np.repeat([f"P{i}" for i in range(30)], 7),
                "year": np.tile(times + 2020, 30),
                "exposure": exposure.ravel(),
                "claim": np.where(times < 0, claims, np.nan).ravel(),
            }
        )
        forecast = cc.PooledGLS(iota=0.05).fit(frame).forecast(2020)
        scores.append((claims[:, 5] - forecast["mean"]) / forecast["sd"])
    # 360 scores give the sd to about 0.04. Ignoring the past errors would make it about 1.3.
    assert np.std(scores) == pytest.approx(1, abs=0.1)


def test_short_histories_are_reported(nine_products):
    short = nine_products[~((nine_products["product"] == "T8") & (nine_products["year"] < 2017))]
    short = short[~((short["product"] == "T9") & (short["year"] < 2016))]
    fit = cc.SeparateLines().fit(short)
    forecast = fit.forecast().set_index("product")
    assert "T8" not in forecast.index
    assert np.isnan(forecast.loc["T9", "lower"])
    assert get_locations(fit.findings, "line-without-interval") == [("T9", None)]
    assert get_locations(fit.findings, "product-not-forecast") == [("T8", None)]
    assert cc.PooledGLS().fit(short).forecast().notna().all(axis=None)


def test_invalid_input_is_rejected(nine_products):
    with pytest.raises(cc.InputError, match="1 \\+ iota t"):
        cc.PooledGLS(iota=0.2).fit(nine_products)
    with pytest.raises(cc.FitError, match="at least 11 observed claims"):
        cc.PooledGLS().fit(nine_products[(nine_products["year"] == 2017) | (nine_products.index == 3)])
    with pytest.raises(cc.InputError, match="forecast year"):
        cc.SeparateLines().fit(nine_products).forecast(2017)
