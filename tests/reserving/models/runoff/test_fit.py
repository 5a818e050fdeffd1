"""The run-off model as it is used, on ordinary and on irregular triangles."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.bayes.model import build_parts
from claimcast.reserving.models.runoff.approximation import fit_approximation
from claimcast.reserving.models.runoff.assumptions import RunoffStructure
from claimcast.reserving.models.runoff.sampling import build_stan_job
from tests.reserving.models.runoff.helpers import (
    DECAY,
    SHORT,
    fit_approximate,
    fit_exact,
    get_locations,
    has_finding,
    mask_future,
    scale_cells,
    simulate_square,
)
from tests.reserving.triangles import (
    build_cumulative,
    build_incremental,
    compute_diagonal_index,
    load_trygg_hansa,
    simulate_increments,
)


def assert_near(fit, actual, tolerance):
    (total,) = fit.totals().itertuples()
    assert total.reserve == pytest.approx(actual, rel=tolerance)
    assert abs(total.reserve - actual) < 2 * total.sd < actual


@pytest.fixture(scope="module")
def fit():
    return cc.Runoff().fit(build_incremental(mask_future(simulate_square())), seed=1, progress=False)


def test_regular_triangle_converges_with_consistent_tables(fit):
    assert (fit.converged, fit.diagnostics.retries, list(fit.warnings)) == (True, 0, [])
    reserves = fit.reserves()
    np.testing.assert_allclose(reserves["latest"], np.nansum(mask_future(simulate_square()), axis=1))
    assert reserves["reserve"][0] == 0
    np.testing.assert_allclose(fit.reserve_draws().mean(), reserves["reserve"])
    np.testing.assert_allclose(fit.reserve_draws().sum(axis=1), fit.reserve_draws(by="period").sum(axis=1))
    observed = simulate_square()[compute_diagonal_index(simulate_square()) < 10]
    np.testing.assert_allclose(np.median(fit.posterior_predictive(), axis=0), observed, rtol=0.25)


@pytest.mark.parametrize(
    ("values", "tolerance"),
    [
        pytest.param(simulate_square(growth=1.3), 0.12, id="fast growth"),
        pytest.param(simulate_square(growth=0.7), 0.12, id="fast decline"),
        pytest.param(simulate_square(0.08 ** np.arange(6)), 0.15, id="short tail"),
        pytest.param(simulate_square(0.97 ** np.arange(18)), 0.12, id="annuities"),
        pytest.param(simulate_square(DECAY[:5], origins=12), 0.12, id="more origins than ages"),
        pytest.param(simulate_square(origins=5), 0.15, id="fewer origins than ages"),
        pytest.param(1000 * np.outer(np.ones(10), DECAY), 0.05, id="no noise"),
        pytest.param(scale_cells(np.s_[2, 2], -2), 0.12, id="a reversal"),
        pytest.param(scale_cells(np.s_[4], 0), 0.15, id="a claim-free origin"),
        pytest.param(scale_cells(np.s_[:, 0], 0), 0.25, id="nothing at the first age"),
        pytest.param(scale_cells(np.s_[3, 4], 50), 0.3, id="a large claim"),
        pytest.param(scale_cells(np.s_[7], 5), 0.15, id="a catastrophe"),
        pytest.param(scale_cells(np.s_[:, 5:], -1), 0.15, id="salvage"),
    ],
)
def test_reserve_matches_simulated_future(values, tolerance):
    assert_near(
        fit_exact(build_incremental(mask_future(values))),
        values[np.isnan(mask_future(values))].sum(),
        tolerance,
    )


def test_late_starting_newest_origin_matches_simulated_future():
    values = scale_cells(np.s_[9, 0], 0)
    fit = fit_exact(build_incremental(mask_future(values)), late_start=True)
    assert_near(fit, values[np.isnan(mask_future(values))].sum(), 0.15)


@pytest.mark.parametrize(
    ("frequency", "pattern"),
    [("Q", (np.arange(12) + 0.2) ** 1.5 * 0.6 ** np.arange(12)), ("M", np.r_[0.1, 0.5, 0.25 * DECAY])],
)
def test_quarterly_and_monthly_origins(frequency, pattern):
    values, origins = (
        simulate_square(pattern),
        pd.period_range("2020-01", periods=12, freq=frequency).astype(str),
    )
    fit = fit_exact(build_incremental(mask_future(values), origins=origins))
    assert_near(fit, values[np.isnan(mask_future(values))].sum(), 0.15)
    assert fit.cash_flows()["period"][0] == {"Q": "2023Q1", "M": "2021-01"}[frequency]


def test_yearly_origins_with_quarterly_ages():
    values = simulate_square(np.minimum(np.arange(1, 17), 4) * 0.75 ** np.arange(16), origins=4)
    future = 4 * np.arange(4)[:, None] + np.arange(16) >= 16
    paid = build_incremental(
        np.where(future, np.nan, values), origins=range(2020, 2024), ages=range(3, 49, 3)
    )
    assert_near(fit_exact(paid), values[future].sum(), 0.15)


@pytest.mark.parametrize("basis", ["cumulative", "incremental"])
@pytest.mark.parametrize(
    "missing",
    [np.s_[[1, 2, 2], [4, 1, 2]], compute_diagonal_index(simulate_square()) < 3],
    ids=["holes", "early"],
)
def test_missing_cells_barely_change_the_reserve(fit, basis, missing):
    values = mask_future(simulate_square().cumsum(axis=1) if basis == "cumulative" else simulate_square())
    values[missing] = np.nan
    paid = cc.Triangle.from_array(values, cumulative=basis == "cumulative")
    assert_near(fit_exact(paid), fit.totals()["reserve"][0], 0.06)


def test_no_reserve_after_payment_cutoff():
    fit = fit_exact(build_incremental(mask_future(scale_cells(np.s_[:, 3:], 0))))
    reserves = fit.reserves()
    assert (reserves[["reserve", "sd"]][:8] == 0).all(axis=None)
    np.testing.assert_allclose(reserves["reserve"][8:], [360, 960], rtol=0.12)
    assert has_finding(fit, "payment-cutoff")


def test_gradually_declining_payments_have_a_reserve():
    values = mask_future(scale_cells(np.s_[:, 4:], 0))
    values[[0, 2, 3, 5], 3] = 0
    assert fit_exact(build_incremental(values)).reserves()["reserve"][5] > 0


@pytest.mark.parametrize("factor", [1e-6, 1e9])
def test_reserve_scales_with_the_currency(factor):
    values, premium = mask_future(simulate_square()), np.linspace(3000, 4000, 10)
    first, second = (build_incremental(k * values, premium=premium / k) for k in (1, factor))
    jobs = [
        build_stan_job(fit_approximation(build_parts(cc.Runoff(), paid)[""].design), "runoff")
        for paid in (first, second)
    ]
    for name in ("amount", "log_start", "scale_centre", "centre"):
        np.testing.assert_allclose(jobs[0].data[name], jobs[1].data[name], atol=1e-6)
    assert_near(fit_exact(second), factor * fit_exact(first).totals()["reserve"][0], 0.04)


def test_premium_stabilizes_the_newest_origin():
    premium = np.r_[np.ones(7), 3]
    values = simulate_increments(1)
    values[7, 0] = 3000  # a slow start hides that the business has trebled
    paid = build_incremental(values, premium=premium)
    default_reserve = 3000 * (0.7 ** np.arange(1, 8)).sum()
    used, ignored = (
        fit_exact(paid, use_premium=use, trust_premium=True).reserves()["reserve"][7] for use in (True, False)
    )
    assert ignored == pytest.approx(default_reserve, rel=0.25)
    assert (
        1.5 * ignored < used < 3 * default_reserve
    )  # between what the payment says and what the premium says


def test_unusable_premium_has_a_finding():
    assert has_finding(
        fit_exact(build_incremental(simulate_increments(1, 4, 4), premium=[5, -1, 5, 5])), "premium-unusable"
    )
    values = simulate_increments(1, 4, 4)
    values[3, 0] = 0
    fit = fit_exact(build_incremental(values, premium=[5, 5, 5, 0]))
    assert fit.reserves()["reserve"][3] == 0
    assert has_finding(fit, "origin-without-business")


def test_groups_are_correlated_only_within_a_pooled_segment():
    paid = [
        build_incremental(mask_future(simulate_square(DECAY[:6], seed=seed)), group=str(seed))
        for seed in range(3)
    ]
    paid = cc.Triangles(paid, segments={"0": "x", "1": "x", "2": "y"})
    pooled, alone = (
        np.corrcoef([fit.reserve_draws(group).sum(axis=1) for group in paid])
        for fit in (fit_exact(paid, alone=alone, market_calendar_sd=0.2) for alone in (False, True))
    )
    assert pooled[0, 1] > 0.25
    assert np.abs([pooled[0, 2], alone[0, 1]]).max() < 0.2


def test_batches_of_a_large_market_share_future_shocks(monkeypatch):
    monkeypatch.setitem(RunoffStructure.__init__.__kwdefaults__, "max_group_count", 2)
    paid = [
        build_incremental(mask_future(simulate_square(DECAY[:6], seed=seed)), group=str(seed))
        for seed in (3, 0, 1, 2)
    ]
    fit = fit_exact(cc.Triangles(paid), market_calendar_sd=0.2)
    batches = [[data.triangle.group for data in market.groups] for market in fit._markets.values()]
    assert batches == [["0", "2"], ["1", "3"]]
    assert fit.totals()["group"].tolist() == ["3", "0", "1", "2"]
    assert np.corrcoef([fit.reserve_draws(group).sum(axis=1) for group in "01"])[0, 1] > 0.25
    assert "batches" in fit._build_report().assumptions["Pooling"]


def test_groups_may_differ_in_shape_or_be_empty():
    values = simulate_square(DECAY[:6])
    paid = [
        build_incremental(mask_future(values), origins=range(2015, 2021), group="whole"),
        build_incremental(mask_future(values[:4, :4]), origins=range(2017, 2021), group="young"),
        build_incremental(mask_future(0 * values), origins=range(2015, 2021), group="empty"),
    ]
    fit = fit_exact(paid)
    actuals = [part[np.isnan(mask_future(part))].sum() for part in (values, values[:4, :4], 0 * values)]
    np.testing.assert_allclose(fit.totals()["reserve"], actuals, rtol=0.15)
    assert [location.scope for location in get_locations(fit, "no-payments")] == [("empty",)]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (1000 * np.outer(np.ones(10), DECAY), "prior-conflict-low-noise"),
        (scale_cells(np.s_[6:], 0.002), "prior-conflict-level"),
        (simulate_square((np.arange(10) + 0.1) ** 4 * DECAY), "prior-conflict-pattern"),
        (scale_cells(np.s_[:, 4], 0), "prior-conflict-residuals"),
        (scale_cells(np.s_[:, 3::2], -1.5), "large-recoveries"),
        (simulate_square(DECAY[:3]), "few-payments"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_prior_conflict_has_a_finding(values, expected):
    assert has_finding(fit_exact(build_incremental(mask_future(values))), expected)


def test_residual_conflict_locates_the_age():
    fit = fit_approximate(build_incremental(mask_future(scale_cells(np.s_[:, 4], 0))))
    assert [location.age for location in get_locations(fit, "prior-conflict-residuals")] == [5]


@pytest.mark.parametrize(
    "values", [[[5.0]], [[5.0, 7.0]], [[5.0], [6.0]], [[5.0, 7.0], [6.0, np.nan]]], ids=str
)
def test_minimal_triangles(values):
    (total,) = fit_exact(build_cumulative(values)).totals().itertuples()
    assert 1 < total.reserve < 6 if np.isnan(values).any() else total.reserve == 0


def test_unfittable_data_raise_fit_error():
    with pytest.raises(cc.FitError, match="No payment is above zero"):
        fit_exact(build_incremental(-simulate_increments(1)))
    with pytest.raises(cc.FitError, match="at most 120 origins"):
        fit_exact(build_incremental(simulate_increments(1, 121, 2)))


def test_saved_fit_retains_its_priors(tmp_path):
    fit = fit_exact(build_incremental(simulate_increments(1, 5, 5)), calendar_sd=0.5, nil_odds=0.3)
    reopened = cc.load(fit.save(tmp_path / "fit.nc"))
    assert reopened.model == fit.model != cc.Runoff()
    pd.testing.assert_frame_equal(reopened.reserve_draws(), fit.reserve_draws())


@pytest.mark.parametrize("version", [1, 2])
def test_saved_fit_ignores_changed_constants(version, tmp_path, monkeypatch):
    values = mask_future(scale_cells(np.s_[2, 3], -1)[:5, :5])
    paid = [build_incremental(k * values, group=str(k)) for k in (1, 2)]
    fresh = fit_exact(paid) if version == 2 else None
    path = (
        fresh.save(tmp_path / "fit.nc")
        if fresh
        else Path(__file__).parents[3] / "bayes/saved_fits/v1_runoff.nc"
    )
    before = fresh or cc.load(path)
    before.completed()
    for name, value in asdict(RunoffStructure()).items():
        if isinstance(value, int | float):
            monkeypatch.setitem(
                RunoffStructure.__init__.__kwdefaults__, name, 1 if isinstance(value, int) else 1.5 * value
            )
    assert RunoffStructure().curve_years == 10.5
    after = cc.load(path)
    pd.testing.assert_frame_equal(after.completed(), before.completed())
    assert after.warnings == before.warnings
    assert len(build_parts(cc.Runoff(), paid)) == 2  # a new fit does follow them


def test_sensitivity_scenarios_change_the_sd_in_the_named_direction():
    study = cc.sensitivity(
        cc.Runoff(),
        build_incremental(mask_future(simulate_square(DECAY[:6]))),
        seed=1,
        method="approximate",
        progress=False,
    )
    sd = {name: fit.totals()["sd"][0] for name, fit in study.fits.items()}
    assert sd["calmer market"] < sd["baseline"] < sd["wilder market"]
    assert sd["steadier groups"] < sd["less steady groups"]
    assert not {"without premium", "each group alone"} & study.fits.keys()  # they would change nothing here


def test_report_states_the_assumptions(fit):
    assumptions = fit._build_report().assumptions
    assert "5.0% by calendar period" in assumptions["Industry-wide change"]
    assert assumptions["Premium"] == "Used as the exposure of 0 of 1 group."


@pytest.mark.long
@pytest.mark.parametrize("line", ["civil", "motor", "accident"])
def test_swedish_triangles_converge_near_the_chain_ladder(line):
    fit = cc.Runoff().fit(load_trygg_hansa(line), seed=1, progress=False)
    (total,) = fit.totals().itertuples()
    assert fit.converged
    assert abs(total.reserve - cc.Mack().fit(load_trygg_hansa(line)).totals()["reserve"][0]) < 2 * total.sd


def test_each_engine_matches_simulated_future(engine):
    paid = build_incremental(mask_future(simulate_square(DECAY[:5])))
    assert_near(cc.Runoff().fit(paid, engine=engine, **SHORT), 1000 * np.arange(5) @ DECAY[:5], 0.12)


@pytest.mark.long
def test_each_engine_matches_simulated_future_of_a_market(engine):
    squares = [simulate_square(DECAY[:5], seed=seed) for seed in range(20)]
    market = [
        build_incremental(mask_future(values), group=str(number)) for number, values in enumerate(squares)
    ]
    fit = cc.Runoff().fit(market, engine=engine, seed=1)
    assert fit.converged
    reserves = [fit.reserve_draws(triangle.group).sum(axis=1).mean() for triangle in market]
    assert np.mean(reserves) == pytest.approx(1000 * np.arange(5) @ DECAY[:5], rel=0.12)
