"""Half of 2024 has passed. The losses so far have 27,600 to pay, and the rest of the year costs 14,400."""

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.reserving.part_year import remove_unexpired_part
from claimcast.reserving.projection import Projection
from tests.reserving.triangles import build_midyear, build_monthly_payments, load_civil


@pytest.mark.parametrize("month", [1, 3, 6, 11])
def test_reserve_covers_losses_to_valuation(month):
    fit = cc.ChainLadder().fit(build_midyear(f"2024-{month:02d}"))
    for table in (fit.totals(), fit.grand_total(), fit.reserves().sum(numeric_only=True).to_frame().T):
        assert (table["reserve"][0], table["unexpired"][0]) == approx((27_600, 2400 * (12 - month)))
    assert fit.completed()["cumulative"].iloc[-1] == approx(2400 * month)
    assert f"unexpired part of origin 2024 is expected to cost a further {2400 * (12 - month):,}" in " ".join(
        repr(fit).split()
    )


def test_earned_losses_are_paid_sooner_than_whole_year():
    expected = [100 * sum(range(12, 24)), 100 * sum(range(12)), 0]
    flows = cc.ChainLadder().fit(build_midyear()).cash_flows()["payment"]
    assert list(flows[:3]) == approx(expected, abs=0.015 * 27_600)


def test_whole_origins_flag_includes_unexpired_part(run_json, tmp_path):
    build_monthly_payments().to_csv(tmp_path / "paid.csv", index=False)
    arguments = (
        "reserve",
        tmp_path / "paid.csv",
        "--grain",
        "year",
        "--valued-at",
        "2024-06",
        "--model",
        "chain-ladder",
    )
    assert run_json(*arguments)["tables"]["totals"][0]["reserve"] == approx(27_600)
    (total,) = run_json(*arguments, "--whole-origins")["tables"]["totals"]
    assert total["reserve"] == approx(42_000)
    assert "unexpired" not in total


def test_year_end_has_no_unexpired_part():
    assert "unexpired" not in cc.Mack().fit(load_civil()).totals()


def test_draws_exclude_unexpired_part_in_every_sum():
    triangle = build_midyear()
    paths = 28_800 * np.random.default_rng(0).lognormal(0, 0.02, (500, *triangle.cumulative.shape))
    paths[:, :, 1] *= 0.52
    whole = Projection.from_cumulative_draws(triangle, paths)
    earned = remove_unexpired_part(whole)
    draws = earned.uncertainty
    assert draws.by_origin[:, -1] == approx(paths[:, -1, -1] / 2 - triangle.latest[-1])
    assert draws.by_period.sum(axis=1) == approx(draws.by_origin.sum(axis=1))
    assert draws.by_period.mean(axis=0) == approx(earned.future.sum_by_period(earned.expected))
    assert draws.next_by_origin.sum(axis=1) == approx(draws.by_period[:, 0])


def test_backtest_compares_whole_origins():
    outcome = cc.backtest(cc.ChainLadder(), build_midyear("2029-06"), "2024-06", progress=False).outcomes()
    assert (outcome["actual"][0], outcome["expected"][0]) == approx((42_000, 42_000))


def test_payments_above_earned_ultimate_give_no_negative_reserve():
    triangle = build_midyear()
    whole = Projection.from_increments(triangle, np.full(triangle.cumulative.shape, 1.0))
    earned = remove_unexpired_part(whole)
    assert earned.origin_reserves[-1] == 0
    assert [(finding.code, finding.location.origin) for finding in earned.findings] == [
        ("paid-exceeds-earned-ultimate", 2024)
    ]
