import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.bayes.fit import get_fit_state
from claimcast.bayes.model import SINGLE_PART
from claimcast.health.trend.checks import estimate_effect_sizes
from claimcast.health.trend.predictive import TrendPredictive
from claimcast.report.result import build_report
from tests.health.findings import get_codes, get_locations
from tests.health.trend.formulas import simulate_quarters

NINE = pd.read_csv(cc.example_path("nine_products_simulated"))
FAST_SETTINGS = {"seed": 1, "chains": 1, "warmup": 60, "draws": 400, "pointwise": False}
SAMPLER_CODES = ("sampler-not-converged", "sampler-retried")
pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")


def simulate_claims(seed=1, growth=0.03):
    """Simulated: four products from 2018 to 2022, with little noise."""
    rng = np.random.default_rng(seed)
    rows = [
        (name, year, insured, level * (1 + growth) ** (year - 2018) * rng.normal(1, insured**-0.5))
        for name, level, insured in (
            ("A", 1500, 20_000),
            ("B", 1300, 8000),
            ("C", 1700, 3000),
            ("D", 1400, 1000),
        )
        for year in range(2018, 2023)
    ]
    return pd.DataFrame(rows, columns=["product", "year", "exposure", "claim"])


def scale_claims(frame, factor, query):
    return frame.assign(claim=frame["claim"] * np.where(frame.eval(query), factor, 1))


def get_summary_row(fit, name):
    return fit.summary().set_index("parameter").loc[name]


def get_prices(fit, years=None, column="mean"):
    return fit.forecast(years).set_index("product")[column]


def get_model_findings(fit):
    """Return the findings except those of the sampler, whose short runs do not converge."""
    return [finding for finding in fit.findings if finding.code not in SAMPLER_CODES]


@pytest.fixture(scope="module")
def default_fit():
    return cc.MedicalTrend().fit(simulate_claims(), **FAST_SETTINGS)


@pytest.fixture(scope="module")
def judgement_fit():
    new = pd.DataFrame({"product": ["peer", "stated"], "year": 2024, "exposure": [200, 5000]})
    model = cc.MedicalTrend(
        disrupted=(2020, 2021),
        benefit_changes={"A": 2020, "B": {2024: 0.1}},
        future_inflation=cc.Normal(0.08, 0.01),
        new_levels={"stated": cc.Normal(900, 90)},
    )
    data = scale_claims(
        scale_claims(scale_claims(simulate_claims(), 0.88, "year == 2020"), 0.94, "year == 2021"),
        1.2,
        "product == 'A' and year >= 2020",
    )
    return model.fit(pd.concat([data, new]), **FAST_SETTINGS | {"draws": 1000})


@pytest.fixture(scope="module")
def quarterly_fit():
    return cc.MedicalTrend().fit(simulate_quarters(years=3), **FAST_SETTINGS | {"draws": 1000})


def test_nine_products_converge_with_no_retry_and_no_warning(engine):
    fit = cc.MedicalTrend().fit(NINE, seed=1, engine=engine)
    assert (fit.converged, fit.warnings) == (True, ())
    paper = cc.ProductInflation().fit(NINE, seed=1).forecast()
    assert ((fit.forecast()["mean"] - paper["mean"]).abs() < paper["sd"]).all()
    assert not fit.check().table()["finding"].any()
    assert fit.power_scaling()["parameter"][0] == "inflation"


def test_declared_events_are_estimated_and_removed(judgement_fit):
    for name, true in {
        "inflation": 0.03,
        "disruption[2020]": -0.12,
        "benefit_change[A from 2020]": 0.2,
    }.items():
        row = get_summary_row(judgement_fit, name)
        assert row["lower"] < true < row["upper"]
    assert get_summary_row(judgement_fit, "inflation")["mean"] == pytest.approx(0.03, abs=0.01)
    assert get_model_findings(judgement_fit) == []
    report = build_report(judgement_fit)
    assert {"Disrupted", "Benefit changes", "Future inflation"} <= set(report.assumptions)
    size = get_summary_row(judgement_fit, "benefit_change[A from 2020]")["mean"]
    assert f"the benefit change of A from 2020 at {size:+.0%}" in " ".join(report.check_lines)


