import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import norm

import claimcast as cc
from claimcast.reserving.result import get_group_projections
from claimcast.reserving.risk.company import check_correlation, compute_company_total, resolve_correlation
from claimcast.reserving.risk.distributions import MatchedLogNormal, MatchedNormal
from tests.reserving.triangles import load_insurers

LINES = ["Motor", "Fire", "Marine"]
MATRIX = np.array([[1, 0.5, -0.2], [0.5, 1, 0.25], [-0.2, 0.25, 1]])


def test_normal_lines_match_covariance_formula():
    sds = np.array([10.0, 20, 5])
    table = compute_company_total(
        {line: MatchedNormal(100, sd) for line, sd in zip(LINES, sds, strict=True)}, MATRIX
    ).table
    sd, z = np.sqrt(sds @ MATRIX @ sds), norm.ppf(0.995)
    assert list(table["standalone"]) == approx([*z * sds, z * sds.sum()], rel=1e-3)
    assert list(table["allocated"]) == approx([*z * sds * (MATRIX @ sds) / sd, z * sd], abs=0.015 * z * sd)
    assert table["sd"].iloc[-1] == approx(sd, rel=0.005)


def test_comonotonic_lines_do_not_diversify():
    lines = {"a": MatchedLogNormal(100, 30), "b": MatchedLogNormal(50, 5)}
    table = compute_company_total(lines, np.ones((2, 2))).table
    assert table["diversification"].iloc[-1] == approx(0, abs=1e-6)


def test_all_input_forms_give_same_matrix():
    frame = pd.DataFrame(MATRIX, index=LINES, columns=LINES)
    pairs = {"Motor": {"Fire": 0.5, "Marine": -0.2}, "Marine": {"Fire": 0.25}}
    for correlation in (MATRIX, MATRIX.tolist(), frame.iloc[::-1], pairs):
        assert check_correlation("correlation", correlation, LINES) == approx(MATRIX)


@pytest.mark.parametrize(
    ("correlation", "pattern"),
    [
        (-0.9, "negative eigenvalue"),
        (1.2, "at most 1"),
        ([[1, 0], [0, 1]], "needs 3 rows"),
        (np.triu(MATRIX), "Motor with Fire is 0.5"),
        (MATRIX * 0.9, "Motor with itself"),
        (np.where(MATRIX == 0.5, np.nan, MATRIX), "finite number"),
        ({"Motor": {"Fire": 0.5}}, "lacks the pair Motor and Marine"),
        ({"Motor": {"Life": 0.5}}, "names the line 'Life'"),
        ("high", "a matrix"),
    ],
)
def test_invalid_correlation_raises_with_parameter_name(correlation, pattern):
    with pytest.raises(cc.InputError, match=pattern) as error:
        check_correlation("risk.correlation", correlation, LINES)
    assert "risk.correlation" in str(error.value)


def test_inflation_correlation_matches_simulated_random_walk():
    lines = dict(list(get_group_projections(cc.Mack().fit(load_insurers())).projections.items())[:2])
    walk = np.exp(np.random.default_rng(0).normal(0, 0.01, (50_000, 9)).cumsum(axis=1))
    totals = [walk @ projection.future.sum_by_period(projection.expected) for projection in lines.values()]
    matrix, findings = resolve_correlation("inflation", lines, inflation_sd=0.01)
    assert matrix[0, 1] * np.prod([projection.compute_sd() for projection in lines.values()]) == approx(
        np.cov(totals)[0, 1], rel=0.03
    )
    assert not findings
    matrix, findings = resolve_correlation("inflation", lines, inflation_sd=0.5)
    assert 0.9 < matrix[0, 1] <= 1
    assert [(finding.code, finding.location.scope) for finding in findings] == [
        ("inflation-exceeds-model-error", (line,)) for line in lines
    ]


def test_command_adds_company_and_adjustment_tables(run_json):
    arguments = (
        "--as-of 1997 --model mack --correlation 0 --one-year --risk-adjustment quantile=0.8 --discount 0.03"
    )
    tables = run_json("reserve", cc.example_path("schedule_p_workers_comp"), *arguments.split())["tables"]
    (total,) = tables["grand_total"]
    assert tables["company"][-1]["sd"] == approx(total["sd"], rel=0.01)
    assert tables["one_year_company"][-1]["sd"] == approx(total["one_year_sd"], rel=0.01)
    assert [row["confidence"] for row in tables["risk_adjustment"]] == approx([0.8] * 10)
    assert sum(row["discounted"] for row in tables["origin_discounted"]) == approx(total["discounted"])
