import numpy as np
import pytest
from pytest import approx
from scipy.optimize import root

import claimcast as cc
from claimcast.core.findings import Location
from tests.findings import expect_warning


def fit_layer(counts, statistics, model="additive", settled_after=3):
    return cc.ExcessLayer(model, settled_after=settled_after).fit(counts, statistics)


def get_findings(result):
    """Return the findings of `result` by code."""
    return {finding.code: finding for finding in result.findings}


def assert_is_the_poisson_fit(result, counts, statistics, settled_after=3):
    """Solve the score equations of the Poisson regression on a full design matrix, for year 11."""
    increments = np.diff(counts.iloc[:, 1 : settled_after + 2].to_numpy(float), prepend=0)
    increments = increments[:, np.nansum(increments, axis=0) > 0]
    rows, ages = np.nonzero(~np.isnan(increments))
    design = np.c_[counts["origin"].to_numpy()[rows], np.eye(increments.shape[1])[ages]]
    volume = statistics["volume"].to_numpy()[rows]
    start = np.r_[0.2, np.full(increments.shape[1], -11.0)]
    solution = root(lambda b: design.T @ (increments[rows, ages] - volume * np.exp(design @ b)), start)
    assert solution.success
    slope, rates = solution.x[0], np.exp(solution.x[1:])
    information = design.T @ ((volume * np.exp(design @ solution.x))[:, None] * design)
    gradient = np.r_[11, rates / rates.sum()]

    known = statistics[statistics["excess_count"] > 0]
    n = known["excess_count"]
    x = known["excess_amount"] / n / known["average_claim"]
    q = np.average(x, weights=n)
    variance = np.average((x - q) ** 2, weights=n) / (len(n) - 1) / q**2
    variance += gradient @ np.linalg.solve(information, gradient)
    surcharge = q * rates.sum() * np.exp(11 * slope)
    row = result.surcharge(11).iloc[0]
    assert [row["surcharge"], row["rmse"]] == approx([surcharge, surcharge * variance**0.5], rel=1e-6)


def test_year_without_excess_claims_matches_poisson_fit(counts, statistics):
    counts.iloc[1, 1:] = 0
    statistics.loc[1, ["excess_count", "excess_amount"]] = 0
    result = fit_layer(counts, statistics)
    assert_is_the_poisson_fit(result, counts, statistics)
    assert result.history()["raw_ratio"][1] == 0
    assert np.isnan(result.history()["severity_ratio"][1])
    with pytest.raises(cc.FitError, match=r"zero in year 1 at development 0.*additive model"):
        fit_layer(counts, statistics, "multiplicative")


def test_decreasing_count_is_reported(counts, statistics):
    counts.loc[3, "2"] = 5
    with expect_warning("excess-decreasing-count") as findings:
        result = fit_layer(counts, statistics)
    assert (findings[0].location.origin, findings[0].location.age) == (3, 2)
    assert_is_the_poisson_fit(result, counts, statistics)
    assert fit_layer(counts, statistics, "multiplicative").warnings == ()


def test_negative_column_sum_fails_additive_model(counts, statistics):
    counts["3"] = (counts["2"] - 1).where(counts["3"].notna())
    with pytest.raises(cc.FitError, match=r"development 3 add up to -7.*settled_after=2"):
        fit_layer(counts, statistics)
    assert (
        fit_layer(counts, statistics, "multiplicative")
        .summary()
        .set_index("parameter")["estimate"]["alpha_3"]
        < 0
    )


def test_column_without_new_claims_matches_poisson_fit(counts, statistics):
    counts["4"] = counts["3"].where(counts["4"].notna())
    assert_is_the_poisson_fit(fit_layer(counts, statistics, settled_after=4), counts, statistics, 4)


def test_single_observation_column_is_reported(counts, statistics):
    counts, statistics = counts[6:].drop(columns="4"), statistics[6:]
    result = fit_layer(counts, statistics)
    assert_is_the_poisson_fit(result, counts, statistics)
    assert get_findings(result)["excess-single-observation"].location.age == 3
    with pytest.raises(cc.FitError, match=r"Development 3 has only one observation.*settled_after=2"):
        fit_layer(counts, statistics, "multiplicative")


