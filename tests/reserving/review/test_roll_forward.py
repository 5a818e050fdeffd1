"""The roll forward, and the saved reviews that it starts from."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import claimcast as cc

SAVED = Path(__file__).parent / "saved"
CHAIN_LADDER = {"methods": {"chain-ladder": {}}}


@pytest.fixture
def later():
    """A year after `small`. Origin 2023 paid 220 for an expected 150: the first factor is 970 / 450."""
    cells = [[100, 200, 300], [200, 400, 600], [150, 370, np.nan], [90, np.nan, np.nan]]
    return cc.Triangle.from_array(
        cells, cumulative=True, origins=range(2021, 2025), premium=[1000] * 4, group="motor"
    )


def test_movements_match_manual_calculation(roll_forward, small, later):
    review = roll_forward(CHAIN_LADDER, small, {"methods": {"chain-ladder": {"tail": 1.1}}}, later)
    paid, movements = review.actual_and_expected(by="origin"), review.movements(by="origin")
    assert list(paid["expected"]) == approx([0, 200, 150])
    assert list(paid["actual"]) == approx([0, 200, 220])
    assert list(movements["previous"]) == approx([300, 600, 450, 0])
    assert list(movements["experience"]) == approx([0, 0, 370 * 1.5 - 450, 0])
    assert list(movements["assumptions"]) == approx([30, 60, 55.5, 0])
    assert list(movements["new_origin"]) == approx([0, 0, 0, 90 * 970 / 450 * 1.5 * 1.1])
    assert not review.warnings


def test_earlier_loss_ratios_weights_and_ultimates_stay_with_their_origins(roll_forward, small, later):
    before = {
        "methods": {"bf": cc.BornhuetterFerguson({2022: 0.6, 2023: 0.9}), "cl": cc.ChainLadder()},
        "origins": {"..2022": {"weights": {"cl": 1}}, 2023: {"weights": {"bf": 1}}},
        "lines": {"motor": {"origins": {2022: {"ultimate": 640, "reason": "A large claim."}}}},
    }
    movements = roll_forward(before, small, CHAIN_LADDER, later).movements(by="origin")
    assert list(movements["experience"]) == approx([0, 0, 370 + 300 - 750, 0])
    assert list(movements["assumptions"]) == approx([0, -40, 555 - 670, 0])


def test_unchanged_choices_give_zero_assumption_change(roll_forward, auto):
    choices = {"methods": {"runoff": {"method": "approximate", "draws": 200}}}
    assert roll_forward(choices, auto.as_of(1996), choices, auto).movements()["assumptions"][0] == 0


def test_percentiles_are_those_of_the_earlier_distribution(roll_forward, auto):
    choices, old = {"methods": {"mack": {}}}, auto.as_of(1996)
    review, fit = roll_forward(choices, old, choices, auto), cc.Mack().fit(old)

    def compute_percentile(outcome, mean, sd):
        sigma = np.sqrt(np.log1p((sd / mean) ** 2))
        return stats.lognorm.cdf(outcome, sigma, scale=mean * np.exp(-(sigma**2) / 2))

    total, flow = review.actual_and_expected().iloc[0], fit.cash_flows().iloc[0]
    assert total["percentile"] == approx(compute_percentile(total["actual"], flow["payment"], flow["sd"]))
    newest, step = review.actual_and_expected(by="origin").iloc[-1], fit.factors().iloc[0]
    paid = old["commercial_auto"].latest[-1]
    sd = np.sqrt(paid * step["sigma"] ** 2 + (paid * step["factor_sd"]) ** 2)
    assert newest["percentile"] == approx(
        compute_percentile(newest["actual"], paid * (step["factor"] - 1), sd)
    )


@pytest.mark.parametrize("grain", ["quarter", "year"])
def test_next_quarter_on_steady_business_shows_no_experience(roll_forward, grain):
    """Each month costs 2,400, paid evenly over 24 months. By year, the newest origin is part-way through."""
    months = pd.period_range("2018-01", "2024-06", freq="M")
    rows = [(a.start_time, p.start_time, 100) for a in months for p in months if 0 <= (p - a).n < 24]
    payments = pd.DataFrame(rows, columns=["accident_date", "payment_date", "amount"])
    paid = cc.read_triangles(payments, cumulative=False, grain=grain, development_grain="quarter")
    review = roll_forward(CHAIN_LADDER, paid.as_of("2024Q1"), CHAIN_LADDER, paid)
    movements = review.movements().iloc[0]
    assert list(movements[["experience", "assumptions", "new_origin"]]) == approx([0, 0, 7200], abs=1e-6)
    assert review.actual_and_expected()["difference"][0] == approx(0, abs=1e-6)


def test_a_year_covers_the_quarters_of_another_line(roll_forward):
    months = pd.period_range("2020-01", "2024-12", freq="M")
    rows = [(a.start_time, p.start_time, 100) for a in months for p in months if 0 <= (p - a).n < 24]
    payments = pd.DataFrame(rows, columns=["accident_date", "payment_date", "amount"])
    paid = cc.Triangles(
        replace(cc.read_triangles(payments, cumulative=False, grain=grain)["all"], group=grain)
        for grain in ("year", "quarter")
    )
    methods = {"a": cc.ChainLadder(), "b": cc.ChainLadder(average="simple")}
    choices = {"methods": methods, "weights": {"a": 1}, "origins": {2022: {"weights": {"b": 1}}}}
    review = roll_forward(choices, paid.as_of(2023), choices, paid)
    weighted = review.methods(by="origin").query("method == 'b' and weight == 1")
    assert list(weighted["origin"]) == [2022, "2022Q1", "2022Q2", "2022Q3", "2022Q4"]
    assert "unexplained" not in review.movements()


def test_restated_payments_give_a_finding(roll_forward, small, later):
    cells = later.cumulative.copy()
    cells[1, 1] = 440
    (finding,) = roll_forward(CHAIN_LADDER, small, CHAIN_LADDER, replace(later, cumulative=cells)).findings
    assert (finding.code, finding.location.origin) == ("payments-restated", "2022")
    assert all(amount in str(finding) for amount in ("400", "440"))


def test_movements_reconcile_with_added_and_removed_lines(roll_forward, insurer):
    auto, compensation = insurer.values()
    window = cc.Triangle.from_array(
        auto.cumulative[1:, :9], cumulative=True, origins=auto.origins[1:], group=auto.group
    )
    before = {"methods": {"chain-ladder": {"exclude": [[1988, 1]]}}}
    review = roll_forward(
        before, insurer.as_of(1996), CHAIN_LADDER, cc.Triangles([window, replace(compensation, group="new")])
    )
    movements = review.movements().set_index("group")
    assert list(movements.drop(columns="ultimate").sum(axis=1)) == approx(movements["ultimate"])
    assert movements.loc["commercial_auto", "removed"] == -7111
    assert movements.loc["commercial_auto", "unexplained"] != 0
    codes = {finding.code for finding in review.findings}
    assert codes >= {"previous-choices-failed", "origins-removed", "lines-removed", "lines-added"}
    assert f"removed {-movements['removed'].sum():,.0f}." in " ".join(repr(review).split())


def test_the_wrong_previous_review_is_refused(roll_forward, small, later, auto, tmp_path):
    with pytest.raises(cc.InputError, match="previous: that review is as of 2024"):
        roll_forward(CHAIN_LADDER, later, CHAIN_LADDER, small)
    with pytest.raises(cc.InputError, match="previous: that review has none of these lines"):
        roll_forward(CHAIN_LADDER, small, CHAIN_LADDER, auto)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "0.nc").read_bytes()[:-200])
    with pytest.raises(cc.InputError, match="damaged"):
        cc.review(CHAIN_LADDER, later, previous=tmp_path / "cut.nc")


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.name)
def test_a_review_of_any_release_rolls_forward_as_it_did(insurer, path):
    """These files are never regenerated."""
    review = cc.review(CHAIN_LADDER, insurer, previous=path, seed=1)
    for name, columns in json.loads(path.with_suffix(".json").read_text()).items():
        table = getattr(review, name.removeprefix("origin_"))(by="origin" if "origin_" in name else "group")
        for column, values in columns.items():
            assert list(table[column]) == approx(np.array(values, dtype=float), nan_ok=True, abs=1e-6)


def test_reserve_movements_match_manual_calculation(roll_forward, small, later):
    (steps,) = roll_forward(CHAIN_LADDER, small, CHAIN_LADDER, later).reserve_movements().to_dict("records")
    new_ultimate = 90 * 970 / 450 * 1.5
    expected = {"opening": 500, "payments": -510, "experience": 105, "assumptions": 0}
    expected |= {"group": "motor", "new_business": new_ultimate, "closing": 185 + new_ultimate - 90}
    assert steps == approx(expected)


@pytest.mark.parametrize("previous_risk", [{}, {"discount": {1: 0.02, 10: 0.05}}])
@pytest.mark.parametrize("risk", [{}, {"discount": "3%"}])
@pytest.mark.parametrize("exclude", [[], [[1988, 1]]], ids=["split", "unexplained"])
def test_reserve_movements_join_both_reviews_exactly(insurer, tmp_path, previous_risk, risk, exclude):
    auto, compensation = insurer.values()
    window = cc.Triangle.from_array(
        auto.cumulative[1:, :9], cumulative=True, origins=auto.origins[1:], group=auto.group
    )
    choices = {"methods": {"chain-ladder": {"tail": 1.03, "exclude": exclude}}, "risk": previous_risk}
    previous = cc.review(choices, insurer.as_of(1996))
    lines = cc.Triangles([window, replace(compensation, group="new")])
    review = cc.review(CHAIN_LADDER | {"risk": risk}, lines, previous=previous.save(tmp_path / "1996.nc"))
    steps = review.reserve_movements().set_index("group")
    assert list(steps.drop(columns="closing").sum(axis=1)) == approx(steps["closing"], rel=1e-12, abs=1e-9)
    for column, result in (("opening", previous), ("closing", review)):
        totals = result.totals().set_index("group")
        assert list(steps[column][totals.index]) == approx(totals.get("discounted", totals["reserve"]))
