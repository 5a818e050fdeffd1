from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import claimcast as cc
from claimcast.bayes.predictions import PredictiveSummary
from claimcast.bayes.sensitivity import tipping_points
from claimcast.bayes.sensitivity.perturbations import scale_value, shift_prior, widen_prior
from claimcast.bayes.sensitivity.scenarios import build_study_models


@pytest.fixture(scope="module")
def study(experience):
    return cc.sensitivity(cc.ProductInflation(), experience, seed=1, quantiles=0.995)


def test_standard_study_has_baseline_and_five_scenario_pairs(study, fit):
    table = study.table()
    assert len(table) == 11 * 9
    assert table["converged"].all()
    baseline = table[table["scenario"] == "baseline"]
    np.testing.assert_allclose(baseline["mean"], fit.forecast()["mean"])
    np.testing.assert_allclose(table["change"], table["mean"] / np.tile(baseline["mean"], 11) - 1, atol=1e-12)
    assert study.fits["iota = 0.04"].model == cc.ProductInflation(iota=0.04)
    assert "power_scaling" in study._build_report().tables


def test_monte_carlo_error_matches_sd_of_refits(experience):
    model = cc.ProductInflation("pooled")
    table = cc.sensitivity(model, experience, {f"copy {n}": model for n in range(12)}, seed=1).table()
    by_product = table.groupby("product")
    ratio = np.sqrt((by_product["mean"].var() / by_product["mean_error"].mean() ** 2).mean())
    assert 0.6 < ratio < 1.5
    copies = table[table["scenario"] != "baseline"]
    np.testing.assert_allclose(
        copies["change_error"], np.sqrt(2) * copies["mean_error"] / copies["mean"], rtol=0.25
    )


def test_executor_gives_same_table_for_scenarios_and_grid(experience):
    model, high = cc.ProductInflation("pooled"), {"inflation_prior": cc.Normal(0.1, 0.005)}
    arguments = {
        "scenarios": [high, cc.ProductInflation()],
        "grid": {"rho": [0, 0.5], "lam": [0.1]},
        "seed": 2,
    }
    serial = cc.sensitivity(model, experience, **arguments).table()
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            cc.sensitivity(model, experience, executor=executor, **arguments).table(), serial
        )
    names = [
        "inflation_prior = normal(0.1, 0.005)",
        "slope = hierarchical",
        "rho = 0, lam = 0.1",
        "rho = 0.5, lam = 0.1",
    ]
    assert list(serial["scenario"].unique()) == ["baseline", *names]
    raised = serial[serial["scenario"] == names[0]]
    assert (raised["change"] > 5 * raised["change_error"]).all()


def test_variants_are_compared_by_loo(experience):
    study = cc.sensitivity(cc.ProductInflation(), experience, "variants", seed=1)
    scores = study.loo().set_index("scenario")
    assert {"pooled slope", "lognormal level", "uncertain correlation", "independent errors"} < set(
        scores.index
    )
    np.testing.assert_allclose(
        scores["difference"], scores["elpd"] - scores.loc["baseline", "elpd"], atol=1e-9
    )


def test_failed_scenario_is_reported(experience):
    study = cc.sensitivity(cc.ProductInflation(), experience, grid={"iota": [0.01, 0.5]}, seed=1)
    assert [(finding.code, finding.location.scope) for finding in study.findings] == [
        ("scenario-failed", ("iota = 0.5",))
    ]
    assert isinstance(study.failures["iota = 0.5"], str)
    assert list(study.fits) == ["baseline", "iota = 0.01"]


def test_invalid_studies_are_rejected(experience):
    model = cc.ProductInflation()
    for scenarios, expected in [
        ([{"rh": 1}], "rho"),
        ({"rho": [0.1]}, "grid"),
        ([], "no scenario"),
        ("all", "standard"),
    ]:
        with pytest.raises(cc.InputError, match=expected):
            cc.sensitivity(model, experience, scenarios)
    with pytest.raises(cc.InputError, match="Stan model"):
        cc.sensitivity(cc.Mack(), experience)


