import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimcast as cc
from claimcast.report.result import build_report
from tests.findings import expect_warning
from tests.health.findings import get_codes, get_locations
from tests.health.inflation.formulas import simulate_ragged_experience

NINE = cc.example_path("nine_products_simulated.csv")
CASES = [("nine_products_simulated.csv", index) for index in range(6)] + [
    ("hachemeister.csv", index) for index in (0, 1)
]


@pytest.fixture(scope="module")
def frame():
    return pd.read_csv(NINE)


@pytest.fixture(scope="module")
def fit(frame):
    return cc.ProductInflation().fit(frame, seed=1)


@pytest.mark.parametrize(("file", "index"), CASES)
def test_posterior_matches_reference(shared, engine, file, index):
    case = json.loads((shared / "reference" / "inflation.json").read_text())[file][index]
    fit = cc.ProductInflation(**case["options"]).fit(
        cc.read_experience(shared / "data" / file), seed=1, engine=engine
    )
    summary, forecast = (
        fit.summary().set_index("parameter")[["mean", "sd"]],
        fit.forecast().set_index("product"),
    )
    pairs = [(summary.loc[name], case[name]) for name in ("inflation", "sigma")]
    for product, expected in case["products"].items():
        pairs += [(summary.loc[f"{name}[{product}]"], expected[name]) for name in ("level", "inflation")]
        pairs.append((forecast.loc[product, ["trend", "trend_sd"]], expected["trend"]))
        pairs.append((forecast.loc[product, ["mean", "sd"]], expected["forecast"]))
    assert fit.converged
    assert set(forecast["year"]) == {case["forecast_year"]}
    for (mean, sd), expected in pairs:
        assert abs(mean - expected["mean"]) < 0.15 * expected["sd"]
        assert sd == pytest.approx(expected["sd"], rel=0.1)


def test_correlated_program_with_tight_priors_is_the_fixed_one(frame, fit, engine):
    tight = cc.ProductInflation(rho=cc.Beta.from_moments(0.6, 0.002), lam=cc.Beta.from_moments(0.25, 0.002))
    actual, expected = tight.fit(frame, seed=1, engine=engine).forecast(), fit.forecast()
    assert ((actual["mean"] - expected["mean"]).abs() < 0.15 * expected["sd"]).all()
    np.testing.assert_allclose(actual["sd"], expected["sd"], rtol=0.1)


@pytest.mark.parametrize("slope", ["pooled", "hierarchical"])
def test_under_flat_priors_one_rate_is_that_of_least_squares(frame, engine, slope):
    keywords = {"sigma_b_prior": cc.Normal(0, 1e-4)} if slope == "hierarchical" else {}
    model = cc.ProductInflation(slope, inflation_prior=cc.Normal(0, 1), **keywords)
    actual = model.fit(frame, seed=1, engine=engine).summary().set_index("parameter").loc["inflation"]
    expected = cc.PooledGLS().fit(frame).summary().set_index("parameter").loc["inflation"]
    assert actual["mean"] == pytest.approx(expected["estimate"], abs=0.15 * expected["sd"])
    assert actual["sd"] == pytest.approx(expected["sd"], rel=0.15)


def test_most_seeds_converge_with_no_retry(frame):
    fits = [cc.ProductInflation().fit(frame, seed=seed, pointwise=False) for seed in range(20)]
    assert sum(fit.converged and fit.diagnostics.retries == 0 for fit in fits) >= 18


def test_uncertain_correlation_reports_prior_update(frame):
    fit = cc.ProductInflation("pooled", correlation="inpatient-men", uncertain_correlation=True).fit(
        frame, seed=1
    )
    assert {"rho", "lam"} <= set(fit.summary()["parameter"])
    assert any("rho" in line and "0.17" in line for line in build_report(fit).check_lines)


def test_currency_and_row_order_do_not_matter(frame, fit):
    other = frame.assign(claim=frame["claim"] * 1024).sample(frac=1, random_state=1)
    actual = cc.ProductInflation().fit(other, seed=1).forecast()
    np.testing.assert_allclose(
        actual[["trend", "mean", "sd", "lower"]] / 1024, fit.forecast()[["trend", "mean", "sd", "lower"]]
    )