def test_future_inflation_and_planned_change_affect_only_future(judgement_fit):
    trend = judgement_fit.forecast([2023, 2024]).pivot(index="product", columns="year", values="trend")
    np.testing.assert_allclose((trend[2024] / trend[2023])[["A", "B"]], [1.08, 1.08 * 1.1], rtol=0.01)
    assert trend[2023]["A"] == pytest.approx(1500 * 1.2 * 1.03**4 * 1.08, rel=0.02)


def test_new_products_are_priced_from_their_peers_or_their_prior(judgement_fit):
    level = get_summary_row(judgement_fit, "level[stated]")
    assert [level["mean"], level["sd"]] == pytest.approx([900, 90], rel=0.07)
    peer, old = (judgement_fit.forecast().set_index("product").loc[names] for names in ("peer", list("BCD")))
    assert peer["lower"] < old["mean"].median() < peer["upper"]
    assert peer["sd"] > 2 * old["sd"].max()
    assert judgement_fit.portfolio([2023, 2024])["exposure"].tolist() == [32_000, 37_200]
    assert len(judgement_fit.plot().axes) == 6


def test_a_saved_fit_keeps_its_judgement_and_answers(judgement_fit, tmp_path):
    loaded = cc.load(judgement_fit.save(tmp_path / "fit.nc"))
    assert loaded.model == judgement_fit.model
    pd.testing.assert_frame_equal(loaded.forecast([2023, 2030]), judgement_fit.forecast([2023, 2030]))


def test_claims_follow_past_and_future_index(default_fit):
    index = dict(zip(range(2018, 2025), (100, 100, 115, 115, 120, 150, 150), strict=True))
    data = simulate_claims().assign(claim=lambda rows: rows["claim"] * rows["year"].map(index) / 100)
    prior = cc.Normal(0.035, 0.035)
    fit = cc.MedicalTrend(index=index, inflation_prior=prior).fit(data, **FAST_SETTINGS)
    np.testing.assert_allclose(get_prices(fit), 1.5 * get_prices(default_fit), rtol=0.01)
    assert get_summary_row(fit, "inflation")["mean"] == pytest.approx(1.03 * 1.2**0.25 - 1, abs=0.005)
    with pytest.raises(cc.InputError, match="no value for 2025"):
        fit.forecast(2025)
    past = {year: value for year, value in index.items() if year < 2023}
    grown = cc.MedicalTrend(index=past, index_growth=0.1, inflation_prior=prior).fit(data, **FAST_SETTINGS)
    np.testing.assert_allclose(get_prices(grown), 1.2 * 1.1**2 * get_prices(default_fit), rtol=0.01)


@pytest.mark.parametrize("factor", [0, 2, 1000])
def test_extreme_claim_warns_and_has_little_effect(default_fit, factor):
    fit = cc.MedicalTrend().fit(
        scale_claims(simulate_claims(), factor, "product == 'D' and year == 2022"), **FAST_SETTINGS
    )
    assert ("D", 2022) in get_locations(fit.findings, "health-claim-outlier")
    np.testing.assert_allclose(get_prices(fit), get_prices(default_fit), rtol=0.1)


def test_years_without_claims_lower_a_small_products_price():
    small = pd.DataFrame(
        {"product": "E", "year": range(2018, 2023), "exposure": 2, "claim": [0, 1200, 0, 0, 1500]}
    )
    with_zeros, without_zeros = (
        get_prices(cc.MedicalTrend().fit(pd.concat([simulate_claims(), rows]), **FAST_SETTINGS))["E"]
        for rows in (small, small[small["claim"] > 0])
    )
    assert 540 < with_zeros < 0.95 * without_zeros  # between its average and its peers'