def test_tornado_sorts_by_largest_change(study):
    table = study.table()
    top = study.plot().get_yticklabels()[-1].get_text().replace("\n", " ")
    assert top == table.loc[table["change"].abs().idxmax(), "scenario"]
    assert [len(ax.lines) for ax in study.plot_posteriors().axes] == [11, 11, 11]
    assert len(study.plot_answers(["T1", "T9"]).axes) == 2


def test_measures_match_each_fit(study):
    table = study.table().set_index("scenario")
    base, scenario, fit = table.loc["baseline"], table.loc["iota = 0.04"], study.fits["iota = 0.04"]
    np.testing.assert_allclose(scenario[["sd", "lower", "upper"]], fit.forecast()[["sd", "lower", "upper"]])
    np.testing.assert_allclose(scenario["q99.5"], fit.forecast(interval=0.99)["upper"])
    for name in ("sd", "lower", "upper", "q99.5"):
        np.testing.assert_allclose(scenario[f"{name}_change"], scenario[name] / base[name].to_numpy() - 1)
    assert (scenario["sd_change"] > 0.05).all()
    assert (scenario["change"].abs() < 0.01).all()


def test_answer_and_tornado_include_range(study):
    table, answer = study.table(), study._build_report().answer
    widest = table.loc[table["sd_change"].abs().idxmax()]
    assert f"The sd changes by up to {widest['sd_change']:+.1%}" in answer
    assert "99.5% quantile" in answer
    ax = study.plot(measures=["sd", "q99.5"])
    assert [text.get_text() for text in ax.get_legend().texts] == ["sd", "99.5% quantile"]
    assert ax.get_yticklabels()[-1].get_text() == widest["scenario"]
    ends = {text.get_text() for text in ax.texts if text.xy[1] > 8.5}
    assert widest["product"] in ends
    with pytest.raises(cc.InputError, match=r"q99\.5"):
        study.plot(measures="q99")


def test_parameters_table_matches_summaries(study):
    table = study.parameters().set_index(["scenario", "parameter"])
    name = "inflation ~ normal(0.05, 0.03)"
    summary = study.fits[name].summary().set_index("parameter")[["mean", "sd", "lower", "upper"]]
    pd.testing.assert_frame_equal(table.loc[name].drop(columns="shift"), summary)
    assert table.loc[(name, "inflation"), "shift"] > 0.05
    assert set(study.parameters("sigma")["parameter"]) == {"sigma"}
    assert "scenario_parameters" in study._build_report().tables


def test_predictive_summary_errors_match_sd_over_replications():
    noise = np.random.default_rng(1).standard_normal((150, 4, 500))
    summaries = [
        PredictiveSummary.from_draws(np.exp(0.3 * x), [0.1, 0.99])
        for x in signal.lfilter([1], [1, -0.6], noise)
    ]
    results = np.array([[summary.sd, *summary.quantiles] for summary in summaries])
    errors = np.array([[summary.sd_error, *summary.errors] for summary in summaries])
    np.testing.assert_allclose(errors.mean(axis=0), results.std(axis=0), rtol=0.2)


def test_unconverged_baseline_is_reported(experience):
    study = cc.sensitivity(cc.ProductInflation(), experience, [{"rho": 0.5}], seed=1, warmup=30, draws=30)
    assert study.findings[0].code == "baseline-not-converged"
    assert study._build_report().answer.startswith("The baseline did not converge")


def test_standard_study_drops_equivalent_scenarios(experience):
    class PartlyInactiveModel(cc.ProductInflation):
        def _get_inactive_parameters(self, data):
            return {"iota"}

        def _build_scenarios(self):
            changes = {
                "same": {},
                "inactive": {"iota": 0.1},
                "real": {"rho": 0.1},
                "twice": {"rho": 0.1, "iota": 0.1},
            }
            return {name: PartlyInactiveModel(**change) for name, change in changes.items()}

    assert list(build_study_models(PartlyInactiveModel(), experience, None, None)[1]) == ["baseline", "real"]