def test_prior_only_gives_the_priors(frame, fit):
    prior = fit.prior()
    get_draws, unit = prior._state.runs[""].posterior.get_draws, frame["claim"].median()
    checks = [
        (get_draws("inflation"), stats.norm(0.03, 0.03)),
        (get_draws("sigma") ** 2, stats.halfnorm(0, 0.5)),
        (get_draws("sigma_b"), stats.halfcauchy(0, 0.01)),
        (get_draws("level")[:, 0] / unit, stats.uniform(0.25, 3.75)),
        (
            (get_draws("product_inflation")[:, 0] - get_draws("inflation")) / get_draws("sigma_b"),
            stats.norm(),
        ),
    ]
    for draws, distribution in checks:
        assert stats.kstest(draws[::4], distribution.cdf).pvalue > 0.001
    assert "prior-only" in get_codes(prior.findings)
    assert fit.prior_predictive().shape == (4000, frame["claim"].count())


def test_the_noise_prior_is_an_amount_per_person(frame):
    prior = cc.ProductInflation(noise_prior=cc.LogNormal.from_range(1000, 4000)).fit(
        frame, seed=1, prior_only=True
    )
    row = prior.summary(0.9).set_index("parameter").loc["noise"]
    assert [row["lower"], row["upper"]] == pytest.approx([1000, 4000], rel=0.06)


def test_standard_scenarios_include_published_ones_and_follow_model():
    paper = [
        {"rho": 0.7, "lam": 0.35},
        {"iota": 0.04},
        {"variance_prior": cc.Normal(0, 0.75)},
        {"inflation_prior": cc.Normal(0.05, 0.03)},
        {"inflation_prior": cc.Normal(0.03, 0.05), "sigma_b_prior": cc.Cauchy(0, 0.02)},
    ]
    assert list(cc.ProductInflation()._build_scenarios().values())[::2] == [
        cc.ProductInflation(**x) for x in paper
    ]
    custom = cc.ProductInflation(
        "pooled", correlation="inpatient-men", inflation_prior=cc.Normal(0.08, 0.015)
    )
    scenarios = custom._build_scenarios()
    moved = [scenarios[f"rho and lam {step}"] for step in ("+0.1", "-0.1")]
    assert [(model.rho, model.lam) for model in moved] == [(0.27, 0.15), (0.07, 0)]
    assert {model.inflation_prior.mean for model in scenarios.values()} == {0.07, 0.08, 0.09}


@pytest.mark.parametrize(
    ("case", "code", "scope", "period"),
    [
        ("outlier", "health-claim-outlier", ("P4",), "2022"),
        ("covid_first", "check-curvature", (), None),
        ("covid_last", "check-period", (), "2020"),
        ("benefit", "check-step", ("P1",), "2021"),
        ("exp10", "check-curvature", (), None),
    ],
)
def test_misspecification_finding_gives_location(shared, case, code, scope, period):
    with expect_warning(code):
        (finding,) = cc.ProductInflation().fit(shared / "cases" / "health" / f"{case}.csv", seed=1).findings
    assert (finding.code, finding.location.scope) == (code, scope)
    assert "MedicalTrend" in str(finding)
    assert finding.location.to_dict().get("period") == period


def test_a_years_draws_do_not_depend_on_the_other_years(fit):
    single, several = fit.forecast_draws(2019), fit.forecast_draws([2018, 2019, 2025])
    np.testing.assert_array_equal(single.sel(year=2019), several.sel(year=2019))


def test_repricing_probability_agrees_with_the_interval(fit):
    row = fit.forecast().set_index("product").loc["T5"]
    table = fit.repricing_probability({"T5": row["upper"] / 1.1, "T1": 1e6}).set_index("product")
    assert table.loc["T5", "above"] == pytest.approx(0.1, abs=0.001)
    assert table.loc["T1", ["above", "below", "probability"]].tolist() == [0, 1, 1]
    with pytest.raises(cc.InputError, match="T10"):
        fit.repricing_probability({"T10": 1000})


def test_inflation_prior_in_percentage_points_warns(frame):
    with expect_warning("inflation-prior-implausible") as findings:
        fit = cc.ProductInflation(inflation_prior=cc.Normal.from_range(2, 6)).fit(frame, seed=1)
    assert "400%" in str(findings[0])
    assert "inflation-prior-implausible" in get_codes(fit.findings)