def test_quarters_give_yearly_rates_and_seasons(quarterly_fit):
    row = get_summary_row(quarterly_fit, "inflation")
    assert row["lower"] < 0.06 < row["upper"] < 0.09
    seasons = [get_summary_row(quarterly_fit, f"season[{quarter}]")["mean"] for quarter in (1, 2, 3, 4)]
    np.testing.assert_allclose(seasons, [0.1, 0, -0.15, 0.05], atol=0.02)
    by_quarter, year = quarterly_fit.forecast(by_period=True), quarterly_fit.forecast()
    np.testing.assert_allclose(by_quarter.groupby("product")["mean"].mean(), year["mean"])
    assert year["mean"][0] == pytest.approx(300 * 1.06**4.375, rel=0.04)
    assert quarterly_fit.portfolio()["total"][0] == pytest.approx(4 * year["mean"] @ [20_000, 5000, 600])


@pytest.mark.parametrize("name", ["judgement_fit", "quarterly_fit"])
def test_the_exact_moments_are_those_of_the_draws(request, name):
    state, year = request.getfixturevalue(name)._state, np.array([2025])
    predictives = [TrendPredictive(replace(state, request=replace(state.request, seed=n))) for n in range(20)]
    for product in "ABC":
        moments = [predictive.compute_moments(product, year) for predictive in predictives]
        futures = [predictive.draw_claims(product, year) for predictive in predictives]
        draws = [(x - mean) / np.sqrt(variance) for x, (mean, variance) in zip(futures, moments, strict=True)]
        assert np.mean(draws) == pytest.approx(0, abs=0.03)
        assert np.std(draws) == pytest.approx(1, abs=0.05)


def test_shared_shocks_widen_the_portfolio(default_fit):
    forecast, insured = default_fit.forecast(), np.array([20_000, 8000, 3000, 1000])
    total = default_fit.portfolio().iloc[0]
    draws = default_fit.forecast_draws().to_numpy()[:, :, 0] @ insured
    assert total["total"] == pytest.approx(forecast["mean"] @ insured)
    assert [total["total_lower"], total["upper"]] == pytest.approx(
        np.quantile(draws, [0.1, 0.9]) / [1, 32_000]
    )
    assert total["total_sd"] > 1.1 * np.linalg.norm(forecast["sd"] * insured)


def test_a_years_draws_do_not_depend_on_the_other_years(judgement_fit):
    single, several = judgement_fit.forecast_draws(2024), judgement_fit.forecast_draws([2023, 2024, 2030])
    np.testing.assert_array_equal(single.sel(year=2024), several.sel(year=2024))


def test_the_currency_does_not_matter(default_fit):
    other = cc.MedicalTrend().fit(scale_claims(simulate_claims(), 1024, "year > 0"), **FAST_SETTINGS)
    np.testing.assert_allclose(get_prices(other) / 1024, get_prices(default_fit), rtol=0.01)


def test_scenarios_move_judgement_in_both_directions(judgement_fit):
    scenarios = judgement_fit.model._build_scenarios()
    assert {model.future_inflation.mean for model in scenarios.values()} == {0.07, 0.08, 0.09}
    assert scenarios["benefit changes a quarter larger"].benefit_changes == {
        "A": {2020: None},
        "B": {2024: 0.125},
    }


def fit_findings(data, **options):
    return get_model_findings(
        cc.MedicalTrend(**options).fit(data, **FAST_SETTINGS | {"warmup": 40, "draws": 40})
    )


def test_stated_size_warns_only_if_claims_contradict_it():
    data = scale_claims(
        scale_claims(simulate_claims(), 0.88, "year == 2020"), 1.2, "product == 'B' and year >= 2021"
    )
    assert fit_findings(data, disrupted={2020: -0.1}, benefit_changes={"B": {2021: 0.25, 2024: 0.5}}) == []
    model = cc.MedicalTrend(disrupted={2020: 0.12}, benefit_changes={"B": {2021: 1.2}})
    fit = model.fit(data, **FAST_SETTINGS | {"warmup": 40, "draws": 40})
    parameters = [finding.parameter for finding in fit.findings if finding.code == "stated-size-contradicted"]
    assert parameters == ["disrupted", "benefit_changes"]
    state = get_fit_state(fit)
    log_sizes, _ = estimate_effect_sizes(state.parts[SINGLE_PART], state.runs[SINGLE_PART].posterior)
    np.testing.assert_allclose(np.expm1(log_sizes), [-0.12, 0.2], atol=0.03)


