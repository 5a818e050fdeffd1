"""Weights, manual ultimates, scaled distributions and the company's risk."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import claimcast as cc
from claimcast.reserving.catalogue import MODELS, load_model_class

TWO = {"cl": {"model": "chain-ladder"}, "bf": {"model": "bornhuetter-ferguson", "loss_ratio": 0.9}}


def test_weights_by_origin_and_a_manual_ultimate(small):
    origins = {
        "2023..": {"weights": {"cl": 0.25, "bf": "75%"}},
        2021: {"ultimate": 330, "reason": "A claim has reopened."},
    }
    review = cc.review(
        {"methods": TWO, "weights": {"cl": 1}, "lines": {"motor": {"origins": origins}}}, small
    )
    table = review.reserves()
    assert list(table["reserve"]) == approx([30, 200, 0.25 * 300 + 0.75 * 600])
    assert list(table["loss_ratio"]) == approx([0.33, 0.6, 0.675])
    assert list(table["developed"]) == approx([300 / 330, 2 / 3, 150 / 675])
    assert list(review.cash_flows()["payment"])[:2] == approx([30 + 200 + 262.5, 262.5])
    assert not review.warnings


def test_line_and_origin_weights_override_shared_weights(insurer):
    choices = {
        "methods": TWO,
        "weights": {"cl": 1},
        "origins": {"1996..1997": {"weights": {"bf": 1}}},
        "lines": {
            "workers_compensation": {
                "weights": {"cl": 0.5, "bf": 0.5},
                "origins": {"..1989": {"weights": {"cl": 1}}},
                "methods": {"bf": {"loss_ratio": 0.6}, "cl": {"tail": 1.02}},
            }
        },
    }
    table = cc.review(choices, insurer).methods(by="origin").set_index(["group", "method"]).sort_index()
    assert list(table.loc[("commercial_auto", "bf"), "weight"]) == [0] * 8 + [1] * 2
    assert list(table.loc[("workers_compensation", "bf"), "weight"]) == [0] * 2 + [0.5] * 8
    for line, name, model in [
        ("commercial_auto", "bf", cc.BornhuetterFerguson(0.9)),
        ("workers_compensation", "bf", cc.BornhuetterFerguson(0.6)),
        ("workers_compensation", "cl", cc.ChainLadder(tail=1.02)),
    ]:
        assert list(table.loc[(line, name), "ultimate"]) == approx(
            model.fit(insurer[line]).reserves()["ultimate"]
        )


def test_one_method_gives_what_its_model_gives(auto):
    fit, risk = cc.Mack().fit(auto), {"one_year": True, "discount": 0.03, "cost_of_capital": 0.06}
    review = cc.review({"methods": {"mack": {}}, "risk": risk}, auto)
    for column in ("reserve", "sd", "one_year_sd"):
        assert list(review.reserves()[column]) == approx(fit.reserves()[column])
        assert review.grand_total()[column][0] == approx(fit.totals()[column][0])
    assert list(review.quantiles()["reserve"]) == approx(fit.quantile([0.75, 0.995])["reserve"])
    assert list(review.quantiles(one_year=True)["loss"]) == approx(fit.one_year([0.75, 0.995])["loss"])
    assert review.totals()["discounted"][0] == approx(fit.discounted(0.03)["discounted"][0])
    margin = fit.risk_adjustment("cost-of-capital", discount=0.03)["risk_adjustment"][0]
    assert list(review.risk_adjustment()["risk_margin"]) == approx([margin] * 2)


@pytest.mark.parametrize("scaling", ["proportional", "shift"])
def test_a_formula_is_scaled_to_the_selection(auto, scaling):
    mack = cc.Mack().fit(auto).totals().iloc[0]
    methods = {"mack": {}, "tailed": cc.ChainLadder(tail=1.03)}
    choices = {"methods": methods, "weights": {"tailed": 1}, "scaling": scaling, "risk": {"one_year": True}}
    review = cc.review(choices, auto)
    total = review.totals().iloc[0]
    assert total["reserve"] == approx(1.03 * mack["ultimate"] - mack["latest"])
    scale = total["reserve"] / mack["reserve"] if scaling == "proportional" else 1
    assert list(total[["sd", "one_year_sd"]]) == approx(list(scale * mack[["sd", "one_year_sd"]]))
    sigma = np.sqrt(np.log1p((mack["sd"] / mack["reserve"]) ** 2))
    distribution = stats.lognorm(sigma, scale=mack["reserve"] * np.exp(-(sigma**2) / 2))
    assert review.methods()["percentile"][0] == approx(distribution.cdf(total["reserve"]))


def test_draws_are_scaled_to_the_selection(auto):
    def run_review(weights):
        methods = {"tweedie": {"replicates": 2000}, **TWO}
        return cc.review({"methods": methods, "weights": weights, "risk": {"one_year": True}}, auto, seed=1)

    unscaled, scaled = run_review({"tweedie": 1}), run_review({"bf": 1})
    scale = scaled.totals()["reserve"][0] / unscaled.totals()["reserve"][0]
    assert scale > 1.1
    assert list(scaled.quantiles()["reserve"]) == approx(scale * unscaled.quantiles()["reserve"])
    assert list(scaled.quantiles(one_year=True)["loss"]) == approx(
        scale * unscaled.quantiles(one_year=True)["loss"]
    )
    draws = cc.Tweedie().fit(auto).bootstrap(2000, seed=2).reserve_draws().sum(axis=1)
    assert scaled.methods()["percentile"][0] == approx(
        (draws < scaled.totals()["reserve"][0]).mean(), abs=0.03
    )


@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_the_total_follows_the_correlation(insurer, correlation):
    review = cc.review({"methods": {"mack": {}}, "risk": {"correlation": correlation}}, insurer, seed=1)
    first, second = review.totals()["sd"]
    expected = np.sqrt(first**2 + second**2 + 2 * correlation * first * second)
    assert review.grand_total()["sd"][0] == approx(expected, rel=0.01)
    capital = review.company_total()
    assert capital["allocated"][:2].sum() == approx(
        review.quantiles()["reserve"].iloc[-1] - capital["mean"][2]
    )


def test_a_part_year_origin_keeps_to_its_earned_part():
    months = np.arange(6, 54, 12)
    cells = np.where(np.add.outer(range(4), range(4)) < 4, [100.0, 700, 1100, 1200], np.nan)
    rows = [(2021 + i, age, cells[i, k]) for i in range(4) for k, age in enumerate(months) if i + k < 4]
    frame = pd.DataFrame(rows, columns=["origin", "development", "cumulative_paid"])
    total = cc.review({"methods": {"chain-ladder": {}}, "data": {"age_unit": "month"}}, frame).totals()
    assert (total["reserve"][0], total["unexpired"][0]) == approx((100 + 500 + 500, 600))


@pytest.mark.parametrize("name", [name for name in MODELS if not load_model_class(name).abilities.sampling])
def test_every_direct_model_can_be_a_method(auto, name):
    arguments = {"loss_ratio": 0.7} if name in ("bornhuetter-ferguson", "benktander") else {}
    review = cc.review({"methods": {name: arguments}}, auto, seed=1)
    expected = load_model_class(name)(**arguments).fit(auto, seed=1).totals()["reserve"][0]
    assert review.totals()["reserve"][0] == approx(expected)


@pytest.mark.parametrize(
    ("origin", "code"),
    [
        ({"ultimate": 450_000, "reason": "x"}, "manual-ultimate-extreme"),
        ({"ultimate": 800, "reason": "x"}, "manual-ultimate-extreme"),
        ({"ultimate": 45, "reason": "x"}, "manual-ultimate-below-paid"),
        ({"ultimate": 500}, "manual-ultimate-without-reason"),
    ],
)
def test_implausible_manual_ultimate_gives_a_finding(small, origin, code):
    choices = {"methods": {"chain-ladder": {}}, "lines": {"motor": {"origins": {2023: origin}}}}
    (finding,) = cc.review(choices, small).findings
    assert (finding.code, finding.location.origin) == (code, 2023)


@pytest.mark.parametrize(
    ("model", "code", "value"),
    [
        (cc.ChainLadder(tail=105), "tail-factor-out-of-range", "105"),
        (cc.ChainLadder(tail=0.05), "tail-factor-out-of-range", "0.05"),
        (cc.ChainLadder(factors={2: 14.5}), "selected-factor-outlier", "14.5"),
        (cc.BornhuetterFerguson(0.0007), "expected-loss-mismatch", "unit"),
    ],
)
def test_model_finding_reaches_the_review(small, model, code, value):
    findings = cc.review({"methods": {"selected": model}}, small).findings
    assert any(finding.code == code and value in str(finding) for finding in findings)


def test_a_mistyped_premium_does_not_spoil_the_loss_ratio(auto):
    (triangle,) = auto.values()
    typed = replace(triangle, premium=triangle.premium / np.where(np.arange(10) == 7, 1000, 1))
    right, review = (cc.review({"methods": {"chain-ladder": {}}}, data) for data in (triangle, typed))
    assert list(review.reserves()["loss_ratio"]) == approx(right.reserves()["loss_ratio"])
    assert [finding.code for finding in review.findings] == ["displayed-premium-replaced"]


def test_a_method_may_fail_only_if_it_has_no_weight(small):
    methods = {"cl": TWO["cl"], "bf": cc.BornhuetterFerguson({2023: 0.7})}
    review = cc.review({"methods": methods, "weights": {"cl": 1}}, small)
    assert review.totals()["reserve"][0] == approx(500)
    assert [finding.code for finding in review.findings] == ["unweighted-method-failed"]
    with pytest.raises(cc.FitError, match=r"lines\.motor\.methods\.bf: .*2022"):
        cc.review({"methods": methods, "weights": {"bf": 1}}, small)


def test_a_fit_that_did_not_converge_marks_the_review(auto):
    choices = {"methods": {"runoff": {"warmup": 20, "draws": 20, "chains": 2}}}
    assert not cc.review(choices, auto, seed=1).converged


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, mp_context=get_context("spawn"))]
)
def test_executor_does_not_change_results(insurer, pool):
    choices = {"methods": {"tweedie": {"replicates": 500}}, "risk": {"one_year": True}, "seed": 3}
    with pool(1) as executor:
        parallel = cc.review(choices, insurer, executor=executor)
    pd.testing.assert_frame_equal(
        parallel.quantiles(one_year=True), cc.review(choices, insurer).quantiles(one_year=True)
    )
