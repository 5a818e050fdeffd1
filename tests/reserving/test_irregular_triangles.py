"""Triangles with zeros, gaps, recoveries and irregular shapes."""

from dataclasses import replace

import numpy as np
import pandas as pd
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
    simulate_increments,
)

F1, F2, F3 = SMALL_FACTORS
STOCHASTIC = [cc.Mack(), cc.Tweedie(1), cc.Tweedie(1.5), cc.Tweedie(2)]
parametrize_models = pytest.mark.parametrize(
    "model", STOCHASTIC, ids=["mack", "poisson", "compound", "gamma"]
)


def fit_variants(model, paid):
    """Return the fit, and its bootstrap if it has one."""
    fit = model.fit(paid)
    return [fit, fit.bootstrap(200, seed=1)] if isinstance(model, cc.Tweedie) else [fit]


def replace_cells(values, index, value):
    values = values.copy()
    values[index] = np.where(np.isnan(values[index]), np.nan, value)
    return values


def test_zero_is_observed_and_gap_is_not():
    zero, gap = (build_cumulative(replace_cells(SMALL, (1, 0), value)) for value in (0, np.nan))
    assert cc.ChainLadder().fit(zero).factors()["factor"][0] == approx(500 / 220)
    assert cc.ChainLadder().fit(gap).factors()["factor"][0] == approx(324 / 220)
    zero, gap = (
        cc.Tweedie().fit(build_incremental(replace_cells(simulate_increments(1), (2, 3), value)))
        for value in (0, np.nan)
    )
    assert [fit.summary()["degrees_of_freedom"][0] for fit in (zero, gap)] == [21, 20]
    assert zero.totals()["reserve"][0] < gap.totals()["reserve"][0]


@parametrize_models
@pytest.mark.parametrize("origin", [3, 7], ids=["middle", "newest"])
def test_claim_free_origin_does_not_affect_other_origins(model, origin):
    values = simulate_increments(2)
    without = (
        model.fit(build_incremental(replace_cells(values, origin, np.nan))).reserves().drop(index=origin)
    )
    for fit in fit_variants(model, build_incremental(replace_cells(values, origin, 0))):
        reserves = fit.reserves()
        assert list(reserves.loc[origin, ["origin", "latest", "reserve", "sd"]]) == [origin + 1, 0, 0, 0]
        assert list(reserves["reserve"].drop(index=origin)) == approx(list(without["reserve"]))
        assert "origin-without-payments" in [finding.code for finding in fit.findings]


def test_premium_gives_claim_free_origin_a_reserve():
    fit = cc.BornhuetterFerguson(0.8).fit(build_cumulative(replace_cells(SMALL, 3, 0), premium=PREMIUM))
    assert fit.reserves()["reserve"][3] == approx(0.8 * 300 * (1 - 1 / (F1 * F2 * F3)))


@parametrize_models
def test_claim_free_age_is_projected_as_zero(model):
    for fit in fit_variants(model, build_incremental(replace_cells(simulate_increments(3), np.s_[:, 4], 0))):
        projected = fit.completed().query("projected")
        assert list(projected["incremental"] == 0) == list(projected["age"] == 5)
        assert fit.totals()["sd"][0] > 0


def test_zero_cells_do_not_reduce_gamma_dispersion():
    values = simulate_increments(3)
    zero, gap = (
        fit_totals(cc.Tweedie(2), build_incremental(replace_cells(values, 2, value))) for value in (0, np.nan)
    )
    assert zero["sd"] == approx(gap["sd"])


@parametrize_models
def test_zero_triangle_has_zero_reserve(model):
    for fit in fit_variants(model, build_cumulative(0 * SMALL)):
        assert (fit.totals().drop(columns="group") == 0).all(axis=None)
        assert fit.quantile(0.995)["reserve"][0] == 0


def test_unobserved_origin_is_reported():
    fit = cc.ChainLadder().fit(build_cumulative(replace_cells(SMALL, 2, np.nan)))
    assert "unobserved-origin" in get_codes(fit)