def test_tipping_point_achieves_target_change(study, experience):
    points = study.tipping_points("iota", 0.2, label="T7", measure="sd").set_index("direction")
    assert list(points["outcome"]) == ["reached", "reached"]
    sds = [
        cc.ProductInflation(iota=float(iota))
        .fit(experience, seed=7)
        .forecast()
        .set_index("product")["sd"]["T7"]
        for iota in points["value"]
    ]
    base = study.baseline.forecast().set_index("product")["sd"]["T7"]
    np.testing.assert_allclose(np.divide(sds, base) - 1, [-0.2, 0.2], atol=0.04)
    for argument, expected in (("slope", "a prior or a number"), ("slop", "inflation_prior")):
        with pytest.raises(cc.InputError, match=expected):
            study.tipping_points(argument)
    with pytest.raises(cc.InputError, match="for 5%"):
        study.tipping_points("iota", 5)


def test_search_matches_closed_form_and_reports_failures():
    def evaluate_normal(path, distance):
        """A normal mean, with data that say 100 with an sd of 10."""
        prior = path.get_value(distance)
        weight = 100 / (100 + prior.sd**2)
        return tipping_points.Evaluation(distance, "x", weight * (prior.mean / 100 - 1), 0)

    paths = {path.direction: path for path in tipping_points.build_search_paths("x", cc.Normal(100, 20))}
    results = {
        name: tipping_points.find_tipping_point(path, partial(evaluate_normal, path), 0.05)
        for name, path in paths.items()
    }
    assert paths["higher"].get_value(results["higher"][0].distance).mean == pytest.approx(125, abs=1.25)
    assert paths["lower"].get_value(results["lower"][0].distance).mean == pytest.approx(75, abs=1.25)
    assert results["wider"][1] == results["narrower"][1] == "not reached"

    def evaluate_bounded(distance):
        if distance > 3:
            raise cc.InputError("Too far.")
        return tipping_points.Evaluation(distance, "x", distance / 100, 0)

    evaluation, outcome = tipping_points.find_tipping_point(paths["higher"], evaluate_bounded, 0.05)
    assert (outcome, 2.8 < evaluation.distance <= 3) == ("not reached. Further out: Too far.", True)

    def evaluate_discontinuous(distance):
        if 4 < distance < 8:
            raise cc.FitError("Two modes.")
        return tipping_points.Evaluation(distance, "x", 0.02 if distance <= 4 else 0.2, 0)

    evaluation, outcome = tipping_points.find_tipping_point(paths["higher"], evaluate_discontinuous, 0.05)
    assert evaluation.change == 0.2
    assert outcome.startswith("passed. At +")
    assert outcome.endswith("spreads the change is +2.0%. In between: Two modes.")


@pytest.mark.parametrize(
    "prior", [cc.Normal(1, 2), cc.LogNormal(0, 0.1), cc.Cauchy(1, 2), cc.StudentT(3, 1, 2), cc.Uniform(1, 2)]
)
def test_prior_is_scaled_shifted_and_widened(prior):
    low, middle, high = prior._to_scipy().ppf([0.25, 0.5, 0.75])
    np.testing.assert_allclose(scale_value(prior, 3)._to_scipy().ppf([0.25, 0.75]), [3 * low, 3 * high])
    assert (
        shift_prior(prior, -1.01)._to_scipy().median()
        < low
        < high
        < shift_prior(prior, 1.01)._to_scipy().median()
    )
    wider = widen_prior(prior, 2)._to_scipy()
    assert (wider.median(), wider.ppf(0.75) - wider.ppf(0.25)) == pytest.approx(
        (middle, 2 * (high - low)), 0.01
    )
