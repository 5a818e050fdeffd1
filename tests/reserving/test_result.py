import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats

import claimcast as cc
from tests.findings import expect_warning
from tests.reserving.triangles import (
    SMALL,
    SMALL_FACTORS,
    build_cumulative,
    build_incremental,
    load_civil,
    simulate_increments,
)

F1, F2, F3 = SMALL_FACTORS
PAYMENTS = np.array(
    [
        190 * (F3 - 1) + 174 * (F2 - 1) + 130 * (F1 - 1),
        174 * F2 * (F3 - 1) + 130 * F1 * (F2 - 1),
        130 * F1 * F2 * (F3 - 1),
    ]
)
YEARS = np.array([0.5, 1.5, 2.5])


@pytest.fixture(scope="module")
def triangles():
    """Return two triangles that fit, and one that does not."""
    bad = build_cumulative(SMALL * [0, 1, 1, 1] + np.diag([0, 0, 0, 5])[:, ::-1], group="bad")
    return cc.Triangles(
        [
            build_incremental(simulate_increments(1), group="a"),
            bad,
            build_incremental(simulate_increments(2), group="b"),
        ]
    )


def test_cash_flows_at_a_rate_and_on_a_curve():
    fit = cc.ChainLadder().fit(build_cumulative(SMALL, origins=range(2020, 2024)))
    flows = fit.cash_flows(discount=0.05)
    assert list(flows["period"]) == [2024, 2025, 2026]
    assert list(flows["payment"]) == approx(PAYMENTS)
    assert list(flows["discounted"]) == approx(PAYMENTS / 1.05**YEARS)
    for curve in ({2: 0.04, 1: 0.02}, pd.Series([0.02, 0.04], index=[1, 2])):
        assert fit.discounted(curve)["discounted"][0] == approx(
            PAYMENTS @ np.array([1.02, 1.03, 1.04]) ** -YEARS
        )


def test_mack_quantiles_and_tail_value_at_risk_are_lognormal():
    fit = cc.Mack().fit(load_civil())
    mean, sd = fit.totals().loc[0, ["reserve", "sd"]]
    ratio = 1 + (sd / mean) ** 2
    reference = stats.lognorm(np.log(ratio) ** 0.5, scale=mean / ratio**0.5)
    assert list(fit.quantile([0.75, 0.995])["reserve"]) == approx(reference.ppf([0.75, 0.995]))
    assert fit.tail_value_at_risk(0.99)["reserve"][0] == approx(
        integrate.quad(reference.ppf, 0.99, 1)[0] / 0.01
    )


def test_bootstrap_risk_measures_match_draws():
    fit = cc.Tweedie().fit(build_cumulative(SMALL)).bootstrap(1000, seed=1)
    by_origin, by_period = fit.reserve_draws(), fit.reserve_draws(by="period")
    totals = np.sort(by_origin.sum(axis=1))
    assert fit.quantile(0.9)["reserve"][0] == approx(np.quantile(totals, 0.9))
    assert fit.tail_value_at_risk(0.9)["reserve"][0] == approx(totals[900:].mean())
    assert list(fit.quantile(0.9, by="origin")["reserve"]) == approx(list(by_origin.quantile(0.9)))
    present_values = by_period @ 1.05**-YEARS
    assert fit.quantile(0.9, discount=0.05)["reserve"][0] == approx(present_values.quantile(0.9))
    assert fit.discounted(0.05)["discounted_sd"][0] == approx(present_values.std())


def test_failed_group_is_reported_and_others_can_be_selected(triangles):
    with expect_warning("group-failed") as findings:
        fit = cc.Mack().fit(triangles)
    assert [finding.location.scope for finding in findings] == [("bad",)]
    totals = fit.totals()
    assert list(totals["group"]) == ["a", "b"]
    assert "age 1" in fit.failures().set_index("group")["reason"]["bad"]
    (finding,) = fit.findings
    assert (finding.code, finding.severity, finding.location.scope) == ("group-failed", "error", ("bad",))
    fit = cc.Mack().fit(triangles.select(totals["group"]))
    assert list(fit.grand_total().loc[0, ["groups", "failed", "reserve", "sd"]]) == approx(
        [2, 0, totals["reserve"].sum(), np.hypot(*totals["sd"])]
    )
    assert "assumes that the groups are independent" in repr(fit)
    assert "assumes that the groups are independent" in fit._repr_html_()


