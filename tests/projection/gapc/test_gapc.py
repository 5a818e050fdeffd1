"""The GAPC fits, against dense textbook algebra, SciPy's densities and known truths."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import claimcast as cc
from tests.projection import tables
from tests.projection.tables import (
    GAPC_NAMES,
    LINEAR,
    build_example_table,
    build_test_model,
    get_estimates,
    get_findings,
    pivot_to_grid,
    simulate_deaths,
)

# The link, its inverse, the slope of the mean by the predictor, and the variance function.
LOG = (np.log, np.exp, lambda m: m)
GLMS = {
    ("poisson", None): (*LOG, lambda m: m),
    ("gamma", None): (*LOG, np.square),
    ("normal", "log"): (*LOG, np.ones_like),
    ("normal", None): (np.asarray, np.asarray, np.ones_like, np.ones_like),
    ("binomial", None): (special.logit, special.expit, lambda m: m * (1 - m), lambda m: m * (1 - m)),
}


def run_reweighted_least_squares(matrix, values, weights, glm):
    link, inverse, slope, variance = glm
    basis, mean = linalg.orth(matrix), values
    for _ in range(25):
        root = np.sqrt(weights * slope(mean) ** 2 / variance(mean))
        working = link(mean) + (values - mean) / slope(mean)
        mean = inverse(basis @ np.linalg.lstsq(basis * root[:, None], working * root)[0])
    return mean


def test_bundled_table_is_the_simulated_one():
    bundled = pd.read_csv(cc.example_path("claims_by_age_simulated"))
    pd.testing.assert_frame_equal(bundled, tables.simulate_example_frame(), check_dtype=False)


def test_parameter_counts_on_60_ages_and_3_years():
    table = build_example_table((21, 80), (2022, 2024))
    expected = {"lc": 121, "rh": 180, "apc": 122, "cbd": 6, "m7": 68, "plat": 125, "plat2": 123, "rusam": 62}
    assert {
        name: build_test_model(name).fit(table).statistics()["parameters"][0] for name in expected
    } == expected


@pytest.mark.parametrize("name", LINEAR)
def test_linear_presets_are_poisson_regressions_with_weights_and_holes(name):
    table = build_example_table()
    weights = np.random.default_rng(1).uniform(0.5, 2, table.values.shape)
    weights[3, 2] = weights[10, 5] = weights[-1, 0] = 0
    fit, used = build_test_model(name).fit(table, weights=weights), weights.ravel() > 0
    matrix, values = tables.build_design_matrix(name, table)[used], table.values.ravel()[used]
    mean = run_reweighted_least_squares(matrix, values, weights.ravel()[used], GLMS["poisson", None])
    assert pivot_to_grid(fit.fitted(), "fitted").ravel()[used] == pytest.approx(mean, rel=1e-8)

    actual, rank = fit.statistics().iloc[0], np.linalg.matrix_rank(matrix)
    deviances = 2 * weights.ravel()[used] * (values * np.log(values / mean) - values + mean)
    likelihood = weights.ravel()[used] @ (values * np.log(mean) - mean - special.gammaln(values + 1))
    expected = [
        rank,
        deviances.sum(),
        likelihood,
        2 * rank - 2 * likelihood,
        np.log(used.sum()) * rank - 2 * likelihood,
    ]
    assert actual[["parameters", "deviance", "log_likelihood", "aic", "bic"]].tolist() == pytest.approx(
        expected
    )
    scaled = np.sign(values - mean) * np.sqrt(np.abs(deviances) / (deviances.sum() / (used.sum() - rank)))
    residuals = pivot_to_grid(fit.residuals(), "residual").ravel()
    assert residuals[used] == pytest.approx(scaled, abs=1e-5)
    assert np.isnan(residuals[~used]).all()


@pytest.mark.parametrize(("family", "link"), GLMS)
def test_each_family_is_its_generalised_linear_model(family, link):
    table = simulate_deaths()
    fit = cc.GAPC.plat2(family=family, link=link, weighting="exposure").fit(table)
    counts, exposure = table.values.ravel(), table.exposure.ravel()
    rates = counts / exposure
    mean = run_reweighted_least_squares(
        tables.build_design_matrix("plat2", table), rates, exposure, GLMS[family, link]
    )
    assert pivot_to_grid(fit.fitted(), "fitted").ravel() == pytest.approx(mean, rel=1e-7)

    def log_likelihood(mean, dispersion):
        size = exposure / dispersion
        return {
            "poisson": lambda: stats.poisson.logpmf(counts, exposure * mean),
            "binomial": lambda: stats.binom.logpmf(counts, exposure, mean),
            "normal": lambda: stats.norm.logpdf(rates, mean, size**-0.5),
            "gamma": lambda: stats.gamma.logpdf(rates, size, scale=mean / size),
        }[family]().sum()

    actual = fit.statistics().iloc[0]
    assert actual["deviance"] == pytest.approx(2 * (log_likelihood(rates, 1) - log_likelihood(mean, 1)))
    assert actual["log_likelihood"] == pytest.approx(log_likelihood(mean, actual["deviance"] / len(mean)))


def test_lognormal_family_is_least_squares_on_logarithms_and_gives_the_mean():
    table = build_example_table()
    fit, matrix, logs = (
        cc.GAPC.m7(family="lognormal").fit(table),
        tables.build_design_matrix("m7", table),
        np.log(table.values.ravel()),
    )
    basis = linalg.orth(matrix)
    centre = basis @ basis.T @ logs
    squares = ((logs - centre) ** 2).sum()
    variance = squares / (len(logs) - basis.shape[1])
    assert pivot_to_grid(fit.fitted(), "fitted").ravel() == pytest.approx(np.exp(centre + variance / 2))
    density = stats.lognorm.logpdf(np.exp(logs), np.sqrt(squares / len(logs)), scale=np.exp(centre))
    assert fit.statistics()["log_likelihood"][0] == pytest.approx(density.sum())


@pytest.mark.parametrize("name", ["lc", "rh", "rusam"])
def test_general_optimiser_finds_nothing_better(name):
    table = build_example_table((55, 66), (2017, 2024))
    fit, (ages, years) = build_test_model(name).fit(table), table.values.shape
    cohorts = np.arange(years) + np.arange(ages)[::-1, None]

    def residuals(vector):
        alpha, beta, kappa, gamma = np.split(vector, np.cumsum([ages, ages, years]))
        mean = np.exp(
            alpha[:, None] * (name != "rusam") + np.outer(beta, kappa) + gamma[cohorts] * (name == "rh")
        )
        deviance = 2 * (table.values * np.log(table.values / mean) - table.values + mean)
        return (np.sign(table.values - mean) * np.sqrt(np.abs(deviance))).ravel()

    level = np.log(table.values).mean(axis=1)
    product = (
        np.r_[level, np.ones(years)]
        if name == "rusam"
        else np.r_[np.ones(ages), np.linspace(-0.1, 0.1, years)]
    )
    reference_deviance = (
        2
        * optimize.least_squares(
            residuals, np.r_[level, product, np.zeros(ages + years - 1)], max_nfev=60
        ).cost
    )
    actual_deviance = fit.statistics()["deviance"][0]
    assert fit.converged
    assert tables.compute_max_score(fit) < 1e-5
    assert actual_deviance <= reference_deviance * (1 + 1e-9)
    assert name == "rh" or actual_deviance == pytest.approx(reference_deviance)


@pytest.mark.parametrize("free_cohort", [False, True])
def test_rh_recovers_the_parameters_of_a_table_without_noise(free_cohort):
    random, ages, years = np.random.default_rng(3), np.arange(50, 70), np.arange(2000, 2012)
    beta, beta0 = random.dirichlet(np.full(20, 10), 2)
    kappa, gamma = random.normal(1, 1, 12).cumsum(), random.normal(0, 0.05, 31) * (20 if free_cohort else 1)
    truth = {
        "alpha": pd.Series(np.linspace(5, 7, 20), ages),
        "beta1": pd.Series(beta, ages),
        "kappa1": pd.Series(kappa - kappa.mean(), years),
        "beta0": pd.Series(beta0 if free_cohort else 1.0, ages),
        "gamma": pd.Series(gamma - gamma.mean(), np.arange(1931, 1962)),
    }
    frame = tables.build_long_frame(ages, years, value=np.exp(tables.compute_predictor(truth, ages, years)))
    fit = cc.GAPC.rh(free_cohort=free_cohort).fit(frame)
    assert fit.converged
    for name, run in get_estimates(fit).items():
        assert run.to_dict() == pytest.approx(truth[name].to_dict(), abs=1e-6), name


@pytest.mark.parametrize("clip", [0, 2])
@pytest.mark.parametrize("name", GAPC_NAMES)
def test_constraints_hold_and_the_parameters_give_the_fit_and_the_forecast(name, clip):
    table = build_example_table()
    fit = build_test_model(name, clip=clip).fit(table)
    vectors, cells = get_estimates(fit), fit.fitted().query("weight > 0")
    assert len(cells) == table.values.size - clip * (clip + 1)
    if name in ("lc", "rh", "rusam"):
        assert vectors["beta1"].sum() == pytest.approx(1)
    assert ("alpha" in vectors) == (name in ("lc", "rh", "apc", "plat", "plat2"))
    if "alpha" in vectors:
        assert all(abs(run.sum()) < 1e-8 for key, run in vectors.items() if key.startswith("kappa"))
    for power in range({"rh": 1, "m8": 1, "apc": 2, "m6": 2, "m7": 3, "plat": 3, "plat2": 3}.get(name, 0)):
        assert (vectors["gamma"].index.to_numpy() - 1960.0) ** power @ vectors["gamma"] == pytest.approx(
            0, abs=1e-8
        )

    future = np.arange(2025, 2028)
    vectors |= {
        key: tables.extend_random_walk(run, 2027) for key, run in vectors.items() if key.startswith("kappa")
    }
    if "gamma" in vectors:
        vectors["gamma"] = tables.extend_random_walk(vectors["gamma"], 2027 - 51).reindex(
            range(2017 - 70, 2028 - 51)
        )
    rebuilt = tables.build_long_frame(
        table.ages, table.years, mean=np.exp(tables.compute_predictor(vectors, table.ages, table.years))
    )
    both = cells.merge(rebuilt)
    assert both["mean"].to_numpy() == pytest.approx(both["fitted"].to_numpy())
    assert pivot_to_grid(fit.forecast(3)) == pytest.approx(
        np.exp(tables.compute_predictor(vectors, table.ages, future))
    )


@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_forecast_from_the_observed_year_keeps_the_fitted_change(family):
    table = build_example_table()
    baseline, moved = (
        cc.GAPC.plat2(family=family, jump_off=start).fit(table) for start in ("fitted", "observed")
    )
    observed, fitted, future = (
        table.values[:, -1:],
        pivot_to_grid(baseline.fitted(), "fitted")[:, -1:],
        pivot_to_grid(baseline.forecast()),
    )
    expected = future * observed / fitted if family == "poisson" else future + observed - fitted
    assert pivot_to_grid(moved.forecast()) == pytest.approx(expected)


def test_model_from_user_matches_equivalent_preset():
    table = build_example_table()
    custom = cc.GAPC(period=[np.full(20, 2), lambda ages: ages - 40], cohort="constant").fit(table)
    preset = cc.GAPC.plat2().fit(table)
    assert custom.statistics()["parameters"][0] == preset.statistics()["parameters"][0]
    assert pivot_to_grid(custom.forecast()) == pytest.approx(pivot_to_grid(preset.forecast()))


def test_two_free_terms_with_normal_errors_are_two_singular_vectors():
    table = build_example_table()
    mean = table.values.mean(axis=1, keepdims=True)
    left, sizes, right = np.linalg.svd(table.values - mean)
    fit = cc.GAPC(period=["free", "free"], family="normal").fit(table)
    assert pivot_to_grid(fit.fitted(), "fitted") == pytest.approx(mean + left[:, :2] * sizes[:2] @ right[:2])
    assert fit.statistics()["parameters"][0] == 20 + 2 * (20 + 7 - 2)


def test_constraint_from_user_is_applied_and_must_keep_the_fit():
    def last_is_zero(terms):
        last = terms["kappa"][:, -1:]
        return terms | {
            "alpha": terms["alpha"] + (terms["beta"] * last).sum(axis=0),
            "kappa": terms["kappa"] - last,
        }

    fit = cc.GAPC.lc(constraint=last_is_zero).fit(build_example_table())
    assert get_estimates(fit)["kappa1"][2024] == 0
    assert pivot_to_grid(fit.forecast()) == pytest.approx(
        pivot_to_grid(cc.GAPC.lc().fit(build_example_table()).forecast())
    )
    assert (
        fit.bootstrap(20, seed=1).summary().query("parameter == 'kappa1' and label == 2024")["sd"].item() == 0
    )
    with pytest.raises(cc.InputError, match="changes the predictor"):
        cc.GAPC.lc(constraint=lambda terms: terms | {"kappa": terms["kappa"] + 1}).fit(build_example_table())


def test_rh_on_three_years_reports_that_the_data_do_not_fix_its_trend():
    table = build_example_table(years=(2022, 2024))
    fit = cc.GAPC.rh().fit(table)
    assert "projection-undetermined-parameters" in get_findings(fit)
    assert "projection-saturated" in get_findings(fit)
    assert fit.residuals()["residual"].isna().all()

    # Any kappa will do: the linear parameters alone reproduce every cell.
    for kappa in ([-1, 0.3, 0.7], [-1, -0.4, 1.4]):
        matrix = tables.build_design_matrix("apc", table)
        matrix = np.hstack([matrix[:, :20], matrix[:, :20] * np.tile(kappa, 20)[:, None], matrix[:, 23:]])
        assert np.linalg.matrix_rank(matrix) == 60


def test_rusam_reports_that_it_depends_on_the_unit():
    table = build_example_table()
    euros, cents = (cc.GAPC.rusam().fit(one) for one in (table, replace(table, values=100 * table.values)))
    assert pivot_to_grid(cents.forecast()) != pytest.approx(100 * pivot_to_grid(euros.forecast()), rel=1e-4)
    assert "cents" in repr(euros)
    assert "cents" not in repr(cc.GAPC.cbd().fit(table))


def test_models_and_fits_can_be_pickled():
    assert pickle.loads(pickle.dumps(cc.GAPC.m8(90))) == cc.GAPC.m8(90)
    fit = cc.GAPC.plat2().fit(build_example_table())
    again = pickle.loads(pickle.dumps(fit))
    assert np.array_equal(again.bootstrap(20, seed=1).draws, fit.bootstrap(20, seed=1).draws)
