from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

import claimcast as cc
from claimcast.bayes.checks import statistics
from claimcast.bayes.checks.comparison import PredictiveComparison
from claimcast.bayes.checks.design import CheckSettings, Site
from claimcast.bayes.checks.scores import compute_normal_scores
from claimcast.core.findings import Finding, Location
from claimcast.report.content import PRIOR_STAMP
from claimcast.stats.calibration import compute_pit

YEARS = np.arange(2016, 2023)
LOCATIONS = {
    "D in 2022": Location(scope=("D",), period="2022"),
    "B in 2018": Location(scope=("B",), period="2018"),
    "2020": Location(period="2020"),
    "A from 2019": Location(scope=("A",), period="2019"),
    "2016 to 2022": Location(),
    "origin 2017 at age 3 of Y": Location(scope=("Y",), origin="2017", age="3"),
    "2021 of Z": Location(scope=("Z",), period="2021"),
}


@cache
def compute_hat_matrix(design, shape):
    basis = linalg.orth(np.frombuffer(design).reshape(shape))
    return sparse.csr_matrix((basis @ basis.T).round(12))


def simulate_regression(cells, design, sd, rng, change=0.0):
    """Return the comparison for a log-linear model with known noise, whose posterior is exact."""
    logs = 7 + sd * rng.standard_normal(len(cells)) + change
    hat = compute_hat_matrix((design / sd[:, None]).tobytes(), design.shape)
    means = (hat @ (logs / sd + rng.standard_normal((1000, len(sd)))).T).T
    replicates = np.exp(sd * (means + rng.standard_normal(means.shape)))
    return PredictiveComparison(cells.assign(value=np.exp(logs)), replicates, {}, CheckSettings())


def simulate_products(rng, change=lambda cells: 0.0):
    cells = pd.MultiIndex.from_product([list("ABCDE"), YEARS], names=["product", "year"]).to_frame(
        index=False
    )
    indicators = pd.get_dummies(cells["product"]).to_numpy(float)
    design = np.hstack([indicators, indicators * (cells[["year"]].to_numpy() - 2019)])
    return simulate_regression(
        cells, design, indicators @ np.geomspace(0.01, 0.04, 5), rng, np.asarray(change(cells))
    )


def simulate_triangles(rng, change=lambda cells: 0.0):
    rows = [(g, 2015 + o, a + 1, 2015 + o + a) for g in "XYZ" for o in range(8) for a in range(8 - o)]
    cells = pd.DataFrame(rows, columns=["group", "origin", "development", "period"])
    effects = [pd.get_dummies(cells["group"] + cells[name].astype(str)) for name in ("origin", "development")]
    sd = 0.03 * cells["development"].to_numpy()
    return simulate_regression(cells, np.hstack(effects) * 1.0, sd, rng, np.asarray(change(cells)))


def list_significant_results(comparison):
    return [(result.statistic, result.site.label) for result in comparison.results if result.is_significant]


@pytest.mark.parametrize(
    ("simulate", "where", "size", "expected"),
    [
        (simulate_products, "product == 'D' and year == 2022", 0.4, ("cell", "D in 2022")),
        (simulate_products, "product == 'B' and year == 2018", -0.2, ("cell", "B in 2018")),
        (simulate_products, "year == 2020", -0.06, ("period", "2020")),
        (simulate_products, "product == 'A' and year >= 2019", 0.15, ("step", "A from 2019")),
        (simulate_products, "(year - 2019) ** 2", 0.007, ("curvature", "2016 to 2022")),
        (
            simulate_triangles,
            "group == 'Y' and origin == 2017 and development == 3",
            1,
            ("cell", "origin 2017 at age 3 of Y"),
        ),
        (simulate_triangles, "period == 2020", 0.2, ("period", "2020")),
        (simulate_triangles, "period == 2021 and group == 'Z'", 0.5, ("own period", "2021 of Z")),
    ],
)
def test_each_departure_is_detected_once_and_located(simulate, where, size, expected):
    rng = np.random.default_rng(1)
    comparisons = [simulate(rng, lambda cells: size * cells.eval(where)) for _ in range(5)]
    assert sum(list_significant_results(comparison) == [expected] for comparison in comparisons) >= 4
    assert np.median([comparison.results[0].departure for comparison in comparisons]) * size > 0
    finding = comparisons[0].build_finding(comparisons[0].results[0])
    assert (finding.code, finding.location) == (f"check-{expected[0].split()[-1]}", LOCATIONS[expected[1]])


def test_one_outlier_does_not_mask_another():
    comparison = simulate_products(np.random.default_rng(1), lambda cells: 0.3 * cells.index.isin([3, 16]))
    assert list_significant_results(comparison) == [("cell", "A in 2019"), ("cell", "C in 2018")]


def test_automatic_check_skips_cell_that_model_reports():
    comparison = simulate_products(np.random.default_rng(1), lambda cells: 0.3 * cells.index.isin([3, 16]))
    existing = [
        Finding("example", "Same cell.", location=Location(scope=("A",), period=2019)),
        Finding("example", "Other product.", location=Location(scope=("B",), period=2018)),
    ]
    locations = [finding.location for finding in comparison.build_new_findings(existing)]
    assert locations == [Location(scope=("C",), period="2018")]


