"""One outlying figure has little effect, or produces a finding."""

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.core.messages import Option
from claimcast.health.checks import check_last_period, check_outliers
from claimcast.health.inflation.design import select_reference_exposure
from claimcast.report.result import build_report
from tests.health.findings import get_codes, get_locations

NINE = pd.read_csv(cc.example_path("nine_products_simulated"))
BAYESIAN = [cc.ProductInflation(), cc.MedicalTrend()]
CLASSICAL = [cc.SeparateLines(), cc.PooledGLS(), cc.Rusam()]
pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")


def fit_model(model, frame, draws=1000):
    if isinstance(model, cc.MedicalTrend):
        return model.fit(frame, seed=1, pointwise=False, chains=2, warmup=100, draws=draws)
    return model.fit(frame, seed=1, pointwise=False) if model in BAYESIAN else model.fit(frame)


def append_rows(rows):
    return pd.concat([NINE, pd.DataFrame(rows, columns=NINE.columns)], ignore_index=True)


def scale_cell(row, column, factor):
    return NINE.assign(**{column: NINE[column] * np.where(NINE.index == row, factor, 1)})


def has_cell_finding(findings, code, row):
    return (NINE["product"][row], NINE["year"][row]) in get_locations(findings, code)


@pytest.mark.parametrize("model", [*BAYESIAN, cc.PooledGLS()], ids=lambda model: type(model).__name__)
def test_tiny_launch_year_does_not_change_other_sds(model):
    launched = [("NEW", 2016, 150, 1380), ("NEW", 2017, 400, 1420)]
    before, after = (
        fit_model(model, append_rows([*tiny, *launched])) for tiny in ([], [("NEW", 2015, 2, 1300)])
    )
    np.testing.assert_allclose(after.forecast()["sd"][1:], before.forecast()["sd"][1:], rtol=0.05)
    assert not any(finding.location.scope == ("NEW",) for finding in after.findings)


def test_launch_year_case_has_expected_sd(shared):
    forecast = cc.ProductInflation().fit(shared / "cases" / "wrong" / "launch_year.csv", seed=1).forecast()
    assert forecast.set_index("product")["sd"]["T1"] == pytest.approx(56, rel=0.05)


def test_tiny_rows_do_not_move_the_reference_exposure():
    exposures, rng = NINE.dropna()["exposure"].to_numpy(float), np.random.default_rng(1)
    assert select_reference_exposure(exposures) == 80
    for _ in range(200):
        assert (
            select_reference_exposure(np.append(exposures, rng.uniform(0.01, 29, rng.integers(1, 6)))) == 80
        )
        assert 80 / 1.5 <= select_reference_exposure(np.append(exposures, np.exp(rng.uniform(-5, 15)))) <= 80
    assert select_reference_exposure(exposures / 1000) == np.median(exposures / 1000)


def test_single_person_product_does_not_change_repricing_sds():
    records = cc.read_records(cc.example_path("health_records_simulated")).to_frame()
    profile = cc.read_profile(cc.example_path("health_profile_simulated"))
    single_row = records[records["claims"].between(1000, 2000)].tail(1).assign(product="Tiny", person="new")
    before, after = (
        cc.Repricing(cc.ProductInflation()).fit(rows, profile, seed=1, pointwise=False).forecast()["sd"]
        for rows in (records, pd.concat([records, single_row]))
    )
    np.testing.assert_allclose(after[:-1], before, rtol=0.05)


def test_misscaled_claim_is_reported():
    for row in NINE.dropna().index[::3]:
        for factor in (0.001, 0.1, 10, 1000):
            findings = check_outliers(cc.Experience.from_frame(scale_cell(row, "claim", factor)))
            # The smallest products are too noisy for a tenth to exceed the outlier limit.
            is_undetectable = factor == 0.1 and NINE["exposure"][row] < 300
            assert has_cell_finding(findings, "health-claim-outlier", row) or is_undetectable
            assert len(findings) <= 1


@pytest.mark.parametrize("model", [*BAYESIAN, *CLASSICAL], ids=lambda model: type(model).__name__)
def test_misscaled_exposure_is_reported_or_has_no_effect(model):
    baseline, rng = fit_model(model, NINE).forecast(), np.random.default_rng(13)
    launches = rng.choice(NINE.index[NINE["year"] == 2013], 1)
    others = rng.choice(NINE.index, 1 if model in BAYESIAN else 10)
    for row, factor in [(launches[0], 0.001), *((row, 10.0 ** rng.choice([-3, -1, 1, 3])) for row in others)]:
        fit = fit_model(model, scale_cell(row, "exposure", factor))
        if not has_cell_finding(fit.findings, "health-exposure-outlier", row):
            assert NINE["year"][row] == 2013
            is_other_product, columns = (
                baseline["product"] != NINE["product"][row],
                baseline.columns.intersection(["mean", "sd"]),
            )
            np.testing.assert_allclose(
                fit.forecast()[is_other_product][columns], baseline[is_other_product][columns], rtol=0.05
            )


