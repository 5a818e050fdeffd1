"""The simulated figures are those of England, Verrall and Wuthrich (2019) for GenIns, at 3% a year."""

from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import claimcast as cc
from claimcast.reserving.result import get_group_projections
from claimcast.reserving.risk.distributions import (
    MatchedNormal,
    build_reserve_distribution,
)
from claimcast.reserving.risk.margins import compute_risk_adjustment, compute_risk_margin, compute_run_off
from tests.findings import expect_warning
from tests.reserving.triangles import build_genins

YEARLY_SDS = [1759833, 1177709, 905977, 612340, 429636, 271983, 130118, 96696, 48864]
YEARLY_CAPITAL = [4771636, 3185570, 2411616, 1571998, 1125132, 727206, 348637, 255688, 134280]
RESERVES = [17381602, 12598695, 8735034, 5818790, 3834408, 2364307, 1239956, 521786, 85285]
MARGIN = 801_951


@cache
def get_genins_fit():
    return cc.MackBootstrap(replicates=50_000).fit(build_genins(), seed=1)


def test_run_off_and_margin_match_published_values():
    projections = [get_group_projections(get_genins_fit()).get_projection(None)]
    assert list(compute_run_off(projections, 0.03)) == approx(RESERVES, abs=1)
    assert compute_risk_margin(YEARLY_CAPITAL[0], projections, 0.03) == approx(MARGIN, abs=1)


@pytest.mark.long
def test_yearly_losses_match_published_values():
    losses = np.array(
        [
            get_group_projections(get_genins_fit())
            .get_projection(None)
            .simulate_one_year_losses(year)
            .sum(axis=1)
            for year in range(1, 10)
        ]
    )
    assert list(losses.std(axis=1)) == approx(YEARLY_SDS, rel=0.05)
    assert list(np.quantile(losses, 0.995, axis=1)) == approx(YEARLY_CAPITAL, rel=0.05)
    assert losses.sum(axis=0) == approx(
        get_genins_fit().reserve_draws().sum(axis=1).to_numpy() - get_genins_fit().totals()["reserve"][0],
        abs=1e-3,
    )
    assert get_genins_fit().discounted(0.03)["discounted_sd"][0] == approx(2_254_273, rel=0.05)


@pytest.mark.parametrize(
    ("method", "level", "amount"),
    [
        ("quantile", None, 1_464_304),
        ("tail-value", None, 1_440_648),
        ("proportional-hazards", None, 1_444_380),
        ("cost-of-capital", None, MARGIN),
    ],
)
def test_adjustments_match_published_values(method, level, amount):
    row = get_genins_fit().risk_adjustment(method, level, discount=0.03).iloc[0]
    assert (row["best_estimate"], row["risk_adjustment"]) == (approx(RESERVES[0]), approx(amount, rel=0.05))
    assert row["confidence"] == approx(0.645 if amount == MARGIN else 0.75, rel=0.05)


@pytest.mark.parametrize(
    ("method", "level", "min_level"),
    [("quantile", 0.645, 0.1), ("tail-value", 0.211, 0.1), ("proportional-hazards", 1.432, 1)],
)
def test_levels_equal_to_margin_match_published_values(method, level, min_level):
    projection = get_group_projections(get_genins_fit()).get_projection(None)
    distribution = build_reserve_distribution(projection, 1.03**-projection.future.payment_years)
    assert brentq(
        lambda candidate: compute_risk_adjustment(distribution, method, candidate) - MARGIN,
        min_level,
        min_level + 0.8,
    ) == approx(level, rel=0.05)


def test_proportional_hazards_index_one_gives_zero():
    assert compute_risk_adjustment(MatchedNormal(10, 2), "proportional-hazards", 1) == approx(0)


def test_present_values_by_origin():
    curve = {1: 0.02, 5: 0.04}
    table = get_genins_fit().discounted(curve, by="origin")
    assert table["discounted"].sum() == approx(get_genins_fit().discounted(curve)["discounted"][0])
    assert table["discounted"][1] == approx(table["reserve"][1] / 1.02**0.5)


def test_high_cost_of_capital_warns():
    fit = cc.Mack().fit(cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False))
    with expect_warning("high-cost-of-capital") as findings:
        fit.risk_adjustment("cost-of-capital", 0.6)
    assert findings[0].parameter == "level"
    assert "60%" in str(findings[0])