def test_noisy_series_is_detected():
    rng = np.random.default_rng(1)
    comparison = simulate_products(
        rng, lambda cells: 0.06 * (cells["product"] == "C") * (-1) ** cells["year"]
    )
    assert ("noise", "C") in list_significant_results(comparison)


@pytest.mark.parametrize("simulate", [simulate_products, simulate_triangles])
def test_p_values_are_uniform_under_model(simulate):
    rng = np.random.default_rng(2)
    tests = pd.DataFrame([vars(result) for _ in range(80) for result in simulate(rng).results]).query(
        "statistic != 'zeros'"
    )
    for name, p_values in tests.groupby("statistic")["p_value"]:
        assert stats.kstest(p_values, "uniform").pvalue > 0.001, name
    assert (tests["p_value"] < statistics.SIGNIFICANCE_LEVEL).sum() <= 8


def test_finding_lists_aliased_periods():
    rng = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product([range(30, 50), YEARS[:3]], names=["age", "year"]).to_frame(
        index=False
    )
    indicators = pd.get_dummies(cells["age"]).to_numpy(float)
    design = np.hstack([indicators, indicators * (cells[["year"]].to_numpy() - 2017)])
    comparison = simulate_regression(
        cells, design, np.full(60, 0.02), rng, 0.1 * (cells["year"] == 2018).to_numpy()
    )
    assert all(str(year) in str(comparison.build_finding(comparison.results[0])) for year in YEARS[:3])


def test_scores_are_normal_for_any_replicate_distribution():
    rng, distributions = np.random.default_rng(1), [stats.norm(-5, 2), stats.lognorm(1.5), stats.gamma(3)]
    replicates = np.column_stack(
        [distribution.rvs(20_000, random_state=rng) for distribution in distributions]
    )
    for score in (-2, 0.3, 2, 3.5):
        observed = np.array([distribution.ppf(stats.norm.cdf(score)) for distribution in distributions])
        np.testing.assert_allclose(compute_normal_scores(observed, replicates).values[:, 0], score, atol=0.25)


def test_loo_pit_matches_closed_form():
    rng = np.random.default_rng(1)
    observed = rng.standard_normal(6)
    means = rng.normal(observed.mean(), 6**-0.5, (40_000, 1))
    pit = compute_pit(observed, rng.normal(means, 1, (40_000, 6)), stats.norm.logpdf(observed, means), rng)
    exact = stats.norm.cdf(observed, (observed.sum() - observed) / 5, np.sqrt(1.2))
    np.testing.assert_allclose(pit, exact, atol=0.015)


def test_zeros_coverage_and_shocks_can_be_significant():
    rng = np.random.default_rng(1)
    replicates = 1.0 * (rng.random((2000, 50)) > 0.3)
    zeros = [
        statistics.check_zeros(1.0 * (np.arange(50) >= count), replicates).is_significant
        for count in (2, 15, 30)
    ]
    assert zeros == [True, False, True]
    even = np.linspace(-0.5, 0.5, 100)
    pits = (0.5 + 0.7 * even, 0.5 + even, 0.5 + np.cbrt(even / 4))
    assert [statistics.check_coverage(x).is_significant for x in pits] == [False, False, True]

    def find_shocks(means):
        shocks = {Site(str(2000 + n)): rng.normal(mean, 0.3, 2000) for n, mean in enumerate(means)}
        return [result.site.label for result in statistics.check_shocks(shocks) if result.is_significant]

    typical = np.array([0.5, -1, 1.2, 0.2, 2.3, -0.8, 1, -1.4, 0.1])
    assert find_shocks(typical) == []
    assert find_shocks([*typical, -4]) == ["2009"]
    assert find_shocks(np.where(typical > 2, typical, typical / 10)) == ["2004"]


@pytest.fixture(scope="module")
def check(fit):
    return fit.check()


def test_correct_model_passes_and_reports_original_units(check, fit, experience):
    assert check.warnings == ()
    assert {"cell", "period", "curvature", "zeros", "coverage", "prior"} <= set(check.table()["statistic"])
    table = check.observations()
    np.testing.assert_allclose(table["value"], experience.to_frame()["claim"].dropna())
    np.testing.assert_allclose(table["upper"], fit.posterior_predictive().quantile(0.9, "sample"), rtol=0.02)
    np.testing.assert_allclose(table["prior_upper"], fit.prior_predictive().quantile(0.9, "sample"), rtol=0.1)
    np.testing.assert_allclose(stats.norm.cdf(table["residual"]), table["pit"], atol=0.02)
    pd.testing.assert_frame_equal(fit.check().table(), check.table())