@pytest.mark.parametrize("case", ["covid_first", "covid_last", "benefit", "outlier", "exp10", "newprod"])
def test_misspecification_gives_one_warning_that_recommends_medical_trend(shared, case):
    with pytest.warns(cc.ClaimcastWarning):
        (warning,) = cc.ProductInflation().fit(shared / "cases" / "health" / f"{case}.csv", seed=1).warnings
    assert "--model medical-trend" in warning


def test_ordinary_data_raise_no_warning(fit):
    assert fit.warnings == ()
    assert cc.ProductInflation().fit(simulate_ragged_experience(), seed=1).warnings == ()


@pytest.mark.parametrize(
    ("level", "factor", "code"),
    [
        ("uniform", 6, "level-at-prior-bound"),
        ("uniform", 0.1, "level-at-prior-bound"),
        ("lognormal", 30, "level-outside-prior"),
    ],
)
def test_level_outside_prior_warns(frame, level, factor, code):
    outlying = frame.assign(claim=frame["claim"] * np.where(frame["product"] == "T3", factor, 1))
    with pytest.warns(cc.ClaimcastWarning):
        fit = cc.ProductInflation(level=level).fit(outlying, seed=1, draws=1000)
    assert ("T3", None) in get_locations(fit.findings, code)


def test_product_without_claims_warns(frame):
    planned = pd.concat([frame, pd.DataFrame({"product": ["new"], "year": [2019], "exposure": [10]})])
    with pytest.warns(cc.ClaimcastWarning):
        fit = cc.ProductInflation().fit(planned, seed=1)
    assert get_locations(fit.findings, "product-not-forecast") == [("new", None)]
    assert len(fit.forecast()) == 9


def test_invalid_data_are_rejected(frame):
    with pytest.raises(cc.InputError, match="not above 0 in 2013"):
        cc.ProductInflation(iota=0.2).fit(frame)
    with pytest.raises(cc.InputError, match="two years"):
        cc.ProductInflation().fit(frame[frame["year"] == 2017])
    with pytest.raises(cc.InputError, match="median claim"):
        cc.ProductInflation().fit(frame.assign(claim=frame["claim"] * (frame["product"] == "T1")))
    with pytest.raises(cc.InputError, match="not above 0 in 2028"):
        cc.ProductInflation(iota=-0.1).fit(frame, seed=1).forecast(2028)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"slope": "flat"}, "slope"),
        ({"rho": 1.0}, "rho"),
        ({"lam": -0.1}, "lam"),
        ({"iota": float("nan")}, "iota"),
        ({"correlation": "dental"}, "dental-women"),
        ({"correlation": "dental-men", "rho": 0.3}, "rho.*correlation"),
        ({"slope": "pooled", "sigma_b_prior": cc.Cauchy(0, 1)}, "sigma_b_prior.*pooled"),
        ({"level_prior": cc.LogNormal(0, 1)}, "Uniform"),
        ({"inflation_prior": (0.03, 0.03)}, "inflation_prior.*Normal"),
        ({"noise_prior": cc.Normal(0, 1), "variance_prior": cc.Normal(0, 1)}, "variance_prior.*noise_prior"),
        ({"rho": 0, "lam": 0, "uncertain_correlation": True}, "Beta"),
    ],
)
def test_invalid_options_are_rejected(options, pattern):
    with pytest.raises(cc.InputError, match=pattern):
        cc.ProductInflation(**options)


def test_plots_show_the_held_out_claims(frame):
    experience = cc.read_experience(frame)
    truncated_fit = cc.ProductInflation().fit(experience.as_of(2015), seed=1)
    panel = truncated_fit.plot("T1", held_out=experience).axes[0]
    held_out = next(part for part in panel.collections if part.get_label() == "held out")
    assert [line[0, 1] for line in held_out.get_segments()] == [1441.34, 1413.01]
    assert len(truncated_fit.plot_lines().get_legend().get_texts()) == len(truncated_fit.forecast())
    assert truncated_fit.plot_exposure().get_yscale() == "log"
    assert [line.get_label() for line in truncated_fit.plot_inflation().lines] == [
        *truncated_fit.forecast()["product"],
        "common",
    ]
    lines = cc.SeparateLines().fit(experience.as_of(2015)).plot_lines(held_out=experience)
    circles = [line for line in lines.lines if line.get_markerfacecolor() == "none"]
    assert (len(lines.collections), circles[0].get_ydata().tolist()) == (9, [1441.34, 1413.01])