def test_increments_adjacent_to_missing_cumulative_are_missing():
    values = simulate_increments(4)
    gap = build_cumulative(replace_cells(values.cumsum(axis=1), (1, 3), np.nan))
    both_unknown = build_incremental(replace_cells(values, np.s_[1, 3:5], np.nan))
    actual, expected = (fit_totals(cc.Tweedie(1.5), paid)[["reserve", "sd"]] for paid in (gap, both_unknown))
    assert list(actual) == approx(list(expected))
    assert list(cc.Mack().fit(gap).factors()["ratios"]) == [7, 6, 4, 3, 3, 2, 1, 0]


def test_missing_increment_makes_latest_amount_missing():
    paid = build_incremental(replace_cells(simulate_increments(4), (2, 1), np.nan))
    with pytest.raises(cc.FitError, match="Origin 3 lacks an increment"):
        cc.ChainLadder().fit(paid)
    fit = cc.Tweedie().fit(paid)
    assert "missing-earlier-increment" in get_codes(fit)
    reserves = fit.reserves()
    assert np.isnan(reserves["latest"][2])
    assert reserves["reserve"][2] > 0


@parametrize_models
def test_negative_increment_lowers_reserve(model):
    values = simulate_increments(5)
    for fit in fit_variants(model, build_incremental(replace_cells(values, (1, 3), -50))):
        assert (
            0
            < fit.totals()["reserve"][0]
            < fit_totals(model, build_incremental(replace_cells(values, (1, 3), 0)))["reserve"]
        )
        assert fit.totals()["sd"][0] > 0


def test_bootstrap_preserves_sign_of_recoveries():
    values = simulate_increments(6)
    paid = build_incremental(replace_cells(values, np.s_[:, 5:], -values[:, 5:]))
    expected = cc.ChainLadder().fit(paid).reserves()["reserve"]
    reserves = cc.Tweedie().fit(paid).bootstrap(10_000, seed=1).reserves()
    assert (expected[1:4] < 0).all()
    assert list(reserves["reserve"]) == approx(list(expected))
    assert ((reserves["bootstrap_mean"] - expected).abs() <= reserves["sd"] / 10).all()
    with pytest.raises(cc.FitError, match=r"origin \d at age [678]\. Use power 1, which allows recoveries"):
        cc.Tweedie(1.5).fit(paid)


@parametrize_models
@pytest.mark.parametrize(("origins", "ages", "open_count"), [(9, 5, 4), (5, 9, 4)])
def test_trapezoids_project_only_open_origins(model, origins, ages, open_count):
    for fit in fit_variants(model, build_incremental(simulate_increments(7, origins, ages))):
        reserves = fit.reserves()
        assert list(reserves["reserve"] > 0) == [False] * (origins - open_count) + [True] * open_count
        assert list(reserves["sd"] > 0) == list(reserves["reserve"] > 0)


def test_two_origins_at_one_age():
    paid = build_cumulative(replace_cells(SMALL, (2, 1), np.nan))
    growth = 326 / 210 * F2 * F3
    for model in (cc.Mack(), cc.Tweedie()):
        fit = model.fit(paid)
        assert "missing-latest-value" in get_codes(fit)
        assert list(fit.reserves()["ultimate"][2:]) == approx([120 * growth, 130 * growth])
        assert list(fit.cash_flows()["period"]) == [5, 6, 7]
        assert fit.cash_flows()["payment"].sum() == approx(fit.totals()["reserve"][0])


def test_early_diagonals_missing():
    fit = cc.ChainLadder().fit(build_cumulative(np.where(compute_diagonal_index(SMALL) < 2, np.nan, SMALL)))
    assert list(fit.factors()["factor"]) == approx([174 / 120, 190 / 176, F3, 1])