def test_plot_has_panels_and_selects_series(check, tmp_path):
    titles = [ax.get_title("left") for ax in check.plot().axes]
    assert titles == ["Prior predictive", "Posterior predictive", "Residuals", "LOO-PIT", "Tests"]
    assert [label.get_text() for label in check.plot(["T2", "T5"]).axes[0].get_xticklabels()] == ["T2", "T5"]
    with pytest.raises(cc.InputError, match="T1, T2"):
        check.plot("T10")
    assert "finds nothing" in check.export(tmp_path / "check.html").read_text("utf-8")


def test_plot_rotates_long_series_names(experience):
    frame = experience.to_frame()
    frame["product"] = "Outpatient with a deductible " + frame["product"].astype(str)
    figure = cc.ProductInflation().fit(frame, seed=1).check().plot()
    assert [label.get_rotation() > 0 for label in figure.axes[0].get_xticklabels()] == [True] * 9


def test_prior_fit_gets_prior_check_and_stamped_plots(fit):
    prior = fit.prior()
    assert list(prior.check().table()["statistic"]) == ["prior"]
    assert [ax.get_title("left") for ax in prior.check().plot().axes] == ["Prior predictive"]
    for figure in (prior.plot(), prior.plot_lines(), prior.plot_trace()):
        assert PRIOR_STAMP in [text.get_text() for text in figure.texts]


def test_prior_that_excludes_data_is_reported(experience):
    model = cc.ProductInflation(level="lognormal", level_prior=cc.LogNormal(2, 0.1))
    check = model.fit(experience, seed=1, prior_only=True).check()
    assert [finding.code for finding in check.findings] == ["check-prior"]


def test_check_reports_non_convergence_and_missing_densities(experience):
    check = cc.ProductInflation().fit(experience, seed=1, warmup=30, draws=30, pointwise=False).check()
    assert check.findings[0].code == "check-fit-not-converged"
    assert check.observations()["loo_pit"].isna().all()
    assert "pointwise=True" in repr(check)
    assert check.plot().axes[3].get_title("left") == "PIT, in sample"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("clean", []),
        ("outlier", [("health-claim-outlier", {"scope": ["P4"], "period": "2022"})]),
        ("covid_last", [("check-period", {"period": "2020"})]),
        ("covid_first", [("check-curvature", {})]),
        ("benefit", [("check-step", {"scope": ["P1"], "period": "2021"})]),
        ("exp10", [("check-curvature", {})]),
    ],
)
def test_command_detects_each_disruption(shared, run_json, name, expected):
    path = shared / "cases" / "health" / f"{name}.csv"
    findings = run_json("inflation", path, "--model", "product-inflation", "--seed", 1)["findings"]
    assert [(finding["code"], finding["location"]) for finding in findings[:1]] == expected


@pytest.mark.parametrize(
    ("model", "settings"), [(cc.Runoff(), {"method": "approximate"}), (cc.CSR(), {"chains": 2, "draws": 500})]
)
def test_mistyped_cell_is_located_in_its_group(model, settings):
    paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp.csv")).as_of(1997)
    first, second = list(paid.values())[:2]
    amounts = second.cumulative.copy()
    amounts[2, 0] /= 10
    mistyped = cc.Triangle.from_array(amounts, cumulative=True, origins=second.origins, group="B")
    fit = model.fit(cc.Triangles([first, mistyped]), seed=1, **settings)
    check = fit.check()
    assert Location(scope=("B",), origin="1990", age="1") in [finding.location for finding in check.findings]
    cell = check.observations().set_index(["group", "origin", "development"]).loc["B", 1990, 1]
    assert (cell["finding"], cell["period"]) == ("cell", 1990)
    assert "noise may be wider" in repr(check) or not isinstance(model, cc.CSR)
    assert "(B, of 2)" in check.plot().axes[1].get_xlabel()
    np.testing.assert_allclose(
        fit.to_arviz().predictions["reserve"].mean(("chain", "draw")), fit.totals()["reserve"]
    )


NAN = np.nan


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "amounts",
    [
        [[5, 2], [6, NAN]],
        [[5, 2, 1]],
        [[5], [6], [7]],
        [[5, 0, 0, 0], [0, 3, -1, NAN], [0, 0, NAN, NAN], [4, NAN, NAN, NAN]],
    ],
)
def test_check_accepts_tiny_and_sparse_triangles(amounts):
    fit = cc.Runoff().fit(
        cc.Triangle.from_array(amounts, cumulative=False), seed=1, method="approximate", draws=250
    )
    check = fit.check()
    assert check.table()["p_value"].between(0, 1).all()
    assert np.isfinite(check.observations()[["median", "residual", "loo_pit"]]).all(axis=None)
    check.plot().canvas.draw()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rows", [[0, 1], [0, 1, 2, 5], [0, 2, 3, 4, 5, 9, 11]])
def test_check_accepts_short_and_ragged_histories(experience, rows):
    check = (
        cc.ProductInflation("pooled")
        .fit(experience.to_frame().dropna().iloc[rows], seed=1, draws=250)
        .check()
    )
    assert check.table()["p_value"].between(0, 1).all()
    assert len(check.observations()) == len(rows)
    check.plot().canvas.draw()