def test_implausible_judgement_warns():
    new = pd.DataFrame({"product": ["new"], "year": 2024, "exposure": 40_000})
    findings = fit_findings(
        pd.concat([scale_claims(simulate_claims(), 2.5, "product == 'A' and year == 2022"), new]),
        index=dict(zip(range(2018, 2025), (110, 113, 116, 120, 123, 100, 103), strict=True)),
        new_levels={"new": 150},
        benefit_changes={"A": 2022},
    )
    assert get_locations(findings, "trend-index-jump") == [(None, 2023)]
    assert get_locations(findings, "new-level-outlier") == [("new", None)]
    assert get_locations(findings, "new-product-exposure-high") == [("new", None)]
    assert "estimated-change-large" in get_codes(findings)


def test_implausible_future_warns(judgement_fit):
    assert "8% (sd 1%)" in " ".join(build_report(judgement_fit).check_lines)
    findings = fit_findings(simulate_claims(), future_inflation=0.4, benefit_changes={"B": {2024: 1.1}})
    assert get_codes(findings) == ["future-rate-implausible", "planned-change-large"]
    assert "+110%" in str(findings[1])
    index = {year: 1.02 ** (year - 2018) for year in range(2018, 2023)}
    (finding,) = fit_findings(simulate_claims(), index=index, index_growth=0.2)
    assert (finding.code, finding.parameter) == ("future-rate-implausible", "index_growth")
    assert "+2.0%" in str(finding)
    assert fit_findings(simulate_claims(), future_inflation=0.1, benefit_changes={"B": {2024: -0.3}}) == []


def test_disrupted_accepts_comma_separated_text():
    assert cc.MedicalTrend(disrupted="2020, 2021Q1").disrupted == (2020, "2021Q1")


def test_hachemeisters_quarters_give_a_yearly_rate(shared):
    path = shared / "data" / "hachemeister.csv"
    assert "% a period" in build_report(cc.ProductInflation().fit(path, **FAST_SETTINGS)).answer
    fit = cc.MedicalTrend().fit(cc.read_experience(path, grain="quarter"), **FAST_SETTINGS | {"draws": 100})
    rows = pd.read_csv(path)
    logs = np.log(rows["claim"]) - np.log(rows["claim"]).groupby(rows["product"]).transform("mean")
    rate = np.expm1(4 * np.polyfit(rows["year"], logs, 1)[0])
    assert get_summary_row(fit, "inflation")["mean"] == pytest.approx(rate, abs=0.025)


def test_disruption_outside_data_warns():
    fit = cc.MedicalTrend(disrupted=2002).fit(simulate_claims(), **FAST_SETTINGS | {"draws": 10})
    assert get_locations(fit.findings, "disruption-without-claims") == [(None, 2002)]


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"benefit_changes": {"Z": 2021}}, "'Z'"),
        ({"benefit_changes": {"A": {2021: 20}}}, "for A, 2021 is 20"),
        ({"benefit_changes": ["A"]}, "dict"),
        ({"disrupted": range(2018, 2023)}, "Every year"),
        ({"disrupted": "2020Q2"}, "no period 2020Q2"),
        ({"disrupted": "covid"}, "'covid'"),
        ({"index": {2018: 1, 2019: 1, 2021: 1, 2022: 1}, "index_growth": 0.02}, "no value for 2020"),
        ({"index": dict.fromkeys(range(2018, 2024), 1)}, "no value for 2024"),
        ({"index": {2018: 0.02, 2019: 0.06}}, "not its rates"),
        ({"index": {}}, "no value for 2018"),
        ({"index_growth": 0.02}, "index_growth.* needs .*index"),
        ({"future_inflation": 4}, "future_inflation.* is 4"),
        ({"new_levels": {"A": 1000}}, "given for A"),
        ({"inflation_prior": cc.Cauchy(0, 1)}, "inflation_prior.*Normal"),
        ({"rho": 1}, "rho"),
        (
            {"index": {2018: 1}, "index_growth": 0.02, "future_inflation": 0.03},
            "index_growth.*future_inflation",
        ),
    ],
)
def test_invalid_judgement_is_rejected(options, pattern):
    with pytest.raises(cc.InputError, match=pattern):
        cc.MedicalTrend(**options).fit(simulate_claims())


