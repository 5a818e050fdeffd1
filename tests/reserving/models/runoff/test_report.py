"""The judgement in the run-off model's report, and findings that no other test triggers."""

import numpy as np
import pytest

import claimcast as cc
from claimcast.report.table_format import format_amount
from tests.reserving.models.runoff.helpers import (
    CASES,
    build_portfolio,
    fit_approximate,
    get_locations,
    scale_cells,
    simulate_square,
)


@pytest.mark.parametrize(
    ("judgement", "subject", "expected_values"),
    [
        ({}, "Tail", ["None"]),
        ({"tail": {"all": cc.Normal(1.05, 0.02)}}, "Tail", ["all", "1.05 (sd 0.02)"]),
        ({"tail": "curve", "to_age": 20}, "End of the tail", ["20 years"]),
        ({"loss_ratio": {2023: cc.Normal(0.75, 0.05)}}, "Planned loss ratio", ["2023", "75% (sd 5%)"]),
        ({"benchmark_factors": [1.7, 1.25]}, "Benchmark factors", ["1.7, 1.25"]),
        ({"benchmark_factors": [1.7]}, "Benchmark strength", ["5 origins"]),
        ({"one_off": [2020, (2016, 2)]}, "One-off", ["period 2020", "origin 2016 at age 2"]),
    ],
)
def test_assumptions_state_the_judgement(judgement, subject, expected_values):
    line = fit_approximate(build_portfolio(), **judgement)._build_report().assumptions[subject]
    assert [value for value in expected_values if value not in line] == []


def test_judgement_on_a_group_without_payments_has_a_finding():
    paid = [build_portfolio(), build_portfolio(0 * simulate_square(), group="empty")]
    locations = get_locations(fit_approximate(paid, tail=1.05), "judgement-unused")
    assert [location.scope for location in locations] == [("empty",)]


def test_payment_cutoff_locates_the_first_inactive_age():
    fit = fit_approximate(build_portfolio(scale_cells(np.s_[:, 3:], 0)))
    assert [location.age for location in get_locations(fit, "payment-cutoff")] == [4]


def test_answer_gives_the_median_only_of_a_skewed_reserve():
    skewed = fit_approximate(cc.read_triangles(CASES / "sparse.csv"))
    median = format_amount(np.median(skewed.reserve_draws().sum(axis=1)))
    assert f"whose median is {median}." in " ".join(str(skewed).split())
    assert "whose median" not in " ".join(str(fit_approximate(build_portfolio())).split())