def test_bootstrap_grand_total_sums_draws(triangles):
    fit = cc.Tweedie().fit(triangles.select(["a", "b"])).bootstrap(500, seed=1)
    sums = sum(fit.reserve_draws(group).sum(axis=1) for group in "ab")
    assert fit.grand_total()["sd"][0] == approx(sums.std())
    assert fit.quantile(0.99, by="all")["reserve"][0] == approx(sums.quantile(0.99))


def test_fit_is_picklable_and_returns_copies():
    fit = cc.Tweedie().fit(load_civil()).bootstrap(20, seed=1)
    before = pickle.loads(pickle.dumps(fit))
    for table in (fit.reserve_draws(), fit.reserves(), fit.cash_flows()):
        table.iloc[:, -1] = 0.0
    assert repr(fit) == repr(before)


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        (lambda fit: fit.quantile(99.5), "probability is 99.5"),
        (lambda fit: fit.quantile([]), "probability"),
        (lambda fit: fit.quantile(0.9, by="year"), "origin, group, all"),
        (lambda fit: fit.quantile(0.9, by="origin", discount=0.02), "whole groups"),
        (lambda fit: fit.discounted(3), "0.03 for 3%"),
        (lambda fit: fit.reserve_draws("a"), "no simulated draws"),
        (lambda fit: fit.plot_triangle(), "Name one of: a, b"),
        (lambda fit: fit.plot_triangle("bad"), "Group bad has no reserve"),
        (lambda fit: cc.ChainLadder().fit(load_civil()).quantile(0.9), "no distribution"),
    ],
)
def test_invalid_calls_raise_specific_errors(triangles, call, pattern):
    with pytest.raises(cc.ClaimcastError, match=pattern):
        call(cc.Mack().fit(triangles))


def test_plots_match_tables():
    whole = build_incremental(simulate_increments(3, 5, 5, valuations=99))
    fit = cc.Tweedie().fit(whole.as_of(5))
    cells = fit.completed()
    assert [bar.get_height() for bar in fit.plot().containers[1]] == approx(list(fit.reserves()["reserve"]))
    assert list(fit.plot_triangle().images[0].get_array().ravel()) == approx(list(cells["incremental"]))

    newest = {
        line.get_label(): line.get_ydata() for line in fit.plot_development(held_out=whole).axes[-1].lines
    }
    assert newest["Projected"] == approx(list(cells["cumulative"][-5:]))
    assert newest["Held out"][1:] == approx(whole.cumulative[-1, 1:])

    panels = fit.plot_residuals().axes
    assert [ax.get_xlabel() for ax in panels] == ["Fitted value", "Origin", "Age in years", "Calendar period"]
    for ax in panels:
        assert list(ax.collections[0].get_offsets()[:, 1]) == approx(list(cells["residual"].dropna()))

    density, mark = fit.plot_distribution().lines[:2]
    assert integrate.trapezoid(density.get_ydata(), density.get_xdata()) == approx(1, abs=0.01)
    assert mark.get_xdata()[0] == approx(fit.quantile(0.995)["reserve"][0])


def test_present_values_are_summed_over_groups(triangles):
    fit = cc.Mack().fit(triangles.select(["a", "b"]))
    groups = fit.discounted(0.04)
    expected = [groups["discounted"].sum(), np.hypot(*groups["discounted_sd"])]
    for table in (fit.grand_total(discount=0.04), cc.compare_reserves([fit]).summary(discount=0.04)):
        assert list(table.loc[0, ["discounted", "discounted_sd"]]) == approx(expected)
        assert table["reserve"][0] == approx(groups["reserve"].sum())


def test_negative_reserve_has_separate_bars():
    fit = cc.ChainLadder(factors={3: 0.98}).fit(build_cumulative(SMALL))
    bars = fit.plot().containers[2]
    assert (bars.get_label(), [bar.get_height() for bar in bars]) == ("Negative reserve", approx([-3.8]))
