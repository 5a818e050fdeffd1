import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from tests.reserving.triangles import (
    PREMIUM,
    SMALL,
    SMALL_FACTORS,
    build_cumulative,
    build_incremental,
    compute_diagonal_index,
    fit_totals,
    get_codes,
    load_civil,
)

F1, F2, F3 = SMALL_FACTORS
UNPAID = 1 - 1 / np.array([1, F3, F2 * F3, F1 * F2 * F3])


def fit_factors(**options):
    return list(cc.ChainLadder(**options).fit(build_cumulative(SMALL)).factors()["factor"])


def test_reserves_match_manual_calculation():
    reserves = cc.ChainLadder().fit(build_cumulative(SMALL)).reserves()
    assert list(reserves["latest"]) == [170, 190, 174, 130]
    assert list(reserves["ultimate"]) == approx([170, 190 * F3, 174 * F2 * F3, 130 * F1 * F2 * F3])
    assert reserves["sd"].isna().all()


def test_selection_parameters_change_factors():
    assert fit_factors() == approx([F1, F2, F3, 1])
    assert fit_factors(average="simple")[0] == approx((1.5 + 1.6 + 1.45) / 3)
    assert fit_factors(diagonals=2) == approx([350 / 230, F2, F3, 1])
    assert fit_factors(exclude=[(2, 1)])[0] == approx(324 / 220)
    assert fit_factors(factors={2: 1.2}, tail=1.1) == approx([F1, 1.2, F3, 1.1])


def test_exponential_tail_extrapolates_exact_decay():
    steps = 1 + 0.8 * 0.5 ** np.arange(200)
    values = np.outer([100, 120, 90, 150, 110], np.append(1, steps[:4].cumprod()))
    fit = cc.ChainLadder(tail="exponential").fit(
        build_cumulative(np.where(compute_diagonal_index(values) < 5, values, np.nan))
    )
    assert list(fit.reserves()["ultimate"]) == approx(values[:, 0] * steps.prod())
    oldest = fit.completed().query("origin == 1 and projected")
    assert list(oldest["cumulative"][:3]) == approx(100 * steps.cumprod()[4:7])
    assert list(oldest["age"][:3]) == [6, 7, 8]


def test_exponential_tail_rejects_increasing_factors():
    with pytest.raises(cc.FitError, match="exponential") as raised:
        cc.ChainLadder(factors={2: 1.6, 3: 1.7}, tail="exponential").fit(build_cumulative(SMALL))
    assert [option.name for option in raised.value.message.options] == ["tail"]


def test_exponential_tail_reports_ignored_factors():
    assert not cc.ChainLadder(tail="exponential").fit(build_cumulative(SMALL)).warnings
    with pytest.warns(cc.ClaimcastWarning):
        fit = cc.ChainLadder(factors={3: 0.99}, tail="exponential").fit(build_cumulative(SMALL))
    assert get_codes(fit) == ["tail-curve-ignores-decreases"]
    tail_growth = (F1 - 1) * ((F2 - 1) / (F1 - 1)) ** np.arange(3, 100)
    assert fit.factors()["factor"][3] == approx(np.prod(1 + tail_growth))


def test_implausible_tail_variance_falls_back_to_last_factor():
    paid = build_incremental([[320, 217, 0, 164, 320, 0, 407], [296, 154, 172, 133, 147, 0, np.nan]])
    fit = cc.Mack(tail=1.1).fit(paid)
    assert "tail-variance-not-extrapolated" in get_codes(fit)
    sigma = fit.factors()["sigma"]
    assert sigma[6] == sigma[5]


def test_bornhuetter_ferguson_matches_manual_calculation():
    paid = build_cumulative(SMALL, premium=PREMIUM)
    assert list(cc.BornhuetterFerguson(0.8).fit(paid).reserves()["reserve"]) == approx(0.8 * UNPAID * PREMIUM)
    by_origin = cc.BornhuetterFerguson({2: 0.5, 3: 0.6, 4: 0.7}).fit(paid)
    assert list(by_origin.reserves()["reserve"]) == approx(UNPAID * PREMIUM * [0, 0.5, 0.6, 0.7])


def test_cape_cod_with_tail_matches_manual_calculation():
    developed = (1 - UNPAID) / 1.05
    ratio = (170 + 190 + 174 + 130) / (developed @ PREMIUM)
    reserves = cc.CapeCod(tail=1.05).fit(build_cumulative(SMALL, premium=PREMIUM)).reserves()
    assert list(reserves["expected_loss_ratio"]) == approx([ratio] * 4)
    assert list(reserves["reserve"]) == approx(ratio * (1 - developed) * PREMIUM)


def test_loss_ratio_in_percent_is_reported():
    fit = cc.BornhuetterFerguson(70).fit(build_cumulative(SMALL, premium=PREMIUM))
    assert get_codes(fit) == ["expected-loss-ratio-out-of-range", "expected-loss-mismatch"]


@pytest.mark.parametrize(
    ("model", "premium", "error", "pattern"),
    [
        (cc.CapeCod(), None, cc.InputError, "needs premium"),
        (cc.CapeCod(), (200, np.nan, 250, 300), cc.FitError, "origin 2 is missing"),
        (cc.BornhuetterFerguson(0.7), (200, 220, -1, 300), cc.FitError, "origin 3 is negative"),
        (cc.BornhuetterFerguson({2: 0.7}), PREMIUM, cc.FitError, "lacks the origins 3, 4"),
        (cc.BornhuetterFerguson(dict.fromkeys([2, 3, 4, 9], 0.7)), PREMIUM, cc.InputError, "origin 9"),
    ],
)
def test_invalid_premium_or_loss_ratio_raises(model, premium, error, pattern):
    with pytest.raises(error, match=pattern):
        model.fit(build_cumulative(SMALL, premium=premium))


@pytest.mark.parametrize(
    "options",
    [
        {"average": "median"},
        {"diagonals": 0},
        {"tail": 0},
        {"tail": "weibull"},
        {"exclude": (1, 2)},
        {"factors": [1.1]},
        {"factors": {1: np.nan}},
    ],
)
def test_constructor_rejects_invalid_parameters(options):
    with pytest.raises(cc.InputError) as raised:
        cc.Mack(**options)
    assert [option.name for option in raised.value.message.options] == list(options)


@pytest.mark.parametrize("tail", [None, 1.05, "exponential"])
def test_mack_error_components_sum_to_total(tail):
    totals = fit_totals(cc.Mack(tail=tail), load_civil())
    assert np.hypot(totals["process_sd"], totals["estimation_sd"]) == approx(totals["sd"])
    assert totals["one_year_sd"] < totals["sd"]


def test_mack_period_errors_match_simulation():
    paid, rng, size = load_civil(), np.random.default_rng(1), 40_000
    fit = cc.Mack().fit(paid)
    amounts, payments = np.tile(paid.latest, (size, 1)), np.zeros((size, 11))
    for step, row in fit.factors()[:-1].iterrows():
        factor = rng.normal(row["factor"], row["factor_sd"], size)
        for origin in range(11 - step, 12):
            start = amounts[:, origin]
            end = rng.normal(factor * start, row["sigma"] * np.sqrt(start))
            payments[:, origin + step - 11] += end - start
            amounts[:, origin] = end
    assert list(fit.cash_flows()["sd"]) == approx(payments.std(axis=0), rel=0.02)
    present = payments @ 1.2 ** -(np.arange(11) + 0.5)
    assert fit.discounted(0.2)["discounted_sd"][0] == approx(present.std(), rel=0.02)