@pytest.mark.parametrize("model", [cc.ProductInflation(), cc.SeparateLines(), cc.PooledGLS(), cc.Rusam()])
def test_yearly_models_reject_quarters(model):
    with pytest.raises(cc.InputError, match=r"by quarter.*MedicalTrend"):
        model.fit(simulate_quarters())


def test_in_a_repricing_both_sexes_share_their_shocks():
    simulated = cc.simulate_portfolio([4000, 1500], seed=1)
    fit = cc.Repricing(by_sex=True).fit(simulated.records, simulated.profile, **FAST_SETTINGS)
    sex_sds = [get_prices(fit.inflation(sex), column="trend_sd").iloc[0] for sex in ("female", "male")]
    mixed = fit.forecast().iloc[0]
    assert mixed["trend_sd"] > 1.05 * np.linalg.norm(sex_sds) / 2
    assert mixed["trend_sd"] == pytest.approx(float(fit.forecast_draws(kind="trend")[:, 0].std()), rel=0.01)
    last = simulated.records.to_frame().query("year == 2024")["claims"].sum()
    assert fit.portfolio()["total"][0] == pytest.approx(last * 1.03**2, rel=0.1)


def test_the_command_takes_judgement(run, tmp_path):
    simulate_claims().to_csv(claims := tmp_path / "claims.csv", index=False)
    pd.DataFrame({"year": range(2018, 2023), "index": range(100, 105)}).to_csv(
        tmp_path / "cpi.csv", index=False
    )
    flags = [
        "--disrupted",
        "2020=-0.1~0.05,2021",
        "--benefit-change",
        "A:2021",
        "--benefit-change",
        "B:2024=10%",
    ]
    flags += ["--index", tmp_path / "cpi.csv", "--index-growth", "0.02~0.01", "--correlation", "dental-men"]
    result = run(
        "inflation",
        claims,
        *flags,
        "--seed",
        1,
        "--draws",
        10,
        "--warmup",
        20,
        "--save",
        tmp_path / "fit.nc",
        "--json",
    )
    assert {"forecast", "portfolio"} <= set(json.loads(result.stdout)["tables"])
    assert cc.load(tmp_path / "fit.nc").model == cc.MedicalTrend(
        disrupted={2020: cc.Normal(-0.1, 0.05), 2021: None},
        benefit_changes={"A": 2021, "B": {2024: 0.1}},
        index=dict(zip(range(2018, 2023), range(100, 105), strict=True)),
        index_growth=cc.Normal(0.02, 0.01),
        rho=0.15,
        lam=0.07,
    )


@pytest.mark.parametrize(
    ("case", "options", "growth", "level"),
    [
        ("covid_first", {"disrupted": (2020, 2021)}, 0.03, 1500 * 1.03**6),
        ("covid_last", {"disrupted": (2020, 2021)}, 0.03, 1500 * 1.03**6),
        ("benefit", {"benefit_changes": {"P1": 2021}}, 0.03, 1800 * 1.03**6),
        ("exp10", {}, 0.1, 1500 * 1.1**11),
    ],
)
def test_shared_cases_recover_true_values(shared, case, options, growth, level):
    fit = cc.MedicalTrend(**options).fit(shared / "cases" / "health" / f"{case}.csv", **FAST_SETTINGS)
    assert get_summary_row(fit, "inflation")["mean"] == pytest.approx(growth, abs=0.01)
    assert fit.forecast(interval=0.9)["trend_lower"][0] < level < fit.forecast(interval=0.9)["trend_upper"][0]
