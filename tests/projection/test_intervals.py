"""Simulation and the bootstraps."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimcast as cc
from claimcast.projection.families import FAMILIES
from tests.projection import tables
from tests.projection.tables import (
    ALL_NAMES,
    build_example_table,
    build_test_model,
    get_estimates,
    get_findings,
    pivot_to_grid,
    simulate_deaths,
)


@pytest.mark.parametrize("name", [name for name in ALL_NAMES if name != "rusam"])
def test_intervals_are_invariant_to_currency_unit(name):
    table = build_example_table()
    euros, cents = (
        build_test_model(name).fit(one).bootstrap(20, seed=1, noise=True)
        for one in (table, replace(table, values=100 * table.values))
    )
    assert cents.draws == pytest.approx(100 * euros.draws, rel=1e-5)


def test_poisson_resampling_depends_on_unit_and_warns():
    table = build_example_table()
    euros, cents = (
        cc.GAPC.lc().fit(one).bootstrap(1000, seed=1, resample="fitted")
        for one in (table, replace(table, values=100 * table.values))
    )
    sds = [one.summary().query("parameter == 'alpha'")["sd"].to_numpy() for one in (euros, cents)]
    assert np.mean(sds[1] / sds[0]) == pytest.approx(0.1, rel=0.03)
    assert "projection-unit-dependent-intervals" in get_findings(euros)


@pytest.mark.parametrize("resample", ["residual", "observed", "fitted"])
@pytest.mark.parametrize("family", FAMILIES)
def test_bootstrap_sd_matches_regression_standard_error(family, resample):
    table = simulate_deaths()
    fit = cc.GAPC.cbd(family=family, weighting="exposure").fit(table)
    mean, actual = pivot_to_grid(fit.fitted(), "fitted")[:, -1], fit.statistics().iloc[0]
    information = table.exposure[:, -1] * {"poisson": mean, "binomial": mean * (1 - mean)}.get(family, 1)
    counts = family in ("poisson", "binomial") and resample != "residual"
    dispersion = 1 if counts else actual["deviance"] / (actual["cells"] - actual["parameters"])
    matrix = np.column_stack([np.ones(20), table.ages - table.ages.mean()])
    errors = np.sqrt(dispersion * np.linalg.inv(matrix.T * information @ matrix).diagonal())
    sd = fit.bootstrap(1500, seed=1, resample=resample).summary().query("label == 2019")["sd"]
    assert sd.to_numpy() == pytest.approx(errors, rel=0.07)


@pytest.mark.parametrize("name", ALL_NAMES)
def test_batch_refits_match_individual_fits(name):
    table, options = build_example_table(), {"smoothing": 10}
    estimate = build_test_model(name, **options).fit(table)._estimate
    stack = table.values * np.random.default_rng(1).lognormal(0, 0.002, (3, *table.values.shape))
    terms, converged = estimate.refit(stack)
    assert converged.all()
    for row, values in enumerate(stack):
        alone = build_test_model(name, **options).fit(replace(table, values=values))
        assert replace(estimate, terms=terms.take(row)).compute_forecast(2) == pytest.approx(
            pivot_to_grid(alone.forecast()), rel=1e-5
        )


@pytest.mark.parametrize("family", FAMILIES)
def test_invert_residual_round_trips(family):
    kind, links = FAMILIES[family]
    errors, random = kind(links[0]), np.random.default_rng(1)
    mean = random.uniform(0.05, 0.95, 500)
    residuals = random.uniform(-0.3, 0.3, 500) * 10.0 ** random.integers(-5, 1, 500)
    assert errors.compute_residual(errors.invert_residual(mean, residuals), mean) == pytest.approx(
        residuals, rel=1e-4
    )


def test_out_of_range_residual_gives_bound():
    poisson, binomial = (FAMILIES[name][0](FAMILIES[name][1][0]) for name in ("poisson", "binomial"))
    assert poisson.invert_residual(np.array([0.5]), np.array([-3.0])).tolist() == [0]
    assert binomial.invert_residual(np.full(2, 0.5), np.array([-3.0, 3.0])).tolist() == [0, 1]


@pytest.mark.parametrize("uncertain", [False, True])
def test_simulation_adds_period_and_cohort_variances(uncertain):
    fit = cc.GAPC.apc().fit(build_example_table())
    vectors = get_estimates(fit)
    period, cohort = (
        np.diff(vectors[name]).var(ddof=1) * (2 + uncertain * 4 / (len(vectors[name]) - 1))
        for name in ("kappa1", "gamma")
    )
    logs = np.log(fit.simulate(20_000, seed=1, drift_uncertainty=uncertain).draws[:, :, -1])
    assert logs[:, [0, 10]].var(axis=0) == pytest.approx([period + cohort, period], rel=0.04)


def test_noise_adds_poisson_variance():
    table = simulate_deaths()
    fit = cc.GAPC.lc().fit(table)
    baseline, noisy = (fit.simulate(4000, seed=1, noise=noise).draws for noise in (False, True))
    assert ((noisy - baseline) ** 2 * table.exposure[:, -1:] / baseline).mean() == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("years", [3, 12])
def test_random_walk_coverage_matches_finding(years):
    random, table, is_covered = (
        np.random.default_rng(1),
        build_example_table((51, 52), (2025 - years, 2024)),
        [],
    )
    for walk in random.normal(0.03, 0.02, (300, years + 2)).cumsum(axis=1):
        values = np.outer([500, 600], np.exp(walk))
        fit = cc.GAPC(period=["constant"]).fit(replace(table, values=values[:, :years]))
        simulation = fit.simulate(250, seed=int(random.integers(2**31)))
        is_covered.append(0.025 < np.mean(simulation.draws[:, 0, -1] < values[0, -1]) < 0.975)
    expected = 1 - 2 * stats.t.sf(1.96, years - 2)
    assert stats.binomtest(int(sum(is_covered)), len(is_covered), expected).pvalue > 0.002
    assert ("70%" in str(get_findings(simulation).get("projection-low-coverage"))) == (years == 3)


def test_total_quantiles_come_from_summed_draws():
    table = build_example_table()
    simulation = cc.GAPC.plat2().fit(table).bootstrap(300, seed=1)
    totals = simulation.draws[:, :, -1] @ table.exposure[:, -1]
    actual = simulation.total(interval=0.8).iloc[-1]
    assert actual[["lower", "upper"]].tolist() == pytest.approx(np.quantile(totals, [0.1, 0.9]))
    assert actual[["mean", "sd"]].tolist() == pytest.approx([totals.mean(), totals.std(ddof=1)])
    assert actual["total"] == pytest.approx(simulation.fit.total()["total"].iloc[-1])
    assert simulation.total_draws()[2026].to_numpy() == pytest.approx(totals)
    assert pivot_to_grid(simulation.forecast(interval=0.5), "upper") == pytest.approx(
        np.quantile(simulation.draws, 0.75, axis=0)
    )


def test_exposure_is_aligned_by_age_and_year():
    fit = cc.GAPC.lc().fit(build_example_table())
    insured = pd.DataFrame({2026: np.arange(30.0), 2025: 1.0}, index=np.arange(75, 45, -1))
    expected = (pivot_to_grid(fit.forecast()) * insured.loc[51:70:-1, [2025, 2026]]).sum()
    assert fit.total(exposure=insured)["total"].tolist() == pytest.approx(expected.tolist())
    assert fit.total(exposure=insured[2026])["total"][1] == pytest.approx(expected[2026])
    with pytest.raises(cc.InputError, match="lacks the ages 60"):
        fit.total(exposure=insured.drop(60))
    with pytest.raises(cc.InputError, match="needs the insured"):
        cc.GAPC.lc().fit(replace(build_example_table(), exposure=None)).total()


def test_seed_fixes_draws_for_any_executor():
    fit = cc.GAPC.plat2().fit(build_example_table())
    alone = fit.bootstrap(600)
    with ThreadPoolExecutor(2) as pool:
        shared = fit.bootstrap(600, seed=alone.provenance.seed, executor=pool)
    assert np.array_equal(alone.draws, shared.draws)
    assert len(np.unique(alone.draws[:, 0, 0])) == 600


def test_simulation_reports_failed_refit_count():
    # The oldest cohort is one cell with two deaths: in e^-2 of the resampled tables it has none.
    simulation = cc.GAPC.apc().fit(tables.replace_cells(simulate_deaths(), (-1, 0), 2)).bootstrap(200, seed=1)
    assert stats.binomtest(simulation.failed, 200, np.exp(-2)).pvalue > 0.002
    assert len(simulation.draws) == 200 - simulation.failed
    assert f"{simulation.failed} of 200" in str(get_findings(simulation)["projection-failed-replicates"])


def test_extreme_replicates_are_reported():
    fit = cc.GAPC.lc().fit(build_example_table())
    assert not fit.bootstrap(500, seed=1).warnings
    jumpy = replace(build_example_table(), values=build_example_table().values * 8.0 ** (np.arange(8) % 2))
    assert "projection-extreme-replicates" in get_findings(cc.GAPC.lc().fit(jumpy).simulate(2000, seed=1))


def test_volatility_uncertainty_gives_students_t():
    """On a random walk of four steps, the interval widens by the ratio of t's quantile to the normal's."""
    fit = cc.GAPC(period=["constant"]).fit(build_example_table(years=(2020, 2024)))
    widths = {}
    for uncertain in (False, True):
        simulation = fit.simulate(40_000, seed=1, volatility_uncertainty=uncertain)
        widths[uncertain] = np.log(simulation.total()["upper"] / simulation.total()["lower"]).to_numpy()
        assert ("projection-low-coverage" in get_findings(simulation)) != uncertain
    assert widths[True] / widths[False] == pytest.approx(3.182 / 1.96, rel=0.03)


def test_infinite_variance_is_reported():
    for first, expects_finding in ((2021, True), (2020, False)):
        fit = cc.GAPC(period=["constant"]).fit(build_example_table(years=(first, 2024)))
        simulation = fit.simulate(200, seed=1, volatility_uncertainty=True)
        assert ("projection-infinite-variance" in get_findings(simulation)) == expects_finding