def test_missing_year_preserves_time_index(counts, statistics):
    counts, statistics = counts.drop(index=4), statistics.drop(index=4)
    assert_is_the_poisson_fit(fit_layer(counts, statistics), counts, statistics)


def test_missing_cell_is_excluded_and_reported(counts, statistics):
    counts.loc[2, "1"] = np.nan
    result = fit_layer(counts, statistics)
    assert_is_the_poisson_fit(result, counts, statistics)
    assert get_findings(result)["excess-missing-counts"].location == Location(origin=2, age=1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table[:-1], "only the counts have 9"),
        (lambda table: table.assign(year=table["year"] + 1), "counts have 0; only the statistics have 10"),
        (lambda table: table.assign(year=table["year"] + 2016), "only the statistics have 2016"),
    ],
)
def test_mismatched_years_raise_error(counts, statistics, change, cause):
    with pytest.raises(cc.InputError, match=cause):
        fit_layer(counts, change(statistics))


def test_too_few_excess_claims_raise_error(counts, statistics):
    counts.iloc[:9, 1:] *= 0
    with pytest.raises(cc.FitError, match="rate of growth cannot be estimated"):
        fit_layer(counts, statistics)
    statistics.loc[:8, ["excess_count", "excess_amount"]] = 0
    with pytest.raises(cc.FitError, match="Only one year has an excess claim"):
        fit_layer(counts, statistics)


def test_invalid_count_triangle_raises_error(counts, statistics):
    values = counts.iloc[:, 1:].to_numpy()
    two = [cc.Triangle.from_array(values, cumulative=True, group=name) for name in "ab"]
    with pytest.raises(cc.InputError, match="2 groups"):
        fit_layer(cc.Triangles(two), statistics)
    quarters = [f"{2020 + index // 4}Q{index % 4 + 1}" for index in range(10)]
    with pytest.raises(cc.InputError, match="by year of origin"):
        fit_layer(cc.Triangle.from_array(values, cumulative=True, origins=quarters), statistics)
    with pytest.raises(cc.InputError, match="year 0 at development 1 is -3"):
        fit_layer(cc.Triangle.from_array(-values, cumulative=True, origins=range(10)), statistics)


def test_inconsistent_data_give_findings(counts, statistics):
    thousands = fit_layer(counts, statistics.assign(volume=statistics["volume"] / 1000))
    assert "excess-volume-mismatch" in get_findings(thousands)
    assert "excess-surcharge-above-premium" in get_findings(thousands)
    assert "+38.1%" in str(
        get_findings(fit_layer(counts, statistics, settled_after=2))["excess-late-development"]
    )
    drifting = statistics.assign(excess_amount=statistics["excess_amount"] * 1.4 ** statistics["year"])
    assert "excess-severity-trend" in get_findings(fit_layer(counts, drifting))
    counts.iloc[:, 1:] *= 10
    assert "5, 6, 7, 8, 9" in str(get_findings(fit_layer(counts, statistics))["excess-count-mismatch"])


def test_invalid_options_raise_error(counts, statistics):
    result = fit_layer(counts, statistics)
    calls_by_message = {
        "years 0 to 9": lambda: result.surcharge(2027),
        "year is 10.5": lambda: result.surcharge(10.5),
        "year is empty": lambda: result.surcharge([]),
        "is 80": lambda: result.surcharge(11, interval=80),
        "a fraction": lambda: result.what_if(11, inflation=3, pareto_index=2),
        "pareto_index is 0": lambda: result.what_if(11, inflation=0.03, pareto_index=0),
        "not after 9": lambda: result.what_if(9, inflation=0.03, pareto_index=2),
        "settled_after=4": lambda: fit_layer(counts, statistics, settled_after=5),
        "`settled_after` is -1": lambda: cc.ExcessLayer(settled_after=-1),
        "is 'poisson'": lambda: cc.ExcessLayer("poisson"),
    }
    for cause, call in calls_by_message.items():
        with pytest.raises(cc.InputError, match=cause):
            call()
    with expect_warning("excess-distant-year") as findings:
        result.surcharge(20)
    assert findings[0].location.period == 20
    assert "5 years" in str(findings[0])