@parametrize_models
@pytest.mark.parametrize(
    ("origins", "ages", "next_period", "months"),
    [
        ([2020, 2021, 2022, 2023], [12, 24, 36, 48], 2024, 12),
        (["2022H1", "2022H2", "2023H1", "2023H2"], [6, 12, 18, 24], "2024H1", 6),
        (["2023Q1", "2023Q2", "2023Q3", "2023Q4"], [3, 6, 9, 12], "2024Q1", 3),
        (["2023-09", "2023-10", "2023-11", "2023-12"], [1, 2, 3, 4], "2024-01", 1),
        ([2020, 2021, 2022, 2023], [6, 18, 30, 42], "2024-06", 12),
        (["2020/21", "2021/22", "2022/23", "2023/24"], [12, 24, 36, 48], "2024/25", 12),
    ],
    ids=["years", "halves", "quarters", "months", "mid-year", "fiscal"],
)
def test_grain_changes_dates_but_not_reserve(model, origins, ages, next_period, months):
    table = pd.DataFrame(SMALL, index=pd.Index(origins, name="origin"), columns=ages).reset_index()
    model = replace(model, whole_origins=True)
    fit, baseline = model.fit(cc.read_triangles(table, cumulative=True)), model.fit(build_cumulative(SMALL))
    assert list(fit.reserves()["origin"]) == origins
    assert list(fit.reserves()["sd"]) == approx(list(baseline.reserves()["sd"]))
    flows = fit.cash_flows()
    assert list(flows["payment"]) == approx(list(baseline.cash_flows()["payment"]))
    assert list(flows["years"]) == approx(months / 12 * np.array([0.5, 1.5, 2.5]))
    assert flows["period"][0] == next_period


def test_yearly_origins_with_quarterly_ages():
    values = simulate_increments(8, origins=4, ages=16, valuations=99)
    values[4 * np.arange(4)[:, None] + np.arange(16) >= 14] = np.nan
    paid = build_incremental(values[:, :14], origins=range(2020, 2024), ages=range(3, 43, 3))
    mack, poisson = cc.Mack().fit(paid), cc.Tweedie().fit(paid)
    assert list(poisson.cash_flows()["payment"]) == approx(list(mack.cash_flows()["payment"]))
    assert list(mack.cash_flows()["period"][:3]) == ["2023Q3", "2023Q4", "2024Q1"]
    assert list(cc.Mack(diagonals=2).fit(paid).factors()["ratios"]) == [2] * 9 + [1] * 4 + [0]
    # The second origin ends within the year, so its one-year error is all its error.
    assert mack.reserves()["one_year_sd"][1] == approx(mack.reserves()["sd"][1])


@parametrize_models
def test_completed_development_has_zero_variance(model):
    for fit in fit_variants(model, build_incremental(replace_cells(simulate_increments(9), np.s_[:, 4:], 0))):
        reserves = fit.reserves().drop(columns=["group", "origin", "latest", "ultimate"])
        assert (reserves[:5] == 0).all(axis=None)
        assert (reserves[5:] > 0).all(axis=None)


@pytest.mark.parametrize(
    ("values", "options", "factor"),
    [(SMALL, {"exclude": [(2, 1)]}, 324 / 220), (replace_cells(SMALL, (1, 0), 0), {}, 500 / 220)],
    ids=["excluded", "undefined"],
)
def test_excluded_or_undefined_ratio_is_not_a_degree_of_freedom(values, options, factor):
    first = cc.Mack(**options).fit(build_cumulative(values)).factors().iloc[0]
    assert first["ratios"] == 2
    assert first["sigma"] ** 2 == approx(100 * (1.5 - factor) ** 2 + 120 * (1.45 - factor) ** 2)


def test_bootstrap_raises_if_all_refits_fail(monkeypatch):
    fit = cc.Tweedie(1.5).fit(build_cumulative(SMALL))
    monkeypatch.setattr("claimcast.reserving.models.tweedie.solvers.MAX_SWEEPS", 0)
    with pytest.raises(cc.FitError, match="Most pseudo-triangles have no fit"):
        fit.bootstrap(100, seed=1)


@pytest.mark.parametrize(
    ("model", "pattern"),
    [
        (cc.Mack(exclude=[(4, 1)]), "no link ratio of origin 4"),
        (cc.Mack(factors={24: 1.1}), "No factor starts at age 24"),
        (cc.Mack(exclude=[(1, 3)]), "from age 3 has no link ratio"),
        (cc.Mack(diagonals=1), "needs two link ratios"),
    ],
)
def test_unsatisfiable_factor_options_raise(model, pattern):
    with pytest.raises(cc.ClaimcastError, match=pattern):
        model.fit(build_cumulative(SMALL))