@pytest.mark.parametrize("model", [*BAYESIAN, *CLASSICAL], ids=lambda model: type(model).__name__)
def test_every_model_reports_claim_outlier(model):
    row = NINE.index[(NINE["product"] == "T2") & (NINE["year"] == 2016)][0]
    assert has_cell_finding(
        fit_model(model, scale_cell(row, "claim", 2), draws=10).findings, "health-claim-outlier", row
    )


def test_simulated_portfolios_have_no_outliers():
    for seed in range(10):
        rows = cc.simulate_portfolio([2000, 800, 300, 150, 80], seed=seed).records
        assert (
            check_outliers(cc.Rusam(years=None, profile_from="pooled", smoothing=1000).fit(rows).experience)
            == []
        )


@pytest.mark.parametrize("model", BAYESIAN, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("growth", [0, 31.7])
def test_data_without_noise_are_rejected(model, growth):
    with pytest.raises(cc.InputError, match="no noise"):
        model.fit(NINE.assign(claim=1000 + growth * (NINE["year"] - 2013)))


def test_numbered_periods_are_reported():
    (finding,) = cc.PooledGLS().fit(NINE.assign(year=NINE["year"] - 2012)).findings
    assert (finding.code, finding.parameter) == ("numbered-periods", "grain")


@pytest.mark.parametrize(("product", "is_large"), [("T1", True), ("T9", False)])
def test_closed_product_is_reported(product, is_large):
    fit = fit_model(BAYESIAN[0], NINE[(NINE["product"] != product) | (NINE["year"] < 2017)])
    assert any(product in line and "closed" in line for line in build_report(fit).check_lines)
    assert ("products-closed" in get_codes(fit.findings)) == is_large


@pytest.mark.parametrize("year", [2018, 2019])
def test_early_row_that_closes_other_products_is_reported(year):
    fit = fit_model(BAYESIAN[0], append_rows([("T9", year, 100, 1500)]).dropna().assign(exposure=500))
    (finding,) = (finding for finding in fit.findings if finding.code == "products-closed")
    assert finding.message.options == (Option("as_of", 2017),)
    assert "89%" in str(finding)


@pytest.mark.parametrize(
    ("row_filter", "error_filter", "factor", "code", "location"),
    [
        ("year > 0", "year == 2017", 1000, "period-level-jump", (None, 2017)),
        ("year > 0", "year == 2015", 0.01, "period-level-jump", (None, 2015)),
        ("year > 0", "product == 'T3'", 0.001, "product-level-outlier", ("T3", None)),
        ("year > 0", "product == 'T3'", 100, "product-level-outlier", ("T3", None)),
        ("year > 0", "product == 'T9'", 0, "health-zero-claims", ("T9", 2013)),
        ("year > 0", "product == 'T1' and year > 2015", 0, "health-zero-claims", ("T1", 2016)),
        (
            "product != 'T2' or year > 2015",
            "product == 'T2' and year == 2017",
            10,
            "short-history-outlier",
            ("T2", None),
        ),
        ("product != 'T2' or year > 2016", "product == 'T2'", 0.1, "short-history-outlier", ("T2", None)),
        ("product != 'T2' or year > 2016", "product == 'T2'", 0, "health-zero-claims", ("T2", 2017)),
    ],
)
def test_errors_in_whole_periods_or_products_are_reported(row_filter, error_filter, factor, code, location):
    frame = NINE.query(row_filter)
    assert check_outliers(cc.read_experience(frame)) == []
    corrupted = frame.assign(claim=frame["claim"] * np.where(frame.eval(error_filter), factor, 1))
    findings = check_outliers(cc.read_experience(corrupted))
    assert (get_codes(findings), get_locations(findings, code)) == ([code], [location])


def simulate_quarters():
    """Simulated: six years of three small products, with seasons."""
    rows = pd.MultiIndex.from_product([list("ABC"), range(2019, 2025), range(1, 5)]).to_frame(index=False)
    rows.columns = ["product", "year", "quarter"]
    noise = np.random.default_rng(1).lognormal(0, 0.04, len(rows))
    return rows.assign(
        exposure=800, claim=300 * 1.04 ** (rows["year"] - 2019) * 1.1 ** rows["quarter"] * noise
    )


def test_year_to_date_sums_are_reported():
    frame = simulate_quarters()
    assert check_outliers(cc.read_experience(frame)) == []
    summed = frame.assign(claim=frame.groupby(["product", "year"])["claim"].cumsum())
    assert "year-to-date-claims" in get_codes(check_outliers(cc.read_experience(summed)))


def test_unsettled_quarter_is_tested_against_portfolio_dispersion():
    frame = simulate_quarters()
    assert list(check_last_period(cc.read_experience(frame))) == []
    frame.loc[frame.eval("year == 2024 and quarter == 4"), "claim"] *= 0.8
    findings = check_last_period(cc.read_experience(frame))
    assert get_locations(findings, "last-period-unsettled") == [(None, "2024Q4")]
